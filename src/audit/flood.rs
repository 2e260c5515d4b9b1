//! Keeps a flood of denials from filling the disk: past an allowance, they are counted instead of written one by one.

use std::hash::BuildHasher;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use serde_json::json;

use super::{Record, Request, User};
use crate::route::Category;
use crate::source::lock;

/// Denials in a row that each get a record, and how many of them each tick gives back to a user and to an address.
const BURST: u32 = 500;
const USER_REFILL: u32 = 25;
const ADDRESS_REFILL: u32 = 1;
/// The same for all callers without a name together, from however many addresses.
const STRANGERS_BURST: u32 = 5000;
const STRANGERS_REFILL: u32 = 5;
/// Summaries take room too. In a lasting flood they come this many ticks apart, after as many that come at once.
const TICKS_PER_SUMMARY: u32 = 12;
/// Addresses that a summary names. The rest are counted together.
const MAX_NAMED_ADDRESSES: usize = 10;
const SHARDS: usize = 32;
/// Addresses that one shard tells apart. The rest share one allowance.
const MAX_SENDERS: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Flood {
    /// By a hash of the sender, so that workers seldom meet.
    shards: [Mutex<HashMap<u64, Tally>>; SHARDS],
    hasher: RandomState,
    spent_by_strangers: AtomicU32,
    /// Each summary adds [`TICKS_PER_SUMMARY`], and each tick takes one off.
    spent_on_summaries: AtomicU32,
}

/// Of a known user, or else of an address. So one sender's flood never hides a user's denials.
#[derive(Debug)]
struct Tally {
    event: &'static str,
    is_user: bool,
    name: String,
    spent: u32,
    counted: u64,
}

impl Flood {
    pub(super) fn admits(&self, event: &'static str, user: Option<&str>, address: &str) -> bool {
        let (is_user, mut name) = (user.is_some(), user.unwrap_or(address));
        let key = |name: &str| self.hasher.hash_one((event, is_user, name));
        let Some(shard) = self.shards.get(key(name) as usize % SHARDS) else { return true };
        let mut senders = lock(shard);
        // Known users have room of their own, which strangers cannot use up.
        if senders.len() >= MAX_SENDERS * if is_user { 10 } else { 1 } && !senders.contains_key(&key(name)) {
            name = "*";
        }
        let new = || Tally { event, is_user, name: name.into(), spent: 0, counted: 0 };
        let tally = senders.entry(key(name)).or_insert_with(new);
        let spend = |spent| (spent < STRANGERS_BURST).then_some(spent + 1);
        let is_admitted =
            tally.spent < BURST && (is_user || self.spent_by_strangers.fetch_update(Relaxed, Relaxed, spend).is_ok());
        if is_admitted {
            tally.spent += 1
        } else {
            tally.counted += 1
        }
        is_admitted
    }

    /// Gives back a part of each allowance, and returns the summaries that are due.
    pub(super) fn tick(&self) -> Vec<u8> {
        give_back(&self.spent_by_strangers, STRANGERS_REFILL);
        give_back(&self.spent_on_summaries, 1);
        let is_due = self.spent_on_summaries.load(Relaxed) < TICKS_PER_SUMMARY * TICKS_PER_SUMMARY;
        let records = if is_due { self.summarize() } else { Vec::new() };
        if !records.is_empty() {
            self.spent_on_summaries.fetch_add(TICKS_PER_SUMMARY, Relaxed);
        }
        for shard in &self.shards {
            lock(shard).retain(|_, tally| {
                tally.spent = tally.spent.saturating_sub(if tally.is_user { USER_REFILL } else { ADDRESS_REFILL });
                tally.spent > 0 || tally.counted > 0
            });
        }
        records
    }

    /// The records of what was only counted since the last summary.
    pub(super) fn summarize(&self) -> Vec<u8> {
        let mut counts = Vec::new();
        for shard in &self.shards {
            for tally in lock(shard).values_mut().filter(|tally| tally.counted > 0) {
                counts.push((std::mem::take(&mut tally.counted), tally.event, tally.is_user, tally.name.clone()));
            }
        }
        counts.sort_unstable();
        let (mut summaries, mut addresses) = (indexmap::IndexMap::<_, u64>::new(), 0);
        for (count, event, is_user, name) in counts.iter().rev() {
            addresses += usize::from(!is_user);
            let name = if *is_user || addresses <= MAX_NAMED_ADDRESSES { name.as_str() } else { "*" };
            *summaries.entry((*event, *is_user, name)).or_default() += count;
        }

        let mut records = Vec::new();
        for ((event, is_user, name), count) in summaries {
            let message = format!("{count} more requests were denied in the same way");
            let extra = json!({ "decision": "deny", "reason": message, "summary": true, "count": count });
            Record {
                category: Category::Auth,
                user: User { id: is_user.then_some(name), ..User::default() },
                request: Request { ip_address: if is_user { "" } else { name }, ..Request::default() },
                ..Record::administrative(event, &message, extra)
            }
            .write(&mut records);
        }
        records
    }
}

fn give_back(spent: &AtomicU32, amount: u32) {
    let _ = spent.fetch_update(Relaxed, Relaxed, |spent| Some(spent.saturating_sub(amount)));
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::Flood;

    /// The records that an hour's flood from 2,000 addresses leaves, and the denials that they stand for.
    fn an_hour_of(flood: &Flood, user: Option<&str>) -> (u64, u64) {
        let (mut single, mut summaries) = (0, Vec::new());
        for tick in 0..720 {
            for address in (0..200).map(|at| format!("address {}", (tick * 200 + at) % 2000)) {
                single += u64::from(flood.admits("authentication-failed", user, &address));
            }
            summaries.extend(flood.tick());
        }
        summaries.extend(flood.summarize());
        let records = serde_json::Deserializer::from_slice(&summaries).into_iter::<Value>();
        let counts: Vec<_> = records.map(|record| record.unwrap()["extra"]["count"].as_u64().unwrap()).collect();
        (single + counts.len() as u64, single + counts.iter().sum::<u64>())
    }

    #[test]
    fn a_lasting_flood_leaves_about_a_record_a_second_and_each_denial_is_counted() {
        let flood = Flood::default();
        let [first, second] = [an_hour_of(&flood, None), an_hour_of(&flood, None)];
        assert_eq!([first.1, second.1], [144_000; 2]);
        assert!(second.0 <= 3600 + 61 * 11, "{second:?}");
        assert!(flood.admits("access-denied", Some("jdoe"), "address 1"));
    }

    #[test]
    fn a_user_has_five_records_a_second() {
        let (records, denials) = an_hour_of(&Flood::default(), Some("jdoe"));
        assert_eq!(denials, 144_000);
        assert!((18_000..18_600).contains(&records), "{records}");
    }
}
