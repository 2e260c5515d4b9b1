//! Tests of the built binary. They share one executable, which keeps linking short.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing, clippy::string_slice)]
#![allow(unreachable_pub)]

mod support;

mod alerta_import;
mod alerta_login;
mod alerta_pack;
mod api_keys;
mod argus;
mod audit;
mod commands;
mod config;
mod docs;
mod filters;
mod headers;
mod icinga;
mod krill;
mod layers;
mod policy;
mod policy_laws;
mod real_alerta;
mod real_openid;
mod reload;
mod review;
mod routing;
mod signing_keys;
mod stackstorm;
mod streams;
mod tokens;
mod transport;
