//! A change to a role affects callers whose other roles are unknown here. So the grantor must hold not only what the
//! role grants, but all that the change could unlock in combination with other roles.

use jiff::Timestamp;

use super::right::{Right, check_every_permission};
use super::{Grantor, GrantorAccess, general_limit, is_barred_from_credentials};
use crate::config::Api;
use crate::engine::policy::{Policy, Role, covers};

/// `old` and `new` are the API before and after a change to the role. `takes_away` is whether anyone may lose by it.
/// It is judged by what the grantor holds at `time`.
pub(super) fn check_role(
    old: &Api,
    new: &Api,
    name: &str,
    takes_away: bool,
    grantor: &Grantor,
    time: Timestamp,
) -> Result<(), String> {
    let own = grantor.principal(old, time)?;
    let barred = is_barred_from_credentials(old, &own).then_some("barred from routes with `credentials = true`");
    if let Some(limit) = general_limit(&own).or(barred) {
        return Err(format!("your access to `{}` is {limit}, and a role's holders might not be", old.gate.name));
    }
    let (before, after) = (&old.gate.policy, &new.gate.policy);
    let has_restrict =
        before.has_tenants() || before.lineage(name).chain(after.lineage(name)).any(|role| role.restrict.is_some());
    // Once a restricted grant is gone, a scope of the same name grants without restriction.
    let frees_scopes = takes_away && old.sources.accepted.iter().any(|source| old.may_grant_by_scopes(source));
    check_grants(&own, before, name, has_restrict, frees_scopes)?;
    check_grants(&own, after, name, has_restrict, false)?;
    for role in before.lineage(name).chain(after.lineage(name)) {
        check_limits(&own, role).map_err(|lack| format!("{lack}, which the role `{}` limits", role.name.value))?;
    }
    check_credential_routes(&own)?;
    if let Some(source) =
        new.sources.accepted.iter().find(|source| new.scopes_grant(source) && !old.scopes_grant(source))
    {
        check_every_permission(&own).map_err(|lack| {
            format!("{lack}, and with no limiting role left, the scopes of `{}` would grant", source.value)
        })?;
    }
    if takes_away {
        before.lineage(name).try_for_each(|role| check_audit(&own, role))?;
        before.lineage(name).try_for_each(|role| check_implied(&own, role))?;
    }
    before.definition().default_role.iter().flat_map(|name| before.lineage(name)).try_for_each(|role| {
        check_default(&own, role).map_err(|lack| {
            format!("{lack}, and whoever gains or loses a role may lose or gain the default role `{}`", role.name.value)
        })
    })
}

/// A `restrict` or `tenant` also binds the grants of the roles below, so with one, those are handed out too.
fn check_grants(
    own: &GrantorAccess,
    policy: &Policy,
    name: &str,
    with_children: bool,
    as_scope: bool,
) -> Result<(), String> {
    let is_touched = |role: &&Role| match with_children {
        true => policy.lineage(&role.name).any(|above| above.name.value == name),
        false => role.name.value == name,
    };
    for role in policy.definition().roles.iter().filter(is_touched) {
        for (_, grant, restrict) in policy.principal_of(role, None).grants() {
            let by_scope = as_scope.then(|| Right::unrestricted(&grant.permission).on(policy.scope_filter()));
            let mut rights = by_scope.into_iter().chain([Right::of(grant, restrict.map(|filter| &filter.value))]);
            rights
                .try_for_each(|right| right.check(own, &[]))
                .map_err(|lack| format!("{lack}, which the role `{}` grants", role.name.value))?;
        }
    }
    Ok(())
}

/// Lifting a limit hands out what it held back, and these hold back the grants of every other role.
fn check_limits(own: &GrantorAccess, role: &Role) -> Result<(), String> {
    role.refusals.iter().try_for_each(|rule| Right::unrestricted(rule).check(own, &[]))?;
    let limits_all = role.confines()
        || !role.hidden.is_empty()
        || role.unrestricted
        || !role.restrictions.is_empty()
        || role.has_quota();
    if limits_all { check_every_permission(own) } else { Ok(()) }
}

/// Whoever loses a permission of `implied_unless` may gain what it kept their other roles from implying.
fn check_implied(own: &GrantorAccess, role: &Role) -> Result<(), String> {
    let is_granted = |other: &String| role.grants.iter().any(|grant| covers(&grant.permission, other));
    let mut freed = own.policy().definition().implied_unless.iter().filter(|(_, others)| others.iter().any(is_granted));
    freed
        .try_for_each(|(name, _)| Right::unrestricted(name).check(own, &[]))
        .map_err(|lack| format!("{lack}, which the role `{}` limits", role.name.value))
}

/// A role that narrows access also keeps its holders off routes with `credentials = true`. That ends when they lose the
/// role, or when another grants the same without restriction. So where such a role exists, any change may open them.
fn check_credential_routes(own: &GrantorAccess) -> Result<(), String> {
    let Some(role) = own.policy().narrowing_role() else { return Ok(()) };
    let routes = own.api.gate.routes.iter().filter(|route| route.options.credentials);
    let mut needed = routes.flat_map(|route| route.permissions().chain(route.further_permissions()));
    needed.try_for_each(|permission| Right::unrestricted(permission).check(own, &[])).map_err(|lack| {
        format!("{lack}, and a change may open routes with `credentials = true` to holders of `{}`", role.name.value)
    })
}

/// Nobody ends the recording of their own reads, or of reads that they could not make.
fn check_audit(own: &GrantorAccess, role: &Role) -> Result<(), String> {
    if !role.audit_reads {
        return Ok(());
    }
    let cause =
        if own.has_audited_reads() { Err("your own reads are recorded".into()) } else { check_every_permission(own) };
    cause.map_err(|cause| format!("{cause}, so you cannot lift the `audit_reads` of `{}`", role.name.value))
}

/// A token has the default role only while it has no other, so every change may bring its grants or lift its limits.
fn check_default(own: &GrantorAccess, role: &Role) -> Result<(), String> {
    role.grants.iter().try_for_each(|grant| Right::unrestricted(&grant.permission).check(own, &[]))?;
    check_limits(own, role)?;
    check_implied(own, role)?;
    check_audit(own, role)
}
