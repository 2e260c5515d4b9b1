//! Rebuilds a request and its caller from an audit record.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

use foldhash::HashMap;
use http::Method;
use serde::Serialize;

use super::{Answer, Credentials, Identity, Question};
use crate::audit::{REDACTED, Stored};
use crate::config::{ADMIN_API, Api, Config};
use crate::engine::caller::{Caller, ScopeUse};
use crate::engine::gate::{self, ResolvedAttributes, Routed};
use crate::engine::route::{CanonicalPath, Resolves};
use crate::source::plain;

/// Most records repeat a caller, so the last ones are kept, up to this much of their text.
const MAX_CALLER_BYTES: usize = 1 << 20;
const UNREADABLE: &str = "the record does not hold the whole request";

/// `Err` if the API does not accept the caller's source.
type CachedCaller = Arc<Result<Option<Caller>, String>>;

/// A recorded request under a config.
pub(super) struct RecordedRequest<'a> {
    /// `None` if no API takes the request now.
    pub(super) api: Option<&'a Api>,
    pub(super) caller: CachedCaller,
    resolved: Option<ResolvedAttributes>,
    method: Method,
    path: Option<CanonicalPath<'a>>,
}

pub(super) struct RecordReader<'c> {
    config: &'c Config,
    callers: HashMap<String, CachedCaller>,
    caller_bytes: usize,
}

impl<'c> RecordReader<'c> {
    pub(super) fn new(config: &'c Config) -> Self {
        Self { config, callers: HashMap::default(), caller_bytes: 0 }
    }

    /// The error says why the record does not give the request.
    pub(super) fn ask<'a>(&mut self, record: &'a Stored) -> Result<RecordedRequest<'a>, &'static str>
    where
        'c: 'a,
    {
        let path = CanonicalPath::parse(path_of(record)).map_err(|_| UNREADABLE)?;
        let (api, path) = self.choose(record, &path).unzip();
        let resolved = record.extra.findings.map(|found| serde_json::from_str(found.get()));
        Ok(RecordedRequest {
            api,
            caller: self.caller_of(record, api)?,
            resolved: resolved.transpose().map_err(|_| UNREADABLE)?,
            method: record.request.method.parse().map_err(|_| UNREADABLE)?,
            path: path.and_then(|path| path.selecting(record.extra.selector.as_deref()).ok()),
        })
    }

    /// The API that would get the request now. Where none is served, several may share an address, and then it is the
    /// one that the record names.
    fn choose<'p>(&self, record: &Stored, path: &CanonicalPath<'p>) -> Option<(&'c Api, CanonicalPath<'p>)> {
        let (host, name) = (record.host_and_target().0, record.extra.api.as_deref());
        let named = name.and_then(|name| self.config.api(name));
        let own = named.and_then(|api| gate::choose(std::slice::from_ref(api), host, path));
        if name == Some(ADMIN_API) && named.is_some() {
            return own;
        }
        let rank = |api: &Api| Reverse((!api.gate.hosts.is_empty(), api.gate.prefix.len()));
        own.into_iter().chain(gate::choose(&self.config.apis, host, path)).min_by_key(|(api, _)| rank(api))
    }

    fn caller_of(&mut self, record: &Stored, api: Option<&Api>) -> Result<CachedCaller, &'static str> {
        let text = record.extra.caller.map_or("null", |caller| caller.get());
        let key = [api.map_or("", |api| &api.gate.name), text].concat();
        if let Some(caller) = self.callers.get(&key) {
            return Ok(Arc::clone(caller));
        }
        let caller = identity(record).ok_or(UNREADABLE)?.zip(api);
        if caller.as_ref().is_some_and(|(identity, api)| is_read_otherwise(identity, api)) {
            return Err("this config reads the issuer's tokens in another way, and the token is not recorded");
        }
        if self.caller_bytes > MAX_CALLER_BYTES {
            (self.callers, self.caller_bytes) = Default::default();
        }
        self.caller_bytes += key.len();
        let caller = Arc::new(caller.map(|(identity, api)| identity.into_caller(api)).transpose());
        self.callers.insert(key, Arc::clone(&caller));
        Ok(caller)
    }
}

impl RecordedRequest<'_> {
    /// `None` if the request is refused before it has a route.
    pub(super) fn routed(&self) -> Option<Routed<'_>> {
        self.api?.gate.route(&self.method, self.path.clone()?).ok()
    }

    /// What the request's body or a look-up gave, if its route still asks.
    pub(super) fn findings(&self, request: &Routed) -> Option<&ResolvedAttributes> {
        self.resolved
            .as_ref()
            .filter(|_| request.route().is_some_and(|route| route.options.resolves() != Resolves::Nothing))
    }

    /// Whether a secret was cut out of the path, and what is left may lead to another route or resource.
    pub(super) fn is_cut(&self, record: &Stored, request: Option<&Routed>) -> bool {
        let is_same = request
            .and_then(Routed::route)
            .is_some_and(|route| route.pattern.as_str() == record.request.endpoint && route.options.resource.is_none());
        !is_same && path_of(record).ends_with(REDACTED)
    }
}

