//! One client's connection, and its limits.

use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::arrival::Peer;
use super::body::Body;
use super::state::{State, Worker};
use super::way::Way;
use crate::config::Door;
use crate::identity::Certificate;
use crate::upstream::BoxError;

/// Room for a 32 KB token and the rest. More is answered with 431.
const MAX_HEAD_BYTES: u32 = 64 << 10;
const MAX_STREAMS: u32 = 250;

/// A connection on its way to a worker.
pub(super) struct Accepted {
    stream: std::net::TcpStream,
    address: IpAddr,
    door: Door,
    seat: Seat,
}

/// Counts towards `max_connections` until it is dropped.
pub(super) struct Seat(Arc<State>);

/// Tells a connection that waits for its client from one that waits for the gateway. The first kind is closed after a
/// while, whether the client is idle, sends a head drop by drop, or does not read.
#[derive(Default)]
pub(super) struct Activity {
    busy: AtomicU32,
    has_moved: AtomicBool,
}

/// While one exists, the connection waits for the gateway or the upstream.
pub(super) struct Busy(Arc<Activity>);

/// A body that says whom it waits for.
pub(super) struct Watched {
    body: Body,
    activity: Arc<Activity>,
    busy: Option<Busy>,
}

impl Accepted {
    pub(super) fn new(stream: std::net::TcpStream, address: IpAddr, door: Door, state: &Arc<State>) -> Self {
        Self { stream, address, door, seat: Seat::take(state) }
    }

    pub(super) async fn serve(self, worker: Arc<Worker>) -> io::Result<()> {
        let Self { stream, address, door, seat: _seat } = self;
        stream.set_nodelay(true)?;
        let stream = TcpStream::from_std(stream)?;
        let (tls, patience) = {
            let server = &worker.state.snapshot.load().config.server;
            let listener = server.listener(door).ok_or(io::ErrorKind::NotFound)?;
            (listener.tls.as_ref().map(|tls| Arc::clone(&tls.config)), server.client_timeout)
        };
        let Some(tls) = tls else {
            return serve(worker, stream, Peer::new(address, door, false, None), patience).await;
        };
        // Boxed, so that a plain connection does not pay for the size of a TLS one.
        Box::pin(async {
            let stream = tokio::select! {
                accepted = timeout(patience, TlsAcceptor::from(tls).accept(stream)) => accepted??,
                () = worker.stopping() => return Ok(()),
            };
            let certificate = stream.get_ref().1.peer_certificates().and_then(Certificate::new);
            serve(worker, stream, Peer::new(address, door, true, certificate), patience).await
        })
        .await
    }
}

async fn serve(
    worker: Arc<Worker>,
    io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    peer: Peer,
    patience: Duration,
) -> io::Result<()> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().writev(false).header_read_timeout(None).max_buf_size(MAX_HEAD_BYTES as usize);
    builder
        .http2()
        .timer(TokioTimer::new())
        .max_header_list_size(MAX_HEAD_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        .keep_alive_interval(patience);
    let activity = Arc::<Activity>::default();
    let service = TowerToHyperService::new(Way::new(Arc::clone(&worker), peer, Arc::clone(&activity)));
    let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(io), service));
    let grace = tokio::select! {
        biased;
        result = connection.as_mut() => return result.map_err(io::Error::other),
        () = activity.stalls(patience) => Duration::from_millis(250),
        () = worker.stopping() => Duration::MAX,
    };
    connection.as_mut().graceful_shutdown();
    timeout(grace, connection).await?.map_err(io::Error::other)
}

impl Seat {
    pub(super) fn take(state: &Arc<State>) -> Self {
        state.connections.fetch_add(1, Relaxed);
        Self(Arc::clone(state))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

impl Activity {
    async fn stalls(&self, patience: Duration) {
        let mut quiet_quarters = 0;
        while quiet_quarters < 4 {
            sleep(patience / 4).await;
            let is_quiet = !self.has_moved.swap(false, Relaxed) && self.busy.load(Relaxed) == 0;
            quiet_quarters = if is_quiet { quiet_quarters + 1 } else { 0 };
        }
    }
}

impl Busy {
    pub(super) fn new(activity: &Arc<Activity>) -> Self {
        activity.busy.fetch_add(1, Relaxed);
        Self(Arc::clone(activity))
    }

    /// From here on it is up to the client to take the body.
    pub(super) fn hand_over(self, body: Body) -> Watched {
        Watched { body, activity: Arc::clone(&self.0), busy: None }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, Relaxed);
        self.0.has_moved.store(true, Relaxed);
    }
}

impl hyper::body::Body for Watched {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.activity.has_moved.store(true, Relaxed);
        self.busy = frame.is_pending().then(|| self.busy.take().unwrap_or_else(|| Busy::new(&self.activity)));
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
