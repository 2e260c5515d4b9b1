//! The gateway's own API keys.

mod expiring;

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use foldhash::{HashMap, HashMapExt, HashSet};
use jiff::Timestamp;

use super::revocations::Revocations;
use super::{AuthError, KeyUse};
use crate::engine::caller::{Caller, KEYS, Maker};
use crate::identity::store::{KeyHash, KeyRecord, KeyStore, Rotations};
use crate::source::hex;

/// Starts every key that the gateway makes, so that scanners find one and no upstream is ever shown one.
pub(crate) const KEY_PREFIX: &str = "sgk_";

/// All keys and revocations at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Keys {
    pub(crate) file: Arc<KeyList>,
    /// What the replicas share.
    pub(crate) shared: Arc<KeyList>,
}

/// The keys and revocations of the key file, or of the shared store.
#[derive(Debug, Default)]
pub(crate) struct KeyList {
    by_hash: Arc<HashMap<KeyHash, Key>>,
    /// The keys that have a maker, by their ids.
    made: Arc<HashMap<String, Arc<Packed>>>,
    /// Those who have a key that is not revoked.
    users: Arc<HashSet<Box<str>>>,
    rotations: Arc<Rotations>,
    revocations: Revocations,
    /// The revocations that also apply to the keys which were made with the revoked credential.
    of_makers: Revocations,
}

#[derive(Clone, Debug)]
struct Key {
    packed: Arc<Packed>,
    is_revoked: bool,
    expires: Option<Timestamp>,
}

/// What a key brings. Of very many keys few are in use, so each stays JSON, at a third of the size, until it is.
#[derive(Debug)]
struct Packed {
    json: Box<str>,
    unpacked: OnceLock<Option<Box<Unpacked>>>,
}

#[derive(Debug)]
struct Unpacked {
    caller: Arc<Caller>,
    api: Option<String>,
}

pub(crate) fn new_key() -> Result<String, &'static str> {
    random_text().map(|text| format!("{KEY_PREFIX}{text}"))
}

/// 192 random bits.
pub(crate) fn random_text() -> Result<String, &'static str> {
    let mut bytes = [0; 24];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| "the system gave no random numbers")?;
    Ok(hex(&bytes))
}

impl Keys {
    /// For [`Self::check_revocations`] and [`Self::check_makers`]. It identifies no key.
    pub(crate) fn revocations_of(key_store: &KeyStore) -> Self {
        let made =
            key_store.keys.iter().filter(|key| key.makers().next().is_some() && !key_store.revocations.is_empty());
        let made = made.map(|key| (key.id.clone(), Arc::new(Packed::new(key)))).collect();
        let rotations = Arc::new(Rotations::of(&key_store.keys));
        let list = KeyList { made: Arc::new(made), rotations, ..KeyList::default() }.with_revocations_of(key_store);
        Self { file: Arc::new(list), ..Self::default() }
    }

    /// `None` if no list has ever held this key. If both have it, the file decides.
    pub(super) fn identify(&self, secret: &str, usage: Option<&KeyUse>) -> Option<Result<Arc<Caller>, AuthError>> {
        if self.file.by_hash.is_empty() && self.shared.by_hash.is_empty() {
            return None;
        }
        let hash = KeyHash::of(secret);
        self.file.identify(&hash, usage, self).or_else(|| self.shared.identify(&hash, usage, self))
    }

