//! Token introspection: another server checks the token. Results are cached briefly, and requests are bounded.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Request;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::claims::{Claims, check_issued, seconds};
use super::introspection_protocol::claims_service_account;
use super::token_kind::check_kind;
use super::{AuthError, ClaimMap, KEY_PREFIX, Protocol, now, random_text};
use crate::engine::caller::Caller;
use crate::identity::store::KeyHash;
use crate::upstream::{Client, Endpoint};

/// The size of one server's cache, and the number of entries that it is laid out for.
const CACHE_BYTES: u64 = 32 << 20;
const EXPECTED_ENTRIES: usize = 10_000;
/// Concurrent requests to one server, and how long a further one waits.
const MAX_IN_FLIGHT: usize = 64;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest time for which a rejection is cached, and an outage.
const REJECTION_TTL: Duration = Duration::from_secs(5);
const OUTAGE_TTL: Duration = Duration::from_secs(1);
/// Seconds by which the server's clock may be ahead of ours.
const LEEWAY: i64 = 60;

/// One `[token_review]` or `[introspection]` entry.
#[derive(Debug)]
pub(crate) struct TokenIntrospector {
    pub(crate) name: String,
    pub(crate) protocol: Protocol,
    pub(crate) endpoint: Endpoint,
    pub(crate) audiences: Vec<String>,
    /// A token that names another issuer is never sent.
    pub(crate) issuer: Option<String>,
    /// Nor is one without this prefix.
    pub(crate) prefix: String,
    pub(crate) claims: ClaimMap,
    /// How long an accepted token is cached.
    pub(crate) cache_time: Duration,
    pub(crate) memory: IntrospectionState,
}

#[derive(Debug)]
pub(crate) struct IntrospectionState {
    answers: Cache<KeyHash, Answer, EntrySize>,
    in_flight: Semaphore,
}

#[derive(Clone, Debug)]
struct Answer {
    outcome: Result<Arc<Caller>, AuthError>,
    valid_until: Instant,
    reply_bytes: usize,
}

#[derive(Clone)]
struct EntrySize;

impl TokenIntrospector {
    /// Whether the token may be sent to this server, which could then use it. `named` is the issuer that the token
    /// claims. Kubernetes gets only the tokens of service accounts, and no other server gets those.
    pub(super) fn may_receive(&self, token: &str, named: Option<&str>) -> bool {
        let is_review = self.protocol.is_review();
        let issuer_fits = match (named, &self.issuer) {
            (Some(named), Some(issuer)) => named == issuer,
            (Some(_), None) => is_review,
            (None, _) => !is_review,
        };
        let start_fits = !token.is_empty() && token.starts_with(&self.prefix) && !token.starts_with(KEY_PREFIX);
        issuer_fits && start_fits && claims_service_account(token) == is_review
    }

