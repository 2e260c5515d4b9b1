//! The connection to Valkey or Redis, and the names that the gateway uses there.
//!
//! | name | content |
//! |---|---|
//! | `PREFIX:facts` | The log: a list of [`LogEntry`]s that only grows. |
//! | `PREFIX:mark` | Tells a new store from one that has lost its list; see [`Connection::is_marked`]. |
//! | `PREFIX:followed` | Present while a replica follows that list. Says how many entries the last one to poll has kept. |
//! | `PREFIX:rate:…` | When one sender's whole allowance is back. |
//! | `PREFIX:session:…` | The newest copy of a browser's session, sealed as its cookie is. |
//! | `PREFIX:renewing:…` | Present while a replica renews that session. |
//! | `PREFIX:activity`, `PREFIX:activity:version` | The last uses of keys and users, as a [`super::SharedValue`]. |

use std::time::Duration;

use redis::{Cmd, FromRedisValue};
use tokio::time::{sleep, timeout};

use super::link::{Link, unusable};
use super::log::Log;
use super::sentinel::Majority;
use super::{ClusterSettings, KeyHash, KeyRecord, KeyStore, LogEntry, copy};
use crate::engine::policy::Rate;

pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The time in which running replicas put back what a store has lost.
pub(crate) const REPAIR_TIME: Duration = POLL_INTERVAL.saturating_mul(3);
const FOLLOWED_FOR_SECONDS: u64 = 5;
const PAGE: usize = 1000;
/// How long a command waits for a replica to keep a revocation.
const KEEP_TIMEOUT: Duration = Duration::from_secs(10);
const NOT_KEPT: &str = "the change is in the store's primary, but no gateway has read it, so a failover could lose it; \
                        make it again while a gateway follows the store";
const HAS_LOST: &str = "the shared store has lost its keys and revocations; restore it, start a replica that has a `copy`, \
                        or accept it as it is with `scopegate cluster init`";

/// The mark of a list that is complete and has no entries.
const EMPTY: &str = "empty";
/// The list is complete, and has entries. If it is gone, the store has lost it.
const FILLED: &str = "filled";
/// The list was begun in a store with no mark, so earlier entries may be missing.
const PARTIAL: &str = "partial";
/// The list was begun again after it was lost.
const LOST: &str = "lost";

/// Counts a request by the rule of [`super::Rates`] and the store's own clock. Returns the microseconds to wait.
const TAKE: &str = "local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local refilled = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + ARGV[1]
local wait = refilled - now - ARGV[2]
if wait > 0 then return wait end
redis.call('SET', KEYS[1], string.format('%.0f', refilled), 'PX', math.floor((refilled - now) / 1000) + 1)
return 0";

/// One connection to the store. After a failure a new one is opened, which looks for the primary again.
pub(super) struct Connection {
    link: Link,
    sentinels: Option<Majority>,
    prefix: String,
    login: KeyHash,
}

/// How far the log has been read.
#[derive(Clone, Default)]
pub(super) struct Cursor {
    length: usize,
    last: Option<Vec<u8>>,
}

/// What one read of the log found.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) log: Log,
    /// What is wrong with the first entry that cannot be read.
    pub(super) unreadable: Option<String>,
    pub(super) cursor: Cursor,
    /// It began at the start of the list.
    pub(super) is_from_start: bool,
}

/// What a command finds in the store.
pub(crate) struct Reading {
    pub(crate) key_store: KeyStore,
    /// Those that only the `copy` has. They work again once its replica has put them back.
    pub(crate) lost_keys: Vec<KeyRecord>,
    is_marked: bool,
    /// What shows that entries are missing, and what to do.
    pub(crate) loss: Option<String>,
}

impl Reading {
    pub(crate) fn is_complete(&self) -> bool {
        self.is_marked && self.loss.is_none()
    }
}

