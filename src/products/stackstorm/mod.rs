//! StackStorm: its API, and its folder of roles, assignments and mappings, judged by its manual or by release 3.9.

mod api;
mod catalogue;
mod definitions;
mod differences;
mod folder;
mod login;
mod reader;
mod rules;
mod system_roles;
mod yaml;

use std::sync::Arc;

use super::{Product, ProductLogin};

const NOTE: &str = "StackStorm asks its own RBAC about the caller for datastore keys in workflows and immutable defaults, \
    for aliases and pack installs, and for inquiries with `users` or `roles`; assign those callers a role there too, and run \
    `st2-apply-rbac-definitions` (docs/products/stackstorm.md)";

pub(super) const PRODUCT: Product = Product {
    pack: Some(("stackstorm", include_str!("../../../config/packs/stackstorm.toml"))),
    handlers: api::HANDLERS,
    reader: Some(reader::read),
    login: Some(ProductLogin {
        credential_column: None,
        has_own_credentials: false,
        connect: |settings| Ok((Arc::new(login::Login::new(settings)?), None)),
    }),
    note: Some(NOTE),
    ..Product::named("stackstorm")
};
