//! The one function that says whether a request may go on, and makes it fit to go.
//!
//! The proxy, forward-auth, the re-check of an open stream, a candidate, [`GateLayer`](crate::GateLayer) and every command
//! and page that answers a question about a request call [`authorize`]. They differ only in what they can offer it, as a
//! [`Driver`]. A step that lacks its input is reported as open, and is never counted as passed.
//!
//! This module has no children, so nothing else can make an [`Enforced`].

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;

use crate::config::Api;
use crate::enforce::{
    BadHead, Changes, Dialect, Handler, Input, InspectError, LookupClient, LookupLog, Original, PostDecision,
    PreDecision, Refusal, ResponsePlan, Result, UpstreamRequest, body, restrictions, templates,
};
use crate::engine::caller::UPSTREAM;
use crate::engine::filter::RowFilter;
use crate::engine::gate::{
    Denial, Obligation, Permit, RequestedTenants, ResolvedAttributes, Routed, decide, shadow_allow,
};
use crate::engine::policy::{Basis, Principal};
use crate::engine::route::{CanonicalPath, Pushdown, Resolves};
use crate::identity::Credential;
use crate::products;
use crate::source::lock;
use crate::upstream::{Client, RequestBody};

/// What a caller of [`authorize`] can do.
#[derive(Clone, Copy)]
pub(crate) struct Driver<'d> {
    pub(crate) api: &'d Api,
    /// Something else forwards the request as it came, so whatever would have to be changed is refused.
    pub(crate) is_check_only: bool,
    /// If the API is in shadow mode, a request that policy denies may go on.
    pub(crate) allows_shadow: bool,
    /// The client asks for a WebSocket.
    pub(crate) upgrades: bool,
    pub(crate) lookups: Lookups<'d>,
    /// Stands in for the attributes that cannot be resolved now, as from an audit record.
    pub(crate) recorded: Option<&'d ResolvedAttributes>,
}

/// Who answers a request's look-ups.
#[derive(Clone, Copy)]
pub(crate) enum Lookups<'d> {
    Upstream(&'d Client),
    /// What the upstream said when the same request was first authorized, if it was asked.
    Logged(Option<&'d Arc<LookupLog>>),
}

/// A permitted request whose obligations are met, or are planned for its reply. It can no longer be changed.
#[must_use]
pub struct Enforced<'a> {
    permit: Permit<'a>,
    outgoing: &'a mut UpstreamRequest,
    /// What the client put into the API's tenant header.
    requested_tenants: Option<String>,
    /// Most requests are decided by their path alone, and have none.
    inspection: Option<Box<Inspection<'a>>>,
}

struct Inspection<'a> {
    original: Original,
    changes: Changes,
    resolved: Option<ResolvedAttributes>,
    lookups: Arc<LookupLog>,
    plan: ResponsePlan,
    reads_reply: bool,
    /// What would have been the answer but for shadow mode.
    shadowed: Option<Refusal<'a>>,
}

/// What it takes to make a permit again on another thread, since a permit borrows from its request.
pub(crate) struct Detached {
    resolved: Option<ResolvedAttributes>,
    tenants: RequestedTenants,
    row_filter: RowFilter,
}

/// How far the inspection of a request came, for the record of a refusal.
#[derive(Default)]
struct Progress<'a> {
    resolved: Option<ResolvedAttributes>,
    so_far: Option<(Vec<Basis<'a>>, RowFilter)>,
    tenants: Vec<String>,
}

/// A request that is refused, or that could not be taken to its end.
pub(crate) struct Rejected<'a> {
    pub(crate) refusal: Refusal<'a>,
    pub(crate) resolved: Option<ResolvedAttributes>,
    /// The rules that had allowed it so far, and within which filter.
    pub(crate) so_far: Option<(Vec<Basis<'a>>, RowFilter)>,
    /// The tenants in which they had, and what the client put into the API's tenant header.
    pub(crate) tenants: Vec<String>,
    pub(crate) requested_tenants: Option<String>,
    /// The body as the client sent it, and the upstream's answers, as far as steps have fetched them.
    pub(crate) body: Option<Bytes>,
    pub(crate) lookups: Option<Arc<LookupLog>>,
}

/// All that the gateway does to a request and its reply, for comparing two runs. The default is nothing.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Effect {
    tenants: Vec<String>,
    filter: Option<String>,
    path: Option<String>,
    changes: Changes,
    reads_reply: bool,
}

