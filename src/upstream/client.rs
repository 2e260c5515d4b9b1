//! A pool of HTTP/1.1 and HTTP/2 connections. Each worker thread has its own, so its lock is never contended.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::Either;
use http::header::{HOST, TRANSFER_ENCODING, UPGRADE};
use http::uri::Authority;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream, UnixSocket, UnixStream, lookup_host};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::tls::tls_hint;
use super::{Endpoint, RequestBody};
use crate::source::{SocketUse, lock};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For one of a name's addresses, where another is left to try.
const ADDRESS_TIMEOUT: Duration = Duration::from_millis(1500);
const BACKLOG_DELAY: Duration = Duration::from_millis(20);
/// A connection is given up after this many sweeps however busy it is, so that a name's new addresses are found.
const MAX_SWEEPS: u64 = 2;
/// For the gateway's own requests, from connecting to the last byte.
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_FETCH_BYTES: usize = 1 << 20;
const MAX_IDLE_PER_ENDPOINT: usize = 512;

#[derive(Clone, Debug, Default)]
pub(crate) struct Client {
    pools: Arc<Mutex<Pools>>,
}

#[derive(Debug, Default)]
struct Pools {
    by_endpoint: HashMap<u64, Pool>,
    sweeps: u64,
    /// Callers decide how many connections it makes, so it leaves file descriptors for the gateway's own work.
    serves_callers: bool,
}

#[derive(Debug, Default)]
struct Pool {
    idle: Vec<Connection>,
    turn: usize,
}

#[derive(Debug)]
struct Connection {
    sender: Sender,
    /// Since the last sweep.
    is_unused: bool,
    last_sweep: u64,
}

#[derive(Debug)]
enum Sender {
    Http1(http1::SendRequest<RequestBody>, AbortHandle),
    Http2(http2::SendRequest<RequestBody>),
}

/// An extension of a request: the host to name, in place of the endpoint's.
#[derive(Clone)]
pub(crate) struct KeptHost(pub(crate) Authority);

/// The body of an answer. Dropping it hands its connection back.
#[derive(Debug)]
pub(crate) struct Reply {
    body: Incoming,
    lease: Option<(Client, u64, Connection)>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum UpstreamError {
    #[error("cannot connect: {0}{hint}", hint = tls_hint(.0))]
    Connect(std::io::Error),
    #[error("no answer in time")]
    Timeout,
    #[error("the exchange broke off: {0}{cause}", cause = cause_of(.0))]
    Broken(#[from] hyper::Error),
    #[error("{0}")]
    Unusable(String),
    /// An error whose body cannot be shown to this caller. Its status can.
    #[error("it answered {0}")]
    Refused(StatusCode),
    #[error("the body of the request is malformed or cut off")]
    BadUpload,
    #[error("the body of the request stopped coming")]
    StalledUpload,
}

impl UpstreamError {
    pub(crate) fn is_client_error(&self) -> bool {
        matches!(self, Self::BadUpload | Self::StalledUpload)
    }
}

/// hyper's own message leaves it out.
fn cause_of(error: &hyper::Error) -> String {
    let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<std::io::Error>());
    cause.map_or(String::new(), |cause| format!(": {cause}{}", tls_hint(cause)))
}

impl Client {
    pub(crate) fn for_callers() -> Self {
        Self { pools: Arc::new(Mutex::new(Pools { serves_callers: true, ..Pools::default() })) }
    }

    /// Sends a request whose URI is a path. It goes out again, on a new connection or to another server, only where
    /// nothing of it was sent, or where it is a `read` whose connection broke and whose body is at hand.
    pub(crate) async fn send(
        &self,
        endpoint: &Endpoint,
        mut request: Request<RequestBody>,
        read: bool,
    ) -> Result<Response<Reply>, UpstreamError> {
        let needs_http1 = request.headers().contains_key(UPGRADE);
        let (members, mut failure) = (endpoint.candidates(|| self.turn(endpoint.pool)), UpstreamError::Timeout);
        for (member, is_pooled) in members.iter().flat_map(|member| [(*member, true), (*member, false)]) {
            let connection = match is_pooled {
                true => self.take_idle(member, needs_http1),
                // Boxed, because the state of a TLS handshake would otherwise be part of every request's future.
                false => Box::pin(self.connect(member, needs_http1)).await.map_err(|error| failure = error).ok(),
            };
            let Some(mut connection) = connection else {
                if !is_pooled && members.len() > 1 && member.mark_down() {
                    tracing::warn!("{member} is passed over for a while: {failure}");
                }
                continue;
            };
            let spare = read.then(|| copy(&request)).flatten();
            let mut error = match connection.send(member, request).await {
                Ok(response) => {
                    let lease = connection.is_http1().then(|| (self.clone(), member.pool, connection));
                    return Ok(response.map(|body| Reply { body, lease }));
                }
                Err(error) => error,
            };
            let again = error.take_message().or(spare.filter(|_| !error.error().is_parse()));
            failure = error.into_error().into();
            let Some(again) = again else { break };
            request = again;
        }
        Err(failure)
    }

