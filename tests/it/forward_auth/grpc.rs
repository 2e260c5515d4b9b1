//! Checks over gRPC. `real_ingress` shows that the messages' numbers are Envoy's.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use prost::encoding::bytes::encode;

use super::{Asked, TO_REMOVE};
use crate::support::{RUNTIME, Reply};

const METHOD: &str = "/envoy.service.auth.v3.Authorization/Check";
const JOINED: u32 = 3;

#[derive(Message)]
struct CheckResponse {
    #[prost(message, required, tag = "1")]
    status: Code,
    #[prost(message, tag = "2")]
    denied: Option<HttpResponse>,
    #[prost(message, tag = "3")]
    allowed: Option<HttpResponse>,
}

#[derive(Message)]
struct Code {
    #[prost(uint32, tag = "1")]
    code: u32,
}

#[derive(Message)]
struct HttpResponse {
    #[prost(message, required, tag = "1")]
    status: Code,
    #[prost(message, repeated, tag = "2")]
    headers: Vec<SetHeader>,
    #[prost(string, tag = "3")]
    body: String,
    #[prost(string, repeated, tag = "5")]
    headers_to_remove: Vec<String>,
}

#[derive(Message)]
struct SetHeader {
    #[prost(message, required, tag = "1")]
    header: Header,
}

#[derive(Message)]
struct Header {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

/// Asks about a request from 192.0.2.7, and words the answer as one over HTTP would be.
pub(super) fn ask(port: u16, method: &str, target: &str, headers: &[(&str, &str)]) -> Reply {
    let entries = headers.iter().map(|(name, value)| [field(1, name.to_lowercase()), field(2, *value)].concat());
    send(port, check(method, target, entries.flat_map(|entry| field(JOINED, entry)).collect()))
}

fn check(method: &str, target: &str, headers: Vec<u8>) -> Vec<u8> {
    let http = [field(2, method), field(4, target), field(5, "api.example"), field(6, "https"), headers].concat();
    let source = field(1, field(1, field(1, field(2, "192.0.2.7"))));
    framed(&field(1, [source, field(4, field(2, http))].concat()))
}

/// Headers as Envoy sends them under `encode_raw_headers`.
fn raw(headers: &[(&str, &[u8])]) -> Vec<u8> {
    let entries = headers.iter().flat_map(|(name, value)| field(1, [field(1, *name), field(3, *value)].concat()));
    field(13, entries.collect::<Vec<_>>())
}

fn field(number: u32, value: impl Into<Vec<u8>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(number, &value.into(), &mut bytes);
    bytes
}

fn framed(message: &[u8]) -> Vec<u8> {
    [&[0], u32::try_from(message.len()).unwrap().to_be_bytes().as_slice(), message].concat()
}

fn post(port: u16, path: &str, frame: Vec<u8>) -> (u16, Option<HeaderMap>, Bytes) {
    let request = Request::post(format!("http://127.0.0.1{path}")).header("content-type", "application/grpc");
    RUNTIME.block_on(async {
        let stream = TokioIo::new(tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap());
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
        tokio::spawn(connection);
        let (head, body) =
            sender.send_request(request.body(Full::<Bytes>::from(frame)).unwrap()).await.unwrap().into_parts();
        let body = body.collect().await.unwrap();
        (head.status.as_u16(), body.trailers().cloned(), body.to_bytes())
    })
}

fn send(port: u16, frame: Vec<u8>) -> Reply {
    let (status, trailers, body) = post(port, METHOD, frame);
    // An error of gRPC's own is a yes under `failure_mode_allow`.
    assert_eq!((status, trailers.unwrap()["grpc-status"].to_str().unwrap()), (200, "0"));
    let (status, answer) = match CheckResponse::decode(&body[5..]).unwrap() {
        CheckResponse { status: Code { code: 0 }, allowed: Some(answer), denied: None } => (200, answer),
        CheckResponse { status: Code { code: 7 }, denied: Some(answer), allowed: None } => (answer.status.code, answer),
        other => panic!("neither a yes nor a no: {other:?}"),
    };
    let set = answer.headers.into_iter().map(|set| (set.header.key, set.header.value));
    let all = set.chain([(TO_REMOVE.into(), answer.headers_to_remove.join(","))]);
    let headers = all
        .map(|(name, value)| (HeaderName::try_from(name).unwrap(), value.into_bytes().try_into().unwrap()))
        .collect();
    Reply { status: status.try_into().unwrap(), headers, body: answer.body }
}

#[test]
fn a_call_that_cannot_be_read_is_denied() {
    let asked = Asked::new("envoy-grpc", "");
    let good = check("GET", "/public", Vec::new());
    assert_eq!(send(asked.port, good.clone()).status, 200);

    let compressed = [&[1], &good[1..]].concat();
    let cut_short = good[..good.len() - 1].to_vec();
    let bad_header = check("GET", "/public", raw(&[("a b", b"c")]));
    for bad in [Vec::new(), framed(b""), framed(b"\xff\xff"), compressed, cut_short, good.repeat(2), bad_header] {
        assert_eq!(send(asked.port, bad.clone()).status, 403, "{bad:?}");
    }
    assert_eq!(post(asked.port, "/envoy.service.auth.v2.Authorization/Check", good).0, 403);
    // An ingress that asks in plain HTTP must not be given gRPC's 200.
    assert_eq!(asked.call(&format!("POST {METHOD}")).status(), 403);
}

#[test]
fn headers_are_counted() {
    let asked = Asked::new("envoy-grpc", "");
    for (count, status) in [(200, 200), (201, 403), (24_576, 403), (40_000, 403)] {
        let names: Vec<_> = (0..count).map(|number| format!("h{number}")).collect();
        let joined: Vec<_> = names.iter().map(|name| (name.as_str(), "")).collect();
        let apart: Vec<_> = names.iter().map(|name| (name.as_str(), b"".as_slice())).collect();
        assert_eq!(asked.ask("GET /public", &joined).status, status, "{count}");
        assert_eq!(send(asked.port, check("GET", "/public", raw(&apart))).status, status, "{count}");
    }
}

#[test]
fn raw_headers_are_read_and_never_spoil_the_answer() {
    let asked = Asked::new("envoy-grpc", "cors_origins = '*'");
    let ask = |headers: &[(&str, &[u8])]| send(asked.port, check("GET", "/alerts/1", raw(headers))).status;
    let bearer = asked.bearer("read");
    let credential = ("authorization", bearer.as_bytes());
    assert_eq!([ask(&[credential]), ask(&[credential, credential])], [200, 401]);
    // The denial repeats the origin, in a field that must be UTF-8.
    assert_eq!(ask(&[("origin", b"https://\xff")]), 401);
}

#[test]
fn a_cookie_that_is_not_ascii_stays_when_another_is_removed() {
    let asked = Asked::new("envoy-grpc", "strip_cookies = 'auth-token'");
    let reply = asked.ask("GET /public", &[("cookie", "name=zoë; auth-token=1")]);
    assert_eq!(reply.headers.get("cookie").map(|kept| kept.as_bytes()), Some("name=zoë".as_bytes()));
}
