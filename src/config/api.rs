//! The `[apis.NAME]` tables.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use http::HeaderName;
use secrecy::ExposeSecret;
use serde_json::json;

use super::loader::parse_each;
use super::pack::Pack;
use super::sources::{AvailableSources, Sources};
use super::upstream::Forwarding;
use super::{
    ErrorBody, Loader, Purpose, audit, forward_auth_lint, import, limits, lint, policy, routes, tenants, typos,
    upstream,
};
use crate::audit::Settings;
use crate::engine::caller::ScopeUse;
use crate::engine::gate::Gate;
use crate::engine::policy::{Context, Policy};
use crate::engine::route::{Access, CanonicalPath, Route, RouteOptions, Routes};
use crate::identity::{Accepted, ClaimMap, CredentialExtractor, KeyUse};
use crate::products;
use crate::source::toml::Table;
use crate::source::{Located, Place, Report, Source, descriptor_share, hex};
use crate::upstream::{Login, Upstream};

/// The name of the API behind `[admin]`.
pub(crate) const ADMIN_API: &str = "scopegate";
const MAX_IN_FLIGHT: u32 = 256;
const ADMIN_PACK: &str = include_str!("../../config/admin.toml");

/// One protected API: its rules, and what it takes to serve it.
#[derive(Debug)]
pub(crate) struct Api {
    pub(crate) gate: Gate,
    pub(crate) place: Place,
    pub(crate) sources: Sources,
    pub(crate) accepted: Accepted,
    pub(crate) extractor: CredentialExtractor,
    pub(crate) upstream: Option<Arc<Upstream>>,
    /// Request headers that the upstream would trust, and so must not get from a client. In lower case.
    pub(crate) strip_headers: Vec<String>,
    pub(crate) strip_cookies: Vec<String>,
    /// Whether the upstream gets the caller's groups and credential. Forward-auth needs these without an `upstream`.
    pub(crate) forwards_groups: bool,
    pub(crate) forwards_credential: bool,
    pub(crate) method_header: Option<HeaderName>,
    pub(crate) route_parameter: Option<String>,
    pub(crate) splits_at_semicolons: bool,
    /// `_method` in a query or a body is passed on, and not refused.
    pub(crate) allows_method_parameter: bool,
    /// What a WebSocket needs besides the permissions of its route.
    pub(crate) websocket_permission: Option<String>,
    /// The most that is read of a request's body, on a route that inspects it.
    pub(crate) max_body: usize,
    /// The open requests of a caller whose roles set no limit.
    pub(crate) max_in_flight: u32,
    pub(crate) error_body: ErrorBody,
    /// In lower case. The gateway answers these origins' preflights itself.
    pub(crate) cors_origins: Vec<String>,
    /// Browsers are sent to sign in, and their cookie is a credential.
    pub(crate) signs_in: bool,
    /// Unless the config says otherwise, an ingress may add the upstream's credential to whatever it forwards.
    pub(crate) ingress_adds_credential: bool,
    /// No proxy serves it, so every request comes by forward-auth.
    pub(crate) is_forward_auth_only: bool,
    /// The next config. It is no part of this one, so it is not read with it, and nothing in it can be an error here.
    pub(crate) candidate: Option<Located<PathBuf>>,
    /// Each source of tokens, with [`Self::mapping_digest`] it.
    mapping_digests: Vec<(String, String)>,
    pub(crate) has_import: bool,
    /// What the import brought besides policy, which `convert` must not lose. Of the secret, only a digest.
    pub(crate) imported_secret: Option<String>,
    pub(super) imported_audience: Option<String>,
    pub(super) pack_source: Option<Arc<Source>>,
    /// What its pack needs at the upstream.
    pub(crate) note: Option<&'static str>,
}

