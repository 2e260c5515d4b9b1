//! Writes a policy as native TOML. It is the inverse of [`super::policy`].

use foldhash::HashMap;
use indexmap::IndexMap;
use jiff::Timestamp;
use toml_edit::{Array, InlineTable, Item, Table, Value, value};

use super::ending::outlasted;
use crate::engine::filter::Text;
use crate::engine::policy::{Assignment, Definition, Grant, Role, Subject, format_duration};

/// The keys of an API's table that [`policy_to_toml`] can write.
pub(crate) const POLICY_KEYS: [&str; 18] = [
    "default_role",
    "guest_role",
    "default_tenant",
    "loose_names",
    "require_confine",
    "allowed",
    "permissions",
    "implied_by",
    "also_needs",
    "refused_with",
    "counts_with",
    "implied_unless",
    "aliases",
    "parent_rules",
    "parent_separator",
    "parents",
    "columns",
    "roles",
];

/// Each role's name and table, with its holders.
pub(super) fn roles_to_toml(definition: &Definition) -> impl Iterator<Item = (&str, Item)> {
    let mut by_role = HashMap::<&str, Vec<&Assignment>>::default();
    for assignment in &definition.assignments {
        by_role.entry(&assignment.role).or_default().push(assignment);
    }
    definition.roles.iter().map(move |role| {
        let mut table = role_to_toml(role);
        table.extend(subjects_to_toml(by_role.get(role.name.as_str()).map(Vec::as_slice).unwrap_or_default()));
        (role.name.as_str(), Item::Table(table))
    })
}

/// The whole policy, as keys of an API's table.
pub(super) fn policy_to_toml(definition: &Definition) -> Table {
    let mut roles: Table = roles_to_toml(definition).collect();
    roles.set_implicit(true);
    let mut table = rules_to_toml(definition);
    table.insert("roles", Item::Table(roles));
    table
}

/// Everything but the roles.
pub(crate) fn rules_to_toml(definition: &Definition) -> Table {
    let lists = |map: &IndexMap<String, Vec<String>>| {
        section(map.iter().map(|(name, others)| (name.as_str(), Some(value(array(others))))))
    };
    let pairs =
        |map: &IndexMap<String, String>| section(map.iter().map(|(key, text)| (key.as_str(), Some(value(text)))));
    let rules = definition.resources.rules.iter().map(|rule| rule.as_written());
    let columns = &definition.columns;
    let permissions: indexmap::IndexSet<_> = definition.permissions.iter().collect();
    present([
        ("default_role", definition.default_role.as_ref().map(|name| value(&name.value))),
        ("guest_role", definition.guest_role.as_ref().map(|name| value(&name.value))),
        ("default_tenant", definition.default_tenant.as_ref().map(|name| value(&name.value))),
        ("loose_names", flag(definition.loose_names)),
        ("require_confine", flag(definition.require_confine)),
        ("parent_separator", definition.resources.separator.as_ref().map(value)),
        ("permissions", list(permissions)),
        ("allowed", section(definition.allowed.each().map(|(key, names)| (key, Some(value(array(names))))))),
        ("implied_by", lists(&definition.implied_by)),
        ("also_needs", lists(&definition.also_needs)),
        ("refused_with", lists(&definition.refused_with)),
        ("counts_with", lists(&definition.counts_with)),
        ("implied_unless", lists(&definition.implied_unless)),
        ("aliases", pairs(&definition.aliases)),
        ("parent_rules", section(rules.map(|(child, parent)| (child, Some(value(parent)))))),
        ("parents", pairs(&definition.resources.parents)),
        (
            "columns",
            section([
                ("known", list(&columns.known)),
                ("lists", list(&columns.lists)),
                ("variables", list(&columns.variables)),
                ("children", columns.children.as_ref().map(value)),
            ]),
        ),
    ])
}

