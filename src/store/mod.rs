//! What the gateway keeps between runs, and what its replicas share.

mod cluster;
mod copy;
mod facts;
mod key_file;
mod ledger;
mod link;
mod login;
mod rates;

pub(crate) use cluster::Cluster;
pub(crate) use facts::Fact;
pub(crate) use key_file::{KeyEdit, read_keys};
pub(crate) use ledger::{KeyHash, KeyRecord, Ledger, Revocation, Revoked, this_second};
pub(crate) use link::{ClusterSettings, POLL_GAP};
pub(crate) use login::Login;
pub(crate) use rates::Rates;
