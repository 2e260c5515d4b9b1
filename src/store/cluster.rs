//! What replicas share through Valkey or Redis: a list of [`Fact`]s that only grows, and rate counters.
//!
//! Each replica holds all facts and follows the end of the list. When the list is not the one that it knew, because
//! the store was emptied or restored from a backup, the replica puts back what is missing.

use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use indexmap::IndexSet;
use jiff::Timestamp;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisError, TlsCertificates};
use secrecy::{ExposeSecret, SecretString};
use tokio::time::timeout;

use super::rates::micros;
use super::{Fact, Ledger};
use crate::policy::Rate;
use crate::source::{lock, write_atomically};

pub(crate) const POLL_GAP: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(2);
/// A request waits this long for a rate counter, and is otherwise counted by its replica alone.
const RATE_TIMEOUT: Duration = Duration::from_millis(100);
const PAGE: usize = 2000;

/// Returns the microseconds to wait, by the store's own clock. It is [`super::Rates`]' rule.
const TAKE: &str = "local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local refilled = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + ARGV[1]
local wait = refilled - now - ARGV[2]
if wait > 0 then return wait end
redis.call('SET', KEYS[1], string.format('%.0f', refilled), 'PX', math.floor((refilled - now) / 1000) + 1)
return 0";

/// The `[cluster]` table.
#[derive(Clone, Debug)]
pub(crate) struct ClusterSettings {
    /// `None` where it is a secret that cannot be read here.
    pub(crate) url: Option<SecretString>,
    pub(crate) password: Option<SecretString>,
    pub(crate) ca_file: Option<PathBuf>,
    /// Starts each of our names in the store.
    pub(crate) prefix: String,
    /// How long a replica serves without hearing from the store.
    pub(crate) max_stale: Duration,
    /// Keeps the facts across a restart.
    pub(crate) copy: Option<PathBuf>,
}

/// One connection to the store.
#[derive(Clone)]
pub(crate) struct Link {
    connection: MultiplexedConnection,
    prefix: String,
}

/// A replica's view of the store.
#[derive(Default)]
pub(crate) struct Cluster {
    link: Mutex<Option<Link>>,
    known: tokio::sync::Mutex<Known>,
    /// When the store was last read to its end, in milliseconds since 1970.
    heard: AtomicI64,
    is_away: AtomicBool,
}

#[derive(Default)]
struct Known {
    facts: IndexSet<String>,
    /// How many of them were handed out as a ledger.
    published: usize,
    /// The length of the store's list and its last element, as we have read it on this connection.
    read: Option<(usize, Option<String>)>,
    /// The address and prefix of that connection.
    store: String,
    copied: i64,
}

impl ClusterSettings {
    /// Fails where the URL or the certificates are unusable. The error never holds the URL.
    pub(crate) fn client(&self) -> Result<redis::Client, String> {
        const FORM: &str = "this is not a URL such as `redis://127.0.0.1:6379` or `rediss://host:6380/0`";
        let url = self.url.as_ref().ok_or("the `redis` or `password` of `[cluster]` cannot be read")?.expose_secret();
        let mut info: redis::ConnectionInfo = url.trim().parse().ok().filter(|_| !url.contains('#')).ok_or(FORM)?;
        if let Some(password) = &self.password {
            let login = info.redis_settings().clone().set_password(password.expose_secret());
            info = info.set_redis_settings(login);
        }
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let Some(path) = &self.ca_file else { return redis::Client::open(info).map_err(|_| FORM.into()) };
        let pem = fs::read(path).map_err(|error| format!("cannot read `{}`: {error}", path.display()))?;
        redis::Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert: Some(pem) })
            .map_err(|error| format!("`ca_file` takes a `rediss://` URL and PEM certificates: {error}"))
    }
}

