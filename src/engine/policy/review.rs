//! Questions about a policy that no request asks: what would have helped, and who may.

use std::fmt;

use jiff::Timestamp;

use super::effective_roles::EffectiveRole;
use super::resolved_caller::ResolvedCaller;
use super::verdict::{Denied, Granted};
use super::{Assignment, Grant, Policy, Principal, Question, Role, Via};
use crate::engine::caller::Caller;
use crate::engine::filter::Text;
use crate::source::{Place, closest};

/// The grant nearest to one that a caller lacks.
#[derive(Debug)]
pub(crate) enum Hint<'a> {
    /// The caller has the permission, on other resources.
    Elsewhere(&'a Role, &'a Grant),
    /// The caller has a grant that looks like a misspelling of it.
    Misspelt(&'a Role, &'a Grant),
    /// The smallest role that would give it.
    OtherRole(&'a Role, &'a Grant),
    NoRole(String),
}

impl<'a> Principal<'a> {
    /// Each role whose limits bind and whose grants do not count, with the cause and any setting that would settle it.
    pub(crate) fn indeterminate_roles(&self) -> impl Iterator<Item = String> {
        let distinct = self.roles.indeterminate.chunk_by(|a, b| a.0.at == b.0.at).filter_map(<[_]>::first);
        distinct.filter(|(entry, _)| self.roles.held.iter().all(|held| held.at != entry.at)).map(|(entry, cause)| {
            let remedy = cause.remedy().map(|remedy| format!("; {remedy}")).unwrap_or_default();
            format!("role `{}` limits and does not grant, since {cause}{remedy}", entry.role.name.value)
        })
    }

    pub(crate) fn nearest_grant(&self, question: Question) -> Hint<'a> {
        let policy = self.policy();
        let permission = policy.current_name(question.permission);
        let usable = Some(self.usable_names(permission, None)).filter(|names| !names.is_empty());
        let names = usable.unwrap_or_else(|| self.satisfiers(permission));
        let mut elsewhere =
            self.roles.distinct().filter_map(|entry| Some((entry.role, *policy.grants(entry.at, &names).first()?)));
        if let Some((role, grant)) = elsewhere.next() {
            return Hint::Elsewhere(role, grant);
        }
        let is_typo = |grant: &Grant| {
            !policy.known.contains(grant.permission.as_str()) && closest(&grant.permission, [permission]).is_some()
        };
        if let Some((role, grant, _)) = self.grants().find(|(_, grant, _)| is_typo(grant)) {
            return Hint::Misspelt(role, grant);
        }

        let lineage = policy.definition().resources.lineage(question);
        let applies = |grant: &&Grant| grant.applies_to(&lineage, &self.bindings(true));
        let roles = policy.definition().roles.iter().enumerate();
        let granting =
            roles.filter_map(|(at, role)| Some((role, policy.grants(at, &names).into_iter().find(applies)?)));
        let distance =
            |grant: &Grant| names.iter().position(|name| *name == grant.permission.value).unwrap_or(usize::MAX);
        match granting.min_by_key(|(role, grant)| (distance(grant), grant.within.is_none(), role.grants.len())) {
            Some((role, grant)) => Hint::OtherRole(role, grant),
            None => Hint::NoRole(permission.into()),
        }
    }

    /// One permission by itself, without those of `also_needs` and `counts_with`, which another role may bring.
    pub(crate) fn ask_alone(&self, question: Question) -> Result<Granted<'a>, Denied<'a>> {
        let lineage = self.policy().definition().resources.lineage(question);
        let permission = self.policy().current_name(question.permission);
        self.ask_among(permission, &self.satisfiers(permission), Some(&lineage))
    }

    /// Whether the caller has a permission by its own name, as `counts_with` wants it.
    pub(crate) fn has_by_name(&self, permission: &str) -> bool {
        let lineage = self.policy().definition().resources.lineage(Question::new(permission, None));
        self.ask_by_name(permission, Some(&lineage)).is_ok()
    }

    /// Each held role, with those whose `restrict`, `tenant` and `binds` apply to it. One may come more than once.
    pub(crate) fn role_limits(&self) -> impl Iterator<Item = [Option<&'a str>; 4]> {
        self.roles.held.iter().map(|entry| self.limits_of(entry))
    }

    /// The same for each role that an ended assignment leaves indeterminate, with whether it is of the default.
    pub(crate) fn ended_role_limits(&self) -> impl Iterator<Item = ([Option<&'a str>; 4], bool)> {
        let ended = self.roles.indeterminate.iter().filter(|(_, cause)| cause.is_after_end());
        ended.map(|(entry, _)| (self.limits_of(entry), entry.is_default))
    }

    fn limits_of(&self, entry: &EffectiveRole) -> [Option<&'a str>; 4] {
        let name = |at: Option<usize>| Some(self.policy().definition().roles.get(at?)?.name.as_str());
        [Some(entry.at), entry.restricted_by, entry.tenant_by, entry.bound_by].map(name)
    }

    /// Like [`Self::roles`], but a role comes once for each set of limits with which it is held.
    pub(crate) fn held_roles(&self) -> impl Iterator<Item = (&'a Role, Via<'a>)> {
        self.roles.held.iter().map(|entry| (entry.role, entry.via))
    }

    /// The credential's scopes, if they grant at this API.
    pub(crate) fn granting_scopes(&self) -> &'a [String] {
        if self.scope_use().grants() { self.scopes() } else { &[] }
    }

    /// Every grant held that would answer the question, whichever of them decides it.
    pub(crate) fn grants_for(&self, question: Question) -> Vec<&'a Grant> {
        let policy = self.policy();
        let names = self.satisfiers(policy.current_name(question.permission));
        let lineage = policy.definition().resources.lineage(question);
        let grants = self.roles.distinct().flat_map(|entry| policy.grants(entry.at, &names));
        grants.filter(|grant| grant.applies_to(&lineage, &self.bindings(true))).collect()
    }
}

