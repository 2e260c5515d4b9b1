//! The end of a stream, which cannot be read back, kept in memory for the console and the collector.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Head;
use super::chain::{Link, Linked};

const MAX_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, Default)]
pub(super) struct Recent {
    /// Lines as they were written, with the last record among them.
    batches: VecDeque<(Head, Bytes)>,
    size: usize,
}

impl Recent {
    pub(super) fn push(&mut self, last: Head, lines: &[u8]) {
        while self.size + lines.len() > MAX_BYTES
            && let Some((_, oldest)) = self.batches.pop_front()
        {
            self.size -= oldest.len();
        }
        self.size += lines.len();
        self.batches.push_back((last, Bytes::copy_from_slice(lines)));
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = &[u8]> {
        self.batches.iter().rev().flat_map(|(_, lines)| lines.rsplit(|byte| *byte == b'\n'))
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
