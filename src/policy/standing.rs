//! The evaluator: what one caller holds, and what follows from it.

use std::time::Duration;

use smallvec::SmallVec;

use super::resource::Lineage;
use super::verdict::{Allowed, Basis, Denied, Question};
use super::{Assignment, Grant, Holder, Policy, Rate, Role, covers};
use crate::caller::{Caller, ScopeUse, UPSTREAM};
use crate::filter::{Filter, Reach, Values};
use crate::source::Located;

/// One caller under one policy.
#[derive(Debug)]
pub(crate) struct Standing<'a> {
    policy: &'a Policy,
    caller: Option<&'a Caller>,
    held: Vec<Held<'a>>,
    /// Roles that the credential leaves in doubt, as by not listing its groups. They never allow, and may deny.
    possible: Vec<Held<'a>>,
}

#[derive(Clone, Copy, Debug)]
struct Held<'a> {
    at: usize,
    role: &'a Role,
    /// The role whose `restrict` binds this one's grants.
    restricted_by: Option<usize>,
    via: Via<'a>,
}

/// How a caller came by a role.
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

impl Policy {
    /// `None` is a caller with no credential.
    pub(crate) fn standing<'a>(&'a self, caller: Option<&'a Caller>) -> Standing<'a> {
        let (mut held, mut possible) = (Vec::new(), Vec::new());
        let Some(caller) = caller else {
            self.guest_role.into_iter().for_each(|role| self.hold(role, Via::Guest, &mut held));
            return Standing { policy: self, caller, held, possible };
        };

        let via = |at: usize| self.definition().assignments.get(at).map_or(Via::Credential, Via::Assignment);
        for holders in self.holders_of(&caller.source) {
            holders.find(caller, self.definition(), |entry| self.hold(entry.role, via(entry.assignment), &mut held));
            for (entry, is_certain) in holders.of_claims(caller, self.definition()) {
                self.hold(entry.role, via(entry.assignment), if is_certain { &mut held } else { &mut possible });
            }
            for entry in holders.of_domain(caller) {
                let is_certain = !(caller.email_unverified || caller.email_unknown)
                    && matches!(via(entry.assignment), Via::Assignment(Assignment { holder: Holder::Domain(domain), .. }) if Some(domain.as_str()) == caller.domain());
                self.hold(entry.role, via(entry.assignment), if is_certain { &mut held } else { &mut possible });
            }
            if caller.groups_unknown {
                holders.of_groups().for_each(|entry| self.hold(entry.role, via(entry.assignment), &mut possible));
            }
        }
        // An upstream's list of roles names its own roles, which are ours only where the API says so.
        if caller.source != UPSTREAM || self.owns(UPSTREAM) {
            let may_be_listed = |at: &&usize| self.definition().roles.get(**at).is_some_and(|role| !role.assigned_only);
            let listed = caller.roles.iter().filter_map(|name| self.by_name.get(name)).filter(may_be_listed);
            listed.for_each(|role| self.hold(*role, Via::Credential, &mut held));
            let unreadable = self.by_name.values().take_while(|_| caller.rights_unknown).filter(may_be_listed);
            unreadable.for_each(|role| self.hold(*role, Via::Credential, &mut possible));
        }
        if let Some(default) = self.default_role
            && caller.gets_default_role()
            && held.iter().all(|held| held.role.keeps_default)
            && (caller.scope_use == ScopeUse::Limit || !caller.scopes.iter().any(|scope| self.known.contains(scope)))
        {
            let is_certain = !caller.rights_unknown && possible.iter().all(|held| held.role.keeps_default);
            self.hold(default, Via::Default, if is_certain { &mut held } else { &mut possible });
        }
        for list in [&mut held, &mut possible] {
            list.sort_by_key(|held| (held.at, held.restricted_by));
            list.dedup_by_key(|held| (held.at, held.restricted_by));
        }
        Standing { policy: self, caller: Some(caller), held, possible }
    }

    /// What one role and its ancestors come to, whoever holds them. A `stand_in` gives filters their values.
    pub(crate) fn standing_of<'a>(&'a self, role: &Role, stand_in: Option<&'a Caller>) -> Standing<'a> {
        Standing { policy: self, caller: stand_in, held: Vec::new(), possible: Vec::new() }.with(role)
    }

