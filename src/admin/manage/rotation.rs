//! Replaces a key with a new one that has the same rights.

use std::iter::successors;
use std::time::Duration;

use foldhash::HashSet;
use indexmap::IndexMap;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::json;

use super::keys::{
    MAX_EARLIER_MAKERS, bind_to_author, check_repeat, key_expiry, mark_ended_with_makers, store_keys, warnings,
};
use super::revocations::{readable_key_store, store_overlap_end};
use super::{Author, Error, ListedKey, key_store, revoke_key};
use crate::config::Config;
use crate::engine::caller::{KEYS, Maker};
use crate::identity::Keys;
use crate::identity::store::{KeyHash, KeyRecord, KeyStore, Replaced, Revocation, Revoked, Rotations};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rotation {
    /// How long the old key goes on working.
    pub(crate) overlap: Option<String>,
    /// Without it, the new key lives as long as the old one was made to.
    pub(crate) expires: Option<String>,
}

pub(crate) struct Rotated {
    pub(crate) record: KeyRecord,
    pub(crate) old: Replaced,
    /// The working keys that now end with the new key's revocation, and no longer with the old one's.
    pub(crate) passed: Vec<KeyRecord>,
    pub(crate) warnings: Vec<String>,
}

/// `old` is a key's id or its value, and `key` the value of the new one.
pub(crate) fn rotate_key(
    config: &Config,
    old: &str,
    key: &str,
    rotation: &Rotation,
    author: Author,
) -> Result<Rotated, Error> {
    let overlap = rotation.overlap.as_deref().map(overlap).transpose()?.unwrap_or_default();
    let expires = rotation.expires.as_deref().map(key_expiry).transpose()?;
    // Keys tell their age in seconds, and those that pass to the new key are the ones that are older than it.
    std::thread::sleep(Duration::from_secs(1).saturating_sub(subsecond(Timestamp::now())));

    let mut planned = None;
    store_keys(config, author, |known| {
        let hash = KeyHash::of(old);
        let old = known.keys.iter().find(|key| key.id == old || key.hash == hash);
        // The text is not repeated, because people paste the key itself.
        let old = old.ok_or_else(|| Error::Missing("no key has this id; `scopegate key list` shows the ids".into()))?;
        let blank = KeyRecord::new(key, old.user.clone());
        let earlier = known.keys.iter().find(|key| key.hash == blank.hash);
        if let Some((earlier, replaced)) = earlier.and_then(|key| Some((key, key.replaces.as_deref()?))) {
            check_repeat(earlier, known)?;
            planned = Some(Rotated::new(config, earlier.clone(), replaced.clone(), known));
            return Ok(Vec::new());
        }
        check_replaceable(old, known)?;
        let (mut record, replaced) = successor(old, blank, overlap, expires)?;
        let is_own =
            matches!(author, Author::Console { caller, .. } if caller.key.as_ref().is_some_and(|key| key.id == old.id));
        // A key that rotates itself is known to gain no time.
        let usual = if is_own { old.expires } else { record.expires };
        let note = bind_to_author(config, &mut record, author)?;
        if expires.is_none() && note.is_some() {
            check_lasts_as_long(&record, usual)?;
        }
        inherit_makers(&mut record, old, known, author);
        let rotated = planned.insert(Rotated::new(config, record.clone(), replaced, known));
        rotated.warnings.extend(note);
        Ok(vec![record])
    })?;
    let mut rotated = planned.ok_or_else(|| Error::Failed("no key was made".into()))?;

    // The key file is locked from the check to the write. The shared store is not, but its list has an order.
    if config.cluster.is_some() {
        rotated.withdraw_unless_first(config, author)?;
    }
    // A revocation outlasts a key file that is restored from a backup, and the rotation would not.
    let stored = match overlap.is_zero() {
        true => revoke_key(config, &rotated.old.key, true, author).map(drop),
        false => store_overlap_end(config, &rotated.old),
    };
    rotated.warnings.extend(stored.err().map(|error| {
        format!("the old key is replaced, but an older key file could bring it back, so revoke it as well: {error}")
    }));
    Ok(rotated)
}

