//! Judges each kind of caller under two versions of one API.

use foldhash::{HashMap, HashSet};
use indexmap::{IndexMap, IndexSet};
use jiff::Timestamp;

use super::{Difference, Shift};
use crate::caller::Caller;
use crate::config::{Api, spell_role, spell_rules};
use crate::filter::Reach;
use crate::policy::{Question, Standing, spell_duration};
use crate::review::access::{Sample, UNNAMED, named_resources};
use crate::review::probes::{Probe, probes};
use crate::route::Route;
use crate::store::KeyRecord;

type Both<T> = [Option<T>; 2];

/// What is the same for every caller.
struct Ground<'a> {
    apis: Both<&'a Api>,
    /// Each with whether its route differs between the two.
    samples: Vec<(Sample, bool)>,
    /// Those that no route shows: asked by a handler or on a list's rows, or by nothing that the gateway knows.
    permissions: IndexSet<&'a str>,
    /// The roles that are not the same in both, and those whose effect depends on the holder's name.
    changed_roles: HashSet<&'a str>,
    personal_roles: HashSet<&'a str>,
    has_same_rules: bool,
    /// Resources that have moved in the tree, so that grants on their ancestors tell nothing of them.
    moved: Vec<String>,
}

pub(super) fn compare(apis: Both<&Api>, keys: &[KeyRecord]) -> Vec<Difference> {
    let ground = Ground::new(apis);
    let mut all = ground.changed_checks();
    let (mut of_everyone, mut known) = (Vec::new(), HashMap::default());
    for (kind, who, caller) in callers(apis, keys) {
        let standings = apis.map(|api| Some(api?.gate.policy.standing(caller.as_ref())));
        let held = standings.each_ref().map(|standing| {
            Vec::from_iter(standing.iter().flat_map(Standing::roles).map(|(role, _)| role.name.value.clone()))
        });
        let is_typical = ["user", "group"].contains(&kind)
            && held.iter().flatten().all(|role| !ground.personal_roles.contains(role.as_str()));
        let [before, after] = &held;
        let is_untouched = ground.has_same_rules
            && before == after
            && before.iter().all(|role| !ground.changed_roles.contains(role.as_str()));
        let mut found = match is_typical {
            true => known.entry(held).or_insert_with(|| ground.judge(&standings, is_untouched)).clone(),
            false => ground.judge(&standings, is_untouched),
        };
        // What holds for all callers is said once.
        found.retain(|difference| !of_everyone.contains(difference));
        if who == "any credential" {
            of_everyone.clone_from(&found);
        }
        all.extend(found.into_iter().map(|difference| Difference { kind, who: who.clone(), ..difference }));
    }
    all
}

/// The probes of both versions, each with the stand-in claims of both.
fn callers(apis: Both<&Api>, keys: &[KeyRecord]) -> Vec<Probe> {
    let mut all = IndexMap::<_, Option<Caller>>::new();
    for (kind, name, mut caller) in apis.into_iter().flatten().flat_map(|api| probes(api, keys, Timestamp::now())) {
        let claims = apis.iter().flatten().flat_map(|api| api.gate.policy.claims_read()).filter(|_| kind != "key");
        for name in claims {
            caller.as_mut().map(|caller| caller.claims.entry(name).or_insert_with(|| format!("«{name}»").into()));
        }
        all.insert((kind, name), caller);
    }
    all.into_iter().map(|((kind, name), caller)| (kind, name, caller)).collect()
}

impl<'a> Ground<'a> {
    fn new(apis: Both<&'a Api>) -> Self {
        let present = || apis.into_iter().flatten();
        let [old, new] = apis.map(|api| {
            let roles = api.into_iter().flat_map(|api| &api.gate.policy.definition().roles);
            roles.map(|role| (role.name.as_str(), spell_role(role).to_string())).collect::<HashMap<_, _>>()
        });
        let roles = || old.iter().chain(&new);
        let routed: HashSet<_> = present()
            .flat_map(|api| api.gate.routes.iter())
            .flat_map(Route::permissions)
            .map(|name| name.as_str())
            .collect();
        let further = present().flat_map(|api| api.gate.routes.iter()).flat_map(|route| {
            route
                .further_permissions()
                .map(|name| name.as_str())
                .chain(route.traits.handler.into_iter().flat_map(|hook| hook.asks).copied())
        });
        let granted = present()
            .filter(|_| routed.is_empty())
            .flat_map(|api| &api.gate.policy.definition().roles)
            .flat_map(|role| &role.grants);
        let listed =
            present().flat_map(|api| api.gate.policy.asked()).chain(granted.map(|grant| grant.permission.as_str()));
        let mut permissions: IndexSet<_> = listed.filter(|name| !routed.contains(name)).chain(further).collect();
        permissions.sort_unstable();

        let parent = |api: Option<&'a Api>, child: &str| api?.gate.policy.definition().resources.parents.get(child);
        let children = present().flat_map(|api| api.gate.policy.definition().resources.parents.keys());
        let [old_rules, new_rules] = apis.map(|api| api.map(rules));
        Self {
            apis,
            samples: samples(apis),
            permissions,
            changed_roles: roles()
                .filter(|(name, _)| old.get(*name) != new.get(*name))
                .map(|(name, _)| *name)
                .collect(),
            personal_roles: roles().filter(|(_, text)| text.contains('$')).map(|(name, _)| *name).collect(),
            has_same_rules: old_rules == new_rules,
            moved: children
                .filter(|child| apis.map(|api| parent(api, child)).windows(2).any(|pair| pair.first() != pair.last()))
                .cloned()
                .collect(),
        }
    }

