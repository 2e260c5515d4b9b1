//! Alerta: its settings and exports as policy, its tokens, and its keys.

mod accounts;
mod exports;
mod import;
mod keys;
mod login;
mod own_credentials;
mod python;
mod reach;
mod roles;
mod settings;

use std::sync::Arc;

use super::{Product, ProductLogin};

/// The attribute by which Alerta keeps tenants apart.
const CUSTOMER: &str = "customer";

pub(super) const PRODUCT: Product = Product {
    pack: Some(("alerta", include_str!("../../../config/packs/alerta.toml"))),
    handlers: &[
        accounts::KEYS,
        accounts::OWN_ACCOUNT,
        reach::LIST,
        reach::HISTORY,
        reach::ALERT,
        reach::NEW_ALERT,
        reach::WEBHOOK,
        reach::BLACKOUT,
        reach::HEARTBEAT,
        reach::CUSTOMERS,
        reach::PLAIN_ENVIRONMENT,
        reach::PLAIN_PARAMETERS,
    ],
    reader: Some(import::read),
    login: Some(ProductLogin {
        carried_column: Some(CUSTOMER),
        has_own_credentials: true,
        connect: |settings| {
            let login = Arc::new(login::Login::new(&settings));
            let own = own_credentials::Checker::new(settings, Arc::clone(&login))?;
            Ok((login, Some(Arc::new(own))))
        },
    }),
    key_reader: Some(keys::read_export),
    ..Product::named("alerta")
};
