//! Spells what is known of a request as an audit record.

use std::fmt::Display;

use http::StatusCode;
use serde::Serialize;

use super::arrival::text;
use super::scene::Scene;
use crate::audit::{self, Args, REDACTED, Record, Shown};
use crate::caller::ScopeUse;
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
    pub(super) permission: Option<&'a str>,
    pub(super) permit: Option<&'a Permit<'a>>,
    pub(super) new_id: Option<&'a str>,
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

impl Scene<'_> {
    /// Returns whether the record was written. One that need not be written `at_once` always counts as written.
    pub(super) fn write(&self, entry: &Entry, at_once: bool) -> bool {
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
                restriction: self.restriction.map(Shown),
                findings: self.findings.filter(|_| !path_has_secret),
                client_request_id: shorten(text(facts.client_request_id.as_ref())),
            },
        };
        if !at_once {
            self.worker.journal.record_soon(&record);
        }
        !at_once || self.worker.journal.record_now(&record).is_ok()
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