/// Whoever revokes a key that has leaked must learn what rotations have left working: its successors, the keys that passed
/// to them, and the keys that it has replaced.
pub(crate) fn left_by_rotations(config: &Config, id: &str) -> Vec<String> {
    let (mut known, _) = readable_key_store(config);
    mark_ended_with_makers(&mut known);
    let rotations = Rotations::of(&known.keys);
    let find = |id: &str| known.keys.iter().find(|key| key.id == id);
    let next = |id: &str| find(&rotations.successor(id)?.id);
    let previous = |id: &str| find(&find(id)?.replaces.as_ref()?.key);
    // A file that was edited may hold a cycle.
    let later = Vec::from_iter(successors(next(id), |key| next(&key.id)).take(rotations.len()));
    let earlier = successors(previous(id), |key| previous(&key.id)).take(rotations.len());

    let mut said = IndexMap::new();
    for key in &later {
        said.insert(key.id.clone(), format!("the key {} has replaced it and goes on working", key.id));
    }
    for key in earlier {
        let words = format!("the key {}, which it has replaced, goes on working until {}", key.id, key.end());
        said.insert(key.id.clone(), words);
    }
    if let Some((first, heir)) = later.first().zip(later.last()) {
        let made = known.made_by(&Revocation::new(Revoked::Key, &heir.id));
        // The rest of them were made with a successor, or with keys that one made.
        let older = made.iter().filter(|key| key.created_second() < first.created_second());
        let older = HashSet::from_iter(older.map(|key| &key.id));
        let has_passed = |key: &&&KeyRecord| {
            key.makers().filter_map(|maker| maker.key.as_ref()).chain([&key.id]).any(|id| older.contains(id))
        };
        for KeyRecord { id, user, .. } in made.iter().filter(has_passed) {
            let words = || format!("the key {id} of {user} has passed to the key {} and goes on working", heir.id);
            said.entry(id.clone()).or_insert_with(words);
        }
    }
    if said.is_empty() {
        return Vec::new();
    }
    ListedKey::all(known).filter(ListedKey::is_live).filter_map(|key| said.swap_remove(&key.record.id)).collect()
}

fn overlap(text: &str) -> Result<Duration, Error> {
    match ["0", "none"].contains(&text.trim().to_lowercase().as_str()) {
        true => Ok(Duration::ZERO),
        false => crate::config::duration(text).map_err(|cause| Error::BadRequest(format!("`--overlap`: {cause}"))),
    }
}

fn subsecond(time: Timestamp) -> Duration {
    Duration::from_nanos(time.subsec_nanosecond().unsigned_abs().into())
}

fn check_replaceable(old: &KeyRecord, known: &KeyStore) -> Result<(), Error> {
    if let Some(next) = Rotations::of(&known.keys).successor(&old.id) {
        return Err(replaced_already(&old.id, &next.id));
    }
    if known.overlap_ends().contains_key(&old.id) {
        return Err(Error::Locked(format!(
            "the key {} was replaced already, and its successor is lost; make a new key",
            old.id
        )));
    }
    match old.revoked.is_some() || Keys::revocations_of(known).check_revocations(&old.clone().into()).is_err() {
        true => Err(Error::Locked(format!(
            "the key {} cannot be rotated, because it, its user or its maker is or was revoked; make a new key",
            old.id
        ))),
        false => Ok(()),
    }
}

/// The end of its author's key must not become that of a service's key unasked.
fn check_lasts_as_long(new: &KeyRecord, usual: Option<Timestamp>) -> Result<(), Error> {
    let Some(end) = new.expires.filter(|end| usual.is_none_or(|usual| usual > *end)) else { return Ok(()) };
    Err(Error::BadRequest(format!(
        "`--expires`: the new key would expire at {end}, when yours does, and the old one was made to last longer; give an expiry to \
         accept that, sign in through your provider or with a key that does not expire, or use `scopegate key rotate`"
    )))
}

fn replaced_already(old: &str, new: &str) -> Error {
    Error::Locked(format!("the key {old} was replaced by the key {new} already; if nobody has that one, rotate it"))
}

