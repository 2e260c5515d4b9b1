//! The roles, and changing one: first the effect is shown, then it is saved.

use askama::Template;
use http::StatusCode;
use serde_json::{Map, Value, json};

use super::page::{Layout, Prose, api_names, show as render};
use super::{Fields, PageResult, Problem, see_other, with_status};
use crate::admin::manage::{Edit, Edited, Holders, RoleView, edit_role};
use crate::engine::route::{encode, encode_parameters};
use crate::proxy::ConsoleRequest;
use crate::source::why_read_only;

const TEXT_FIELDS: [&str; 5] = ["description", "parent", "restrict", "confine", "rate"];
const LIST_FIELDS: [&str; 5] = ["grant", "refuse", "tenant", "users", "groups"];
const MAX_ROWS: usize = 500;

#[derive(Template)]
#[template(path = "roles.html")]
struct RolesPage<'a> {
    frame: Layout,
    query: Fields,
    apis: Vec<&'a str>,
    api: &'a str,
    /// Each with its fields as the form has them.
    roles: Vec<(Fields, RoleView)>,
    is_truncated: bool,
    locked: Option<String>,
}

#[derive(Default, Template)]
#[template(path = "role.html")]
struct RolePage<'a> {
    frame: Layout,
    api: &'a str,
    view: Option<RoleView>,
    form: Fields,
    /// Why the role's definition cannot be changed. Its users and groups still may be.
    locked: Option<String>,
    /// Why nothing at all can be changed.
    read_only: Option<String>,
    /// Keys that the form has no field for, which it leaves as they are.
    others: String,
    has_tenants: bool,
    is_saved: bool,
    error: Option<String>,
}

#[derive(Template)]
#[template(path = "preview.html")]
struct PreviewPage<'a> {
    frame: Layout,
    api: &'a str,
    /// It is sent again, to save exactly what was shown.
    form: Fields,
    edited: Edited,
    /// The policy has changed since the effect was last shown.
    is_repeated: bool,
}

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    let api = request.api(query.get("api"))?;
    let mut views = RoleView::all(&request.config, api);
    views.retain(|view| [&view.name].into_iter().chain(&view.holders).any(|text| text.contains(query.get("named"))));
    let (name, is_truncated) = (api.gate.name.as_str(), views.len() > MAX_ROWS);
    let roles = views.into_iter().take(MAX_ROWS).map(|view| (fields_of(&view), view)).collect();
    let (frame, apis) = (Layout::new(request, "Roles", "Roles"), api_names(request));
    render(&RolesPage { frame, query, apis, api: name, roles, is_truncated, locked: why_no_edits(request, name) })
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    let api = request.api(query.get("api"))?;
    let view = query
        .optional("name")
        .map(|name| RoleView::of(&request.config, api, &name).ok_or_else(|| Problem::not_found("role")));
    let view = view.transpose()?;
    let form = view.as_ref().map_or_else(|| Fields::from_iter([("version", RoleView::ABSENT)]), fields_of);
    render(&RolePage {
        is_saved: query.optional("saved").is_some(),
        ..RolePage::new(request, &api.gate.name, view, form)
    })
}

pub(super) fn change(request: &ConsoleRequest) -> PageResult {
    let (api, mut form) = (request.api(request.param(0))?, Fields::of_form(request));
    let (name, action) = (form.get("name").to_owned(), form.get("action").to_owned());
    let (view, api) = (RoleView::of(&request.config, api, &name), api.gate.name.as_str());
    // The effect that was shown holds only under the policy that it was worked out for.
    let is_confirmed = form.optional("save").is_some();
    let saves = is_confirmed && form.get("policy") == request.config.version;
    let expected = Some(form.get("version")).filter(|_| action != "assign");
    let edited = edit_of(&form, view.as_ref()).and_then(|edit| {
        request.as_author(|author| edit_role(&request.config.path, (Some(api), &name), &edit, expected, saves, author))
    });
    let is_new = form.get("version") == RoleView::ABSENT;
    match edited {
        Ok(_) if saves => {
            request.state.reload_now();
            let page = if action == "remove" { "roles" } else { "role" };
            Ok(see_other(&format!("/{page}?{}", encode_parameters([("api", api), ("name", &name), ("saved", "1")]))))
        }
        Ok(edited) => {
            ["save", "form_id"].into_iter().for_each(|name| form.remove(name));
            form.set("policy", &request.config.version);
            let frame = Layout::new(request, "Roles", format!("Review the change to {name}"));
            render(&PreviewPage { frame, api, form, edited, is_repeated: is_confirmed })
        }
        // The form comes back with what was typed.
        Err(Problem(status, error)) if action == "set" => {
            let is_taken = is_new && status == StatusCode::PRECONDITION_FAILED;
            let error = Some(if is_taken { format!("the role `{name}` exists already") } else { error });
            let page = RolePage { error, ..RolePage::new(request, api, view.filter(|_| !is_new), form) };
            Ok(with_status(status, render(&page)?))
        }
        Err(problem) => Err(problem),
    }
}

