//! A worker's way into the trail. It gathers the records of one turn of the event loop into one write.

use std::io;
use std::sync::{Arc, Mutex};

use serde::Serialize;
use tokio::sync::Notify;

use super::{Record, Trail, lock};

#[derive(Debug)]
pub(crate) struct Journal {
    trail: Arc<Trail>,
    lines: Mutex<Vec<u8>>,
    has_lines: Notify,
}

impl Journal {
    pub(crate) fn new(trail: Arc<Trail>) -> Self {
        Self { trail, lines: Mutex::default(), has_lines: Notify::new() }
    }

    pub(crate) fn trail(&self) -> &Trail {
        &self.trail
    }

    /// Has the record written once the requests that are ready to run have had their turn.
    pub(crate) fn record_soon(&self, record: &Record<impl Serialize>) {
        let mut lines = lock(&self.lines);
        if lines.is_empty() {
            self.has_lines.notify_one();
        }
        record.write(&mut lines);
    }

    /// Hands the record, and all before it, to the operating system.
    pub(crate) fn record_now(&self, record: &Record<impl Serialize>) -> io::Result<()> {
        record.write(&mut lock(&self.lines));
        self.flush()
    }

    /// Must run on the worker's thread for [`Self::record_soon`] to take effect.
    pub(crate) async fn keep_flushing(&self) {
        loop {
            self.has_lines.notified().await;
            tokio::task::yield_now().await;
            // The trail logs a failure and keeps the records.
            let _ = self.flush();
        }
    }

    pub(crate) fn flush(&self) -> io::Result<()> {
        let mut lines = lock(&self.lines);
        let result = self.trail.write(&lines);
        lines.clear();
        lines.shrink_to(256 << 10);
        result
    }
}
