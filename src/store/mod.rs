//! What the gateway keeps between runs, and what its replicas share.

mod cluster;
mod key_file;
mod ledger;
mod rates;

pub(crate) use cluster::{Cluster, ClusterSettings, Link, POLL_GAP};
pub(crate) use key_file::{KeyEdit, read_keys};
pub(crate) use ledger::{Fact, KeyHash, KeyRecord, Ledger, Revocation, Revoked, this_second};
pub(crate) use rates::Rates;
