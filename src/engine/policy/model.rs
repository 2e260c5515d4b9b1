//! A policy as plain data, whether it was read from our TOML or from a product's own files.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use jiff::Timestamp;

use super::{Rate, Resources, covers};
use crate::engine::filter::{ClaimPath, Columns, Filter, Text};
use crate::source::{Located, Place};

/// One API's policy, not yet checked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Definition {
    pub(crate) roles: Vec<Role>,
    pub(crate) assignments: Vec<Assignment>,
    /// For a token with no other role and no scope that the API knows.
    pub(crate) default_role: Option<Located<String>>,
    /// For callers with no credential.
    pub(crate) guest_role: Option<Located<String>>,
    /// For grants that no role gives a tenant, and for a caller with any tenant who names none.
    pub(crate) default_tenant: Option<Located<String>>,
    /// The permissions that the product has, whether or not a route needs them.
    pub(crate) permissions: Vec<String>,
    /// For a permission, the others that imply it. This is not transitive. A key that ends in `*` covers a family, and
    /// a `*` in its list stands for the same ending. Only the most specific key applies.
    pub(crate) implied_by: IndexMap<String, Vec<String>>,
    /// For a permission, the others that must also hold on the same resource. This is not transitive either.
    pub(crate) also_needs: IndexMap<String, Vec<String>>,
    /// For a permission, the others whose refusal refuses it too. Families are written as in `implied_by`.
    pub(crate) refused_with: IndexMap<String, Vec<String>>,
    /// For a permission or a family, others that the caller must have by their own names for its grants to count. It
    /// does not bind a caller who has none of those in the whole table.
    pub(crate) counts_with: IndexMap<String, Vec<String>>,
    /// For a permission, others whose holders do not get it through `implied_by`.
    pub(crate) implied_unless: IndexMap<String, Vec<String>>,
    /// Old names of permissions. A question is asked under the new name.
    pub(crate) aliases: IndexMap<String, String>,
    pub(crate) resources: Resources,
    pub(crate) columns: Columns,
    /// User and group names ignore ASCII case, and `DOMAIN\name` is `name@DOMAIN`.
    pub(crate) loose_names: bool,
    /// A caller who has no `confine` and is not `unrestricted` is denied, instead of seeing everything.
    pub(crate) require_confine: bool,
    pub(crate) allowed: AllowLists,
}

/// A token must have a name from each list that is set, whatever its roles.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct AllowLists {
    pub(crate) domains: Option<Vec<String>>,
    pub(crate) groups: Option<Vec<String>>,
    pub(crate) roles: Option<Vec<String>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Role {
    pub(crate) name: Located<String>,
    pub(crate) description: Option<String>,
    /// Whoever holds this role holds its parent too.
    pub(crate) parent: Option<Located<String>>,
    pub(crate) grants: Vec<Grant>,
    /// Each overrides every grant of every role. A final `*` matches a prefix.
    pub(crate) refusals: Vec<Located<String>>,
    /// Filters this role's grants, and those of its parents and children that have no `restrict` of their own.
    pub(crate) restrict: Option<Located<Filter>>,
    /// The tenants in which this role's grants hold. It passes to parents and children like `restrict`, and also
    /// takes the place of a parent's `*`.
    pub(crate) tenant: Option<Located<Vec<Text>>>,
    /// Filters everything that the caller does. It is ORed over the roles that have one.
    pub(crate) confine: Option<Located<Filter>>,
    /// Further filters on everything that the caller does. Those of one name are ORed like `confine`, and all must hold.
    pub(crate) also_confine: Vec<NamedConfine>,
    /// Fields that the caller is not shown. Those of all roles add up.
    pub(crate) hidden: Vec<HiddenField>,
    /// Further restrictions, each with a name and each combined like `confine`.
    pub(crate) restrictions: Vec<(String, Located<Filter>)>,
    /// The longest time for which a caller may make something last. Of several roles, the longest counts.
    pub(crate) max_duration: Option<Located<Duration>>,
    /// The rate limit of each caller. Of several roles, the highest counts.
    pub(crate) rate: Option<Rate>,
    /// The open requests of each caller. Of several roles, the highest counts.
    pub(crate) max_in_flight: Option<Located<u32>>,
    /// Lifts every role's `confine`, `also_confine`, hidden fields, named restrictions and `max_duration`.
    pub(crate) unrestricted: bool,
    /// Built in: it can be assigned, but not changed or redefined.
    pub(crate) protected: bool,
    /// A token that holds this role still gets the default role.
    pub(crate) keeps_default: bool,
    /// Held only through an assignment: a token's or key's list of roles cannot name it.
    pub(crate) assigned_only: bool,
    pub(crate) audit_reads: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct NamedConfine {
    pub(crate) name: String,
    pub(crate) filter: Located<Filter>,
    /// Grants of these permissions hold only within the filter: the role's own, those that it inherits, and those of
    /// its children. A final `*` matches a prefix.
    pub(crate) binds: Vec<String>,
    /// `binds` leaves the grants of parents and children alone.
    pub(crate) own_grants_only: bool,
}

/// An entry of `hide` or `mask`.
#[derive(Clone, Debug)]
pub(crate) struct HiddenField {
    /// The route's handler gives it its meaning.
    pub(crate) path: Located<String>,
    /// The field is shown, and its value is not.
    pub(crate) is_masked: bool,
}

/// One permission of a role.
#[derive(Clone, Debug)]
pub(crate) struct Grant {
    /// A final `*` matches a prefix.
    pub(crate) permission: Located<String>,
    /// With `None` the grant holds on every resource, and where none is asked.
    pub(crate) within: Option<Arc<Within>>,
}

/// The part of the resource tree in which a grant holds. Going up from the resource, the first node named here decides.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Within {
    pub(crate) on: Vec<Text>,
    pub(crate) except: Vec<Text>,
    /// The grant also holds for a question with no resource.
    pub(crate) global: bool,
}

