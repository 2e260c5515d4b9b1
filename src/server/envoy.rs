//! Envoy's `ext_authz` over gRPC. The messages have only the fields that are used, under Envoy's numbers.

use std::collections::HashMap;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use prost::Message;

use super::body::Body;
use super::ingress::Described;

pub(super) const METHOD: &str = "/envoy.service.auth.v3.Authorization/Check";
const MAX_MESSAGE_BYTES: usize = 1 << 20;
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(5);
const PERMISSION_DENIED: i32 = 7;
const OVERWRITE_IF_EXISTS_OR_ADD: i32 = 2;

#[derive(Message)]
struct CheckRequest {
    #[prost(message, tag = "1")]
    attributes: Option<Attributes>,
}

#[derive(Message)]
struct Attributes {
    #[prost(message, tag = "1")]
    source: Option<Peer>,
    #[prost(message, tag = "4")]
    request: Option<Request>,
}

#[derive(Message)]
struct Peer {
    #[prost(message, tag = "1")]
    address: Option<Address>,
}

#[derive(Message)]
struct Address {
    #[prost(message, tag = "1")]
    socket: Option<Socket>,
}

#[derive(Message)]
struct Socket {
    #[prost(string, tag = "2")]
    address: String,
}

#[derive(Message)]
struct Request {
    #[prost(message, tag = "2")]
    http: Option<HttpRequest>,
}

#[derive(Message)]
struct HttpRequest {
    #[prost(string, tag = "2")]
    method: String,
    #[prost(map = "string, bytes", tag = "3")]
    headers: HashMap<String, Vec<u8>>,
    /// With the query.
    #[prost(string, tag = "4")]
    path: String,
    #[prost(string, tag = "5")]
    host: String,
    #[prost(string, tag = "6")]
    scheme: String,
    /// In place of `headers`, under `encode_raw_headers`.
    #[prost(message, tag = "13")]
    header_map: Option<Headers>,
}

#[derive(Message)]
struct Headers {
    #[prost(message, repeated, tag = "1")]
    headers: Vec<Header>,
}

#[derive(Message)]
struct Header {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes, tag = "2")]
    value: Vec<u8>,
    #[prost(bytes, tag = "3")]
    raw_value: Vec<u8>,
}

#[derive(Message)]
struct CheckResponse {
    #[prost(message, tag = "1")]
    status: Option<Code>,
    #[prost(message, tag = "2")]
    denied: Option<Denied>,
    #[prost(message, tag = "3")]
    allowed: Option<Allowed>,
}

/// Both gRPC's status and HTTP's.
#[derive(Message)]
struct Code {
    #[prost(int32, tag = "1")]
    code: i32,
}

#[derive(Message)]
struct Denied {
    #[prost(message, tag = "1")]
    status: Option<Code>,
    #[prost(message, repeated, tag = "2")]
    headers: Vec<SetHeader>,
    #[prost(bytes, tag = "3")]
    body: Vec<u8>,
}

#[derive(Message)]
struct Allowed {
    #[prost(message, repeated, tag = "2")]
    headers: Vec<SetHeader>,
    #[prost(string, repeated, tag = "5")]
    headers_to_remove: Vec<String>,
}

#[derive(Message)]
struct SetHeader {
    #[prost(message, tag = "1")]
    header: Option<Header>,
    #[prost(int32, tag = "3")]
    append_action: i32,
}

pub(super) async fn read(head: &Parts, body: Incoming) -> Result<Described, &'static str> {
    const UNREADABLE: &str = "the check is not one uncompressed `CheckRequest` of `envoy.service.auth.v3`";
    let is_call = head.version == Version::HTTP_2 && head.uri.path() == METHOD;
    let reading = tokio::time::timeout(MESSAGE_TIMEOUT, Limited::new(body, MAX_MESSAGE_BYTES).collect());
    let frame = reading.await.ok().and_then(Result::ok).filter(|_| is_call).ok_or(UNREADABLE)?.to_bytes();
    let check = match frame.split_first_chunk::<5>() {
        Some(([0, length @ ..], message)) if usize::try_from(u32::from_be_bytes(*length)) == Ok(message.len()) => {
            CheckRequest::decode(message).ok()
        }
        _ => None,
    };
    let Attributes { source, request } = check.and_then(|check| check.attributes).ok_or(UNREADABLE)?;
    let http = request.and_then(|request| request.http).ok_or(UNREADABLE)?;

    let raw = http
        .header_map
        .into_iter()
        .flat_map(|all| all.headers)
        .map(|one| (one.key, [one.value, one.raw_value].concat()));
    let mut headers = HeaderMap::new();
    for (name, value) in http.headers.into_iter().chain(raw).filter(|(name, _)| !name.starts_with(':')) {
        let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
        header
            .and_then(|(name, value)| headers.try_append(name, value).ok())
            .ok_or("a header of the request is malformed")?;
    }
    let client = source.and_then(|peer| peer.address?.socket?.address.parse().ok());
    Ok(Described { method: http.method, scheme: http.scheme, host: http.host, target: http.path, headers, client })
}

/// Envoy looks at `status.code` alone, and takes zero for a yes whatever else the message holds.
pub(super) fn word(answer: Response<Body>) -> Response<Body> {
    let (head, body) = answer.into_parts();
    let (set, empty): (Vec<_>, Vec<_>) = head.headers.iter().partition(|(_, value)| !value.is_empty());
    let header = |(name, value): (&HeaderName, &HeaderValue)| SetHeader {
        header: Some(Header { key: name.to_string(), value: value.as_bytes().into(), raw_value: Vec::new() }),
        append_action: OVERWRITE_IF_EXISTS_OR_ADD,
    };
    let headers = set.into_iter().map(header).collect();
    let check = match (head.status, body) {
        (StatusCode::OK, _) => {
            let headers_to_remove = empty.into_iter().map(|(name, _)| name.to_string()).collect();
            CheckResponse {
                status: Some(Code { code: 0 }),
                denied: None,
                allowed: Some(Allowed { headers, headers_to_remove }),
            }
        }
        (status, body) => {
            let body = if let Body::Whole(bytes) = body { bytes.into() } else { Vec::new() };
            let denied = Denied { status: Some(Code { code: status.as_u16().into() }), headers, body };
            CheckResponse { status: Some(Code { code: PERMISSION_DENIED }), denied: Some(denied), allowed: None }
        }
    };

    let mut frame = vec![0];
    frame.put_u32(check.encoded_len() as u32);
    frame.extend(check.encode_to_vec());
    let trailers = HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"))]);
    let mut response = Response::new(Body::Call(Some(Bytes::from(frame)), Some(Box::new(trailers))));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}
