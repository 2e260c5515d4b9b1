//! Forward-auth: an ingress describes a request, and forwards it itself if the answer is 200.
//!
//! The gateway can then change nothing, so whatever the proxy would rewrite, filter or remove is denied here.

use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;

use super::arrival::{Arrival, Peer};
use super::body::Body;
use super::envoy;
use super::refusal::Refusal;
use super::ticket::Ticket;
use crate::config::{Api, Dialect, Door, Server};
use crate::gate::Permit;
use crate::identity::AuthError;
use crate::inspect::{self, Asker, Draft, Stop};
use crate::products;
use crate::upstream::{identity, misleading};

pub(super) const NEEDS_PROXY: Refusal = Refusal::NeedsProxy("its requests or replies must be read or changed");
/// nginx fails on an answer whose head is over 4 KB.
const MAX_GROUPS_BYTES: usize = 2500;

/// The request that an ingress asks about.
pub(super) struct Described {
    pub(super) method: String,
    pub(super) scheme: String,
    pub(super) host: String,
    pub(super) target: String,
    pub(super) headers: HeaderMap,
    /// The ingress's own peer, where the dialect names it.
    pub(super) client: Option<std::net::IpAddr>,
}

/// Only the configured dialect is read: an ingress passes on its client's copies of the others' headers.
pub(super) async fn read(check: Request<Incoming>, peer: &Peer, server: &Server) -> Arrival {
    let is_trusted =
        peer.address.is_loopback() || server.trusted_proxies.iter().any(|network| network.contains(&peer.address));
    let (head, body) = check.into_parts();
    let described = match server.dialect.filter(|_| is_trusted) {
        None => Err("the check comes from an address that is not in `trusted_proxies`"),
        Some(Dialect::Nginx) => from_nginx(head.headers),
        Some(Dialect::Forwarded) => from_forwarded(head.headers),
        Some(Dialect::Envoy) => from_envoy(head, &server.path_prefix),
        Some(Dialect::EnvoyGrpc) => envoy::read(&head, body).await,
    };
    described.and_then(|described| described.arrive(peer, server)).unwrap_or_else(|fault| {
        // The check's own method and URL are never judged, or recorded as if they were a client's.
        let (mut nothing, ()) = Request::new(()).into_parts();
        nothing.method = Method::from_bytes(b"UNKNOWN").unwrap_or_default();
        Arrival { fault: Some(Refusal::Malformed(fault)), ..Arrival::of(nothing, None, peer, server) }
    })
}

pub(super) fn check_headers(api: &Api, draft: &Draft) -> Result<(), Refusal<'static>> {
    // The header that names the method was judged and taken out. Any other spelling of it was not.
    let also: Vec<_> =
        api.strip_headers.iter().cloned().chain(api.method_header.iter().map(ToString::to_string)).collect();
    misleading(&draft.headers, &also).map_or(Ok(()), |name| Err(Refusal::Misleading(name.into())))
}

