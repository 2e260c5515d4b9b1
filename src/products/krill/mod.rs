//! Krill: its routes, its web UI's sign-in, and the roles and users of its `krill.conf`.

mod bulk_import;
mod import;
mod permissions;
mod roles;
mod sign_in;
mod users;

use super::Product;

pub(super) const PRODUCT: Product = Product {
    pack: Some(("krill", include_str!("../../../config/packs/krill.toml"))),
    handlers: &[bulk_import::HANDLER, sign_in::FORM, sign_in::LOGIN, sign_in::LOGOUT, sign_in::CALLBACK],
    reader: Some(import::read),
    ..Product::named("krill")
};
