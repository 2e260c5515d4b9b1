//! The roles of one caller.
//!
//! Each role is *held*, *not held* or *indeterminate*. It is indeterminate if the credential does not show whether the
//! caller holds it, as when the role is assigned to a group and the token has no claim for groups. Counting such a role
//! as held would hand out its grants, and counting it as not held would let the caller shed its refusals and limits by
//! losing a claim. So it is kept apart: its grants do not count, and its refusals and limits do.

use std::cmp::Reverse;

use jiff::Timestamp;

use super::uncertainty::Uncertainty;
use super::{Assignment, NamedConfine, Policy, Role};

#[derive(Debug, Default)]
pub(super) struct EffectiveRoles<'a> {
    pub(super) held: Vec<EffectiveRole<'a>>,
    pub(super) indeterminate: Vec<(EffectiveRole<'a>, Uncertainty)>,
    /// The indeterminate roles that would replace the default role, if they are the only reason that it is not held.
    pub(super) may_replace_default: Vec<EffectiveRole<'a>>,
    /// When the next of the caller's assignments ends.
    pub(super) next_end: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct EffectiveRole<'a> {
    /// The role's position in the definition.
    pub(super) at: usize,
    pub(super) role: &'a Role,
    /// The role whose `restrict` applies to this one's grants.
    pub(super) restricted_by: Option<usize>,
    /// The role whose `tenant` does.
    pub(super) tenant_by: Option<usize>,
    /// The role whose `also_confine`, with those of its ancestors, binds this one's grants.
    pub(super) bound_by: Option<usize>,
    pub(super) via: Via<'a>,
    /// It is the default role, or an ancestor of that.
    pub(super) is_default: bool,
    /// It comes from an assignment that names the caller's source in `from`.
    pub(super) is_from_source: bool,
    /// When that assignment ends.
    pub(super) until: Option<&'a Timestamp>,
}

/// How a caller got a role.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Via<'a> {
    Assignment(&'a Assignment),
    /// The token's or key's own list of roles.
    Credential,
    ParentOf(&'a Role),
    Default,
    Guest,
    /// A review asks about the role itself.
    Asked,
}

impl<'a> EffectiveRoles<'a> {
    /// The role that came first in the line of parents of an indeterminate one.
    pub(super) fn heir_of(&self, entry: &EffectiveRole<'a>, cause: Uncertainty) -> &'a Role {
        let child_of = |entry: &EffectiveRole<'a>| {
            let Via::ParentOf(child) = entry.via else { return None };
            self.indeterminate
                .iter()
                .find(|(other, why)| *why == cause && std::ptr::eq(other.role, child))
                .map(|(child, _)| *child)
        };
        std::iter::successors(Some(*entry), child_of).last().map_or(entry.role, |first| first.role)
    }

    /// The held roles, and then the indeterminate ones.
    pub(super) fn possible(&self) -> impl Iterator<Item = &EffectiveRole<'a>> {
        self.held.iter().chain(self.indeterminate.iter().map(|(entry, _)| entry))
    }

    /// The held roles, each once.
    pub(super) fn distinct(&self) -> impl Iterator<Item = &EffectiveRole<'a>> {
        self.held.chunk_by(|a, b| a.at == b.at).filter_map(<[_]>::first)
    }

    /// Adds a role and its ancestors: as held, or as indeterminate if there is an `uncertainty`.
    pub(super) fn add(&mut self, policy: &'a Policy, role: usize, via: Via<'a>, uncertainty: Option<Uncertainty>) {
        match uncertainty {
            None => self.held.extend(policy.chain(role, via)),
            Some(cause) => self.indeterminate.extend(policy.chain(role, via).map(|entry| (entry, cause))),
        }
    }

    /// Adds the default role, unless a held role replaces it. If an indeterminate role would, the default is
    /// indeterminate too. All other roles must have been added.
    pub(super) fn add_default(&mut self, policy: &'a Policy, role: usize, mut uncertainty: Option<Uncertainty>) {
        if self.held.iter().any(|entry| !entry.role.keeps_default) {
            return;
        }
        if uncertainty.is_none() {
            for (entry, cause) in self.indeterminate.iter().filter(|(entry, _)| !matches!(entry.via, Via::ParentOf(_)))
            {
                let cause = match *cause {
                    Uncertainty::Ended(_) if policy.includes_default(entry.at) => continue,
                    Uncertainty::Ended(end) => Uncertainty::ReplacedUntil(end),
                    cause => cause,
                };
                if policy.chain(entry.at, entry.via).any(|entry| !entry.role.keeps_default) {
                    self.may_replace_default.push(*entry);
                    uncertainty.get_or_insert(cause);
                }
            }
        }
        self.add(policy, role, Via::Default, uncertainty);
    }

    /// Makes every held role indeterminate, except those that were assigned `from` the caller's source.
    pub(super) fn hold_only_from_source(&mut self, cause: Uncertainty) {
        let others = self.held.extract_if(.., |entry| !entry.is_from_source);
        self.indeterminate.extend(others.map(|entry| (entry, cause)));
        self.may_replace_default.clear();
    }

    pub(super) fn drop_default(&mut self) {
        self.held.retain(|entry| !entry.is_default);
        self.indeterminate.retain(|(entry, _)| !entry.is_default);
        self.may_replace_default.clear();
    }

    /// A role that the caller got several times stays once for each set of filters, as the entry that grants most
    /// and longest.
    pub(super) fn sorted(mut self) -> Self {
        self.held.sort_by_key(|entry| (entry.key(), entry.is_default, !entry.is_from_source, entry.until.map(Reverse)));
        self.held.dedup_by_key(|entry| entry.key());
        self.indeterminate.sort_by_key(|(entry, _)| (entry.key(), entry.is_default, entry.until.map(Reverse)));
        self.indeterminate.dedup_by_key(|(entry, _)| (entry.key(), entry.is_default));
        self
    }
}

