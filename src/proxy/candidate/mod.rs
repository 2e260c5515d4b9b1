//! Judges live requests by an API's `candidate` too.
//!
//! A worker only copies what it has learned of a request into a bounded [`queue`], and never waits. One thread takes it
//! from there, has the [`judge`] compare the two [`verdict`]s, and adds the result to the API's [`trial`], which keeps
//! the [`sums`] and writes the records. So nothing in a candidate runs on the way of a request.

mod judge;
mod queue;
mod sums;
mod trial;
mod verdict;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Runtime;

pub(super) use queue::Observer;
pub(crate) use sums::{CandidateChange, CandidateGroup, CandidateSums, Unjudged};
pub(crate) use trial::{CANDIDATE_DIFFERED, CandidateRecord, CandidateStatus};

use super::reload::candidate::CandidateLoader;
use super::state::State;
use crate::config::Api;
use crate::source::lock;
use judge::{Finding, Judge};
use queue::Queue;
use trial::Trial;

/// How long the thread rests while there is a candidate, and while there is none.
const BUSY_INTERVAL: Duration = Duration::from_millis(10);
const IDLE_INTERVAL: Duration = Duration::from_millis(250);

const NOT_LOADED: &str = "the candidate was not loaded";

#[derive(Default)]
pub(crate) struct Candidates {
    queue: Mutex<Queue>,
    /// By file. Whoever holds the lock has the turn to judge.
    loaders: Mutex<BTreeMap<PathBuf, CandidateLoader>>,
    /// By API.
    trials: Mutex<BTreeMap<String, Trial>>,
}

impl Candidates {
    pub(super) fn spawn(state: &Arc<State>) -> io::Result<()> {
        let (state, runtime) = (Arc::clone(state), runtime()?);
        let run = move || {
            let mut judge = Judge::default();
            loop {
                let is_busy = state.candidates.catch_up(&state, &runtime, &mut judge);
                std::thread::sleep(if is_busy { BUSY_INTERVAL } else { IDLE_INTERVAL });
            }
        };
        std::thread::Builder::new().name("candidate".into()).spawn(run).map(drop)
    }

    /// Judges what is still queued, and records what was only counted.
    pub(super) fn close(state: &State) {
        runtime().iter().for_each(|runtime| _ = state.candidates.catch_up(state, runtime, &mut Judge::default()));
        lock(&state.candidates.trials).values_mut().for_each(|trial| trial.record_counts(&state.trail));
    }

    /// `None` if the API has no candidate.
    pub(crate) fn status(&self, api: &Api) -> Option<CandidateStatus> {
        self.read(api, |trial| trial.status.clone())
    }

    /// What this replica has found under the candidate's present version.
    pub(crate) fn sums(&self, api: &Api) -> Option<(CandidateStatus, CandidateSums)> {
        self.read(api, |trial| (trial.status.clone(), trial.sums.clone()))
    }

    fn read<T>(&self, api: &Api, read: impl Fn(&Trial) -> T) -> Option<T> {
        let file = &api.candidate.as_ref()?.value;
        let found = lock(&self.trials).get(&api.gate.name).filter(|trial| trial.status.file == *file).map(&read);
        Some(found.unwrap_or_else(|| read(&Trial::new(&api.gate.name, CandidateStatus::loading(file)))))
    }

    /// Follows the config in force and judges the queued requests. Returns whether any API has a candidate.
    fn catch_up(&self, state: &State, runtime: &Runtime, judge: &mut Judge) -> bool {
        let (mut loaders, config) = (lock(&self.loaders), state.config());
        let files = config.apis.iter().filter_map(|api| Some((api.gate.name.as_str(), &api.candidate.as_ref()?.value)));
        let files = BTreeMap::from_iter(files);
        loaders.retain(|file, _| files.values().any(|named| *named == file));
        let mut nexts = BTreeMap::new();
        for (name, file) in &files {
            let load = loaders.entry((*file).clone()).or_insert_with(|| CandidateLoader::spawn(file)).latest();
            let load = load.map(|load| load.and_then(|next| next.lacks_api(name).map_or(Ok(next), Err)));
            let mut trials = lock(&self.trials);
            let trial =
                trials.entry((*name).into()).or_insert_with(|| Trial::new(name, CandidateStatus::loading(file)));
            trial.follow(CandidateStatus::of(file, load.as_ref()), &state.trail);
            nexts.insert(*name, load);
        }
        for (_, mut ended) in lock(&self.trials).extract_if(.., |name, _| !files.contains_key(name.as_str())) {
            ended.record_counts(&state.trail);
        }
        // Requests under a newer config than this round's wait for the next round, as do those for a first load.
        let is_loading = |file: &&PathBuf| loaders.get(*file).is_some_and(CandidateLoader::is_worth_waiting_for);
        let Queue { requests, counted, .. } = {
            let mut queue = lock(&self.queue);
            let must_wait = files.values().any(is_loading) || !Arc::ptr_eq(&config, &state.config());
            if must_wait { Queue::default() } else { std::mem::take(&mut *queue) }
        };
        for ((api, why), count) in counted {
            lock(&self.trials).get_mut(&api).into_iter().for_each(|trial| trial.count(Unjudged::new(why, "", count)));
        }
        for mut request in requests {
            let finding = match nexts.get(request.api.as_str()) {
                Some(Some(Ok(next))) => runtime.block_on(judge.compare(&mut request, next)),
                _ => Finding::Unjudged(Unjudged::new(NOT_LOADED, "", 1)),
            };
            if let Some(trial) = lock(&self.trials).get_mut(&request.api) {
                trial.add(finding, &request.config.version, &state.trail);
            }
        }
        lock(&self.trials).values_mut().for_each(|trial| trial.tick(&state.trail));
        !files.is_empty()
    }
}

/// It has no sockets. Steps that read a body need its timers and its blocking threads.
fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_time().build()
}
