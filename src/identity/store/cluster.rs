//! A replica's view of the shared store.
//!
//! Each replica holds the whole log, and polls the store for new entries. If the store's list is not the one that it
//! knew, because the store was emptied or restored from a backup, the replica puts back what is missing.

use std::mem;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use jiff::Timestamp;
use tokio::time::{sleep, timeout};

use super::connection::{Connection, Cursor};
use super::link::TIMEOUT;
use super::log::Log;
use super::{ClusterSettings, KeyStore, LogEntry, REPAIR_TIME, copy};
use crate::engine::policy::Rate;
use crate::source::{Stamp, lock, stamp};

/// A request waits this long for a rate counter, and is otherwise counted by its replica alone.
const RATE_TIMEOUT: Duration = Duration::from_millis(100);
const LOST: &str = "the shared store has lost its revocations, and this replica has no `copy` of them; restore the store, \
                    or accept it as it is with `scopegate cluster init`";
const UNMARKED: &str = "the shared store is new or has lost its revocations, and this replica has no `copy` that says \
                        which; restore the store, or accept it as it is with `scopegate cluster init`";

#[derive(Default)]
pub(crate) struct Cluster {
    /// Present while the store answers, so that requests do not wait for one that is unreachable.
    connection: ArcSwapOption<Connection>,
    replica: Arc<tokio::sync::Mutex<Replica>>,
    /// Entries that this replica has made. The next poll merges them into its log.
    unmerged: Mutex<Vec<LogEntry>>,
    /// When the applied log was last known to be complete, in milliseconds since 1970.
    synced_at: AtomicI64,
    /// Why the last poll failed.
    fault: Mutex<Option<String>>,
    counts_alone: AtomicBool,
}

#[derive(Default)]
struct Replica {
    log: Log,
    /// The store has all of `log` before this point.
    cursor: Cursor,
    /// `log` has entries that are not applied yet.
    needs_apply: bool,
    history: History,
    copy: CopyState,
}

/// What a replica knows of the store's history, which decides whether it trusts a store to be complete.
#[derive(Clone, Copy, Default, PartialEq)]
enum History {
    /// It has no copy, and trusts only a marked store.
    #[default]
    Unknown,
    /// It starts for the first time, or has nothing to put back. It trusts any store that shows no loss.
    Empty,
    /// It has followed the store, and can put back what that has lost.
    Followed,
}

/// What the copy on disk holds.
#[derive(Default)]
struct CopyState {
    path: Option<PathBuf>,
    /// As the file was last read or written.
    stamp: Stamp,
    synced_at: Timestamp,
    is_behind: bool,
    is_failing: bool,
}

enum Fault {
    Unreachable(String),
    /// A revocation may be missing: an entry cannot be read, or the store may have lost its list.
    Incomplete(String),
}

impl Cluster {
    /// Begins with the local copy, if there is one.
    pub(crate) fn open(settings: &ClusterSettings) -> Result<Self, String> {
        let (stamp, mut paths) =
            (settings.copy.as_deref().and_then(stamp), settings.copy.iter().chain(&settings.copy_link));
        let saved = paths.find_map(|path| copy::read(path, &settings.name()).transpose()).transpose()?;
        let Some((log, synced_at)) = saved else {
            // The link shows an earlier start too, where the copy's own disk was replaced.
            let is_linked = settings.copy_link.as_ref().is_some_and(|link| link.is_symlink());
            let is_first = !is_linked && settings.copy.as_ref().is_some_and(|path| copy::begin(path, &settings.name()));
            let history = if is_first { History::Empty } else { History::Unknown };
            return Ok(Self { replica: Arc::new(Replica { history, ..Replica::default() }.into()), ..Self::default() });
        };
        let (needs_apply, copy) = (log.iter().len() > 0, CopyState { stamp, synced_at, ..CopyState::default() });
        let history =
            if needs_apply && synced_at != Timestamp::UNIX_EPOCH { History::Followed } else { History::Empty };
        let replica = Replica { log, needs_apply, history, copy, ..Replica::default() };
        Ok(Self { replica: Arc::new(replica.into()), synced_at: synced_at.as_millisecond().into(), ..Self::default() })
    }

