//! An authorization gateway for monitoring APIs.
//!
//! A request is matched to a route, the route names permissions, and the caller's token or key is checked against
//! policy. The request is then forwarded or refused, and leaves an audit record. The manual is in `docs/`.
//!
//! The crate is first of all the `scopegate` command. As a library it gives a config's verdicts to another program:
//! [`Rules`] answers questions about permissions, and [`GateLayer`] guards a tower service.

mod audit;
mod caller;
mod cli;
mod config;
mod console;
mod filter;
#[cfg(fuzzing)]
pub mod fuzzing;
mod gate;
mod identity;
mod inspect;
mod layer;
mod manage;
mod policy;
mod products;
mod review;
mod route;
mod rules;
mod server;
mod source;
mod store;
mod upstream;

pub use cli::main;
pub use layer::{GateLayer, Gated};
pub use rules::{Caller, LoadError, Rules};
