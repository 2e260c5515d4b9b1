//! What is known of a request so far, and the audit records that say how it ended.

use std::fmt::Display;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use serde::Serialize;

use super::arrival::{Facts, text};
use super::body::Body;
use super::refusal::Refusal;
use super::worker::Worker;
use super::{Snapshot, cors};
use crate::audit::{self, Args, REDACTED, Record, Shown};
use crate::caller::{Caller, ScopeUse};
use crate::config::{Api, ErrorBody};
use crate::filter::Filter;
use crate::gate::{Denial, Findings, Permit, Routed};
use crate::inspect::Stop;
use crate::policy::Standing;
use crate::route::Category;
use crate::upstream::Client;

/// A denied request's URL, and any request's user agent, are recorded up to this length.
const MAX_TEXT_BYTES: usize = 2048;

#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    worker: &'a Worker,
    snapshot: &'a Snapshot,
    facts: &'a Facts,
    api: Option<&'a Api>,
    request: Option<&'a Routed<'a>>,
    standing: Option<&'a Standing<'a>>,
    findings: Option<&'a Findings>,
}

/// An allowed request whose outcome is still to be recorded. If it is dropped, the client has left.
#[must_use]
pub(super) struct Ticket<'a> {
    scene: Scene<'a>,
    permit: &'a Permit<'a>,
    is_due: bool,
}

/// One record's own part.
struct Entry<'a> {
    event: &'a str,
    message: &'a str,
    status: Option<StatusCode>,
    reason: &'a dyn Display,
    permission: Option<&'a str>,
    permit: Option<&'a Permit<'a>>,
    new_id: Option<&'a str>,
}

#[derive(Serialize)]
struct Extra<'a> {
    decision: &'a str,
    reason: Shown<&'a dyn Display>,
    api: Option<&'a str>,
    permission: Option<&'a str>,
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
}

/// Enough of a caller to ask the same question again: `explain --batch` takes it as it is.
#[derive(Serialize)]
struct CallerRecord<'a> {
    source: &'a str,
    user: &'a str,
    groups: &'a [String],
    roles: &'a [String],
    scopes: &'a [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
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
    /// Only those that the policy reads.
    #[serde(skip_serializing_if = "serde_json::Map::is_empty")]
    claims: serde_json::Map<String, serde_json::Value>,
}

impl<'a> Scene<'a> {
    pub(super) fn new(worker: &'a Worker, snapshot: &'a Snapshot, facts: &'a Facts) -> Self {
        Self { worker, snapshot, facts, api: None, request: None, standing: None, findings: None }
    }

    pub(super) fn at(self, api: &'a Api) -> Self {
        Self { api: Some(api), ..self }
    }

    pub(super) fn routed(self, request: &'a Routed<'a>) -> Self {
        Self { request: Some(request), ..self }
    }

    pub(super) fn by(self, standing: &'a Standing<'a>) -> Self {
        Self { standing: Some(standing), ..self }
    }

    pub(super) fn with(self, findings: &'a Findings) -> Self {
        Self { findings: Some(findings), ..self }
    }

    /// For a request that has no route, and perhaps no API.
    pub(super) fn refuse_unrouted(self, (api, refusal): (Option<&'a Api>, Refusal)) -> Box<Response<Body>> {
        Self { api, ..self }.refuse(&refusal)
    }

    /// Records a refusal and words it for the API's clients.
    pub(super) fn refuse(&self, refusal: &Refusal) -> Box<Response<Body>> {
        self.record_denial(refusal, "");
        self.answer(refusal)
    }

    /// Records that an open response is closed, because its request would now be refused.
    pub(super) fn cut_off(&self, refusal: &Refusal) {
        self.record_denial(refusal, "an open stream was closed");
    }

    /// A change is on record before this returns, and so before the upstream hears of it.
    pub(super) fn admit(self, permit: &'a Permit<'a>) -> Result<Ticket<'a>, Box<Response<Body>>> {
        let category = self.category();
        let is_watched = || permit.standing().roles().any(|(role, _)| role.audit_reads);
        let is_due =
            self.snapshot.config.audit.categories.contains(&category) || (category == Category::Read && is_watched());
        if is_due && !self.worker.journal.trail().is_writable() {
            return Err(self.answer(&Refusal::CannotAudit));
        }
        let mut ticket = Ticket { scene: self, permit, is_due };
        if is_due && category != Category::Read && !self.write(&ticket.entry("request-allowed", "", None), true) {
            return Err(ticket.end_in(&Refusal::CannotAudit));
        }
        Ok(ticket)
    }