impl Api {
    pub(super) fn read(
        name: Located<String>,
        mut table: Table,
        available: &AvailableSources,
        audit: &mut Settings,
        loader: &mut Loader,
    ) -> Self {
        let mut pack =
            table.string("pack", &mut loader.report).map(|name| Pack::load(&name, loader)).unwrap_or_default();
        if table.flag("pack_policy", &mut loader.report) == Some(false) {
            pack.policy = Default::default();
        }
        let mut imported = table.get("import").and_then(|item| import::read(item, &pack, loader));
        let has_import = imported.is_some();
        if let Some(imported) = &mut imported {
            pack.policy = std::mem::take(&mut imported.policy);
            audit::widen(audit, imported, &mut loader.report);
        }
        let imported = imported.unwrap_or_default();
        let role_names = || pack.policy.roles.iter().map(|role| &role.name);
        let product_files = role_names().map(|name| name.place.file().to_owned()).collect();
        let replaceable: Vec<_> = role_names().filter(|_| !has_import).map(|name| name.value.clone()).collect();

        let report = &mut loader.report;
        pack.protocol.read(&mut table, report);
        policy::read(&mut table, &mut pack.policy, &replaceable, report);
        routes::read(&mut table, &mut pack.routes, report);
        let websocket_permission = table.string("websocket_permission", report).map(|name| name.value);
        pack.policy.permissions.extend(websocket_permission.clone());
        let sources = Sources::read(&mut table, available, false, report);
        let forwarding = Forwarding {
            credential: table.flag("forward_credential", report).unwrap_or(false),
            groups: table.flag("forward_groups", report).unwrap_or(true),
        };
        let (upstream, own) =
            upstream::read(&mut table, &pack.protocol, &imported, &sources, forwarding, loader).unzip();
        let keys = KeyUse { api: name.value.clone(), is_only_api: available.is_only_api };
        let accepted = sources.verifiers(keys, available, own.flatten(), &mut loader.report);
        // A review needs no secret, so it assumes that the upstream credential can be made.
        let has_login = loader.purpose != Purpose::Serve
            || upstream.as_ref().is_some_and(|upstream| matches!(upstream.login, Login::Product(_)));
        let credential_column = pack.protocol.login.filter(|_| has_login).and_then(|login| login.credential_column);

        let is_of_product = has_import || pack.source.is_some();
        let base = Self::from_pack(name, pack, sources, accepted, is_of_product, &mut loader.report);
        let ingress_adds_credential = table.flag("ingress_adds_credential", &mut loader.report).unwrap_or(true);
        let gate = Gate {
            hosts: parse_each(table.get("host"), &mut loader.report, host_name),
            prefix: loader.parsed(&mut table, "prefix", prefix).map(|prefix| prefix.value).unwrap_or_default(),
            credential_column: credential_column.map(String::from),
            shadow: read_shadow(&mut table, &base.gate.name, ingress_adds_credential, loader),
            ..base.gate
        };
        let api = Self {
            gate,
            is_forward_auth_only: loader.has_forward_auth && !(loader.has_proxy && upstream.is_some()),
            upstream: upstream.map(Arc::new),
            forwards_groups: forwarding.groups,
            forwards_credential: forwarding.credential,
            allows_method_parameter: loader.is_set(&mut table, "allow_method_parameter"),
            websocket_permission,
            max_body: loader.size(&mut table, "max_body").unwrap_or(base.max_body),
            max_in_flight: policy::max_in_flight(&mut table, &mut loader.report)
                .map_or(base.max_in_flight, |limit| limit.value),
            cors_origins: parse_each(table.get("cors_origins"), &mut loader.report, origin),
            signs_in: read_sign_in(&mut table, &base.sources, available, &mut loader.report),
            ingress_adds_credential,
            candidate: table.string("candidate", &mut loader.report).map(|file| file.map(|file| loader.path(&file))),
            has_import,
            imported_secret: imported.secret.map(|secret| short_digest(secret.expose_secret())),
            imported_audience: imported.audience,
            ..base
        };
        table.finish(&mut loader.report);
        tenants::check(&api, &mut loader.report);
        limits::check(&api, &product_files, &mut loader.report);
        if loader.is_thorough() {
            lint::lint(&api, &product_files, &mut loader.report);
            if loader.has_forward_auth {
                forward_auth_lint::lint(&api, &mut loader.report);
            }
        }
        api
    }

