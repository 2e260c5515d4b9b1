//! The way of a request: API and route, caller, decision, obligations, audit, upstream.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::Response;

use super::arrival::{Arrival, Facts, text};
use super::body::Body;
use super::deliver::{Outcome, deliver};
use super::judging::{Unrouted, identify, judge, locate};
use super::refusal::Refusal;
use super::scene::Scene;
use super::state::{Snapshot, Worker};
use super::ticket::Ticket;
use super::{cors, stream};
use crate::config::Api;
use crate::gate::{self, Denial};
use crate::identity::{AuthError, Credential, Presented};
use crate::inspect::{self, Asker, Draft, Plan};
use crate::products;
use crate::route::CanonicalPath;
use crate::upstream::X_REQUEST_ID;

/// The gateway as a tower service.
#[derive(Clone)]
pub(super) struct Proxy(Arc<Worker>);

impl Proxy {
    pub(super) fn new(worker: Arc<Worker>) -> Self {
        Self(worker)
    }
}

impl tower::Service<Arrival> for Proxy {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Body>, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Arrival { mut facts, mut draft, upgrade }: Arrival) -> Self::Future {
        let worker = Arc::clone(&self.0);
        Box::pin(async move {
            let snapshot = worker.state.snapshot.load_full();
            facts.follow_proxies(&draft.headers, &snapshot.server.trusted_proxies);
            let outcome = match read_head(&snapshot, &mut facts, &mut draft).await {
                Ok(()) => pass(&worker, &snapshot, &facts, &mut draft, upgrade.is_some()).await,
                Err(unrouted) => Err(Scene::new(&worker, &snapshot, &facts).refuse_unrouted(unrouted)),
            };
            let id = facts.id.clone();
            let mut response = match outcome {
                Ok(Outcome::Done(response)) => response,
                Ok(Outcome::Long(long)) => stream::open(worker, facts, *long, upgrade),
                Err(refused) => *refused,
            };
            response.headers_mut().insert(X_REQUEST_ID, id);
            *response.version_mut() = http::Version::default();
            Ok(response)
        })
    }
}

/// Each step either goes on or ends in [`Scene::refuse`], which records the refusal and words it.
async fn pass(
    worker: &Worker,
    snapshot: &Snapshot,
    facts: &Facts,
    draft: &mut Draft,
    websocket: bool,
) -> Result<Outcome, Box<Response<Body>>> {
    let scene = Scene::new(worker, snapshot, facts);
    let (api, request) = locate(snapshot, facts).map_err(|unrouted| scene.refuse_unrouted(unrouted))?;
    let scene = scene.at(api).routed(&request);
    if let Some(answer) = cors::preflight(api, facts, &draft.headers) {
        return Ok(Outcome::Done(answer));
    }

    let taken = take_credential(api, draft);
    let caller = identify(worker, snapshot, api, &request, taken.as_ref().map(|()| draft.credential.as_ref())).await;
    let caller = caller.map_err(|refusal| scene.refuse(&refusal))?;
    let standing = api.gate.policy.standing(caller.as_deref());
    let mut scene = scene.by(&standing);

    let upstream = api.upstream.as_ref().ok_or_else(|| scene.refuse(&Refusal::NoApi))?;
    let asker = |draft: &Draft| {
        Asker::new(
            worker.client.clone(),
            Arc::clone(upstream),
            draft.credential.as_ref().and_then(Credential::header).cloned(),
        )
    };
    let findings;
    let permit = match judge(&request, &standing, None) {
        Err(Refusal::Denied(Denial::Needs(..)) | Refusal::Unauthenticated(Denial::Needs(..))) => {
            let asker = asker(draft);
            let found = Box::pin(inspect::find(&request, &standing, draft, &asker, products::handler)).await;
            findings = found.map_err(|stop| scene.refuse(&stop.into()))?;
            scene = scene.with(&findings);
            judge(&request, &standing, Some(&findings))
        }
        decided => decided,
    };
    let permit = permit.map_err(|refusal| scene.refuse(&refusal))?;

    let scene = Scene { restriction: permit.reach().filter(), ..scene };
    let (mut plan, is_inspected) = (Plan::default(), inspect::has_work(&permit));
    if is_inspected {
        let asker = asker(draft);
        plan = Box::pin(inspect::prepare(&permit, draft, &asker, products::handler))
            .await
            .map_err(|stop| scene.refuse(&stop.into()))?;
    }
    let ticket = Ticket::admit(scene, &permit)?;
    // Nothing in a WebSocket is inspected, so none is opened where something has to be.
    deliver(ticket, upstream, draft, plan, websocket && !is_inspected).await
}

/// Refuses an ambiguous head. Where the API's clients name the method in a header, or the route in a parameter, that
/// is taken out of the request here, so that what is judged is what is sent.
async fn read_head<'a>(snapshot: &'a Snapshot, facts: &mut Facts, draft: &mut Draft) -> Result<(), Unrouted<'a>> {
    facts.check(&draft.headers).map_err(|refusal| (None, refusal))?;
    let apis = &snapshot.config.apis;
    if apis.iter().all(|api| api.method_header.is_none() && api.route_parameter.is_none()) {
        return Ok(());
    }
    let path = CanonicalPath::parse(facts.uri.path()).ok();
    let Some((api, _)) = path.and_then(|path| gate::choose(apis, text(facts.host.as_ref()), &path)) else {
        return Ok(());
    };
    if let Some(name) = &api.method_header {
        facts.follow_override(&draft.headers, name).map_err(|refusal| (Some(api), refusal))?;
        draft.headers.remove(name);
        draft.method = facts.method.clone();
    }
    if let Some(name) = &api.route_parameter {
        draft.max_body = api.max_body;
        let taking = draft.take_parameter(name, api.splits_at_semicolons);
        facts.selector = Box::pin(taking).await.map_err(|stop| (Some(api), stop.into()))?;
    }
    Ok(())
}

/// Moves the credential out of the headers and the query, into its own field of the draft.
fn take_credential(api: &Api, draft: &mut Draft) -> Result<(), AuthError> {
    let (headers, query) = draft.headers_and_query();
    let Presented { credential, changed_query } = api.carriers.take(headers, query);
    if let Some(query) = changed_query {
        draft.set_query(Some(query));
    }
    draft.max_body = api.max_body;
    credential.map(|credential| draft.credential = credential)
}
