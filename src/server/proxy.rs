//! The way of a request: API and route, caller, decision, audit, upstream.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use serde_json::Value;

use super::arrival::{Arrival, Facts, text};
use super::body::Body;
use super::refusal::Refusal;
use super::scene::Scene;
use super::stream::{self, Admission};
use super::worker::Worker;
use super::{Snapshot, cors};
use crate::caller::{Caller, UPSTREAM};
use crate::config::Api;
use crate::gate::{self, Permit, Routed};
use crate::identity::{AuthError, Credential, Presented};
use crate::policy::Standing;
use crate::route::CanonicalPath;
use crate::upstream::{Forward, Reply, UpstreamError, X_REQUEST_ID};

/// A reply is searched for the id of a new object only up to this size.
const MAX_PEEK_BYTES: u64 = 256 << 10;

/// The gateway as a tower service.
#[derive(Clone)]
pub(super) struct Proxy(Arc<Worker>);

/// How a request's way ends.
enum Outcome {
    Done(Response<Body>),
    /// The response may stay open, so the request will be judged again.
    Long(Response<Reply>, Admission, Duration),
}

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

    fn call(&mut self, Arrival { mut facts, headers, body, upgrade }: Arrival) -> Self::Future {
        let worker = Arc::clone(&self.0);
        Box::pin(async move {
            let snapshot = worker.state.snapshot.load_full();
            facts.follow_proxies(&headers, &snapshot.server.trusted_proxies);
            let outcome = pass(&worker, &snapshot, &facts, headers, body, upgrade.is_some()).await;
            let id = facts.id.clone();
            let mut response = match outcome {
                Ok(Outcome::Done(response)) => response,
                Ok(Outcome::Long(response, admission, idle)) => {
                    stream::open(worker, facts, admission, response, upgrade, idle)
                }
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
    mut headers: HeaderMap,
    body: Incoming,
    websocket: bool,
) -> Result<Outcome, Box<Response<Body>>> {
    let scene = Scene::new(worker, snapshot, facts);
    facts.check(&headers).map_err(|refusal| scene.refuse(&refusal))?;
    let (api, request) =
        locate(snapshot, facts).map_err(|(api, refusal)| api.map_or(scene, |api| scene.at(api)).refuse(&refusal))?;
    let scene = scene.at(api).routed(&request);
    if let Some(answer) = cors::preflight(api, facts, &headers) {
        return Ok(Outcome::Done(answer));
    }

    let Presented { credential, query } = api.carriers.take(&mut headers, facts.uri.query());
    let caller = identify(worker, snapshot, api, &request, credential.as_ref().map(Option::as_ref)).await;
    let caller = caller.map_err(|refusal| scene.refuse(&refusal))?;
    let standing = api.gate.policy.standing(caller.as_deref());
    let scene = scene.by(&standing);
    let permit = judge(&request, &standing).map_err(|refusal| scene.refuse(&refusal))?;
    let upstream = api.upstream.as_ref().ok_or_else(|| scene.refuse(&Refusal::NoApi))?;
    let ticket = scene.admit(&permit)?;

    let credential = credential.unwrap_or_default();
    let is_upstreams = caller.as_ref().is_some_and(|caller| caller.source == UPSTREAM);
    let forward = Forward {
        headers,
        query: query.as_deref(),
        body: body.into(),
        websocket,
        request_id: facts.id.clone(),
        client_address: facts.address.clone(),
        host: facts.public_host.clone(),
        scheme: facts.scheme.clone(),
        presented: credential.as_ref().and_then(Credential::header),
        own_key: credential.as_ref().filter(|_| is_upstreams).and_then(Credential::key),
    };
    let mut response = match upstream.forward(&worker.client, &permit, forward).await {
        Ok(response) => response,
        Err(error) => return Err(ticket.fail(error)),
    };
    cors::admit(api, facts, response.headers_mut());

    if let Some(field) = permit.route().traits.reply_id.as_ref().filter(|_| is_worth_a_peek(&response)) {
        return match Box::pin(peek(response, field, upstream.timeout)).await {
            Ok((response, id)) => Ok(Outcome::Done(ticket.close(response, id.as_deref()))),
            Err(error) => Err(ticket.fail(error)),
        };
    }
    let response = ticket.close(response, None);
    Ok(match stream::is_long(&response) {
        true => Outcome::Long(
            response,
            Admission { credential, api: api.gate.name.clone(), reach: permit.reach().clone() },
            upstream.idle_timeout,
        ),
        false => Outcome::Done(response.map(|reply| Body::relay(reply, upstream.idle_timeout, None))),
    })
}

/// Makes the path canonical, and finds its API and route. A refusal comes with the API whose clients will read it.
pub(super) fn locate<'a>(
    snapshot: &'a Snapshot,
    facts: &'a Facts,
) -> Result<(&'a Api, Routed<'a>), (Option<&'a Api>, Refusal<'a>)> {
    let choose = |path: &CanonicalPath<'a>| gate::choose(&snapshot.config.apis, text(facts.host.as_ref()), path);
    let path = CanonicalPath::parse(facts.uri.path()).map_err(|error| {
        let sound_start = facts
            .uri
            .path()
            .rmatch_indices('/')
            .take(32)
            .find_map(|(at, _)| CanonicalPath::parse(facts.uri.path().get(..=at)?).ok());
        (sound_start.and_then(|start| choose(&start)).map(|(api, _)| api), Refusal::BadPath(error))
    })?;
    let (api, path) = choose(&path).ok_or((None, Refusal::NoApi))?;
    Ok((api, api.gate.route(&facts.method, path).map_err(|error| (Some(api), Refusal::BadPath(error)))?))
}

/// A bad credential is refused, never taken for a guest. On a public route it is not looked at.
pub(super) async fn identify(
    worker: &Worker,
    snapshot: &Snapshot,
    api: &Api,
    request: &Routed<'_>,
    credential: Result<Option<&Credential>, &AuthError>,
) -> Result<Option<Arc<Caller>>, Refusal<'static>> {
    match credential {
        _ if request.is_public() => Ok(None),
        Ok(None) => Ok(None),
        Ok(Some(credential)) => api
            .accepted
            .identify(credential, &snapshot.keys, &worker.state.tokens, &worker.client)
            .await
            .map(Some)
            .map_err(Refusal::Credential),
        Err(error) => Err(Refusal::Credential(error.clone())),
    }
}

pub(super) fn judge<'a>(request: &'a Routed<'a>, standing: &'a Standing<'a>) -> Result<Permit<'a>, Refusal<'a>> {
    gate::decide(request, standing).map_err(if standing.caller().is_some() {
        Refusal::Denied
    } else {
        Refusal::Unauthenticated
    })
}

fn is_worth_a_peek(response: &Response<Reply>) -> bool {
    response.status().is_success()
        && response.body().size_hint().exact().is_some_and(|length| (1..=MAX_PEEK_BYTES).contains(&length))
}

/// Reads a short reply whole, and finds the field that names the object which it made.
async fn peek(
    response: Response<Reply>,
    field: &str,
    timeout: Duration,
) -> Result<(Response<Body>, Option<String>), UpstreamError> {
    let (head, reply) = response.into_parts();
    let bytes = tokio::time::timeout(timeout, reply.collect()).await.map_err(|_| UpstreamError::Timeout)??.to_bytes();
    let json: Value = serde_json::from_slice(&bytes).unwrap_or_default();
    let id = match field.split('.').try_fold(&json, |value, step| value.get(step)) {
        Some(Value::String(id)) => Some(id.clone()),
        Some(Value::Number(id)) => Some(id.to_string()),
        _ => None,
    };
    Ok((Response::from_parts(head, bytes.into()), id))
}
