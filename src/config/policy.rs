//! Native policy: the roles and rules in a pack or an API's table.

use std::sync::Arc;

use indexmap::IndexMap;
use jiff::Timestamp;

use super::ending::parse_end;
use super::loader::parse_each;
use super::tenants;
use super::typos::place_of_claims;
use crate::engine::filter::{Columns, Filter, Text};
use crate::engine::policy::{
    AllowLists, Assignment, Definition, Grant, HiddenField, NamedConfine, ParentRule, Role, Subject, Within,
};
use crate::source::toml::{Item, Table};
use crate::source::{Located, Report};

/// Keys that only say who holds a role. With no others, a table assigns a role that exists instead of defining one.
pub(crate) const SUBJECT_KEYS: [&str; 7] = ["users", "groups", "domains", "claims", "everyone", "from", "holders"];

const UNTIL_HELP: &str = r#"write `holders = [{ users = ["jdoe"], until = "2030-01-31T18:00:00Z" }]`"#;

/// Adds the table's policy to `definition`. A role named in `replaceable` gives way to a new one of the same name.
pub(super) fn read(table: &mut Table, definition: &mut Definition, replaceable: &[String], report: &mut Report) {
    definition.permissions.extend(plain(table.strings("permissions", report)));
    for (key, target) in [
        ("implied_by", &mut definition.implied_by),
        ("also_needs", &mut definition.also_needs),
        ("refused_with", &mut definition.refused_with),
        ("counts_with", &mut definition.counts_with),
        ("implied_unless", &mut definition.implied_unless),
    ] {
        target
            .extend(table.named(key, report).into_iter().map(|(name, item)| (name.value, plain(item.strings(report)))));
    }
    definition.aliases.extend(pairs(table, "aliases", report).map(|(old, new)| (old.value, new)));
    for (child, parent) in pairs(table, "parent_rules", report) {
        let rule = report.take(&child.place, ParentRule::new(&child, &parent));
        definition.resources.rules.extend(rule.filter(|rule| !definition.resources.rules.contains(rule)));
    }
    if let Some(separator) = table.string("parent_separator", report) {
        definition.resources.separator = Some(separator.value).filter(|text| !text.is_empty());
    }
    definition.resources.parents.extend(pairs(table, "parents", report).map(|(child, parent)| (child.value, parent)));
    if let Some(mut columns) = table.table("columns", report) {
        let Columns { known, lists, variables, children, .. } = &mut definition.columns;
        known.extend(plain(columns.strings("known", report)));
        lists.extend(plain(columns.strings("lists", report)));
        variables.extend(columns.strings("variables", report).iter().map(|name| name.to_lowercase()));
        *children = columns.string("children", report).map(|key| key.value).or(children.take());
        columns.finish(report);
    }
    definition.default_tenant = tenants::read_default(table, report).or(definition.default_tenant.take());
    definition.loose_names = table.flag("loose_names", report).unwrap_or(definition.loose_names);
    definition.require_confine = table.flag("require_confine", report).unwrap_or(definition.require_confine);
    for (key, target) in [("default_role", &mut definition.default_role), ("guest_role", &mut definition.guest_role)] {
        match table.get(key) {
            Some(item) if item.as_flag() == Some(false) => *target = None,
            Some(item) => *target = item.string(report).filter(|name| !name.is_empty()),
            None => {}
        }
    }

    if let Some(mut lists) = table.table("allowed", report) {
        let AllowLists { domains, groups, roles } = &mut definition.allowed;
        for (key, list) in [("domains", domains), ("groups", groups), ("roles", roles)] {
            if let Some(item) = lists.get(key) {
                *list = AllowLists::list(plain(item.strings(report)));
            }
        }
        lists.finish(report);
    }

    read_roles(table, definition, replaceable, report);
}

