//! Nobody hands out more than they hold.
//!
//! A change to a role reaches callers whose other roles nobody here knows. So it is not judged by what it does to the
//! role's holders alone, but by all that it could free for them.

use crate::caller::{Caller, KEYS, ScopeUse};
use crate::config::{ADMIN_API, Api, Config};
use crate::filter::{Filter, Part, Reach, Text};
use crate::policy::{Grant, Policy, Question, Role, Standing, Within, covers};
use crate::store::KeyRecord;

/// Stands for any ending of a name, and for any resource.
const ANY: &str = "«any»";

/// A permission, where it holds, and on which objects.
struct Right<'a> {
    permission: &'a str,
    within: Option<&'a Within>,
    reach: Reach,
}

/// `old` and `new` are the API before and after a change to the role. `takes_away` is whether anyone may lose by it.
pub(super) fn check_role(old: &Api, new: &Api, name: &str, takes_away: bool, author: &Caller) -> Result<(), String> {
    let author = at(old, author).ok_or_else(|| holds_nothing(old))?;
    let own = old.gate.policy.standing(Some(&author));
    if !is_unlimited(&own) {
        return Err(format!(
            "your access to `{}` is confined or limited, and a role's holders might not be",
            old.gate.name
        ));
    }
    let scopes_grant = old.sources.accepted.iter().any(|source| {
        old.accepted
            .claims_of(source)
            .is_none_or(|claims| claims.scope_use == ScopeUse::Grant && !claims.scopes.is_empty())
    });
    for (policy, is_old) in [(&old.gate.policy, true), (&new.gate.policy, false)] {
        let lineage: Vec<_> = policy.lineage(name).collect();
        // A `restrict` also binds the grants of the roles below.
        let has_restrict =
            [old, new].iter().flat_map(|api| api.gate.policy.lineage(name)).any(|role| role.restrict.is_some());
        let is_touched = |role: &&Role| {
            role.name.value == name
                || (has_restrict && policy.lineage(&role.name).any(|above| above.name.value == name))
        };
        for role in policy.definition().roles.iter().filter(is_touched) {
            // Without a grant that holds in part, a scope of the same name holds whole.
            let is_freed = is_old && takes_away && scopes_grant;
            for (_, grant, restrict) in policy.standing_of(role, None).grants() {
                let right = if is_freed {
                    Right::whole(&grant.permission)
                } else {
                    Right::of(grant, restrict.map(|filter| &filter.value))
                };
                hold(&own, &right).map_err(|lack| format!("{lack}, which the role `{}` grants", role.name.value))?;
            }
        }
        for rule in lineage.iter().flat_map(|role| &role.refusals) {
            hold(&own, &Right::whole(rule)).map_err(|lack| format!("{lack}, which the role refuses"))?;
        }
        if lineage.iter().any(|role| sets_limits(role)) {
            every_permission(policy)
                .try_for_each(|name| hold(&own, &Right::whole(name)))
                .map_err(|lack| format!("{lack}, and the role sets limits on all that its holders may do"))?;
        }
    }
    let default = old
        .gate
        .policy
        .definition()
        .default_role
        .iter()
        .filter(|_| takes_away)
        .flat_map(|name| old.gate.policy.lineage(name));
    for role in default {
        let all = every_permission(&old.gate.policy).filter(|_| sets_limits(role));
        role.grants
            .iter()
            .map(|grant| grant.permission.as_str())
            .chain(all)
            .try_for_each(|name| hold(&own, &Right::whole(name)))
            .map_err(|lack| {
                format!("{lack}, which whoever loses the role may get from the default role `{}`", role.name.value)
            })?;
    }
    Ok(())
}

/// A key is judged at each API that would take it, with all that its user's name and its groups bring there.
pub(super) fn check_key(config: &Config, key: &KeyRecord, author: &Caller) -> Result<(), String> {
    let holder = Caller::from(key.clone());
    let takes_it =
        |api: &&Api| api.sources.find(KEYS).is_some() && key.api.as_ref().is_none_or(|name| *name == api.gate.name);
    for api in config.all_apis().filter(takes_it) {
        let theirs = api.gate.policy.standing(Some(&holder));
        let Ok(confinement) = theirs.confinement() else { continue };
        let grants = theirs.grants().filter(|_| holder.scope_use != ScopeUse::Exact);
        let grants = grants.map(|(_, grant, restrict)| Right::of(grant, restrict.map(|filter| &filter.value)));
        let rights: Vec<_> = grants.chain(holder.scopes.iter().map(|scope| Right::whole(scope))).collect();
        if rights.is_empty() {
            continue;
        }
        let author = at(api, author).ok_or_else(|| holds_nothing(api))?;
        let own = api.gate.policy.standing(Some(&author));
        let names = own.roles().flat_map(|(role, _)| &role.restrictions).map(|(name, _)| name);
        let is_within = |theirs: Result<Reach, _>, own: Result<Reach, _>| {
            theirs.is_ok_and(|theirs| own.is_ok_and(|own| theirs.is_within(&own)))
        };
        let keeps_limits = is_within(theirs.confinement(), own.confinement())
            && names.into_iter().all(|name| is_within(theirs.restriction(name), own.restriction(name)))
            && own.max_duration().is_none_or(|own| theirs.max_duration().is_some_and(|theirs| theirs <= own));
        if !keeps_limits {
            return Err(format!("the key would be less limited at `{}` than you are", api.gate.name));
        }
        for right in rights {
            let right = Right { reach: right.reach.and(confinement.clone()), ..right };
            hold(&own, &right).map_err(|lack| format!("{lack} at `{}`, which the key would", api.gate.name))?;
        }
    }
    Ok(())
}

