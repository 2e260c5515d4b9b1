//! Keeps a flood of denials from filling the disk: past an allowance, they are counted instead of written one by one.

use foldhash::HashMap;
use serde_json::json;

use super::{Record, Request, User};
use crate::route::Category;

/// Denials in a row that each get a record, and how many of them each summary gives back.
const BURST: u32 = 500;
const REFILL: u32 = 25;
/// Senders that are told apart. The rest share one allowance.
const MAX_SENDERS: usize = 1000;

#[derive(Debug, Default)]
pub(super) struct Flood {
    senders: HashMap<Sender, Tally>,
}

/// A known user, or else an address. So one sender's flood never hides another's denials.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Sender {
    event: &'static str,
    is_user: bool,
    name: String,
}

#[derive(Debug, Default)]
struct Tally {
    spent: u32,
    counted: u64,
}

impl Flood {
    pub(super) fn admits(&mut self, event: &'static str, user: Option<&str>, address: &str) -> bool {
        let mut sender = Sender { event, is_user: user.is_some(), name: user.unwrap_or(address).into() };
        // Known users have room of their own, which strangers cannot use up.
        let room = if sender.is_user { 10 * MAX_SENDERS } else { MAX_SENDERS };
        if self.senders.len() >= room && !self.senders.contains_key(&sender) {
            sender.name = "*".into();
        }
        let tally = self.senders.entry(sender).or_default();
        let admitted = tally.spent < BURST;
        if admitted {
            tally.spent += 1
        } else {
            tally.counted += 1
        }
        admitted
    }

    pub(super) fn summarize(&mut self, lines: &mut Vec<u8>) {
        self.senders.retain(|Sender { event, is_user, name }, tally| {
            let count = std::mem::take(&mut tally.counted);
            if count > 0 {
                let message = format!("{count} more requests were denied in the same way");
                Record {
                    category: Category::Auth,
                    user: User { id: is_user.then_some(name), ..User::default() },
                    request: Request { ip_address: if *is_user { "" } else { name }, ..Request::default() },
                    ..Record::administrative(
                        event,
                        &message,
                        json!({ "decision": "deny", "reason": message, "summary": true, "count": count }),
                    )
                }
                .write(lines);
            }
            tally.spent = tally.spent.saturating_sub(REFILL);
            tally.spent > 0
        });
    }
}
