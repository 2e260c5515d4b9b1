//! Spells what is known of a request as an audit record.

use std::fmt::Display;

use http::StatusCode;
use serde::Serialize;
use serde_json::{Map, Value};

use super::arrival::text;
use super::scene::Scene;
use crate::audit::{self, Args, REDACTED, Record, Shown};
use crate::caller::ScopeUse;
use crate::config::Door;
use crate::filter::Filter;
use crate::gate::{Findings, Permit, Routed};
use crate::policy::Standing;
use crate::route::Category;

/// A denied request's URL, and any request's user agent, are recorded up to this length.
const MAX_TEXT_BYTES: usize = 2048;

/// One record's own part.
pub(super) struct Entry<'a> {
    pub(super) event: &'a str,
    pub(super) message: &'a str,
    pub(super) status: Option<StatusCode>,
    pub(super) reason: &'a dyn Display,
    pub(super) permit: Option<&'a Permit<'a>>,
    /// The request has a `request-allowed` already.
    pub(super) is_outcome: bool,
    /// It is of a sign-in or sign-out that succeeded, which needs no permit.
    pub(super) is_session: bool,
    pub(super) sent: Option<&'a Sent>,
    pub(super) touched: Touched,
}

/// What is recorded of a request's body.
pub(super) struct Sent {
    pub(super) data: String,
    pub(super) filter: Map<String, Value>,
}

/// The objects that a reply names.
#[derive(Default)]
pub(super) struct Touched {
    pub(super) new_id: Option<String>,
    pub(super) ids: Option<Vec<String>>,
}

impl<'a> Entry<'a> {
    pub(super) fn new(event: &'a str, reason: &'a dyn Display) -> Self {
        let (message, status, permit, is_outcome, is_session, sent, touched) = Default::default();
        Self { event, message, status, reason, permit, is_outcome, is_session, sent, touched }
    }
}

#[derive(Serialize)]
struct Extra<'a> {
    decision: &'a str,
    reason: Shown<&'a dyn Display>,
    api: Option<&'a str>,
    permission: Option<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    permissions: Vec<&'a str>,
    status: Option<u16>,
    request_id: &'a str,
    policy: &'a str,
    caller: Option<CallerRecord<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    restriction: Option<Shown<&'a Filter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    findings: Option<&'a Findings>,
    #[serde(skip_serializing_if = "str::is_empty")]
    client_request_id: &'a str,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    shadow: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    forward_auth: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    outcome: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    stage: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    selector: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filter: Option<&'a Map<String, Value>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ids: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    span_id: Option<&'a str>,
}

/// Enough of a caller to ask the same question again: `explain --batch` takes it as it is.
#[derive(Serialize)]
struct CallerRecord<'a> {
    source: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reading: Option<&'a str>,
    user: &'a str,
    groups: &'a [String],
    roles: &'a [String],
    scopes: &'a [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    email: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope_use: Option<ScopeUse>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    groups_unknown: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    rights_unknown: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    email_unverified: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    confine: Option<Shown<&'a Filter>>,
    /// Only those that the policy reads, with `null` for one that the token lacks.
    #[serde(skip_serializing_if = "Map::is_empty")]
    claims: Map<String, Value>,
}