/// The author as a caller of the API. A key's roles and scopes may be the console's, so only its names count.
fn at(api: &Api, author: &Caller) -> Option<Caller> {
    match author.source.as_str() {
        _ if api.gate.name == ADMIN_API => Some(author.clone()),
        KEYS => Some(Caller { roles: Vec::new(), scopes: Vec::new(), scope_use: ScopeUse::Grant, ..author.clone() }),
        source => api.sources.find(source).map(|_| author.clone()),
    }
}

fn holds_nothing(api: &Api) -> String {
    format!("the API `{}` does not accept your credential, so you hold nothing there", api.gate.name)
}

fn is_unlimited(own: &Standing) -> bool {
    let mut names = own.policy().definition().roles.iter().flat_map(|role| &role.restrictions);
    matches!(own.confinement(), Ok(Reach::Everything))
        && names.all(|(name, _)| matches!(own.restriction(name), Ok(Reach::Everything)))
        && own.max_duration().is_none()
}

fn sets_limits(role: &Role) -> bool {
    role.confine.is_some() || role.unrestricted || !role.restrictions.is_empty() || role.max_duration.is_some()
}

fn every_permission(policy: &Policy) -> impl Iterator<Item = &str> {
    policy
        .asked()
        .chain(policy.definition().roles.iter().flat_map(|role| &role.grants).map(|grant| grant.permission.as_str()))
}

impl<'a> Right<'a> {
    fn whole(permission: &'a str) -> Self {
        Self { permission, within: None, reach: Reach::Everything }
    }

    /// What depends on the holder's name or claims could be anything, and so counts as everything.
    fn of(grant: &'a Grant, restrict: Option<&Filter>) -> Self {
        let is_fixed = |text: &Text| !text.parts().iter().any(|part| matches!(part, Part::Caller(_)));
        let within = grant.within.as_deref().filter(|within| within.on.iter().chain(&within.except).all(is_fixed));
        let filter = restrict.filter(|filter| filter.tests().iter().flat_map(|test| &test.values).all(is_fixed));
        Self {
            permission: &grant.permission,
            within,
            reach: filter.map_or(Reach::Everything, |filter| filter.bind(None)),
        }
    }
}

/// The author must hold the permission itself, and each that it matches or implies.
fn hold(own: &Standing, right: &Right) -> Result<(), String> {
    let policy = own.policy();
    let refused = own.roles().flat_map(|(role, _)| &role.refusals).map(|rule| rule.as_str());
    let is_given = |name: &&str| policy.satisfiers(name).iter().any(|by| covers(right.permission, by));
    let mut names = std::iter::once(right.permission).chain(policy.asked().chain(refused).filter(is_given));
    match names.find(|name| !holds_one(own, &name.replace('*', ANY), right)) {
        Some(name) if own.ask_anywhere(&name.replace('*', ANY)).is_ok() => {
            Err(format!("you hold `{name}` only in part"))
        }
        Some(name) => Err(format!("you do not hold `{name}`")),
        None => Ok(()),
    }
}

fn holds_one(own: &Standing, permission: &str, right: &Right) -> bool {
    let spell = |text: &Text| {
        Some(text.parts().iter().map(|part| if let Part::Literal(text) = part { text } else { ANY }).collect())
    };
    let resources: Vec<Option<String>> = match right.within {
        Some(within) => within.on.iter().map(spell).chain(within.global.then_some(None)).collect(),
        None => vec![None, Some(ANY.into())],
    };
    let confinement = own.confinement().unwrap_or(Reach::Only(Filter::Any(Vec::new())));
    resources.iter().all(|resource| {
        let question = Question::new(permission, resource.as_deref());
        let Ok(allowed) = own.ask(question) else { return false };
        // Somewhere below the resource, an exception of the author's may begin. The right must then have it too.
        let is_kept = |except: &Text| right.within.is_some_and(|within| within.except.contains(except));
        let has_no_hole = |grant: &&Grant| grant.within.as_ref().is_none_or(|within| within.except.iter().all(is_kept));
        let grants = own.grants_for(question);
        let is_unrestricted = own.grants().all(|(_, _, restrict)| restrict.is_none());
        let is_whole = grants.iter().all(has_no_hole) || (is_unrestricted && grants.iter().any(has_no_hole));
        is_whole && right.reach.is_within(&allowed.reach.and(confinement.clone()))
    })
}