    fn record_denial(&self, refusal: &Refusal, message: &str) {
        let user = self.caller().map(|caller| caller.user.as_str());
        if !self.worker.journal.trail().admits_denial(refusal.event(), user, text(Some(&self.facts.address))) {
            return;
        }
        let (permission, notes) = match refusal {
            Refusal::Denied(Denial::Lacks { needed, .. }) => {
                (Some(*needed), self.caller().map(|caller| caller.notes.as_slice()))
            }
            _ => (self.main_permission(), None),
        };
        let reason = std::fmt::from_fn(|f| {
            refusal.fmt(f)?;
            notes.into_iter().flatten().try_for_each(|note| write!(f, "; {note}"))
        });
        self.write(
            &Entry {
                event: refusal.event(),
                message,
                status: Some(refusal.status()),
                reason: &reason,
                permission,
                permit: None,
                new_id: None,
            },
            false,
        );
    }

    fn answer(&self, refusal: &Refusal) -> Box<Response<Body>> {
        let (id, generic) = (text(Some(&self.facts.id)), ErrorBody::default());
        let shape = self.api.map_or(&generic, |api| &api.error_body);
        let (content_type, body) = shape.fill(refusal.status(), &refusal.for_caller(), id);
        let mut response = Response::new(Bytes::from(body).into());
        *response.status_mut() = refusal.status();
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.extend(refusal.challenge().map(|challenge| (WWW_AUTHENTICATE, HeaderValue::from_static(challenge))));
        match (self.api, self.request) {
            (Some(api), Some(request)) if api.cors_origins.is_empty() => {
                cors::expose_refusal(request, self.facts, headers)
            }
            (Some(api), _) => drop(cors::admit(api, self.facts, headers)),
            (None, _) => {}
        }
        Box::new(response)
    }

    /// Returns whether the record was written. One that need not be written `at_once` always counts as written.
    fn write(&self, entry: &Entry, at_once: bool) -> bool {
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
        let record = Record {
            event: entry.event,
            category: if entry.event == "authentication-failed" { Category::Auth } else { self.category() },
            message: entry.message,
            user: audit::User {
                id: self.caller().map(|caller| caller.user.as_str()),
                customers: entry.permit.and_then(Permit::carried).unwrap_or_default(),
                scopes: &scopes,
            },
            resource: audit::Resource {
                id: entry.new_id.or(named.map(|id| if path_has_secret { REDACTED } else { shorten(id) })),
                kind: matched.and_then(|matched| matched.route.traits.resource_type.as_deref()),
            },
            request: audit::Request {
                endpoint: matched.map_or("", |matched| matched.route.pattern.as_str()),
                method: shorten(facts.method.as_str()),
                url: &url,
                args: Args(&args),
                data: "",
                ip_address: text(Some(&facts.address)),
                user_agent: shorten(text(facts.user_agent.as_ref())),
            },
            extra: Extra {
                decision: if entry.permit.is_some() { "allow" } else { "deny" },
                reason: Shown(entry.reason),
                api: self.api.map(|api| api.gate.name.as_str()),
                permission: entry.permission,
                status: entry.status.map(|status| status.as_u16()),
                request_id: text(Some(&facts.id)),
                policy: &self.snapshot.config.version,
                caller: self.standing.and_then(CallerRecord::of),
                restriction: entry.permit.and_then(|permit| permit.reach().filter()).map(Shown),
                findings: self.findings.filter(|_| !path_has_secret),
                client_request_id: shorten(text(facts.client_request_id.as_ref())),
            },
        };
        if !at_once {
            self.worker.journal.record_soon(&record);
        }
        !at_once || self.worker.journal.record_now(&record).is_ok()
    }

