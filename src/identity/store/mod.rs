//! What the gateway keeps between runs, and what its replicas share.

#[cfg(feature = "gateway")]
mod cluster;
#[cfg(feature = "gateway")]
mod connection;
mod copy;
mod journal;
mod key_file;
mod key_store;
#[cfg(feature = "gateway")]
mod link;
mod local;
mod log;
#[cfg(feature = "gateway")]
mod login;
mod maker;
#[cfg(feature = "gateway")]
mod probe;
mod rates;
mod rotation;
#[cfg(feature = "gateway")]
mod sentinel;
mod settings;
#[cfg(feature = "gateway")]
mod shared_value;
mod volume;

#[cfg(feature = "gateway")]
pub(crate) use cluster::Cluster;
#[cfg(feature = "gateway")]
pub(crate) use connection::{POLL_INTERVAL, REPAIR_TIME};
pub(crate) use copy::check_unused_copy;
pub(crate) use journal::Journal;
pub(crate) use key_file::KeyEdit;
pub(crate) use key_store::{KeyHash, KeyRecord, KeyStore, Revocation, Revoked, this_second};
pub(crate) use local::{Contents, LocalStore, beside_audit};
pub(crate) use log::LogEntry;
pub(crate) use maker::revocable_names;
pub(crate) use rates::Rates;
pub(crate) use rotation::{Replaced, Rotations};
pub(crate) use settings::{ClusterSettings, Login, SentinelSettings};
#[cfg(feature = "gateway")]
pub(crate) use shared_value::SharedValue;
pub(crate) use volume::is_ephemeral;