    /// Routes that look into their requests in another way, whose effect depends on the requests.
    fn changed_checks(&self) -> Vec<Difference> {
        let changed = self.samples.iter().filter(|(_, is_changed)| *is_changed).filter_map(|(sample, _)| {
            let [before, after] = self.apis.map(|api| sample.route(api?).map(checks));
            let names = |ours: &[(&str, String)], theirs: &[(&str, String)]| {
                let differing = ours.iter().zip(theirs).filter(|(ours, theirs)| ours != theirs);
                differing.map(|((name, _), _)| format!("`{name}`")).collect::<Vec<_>>().join(", ")
            };
            let names = Some(names(&before?, &after?)).filter(|names| !names.is_empty())?;
            Some(Difference::new(
                Shift::Mixed,
                &sample.label,
                ["checked one way".into(), format!("with another {names}")],
            ))
        });
        changed.collect()
    }

    /// Where `is_untouched`, the caller's roles are the same in both, so only routes can differ.
    fn judge(&self, standings: &Both<Standing>, is_untouched: bool) -> Vec<Difference> {
        let mut resources: IndexSet<_> = standings.iter().flatten().flat_map(named_resources).collect();
        resources.extend(self.moved.iter().filter(|_| !resources.is_empty()).cloned().collect::<Vec<_>>());
        let sides =
            [0, 1].map(|side| self.apis.get(side).copied().flatten().zip(standings.get(side).and_then(Option::as_ref)));
        let mut found = Vec::new();
        for (sample, _) in self.samples.iter().filter(|(_, is_changed)| *is_changed || !is_untouched) {
            let named = resources
                .iter()
                .filter(|resource| self.apis.iter().flatten().any(|api| sample.may_touch(api, resource)));
            let reach = |resource: Option<&str>| {
                sides.map(|side| side.and_then(|(api, standing)| sample.reach(api, standing, resource)))
            };
            found.extend(differences(&sample.label, named, reach));
        }
        if is_untouched {
            return found;
        }
        for permission in &self.permissions {
            let reach = |resource: Option<&str>| {
                standings.each_ref().map(|standing| {
                    let ask = |resource| Some(standing.as_ref()?.ask(Question::new(permission, resource)).ok()?.reach);
                    ask(resource).or_else(|| ask(resource.or(Some(UNNAMED))))
                })
            };
            found.extend(differences(&format!("permission {permission}"), resources.iter(), reach));
        }
        if let [Some(before), Some(after)] = standings {
            found.extend(limits(before, after));
        }
        found
    }
}

/// One request for each pair of an old and a new route that serve the same requests.
fn samples(apis: Both<&Api>) -> Vec<(Sample, bool)> {
    let [old, new] =
        apis.map(|api| HashSet::from_iter(api.into_iter().flat_map(|api| api.gate.routes.iter()).map(spell_match)));
    let routes = || apis.into_iter().rev().flatten().flat_map(|api| api.gate.routes.iter());
    let moved = routes().filter(|route| {
        old.contains(&spell_match(route)) != new.contains(&spell_match(route)) && apis.iter().all(Option::is_some)
    });
    // A route that comes or goes also takes requests from, or leaves them to, each that it overlaps.
    let pairs =
        routes().map(|route| (route, route)).chain(moved.flat_map(|route| routes().map(move |other| (route, other))));
    let (mut seen, mut samples) = (HashSet::default(), Vec::new());
    for sample in pairs.flat_map(|(route, other)| Sample::all(&route.pattern, &other.pattern)) {
        let found = apis.map(|api| sample.route(api?));
        let [before, after] = found.map(|route| route.map(|route| format!("{:?} {:?}", route.access, checks(route))));
        if seen.insert(found.map(|route| route.map(std::ptr::from_ref))) {
            samples.push((sample, before != after));
        }
    }
    samples
}

fn spell_match(route: &Route) -> String {
    format!("{} {}", route.pattern.methods, route.pattern.path())
}