    /// The rest of `[admin]`, whose listener is read already.
    pub(super) fn read_admin(mut table: Table, available: &AvailableSources, loader: &mut Loader) -> Self {
        let (is_thorough, report) = (loader.is_thorough(), &mut loader.report);
        let mut pack = Pack::read(&Source::new("built in", ADMIN_PACK), report).unwrap_or_default();
        policy::read(&mut table, &mut pack.policy, &[], report);
        routes::read(&mut table, &mut pack.routes, report);
        let name = table.place().holding(ADMIN_API.into());
        let sources = Sources::read(&mut table, available, true, report);
        table.finish(report);

        let keys = KeyUse { api: ADMIN_API.into(), is_only_api: false };
        let accepted = sources.verifiers(keys, available, None, report);
        let base = Self::from_pack(name, pack, sources, accepted, true, report);
        let api = Self { signs_in: true, allows_method_parameter: true, ..base };
        if is_thorough {
            typos::lint(&api.gate.policy, report);
        }
        tenants::check(&api, report);
        limits::check(&api, &Default::default(), report);
        if let (Some(first), []) = (api.gate.policy.definition().assignments.first(), api.sources.accepted.as_slice()) {
            report
                .warn(&first.place, "the console stays closed, because `[admin]` has no `accept`")
                .help("name the credentials that it takes, as in `accept = [\"keys\"]`");
        }
        api
    }

    /// A digest of which tokens this source accepts, and of its claim mapping. Records carry it, so that `replay` can
    /// tell when another config would map the same token to a different caller.
    pub(crate) fn mapping_digest(&self, source: &str) -> Option<&str> {
        self.mapping_digests.iter().find(|(name, _)| name == source).map(|(_, digest)| digest.as_str())
    }

    /// Whether the scopes in this source's tokens grant permissions here.
    pub(crate) fn scopes_grant(&self, source: &str) -> bool {
        let claims = self.accepted.claims_of(source).filter(|claims| !claims.scopes.is_empty());
        claims.is_some_and(|claims| self.gate.policy.scope_use(claims.scope_use) == ScopeUse::Grant)
    }

    /// The same, or the source is one of keys, whose scopes always do.
    pub(crate) fn may_grant_by_scopes(&self, source: &str) -> bool {
        self.accepted.claims_of(source).is_none() || self.scopes_grant(source)
    }

    /// Whether the route comes unchanged from the pack.
    pub(super) fn is_of_pack(&self, route: &Route) -> bool {
        route.pattern.place.file() != self.place.file()
    }

    pub(crate) fn is_shadow(&self) -> bool {
        self.gate.shadow.is_some()
    }

    /// Whether some request could be meant for either.
    pub(super) fn shares_address_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.gate, &other.gate);
        let share_host = (ours.hosts.is_empty() && theirs.hosts.is_empty())
            || ours.hosts.iter().any(|host| theirs.hosts.contains(host));
        share_host && ours.prefix == theirs.prefix
    }

    /// Compiles the pack's routes and policy. The API is enforced, answers for every host and path, and has no upstream.
    fn from_pack(
        name: Located<String>,
        pack: Pack,
        sources: Sources,
        accepted: Accepted,
        is_of_product: bool,
        report: &mut Report,
    ) -> Self {
        let note = pack.name.as_deref().and_then(products::note);
        let Pack { policy, routes, protocol, source: pack_source, .. } = pack;
        let needed = routes.iter().flat_map(|route| route.permissions().chain(route.further_permissions()));
        let context = Context {
            sources: sources.for_policy(&accepted),
            is_of_product,
            needed: needed.map(|name| name.value.clone()).collect(),
            tenant_header: protocol.tenant_header.as_ref().map(|header| header.place.clone()),
            clock: jiff::Timestamp::now,
        };
        if let Some(header) = &protocol.tenant_header {
            let taken = protocol.extractor.headers.iter().chain(&protocol.secret_header).chain(&protocol.method_header);
            tenants::check_header(header, taken, report);
        }
        let secret_header = protocol.secret_header.as_ref().map(ToString::to_string);
        let gate = Gate {
            name: name.value,
            hosts: Vec::new(),
            prefix: String::new(),
            drops_final_slash: protocol.drops_final_slash,
            routes: Routes::new(routes, report),
            policy: Policy::compile(policy, context, report),
            credential_column: None,
            tenant_header: protocol.tenant_header.map(|header| header.value),
            shadow: None,
        };
        Self {
            gate,
            place: name.place,
            mapping_digests: mapping_digests(&sources, &accepted),
            sources,
            accepted,
            extractor: protocol.extractor,
            upstream: None,
            strip_headers: protocol.strip_headers.into_iter().chain(secret_header).collect(),
            strip_cookies: protocol.strip_cookies,
            forwards_groups: true,
            forwards_credential: false,
            method_header: protocol.method_header,
            route_parameter: protocol.route_parameter,
            splits_at_semicolons: protocol.splits_at_semicolons,
            allows_method_parameter: false,
            websocket_permission: None,
            max_body: 1 << 20,
            max_in_flight: descriptor_share().min(MAX_IN_FLIGHT),
            error_body: protocol.error_body,
            cors_origins: Vec::new(),
            signs_in: false,
            ingress_adds_credential: true,
            is_forward_auth_only: false,
            candidate: None,
            has_import: false,
            imported_secret: None,
            imported_audience: None,
            pack_source,
            note,
        }
    }
}