    /// A role that [narrows](Standing::narrowed_by) some caller. Each counts as in doubt, so that none makes up for
    /// what it or another gives in part.
    pub(crate) fn narrowing_role(&self) -> Option<&Role> {
        let mut possible = Vec::new();
        (0..self.definition().roles.len()).for_each(|role| self.hold(role, Via::Asked, &mut possible));
        Standing { policy: self, caller: None, held: Vec::new(), possible }.narrowed_by()
    }

    /// Adds a role and its ancestors. Each is bound by its own `restrict`, or else by that of the role it came through.
    fn hold<'a>(&'a self, role: usize, mut via: Via<'a>, held: &mut Vec<Held<'a>>) {
        let mut restricted_by = self.indexes.get(role).and_then(|index| index.restricted_by);
        let mut next = Some(role);
        while let Some(at) = next
            && let (Some(role), Some(index)) = (self.definition().roles.get(at), self.indexes.get(at))
        {
            restricted_by = role.restrict.as_ref().map(|_| at).or(restricted_by);
            held.push(Held { at, role, restricted_by, via });
            (next, via) = (index.parent, Via::ParentOf(role));
        }
    }
}

impl<'a> Standing<'a> {
    /// As it would be if the role were assigned to the caller.
    pub(crate) fn with(mut self, role: &Role) -> Self {
        for list in [&mut self.held, &mut self.possible] {
            list.retain(|held| role.keeps_default || !matches!(held.via, Via::Default));
        }
        let policy = self.policy;
        policy
            .by_name
            .get(&role.name.value)
            .into_iter()
            .for_each(|role| policy.hold(*role, Via::Asked, &mut self.held));
        self
    }

    pub(crate) fn ask(&self, question: Question) -> Result<Allowed<'a>, Denied<'a>> {
        self.ask_with(question, false)
    }

    /// For a resource that a client spelled in a path. An exception also holds for whatever a lenient server would take
    /// for the same name, while a grant holds only for its own spelling.
    pub(crate) fn ask_as_spelled(&self, question: Question) -> Result<Allowed<'a>, Denied<'a>> {
        self.ask_with(question, true)
    }

    fn ask_with(&self, question: Question, is_lenient: bool) -> Result<Allowed<'a>, Denied<'a>> {
        let definition = self.policy.definition();
        let permission = self.policy.current_name(question.permission);
        let lineage = Lineage { is_lenient, ..definition.resources.lineage(question.resource, question.parent) };
        let mut allowed = self.ask_one(permission, Some(&lineage))?;
        for other in definition.also_needs.get(permission).into_iter().flatten() {
            allowed.reach = allowed.reach.and(self.ask_one(other, Some(&lineage))?.reach);
        }
        Ok(allowed)
    }

    /// Whether the permission may hold on some resource. It never allows a request: the resource is still to be asked.
    pub(crate) fn ask_anywhere(&self, permission: &str) -> Result<Allowed<'a>, Denied<'a>> {
        self.ask_one(self.policy.current_name(permission), None)
    }