/// `principal` must come from the policy of the API that routed the request.
pub(crate) async fn authorize<'a>(
    driver: Driver<'_>,
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
    outgoing: &'a mut UpstreamRequest,
) -> Result<Enforced<'a>, Box<Rejected<'a>>> {
    let text = request.gate().tenant_header.as_ref().and_then(|header| header.requested(&outgoing.headers));
    let requested = RequestedTenants { text, is_exact: driver.is_check_only };
    match authorize_for(driver, request, principal, &requested, outgoing).await {
        Ok(enforced) => Ok(Enforced { requested_tenants: requested.text, ..enforced }),
        Err(rejected) => Err(Box::new(Rejected { requested_tenants: requested.text, ..*rejected })),
    }
}

async fn authorize_for<'a>(
    driver: Driver<'_>,
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
    requested: &RequestedTenants,
    outgoing: &'a mut UpstreamRequest,
) -> Result<Enforced<'a>, Box<Rejected<'a>>> {
    if driver.is_check_only {
        check_spelling(outgoing.raw_path(), request).map_err(Rejected::new)?;
    }
    let mut enforced = match decide(request, principal, requested, None) {
        Ok(permit) if driver.has_nothing_to_do(&permit) => {
            Enforced { permit, outgoing, requested_tenants: None, inspection: None }
        }
        Err(denial) if !matches!(denial, Denial::Pending(..)) && !driver.is_shadow() => {
            return Err(Rejected::new(denied(denial, principal)));
        }
        first => Box::pin(inspect(driver, request, principal, requested, first, outgoing)).await?,
    };
    if !driver.api.allows_method_parameter
        && let Err(error) = enforced.outgoing.refuse_method_parameter().await
    {
        let (body, lookups) = (enforced.outgoing.body_as_received().cloned(), enforced.lookups().cloned());
        let resolved = enforced.inspection.take().and_then(|inspection| inspection.resolved);
        return Err(Box::new(Rejected { resolved, body, lookups, ..*Rejected::new(error) }));
    }
    Ok(enforced)
}

/// For a driver that asks no upstream and has no body that is still to arrive, and so nothing to wait for.
pub(crate) fn authorize_now<'a>(
    driver: Driver<'_>,
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
    outgoing: &'a mut UpstreamRequest,
) -> Result<Enforced<'a>, Box<Rejected<'a>>> {
    let outcome = authorize(driver, request, principal, outgoing).now_or_never();
    outcome.unwrap_or_else(|| Err(Rejected::new(InspectError::Needs(Input::Body))))
}

/// For a request that the `first` decision, by its path alone, does not settle.
async fn inspect<'a>(
    driver: Driver<'_>,
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
    requested: &RequestedTenants,
    first: Result<Permit<'a>, Denial<'a>>,
    outgoing: &'a mut UpstreamRequest,
) -> Result<Enforced<'a>, Box<Rejected<'a>>> {
    let (original, mut progress) = (outgoing.original(), Progress::default());
    let log = Arc::default();
    progress.tenants = match &first {
        Ok(permit) => permit.tenants().to_vec(),
        Err(Denial::Pending(.., tenants)) => tenants.clone(),
        Err(_) => Vec::new(),
    };
    let lookups = driver.lookup_client(outgoing, &progress.tenants, &log);
    let outcome = run_steps(driver, request, principal, first, outgoing, &lookups, &mut progress).await;
    let (Progress { resolved, so_far, tenants }, lookups) = (progress, Arc::new(std::mem::take(&mut *lock(&log))));
    // A path edit alone has no bearing on the decision, so the audit record gets no findings for it.
    let resolved = resolved.filter(|resolved| resolves(request) || !resolved.checks.is_empty());
    let (permit, plan, shadowed) = match outcome {
        Ok((permit, plan)) => (permit, plan, None),
        Err(refusal) => {
            let may_go_on = driver.is_shadow() && refusal.is_about_rights();
            let Some(permit) = may_go_on.then(|| shadow_allow(request, principal, requested, &refusal)).flatten()
            else {
                let (body, lookups) = (outgoing.body_as_received().cloned(), Some(lookups));
                return Err(Box::new(Rejected { resolved, so_far, tenants, body, lookups, ..*Rejected::new(refusal) }));
            };
            (permit, ResponsePlan::default(), Some(refusal))
        }
    };
    if shadowed.is_some() || driver.is_check_only {
        outgoing.restore(&original);
    }
    // In shadow mode the request has only the rights of the caller's own key at the upstream.
    let is_upstreams = principal.caller().is_some_and(|caller| caller.source == UPSTREAM);
    if shadowed.is_some() && is_upstreams && driver.api.route_parameter.is_none() {
        outgoing.restore_credential_in_query();
    }
    let (changes, reads_reply) = (outgoing.changes_since(&original), plan.reads_reply());
    let inspection = Inspection { original, changes, resolved, lookups, plan, reads_reply, shadowed };
    Ok(Enforced { permit, outgoing, requested_tenants: None, inspection: Some(Box::new(inspection)) })
}

