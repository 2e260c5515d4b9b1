//! When each key was last used, and with what each user was last seen.
//!
//! No request is ever decided by this. Of two entries for one name the later counts, so copies merge in any order: that
//! of the [`Recorder`], that of a file, and that of the shared store.

mod file;
mod recorder;
mod sighting;
mod storage;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

pub(crate) use file::ActivityFile;
pub(crate) use recorder::{Recorder, note};
pub(crate) use sighting::PackedSighting;
pub(crate) use storage::read_shared;

const FORMAT: u64 = 1;
/// Of the keys, and again of the sightings, as they are stored. Past it, the oldest are forgotten.
const MAX_BYTES: usize = 4 << 20;
/// What a key takes besides its id: a time, quotes and punctuation.
const KEY_OVERHEAD: usize = 26;

/// How long after the last write a stored copy may go on lacking: a first use,
const FIRST_USE: Duration = Duration::ZERO;
/// a user's new groups, roles, scopes or claims,
const CHANGE: Duration = Duration::from_secs(5);
/// a later time,
const REPEAT: Duration = Duration::from_secs(60);
/// and nothing but the sign that a gateway is still counting.
const HEARTBEAT: Duration = Duration::from_secs(600);
/// How much later than the known last use a key may have been used: a worker's minute, and the wait for the next write.
pub(crate) const MAX_LAG: Duration = REPEAT.saturating_mul(2);
/// A use after such a pause is stored as promptly as a first one.
const LONG_PAUSE: SignedDuration = SignedDuration::from_hours(1);

#[derive(Clone, Debug, Default)]
pub(crate) struct Uses {
    /// When counting began. `None` if uses since then may be missing.
    since: Option<Timestamp>,
    /// Keys that were last used before this time may have been forgotten for want of room.
    forgotten_before: Option<Timestamp>,
    keys: BTreeMap<Box<str>, Timestamp>,
    /// By user and source.
    sightings: BTreeMap<(Box<str>, Box<str>), Arc<PackedSighting>>,
    key_bytes: usize,
    sighting_bytes: usize,
}

/// The stored format.
#[derive(Serialize, Deserialize)]
struct Document<K, S> {
    format: u64,
    written: Timestamp,
    since: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    forgotten_before: Option<Timestamp>,
    keys: K,
    sightings: Vec<S>,
}

/// A stored copy.
struct Stored {
    uses: Uses,
    written: Timestamp,
}

#[derive(Debug, thiserror::Error)]
enum Unreadable {
    /// It is written anew.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// It is left as it is.
    #[error("it has format {0}, and this release reads format {FORMAT}")]
    Newer(u64),
}

impl Uses {
    /// The time from which every use of a key is known.
    pub(crate) fn since(&self) -> Option<Timestamp> {
        self.since.map(|since| self.forgotten_before.map_or(since, |time| time.max(since)))
    }

    pub(crate) fn last_used(&self, key_id: &str) -> Option<Timestamp> {
        self.keys.get(key_id).copied()
    }

    /// In the order of their users' names.
    pub(crate) fn sightings(&self) -> impl Iterator<Item = &PackedSighting> {
        self.sightings.values().map(Arc::as_ref)
    }

    pub(crate) fn sightings_of<'a>(&'a self, user: &'a str) -> impl Iterator<Item = &'a PackedSighting> {
        let onward = self.sightings.range((Box::from(user), Box::from(""))..);
        onward.map(|(_, sighting)| sighting.as_ref()).take_while(move |sighting| *sighting.user == *user)
    }

    /// For a copy that may have missed uses. Those that it has are true all the same.
    pub(crate) fn incomplete(self) -> Self {
        Self { since: None, ..self }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.since = self.since.into_iter().chain(other.since).min();
        self.forgotten_before = self.forgotten_before.max(other.forgotten_before);
        other.keys.iter().for_each(|(id, at)| self.add_key(id, *at));
        other.sightings.values().for_each(|sighting| self.add_sighting(Arc::clone(sighting)));
        self.trim();
    }

    fn add_key(&mut self, id: &str, at: Timestamp) {
        if let Some(known) = self.keys.get_mut(id) {
            *known = at.max(*known);
        } else {
            self.key_bytes += id.len() + KEY_OVERHEAD;
            self.keys.insert(id.into(), at);
        }
    }