    pub(super) fn ask_one(&self, permission: &str, lineage: Option<&Lineage>) -> Result<Allowed<'a>, Denied<'a>> {
        let refusal =
            |held: &Held<'a>| Some((held.role, held.role.refusals.iter().find(|rule| covers(rule, permission))?));
        if let Some((role, rule)) = self.held.iter().find_map(refusal) {
            return Err(Denied::Refused { permission: permission.into(), role, rule });
        }
        if let Some((role, _)) = self.possible.iter().find_map(refusal) {
            return Err(self.in_doubt(role));
        }

        let names = self.policy.satisfiers(permission);
        let scope_use = self.caller.map(|caller| caller.scope_use).unwrap_or_default();
        let scopes = self.caller.map(|caller| caller.scopes.as_slice()).unwrap_or_default();
        let scope = scopes.iter().find(|scope| names.contains(scope) && !scope.contains('*'));
        if scope.is_none() && scope_use != ScopeUse::Grant {
            return Err(Denied::OutsideScopes { permission: permission.into() });
        }

        let (mut roles_speak_of_it, mut first, mut reaches) = (false, None, Vec::new());
        for held in &self.held {
            let grants = self.policy.grants(held.at, &names);
            roles_speak_of_it |= !grants.is_empty();
            let reaches_resource = |grant: &&Grant| {
                grant.within.as_ref().zip(lineage).is_none_or(|(within, lineage)| within.holds(lineage, self.values()))
            };
            let Some(grant) = grants.into_iter().find(reaches_resource) else { continue };
            let basis = Basis::Grant(held.role, grant);
            match self.restrict(held).map_or(Reach::Everything, |filter| filter.bind(self.values())) {
                Reach::Everything => return Ok(Allowed { basis, reach: Reach::Everything }),
                reach => reaches.push(reach),
            }
            first.get_or_insert(basis);
        }
        if let Some(basis) = first {
            return Ok(Allowed { basis, reach: Reach::any(reaches) });
        }

        // A scope never widens what the roles give in part, nor what a role in doubt might.
        let scope = scope.filter(|_| scope_use != ScopeUse::Limit && !roles_speak_of_it);
        let decides = |held: &&Held| {
            let in_part = |grant: &&Grant| grant.within.is_some() || held.restricted_by.is_some();
            self.policy.grants(held.at, &names).iter().any(|grant| scope.is_none() || in_part(grant))
        };
        match (self.possible.iter().find(decides), scope) {
            (Some(held), _) => Err(self.in_doubt(held.role)),
            (None, Some(scope)) => Ok(Allowed { basis: Basis::Scope(scope), reach: Reach::Everything }),
            (None, None) => Err(Denied::NotGranted { permission: permission.into() }),
        }
    }

