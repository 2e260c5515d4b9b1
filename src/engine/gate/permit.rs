//! The decision function, and the proof that it said yes.
//!
//! Child modules see private fields, so this one stays a leaf: nothing else can make a [`Permit`].

use std::fmt;

use http::{HeaderName, HeaderValue};

use super::{Denial, RequestedTenants, ResolvedAttributes, Routed, shadow, tenant};
use crate::engine::filter::{Filter, RowFilter};
use crate::engine::policy::{Basis, Principal, Question};
use crate::engine::route::{
    Access, BodyCheck, CanonicalPath, DialectInfo, DirectResponse, HandlerInfo, Lookup, Parameters, Pushdown, Resolves,
    Restriction, Route, Rows, Visible,
};

/// The reason for which anyone is allowed a public route.
pub(crate) const PUBLIC: &str = "the route is public";

/// A request that policy allows, once its [obligations](Self::obligations) are met.
#[must_use]
#[derive(Debug)]
pub struct Permit<'a> {
    request: &'a Routed<'a>,
    route: &'a Route,
    principal: &'a Principal<'a>,
    edited_path: Option<CanonicalPath<'static>>,
    granting_rules: Vec<Basis<'a>>,
    tenants: Vec<String>,
    row_filter: RowFilter,
    credential_values: Option<Vec<String>>,
    residual: RowFilter,
    /// Why policy says no, where shadow mode lets the request go on all the same.
    shadowed: Option<String>,
}