    /// Whether some token could be sent to both.
    pub(crate) fn rivals(&self, other: &Self) -> bool {
        match (self.protocol.is_review(), other.protocol.is_review()) {
            (true, true) => self.issuer.is_none() || other.issuer.is_none() || self.issuer == other.issuer,
            (false, false) => self.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&self.prefix),
            _ => false,
        }
    }

    /// Concurrent requests with the same token share one introspection. With `may_ask` false, only the cache is used.
    pub(super) async fn identify(&self, token: &str, client: &Client, may_ask: bool) -> Result<Arc<Caller>, AuthError> {
        let (answers, key) = (&self.memory.answers, KeyHash::of(token));
        answers.remove_if(&key, |answer| answer.valid_until <= Instant::now());
        if !may_ask {
            return answers.get(&key).map_or(Err(AuthError::NOT_ASKED), |answer| answer.outcome);
        }
        let asking = async { Ok::<_, Infallible>(self.introspect(token, client).await) };
        let Ok(answer) = answers.get_or_insert_async(&key, asking).await;
        answer.outcome
    }

    /// Asks about a token that nobody has, which the server must reject.
    pub(crate) async fn probe(&self, client: &Client) -> Result<(), String> {
        let token = format!("{}scopegate-check-{}", self.prefix, random_text()?);
        match self.protocol.read(&self.exchange(&token, client).await?, &token)? {
            Some(_) => Err("it calls a made-up token active, so it may accept any".into()),
            None => Ok(()),
        }
    }

    async fn introspect(&self, token: &str, client: &Client) -> Answer {
        let asked = Instant::now();
        let reply = self.exchange(token, client).await;
        let reply_bytes = reply.as_ref().map_or(0, Bytes::len);
        let outcome = match reply.and_then(|reply| self.protocol.read(&reply, token)) {
            Ok(Some(claims)) => self.accept(claims),
            Ok(None) => Err(AuthError::Invalid("the token is not valid")),
            Err(cause) => Err(AuthError::Unavailable(format!("`{}` cannot check tokens: {cause}", self.name))),
        };
        let valid_until = match &outcome {
            // Counted from before the request, since the token may have been revoked while the reply was under way.
            Ok(caller) => asked + self.cache_time.min(time_left(&caller.claims)),
            Err(AuthError::Unavailable(_)) => Instant::now() + OUTAGE_TTL,
            Err(_) => Instant::now() + REJECTION_TTL.min(self.cache_time),
        };
        Answer { outcome, valid_until, reply_bytes }
    }

    async fn exchange(&self, token: &str, client: &Client) -> Result<Bytes, String> {
        let permit = tokio::time::timeout(QUEUE_TIMEOUT, self.memory.in_flight.acquire()).await;
        let _permit = permit.map_err(|_| "too many tokens are being checked at once")?;
        let request = Request::post(self.endpoint.path_and_query());
        let (request, body) = self.protocol.request(request, token, &self.audiences)?;
        match client.fetch_idempotent(&self.endpoint, request, body).await {
            Ok((status, reply)) if status.is_success() => Ok(reply),
            Ok((status, _)) => Err(format!("{} answered {status}", self.endpoint)),
            Err(error) => Err(format!("{}: {error}", self.endpoint)),
        }
    }

    /// A server may call a token active that is meant for another audience, or for another purpose.
    fn accept(&self, claims: Claims) -> Result<Arc<Caller>, AuthError> {
        let is_unreadable = |name| claims.get(name).is_some_and(|time| !time.is_number() && !time.is_null());
        let named_issuer = claims.get("iss").and_then(Value::as_str);
        let why = if !self.claims.has_audience(&claims, &self.audiences) {
            "the token is not meant for this audience"
        } else if ["exp", "nbf"].into_iter().any(is_unreadable) {
            "the token's times are not numbers"
        } else if seconds(&claims, "exp").is_some_and(|expiry| expiry <= now()) {
            "the token has expired"
        } else if seconds(&claims, "nbf").is_some_and(|start| start > now() + LEEWAY) {
            "the token is not valid yet"
        } else if named_issuer.zip(self.issuer.as_deref()).is_some_and(|(named, issuer)| named != issuer) {
            "the token's issuer is not accepted"
        } else if !is_plain_access_token(&claims) {
            "the token is not a plain access token"
        } else {
            check_kind(None, &claims, false)?;
            check_issued(&claims, LEEWAY)?;
            return self.claims.caller(&self.name, claims).map(Arc::new);
        };
        Err(AuthError::Invalid(why))
    }
}

/// An answer that says what the token is must call it an access token.
fn is_plain_access_token(claims: &Claims) -> bool {
    let is_one_of = |name, kinds: &[&str]| {
        claims.get(name).and_then(Value::as_str).map(|kind| kinds.contains(&kind.to_ascii_lowercase().as_str()))
    };
    let says_otherwise = |name| is_one_of(name, &["bearer", "access_token", "access"]) == Some(false);
    !says_otherwise("token_type") && !says_otherwise("token_use")
}

/// Rounded down, since the clock is read in whole seconds.
fn time_left(claims: &Claims) -> Duration {
    let Some(expiry) = seconds(claims, "exp") else { return Duration::MAX };
    Duration::from_secs(u64::try_from(expiry.saturating_sub(now() + 1)).unwrap_or(0))
}

impl Default for IntrospectionState {
    fn default() -> Self {
        let answers = Cache::with_weighter(EXPECTED_ENTRIES, CACHE_BYTES, EntrySize);
        Self { answers, in_flight: Semaphore::new(MAX_IN_FLIGHT) }
    }
}

impl Weighter<KeyHash, Answer> for EntrySize {
    /// An estimate: an accepted token's claims are held parsed, and its names once more.
    fn weight(&self, _: &KeyHash, answer: &Answer) -> u64 {
        if answer.outcome.is_ok() { 1024 + 8 * answer.reply_bytes as u64 } else { 256 }
    }
}
