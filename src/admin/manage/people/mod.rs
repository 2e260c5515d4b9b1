//! What is known of each person, from the policy, the keys, their last sightings and the revocations.

mod names;
mod offboarding;
mod person;
mod requests;
mod roles;

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::Serialize;

pub(crate) use offboarding::{Impact, Offboarding, lift_user, revoke_user};
pub(crate) use person::{Person, Seen};
pub(crate) use requests::RecentRequests;
pub(crate) use roles::HeldRole;

use super::{Activity, Error, ListedKey, activity, key_store};
use crate::admin::review::Visible;
use crate::config::Config;
use crate::engine::caller::{Caller, KEYS};
use crate::identity::store::{KeyStore, Revocation, Revoked};
use crate::source::closest;
use names::{Account, Selector, Sources};
use roles::named_accounts;

pub(crate) struct People<'a> {
    config: &'a Config,
    sources: Sources<'a>,
    keys: Vec<ListedKey>,
    /// Those of users, with their lifts.
    revocations: KeyStore,
    /// The folded names of those that are in force.
    revoked: foldhash::HashSet<String>,
    activity: Activity,
    visible: Visible,
}

/// A line of the list of people.
#[derive(Default, Serialize)]
pub(crate) struct Summary {
    pub(crate) name: String,
    pub(crate) state: State,
    /// The roles that name them, by API.
    pub(crate) roles: BTreeMap<String, BTreeSet<String>>,
    pub(crate) live_keys: Option<usize>,
    pub(crate) last_seen: Option<Timestamp>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    #[default]
    Active,
    /// The credentials of some source are refused, and those of another are not.
    PartlyRevoked,
    Revoked,
}

/// The last credential of one user that one source vouched for.
struct Sighting {
    at: Timestamp,
    caller: Caller,
}

impl State {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::PartlyRevoked => "partly revoked",
            Self::Revoked => "revoked",
        }
    }
}

impl Summary {
    /// As in `alerts: oncall, viewer; logs: viewer`.
    pub(crate) fn roles_as_text(&self) -> String {
        let of_api = |(api, roles): (_, &BTreeSet<_>)| format!("{api}: {}", Vec::from_iter(roles.clone()).join(", "));
        Vec::from_iter(self.roles.iter().map(of_api)).join("; ")
    }
}

impl<'a> People<'a> {
    pub(crate) fn load(config: &'a Config, visible: Visible) -> Result<Self, Error> {
        Ok(Self::new(config, key_store(config)?, activity(config)?, visible))
    }

    fn new(config: &'a Config, key_store: KeyStore, activity: Activity, visible: Visible) -> Self {
        let of_users = key_store.revocations.iter().filter(|one| one.kind == Revoked::User);
        let revocations = KeyStore { revocations: of_users.cloned().collect(), ..KeyStore::default() };
        let revoked = revocations.active_revocations().map(|one| one.kind.fold(&one.name).into()).collect();
        let keys = ListedKey::all(key_store).map(|key| key.with_use(&activity)).collect();
        Self { config, sources: Sources::new(config), keys, revocations, revoked, activity, visible }
    }

    /// Everyone with `text`, in any case, in their name or in that of a role that names them. They are sorted by name.
    pub(crate) fn list(&self, text: &str) -> Vec<Summary> {
        let mut all = self.known();
        let covered = all.keys().flat_map(|name| self.sources.accounts(name)).flat_map(Account::revocable_names);
        let mut covered: foldhash::HashSet<_> = covered.filter(|name| self.revoked.contains(name)).collect();
        for one in self.revocations.active_revocations().filter(|one| covered.insert(one.kind.fold(&one.name).into())) {
            all.insert(one.name.clone(), Summary::default());
        }
        let text = text.to_lowercase();
        let is_wanted = |(name, one): &(String, Summary)| {
            one.roles.values().flatten().chain([name]).any(|name| name.to_lowercase().contains(&text))
        };
        let complete = |(name, one): (String, Summary)| Summary {
            state: self.state(&name),
            live_keys: self.visible.keys.then_some(one.live_keys.unwrap_or(0)),
            name,
            ..one
        };
        all.into_iter().filter(is_wanted).map(complete).collect()
    }