    fn add_sighting(&mut self, new: Arc<PackedSighting>) {
        let name = (new.user.clone(), new.source.clone());
        if self.sightings.get(&name).is_none_or(|known| known.at <= new.at) {
            self.sighting_bytes += new.size();
            self.sighting_bytes -= self.sightings.insert(name, new).map_or(0, |old| old.size());
        }
    }

    /// Forgets the oldest, until the rest fits.
    fn trim(&mut self) {
        if self.key_bytes > MAX_BYTES {
            let mut by_age: Vec<_> = self.keys.iter().map(|(id, at)| (*at, id.clone())).collect();
            by_age.sort_unstable();
            for (at, id) in by_age {
                if self.key_bytes <= MAX_BYTES {
                    break;
                }
                self.keys.remove(&id);
                self.key_bytes -= id.len() + KEY_OVERHEAD;
                self.forgotten_before = self.forgotten_before.max(at.checked_add(SignedDuration::from_secs(1)).ok());
            }
        }
        if self.sighting_bytes > MAX_BYTES {
            let mut by_age: Vec<_> = self.sightings.values().cloned().collect();
            by_age.sort_by_key(|sighting| sighting.at);
            for old in by_age {
                if self.sighting_bytes <= MAX_BYTES {
                    break;
                }
                self.sightings.remove(&(old.user.clone(), old.source.clone()));
                self.sighting_bytes -= old.size();
            }
        }
    }

    /// How long this copy may go without what `newer` has.
    fn may_lag(&self, newer: &Self) -> Duration {
        let by_time = |known: Option<Timestamp>, at: Timestamp| match known {
            Some(known) if known >= at => HEARTBEAT,
            Some(known) if at.duration_since(known) < LONG_PAUSE => REPEAT,
            _ => FIRST_USE,
        };
        let keys = newer.keys.iter().map(|(id, at)| by_time(self.last_used(id), *at));
        let sightings = newer.sightings.iter().map(|(name, new)| {
            let known = self.sightings.get(name);
            let has_changed = known.is_some_and(|known| known.at < new.at && !known.is_like(new));
            by_time(known.map(|known| known.at), new.at).min(if has_changed { CHANGE } else { HEARTBEAT })
        });
        let begins_earlier = newer.since.is_some_and(|new| self.since.is_none_or(|since| new < since));
        keys.chain(sightings).chain(begins_earlier.then_some(FIRST_USE)).min().unwrap_or(HEARTBEAT)
    }

    fn to_json(&self) -> serde_json::Result<Vec<u8>> {
        let Self { since, forgotten_before, ref keys, .. } = *self;
        let (written, sightings) = (Timestamp::now(), self.sightings().collect());
        let mut json =
            serde_json::to_vec(&Document { format: FORMAT, written, since, forgotten_before, keys, sightings })?;
        json.push(b'\n');
        Ok(json)
    }
}

impl Stored {
    fn from_json(json: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Marked {
            format: u64,
        }
        let damaged = |error: serde_json::Error| Unreadable::Damaged(error.to_string());
        let Marked { format } = serde_json::from_slice(json).map_err(damaged)?;
        if format > FORMAT {
            return Err(Unreadable::Newer(format));
        }
        let document: Document<BTreeMap<String, Timestamp>, PackedSighting> =
            serde_json::from_slice(json).map_err(damaged)?;
        // A time that a wrong clock wrote would hide every later use, until it has come.
        let now = Timestamp::now();
        let mut uses = Uses { since: document.since, forgotten_before: document.forgotten_before, ..Uses::default() };
        let credible = |at: Timestamp| if at.duration_since(now) > LONG_PAUSE { now } else { at };
        document.keys.into_iter().for_each(|(id, at)| uses.add_key(&id, credible(at)));
        for sighting in document.sightings {
            uses.add_sighting(Arc::new(PackedSighting { at: credible(sighting.at), ..sighting }));
        }
        uses.trim();
        Ok(Self { uses, written: document.written })
    }

    /// For a command. If no gateway has written the copy lately, none is running, or one cannot write.
    fn if_current(self) -> Uses {
        let is_current = Timestamp::now().duration_since(self.written).unsigned_abs() < 3 * HEARTBEAT;
        if is_current { self.uses } else { self.uses.incomplete() }
    }
}
