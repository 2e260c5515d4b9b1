//! Assignments that end.
//!
//! An end takes access away, and must not give any. But a role that is simply gone would take its refusals and its
//! `confine` with it, and make room for the default role, so a contractor would see more on the day after their last.
//! An ended role is therefore [indeterminate](super::effective_roles) for as long as the assignment is written down.
//! Only a role that can give nothing, such as a ban, ends whole: its end can mean nothing else.

use foldhash::HashMap;
use jiff::Timestamp;

use super::effective_roles::{EffectiveRole, EffectiveRoles, Via};
use super::uncertainty::Uncertainty;
use super::{Assignment, Grant, Policy, Principal, Role, covers};
use crate::engine::caller::Caller;
use crate::engine::filter::Filter;

#[derive(Debug)]
pub(super) struct Ends {
    clock: fn() -> Timestamp,
    /// In order, each once.
    times: Vec<Timestamp>,
    /// For each role that is assigned with an end.
    roles: HashMap<usize, AfterEnd>,
}

#[derive(Debug)]
struct AfterEnd {
    is_gone: bool,
    /// The default role gives nothing that this one did not, so it may come back.
    includes_default: bool,
}

impl Ends {
    pub(super) fn new(policy: &Policy, clock: fn() -> Timestamp) -> Option<Self> {
        let (mut times, mut roles) = (Vec::new(), HashMap::default());
        for assignment in &policy.definition().assignments {
            let Some((end, &role)) = assignment.until.zip(policy.by_name.get(&assignment.role)) else { continue };
            times.push(end);
            roles.entry(role).or_insert_with(|| AfterEnd {
                is_gone: !policy.chain(role, Via::Asked).any(|entry| may_give(entry.role)),
                includes_default: policy.default_role.is_none_or(|default| includes(policy, role, default)),
            });
        }
        times.sort_unstable();
        times.dedup();
        (!times.is_empty()).then_some(Self { clock, times, roles })
    }
}

/// The filters of several roles are ORed, so a `confine` gives objects too.
fn may_give(role: &Role) -> bool {
    !role.grants.is_empty() || role.confines() || !role.restrictions.is_empty() || role.unrestricted
}

/// Whether a role plainly gives all that `other` does.
fn includes(policy: &Policy, role: usize, other: usize) -> bool {
    let [ours, theirs] = [role, other].map(|at| Vec::from_iter(policy.chain(at, Via::Asked)));
    let anyone = policy.principal(None);
    let filter = |entry: &EffectiveRole| {
        anyone.restrict(entry).map(|filter| &filter.value).filter(|filter| **filter != Filter::EVERYTHING)
    };
    let gives = |name: &str, wanted: &Grant, wanted_by: &EffectiveRole| {
        let names = policy.satisfiers(name);
        let is_enough = |grant: &Grant| {
            names.iter().any(|name| covers(&grant.permission, name))
                && (grant.within.is_none() || grant.within == wanted.within)
        };
        ours.iter().any(|entry| {
            policy.binding(entry).next().is_none()
                && filter(entry).is_none_or(|own| Some(own) == filter(wanted_by))
                && policy.grants(entry.at, &names).into_iter().any(is_enough)
        })
    };
    let gives_all = |entry: &EffectiveRole| {
        entry.role.grants.iter().all(|grant| {
            let is_given = |name: &&str| policy.satisfiers(name).iter().any(|by| covers(&grant.permission, by));
            policy.asked().filter(is_given).chain([grant.permission.as_str()]).all(|name| gives(name, grant, entry))
        })
    };
    let has = |all: &[EffectiveRole], test: fn(&Role) -> bool| all.iter().any(|entry| test(entry.role));
    // The default's `confine` would be ORed with that of a role beside it, or take the place of this one's.
    let is_confined = has(&ours, Role::confines)
        || policy.definition().roles.iter().any(|role| role.keeps_default && role.confines());
    let shows_no_more = has(&ours, |role| role.unrestricted)
        || !(has(&theirs, |role| role.unrestricted) || (is_confined && has(&theirs, Role::confines)));
    shows_no_more && theirs.iter().all(gives_all)
}