impl Link {
    pub(crate) async fn open(settings: &ClusterSettings) -> Result<Self, String> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(Some(TIMEOUT));
        let connection =
            settings.client()?.get_multiplexed_async_connection_with_config(&config).await.map_err(away)?;
        Ok(Self { connection, prefix: format!("{}:1", settings.prefix) })
    }

    pub(crate) async fn read_all(&mut self) -> Result<Ledger, String> {
        Ok(ledger(&self.read(0).await?.into_iter().collect()))
    }

    pub(crate) async fn publish(&mut self, facts: &[Fact]) -> Result<(), String> {
        let texts = facts.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>();
        self.push(&texts.map_err(|error| error.to_string())?).await
    }

    async fn read(&mut self, from: usize) -> Result<Vec<String>, String> {
        let mut all = Vec::new();
        while all.len() % PAGE == 0 {
            let (start, mut command) = (from + all.len(), redis::cmd("LRANGE"));
            command.arg(format!("{}:facts", self.prefix)).arg(start).arg(start + PAGE - 1);
            let page: Vec<Vec<u8>> = command.query_async(&mut self.connection).await.map_err(away)?;
            if page.is_empty() {
                break;
            }
            all.extend(page.iter().map(|fact| String::from_utf8_lossy(fact).into_owned()));
        }
        Ok(all)
    }

    async fn push(&mut self, facts: &[String]) -> Result<(), String> {
        for page in facts.chunks(PAGE) {
            let mut command = redis::cmd("RPUSH");
            command.arg(format!("{}:facts", self.prefix)).arg(page);
            command.exec_async(&mut self.connection).await.map_err(away)?;
        }
        Ok(())
    }
}

impl Cluster {
    /// Reads what is new in the store. Returns all that is known if that has grown.
    pub(crate) async fn poll(&self, settings: &ClusterSettings) -> Option<Ledger> {
        let mut known = self.known.lock().await;
        if known.store.is_empty() {
            self.load_copy(settings, &mut known);
        }
        let outcome = self.follow(settings, &mut known).await;
        let was_away = self.is_away.swap(outcome.is_err(), Relaxed);
        match outcome {
            Ok(()) if was_away => tracing::info!("the shared store is back"),
            Ok(()) => {}
            Err(cause) => {
                *lock(&self.link) = None;
                let outcome = match self.is_stale(settings) {
                    true => "credentials get 503 until it answers".into(),
                    false => format!("this replica serves from what it knows, for {:?}", settings.max_stale),
                };
                if !was_away {
                    tracing::warn!("{cause}; {outcome}");
                }
            }
        }
        let has_grown = known.published < known.facts.len();
        known.published = known.facts.len();
        self.save_copy(settings, &mut known, has_grown);
        has_grown.then(|| ledger(&known.facts))
    }

    /// Call it once what [`Self::poll`] gave is in force.
    pub(crate) fn confirm(&self) {
        if !self.is_away() {
            self.heard.store(Timestamp::now().as_millisecond(), Relaxed);
        }
    }

    pub(crate) fn is_away(&self) -> bool {
        self.is_away.load(Relaxed)
    }

    /// The time since the store was last heard.
    pub(crate) fn silence(&self) -> Duration {
        Duration::from_millis((Timestamp::now().as_millisecond() - self.heard.load(Relaxed)).max(0).unsigned_abs())
    }

    /// Whether a revocation may have been missed for longer than the operator accepts.
    pub(crate) fn is_stale(&self, settings: &ClusterSettings) -> bool {
        self.silence() > settings.max_stale
    }

    /// Counts one request for all replicas. The error is the time until the next would pass.
    pub(crate) async fn take(&self, sender: &str, rate: Rate) -> Result<(), Duration> {
        let Some(mut link) = lock(&self.link).clone() else { return Ok(()) };
        let mut command = redis::cmd("EVAL");
        command.arg(TAKE).arg(1).arg(format!("{}:rate:{rate}:{sender}", link.prefix));
        command.arg(micros(rate.gap())).arg(micros(rate.period()));
        match timeout(RATE_TIMEOUT, command.query_async(&mut link.connection)).await {
            Ok(Ok(wait @ 1..=u64::MAX)) => Err(Duration::from_micros(wait)),
            _ => Ok(()),
        }
    }

    /// Tells the other replicas. If the store is away, that happens when it is back.
    pub(crate) async fn publish(&self, fact: &Fact) {
        let mut known = self.known.lock().await;
        known.facts.extend(serde_json::to_string(fact));
        known.read = None;
    }