/// A recorded request: what became of it, and the answer to the same request now.
#[derive(Serialize)]
pub(crate) struct Explained {
    #[serde(flatten)]
    pub(crate) answer: Answer,
    recorded: Outcome,
}

#[derive(Serialize)]
struct Outcome {
    id: String,
    time: String,
    user: Option<String>,
    request: String,
    decision: String,
    status: Option<u16>,
    reason: String,
    policy: String,
    /// If not, the record has no caller to ask about, and the answer only repeats it.
    judged_again: bool,
}

impl Explained {
    /// Whether the record is of a request, and not of what the request changed or of a sign-in.
    pub(crate) fn is_possible_for(record: &Stored) -> bool {
        question_of(record).is_some() || (record.extra.decision == "deny" && !record.extra.summary)
    }

    pub(crate) fn of(record: &Stored, config: &Config, credentials: &Credentials) -> Result<Self, String> {
        let (extra, question) = (&record.extra, question_of(record));
        let answer = match &question {
            Some(question) => question.answer(config, credentials)?,
            None => Answer { api: extra.api.clone(), reason: extra.reason.to_string(), ..Answer::default() },
        };
        let recorded = Outcome {
            id: record.id.to_string(),
            time: format!("{:.3}", record.time),
            user: record.verified_user().map(String::from),
            request: format!("{} {}", record.request.method, record.host_and_target().1),
            decision: record.verdict().into(),
            status: extra.status,
            reason: extra.reason.to_string(),
            policy: extra.policy.to_string(),
            judged_again: question.is_some(),
        };
        Ok(Self { answer, recorded })
    }
}

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Outcome { time, user, request, decision, status, reason, policy, judged_again, .. } = &self.recorded;
        let user = user.as_deref().unwrap_or("an unknown caller");
        let status = status.map(|status| format!(" with status {status}")).unwrap_or_default();
        writeln!(f, "{}", plain(&format!("At {time}, {user} sent {request}")))?;
        writeln!(f, "{}\n", plain(&format!("Recorded under policy {policy}{status}: {decision}: {reason}")))?;
        match judged_again {
            true => write!(f, "Under the current policy:\n{}", self.answer),
            false => writeln!(f, "It was refused before any role was looked at."),
        }
    }
}

/// The record's request as a question, if it is of one that came as far as the policy.
pub(crate) fn question_of(record: &Stored) -> Option<Question> {
    let has_caller = match &*record.extra.stage {
        "" | "inspection" => true,
        "rate" | "stream" => record.extra.caller.is_some(),
        _ => false,
    };
    if !has_caller || record.extra.decision.is_empty() || record.extra.summary {
        return None;
    }
    Some(Question {
        api: Some(record.extra.api.clone()?),
        caller: identity(record)?,
        request: Some(format!("{} {}", record.request.method, record.host_and_target().1)),
        recorded: record.extra.findings.and_then(|found| serde_json::from_str(found.get()).ok()),
        is_query_unknown: may_lack_parameters(record),
        tenant: record.extra.requested_tenants.clone(),
        selector: record.extra.selector.clone(),
        ..Question::default()
    })
}

/// The record's caller, as this API makes one of it.
pub(super) fn caller_at(record: &Stored, api: &Api) -> Result<Option<Caller>, String> {
    identity(record).ok_or(UNREADABLE)?.map(|identity| identity.into_caller(api)).transpose()
}

/// The method and the start of the path, for a request that has no route to be named by.
pub(super) fn request_line(record: &Stored) -> String {
    format!("{} {:.100}", record.request.method, path_of(record))
}

/// Whether the request may have had parameters in a form, or past the length at which its URL was cut.
pub(super) fn may_lack_parameters(record: &Stored) -> bool {
    let is_whole = record.request.url.len() < 1000 || (record.verdict() != "deny" && record.extra.caller.is_some());
    !is_whole || record.request.method == "POST"
}

/// Whether no credential was looked at.
pub(super) fn was_public(record: &Stored) -> bool {
    record.extra.reason == gate::PUBLIC
}

fn path_of<'a>(record: &'a Stored) -> &'a str {
    record.host_and_target().1.split('?').next().unwrap_or_default()
}

fn is_read_otherwise(identity: &Identity, api: &Api) -> bool {
    let now = identity.source.as_deref().and_then(|source| api.mapping_digest(source));
    identity.reading.as_deref().zip(now).is_some_and(|(then, now)| then != now)
}

/// Whether scopes only limit is a setting of the issuer, so the config that is asked decides it, and not the record.
fn identity(record: &Stored) -> Option<Option<Identity>> {
    let Some(caller) = record.extra.caller else { return Some(None) };
    let identity: Identity = serde_json::from_str(caller.get()).ok()?;
    Some(Some(Identity { scope_use: identity.scope_use.filter(|scope_use| *scope_use != ScopeUse::Limit), ..identity }))
}
