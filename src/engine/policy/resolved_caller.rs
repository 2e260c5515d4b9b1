//! Matches a caller against the assignments of one policy.
//!
//! [`ResolvedCaller::new`] settles the caller's name, what their scopes do, and for each role whether it is held, not
//! held or [indeterminate](super::effective_roles). No other module looks at what a credential leaves unknown, so no
//! later step can forget to.

use std::borrow::Cow;

use jiff::Timestamp;
use serde_json::Value;

use super::effective_roles::{EffectiveRoles, Via};
use super::subjects::Entry;
use super::uncertainty::{Attribute, Uncertainty};
use super::{AllowLists, Assignment, Policy, Subject};
use crate::engine::caller::{Caller, Gap, ScopeUse, UPSTREAM, domain_of, names_workload};
use crate::engine::filter::{ClaimPath, GroupPattern, Placeholder, Values};
use crate::source::looks_like_list;

#[derive(Debug)]
pub(super) struct ResolvedCaller<'a> {
    pub(super) caller: &'a Caller,
    /// The source, if the user name needs it as a prefix to tell it from the API's own users.
    namespace: Option<&'a str>,
    /// The caller's source is not one of the API's own, so a group or claim of the same name may mean something else.
    is_foreign: bool,
    /// `Auto` is already resolved to `Grant` where the scopes grant.
    pub(super) scope_use: ScopeUse,
    /// Anyone can get such a token, and its issuer does not have `allow_any_user`.
    pub(super) has_public_token: bool,
    /// The key of the API's `allowed` whose list the caller is not on.
    pub(super) excluded_by: Option<&'static str>,
    /// The same, of a placeholder. It is not excluded, because the real caller may have more than is described.
    pub(super) unchecked_list: Option<&'static str>,
}

/// The values of a filter's placeholders.
pub(super) struct Bindings<'p> {
    /// A guest has no values.
    pub(super) resolved: Option<&'p ResolvedCaller<'p>>,
    /// The role is assigned `from` the caller's source. Only then do a foreign caller's groups and claims count.
    pub(super) is_from_source: bool,
}

/// Whether an assignment applies to the caller.
enum Match {
    Yes,
    No,
    Indeterminate(Uncertainty),
}

impl<'a> ResolvedCaller<'a> {
    pub(super) fn new(policy: &'a Policy, caller: &'a Caller, now: Timestamp) -> (Self, EffectiveRoles<'a>) {
        let is_foreign = !policy.owns(&caller.source);
        let has_public_token = caller.is_token()
            && policy.is_public_source(&caller.source, caller.is_workload || names_workload(&caller.user));
        let mut resolved = Self {
            caller,
            namespace: (is_foreign || policy.looks_namespaced(&caller.user)).then_some(&caller.source),
            is_foreign,
            scope_use: if has_public_token { caller.scope_use } else { policy.scope_use(caller.scope_use) },
            has_public_token,
            excluded_by: None,
            unchecked_list: None,
        };
        let mut roles = EffectiveRoles::default();
        resolved.add_assigned(policy, &mut roles, now);
        resolved.add_listed(policy, &mut roles);
        resolved.add_default(policy, &mut roles);
        let exclusion = resolved.exclusion(policy).filter(|_| caller.is_token());
        if caller.is_placeholder {
            resolved.unchecked_list = exclusion;
        } else if let Some(key) = exclusion {
            // An assignment with `from` admits the caller despite `allowed`, but only to its own role.
            roles.hold_only_from_source(Uncertainty::NotAllowed);
            resolved.excluded_by = roles.held.is_empty().then_some(key);
            if resolved.scope_use == ScopeUse::Grant {
                resolved.scope_use = ScopeUse::Auto;
            }
        }
        (resolved, roles)
    }

