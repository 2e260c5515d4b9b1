//! The last steps of an admitted request: to the upstream, and its reply back through whatever the plan says.

use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response};
use http_body_util::{BodyExt, Either};
use hyper::body::Body as _;
use serde_json::Value;

use super::body::Body;
use super::stream::{self, Admission, Long};
use super::ticket::Ticket;
use crate::caller::UPSTREAM;
use crate::identity::Credential;
use crate::inspect::{self, Draft, Plan, Stop, json};
use crate::upstream::{Forward, Reply, Upstream, UpstreamError};

/// A reply is searched for the id of a new object only up to this size.
const MAX_PEEK_BYTES: u64 = 256 << 10;

/// How a request's way ends.
pub(super) enum Outcome {
    Done(Response<Body>),
    /// The response may stay open, so the request will be judged again.
    Long(Box<Long>),
}

pub(super) async fn deliver(
    ticket: Ticket<'_>,
    upstream: &Upstream,
    draft: &mut Draft,
    plan: Plan,
    websocket: bool,
) -> Result<Outcome, Box<Response<Body>>> {
    if let Some((status, content_type, body)) = plan.answer {
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        return Ok(close_whole(ticket, response));
    }
    let (permit, facts) = (ticket.permit(), ticket.facts());
    let is_upstreams = permit.standing().caller().is_some_and(|caller| caller.source == UPSTREAM);
    let (headers, body) = draft.take();
    let forward = Forward {
        headers,
        path: draft.path.as_ref(),
        query: draft.query(),
        body,
        websocket,
        needs_body: plan.reads_reply(),
        request_id: facts.id.clone(),
        client_address: facts.address.clone(),
        host: facts.public_host.clone(),
        scheme: facts.scheme.clone(),
        presented: draft.credential.as_ref().and_then(Credential::header),
        own_key: draft.credential.as_ref().filter(|_| is_upstreams).and_then(Credential::key),
    };
    let response = match upstream.forward(ticket.client(), permit, forward).await {
        Ok(response) => response,
        Err(error) => return Err(ticket.fail(error.into())),
    };

    if !plan.rewrites.is_empty()
        || (permit.route().traits.reply_id.is_some() && plan.lines.is_none() && is_worth_a_peek(&response))
    {
        let whole = match plan.rewrites.is_empty() {
            true => Box::pin(peek(response, upstream.timeout)).await,
            false => Box::pin(inspect::rewrite(response, plan.rewrites, permit, upstream)).await,
        };
        return match whole {
            Ok(response) => Ok(close_whole(ticket, response)),
            Err(stop) => Err(ticket.fail(stop)),
        };
    }
    let response = match plan.lines {
        None => response.map(Either::Left),
        Some(filter) => match inspect::filter_lines(response, filter) {
            Ok(response) => response.map(Either::Right),
            Err(stop) => return Err(ticket.fail(stop)),
        },
    };
    let (findings, idle_timeout) = (ticket.findings(), upstream.idle_timeout);
    let response = ticket.close(response, None);
    if !stream::is_long(&response) {
        return Ok(Outcome::Done(response.map(|reply| Body::relay(reply, idle_timeout, None))));
    }
    let (api, reach) = (permit.request().gate().name.clone(), permit.reach().clone());
    let admission = Admission { credential: draft.credential.take(), api, reach, findings: findings.cloned() };
    Ok(Outcome::Long(Box::new(Long { response, idle_timeout, admission })))
}

/// Records the outcome, with the id of the object that the request made if the reply names it.
fn close_whole(ticket: Ticket, response: Response<Bytes>) -> Outcome {
    let field =
        ticket.permit().route().traits.reply_id.as_ref().filter(|_| response.body().len() as u64 <= MAX_PEEK_BYTES);
    let id =
        field.and_then(|field| match json::at(&serde_json::from_slice(response.body()).ok()?, field.split('.'))? {
            Value::String(id) => Some(id.clone()),
            Value::Number(id) => Some(id.to_string()),
            _ => None,
        });
    Outcome::Done(ticket.close(response, id.as_deref()).map(Body::from))
}

fn is_worth_a_peek(response: &Response<Reply>) -> bool {
    response.status().is_success()
        && response.body().size_hint().exact().is_some_and(|length| (1..=MAX_PEEK_BYTES).contains(&length))
}

async fn peek(response: Response<Reply>, timeout: Duration) -> Result<Response<Bytes>, Stop> {
    let (head, reply) = response.into_parts();
    let body = tokio::time::timeout(timeout, reply.collect()).await.map_err(|_| UpstreamError::Timeout)?;
    Ok(Response::from_parts(head, body.map_err(UpstreamError::from)?.to_bytes()))
}
