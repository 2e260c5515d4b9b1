//! Key sets (JWKS) that are fetched from an issuer, and again as it rotates them. They outlive a reload.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use foldhash::HashMap;
use http::Request;
use serde::Deserialize;
use tokio::time::Instant;

use super::discovery::Addresses;
use super::{KeySet, bearer_from, download, is_safe_to_follow};
use crate::source::lock;
use crate::upstream::{Client, Endpoint, Trust};

/// Tokens with unknown keys cause at most one fetch in this time.
const ON_DEMAND_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_secs(2);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub(crate) struct RemoteSettings {
    pub(crate) issuer: String,
    pub(crate) url: KeyUrl,
    pub(crate) trust: Trust,
    /// Holds a bearer token for the fetch. It is read each time, because Kubernetes keeps replacing it.
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) allows_http: bool,
    pub(crate) refresh: Duration,
    /// How long the last good keys serve while fetches fail.
    pub(crate) max_age: Duration,
}

#[derive(Clone, Debug, Hash)]
pub(crate) enum KeyUrl {
    Direct(Endpoint),
    /// The issuer's OpenID configuration, which names the key set.
    Discovery(Endpoint),
}

/// Every fetched key set that some snapshot still uses.
#[derive(Debug, Default)]
pub(crate) struct RemoteKeySets(Mutex<HashMap<u64, Weak<RemoteKeys>>>);

#[derive(Debug)]
pub(crate) struct RemoteKeys {
    settings: RemoteSettings,
    good: ArcSwapOption<(Arc<KeySet>, Instant)>,
    /// Held during a fetch, so that those who need one share it. Callers with known keys never touch it.
    schedule: tokio::sync::Mutex<Schedule>,
    failures: AtomicU64,
}

/// How the fetching of one issuer's keys is going.
pub(crate) struct KeySetHealth {
    pub(crate) issuer: String,
    /// `None` while there are no keys to check its tokens with.
    pub(crate) age: Option<Duration>,
    pub(crate) failures: u64,
}

#[derive(Debug, Default)]
struct Schedule {
    next_regular: Option<Instant>,
    next_on_demand: Option<Instant>,
    failures: u32,
    /// The warnings about the last key set, so that they are not logged again at each fetch.
    skipped: Vec<String>,
}

impl RemoteKeySets {
    pub(crate) fn get(&self, settings: RemoteSettings) -> Arc<RemoteKeys> {
        // The URL's hash covers `trust`.
        let RemoteSettings { issuer, url, trust: _, token_file, allows_http, refresh, max_age } = &settings;
        let mut hasher = DefaultHasher::new();
        (issuer, url, token_file, allows_http, refresh, max_age).hash(&mut hasher);
        let mut sets = lock(&self.0);
        sets.retain(|_, keys| keys.strong_count() > 0);
        let slot = sets.entry(hasher.finish()).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let keys = Arc::new(RemoteKeys {
                settings,
                good: ArcSwapOption::empty(),
                schedule: Default::default(),
                failures: 0.into(),
            });
            *slot = Arc::downgrade(&keys);
            keys
        })
    }

    pub(crate) fn health(&self) -> Vec<KeySetHealth> {
        let health = |keys: Arc<RemoteKeys>| KeySetHealth {
            issuer: keys.settings.issuer.clone(),
            age: keys.current().and(keys.good.load().as_ref().map(|good| good.1.elapsed())),
            failures: keys.failures.load(Ordering::Relaxed),
        };
        let mut all: Vec<_> = lock(&self.0).values().filter_map(Weak::upgrade).map(health).collect();
        all.sort_by(|a, b| (&a.issuer, a.age).cmp(&(&b.issuer, b.age)));
        all.dedup_by(|a, b| a.issuer == b.issuer);
        all
    }
}

impl RemoteKeys {
    /// Where a fetch begins.
    pub(crate) fn endpoint(&self) -> &Endpoint {
        let (KeyUrl::Direct(endpoint) | KeyUrl::Discovery(endpoint)) = &self.settings.url;
        endpoint
    }

    /// Fetches the keys, and keeps none. Returns how many can be used, and why others cannot.
    pub(crate) async fn probe(&self, client: &Client) -> Result<(usize, Vec<String>), String> {
        let mut skipped = Vec::new();
        let keys = KeySet::from_json(&self.key_set_json(client).await?, false, |cause| skipped.push(cause))?;
        Ok((keys.len(), skipped))
    }

