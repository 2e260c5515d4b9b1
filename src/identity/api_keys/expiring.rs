//! Counts the keys that are about to expire, and that nobody has replaced.

use std::sync::{Arc, Mutex, Weak};

use jiff::{SignedDuration, Timestamp};

use super::{Key, KeyList, Keys};
use crate::source::lock;

/// The keys are looked through again after this time, or when they change.
const KEPT_FOR: SignedDuration = SignedDuration::from_hours(1);

/// There may be very many keys, and anyone who reaches the metrics may ask as often as they like.
static LAST: Mutex<Option<Expiries>> = Mutex::new(None);

struct Expiries {
    of: [Weak<KeyList>; 2],
    /// No key that expires after this is in `times`.
    up_to: Timestamp,
    times: Vec<Timestamp>,
}

impl Keys {
    /// For each span from now, how many keys that work will expire within it. One that was rotated is meant to.
    pub(crate) fn expiring_within<const N: usize>(&self, spans: [SignedDuration; N]) -> [usize; N] {
        let after = |time: Timestamp, span| time.checked_add(span).unwrap_or(Timestamp::MAX);
        let (now, of) = (Timestamp::now(), [&self.file, &self.shared].map(Arc::downgrade));
        let ends = spans.map(|span| after(now, span));
        let last_end = ends.into_iter().max().unwrap_or(now);
        let mut last = lock(&LAST);
        last.take_if(|last| last.up_to < last_end || !last.of.iter().zip(&of).all(|(old, new)| old.ptr_eq(new)));
        let Expiries { times, .. } = last.get_or_insert_with(|| {
            let up_to = after(last_end, KEPT_FOR);
            Expiries { of, up_to, times: self.expiries(now, up_to) }
        });
        let up_to = |end: Timestamp| times.partition_point(|time| *time <= end);
        ends.map(|end| up_to(end).saturating_sub(up_to(now)))
    }

    fn expiries(&self, from: Timestamp, to: Timestamp) -> Vec<Timestamp> {
        let only_shared = self.shared.by_hash.iter().filter(|(hash, _)| !self.file.by_hash.contains_key(hash));
        let expiry = |key: &Key| {
            let expires = key.expires.filter(|time| !key.is_revoked && (from..=to).contains(time))?;
            let record = key.packed.record()?;
            let is_rotated =
                [&self.file, &self.shared].iter().any(|list| list.rotations.successor(&record.id).is_some());
            (!is_rotated && self.check_revocations(&record.into()).is_ok()).then_some(expires)
        };
        let mut times: Vec<_> =
            self.file.by_hash.iter().chain(only_shared).filter_map(|(_, key)| expiry(key)).collect();
        times.sort_unstable();
        times
    }
}
