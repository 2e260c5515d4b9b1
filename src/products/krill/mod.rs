//! Krill: its routes, and the roles and users of its `krill.conf`.

mod import;
mod permissions;
mod roles;
mod users;

use super::Product;

pub(super) const PRODUCT: Product = Product {
    pack: Some(("krill", include_str!("../../../config/packs/krill.toml"))),
    reader: Some(import::read),
    ..Product::named("krill")
};
