//! Limits that would have no effect. Each is an error, because the operator believes that it is enforced.

use std::cell::LazyCell;
use std::collections::BTreeSet;

use foldhash::HashSet;
use indexmap::IndexSet;

use super::Api;
use super::typos::misspelt_subject;
use crate::engine::caller::KEYS;
use crate::engine::filter::Filter;
use crate::engine::policy::{Assignment, Definition, Policy, Question, Role, Subject};
use crate::engine::route::{Access, CanonicalPath, Methods, Route};
use crate::source::{Located, Report, closest};

/// Checks look this far up a chain of parents, which keeps them linear.
pub(super) const MAX_ANCESTORS: usize = 64;
/// Suggestions compare a name with every permission, so only the first few errors get one.
const MAX_SUGGESTIONS: usize = 100;

/// The product itself reads the roles in `product_files`, where such a limit has no effect either, so they still load.
pub(super) fn check(api: &Api, product_files: &HashSet<String>, report: &mut Report) {
    let (policy, has_routes) = (&api.gate.policy, api.gate.routes.iter().next().is_some());
    check_sources(api, report);
    check_second_sources(api, report);
    check_durations(api, report);
    check_hidden_fields(api, report);
    check_in_flight(api, report);
    check_refusals(policy, product_files, report);
    check_subjects(policy, product_files, report);
    check_routes(api, report);
    super::ending::check(policy, product_files, report);
    let granting = policy.definition().roles.iter().filter(|role| !role.grants.is_empty());
    let nearest_restrict = |role: &Role| lineage(policy, &role.name).find(|role| role.restrict.is_some());
    let binds_below: HashSet<_> = granting.filter_map(nearest_restrict).map(|role| role.name.as_str()).collect();
    for role in &policy.definition().roles {
        role.filters().for_each(|filter| check_filter(filter, report));
        // With no routes, a policy only answers questions, and any of them may be asked.
        if has_routes && !product_files.contains(role.name.place.file()) {
            check_role(policy, role, binds_below.contains(role.name.as_str()), report);
        }
    }
    for name in policy.definition().also_needs.keys().filter(|name| is_never_asked(policy, name)) {
        report
            .unsafe_setting(&api.place, format!("`also_needs` limits `{name}`, which this API never asks"))
            .help("remove it, or add the name to `permissions`")
            .suggest(name, policy.asked());
    }
}

/// Whether no request asks for this permission or pattern. A policy that lists no permissions may be asked any.
pub(super) fn is_never_asked(policy: &Policy, pattern: &str) -> bool {
    policy.known().next().is_some() && !policy.is_asked(pattern)
}

/// Whether the operator wrote this, and so can act on a complaint about it.
pub(super) fn is_user_written<T>(thing: &Located<T>) -> bool {
    thing.place.line().is_some() && !thing.place.file().starts_with("pack ")
}

/// Whether the assignment names callers of the API's own sources.
pub(super) fn is_by_own_name(assignment: &Assignment) -> bool {
    assignment.from.is_none() && assignment.subject != Subject::Everyone
}

pub(super) fn same_users_help(api: &Api, source: &String) -> String {
    let own = api.sources.own.iter().filter(|own| *own != KEYS || api.sources.own.len() == 1);
    let joined = Vec::from_iter(own.chain([source]));
    format!("if they are the same people, write `same_users = {joined:?}`; if they are others, `same_users = []`")
}

/// Whether the role or an ancestor takes something from whoever holds it, or records their reads.
fn has_limits(policy: &Policy, role: &str) -> bool {
    lineage(policy, role).any(|role| role.limits() || role.has_quota() || role.audit_reads)
}

fn lineage<'a>(policy: &'a Policy, name: &str) -> impl Iterator<Item = &'a Role> + use<'a> {
    policy.lineage(name).take(MAX_ANCESTORS)
}

/// An assignment to the names of a source that the API does not accept would silently never apply.
fn check_sources(api: &Api, report: &mut Report) {
    let mut reported = HashSet::default();
    for assignment in &api.gate.policy.definition().assignments {
        let Some(from) = &assignment.from else { continue };
        if api.sources.find(from).is_none() && reported.insert(from) {
            report
                .error(&assignment.place, format!("`from` names `{from}`, which this API does not accept"))
                .suggest(from, api.sources.accepted.iter().map(|name| name.as_str()));
        }
    }
}