/// What a role gives and takes, without who holds it.
pub(crate) fn role_to_toml(role: &Role) -> Table {
    let grants = role.grants.chunk_by(|a, b| a.within.is_some() && a.within == b.within).filter_map(grant_to_toml);
    let restrictions: InlineTable = role.restrictions.iter().map(|(name, filter)| (name, filter.to_string())).collect();
    let also_confine = role.also_confine.iter().map(|named| {
        let keys = [
            ("filter", Some(value(named.filter.to_string()))),
            ("binds", list(&named.binds)),
            ("own_grants_only", flag(named.own_grants_only)),
        ];
        (&named.name, present(keys).into_inline_table())
    });
    let hidden = |key| list(role.hidden.iter().filter(|field| field.key() == key).map(|field| &field.path.value));
    present([
        ("description", role.description.as_ref().map(value)),
        ("protected", flag(role.protected)),
        ("parent", role.parent.as_ref().map(|name| value(&name.value))),
        // An empty list is written too, so that the table never reads as a mere assignment.
        ("grant", Some(value(array(grants)))),
        ("refuse", list(role.refusals.iter().map(|rule| &rule.value))),
        ("restrict", role.restrict.as_ref().map(|filter| value(filter.to_string()))),
        ("tenant", role.tenant.as_ref().map(|names| value(array(names.iter().map(Text::to_string))))),
        ("confine", role.confine.as_ref().map(|filter| value(filter.to_string()))),
        ("also_confine", (!role.also_confine.is_empty()).then(|| value(InlineTable::from_iter(also_confine)))),
        ("hide", hidden("hide")),
        ("mask", hidden("mask")),
        ("restrictions", (!restrictions.is_empty()).then(|| value(restrictions))),
        ("max_duration", role.max_duration.as_ref().map(|limit| value(format_duration(limit.value)))),
        ("rate", role.rate.map(|rate| value(rate.to_string()))),
        ("max_in_flight", role.max_in_flight.as_ref().map(|limit| value(i64::from(limit.value)))),
        ("unrestricted", flag(role.unrestricted)),
        ("keeps_default", flag(role.keeps_default)),
        ("assigned_only", flag(role.assigned_only)),
        ("audit_reads", flag(role.audit_reads)),
    ])
}

/// Grants on the same resources.
fn grant_to_toml(grants: &[Grant]) -> Option<Value> {
    let first = grants.first()?;
    let Some(within) = &first.within else { return Some(first.permission.as_str().into()) };
    let names = |texts: &[Text]| Array::from_iter(texts.iter().map(Text::to_string));
    let table = present([
        ("permissions", Some(value(Array::from_iter(grants.iter().map(|grant| &grant.permission.value))))),
        ("on", Some(value(names(&within.on)))),
        ("except", (!within.except.is_empty()).then(|| value(names(&within.except)))),
        ("global", flag(within.global)),
    ]);
    Some(table.into_inline_table().into())
}

fn subjects_to_toml(assignments: &[&Assignment]) -> Table {
    // Beside an import that is only a warning, but in one file it would not load.
    let void = outlasted(assignments.iter().copied());
    let mut by_source = IndexMap::<_, Vec<&Subject>>::new();
    for assignment in assignments.iter().filter(|one| !void.iter().any(|(timed, _)| std::ptr::eq(*timed, **one))) {
        by_source.entry((assignment.from.as_ref(), assignment.until)).or_default().push(&assignment.subject);
    }
    let mut table = source_to_toml((None, None), &by_source.shift_remove(&(None, None)).unwrap_or_default());
    let others = by_source.iter().map(|(key, subjects)| source_to_toml(*key, subjects).into_inline_table());
    table.extend(present([("holders", list(others))]));
    table
}

/// The subjects of one source of identities, with one end.
fn source_to_toml((from, until): (Option<&String>, Option<Timestamp>), subjects: &[&Subject]) -> Table {
    let (mut users, mut groups, mut domains, mut claims) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for subject in subjects {
        match subject {
            Subject::User(name) => users.push(name),
            Subject::Group(name) => groups.push(name),
            Subject::Domain(name) => domains.push(name),
            Subject::Claims(wanted) => claims.push(InlineTable::from_iter(
                wanted.iter().map(|(path, values)| (path.to_string(), Array::from_iter(values))),
            )),
            Subject::Everyone => {}
        }
    }
    present([
        ("from", from.map(value)),
        ("users", list(users)),
        ("groups", list(groups)),
        ("domains", list(domains)),
        ("claims", list(claims)),
        ("everyone", flag(subjects.contains(&&Subject::Everyone))),
        ("until", until.map(|end| value(end.to_string()))),
    ])
}

fn present<'a>(entries: impl IntoIterator<Item = (&'a str, Option<Item>)>) -> Table {
    entries.into_iter().filter_map(|(key, item)| Some((key, item?))).collect()
}

fn section<'a>(entries: impl IntoIterator<Item = (&'a str, Option<Item>)>) -> Option<Item> {
    Some(present(entries)).filter(|table| !table.is_empty()).map(Item::Table)
}

fn flag(is_set: bool) -> Option<Item> {
    is_set.then(|| value(true))
}

fn list<V: Into<Value>>(values: impl IntoIterator<Item = V>) -> Option<Item> {
    Some(array(values)).filter(|array| !array.is_empty()).map(value)
}

/// A long list gets a line for each element.
fn array<V: Into<Value>>(values: impl IntoIterator<Item = V>) -> Array {
    let mut array = Array::from_iter(values);
    if array.len() > 1 && array.to_string().len() > 100 {
        array.iter_mut().for_each(|element| element.decor_mut().set_prefix("\n  "));
        array.set_trailing_comma(true);
        array.set_trailing("\n");
    }
    array
}