/// What a command does with the store. Each blocks, and has a connection of its own.
impl ClusterSettings {
    /// Tells one store from another, as in `127.0.0.1:6379/0/scopegate`. It holds no secret.
    pub(crate) fn name(&self) -> String {
        self.login.as_ref().map_or_else(|_| self.prefix.clone(), |login| format!("{}/{}", login.name(), self.prefix))
    }

    /// Replicas go on using what the store has lost, so they get the time to put it back.
    pub(crate) fn read(&self) -> Result<Reading, String> {
        let reading = self.read_once()?;
        if reading.is_complete() {
            return Ok(reading);
        }
        std::thread::sleep(REPAIR_TIME);
        self.read_once()
    }

    /// Fails if a loss remains.
    pub(crate) fn read_all(&self) -> Result<KeyStore, String> {
        self.read().and_then(|reading| reading.loss.map_or(Ok(reading.key_store), Err))
    }

    fn read_once(&self) -> Result<Reading, String> {
        // The copy comes first, because an entry reaches the store before any copy.
        let mut paths = self.copy.iter().chain(&self.copy_link);
        let saved = paths.find_map(|path| Some((path, copy::read(path, &self.name()).ok()??.0)));
        let (is_marked, has_lost, batch) = self.block_on(async |connection| {
            Ok((
                connection.is_marked().await?,
                connection.has_lost_entries().await?,
                connection.read(Cursor::default()).await?,
            ))
        })?;
        batch.unreadable.map_or(Ok(()), Err)?;
        let (mut loss, mut lost) = (has_lost.then(|| HAS_LOST.into()), Log::default());
        if let Some((path, log)) = saved {
            log.missing_from(&batch.log).into_iter().for_each(|entry| _ = lost.add(entry));
            if lost.iter().len() > 0 {
                loss = Some(format!(
                    "the shared store has lost keys or revocations that `{}` has; start the gateway of this `copy`, which \
                     puts them back, or delete the file to go on without them",
                    path.display()
                ));
            }
        }
        Ok(Reading { key_store: batch.log.key_store(), lost_keys: lost.key_store().keys, is_marked, loss })
    }

    /// Returns once the replicas have had time to read the entries, so that a script can rely on them at once.
    ///
    /// A primary answers before it has replicated a write, and any of its replicas may be promoted. So under Sentinel
    /// a revocation is safe only once a gateway has it, and can put it back. If none has, the result says what to do.
    pub(crate) fn publish(&self, entries: &[LogEntry]) -> Result<Option<&'static str>, String> {
        self.block_on(async |connection| {
            let end = connection.add(entries).await?;
            // The replica writes its copy too, and reports why that fails.
            let _ = self.copy.as_ref().map(|path| copy::add(path, &self.name(), entries));
            sleep(2 * POLL_INTERVAL).await;
            let must_be_kept =
                connection.has_sentinels() && entries.iter().any(|entry| matches!(entry, LogEntry::Revocation(_)));
            let is_safe =
                !must_be_kept || timeout(KEEP_TIMEOUT, connection.is_kept(&end)).await.unwrap_or(Ok(false))?;
            connection.confirm_primary().await?;
            match connection.read(end).await?.is_from_start && !entries.is_empty() {
                true => Err("the shared store lost the change as it was made; make it again".into()),
                false => Ok((!is_safe).then_some(NOT_KEPT)),
            }
        })
    }

    /// Declares that the store, as it is, lacks no revocation.
    pub(crate) fn mark(&self) -> Result<(), String> {
        self.block_on(async |connection| connection.mark(connection.has_entries().await?).await)
    }

    /// Whether any replica has read the store in the last seconds.
    pub(crate) fn is_followed(&self) -> Result<bool, String> {
        self.block_on(async |connection| connection.query(&connection.command("EXISTS", "followed")).await)
    }

    fn block_on<T>(&self, work: impl AsyncFnOnce(&Connection) -> Result<T, String>) -> Result<T, String> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(|error| error.to_string())?.block_on(async { work(&Connection::open(self).await?).await })
    }
}

