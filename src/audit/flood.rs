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

/// Denials in a row that each get a record, and how many of them each summary gives back.
const BURST: u32 = 500;
const REFILL: u32 = 25;
/// The same for all callers without a name together, from however many addresses.
const STRANGERS_BURST: u32 = 5000;
const STRANGERS_REFILL: u32 = 100;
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

    /// The records of what was only counted since the last call.
    pub(super) fn summarize(&self) -> Vec<u8> {
        let refill = |spent: u32| Some(spent.saturating_sub(STRANGERS_REFILL));
        let _ = self.spent_by_strangers.fetch_update(Relaxed, Relaxed, refill);
        let mut counts = Vec::new();
        for shard in &self.shards {
            lock(shard).retain(|_, tally| {
                let count = std::mem::take(&mut tally.counted);
                counts.extend((count > 0).then(|| (count, tally.event, tally.is_user, tally.name.clone())));
                tally.spent = tally.spent.saturating_sub(REFILL);
                tally.spent > 0
            });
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
