//! One thread that serves connections.

use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{interval, timeout};
use tokio_rustls::TlsAcceptor;
use tower::ServiceBuilder;

use super::arrival::{Arrival, Peer};
use super::proxy::Proxy;
use super::state::{State, Worker};
use crate::audit::Journal;
use crate::upstream::Client;

/// Room for a 32 KB token and the rest. More is answered with 431.
const MAX_HEAD_BYTES: u32 = 64 << 10;
/// For a TLS handshake, and for the head of each request. So it also ends idle HTTP/1.1 connections.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
const MAX_STREAMS: u32 = 250;

pub(super) struct WorkerHandle {
    connections: mpsc::UnboundedSender<(std::net::TcpStream, IpAddr)>,
    thread: JoinHandle<()>,
}

impl WorkerHandle {
    pub(super) fn spawn(state: &Arc<State>) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (connections, incoming) = mpsc::unbounded_channel();
        let journal = Journal::new(Arc::clone(&state.trail));
        let worker = Arc::new(Worker {
            state: Arc::clone(state),
            client: Client::default(),
            journal,
            stopping: watch::Sender::new(false),
        });
        let thread = std::thread::Builder::new().name("worker".into()).spawn(move || {
            let flusher = Arc::clone(&worker);
            runtime.spawn(async move { flusher.journal.keep_flushing().await });
            runtime.block_on(worker.work(incoming));
            // This cancels the requests that outlasted the deadline, and each leaves its record.
            runtime.shutdown_timeout(Duration::from_secs(1));
            let _ = worker.journal.flush();
        })?;
        Ok(Self { connections, thread })
    }

    pub(super) fn take(&self, stream: std::net::TcpStream, peer: IpAddr) {
        let _ = self.connections.send((stream, peer));
    }

    /// The thread ends when its requests have finished, or at the deadline.
    pub(super) fn stop(self) -> JoinHandle<()> {
        self.thread
    }
}

impl Worker {
    async fn work(self: &Arc<Self>, mut incoming: mpsc::UnboundedReceiver<(std::net::TcpStream, IpAddr)>) {
        let (mut connections, mut sweeps) = (JoinSet::new(), interval(Duration::from_secs(30)));
        loop {
            tokio::select! {
                next = incoming.recv() => match next {
                    Some((stream, peer)) => drop(connections.spawn(Arc::clone(self).connect(stream, peer))),
                    None => break,
                },
                Some(_) = connections.join_next() => {}
                _ = sweeps.tick() => self.client.sweep(),
            }
        }
        self.stopping.send_replace(true);
        let deadline = self.state.snapshot.load().server.shutdown_timeout;
        let _ = timeout(deadline, connections.join_all()).await;
    }

    async fn connect(self: Arc<Self>, stream: std::net::TcpStream, address: IpAddr) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let stream = TcpStream::from_std(stream)?;
        let tls = self.state.snapshot.load().server.tls.clone();
        let peer = Peer::new(address, tls.is_some());
        match tls {
            None => self.serve(stream, peer).await,
            // Boxed, so that a plain connection does not pay for the size of a TLS one.
            Some(tls) => {
                Box::pin(async {
                    let stream = tokio::select! {
                        accepted = timeout(HEAD_TIMEOUT, TlsAcceptor::from(tls).accept(stream)) => accepted??,
                        () = self.stopping() => return Ok(()),
                    };
                    self.serve(stream, peer).await
                })
                .await
            }
        }
    }

    async fn serve(
        self: &Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        peer: Peer,
    ) -> io::Result<()> {
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder
            .http1()
            .writev(false)
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_BYTES as usize);
        builder
            .http2()
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HEAD_BYTES)
            .max_concurrent_streams(MAX_STREAMS)
            .keep_alive_interval(HEAD_TIMEOUT);
        let service = ServiceBuilder::new()
            .map_request(move |request| Arrival::new(request, &peer))
            .service(Proxy::new(Arc::clone(self)));
        let mut connection =
            pin!(builder.serve_connection_with_upgrades(TokioIo::new(io), TowerToHyperService::new(service)));
        let result = tokio::select! {
            biased;
            result = connection.as_mut() => result,
            () = self.stopping() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        result.map_err(io::Error::other)
    }
}