impl Connection {
    pub(super) async fn open(settings: &ClusterSettings) -> Result<Self, String> {
        let login = settings.login.as_ref()?;
        let (link, sentinels) = login.connect().await?;
        Ok(Self { link, sentinels, prefix: settings.prefix.clone(), login: login.digest })
    }

    pub(super) fn has_sentinels(&self) -> bool {
        self.sentinels.is_some()
    }

    pub(super) fn is_for(&self, settings: &ClusterSettings) -> bool {
        settings.login.as_ref().is_ok_and(|login| login.digest == self.login)
    }

    /// Reads on from `cursor`. Each page begins with the last element that was read. If that is not in its place, the
    /// list was replaced, and is read from its start.
    pub(super) async fn read(&self, cursor: Cursor) -> Result<Batch, String> {
        let mut batch = Batch { is_from_start: cursor.last.is_none(), cursor, ..Batch::default() };
        loop {
            let start = batch.cursor.length.saturating_sub(1);
            let page: Vec<Vec<u8>> =
                self.query(self.command("LRANGE", "facts").arg(start).arg(start + PAGE - 1)).await?;
            let (is_last, mut elements) = (page.len() < PAGE, page.into_iter());
            if batch.cursor.last.is_some() && elements.next() != batch.cursor.last {
                batch = Batch { is_from_start: true, ..Batch::default() };
                continue;
            }
            elements.for_each(|element| batch.add(element, &self.prefix));
            if is_last {
                return Ok(batch);
            }
        }
    }

    /// Appends entries, and returns the position after the last. They do not prove that the older ones are there, so an
    /// unmarked store is first marked as incomplete.
    pub(super) async fn add(&self, entries: &[LogEntry]) -> Result<Cursor, String> {
        let is_marked = self.is_marked().await?;
        if !is_marked {
            self.set_mark(if self.has_lost_entries().await? { LOST } else { PARTIAL }).await?;
        }
        let end = self.push(entries).await?;
        if is_marked && !entries.is_empty() {
            self.mark(true).await?;
        }
        Ok(end)
    }

    /// Appends without touching the mark. Only for a replica that restores all that it knows, since an unmarked list
    /// with entries is taken to be complete.
    pub(super) async fn push(&self, entries: &[LogEntry]) -> Result<Cursor, String> {
        let mut end = Cursor::default();
        for page in entries.chunks(PAGE) {
            let elements = page.iter().map(LogEntry::to_json).collect::<Result<Vec<_>, _>>();
            let mut elements = elements.map_err(|error| error.to_string())?;
            let length = self.query(self.command("RPUSH", "facts").arg(&elements)).await?;
            end = Cursor { length, last: elements.pop().map(String::into_bytes) };
        }
        Ok(end)
    }

    /// Whether the list can be taken to be complete. One with entries can, unless its mark says otherwise.
    pub(super) async fn is_marked(&self) -> Result<bool, String> {
        let has_entries = self.has_entries().await?;
        let mark: Option<String> = self.query(&self.command("GET", "mark")).await?;
        Ok(mark.as_deref() == Some(EMPTY) || (has_entries && !matches!(mark.as_deref(), Some(PARTIAL | LOST))))
    }

    /// Whether the mark shows that the list was lost. The mark is read first, because it is written last.
    pub(super) async fn has_lost_entries(&self) -> Result<bool, String> {
        let mark: Option<String> = self.query(&self.command("GET", "mark")).await?;
        Ok(mark.as_deref() == Some(LOST) || (mark.as_deref() == Some(FILLED) && !self.has_entries().await?))
    }

    pub(super) async fn mark(&self, has_entries: bool) -> Result<(), String> {
        self.set_mark(if has_entries { FILLED } else { EMPTY }).await
    }

