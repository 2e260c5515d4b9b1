//! A page may load all keys, or the config twice, so the console serves one request at a time.

use std::io;
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::MutexGuard;

use crate::source::lock;

static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

pub(crate) struct Turn {
    held: Mutex<Option<MutexGuard<'static, ()>>>,
    client: Weak<()>,
}

impl Turn {
    /// `client` must be kept for as long as someone waits for the answer.
    pub(super) async fn take(client: &Arc<()>) -> Self {
        Self { held: Mutex::new(Some(TURN.lock().await)), client: Arc::downgrade(client) }
    }

    /// Lets the requests that wait go first, and so is not for the middle of a change. Fails if the client has left.
    pub(crate) fn give_way(&self) -> io::Result<()> {
        let mut held = lock(&self.held);
        *held = None;
        *held = Some(TURN.blocking_lock());
        self.client.upgrade().map(drop).ok_or_else(|| io::Error::other("the client has left"))
    }
}
