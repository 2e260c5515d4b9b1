//! Tokens that another server checks: Kubernetes' TokenReview, and OAuth introspection (RFC 7662).

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderValue, Request};
use quick_cache::sync::Cache;
use serde_json::{Map, Value, json};
use tokio::sync::Semaphore;

use super::{AuthError, ClaimMap, KEY_PREFIX, bearer_from, now};
use crate::caller::Caller;
use crate::route::spell_parameters;
use crate::store::KeyHash;
use crate::upstream::{Client, Endpoint};

const MAX_ANSWERS: usize = 10_000;
/// Questions to one server at a time, and how long a further one waits for its turn.
const MAX_QUESTIONS: usize = 64;
const TURN_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a no is remembered at most, and an outage.
const REFUSAL_TIME: Duration = Duration::from_secs(5);
const OUTAGE_TIME: Duration = Duration::from_secs(1);

/// One `[token_review]` or `[introspection]` entry.
#[derive(Debug)]
pub(crate) struct Inquirer {
    pub(crate) name: String,
    pub(crate) protocol: Protocol,
    pub(crate) endpoint: Endpoint,
    pub(crate) audiences: Vec<String>,
    /// A token that names another issuer is never sent.
    pub(crate) issuer: Option<String>,
    /// Nor is one that starts otherwise.
    pub(crate) prefix: String,
    pub(crate) claims: ClaimMap,
    /// How long a yes is remembered.
    pub(crate) cache_time: Duration,
    pub(crate) memory: Memory,
}

#[derive(Debug)]
pub(crate) enum Protocol {
    /// The file holds the gateway's own token, which Kubernetes keeps replacing.
    TokenReview {
        token_file: PathBuf,
    },
    Introspection {
        login: Option<HeaderValue>,
    },
}

#[derive(Debug)]
pub(crate) struct Memory {
    answers: Cache<KeyHash, Answer>,
    turns: Semaphore,
}

#[derive(Clone, Debug)]
struct Answer {
    outcome: Result<Arc<Caller>, AuthError>,
    good_until: Instant,
}

impl Default for Memory {
    fn default() -> Self {
        Self { answers: Cache::new(MAX_ANSWERS), turns: Semaphore::new(MAX_QUESTIONS) }
    }
}

impl Inquirer {
    /// Whether the token may be shown to this server. `named` is the issuer that it says it has.
    pub(super) fn may_see(&self, token: &str, named: Option<&str>) -> bool {
        let fits = match (named, &self.issuer) {
            (Some(named), issuer) => issuer.as_ref().is_none_or(|issuer| issuer == named),
            (None, _) => matches!(self.protocol, Protocol::Introspection { .. }),
        };
        fits && !token.is_empty() && token.starts_with(&self.prefix) && !token.starts_with(KEY_PREFIX)
    }

