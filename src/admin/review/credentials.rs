//! The keys and revocations against which the caller of a question is authenticated.

use std::fmt::Display;
use std::sync::OnceLock;

use indexmap::IndexMap;
use jiff::Timestamp;

use super::{Identity, Visible};
use crate::admin::manage::{self, Activity};
use crate::config::{Api, Config};
use crate::engine::caller::{Caller, KEYS};
use crate::identity::store::{KeyRecord, KeyStore};
use crate::identity::{AuthError, KeyList, Keys};
use crate::source::closest;

/// The default has no key and no revocation.
#[derive(Default)]
pub(crate) struct Credentials {
    by_id: IndexMap<String, KeyRecord>,
    keys: Keys,
    hides_keys: bool,
    hides_sightings: bool,
    /// Read when the first question needs it.
    activity: OnceLock<Result<Activity, String>>,
    /// Why the store could not be read. The check for revocations is then an open step.
    pub(crate) unreadable: Option<String>,
}

impl Credentials {
    pub(crate) fn new(key_store: KeyStore) -> Self {
        let keys = Keys::revocations_of(&key_store);
        Self { by_id: key_store.keys.into_iter().map(|key| (key.id.clone(), key)).collect(), keys, ..Self::default() }
    }

    pub(crate) fn or_unreadable(key_store: Result<KeyStore, impl Display>) -> Self {
        key_store.map_or_else(|error| Self { unreadable: Some(error.to_string()), ..Self::default() }, Self::new)
    }

    /// For someone who may not read the list of keys, or the sightings. The revocations stay.
    pub(crate) fn limited_to(mut self, visible: Visible) -> Self {
        if !visible.keys {
            self.by_id.clear();
            self.unreadable = self.unreadable.map(|_| "the key store cannot be read".into());
        }
        Self { hides_keys: !visible.keys, hides_sightings: !visible.audit, ..self }
    }

    pub(crate) fn key(&self, id: &str) -> Option<&KeyRecord> {
        self.by_id.get(id)
    }

    /// Looks up the person whom the caller's `seen` names, if it does.
    pub(crate) fn with_sightings(&self, identity: Identity, config: &Config) -> Result<Identity, String> {
        let Some(name) = &identity.seen else { return Ok(identity) };
        if self.hides_sightings {
            return Err(format!("asking about a sighting takes `{}`", Visible::AUDIT));
        }
        let activity = self.activity.get_or_init(|| manage::activity(config).map_err(|error| error.to_string()));
        let activity = activity.as_ref().map_err(Clone::clone)?;
        let mut sightings = activity.sightings(name);
        if let Some((source, user)) = name.split_once('/') {
            sightings.extend(activity.sightings(user).into_iter().filter(|one| one.caller().source == source));
        }
        if sightings.is_empty() {
            let hint = closest(name, activity.users()).map(|meant| format!("; did you mean `{meant}`?"));
            return Err(format!("`{name}` has not been seen{}", hint.unwrap_or_default()));
        }
        Ok(Identity { sightings, ..identity })
    }

    /// As the proxy has them, to identify a key by its value.
    pub(super) fn all_keys(&self) -> Keys {
        let key_store = KeyStore { keys: self.by_id.values().cloned().collect(), ..KeyStore::default() };
        Keys { shared: KeyList::new(&key_store, &KeyList::default()).into(), ..self.keys.clone() }
    }

    /// The user's keys that the API accepts now. Each may have rights that the bare name lacks.
    pub(crate) fn keys_of(&self, user: &str, api: &Api) -> impl Iterator<Item = &KeyRecord> {
        self.by_id.values().filter(move |key| key.user == user && self.check_key(key, api).is_ok())
    }

    /// The outer error is a caller that cannot exist, and the inner one the proxy's reason for a 401.
    pub(crate) fn authenticate(&self, identity: Identity, api: &Api) -> Result<Result<Caller, AuthError>, String> {
        match key_id(&identity).map(|id| self.by_id.get(id)) {
            Some(_) if identity.seen.is_some() => Err("a caller is either a key or a sighting".into()),
            Some(Some(key)) => Ok(self.check_key(key, api)),
            Some(None) if identity.user.is_empty() && self.hides_keys => {
                Err(format!("no key with this id is known to you: asking about a key takes `{}`", Visible::KEYS))
            }
            Some(None) if identity.user.is_empty() => {
                Err(self.unreadable.clone().unwrap_or_else(|| "no key with this id is known".into()))
            }
            _ => {
                let identity = Identity { key: identity.key.filter(|_| !self.hides_keys), ..identity };
                identity.into_caller(api).map(|caller| self.check_revocations(&caller).map(|()| caller))
            }
        }
    }

    /// Whether the caller names a key of which only their own description is at hand.
    pub(super) fn lacks_key_of(&self, identity: &Identity) -> bool {
        key_id(identity).is_some_and(|id| !self.by_id.contains_key(id))
    }

    /// A caller who does not say when their credential was issued is taken to have a new one.
    pub(super) fn check_revocations(&self, caller: &Caller) -> Result<(), AuthError> {
        self.keys.check_revocations(&Caller { issued: caller.issued.or(Some(i64::MAX)), ..caller.clone() })
    }

    fn check_key(&self, key: &KeyRecord, api: &Api) -> Result<Caller, AuthError> {
        if !key.works_at(Timestamp::now()) {
            return Err(AuthError::Invalid("the key is revoked or has expired"));
        }
        if !accepts_key(api, key) {
            return Err(AuthError::Invalid("this API does not accept the key"));
        }
        let caller = key.clone().into();
        self.check_revocations(&caller).map(|()| caller)
    }
}

fn key_id(identity: &Identity) -> Option<&String> {
    identity.key.as_ref().filter(|_| identity.source.as_ref().is_none_or(|source| source == KEYS))
}

/// Among several APIs, a key with roles or scopes works only for the one that it names.
pub(crate) fn accepts_key(api: &Api, key: &KeyRecord) -> bool {
    api.accepted.keys.as_ref().is_some_and(|usage| match &key.api {
        Some(name) => *name == usage.api,
        None => usage.is_only_api || (key.roles.is_empty() && key.scopes.is_empty()),
    })
}
