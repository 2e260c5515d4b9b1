//! One caller for each kind that a policy tells apart.

use indexmap::IndexMap;
use jiff::Timestamp;

use crate::caller::{Caller, KEYS};
use crate::config::Api;
use crate::filter::Filter;
use crate::policy::{Assignment, Holder};
use crate::store::KeyRecord;

/// A kind of caller, its name, and one who stands for it.
pub(super) type Probe = (&'static str, String, Option<Caller>);

/// Which objects a member may see is often another role's business, so it must not hide the holders of this one. And
/// a filter that names the caller is shown with a stand-in for each value.
pub(crate) fn someone(api: &Api, source: &str) -> Caller {
    let claims = api.gate.policy.claims_read().iter().map(|name| (name.clone(), format!("«{name}»").into())).collect();
    let (user, groups) = ("«user»".into(), vec!["«groups»".into()]);
    Caller { source: source.into(), user, groups, claims, confine: Some(Filter::EVERYTHING), ..Caller::default() }
}

/// Each is judged with every role that its name brings, so a refusal counts. What its groups add, only they show.
pub(super) fn probes(api: &Api, keys: &[KeyRecord], at: Timestamp) -> Vec<Probe> {
    let policy = &api.gate.policy;
    let definition = policy.definition();
    let own = api.sources.own.first().cloned().unwrap_or_default();
    let mut probes: Vec<Probe> = vec![
        ("anonymous", "no credential".into(), None),
        ("everyone", "any credential".into(), Some(someone(api, KEYS))),
    ];
    if definition.default_role.is_some() && someone(api, &own).is_token() {
        probes.push(("tokens", "any token with no other role".into(), Some(someone(api, &own))));
    }

    let holders: IndexMap<String, &Assignment> =
        definition.assignments.iter().map(|assignment| (assignment.whom(), assignment)).collect();
    for (whom, assignment) in holders {
        let mut caller = someone(api, assignment.from.as_ref().unwrap_or(&own));
        let kind = match &assignment.holder {
            Holder::User(name) => {
                caller.user = name.clone();
                "user"
            }
            Holder::Group(name) => {
                caller.groups = vec![name.clone()];
                "group"
            }
            Holder::Domain(name) => {
                caller.email = Some(format!("@{name}"));
                "domain"
            }
            Holder::Claims(wanted) => {
                wanted.iter().for_each(|(path, _)| _ = caller.claims.remove(path.outermost()));
                wanted.iter().for_each(|(path, values)| path.set(&mut caller.claims, values.clone().into()));
                "claim"
            }
            Holder::Everyone if assignment.from.is_some() => "everyone",
            Holder::Everyone => continue,
        };
        probes.push((kind, whom.strip_prefix(kind).unwrap_or(&whom).trim().into(), Some(caller)));
    }

    let keys = keys.iter().filter(|key| {
        api.sources.find(KEYS).is_some()
            && key.works_at(at)
            && key.api.as_ref().is_none_or(|name| *name == api.gate.name)
    });
    probes.extend(keys.map(|key| ("key", format!("{} of {}", key.id, key.user), Some(key.clone().into()))));
    for role in &definition.roles {
        probes.push((
            "role",
            format!("any credential that lists {}", role.name.value),
            Some(Caller { roles: vec![role.name.value.clone()], ..someone(api, KEYS) }),
        ));
    }
    let mut scopes: Vec<_> = policy.known().collect();
    scopes.sort_unstable();
    probes.extend(scopes.into_iter().map(|scope| {
        (
            "scope",
            format!("any credential with {scope}"),
            Some(Caller { scopes: vec![scope.into()], ..someone(api, KEYS) }),
        )
    }));
    probes
}