    /// Those whom a role, a key or a sighting names. Their `name` and `state` are not filled in.
    fn known(&self) -> BTreeMap<String, Summary> {
        let mut all = BTreeMap::<_, Summary>::new();
        for api in self.config.all_apis().filter(|_| self.visible.policy) {
            for (assignment, account) in named_accounts(api) {
                let roles = &mut all.entry(self.sources.name(account)).or_default().roles;
                roles.entry(api.gate.name.clone()).or_default().insert(assignment.role.clone());
            }
        }
        for key in self.keys.iter().filter(|_| self.visible.keys) {
            let one = all.entry(self.sources.name(Account::new(KEYS, &key.record.user))).or_default();
            *one.live_keys.get_or_insert(0) += usize::from(key.is_live());
            one.last_seen = one.last_seen.max(key.last_used);
            if let Some(maker) = &key.record.made_by {
                all.entry(self.sources.name(Account::new(&maker.source, &maker.user))).or_default();
            }
        }
        for Sighting { at, caller } in self.sightings(|_| self.visible.audit) {
            let one = all.entry(self.sources.name(Account::of(&caller))).or_default();
            one.last_seen = one.last_seen.max(Some(at));
        }
        all
    }

    fn state(&self, name: &str) -> State {
        let accounts = self.sources.accounts(name);
        match accounts.iter().filter(|account| self.is_revoked(**account)).count() {
            0 => State::Active,
            count if count == accounts.len() => State::Revoked,
            _ => State::PartlyRevoked,
        }
    }

    fn is_revoked(&self, account: Account) -> bool {
        account.revocable_names().any(|name| self.revoked.contains(&name))
    }

    /// The revocations, lifted or not, that apply to this person.
    fn revocations_of(&self, name: &str) -> impl Fn(&&Revocation) -> bool + use<> {
        let names = Vec::from_iter(self.sources.accounts(name).into_iter().flat_map(Account::revocable_names));
        move |one| names.iter().any(|name| *name == one.kind.fold(&one.name))
    }

    fn keys_of(&self, whom: &Selector) -> impl Iterator<Item = &ListedKey> {
        self.keys.iter().filter(|key| whom.includes(Account::new(KEYS, &key.record.user)))
    }

    /// Those that the asker may see.
    fn sightings_of(&self, whom: &Selector) -> impl Iterator<Item = Sighting> {
        let sightings = self.sightings(|user| self.visible.audit && self.sources.may_include(whom, user));
        sightings.filter(|one| whom.includes(Account::of(&one.caller)))
    }

    /// Those of the gateway's own keys are left out, since the keys say more.
    fn sightings(&self, is_wanted: impl Fn(&str) -> bool) -> impl Iterator<Item = Sighting> {
        let users = self.activity.users().filter(move |user| is_wanted(user));
        let all = users.flat_map(|user| self.activity.sightings(user));
        all.map(|one| Sighting { at: one.at, caller: one.caller() }).filter(|one| one.caller.source != KEYS)
    }
}

/// Of the `known` people, the others who have this name in another source or in another case.
fn namesakes<'n>(sources: &Sources, name: &str, known: impl Iterator<Item = &'n String>) -> Vec<String> {
    let user = Revoked::User.fold(sources.user(name));
    known.filter(|other| *other != name && Revoked::User.fold(sources.user(other)) == user).cloned().collect()
}

/// The known name that may have been meant, which may also be an address that starts with this one.
fn nearest<'n>(name: &str, mut known: impl Iterator<Item = &'n String> + Clone) -> Option<String> {
    let local = |name: &str| name.split('@').next().unwrap_or_default().to_lowercase();
    let by_spelling = closest(name, known.clone().map(String::as_str)).map(String::from);
    by_spelling.or_else(|| known.find(|other| local(other) == local(name)).cloned())
}