/// Gives a role to some callers.
#[derive(Clone, Debug)]
pub(crate) struct Assignment {
    pub(crate) role: String,
    pub(crate) subject: Subject,
    /// The source of identities whose names are meant. With `None`, those that the API counts as its own.
    pub(crate) from: Option<String>,
    /// The first instant at which it no longer applies.
    pub(crate) until: Option<Timestamp>,
    pub(crate) place: Place,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Subject {
    User(String),
    Group(String),
    /// The domain of the caller's mail address.
    Domain(String),
    /// Each of these claims has one of its values.
    Claims(Vec<(ClaimPath, Vec<String>)>),
    /// Every caller with a credential.
    Everyone,
}

impl Definition {
    /// Takes from `other` what this one does not have: its permissions, rules and roles. A role that has the name of
    /// one of ours is dropped with its assignments, unless it is protected.
    pub(crate) fn fill_from(&mut self, other: &Self) {
        self.permissions.extend_from_slice(&other.permissions);
        for (ours, theirs) in [
            (&mut self.implied_by, &other.implied_by),
            (&mut self.also_needs, &other.also_needs),
            (&mut self.refused_with, &other.refused_with),
            (&mut self.counts_with, &other.counts_with),
            (&mut self.implied_unless, &other.implied_unless),
        ] {
            for (name, others) in theirs {
                ours.entry(name.clone()).or_insert_with(|| others.clone());
            }
        }
        let is_ours = |name: &str| self.roles.iter().any(|role| role.name.value == name);
        let (replaced, kept): (Vec<_>, Vec<_>) =
            other.roles.iter().partition(|role| !role.protected && is_ours(&role.name));
        let is_kept = |assignment: &&Assignment| replaced.iter().all(|role| role.name.value != assignment.role);
        self.roles.extend(kept.into_iter().cloned());
        self.assignments.extend(other.assignments.iter().filter(is_kept).cloned());
        self.resources.rules.extend_from_slice(&other.resources.rules);
    }
}

impl AllowLists {
    /// Those that are set, each with its key.
    pub(crate) fn each(&self) -> impl Iterator<Item = (&'static str, &Vec<String>)> {
        let all = [("domains", &self.domains), ("groups", &self.groups), ("roles", &self.roles)];
        all.into_iter().filter_map(|(key, list)| Some((key, list.as_ref()?)))
    }

    /// A list with `*` in it allows all.
    pub(crate) fn list(names: Vec<String>) -> Option<Vec<String>> {
        Some(names).filter(|names| names.iter().all(|name| name != "*"))
    }
}

impl Role {
    /// A role that gives and takes nothing.
    pub(crate) fn new(name: Located<String>) -> Self {
        Self {
            name,
            description: None,
            parent: None,
            grants: Vec::new(),
            refusals: Vec::new(),
            restrict: None,
            tenant: None,
            confine: None,
            also_confine: Vec::new(),
            hidden: Vec::new(),
            restrictions: Vec::new(),
            max_duration: None,
            rate: None,
            max_in_flight: None,
            unrestricted: false,
            protected: false,
            keeps_default: false,
            assigned_only: false,
            audit_reads: false,
        }
    }

