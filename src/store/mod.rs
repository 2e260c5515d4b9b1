//! What the gateway keeps between runs.

mod key_file;

pub(crate) use key_file::{KeyEdit, KeyHash, KeyRecord, read_keys};