impl AsRef<Gate> for Api {
    fn as_ref(&self) -> &Gate {
        &self.gate
    }
}

/// In shadow mode, returns the route that stands for a request which matches no other.
fn read_shadow(table: &mut Table, api: &str, ingress_adds_credential: bool, loader: &mut Loader) -> Option<Route> {
    let modes = [("enforce", false), ("shadow", true)];
    let report = &mut loader.report;
    let place = table.get("mode").filter(|item| item.choice(&modes, report) == Some(true))?.place();
    report.warn(&place, format!("the API `{api}` is in shadow mode: its policy is not enforced"));
    if loader.has_forward_auth && ingress_adds_credential {
        report
            .warn(&place, "forward-auth enforces the policy all the same")
            .help("if the ingress adds no credential for the upstream, set `ingress_adds_credential = false`");
    }
    let pattern = place.holding("* /{*path}".parse().ok()?);
    Some(Route { pattern, access: Access::Closed, options: RouteOptions::default() })
}

fn read_sign_in(table: &mut Table, sources: &Sources, available: &AvailableSources, report: &mut Report) -> bool {
    let Some(item) = table.get("sign_in").filter(|item| item.flag(report) == Some(true)) else { return false };
    match &available.sign_in_issuer {
        None => _ = report.error(&item.place(), "this needs `[sign_in]` with a `client_id`"),
        Some(name) if sources.find(name).is_none() => {
            report.error(&item.place(), format!("this needs `{name}` in the API's `accept`"));
        }
        Some(_) => {}
    }
    true
}

/// Whether scopes grant or limit is left out, since a record holds the scopes either way.
fn mapping_digests(sources: &Sources, accepted: &Accepted) -> Vec<(String, String)> {
    let digest_of = |source: &str| {
        let claims = ClaimMap { scope_use: ScopeUse::Grant, ..accepted.claims_of(source)?.clone() };
        let of_issuer = accepted.issuer(source).map(|issuer| (Some(&issuer.issuer), &issuer.audiences));
        let introspector = accepted.introspector(source);
        let (issuer, audiences) = of_issuer.or(introspector.map(|found| (found.issuer.as_ref(), &found.audiences)))?;
        Some(short_digest(&json!([issuer, BTreeSet::from_iter(audiences), claims.to_string()]).to_string()))
    };
    sources.accepted.iter().filter_map(|source| Some((source.value.clone(), digest_of(source)?))).collect()
}

fn short_digest(text: &str) -> String {
    hex(digest(&SHA256, text.as_bytes()).as_ref().get(..4).unwrap_or_default())
}

fn host_name(text: &str) -> Result<String, String> {
    let authority = text
        .trim()
        .parse::<http::uri::Authority>()
        .ok()
        .filter(|authority| authority.host() == authority.as_str() && !text.contains('*'));
    let name =
        authority.ok_or_else(|| format!("`{text}` is not a host name; write it with no scheme, port or wildcard"))?;
    Ok(name.host().trim_end_matches('.').to_ascii_lowercase())
}

pub(super) fn prefix(text: &str) -> Result<String, String> {
    let path = CanonicalPath::parse(text.trim()).map_err(|error| error.to_string())?;
    if path.as_str().contains(['%', '{', '*']) {
        return Err("a prefix is a plain path, such as `/api`".into());
    }
    Ok(path.as_str().trim_end_matches('/').into())
}

fn origin(text: &str) -> Result<String, String> {
    let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let is_origin = origin.split_once("://").is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '*']));
    (is_origin || origin == "*")
        .then_some(origin)
        .ok_or_else(|| format!("`{text}` is not an origin, such as `https://ui.example`, or `*`"))
}