    /// A list has its own rotations applied, but a key of the file may be replaced by one in the shared store.
    fn after_rotations<'a>(&self, caller: &'a Arc<Caller>) -> Cow<'a, Arc<Caller>> {
        let mut caller = Cow::Borrowed(caller);
        let successor = |id: &String| self.file.rotations.successor(id).or_else(|| self.shared.rotations.successor(id));
        let end = caller.credential_id.as_ref().and_then(successor).map(|next| next.shorten(caller.expires));
        if end.is_some() && end != caller.expires {
            Arc::make_mut(caller.to_mut()).expires = end;
        }
        if caller.makers.iter().any(|maker| self.heir(maker, &caller).is_some()) {
            let makers = caller.makers.iter().map(|maker| self.heir(maker, &caller).unwrap_or_else(|| maker.clone()));
            let makers = makers.collect();
            Arc::make_mut(caller.to_mut()).makers = makers;
        }
        caller
    }

    /// The maker that `key` has passed to from `maker`, if that one's key was rotated.
    fn heir(&self, maker: &Maker, key: &Caller) -> Option<Maker> {
        let lists = [&*self.file.rotations, &*self.shared.rotations];
        let heir = Rotations::heir(&lists, maker.key.as_ref()?, key.issued.unwrap_or(0))?;
        Some(Maker { key: Some(heir.into()), ..maker.clone() })
    }

    pub(crate) fn has_user(&self, name: &str) -> bool {
        self.file.users.contains(name) || self.shared.users.contains(name)
    }

    pub(crate) fn check_revocations(&self, caller: &Caller) -> Result<(), AuthError> {
        self.file.revocations.check(caller)?;
        self.shared.revocations.check(caller)?;
        self.check_makers(caller)
    }

    /// Rejects a key if its maker is revoked, or the maker of that maker's key, and so on.
    pub(crate) fn check_makers(&self, caller: &Caller) -> Result<(), AuthError> {
        let lists = [&self.file, &self.shared];
        if caller.makers.is_empty() || lists.iter().all(|list| list.of_makers.is_empty()) {
            return Ok(());
        }
        let (mut keys, mut seen) = (vec![caller], HashSet::default());
        while let Some(key) = keys.pop() {
            for maker in &key.makers {
                let heir = self.heir(maker, key);
                let maker = heir.as_ref().unwrap_or(maker);
                lists.iter().try_for_each(|list| list.of_makers.check_maker(maker, key))?;
                let made = maker.key.as_ref().and_then(|id| lists.iter().find_map(|list| list.made.get_key_value(id)));
                if let Some((_, key)) = made.filter(|(id, _)| seen.insert(*id)) {
                    keys.push(&key.get()?.caller);
                }
            }
        }
        Ok(())
    }
}

impl KeyList {
    /// What has not changed since the `earlier` list is shared with it.
    pub(crate) fn new(key_store: &KeyStore, earlier: &Self) -> Self {
        let (mut by_hash, mut made) = (HashMap::with_capacity(key_store.keys.len()), HashMap::new());
        for record in &key_store.keys {
            let packed = Packed::new(record);
            let known = earlier.by_hash.get(&record.hash).filter(|known| known.packed.json == packed.json);
            let packed = known.map_or_else(|| Arc::new(packed), |known| Arc::clone(&known.packed));
            made.extend(record.makers().next().map(|_| (record.id.clone(), Arc::clone(&packed))));
            by_hash.insert(record.hash, Key { packed, is_revoked: record.revoked.is_some(), expires: record.expires });
        }
        let users = key_store.keys.iter().filter(|key| key.revoked.is_none()).map(|key| key.user.as_str().into());
        let (users, rotations) = (Arc::new(users.collect()), Arc::new(Rotations::of(&key_store.keys)));
        Self { by_hash: Arc::new(by_hash), made: Arc::new(made), users, rotations, ..Self::default() }
            .with_revocations_of(key_store)
    }

    /// The same keys, under other revocations.
    pub(crate) fn with_revocations_of(&self, key_store: &KeyStore) -> Self {
        let of_makers = key_store.revocations.iter().filter(|one| !one.keep_made).cloned().collect();
        let of_makers = Revocations::new(&KeyStore { keys: Vec::new(), revocations: of_makers });
        let (by_hash, made) = (Arc::clone(&self.by_hash), Arc::clone(&self.made));
        let (users, rotations) = (Arc::clone(&self.users), Arc::clone(&self.rotations));
        Self { by_hash, made, users, rotations, revocations: Revocations::new(key_store), of_makers }
    }

    /// Revokes the keys that `other` lacks or has changed. They stay known, or they would be tried at the upstream.
    pub(crate) fn limited_to(mut self, other: &Self) -> Self {
        let is_kept = |hash: &KeyHash, key: &Key| other.by_hash.get(hash).is_some_and(|new| new.is_like(key));
        Arc::make_mut(&mut self.by_hash).iter_mut().for_each(|(hash, key)| key.is_revoked |= !is_kept(hash, key));
        self
    }

