//! A role as the fields of a form, and a form as an edit of a role.

use serde_json::{Map, Value, json};

use super::Fields;
use crate::admin::manage::{Edit, Holders, RoleView};
use crate::engine::route::encode_parameters;

/// Each key of a role that the form has a field for, with its label and how it is typed.
const FIELDS: [(&str, &str, Kind); 11] = [
    ("description", "Description", Kind::Text),
    ("grant", "Grants", Kind::Lines),
    ("refuse", "Refusals", Kind::Lines),
    ("parent", "Parent", Kind::Text),
    ("tenant", "Tenants", Kind::Lines),
    ("restrict", "Restrict its grants to", Kind::Text),
    ("confine", "Confine its holders to", Kind::Text),
    ("rate", "Rate", Kind::Text),
    ("max_in_flight", "Open requests", Kind::Number),
    ("users", "Users", Kind::Names),
    ("groups", "Groups", Kind::Names),
];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    Number,
    Lines,
    Names,
}

/// One field in two versions of a role.
pub(super) struct Versions {
    pub(super) label: &'static str,
    pub(super) theirs: String,
    pub(super) mine: String,
}

pub(super) fn has_field(key: &str) -> bool {
    FIELDS.iter().any(|(field, ..)| *field == key)
}

/// A list has one element on each line, and a table is written as inline TOML.
pub(super) fn values_of(view: &RoleView) -> Fields {
    let line = |value: &Value| match value {
        Value::String(text) => text.clone(),
        other => toml::Value::try_from(other).map(|value| value.to_string()).unwrap_or_default(),
    };
    let mut fields = Fields::default();
    for (key, value) in &view.role {
        let lines = value.as_array().map_or_else(|| vec![line(value)], |all| all.iter().map(line).collect());
        match FIELDS.iter().any(|(field, _, kind)| field == key && *kind == Kind::Names) {
            true => fields.set_names(key, lines.iter().map(String::as_str)),
            false => fields.set(key, lines.join("\n")),
        }
    }
    fields
}

/// The form as it is first shown. `base` remembers that, so that its author's changes can be told from anyone else's.
pub(super) fn unedited(view: Option<&RoleView>) -> Fields {
    let mut form = view.map(values_of).unwrap_or_default();
    let shown = FIELDS.iter().filter(|(.., kind)| *kind != Kind::Names).map(|(key, ..)| (*key, form.get(key)));
    form.set("base", encode_parameters(shown));
    form.set("name", view.map_or("", |view| &view.name));
    form.set("version", view.map_or(RoleView::ABSENT, |view| &view.version));
    form
}

/// The keys that the form has, and that differ from `before`.
fn changed<'a>(form: &'a Fields, before: &'a Fields) -> impl Iterator<Item = (&'static str, &'static str, Kind)> + 'a {
    FIELDS.into_iter().filter(|(key, ..)| form.has(key) && form.lines(key) != before.lines(key))
}

pub(super) fn differences(form: &Fields, view: Option<&RoleView>) -> Vec<Versions> {
    let theirs = view.map(values_of).unwrap_or_default();
    let versions = |(key, label, _)| Versions { label, theirs: theirs.get(key).into(), mine: form.get(key).into() };
    changed(form, &theirs).map(versions).collect()
}

/// The role as it now is, with only those fields of the form that its author has changed.
pub(super) fn rebased(form: &Fields, view: Option<&RoleView>) -> Fields {
    let mut merged = unedited(view);
    merged.set("name", form.get("name"));
    // A role that is gone can be made again from all of the form.
    let base = Fields::read(view.map(|_| form.get("base")));
    changed(form, &base).for_each(|(key, ..)| merged.set(key, form.get(key)));
    merged
}

/// `None` if the form has errors, which it then holds.
pub(super) fn edit_of(form: &mut Fields, view: Option<&RoleView>) -> Option<Edit> {
    let edit = match form.get("action") {
        "set" => Edit::Set(changes(form, view)),
        "remove" => Edit::Remove,
        "assign" => Edit::Assign(new_holders(form)),
        // A button names one holder, who may have a comma in their name.
        "unassign" => Edit::Unassign(Holders {
            users: form.lines("user"),
            groups: form.lines("group"),
            from: form.optional("from"),
            ..Holders::default()
        }),
        _ => {
            form.reject("", "the form names no action");
            return None;
        }
    };
    form.is_valid().then_some(edit)
}

/// `user` is a name as it is, and `users` what someone has typed.
pub(super) fn named(form: &Fields, kind: &str) -> Vec<String> {
    [form.lines(kind), form.names(&format!("to_{kind}s"))].concat()
}

fn new_holders(form: &mut Fields) -> Holders {
    let (users, groups) = (named(form, "user"), named(form, "group"));
    if users.is_empty() && groups.is_empty() {
        form.reject("to_users", "name a user or a group");
    }
    // A time has a colon or a dash, and a length of time has neither.
    let end = |text: &str| {
        if text.contains([':', '-']) { Holders::end(None, Some(text)) } else { Holders::end(Some(text), None) }
    };
    let until = form.parse("for", end).flatten();
    Holders { users, groups, from: form.optional("from"), until }
}

fn changes(form: &mut Fields, view: Option<&RoleView>) -> Map<String, Value> {
    let before = view.map(values_of).unwrap_or_default();
    let mut changes = Map::new();
    for (key, _, kind) in Vec::from_iter(changed(form, &before)) {
        let (lines, names) = (form.lines(key), form.names(key));
        let value = form.parse(key, |text| match kind {
            Kind::Text => Ok(json!(text)),
            Kind::Number => text.parse::<u32>().map(Value::from).map_err(|_| format!("`{text}` is not a whole number")),
            Kind::Lines => lines.into_iter().map(|line| element(key, line)).collect(),
            Kind::Names => Ok(json!(names)),
        });
        changes.insert(key.into(), value.unwrap_or_default());
    }
    changes
}

fn element(key: &str, line: String) -> Result<Value, String> {
    if key != "grant" || !line.starts_with('{') {
        return Ok(line.into());
    }
    let table =
        line.parse::<toml::Value>().map_err(|error| format!("`{line}` is not a TOML table: {}", error.message()))?;
    Ok(json!(table))
}

/// Puts each error in the config that would result beside the field that it is about.
pub(super) fn reject(form: &mut Fields, report: &crate::source::Report) {
    // Each error has the config parsed again.
    for error in report.errors().take(FIELDS.len()) {
        let field = error.place().keys().into_iter().find(|key| has_field(key) && form.has(key));
        form.reject(&field.unwrap_or_default(), error.summary());
    }
}
