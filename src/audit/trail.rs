//! The one place where records are written, in one order, by a thread of its own.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use bytes::Bytes;
use serde::Serialize;
use serde_json::json;

use super::files::rotated;
use super::flood::Flood;
use super::reader::read_backwards;
use super::sink::{Sink, split_lines};
use super::{Head, Record, Settings};
use crate::source::lock;

/// With this much unwritten, the trail counts as failing. Requests then stop, so only denials fill the second half.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// Of a stream, this much of the end stays in memory for the console and the collector.
const MAX_RECENT_BYTES: usize = 8 << 20;
/// The longest wait for a record to be written.
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_GAP: Duration = Duration::from_millis(250);
const CHORES_GAP: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Trail {
    orders: mpsc::Sender<Order>,
    shared: Arc<Shared>,
    flood: Flood,
}

/// What the writer shows to other threads.
#[derive(Debug)]
pub(super) struct Shared {
    pub(super) settings: ArcSwap<Settings>,
    pub(super) head: Mutex<Option<Head>>,
    /// Whole lines, each batch with the number of its last record.
    pub(super) recent: Mutex<VecDeque<(u64, Bytes)>>,
    is_failing: AtomicBool,
    backlog: AtomicUsize,
    lost: AtomicU64,
}

/// Is told whether all records so far are written.
pub(super) type Receipt = Box<dyn FnOnce(bool) + Send>;

enum Order {
    Write(Vec<u8>, Option<Receipt>),
    Switch(Box<Sink>),
    Close(Receipt),
}

struct Writer {
    sink: Sink,
    shared: Arc<Shared>,
    unwritten: Vec<u8>,
    lines: Vec<u8>,
    lost_on_record: u64,
    logged: Option<Head>,
}

impl Trail {
    /// `is_gateway` is false for a command, which neither rotates nor deletes.
    pub(crate) fn open(settings: &Settings, is_gateway: bool) -> io::Result<Self> {
        let mut sink = Sink::open(settings)?;
        if !is_gateway {
            (sink.settings.max_size, sink.settings.keep) = (None, None);
        }
        sink.settle()?;
        let shared = Arc::new(Shared {
            settings: ArcSwap::from_pointee(settings.clone()),
            head: Mutex::new(sink.head.clone()),
            recent: Mutex::default(),
            is_failing: false.into(),
            backlog: 0.into(),
            lost: 0.into(),
        });
        let (orders, incoming) = mpsc::channel();
        let (unwritten, lines, logged) = (Vec::new(), Vec::new(), sink.head.clone());
        let writer = Writer { sink, shared: Arc::clone(&shared), unwritten, lines, lost_on_record: 0, logged };
        std::thread::Builder::new().name("audit".into()).spawn(move || writer.run(&incoming))?;
        Ok(Self { orders, shared, flood: Flood::default() })
    }

    /// Follows new settings. On failure nothing changes.
    pub(crate) fn reopen(&self, settings: &Settings) -> io::Result<()> {
        let _ = self.orders.send(Order::Switch(Box::new(Sink::open(settings)?)));
        Ok(())
    }

    /// Blocks until the record is handed to the operating system.
    pub(crate) fn record_now(&self, record: &Record<impl Serialize>) -> io::Result<()> {
        let mut line = Vec::new();
        record.write(&mut line);
        wait(|receipt| self.submit(line, Some(receipt)))
    }

    pub(crate) fn record_soon(&self, record: &Record<impl Serialize>) {
        let mut line = Vec::new();
        record.write(&mut line);
        self.submit(line, None);
    }

    /// Writes what is left, and logs the head.
    pub(crate) fn close(&self) -> io::Result<()> {
        self.summarize_floods();
        wait(|receipt| drop(self.orders.send(Order::Close(receipt))))
    }

    pub(crate) fn is_writable(&self) -> bool {
        !self.shared.is_failing.load(Relaxed)
    }

