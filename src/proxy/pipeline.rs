//! The way of a request, from top to bottom. The [layers](super::layers) stand around it.
//!
//! ```text
//! Request → Routed → Principal → Permit → Enforced → Audited → upstream
//! ```
//!
//! Each of these types is made by one function alone, from the one before it. A step that fails ends in
//! [`RequestContext::refuse`], which records the refusal and answers it.

use http::header::{CONNECTION, EXPECT, UPGRADE};
use http::{HeaderValue, Response};

use super::audited::audit;
use super::authenticate::{RenewedCookie, authenticate, limit_rate, sign_in};
use super::body::{Body, Refused};
use super::candidate::Observer;
use super::context::RequestContext;
use super::forward::forward;
use super::in_flight::limit_in_flight;
use super::listener::unauthenticated::QueueEntry;
use super::request::{Exchange, IncomingRequest};
use super::routing::{follow_overrides, route};
use super::{admin, forward_auth};
use crate::authorize::{Driver, Lookups, authorize};
use crate::config::ListenerKind;
use crate::enforce::{Refusal, UpstreamRequest};

pub(super) async fn respond(mut exchange: Box<Exchange>) -> Response<Body> {
    let Exchange { connection, snapshot, incoming: IncomingRequest { info, outgoing, .. }, cost } = &mut *exchange;
    let awaits_continue = outgoing.has_body() && outgoing.headers.contains_key(EXPECT);
    let followed = follow_overrides(snapshot, info, outgoing).await;
    let context = RequestContext::new(&connection.worker, snapshot, info);
    let mut cookie = None;
    let outcome = match followed {
        Ok(()) => handle(context, outgoing, &connection.activity.entry, *cost, &mut cookie).await,
        Err(refusal) => Err(context.refuse_unrouted(&refusal)),
    };
    let mut response = outcome.unwrap_or_else(|refused| *refused);
    if let Some(cookie) = cookie {
        cookie.add_to(response.headers_mut());
    }
    // Such a client may or may not send its body now, so nobody can tell where its next request starts.
    if awaits_continue && !response.status().is_success() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    *response.version_mut() = http::Version::default();
    response
}

async fn handle(
    context: RequestContext<'_>,
    outgoing: &mut UpstreamRequest,
    connection: &QueueEntry,
    cost: usize,
    cookie: &mut Option<RenewedCookie>,
) -> Result<Response<Body>, Refused> {
    let listener = context.info.listener_kind;

    // Request → Routed
    let (api, request) = route(context.snapshot, context.info).map_err(|refusal| context.refuse_unrouted(&refusal))?;
    let context = context.with_api(api).routed(&request).for_client(&outgoing.headers);
    if let Some(step) = sign_in::step(&context) {
        return Box::pin(step.take(context, api, outgoing)).await;
    }
    let mut candidate = Observer::of(context, api);

    // Routed → Principal
    let caller = authenticate(context, api, &request, outgoing, cookie).await?;
    let principal = api.gate.policy.principal(caller.as_deref());
    let context = context.with_principal(&principal);
    if caller.is_some() || listener == ListenerKind::ForwardAuth {
        connection.leave();
    }
    limit_rate(context, api, &principal).await?;
    let in_flight = limit_in_flight(context, api, &principal, outgoing)?;
    if listener == ListenerKind::Proxy && api.upstream.is_none() {
        return Err(context.refuse(&Refusal::NoApi));
    }

    // Principal → Permit → Enforced
    let is_check_only = listener == ListenerKind::ForwardAuth;
    // An ingress may keep `Connection` out of its check, so there `Upgrade` alone counts.
    let upgrades = context.info.wants_websocket || (is_check_only && outgoing.headers.contains_key(UPGRADE));
    let lookups = Lookups::Upstream(&context.worker.client);
    let driver = Driver { api, is_check_only, allows_shadow: true, upgrades, lookups, recorded: None };
    candidate.iter_mut().for_each(|candidate| candidate.copy(outgoing));
    let outcome = authorize(driver, &request, &principal, outgoing).await;
    candidate.into_iter().for_each(|candidate| candidate.finish(driver, caller.as_ref(), &outcome));
    let enforced = outcome.map_err(|rejected| context.reject(&rejected))?;
    connection.note_allowed(cost);

    // Enforced → Audited → upstream
    match listener {
        ListenerKind::Proxy => forward(audit(context, enforced, in_flight).await?).await,
        ListenerKind::ForwardAuth => Box::pin(forward_auth::allow(context, api, enforced)).await,
        ListenerKind::Admin => Box::pin(async { admin::serve(audit(context, enforced, in_flight).await?).await }).await,
    }
}