    /// Reads new entries from the store. If there are any, `apply` gets all keys and revocations, on a thread where it
    /// may block.
    pub(crate) async fn poll(&self, settings: &ClusterSettings, apply: impl FnOnce(KeyStore) + Send + 'static) {
        let mut replica = Arc::clone(&self.replica).lock_owned().await;
        // First, so that what a command has just added to both is found in the store.
        let added = replica.added_to_copy(settings).await;
        let outcome = self.follow(settings, &mut replica).await;
        let unmerged = mem::take(&mut *lock(&self.unmerged));
        for entry in added.into_iter().chain(unmerged) {
            if replica.log.add(entry) {
                (replica.needs_apply, replica.cursor) = (true, Cursor::default());
            }
        }
        if replica.needs_apply {
            let applying = tokio::task::spawn_blocking(move || {
                replica.log.forget_lapsed();
                apply(replica.log.key_store());
                (replica.needs_apply, replica.copy.is_behind) = (false, true);
                replica
            });
            let Ok(back) = applying.await else { return };
            replica = back;
        }
        self.record_outcome(outcome, settings);

        // In a copy, the time zero stands for a store that was never followed.
        let synced_at = self.synced_at.load(Relaxed).max((replica.history == History::Followed).into());
        let synced_at = Timestamp::from_millisecond(synced_at).unwrap_or_default();
        let is_outdated = synced_at.duration_since(replica.copy.synced_at).unsigned_abs() > settings.max_stale / 10;
        let is_due = replica.copy.is_behind || is_outdated || replica.copy.path != settings.copy;
        if settings.copy.is_some() && replica.history != History::Unknown && is_due {
            let settings = settings.clone();
            let _ = tokio::task::spawn_blocking(move || replica.save_copy(&settings, synced_at)).await;
        }
    }

    /// Why the store cannot be followed at present.
    pub(crate) fn fault(&self) -> Option<String> {
        lock(&self.fault).clone()
    }

    pub(crate) fn is_unreachable(&self) -> bool {
        lock(&self.fault).is_some()
    }

    /// Whether the store answers polls, but failed to count the last request against its rate.
    pub(crate) fn counts_alone(&self) -> bool {
        self.counts_alone.load(Relaxed) && !self.is_unreachable()
    }

    /// The time since the last complete read of the store. A clock that is set back does not shorten it for long.
    pub(crate) fn silence(&self) -> Duration {
        Duration::from_millis(Timestamp::now().as_millisecond().abs_diff(self.synced_at.load(Relaxed)))
    }

    /// Whether a revocation may have been missed for longer than the operator accepts.
    pub(crate) fn is_stale(&self, settings: &ClusterSettings) -> bool {
        self.silence() > settings.max_stale
    }

    /// Counts one request for all replicas. The error is the time until the next would pass.
    pub(crate) async fn take(&self, sender: &str, rate: Rate) -> Result<(), Duration> {
        let Some(connection) = self.connection.load_full() else { return Ok(()) };
        let answer = timeout(RATE_TIMEOUT, connection.take(sender, rate)).await;
        let answer = answer.unwrap_or_else(|_| Err(format!("the shared store took longer than {RATE_TIMEOUT:?}")));
        if self.counts_alone.load(Relaxed) != answer.is_err() {
            self.counts_alone.store(answer.is_err(), Relaxed);
            answer.as_ref().err().inspect(|cause| tracing::warn!("{cause}; this replica counts rates by itself"));
        }
        answer.ok().filter(|wait| !wait.is_zero()).map_or(Ok(()), Err)
    }

    /// Tells the other replicas. If the store is unreachable, that happens when it is back.
    pub(crate) async fn publish(&self, entry: &LogEntry) {
        if let Some(connection) = self.connection.load_full() {
            let _ = connection.add(std::slice::from_ref(entry)).await;
        }
        lock(&self.unmerged).push(entry.clone());
    }

    /// The sealed copy of a session that a replica has last renewed.
    pub(crate) async fn session(&self, id: &str) -> Option<String> {
        self.connection.load_full()?.session(id).await.ok()?
    }

    /// Takes the right to renew a session, for `time` at most. While the store is away, every replica has it.
    pub(crate) async fn lock_session(&self, id: &str, time: Duration) -> bool {
        let Some(connection) = self.connection.load_full() else { return true };
        connection.lock_session(id, time).await.unwrap_or(true)
    }

    /// Gives that right back, and leaves a copy of the session for this many seconds.
    pub(crate) async fn unlock_session(&self, id: &str, sealed: Option<String>, seconds: u64) {
        let Some(connection) = self.connection.load_full() else { return };
        if let Some(sealed) = sealed
            && let Err(cause) = connection.put_session(id, &sealed, seconds).await
        {
            tracing::warn!("{cause}; a renewed session is known only to this replica and the browser");
        }
        let _ = connection.unlock_session(id).await;
    }