    /// Starts a fetch if one is due, and returns at once.
    pub(super) fn refresh_if_due(self: &Arc<Self>, client: &Client) {
        let (keys, client) = (Arc::clone(self), client.clone());
        tokio::spawn(async move {
            if let Ok(mut schedule) = keys.schedule.try_lock()
                && schedule.next_regular.is_none_or(|next| next <= Instant::now())
            {
                keys.fetch(&mut schedule, &client).await;
            }
        });
    }

    /// The last good keys, unless they are too old to trust.
    pub(super) fn current(&self) -> Option<Arc<KeySet>> {
        let good = self.good.load();
        good.as_deref()
            .filter(|(_, fetched)| fetched.elapsed() < self.settings.max_age)
            .map(|(keys, _)| Arc::clone(keys))
    }

    /// Fetches now, unless that was done a moment ago, or a fetch has since failed or brought other keys than `seen`.
    pub(super) async fn refresh(self: &Arc<Self>, seen: Option<Arc<KeySet>>, client: &Client) {
        let (keys, client) = (Arc::clone(self), client.clone());
        let failures = self.failures.load(Ordering::Relaxed);
        // A task of its own, so that a client who hangs up does not cancel the fetch for everyone who waits.
        let fetching = tokio::spawn(async move {
            let mut schedule = keys.schedule.lock().await;
            let unchanged = keys.current().as_ref().map(Arc::as_ptr) == seen.as_ref().map(Arc::as_ptr)
                && keys.failures.load(Ordering::Relaxed) == failures;
            if unchanged && schedule.next_on_demand.is_none_or(|next| next <= Instant::now()) {
                let is_first = schedule.next_regular.is_none();
                keys.fetch(&mut schedule, &client).await;
                if !is_first || schedule.failures > 0 {
                    schedule.next_on_demand = Some(Instant::now() + ON_DEMAND_INTERVAL);
                }
            }
        });
        let _ = fetching.await;
    }

    async fn fetch(&self, schedule: &mut Schedule, client: &Client) {
        let issuer = &self.settings.issuer;
        let mut skipped = Vec::new();
        let outcome = self.key_set_json(client).await;
        let outcome = outcome.and_then(|body| KeySet::from_json(&body, false, |cause| skipped.push(cause)));
        for cause in skipped.iter().filter(|cause| !schedule.skipped.contains(cause)) {
            tracing::warn!("{issuer}: {cause}");
        }
        schedule.skipped = skipped;
        let delay = match outcome {
            Ok(keys) => {
                if schedule.failures > 0 || schedule.next_regular.is_none() {
                    tracing::info!("fetched the keys of {issuer}");
                }
                self.good.store(Some(Arc::new((keys, Instant::now()))));
                schedule.failures = 0;
                self.settings.refresh
            }
            Err(cause) => {
                let outcome = if self.current().is_some() { "the last good ones stay" } else { "its tokens get 503" };
                tracing::warn!("cannot fetch the keys of {issuer}, so {outcome}: {cause}");
                schedule.failures += 1;
                self.failures.fetch_add(1, Ordering::Relaxed);
                (RETRY_DELAY * schedule.failures).min(MAX_RETRY_DELAY).min(self.settings.refresh)
            }
        };
        schedule.next_regular = Some(Instant::now() + delay);
    }

    async fn key_set_json(&self, client: &Client) -> Result<Bytes, String> {
        #[derive(Deserialize)]
        struct Configuration {
            issuer: String,
            jwks_uri: String,
        }
        match &self.settings.url {
            KeyUrl::Direct(endpoint) => self.get(endpoint, client).await,
            KeyUrl::Discovery(endpoint) => {
                let found: Configuration = serde_json::from_slice(&self.get(endpoint, client).await?)
                    .map_err(|error| format!("its OpenID configuration is unusable: {error}"))?;
                if found.issuer != self.settings.issuer {
                    return Err(format!(
                        "its OpenID configuration names the issuer {:?}, which must match exactly",
                        found.issuer
                    ));
                }
                let url = Addresses::new(&found.issuer, endpoint).for_gateway(&found.jwks_uri);
                let keys = Endpoint::new(&url, &self.settings.trust)?;
                if !is_safe_to_follow(endpoint, &keys, self.settings.allows_http) {
                    return Err("its OpenID configuration names a key set without TLS".into());
                }
                self.get(&keys, client).await
            }
        }
    }

    async fn get(&self, endpoint: &Endpoint, client: &Client) -> Result<Bytes, String> {
        // Kubernetes answers 406 to a plain `application/json`.
        let mut request = Request::builder().header("accept", "application/json, application/jwk-set+json, */*");
        if let Some(path) = &self.settings.token_file {
            request = request.header("authorization", bearer_from(path)?);
        }
        download(endpoint, request, client).await
    }
}
