//! Opens the ports, and hands each connection to a worker.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::sleep;

use super::connection::Accepted;
use super::state::State;
use super::worker::WorkerHandle;
use crate::config::{Config, Door, Server};

/// The admin listener has this much room of its own, so that probes are answered when the others are full.
const ADMIN_ROOM: usize = 256;

pub(super) fn open(server: &Server) -> io::Result<Vec<(Door, TcpListener)>> {
    // Many systems start a process with room for a thousand files, and let it ask for more.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let open = |address: SocketAddr| {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    let opened = server.listeners.iter().map(|listener| {
        let fault =
            |error: io::Error| io::Error::new(error.kind(), format!("cannot listen on {}: {error}", listener.address));
        Ok((listener.door, open(listener.address).map_err(fault)?))
    });
    opened.collect()
}

/// The proxy's line comes last, so that all ports are known once it is seen.
pub(super) fn announce(listeners: &[(Door, TcpListener)], config: &Config) -> io::Result<()> {
    for (door, listener) in listeners.iter().rev() {
        let is_tls = config.server.listener(*door).is_some_and(|listener| listener.tls.is_some());
        let url = format!("{}://{}", if is_tls { "https" } else { "http" }, listener.local_addr()?);
        match door {
            Door::Proxy => tracing::info!("listening on {url} with policy {}", config.version),
            Door::Ingress => tracing::info!("forward-auth is on {url} with policy {}", config.version),
            Door::Admin => tracing::info!("admin is on {url} with policy {}", config.version),
        }
    }
    Ok(())
}

pub(super) async fn accept(listeners: Vec<(Door, TcpListener)>, workers: &[WorkerHandle], state: &Arc<State>) {
    let mut is_failing = false;
    for (turn, worker) in workers.iter().cycle().enumerate() {
        let in_turn = || listeners.iter().cycle().skip(turn % listeners.len().max(1)).take(listeners.len());
        let (door, accepted) = poll_fn(|cx| {
            let ready = in_turn().map(|(door, listener)| listener.poll_accept(cx).map(|accepted| (*door, accepted)));
            ready.into_iter().find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await;
        let room =
            state.snapshot.load().config.server.max_connections + if door == Door::Admin { ADMIN_ROOM } else { 0 };
        let fault = match accepted.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
            Ok(_) if state.connections.load(Relaxed) >= room => {
                state.refused_connections.fetch_add(1, Relaxed);
                Some("there are `max_connections` already".to_owned())
            }
            Ok((stream, peer)) => {
                worker.take(Accepted::new(stream, peer.ip().to_canonical(), door, state));
                None
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => None,
            Err(error) => {
                // Usually no file descriptor is left. Some will be when other connections end.
                sleep(Duration::from_millis(100)).await;
                Some(error.to_string())
            }
        };
        if let (false, Some(fault)) = (std::mem::replace(&mut is_failing, fault.is_some()), fault) {
            tracing::warn!("cannot accept a connection: {fault}");
        }
    }
}
