//! Keys as `key list`, the Keys page and the management API show and search them.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Activity, Error, activity, key_store};
use crate::config::Config;
use crate::identity::Keys;
use crate::identity::activity::MAX_LAG;
use crate::identity::store::{KeyRecord, KeyStore, Revoked, Rotations};
use crate::source::count;

pub(crate) struct ListedKey {
    pub(crate) record: KeyRecord,
    pub(crate) replaced_by: Option<String>,
    pub(crate) last_used: Option<Timestamp>,
    /// The time from which every use is known.
    pub(crate) use_known_since: Option<Timestamp>,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Live,
    Expired,
    Revoked,
}

/// Which keys to list. The default takes all.
#[derive(Default)]
pub(crate) struct KeySearch {
    user: Option<String>,
    text: Option<String>,
    unused_since: Option<Timestamp>,
}

impl ListedKey {
    /// With no word of their use.
    pub(crate) fn all(key_store: KeyStore) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator {
        // Revoking a user leaves no mark on the records of their keys, so this asks the gateway's own check.
        let (keys, now) = (Keys::revocations_of(&key_store), Timestamp::now());
        let rotations = Rotations::of(&key_store.keys);
        let list = move |record: KeyRecord| {
            let state = if record.revoked.is_some() || keys.check_revocations(&record.clone().into()).is_err() {
                State::Revoked
            } else if record.works_at(now) {
                State::Live
            } else {
                State::Expired
            };
            let replaced_by = rotations.successor(&record.id).map(|next| next.id.clone());
            Self { record, replaced_by, last_used: None, use_known_since: None, state }
        };
        key_store.keys.into_iter().map(list)
    }

    /// The keys that a gateway would accept now.
    pub(crate) fn live_records(key_store: KeyStore) -> Vec<KeyRecord> {
        Self::all(key_store).filter(Self::is_live).map(|key| key.record).collect()
    }

    pub(crate) fn with_use(self, activity: &Activity) -> Self {
        Self { last_used: activity.last_used(&self.record.id), use_known_since: activity.since(), ..self }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.state == State::Live
    }

    pub(crate) fn is_revoked(&self) -> bool {
        self.state == State::Revoked
    }

    pub(crate) fn state(&self) -> &'static str {
        match self.state {
            State::Live => "live",
            State::Expired => "expired",
            State::Revoked => "revoked",
        }
    }

    /// When the key ends or ended, and how.
    pub(crate) fn end(&self) -> String {
        if self.is_revoked() && self.record.revoked.is_none() { "revoked".into() } else { self.record.end() }
    }

    /// The time from which every use is known, if the key is older than that.
    pub(crate) fn unused_only_since(&self) -> Option<Timestamp> {
        self.use_known_since.filter(|since| self.record.created_second() < since.as_second())
    }

    /// It says `never` only if use is known for all of the key's life.
    pub(crate) fn last_use(&self) -> String {
        match (self.last_used, self.unused_only_since()) {
            (Some(at), _) => format!("{at:.0}"),
            (None, Some(since)) => format!("not since {since:.0}"),
            (None, None) => if self.use_known_since.is_some() { "never" } else { "unknown" }.into(),
        }
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut listed = self.record.listed();
        let more = [
            ("state", json!(self.state())),
            ("last_used", json!(self.last_used)),
            ("use_known_since", json!(self.use_known_since)),
            ("replaced_by", json!(self.replaced_by)),
        ];
        if let Some(fields) = listed.as_object_mut() {
            fields.extend(more.map(|(name, value)| (name.into(), value)));
        }
        listed
    }
}

impl KeySearch {
    /// `user` is a whole name, and `text` a part of an id, a user, a maker, a right or a note. Case matters in neither.
    pub(crate) fn new(user: Option<&str>, text: Option<&str>, unused: Option<Duration>) -> Self {
        Self {
            user: user.map(|user| Revoked::User.fold(user).into()),
            text: text.map(str::to_lowercase),
            unused_since: unused.map(|period| Timestamp::now().checked_sub(period).unwrap_or(Timestamp::MIN)),
        }
    }

    /// The keys in the order of their making, from the one that follows `after`. Also returns what the list cannot tell.
    pub(crate) fn run(
        self,
        config: &Config,
        after: Option<&str>,
    ) -> Result<(impl DoubleEndedIterator<Item = ListedKey> + use<>, Vec<String>), Error> {
        let (key_store, activity) = (key_store(config)?, activity(config)?);
        let warnings = self.warnings(&key_store, &activity);
        let mut keys = ListedKey::all(key_store);
        if let Some(id) = after {
            keys.find(|key| key.record.id == id)
                .ok_or_else(|| Error::BadRequest("`after` is the id of no key".into()))?;
        }
        let keys = keys.map(move |key| key.with_use(&activity));
        Ok((keys.filter(move |key| self.has_names_of(&key.record) && self.is_unused(key)), warnings))
    }

    fn has_names_of(&self, key: &KeyRecord) -> bool {
        let has_text = |text: &String| {
            let own = [key.id.clone(), key.user.clone(), key.rights()].into_iter().chain(key.note.clone());
            own.chain(key.makers().map(ToString::to_string)).any(|own| own.to_lowercase().contains(text))
        };
        self.user.as_ref().is_none_or(|user| Revoked::User.fold(&key.user) == *user) && self.text.iter().all(has_text)
    }

    /// People revoke what this lists, so a key counts as used whenever nobody was counting. One that was imported may be of
    /// any age, until a use shows that it is old enough.
    fn is_unused(&self, key: &ListedKey) -> bool {
        // Both times are cut to the second, and a use that soon follows another may not show yet.
        let latest = key.last_used.and_then(|at| at.saturating_add(MAX_LAG).ok()).max(key.record.created);
        self.unused_since.is_none_or(|since| {
            key.use_known_since.is_some_and(|known| known <= since)
                && latest.is_some_and(|latest| latest.as_second() < since.as_second())
        })
    }

    fn warnings(&self, key_store: &KeyStore, activity: &Activity) -> Vec<String> {
        let Some(wanted) = self.unused_since else { return Vec::new() };
        let gap = match activity.since() {
            None => Some("use is not known for all of that time, so no key is listed".into()),
            Some(since) if since > wanted => {
                Some(format!("use is known only since {since:.0}, so no key is listed; ask about a shorter time"))
            }
            Some(_) => None,
        };
        let is_undated = |key: &&KeyRecord| key.created.is_none() && activity.last_used(&key.id).is_none();
        let undated = key_store.keys.iter().filter(is_undated);
        let undated = undated.filter(|key| key.works_at(Timestamp::now()) && self.has_names_of(key)).count();
        let undated = (undated > 0).then(|| {
            format!("the list leaves out {} of unknown age, with no known use", count(undated, "imported key"))
        });
        gap.into_iter().chain(undated).collect()
    }
}
