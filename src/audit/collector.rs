//! POSTs each record to a URL, in order and at least once. It reads them back from the trail, on a thread of its own,
//! so neither an outage nor a restart loses one and no request waits.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Request, StatusCode};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::chain::Link;
use super::reader::Lines;
use super::sink::split_lines;
use super::trail::Shared;
use super::{AuditFiles, Head, Settings, Trail};
use crate::source::lock;
use crate::upstream::{Client, Endpoint};

const POLL_GAP: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// After a crash, the records of about this long are sent again.
const SAVE_GAP: Duration = Duration::from_secs(1);
/// How long records are still sent after the last request.
const LAST_DELIVERY: Duration = Duration::from_secs(3);

pub(crate) struct Collector {
    stop: watch::Sender<bool>,
    sent: Arc<AtomicU64>,
    thread: JoinHandle<()>,
}

struct Courier {
    trail: Arc<Shared>,
    client: Client,
    /// The last record that the collector took, and the last of which the place's file knows.
    sent: Option<Head>,
    saved: (Option<Head>, Instant),
    shown: Arc<AtomicU64>,
    /// The audit file that `reading` belongs to, or was rotated from.
    source: Option<PathBuf>,
    reading: Option<Reading>,
    /// A record that the collector has not taken yet.
    next: Option<(Head, Bytes)>,
}

struct Reading {
    lines: Lines,
    inode: u64,
    /// How much of the file was read.
    offset: Arc<AtomicU64>,
    /// No record has come from it yet, so a gap is real and looking again will not close it.
    is_fresh: bool,
}

/// The file that says how far the collector has come.
pub(super) fn place(settings: &Settings) -> Option<PathBuf> {
    settings.url.as_ref().and(settings.plain_file()).and(settings.history.as_ref()).map(|at| at.join("forwarded.json"))
}

impl Collector {
    pub(crate) fn spawn(trail: &Trail) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let ((stop, mut stopping), sent) = (watch::channel(false), Arc::<AtomicU64>::default());
        let mut courier = Courier {
            trail: trail.shared(),
            client: Client::default(),
            sent: None,
            saved: (None, Instant::now()),
            shown: Arc::clone(&sent),
            source: None,
            reading: None,
            next: None,
        };
        let work = async move {
            tokio::select! {
                () = courier.keep_delivering() => {}
                _ = stopping.changed() => {}
            }
            if !matches!(timeout(LAST_DELIVERY, courier.deliver()).await, Ok(Ok(()))) {
                tracing::warn!("some audit records were not POSTed before the end");
            }
            courier.save();
        };
        let thread = std::thread::Builder::new().name("collector".into()).spawn(move || runtime.block_on(work))?;
        Ok(Self { stop, sent, thread })
    }

    /// Counts along with the number of the last record that the collector took.
    pub(crate) fn sent(&self) -> Arc<AtomicU64> {
        Arc::clone(&self.sent)
    }

    pub(crate) fn stop(self) {
        self.stop.send_replace(true);
        let _ = self.thread.join();
    }
}