/// Something that must be done to a permitted request, or to its reply.
pub(crate) enum Obligation<'p> {
    Handler(HandlerInfo),
    Respond(&'p DirectResponse),
    VisibleRows(&'p Visible),
    /// The rest enforce the [residual filter](Permit::residual_filter).
    Lookup(&'p Lookup),
    Body(&'p Filter, &'p BodyCheck),
    Parameters(&'p Filter, &'p Parameters),
    Dialect(DialectInfo),
    /// The upstream was sent the filter, so a row outside it fails the whole reply.
    VerifyReply(&'p Rows),
    FilterReply(&'p Rows),
}

/// Decides one request. `principal` must come from the policy of the gate that routed it.
///
/// On a route that needs `resolved` attributes and has none yet, everything that can be checked is, and a request that passes is
/// still denied, with [`Denial::Pending`]. So nobody causes a look-up who could not be allowed.
pub(crate) fn decide<'a>(
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
    requested: &RequestedTenants,
    resolved: Option<&ResolvedAttributes>,
) -> Result<Permit<'a>, Denial<'a>> {
    let route = request.route().ok_or(Denial::Unmapped)?;
    let mut permit = Permit::bare(request, route, principal);
    if let Some(edit) = resolved.and_then(|resolved| resolved.path.as_ref()) {
        permit.edited_path = Some(request.edited_path(edit).ok_or(Denial::BadPathEdit)?);
    }
    let (all, any) = match &route.access {
        Access::Public => return Ok(permit),
        Access::Closed => return Err(Denial::Closed(route)),
        Access::Guarded { all, any } => (all, any),
    };
    if principal.caller().is_none() && (principal.roles().next().is_none() || all.len() + any.len() == 0) {
        return Err(Denial::Anonymous);
    }
    if all.len() + any.len() == 0 {
        principal.check_known().map_err(Denial::ApiDenied)?;
        permit.row_filter = principal.tenants();
    }

    let resource = resolved.and_then(|found| found.resource.as_deref()).or_else(|| request.resource());
    let parent = resolved.and_then(|found| found.parent.as_deref());
    let is_anywhere = resource.is_none() && resolved.is_none() && route.options.resolves() == Resolves::Resource;
    let ask = |needed: &str, resource: Option<&str>, parent: Option<&str>| {
        let question = Question { permission: needed, resource, parent };
        let answer = match request.resource() {
            _ if is_anywhere => principal.ask_anywhere(needed),
            Some(by_path) if resource == Some(by_path) => principal.ask_leniently(question),
            _ => principal.ask(question),
        };
        answer.map_err(|cause| Denial::Lacks { needed: needed.into(), resource: resource.map(String::from), cause })
    };
    let own = all.iter().map(|needed| ask(needed, resource, parent));
    let checks = resolved.into_iter().flat_map(|found| &found.checks);
    for allowed in
        own.chain(checks.map(|check| ask(&check.permission, check.resource.as_deref(), check.parent.as_deref())))
    {
        let allowed = allowed?;
        permit.granting_rules.push(allowed.basis);
        permit.row_filter = permit.row_filter.and(allowed.row_filter);
    }
    if let Some((first, others)) = any.split_first() {
        let mut others = others.iter().filter_map(|needed| ask(needed, resource, parent).ok());
        let allowed = ask(first, resource, parent).or_else(|denial| others.next().ok_or(denial))?;
        permit.granting_rules.push(allowed.basis);
        permit.row_filter = permit
            .row_filter
            .and(RowFilter::any([allowed.row_filter].into_iter().chain(others.map(|other| other.row_filter))));
    }
    permit.row_filter = permit.row_filter.and(principal.confinement().map_err(Denial::ApiDenied)?);
    (permit.tenants, permit.row_filter) = tenant::choose(request, principal, requested, permit.row_filter)?;

    if route.options.credentials
        && let Some(role) = principal.narrowed_by()
    {
        return Err(Denial::WouldEscape(role));
    }
    if route.options.credentials
        && let Some((role, end)) = principal.ending_role()
    {
        return Err(Denial::WouldOutlast(role, end));
    }
    if let Some((role, field)) = principal.hidden_fields().next()
        && !route.options.restriction.unneeded
        && !route.options.handler.is_some_and(|handler| handler.hides_fields)
    {
        return Err(Denial::WouldShow(role, field));
    }
    if let RowFilter::Only(filter) = &permit.row_filter {
        (permit.credential_values, permit.residual) = split_filter(filter, request, route)?;
    }
    if resolved.is_none() && route.options.resolves() != Resolves::Nothing {
        return Err(Denial::Pending(permit.granting_rules, permit.row_filter, permit.tenants));
    }
    Ok(permit)
}

/// In shadow mode, lets a known caller's request go on although it was denied for this reason. The permit lends none
/// of the gateway's rights, and no tenant but the caller's own.
pub(crate) fn shadow_allow<'a>(
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
    requested: &RequestedTenants,
    reason: impl fmt::Display,
) -> Option<Permit<'a>> {
    let route = principal.caller().and_then(|_| shadow::route_of(request))?;
    let (tenants, _) = tenant::choose(request, principal, requested, principal.tenants()).ok()?;
    Some(Permit { tenants, shadowed: Some(reason.to_string()), ..Permit::bare(request, route, principal) })
}

/// Splits a restriction into the values that the upstream credential carries, and what the gateway must meet itself.
fn split_filter(
    filter: &Filter,
    request: &Routed,
    route: &Route,
) -> Result<(Option<Vec<String>>, RowFilter), Denial<'static>> {
    let restriction = &route.options.restriction;
    let (credential_values, rest) = match &request.gate().credential_column {
        Some(column) => filter.split_off(column),
        None => (None, Some(filter.clone())),
    };
    // To an upstream, an empty list may mean "no limit".
    if credential_values.as_ref().is_some_and(Vec::is_empty) {
        return Err(Denial::NoObjects);
    }
    let unmet = |why: String| Denial::Unmet { filter: filter.clone(), why };
    match if restriction.credential { rest } else { Some(filter.clone()) } {
        None => Ok((credential_values, RowFilter::Everything)),
        Some(_) if route.options.credentials => Err(unmet("a credential of the upstream's would be free of it".into())),
        Some(_) if restriction.unneeded => Ok((credential_values, RowFilter::Everything)),
        Some(rest) => restriction.can_meet(&rest).map(|()| (credential_values, RowFilter::Only(rest))).map_err(unmet),
    }
}

impl<'a> Permit<'a> {
    fn bare(request: &'a Routed<'a>, route: &'a Route, principal: &'a Principal<'a>) -> Self {
        let (row_filter, residual) = (RowFilter::Everything, RowFilter::Everything);
        let (edited_path, granting_rules, credential_values, shadowed) = Default::default();
        Self {
            request,
            route,
            principal,
            edited_path,
            granting_rules,
            tenants: Vec::new(),
            row_filter,
            credential_values,
            residual,
            shadowed,
        }
    }

