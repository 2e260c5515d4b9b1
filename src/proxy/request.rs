//! A request as it came in, and who sent it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use http::header::ACCEPT;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use ipnet::IpNet;

use super::listener::activity::Activity;
use super::state::{Snapshot, Worker};
use crate::config::{ListenerKind, Server};
use crate::enforce::{BadHead, UpstreamRequest};
use crate::engine::gate::host_name;
use crate::identity::Certificate;
use crate::upstream::{RequestBody, X_FORWARDED_FOR, wants_websocket};

/// A request, with all that serves it.
pub(super) struct Exchange {
    pub(super) connection: Arc<Connection>,
    #[expect(clippy::redundant_allocation, reason = "the outer one is the worker's own counter")]
    pub(super) snapshot: Arc<Arc<Snapshot>>,
    pub(super) incoming: IncomingRequest,
    /// What it counts towards the budget of connections that have not authenticated.
    pub(super) cost: usize,
}

pub(super) struct Connection {
    pub(super) worker: Arc<Worker>,
    pub(super) peer: Peer,
    pub(super) activity: Arc<Activity>,
}

/// The other end of a connection.
pub(super) struct Peer {
    pub(super) address: IpAddr,
    pub(super) listener_kind: ListenerKind,
    text: HeaderValue,
    is_tls: bool,
    certificate: Option<Arc<Certificate>>,
}

pub(super) struct IncomingRequest {
    pub(super) info: RequestInfo,
    pub(super) outgoing: UpstreamRequest,
    /// Why the request is refused before it is looked at.
    pub(super) fault: Option<BadHead>,
}

/// What is kept of a request after its headers and body have gone to the upstream.
#[derive(Clone)]
pub(super) struct RequestInfo {
    pub(super) id: HeaderValue,
    /// The method that is meant, which an API may let a header name.
    pub(super) method: Method,
    pub(super) uri: Uri,
    /// The value of the parameter that names the route, where the API has one.
    pub(super) selector: Option<String>,
    /// The host that chooses the API.
    pub(super) host: Option<HeaderValue>,
    /// The scheme, host and address of the client, as far back as trusted proxies vouch for them.
    pub(super) scheme: HeaderValue,
    pub(super) public_host: Option<HeaderValue>,
    pub(super) address: HeaderValue,
    pub(super) origin: Option<HeaderValue>,
    pub(super) user_agent: Option<HeaderValue>,
    pub(super) client_request_id: Option<HeaderValue>,
    /// The W3C trace context, which without `[tracing]` goes on to the upstream as it is.
    pub(super) trace: Option<HeaderValue>,
    pub(super) certificate: Option<Arc<Certificate>>,
    /// A browser is going to a page, so a person will read the answer.
    pub(super) is_navigation: bool,
    pub(super) wants_websocket: bool,
    pub(super) upgrade: Option<OnUpgrade>,
    pub(super) listener_kind: ListenerKind,
    pub(super) arrived: Instant,
    peer: IpAddr,
}

impl Peer {
    pub(super) fn new(
        address: IpAddr,
        listener_kind: ListenerKind,
        is_tls: bool,
        certificate: Option<Certificate>,
    ) -> Self {
        Self {
            address,
            listener_kind,
            text: header_value(&address.to_string()),
            is_tls,
            certificate: certificate.map(Arc::new),
        }
    }
}

impl IncomingRequest {
    pub(super) fn new(request: Request<Incoming>, peer: &Peer, server: &Server) -> Self {
        let (head, body) = request.into_parts();
        let body = RequestBody::of_client(&head, body);
        Self::of(head, Some(body), peer, server)
    }