    pub(crate) fn head(&self) -> Option<Head> {
        lock(&self.shared.head).clone()
    }

    /// The bytes that wait to be written, and the records for which there was no room.
    pub(crate) fn backlog_and_losses(&self) -> (usize, u64) {
        (self.shared.backlog.load(Relaxed), self.shared.lost.load(Relaxed))
    }

    /// Whether a denial gets a record of its own. If not, it is counted towards the next summary.
    pub(crate) fn admits_denial(&self, event: &'static str, user: Option<&str>, address: &str) -> bool {
        self.flood.admits(event, user, address)
    }

    /// Records how many denials were only counted since the last call.
    pub(crate) fn summarize_floods(&self) {
        self.submit(self.flood.summarize(), None);
    }

    /// Shows `take` about the last `limit` bytes of records, newest first, until it returns `false`.
    pub(crate) fn read_recent(&self, mut limit: u64, mut take: impl FnMut(&[u8]) -> bool) -> io::Result<()> {
        let Some(path) = self.shared.settings.load().plain_file().cloned() else {
            let recent = lock(&self.shared.recent).clone();
            let mut lines = recent.iter().rev().flat_map(|(_, lines)| lines.rsplit(|byte| *byte == b'\n'));
            lines.all(|line| line.is_empty() || take(line));
            return Ok(());
        };
        let older = rotated(&path).into_iter().rev().take_while(|path| path.extension().is_none_or(|end| end != "gz"));
        let mut wants_more = true;
        for file in std::iter::once(path).chain(older).filter_map(|path| File::open(path).ok()) {
            limit = limit.saturating_sub(read_backwards(&file, limit, |line| {
                wants_more = line.is_empty() || take(line);
                wants_more
            })?);
            if !wants_more || limit == 0 {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn shared(&self) -> Arc<Shared> {
        Arc::clone(&self.shared)
    }

    /// `records` are whole lines. Those that cannot be written now are kept, as far as there is room.
    pub(super) fn submit(&self, records: Vec<u8>, receipt: Option<Receipt>) {
        let backlog = self.shared.backlog.load(Relaxed);
        if backlog > MAX_BACKLOG_BYTES {
            self.shared.fail("too many are waiting");
        }
        if backlog > 2 * MAX_BACKLOG_BYTES {
            self.shared.lost.fetch_add(split_lines(&records).count() as u64, Relaxed);
            return receipt.into_iter().for_each(|receipt| receipt(false));
        }
        self.shared.backlog.fetch_add(records.len(), Relaxed);
        let _ = self.orders.send(Order::Write(records, receipt));
    }
}

impl Shared {
    pub(super) fn fail(&self, cause: impl std::fmt::Display) {
        if !self.is_failing.swap(true, Relaxed) {
            let outcome = if self.settings.load().fail_open { "go unrecorded" } else { "get 503" };
            tracing::error!("cannot write audit records, so audited requests {outcome}: {cause}");
        }
    }
}

impl Writer {
    fn run(mut self, incoming: &mpsc::Receiver<Order>) {
        let mut next_chores = Instant::now();
        loop {
            let first = match incoming.recv_timeout(RETRY_GAP) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let (mut receipts, mut is_closing) = (Vec::new(), false);
            for order in first.into_iter().chain(incoming.try_iter().take(1024)) {
                match order {
                    Order::Write(records, receipt) => {
                        self.unwritten.extend_from_slice(&records);
                        receipts.extend(receipt);
                    }
                    Order::Switch(sink) => self.switch(*sink),
                    Order::Close(receipt) => {
                        is_closing = true;
                        receipts.push(receipt);
                    }
                }
            }
            let is_written = self.write(!receipts.is_empty());
            let has_rotated = is_written && self.rotate();
            if is_closing || has_rotated || next_chores <= Instant::now() {
                self.do_chores();
                next_chores = Instant::now() + CHORES_GAP;
            }
            receipts.into_iter().for_each(|receipt| receipt(is_written));
        }
    }

    fn switch(&mut self, sink: Sink) {
        let earlier = std::mem::replace(&mut self.sink, sink);
        self.sink.follow(earlier);
        if let Err(error) = self.sink.settle() {
            tracing::error!("{error}");
        }
        self.shared.settings.store(Arc::new(self.sink.settings.clone()));
    }

    /// Those who wait share one sync.
    fn write(&mut self, is_awaited: bool) -> bool {
        let was_failing = self.shared.is_failing.load(Relaxed);
        let mut result = Ok(());
        if !self.unwritten.is_empty() {
            let before = self.unwritten.len();
            self.lines.clear();
            result = self.sink.write(&mut self.unwritten, &mut self.lines);
            self.shared.backlog.fetch_sub(before - self.unwritten.len(), Relaxed);
            self.publish();
        }
        if let Err(error) = result.and_then(|()| if is_awaited || was_failing { self.sink.sync() } else { Ok(()) }) {
            self.shared.fail(error);
            return false;
        }
        [&mut self.unwritten, &mut self.lines].into_iter().for_each(|buffer| buffer.shrink_to(512 << 10));
        if was_failing && self.shared.backlog.load(Relaxed) < MAX_BACKLOG_BYTES {
            self.shared.is_failing.store(false, Relaxed);
            let lost = self.shared.lost.load(Relaxed);
            let count = lost - std::mem::replace(&mut self.lost_on_record, lost);
            let message = format!("audit records are written again; {count} were lost");
            tracing::warn!("{message}");
            if count > 0 {
                let mut record = Vec::new();
                Record::administrative("audit-records-lost", &message, json!({ "count": count })).write(&mut record);
                self.add(&record);
            }
        }
        true
    }

    fn publish(&mut self) {
        lock(&self.shared.head).clone_from(&self.sink.head);
        let settings = &self.sink.settings;
        if let (Some(head), true) = (&self.sink.head, settings.is_watched || settings.url.is_some())
            && self.sink.is_stream()
            && !self.lines.is_empty()
        {
            let mut recent = lock(&self.shared.recent);
            recent.push_back((head.seq, Bytes::copy_from_slice(&self.lines)));
            // The size is summed only now and then, since batches may be as small as one record.
            if recent.len().is_multiple_of(32) || self.lines.len() > 64 << 10 {
                let mut size: usize = recent.iter().map(|(_, lines)| lines.len()).sum();
                while size > MAX_RECENT_BYTES {
                    size -= recent.pop_front().map_or(size, |(_, lines)| lines.len());
                }
            }
        }
    }

    fn rotate(&mut self) -> bool {
        self.sink.rotate_if_full().unwrap_or_else(|error| {
            tracing::error!("cannot rotate the audit file, so it grows until the next reload: {error}");
            self.sink.settings.max_size = None;
            false
        })
    }

    /// The log's copy of the head is what shows a cut tail.
    fn do_chores(&mut self) {
        let records = self.sink.expire();
        self.add(&records);
        if let Some(head) = self.sink.head.as_ref().filter(|head| self.logged.as_ref() != Some(head)) {
            tracing::info!("audit head: record {} of chain {} is {}", head.seq, head.id, head.hash);
            self.logged = Some(head.clone());
            self.sink.remember_head();
        }
    }

    fn add(&mut self, records: &[u8]) {
        self.shared.backlog.fetch_add(records.len(), Relaxed);
        self.unwritten.extend_from_slice(records);
    }
}

fn wait(order: impl FnOnce(Receipt)) -> io::Result<()> {
    let (sender, receiver) = mpsc::channel();
    order(Box::new(move |is_written| _ = sender.send(is_written)));
    match receiver.recv_timeout(WRITE_TIMEOUT) {
        Ok(true) => Ok(()),
        _ => Err(io::Error::other("the audit trail cannot be written")),
    }
}