fn edit_of(form: &Fields, view: Option<&RoleView>) -> Result<Edit, Problem> {
    match form.get("action") {
        "set" => changes(form, view).map(Edit::Set),
        "remove" => Ok(Edit::Remove),
        "assign" => Ok(Edit::Assign(Holders {
            users: form.lines("user"),
            groups: form.lines("group"),
            from: form.optional("from"),
            until: None,
        })),
        _ => Err(Problem::wrong("the form names no action")),
    }
}

impl<'a> RolePage<'a> {
    fn new(request: &ConsoleRequest, api: &'a str, view: Option<RoleView>, form: Fields) -> Self {
        let has_field = |key: &str| TEXT_FIELDS.contains(&key) || LIST_FIELDS.contains(&key);
        let mut others = view.as_ref().map(|view| view.role.clone()).unwrap_or_default();
        others.retain(|key, _| !has_field(key));
        let others = toml::to_string(&others).unwrap_or_default();
        let frame = Layout::new(request, "Roles", view.as_ref().map_or("New role", |view| &view.name));
        let read_only = why_no_edits(request, api);
        let locked = read_only.clone().or(view.as_ref().and_then(|view| view.locked.clone()));
        let has_tenants = request.config.api(api).is_some_and(|api| api.gate.tenant_header.is_some());
        Self { frame, api, view, form, locked, read_only, others, has_tenants, ..Self::default() }
    }
}

/// Why the caller can change no role of this API.
fn why_no_edits(request: &ConsoleRequest, api: &str) -> Option<String> {
    let may = request.may("scopegate:roles:write", Some(&format!("api:{api}")));
    why_read_only(&request.config.path)
        .or_else(|| (!may).then(|| "you lack `scopegate:roles:write` for this API".into()))
}

/// The role as form fields. A list has one element on each line, and a table is written as inline TOML.
fn fields_of(view: &RoleView) -> Fields {
    let line = |value: &Value| match value {
        Value::String(text) => text.clone(),
        other => toml::Value::try_from(other).map(|value| value.to_string()).unwrap_or_default(),
    };
    let text = |value: &Value| {
        value.as_array().map_or_else(|| line(value), |all| all.iter().map(line).collect::<Vec<_>>().join("\n"))
    };
    let own = [("name".into(), view.name.clone()), ("version".into(), view.version.clone())];
    view.role.iter().map(|(key, value)| (key.clone(), text(value))).chain(own).collect()
}

/// The fields that the form has, and that differ from the role's.
fn changes(form: &Fields, view: Option<&RoleView>) -> Result<Map<String, Value>, Problem> {
    let before = view.map(fields_of).unwrap_or_default();
    let differs = |key: &&str| form.has(key) && form.lines(key) != before.lines(key);
    let element = |key: &str, line: String| match key == "grant" && line.starts_with('{') {
        true => line
            .parse::<toml::Value>()
            .map(|table| json!(table))
            .map_err(|error| Problem::wrong(format!("`{line}` is not a TOML table: {}", error.message()))),
        false => Ok(line.into()),
    };
    let mut changes =
        Map::from_iter(TEXT_FIELDS.into_iter().filter(differs).map(|key| (key.into(), form.optional(key).into())));
    for key in LIST_FIELDS.into_iter().filter(differs) {
        let elements = form.lines(key).into_iter().map(|line| element(key, line)).collect::<Result<Vec<_>, _>>()?;
        changes.insert(key.into(), if elements.is_empty() { Value::Null } else { elements.into() });
    }
    Ok(changes)
}