    /// The name in filters, at the upstream and in records. No two sources' users have the same.
    pub(super) fn name(&self) -> Cow<'a, str> {
        self.qualify(&self.caller.user)
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = Cow<'a, str>> {
        self.caller.groups.iter().map(|group| if self.is_foreign { self.qualify(group) } else { group.into() })
    }

    fn qualify(&self, name: &'a str) -> Cow<'a, str> {
        self.namespace.map_or(name.into(), |source| format!("{source}/{name}").into())
    }

    fn add_assigned(&self, policy: &'a Policy, roles: &mut EffectiveRoles<'a>, now: Timestamp) {
        let (caller, definition) = (self.caller, policy.definition());
        let with_assignment = |entry: &Entry| Some((entry.role, definition.assignments.get(entry.assignment)?));
        let unknown_groups = caller.unknown.groups.map(|gap| Uncertainty::Unknown(Attribute::Groups, gap));
        for subjects in policy.subjects_of(&caller.source).filter(|subjects| !subjects.is_empty()) {
            let (unknown_domain, domains) = match subjects.any_domain.is_empty() {
                true => Default::default(),
                false => (
                    self.unknown_domain(),
                    [caller.domain(), domain_of(&caller.user).filter(|_| caller.email_unverified)],
                ),
            };
            let candidates = subjects.candidates(&caller.user, &caller.groups, domains, definition.loose_names);
            for (role, assignment) in candidates.filter_map(with_assignment) {
                match self.match_subject(assignment) {
                    Match::Yes => roles.assign(policy, role, assignment, None, now),
                    Match::Indeterminate(cause) => roles.assign(policy, role, assignment, Some(cause), now),
                    Match::No => {}
                }
            }
            // With an unknown attribute, any assignment by that attribute might apply.
            for (by_role, cause) in [(&subjects.any_group, unknown_groups), (&subjects.any_domain, unknown_domain)] {
                let entries = affected(policy, cause).filter_map(|role| by_role.get(&role));
                for (role, assignment) in entries.filter_map(with_assignment) {
                    roles.assign(policy, role, assignment, cause, now);
                }
            }
        }
    }

    /// `assignment` is one of the index's candidates, so a user or group name is known to match.
    fn match_subject(&self, assignment: &Assignment) -> Match {
        match &assignment.subject {
            Subject::User(_) | Subject::Group(_) => Match::Yes,
            Subject::Domain(_) if self.caller.email_unverified => Match::Indeterminate(Uncertainty::UnverifiedEmail),
            Subject::Domain(domain) if Some(domain.as_str()) == self.caller.domain() => Match::Yes,
            Subject::Domain(_) => Match::Indeterminate(Uncertainty::DomainSpelling),
            Subject::Claims(wanted) => self.match_claims(wanted),
            Subject::Everyone if self.has_public_token && assignment.from.is_none() => {
                Match::Indeterminate(Uncertainty::PublicToken)
            }
            Subject::Everyone => Match::Yes,
        }
    }

    fn add_listed(&self, policy: &'a Policy, roles: &mut EffectiveRoles<'a>) {
        // An upstream's list of roles names its own roles, which are ours only where the API says so.
        if self.caller.source == UPSTREAM && self.is_foreign {
            return;
        }
        let all = &policy.definition().roles;
        let may_be_listed = |at: &usize| all.get(*at).is_some_and(|role| !role.assigned_only);
        let listed = self.caller.roles.iter().filter_map(|name| policy.by_name.get(name).copied());
        listed.filter(may_be_listed).for_each(|role| roles.add(policy, role, Via::Credential, None));
        let cause = self.caller.unknown.roles.map(|gap| Uncertainty::Unknown(Attribute::Roles, gap));
        affected(policy, cause).filter(may_be_listed).for_each(|role| roles.add(policy, role, Via::Credential, cause));
    }

    fn add_default(&self, policy: &'a Policy, roles: &mut EffectiveRoles<'a>) {
        let is_scoped = self.scope_use.grants() && self.caller.scopes.iter().any(|scope| policy.known.contains(scope));
        let Some(default) = policy.default_role.filter(|_| self.caller.is_token() && !is_scoped) else { return };
        let uncertainty = match self.has_public_token {
            true => Some(Uncertainty::PublicToken),
            false => self.caller.unknown.scopes.then_some(Uncertainty::Unknown(Attribute::Scopes, Gap::Unreadable)),
        };
        roles.add_default(policy, default, uncertainty);
    }

    /// Why the caller might belong to any domain. Someone who can choose their address can choose a domain that no
    /// limit names, so an unverified address counts like a missing one.
    fn unknown_domain(&self) -> Option<Uncertainty> {
        let caller = self.caller;
        let is_chosen = caller.unknown.absent_claims && caller.email_unverified && caller.domain().is_some();
        let unknown = caller.unknown.email.map(|gap| Uncertainty::Unknown(Attribute::Email, gap));
        unknown.or(is_chosen.then_some(Uncertainty::UnverifiedEmail))
    }

    fn match_claims(&self, wanted: &[(ClaimPath, Vec<String>)]) -> Match {
        let mut outcome = Match::Yes;
        for (path, wanted) in wanted {
            let (values, cause) = self.claim(path);
            if values.iter().any(|value| wanted.iter().any(|wanted| wanted == value)) {
                continue;
            }
            let is_mistyped = path.find(&self.caller.claims).is_some_and(|value| is_of_other_type(value, wanted));
            match cause.or(is_mistyped.then_some(Uncertainty::Unknown(Attribute::Claim, Gap::Unreadable))) {
                Some(cause) => outcome = Match::Indeterminate(cause),
                None => return Match::No,
            }
        }
        outcome
    }

    /// The values that a claim is known to have, and why it may have others.
    fn claim(&self, path: &ClaimPath) -> (Vec<Cow<'a, str>>, Option<Uncertainty>) {
        let Caller { claims, unknown, email_unverified, .. } = self.caller;
        let unknown_claim = |gap| Uncertainty::Unknown(Attribute::Claim, gap);
        match path.read(claims) {
            (values, Some(Gap::Unreadable)) => (values, Some(unknown_claim(Gap::Unreadable))),
            (_, Some(Gap::Missing)) => (Vec::new(), unknown.absent_claims.then_some(unknown_claim(Gap::Missing))),
            (_, None) if *email_unverified && path.is_top("email") => (Vec::new(), Some(Uncertainty::UnverifiedEmail)),
            (values, None) => (values, None),
        }
    }

    /// The key of the first list in the API's `allowed` that the caller is not on.
    fn exclusion(&self, policy: &Policy) -> Option<&'static str> {
        let (caller, allowed) = (self.caller, &policy.definition().allowed);
        if *allowed == AllowLists::default() {
            return None;
        }
        let lacks = |list: &Option<Vec<String>>, names: &[String]| {
            list.as_ref().is_some_and(|list| !names.iter().any(|name| list.contains(name)))
        };
        let domain = caller.domain().filter(|_| !caller.email_unverified).map(String::from);
        let lists = [
            ("domains", lacks(&allowed.domains, domain.as_slice())),
            ("groups", lacks(&allowed.groups, if self.is_foreign { &[] } else { &caller.groups })),
            ("roles", lacks(&allowed.roles, if self.is_foreign { &[] } else { &caller.roles })),
        ];
        lists.into_iter().find(|(_, is_lacking)| *is_lacking).map(|(key, _)| key)
    }
}

