//! Why a request was denied.

use std::fmt;

use jiff::Timestamp;

use super::{TenantDenial, TenantHeader};
use crate::engine::filter::{Filter, RowFilter};
use crate::engine::policy::{Basis, Denied, HiddenField, Role};
use crate::engine::route::Route;

#[derive(Debug)]
pub(crate) enum Denial<'a> {
    Unmapped,
    Closed(&'a Route),
    /// The route needs a credential and there is none.
    Anonymous,
    /// The caller lacks a permission. `needed` is as the route spells it.
    Lacks {
        needed: String,
        resource: Option<String>,
        cause: Denied<'a>,
    },
    /// The policy denies this caller the whole API.
    ApiDenied(Denied<'a>),
    /// The caller may touch only some objects, and the route cannot enforce that.
    Unmet {
        filter: Filter,
        why: String,
    },
    /// Nothing denies so far, by these rules and within this filter and these tenants, but the decision needs more attributes.
    Pending(Vec<Basis<'a>>, RowFilter, Vec<String>),
    Tenant(TenantDenial, &'a TenantHeader),
    /// A [`super::PathEdit`] does not fit the route.
    BadPathEdit,
    /// The caller's filter admits no object.
    NoObjects,
    /// The route would give the caller an upstream credential that is free of this role's limits.
    WouldEscape(&'a Role),
    /// The same, where the caller holds the role only until then.
    WouldOutlast(&'a Role, Timestamp),
    /// The role hides a field, and the route has no handler that enforces that.
    WouldShow(&'a Role, &'a HiddenField),
}

impl Denial<'_> {
    /// What the caller is told. It names a permission at most, never a role or a filter.
    pub(crate) fn for_caller(&self) -> String {
        match self {
            Self::Unmapped => "no route allows this request".into(),
            Self::Closed(_) => "this route is closed".into(),
            Self::Anonymous => "a credential is required".into(),
            Self::Lacks { needed, cause: Denied::Indeterminate { cause, .. }, .. } => {
                format!("missing permission: {needed} ({cause})")
            }
            Self::Lacks { cause: Denied::NotGranted { usable_names, .. }, .. } if !usable_names.is_empty() => {
                format!("missing permission: {}", usable_names.join(" or "))
            }
            Self::Lacks { needed, .. } => format!("missing permission: {needed}"),
            Self::ApiDenied(Denied::Indeterminate { cause, .. }) => cause.to_string(),
            Self::ApiDenied(Denied::NotAllowed(_) | Denied::PublicToken) => "this API is not open to you".into(),
            Self::ApiDenied(_) | Self::NoObjects => "no objects of this API are assigned to you".into(),
            Self::Pending(..) | Self::BadPathEdit => "this request cannot be decided here".into(),
            Self::Unmet { filter: Filter::Unknown, .. } => {
                "your access is limited by a group or claim, and your credential has none that fits".into()
            }
            Self::Tenant(cause, header) => cause.for_caller(&header.name),
            Self::Unmet { .. } => {
                "your access is limited to some objects, and this route cannot enforce that limit".into()
            }
            Self::WouldEscape(_) => "your access is limited, so you cannot manage this API's own credentials".into(),
            Self::WouldOutlast(_, end) => {
                format!("some of your access ends at {end}, so you cannot manage this API's own credentials")
            }
            Self::WouldShow(..) => "some fields are hidden from you, and this route cannot enforce that".into(),
        }
    }
}

/// The reason for the operator.
impl fmt::Display for Denial<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unmapped => f.write_str("no route matches the request"),
            Self::Closed(route) => {
                let (pattern, place) = (&route.pattern.value, &route.pattern.place);
                write!(f, "the route `{pattern}` is closed ({place})")?;
                if place.file().starts_with("pack ") {
                    let line = format!("{{ match = \"{pattern}\", require = \"PERMISSION\" }}");
                    write!(f, "; to open it, add `{line}` to the API's `routes`, or the same with `public = true`")?;
                }
                Ok(())
            }
            Self::Anonymous => f.write_str("the request has no credential"),
            Self::Lacks { cause, resource: Some(resource), .. } => write!(f, "on `{resource}`, {cause}"),
            Self::Lacks { cause, .. } | Self::ApiDenied(cause) => cause.fmt(f),
            Self::Unmet { filter: Filter::Unknown, .. } => {
                f.write_str("the caller has no value for the placeholder of their restriction, so it admits nothing")
            }
            Self::Unmet { filter, why } => {
                write!(f, "the caller is restricted to `{filter}`, which the route cannot enforce: {why}")
            }
            Self::Pending(..) => f.write_str("the decision needs the request's body, or a look-up"),
            Self::BadPathEdit => f.write_str("the route's path lacks the variable that its handler needs"),
            Self::Tenant(cause, _) => cause.fmt(f),
            Self::NoObjects => f.write_str("the caller's restriction admits no object"),
            Self::WouldEscape(role) => write!(
                f,
                "the route handles the upstream's own credentials, which would be free of the limits of role `{}` ({})",
                role.name.value, role.name.place
            ),
            Self::WouldOutlast(role, end) => write!(
                f,
                "the route handles the upstream's own credentials, which would outlast role `{}`, held until {end}",
                role.name.value
            ),
            Self::WouldShow(role, HiddenField { path, .. }) => {
                write!(
                    f,
                    "role `{}` hides `{}` ({}), which the route cannot enforce",
                    role.name.value, path.value, path.place
                )
            }
        }
    }
}
