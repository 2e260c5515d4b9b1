//! A question to the evaluator, and its two answers with their reasons.

use std::fmt;

use super::uncertainty::Uncertainty;
use super::{Grant, Role};
use crate::engine::filter::RowFilter;
use crate::source::Located;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Question<'q> {
    pub(crate) permission: &'q str,
    pub(crate) resource: Option<&'q str>,
    /// The resource's owner, where its name does not give it.
    pub(crate) parent: Option<&'q str>,
}

impl<'q> Question<'q> {
    pub(crate) fn new(permission: &'q str, resource: Option<&'q str>) -> Self {
        Self { permission, resource, parent: None }
    }
}

#[derive(Debug)]
pub(crate) struct Granted<'a> {
    pub(crate) basis: Basis<'a>,
    /// The objects to which the permission applies, before any `confine`.
    pub(crate) row_filter: RowFilter,
}

/// The rule that allowed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Basis<'a> {
    Grant(&'a Role, &'a Grant),
    Scope(&'a str),
}

#[derive(Debug)]
pub(crate) enum Denied<'a> {
    NotGranted {
        permission: String,
        /// The names under which a grant would count, where `counts_with` bears on the permission.
        usable_names: Box<[String]>,
        /// A scope of the token that would be enough, if its issuer's scopes granted.
        unused_scope: Option<&'a str>,
        /// What was not read from the credential.
        notes: &'a [String],
    },
    Refused {
        permission: String,
        role: &'a Role,
        rule: &'a Located<String>,
    },
    /// The credential is limited to its scopes.
    OutsideScopes {
        permission: String,
    },
    /// The credential does not show whether the caller holds `role`, or its assignment has ended, and it could change the answer.
    Indeterminate {
        role: &'a Role,
        /// The role that brings it: itself, or one that inherits from it.
        assigned: &'a Role,
        cause: Uncertainty,
    },
    /// The policy wants every caller confined, and nothing confines this one.
    Unconfined,
    /// The token is not on the list of the API's `allowed` that has this key.
    NotAllowed(&'static str),
    /// The route needs only a credential, but anyone can get one like the caller's.
    PublicToken,
}

impl Granted<'_> {
    pub(super) fn or(self, other: Self) -> Self {
        Self { basis: self.basis, row_filter: RowFilter::any([self.row_filter, other.row_filter]) }
    }
}

impl Basis<'_> {
    /// Shows a rule once where it repeats.
    pub(crate) fn list(rules: &[Self]) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            let Some((first, others)) = rules.split_first() else { return Ok(()) };
            fmt::Display::fmt(first, f)?;
            let is_new = |(basis, before): &(&Self, &Self)| !basis.is_same_rule(before);
            others.iter().zip(rules).filter(is_new).try_for_each(|(basis, _)| write!(f, "; {basis}"))
        })
    }

    pub(crate) fn is_same_rule(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Grant(_, ours), Self::Grant(_, theirs)) => std::ptr::eq(*ours, *theirs),
            (Self::Scope(ours), Self::Scope(theirs)) => ours == theirs,
            _ => false,
        }
    }
}

impl fmt::Display for Basis<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scope(scope) => write!(f, "the credential has the scope `{scope}`"),
            Self::Grant(role, Grant { permission, .. }) => {
                write!(f, "role `{}` grants `{}` ({})", role.name.value, permission.value, permission.place)
            }
        }
    }
}

/// The reason for the operator. It names roles and rules, so it is not for the caller.
impl fmt::Display for Denied<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotGranted { permission, usable_names, unused_scope, notes } => {
                write!(f, "no role or scope of the caller grants `{permission}`")?;
                if !usable_names.is_empty() && !usable_names.contains(permission) {
                    write!(f, " as `{}`, which alone counts with their other permissions", usable_names.join("` or `"))?;
                }
                if let Some(scope) = unused_scope {
                    write!(f, "; the token's scope `{scope}` would, if its issuer had `scopes = \"grant\"`")?;
                }
                notes.iter().try_for_each(|note| write!(f, "; {note}"))
            }
            Self::Refused { permission, role, rule } => {
                write!(f, "role `{}` refuses `{permission}` through `{}` ({})", role.name.value, rule.value, rule.place)
            }
            Self::OutsideScopes { permission } => {
                write!(f, "the credential is limited to its scopes, and none of them covers `{permission}`")
            }
            Self::Indeterminate { role, assigned, cause: Uncertainty::Ended(end) } => {
                write!(f, "the assignment that gave the caller role `{}` ({}) ended at {end}", assigned.name.value, assigned.name.place)?;
                if role.only_grants() { Ok(()) } else { f.write_str("; its limits hold until it is unassigned") }
            }
            Self::Indeterminate { role, cause, .. } => {
                write!(f, "{cause}, and role `{}` ({}) could change the answer", role.name.value, role.name.place)?;
                cause.remedy().map_or(Ok(()), |remedy| write!(f, "; {remedy}"))
            }
            Self::NotAllowed(key) => {
                let lacking = match *key {
                    "domains" => "no address, verified or trusted by `trust_email`, in",
                    "roles" => "no role, in a claim that its issuer's `claims.roles` names, of",
                    _ => "no name of",
                };
                write!(f, "the token has {lacking} the API's `allowed.{key}`; `allowed.{key} = \"*\"` lifts that limit")
            }
            Self::PublicToken => {
                let cause = Uncertainty::PublicToken;
                write!(f, "{cause}, and the caller holds no role; {}", cause.remedy().unwrap_or_default())
            }
            Self::Unconfined => {
                f.write_str("no objects are assigned to the caller: this API has `require_confine`, as for customers, and no role confines this one")
            }
        }
    }
}