impl EffectiveRole<'_> {
    fn key(&self) -> (usize, Option<usize>, Option<usize>, Option<usize>) {
        (self.at, self.restricted_by, self.tenant_by, self.bound_by)
    }
}

impl Policy {
    /// Each `also_confine` that binds some grants of a role, as the caller got it.
    pub(super) fn binding<'a>(&'a self, entry: &EffectiveRole<'a>) -> impl Iterator<Item = &'a NamedConfine> + use<'a> {
        let above = |at: &usize| self.indexes.get(self.indexes.get(*at)?.parent?)?.bound_by;
        let chain = std::iter::successors(entry.bound_by, above).filter_map(|at| self.definition().roles.get(at));
        let shared = chain.flat_map(|role| &role.also_confine).filter(|named| !named.own_grants_only);
        entry
            .role
            .also_confine
            .iter()
            .filter(|named| named.own_grants_only)
            .chain(shared)
            .filter(|named| named.narrows())
    }

    /// A role and its ancestors. Each takes its own `restrict` and `tenant`, or else those of the role it was inherited through.
    pub(super) fn chain<'a>(&'a self, role: usize, via: Via<'a>) -> impl Iterator<Item = EffectiveRole<'a>> + use<'a> {
        let is_default = matches!(via, Via::Default);
        let is_from_source = matches!(via, Via::Asked | Via::Assignment(Assignment { from: Some(_), .. }));
        let until = if let Via::Assignment(assignment) = via { assignment.until.as_ref() } else { None };
        let bound_by = self.indexes.get(role).and_then(|index| index.bound_by);
        let link = move |at: usize, inherited: Option<usize>, inherited_tenant: Option<usize>, via| {
            let role = self.definition().roles.get(at)?;
            let restricted_by = role.restrict.as_ref().map(|_| at).or(inherited);
            let has_own = role.tenant.is_some() && !(role.has_any_tenant() && inherited_tenant.is_some());
            let tenant_by = if has_own { Some(at) } else { inherited_tenant };
            Some(EffectiveRole { at, role, restricted_by, tenant_by, bound_by, via, is_default, is_from_source, until })
        };
        let first = self.indexes.get(role).and_then(|index| link(role, index.restricted_by, index.tenant_by, via));
        std::iter::successors(first, move |child| {
            link(self.indexes.get(child.at)?.parent?, child.restricted_by, child.tenant_by, Via::ParentOf(child.role))
        })
    }
}
