//! What requests share: across the process, within one version of the rules, and on one thread.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use quick_cache::sync::Cache;
use tokio::sync::{Notify, watch};

use super::Console;
use super::authenticate::Renewals;
use super::candidate::Candidates;
use super::counters::{Counters, Counts};
use super::in_flight::InFlightCounts;
use super::listener::unauthenticated::Unauthenticated;
use super::spans::SpanQueue;
use crate::audit::{Collector, RecordBuffer, Trail};
use crate::config::{Config, PolicyHistory};
use crate::identity::store::{Cluster, LogEntry, Rates, Revocation, Revoked, check_unused_copy};
use crate::identity::{CookieCipher, Keys, RemoteKeySets, TokenCache, random_text};
use crate::source::{lock, release_memory};
use crate::upstream::Client;

const MAX_ENDED_SESSIONS: usize = 100_000;

/// What all threads share. Everything but the snapshot outlives a reload.
pub(crate) struct State {
    pub(super) snapshot: ArcSwap<Snapshot>,
    /// Earlier snapshots. Freeing one takes time, so it is not left to the last request that uses it.
    retired: Mutex<Vec<Arc<Snapshot>>>,
    pub(super) tokens: TokenCache,
    pub(super) key_sets: Arc<RemoteKeySets>,
    pub(crate) trail: Arc<Trail>,
    /// The number of the last record that the collector took.
    pub(super) forwarded: Arc<AtomicU64>,
    pub(super) history: Mutex<PolicyHistory>,
    pub(super) cluster: Cluster,
    /// The key file or a journal is there, and may hold a revocation that cannot be read.
    pub(super) keys_are_unopenable: AtomicBool,
    pub(super) rates: Rates,
    pub(super) in_flight: InFlightCounts,
    pub(crate) counters: Counters,
    pub(crate) candidates: Candidates,
    pub(super) spans: SpanQueue,
    pub(super) reloads: Mutex<Reloads>,
    pub(super) reload: mpsc::Sender<ReloadRequest>,
    /// For cookies, where the config has no secret.
    pub(super) own_seal: CookieCipher,
    pub(super) ended_sessions: Cache<String, ()>,
    pub(super) renewals: Renewals,
    pub(super) console: Console,
    /// When this process began to serve.
    pub(super) started: Timestamp,
    pub(super) connections: AtomicUsize,
    pub(super) connection_closed: Notify,
    pub(super) unauthenticated: Unauthenticated,
    pub(super) refused_connections: AtomicU64,
    pub(super) is_stopping: AtomicBool,
}

/// What to load at once. A sender is dropped when that is done.
pub(super) enum ReloadRequest {
    All,
    Policy { _done: mpsc::Sender<()> },
    Keys { _done: mpsc::Sender<()> },
}

#[derive(Clone, Debug, Default, serde::Serialize)]
pub(crate) struct Reloads {
    pub(crate) succeeded: u64,
    pub(crate) failed: u64,
    /// When the active policy was loaded.
    pub(crate) loaded: Timestamp,
    /// Why the config or the key file, as it now stands, is not active.
    pub(crate) config_error: Option<String>,
    pub(crate) keys_error: Option<String>,
}

/// One whole version of the rules. A request uses the same one from start to end.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub(super) config: Arc<Config>,
    pub(super) keys: Keys,
}

/// What the requests of one thread share.
pub(super) struct Worker {
    pub(super) state: Arc<State>,
    pub(super) client: Client,
    pub(super) records: RecordBuffer,
    pub(super) counts: Arc<Mutex<Counts>>,
    pub(super) stopping: watch::Sender<bool>,
    pub(super) in_use: Mutex<Weak<Arc<Snapshot>>>,
}

/// Counts towards `max_connections` until it is dropped.
pub(super) struct ConnectionSlot(Arc<State>);

impl State {
    pub(super) fn open(
        snapshot: Snapshot,
        key_sets: Arc<RemoteKeySets>,
        console: Console,
    ) -> io::Result<(Arc<Self>, Collector, mpsc::Receiver<ReloadRequest>)> {
        let cluster = snapshot.config.cluster.as_ref().map(Cluster::open).transpose().map_err(io::Error::other)?;
        if cluster.is_none() {
            snapshot.config.default_copies().try_for_each(|path| check_unused_copy(&path)).map_err(io::Error::other)?;
        }
        let trail = Arc::new(Trail::open(&snapshot.config.audit, true)?);
        let (collector, (reload, orders)) = (Collector::spawn(&trail)?, mpsc::channel());
        let own_seal =
            CookieCipher::new(&random_text().map_err(io::Error::other)?).ok_or(io::ErrorKind::Unsupported)?;
        let state = Self {
            snapshot: ArcSwap::from_pointee(snapshot),
            retired: Mutex::default(),
            tokens: TokenCache::default(),
            key_sets,
            trail,
            forwarded: collector.sent(),
            history: Mutex::default(),
            cluster: cluster.unwrap_or_default(),
            keys_are_unopenable: false.into(),
            rates: Rates::default(),
            in_flight: InFlightCounts::default(),
            counters: Counters::default(),
            candidates: Candidates::default(),
            spans: SpanQueue::default(),
            reloads: Mutex::new(Reloads { loaded: Timestamp::now(), ..Reloads::default() }),
            reload,
            own_seal,
            ended_sessions: Cache::new(MAX_ENDED_SESSIONS),
            renewals: Renewals::default(),
            console,
            started: Timestamp::now(),
            connections: 0.into(),
            connection_closed: Notify::new(),
            unauthenticated: Unauthenticated::default(),
            refused_connections: 0.into(),
            is_stopping: false.into(),
        };
        Ok((Arc::new(state), collector, orders))
    }

