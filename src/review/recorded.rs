//! Asks again what an audit record once asked.

use std::sync::Arc;

use foldhash::HashMap;
use http::Method;

use super::{Identity, Question};
use crate::audit::{REDACTED, Stored};
use crate::caller::Caller;
use crate::config::{Api, Config};
use crate::gate::{self, Findings, Routed};
use crate::route::CanonicalPath;

/// The callers that were last read, since most records repeat one.
const MAX_CALLERS: usize = 5000;

/// A recorded request under a config.
pub(super) struct Asked<'a> {
    /// `None` if no API takes the request now.
    pub(super) api: Option<&'a Api>,
    /// `Err` if the API does not accept the caller's source.
    pub(super) caller: Arc<Result<Option<Caller>, String>>,
    pub(super) findings: Option<Findings>,
    method: Method,
    path: Option<CanonicalPath<'a>>,
}

pub(super) struct Asker<'c> {
    config: &'c Config,
    callers: HashMap<String, Arc<Result<Option<Caller>, String>>>,
}

impl<'c> Asker<'c> {
    pub(super) fn new(config: &'c Config) -> Self {
        Self { config, callers: HashMap::default() }
    }

    /// The error says why the record does not give the request.
    pub(super) fn ask<'a>(&mut self, record: &'a Stored) -> Result<Asked<'a>, &'static str>
    where
        'c: 'a,
    {
        const UNREADABLE: &str = "the record does not hold the whole request";
        let (host, target) = record.host_and_target();
        let path = CanonicalPath::parse(target.split('?').next().unwrap_or_default()).map_err(|_| UNREADABLE)?;
        // Several APIs may share an address where none is served.
        let named = record.extra.api.as_ref().and_then(|name| self.config.api(name));
        let own = named.and_then(|api| gate::choose(std::slice::from_ref(api), host, &path));
        let rank = |api: &Api| (!api.gate.hosts.is_empty(), api.gate.prefix.len());
        let chosen = gate::choose(&self.config.apis, host, &path)
            .filter(|_| record.extra.api.as_deref() != Some(crate::config::ADMIN_API) || named.is_none());
        let (api, path) = own.into_iter().chain(chosen).min_by_key(|(api, _)| std::cmp::Reverse(rank(api))).unzip();

        let text = record.extra.caller.map_or("null", |caller| caller.get());
        let key = [api.map_or("", |api| &api.gate.name), text].concat();
        if self.callers.len() >= MAX_CALLERS {
            self.callers.clear();
        }
        let caller = match self.callers.get(&key) {
            Some(caller) => Arc::clone(caller),
            None => {
                let identity = identity(record).ok_or(UNREADABLE)?;
                let caller = identity.zip(api).map(|(identity, api)| identity.into_caller(api)).transpose();
                Arc::clone(self.callers.entry(key).or_insert(Arc::new(caller)))
            }
        };
        Ok(Asked {
            api,
            caller,
            findings: record
                .extra
                .findings
                .map(|found| serde_json::from_str(found.get()))
                .transpose()
                .map_err(|_| UNREADABLE)?,
            method: record.request.method.parse().map_err(|_| UNREADABLE)?,
            path: path.and_then(|path| path.selecting(record.extra.selector.as_deref()).ok()),
        })
    }
}

impl Asked<'_> {
    /// `None` if the request is refused before it has a route.
    pub(super) fn routed(&self) -> Option<Routed<'_>> {
        self.api?.gate.route(&self.method, self.path.clone()?).ok()
    }

    /// Whether a secret was cut out of the path, and what is left may lead to another route or resource.
    pub(super) fn is_cut(&self, record: &Stored, request: Option<&Routed>) -> bool {
        let is_same = request
            .and_then(Routed::route)
            .is_some_and(|route| route.pattern.as_str() == record.request.endpoint && route.traits.resource.is_none());
        !is_same && record.host_and_target().1.split('?').next().is_some_and(|path| path.ends_with(REDACTED))
    }
}

/// The record's request as a question, if it is of one.
pub(crate) fn question_of(record: &Stored) -> Option<Question> {
    Some(Question {
        api: Some(record.extra.api.clone()?),
        caller: identity(record)?,
        request: Some(format!("{} {}", record.request.method, record.host_and_target().1)),
        findings: record.extra.findings.and_then(|found| serde_json::from_str(found.get()).ok()),
        selector: record.extra.selector.clone(),
        ..Question::default()
    })
}

/// What scopes do is for the config that is asked to say.
fn identity(record: &Stored) -> Option<Option<Identity>> {
    let Some(caller) = record.extra.caller else { return Some(None) };
    let identity: Identity = serde_json::from_str(caller.get()).ok()?;
    Some(Some(Identity {
        scope_use: identity.scope_use.filter(|scope_use| *scope_use != crate::caller::ScopeUse::Limit),
        ..identity
    }))
}