    /// The role's filters on the API's own columns, which leaves out named restrictions.
    pub(crate) fn filters(&self) -> impl Iterator<Item = &Located<Filter>> {
        self.restrict.iter().chain(&self.confine).chain(self.also_confine.iter().map(|named| &named.filter))
    }

    /// Whether the role has a filter on everything that its holders do.
    pub(crate) fn confines(&self) -> bool {
        self.confine.is_some() || !self.also_confine.is_empty()
    }

    /// The role's `also_confine` of this name.
    pub(crate) fn named_confine(&self, name: &str) -> Option<&Located<Filter>> {
        self.also_confine.iter().find(|named| named.name == name).map(|named| &named.filter)
    }

    /// Whether the role has a `refuse`, a hidden field, or a filter that leaves something out.
    pub(crate) fn limits(&self) -> bool {
        !self.refusals.is_empty()
            || !self.hidden.is_empty()
            || self.filters().any(|filter| filter.value != Filter::EVERYTHING)
    }

    /// Whether the role limits how long, how often or how many at once.
    pub(crate) fn has_quota(&self) -> bool {
        self.max_duration.is_some() || self.rate.is_some() || self.max_in_flight.is_some()
    }

    /// Whether the role has nothing but full grants. Every field is named, so that a new one cannot be overlooked.
    pub(super) fn only_grants(&self) -> bool {
        let Self {
            grants,
            refusals,
            restrict,
            tenant,
            confine,
            also_confine,
            hidden,
            restrictions,
            max_duration,
            rate,
            max_in_flight,
            audit_reads,
            name: _,
            description: _,
            parent: _,
            unrestricted: _,
            protected: _,
            keeps_default: _,
            assigned_only: _,
        } = self;
        grants.iter().all(|grant| grant.within.is_none())
            && (refusals.is_empty() && restrictions.is_empty() && !audit_reads)
            && (restrict.is_none() && confine.is_none() && also_confine.is_empty() && hidden.is_empty())
            && (tenant.is_none() || self.has_any_tenant())
            && (max_duration.is_none() && rate.is_none() && max_in_flight.is_none())
    }

    /// Whether the role takes something away, or gives something only in part, other than through `confine`.
    pub(crate) fn narrows(&self) -> bool {
        !self.refusals.is_empty()
            || !self.hidden.is_empty()
            || self.also_confine.iter().any(NamedConfine::narrows)
            || self.max_duration.is_some()
            || self.restrict.as_ref().is_some_and(|filter| filter.value != Filter::EVERYTHING)
            || self.grants.iter().any(|grant| grant.within.is_some())
    }
}

impl NamedConfine {
    /// Whether it keeps some grant from some object.
    pub(super) fn narrows(&self) -> bool {
        !self.binds.is_empty() && self.filter.value != Filter::EVERYTHING
    }

    pub(super) fn binds_any(&self, permissions: &[String]) -> bool {
        self.binds.iter().any(|rule| permissions.iter().any(|name| covers(rule, name)))
    }
}

impl HiddenField {
    /// The key under which a config lists it.
    pub(crate) fn key(&self) -> &'static str {
        if self.is_masked { "mask" } else { "hide" }
    }
}

impl Grant {
    pub(crate) fn everywhere(permission: Located<String>) -> Self {
        Self { permission, within: None }
    }
}

impl Assignment {
    pub(crate) fn new(role: &str, subject: Subject, place: &Place) -> Self {
        Self { role: role.into(), subject, from: None, until: None, place: place.clone() }
    }

    /// [`Self::until`], in a form that can be compared: one with no end outlasts all others.
    pub(crate) fn end(&self) -> Timestamp {
        self.until.unwrap_or(Timestamp::MAX)
    }

    pub(crate) fn has_ended(&self, now: Timestamp) -> bool {
        self.until.is_some_and(|until| until <= now)
    }
}

/// A length of time as a config writes it, such as `1h 30m`.
pub(crate) fn format_duration(duration: Duration) -> String {
    format!("{:#}", jiff::SignedDuration::try_from(duration).unwrap_or(jiff::SignedDuration::MAX))
}

impl std::fmt::Display for Subject {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::User(name) => write!(f, "user {name}"),
            Self::Group(name) => write!(f, "group {name}"),
            Self::Domain(name) => write!(f, "domain {name}"),
            Self::Everyone => f.write_str("everyone"),
            Self::Claims(claims) => {
                let claims: Vec<_> =
                    claims.iter().map(|(path, values)| format!("{path}={}", values.join("|"))).collect();
                write!(f, "claim {}", claims.join(" and "))
            }
        }
    }
}