impl Courier {
    async fn keep_delivering(&mut self) {
        let mut pause = POLL_GAP;
        loop {
            match self.deliver().await {
                Ok(()) => pause = POLL_GAP,
                Err(cause) => {
                    if pause == POLL_GAP {
                        tracing::warn!("cannot POST audit records, and will keep trying: {cause}");
                    }
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
            self.save_now_and_then();
            sleep(pause).await;
        }
    }

    /// Sends what is waiting, up to the first failure.
    async fn deliver(&mut self) -> Result<(), String> {
        loop {
            let settings = self.trail.settings.load_full();
            let Some(url) = &settings.url else { return Ok(()) };
            if self.next.is_none() {
                self.next = self.read(&settings).map_err(|error| error.to_string())?;
            }
            let Some((head, record)) = self.next.clone() else { return Ok(()) };
            post(&self.client, url, record).await?;
            if let Some(sent) = self.sent.as_ref().filter(|sent| sent.id == head.id && sent.seq + 1 < head.seq) {
                tracing::error!("the audit records {} to {} are gone, and were not POSTed", sent.seq + 1, head.seq - 1);
            }
            self.shown.store(head.seq, Relaxed);
            (self.sent, self.next) = (Some(head), None);
            self.save_now_and_then();
        }
    }

    fn read(&mut self, settings: &Settings) -> io::Result<Option<(Head, Bytes)>> {
        let Some(path) = settings.plain_file() else { return Ok(self.read_memory()) };
        if self.source.as_ref() != Some(path) {
            self.sent = place(settings).and_then(|place| Head::load(&place)).or(self.sent.take());
            self.shown.store(self.sent.as_ref().map_or(0, |sent| sent.seq), Relaxed);
            (self.source, self.reading) = (Some(path.clone()), None);
        }
        loop {
            let mut reading = self.reading.take().map_or_else(|| self.locate(path, None), Ok)?;
            // Looked at first, so that a file which was moved aside is known to be read to its end.
            let live = path.metadata()?;
            let mut has_gap = false;
            while !has_gap && reading.lines.follow()? {
                let Some(head) = Link::of(reading.lines.line()).map(|link| link.head()) else { continue };
                let sent = self.sent.as_ref().filter(|sent| sent.id == head.id).map(|sent| sent.seq);
                has_gap = !reading.is_fresh && sent.is_some_and(|sent| head.seq > sent + 1);
                if !has_gap && sent.is_none_or(|sent| head.seq > sent) {
                    let record = Bytes::copy_from_slice(reading.lines.line());
                    self.reading = Some(Reading { is_fresh: false, ..reading });
                    return Ok(Some((head, record)));
                }
            }
            // A gap, or a file that has shrunk, is what logrotate's `copytruncate` leaves.
            if !has_gap && live.ino() != reading.inode {
                self.reading = Some(self.locate(path, Some(reading.inode))?);
            } else if !has_gap && path.metadata()?.len() >= reading.offset.load(Relaxed) {
                self.reading = Some(reading);
                return Ok(None);
            }
        }
    }

    /// Opens the file that has the next record, which is not the `finished` one.
    fn locate(&self, live: &Path, finished: Option<u64>) -> io::Result<Reading> {
        let files = AuditFiles::find(&[live.into()])?;
        let sent = self.sent.as_ref().map(|sent| (sent.id.as_str(), sent.seq));
        let is_open = |path: &Path| path.metadata().is_ok_and(|meta| Some(meta.ino()) != finished);
        let later = files.starts().find(|(first, path)| Some((first.id.as_str(), first.seq)) > sent && is_open(path));
        let begun = files.starts().rfind(|(first, _)| sent.is_some_and(|(id, seq)| first.id == id && first.seq <= seq));
        let path = begun.filter(|_| finished.is_none()).or(later).map_or(live, |(_, path)| path);
        let (offset, inode) = (Arc::<AtomicU64>::default(), path.metadata()?.ino());
        Ok(Reading { lines: Lines::open(path, Arc::clone(&offset))?, inode, offset, is_fresh: true })
    }

    fn read_memory(&self) -> Option<(Head, Bytes)> {
        let (recent, sent) = (lock(&self.trail.recent), self.sent.as_ref().map_or(0, |sent| sent.seq));
        let batches = recent.range(recent.partition_point(|(last, _)| *last <= sent)..);
        let lines = batches.flat_map(|(_, lines)| split_lines(lines).map(move |line| (lines, line)));
        lines.into_iter().find_map(|(lines, line)| {
            Link::of(line).filter(|link| link.seq > sent).map(|link| (link.head(), lines.slice_ref(line)))
        })
    }

    fn save_now_and_then(&mut self) {
        if self.saved.1.elapsed() >= SAVE_GAP {
            self.save();
        }
    }

    fn save(&mut self) {
        if let (Some(sent), Some(place)) = (&self.sent, place(&self.trail.settings.load()))
            && self.saved.0 != self.sent
        {
            self.saved = (sent.save(&place).ok().and(self.sent.clone()), Instant::now());
        }
    }
}

async fn post(client: &Client, url: &Endpoint, record: Bytes) -> Result<(), String> {
    /// These speak of the one record, which would block all others for good.
    const REFUSALS: [StatusCode; 3] =
        [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];
    let request = Request::post(url.path_and_query()).header("content-type", "application/json");
    match client.fetch(url, request, record).await.map_err(|error| format!("{url}: {error}"))? {
        (status, _) if status.is_success() => {}
        (status, _) if REFUSALS.contains(&status) => tracing::warn!("{url} refused an audit record with {status}"),
        (status, _) => return Err(format!("{url} answered {status}")),
    }
    Ok(())
}
