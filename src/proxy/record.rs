//! Writes what is known of a request as an audit record.

use std::collections::BTreeMap;
use std::fmt::Display;

use http::StatusCode;
use serde_json::{Map, Value};

use super::context::RequestContext;
use super::request::text;
use crate::audit::{self, Args, Fields, Object, REDACTED, Record, Serialized, Shown, unless_secret};
use crate::config::{Api, ListenerKind};
use crate::engine::caller::{Caller, Gap, ScopeUse};
use crate::engine::filter::ClaimPath;
use crate::engine::gate::{Permit, Routed};
use crate::engine::policy::Principal;
use crate::engine::route::Category;
use crate::source::hex;

/// A denied request's URL, and any request's user agent, are recorded up to this length.
const MAX_TEXT_BYTES: usize = 2048;
/// Anyone can send an anonymous request, so less is recorded of its URL and reason, and of each other text.
const MAX_ANONYMOUS_URL_BYTES: usize = 1024;
pub(super) const MAX_ANONYMOUS_TEXT_BYTES: usize = 256;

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

/// What a request's record has in `extra`.
struct Details<'a> {
    context: &'a RequestContext<'a>,
    entry: &'a Entry<'a>,
    path_has_secret: bool,
}

impl RequestContext<'_> {
    pub(super) fn write(&self, entry: &Entry) {
        let (info, matched) = (self.info, self.request.and_then(Routed::matched));
        let mut url = self.url_without_query();
        let path_has_secret = url.ends_with(REDACTED);
        let mut args = self.snapshot.config.redactor.query(info.uri.query(), &mut url);
        let limit = match (self.caller(), entry.permit) {
            (None, _) => MAX_ANONYMOUS_URL_BYTES,
            (Some(_), None) => MAX_TEXT_BYTES,
            (Some(_), Some(_)) => usize::MAX,
        };
        if url.len() > limit {
            url.truncate(url.floor_char_boundary(limit));
            args.clear();
        }
        let shorten = |text| self.shorten(text);
        let login_name = self.login_name.map(|name| name.shown(self.snapshot, self.api));

        let found = self.resolved.and_then(|resolved| resolved.resource.as_deref());
        let resource = found.or_else(|| self.request?.resource());
        let named = resource.or_else(|| matched?.params.last().map(AsRef::as_ref));
        let named = named.filter(|id| !id.is_empty()).map(|id| if path_has_secret { REDACTED } else { shorten(id) });
        let is_of_a_credential = entry.is_session || entry.event == "authentication-failed";
        self.worker.records.record(&Record {
            event: entry.event,
            category: if is_of_a_credential { Category::Auth } else { self.category() },
            message: shorten(entry.message),
            user: audit::User {
                id: self.user().as_deref().or(login_name.as_deref().map(shorten)),
                customers: entry.permit.and_then(Permit::credential_values).unwrap_or_default(),
                scopes: &self.principal.map(Principal::granted_names).unwrap_or_default(),
            },
            resource: audit::Resource {
                id: entry.touched.new_id.as_deref().map(shorten).or(named),
                kind: matched.and_then(|matched| matched.route.options.resource_type.as_deref()),
            },
            request: audit::Request {
                endpoint: matched.map_or("", |matched| matched.route.pattern.as_str()),
                method: shorten(info.method.as_str()),
                url: &url,
                args: Args(&args),
                data: entry.sent.map_or("", |sent| &sent.data),
                ip_address: text(Some(&info.address)),
                user_agent: shorten(unless_secret(text(info.user_agent.as_ref()))),
            },
            extra: Details { context: self, entry, path_has_secret },
        });
    }

    fn shorten<'t>(&self, text: &'t str) -> &'t str {
        cut(text, if self.caller().is_some() { MAX_TEXT_BYTES } else { MAX_ANONYMOUS_TEXT_BYTES })
    }

    /// It ends at the first secret.
    fn url_without_query(&self) -> String {
        let (info, redactor) = (self.info, &self.snapshot.config.redactor);
        let host = text(info.host.as_ref());
        let host = host.get(memchr::memrchr(b'@', host.as_bytes()).map_or(0, |at| at + 1)..).unwrap_or_default();
        let mut url = String::with_capacity(128);
        url.extend([text(Some(&info.scheme)), "://", host]);
        match self.request.zip(self.request.and_then(Routed::matched)) {
            Some((request, matched)) => {
                url.push_str(&request.gate().prefix);
                redactor.routed_path(matched, request.path().as_str(), &mut url);
            }
            None => redactor.unrouted_path(info.uri.path(), &mut url),
        }
        url
    }
}

