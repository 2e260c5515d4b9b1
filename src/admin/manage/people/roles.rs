//! The roles that some accounts hold on each API, and why.

use indexmap::IndexMap;
use jiff::Timestamp;
use serde::Serialize;

use super::People;
use super::names::{Account, Selector, accepted_by};
use crate::admin::review::accepts_key;
use crate::config::Api;
use crate::engine::caller::{Caller, ScopeUse};
use crate::engine::policy::{Assignment, Policy, Subject, Via};

/// One reason to hold one role.
#[derive(Serialize)]
pub(crate) struct HeldRole {
    pub(crate) api: String,
    pub(crate) role: String,
    /// The roles above it, which come with it.
    pub(crate) parents: Vec<String>,
    /// As in `group sre`.
    pub(crate) reason: String,
    /// The policy names the user, so the role does not depend on what a credential says.
    pub(crate) by_name: bool,
    /// Where the assignment is written.
    pub(crate) place: Option<String>,
    pub(crate) until: Option<Timestamp>,
    /// The sources whose credential had the role when it was last seen.
    pub(crate) seen_from: Vec<String>,
    /// The live keys that have it.
    pub(crate) keys: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Period {
    Current,
    Ended,
}

impl People<'_> {
    pub(super) fn roles(&self, whom: &Selector, with_keys: bool) -> Vec<HeldRole> {
        self.config.all_apis().flat_map(|api| self.roles_at(api, whom, with_keys, Period::Current)).collect()
    }

    /// Those of assignments that have ended and are still written down, since their limits may still bind.
    pub(super) fn ended_roles(&self, whom: &Selector, with_keys: bool) -> Vec<HeldRole> {
        self.config.all_apis().flat_map(|api| self.roles_at(api, whom, with_keys, Period::Ended)).collect()
    }

    fn roles_at(&self, api: &Api, whom: &Selector, with_keys: bool, period: Period) -> Vec<HeldRole> {
        let (policy, mut all) = (&api.gate.policy, IndexMap::new());
        let is_loose = policy.definition().loose_names;
        for (assignment, account) in named_in(api, period) {
            if whom.includes_named(account, is_loose) {
                HeldRole::entry(&mut all, api, &assignment.role, Via::Assignment(assignment));
            }
        }
        for sighting in self.sightings_of(whom).filter(|one| api.sources.find(&one.caller.source).is_some()) {
            for (role, via) in roles_of(policy, &sighting.caller, period) {
                add(&mut HeldRole::entry(&mut all, api, role, via).seen_from, &sighting.caller.source);
            }
        }
        for key in self.keys_of(whom).filter(|key| with_keys && key.is_live() && accepts_key(api, &key.record)) {
            let caller = Caller::from(key.record.clone());
            // A key with scopes alone gets nothing from a role.
            for (role, via) in
                roles_of(policy, &caller, period).into_iter().filter(|_| caller.scope_use != ScopeUse::Exact)
            {
                add(&mut HeldRole::entry(&mut all, api, role, via).keys, &key.record.id);
            }
        }
        all.into_values().collect()
    }
}

fn roles_of<'a>(policy: &'a Policy, caller: &'a Caller, period: Period) -> Vec<(&'a str, Via<'a>)> {
    match period {
        Period::Current => policy.direct_roles(caller).map(|(role, via)| (role.name.as_str(), via)).collect(),
        Period::Ended => policy
            .principal(Some(caller))
            .ended_assignments()
            .map(|one| (one.role.as_str(), Via::Assignment(one)))
            .collect(),
    }
}

/// Each assignment to a user that has not ended, with each account that it means.
pub(super) fn named_accounts(api: &Api) -> impl Iterator<Item = (&Assignment, Account<'_>)> {
    named_in(api, Period::Current)
}

fn named_in(api: &Api, period: Period) -> impl Iterator<Item = (&Assignment, Account<'_>)> {
    let (policy, now) = (&api.gate.policy, Timestamp::now());
    let all = policy.definition().assignments.iter().filter(move |one| one.has_ended(now) == (period == Period::Ended));
    let named = all.filter_map(|one| if let Subject::User(user) = &one.subject { Some((one, user)) } else { None });
    named.flat_map(move |(assignment, user)| {
        let is_meant =
            move |source: &&str| assignment.from.as_deref().map_or_else(|| policy.owns(source), |from| from == *source);
        accepted_by(api).filter(is_meant).map(move |source| (assignment, Account::new(source, user)))
    })
}

fn add(names: &mut Vec<String>, name: &String) {
    if names.last() != Some(name) {
        names.push(name.clone());
    }
}

type Reasons = IndexMap<(String, String, Option<Timestamp>), HeldRole>;

impl HeldRole {
    fn entry<'a>(all: &'a mut Reasons, api: &Api, role: &str, via: Via) -> &'a mut Self {
        let (assignment, reason) = match via {
            Via::Assignment(assignment) => (Some(assignment), assignment.whom()),
            Via::Default => (None, "the default role of tokens".into()),
            other => (None, other.to_string()),
        };
        let until = assignment.and_then(|assignment| assignment.until);
        all.entry((role.into(), reason.clone(), until)).or_insert_with(|| Self {
            api: api.gate.name.clone(),
            role: role.into(),
            parents: api.gate.policy.lineage(role).skip(1).map(|parent| parent.name.value.clone()).collect(),
            reason,
            by_name: assignment.is_some_and(|assignment| matches!(assignment.subject, Subject::User(_))),
            place: assignment.map(|assignment| assignment.place.to_string()),
            until,
            seen_from: Vec::new(),
            keys: Vec::new(),
        })
    }
}
