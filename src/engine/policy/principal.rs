//! The evaluator: what one caller may do, and within which limits.

use std::borrow::Cow;
use std::time::Duration;

use jiff::Timestamp;
use smallvec::SmallVec;

use super::effective_roles::{EffectiveRole, EffectiveRoles, Via};
use super::resolved_caller::{Bindings, ResolvedCaller};
use super::resource::Lineage;
use super::uncertainty::{Attribute, Uncertainty};
use super::verdict::{Basis, Denied, Granted, Question};
use super::{Grant, HiddenField, NamedConfine, Policy, Rate, Role, covers, permission};
use crate::engine::caller::{Caller, Gap, ScopeUse};
use crate::engine::filter::{Filter, RowFilter, Text};
use crate::source::Located;

/// One caller under one policy. Where the credential leaves a role [indeterminate](super::effective_roles), a request
/// is allowed only if it would be both with and without that role.
#[derive(Debug)]
pub(crate) struct Principal<'a> {
    policy: &'a Policy,
    resolved: Option<ResolvedCaller<'a>>,
    pub(super) roles: EffectiveRoles<'a>,
    time: Timestamp,
}

impl Policy {
    /// `None` is a caller with no credential.
    pub(crate) fn principal<'a>(&'a self, caller: Option<&'a Caller>) -> Principal<'a> {
        self.principal_at(caller, caller.and_then(|caller| caller.as_of).unwrap_or_else(|| self.now()))
    }

    /// The same, with the assignments that have not ended by `time`.
    pub(crate) fn principal_at<'a>(&'a self, caller: Option<&'a Caller>, time: Timestamp) -> Principal<'a> {
        let Some(caller) = caller else {
            let mut roles = EffectiveRoles::default();
            self.guest_role.into_iter().for_each(|role| roles.add(self, role, Via::Guest, None));
            return Principal { policy: self, resolved: None, roles, time };
        };
        let (resolved, roles) = ResolvedCaller::new(self, caller, time);
        Principal { policy: self, resolved: Some(resolved), roles: roles.sorted(), time }
    }

    /// A principal with just this role and its ancestors, for a review. `caller` only fills in placeholders.
    pub(crate) fn principal_of<'a>(&'a self, role: &Role, caller: Option<&'a Caller>) -> Principal<'a> {
        Principal { roles: EffectiveRoles::default(), ..self.principal(caller) }.with(role)
    }

    /// A role for which [`Principal::narrowed_by`] could be true of some caller. All roles are added as indeterminate,
    /// so that a full grant in one cannot hide a partial grant in another.
    pub(crate) fn narrowing_role(&self) -> Option<&Role> {
        let (mut roles, cause) = (EffectiveRoles::default(), Uncertainty::Unknown(Attribute::Roles, Gap::Missing));
        (0..self.definition().roles.len()).for_each(|role| roles.add(self, role, Via::Asked, Some(cause)));
        Principal { policy: self, resolved: None, roles, time: self.now() }.narrowed_by()
    }
}

impl<'a> Principal<'a> {
    /// As it would be if the role were assigned to the caller.
    pub(crate) fn with(mut self, role: &Role) -> Self {
        if !role.keeps_default {
            self.roles.drop_default();
        }
        if let Some(role) = self.policy.by_name.get(&role.name.value) {
            self.roles.add(self.policy, *role, Via::Asked, None);
        }
        self
    }

    pub(crate) fn ask(&self, question: Question) -> Result<Granted<'a>, Denied<'a>> {
        self.ask_with(question, false)
    }

    /// For a resource that a client wrote in a path. An `except` then also matches every spelling that a lenient server
    /// would read as the same name, while a grant still matches only its own.
    pub(crate) fn ask_leniently(&self, question: Question) -> Result<Granted<'a>, Denied<'a>> {
        self.ask_with(question, true)
    }

    fn ask_with(&self, question: Question, is_lenient: bool) -> Result<Granted<'a>, Denied<'a>> {
        let definition = self.policy.definition();
        let permission = self.policy.current_name(question.permission);
        let lineage = Lineage { is_lenient, ..definition.resources.lineage(question) };
        let mut allowed = self.ask_one(permission, Some(&lineage))?;
        for other in definition.also_needs.get(permission).into_iter().flatten() {
            allowed.row_filter = allowed.row_filter.and(self.ask_one(other, Some(&lineage))?.row_filter);
        }
        Ok(allowed)
    }