    /// The limit on everything that the caller does.
    pub(crate) fn confinement(&self) -> Result<Reach, Denied<'a>> {
        let own = self.caller.and_then(|caller| caller.confine.as_ref()).map(|filter| filter.bind(self.values()));
        match (self.union(|role| role.confine.as_ref())?, own) {
            (None, None) if self.policy.definition().require_confine => Err(Denied::Unconfined),
            (by_roles, own) => Ok(by_roles.unwrap_or(Reach::Everything).and(own.unwrap_or(Reach::Everything))),
        }
    }

    /// The limit that a named restriction sets.
    pub(crate) fn restriction(&self, name: &str) -> Result<Reach, Denied<'a>> {
        let named =
            |role: &'a Role| role.restrictions.iter().find(|(other, _)| other == name).map(|(_, filter)| filter);
        Ok(self.union(named)?.unwrap_or(Reach::Everything))
    }

    /// The longest time for which the caller may make something last. `None` is no limit.
    ///
    /// If no held role sets one and an unlisted group's role might, the shortest of those counts.
    pub(crate) fn max_duration(&self) -> Option<Duration> {
        if self.held.iter().any(|held| held.role.unrestricted) {
            return None;
        }
        let limit = |held: &Held| held.role.max_duration.as_ref().map(|limit| limit.value);
        self.held.iter().filter_map(limit).max().or_else(|| self.possible.iter().filter_map(limit).min())
    }

    /// The most requests that the caller may make. Roles in doubt count as for [`Self::max_duration`].
    pub(crate) fn rate(&self) -> Option<Rate> {
        let rate = |held: &Held| held.role.rate;
        let highest = self.held.iter().filter_map(rate).min_by_key(|rate| rate.gap());
        highest.or_else(|| self.possible.iter().filter_map(rate).max_by_key(|rate| rate.gap()))
    }

    /// ORs one filter over the roles that have it. `None` if no role says anything.
    fn union(&self, filter: impl Fn(&'a Role) -> Option<&'a Located<Filter>>) -> Result<Option<Reach>, Denied<'a>> {
        if self.held.iter().any(|held| held.role.unrestricted) {
            return Ok(Some(Reach::Everything));
        }
        let mut filters = self.roles().filter_map(|(role, _)| filter(role)).peekable();
        if filters.peek().is_some() {
            return Ok(Some(Reach::any(filters.map(|filter| filter.bind(self.values())))));
        }
        match self.possible.iter().find(|held| filter(held.role).is_some()) {
            Some(held) => Err(self.in_doubt(held.role)),
            None => Ok(None),
        }
    }

    /// A role of the caller's, or one that may be, whose limits a credential made at the upstream would not carry: it
    /// refuses something, or gives in part what no other role gives whole.
    pub(crate) fn narrowed_by(&self) -> Option<&'a Role> {
        let is_whole = |held: &Held, grant: &Grant| {
            grant.within.is_none() && self.restrict(held).is_none_or(|filter| filter.value == Filter::EVERYTHING)
        };
        let holds_whole = |name: &str| {
            let names = if name.contains('*') { vec![name.into()].into() } else { self.policy.satisfiers(name) };
            let covers_all = |grant: &Grant| names.iter().any(|name| covers(&grant.permission, name));
            self.held.iter().any(|held| {
                self.policy.grants(held.at, &names).iter().any(|grant| is_whole(held, grant) && covers_all(grant))
            })
        };
        let narrows = |held: &&Held| {
            !held.role.refusals.is_empty()
                || (held.role.max_duration.is_some() && self.max_duration().is_some())
                || held.role.grants.iter().any(|grant| !is_whole(held, grant) && !holds_whole(&grant.permission))
        };
        self.held.iter().chain(&self.possible).find(narrows).map(|held| held.role)
    }

    /// The roles held, ancestors included, each once.
    pub(crate) fn roles(&self) -> impl Iterator<Item = (&'a Role, Via<'a>)> {
        self.held.chunk_by(|a, b| a.at == b.at).filter_map(|same| same.first()).map(|held| (held.role, held.via))
    }

    /// The roles whose limits bind the caller: those held, and those in doubt. One may come more than once.
    pub(crate) fn binding_roles(&self) -> impl Iterator<Item = &'a Role> {
        self.held.iter().chain(&self.possible).map(|held| held.role)
    }

    pub(crate) fn has_roles_in_doubt(&self) -> bool {
        !self.possible.is_empty()
    }

    pub(crate) fn refusals(&self) -> impl Iterator<Item = &'a str> {
        self.binding_roles().flat_map(|role| &role.refusals).map(|rule| rule.as_str())
    }

    pub(crate) fn has_audited_reads(&self) -> bool {
        self.binding_roles().any(|role| role.audit_reads)
    }

    /// Each grant held, with the `restrict` that binds it.
    pub(crate) fn grants(&self) -> impl Iterator<Item = (&'a Role, &'a Grant, Option<&'a Located<Filter>>)> {
        self.held.iter().flat_map(|held| held.role.grants.iter().map(|grant| (held.role, grant, self.restrict(held))))
    }

    /// The names that the caller's grants and scopes spell out. Refusals and limits are not taken off.
    pub(crate) fn granted_names(&self) -> SmallVec<[&'a str; 8]> {
        let granting = self.caller.filter(|caller| caller.scope_use != ScopeUse::Limit);
        let mut names: SmallVec<_> =
            granting.into_iter().flat_map(|caller| &caller.scopes).map(String::as_str).collect();
        if self.caller.is_none_or(|caller| caller.scope_use != ScopeUse::Exact) {
            names.extend(self.grants().map(|(_, grant, _)| grant.permission.as_str()));
        }
        if self.held.is_empty() {
            return names;
        }
        names.sort_unstable();
        names.dedup();
        names
    }

    pub(crate) fn policy(&self) -> &'a Policy {
        self.policy
    }

    pub(crate) fn caller(&self) -> Option<&'a Caller> {
        self.caller
    }

    fn in_doubt(&self, role: &'a Role) -> Denied<'a> {
        let is_by_claims =
            |held: &Held| matches!(held.via, Via::Assignment(Assignment { holder: Holder::Claims(_), .. }));
        let cause = match self.caller {
            Some(caller) if caller.groups_unknown => {
                "the token does not list its groups (group overage, or an unreadable claim)"
            }
            Some(caller) if caller.rights_unknown => "the token's roles or scopes are unreadable",
            Some(caller) if caller.email_unknown => "the token's mail address is unreadable",
            _ if self.possible.iter().any(is_by_claims) => "a claim by which roles are held is unreadable",
            _ => "the caller's mail address is not verified, or its domain is spelled in another case",
        };
        Denied::InDoubt { role, cause }
    }

    fn restrict(&self, held: &Held) -> Option<&'a Located<Filter>> {
        self.policy.definition().roles.get(held.restricted_by?)?.restrict.as_ref()
    }

    fn values(&self) -> Option<&dyn Values> {
        self.caller.map(|caller| caller as &dyn Values)
    }
}
