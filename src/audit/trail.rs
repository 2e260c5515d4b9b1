//! The handle through which any thread submits records. One [`Writer`] behind it puts them all in one order.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use arc_swap::ArcSwap;
use serde::Serialize;

use super::files::lines::split_lines;
use super::rate_limit::{BURST, HOURLY, RateLimiter, SummaryKey};
use super::state::{MAX_BACKLOG_BYTES, TrailState};
use super::writer::{Ack, Message, Sink, Writer};
use super::{Head, Record, Scan, Scannable, Scanned, Settings, Visitor};
use crate::source::lock;

/// The longest wait for a record to be written.
pub(super) const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Trail {
    messages: mpsc::Sender<Message>,
    state: Arc<TrailState>,
    /// Each has its own limits, so that a flood of one kind hides nothing of another.
    denials: RateLimiter,
    anonymous: RateLimiter,
    samples: RateLimiter,
}

impl Trail {
    /// `is_gateway` is false for a command, which neither rotates nor deletes.
    pub(crate) fn open(settings: &Settings, is_gateway: bool) -> io::Result<Self> {
        let mut sink = Sink::open(settings)?;
        sink.recover()?;
        let state = Arc::new(TrailState {
            settings: ArcSwap::from_pointee(settings.clone()),
            head: Mutex::new(sink.head().cloned()),
            ..TrailState::default()
        });
        let (messages, incoming) = mpsc::channel();
        let writer = Writer::new(sink, Arc::clone(&state), is_gateway);
        std::thread::Builder::new().name("audit".into()).spawn(move || writer.run(&incoming))?;
        Ok(Self {
            messages,
            state,
            denials: RateLimiter::new(BURST),
            anonymous: RateLimiter::new(BURST),
            samples: RateLimiter::new(HOURLY),
        })
    }

    /// Applies new settings. On failure nothing changes. A failure of the current output never blocks a new policy.
    pub(crate) fn reopen(&self, settings: &Settings) -> io::Result<()> {
        let opened = match Sink::open(settings) {
            Ok(sink) => Some(sink),
            Err(_) if settings.file == self.state.settings.load().file => None,
            Err(error) => return Err(error),
        };
        let _ = self.messages.send(Message::Switch(Box::new(settings.clone()), opened.map(Box::new)));
        Ok(())
    }

    /// Blocks until the record is handed to the operating system.
    pub(crate) fn record_now(&self, record: &Record<impl Serialize>) -> io::Result<()> {
        // The request that brings a change has already waited for a trail that is stalled.
        if !self.is_writable() {
            self.record_soon(record);
            return Err(unwritable());
        }
        wait(|ack| self.submit(record.to_line(), Some(ack)))
    }

    pub(crate) fn record_soon(&self, record: &Record<impl Serialize>) {
        self.submit(record.to_line(), None);
    }

    /// Writes what is left, and logs the head.
    pub(crate) fn close(&self) -> io::Result<()> {
        self.submit(self.limiters().map(RateLimiter::summarize).concat(), None);
        wait(|ack| drop(self.messages.send(Message::Close(ack)))).inspect_err(|_| {
            let (backlog, lost) = (self.state.backlog.load(Relaxed), self.state.lost.load(Relaxed));
            tracing::error!(
                "{backlog} bytes of audit records are lost unwritten, and {lost} records had found no room"
            );
        })
    }

    pub(crate) fn is_writable(&self) -> bool {
        !self.state.is_failing.load(Relaxed)
    }

    pub(crate) fn head(&self) -> Option<Head> {
        lock(&self.state.head).clone()
    }

    /// If files were deleted since the last call, the time before which no record needs the history.
    pub(crate) fn take_expiry(&self) -> Option<jiff::Timestamp> {
        lock(&self.state.expiry).take()
    }

    /// The bytes that wait to be written, and the records that were lost in any way.
    pub(crate) fn backlog_and_losses(&self) -> (usize, u64) {
        (self.state.backlog.load(Relaxed), self.state.lost.load(Relaxed) + self.state.lost_after_write.load(Relaxed))
    }

