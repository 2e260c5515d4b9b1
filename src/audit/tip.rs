//! Decides which record the next one is linked to.
//!
//! Whoever can write to the file can put any line at its end. Linking a signed record to that line would vouch for it,
//! so a chain goes on only from a record that the secrets in force could have made.

use serde_json::{Value, json};

use super::chain::{Link, Linked, RESUMED, STARTED, torn_digest};
use super::{Head, Record, Secrets};

#[derive(Debug, Default)]
pub(super) struct Tip {
    /// The newest record that has passed the check. It stays when the file is cut, so that the cut leaves a gap.
    trusted: Option<Linked>,
    /// The record at the end of the trail, if it has failed the check, and why.
    doubted: Option<(Linked, &'static str)>,
}

impl Tip {
    pub(super) fn last(&self) -> Option<&Linked> {
        self.trusted.as_ref().or(self.doubted.as_ref().map(|(record, _)| record))
    }

    /// Takes the record that ends the file.
    pub(super) fn meet(&mut self, record: Linked, secrets: &Secrets) {
        self.doubted = None;
        if let Some(flaw) = flaw(&record, secrets) {
            self.doubted = Some((record, flaw));
        } else if is_after(&record, self.trusted.as_ref()) {
            self.trusted = Some(record);
        }
    }

    /// Takes a record from outside the file, which counts only if it is newer than all that is known.
    pub(super) fn recall(&mut self, record: Linked, secrets: &Secrets) {
        if is_after(&record, self.last()) {
            self.meet(record, secrets);
        }
    }

    /// For when the secrets have changed.
    pub(super) fn check_again(&mut self, secrets: &Secrets) {
        let Self { trusted, doubted } = std::mem::take(self);
        for record in trusted.into_iter().chain(doubted.map(|(record, _)| record)) {
            self.meet(record, secrets);
        }
    }

    /// Takes a record that we have just written.
    pub(super) fn advance(&mut self, record: Linked) {
        if let Some(((_, flaw), last)) = self.doubted.as_ref().zip(self.last()) {
            let Head { id, seq, hash } = &last.head;
            tracing::warn!("a new audit chain follows record {seq} of chain {id}, which is {hash}: {flaw}");
        }
        *self = Self { trusted: Some(record), doubted: None };
    }

    /// What the next record is linked to, and a record that must come first if the chain is new or `remains` of a
    /// write lie in between.
    pub(super) fn resume(&self, remains: &[u8]) -> (Head, Vec<u8>) {
        let (last, mut notice) = (self.last().map(|last| &last.head), Vec::new());
        let torn = (!remains.is_empty()).then(|| torn_digest(remains));
        let mut announce = |event, message, extra: Value| {
            Record::administrative(event, message, extra).write(&mut notice);
        };
        let head = match &self.doubted {
            Some((doubted, flaw)) => {
                announce(STARTED, flaw, json!({ "after": last, "torn": torn.unwrap_or_default() }));
                Head::start(last.into_iter().chain([&doubted.head]).max_by_key(|head| head.position()))
            }
            None => {
                if let Some(torn) = torn {
                    announce(RESUMED, "the line before this one was cut off", json!({ "torn": torn }));
                }
                last.cloned().unwrap_or_else(|| Head::start(None))
            }
        };
        (head, notice)
    }
}

fn is_after(record: &Linked, other: Option<&Linked>) -> bool {
    other.is_none_or(|other| record.head.position() > other.head.position())
}

/// Why no record may be linked to this one.
fn flaw(record: &Linked, secrets: &Secrets) -> Option<&'static str> {
    match Link::of(&record.line) {
        Some(link) if link.is_keyed() && secrets.is_empty() => Some("the last record is keyed, and no secret is set"),
        Some(link) if !link.is_keyed() && !secrets.is_empty() => Some("the last record is not keyed"),
        Some(link) if link.is_intact(secrets) => None,
        _ => Some("the last record was changed, or signed with another secret"),
    }
}