    /// Whether both would be shown the same token. TokenReview gets only those that name an issuer.
    pub(crate) fn rivals(&self, other: &Self) -> bool {
        let reviews = [self, other].map(|one| matches!(one.protocol, Protocol::TokenReview { .. }));
        let issuers_differ =
            self.issuer.as_ref().zip(other.issuer.as_ref()).is_some_and(|(ours, theirs)| ours != theirs);
        let prefixes_overlap = self.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&self.prefix);
        match reviews {
            [true, true] => prefixes_overlap && !issuers_differ,
            [false, false] => prefixes_overlap,
            _ => false,
        }
    }

    /// Requests that bring the same token at once share one question. With `may_ask` false, only a yes that is
    /// remembered will do.
    pub(super) async fn identify(&self, token: &str, client: &Client, may_ask: bool) -> Result<Arc<Caller>, AuthError> {
        let (answers, key) = (&self.memory.answers, KeyHash::of(token));
        answers.remove_if(&key, |answer| answer.good_until <= Instant::now());
        if !may_ask {
            return answers.get(&key).map_or(Err(AuthError::NOT_ASKED), |answer| answer.outcome);
        }
        let Ok(answer) =
            answers.get_or_insert_async(&key, async { Ok::<_, Infallible>(self.ask(token, client).await) }).await;
        answer.outcome
    }

    async fn ask(&self, token: &str, client: &Client) -> Answer {
        let claims = match self.exchange(token, client).await {
            Ok(reply) if matches!(self.protocol, Protocol::TokenReview { .. }) => reviewed(&reply, token),
            Ok(reply) => reply
                .get("active")
                .and_then(Value::as_bool)
                .map(|is_active| is_active.then_some(reply))
                .ok_or_else(|| "its answer has no `active`".into()),
            Err(cause) => Err(cause),
        };
        let outcome = match claims {
            Ok(Some(claims)) => self.accept(claims),
            Ok(None) => Err(AuthError::Invalid("the token is not valid")),
            Err(cause) => Err(AuthError::Unavailable(format!("`{}` cannot check tokens: {cause}", self.name))),
        };
        let time = match &outcome {
            Ok(caller) => {
                let left = caller
                    .claims
                    .get("exp")
                    .and_then(Value::as_f64)
                    .map(|expiry| (expiry as i64).saturating_sub(now() + 1));
                left.map_or(self.cache_time, |left| {
                    self.cache_time.min(Duration::from_secs(left.max(0).unsigned_abs()))
                })
            }
            Err(AuthError::Unavailable(_)) => OUTAGE_TIME,
            Err(_) => REFUSAL_TIME.min(self.cache_time),
        };
        Answer { outcome, good_until: Instant::now() + time }
    }

    /// The reply may echo the token, so no error quotes it.
    async fn exchange(&self, token: &str, client: &Client) -> Result<Map<String, Value>, String> {
        let turn = tokio::time::timeout(TURN_TIMEOUT, self.memory.turns.acquire()).await;
        let _turn = turn.map_err(|_| "too many tokens are being checked at once")?;
        let mut request = Request::post(self.endpoint.path_and_query()).header("accept", "application/json");
        let (content_type, login, body) = match &self.protocol {
            Protocol::TokenReview { token_file } => {
                let spec = json!({ "token": token, "audiences": self.audiences });
                let review = json!({ "apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview", "spec": spec });
                ("application/json", Some(bearer_from(token_file)?), review.to_string())
            }
            Protocol::Introspection { login } => {
                let form = spell_parameters([("token", token), ("token_type_hint", "access_token")]);
                ("application/x-www-form-urlencoded", login.clone(), form)
            }
        };
        if let Some(login) = login {
            request = request.header("authorization", login);
        }
        match client.inquire(&self.endpoint, request.header("content-type", content_type), Bytes::from(body)).await {
            Ok((status, body)) if status.is_success() => {
                serde_json::from_slice(&body).map_err(|_| "its answer is not a JSON object".into())
            }
            Ok((status, _)) => Err(format!("{} answered {status}", self.endpoint)),
            Err(error) => Err(format!("{}: {error}", self.endpoint)),
        }
    }

    fn accept(&self, claims: Map<String, Value>) -> Result<Arc<Caller>, AuthError> {
        let time = |name| claims.get(name).and_then(Value::as_f64).map(|seconds| seconds as i64);
        let text = |name| claims.get(name).and_then(Value::as_str);
        let is_access_token = |kind: &str| ["bearer", "access_token"].contains(&kind.to_ascii_lowercase().as_str());
        let why = if !self.claims.has_audience(&claims, &self.audiences) {
            "the token is not meant for this audience"
        } else if time("exp").is_some_and(|expiry| expiry <= now()) {
            "the token has expired"
        } else if time("nbf").is_some_and(|start| start > now() + 60) {
            "the token is not valid yet"
        } else if text("iss").zip(self.issuer.as_deref()).is_some_and(|(named, issuer)| named != issuer) {
            "the token's issuer is not accepted"
        } else if ![text("token_type"), text("token_use")].into_iter().flatten().all(is_access_token)
            || claims.contains_key("cnf")
        {
            "the token is not a plain access token"
        } else {
            return self.claims.caller(&self.name, claims).map(Arc::new);
        };
        Err(AuthError::Invalid(why))
    }
}

/// The claims of a token that Kubernetes has found good: its own, under the name, groups and audiences of the review.
fn reviewed(reply: &Map<String, Value>, token: &str) -> Result<Option<Map<String, Value>>, String> {
    let status = reply.get("status").filter(|status| status.is_object()).ok_or("its answer has no `status`")?;
    if status.get("authenticated") != Some(&Value::Bool(true)) {
        return Ok(None);
    }
    let mut claims: Map<String, Value> = jsonwebtoken::dangerous::insecure_decode_claims(token).unwrap_or_default();
    claims.retain(|name, _| ["exp", "iat", "jti", "kubernetes.io"].contains(&name.as_str()));
    let fields = [("sub", "/user/username"), ("uid", "/user/uid"), ("groups", "/user/groups"), ("aud", "/audiences")];
    claims.extend(fields.into_iter().filter_map(|(name, at)| Some((name.into(), status.pointer(at)?.clone()))));
    Ok(Some(claims))
}