/// A `max_duration` that no route enforces would look like a limit, and be none.
fn check_durations(api: &Api, report: &mut Report) {
    let open = api.gate.routes.iter().filter(|route| !matches!(route.access, Access::Closed));
    let mut handlers = open.filter_map(|route| crate::products::handler(route.options.handler?.name));
    if handlers.any(|handler| handler.limits_duration) {
        return;
    }
    for limit in api.gate.policy.definition().roles.iter().filter_map(|role| role.max_duration.as_ref()) {
        report
            .error(&limit.place, "no route of this API enforces `max_duration`")
            .help("remove it; it takes an open route whose `handler` limits how long something lasts");
    }
}

/// With no routes, a policy only answers questions, and shows no field.
fn check_hidden_fields(api: &Api, report: &mut Report) {
    let handlers = api.gate.routes.iter().filter_map(|route| crate::products::handler(route.options.handler?.name));
    let checks: Vec<_> = handlers.filter_map(|handler| handler.can_hide).collect();
    for field in api.gate.policy.definition().roles.iter().flat_map(|role| &role.hidden) {
        if checks.is_empty() && api.gate.routes.iter().next().is_some() {
            report
                .error(&field.path.place, "no route of this API can hide or mask a field")
                .help("remove it; it takes a route whose `handler` does");
        }
        report.take(&field.path.place, checks.iter().try_for_each(|can_hide| can_hide(&field.path)));
    }
}

fn check_in_flight(api: &Api, report: &mut Report) {
    let limits = api.gate.policy.definition().roles.iter().filter_map(|role| role.max_in_flight.as_ref());
    for limit in limits.filter(|_| api.is_forward_auth_only) {
        report
            .error(&limit.place, "forward-auth never learns when a request ends, so it cannot enforce `max_in_flight`")
            .help("remove it, or serve the API through the proxy");
    }
}

/// Roles are assigned to the names of the API's own sources, so callers from another source get none of their limits.
fn check_second_sources(api: &Api, report: &mut Report) {
    let (policy, definition) = (&api.gate.policy, api.gate.policy.definition());
    let Some(source) = api.sources.accepted.iter().find(|source| !api.sources.has_same_users && !policy.owns(source))
    else {
        return;
    };
    // Where every caller must be confined, bypassing a `confine` gains nothing.
    let limits = |role: &&Role| role.narrows() || (role.limits() && !definition.require_confine);
    let gets_default = api.accepted.claims_of(source).is_some() && !api.accepted.is_public(source);
    let by_name: IndexSet<_> =
        definition.assignments.iter().filter(|one| is_by_own_name(one)).map(|one| &one.role).collect();
    let limiting = |name: &&String| {
        let displacing = || policy.role(name).filter(|_| gets_default && displaces_wider_default(policy, name));
        lineage(policy, name).find(limits).or_else(displacing)
    };
    if let Some(role) = by_name.iter().find_map(limiting) {
        let message = format!(
            "callers from `{}` would bypass the restrictions and refusals of roles such as `{}`",
            source.value, role.name.value
        );
        report
            .unsafe_setting(&source.place, message)
            .also(&role.name.place, "this role")
            .help(same_users_help(api, source));
    }
}

fn check_refusals(policy: &Policy, product_files: &HashSet<String>, report: &mut Report) {
    let refusals = policy.definition().roles.iter().flat_map(|role| &role.refusals);
    let void = refusals.filter(|rule| is_user_written(rule) && is_never_asked(policy, rule));
    for (at, rule) in void.enumerate() {
        let (name, current) = (rule.as_str(), policy.current_name(rule));
        let (message, help) = if current != name {
            (format!("this refuses nothing: `{name}` is asked as `{current}`"), format!("refuse `{current}`"))
        } else if policy.known().any(|known| known == name) {
            (
                format!("this refuses nothing: `{name}` only implies other permissions, and is never asked itself"),
                format!("refuse what it implies: `refuse = {:?}`", implied_by(policy, name)),
            )
        } else {
            let help = match closest(name, policy.asked().take_while(|_| at < MAX_SUGGESTIONS)) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => "remove it, or add the name to `permissions`".into(),
            };
            (format!("this API has no permission `{name}`, so it is likely a typo, and refuses nothing"), help)
        };
        report.unsafe_if(!product_files.contains(rule.place.file()), &rule.place, message).help(help);
    }
}

