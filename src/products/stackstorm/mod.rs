//! StackStorm: its folder of roles, assignments and mappings, judged by its manual or by the code of release 3.9.

mod catalogue;
mod definitions;
mod differences;
mod folder;
mod reader;
mod rules;
mod system_roles;
mod yaml;

use super::Product;

pub(super) const PRODUCT: Product = Product { reader: Some(reader::read), ..Product::named("stackstorm") };