    /// The active config.
    pub(crate) fn config(&self) -> Arc<Config> {
        Arc::clone(&self.snapshot.load().config)
    }

    /// Activates a changed copy of the snapshot, and returns the one before it.
    pub(super) fn replace(&self, change: impl FnOnce(&mut Snapshot)) -> Arc<Snapshot> {
        // The lock also keeps two changes apart.
        let mut retired = lock(&self.retired);
        let mut new = Snapshot::clone(&self.snapshot.load());
        change(&mut new);
        let old = self.snapshot.swap(Arc::new(new));
        retired.push(Arc::clone(&old));
        old
    }

    /// Frees the earlier snapshots that no request uses any more.
    pub(super) fn free_retired(&self) {
        let unused: Vec<_> = lock(&self.retired).extract_if(.., |old| Arc::strong_count(old) == 1).collect();
        drop(unused);
    }

    /// Refuses a session from now on. The shared store or else the key file keeps that across a restart.
    pub(super) async fn end_session(&self, id: String, until: Option<Timestamp>) {
        let (config, revocation) = (self.config(), Revocation { until, ..Revocation::new(Revoked::Token, &id) });
        self.ended_sessions.insert(id, ());
        if config.cluster.is_some() {
            return self.cluster.publish(&LogEntry::Revocation(revocation)).await;
        }
        // With no secret in the config, no cookie outlives the process.
        if config.keys_file.is_none() || config.sign_in.seal.is_none() {
            return;
        }
        let write = move || config.local_store().revoke(&[revocation]);
        if let Ok(Err(cause)) = tokio::task::spawn_blocking(write).await {
            tracing::warn!("a sign-out is not in the key file: {cause}");
        }
    }

    pub(crate) fn reloads(&self) -> Reloads {
        lock(&self.reloads).clone()
    }

    /// Blocks until the config that the console has just written is active, or was refused.
    pub(crate) fn reload_now(&self) {
        self.await_reload(|_done| ReloadRequest::Policy { _done });
    }

    /// The same for the key file.
    pub(crate) fn reload_keys_now(&self) {
        self.await_reload(|_done| ReloadRequest::Keys { _done });
    }

    fn await_reload(&self, order: fn(mpsc::Sender<()>) -> ReloadRequest) {
        release_memory();
        let (sender, done) = mpsc::channel();
        let _ = self.reload.send(order(sender));
        let _ = done.recv_timeout(Duration::from_secs(30));
    }

    /// Why no credential can be checked at present.
    pub(super) fn credential_outage(&self) -> Option<&'static str> {
        let is_stale = self.config().cluster.as_ref().is_some_and(|settings| self.cluster.is_stale(settings));
        let store = is_stale.then_some("the shared store cannot be followed, so a revocation may have been missed");
        store.or_else(|| self.key_file_outage())
    }

    pub(super) fn key_file_outage(&self) -> Option<&'static str> {
        let is_out = self.keys_are_unopenable.load(Ordering::Relaxed);
        is_out.then_some("the key file cannot be opened, so a revocation may have been missed")
    }

    /// What is wrong with the stores of keys and revocations.
    pub(super) fn store_warnings(&self) -> Vec<String> {
        let (config, mut warnings) = (self.config(), Vec::new());
        if let Some((settings, cause)) = config.cluster.as_ref().zip(self.cluster.fault()) {
            warnings.push(match settings.max_stale.checked_sub(self.cluster.silence()) {
                Some(left) => format!("{cause}; serving from what was last known, for {} s more", left.as_secs()),
                None => format!("{cause}; credentials get 503"),
            });
        }
        if self.reloads().keys_error.is_some() && self.key_file_outage().is_none() {
            warnings.push("the key file cannot be used, so the last good keys stay in force; see the log".into());
        }
        if self.cluster.counts_alone() {
            warnings.push("the shared store failed to count a request, so this replica counts rates by itself".into());
        }
        warnings
    }
}

impl Worker {
    /// The active one. Requests count their uses of it on their own worker, so that cores share no counter.
    #[expect(clippy::redundant_allocation, reason = "the outer one is the worker's own counter")]
    pub(super) fn snapshot(&self) -> Arc<Arc<Snapshot>> {
        let (newest, mut in_use) = (self.state.snapshot.load(), lock(&self.in_use));
        in_use.upgrade().filter(|held| Arc::ptr_eq(&**held, &newest)).unwrap_or_else(|| {
            let held = Arc::new(Arc::clone(&newest));
            *in_use = Arc::downgrade(&held);
            held
        })
    }

    /// Resolves once the gateway has begun to stop.
    pub(super) async fn stopping(&self) {
        let _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
    }
}

impl ConnectionSlot {
    pub(super) fn take(state: &Arc<State>) -> Self {
        state.connections.fetch_add(1, Ordering::Relaxed);
        Self(Arc::clone(state))
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Ordering::Relaxed);
        self.0.connection_closed.notify_waiters();
    }
}
