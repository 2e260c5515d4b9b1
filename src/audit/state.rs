//! What the writer thread shares with all others.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use bytes::Bytes;

use super::chain::{Link, Linked};
use super::{Head, Settings};

/// With this much unwritten, the trail counts as failing. Requests then stop, so only denials fill the second half.
pub(super) const MAX_BACKLOG_BYTES: usize = 8 << 20;
const MAX_RECENT_BYTES: usize = 8 << 20;

#[derive(Debug, Default)]
pub(super) struct TrailState {
    pub(super) settings: ArcSwap<Settings>,
    pub(super) head: Mutex<Option<Head>>,
    pub(super) recent: Mutex<Recent>,
    /// After files were deleted, the time before which no record needs the history.
    pub(super) expiry: Mutex<Option<jiff::Timestamp>>,
    pub(super) is_failing: AtomicBool,
    /// The bytes that were submitted and are not yet written.
    pub(super) backlog: AtomicUsize,
    /// The records for which there was no room.
    pub(super) lost: AtomicU64,
    /// Those that were written, and are gone from the file or will never reach the collector.
    pub(super) lost_after_write: AtomicU64,
}

/// The last records of a stream, which cannot be read back, for the console and the collector.
#[derive(Clone, Debug, Default)]
pub(super) struct Recent {
    /// Lines as they were written, with the last record among them.
    batches: VecDeque<(Head, Bytes)>,
    size: usize,
}

impl TrailState {
    pub(super) fn fail(&self, cause: impl std::fmt::Display) {
        if !self.is_failing.swap(true, Relaxed) {
            let outcome = if self.settings.load().fail_open {
                "go unrecorded"
            } else {
                "get 503, unless their route has `ingest`"
            };
            tracing::error!("cannot write audit records, so audited requests {outcome}: {cause}");
        }
    }
}

impl Recent {
    pub(super) fn push(&mut self, last: Head, lines: &[u8]) {
        while self.size + lines.len() > MAX_RECENT_BYTES
            && let Some((_, oldest)) = self.batches.pop_front()
        {
            self.size -= oldest.len();
        }
        self.size += lines.len();
        self.batches.push_back((last, Bytes::copy_from_slice(lines)));
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = &(Head, Bytes)> {
        self.batches.iter().rev()
    }

    /// The records of the oldest batch that has any after `sent`.
    pub(super) fn after(&self, sent: Option<&Head>) -> Vec<Linked> {
        let sent = sent.map(Head::position);
        let first = self.batches.partition_point(|(last, _)| Some(last.position()) <= sent);
        let Some((_, lines)) = self.batches.get(first) else { return Vec::new() };
        let linked = |line| Link::of(line).map(|link| Linked { head: link.head(), line: lines.slice_ref(line) });
        let records = lines.split(|byte| *byte == b'\n').filter_map(linked);
        records.filter(|record| Some(record.head.position()) > sent).collect()
    }
}
