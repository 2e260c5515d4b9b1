//! Judges each kind of caller under two versions of one API: now, and again whenever one of their assignments ends.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use indexmap::{IndexMap, IndexSet};
use jiff::Timestamp;

use super::routes::{self, RoutePair};
use super::{Both, ChangeKind, Difference, describe_filter, limits, subtrees};
use crate::admin::review::access::{held, named_resources};
use crate::admin::review::probes::{ANY_CREDENTIAL, Origin, add_placeholder_claims, origins};
use crate::config::{Api, role_to_toml, rules_to_toml};
use crate::engine::caller::Caller;
use crate::engine::filter::RowFilter;
use crate::engine::policy::Principal;
use crate::engine::route::{Access, Route};
use crate::identity::store::KeyRecord;

/// What is worked out once for two versions of an API, and used for every caller.
struct Comparison<'a> {
    apis: Both<&'a Api>,
    routes: Vec<RoutePair>,
    permissions: BTreeSet<&'a str>,
    /// The permissions that a route needs together with another. A second role may grant the other one, so a change
    /// in these is reported even where no route's outcome changes.
    joint_permissions: HashSet<&'a str>,
    /// The roles that are not the same in both, and those whose effect depends on the holder's name.
    changed_roles: HashSet<&'a str>,
    personal_roles: HashSet<&'a str>,
    has_same_rules: bool,
    /// Resources that have moved in the tree, so that grants on their ancestors tell nothing of them.
    moved: Vec<String>,
}

/// One caller's differences, over the periods between the ends of their assignments.
#[derive(Default)]
struct Periods {
    /// Each with its start and its end, unless it holds from now or for good.
    found: Vec<(Difference, Both<Timestamp>)>,
    next_start: Option<Timestamp>,
}

impl Periods {
    fn add(&mut self, found: Vec<Difference>, end: Option<Timestamp>) {
        let (start, earlier) = (std::mem::replace(&mut self.next_start, end), self.found.len());
        for one in found {
            match self.found.iter_mut().take(earlier).find(|(other, [_, until])| *until == start && *other == one) {
                Some((_, [_, until])) => *until = end,
                None => self.found.push((one, [start, end])),
            }
        }
    }

    fn into_differences(self) -> Vec<Difference> {
        let dated = self.found.into_iter().map(|(mut one, [start, end])| {
            one.after.extend(start.map(|start| format!(" from {start}")));
            one.after.extend(end.map(|end| format!(" until {end}")));
            one
        });
        dated.collect()
    }
}

pub(super) fn compare(apis: Both<&Api>, keys: [&[KeyRecord]; 2]) -> Vec<Difference> {
    let comparison = Comparison::new(apis);
    let mut all = routes::compare(apis, &comparison.routes);
    let (mut of_everyone, mut by_roles) = (Vec::new(), HashMap::default());
    let now = Timestamp::now();
    for ((kind, who), callers) in callers(apis, keys, now) {
        let (mut periods, mut next) = (Periods::default(), Some(now));
        while let Some(time) = next {
            let principals = principals_of(apis, &callers, time);
            next = principals.iter().flatten().filter_map(Principal::next_end).min();
            let held = principals.each_ref().map(|principal| principal.as_ref().map(bound_roles).unwrap_or_default());
            let ([before, after], [was, is]) = (&held, &callers);
            let is_certain = !principals.iter().flatten().any(Principal::has_indeterminate_roles);
            let is_unchanged = comparison.has_same_rules
                && is_certain
                && (before, was) == (after, is)
                && before.iter().all(|(role, _)| !comparison.changed_roles.contains(role.as_str()));
            // Thousands of users may hold the same few roles.
            let is_cacheable = ["user", "group"].contains(&kind)
                && is_certain
                && held.iter().flatten().all(|(role, _)| !comparison.personal_roles.contains(role.as_str()));
            let found = match is_cacheable {
                true => by_roles.entry(held).or_insert_with(|| comparison.judge(&principals, is_unchanged)).clone(),
                false => comparison.judge(&principals, is_unchanged),
            };
            periods.add(found, next);
        }
        let mut found = periods.into_differences();
        // What holds for all callers is said once.
        found.retain(|difference| !of_everyone.contains(difference));
        if (kind, who.as_str()) == ANY_CREDENTIAL {
            of_everyone.clone_from(&found);
        }
        all.extend(found.into_iter().map(|difference| Difference { kind, who: who.clone(), ..difference }));
    }
    all
}

