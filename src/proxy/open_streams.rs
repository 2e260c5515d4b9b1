//! Whose streams are open on this replica.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::request::{RequestInfo, text};
use super::state::State;
use crate::engine::caller::Caller;
use crate::identity::store::{Revoked, revocable_names};
use crate::source::lock;

static OPEN: Mutex<BTreeMap<u64, Entry>> = Mutex::new(BTreeMap::new());

struct Entry {
    /// A request whose upload and response are both open has two entries.
    request_id: String,
    user: String,
    source: String,
}

/// Is listed until it is dropped.
pub(super) struct OpenStream(u64);

impl OpenStream {
    pub(super) fn list(info: &RequestInfo, caller: &Caller) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let (number, request_id) = (NEXT.fetch_add(1, Relaxed), text(Some(&info.id)).into());
        let entry = Entry { request_id, user: caller.user.clone(), source: caller.source.clone() };
        lock(&OPEN).insert(number, entry);
        Self(number)
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        lock(&OPEN).remove(&self.0);
    }
}

impl State {
    /// The streams of this replica that revoking the user would end. A WebSocket or an event stream counts at once, and
    /// any other response or upload once it has been open for two seconds.
    pub(crate) fn open_streams(&self, user: &str) -> usize {
        let (kind, open) = (Revoked::User, lock(&OPEN));
        let user = kind.fold(user);
        let is_theirs = |entry: &&Entry| {
            revocable_names(kind, None, None, &entry.user, &entry.source).any(|name| kind.fold(&name) == user)
        };
        open.values().filter(is_theirs).map(|entry| &entry.request_id).collect::<BTreeSet<_>>().len()
    }
}