    async fn set_mark(&self, mark: &str) -> Result<(), String> {
        self.query(self.command("SET", "mark").arg(mark)).await
    }

    async fn has_entries(&self) -> Result<bool, String> {
        self.query(&self.command("EXISTS", "facts")).await
    }

    /// Tells commands that a replica has applied the list up to `kept`, and has put that in its copy.
    ///
    /// Fails on a server that may answer every read with old data: one that takes no writes, as a replica which has
    /// lost its primary, or a primary that the Sentinels have replaced.
    pub(super) async fn mark_as_followed(&self, kept: &Cursor) -> Result<(), String> {
        self.confirm_primary().await?;
        self.query(self.command("SET", "followed").arg(kept.length).arg("EX").arg(FOLLOWED_FOR_SECONDS)).await
    }

    /// Waits for a replica to keep the list up to `end`, for as long as any follows it.
    async fn is_kept(&self, end: &Cursor) -> Result<bool, String> {
        loop {
            match self.query::<Option<usize>>(&self.command("GET", "followed")).await? {
                Some(length) if length < end.length => sleep(POLL_INTERVAL / 4).await,
                length => return Ok(length.is_some()),
            }
        }
    }

    pub(super) async fn confirm_primary(&self) -> Result<(), String> {
        match &self.sentinels {
            Some(sentinels) => sentinels.confirm().await,
            None => Ok(()),
        }
    }

    /// Counts one request, and returns zero or else the time until the next would pass.
    pub(super) async fn take(&self, sender: &str, rate: Rate) -> Result<Duration, String> {
        // A sender's name is as long as a token makes it.
        let (name, mut command) = (format!("{}:rate:{rate}:{}", self.prefix, KeyHash::of(sender)), redis::cmd("EVAL"));
        command.arg(TAKE).arg(1).arg(name).arg(rate.gap().as_micros() as u64).arg(rate.period().as_micros() as u64);
        self.query(&command).await.map(Duration::from_micros)
    }

    pub(super) async fn session(&self, id: &str) -> Result<Option<String>, String> {
        self.query(&self.command("GET", &format!("session:{id}"))).await
    }

    pub(super) async fn put_session(&self, id: &str, sealed: &str, seconds: u64) -> Result<(), String> {
        self.query(self.command("SET", &format!("session:{id}")).arg(sealed).arg("EX").arg(seconds.max(1))).await
    }

    /// `false` if another replica has the lock.
    pub(super) async fn lock_session(&self, id: &str, time: Duration) -> Result<bool, String> {
        let mut command = self.command("SET", &format!("renewing:{id}"));
        self.query(command.arg(1).arg("NX").arg("EX").arg(time.as_secs())).await
    }

    /// Lets the lock expire, since the gateway's login need not be allowed `DEL`.
    pub(super) async fn unlock_session(&self, id: &str) -> Result<(), String> {
        self.query(self.command("SET", &format!("renewing:{id}")).arg(1).arg("PX").arg(1)).await
    }

    pub(super) fn command(&self, verb: &str, name: &str) -> Cmd {
        let mut command = redis::cmd(verb);
        command.arg(format!("{}:{name}", self.prefix));
        command
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, String> {
        self.link.query(command).await.map_err(unusable)
    }
}

impl Cursor {
    pub(super) fn is_at_start(&self) -> bool {
        self.length == 0
    }
}

impl Batch {
    fn add(&mut self, element: Vec<u8>, prefix: &str) {
        match LogEntry::from_json(&element) {
            Ok(entry) => _ = self.log.add(entry),
            Err(_) if self.unreadable.is_some() => {}
            Err(cause) => {
                let index = self.cursor.length;
                self.unreadable =
                    Some(format!("entry {index} of `{prefix}:facts` in the shared store cannot be read: {cause}"));
            }
        }
        self.cursor = Cursor { length: self.cursor.length + 1, last: Some(element) };
    }
}
