//! Whether two versions of an API would inspect a request's body and its reply in the same way. `replay` and a
//! `candidate` have neither at hand, so they may call a request unchanged only where that is so.

use std::fmt::Debug;
use std::time::Duration;

use crate::engine::filter::{Filter, RowFilter};
use crate::engine::policy::{Definition, Policy, Principal, Within, covers};
use crate::engine::route::RouteOptions;
use crate::products;

/// Whether the route's own steps after the decision differ. Those for a filter count only if the caller `is_restricted`.
pub(crate) fn checks_otherwise(
    [was, is]: [&RouteOptions; 2],
    [old, new]: [&Definition; 2],
    is_restricted: bool,
) -> bool {
    was.handler != is.handler
        || differ(&was.visible, &is.visible)
        || (is_restricted && (differ(&was.restriction, &is.restriction) || old.columns != new.columns))
}

/// Whether the caller differs in anything that the route may ask once a request is allowed.
pub(crate) fn has_other_rights<'a>(principals: [&Principal<'a>; 2], options: &RouteOptions) -> bool {
    let [had, has] = principals.map(|principal| rights(principal, options));
    had.iter().any(|right| !has.contains(right)) || has.iter().any(|right| !had.contains(right))
}

/// For the parts of a route that have no `PartialEq`. Their `Debug` leaves out file and line.
pub(crate) fn differ<T: Debug>(one: T, other: T) -> bool {
    format!("{one:?}") != format!("{other:?}")
}

/// The permission under its current name, and those that must hold with it.
pub(crate) fn with_also_needed<'a>(policy: &'a Policy, permission: &'a str) -> impl Iterator<Item = &'a str> {
    let name = policy.current_name(permission);
    std::iter::once(name).chain(policy.definition().also_needs.get(name).into_iter().flatten().map(String::as_str))
}

/// Whether the caller's rights may be asked again once the request is allowed.
pub(crate) fn asks_after(options: &RouteOptions) -> bool {
    options.visible.is_some() || has_asking_handler(options)
}

fn has_asking_handler(options: &RouteOptions) -> bool {
    options.handler.is_some_and(|info| products::handler(info.name).is_none_or(|handler| !handler.ignores_rights))
}

/// One thing about a caller that inspection may ask.
#[derive(PartialEq)]
enum Right<'a> {
    /// With its resources and its `restrict`.
    Grant(&'a str, Option<&'a Within>, Option<&'a Filter>),
    Refusal(&'a str),
    /// What a role's `also_confine` binds.
    Bound(&'a str, &'a [String], bool, &'a Filter),
    /// Which roles' filters apply to a role's grants.
    Inherited([Option<&'a str>; 4]),
    Hidden(&'a str, bool),
    Scope(&'a str),
    ScopeUse {
        narrows: bool,
        must_be_asked: bool,
    },
    Restriction(&'a str, Option<RowFilter>),
    Limits(Option<Duration>, Option<RowFilter>),
}

/// Those that the route may ask, whichever roles they come from. A handler may ask any.
fn rights<'a>(principal: &Principal<'a>, options: &RouteOptions) -> Vec<Right<'a>> {
    let (policy, asks_any) = (principal.policy(), has_asking_handler(options));
    let own = options.visible.iter().map(|visible| visible.permission.as_str());
    let asked =
        own.flat_map(|name| with_also_needed(policy, name)).flat_map(|name| policy.satisfiers(name).into_owned());
    let asked: Vec<_> = asked.collect();
    let bears = |rule: &str| asks_any || asked.iter().any(|name| covers(rule, name) || name.contains('*'));

    let grants = principal.grants().filter(|(_, grant, _)| bears(&grant.permission));
    let mut all: Vec<_> = grants
        .map(|(_, grant, by)| Right::Grant(&grant.permission, grant.within.as_deref(), by.map(|by| &by.value)))
        .collect();
    all.extend(principal.refusals().filter(|rule| bears(rule)).map(Right::Refusal));
    all.push(Right::ScopeUse { narrows: principal.is_narrowed_by_scopes(), must_be_asked: principal.must_be_asked() });
    let is_scope =
        |name: &str| principal.caller().is_some_and(|caller| caller.scopes.iter().any(|scope| scope == name));
    all.extend(principal.granted_names().into_iter().filter(|name| is_scope(name) && bears(name)).map(Right::Scope));
    for (role, _) in principal.roles() {
        let binding = role.also_confine.iter().filter(|named| named.binds.iter().any(|rule| bears(rule)));
        all.extend(binding.map(|named| Right::Bound(&role.name, &named.binds, named.own_grants_only, &named.filter)));
    }
    if all.iter().any(|right| matches!(right, Right::Bound(_, _, false, _))) {
        all.extend(principal.role_limits().map(Right::Inherited));
    }
    if asks_any {
        all.extend(principal.hidden_fields().map(|(_, field)| Right::Hidden(&field.path, field.is_masked)));
        let named = principal.possible_roles().flat_map(|role| &role.restrictions);
        all.extend(named.map(|(name, _)| Right::Restriction(name, principal.restriction(name).ok())));
        all.push(Right::Limits(principal.max_duration(), principal.confinement().ok()));
    }
    all
}