/// `blank` with the rights and limits of `old`, and as yet no maker.
fn successor(
    old: &KeyRecord,
    blank: KeyRecord,
    overlap: Duration,
    expires: Option<Option<Timestamp>>,
) -> Result<(KeyRecord, Replaced), Error> {
    let now = blank.created.unwrap_or_else(Timestamp::now);
    let ends = now.checked_add(overlap).map_err(|_| Error::BadRequest("`--overlap`: this is too long".into()))?;
    let replaced = Replaced { key: old.id.clone(), ends: old.expires.map_or(ends, |expires| expires.min(ends)) };
    let renewed = |end: Timestamp| {
        let lifetime = old.created.map(|created| SignedDuration::from_secs(end.duration_since(created).as_secs()));
        lifetime.and_then(|lifetime| now.checked_add(lifetime).ok()).unwrap_or(end)
    };
    let expires = expires.unwrap_or_else(|| old.expires.map(renewed));
    if expires.is_some_and(|expires| expires <= now) {
        return Err(Error::BadRequest("`--expires`: the old key has expired, and its lifetime is not known".into()));
    }
    let KeyRecord { id, hash, created, place, .. } = blank;
    let (made_by, earlier_makers, replaces) = (None, Vec::new(), Some(replaced.clone().into()));
    Ok((KeyRecord { id, hash, created, place, expires, made_by, earlier_makers, replaces, ..old.clone() }, replaced))
}

/// The new key ends with the old one's makers, and also with whoever rotates it in the console, who is shown it.
fn inherit_makers(new: &mut KeyRecord, old: &KeyRecord, known: &KeyStore, author: Author) {
    let mut makers = Vec::from_iter(old.makers().cloned());
    if let Author::Console { caller, .. } = author {
        if caller.maker.key.as_ref() == Some(&old.id) {
            // Each rotation by the key itself adds one. Those before are found through the old key.
            makers.drain(..makers.len().saturating_sub(MAX_EARLIER_MAKERS));
            new.earlier_makers.clear();
        }
        // All that the old key made passes to the new one. If the author's key is among that, nothing else might lead
        // from the new key to the old.
        let made = known.made_by(&Revocation::new(Revoked::Key, &old.id));
        if made.iter().any(|key| caller.maker.key.as_ref() == Some(&key.id)) {
            makers.push(Maker { user: old.user.clone(), source: KEYS.into(), key: Some(old.id.clone()), token: None });
        }
    }
    makers.extend(new.makers().cloned());
    new.made_by = old.made_by.clone().or(new.made_by.take());
    new.earlier_makers.clear();
    for maker in makers {
        if new.makers().all(|other| *other != maker) {
            new.earlier_makers.push(maker);
        }
    }
}

impl Rotated {
    fn new(config: &Config, record: KeyRecord, old: Replaced, known: &KeyStore) -> Self {
        let made = known.made_by(&Revocation::new(Revoked::Key, &old.key)).into_iter();
        let passed = made.filter(|key| key.id != record.id && key.works_at(Timestamp::now())).cloned().collect();
        Self { warnings: warnings(&record, config), record, old, passed }
    }

    /// A later rotation has no effect on the old key, and nobody is shown its new one.
    fn withdraw_unless_first(&self, config: &Config, author: Author) -> Result<(), Error> {
        let rotations = Rotations::of(&key_store(config)?.keys);
        let Some(first) = rotations.successor(&self.old.key).filter(|first| first.id != self.record.id) else {
            return Ok(());
        };
        revoke_key(config, &self.record.id, true, author)?;
        Err(replaced_already(&self.old.key, &first.id))
    }

    /// `key` is the value of the new key.
    pub(crate) fn to_json(&self, key: &str) -> serde_json::Value {
        let KeyRecord { id, user, expires, .. } = &self.record;
        let passed = Vec::from_iter(self.passed.iter().map(|key| json!({ "id": key.id, "user": key.user })));
        json!({
            "key": key, "id": id, "user": user, "expires": expires,
            "replaces": self.old, "passed": passed, "warnings": self.warnings,
        })
    }
}
