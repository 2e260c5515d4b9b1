//! Tests of the built binary. They share one executable, which keeps linking short.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing, clippy::string_slice)]
#![allow(unreachable_pub)]

mod support;

mod alerta_import;
mod alerta_login;
mod alerta_pack;
mod alertmanager_pack;
mod api_keys;
mod argus;
mod argus_pack;
mod audit;
mod commands;
mod config;
mod docs;
mod filters;
mod headers;
mod icinga;
mod icinga_pack;
mod inspection;
mod krill;
mod krill_pack;
mod layer;
mod layers;
mod openapi;
mod policy;
mod policy_laws;
mod policy_tests;
mod prometheus_pack;
mod real_alerta;
mod real_alertmanager;
mod real_icinga;
mod real_krill;
mod real_openid;
mod real_prometheus;
mod real_stackstorm;
mod reload;
mod review;
mod routing;
mod signing_keys;
mod stackstorm;
mod stackstorm_pack;
mod streams;
mod tokens;
mod transport;
