//! A rotation is stored as one thing: the new key, which names the one that it replaces. All else follows from that,
//! so no crash leaves half of it. The old key's end is then stored as a revocation too, which outlasts the new key's record.

use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{KeyRecord, KeyStore, Revocation, Revoked};

/// The key that another replaces.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Replaced {
    pub(crate) key: String,
    /// The end of the overlap.
    pub(crate) ends: Timestamp,
}

/// By the id of the old key.
#[derive(Debug, Default)]
pub(crate) struct Rotations(HashMap<String, Successor>);

#[derive(Debug)]
pub(crate) struct Successor {
    pub(crate) id: String,
    /// In seconds since 1970.
    created: i64,
    /// When the old key ends.
    pub(crate) overlap_ends: Timestamp,
}

impl From<&Replaced> for Revocation {
    fn from(old: &Replaced) -> Self {
        Self { keep_made: true, ends: Some(old.ends), ..Self::new(Revoked::Key, &old.key) }
    }
}

impl Rotations {
    /// Of two rotations of one key, the first that was stored counts.
    pub(crate) fn of(keys: &[KeyRecord]) -> Self {
        let rotation = |key: &KeyRecord| {
            let (old, created) = (key.replaces.as_ref()?, key.created_second());
            Some((old.key.clone(), Successor { id: key.id.clone(), created, overlap_ends: old.ends }))
        };
        Self(keys.iter().rev().filter_map(rotation).collect())
    }

    pub(crate) fn successor(&self, id: &str) -> Option<&Successor> {
        self.0.get(id)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The key that has taken over from `maker` a key which was made at the time `made`, if any has.
    ///
    /// What a key makes during its overlap stays its own, and so does a successor that it makes itself. So whoever has
    /// stolen a key cannot rotate anything out of the reach of its revocation.
    pub(crate) fn heir<'a>(lists: &[&'a Self], maker: &str, made: i64) -> Option<&'a str> {
        let next = |id: &str| lists.iter().find_map(|list| list.successor(id)).filter(|next| made < next.created);
        // A file that was edited may hold a cycle.
        let most = lists.iter().map(|list| list.len()).sum();
        std::iter::successors(next(maker), |last| next(&last.id)).take(most).last().map(|heir| heir.id.as_str())
    }
}

impl Successor {
    /// An overlap never lengthens a key's life.
    pub(crate) fn shorten(&self, expires: Option<Timestamp>) -> Timestamp {
        expires.map_or(self.overlap_ends, |expires| expires.min(self.overlap_ends))
    }
}

impl KeyStore {
    /// The ends of overlaps that are stored as revocations, by the id of the old key. Of several, the earliest counts.
    pub(crate) fn overlap_ends(&self) -> HashMap<String, Timestamp> {
        let mut all = HashMap::default();
        for (id, end) in self.revocations.iter().filter_map(|one| Some((&one.name, one.overlap_ends()?))) {
            all.entry(id.clone()).and_modify(|other| *other = end.min(*other)).or_insert(end);
        }
        all
    }

    /// Gives each replaced key its end, and the keys that it made their new maker.
    pub(super) fn apply_rotations(&mut self) {
        let (rotations, ends) = (Rotations::of(&self.keys), self.overlap_ends());
        for key in &mut self.keys {
            key.expires = key.expires.into_iter().chain(ends.get(&key.id).copied()).min();
            key.expires = rotations.successor(&key.id).map(|next| next.shorten(key.expires)).or(key.expires);
            let made = key.created_second();
            let makers = key.earlier_makers.iter_mut().chain(key.made_by.as_deref_mut());
            for id in makers.filter_map(|maker| maker.key.as_mut()) {
                if let Some(heir) = Rotations::heir(&[&rotations], id, made) {
                    *id = heir.into();
                }
            }
        }
    }
}
