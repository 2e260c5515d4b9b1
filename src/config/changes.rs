//! What differs between two versions of a config, for the log and the audit trail.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::{Api, Config, native};
use crate::engine::route::Access;

/// A record lists this many names of each kind, and a log line this many. The counts include those left out.
const MAX_RECORDED: usize = 1000;
const MAX_LOGGED: usize = 10;

#[derive(Debug, Serialize)]
pub(crate) struct Changes(Vec<Change>);

#[derive(Debug, Serialize)]
struct Change {
    api: String,
    kind: &'static str,
    change: &'static str,
    count: usize,
    names: Vec<String>,
}

/// Each thing's name, and a text that differs when the thing does.
type Inventory = BTreeMap<String, String>;

impl Changes {
    pub(crate) fn between(old: &Config, new: &Config) -> Self {
        let kinds = [
            ("roles", roles as fn(&Api) -> Inventory),
            ("assignments", assignments),
            ("routes", routes),
            ("settings", settings),
        ];
        let gone = old.all_apis().filter(|api| new.api(&api.gate.name).is_none());
        let mut changes = Vec::new();
        for name in new.all_apis().chain(gone).map(|api| &api.gate.name) {
            for (kind, take) in kinds {
                let [before, after] = [old, new].map(|config| config.api(name).map(take).unwrap_or_default());
                let added = after.keys().filter(|name| !before.contains_key(*name));
                let changed =
                    after.keys().filter(|name| before.contains_key(*name) && before.get(*name) != after.get(*name));
                let removed = before.keys().filter(|name| !after.contains_key(*name));
                let mut note = |change, mut names: Vec<String>| {
                    let count = names.len();
                    names.truncate(MAX_RECORDED);
                    changes.extend((count > 0).then(|| Change { api: name.clone(), kind, change, count, names }));
                };
                note("added", added.cloned().collect());
                note("changed", changed.cloned().collect());
                note("removed", removed.cloned().collect());
            }
        }
        Self(changes)
    }
}

fn roles(api: &Api) -> Inventory {
    let roles = api.gate.policy.definition().roles.iter();
    roles.map(|role| (role.name.value.clone(), native::role_to_toml(role).to_string())).collect()
}

fn assignments(api: &Api) -> Inventory {
    let assignments = api.gate.policy.definition().assignments.iter();
    let mut all = Inventory::new();
    for assignment in assignments {
        let ends = all.entry(format!("{} in {}", assignment.whom(), assignment.role)).or_default();
        ends.extend(assignment.until.map(|end| end.to_string()));
    }
    all
}

fn routes(api: &Api) -> Inventory {
    let routes = api.gate.routes.iter().map(|route| {
        let kind = match &route.access {
            Access::Guarded { all, .. } => format!("all of the first {}", all.len()),
            other => format!("{other:?}"),
        };
        let permissions: Vec<_> = route.permissions().map(|name| name.as_str()).collect();
        let name = format!("{} {}", route.pattern.methods, route.pattern.path());
        (name, format!("{kind} {permissions:?} {:?}", route.options))
    });
    routes.collect()
}

fn settings(api: &Api) -> Inventory {
    let rules = native::rules_to_toml(api.gate.policy.definition());
    let accepted: Vec<_> = api.sources.accepted.iter().map(|name| name.as_str()).collect();
    let sources = [
        ("accept".into(), format!("{accepted:?}")),
        ("issuers".into(), api.accepted.issuers_id().to_string()),
        ("mode".into(), api.is_shadow().to_string()),
        ("same_users".into(), format!("{:?}", api.sources.own)),
    ];
    rules.iter().map(|(key, item)| (key.into(), item.to_string())).chain(sources).collect()
}

impl fmt::Display for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |Change { api, kind, change, count, names }: &Change| {
            let shown: Vec<_> = names.iter().take(MAX_LOGGED).map(|name| name.replace(char::is_control, " ")).collect();
            let more = if *count > shown.len() { format!(" and {} more", count - shown.len()) } else { String::new() };
            format!("{api}: {kind} {change}: {}{more}", shown.join(", "))
        };
        match self.0.as_slice() {
            [] => f.write_str("no role, assignment or route changed"),
            changes => f.write_str(&changes.iter().map(describe).collect::<Vec<_>>().join("; ")),
        }
    }
}