    /// Whether the permission may hold on some resource. This never allows a request: ask again with the resource.
    pub(crate) fn ask_anywhere(&self, permission: &str) -> Result<Granted<'a>, Denied<'a>> {
        self.ask_one(self.policy.current_name(permission), None)
    }

    /// Leaves out what only implies the permission.
    pub(super) fn ask_by_name(&self, permission: &str, lineage: Option<&Lineage>) -> Result<Granted<'a>, Denied<'a>> {
        self.ask_among(permission, &[permission.into()], lineage)
    }

    fn ask_one(&self, permission: &str, lineage: Option<&Lineage>) -> Result<Granted<'a>, Denied<'a>> {
        let names = self.usable_names(permission, lineage);
        let mut answer = self.ask_among(permission, &names, lineage);
        let mut rules = self.policy.definition().counts_with.iter();
        if let Err(Denied::NotGranted { usable_names, .. }) = &mut answer
            && rules.any(|(family, needed)| covers(family, permission) || needed.iter().any(|name| name == permission))
        {
            *usable_names = names.into();
        }
        answer
    }

    /// Refusals come first, then scopes that limit, then the roles' grants, and last scopes that grant. `names` are the
    /// permissions that satisfy this one.
    pub(super) fn ask_among(
        &self,
        permission: &str,
        names: &[String],
        lineage: Option<&Lineage>,
    ) -> Result<Granted<'a>, Denied<'a>> {
        self.check_allowed()?;
        let refused_with = &self.policy.definition().refused_with;
        let refuses = |rule: &str| match refused_with.is_empty() {
            true => covers(rule, permission),
            false => permission::satisfiers(refused_with, permission).iter().any(|name| covers(rule, name)),
        };
        let refusal = |entry: &EffectiveRole<'a>| entry.role.refusals.iter().find(|rule| refuses(rule));
        if let Some((role, rule)) = self.roles.held.iter().find_map(|entry| Some((entry.role, refusal(entry)?))) {
            return Err(Denied::Refused { permission: permission.into(), role, rule });
        }
        self.check_indeterminate(|entry, _| refusal(entry).is_some())?;

        let scope_use = self.scope_use();
        let scope = self.scopes().iter().find(|scope| names.contains(scope) && !scope.contains('*'));
        if scope.is_none() && scope_use.limits() {
            return Err(Denied::OutsideScopes { permission: permission.into() });
        }
        let may_use_default = scope.is_some() || !self.scopes_narrow_default();
        let held = self.roles.held.iter().filter(|entry| may_use_default || !entry.is_default);
        let by_default = may_use_default.then(|| self.by_indeterminate_default(permission, names)).flatten();
        let by_roles =
            self.by_roles(held, permission, names, lineage).into_iter().chain(by_default).reduce(Granted::or);

        // A scope grants in full, so it must not count where a held or indeterminate role grants only in part. A role
        // of another tenant has no bearing on it.
        let grants = |entry: &EffectiveRole| self.policy.grants(entry.at, names);
        let replaces_scope = |entry: &EffectiveRole| !grants(entry).is_empty() && self.shares_tenant_with_scopes(entry);
        let scope_counts = |_: &&String| scope_use.grants() && !self.roles.held.iter().any(replaces_scope);
        let by_scope = scope.filter(scope_counts).map(|scope| {
            self.check_indeterminate(|entry, _| {
                let is_filtered = self.restrict(entry).is_some() || self.binding(entry, permission).next().is_some();
                replaces_scope(entry) && grants(entry).iter().any(|grant| grant.within.is_some() || is_filtered)
            })?;
            Ok(Granted { basis: Basis::Scope(scope), row_filter: self.policy.scope_filter() })
        });
        match (by_roles, by_scope) {
            (Some(by_roles), Some(Ok(by_scope))) if self.policy.has_tenants() => return Ok(by_roles.or(by_scope)),
            (Some(by_roles), _) => return Ok(by_roles),
            (None, Some(by_scope)) => return by_scope,
            (None, None) => {}
        }
        // The answer is no, and only its reason is left to choose. A missing claim is blamed only for the default role,
        // since its remedy, to read the claim as empty, can give the caller no other.
        self.check_indeterminate(|entry, cause| {
            (entry.is_default || !matches!(cause, Uncertainty::Unknown(_, Gap::Missing))) && !grants(entry).is_empty()
        })?;
        Err(Denied::NotGranted {
            permission: permission.into(),
            usable_names: Box::default(),
            unused_scope: scope.filter(|_| scope_use == ScopeUse::Auto).map(String::as_str),
            notes: self.caller().map_or(&[], |caller| &caller.notes),
        })
    }