impl Scene<'_> {
    pub(super) fn write(&self, entry: &Entry) {
        let (facts, redactor) = (self.facts, &self.snapshot.config.redactor);
        let matched = self.request.and_then(Routed::matched);
        let mut url = String::with_capacity(128);
        url.extend([
            text(Some(&facts.scheme)),
            "://",
            text(facts.host.as_ref()).rsplit('@').next().unwrap_or_default(),
        ]);
        match self.request.zip(matched) {
            Some((request, matched)) => {
                url.push_str(&request.gate().prefix);
                redactor.routed_path(matched, request.path().as_str(), &mut url);
            }
            None => redactor.stray_path(facts.uri.path(), &mut url),
        }
        let path_has_secret = url.ends_with(REDACTED);
        let mut args = redactor.query(facts.uri.query(), &mut url);
        if entry.permit.is_none() && url.len() > MAX_TEXT_BYTES {
            url.truncate(url.floor_char_boundary(MAX_TEXT_BYTES));
            args.clear();
        }

        let found = self.findings.and_then(|findings| findings.resource.clone());
        let resource = found.or_else(|| self.request?.resource());
        let named =
            resource.as_deref().or_else(|| matched?.params.last().map(AsRef::as_ref)).filter(|id| !id.is_empty());
        let scopes = self.standing.map(Standing::granted_names).unwrap_or_default();
        let (trace_id, span_id) = facts.trace_ids().unzip();
        let record = Record {
            event: entry.event,
            category: if entry.is_session || entry.event == "authentication-failed" {
                Category::Auth
            } else {
                self.category()
            },
            message: entry.message,
            user: audit::User {
                id: self.caller().map(|caller| caller.user.as_str()),
                customers: entry.permit.and_then(Permit::carried).unwrap_or_default(),
                scopes: &scopes,
            },
            resource: audit::Resource {
                id: entry
                    .touched
                    .new_id
                    .as_deref()
                    .or(named.map(|id| if path_has_secret { REDACTED } else { shorten(id) })),
                kind: matched.and_then(|matched| matched.route.traits.resource_type.as_deref()),
            },
            request: audit::Request {
                endpoint: matched.map_or("", |matched| matched.route.pattern.as_str()),
                method: shorten(facts.method.as_str()),
                url: &url,
                args: Args(&args),
                data: entry.sent.map_or("", |sent| &sent.data),
                ip_address: text(Some(&facts.address)),
                user_agent: shorten(text(facts.user_agent.as_ref())),
            },
            extra: Extra {
                decision: if entry.is_session || entry.permit.is_some_and(|permit| !permit.is_waived()) {
                    "allow"
                } else {
                    "deny"
                },
                reason: Shown(entry.reason),
                api: self.api.map(|api| api.gate.name.as_str()),
                permission: self.main_permission(),
                permissions: self.all_permissions(),
                status: entry.status.map(|status| status.as_u16()),
                request_id: text(Some(&facts.id)),
                policy: &self.snapshot.config.version,
                caller: self.standing.and_then(CallerRecord::of).map(|caller| CallerRecord {
                    reading: self.api.and_then(|api| api.reading_of(caller.source)),
                    ..caller
                }),
                restriction: self.restriction.map(Shown),
                findings: self.findings.filter(|_| !path_has_secret),
                client_request_id: shorten(text(facts.client_request_id.as_ref())),
                shadow: entry.permit.is_some_and(Permit::is_waived),
                forward_auth: facts.door == Door::Ingress,
                outcome: entry.is_outcome,
                stage: self.stage,
                selector: facts.selector.as_deref().map(shorten),
                filter: entry.sent.map(|sent| &sent.filter).filter(|filter| !filter.is_empty()),
                ids: entry.touched.ids.as_deref(),
                trace_id,
                span_id,
            },
        };
        self.worker.journal.record(&record);
    }
}

impl<'a> CallerRecord<'a> {
    fn of(standing: &Standing<'a>) -> Option<Self> {
        let caller = standing.caller()?;
        let read = standing
            .policy()
            .claims_read()
            .iter()
            .map(|name| (name.clone(), caller.claims.get(name).cloned().unwrap_or_default()));
        Some(Self {
            source: &caller.source,
            reading: None,
            user: &caller.user,
            groups: &caller.groups,
            roles: &caller.roles,
            scopes: &caller.scopes,
            key: caller.credential_id.as_deref(),
            token_id: caller.token_id.as_deref().map(shorten),
            email: caller.email.as_deref(),
            scope_use: Some(caller.scope_use).filter(|scope_use| *scope_use != ScopeUse::Grant),
            groups_unknown: caller.groups_unknown,
            rights_unknown: caller.rights_unknown,
            email_unverified: caller.email_unverified,
            confine: caller.confine.as_ref().map(Shown),
            claims: read.collect(),
        })
    }
}

fn shorten(text: &str) -> &str {
    text.get(..text.floor_char_boundary(MAX_TEXT_BYTES)).unwrap_or_default()
}
