//! A pool of HTTP/1.1 and HTTP/2 connections. Each worker thread has its own, so its lock is never contended.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::header::{HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::{Endpoint, Outgoing};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For the gateway's own requests, from connecting to the last byte.
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_FETCH_BYTES: usize = 1 << 20;
const MAX_IDLE_PER_ENDPOINT: usize = 512;

#[derive(Clone, Debug, Default)]
pub(crate) struct Client {
    pools: Arc<Mutex<HashMap<u64, Vec<Idle>>>>,
}

#[derive(Debug)]
struct Idle {
    sender: Sender,
    /// Unused since the last sweep.
    stale: bool,
}

#[derive(Debug)]
enum Sender {
    Http1(http1::SendRequest<Outgoing>),
    Http2(http2::SendRequest<Outgoing>),
}

/// The body of an answer. Dropping it hands its connection back.
#[derive(Debug)]
pub(crate) struct Reply {
    body: Incoming,
    lease: Option<(Client, u64, http1::SendRequest<Outgoing>)>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum UpstreamError {
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
    #[error("no answer in time")]
    Timeout,
    #[error("the exchange broke off: {0}")]
    Broken(#[from] hyper::Error),
    #[error("{0}")]
    Unusable(String),
    /// An error whose body cannot be shown to this caller. Its status can.
    #[error("it answered {0}")]
    Refused(StatusCode),
}

impl Client {
    /// Sends a request whose URI is a path. If a pooled connection turns out to be closed, the request goes out on a
    /// new one where nothing of it was sent, or where it is a `read` with no body.
    pub(crate) async fn send(
        &self,
        endpoint: &Endpoint,
        mut request: Request<Outgoing>,
        read: bool,
    ) -> Result<Response<Reply>, UpstreamError> {
        let needs_http1 = request.headers().contains_key(UPGRADE);
        if let Some(sender) = self.take_idle(endpoint, needs_http1) {
            let spare = (read && request.body().is_end_stream())
                .then(|| (request.method().clone(), request.uri().clone(), request.headers().clone()));
            match self.exchange(endpoint, sender, request).await {
                Ok(response) => return Ok(response),
                Err((_, Some(unsent))) => request = unsent,
                Err((error, None)) => {
                    let (method, uri, headers) = spare.filter(|_| !error.is_parse()).ok_or(error)?;
                    request = Request::default();
                    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, uri, headers);
                }
            }
        }
        // Boxed, because the state of a TLS handshake would otherwise be part of every request's future.
        let connecting = Box::pin(timeout(CONNECT_TIMEOUT, connect(endpoint, needs_http1)));
        let sender = connecting.await.map_err(|_| UpstreamError::Connect(std::io::ErrorKind::TimedOut.into()))??;
        if let Sender::Http2(shared) = &sender {
            self.keep(endpoint.pool, Sender::Http2(shared.clone()));
        }
        self.exchange(endpoint, sender, request).await.map_err(|(error, _)| error.into())
    }

    /// A request of the gateway's own, whose small answer is read whole.
    pub(crate) async fn fetch(
        &self,
        endpoint: &Endpoint,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<(StatusCode, Bytes), UpstreamError> {
        let request = request.header("user-agent", "scopegate").body(Outgoing::Whole(body));
        let request = request.map_err(|error| UpstreamError::Unusable(error.to_string()))?;
        let exchange = async {
            let read = request.method().is_safe();
            let (head, body) = self.send(endpoint, request, read).await?.into_parts();
            let body = Limited::new(body, MAX_FETCH_BYTES).collect().await;
            Ok((
                head.status,
                body.map_err(|error| UpstreamError::Unusable(format!("cannot read the answer: {error}")))?.to_bytes(),
            ))
        };
        timeout(FETCH_TIMEOUT, exchange).await.map_err(|_| UpstreamError::Timeout)?
    }

    /// Closes the connections that nobody has used since the last call.
    pub(crate) fn sweep(&self) {
        self.pools().retain(|_, pool| {
            pool.retain_mut(|idle| !std::mem::replace(&mut idle.stale, true));
            !pool.is_empty()
        });
    }

    /// On failure, also returns the request if none of it was sent.
    async fn exchange(
        &self,
        endpoint: &Endpoint,
        sender: Sender,
        mut request: Request<Outgoing>,
    ) -> Result<Response<Reply>, (hyper::Error, Option<Request<Outgoing>>)> {
        address(&mut request, endpoint, matches!(sender, Sender::Http2(_)));
        let (result, lease) = match sender {
            Sender::Http1(mut sender) => {
                (sender.try_send_request(request).await, Some((self.clone(), endpoint.pool, sender)))
            }
            Sender::Http2(mut sender) => (sender.try_send_request(request).await, None),
        };
        result.map(|response| response.map(|body| Reply { body, lease })).map_err(|mut error| {
            let unsent = error.take_message();
            (error.into_error(), unsent)
        })
    }

    fn take_idle(&self, endpoint: &Endpoint, needs_http1: bool) -> Option<Sender> {
        let mut pools = self.pools();
        let pool = pools.get_mut(&endpoint.pool)?;
        for at in (0..pool.len()).rev() {
            let idle = pool.get_mut(at)?;
            match &idle.sender {
                Sender::Http1(sender) if sender.is_ready() => return Some(pool.remove(at).sender),
                Sender::Http2(sender) if !sender.is_closed() && !needs_http1 => {
                    idle.stale = false;
                    return Some(Sender::Http2(sender.clone()));
                }
                Sender::Http1(sender) if sender.is_closed() => drop(pool.remove(at)),
                Sender::Http2(sender) if sender.is_closed() => drop(pool.remove(at)),
                Sender::Http1(_) | Sender::Http2(_) => {}
            }
        }
        None
    }

    fn keep(&self, pool: u64, sender: Sender) {
        let mut pools = self.pools();
        let pool = pools.entry(pool).or_default();
        if pool.len() < MAX_IDLE_PER_ENDPOINT {
            pool.push(Idle { sender, stale: false });
        }
    }

    fn pools(&self) -> MutexGuard<'_, HashMap<u64, Vec<Idle>>> {
        self.pools.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Names the server and frames the body as the connection's version of HTTP wants.
fn address(request: &mut Request<Outgoing>, endpoint: &Endpoint, is_http2: bool) {
    if is_http2 || request.uri().authority().is_some() {
        let mut parts = std::mem::take(request.uri_mut()).into_parts();
        (parts.scheme, parts.authority) =
            is_http2.then(|| (endpoint.scheme.clone(), endpoint.authority.clone())).unzip();
        *request.uri_mut() = Uri::from_parts(parts).unwrap_or_default();
    }
    if is_http2 {
        request.headers_mut().remove(HOST);
        return;
    }
    request.headers_mut().insert(HOST, endpoint.host_header.clone());
    // Left to itself, hyper would drop the body of a GET whose length it does not know.
    if request.body().size_hint().exact().is_none() {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

async fn connect(endpoint: &Endpoint, needs_http1: bool) -> Result<Sender, UpstreamError> {
    let tcp = TcpStream::connect((endpoint.host(), endpoint.port())).await.map_err(UpstreamError::Connect)?;
    tcp.set_nodelay(true).map_err(UpstreamError::Connect)?;
    let Some(tls) = &endpoint.tls else { return handshake(tcp, endpoint.h2c && !needs_http1).await };
    let connector = TlsConnector::from(Arc::clone(if needs_http1 { &tls.http1_only } else { &tls.any_version }));
    let stream = connector.connect(tls.name.clone(), tcp).await.map_err(UpstreamError::Connect)?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    handshake(stream, is_http2).await
}

async fn handshake(
    io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    is_http2: bool,
) -> Result<Sender, UpstreamError> {
    if is_http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.timer(TokioTimer::new()).keep_alive_interval(Duration::from_secs(60));
        let (sender, connection) = builder.handshake(TokioIo::new(io)).await?;
        tokio::spawn(connection);
        return Ok(Sender::Http2(sender));
    }
    let (sender, connection) = http1::Builder::new().writev(false).handshake(TokioIo::new(io)).await?;
    tokio::spawn(connection.with_upgrades());
    Ok(Sender::Http1(sender))
}

impl Body for Reply {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// hyper closes a connection whose answer was abandoned, and the pool only lends those that say they are ready.
impl Drop for Reply {
    fn drop(&mut self) {
        if let Some((client, pool, sender)) = self.lease.take().filter(|(_, _, sender)| !sender.is_closed()) {
            client.keep(pool, Sender::Http1(sender));
        }
    }
}