fn read_roles(table: &mut Table, definition: &mut Definition, replaceable: &[String], report: &mut Report) {
    let summary = |role: &Role| (role.name.value.clone(), (role.protected, role.name.place.clone()));
    let earlier: IndexMap<_, _> = definition.roles.iter().map(summary).collect();
    for (name, item) in table.named("roles", report) {
        let Some(mut table) = item.table(report) else { continue };
        let only_assigns =
            table.entries().iter().all(|(key, _)| SUBJECT_KEYS.contains(&key.as_str()) || key.value == "assigned_only");
        read_subjects(&mut table, &name, None, &mut definition.assignments, report);
        for item in table.get("holders").iter().flat_map(Item::list) {
            read_holders(item, &name, &mut definition.assignments, report);
        }
        if table.entries().iter().any(|(key, _)| key.value == "until")
            && let Some(item) = table.get("until")
        {
            report.error(&item.place(), "`until` belongs to some holders, and not to the role").help(UNTIL_HELP);
        }
        let role = read_role(&mut table, name, report);
        table.finish(report);
        match earlier.get(&role.name.value) {
            Some(_) if only_assigns && role.assigned_only => {
                let same = definition.roles.iter_mut().filter(|old| old.name.value == role.name.value);
                same.for_each(|old| old.assigned_only = true);
            }
            Some(_) if only_assigns => {}
            Some((true, place)) => {
                let message =
                    format!("the role `{}` is protected, so it cannot be changed or redefined", role.name.value);
                report
                    .error(&role.name.place, message)
                    .also(place, "defined here")
                    .help("give it `users` or `groups` alone, or make it the `parent` of a new role");
            }
            Some(_) if replaceable.contains(&role.name) => {
                definition.roles.retain(|old| old.name.value != role.name.value);
                definition.roles.push(role);
            }
            _ => definition.roles.push(role),
        }
    }
}

/// An element of `holders`.
fn read_holders(item: Item, role: &str, assignments: &mut Vec<Assignment>, report: &mut Report) {
    let Some(mut table) = item.table(report) else { return };
    let until = table.get("until");
    if until.is_some() && table.entries().iter().all(|(key, _)| ["until", "from"].contains(&key.as_str())) {
        report.error(&item.place(), "this `until` ends nothing, since no holder stands beside it").help(UNTIL_HELP);
    }
    read_subjects(&mut table, role, until.and_then(|item| item.parsed_time(report, parse_end)), assignments, report);
    table.finish(report);
}

fn read_subjects(
    table: &mut Table,
    role: &str,
    until: Option<Timestamp>,
    assignments: &mut Vec<Assignment>,
    report: &mut Report,
) {
    let from = table.string("from", report).map(|source| source.value);
    let mut assign = |subject, place: &_| {
        assignments.push(Assignment { from: from.clone(), until, ..Assignment::new(role, subject, place) })
    };
    let user = |name: String| if name == "*" { Subject::Everyone } else { Subject::User(name) };
    for (key, subject) in [("users", user as fn(_) -> _), ("groups", Subject::Group), ("domains", Subject::Domain)] {
        table.strings(key, report).into_iter().for_each(|name| assign(subject(name.value), &name.place));
    }
    if let Some(item) = table.get("everyone").filter(|item| item.flag(report) == Some(true)) {
        assign(Subject::Everyone, &item.place());
    }
    for item in table.get("claims").iter().flat_map(Item::list) {
        let Some(entries) = item.table(report).map(|claims| claims.entries()) else { continue };
        if entries.is_empty() {
            report.error(&item.place(), "`claims` names no claim").help("for every caller, write `everyone = true`");
        }
        let wanted = |(path, item): &(Located<String>, Item)| {
            let values = item.as_flag().map_or_else(|| plain(item.strings(report)), |flag| vec![flag.to_string()]);
            Some((report.take(&path.place, path.parse())?, values))
        };
        assign(Subject::Claims(entries.iter().filter_map(wanted).collect()), &place_of_claims(item, &entries));
    }
}

