//! All that is known of one person.

use jiff::Timestamp;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use super::names::Account;
use super::{HeldRole, People, RecentRequests, Sighting, State, namesakes, nearest};
use crate::admin::manage::ListedKey;
use crate::engine::caller::KEYS;
use crate::identity::store::Revocation;

/// A part that the asker may not see is `None`.
#[derive(Serialize)]
pub(crate) struct Person<'a> {
    pub(crate) name: String,
    /// The name that their credentials give.
    pub(crate) user: String,
    /// Those whose user of that name is this person.
    pub(crate) sources: Vec<String>,
    /// A role, a key, a sighting or a revocation names them.
    pub(crate) known: bool,
    /// If none does, the name that may have been meant.
    pub(crate) nearest: Option<String>,
    /// Other people whose name differs only in its source or its case.
    pub(crate) namesakes: Vec<String>,
    pub(crate) state: State,
    /// Those in force, one for each name.
    pub(crate) revocations: Vec<&'a Revocation>,
    /// The latest lift. Credentials from before it stay refused.
    pub(crate) lifted: Option<Timestamp>,
    pub(crate) roles: Vec<HeldRole>,
    /// They grant nothing, and can limit the other roles until they are unassigned.
    pub(crate) ended_roles: Vec<HeldRole>,
    /// The live ones first, and then the newest.
    #[serde(serialize_with = "as_listed")]
    pub(crate) keys: Option<Vec<&'a ListedKey>>,
    /// Those that they made for other names.
    #[serde(serialize_with = "as_listed")]
    pub(crate) keys_made: Option<Vec<&'a ListedKey>>,
    pub(crate) sightings: Option<Vec<Seen>>,
    /// Whoever has a trail at hand fills this in.
    pub(crate) recent: Option<RecentRequests>,
    /// The permissions for want of which parts are left out.
    pub(crate) lacking: Vec<&'static str>,
}

/// What a credential said when it was last accepted.
#[derive(Serialize)]
pub(crate) struct Seen {
    pub(crate) source: String,
    pub(crate) user: String,
    pub(crate) at: Timestamp,
    pub(crate) email: Option<String>,
    /// `None` if the credential did not say.
    pub(crate) groups: Option<Vec<String>>,
    pub(crate) roles: Vec<String>,
    pub(crate) scopes: Vec<String>,
    /// Only those that a policy reads are kept.
    pub(crate) claims: Map<String, Value>,
}

impl People<'_> {
    pub(crate) fn person(&self, name: &str) -> Person<'_> {
        let (whom, known, visible) = (self.sources.person(name), self.known(), self.visible);
        let mut revocations = Vec::from_iter(self.revocations.active_revocations().filter(self.revocations_of(name)));
        revocations.sort_by_key(|one| (one.kind.fold(&one.name), one.at));
        revocations.dedup_by_key(|one| one.kind.fold(&one.name).into_owned());
        let lifts = self.revocations.revocations.iter().filter(self.revocations_of(name));
        let lifted = lifts.filter_map(|one| one.lifted).max();

        let is_made_by_them = |key: &&ListedKey| {
            let is_theirs = whom.includes(Account::new(KEYS, &key.record.user));
            !is_theirs
                && key.record.made_by.as_ref().is_some_and(|by| whom.includes(Account::new(&by.source, &by.user)))
        };
        let (roles, accounts) = (self.roles(&whom, visible.keys), self.sources.accounts(name));
        let ended_roles = self.ended_roles(&whom, visible.keys);
        let keys = visible.keys.then(|| live_first(self.keys_of(&whom)));
        let keys_made = visible.keys.then(|| live_first(self.keys.iter().filter(is_made_by_them)));
        let sightings = visible.audit.then(|| Vec::from_iter(self.sightings_of(&whom).map(Seen::from)));
        let is_known = !roles.is_empty()
            || !ended_roles.is_empty()
            || !revocations.is_empty()
            || lifted.is_some()
            || keys.iter().chain(&keys_made).any(|keys| !keys.is_empty())
            || sightings.iter().any(|all| !all.is_empty());
        Person {
            name: name.into(),
            user: self.sources.user(name).into(),
            sources: accounts.iter().map(|account| account.source.into()).collect(),
            known: is_known,
            nearest: (!is_known).then(|| nearest(name, known.keys())).flatten(),
            namesakes: namesakes(&self.sources, name, known.keys()),
            state: self.state(name),
            revocations,
            lifted,
            roles,
            ended_roles,
            keys,
            keys_made,
            sightings,
            recent: None,
            lacking: visible.lacking(),
        }
    }
}

impl Person<'_> {
    /// Whether there is nothing at all to show. The trail may know someone of whom no sighting is kept.
    pub(crate) fn is_unknown(&self) -> bool {
        !self.known && self.recent.as_ref().is_none_or(RecentRequests::is_empty)
    }

    /// The message for a name of which nothing is known.
    pub(crate) fn not_found(&self) -> String {
        let meant = self.namesakes.first().or(self.nearest.as_ref());
        let hint = meant.map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
        format!("nothing is known of `{}`{hint}", self.name)
    }
}

impl Seen {
    /// Each that the credential had, by its label.
    pub(crate) fn attributes(&self) -> Vec<(String, Vec<String>)> {
        let groups = match &self.groups {
            None => vec!["(the credential did not say)".into()],
            Some(groups) if groups.is_empty() => vec!["(none)".into()],
            Some(groups) => groups.clone(),
        };
        let own = [
            ("email", Vec::from_iter(self.email.clone())),
            ("groups", groups),
            ("roles", self.roles.clone()),
            ("scopes", self.scopes.clone()),
        ];
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let texts =
            |value: &Value| value.as_array().map_or_else(|| vec![text(value)], |all| all.iter().map(text).collect());
        let claims = self.claims.iter().map(|(name, value)| (format!("claim {name}"), texts(value)));
        own.into_iter()
            .map(|(name, values)| (name.into(), values))
            .chain(claims)
            .filter(|(_, all)| !all.is_empty())
            .collect()
    }
}

impl From<Sighting> for Seen {
    fn from(Sighting { at, caller }: Sighting) -> Self {
        let groups = Some(caller.groups).filter(|groups| caller.unknown.groups.is_none() || !groups.is_empty());
        let (source, user, email) = (caller.source, caller.user, caller.email);
        Self { source, user, at, email, groups, roles: caller.roles, scopes: caller.scopes, claims: caller.claims }
    }
}

fn live_first<'a>(keys: impl Iterator<Item = &'a ListedKey>) -> Vec<&'a ListedKey> {
    let mut keys = Vec::from_iter(keys);
    keys.reverse();
    keys.sort_by_key(|key| !key.is_live());
    keys
}

fn as_listed<S: Serializer>(keys: &Option<Vec<&ListedKey>>, out: S) -> Result<S::Ok, S::Error> {
    match keys {
        Some(keys) => out.collect_seq(keys.iter().map(|key| key.to_json())),
        None => out.serialize_none(),
    }
}