    /// Returns the time up to which the log is now complete.
    async fn follow(&self, settings: &ClusterSettings, replica: &mut Replica) -> Result<Timestamp, Fault> {
        let connection = match self.connection.load_full().filter(|connection| connection.is_for(settings)) {
            Some(connection) => connection,
            None => Arc::new(self.connect(settings).await.map_err(Fault::Unreachable)?),
        };
        let problem = match replica.history {
            History::Unknown => (!connection.is_marked().await.map_err(Fault::Unreachable)?).then_some(UNMARKED),
            History::Empty => connection.has_lost_entries().await.map_err(Fault::Unreachable)?.then_some(LOST),
            History::Followed => None,
        };
        if let Some(problem) = problem {
            connection.mark_as_followed(&Cursor::default()).await.map_err(Fault::Unreachable)?;
            self.connection.store(Some(connection));
            return Err(Fault::Incomplete(problem.into()));
        }
        let began = Timestamp::now();
        let batch = connection.read(replica.cursor.clone()).await.map_err(Fault::Unreachable)?;
        let missing = if batch.is_from_start { replica.log.missing_from(&batch.log) } else { Vec::new() };
        let has_changed = batch.is_from_start || batch.log.iter().len() > 0;
        let has_entries = !batch.cursor.is_at_start() || !missing.is_empty();
        replica.needs_apply |= replica.log.merge(batch.log);
        // After a failure from here on, the next poll compares the whole list again.
        let earlier = mem::take(&mut replica.cursor);
        let kept = if batch.is_from_start { Cursor::default() } else { earlier };
        if let Some(cause) = batch.unreadable {
            self.connection.store(Some(connection));
            return Err(Fault::Incomplete(cause));
        }
        if !missing.is_empty() {
            connection.push(&missing).await.map_err(Fault::Unreachable)?;
            tracing::warn!("the shared store lacked {} keys and revocations, which are put back", missing.len());
        }
        if has_changed {
            connection.mark(has_entries).await.map_err(Fault::Unreachable)?;
        }
        if missing.is_empty() {
            replica.cursor = batch.cursor;
        }
        replica.history = History::Followed;
        connection.mark_as_followed(&kept).await.map_err(Fault::Unreachable)?;
        self.connection.store(Some(connection));
        Ok(began)
    }

    /// A stale replica cannot tell whether the store has just been restored from an old dump, with a key and without
    /// its revocation. So it first gives the other replicas time to repair the store. After a failover, they may
    /// still be waiting for the old primary.
    async fn connect(&self, settings: &ClusterSettings) -> Result<Connection, String> {
        let connection = Connection::open(settings).await?;
        if self.is_stale(settings) {
            sleep(REPAIR_TIME + if connection.has_sentinels() { TIMEOUT } else { Duration::ZERO }).await;
        }
        Ok(connection)
    }

    /// Records and logs the outcome of a poll, once what it read is applied.
    fn record_outcome(&self, outcome: Result<Timestamp, Fault>, settings: &ClusterSettings) {
        let fault = match outcome {
            Ok(synced_at) => {
                self.synced_at.store(synced_at.as_millisecond(), Relaxed);
                None
            }
            Err(Fault::Unreachable(cause)) => {
                self.connection.store(None);
                Some(cause)
            }
            Err(Fault::Incomplete(cause)) => {
                self.synced_at.store(0, Relaxed);
                Some(cause)
            }
        };
        let before = mem::replace(&mut *lock(&self.fault), fault.clone());
        match fault {
            _ if fault == before => {}
            None => tracing::info!("the shared store is back"),
            Some(cause) if self.is_stale(settings) => tracing::error!("{cause}; credentials get 503 meanwhile"),
            Some(cause) => {
                let left = settings.max_stale.saturating_sub(self.silence()).as_secs();
                tracing::warn!("{cause}; this replica serves from what it knows, for {left} s more");
            }
        }
    }
}

impl Replica {
    /// The entries that commands have added to the copy. The store may lose one before this replica has read it there.
    async fn added_to_copy(&mut self, settings: &ClusterSettings) -> Vec<LogEntry> {
        let Some(path) = settings.copy.clone() else { return Vec::new() };
        let (seen, store) = (self.copy.stamp, settings.name());
        let reading = tokio::task::spawn_blocking(move || {
            let now = stamp(&path);
            (now, (now != seen).then(|| copy::read(&path, &store).ok()?).flatten())
        });
        let Ok((now, saved)) = reading.await else { return Vec::new() };
        self.copy.stamp = now;
        saved.map(|(log, _)| log.missing_from(&self.log)).unwrap_or_default()
    }

    fn save_copy(&mut self, settings: &ClusterSettings, synced_at: Timestamp) {
        let Some(path) = &settings.copy else { return };
        match copy::write(path, self.copy.stamp, &settings.name(), &self.log, synced_at) {
            Ok(None) => {}
            Ok(Some(stamp)) => {
                // A config's folder is often read-only.
                let _ = settings.copy_link.as_ref().map(|link| copy::link(path, link));
                self.copy = CopyState { path: Some(path.clone()), stamp, synced_at, ..CopyState::default() };
            }
            Err(_) if self.copy.is_failing => {}
            Err(error) => {
                self.copy.is_failing = true;
                tracing::error!("cannot write `{}`, and will keep trying: {error}", path.display());
            }
        }
    }
}
