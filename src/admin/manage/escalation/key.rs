//! A new key is judged at each API that would accept it, with all that its user's name and its groups bring there.

use jiff::Timestamp;

use super::right::{Right, check_every_permission};
use super::{Grantor, GrantorAccess, accepts, general_limit, is_barred_from_credentials};
use crate::config::{ADMIN_API, Api, Config};
use crate::engine::caller::{Caller, KEYS};
use crate::engine::filter::RowFilter;
use crate::engine::policy::{HiddenField, Principal, Question, covers};
use crate::identity::store::KeyRecord;

/// The key must be within what the grantor holds now, and at each later time until it expires.
pub(crate) fn check_key(config: &Config, key: &KeyRecord, grantor: &Grantor) -> Result<(), String> {
    let subject = Caller::from(key.clone());
    let check = |time| check_key_at(config, key, &subject, grantor, time);
    match grantor.holds_until(config, Question::new("scopegate:keys:write", None), Some(&subject), check)? {
        Some((end, cause)) if key.expires.is_none_or(|expires| expires > end) => Err(format!(
            "you cannot give what outlasts your own access: from {end}, {cause}; let the key expire by then"
        )),
        _ => Ok(()),
    }
}

fn check_key_at(
    config: &Config,
    key: &KeyRecord,
    subject: &Caller,
    grantor: &Grantor,
    time: Timestamp,
) -> Result<(), String> {
    for api in config.all_apis().filter(|api| accepts(api, key)) {
        let name = &api.gate.name;
        let hint = if key.api.is_none() { "; name the key's `api`" } else { "" };
        let own = grantor.principal(api, time).map_err(|cause| format!("{cause}{hint}"))?;
        if !has_own_names(api, &grantor.caller, key) {
            check_may_impersonate(config, api, grantor, time).map_err(|cause| {
                format!("only someone who holds everything can make a key with another's name or groups, and {cause}")
            })?;
        }
        let theirs = api.gate.policy.principal_at(Some(subject), time);
        if let Some(limit) = dropped_limit(&own, &theirs) {
            return Err(format!("at `{name}`, the key would be free of your {limit}"));
        }
        check_rights(&own, &theirs, subject).map_err(|lack| format!("{lack} at `{name}`, which the key would"))?;
    }
    Ok(())
}

/// A key's names are the API's own, so the same name from another source is someone else.
fn has_own_names(api: &Api, grantor: &Caller, key: &KeyRecord) -> bool {
    api.gate.policy.owns(&grantor.source)
        && key.user == grantor.user
        && key.groups.iter().all(|group| grantor.groups.contains(group))
}

/// Choosing a key's name takes full access to the API. A console key acts on every API under its name, so it takes full
/// access to each API that accepts keys.
fn check_may_impersonate(config: &Config, api: &Api, grantor: &Grantor, time: Timestamp) -> Result<(), String> {
    let is_concerned = |other: &&Api| match api.gate.name.as_str() {
        ADMIN_API => other.sources.find(KEYS).is_some(),
        name => other.gate.name == name,
    };
    for api in config.all_apis().filter(is_concerned) {
        check_full_access(&grantor.principal(api, time)?).map_err(|cause| format!("at `{}` {cause}", api.gate.name))?;
    }
    Ok(())
}

fn check_full_access(own: &GrantorAccess) -> Result<(), String> {
    if let Some(limit) = general_limit(own) {
        return Err(format!("your access is {limit}"));
    }
    if let Some(rule) = own.refusals().next() {
        return Err(format!("you are refused `{rule}`"));
    }
    if own.is_narrowed_by_scopes() {
        return Err("your scopes narrow your access".into());
    }
    if own.has_audited_reads() {
        return Err("your reads are recorded".into());
    }
    check_every_permission(own)
}

/// A limit of the grantor's that the key lacks. It matters even if it has no effect today, since the key gains
/// whatever its names are given later.
fn dropped_limit(own: &GrantorAccess, theirs: &Principal) -> Option<&'static str> {
    // A key that is denied for want of a filter may get any filter later.
    let is_within = |theirs: Result<RowFilter, _>, own: Result<RowFilter, _>| {
        own.is_ok_and(|own| theirs.unwrap_or(RowFilter::Everything).is_within(&own))
    };
    let mut restrictions = own.policy().definition().roles.iter().flat_map(|role| &role.restrictions);
    let is_refused = |rule| theirs.refusals().any(|other| covers(other, rule));
    let has_credential_routes = own.api.gate.routes.iter().any(|route| route.options.credentials);
    let is_banned = |principal: &Principal| {
        is_barred_from_credentials(own.api, principal) || (has_credential_routes && principal.ending_role().is_some())
    };
    let is_hidden = |field: &HiddenField| {
        theirs.hidden_fields().any(|(_, its)| its.path.value == field.path.value && (field.is_masked || !its.is_masked))
    };
    let kept = [
        ("hidden fields", own.hidden_fields().all(|(_, field)| is_hidden(field))),
        ("`confine`", is_within(theirs.confinement(), own.confinement())),
        ("restrictions", restrictions.all(|(name, _)| is_within(theirs.restriction(name), own.restriction(name)))),
        ("`max_duration`", own.max_duration().is_none_or(|own| theirs.max_duration().is_some_and(|its| its <= own))),
        ("`rate`", own.rate().is_none_or(|own| theirs.rate().is_some_and(|its| its.gap() >= own.gap()))),
        ("`max_in_flight`", theirs.max_in_flight(own.api.max_in_flight) <= own.max_in_flight(own.api.max_in_flight)),
        ("`audit_reads`", !own.has_audited_reads() || theirs.has_audited_reads()),
        ("refusals", theirs.is_narrowed_by_scopes() || own.refusals().all(is_refused)),
        (
            "narrowing scopes; give it scopes and nothing else",
            !own.is_narrowed_by_scopes() || theirs.is_narrowed_by_scopes(),
        ),
        ("ban from routes with `credentials = true`", !is_banned(own) || is_banned(theirs)),
    ];
    kept.into_iter().find(|(_, is_kept)| !is_kept).map(|(limit, _)| limit)
}

fn check_rights(own: &GrantorAccess, theirs: &Principal, subject: &Caller) -> Result<(), String> {
    let confinement = theirs.confinement().unwrap_or(RowFilter::Everything);
    // A scope outlasts a role that limits it, so it counts as an unrestricted grant.
    for scope in &subject.scopes {
        Right::unrestricted(scope).on(confinement.clone()).check(own, &[])?;
    }
    let refused = Vec::from_iter(theirs.refusals());
    for (role, grant, restrict) in theirs.grants().filter(|_| !theirs.is_narrowed_by_scopes()) {
        let row_filter = restrict.map_or(RowFilter::Everything, |filter| theirs.bind(filter, true));
        // If a refusal is lifted, a role that both hold gives both the same.
        let is_shared = own.roles().any(|(held, _)| held.name.value == role.name.value);
        let excused = if is_shared { refused.as_slice() } else { &[] };
        Right::of(grant, None)
            .on(row_filter.and(confinement.clone()))
            .given_to(theirs, is_shared)
            .check(own, excused)?;
    }
    Ok(())
}