/// Resolves the attributes, decides with them, and meets the obligations.
async fn run_steps<'a>(
    driver: Driver<'_>,
    request: &'a Routed<'a>,
    principal: &'a Principal<'a>,
    first: Result<Permit<'a>, Denial<'a>>,
    outgoing: &mut UpstreamRequest,
    lookups: &LookupClient,
    progress: &mut Progress<'a>,
) -> Result<(Permit<'a>, ResponsePlan), Refusal<'a>> {
    // Nobody causes a look-up, or has a body read, who could not be allowed.
    let (granting_rules, row_filter) = match first {
        Ok(permit) => (permit.granting_rules().to_vec(), permit.row_filter().clone()),
        Err(Denial::Pending(granting_rules, row_filter, _)) => (granting_rules, row_filter),
        Err(denial) => return Err(denied(denial, principal)),
    };
    let is_restricted = row_filter.filter().is_some();
    progress.so_far = Some((granting_rules, row_filter));

    outgoing.settle_headers();
    let step = PreDecision { request, principal, outgoing, lookups };
    let (resolved, lacking) = match resolve(driver, step, is_restricted).await {
        Err(InspectError::Needs(_)) if driver.is_check_only => return Err(needs_proxy(is_restricted)),
        Err(InspectError::Needs(input)) if driver.recorded.is_some() => (driver.recorded.cloned(), Some(input)),
        outcome => (outcome?, None),
    };

    (progress.resolved, progress.so_far) = (resolved, None);
    // The look-ups were made in these tenants, so the request goes to no others.
    let tenants = RequestedTenants::exactly(&progress.tenants);
    let permit =
        decide(request, principal, &tenants, progress.resolved.as_ref()).map_err(|denial| denied(denial, principal))?;
    progress.so_far = Some((permit.granting_rules().to_vec(), permit.row_filter().clone()));

    // The decision comes first, so that only a caller who may touch every object learns that this one exists.
    if let Some(field) = progress.resolved.as_ref().and_then(|resolved| resolved.broken_link.clone()) {
        return Err(InspectError::BrokenLink(field).into());
    }
    // Recorded attributes can settle the decision, but the later steps rely on what resolving does to the request.
    if let Some(input) = lacking {
        return Err(InspectError::Needs(input).into());
    }
    let plan = meet_obligations(driver, PostDecision { permit: &permit, outgoing, lookups }).await?;
    Ok((permit, plan))
}

/// Reads what the decision needs from the request's parameters and body, and from the upstream.
async fn resolve(driver: Driver<'_>, step: PreDecision<'_>, is_restricted: bool) -> Result<Option<ResolvedAttributes>> {
    let PreDecision { request, principal, outgoing, lookups } = step;
    let options = &request.route().ok_or_else(InspectError::unfit_route)?.options;
    // No decision on a public route needs them, and its callers must not cause look-ups.
    if request.is_public() && resolves(request) {
        return Ok(None);
    }
    let by_handler = options.handler.map(|info| handler(info.name)).transpose()?.and_then(|handler| handler.resolve);
    let by_dialect = match options.restriction.query {
        Some(Pushdown::Dialect(info)) if is_restricted => dialect(info.name)?.resolve,
        _ => None,
    };
    let mut resolved = None;
    if resolves(request) || by_handler.or(by_dialect).is_some() {
        if driver.is_check_only || outgoing.is_query_unknown {
            return Err(InspectError::Needs(Input::Parameters));
        }
        let all = resolved.insert(match resolves(request) {
            true => templates::resolve(PreDecision { request, principal, outgoing, lookups }).await?,
            false => ResolvedAttributes::default(),
        });
        for step in by_handler.into_iter().chain(by_dialect) {
            all.merge(step(PreDecision { request, principal, outgoing, lookups }).await?);
        }
    }
    if let Some(permission) = driver.websocket_permission() {
        resolved.get_or_insert_default().require(permission, None);
    }
    Ok(resolved)
}

/// Each obligation is met, or ends the request.
async fn meet_obligations(driver: Driver<'_>, step: PostDecision<'_>) -> Result<ResponsePlan, Refusal<'static>> {
    let PostDecision { permit, outgoing, lookups } = step;
    let obligations = permit.obligations();
    if driver.is_check_only {
        let is_restricted = permit.residual_filter().is_some() || permit.credential_values().is_some();
        if is_restricted || products::needs_proxy(permit.route()) {
            return Err(needs_proxy(is_restricted));
        }
    }
    if outgoing.is_query_unknown && !obligations.is_empty() {
        return Err(InspectError::Needs(Input::Parameters).into());
    }
    let (mut plan, mut stored) = (ResponsePlan::default(), None);
    for obligation in obligations {
        let step = PostDecision { permit, outgoing, lookups };
        let next = match obligation {
            Obligation::Handler(info) => (handler(info.name)?.prepare)(step).await?,
            Obligation::Respond(response) => ResponsePlan::direct(response)?,
            Obligation::VisibleRows(visible) => restrictions::visible_rows(visible, outgoing).await?,
            Obligation::Lookup(lookup) => {
                stored = Some(restrictions::look_up(lookup, step).await?);
                continue;
            }
            Obligation::Body(filter, check) => {
                body::check(check, filter, stored.as_ref(), step).await?;
                continue;
            }
            Obligation::Parameters(filter, parameters) => {
                restrictions::push_down(filter, parameters, outgoing).await?;
                continue;
            }
            Obligation::Dialect(info) => (dialect(info.name)?.enforce)(step).await?,
            Obligation::VerifyReply(rows) => restrictions::verified_rows(rows, step).await?,
            Obligation::FilterReply(rows) => restrictions::admitted_rows(rows, step).await?,
        };
        plan = plan.then(next)?;
    }
    if plan.reads_reply() {
        if driver.is_check_only {
            return Err(needs_proxy(false));
        }
        outgoing.ask_for_plain_reply();
    }
    Ok(plan)
}

