//! The running gateway.
//!
//! The main thread accepts connections and hands each to a worker. A worker is one thread with its own runtime,
//! upstream connections, counters and audit buffer, so a request never crosses threads. Further threads follow the
//! files, write the audit trail and forward it. [`pipeline`] is the way of every request, at any listener.

mod admin;
mod audited;
mod authenticate;
mod body;
mod candidate;
mod context;
mod counters;
mod forward;
mod forward_auth;
mod in_flight;
mod layers;
mod listener;
mod login_name;
mod open_streams;
mod pipeline;
mod record;
mod refusal_page;
mod refuse;
mod reload;
mod request;
mod routing;
mod spans;
mod state;
mod stream;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{interval, sleep};

pub(crate) use admin::{Console, ConsoleRequest};
pub use audited::Audited;
pub(crate) use authenticate::sign_in::{ConsoleRefusal, OWN_PATHS, Stopped};
pub(crate) use candidate::{
    CANDIDATE_DIFFERED, CandidateChange, CandidateGroup, CandidateRecord, CandidateStatus, CandidateSums, Unjudged,
};
pub(crate) use counters::{Minute, Verdict};
pub use forward::forward;
pub(crate) use spans::export_nothing;
pub(crate) use state::State;

use crate::audit::Collector;
use crate::config::ListenerKind;
use crate::identity::RemoteKeySets;
use crate::identity::activity::Recorder;
use crate::identity::store::POLL_INTERVAL;
use crate::source::Report;
use crate::upstream::Client;
use candidate::Candidates;
use listener::worker::WorkerHandle;
use reload::Reloader;
use state::ReloadRequest;

/// A gateway whose ports are open. It answers once it [runs](Self::run).
pub(crate) struct Gateway {
    runtime: Runtime,
    listeners: Vec<(ListenerKind, TcpListener)>,
    signals: [Signal; 3],
    state: Arc<State>,
    collector: Collector,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("the config is not valid")]
    Invalid(Report),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Gateway {
    pub(crate) fn start(config: &Path, console: Console) -> Result<Self, StartError> {
        let key_sets = Arc::<RemoteKeySets>::default();
        let (reloader, snapshot, keys) = Reloader::load(config, &key_sets).map_err(StartError::Invalid)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let entered = runtime.enter();
        let signals =
            [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
        // A write past the limit on file sizes then fails like one to a full disk, and does not end the process.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        let listeners = listener::open(&snapshot.config.server)?;
        drop(entered);
        let (state, collector, orders) = State::open(snapshot, key_sets, console)?;
        reloader.spawn(&state, &keys, orders)?;
        drop(keys);
        Candidates::spawn(&state)?;
        runtime.block_on(reload::keys::follow_cluster(&state));
        Ok(Self { runtime, listeners, signals, state, collector })
    }

    pub(crate) fn address(&self, listener_kind: ListenerKind) -> io::Result<SocketAddr> {
        self.listeners.iter().find(|(other, _)| *other == listener_kind).ok_or(io::ErrorKind::NotFound)?.1.local_addr()
    }

    /// Serves until SIGTERM or SIGINT, then lets open requests finish.
    pub(crate) fn run(self) -> io::Result<()> {
        let Self { runtime, listeners, signals, state, collector } = self;
        let first = state.snapshot.load_full();
        let count = first.config.server.workers;
        let count = count.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let watched = Arc::clone(&state);
        let recorder = Recorder::spawn(move || (watched.config().local_store(), watched.config().cluster.clone()))?;
        let workers = (0..count).map(|_| WorkerHandle::spawn(&state)).collect::<io::Result<Vec<_>>>()?;
        listener::announce(&listeners, &first.config)?;
        drop(first);

        let serving = async {
            tokio::select! {
                () = until_told(signals, &state) => {}
                () = listener::accept(listeners, &workers, &state) => {}
            }
            let stopping: Vec<_> = workers.into_iter().map(WorkerHandle::stop).collect();
            let _ = tokio::task::spawn_blocking(|| stopping.into_iter().for_each(|thread| drop(thread.join()))).await;
        };
        let sharing = async {
            loop {
                sleep(POLL_INTERVAL).await;
                reload::keys::follow_cluster(&state).await;
            }
        };
        runtime.block_on(async {
            tokio::select! {
                () = spans::export_during(serving, &state) => {}
                () = housekeeping(&state) => {}
                () = sharing => {}
            }
        });
        runtime.shutdown_background();
        Candidates::close(&state);
        let closed = state.trail.close();
        collector.stop();
        recorder.stop();
        closed.or_else(|error| if state.snapshot.load().config.audit.fail_open { Ok(()) } else { Err(error) })
    }
}

/// Readiness fails from the signal on, while connections are still taken for a time.
async fn until_told([mut terminate, mut interrupt, mut hangup]: [Signal; 3], state: &State) {
    loop {
        tokio::select! {
            _ = hangup.recv() => drop(state.reload.send(ReloadRequest::All)),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    tracing::info!("stopping");
    state.is_stopping.store(true, Ordering::Relaxed);
    let delay = state.snapshot.load().config.server.shutdown_delay;
    sleep(delay).await;
}

async fn housekeeping(state: &State) {
    let (mut ticks, client, mut evicted) = (interval(Duration::from_millis(500)), Client::default(), 0);
    for tick in (0..60).cycle() {
        ticks.tick().await;
        // Only for the config in force. One that is still being loaded may be half written, or be refused.
        state.config().issuers().for_each(|issuer| issuer.refresh_keys(&client));
        state.counters.note_minute();
        if tick % 10 == 9 {
            state.trail.summarize_floods();
            let before = std::mem::replace(&mut evicted, state.unauthenticated.evicted.load(Ordering::Relaxed));
            if evicted > before {
                tracing::warn!("{} connections that had not authenticated were closed to make room", evicted - before);
            }
        }
        if tick == 59 {
            client.sweep();
            state.tokens.sweep(state.snapshot.load().config.all_apis().map(|api| &api.accepted));
        }
    }
}