impl Policy {
    /// Each reason for which the caller holds a role, but for its being a parent. So a role may come more than once.
    pub(crate) fn direct_roles<'a>(&'a self, caller: &'a Caller) -> impl Iterator<Item = (&'a Role, Via<'a>)> {
        let held = ResolvedCaller::new(self, caller, self.now()).1.held.into_iter();
        held.filter(|entry| !matches!(entry.via, Via::ParentOf(_))).map(|entry| (entry.role, entry.via))
    }

    /// Each assignment as its role, its subject and where it is written. The default and guest roles count as assigned.
    pub(crate) fn all_assignments(&self) -> impl Iterator<Item = (&str, String, &Place)> {
        let (definition, now) = (self.definition(), self.now());
        let special = [(&definition.default_role, "tokens with no other role"), (&definition.guest_role, "guests")];
        let special = special
            .into_iter()
            .filter_map(|(role, subject)| role.as_ref().map(|role| (role.as_str(), subject.into(), &role.place)));
        definition.assignments.iter().map(move |one| (one.role.as_str(), one.described(now), &one.place)).chain(special)
    }

    /// A role and its ancestors, nearest first.
    pub(crate) fn lineage<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Role> + use<'a> {
        let positions = std::iter::successors(self.by_name.get(name).copied(), |at| self.indexes.get(*at)?.parent);
        positions.filter_map(|at| self.definition().roles.get(at))
    }
}

impl Assignment {
    /// The subject, with its source if that is not the API's own.
    pub(crate) fn whom(&self) -> String {
        self.from.as_ref().map_or_else(|| self.subject.to_string(), |source| format!("{} of {source}", self.subject))
    }

    /// The same, with its end.
    fn described(&self, now: Timestamp) -> String {
        match self.until {
            Some(end) if self.has_ended(now) => format!("{} (ended {end})", self.whom()),
            Some(end) => format!("{} until {end}", self.whom()),
            None => self.whom(),
        }
    }
}

impl fmt::Display for Hint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (lead, role, grant) = match self {
            Self::Elsewhere(role, grant) => ("it is granted, but not on this resource:", role, grant),
            Self::Misspelt(role, grant) => ("this may be a typo:", role, grant),
            Self::OtherRole(role, grant) => ("the caller does not hold it, but", role, grant),
            Self::NoRole(permission) => return write!(f, "no role has it; add `{permission}` to the `grant` of one"),
        };
        write!(f, "{lead} role `{}` grants `{grant}` ({})", role.name.value, grant.permission.place)
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |texts: &[Text]| texts.iter().map(Text::to_string).collect::<Vec<_>>().join(", ");
        f.write_str(&self.permission)?;
        let Some(within) = &self.within else { return Ok(()) };
        write!(f, " on {}", if within.on.is_empty() { "no resource".into() } else { list(&within.on) })?;
        if !within.except.is_empty() {
            write!(f, " except {}", list(&within.except))?;
        }
        if within.global && !within.on.is_empty() { f.write_str(", and where no resource is asked") } else { Ok(()) }
    }
}

impl fmt::Display for Via<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Assignment(Assignment { subject, until: Some(end), place, .. }) => {
                write!(f, "as {subject} until {end} ({place})")
            }
            Self::Assignment(assignment) => write!(f, "as {} ({})", assignment.subject, assignment.place),
            Self::Credential => f.write_str("listed in the credential"),
            Self::ParentOf(child) => write!(f, "as the parent of `{}`", child.name.value),
            Self::Default => f.write_str("as the default role of tokens"),
            Self::Asked => f.write_str("as the role asked about"),
            Self::Guest => f.write_str("as the guest role"),
        }
    }
}