fn checks(Route { traits, .. }: &Route) -> [(&'static str, String); 7] {
    [
        ("resource", format!("{:?}", (&traits.resource, &traits.parent, &traits.lookup))),
        ("restriction", format!("{:?}", traits.restriction)),
        ("handler", format!("{:?}", traits.handler)),
        ("also_require", format!("{:?}", traits.also_require)),
        ("visible_rows", format!("{:?}", traits.visible)),
        ("credentials", traits.credentials.to_string()),
        ("encoded_slash", traits.encoded_slash.to_string()),
    ]
}

/// All besides roles and routes that a decision rests on.
fn rules(api: &Api) -> String {
    let known: std::collections::BTreeSet<_> = api.gate.policy.known().collect();
    format!(
        "{} {known:?} {:?}",
        toml_edit::DocumentMut::from(spell_rules(api.gate.policy.definition())),
        api.gate.carried_column
    )
}

/// The change where no resource is named, and then each named resource on which it is another.
fn differences<'a>(
    what: &str,
    named: impl Iterator<Item = &'a String>,
    reach: impl Fn(Option<&str>) -> Both<Reach>,
) -> Vec<Difference> {
    let differ = |both: &Both<Reach>, resource: Option<String>| {
        let [before, after] = both;
        let words =
            both.each_ref().map(|reach| reach.as_ref().map_or("denied".into(), |reach| spell(reach, "allowed")));
        Some(Difference { resource, ..Difference::new(Shift::between(before.as_ref(), after.as_ref())?, what, words) })
    };
    let base = reach(None);
    let named: Vec<_> =
        named.map(|resource| (resource, reach(Some(resource)))).filter(|(_, both)| *both != base).collect();
    let others = named.iter().map(|(resource, _)| resource.as_str()).collect::<Vec<_>>().join(", ");
    let first = differ(&base, (!others.is_empty()).then(|| format!("all but {others}")));
    first
        .into_iter()
        .chain(named.iter().filter_map(|(resource, both)| differ(both, Some((*resource).clone()))))
        .collect()
}

/// What binds the grants of the caller's other roles too, which no one probe can show.
fn limits(before: &Standing, after: &Standing) -> Vec<Difference> {
    let (both, mut found) = ([before, after], Vec::new());
    let roles = || both.into_iter().flat_map(Standing::roles).map(|(role, _)| role);
    let refusals: IndexSet<_> = roles().flat_map(|role| &role.refusals).map(|rule| rule.as_str()).collect();
    for name in refusals {
        let has = both.map(|standing| {
            standing.roles().flat_map(|(role, _)| &role.refusals).any(|rule| crate::policy::covers(rule, name))
        });
        let words = has.map(|is_refused| if is_refused { "refused" } else { "not refused" }.into());
        let [was, is] = has;
        found.extend(
            (was != is).then(|| Difference::new(Shift::of(was), format!("{name}, from any other role"), words)),
        );
    }

    let names: IndexSet<_> = roles().flat_map(|role| &role.restrictions).map(|(name, _)| Some(name.as_str())).collect();
    for name in [None].into_iter().chain(names) {
        let limit =
            both.map(|standing| name.map_or_else(|| standing.confinement(), |name| standing.restriction(name)).ok());
        let words = limit.each_ref().map(|reach| reach.as_ref().map_or("none".into(), |reach| spell(reach, "all")));
        let (what, [was, is]) =
            (name.map_or("objects, under any role".into(), |name| format!("objects of {name}")), &limit);
        found.extend(Shift::between(was.as_ref(), is.as_ref()).map(|change| Difference::new(change, what, words)));
    }
    let [was, is] = both.map(|standing| standing.roles().any(|(role, _)| role.unrestricted));
    let words = [was, is].map(|is_lifted| if is_lifted { "lifted" } else { "hold" }.into());
    found.extend((was != is).then(|| Difference::new(Shift::of(is), "the limits of any other role", words)));

    let [was, is] = both.map(Standing::max_duration);
    let words = [was, is].map(|limit| limit.map_or("no limit".into(), spell_duration));
    found.extend(
        (was != is)
            .then(|| Difference::new(Shift::of(is.is_none() || was.is_some_and(|_| is > was)), "max_duration", words)),
    );
    let [was, is] = both.map(Standing::rate);
    let words = [was, is].map(|rate| rate.map_or("no limit".into(), |rate| rate.to_string()));
    let gap = |rate: Option<crate::policy::Rate>| rate.map(|rate| rate.gap());
    found.extend((was != is).then(|| Difference::new(Shift::of(gap(is) < gap(was)), "rate", words)));
    found
}

fn spell(reach: &Reach, whole: &str) -> String {
    reach.filter().map_or(whole.into(), |filter| format!("where {filter}"))
}