    fn caller(&self) -> Option<&'a Caller> {
        self.standing?.caller()
    }

    fn category(&self) -> Category {
        let route = self.request.and_then(Routed::route);
        route.map_or_else(|| Category::of(&self.facts.method), |route| route.category(&self.facts.method))
    }

    fn main_permission(&self) -> Option<&'a str> {
        Some(self.request?.route()?.permissions().last()?.as_str())
    }
}

impl<'a> Ticket<'a> {
    pub(super) fn permit(&self) -> &'a Permit<'a> {
        self.permit
    }

    pub(super) fn facts(&self) -> &'a Facts {
        self.scene.facts
    }

    pub(super) fn findings(&self) -> Option<&'a Findings> {
        self.scene.findings
    }

    pub(super) fn client(&self) -> &'a Client {
        &self.scene.worker.client
    }

    /// Records the upstream's answer. `new_id` names the object that the request made.
    pub(super) fn close<B>(mut self, mut response: Response<B>, new_id: Option<&str>) -> Response<B> {
        self.scene.api.map(|api| cors::admit(api, self.scene.facts, response.headers_mut()));
        let status = response.status();
        let own_event = self.permit.route().traits.event.as_deref();
        let event = match self.scene.category() {
            _ if status.is_client_error() || status.is_server_error() => "request-failed",
            Category::Read => own_event.unwrap_or("request-served"),
            _ => own_event.unwrap_or("request-completed"),
        };
        self.record(&Entry { new_id, ..self.entry(event, "", Some(status)) });
        response
    }

    pub(super) fn fail(mut self, stop: Stop) -> Box<Response<Body>> {
        if let Stop::Upstream(error) = &stop {
            tracing::warn!(
                "request {} to the upstream of `{}`: {error}",
                text(Some(&self.scene.facts.id)),
                self.permit.request().gate().name
            );
        }
        self.end_in(&stop.into())
    }

    fn end_in(&mut self, refusal: &Refusal) -> Box<Response<Body>> {
        self.record(&self.entry("request-failed", &refusal.to_string(), Some(refusal.status())));
        self.scene.answer(refusal)
    }

    fn record(&mut self, entry: &Entry) {
        if std::mem::take(&mut self.is_due) {
            self.scene.write(entry, false);
        }
    }

    fn entry<'e>(&self, event: &'e str, message: &'e str, status: Option<StatusCode>) -> Entry<'e>
    where
        'a: 'e,
    {
        let permission = self.scene.main_permission();
        Entry { event, message, status, reason: self.permit, permission, permit: Some(self.permit), new_id: None }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if self.is_due {
            self.record(&self.entry("request-failed", "the connection ended before the upstream answered", None));
        }
    }
}

impl<'a> CallerRecord<'a> {
    fn of(standing: &Standing<'a>) -> Option<Self> {
        let caller = standing.caller()?;
        let read = standing.policy().claims_read().iter().filter_map(|name| caller.claims.get_key_value(name));
        Some(Self {
            source: &caller.source,
            user: &caller.user,
            groups: &caller.groups,
            roles: &caller.roles,
            scopes: &caller.scopes,
            key: caller.credential_id.as_deref(),
            email: caller.email.as_deref(),
            scope_use: Some(caller.scope_use).filter(|scope_use| *scope_use != ScopeUse::Grant),
            groups_unknown: caller.groups_unknown,
            rights_unknown: caller.rights_unknown,
            email_unverified: caller.email_unverified,
            confine: caller.confine.as_ref().map(Shown),
            claims: read.map(|(name, value)| (name.clone(), value.clone())).collect(),
        })
    }
}

fn shorten(text: &str) -> &str {
    text.get(..text.floor_char_boundary(MAX_TEXT_BYTES)).unwrap_or_default()
}