    async fn follow(&self, settings: &ClusterSettings, known: &mut Known) -> Result<(), String> {
        let store = format!("{} {}", settings.prefix, settings.url.as_ref().map_or("", ExposeSecret::expose_secret));
        let open = lock(&self.link).clone().filter(|_| known.store == store);
        let mut link = match open {
            Some(link) => link,
            None => {
                (known.read, known.store) = (None, store);
                Link::open(settings).await?
            }
        };
        *lock(&self.link) = Some(link.clone());

        if let Some((length, last)) = known.read.take() {
            let mut news = link.read(length.saturating_sub(1)).await?;
            if last.is_none() || news.first() == last.as_ref() {
                known.read = Some((length.saturating_sub(1) + news.len(), news.last().cloned()));
                known.facts.extend(news.drain(..));
                return Ok(());
            }
        }
        let all = link.read(0).await?;
        let read = (all.len(), all.last().cloned());
        let all: IndexSet<_> = all.into_iter().collect();
        let mut missing: Vec<_> = known.facts.difference(&all).filter(|fact| !has_lapsed(fact)).cloned().collect();
        known.facts.extend(all);
        if !missing.is_empty() {
            tracing::warn!("the shared store lacks {} keys and revocations, which are put back", missing.len());
            // Revocations go first, so that no replica sees a key without its revocation.
            missing.sort_by_key(|fact| fact.starts_with(r#"{"key""#));
            link.push(&missing).await?;
        }
        // What was pushed to an empty list leaves no mark to check, so the list is read whole once more.
        known.read = Some(read).filter(|_| missing.is_empty());
        Ok(())
    }

    fn load_copy(&self, settings: &ClusterSettings, known: &mut Known) {
        let Some((path, text)) = settings.copy.as_ref().and_then(|path| Some((path, fs::read_to_string(path).ok()?)))
        else {
            return;
        };
        known.facts.extend(text.lines().filter(|line| serde_json::from_str::<Fact>(line).is_ok()).map(String::from));
        let saved =
            path.metadata().and_then(|meta| meta.modified()).ok().and_then(|time| Timestamp::try_from(time).ok());
        self.heard.store(saved.map_or(0, Timestamp::as_millisecond), Relaxed);
    }

    /// The file's time is that at which the store was last heard.
    fn save_copy(&self, settings: &ClusterSettings, known: &mut Known, has_grown: bool) {
        let heard = if self.is_away() { self.heard.load(Relaxed) } else { Timestamp::now().as_millisecond() };
        let Some(path) = settings.copy.as_ref().filter(|_| has_grown || heard > known.copied + 10_000) else { return };
        let text = || known.facts.iter().fold("{\"format\":1}\n".to_owned(), |text, fact| text + fact + "\n");
        let written = if has_grown || !path.exists() { write_atomically(path, text().as_bytes()) } else { Ok(()) };
        let time = UNIX_EPOCH + Duration::from_millis(heard.unsigned_abs());
        if let Err(error) = written.and_then(|()| fs::File::open(path)?.set_modified(time)) {
            tracing::warn!("cannot write `{}`: {error}", path.display());
        }
        known.copied = heard;
    }
}

fn ledger(facts: &IndexSet<String>) -> Ledger {
    let (mut ledger, mut unreadable) = (Ledger::default(), 0);
    facts.iter().for_each(|fact| serde_json::from_str(fact).map_or_else(|_| unreadable += 1, |fact| ledger.add(fact)));
    if unreadable > 0 {
        tracing::warn!("{unreadable} entries of the shared store cannot be read, and are passed over");
    }
    ledger
}

fn has_lapsed(fact: &str) -> bool {
    let is_over = |until: Option<Timestamp>| until.is_some_and(|until| until < Timestamp::now());
    matches!(serde_json::from_str(fact), Ok(Fact::Revocation(revocation)) if is_over(revocation.until))
}

fn away(error: RedisError) -> String {
    format!("the shared store does not answer: {error}")
}
