//! An HTTP client that sends exactly what a test says.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::Value;
use tokio::net::TcpStream;

use super::RUNTIME;

pub struct Call {
    port: u16,
    request: http::request::Builder,
    body: Bytes,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Call {
    /// `line` is a method and a target, such as `GET /alerts`.
    pub fn new(port: u16, line: &str) -> Self {
        let (method, target) = line.split_once(' ').unwrap();
        Self { port, request: Request::builder().method(method).uri(target), body: Bytes::new() }
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        Self { request: self.request.header(name, value.as_bytes()), ..self }
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn json(self, body: &Value) -> Self {
        self.header("content-type", "application/json").body(body.to_string())
    }

    /// Returns as soon as the head of the answer is there.
    pub fn open(self) -> Response<Incoming> {
        let mut request = self.request.body(Full::new(self.body)).unwrap();
        request.headers_mut().entry("host").or_insert(format!("127.0.0.1:{}", self.port).parse().unwrap());
        RUNTIME.block_on(async {
            let stream = TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
            let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await.unwrap()
        })
    }

    pub fn send(self) -> Reply {
        let response = self.open();
        RUNTIME.block_on(Reply::read(response))
    }

    pub fn status(self) -> u16 {
        self.send().status
    }
}

impl Reply {
    pub async fn read(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let body = String::from_utf8_lossy(&body.collect().await.unwrap().to_bytes()).into();
        Self { status: head.status.as_u16(), headers: head.headers, body }
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// Every value of a header, joined by ` + `, so that a second copy shows.
    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }
}

pub(super) fn joined(headers: &HeaderMap, name: &str) -> String {
    headers.get_all(name).iter().map(|value| value.to_str().unwrap()).collect::<Vec<_>>().join(" + ")
}

pub async fn connect_tls(
    port: u16,
    trusted: &str,
    protocol: &str,
) -> std::io::Result<tokio_rustls::client::TlsStream<TcpStream>> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(trusted.as_bytes()).unwrap()).unwrap();
    let mut config =
        rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    let stream = TcpStream::connect(("127.0.0.1", port)).await?;
    tokio_rustls::TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), stream).await
}
