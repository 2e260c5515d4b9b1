//! Counts the uses that this process sees, and stores them from a thread of its own.
//!
//! A worker keeps a hash of each caller that it has reported in this minute. So a repeated request costs that hash and
//! one look-up, and touches nothing that another thread writes.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash, Hasher};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, mpsc};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use jiff::Timestamp;

use super::storage::{Mirror, shared_value};
use super::{ActivityFile, MAX_BYTES, PackedSighting, REPEAT, Uses};
use crate::engine::caller::Caller;
use crate::engine::filter::ClaimPath;
use crate::identity::store::{ClusterSettings, LocalStore, SharedValue, this_second};
use crate::source::lock;

const TICK: Duration = Duration::from_millis(500);
/// How long a gateway that stops waits for a disk or a store that hangs.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(3);
/// The hashes that one worker keeps, in 576 KiB. Past that it begins again.
const MAX_REPORTED: usize = 50_000;

/// There is one for the process, so that a console's page finds it by the config alone, as a command finds the file.
static LIVE: LazyLock<Live> = LazyLock::new(Live::default);
/// Goes up each time that the workers are to report their callers anew.
static MINUTE: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static REPORTED: RefCell<(u64, HashSet<u64>)> = RefCell::default();
}

#[derive(Default)]
struct Live {
    is_recording: AtomicBool,
    /// What workers have reported since the last tick. They take no other lock, so they never wait for a write.
    news: Mutex<Uses>,
    known: Mutex<Uses>,
    /// The shared store was not read at the last tick, so what other replicas saw may be missing.
    is_cut_off: AtomicBool,
}

pub(crate) struct Recorder {
    stop: mpsc::Sender<()>,
    stopped: mpsc::Receiver<()>,
}

struct Mirrors {
    file: Mirror<ActivityFile>,
    shared: Option<Mirror<SharedValue>>,
}

/// Counts a use of a credential that was accepted. `read_here` is the claims that the request's policy reads, and
/// `read_anywhere` gives those of every policy.
pub(crate) fn note<'a, I: Iterator<Item = &'a ClaimPath>>(
    caller: &Caller,
    read_here: &[ClaimPath],
    read_anywhere: impl FnOnce() -> I,
) {
    if is_new_to_this_thread(caller, read_here) {
        report(caller, &mut read_anywhere());
    }
}

pub(super) fn is_new_to_this_thread(caller: &Caller, read: &[ClaimPath]) -> bool {
    REPORTED.with_borrow_mut(|(minute, reported)| {
        let now = MINUTE.load(Relaxed);
        if *minute != now || reported.len() >= MAX_REPORTED {
            *minute = now;
            reported.clear();
        }
        let mut hasher = reported.hasher().build_hasher();
        (&caller.credential_id, &caller.source, &caller.user, &caller.groups, &caller.roles, &caller.scopes)
            .hash(&mut hasher);
        if !caller.claims.is_empty() {
            (caller.issued, &caller.email, caller.email_unverified, caller.unknown).hash(&mut hasher);
            read.iter().for_each(|path| path.lookup(&caller.claims).hash(&mut hasher));
        }
        reported.insert(hasher.finish())
    })
}

#[cold]
fn report(caller: &Caller, read: &mut dyn Iterator<Item = &ClaimPath>) {
    let sighting = PackedSighting::new(caller, read, Timestamp::now()).map(Arc::new);
    let mut news = lock(&LIVE.news);
    caller.credential_id.iter().for_each(|id| news.add_key(id, this_second()));
    sighting.into_iter().for_each(|sighting| news.add_sighting(sighting));
    // Only in a flood, or while the recorder hangs. The slack keeps this rare.
    if news.key_bytes.max(news.sighting_bytes) > MAX_BYTES + MAX_BYTES / 4 {
        news.trim();
    }
}

impl Recorder {
    /// `places` is asked at each tick, since a reload may move the files or change the store's password.
    pub(crate) fn spawn(
        places: impl Fn() -> (LocalStore, Option<ClusterSettings>) + Send + 'static,
    ) -> io::Result<Self> {
        let (local, cluster) = places();
        let mut mirrors = Mirrors {
            file: Mirror::new(ActivityFile::new(&local, cluster.is_some())),
            shared: cluster.as_ref().map(shared_value).map(Mirror::new),
        };
        lock(&LIVE.known).since = Some(this_second());
        let _ = mirrors.file.read(&LIVE.known);
        LIVE.is_cut_off.store(cluster.is_some(), Relaxed);
        LIVE.is_recording.store(true, Relaxed);

        let ((stop, is_told), (has_stopped, stopped)) = (mpsc::channel(), mpsc::channel());
        std::thread::Builder::new().name("activity".into()).spawn(move || {
            let (began, mut is_last) = (Instant::now(), false);
            loop {
                MINUTE.store(began.elapsed().as_secs() / REPEAT.as_secs(), Relaxed);
                mirrors.follow(places());
                mirrors.sync(is_last);
                if is_last {
                    break;
                }
                is_last = is_told.recv_timeout(TICK) != Err(mpsc::RecvTimeoutError::Timeout);
            }
            let _ = has_stopped.send(());
        })?;
        Ok(Self { stop, stopped })
    }

    /// Writes what is not stored yet.
    pub(crate) fn stop(self) {
        drop(self.stop);
        let _ = self.stopped.recv_timeout(LAST_WRITE_TIMEOUT);
    }

    /// All that this process knows, up to this moment. `None` if it is no gateway.
    pub(crate) fn uses() -> Option<Uses> {
        LIVE.is_recording.load(Relaxed).then(|| {
            let known = lock(&LIVE.known);
            let (mut all, news) = (known.clone(), lock(&LIVE.news).clone());
            all.merge(&news);
            if LIVE.is_cut_off.load(Relaxed) { all.incomplete() } else { all }
        })
    }
}

impl Mirrors {
    fn follow(&mut self, (local, cluster): (LocalStore, Option<ClusterSettings>)) {
        let file = ActivityFile::new(&local, cluster.is_some());
        if !file.has_same_places(&self.file.storage) {
            self.file = Mirror::new(file);
        }
        if let Some((shared, settings)) = self.shared.as_mut().zip(cluster) {
            shared.storage.settings = settings;
        }
    }

    fn sync(&mut self, is_last: bool) {
        let may_lag = {
            let mut known = lock(&LIVE.known);
            let news = std::mem::take(&mut *lock(&LIVE.news));
            let may_lag = known.may_lag(&news);
            known.merge(&news);
            may_lag
        };
        self.file.fall_behind(may_lag);
        let Some(shared) = &mut self.shared else {
            self.file.sync(
                &LIVE.known,
                is_last,
                "commands cannot tell when keys were last used, as no file can be written",
            );
            return;
        };
        // A replica needs no file, so the lack of one is not worth a warning.
        let _ = self.file.try_sync(&LIVE.known, is_last);
        shared.fall_behind(may_lag);
        let is_shared = shared.sync(&LIVE.known, is_last, "the last uses of keys are not shared between replicas");
        LIVE.is_cut_off.store(!is_shared, Relaxed);
    }
}
