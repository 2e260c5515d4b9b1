//! Whom a name means. One from two sources is two people, unless each API that accepts both has the same users for them.

use std::borrow::Cow;

use indexmap::IndexSet;

use crate::config::{Api, Config};
use crate::engine::caller::{Caller, KEYS};
use crate::identity::store::{Revoked, revocable_names};

/// A user of one source of identities.
#[derive(Clone, Copy)]
pub(super) struct Account<'a> {
    pub(super) source: &'a str,
    pub(super) user: &'a str,
    /// It is a key's, whose user may already have a source as a prefix.
    is_key: bool,
}

/// The config's sources of identities.
pub(super) struct Sources<'a> {
    /// Those whose users the roles of every API mean by their plain names.
    joined: IndexSet<&'a str>,
    all: IndexSet<&'a str>,
}

/// A set of accounts.
pub(super) enum Selector<'a> {
    /// One person's.
    Person { sources: Vec<&'a str>, user: &'a str },
    /// All that a revocation of this name, which is folded, shuts out. They may be several people's.
    Revocation(Cow<'a, str>),
}

impl<'a> Account<'a> {
    pub(super) fn new(source: &'a str, user: &'a str) -> Self {
        Self { source, user, is_key: source == KEYS }
    }

    pub(super) fn of(caller: &'a Caller) -> Self {
        Self { is_key: caller.credential_id.is_some(), ..Self::new(&caller.source, &caller.user) }
    }

    /// The names by which it can be revoked, folded.
    pub(super) fn revocable_names(self) -> impl Iterator<Item = String> {
        let names = revocable_names(Revoked::User, self.is_key.then_some(""), None, self.user, self.source);
        names.map(|name| Revoked::User.fold(&name).into_owned())
    }
}

impl<'a> Sources<'a> {
    pub(super) fn new(config: &'a Config) -> Self {
        let all: IndexSet<_> = config.all_apis().flat_map(accepted_by).chain([KEYS]).collect();
        let is_foreign = |source: &str, api: &Api| api.sources.find(source).is_some() && !api.gate.policy.owns(source);
        let joined = all.iter().copied().filter(|source| !config.all_apis().any(|api| is_foreign(source, api)));
        Self { joined: joined.collect(), all }
    }

    /// The person's name: `jdoe`, or `partner/jdoe` as in audit records.
    pub(super) fn name(&self, Account { source, user, .. }: Account) -> String {
        match self.joined.contains(source) && self.split(user).is_none() {
            true => user.into(),
            false => format!("{source}/{user}"),
        }
    }

    pub(super) fn person<'n>(&'n self, name: &'n str) -> Selector<'n> {
        match self.split(name) {
            Some((source, user)) => Selector::Person { sources: vec![source], user },
            None => Selector::Person { sources: self.joined.iter().copied().collect(), user: name },
        }
    }

    /// The accounts that a person of this name could have.
    pub(super) fn accounts<'n>(&'n self, name: &'n str) -> Vec<Account<'n>> {
        match self.split(name) {
            Some((source, user)) => vec![Account::new(source, user)],
            None => self.joined.iter().map(|source| Account::new(source, name)).collect(),
        }
    }

    /// A person's name without its source.
    pub(super) fn user<'n>(&self, name: &'n str) -> &'n str {
        self.split(name).map_or(name, |(_, user)| user)
    }

    /// Whether the user is included if they are of the right source.
    pub(super) fn may_include(&self, whom: &Selector, user: &str) -> bool {
        self.all.iter().any(|source| whom.includes(Account { source, user, is_key: true }))
    }

    /// Whether a revocation of this name is meant for a user of the source.
    pub(super) fn may_cover(&self, name: &str, source: &str) -> bool {
        self.split(name).is_none_or(|(named, _)| Revoked::User.fold(named) == Revoked::User.fold(source))
    }

    fn split<'n>(&self, name: &'n str) -> Option<(&'n str, &'n str)> {
        name.split_once('/').filter(|(source, _)| self.all.contains(source))
    }
}

impl<'a> Selector<'a> {
    pub(super) fn revocation(name: &'a str) -> Self {
        Self::Revocation(Revoked::User.fold(name))
    }

    pub(super) fn includes(&self, account: Account) -> bool {
        self.includes_named(account, false)
    }

    /// For a name in a policy, which may have `loose_names`.
    pub(super) fn includes_named(&self, account: Account, is_loose: bool) -> bool {
        match self {
            Self::Person { sources, user } => {
                let is_alike = || Revoked::User.fold(user) == Revoked::User.fold(account.user);
                sources.contains(&account.source) && (*user == account.user || (is_loose && is_alike()))
            }
            Self::Revocation(name) => account.revocable_names().any(|own| own == *name),
        }
    }
}

/// An API that accepts nothing yet counts as one for keys, so that the names in its roles still belong to someone.
pub(super) fn accepted_by(api: &Api) -> impl Iterator<Item = &str> {
    let accepted = &api.sources.accepted;
    accepted.iter().map(|source| source.as_str()).chain(accepted.is_empty().then_some(KEYS))
}