    fn identify(&self, hash: &KeyHash, usage: Option<&KeyUse>, all: &Keys) -> Option<Result<Arc<Caller>, AuthError>> {
        let Key { packed, is_revoked, .. } = self.by_hash.get(hash)?;
        let key = match packed.get() {
            Ok(key) => key,
            Err(error) => return Some(Err(error)),
        };
        let caller = all.after_rotations(&key.caller);
        let names_rights = !key.caller.roles.is_empty() || !key.caller.scopes.is_empty();
        let why = match (usage, &key.api) {
            _ if *is_revoked => "the key is revoked",
            _ if caller.expires.is_some_and(|expires| expires <= Timestamp::now()) => "the key has expired",
            (None, _) => "this API does not accept the gateway's keys",
            (Some(usage), Some(api)) if *api != usage.api => "the key is for another API",
            (Some(usage), None) if names_rights && !usage.is_only_api => {
                "the key has roles or scopes but does not name its API"
            }
            (Some(_), _) => return Some(Ok(caller.into_owned())),
        };
        let id = key.caller.credential_id.as_deref().unwrap_or_default();
        Some(Err(AuthError::Genuine(why, format!("it is the key {id} of `{}`", key.caller.user), key.caller.clone())))
    }

    /// The keys that work in both lists, with another user, other rights or another expiry.
    pub(crate) fn changed_from<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = KeyHash> {
        self.unrevoked(move |hash, new| other.by_hash.get(hash).is_some_and(|old| !old.is_revoked && !old.is_like(new)))
    }

    /// The names of the users and tokens that are revoked, or lifted, otherwise than in `other`.
    pub(crate) fn revocations_not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a str> {
        self.revocations.not_in(&other.revocations)
    }

    /// The keys that work here and not in `other`.
    pub(crate) fn not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = KeyHash> {
        self.unrevoked(move |hash, _| other.by_hash.get(hash).is_none_or(|key| key.is_revoked))
    }

    /// What a key brings. The record lacks its note, hash and place.
    pub(crate) fn record(&self, hash: KeyHash) -> Option<KeyRecord> {
        self.by_hash.get(&hash)?.packed.record()
    }

    fn unrevoked(&self, keep: impl Fn(&KeyHash, &Key) -> bool) -> impl Iterator<Item = KeyHash> {
        self.by_hash.iter().filter(move |(hash, key)| !key.is_revoked && keep(hash, key)).map(|(hash, _)| *hash)
    }
}

impl Key {
    fn is_like(&self, other: &Self) -> bool {
        self.packed.json == other.packed.json
    }
}

impl Packed {
    fn new(record: &KeyRecord) -> Self {
        // No `..` here, so that a new field does not compile until it is packed or left out.
        let KeyRecord {
            id,
            user,
            groups,
            roles,
            scopes,
            api,
            confine,
            created,
            expires,
            made_by,
            earlier_makers,
            note: _,
            revoked: _,
            replaces: _,
            hash: _,
            place: _,
        } = record;
        let fields = (id, user, groups, roles, scopes, api, confine, created, expires, made_by, earlier_makers);
        Self { json: serde_json::to_string(&fields).unwrap_or_default().as_str().into(), unpacked: OnceLock::new() }
    }

    fn record(&self) -> Option<KeyRecord> {
        let (id, user, groups, roles, scopes, api, confine, created, expires, made_by, earlier_makers) =
            serde_json::from_str(&self.json).ok()?;
        let rest = KeyRecord::new("", user);
        Some(KeyRecord { id, groups, roles, scopes, api, confine, created, expires, made_by, earlier_makers, ..rest })
    }

    fn get(&self) -> Result<&Unpacked, AuthError> {
        let unpack = || {
            let record = self.record()?;
            Some(Box::new(Unpacked { api: record.api.clone(), caller: Arc::new(record.into()) }))
        };
        self.unpacked
            .get_or_init(unpack)
            .as_deref()
            .ok_or_else(|| AuthError::Unavailable("a key cannot be read".into()))
    }
}

impl From<KeyRecord> for Caller {
    fn from(key: KeyRecord) -> Self {
        let caller = Self {
            expires: key.expires,
            issued: Some(key.created_second()),
            makers: key.makers().cloned().collect(),
            source: KEYS.into(),
            user: key.user,
            groups: key.groups,
            roles: key.roles,
            scopes: key.scopes,
            confine: key.confine,
            credential_id: Some(key.id),
            ..Self::default()
        };
        Self { scope_use: caller.scope_use_as_key(), ..caller }
    }
}
