//! A page may load all keys, or the config twice, so the console serves one request at a time.

use std::io;
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{MutexGuard, Semaphore};

use crate::source::lock;

static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// Each that has given way keeps a blocking thread. With all of a worker's 32, whoever has the turn could never start.
static GIVING_WAY: Semaphore = Semaphore::const_new(8);

pub(crate) struct Turn {
    held: Mutex<Option<MutexGuard<'static, ()>>>,
    client: Weak<()>,
}

impl Turn {
    /// `client` must be kept for as long as someone waits for the answer.
    pub(super) async fn take(client: &Arc<()>) -> Self {
        Self { held: Mutex::new(Some(TURN.lock().await)), client: Arc::downgrade(client) }
    }

    /// Lets the requests that wait go first, and so is not for the middle of a change. Fails if the client has left, or
    /// if too many have given way already.
    pub(crate) fn give_way(&self) -> io::Result<()> {
        let _place =
            GIVING_WAY.try_acquire().map_err(|_| io::Error::other("too many searches are running; try again"))?;
        let mut held = lock(&self.held);
        *held = None;
        *held = Some(TURN.blocking_lock());
        self.client.upgrade().map(drop).ok_or_else(|| io::Error::other("the client has left"))
    }
}
