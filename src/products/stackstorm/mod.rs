//! StackStorm: its API, and its folder of roles, assignments and mappings, judged by its manual or by release 3.9.

mod api;
mod catalogue;
mod definitions;
mod differences;
mod folder;
mod reader;
mod rules;
mod system_roles;
mod yaml;

use super::Product;

pub(super) const PRODUCT: Product = Product {
    pack: Some(("stackstorm", include_str!("../../../config/packs/stackstorm.toml"))),
    handlers: api::HANDLERS,
    reader: Some(reader::read),
    ..Product::named("stackstorm")
};
