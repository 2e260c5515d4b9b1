//! A lift gives a user back whatever their new credentials bring. Only their provider knows their groups and claims, so
//! the grantor must be able to assign each role that they could hold, for as long as they could hold it.

use indexmap::IndexMap;
use jiff::Timestamp;

use super::Grantor;
use super::right::check_every_permission;
use super::role::check_role;
use crate::config::{Api, Config};
use crate::engine::caller::{CERTIFICATES, KEYS, UPSTREAM};
use crate::engine::policy::{Assignment, Question, Subject};
use crate::engine::route::Access;

/// `named` are the user's assignments by name at this API, and `sources` those of its sources that they may come from.
pub(crate) fn check_lift(
    config: &Config,
    api: &Api,
    named: &[&Assignment],
    sources: &[&str],
    grantor: &Grantor,
) -> Result<(), String> {
    let now = Timestamp::now();
    let holds = |what: String, end: Timestamp, check: &dyn Fn(Timestamp) -> Result<(), String>| {
        let refusal = |cause| format!("at `{}`, a lift {what}, and {cause}", api.gate.name);
        match grantor.holds_until(config, Question::new("scopegate:users:write", None), None, check).map_err(refusal)? {
            Some((from, cause)) if from < end => Err(refusal(format!("from {from}, {cause}"))),
            _ => Ok(()),
        }
    };
    // A lift revives no key, and whoever makes a new one is checked then.
    let sources = Vec::from_iter(sources.iter().copied().filter(|source| *source != KEYS));
    for (role, (end, what)) in possible_roles(api, named, &sources, now) {
        holds(what, end, &|time| check_role(api, api, role, false, grantor, time))?;
    }
    if let Some(source) = sources.iter().find(|source| **source == UPSTREAM || api.scopes_grant(source)) {
        let check = |time| check_every_permission(&grantor.principal(api, time)?);
        holds(format!("brings back whatever the scopes of `{source}` grant"), Timestamp::MAX, &check)?;
    }
    let needs_nothing = |access: &Access| matches!(access, Access::Guarded { all, any } if all.len() + any.len() == 0);
    if !sources.is_empty() && api.gate.routes.iter().any(|route| needs_nothing(&route.access)) {
        let check = |time| grantor.principal(api, time)?.check_known().map_err(|_| "they do not take yours".into());
        holds("opens the routes that take any credential".into(), Timestamp::MAX, &check)?;
    }
    Ok(())
}

/// Each with the latest time until which it could be held, and the words for that.
fn possible_roles<'a>(
    api: &'a Api,
    named: &[&'a Assignment],
    sources: &[&str],
    now: Timestamp,
) -> IndexMap<&'a str, (Timestamp, String)> {
    let (policy, definition, mut all) = (&api.gate.policy, api.gate.policy.definition(), IndexMap::new());
    let mut add = |role: &'a str, end: Timestamp, what: String| {
        if all.get(role).is_none_or(|(other, _)| *other < end) {
            all.insert(role, (end, what));
        }
    };
    for one in named {
        add(&one.role, one.end(), format!("brings back the role `{}`", one.role));
    }
    let may_apply = |one: &&Assignment| {
        let is_meant = |source: &&str| match &one.from {
            Some(from) => from == source,
            None => one.subject == Subject::Everyone || policy.owns(source),
        };
        !matches!(one.subject, Subject::User(_)) && !one.has_ended(now) && sources.iter().any(is_meant)
    };
    for one in definition.assignments.iter().filter(may_apply) {
        add(&one.role, one.end(), format!("may bring back the role `{}`, which is for {}", one.role, one.whom()));
    }
    let has_tokens = sources.iter().any(|source| ![UPSTREAM, CERTIFICATES].contains(source));
    if let Some(role) = definition.default_role.as_ref().filter(|_| has_tokens) {
        add(role, Timestamp::MAX, format!("may bring back the default role `{}`", role.value));
    }
    let lists_roles = |source: &&&str| match api.accepted.claims_of(source) {
        Some(claims) => !claims.roles.is_empty(),
        None => **source == UPSTREAM && policy.owns(source),
    };
    if let Some(source) = sources.iter().find(lists_roles) {
        for role in definition.roles.iter().filter(|role| !role.assigned_only) {
            let what = format!("may bring back the role `{}`, which `{source}` can list", role.name.value);
            add(&role.name, Timestamp::MAX, what);
        }
    }
    all
}