/// The permissions that `name` implies. Where it implies all with some prefix, they are shortened to `prefix:*`.
fn implied_by(policy: &Policy, name: &str) -> Vec<String> {
    let is_implied = |asked: &str| policy.satisfiers(asked).iter().any(|other| other == name);
    let shorten = |asked: &str| {
        let family = asked.split_inclusive(':').next().filter(|start| start.ends_with(':'));
        let is_whole = |start: &&str| policy.asked().filter(|other| other.starts_with(*start)).all(is_implied);
        family.filter(is_whole).map_or(asked.into(), |start| format!("{start}*"))
    };
    let implied = policy.asked().filter(|asked| is_implied(asked)).take(MAX_SUGGESTIONS);
    Vec::from_iter(BTreeSet::from_iter(implied.map(shorten)))
}

/// With a misspelt name, the intended callers escape the role's limits, and may get a wider default role.
fn check_subjects(policy: &Policy, product_files: &HashSet<String>, report: &mut Report) {
    let assignments = &policy.definition().assignments;
    let named = LazyCell::new(|| {
        HashSet::from_iter(assignments.iter().filter_map(|one| match &one.subject {
            Subject::User(name) => Some((&one.role, "user", name)),
            Subject::Domain(name) => Some((&one.role, "domain", name)),
            _ => None,
        }))
    });
    for assignment in assignments {
        let is_imported = product_files.contains(assignment.place.file());
        let Some((complaint, help)) = misspelt_subject(assignment, is_imported) else { continue };
        // `convert` writes a product's name of unknown kind as each kind, so some of them cannot match.
        if let Subject::User(name) | Subject::Group(name) | Subject::Domain(name) = &assignment.subject
            && !is_imported
            && ["user", "domain"].iter().all(|kind| named.contains(&(&assignment.role, kind, name)))
        {
            continue;
        }
        let is_unsafe = has_limits(policy, &assignment.role) || displaces_wider_default(policy, &assignment.role);
        report.unsafe_if(is_unsafe, &assignment.place, complaint).help(help);
    }
}

fn displaces_wider_default(policy: &Policy, name: &str) -> bool {
    let (Some(default), Some(role)) = (&policy.definition().default_role, policy.role(name)) else { return false };
    let principal = policy.principal_of(role, None);
    let mut grants = lineage(policy, default).flat_map(|role| &role.grants);
    !role.keeps_default && grants.any(|grant| principal.ask(Question::new(&grant.permission, None)).is_err())
}

/// Excluding a value that no object has hides nothing. A value written with `$literal.` is taken as deliberate.
fn check_filter(filter: &Located<Filter>, report: &mut Report) {
    let is_deliberate = filter.place.text().contains("$literal.");
    if let Some(message) = filter.exclusion_warning().filter(|_| !is_deliberate) {
        report
            .unsafe_setting(&filter.place, message)
            .help("as it is, it hides nothing; for a value that really has these characters, write `$literal.VALUE$`");
    }
}

/// `binds_below` is whether the role's `restrict` binds a grant of its own, or of a role below it.
fn check_role(policy: &Policy, role: &Role, binds_below: bool, report: &mut Report) {
    let name = role.name.as_str();
    let is_limit = |filter: &&Located<Filter>| filter.value != Filter::EVERYTHING;
    if let Some(filter) = role.restrict.as_ref().filter(is_limit)
        && !binds_below
        && lineage(policy, name).skip(1).take_while(|role| role.restrict.is_none()).all(|role| role.grants.is_empty())
    {
        report
            .unsafe_setting(&filter.place, format!("`restrict` binds only the grants of `{name}`, and that has none without a `restrict` of their own"))
            .help("give the role a `grant`, or a `parent` with no `restrict`; to limit all that its holders do, write `confine`");
    }
    let binds = role.also_confine.iter().flat_map(|named| named.binds.iter().map(|rule| (rule, &named.filter.place)));
    for (rule, place) in binds.filter(|(rule, _)| is_never_asked(policy, rule)) {
        report
            .unsafe_setting(place, format!("`binds` names `{rule}`, which this API never asks"))
            .suggest(rule, policy.asked());
    }
    if let Some(field) = role.hidden.first()
        && let Some(lifting) = lineage(policy, name).find(|role| role.unrestricted)
    {
        let message = format!("this hides nothing, since `{}` is `unrestricted`", lifting.name.value);
        report
            .unsafe_setting(&field.path.place, message)
            .also(&lifting.name.place, "that role")
            .help("remove one of the two");
    }
    if let Some(filter) = role.confine.iter().chain(role.also_confine.iter().map(|named| &named.filter)).find(is_limit)
        && let Some(lifting) = lineage(policy, name).find(|role| role.unrestricted)
    {
        let message = format!("this confines nobody, since `{}` is `unrestricted`", lifting.name.value);
        report
            .unsafe_setting(&filter.place, message)
            .also(&lifting.name.place, "that role")
            .help("write `restrict` in place of `confine`");
    }
    if let Some((key, filter)) = role.restrictions.first() {
        report
            .unsafe_setting(&filter.place, format!("no request is held to the named restriction `{key}`"))
            .help("write the filter as the role's `restrict` or `confine`");
    }
}

