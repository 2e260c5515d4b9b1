//! Counts requests against a rate, in this process.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use quick_cache::sync::Cache;

use crate::policy::Rate;

/// Past this many, those who are seldom seen are forgotten.
const MAX_SENDERS: usize = 100_000;

/// For each sender, the time at which its whole allowance is back, in microseconds since the start.
pub(crate) struct Rates {
    refilled: Cache<u64, Arc<AtomicU64>>,
    hasher: RandomState,
    start: Instant,
}

impl Default for Rates {
    fn default() -> Self {
        Self { refilled: Cache::new(MAX_SENDERS), hasher: RandomState::default(), start: Instant::now() }
    }
}

impl Rates {
    /// Counts one request. The error is the time until the next would pass.
    pub(crate) fn take(&self, sender: impl Hash, rate: Rate) -> Result<(), Duration> {
        let key = self.hasher.hash_one((sender, rate));
        let Ok(refilled) = self.refilled.get_or_insert_with(&key, || Ok::<_, std::convert::Infallible>(Arc::default()));
        let now = micros(self.start.elapsed());
        let taken = refilled.fetch_update(Relaxed, Relaxed, |refilled| next(refilled, now, rate).ok());
        taken.map(drop).or_else(|refilled| next(refilled, now, rate).map(drop))
    }

    /// The same without counting.
    pub(crate) fn peek(&self, sender: impl Hash, rate: Rate) -> Result<(), Duration> {
        let refilled = self.refilled.get(&self.hasher.hash_one((sender, rate)));
        refilled.map_or(Ok(()), |refilled| next(refilled.load(Relaxed), micros(self.start.elapsed()), rate).map(drop))
    }

    /// Makes a sender wait this long, because other replicas have used up its allowance.
    pub(crate) fn hold_back(&self, sender: impl Hash, rate: Rate, wait: Duration) {
        if let Some(refilled) = self.refilled.get(&self.hasher.hash_one((sender, rate))) {
            refilled.store(micros(self.start.elapsed() + wait + rate.period() - rate.gap()), Relaxed);
        }
    }
}

fn next(refilled: u64, now: u64, rate: Rate) -> Result<u64, Duration> {
    let refilled = refilled.max(now) + micros(rate.gap());
    match refilled.saturating_sub(now + micros(rate.period())) {
        0 => Ok(refilled),
        wait => Err(Duration::from_micros(wait)),
    }
}

pub(super) fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowance_is_spent_at_once_and_comes_back_evenly() {
        let (rate, second) = ("3/m".parse().unwrap(), 1_000_000);
        let spent = (0..3).try_fold(0, |refilled, _| next(refilled, second, rate)).unwrap();
        assert_eq!(next(spent, second, rate), Err(Duration::from_secs(20)));
        assert_eq!(next(spent, 20 * second, rate), Err(Duration::from_secs(1)));
        let again = next(spent, 21 * second, rate).unwrap();
        assert_eq!(next(again, 21 * second, rate), Err(Duration::from_secs(20)));
    }
}