impl Policy {
    /// The time by which assignments are judged. Where none ends, any will do, and the clock is not asked.
    pub(crate) fn now(&self) -> Timestamp {
        self.ends.as_ref().map_or(Timestamp::UNIX_EPOCH, |ends| (ends.clock)())
    }

    /// Each later time at which an assignment ends, in order. Between two of them, no verdict changes.
    pub(crate) fn ends_after(&self, time: Timestamp) -> impl Iterator<Item = Timestamp> {
        self.ends.iter().flat_map(|ends| &ends.times).copied().filter(move |end| *end > time)
    }

    /// Those of them at which one of this caller's does.
    pub(crate) fn ends_of(&self, caller: &Caller, time: Timestamp) -> impl Iterator<Item = Timestamp> {
        let next = move |time: &Timestamp| self.principal_at(Some(caller), *time).next_end();
        std::iter::successors(self.ends.as_ref().and_then(|_| next(&time)), next)
    }

    /// Whether a role that is assigned with an end goes on limiting its holders after that.
    pub(crate) fn limits_after_end(&self, name: &str) -> bool {
        let Some(&role) = self.by_name.get(name) else { return false };
        let chain = || self.chain(role, Via::Asked).map(|entry| entry.role);
        let binds_other_roles =
            |role: &Role| !role.refusals.is_empty() || !role.hidden.is_empty() || role.confines() || role.has_quota();
        self.after_end(role).is_some_and(|after| {
            let replaces_default = !after.includes_default && chain().any(|role| !role.keeps_default);
            !after.is_gone && (replaces_default || chain().any(binds_other_roles))
        })
    }

    pub(super) fn includes_default(&self, role: usize) -> bool {
        self.after_end(role).is_some_and(|after| after.includes_default)
    }

    fn after_end(&self, role: usize) -> Option<&AfterEnd> {
        self.ends.as_ref()?.roles.get(&role)
    }
}

impl<'a> EffectiveRoles<'a> {
    /// Adds the role of an assignment that applies to the caller, or with an `uncertainty`, that may.
    pub(super) fn assign(
        &mut self,
        policy: &'a Policy,
        role: usize,
        assignment: &'a Assignment,
        mut uncertainty: Option<Uncertainty>,
        now: Timestamp,
    ) {
        match assignment.until {
            None => {}
            Some(end) if now < end => self.next_end = Some(self.next_end.map_or(end, |next| next.min(end))),
            Some(_) if policy.after_end(role).is_some_and(|after| after.is_gone) => return,
            Some(end) => uncertainty = uncertainty.or(Some(Uncertainty::Ended(end))),
        }
        self.add(policy, role, Via::Assignment(assignment), uncertainty);
    }

    pub(super) fn ended(&self) -> impl Iterator<Item = &EffectiveRole<'a>> {
        self.indeterminate.iter().filter(|(_, cause)| matches!(cause, Uncertainty::Ended(_))).map(|(entry, _)| entry)
    }
}

impl<'a> Principal<'a> {
    /// When the next of the caller's assignments ends. Until then, every answer stays the same.
    pub(crate) fn next_end(&self) -> Option<Timestamp> {
        self.roles.next_end
    }

    /// A role that is held for a time, and gives something that the caller's lasting roles do not. A credential made at
    /// the upstream would keep that.
    pub(crate) fn ending_role(&self) -> Option<(&'a Role, Timestamp)> {
        let lasting = || self.roles.held.iter().filter(|entry| entry.until.is_none());
        let gives_more =
            |Role { grants, .. }: &Role| grants.iter().any(|grant| !self.grant_in_full(lasting(), &grant.permission));
        self.roles.held.iter().find_map(|entry| {
            let (role, end) = (entry.role, *entry.until?);
            (role.confines() || role.unrestricted || gives_more(role)).then_some((role, end))
        })
    }

    /// The assignments that have ended, of roles that the caller does not hold in another way.
    pub(crate) fn ended_assignments(&self) -> impl Iterator<Item = &'a Assignment> {
        let lost = self.roles.ended().filter(|entry| self.roles.held.iter().all(|held| held.at != entry.at));
        lost.filter_map(|entry| if let Via::Assignment(assignment) = entry.via { Some(assignment) } else { None })
    }
}