    /// In the order in which they are to be met. With a residual filter there is at least one that enforces it.
    pub(crate) fn obligations(&self) -> Vec<Obligation<'_>> {
        let (options, mut all) = (&self.route.options, Vec::new());
        if self.is_shadowed() {
            return all;
        }
        all.extend(options.handler.map(Obligation::Handler));
        all.extend(options.respond.as_ref().map(Obligation::Respond));
        all.extend(options.visible.as_ref().map(Obligation::VisibleRows));
        let Some(filter) = self.residual_filter() else { return all };
        // No `..` here, so that a new key does not compile until it is listed.
        let Restriction { lookup, body, query, reply, unneeded: _, credential: _ } = &options.restriction;
        all.extend(lookup.as_ref().map(Obligation::Lookup));
        all.extend(body.as_ref().map(|check| Obligation::Body(filter, check)));
        all.extend(query.as_ref().map(|query| match query {
            Pushdown::Parameters(parameters) => Obligation::Parameters(filter, parameters),
            Pushdown::Dialect(dialect) => Obligation::Dialect(*dialect),
        }));
        all.extend(reply.as_ref().map(|rows| match query {
            Some(Pushdown::Parameters(_)) => Obligation::VerifyReply(rows),
            _ => Obligation::FilterReply(rows),
        }));
        all
    }

    /// Nothing in a WebSocket is inspected, so the request that opens it must meet every obligation.
    pub(crate) fn allows_websocket(&self) -> bool {
        self.obligations().iter().all(|it| matches!(it, Obligation::Dialect(dialect) if dialect.confines_websocket))
    }

    /// The path that the upstream gets.
    pub(crate) fn path(&self) -> &CanonicalPath<'a> {
        self.edited_path.as_ref().unwrap_or(self.request.path())
    }

    /// Whether policy says no, and only shadow mode lets the request go on.
    pub(crate) fn is_shadowed(&self) -> bool {
        self.shadowed.is_some()
    }

    pub(crate) fn request(&self) -> &'a Routed<'a> {
        self.request
    }

    pub(crate) fn route(&self) -> &'a Route {
        self.route
    }

    pub(crate) fn principal(&self) -> &'a Principal<'a> {
        self.principal
    }

    /// The rules that allowed, one for each permission.
    pub(crate) fn granting_rules(&self) -> &[Basis<'a>] {
        &self.granting_rules
    }

    /// The tenants that the request is for. There are none on a public route, or on an API without tenants.
    pub(crate) fn tenants(&self) -> &[String] {
        &self.tenants
    }

    /// The header that tells the upstream of them.
    pub(crate) fn tenant_header(&self) -> Option<(HeaderName, HeaderValue)> {
        self.request.gate().tenant_header.as_ref()?.naming(&self.tenants)
    }

    /// The objects on which the caller has a further permission, in each of the request's tenants.
    pub(crate) fn ask(&self, question: Question) -> Option<RowFilter> {
        let held = self.principal.ask(question).ok()?.row_filter;
        match self.tenants.as_slice() {
            [] if !self.principal.policy().has_tenants() => Some(held),
            [] => held.in_tenant(None),
            all => all.iter().try_fold(RowFilter::Everything, |all, one| Some(all.and(held.in_tenant(Some(one))?))),
        }
    }

    /// The objects that the request may touch.
    pub(crate) fn row_filter(&self) -> &RowFilter {
        &self.row_filter
    }

    /// The part of the row filter that the upstream's credential does not carry, and the gateway must enforce.
    pub(crate) fn residual_filter(&self) -> Option<&Filter> {
        self.residual.filter()
    }

    /// Whether the residual filter admits an object.
    pub(crate) fn admits(&self, object: &serde_json::Map<String, serde_json::Value>) -> bool {
        self.residual.admits(object, &self.request.gate().policy.definition().columns)
    }

    /// The values of the gate's `credential_column` to which the upstream credential must be limited. Never empty.
    pub(crate) fn credential_values(&self) -> Option<&[String]> {
        self.credential_values.as_deref()
    }
}

/// The reason for the operator.
impl fmt::Display for Permit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(reason) = &self.shadowed {
            return f.write_str(reason);
        }
        if self.granting_rules.is_empty() {
            return f.write_str(if self.request.is_public() { PUBLIC } else { "the route needs only a credential" });
        }
        Basis::list(&self.granting_rules).fmt(f)
    }
}