/// The path that is forwarded must be the one that is judged.
fn check_spelling(raw: &str, request: &Routed) -> Result<(), BadHead> {
    if CanonicalPath::parse(raw)?.as_str() != raw {
        Err(BadHead::NotCanonical)
    } else if raw.ends_with('/') && !request.path().as_str().ends_with('/') {
        Err(BadHead::FinalSlash)
    } else {
        Ok(())
    }
}

fn denied<'a>(denial: Denial<'a>, principal: &Principal) -> Refusal<'a> {
    let may_a_credential_help = principal.caller().is_none() && !matches!(denial, Denial::Closed(_));
    if may_a_credential_help { Refusal::Unauthenticated(denial) } else { Refusal::Denied(denial) }
}

fn needs_proxy(is_restricted: bool) -> Refusal<'static> {
    if is_restricted { Refusal::FilterNeedsProxy } else { Refusal::RouteNeedsProxy }
}

fn resolves(request: &Routed) -> bool {
    request.route().is_some_and(|route| route.options.resolves() != Resolves::Nothing)
}

fn handler(name: &str) -> Result<&'static Handler> {
    products::handler(name).ok_or_else(InspectError::unfit_route)
}

fn dialect(name: &str) -> Result<&'static Dialect> {
    products::dialect(name).ok_or_else(InspectError::unfit_route)
}

impl<'d> Driver<'d> {
    /// One that only asks what the gateway would do: it makes no look-up, and enforces an API that is in shadow mode.
    pub(crate) fn offline(api: &'d Api) -> Self {
        let is_check_only = api.is_forward_auth_only;
        Self {
            api,
            is_check_only,
            allows_shadow: false,
            upgrades: false,
            lookups: Lookups::Logged(None),
            recorded: None,
        }
    }

    /// What an ingress adds to a request is beyond the gateway's control, and must not be lent to one that is denied.
    pub(crate) fn is_shadow(&self) -> bool {
        self.allows_shadow && self.api.is_shadow() && !(self.is_check_only && self.api.ingress_adds_credential)
    }

    fn has_nothing_to_do(&self, permit: &Permit) -> bool {
        permit.obligations().is_empty()
            && self.websocket_permission().is_none()
            && !(self.is_check_only && permit.credential_values().is_some())
    }

    fn websocket_permission(&self) -> Option<&'d str> {
        self.api.websocket_permission.as_deref().filter(|_| self.upgrades)
    }

    fn lookup_client(
        &self,
        outgoing: &UpstreamRequest,
        tenants: &[String],
        log: &Arc<Mutex<LookupLog>>,
    ) -> LookupClient {
        match (self.lookups, &self.api.upstream) {
            (Lookups::Upstream(client), Some(upstream)) => LookupClient::Live {
                client: client.clone(),
                upstream: Arc::clone(upstream),
                presented: outgoing.credential.as_ref().and_then(Credential::header).cloned(),
                tenant: self.api.gate.tenant_header.as_ref().and_then(|header| header.naming(tenants)),
                quota: outgoing.quota,
                log: Arc::downgrade(log),
            },
            (Lookups::Upstream(_), None) => LookupClient::Replay(None),
            (Lookups::Logged(earlier), _) => LookupClient::Replay(earlier.cloned()),
        }
    }
}

