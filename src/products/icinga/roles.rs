//! Turns the sections of `roles.ini` into roles and assignments.

use super::ini::{self, Entry, Section};
use super::{permissions, restrictions};
use crate::policy::{Assignment, Holder, Role};
use crate::products::{Import, Imported};
use crate::source::{Located, Report};

/// The keys that are not restrictions.
const KEYS: [&str; 6] = ["users", "groups", "parent", "permissions", "refusals", "unrestricted"];

pub(super) fn read(import: &mut Import, imported: &mut Imported) {
    let path = import.path.clone();
    let Some(source) = import.read(&path) else { return };
    let (policy, report) = (&mut imported.policy, &mut *import.report);
    let sections = ini::parse(&source, report);
    if sections.is_empty() {
        report
            .error(&path.place, format!("`{}` is empty: it defines no role", source.name()))
            .help("a role starts with a line such as `[operators]`");
    }
    for section in sections {
        policy.roles.push(read_role(section, &mut policy.assignments, report));
    }
    policy.loose_names = true;
    permissions::describe(policy);
    restrictions::describe(&mut policy.columns);
}

fn read_role(section: Section, assignments: &mut Vec<Assignment>, report: &mut Report) -> Role {
    let mut role = Role::new(section.name);
    for entry in section.entries.values() {
        match entry.key {
            "users" => assignments.extend(
                entry
                    .list(report)
                    .into_iter()
                    .filter_map(|name| Some(Assignment::new(&role.name, user(&name, report)?, &name.place))),
            ),
            "groups" => assignments.extend(entry.list(report).into_iter().map(|name| {
                warn_of_star(&name, report);
                Assignment::new(&role.name, Holder::Group(name.value), &name.place)
            })),
            "parent" => role.parent = parent(entry, report),
            "permissions" => {
                entry.list(report).into_iter().for_each(|name| permissions::grant(name, &mut role, report))
            }
            "refusals" => entry.list(report).into_iter().for_each(|name| permissions::refuse(name, &mut role, report)),
            "unrestricted" => role.unrestricted = is_unrestricted(entry, report),
            _ => restrictions::read(entry, &KEYS, &mut role, report),
        }
    }
    role
}

fn user(name: &Located<String>, report: &mut Report) -> Option<Holder> {
    if name.value == "*" {
        return Some(Holder::Everyone);
    }
    // Icinga Web turns the caller's `DOMAIN\name` into `name@DOMAIN`, and leaves the file's as it is.
    // In `DOMAIN\nick` and `DOMAIN\rob`, the backslash has already been taken for an escape.
    let written = name.replace('\n', "\\n").replace('\r', "\\r");
    if let Some((domain, local)) = written.split_once('\\') {
        report
            .warn(&name.place, format!("the user `{written}` matches nobody, and is left out"))
            .help(format!("write `{local}@{domain}`"));
        return None;
    }
    warn_of_star(name, report);
    Some(Holder::User(name.value.clone()))
}

fn warn_of_star(name: &Located<String>, report: &mut Report) {
    if name.contains('*') {
        report
            .warn(&name.place, format!("the star in `{}` is an ordinary character", name.escape_debug()))
            .help("only a lone `*` in `users` is a wildcard");
    }
}

fn parent(entry: &Entry, report: &mut Report) -> Option<Located<String>> {
    let name = entry.value();
    if name.is_empty() {
        report.error(&name.place, "`parent` is empty").help("name a role, or remove the line");
        return None;
    }
    Some(name)
}

fn is_unrestricted(entry: &Entry, report: &mut Report) -> bool {
    let flag = entry.value();
    match flag.to_ascii_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => return true,
        "" | "0" => {}
        _ => {
            let value = flag.escape_debug();
            report
                .error(&flag.place, format!("`unrestricted` is `{value}`, which Icinga Web takes as on"))
                .help("write `0` to keep restrictions, or `1` to lift them");
        }
    }
    false
}