    /// A request of the gateway's own, whose small answer is read whole.
    pub(crate) async fn fetch(
        &self,
        endpoint: &Endpoint,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<(StatusCode, Bytes), UpstreamError> {
        self.fetch_as(request.method_ref().is_some_and(Method::is_safe), endpoint, request, body).await
    }

    /// The same for a `POST` that changes nothing, and so may be sent again.
    pub(crate) async fn fetch_idempotent(
        &self,
        endpoint: &Endpoint,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<(StatusCode, Bytes), UpstreamError> {
        self.fetch_as(true, endpoint, request, body).await
    }

    async fn fetch_as(
        &self,
        read: bool,
        endpoint: &Endpoint,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<(StatusCode, Bytes), UpstreamError> {
        let request = request.header("user-agent", "scopegate").body(RequestBody::Whole(body));
        let request = request.map_err(|error| UpstreamError::Unusable(error.to_string()))?;
        let exchange = async {
            let (head, body) = self.send(endpoint, request, read).await?.into_parts();
            let body = Limited::new(body, MAX_FETCH_BYTES).collect().await;
            let body = body.map_err(|error| UpstreamError::Unusable(format!("cannot read the answer: {error}")))?;
            Ok((head.status, body.to_bytes()))
        };
        timeout(FETCH_TIMEOUT, exchange).await.map_err(|_| UpstreamError::Timeout)?
    }

    /// Connects, with TLS if the endpoint has it, and sends no request.
    pub(crate) async fn reach(&self, endpoint: &Endpoint) -> Result<(), UpstreamError> {
        self.connect(endpoint, false).await.map(drop)
    }

    /// Closes the connections that are too old, or that nobody has used since the last call.
    pub(crate) fn sweep(&self) {
        let mut pools = lock(&self.pools);
        pools.sweeps += 1;
        let sweeps = pools.sweeps;
        pools.by_endpoint.retain(|_, pool| {
            pool.idle.retain_mut(|idle| !std::mem::replace(&mut idle.is_unused, true) && sweeps < idle.last_sweep);
            !pool.idle.is_empty()
        });
    }

    async fn connect(&self, endpoint: &Endpoint, needs_http1: bool) -> Result<Connection, UpstreamError> {
        let connecting = timeout(CONNECT_TIMEOUT, connect(self, endpoint, needs_http1));
        let sender = connecting.await.map_err(|_| UpstreamError::Connect(std::io::ErrorKind::TimedOut.into()))??;
        let connection = Connection { sender, is_unused: false, last_sweep: lock(&self.pools).sweeps + MAX_SWEEPS };
        connection.share().into_iter().for_each(|shared| self.keep(endpoint.pool, shared));
        Ok(connection)
    }

    async fn open_socket(&self, address: SocketAddr) -> std::io::Result<TcpStream> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        self.admit(socket)?.connect(address).await
    }

    async fn open_unix_socket(&self, path: &Path) -> std::io::Result<UnixStream> {
        loop {
            match self.admit(UnixSocket::new_stream()?)?.connect(path).await {
                // The server's backlog is full. Over TCP the kernel would try again.
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => sleep(BACKLOG_DELAY).await,
                outcome => return outcome,
            }
        }
    }

    fn admit<S: AsRawFd>(&self, socket: S) -> std::io::Result<S> {
        if lock(&self.pools).serves_callers {
            SocketUse::Upstream.admit(&socket).map_err(std::io::Error::other)?;
        }
        Ok(socket)
    }

    fn take_idle(&self, endpoint: &Endpoint, needs_http1: bool) -> Option<Connection> {
        let mut pools = lock(&self.pools);
        let pool = &mut pools.by_endpoint.get_mut(&endpoint.pool)?.idle;
        for at in (0..pool.len()).rev() {
            let idle = pool.get_mut(at)?;
            match &idle.sender {
                Sender::Http1(sender, _) if sender.is_ready() => return Some(pool.remove(at)),
                Sender::Http2(sender) if !sender.is_closed() && !needs_http1 => {
                    idle.is_unused = false;
                    return idle.share();
                }
                Sender::Http1(sender, _) if sender.is_closed() => drop(pool.remove(at)),
                Sender::Http2(sender) if sender.is_closed() => drop(pool.remove(at)),
                Sender::Http1(..) | Sender::Http2(_) => {}
            }
        }
        None
    }

    fn keep(&self, pool: u64, connection: Connection) {
        let mut pools = lock(&self.pools);
        if pools.sweeps < connection.last_sweep {
            let pool = &mut pools.by_endpoint.entry(pool).or_default().idle;
            if pool.len() < MAX_IDLE_PER_ENDPOINT {
                pool.push(Connection { is_unused: false, ..connection });
            }
        }
    }

    /// A round-robin counter for each key.
    fn turn(&self, key: u64) -> usize {
        let mut pools = lock(&self.pools);
        let pool = pools.by_endpoint.entry(key).or_default();
        pool.turn = pool.turn.wrapping_add(1);
        pool.turn.wrapping_sub(1)
    }
}

impl Connection {
    /// The error holds the request if none of it was sent.
    fn send(
        &mut self,
        endpoint: &Endpoint,
        mut request: Request<RequestBody>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<RequestBody>>>> {
        address(&mut request, endpoint, !self.is_http1());
        if let RequestBody::Streamed(stream) = request.body() {
            lock(&stream.progress).connection = match &self.sender {
                Sender::Http1(_, task) => Some(task.clone()),
                Sender::Http2(_) => None,
            };
        }
        match &mut self.sender {
            Sender::Http1(sender, _) => Either::Left(sender.try_send_request(request)),
            Sender::Http2(sender) => Either::Right(sender.try_send_request(request)),
        }
    }

    fn is_http1(&self) -> bool {
        matches!(self.sender, Sender::Http1(..))
    }

    /// Another handle on a connection that takes many requests at once.
    fn share(&self) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else { return None };
        Some(Self { sender: Sender::Http2(sender.clone()), ..*self })
    }
}

fn copy(request: &Request<RequestBody>) -> Option<Request<RequestBody>> {
    let mut copy = Request::new(match request.body() {
        RequestBody::Empty => RequestBody::Empty,
        RequestBody::Whole(bytes) => RequestBody::Whole(bytes.clone()),
        RequestBody::Streamed(_) => return None,
    });
    (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
    (*copy.headers_mut(), *copy.extensions_mut()) = (request.headers().clone(), request.extensions().clone());
    Some(copy)
}

/// Names the server and frames the body as the connection's version of HTTP wants.
fn address(request: &mut Request<RequestBody>, endpoint: &Endpoint, is_http2: bool) {
    let kept = request.extensions().get::<KeptHost>().map(|KeptHost(host)| host.clone());
    if is_http2 || request.uri().authority().is_some() {
        let mut parts = std::mem::take(request.uri_mut()).into_parts();
        let authority = kept.as_ref().unwrap_or(&endpoint.authority);
        (parts.scheme, parts.authority) = is_http2.then(|| (endpoint.scheme.clone(), authority.clone())).unzip();
        *request.uri_mut() = Uri::from_parts(parts).unwrap_or_default();
    }
    if is_http2 {
        request.headers_mut().remove(HOST);
        return;
    }
    let kept = kept.and_then(|host| HeaderValue::from_str(host.as_str()).ok());
    request.headers_mut().insert(HOST, kept.unwrap_or_else(|| endpoint.host_header.clone()));
    // Left to itself, hyper would drop the body of a GET whose length it does not know.
    if request.body().size_hint().exact().is_none() {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

/// The name is resolved for each connection, and each starts at another of its addresses.
async fn connect(client: &Client, endpoint: &Endpoint, needs_http1: bool) -> Result<Sender, UpstreamError> {
    if let Some(path) = &endpoint.socket {
        let stream = client.open_unix_socket(path).await.map_err(UpstreamError::Connect)?;
        return handshake(stream, endpoint.h2c && !needs_http1).await;
    }
    let turn = client.turn(!endpoint.pool);
    let mut addresses: Vec<_> =
        lookup_host((endpoint.host(), endpoint.port())).await.map_err(UpstreamError::Connect)?.collect();
    let (first, mut tcp) = (turn % addresses.len().max(1), Err(std::io::ErrorKind::NotFound.into()));
    addresses.rotate_left(first);
    for (at, address) in addresses.iter().enumerate() {
        let limit = if at + 1 == addresses.len() { CONNECT_TIMEOUT } else { ADDRESS_TIMEOUT };
        tcp = timeout(limit, client.open_socket(*address)).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        if tcp.is_ok() {
            break;
        }
    }
    let tcp = tcp.map_err(UpstreamError::Connect)?;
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
        // Many clients share the connection, so those that do not read must not be able to use up its window.
        builder.initial_stream_window_size(512 << 10).initial_connection_window_size(1 << 30);
        let (sender, connection) = builder.handshake(TokioIo::new(io)).await?;
        tokio::spawn(connection);
        return Ok(Sender::Http2(sender));
    }
    let (sender, connection) = http1::Builder::new().writev(false).handshake(TokioIo::new(io)).await?;
    Ok(Sender::Http1(sender, tokio::spawn(connection.with_upgrades()).abort_handle()))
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
        if let Some((client, pool, connection)) = self.lease.take() {
            client.keep(pool, connection);
        }
    }
}
