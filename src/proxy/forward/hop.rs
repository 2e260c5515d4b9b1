//! The hop to the upstream: which headers and which credential it gets, and what of its answer's head goes back.

use std::sync::atomic::{AtomicI64, Ordering};

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use hyper::body::Body;

use super::location::relocate;
use crate::engine::caller::UPSTREAM;
use crate::engine::route::Category;
use crate::identity::Credential;
use crate::proxy::audited::Audited;
use crate::proxy::request::text;
use crate::upstream::headers::{self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REQUEST_ID};
use crate::upstream::{KeptHost, Login, OnBehalf, Reply, RequestBody, Upstream, UpstreamError};

/// Common servers refuse a header over 8 KB, so a longer list of groups is left out.
const MAX_GROUPS_BYTES: usize = 7 << 10;

/// With `reads_reply`, a `HEAD` is sent as the `GET` whose head it asks for.
pub(super) async fn send(
    audited: &Audited<'_>,
    upstream: &Upstream,
    headers: HeaderMap,
    body: RequestBody,
    reads_reply: bool,
) -> Result<Response<Reply>, UpstreamError> {
    let (context, permit, credential) =
        (audited.context(), audited.permit(), &audited.enforced().outgoing().credential);
    let is_websocket = context.info.wants_websocket && permit.allows_websocket();
    let mut request = build(audited, upstream, headers, body, is_websocket)?;
    if reads_reply && request.method() == Method::HEAD {
        *request.method_mut() = Method::GET;
    }

    // Only those whom policy allows are lent the gateway's rights: not on a public route, and not in shadow mode.
    let is_signed = !(permit.request().is_public() || permit.is_shadowed()) || matches!(upstream.login, Login::Callers);
    let is_upstreams = permit.principal().caller().is_some_and(|caller| caller.source == UPSTREAM);
    let (client, presented) = (&context.worker.client, credential.as_ref().and_then(Credential::header));
    if is_signed {
        let own_key = credential.as_ref().filter(|_| is_upstreams).and_then(Credential::key);
        upstream.sign(&mut request, OnBehalf::Caller { permit, own_key }, presented, client).await?;
    } else if let Some((name, value)) = presented.filter(|_| permit.is_shadowed() && is_upstreams) {
        request.headers_mut().insert(name, value.clone());
    }

    let is_read = request.method().is_safe() && permit.route().category(request.method()) == Category::Read;
    let (is_head, timeout) = (request.method() == Method::HEAD, permit.route().options.timeout);
    let is_anonymous = permit.is_shadowed() || (permit.request().is_public() && upstream.is_cert_login);
    let endpoint = upstream.anonymous_endpoint.as_ref().filter(|_| is_anonymous).unwrap_or(&upstream.endpoint);
    let mut response = Upstream::send(client, endpoint, request, is_read, timeout.unwrap_or(upstream.timeout)).await?;
    if is_signed {
        note_answer(upstream, &response);
    }
    let switches = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    if switches && !(is_websocket && headers::wants_websocket(response.headers())) {
        return Err(UpstreamError::Unusable("it switched to a protocol that was not asked for".into()));
    }
    if !headers::has_plain_coding(response.headers()) {
        return Err(UpstreamError::Unusable("its transfer coding is not `chunked`".into()));
    }
    // The length is the body's own, so that the client cannot be told another.
    if !is_head && response.status() != StatusCode::NOT_MODIFIED {
        response.headers_mut().remove(CONTENT_LENGTH);
    }
    let headers = response.headers_mut();
    headers::drop_hop_by_hop(headers);
    headers::drop_cookies(headers, &upstream.strip_cookies);
    if switches {
        headers::offer_websocket(headers);
    }
    if let Some(location) = headers.get(LOCATION).and_then(|to| relocate(to, upstream, context.info, permit)) {
        headers.insert(LOCATION, location);
    }
    Ok(response)
}

fn build(
    audited: &Audited,
    upstream: &Upstream,
    mut headers: HeaderMap,
    body: RequestBody,
    is_websocket: bool,
) -> Result<Request<RequestBody>, UpstreamError> {
    let (info, permit, query) = (audited.context().info, audited.permit(), audited.enforced().outgoing().query());
    headers::clean_request(&mut headers, &upstream.strip_headers);
    headers::drop_cookies(&mut headers, &upstream.strip_cookies);
    // The length is the body's own, never the client's word for it.
    if let Some((_, length)) = headers.remove(CONTENT_LENGTH).zip(body.size_hint().exact()) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    if is_websocket {
        headers::offer_websocket(&mut headers);
    }
    if permit.route().options.reads_ids() {
        headers.remove(ACCEPT_ENCODING);
    }

    headers.reserve(8);
    headers.insert(X_REQUEST_ID, info.id.clone());
    headers.insert(X_FORWARDED_FOR, info.address.clone());
    headers.insert(X_FORWARDED_PROTO, info.scheme.clone());
    info.public_host.clone().map(|host| headers.insert(X_FORWARDED_HOST, host));
    let room = if upstream.forward_groups { MAX_GROUPS_BYTES } else { 0 };
    for (name, value) in headers::identity(permit.principal(), room) {
        value.map(|value| headers.insert(name, value));
    }
    if let Some(span) = audited.context().span() {
        span.pass_on(&mut headers, &upstream.strip_headers);
    }
    permit.tenant_header().map(|(name, value)| headers.insert(name, value));

    let mark = if query.is_some() { "?" } else { "" };
    let target = [upstream.endpoint.base_path(), permit.path().as_str(), mark, query.unwrap_or_default()].concat();
    let mut request = Request::new(body);
    *request.method_mut() = permit.request().method().clone();
    *request.uri_mut() =
        Uri::from_maybe_shared(Bytes::from(target)).map_err(|error| UpstreamError::Unusable(error.to_string()))?;
    *request.headers_mut() = headers;
    // A proxy in front may pass on the client's `X-Forwarded-Host`, and only `Host` has chosen the API.
    let is_served = |host: &&HeaderValue| permit.request().gate().serves_host(text(Some(host)));
    if let Some(host) = upstream.keeps_host.then(|| info.public_host.iter().chain(&info.host).find(is_served)).flatten()
    {
        let host =
            host.as_bytes().try_into().map_err(|_| UpstreamError::Unusable("the host cannot be named".into()))?;
        request.extensions_mut().insert(KeptHost(host));
    }
    Ok(request)
}

/// The answer to a request that the gateway has signed says whether its credential is still good.
fn note_answer(upstream: &Upstream, response: &Response<Reply>) {
    static LAST_WARNED: AtomicI64 = AtomicI64::new(0);
    if let Login::Product(product) = &upstream.login {
        product.on_response(response.status(), response.headers());
    }
    if response.status() == StatusCode::UNAUTHORIZED && matches!(upstream.login, Login::Fixed(..) | Login::Product(_)) {
        let (minute, endpoint) = (jiff::Timestamp::now().as_second() / 60, &upstream.endpoint);
        if LAST_WARNED.swap(minute, Ordering::Relaxed) != minute {
            tracing::warn!(
                "{endpoint} answered 401 to an allowed request; if it does so to all, check `secret` and `audience`"
            );
        }
    }
}