    /// Whether a denial gets a record of its own. If not, it is counted towards the next summary.
    pub(crate) fn admits_denial(
        &self,
        event: &'static str,
        api: Option<&str>,
        user: Option<&str>,
        address: &str,
    ) -> bool {
        self.denials.admits(&SummaryKey { api: api.map(Into::into), ..SummaryKey::of_denials(event) }, user, address)
    }

    /// The same for an allowed request that has no caller.
    pub(crate) fn admits_anonymous(&self, group: &SummaryKey, address: &str) -> bool {
        self.anonymous.admits(group, None, address)
    }

    /// The same for a good login whose address is past its limit.
    pub(crate) fn admits_login(&self, user: &str) -> bool {
        self.anonymous.admits(&SummaryKey { verdict: "allow", ..SummaryKey::of_denials("signed-in") }, Some(user), "")
    }

    /// The same for a route with `summarize`.
    pub(crate) fn admits_samples(&self, group: &SummaryKey, user: Option<&str>, address: &str) -> bool {
        self.samples.admits(group, user, address)
    }

    /// Whether there is room for the record of a route with `ingest`. If not, it is counted as lost. Such requests go
    /// on during an outage, and must leave room for the records of denials and revocations.
    pub(crate) fn admits_ingest(&self) -> bool {
        let has_room = self.state.backlog.load(Relaxed) < MAX_BACKLOG_BYTES;
        if !has_room {
            self.state.fail("too many are waiting");
            self.state.lost.fetch_add(1, Relaxed);
        }
        has_room
    }

    /// Must be called every five seconds. Records how many requests were only counted, if a summary is due.
    pub(crate) fn summarize_floods(&self) {
        self.submit(self.limiters().map(RateLimiter::tick).concat(), None);
    }

    /// The same at once, for someone who is about to look at the trail.
    pub(crate) fn catch_up(&self) {
        let summaries = [&self.denials, &self.anonymous].map(RateLimiter::summarize).concat();
        if summaries.is_empty() || !self.is_writable() {
            return self.submit(summaries, None);
        }
        let _ = wait(|ack| self.submit(summaries, Some(ack)));
    }

    fn limiters(&self) -> [&RateLimiter; 3] {
        [&self.denials, &self.anonymous, &self.samples]
    }

    /// Whether the records go where they cannot be read back, so that only the last ones are known.
    pub(crate) fn is_stream(&self) -> bool {
        self.state.settings.load().plain_file().is_none()
    }

    pub(super) fn state(&self) -> Arc<TrailState> {
        Arc::clone(&self.state)
    }

    /// `records` are whole lines. Those that cannot be written now are kept, as far as there is room.
    pub(super) fn submit(&self, records: Vec<u8>, ack: Option<Ack>) {
        let backlog = self.state.backlog.load(Relaxed);
        if backlog > MAX_BACKLOG_BYTES {
            self.state.fail("too many are waiting");
        }
        if backlog > 2 * MAX_BACKLOG_BYTES {
            self.state.lost.fetch_add(split_lines(&records).count() as u64, Relaxed);
            return ack.into_iter().for_each(|ack| ack(false));
        }
        self.state.backlog.fetch_add(records.len(), Relaxed);
        let _ = self.messages.send(Message::Write(records, ack));
    }
}

impl Scannable for Trail {
    fn scan(&self, scan: Scan, visitor: &mut dyn Visitor) -> io::Result<Scanned> {
        if let Some(path) = self.state.settings.load_full().plain_file() {
            return path.scan(scan, visitor);
        }
        let recent = lock(&self.state.recent).clone();
        scan.memory(recent.newest_first(), visitor)
    }
}

fn wait(send: impl FnOnce(Ack)) -> io::Result<()> {
    let (sender, receiver) = mpsc::channel();
    send(Box::new(move |is_written| _ = sender.send(is_written)));
    match receiver.recv_timeout(WRITE_TIMEOUT) {
        Ok(true) => Ok(()),
        _ => Err(unwritable()),
    }
}

fn unwritable() -> io::Error {
    io::Error::other("the audit trail cannot be written")
}
