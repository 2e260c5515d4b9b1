//! The running gateway.
//!
//! The main thread accepts connections and hands each to a worker. A worker is one thread with its own runtime,
//! upstream connections and audit buffer, so a request never crosses threads. One more thread follows the files.

mod arrival;
mod body;
mod cors;
mod deliver;
mod entry;
mod judging;
mod proxy;
mod refusal;
mod refuse;
mod reload;
mod scene;
mod state;
mod stream;
mod ticket;
mod worker;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{interval, sleep, timeout};

use crate::audit::Trail;
use crate::identity::{RemoteKeySets, TokenCache};
use crate::source::Report;
use crate::upstream::Client;
use reload::Reloader;
use state::State;
use worker::WorkerHandle;

/// How long records may still be POSTed after the last request.
const LAST_DELIVERY: Duration = Duration::from_secs(3);

/// A gateway whose port is open. It answers once it [runs](Self::run).
pub(crate) struct Gateway {
    runtime: Runtime,
    listener: TcpListener,
    signals: [Signal; 3],
    state: Arc<State>,
    reloader: Reloader,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("the config is not valid")]
    Invalid(Report),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Gateway {
    pub(crate) fn start(config: &Path) -> Result<Self, StartError> {
        let key_sets = Arc::<RemoteKeySets>::default();
        let (reloader, snapshot) = Reloader::load(config, &key_sets).map_err(StartError::Invalid)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let entered = runtime.enter();
        let signals =
            [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
        let address = snapshot.server.listen;
        let listener = listen(address)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))?;
        drop(entered);
        let trail = Arc::new(Trail::open(&snapshot.config.audit)?);
        let state = State { snapshot: ArcSwap::from_pointee(snapshot), tokens: TokenCache::default(), key_sets, trail };
        Ok(Self { runtime, listener, signals, state: Arc::new(state), reloader })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until SIGTERM or SIGINT, then lets open requests finish.
    pub(crate) fn run(self) -> io::Result<()> {
        let address = self.address()?;
        let Self { runtime, listener, signals: [mut terminate, mut interrupt, mut hangup], state, reloader } = self;
        let first = state.snapshot.load_full();
        let count = first.server.workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let workers = (0..count).map(|_| WorkerHandle::spawn(&state)).collect::<io::Result<Vec<_>>>()?;
        let reload_now = reloader.spawn(&state)?;
        let scheme = if first.server.tls.is_some() { "https" } else { "http" };
        tracing::info!("listening on {scheme}://{address} with policy {}", first.config.version);
        drop(first);

        let client = Client::default();
        let serving = async {
            let until_told = async {
                loop {
                    tokio::select! {
                        _ = hangup.recv() => drop(reload_now.send(())),
                        _ = terminate.recv() => break,
                        _ = interrupt.recv() => break,
                    }
                }
                tracing::info!("stopping");
                sleep(state.snapshot.load().server.shutdown_delay).await;
            };
            tokio::select! {
                () = until_told => {}
                () = accept(listener, &workers) => {}
            }
            let stopping: Vec<_> = workers.into_iter().map(WorkerHandle::stop).collect();
            let _ = tokio::task::spawn_blocking(|| stopping.into_iter().for_each(|thread| drop(thread.join()))).await;
        };
        runtime.block_on(async {
            tokio::select! {
                () = serving => {}
                () = housekeeping(&state, &client) => {}
                () = state.trail.collector().keep_delivering(&client) => {}
            }
            state.trail.summarize_floods();
            if !matches!(timeout(LAST_DELIVERY, state.trail.collector().deliver(&client)).await, Ok(Ok(()))) {
                tracing::warn!("some audit records were not POSTed before the end");
            }
        });
        runtime.shutdown_background();
        Ok(())
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

async fn accept(listener: TcpListener, workers: &[WorkerHandle]) {
    for worker in workers.iter().cycle() {
        match listener.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
            Ok((stream, peer)) => worker.take(stream, peer.ip().to_canonical()),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Usually no file descriptor is left. Some will be when other connections end.
                tracing::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

async fn housekeeping(state: &State, client: &Client) {
    let mut ticks = interval(Duration::from_millis(500));
    for tick in (0..60).cycle() {
        ticks.tick().await;
        state.key_sets.refresh_due(client);
        if tick % 10 == 9 {
            state.trail.summarize_floods();
        }
        if tick == 59 {
            client.sweep();
        }
    }
}
