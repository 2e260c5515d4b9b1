//! Icinga Web 2: its `roles.ini`.

mod ini;
mod permissions;
mod restrictions;
mod roles;

use super::Product;

pub(super) const PRODUCT: Product = Product { reader: Some(roles::read), ..Product::named("icinga") };
