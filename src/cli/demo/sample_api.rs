//! The API that the demo protects. It checks nothing: that is the gateway's job.

use std::convert::Infallible;
use std::io;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};

use crate::source::lock;

pub(super) async fn serve(listener: TcpListener) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let alerts = Arc::new(Mutex::new(vec![
        json!({ "id": "1", "team": "web", "event": "HighLatency", "severity": "major" }),
        json!({ "id": "2", "team": "db", "event": "DiskFull", "severity": "critical" }),
    ]));
    loop {
        let (stream, _) = listener.accept().await?;
        let alerts = Arc::clone(&alerts);
        let service = hyper::service::service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(answer(&request, &mut lock(&alerts))))
        });
        tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

fn answer(request: &Request<Incoming>, alerts: &mut Vec<Value>) -> Response<Full<Bytes>> {
    let path = request.uri().path();
    let named = alerts.iter().position(|alert| alert.get("id").and_then(Value::as_str) == path.split('/').nth(2));
    let (status, body) = match (request.method(), path, named) {
        (&Method::DELETE, _, Some(at)) => (StatusCode::OK, json!({ "deleted": alerts.remove(at) })),
        (_, "/alerts", _) => (StatusCode::OK, json!({ "alerts": alerts })),
        (_, _, Some(at)) => (StatusCode::OK, json!(alerts.get(at))),
        (_, "/weekly", _) => (StatusCode::OK, json!({ "open": alerts.len() })),
        (_, "/health", _) => (StatusCode::OK, json!({ "status": "ok" })),
        _ => (StatusCode::NOT_FOUND, json!({ "error": "not found" })),
    };
    let mut response = Response::new(Full::from(format!("{body}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert("content-type", http::HeaderValue::from_static("application/json"));
    response
}