/// A route for all requests, or all reads, is plainly meant for those that no other takes.
fn is_fallback(route: &Route) -> bool {
    route.pattern.path().starts_with("/{*")
        && match &route.pattern.methods {
            Methods::Any => true,
            Methods::Listed(methods) => methods.iter().all(http::Method::is_safe),
        }
}

/// A route of the operator's must get the requests that it seems to guard or close.
fn check_routes(api: &Api, report: &mut Report) {
    let (own, of_pack): (Vec<_>, Vec<_>) = api.gate.routes.iter().partition(|route| !api.is_of_pack(route));
    for route in own {
        let pattern = &route.pattern;
        let (verb, overlaps): (_, &dyn Fn(&Route) -> bool) = match route.access {
            Access::Closed => ("close", &|_| true),
            Access::Guarded { .. } if !is_fallback(route) => {
                ("guard", &|other| pattern.includes_paths_of(&other.pattern))
            }
            _ => continue,
        };
        let mut open = of_pack.iter().filter(|other| !matches!(other.access, Access::Closed));
        if let Some(other) = open.find(|other| overlaps(other) && takes_from(api, other, route)) {
            let message = format!("this does not {verb} `{}`, which is more specific", other.pattern.value);
            report
                .unsafe_setting(&pattern.place, message)
                .also(&other.pattern.place, "that route")
                .help("name each of the pack's routes by its own `match`");
        }
    }
}

/// Whether `winner` serves a request that `loser` matches too.
fn takes_from(api: &Api, winner: &Route, loser: &Route) -> bool {
    let methods = match winner.pattern.methods.split_by(&loser.pattern.methods).0 {
        Some(Methods::Listed(methods)) => methods,
        Some(Methods::Any) => vec![http::Method::GET, http::Method::POST, http::Method::DELETE],
        None => return false,
    };
    let Some(sample) = winner.pattern.sample_with(&loser.pattern) else { return false };
    let Ok(path) = CanonicalPath::parse(&sample) else { return false };
    let serves = |method| {
        api.gate.routes.find(method, &path).ok().flatten().is_some_and(|found| std::ptr::eq(found.route, winner))
    };
    methods.iter().any(serves)
}

/// The policy for `convert`. Limits without effect load from an import but not from native TOML, so they are dropped,
/// or their permissions declared. Also returns a note for the operator.
pub(super) fn without_void_limits(api: &Api) -> (Definition, Option<String>) {
    let (policy, mut dropped) = (&api.gate.policy, BTreeSet::new());
    let mut definition = policy.definition().clone();
    for role in &mut definition.roles {
        let void = role.refusals.iter().filter(|rule| is_never_asked(policy, rule));
        definition.permissions.extend(void.map(|rule| rule.value.clone()));
        if api.gate.routes.iter().next().is_some() {
            dropped.extend(role.restrictions.drain(..).map(|(name, _)| name));
            if lineage(policy, &role.name).any(|role| role.unrestricted) {
                (role.confine, role.also_confine, role.hidden) = Default::default();
            }
        }
    }
    let names = Vec::from_iter(dropped).join(", ");
    let note = format!(
        "these named restrictions of `{}` are left out, since they only answer questions by name: {names}",
        api.gate.name
    );
    (definition, (!names.is_empty()).then_some(note))
}
