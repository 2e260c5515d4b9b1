//! Counts of requests. Each worker has its own, and they are summed only when someone asks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use http::StatusCode;
use jiff::Timestamp;

use crate::source::lock;

/// The upper ends of the latency histogram's buckets, in microseconds.
pub(super) const BUCKETS: [u64; 13] =
    [250, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 2_500_000, 10_000_000, 60_000_000];
const MINUTES: usize = 60;
/// So many denied callers are told apart in one minute.
const MAX_DENIED_CALLERS: usize = 500;
/// As nginx logs it.
const CLIENT_LEFT: u16 = 499;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Allow,
    /// Denied, and forwarded all the same.
    Shadow,
    Deny,
}

#[derive(Default)]
pub(crate) struct Counters {
    workers: Mutex<Vec<Arc<Mutex<Counts>>>>,
    /// Each has its own denials, and the total of the allowed requests at its start.
    minutes: Mutex<VecDeque<Minute>>,
}

#[derive(Default)]
pub(super) struct Counts(HashMap<String, ApiCounts>);

#[derive(Clone, Default)]
pub(crate) struct ApiCounts {
    pub(super) answers: BTreeMap<(Verdict, u16), u64>,
    /// The last is for what is past all buckets.
    pub(super) latencies: [u64; BUCKETS.len() + 1],
    pub(super) time: Duration,
}

#[derive(Clone)]
pub(crate) struct Minute {
    pub(crate) start: Timestamp,
    /// In the order of [`Verdict::ALL`].
    pub(crate) counts: [u64; 3],
    /// By the API and the user, each of which is empty if there is none.
    pub(crate) denied: Arc<HashMap<(String, String), Denied>>,
}

#[derive(Clone, Default)]
pub(crate) struct Denied {
    pub(crate) count: u64,
    pub(crate) last_route: String,
}

impl Minute {
    /// In minutes since 1970.
    pub(crate) fn number(&self) -> i64 {
        self.start.as_second() / 60
    }
}

impl Verdict {
    pub(crate) const ALL: [Self; 3] = [Self::Allow, Self::Shadow, Self::Deny];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Shadow => "shadow",
            Self::Deny => "deny",
        }
    }
}

impl Counts {
    /// `time` is up to the head of the answer.
    pub(super) fn add(&mut self, api: &str, verdict: Verdict, status: Option<StatusCode>, time: Duration) {
        let counts = match self.0.get_mut(api) {
            Some(counts) => counts,
            None => self.0.entry(api.into()).or_default(),
        };
        *counts.answers.entry((verdict, status.map_or(CLIENT_LEFT, |status| status.as_u16()))).or_default() += 1;
        let bucket = BUCKETS.partition_point(|end| *end < time.as_micros() as u64);
        counts.latencies.get_mut(bucket).into_iter().for_each(|count| *count += 1);
        counts.time += time;
    }
}

impl ApiCounts {
    pub(crate) fn of(&self, verdict: Verdict) -> u64 {
        self.answers.range((verdict, 0)..=(verdict, u16::MAX)).map(|(_, count)| count).sum()
    }
}

impl Counters {
    /// By API, since the start. The empty name stands for requests that no API took.
    pub(crate) fn totals(&self) -> BTreeMap<String, ApiCounts> {
        let mut totals = BTreeMap::<String, ApiCounts>::new();
        for worker in lock(&self.workers).iter() {
            for (api, counts) in &lock(worker).0 {
                let total = totals.entry(api.clone()).or_default();
                counts.answers.iter().for_each(|(kind, count)| *total.answers.entry(*kind).or_default() += count);
                total.latencies.iter_mut().zip(counts.latencies).for_each(|(total, count)| *total += count);
                total.time += counts.time;
            }
        }
        totals
    }

    /// What each minute of the last hour has added, up to now.
    pub(crate) fn last_hour(&self) -> Vec<Minute> {
        let mut minutes = Vec::from(lock(&self.minutes).clone());
        let mut end = self.allowed();
        for Minute { counts: [allowed, ..], .. } in minutes.iter_mut().rev() {
            (*allowed, end) = (end.saturating_sub(*allowed), *allowed);
        }
        minutes
    }

    /// Adds a request that was denied, in shadow mode or not, to this minute.
    pub(super) fn add_denial(&self, is_shadowed: bool, api: &str, user: &str, route: &str) {
        let (caller, mut minutes) = ((api.to_owned(), user.to_owned()), lock(&self.minutes));
        let Some(Minute { counts: [_, shadowed, refused], denied, .. }) = minutes.back_mut() else { return };
        *if is_shadowed { shadowed } else { refused } += 1;
        if denied.len() < MAX_DENIED_CALLERS || denied.contains_key(&caller) {
            let denied = Arc::make_mut(denied).entry(caller).or_default();
            denied.count += 1;
            route.clone_into(&mut denied.last_route);
        }
    }

    /// Also begins the first minute, ahead of any request.
    pub(super) fn for_worker(&self) -> Arc<Mutex<Counts>> {
        self.note_minute();
        Arc::clone(lock(&self.workers).push_mut(Arc::default()))
    }

    /// Must be called several times a minute.
    pub(super) fn note_minute(&self) {
        let minute = Minute { start: Timestamp::now(), counts: [self.allowed(), 0, 0], denied: Arc::default() };
        let mut minutes = lock(&self.minutes);
        if minutes.back().is_none_or(|last| last.number() < minute.number()) {
            minutes.push_back(minute);
        }
        if minutes.len() > MINUTES {
            minutes.pop_front();
        }
    }

    fn allowed(&self) -> u64 {
        self.totals().values().map(|api| api.of(Verdict::Allow)).sum()
    }
}