/// The roles that an unknown attribute can make indeterminate. For speed, a missing claim skips the roles that have
/// only full grants, since they could change neither the answer nor its reason. That is not so if there is a default
/// role, which they could replace.
fn affected(policy: &Policy, cause: Option<Uncertainty>) -> impl Iterator<Item = usize> {
    let (limiting, all) = match cause {
        None => (&[][..], 0),
        Some(Uncertainty::Unknown(_, Gap::Missing)) if policy.default_role.is_none() => (&policy.limiting_roles[..], 0),
        Some(_) => (&[][..], policy.indexes.len()),
    };
    limiting.iter().copied().chain(0..all)
}

/// Whether a failed comparison proves nothing, because the claim is of another type than the wanted values: a number or
/// boolean where text is wanted, or a list that was joined into one string.
fn is_of_other_type(value: &Value, wanted: &[String]) -> bool {
    match value {
        Value::Number(_) => !wanted.iter().any(|text| text.parse::<serde_json::Number>().is_ok()),
        Value::Bool(_) => !wanted.iter().any(|text| text.parse::<bool>().is_ok()),
        Value::String(text) => looks_like_list(text),
        Value::Array(values) => values.iter().any(|value| !value.is_string() && is_of_other_type(value, wanted)),
        _ => false,
    }
}

/// An attribute that is not fully known has no value, since part of a list could pass a test that the whole list fails,
/// as in `team!=$user.groups$`.
impl Values for Bindings<'_> {
    fn values(&self, placeholder: &Placeholder) -> Vec<Cow<'_, str>> {
        let Some(resolved @ ResolvedCaller { caller, .. }) = self.resolved else { return Vec::new() };
        let mut values = match placeholder {
            Placeholder::Name | Placeholder::LocalName if caller.user.is_empty() => Vec::new(),
            Placeholder::Name => vec![resolved.name()],
            Placeholder::LocalName => vec![resolved.qualify(local_name(&caller.user))],
            _ if resolved.is_foreign && !self.is_from_source => Vec::new(),
            Placeholder::Groups(_) if caller.unknown.groups.is_some() => Vec::new(),
            Placeholder::Groups(pattern) => {
                let own =
                    Vec::from_iter(caller.groups.iter().filter_map(|group| pattern.capture(group)).map(Into::into));
                match own.is_empty() && *pattern != GroupPattern::default() && caller.stands_for_many() {
                    true => vec![format!("«groups {}…{}»", pattern.prefix, pattern.suffix).into()],
                    false => own,
                }
            }
            Placeholder::Claim(path) => match resolved.claim(path) {
                (values, None) => values,
                (_, Some(_)) => Vec::new(),
            },
        };
        values.retain(|value| !value.is_empty());
        values
    }

    fn is_mistyped(&self, placeholder: &Placeholder) -> bool {
        let (Placeholder::Claim(path), Some(resolved)) = (placeholder, self.resolved) else { return false };
        path.find(&resolved.caller.claims).is_some_and(|value| is_of_other_type(value, &[]))
    }
}

fn local_name(user: &str) -> &str {
    let after_domain = user.split_once('\\').map(|(_, name)| name);
    after_domain.or(user.split_once('@').map(|(name, _)| name)).unwrap_or(user)
}