    /// With no `body`, it is a request that an ingress has described.
    pub(super) fn of(mut head: Parts, body: Option<RequestBody>, peer: &Peer, server: &Server) -> Self {
        let wants_websocket =
            head.version == Version::HTTP_11 && head.method == Method::GET && wants_websocket(&head.headers);
        // A look-up would hash the name, which takes longer than a glance at each of a few headers.
        let [mut host, mut origin, mut user_agent, mut client_request_id, mut trace] = [const { None }; 5];
        for (name, value) in &head.headers {
            let first = match name.as_str() {
                "host" => &mut host,
                "origin" => &mut origin,
                "user-agent" => &mut user_agent,
                "x-request-id" => &mut client_request_id,
                "traceparent" => &mut trace,
                _ => continue,
            };
            first.get_or_insert_with(|| value.clone());
        }
        let host = head.uri.authority().map(|authority| header_value(authority.as_str())).or(host);
        let mut info = RequestInfo {
            id: HeaderValue::from_static(""),
            scheme: HeaderValue::from_static(if peer.is_tls { "https" } else { "http" }),
            public_host: host.clone(),
            host,
            address: peer.text.clone(),
            origin,
            user_agent,
            client_request_id,
            trace,
            certificate: peer.certificate.clone(),
            is_navigation: is_navigation(&head.headers),
            wants_websocket,
            upgrade: None,
            listener_kind: peer.listener_kind,
            arrived: Instant::now(),
            peer: peer.address,
            method: head.method.clone(),
            uri: head.uri.clone(),
            selector: None,
        };
        info.follow_proxies(&head.headers, &server.trusted_proxies);
        info.upgrade = wants_websocket.then(|| head.extensions.remove()).flatten();
        let mut outgoing = UpstreamRequest::new(head.method, head.uri, head.headers, body);
        outgoing.quota.limit = Some(server.max_buffered);
        Self { info, outgoing, fault: None }
    }
}

impl RequestInfo {
    /// The ids of the trace and of the span that sent the request, if `traceparent` is well formed.
    pub(super) fn trace_ids(&self) -> Option<(&str, &str)> {
        let mut parts = self.trace.as_ref()?.to_str().ok()?.split('-');
        let mut next = |length| {
            parts.next().filter(|part| {
                part.len() == length && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
            })
        };
        let (version, trace, span, _flags) = (next(2)?, next(32)?, next(16)?, next(2)?);
        (version != "ff" && [trace, span].iter().all(|id| id.contains(|digit| digit != '0'))).then_some((trace, span))
    }

    /// Takes the word of a trusted proxy. The client is the rightmost address that is not one.
    fn follow_proxies(&mut self, headers: &HeaderMap, trusted: &[IpNet]) {
        let is_trusted = |address: &IpAddr| trusted.iter().any(|network| network.contains(address));
        if !is_trusted(&self.peer) {
            return;
        }
        let items = |name: &str| {
            headers
                .get_all(name)
                .into_iter()
                .flat_map(|value| value.to_str().unwrap_or_default().split(','))
                .map(str::trim)
        };
        let parse = |hop: &str| hop.parse().ok().or_else(|| hop.parse::<SocketAddr>().ok().map(|socket| socket.ip()));
        for hop in items(X_FORWARDED_FOR.as_str()).rev().map_while(parse).map(|hop: IpAddr| hop.to_canonical()) {
            self.address = header_value(&hop.to_string());
            if !is_trusted(&hop) {
                break;
            }
        }
        if let Some(scheme) = items("x-forwarded-proto").next_back().filter(|scheme| ["http", "https"].contains(scheme))
        {
            self.scheme = header_value(scheme);
        }
        if let Some(host) = items("x-forwarded-host").next_back().filter(|host| host_name(host).is_some()) {
            self.public_host = Some(header_value(host));
        }
    }

    pub(super) fn follow_override(&mut self, headers: &HeaderMap, name: &HeaderName) -> Result<(), BadHead> {
        let known = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        self.method = match headers.get_all(name).iter().collect::<Vec<_>>().as_slice() {
            [] => return Ok(()),
            [named] if let Some(method) = known.into_iter().find(|method| *named == method.as_str()) => method,
            _ => return Err(BadHead::MethodOverride),
        };
        Ok(())
    }
}

/// Browsers send `Sec-Fetch-Mode` only over HTTPS and to loopback, so elsewhere `Accept` has to tell.
fn is_navigation(headers: &HeaderMap) -> bool {
    /// What Java's `HttpURLConnection` asks for, unless it is told otherwise.
    const JAVA: &[u8] = b"text/html, image/gif";
    let accept = headers.get(ACCEPT).map_or(&[][..], HeaderValue::as_bytes);
    match headers.iter().find(|(name, _)| name.as_str() == "sec-fetch-mode") {
        Some((_, mode)) => mode == "navigate",
        None => {
            accept.starts_with(b"text/html") && !accept.starts_with(JAVA) && !headers.contains_key("x-requested-with")
        }
    }
}

pub(super) fn header_value(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).unwrap_or(HeaderValue::from_static("?"))
}

/// A header's value for a record or a message. One that is not text counts as empty.
pub(super) fn text(value: Option<&HeaderValue>) -> &str {
    value.and_then(|value| str::from_utf8(value.as_bytes()).ok()).unwrap_or_default()
}