    /// What these roles together grant of a permission. `names` are the permissions that satisfy it.
    fn by_roles<'h>(
        &'h self,
        roles: impl Iterator<Item = &'h EffectiveRole<'a>>,
        permission: &str,
        names: &[String],
        lineage: Option<&Lineage>,
    ) -> Option<Granted<'a>> {
        let (mut first, mut row_filters) = (None, Vec::new());
        for entry in roles {
            let bindings = self.bindings(entry.is_from_source);
            let applies = |grant: &&Grant| lineage.is_none_or(|lineage| grant.applies_to(lineage, &bindings));
            let Some(grant) = self.policy.grants(entry.at, names).into_iter().find(applies) else { continue };
            let granted = self.granted(entry, grant, permission);
            if granted.row_filter == RowFilter::Everything {
                return Some(granted);
            }
            first.get_or_insert(granted.basis);
            row_filters.push(granted.row_filter);
        }
        Some(Granted { basis: first?, row_filter: RowFilter::any(row_filters) })
    }

    /// The one case in which an indeterminate role grants. The caller holds either the default role or a role that
    /// replaces it. If each possible replacement grants the permission in full, then whichever is true, the caller has
    /// at least what the default role grants on all resources.
    fn by_indeterminate_default(&self, permission: &str, names: &[String]) -> Option<Granted<'a>> {
        let everywhere = |entry: EffectiveRole<'a>| {
            let grant = self.policy.grants(entry.at, names).into_iter().find(|grant| grant.within.is_none())?;
            Some(self.granted(&entry, grant, permission))
        };
        let grants_in_full = |entry: &EffectiveRole<'a>| {
            let mut all = self.policy.chain(entry.at, entry.via).filter_map(everywhere);
            all.any(|granted| granted.row_filter == RowFilter::Everything)
        };
        let replacements = &self.roles.may_replace_default;
        if replacements.is_empty() || !replacements.iter().all(grants_in_full) {
            return None;
        }
        let default = self.roles.indeterminate.iter().filter(|(entry, _)| entry.is_default);
        default.filter_map(|(entry, _)| everywhere(*entry)).reduce(Granted::or)
    }

    fn granted(&self, entry: &EffectiveRole<'a>, grant: &'a Grant, permission: &str) -> Granted<'a> {
        let binding = self.binding(entry, permission).filter(|_| !self.is_unrestricted()).map(|named| &named.filter);
        let filters =
            self.restrict(entry).into_iter().chain(binding).map(|filter| self.bind(filter, entry.is_from_source));
        Granted {
            basis: Basis::Grant(entry.role, grant),
            row_filter: filters.fold(RowFilter::Everything, RowFilter::and),
        }
    }

    /// Each `also_confine` that binds a role's grants of a permission, under any of its names.
    fn binding(&self, entry: &EffectiveRole<'a>, permission: &str) -> impl Iterator<Item = &'a NamedConfine> {
        self.policy.binding(entry).filter(move |named| named.binds_any(&self.policy.satisfiers(permission)))
    }

    /// Whether an `also_confine` binds any of what a grant gives.
    fn is_bound(&self, entry: &EffectiveRole<'a>, grant: &Grant) -> bool {
        let gives = |names: &[String]| names.iter().any(|name| covers(&grant.permission, name));
        let binds = |named: &NamedConfine| {
            gives(&named.binds)
                || named.binds.iter().any(|rule| covers(rule, &grant.permission))
                || self
                    .policy
                    .asked()
                    .map(|name| self.policy.satisfiers(name))
                    .any(|names| gives(&names) && named.binds_any(&names))
        };
        self.policy.binding(entry).any(binds) && !self.is_unrestricted()
    }

    fn is_unrestricted(&self) -> bool {
        self.roles.held.iter().any(|entry| entry.role.unrestricted)
    }

    /// Denies if there is an indeterminate role that `matters`.
    fn check_indeterminate(&self, matters: impl Fn(&EffectiveRole<'a>, Uncertainty) -> bool) -> Result<(), Denied<'a>> {
        let found = self.roles.indeterminate.iter().find(|(entry, cause)| matters(entry, *cause));
        found.map_or(Ok(()), |(entry, cause)| {
            Err(Denied::Indeterminate { role: entry.role, assigned: self.roles.heir_of(entry, *cause), cause: *cause })
        })
    }

    /// The key of a list in the API's `allowed` that a placeholder is not known to be on.
    pub(crate) fn unchecked_list(&self) -> Option<&'static str> {
        self.resolved.as_ref()?.unchecked_list
    }

    fn check_allowed(&self) -> Result<(), Denied<'a>> {
        let excluded_by = self.resolved.as_ref().and_then(|resolved| resolved.excluded_by);
        excluded_by.map_or(Ok(()), |key| Err(Denied::NotAllowed(key)))
    }

    /// For a route that needs no permission. A token that anyone can get is enough only together with a role.
    pub(crate) fn check_known(&self) -> Result<(), Denied<'a>> {
        let has_public_token = self.resolved.as_ref().is_some_and(|resolved| resolved.has_public_token);
        if has_public_token && self.roles.held.is_empty() { Err(Denied::PublicToken) } else { Ok(()) }
    }

    /// The limit on everything that the caller does.
    pub(crate) fn confinement(&self) -> Result<RowFilter, Denied<'a>> {
        self.check_allowed()?;
        let own = self.caller().and_then(|caller| caller.confine.as_ref()).map(|filter| self.bind(filter, true));
        let mut by_roles = self.union(|role| role.confine.as_ref())?;
        let mut names: SmallVec<[_; 4]> =
            self.possible_roles().flat_map(|role| &role.also_confine).map(|named| named.name.as_str()).collect();
        names.sort_unstable();
        names.dedup();
        for name in names {
            by_roles = by_roles.into_iter().chain(self.union(|role| role.named_confine(name))?).reduce(RowFilter::and);
        }
        match (by_roles, own) {
            (None, None) if self.policy.definition().require_confine => Err(Denied::Unconfined),
            (by_roles, own) => Ok(by_roles.unwrap_or(RowFilter::Everything).and(own.unwrap_or(RowFilter::Everything))),
        }
    }

    /// The tenants in which the caller is granted anything, as a filter. It is for a request that needs no permission.
    pub(crate) fn tenants(&self) -> RowFilter {
        if !self.policy.has_tenants() {
            return RowFilter::Everything;
        }
        let granting = self.roles.held.iter().filter(|entry| !entry.role.grants.is_empty());
        let by_roles = granting.map(|entry| self.tenants_of(entry));
        let has_scope =
            self.scope_use().grants() && self.scopes().iter().any(|scope| self.policy.known.contains(scope));
        RowFilter::any(by_roles.chain(has_scope.then(|| self.policy.scope_filter())))
    }

    /// The fields that the caller is not shown, each with the held or indeterminate role that says so.
    pub(crate) fn hidden_fields(&self) -> impl Iterator<Item = (&'a Role, &'a HiddenField)> {
        let all = self.possible_roles().flat_map(|role| role.hidden.iter().map(move |field| (role, field)));
        all.filter(|_| !self.is_unrestricted())
    }

    /// The limit that a named restriction sets.
    pub(crate) fn restriction(&self, name: &str) -> Result<RowFilter, Denied<'a>> {
        let named =
            |role: &'a Role| role.restrictions.iter().find(|(other, _)| other == name).map(|(_, filter)| filter);
        Ok(self.union(named)?.unwrap_or(RowFilter::Everything))
    }

    /// The longest time for which the caller may make something last. `None` is no limit.
    ///
    /// If no held role sets one, the caller may still hold any indeterminate role, so the shortest of theirs applies.
    pub(crate) fn max_duration(&self) -> Option<Duration> {
        if self.is_unrestricted() {
            return None;
        }
        let limit = |entry: &EffectiveRole| entry.role.max_duration.as_ref().map(|limit| limit.value);
        self.roles.held.iter().filter_map(limit).max().or_else(|| self.roles.possible().filter_map(limit).min())
    }

    /// The caller's rate limit. Indeterminate roles count as for [`Self::max_duration`].
    pub(crate) fn rate(&self) -> Option<Rate> {
        let rate = |entry: &EffectiveRole| entry.role.rate;
        let highest = self.roles.held.iter().filter_map(rate).min_by_key(|rate| rate.gap());
        highest.or_else(|| self.roles.possible().filter_map(rate).max_by_key(|rate| rate.gap()))
    }

    /// The most requests that the caller may have open. An indeterminate role can only lower the API's `default`.
    pub(crate) fn max_in_flight(&self, default: u32) -> u32 {
        let limit = |entry: &EffectiveRole| entry.role.max_in_flight.as_ref().map(|limit| limit.value);
        let highest = self.roles.held.iter().filter_map(limit).max();
        highest.unwrap_or_else(|| self.roles.possible().filter_map(limit).fold(default, u32::min))
    }

    /// ORs one filter over the held roles that have it. If none has, an indeterminate role that has it denies: without
    /// the filter the caller might see too much, and with it they might see rows that are not theirs.
    fn union(&self, filter: impl Fn(&'a Role) -> Option<&'a Located<Filter>>) -> Result<Option<RowFilter>, Denied<'a>> {
        if self.is_unrestricted() {
            return Ok(Some(RowFilter::Everything));
        }
        let each_once = self.roles.held.chunk_by(|a, b| a.at == b.at);
        let bound = each_once.filter_map(|same| {
            Some(self.bind(filter(same.first()?.role)?, same.iter().any(|entry| entry.is_from_source)))
        });
        let mut bound = bound.peekable();
        if bound.peek().is_some() {
            return Ok(Some(RowFilter::any(bound)));
        }
        self.check_indeterminate(|entry, _| filter(entry.role).is_some()).map(|()| None)
    }

    /// A held or indeterminate role with limits that a credential made at the upstream would not carry: it refuses
    /// something, hides fields, limits durations, or grants in part what no held role grants in full.
    pub(crate) fn narrowed_by(&self) -> Option<&'a Role> {
        let narrows = |entry: &&EffectiveRole<'a>| {
            !entry.role.refusals.is_empty()
                || (!entry.role.hidden.is_empty() && !self.is_unrestricted())
                || (entry.role.max_duration.is_some() && self.max_duration().is_some())
                || entry.role.grants.iter().any(|grant| {
                    !self.is_full(entry, grant) && !self.grant_in_full(self.roles.held.iter(), &grant.permission)
                })
        };
        self.roles.possible().find(narrows).map(|entry| entry.role)
    }

    /// Whether a grant holds on every resource and object.
    fn is_full(&self, entry: &EffectiveRole<'a>, grant: &Grant) -> bool {
        grant.within.is_none()
            && self.restrict(entry).is_none_or(|filter| filter.value == Filter::EVERYTHING)
            && !self.is_bound(entry, grant)
    }

    /// Whether one of these roles has a full grant of a permission, or of all that a pattern matches.
    pub(super) fn grant_in_full<'h>(
        &'h self,
        mut roles: impl Iterator<Item = &'h EffectiveRole<'a>>,
        name: &str,
    ) -> bool {
        let names = if name.contains('*') { vec![name.into()].into() } else { self.policy.satisfiers(name) };
        let covers_all = |grant: &Grant| names.iter().any(|name| covers(&grant.permission, name));
        roles.any(|entry| {
            self.policy.grants(entry.at, &names).iter().any(|grant| self.is_full(entry, grant) && covers_all(grant))
        })
    }

    /// The roles held, ancestors included, each once.
    pub(crate) fn roles(&self) -> impl Iterator<Item = (&'a Role, Via<'a>)> {
        self.roles.distinct().map(|entry| (entry.role, entry.via))
    }

    /// The held and the indeterminate roles, since the limits of both apply. One may come more than once.
    pub(crate) fn possible_roles(&self) -> impl Iterator<Item = &'a Role> {
        self.roles.possible().map(|entry| entry.role)
    }

    /// Whether the credential leaves a role indeterminate.
    pub(crate) fn has_indeterminate_roles(&self) -> bool {
        self.roles.indeterminate.iter().any(|(_, cause)| !cause.is_after_end())
    }

    pub(crate) fn refusals(&self) -> impl Iterator<Item = &'a str> {
        self.possible_roles().flat_map(|role| &role.refusals).map(|rule| rule.as_str())
    }

    pub(crate) fn has_audited_reads(&self) -> bool {
        self.possible_roles().any(|role| role.audit_reads)
    }

    /// Each grant of a held role, with the `restrict` and `tenant` that apply to it, as one filter.
    pub(crate) fn grants(&self) -> impl Iterator<Item = (&'a Role, &'a Grant, Option<&'a Located<Filter>>)> {
        let held = self.roles.held.iter();
        held.flat_map(|entry| entry.role.grants.iter().map(|grant| (entry.role, grant, self.restrict(entry))))
    }

    /// The permissions that the caller's grants and scopes name, before refusals and limits.
    pub(crate) fn granted_names(&self) -> SmallVec<[&'a str; 8]> {
        let scope_use = self.scope_use();
        let scopes = self.scopes().iter().filter(|_| scope_use.grants());
        let mut names: SmallVec<_> = scopes.map(String::as_str).collect();
        if scope_use != ScopeUse::Exact {
            names.extend(self.grants().map(|(_, grant, _)| grant.permission.as_str()));
        }
        if self.roles.held.is_empty() {
            return names;
        }
        names.sort_unstable();
        names.dedup();
        names
    }

    /// The time for which [`Policy::principal_at`] gives these roles again.
    pub(crate) fn time(&self) -> Timestamp {
        self.time
    }

    pub(crate) fn policy(&self) -> &'a Policy {
        self.policy
    }

    /// Whether [`Self::granted_names`] may differ from what is allowed, for a reason other than the roles' limits.
    pub(crate) fn must_be_asked(&self) -> bool {
        self.scope_use() == ScopeUse::Limit
            || self.scopes_narrow_default()
            || !self.roles.may_replace_default.is_empty()
    }

    /// Whether the caller can do only what their scopes name, with all or some of their roles.
    pub(crate) fn is_narrowed_by_scopes(&self) -> bool {
        self.scope_use().limits() || self.scopes_narrow_default()
    }

    /// What the credential says. To name the caller to anyone, use [`Self::user`].
    pub(crate) fn caller(&self) -> Option<&'a Caller> {
        self.resolved.as_ref().map(|resolved| resolved.caller)
    }

    /// The caller's name at this API, such as `partner/jdoe` for a user of a second source.
    pub(crate) fn user(&self) -> Option<Cow<'a, str>> {
        self.resolved.as_ref().map(ResolvedCaller::name)
    }

    /// The caller's groups, named in the same way.
    pub(crate) fn groups(&self) -> impl Iterator<Item = Cow<'a, str>> {
        self.resolved.iter().flat_map(ResolvedCaller::groups)
    }

    /// Fills in a filter's placeholders. For `is_from_source`, see [`Bindings`].
    pub(crate) fn bind(&self, filter: &Filter, is_from_source: bool) -> RowFilter {
        filter.bind(Some(&self.bindings(is_from_source)))
    }

    /// Each resource that a name in a grant expands to for this caller. Only [`Self::ask`] says whether it is granted.
    pub(crate) fn candidates(&self, name: &Text) -> Vec<Text> {
        name.bind(Some(&self.bindings(true)))
    }

    pub(super) fn bindings(&self, is_from_source: bool) -> Bindings<'_> {
        Bindings { resolved: self.resolved.as_ref(), is_from_source }
    }

    pub(super) fn scope_use(&self) -> ScopeUse {
        self.resolved.as_ref().map(|resolved| resolved.scope_use).unwrap_or_default()
    }

    pub(super) fn scopes(&self) -> &'a [String] {
        self.caller().map_or(&[], |caller| &caller.scopes)
    }

    /// A client that requested some of the API's permissions as scopes must not get the others through the default
    /// role.
    fn scopes_narrow_default(&self) -> bool {
        self.scope_use() == ScopeUse::Auto
            && self.scopes().iter().any(|scope| self.policy.known.contains(scope))
            && self.roles.possible().any(|entry| entry.is_default)
    }

    pub(super) fn restrict(&self, entry: &EffectiveRole) -> Option<&'a Located<Filter>> {
        match &self.policy.tenant_filters {
            Some(filters) => Some(filters.of(entry)),
            None => self.policy.definition().roles.get(entry.restricted_by?)?.restrict.as_ref(),
        }
    }
}
