//! POSTs each record to a URL, in order and at least once. It reads them back from the trail, on a thread of its own,
//! so neither an outage nor a restart loses one and no request waits.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use http::{Request, StatusCode};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::chain::Linked;
use super::follower::Follower;
use super::history::Bookmark;
use super::shared::Shared;
use super::{Head, Settings, Trail};
use crate::source::lock;
use crate::upstream::{Client, Endpoint};

const POLL_GAP: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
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
    /// The files that are read, and where our place in them is kept. With none, records come from memory.
    files: Option<(Follower, Option<Bookmark>)>,
    /// Records that were read, and that the collector has not taken yet.
    waiting: VecDeque<Linked>,
    /// The last record that the collector took, and its number for the metrics.
    sent: Option<Head>,
    shown: Arc<AtomicU64>,
    /// The same record, until the bookmark has it.
    unsaved: Option<Linked>,
    saved_at: Instant,
}

impl Collector {
    pub(crate) fn spawn(trail: &Trail) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let ((stop, mut stopping), sent) = (watch::channel(false), Arc::<AtomicU64>::default());
        let mut courier = Courier {
            trail: trail.shared(),
            client: Client::default(),
            files: None,
            waiting: VecDeque::new(),
            sent: None,
            shown: Arc::clone(&sent),
            unsaved: None,
            saved_at: Instant::now(),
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
            if self.waiting.is_empty() {
                self.read(&settings).map_err(|error| error.to_string())?;
            }
            let Some(record) = self.waiting.front() else { return Ok(()) };
            post(&self.client, url, record).await?;
            self.note_taken();
            self.save_now_and_then();
        }
    }

    /// After a reload that names another output, the old file is first read to its end.
    fn read(&mut self, settings: &Settings) -> io::Result<()> {
        let live = settings.plain_file().map(|path| path.as_path());
        if self.files.as_ref().map(|(follower, _)| follower.live()) != live {
            self.waiting.extend(self.files.as_mut().and_then(|(follower, _)| follower.next().ok()?));
            if !self.waiting.is_empty() {
                return Ok(());
            }
            self.save();
            let bookmark = Bookmark::forwarded(settings);
            self.sent = bookmark.as_ref().and_then(Bookmark::load).map(|record| record.head);
            self.shown.store(self.sent.as_ref().map_or(0, |sent| sent.seq), Relaxed);
            self.files = live.map(|live| (Follower::new(live, self.sent.clone()), bookmark));
        }
        match &mut self.files {
            Some((follower, _)) => self.waiting.extend(follower.next()?),
            None => self.waiting.extend(lock(&self.trail.recent).after(self.sent.as_ref())),
        }
        Ok(())
    }

    fn note_taken(&mut self) {
        let Some(record) = self.waiting.pop_front() else { return };
        let head = &record.head;
        if let Some(sent) = self.sent.as_ref().filter(|sent| sent.id == head.id && sent.seq + 1 < head.seq) {
            tracing::error!("the audit records {} to {} are gone, and were not POSTed", sent.seq + 1, head.seq - 1);
        }
        self.shown.store(head.seq, Relaxed);
        self.sent = Some(head.clone());
        self.unsaved = Some(record);
    }

    fn save_now_and_then(&mut self) {
        if self.saved_at.elapsed() >= SAVE_GAP {
            self.save();
        }
    }

    /// On failure it is tried again later. At worst, a restart sends more records twice.
    fn save(&mut self) {
        let bookmark = self.files.as_ref().and_then(|(_, bookmark)| bookmark.as_ref());
        self.unsaved.take_if(|record| bookmark.is_none_or(|bookmark| bookmark.save(Some(record)).is_ok()));
        self.saved_at = Instant::now();
    }
}

async fn post(client: &Client, url: &Endpoint, record: &Linked) -> Result<(), String> {
    /// These speak of the one record, which would block all others for good.
    const REFUSALS: [StatusCode; 3] =
        [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];
    let request = Request::post(url.path_and_query()).header("content-type", "application/json");
    let (status, _) =
        client.fetch(url, request, record.line.clone()).await.map_err(|error| format!("{url}: {error}"))?;
    if REFUSALS.contains(&status) {
        tracing::error!("{url} refused audit record {} with {status}, so it is not sent again", record.head.seq);
    } else if !status.is_success() {
        return Err(format!("{url} answered {status}"));
    }
    Ok(())
}