impl<'a> Enforced<'a> {
    pub(crate) fn permit(&self) -> &Permit<'a> {
        &self.permit
    }

    pub(crate) fn outgoing(&self) -> &UpstreamRequest {
        self.outgoing
    }

    pub(crate) fn requested_tenants(&self) -> Option<&str> {
        self.requested_tenants.as_deref()
    }

    pub(crate) fn resolved(&self) -> Option<&ResolvedAttributes> {
        self.inspection.as_ref()?.resolved.as_ref()
    }

    pub(crate) fn shadowed(&self) -> Option<&Refusal<'a>> {
        self.inspection.as_ref()?.shadowed.as_ref()
    }

    /// `None` if the request was decided by its path alone.
    pub(crate) fn lookups(&self) -> Option<&Arc<LookupLog>> {
        Some(&self.inspection.as_ref()?.lookups)
    }

    /// What could still make the gateway refuse.
    pub(crate) fn open_steps(&self) -> impl Iterator<Item = Input> {
        let reads_reply = self.inspection.as_ref().is_some_and(|inspection| inspection.reads_reply);
        self.outgoing.has_skipped_body().then_some(Input::Body).into_iter().chain(reads_reply.then_some(Input::Reply))
    }

    pub(crate) fn effect(&self) -> Effect {
        let (permit, inspection) = (&self.permit, self.inspection.as_ref());
        Effect {
            tenants: permit.tenants().to_vec(),
            filter: permit.row_filter().filter().map(ToString::to_string),
            path: (permit.path() != permit.request().path()).then(|| permit.path().as_str().into()),
            changes: inspection.map(|inspection| inspection.changes.clone()).unwrap_or_default(),
            reads_reply: inspection.is_some_and(|inspection| inspection.reads_reply),
        }
    }

    pub(crate) fn detach(&self) -> Detached {
        let tenants = RequestedTenants::exactly(self.permit.tenants());
        Detached { resolved: self.resolved().cloned(), tenants, row_filter: self.permit.row_filter().clone() }
    }

    /// The request as the client sent it, to be authorized again for the same tenants.
    pub(crate) fn copy_as_sent(&self) -> UpstreamRequest {
        let mut copy = self.outgoing.copy_as_sent(self.inspection.as_ref().map(|inspection| &inspection.original));
        self.permit.tenant_header().map(|(name, value)| copy.headers.insert(name, value));
        copy
    }

    /// The body as the client sent it, unless it is longer than `limit`.
    pub(crate) async fn received(&mut self, limit: usize) -> Result<Option<Bytes>> {
        self.outgoing.received(limit).await
    }

    /// The whole body, up to the API's limit.
    pub(crate) async fn body(&mut self) -> Result<Bytes> {
        self.outgoing.bytes().await
    }

    /// Takes out what is to be sent, together with what must be done to its reply.
    pub(crate) fn take(&mut self) -> (HeaderMap, RequestBody, ResponsePlan) {
        let (headers, body) = self.outgoing.take();
        let plan = self.inspection.as_mut().map(|inspection| std::mem::take(&mut inspection.plan));
        (headers, body, plan.unwrap_or_default())
    }
}

impl Effect {
    /// Whether a request that was sent with this effect may go on where it would now get the other. Access that has
    /// widened to all of its tenants' objects needs nothing that the request lacks.
    pub(crate) fn is_enough_for(&self, now: &Self) -> bool {
        self == now || *now == Self { tenants: self.tenants.clone(), ..Self::default() }
    }
}

impl Detached {
    /// `request` and `principal` must be made as the first ones were, from the same snapshot.
    pub(crate) fn permit<'a>(&self, request: &'a Routed<'a>, principal: &'a Principal<'a>) -> Option<Permit<'a>> {
        decide(request, principal, &self.tenants, self.resolved.as_ref())
            .ok()
            .filter(|permit| *permit.row_filter() == self.row_filter)
    }
}

impl<'a> Rejected<'a> {
    fn new(refusal: impl Into<Refusal<'a>>) -> Box<Self> {
        Box::new(Self {
            refusal: refusal.into(),
            resolved: None,
            so_far: None,
            tenants: Vec::new(),
            requested_tenants: None,
            body: None,
            lookups: None,
        })
    }

    /// What the step lacked at which the request stopped, if that is all that stopped it.
    pub(crate) fn open_step(&self) -> Option<Input> {
        if let Refusal::Inspection(InspectError::Needs(input)) = self.refusal { Some(input) } else { None }
    }
}