fn read_role(table: &mut Table, name: Located<String>, report: &mut Report) -> Role {
    let [restrict, confine] = ["restrict", "confine"].map(|key| table.get(key)?.parsed(report, str::parse));
    let restrictions = table.named("restrictions", report);
    let named = |(name, item): (Located<String>, Item)| {
        let filter = match item.is_list() {
            true => item.place().holding(Filter::one_of("name", plain(item.strings(report)))),
            false => item.parsed(report, str::parse)?,
        };
        Some((name.value, filter))
    };
    let restrictions = restrictions.into_iter().filter_map(named).collect();
    let also_confine = table.named("also_confine", report);
    let also_confine =
        also_confine.into_iter().filter_map(|(name, item)| read_confine(name.value, item, report)).collect();
    let mut hidden = Vec::new();
    for (key, is_masked) in [("hide", false), ("mask", true)] {
        hidden.extend(table.strings(key, report).into_iter().map(|path| HiddenField { path, is_masked }));
    }
    let [unrestricted, protected, keeps_default, assigned_only, audit_reads] =
        ["unrestricted", "protected", "keeps_default", "assigned_only", "audit_reads"]
            .map(|key| table.flag(key, report).unwrap_or(false));
    Role {
        name,
        description: table.string("description", report).map(|text| text.value),
        parent: table.string("parent", report),
        grants: table.get("grant").iter().flat_map(Item::list).flat_map(|item| read_grant(item, report)).collect(),
        refusals: table.strings("refuse", report),
        restrict,
        tenant: tenants::read_names(table, report),
        confine,
        also_confine,
        hidden,
        restrictions,
        max_duration: table.get("max_duration").and_then(|item| item.parsed(report, super::duration)),
        rate: table.get("rate").and_then(|item| item.parsed(report, str::parse)).map(|rate| rate.value),
        max_in_flight: max_in_flight(table, report),
        unrestricted,
        protected,
        keeps_default,
        assigned_only,
        audit_reads,
    }
}

/// `{ filter, binds, own_grants_only }`.
fn read_confine(name: String, item: Item, report: &mut Report) -> Option<NamedConfine> {
    let mut table = item.table(report)?;
    let filter = table.require("filter", report).and_then(|item| item.parsed(report, str::parse));
    let binds = plain(table.strings("binds", report));
    let own_grants_only = table.flag("own_grants_only", report).unwrap_or(false);
    table.finish(report);
    Some(NamedConfine { name, filter: filter?, binds, own_grants_only })
}

/// A permission, or `{ permissions, on, except, global }`.
fn read_grant(item: Item, report: &mut Report) -> Vec<Grant> {
    let Some(mut table) = item.is_table().then(|| item.table(report)).flatten() else {
        return item.string(report).map(Grant::everywhere).into_iter().collect();
    };
    let permissions = table.require("permissions", report).map(|item| item.strings(report)).unwrap_or_default();
    let [on, except] =
        ["on", "except"].map(|key| table.get(key).map(|list| parse_each(Some(list), report, Text::resource)));
    let global = table.flag("global", report).unwrap_or(false);
    table.finish(report);
    let within = (on.is_some() || except.is_some()).then(|| {
        let on = on.unwrap_or_else(|| Text::resource("*").into_iter().collect());
        Arc::new(Within { on, except: except.unwrap_or_default(), global })
    });
    permissions.into_iter().map(|permission| Grant { permission, within: within.clone() }).collect()
}

fn pairs(table: &mut Table, key: &'static str, report: &mut Report) -> std::vec::IntoIter<(Located<String>, String)> {
    let entries =
        table.named(key, report).into_iter().filter_map(|(name, item)| Some((name, item.string(report)?.value)));
    entries.collect::<Vec<_>>().into_iter()
}

fn plain(names: Vec<Located<String>>) -> Vec<String> {
    names.into_iter().map(|name| name.value).collect()
}

pub(super) fn max_in_flight(table: &mut Table, report: &mut Report) -> Option<Located<u32>> {
    let item = table.get("max_in_flight")?;
    let limit = u32::try_from(item.number(report)?).ok().filter(|limit| (1..=1_000_000).contains(limit));
    Some(item.place().holding(report.take(&item.place(), limit.ok_or("`max_in_flight` is from 1 to 1000000"))?))
}
