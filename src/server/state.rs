//! What requests share: across the process, within one version of the rules, and on one thread.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use crate::audit::{Journal, Trail};
use crate::config::{Config, Server};
use crate::identity::{KeyList, RemoteKeySets, TokenCache};
use crate::upstream::Client;

/// What all threads share. Everything but the snapshot outlives a reload.
pub(super) struct State {
    pub(super) snapshot: ArcSwap<Snapshot>,
    pub(super) tokens: TokenCache,
    pub(super) key_sets: Arc<RemoteKeySets>,
    pub(super) trail: Arc<Trail>,
}

/// One whole version of the rules. A request uses the same one from start to end.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub(super) server: Arc<Server>,
    pub(super) config: Arc<Config>,
    pub(super) keys: Arc<KeyList>,
}

/// What the requests of one thread share.
pub(super) struct Worker {
    pub(super) state: Arc<State>,
    pub(super) client: Client,
    pub(super) journal: Journal,
    pub(super) stopping: watch::Sender<bool>,
}

impl Worker {
    /// Resolves once the gateway has begun to stop.
    pub(super) async fn stopping(&self) {
        let _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
    }
}