/// Each role that is held or has ended, and then each with the `restrict` and `binds` on its grants, which depend on the role that inherits it.
fn bound_roles(principal: &Principal) -> Vec<(String, Option<String>)> {
    let mut bound: Vec<_> =
        principal.grants().map(|(role, _, by)| (&role.name.value, by.map(|by| &by.value))).collect();
    bound.dedup();
    let roles = principal.roles().map(|(role, _)| (role.name.value.clone(), None));
    let binding = principal.role_limits().filter_map(|all @ [role, ..]| Some((role?.into(), Some(format!("{all:?}")))));
    let ended = principal
        .ended_role_limits()
        .filter_map(|all @ ([role, ..], _)| Some((role?.into(), Some(format!("ended {all:?}")))));
    roles
        .chain(ended)
        .chain(bound.into_iter().map(|(role, by)| (role.clone(), by.map(ToString::to_string))))
        .chain(binding)
        .collect()
}

/// Each kind and name, with the caller that it is in each version. A key that a version lacks is no credential there.
fn callers<'a>(
    apis: Both<&'a Api>,
    keys: [&'a [KeyRecord]; 2],
    now: Timestamp,
) -> impl Iterator<Item = ((&'static str, String), Both<Caller>)> + 'a {
    let mut all = IndexMap::<_, Both<Origin>>::new();
    for (side, (api, keys)) in apis.into_iter().zip(keys).enumerate() {
        for (name, origin) in api.into_iter().flat_map(|api| origins(api, keys, now)) {
            all.entry(name).or_default().get_mut(side).map(|own| own.replace(origin));
        }
    }
    all.into_iter().map(move |(name, [was, is])| {
        let [old, new] = apis;
        let (was, is, is_key) = (was.zip(old), is.zip(new), name.0 == "key");
        let both = if is_key { [was, is] } else { [was.or(is), is.or(was)] };
        let mut both = both.map(|found| found.and_then(|(origin, api)| origin.caller(api)));
        if !is_key {
            align_sample_callers(apis, &mut both, now);
        }
        (name, both)
    })
}

/// Gives the sample caller the claims that either version reads. If a role confines it, its own `confine` is removed,
/// since that would hide a denial by `require_confine` in the version without the role.
fn align_sample_callers(apis: Both<&Api>, callers: &mut Both<Caller>, now: Timestamp) {
    let confines = |principal: &Principal| principal.roles().any(|(role, _)| role.confines() || role.unrestricted);
    let is_confined_by_role = principals_of(apis, callers, now).iter().flatten().any(confines);
    for caller in callers.iter_mut().flatten() {
        apis.iter().flatten().for_each(|api| add_placeholder_claims(api, &mut caller.claims));
        caller.confine.take_if(|_| is_confined_by_role);
    }
}

fn principals_of<'a>([old, new]: Both<&'a Api>, [was, is]: &'a Both<Caller>, time: Timestamp) -> Both<Principal<'a>> {
    [(old, was), (new, is)].map(|(api, caller)| Some(api?.gate.policy.principal_at(caller.as_ref(), time)))
}

impl<'a> Comparison<'a> {
    fn new(apis: Both<&'a Api>) -> Self {
        let present = || apis.into_iter().flatten();
        let [old, new] = apis.map(|api| {
            let roles = api.into_iter().flat_map(|api| &api.gate.policy.definition().roles);
            roles.map(|role| (role.name.as_str(), role_to_toml(role).to_string())).collect::<HashMap<_, _>>()
        });
        let roles = || old.iter().chain(&new);
        let changed_roles = roles().map(|(name, _)| *name).filter(|name| old.get(name) != new.get(name)).collect();

        let joint_permissions: HashSet<_> = present().flat_map(joint_permissions).collect();
        let asked = present().flat_map(|api| api.gate.policy.asked());
        let mut permissions: BTreeSet<_> = asked.chain(joint_permissions.iter().copied()).collect();
        // With no routes to say which permissions there are, the grants do.
        if present().all(|api| api.gate.routes.iter().flat_map(Route::permissions).next().is_none()) {
            let roles = present().flat_map(|api| &api.gate.policy.definition().roles);
            permissions.extend(roles.flat_map(|role| &role.grants).map(|grant| grant.permission.as_str()));
        }

        let has_moved = |child: &&String| {
            let [was, is] = apis.map(|api| api?.gate.policy.definition().resources.parents.get(*child));
            was != is
        };
        let children = present().flat_map(|api| api.gate.policy.definition().resources.parents.keys());
        let [old_rules, new_rules] = apis.map(|api| api.map(rules));
        Self {
            apis,
            routes: routes::pair_up(apis),
            permissions,
            joint_permissions,
            changed_roles,
            personal_roles: roles().filter(|(_, text)| text.contains('$')).map(|(name, _)| *name).collect(),
            has_same_rules: old_rules == new_rules,
            moved: children.filter(has_moved).cloned().collect(),
        }
    }

    /// Where `is_unchanged`, the caller and their roles are the same in both, so only routes can differ.
    fn judge(&self, principals: &Both<Principal>, is_unchanged: bool) -> Vec<Difference> {
        let mut resources: IndexSet<_> = principals.iter().flatten().flat_map(named_resources).collect();
        if !resources.is_empty() {
            resources.extend(self.moved.iter().cloned());
        }
        let ([old, new], [was, is]) = (self.apis, principals);
        let sides = [old.zip(was.as_ref()), new.zip(is.as_ref())];
        let (mut found, mut reported) = (Vec::new(), HashSet::default());
        for RoutePair { sample, .. } in self.routes.iter().filter(|route| route.is_changed || !is_unchanged) {
            let may_touch = |resource: &&String| self.apis.iter().flatten().any(|api| sample.may_touch(api, resource));
            let row_filter = |resource: Option<&str>| {
                sides.map(|side| side.and_then(|(api, principal)| sample.row_filter(api, principal, resource)))
            };
            let on_route = differences(&sample.label, resources.iter().filter(may_touch), row_filter);
            let needed = self.apis.iter().flatten().filter_map(|api| sample.route(api)).flat_map(Route::permissions);
            for name in needed {
                reported.extend(on_route.iter().map(|one| (name.as_str(), one.change, one.resource.clone())));
            }
            found.extend(on_route);
        }
        if is_unchanged {
            return found;
        }

        for &permission in &self.permissions {
            let row_filter = |resource: Option<&str>| {
                principals.each_ref().map(|principal| held(principal.as_ref()?, permission, resource))
            };
            let is_unreported = |one: &Difference| {
                self.joint_permissions.contains(permission)
                    || !reported.contains(&(permission, one.change, one.resource.clone()))
            };
            let of_permission = differences(&format!("permission {permission}"), resources.iter(), row_filter);
            found.extend(of_permission.into_iter().filter(is_unreported));
        }
        if let [Some((old, before)), Some((api, after))] = sides {
            found.extend(subtrees::compare([(old, before), (api, after)], &self.permissions));
            found.extend(limits::compare(api, [before, after]));
        }
        found
    }
}

/// The permissions that a request needs beside another.
fn joint_permissions(api: &Api) -> Vec<&str> {
    let mut joint = Vec::new();
    for route in api.gate.routes.iter() {
        let Access::Guarded { all, any } = &route.access else { continue };
        let by_handler = route.options.handler.into_iter().flat_map(|hook| hook.asks).copied();
        let further: Vec<_> = route.further_permissions().map(|name| name.as_str()).chain(by_handler).collect();
        if all.len() + any.len().min(1) + further.len() > 1 {
            joint.extend(route.permissions().map(|name| name.as_str()));
        }
        joint.extend(further);
    }
    for (name, others) in &api.gate.policy.definition().also_needs {
        joint.extend(std::iter::once(name).chain(others).map(String::as_str));
    }
    joint
}

/// All besides roles and routes that a decision rests on.
fn rules(api: &Api) -> String {
    let known: BTreeSet<_> = api.gate.policy.known().collect();
    let rules = toml_edit::DocumentMut::from(rules_to_toml(api.gate.policy.definition()));
    format!("{rules} {known:?} {:?} {:?}", api.gate.credential_column, api.gate.tenant_header)
}

/// The change with no resource named, and then one for each named resource whose outcome differs from that.
fn differences<'a>(
    what: &str,
    named: impl Iterator<Item = &'a String>,
    row_filter: impl Fn(Option<&str>) -> Both<RowFilter>,
) -> Vec<Difference> {
    let differ = |both: &Both<RowFilter>, resource: Option<String>| {
        let [before, after] = both.each_ref().map(Option::as_ref);
        let words = [before, after]
            .map(|row_filter| row_filter.map_or("denied".into(), |row_filter| describe_filter(row_filter, "allowed")));
        Some(Difference { resource, ..Difference::new(ChangeKind::between(before, after)?, what, words) })
    };
    let base = row_filter(None);
    let named: Vec<_> =
        named.map(|resource| (resource, row_filter(Some(resource)))).filter(|(_, both)| *both != base).collect();
    let others = named.iter().map(|(resource, _)| resource.as_str()).collect::<Vec<_>>().join(", ");
    let first = differ(&base, (!others.is_empty()).then(|| format!("all but {others}")));
    let rest = named.iter().filter_map(|(resource, both)| differ(both, Some((*resource).clone())));
    first.into_iter().chain(rest).collect()
}