impl audit::Extra for Details<'_> {
    fn put_into(&self, extra: &mut Fields) {
        let (Self { context, entry, .. }, info) = (self, self.context.info);
        let is_allowed = entry.is_session || entry.permit.is_some_and(|permit| !permit.is_shadowed());
        extra.put("decision", if is_allowed { "allow" } else { "deny" });
        match context.caller() {
            Some(_) => extra.put("reason", Shown(entry.reason)),
            None => extra.put("reason", cut(&entry.reason.to_string(), MAX_ANONYMOUS_URL_BYTES)),
        }
        extra.put("api", context.api.map(|api| &api.gate.name));
        extra.put("permission", context.main_permission());
        extra.put_some("permissions", Some(context.all_permissions().as_slice()).filter(|all| !all.is_empty()));
        extra.put("status", entry.status.map(|status| Serialized(status.as_u16())));
        extra.put("request_id", text(Some(&info.id)));
        extra.put("policy", &context.snapshot.config.version);
        let known = context.api.zip(context.caller());
        extra.put("caller", known.map(|(api, caller)| Object(|fields| put_caller(fields, caller, api))));
        extra.put_some("tenants", Some(context.tenants).filter(|tenants| !tenants.is_empty()));
        // That of an allowed request is valid, and `replay` needs all of it.
        let requested = |text| if is_allowed && known.is_some() { text } else { context.shorten(text) };
        extra.put_some("requested_tenants", context.requested_tenants.map(unless_secret).map(requested));
        extra.put_some("restriction", context.restriction.map(Shown));
        let is_small = |found: &_| serde_json::to_vec(found).is_ok_and(|text| text.len() <= MAX_ANONYMOUS_URL_BYTES);
        let resolved = context.resolved.filter(|found| !self.path_has_secret && (known.is_some() || is_small(*found)));
        extra.put_some("findings", resolved.map(Serialized));
        let client_request_id = context.shorten(unless_secret(text(info.client_request_id.as_ref())));
        extra.put_some("client_request_id", Some(client_request_id).filter(|id| !id.is_empty()));
        extra.flag("shadow", entry.permit.is_some_and(Permit::is_shadowed));
        extra.flag("forward_auth", info.listener_kind == ListenerKind::ForwardAuth);
        extra.flag("outcome", entry.is_outcome);
        let is_known = known.is_some() || context.owner.is_some();
        extra.flag("unverified", !is_known && context.login_name.is_some_and(|name| !name.is_verified));
        extra.put_some("key_id", context.owner.and_then(|owner| owner.credential_id.as_ref()));
        extra.put_some("stage", context.stage);
        extra.put_some("selector", info.selector.as_deref().map(|selector| context.shorten(selector)));
        let filter = entry.sent.map(|sent| &sent.filter).filter(|filter| !filter.is_empty());
        extra.put_some("filter", filter.map(Serialized));
        extra.put_some("ids", entry.touched.ids.as_deref());
        if let Some(span) = context.span().filter(|span| span.is_sampled()) {
            extra.put("trace_id", hex(&span.trace_id).as_str());
            extra.put("span_id", hex(&span.id).as_str());
        } else if let Some((trace_id, span_id)) = info.trace_ids() {
            extra.put("trace_id", trace_id);
            extra.put("span_id", span_id);
        }
    }
}

/// Enough of a caller to ask the same question again: `explain --batch` takes it as it is.
fn put_caller(fields: &mut Fields, caller: &Caller, api: &Api) {
    fields.put("source", &caller.source);
    // Tells `replay` when another config would read the token otherwise.
    fields.put_some("reading", api.mapping_digest(&caller.source));
    fields.put("user", &caller.user);
    fields.put("groups", caller.groups.as_slice());
    fields.put("roles", caller.roles.as_slice());
    fields.put("scopes", caller.scopes.as_slice());
    fields.put_some("key", caller.credential_id.as_ref());
    fields.put_some("token_id", caller.token_id.as_deref().map(|id| cut(id, MAX_TEXT_BYTES)));
    fields.put_some("email", caller.email.as_ref());
    fields.put_some(
        "scope_use",
        [ScopeUse::Limit, ScopeUse::Exact].contains(&caller.scope_use).then_some(Serialized(caller.scope_use)),
    );
    fields.flag("groups_unknown", caller.unknown.groups.is_some());
    fields.flag("rights_unknown", caller.unknown.roles.is_some());
    fields.flag("groups_missing", caller.unknown.groups == Some(Gap::Missing));
    fields.flag("roles_missing", caller.unknown.roles == Some(Gap::Missing));
    fields.flag("scopes_unknown", caller.unknown.scopes);
    fields.flag("workload", caller.is_workload);
    fields.flag("email_unverified", caller.email_unverified);
    fields.flag("email_unknown", caller.unknown.email == Some(Gap::Unreadable));
    fields.put_some("confine", caller.confine.as_ref().map(Shown));
    // Only the claims that the policy reads, with `null` for one that the token lacks, and the token's pointers.
    let read = api.gate.policy.claims_read();
    if !read.is_empty() {
        let pointers = ClaimPath::POINTERS.into_iter().filter(|name| caller.claims.contains_key(*name));
        let names = read.iter().map(ClaimPath::outermost).chain(pointers);
        let claims: BTreeMap<_, _> = names.map(|name| (name, caller.claims.get(name))).collect();
        fields.put("claims", Serialized(claims));
    }
}

fn cut(text: &str, limit: usize) -> &str {
    text.get(..text.floor_char_boundary(limit)).unwrap_or_default()
}