/// Refuses a permit that obliges the gateway to do anything.
pub(super) async fn screen(permit: &Permit<'_>, draft: &mut Draft) -> Result<(), Refusal<'static>> {
    if permit.obligation().filter().is_some() || permit.carried().is_some() {
        return Err(Refusal::NeedsProxy("the caller is restricted to some objects"));
    }
    if inspect::needs_proxy(permit.route(), products::handler) {
        return Err(NEEDS_PROXY);
    }
    match inspect::prepare(permit, draft, &Asker::default(), products::handler).await {
        Ok(_) | Err(Stop::Offline) => Ok(()),
        Err(stop) => Err(stop.into()),
    }
}

/// Every identity header is set, for guests too, since an ingress may leave the client's copy of one that is not.
pub(super) fn allow(ticket: Ticket, api: &Api) -> Response<Body> {
    let room = if api.upstream.as_ref().is_none_or(|upstream| upstream.forward_groups) { MAX_GROUPS_BYTES } else { 0 };
    let mut response = Response::new(Body::default());
    for (name, value) in identity(ticket.permit.standing(), room) {
        response.headers_mut().insert(name, value.unwrap_or(HeaderValue::from_static("")));
    }
    ticket.hand_over();
    response
}

/// A denial is never 5xx, which Envoy may be set to take for a yes. nginx knows only 401 and 403.
pub(super) fn status(refusal: &Refusal, server: &Server) -> StatusCode {
    match refusal.status() {
        _ if matches!(refusal, Refusal::Credential(AuthError::Unavailable(_))) => StatusCode::UNAUTHORIZED,
        StatusCode::UNAUTHORIZED => StatusCode::UNAUTHORIZED,
        StatusCode::TOO_MANY_REQUESTS if server.dialect != Some(Dialect::Nginx) => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::FORBIDDEN,
    }
}

/// Whether the answer goes out in gRPC, where even a denial has the status 200. An ingress that asks in plain HTTP
/// by mistake would take that for a yes.
pub(super) fn is_call(check: &Request<Incoming>, server: &Server) -> bool {
    server.dialect == Some(Dialect::EnvoyGrpc)
        && check.version() == Version::HTTP_2
        && check.uri().path() == envoy::METHOD
}

impl Described {
    fn arrive(self, ingress: &Peer, server: &Server) -> Result<Arrival, &'static str> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = self.method.parse().map_err(|_| "the original method is malformed")?;
        // A parser drops what follows `#`, which the upstream might not.
        let is_whole = |uri: &Uri| {
            self.target.starts_with('/') && uri.path_and_query().is_some_and(|all| all == self.target.as_str())
        };
        head.uri = self.target.parse().ok().filter(is_whole).ok_or("the original path is malformed")?;
        head.headers = self.headers;
        head.headers.insert(HOST, self.host.parse().map_err(|_| "the original host is malformed")?);
        let client = self.client.map(|address| Peer::new(address.to_canonical(), Door::Ingress, false, None));
        let mut arrival = Arrival::of(head, None, client.as_ref().unwrap_or(ingress), server);
        arrival.facts.scheme = HeaderValue::from_static(if self.scheme == "https" { "https" } else { "http" });
        Ok(arrival)
    }
}

fn from_nginx(headers: HeaderMap) -> Result<Described, &'static str> {
    const LACKING: &str = "the check needs one `X-Original-Method` and one absolute `X-Original-URL`";
    let (method, url) = only(&headers, "x-original-method").zip(only(&headers, "x-original-url")).ok_or(LACKING)?;
    let (scheme, rest) =
        url.split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme)).ok_or(LACKING)?;
    let (host, target) = rest.split_at(rest.find('/').ok_or(LACKING)?);
    Ok(Described { method, scheme: scheme.into(), host: host.into(), target: target.into(), headers, client: None })
}

fn from_forwarded(headers: HeaderMap) -> Result<Described, &'static str> {
    let [method, target, host] =
        ["x-forwarded-method", "x-forwarded-uri", "x-forwarded-host"].map(|name| only(&headers, name));
    let ((method, target), host) =
        method.zip(target).zip(host).ok_or("the check needs one each of `X-Forwarded-Method`, `-Uri` and `-Host`")?;
    let scheme = only(&headers, "x-forwarded-proto").unwrap_or_default();
    Ok(Described { method, scheme, host, target, headers, client: None })
}

fn from_envoy(head: Parts, prefix: &str) -> Result<Described, &'static str> {
    let target = head.uri.path_and_query().and_then(|all| all.as_str().strip_prefix(prefix));
    let host = head.uri.authority().map(ToString::to_string).or_else(|| only(&head.headers, "host"));
    Ok(Described {
        method: head.method.to_string(),
        scheme: only(&head.headers, "x-forwarded-proto").unwrap_or_default(),
        host: host.ok_or("the check needs one `Host`")?,
        target: target.ok_or("the check's path does not start with `path_prefix`")?.into(),
        headers: head.headers,
        client: None,
    })
}

fn only(headers: &HeaderMap, name: &str) -> Option<String> {
    let mut all = headers.get_all(name).iter();
    let value = all.next().filter(|_| all.next().is_none())?;
    String::from_utf8(value.as_bytes().into()).ok()
}
