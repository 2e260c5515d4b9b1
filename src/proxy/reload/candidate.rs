//! Follows the files of one candidate on a thread of its own, so that a slow one holds up nothing else.

use std::path::Path;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use super::POLL_INTERVAL;
use super::outcome::errors;
use super::watched::WatchedFiles;
use crate::config::Config;
use crate::source::{lock, release_memory};

/// How long requests stay queued for a candidate's first load.
const FIRST_LOAD: Duration = Duration::from_secs(5);

/// The candidate as its files now stand, or their errors. No earlier version stands in for a broken one.
pub(crate) type Load = Result<Arc<Config>, String>;

/// Its thread ends once this is dropped.
pub(crate) struct CandidateLoader {
    latest: Arc<Mutex<Option<Load>>>,
    started: Instant,
}

impl CandidateLoader {
    pub(crate) fn spawn(path: &Path) -> Self {
        let latest = Arc::default();
        let (path, shared) = (path.to_owned(), Arc::downgrade(&latest));
        if let Err(error) =
            std::thread::Builder::new().name("candidate-load".into()).spawn(move || follow(&path, &shared))
        {
            *lock(&latest) = Some(Err(format!("no thread can be started to load it: {error}")));
        }
        Self { latest, started: Instant::now() }
    }

    /// `None` until the first load has ended.
    pub(crate) fn latest(&self) -> Option<Load> {
        lock(&self.latest).clone()
    }

    pub(crate) fn is_worth_waiting_for(&self) -> bool {
        lock(&self.latest).is_none() && self.started.elapsed() < FIRST_LOAD
    }
}

fn follow(path: &Path, latest: &Weak<Mutex<Option<Load>>>) {
    let (mut watched, mut was_file) = (WatchedFiles::default(), None);
    while latest.strong_count() > 0 {
        // Only a regular file is ever opened.
        let is_file = path.is_file();
        let is_new = was_file.replace(is_file) != Some(is_file);
        if is_new || (is_file && watched.poll(false) && !watched.looks_half_written()) {
            let mut loaded = Config::load_candidate(path);
            if is_new || watched.confirm(&loaded.files) {
                let load = loaded.valid().map(Arc::new).ok_or_else(|| errors(&loaded.report).join("\n"));
                watched.mark_loaded(loaded.files);
                load.iter().for_each(|_| watched.mark_active());
                let old = latest.upgrade().and_then(|latest| lock(&latest).replace(load));
                drop(old);
                release_memory();
            }
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
