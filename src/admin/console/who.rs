//! The page Who can: the people, groups, keys and roles that may make a request, or use a permission.

use std::collections::BTreeSet;

use askama::Template;

use super::access::MAX_ROUTES;
use super::caller::chosen_api;
use super::page::{Layout, Prose, api_names, show};
use super::try_request::{api_of_request, read_tenant};
use super::{Fields, PageResult, Problem};
use crate::admin::review::{Directory, Grantee, Needs, Question, WhoCan, is_target, samples};
use crate::config::Api;
use crate::engine::route::encode;
use crate::proxy::ConsoleRequest;
use crate::source::closest;

/// In each section.
const MAX_ROWS: usize = 100;

/// Each title with its kinds of row. The last takes all others.
const SECTIONS: [(&str, &[&str]); 5] = [
    ("Anyone", &["shadow", "anonymous", "everyone", "tokens"]),
    ("People", &["user"]),
    ("Groups and claims", &["group", "domain", "claim", "combination"]),
    ("Keys", &["key"]),
    ("Roles and scopes", &[]),
];

#[derive(Template)]
#[template(path = "who.html")]
struct WhoPage<'a> {
    frame: Layout,
    form: Fields,
    apis: Vec<&'a str>,
    api: &'a str,
    has_tenants: bool,
    has_resources: bool,
    /// All that the field suggests.
    choices: Vec<String>,
    /// Those routes and permissions that have the words of the search, where it has no answer.
    routes: Vec<(String, Needs)>,
    permissions: Vec<&'a str>,
    is_cut: bool,
    found: Option<WhoCan>,
    sections: Vec<Section>,
    /// The parameters of the question, for links that ask it again.
    asked: String,
}

struct Section {
    title: &'static str,
    count: usize,
    rows: Vec<Grantee>,
}

pub(super) fn show_page(request: &ConsoleRequest) -> PageResult {
    let mut form = Fields::of_query(request);
    let api = chosen_api(request, &mut form, None).ok_or_else(|| Problem::not_found("API"))?;
    let (api, question) = read_question(request, &mut form, api);
    let mut found = None;
    if let Some(question) = question.filter(|_| form.is_valid()) {
        let directory = Directory::load(&request.config, request.visible())?;
        found = directory.who_can(&request.config, &question).map_err(|cause| form.reject("q", cause)).ok();
    }
    let has_anyone = found.as_ref().is_some_and(|found| !found.who.is_empty());
    let rows = found.as_mut().map(|found| std::mem::take(&mut found.who)).unwrap_or_default();
    let sections = if has_anyone { sections(rows, &form.get("name").to_lowercase()) } else { Vec::new() };

    let (all_routes, known) = (samples(api), BTreeSet::from_iter(api.gate.policy.known()));
    let words = form.get("q").to_lowercase();
    let mut routes = Vec::from_iter(all_routes.iter().filter(|route| route.has_words(api, &words)));
    let has_words = |name: &&str| words.split_whitespace().all(|word| name.to_lowercase().contains(word));
    let mut permissions = Vec::from_iter(known.iter().copied().filter(has_words));
    if routes.is_empty() && permissions.is_empty() {
        (routes, permissions) = (all_routes.iter().collect(), known.iter().copied().collect());
    }
    let lines = all_routes.iter().take(MAX_ROUTES).map(|route| route.line(api));
    let filled = form.values.iter().filter(|(name, value)| name != "name" && !value.is_empty());
    show(&WhoPage {
        frame: Layout::new(request, "Who can", "Who can do this?"),
        apis: api_names(request),
        api: &api.gate.name,
        has_tenants: request.config.apis.iter().any(|api| api.gate.tenant_header.is_some()),
        has_resources: api.gate.routes.iter().any(|route| route.options.resource.is_some()) || form.has("resource"),
        choices: lines.chain(known.iter().take(MAX_ROUTES).map(|name| (*name).into())).collect(),
        is_cut: routes.len().max(permissions.len()) > MAX_ROUTES,
        routes: routes.iter().take(MAX_ROUTES).map(|route| (route.line(api), route.needs(api))).collect(),
        permissions: permissions.into_iter().take(MAX_ROUTES).collect(),
        asked: crate::engine::route::encode_parameters(filled.cloned()),
        found,
        sections,
        form,
    })
}

/// The field `q` takes a request or a permission. A link says which it means, with `request` or `permission`.
fn read_question<'a>(request: &'a ConsoleRequest, form: &mut Fields, api: &'a Api) -> (&'a Api, Option<Question>) {
    let (line, permission) = (form.optional("request"), form.optional("permission"));
    let Some(text) = form.optional("q").or(line.clone()).or(permission.clone()) else { return (api, None) };
    ["request", "permission"].iter().for_each(|name| form.remove(name));
    form.set("q", &text);

    let is_request = line.is_some() || text.split_whitespace().take(2).any(is_target);
    let api = is_request.then(|| api_of_request(request, form, "q", &text, api)).flatten().unwrap_or(api);
    let (tenant, resource) = (read_tenant(form, api), form.optional("resource"));
    let question = Question { api: Some(api.gate.name.clone()), tenant, ..Question::default() };
    if is_request {
        if resource.is_some() {
            form.reject("resource", "a request names its own resource, so this goes only with a permission");
        }
        return (api, Some(Question { request: Some(text), ..question }));
    }
    // Whoever holds `*` has any word as a permission, so a slip would get an answer that looks right.
    let policy = &api.gate.policy;
    let mut granted =
        policy.definition().roles.iter().flat_map(|role| &role.grants).map(|grant| &grant.permission.value);
    let is_in_family = |rule: &String| match rule.strip_suffix('*') {
        Some(stem) => !stem.is_empty() && text.starts_with(stem),
        None => *rule == text,
    };
    if policy.known().all(|name| name != policy.current_name(&text)) && !granted.any(is_in_family) {
        let hint = closest(&text, policy.known()).map(|meant| format!("; did you mean `{meant}`?"));
        let hint = hint.unwrap_or_else(|| "; choose one below, or write a request such as `GET /alerts`".into());
        form.reject("q", format!("this API has no permission `{text}`{hint}"));
    }
    (api, Some(Question { permission: Some(text), resource, ..question }))
}

/// Those that have a row with this text in its name. What anyone may do is always shown.
fn sections(rows: Vec<Grantee>, text: &str) -> Vec<Section> {
    let mut sections = SECTIONS.map(|(title, _)| Section { title, count: 0, rows: Vec::new() });
    for row in rows {
        let at = SECTIONS.iter().position(|(_, kinds)| kinds.contains(&row.kind) || kinds.is_empty());
        let is_wanted = at == Some(0) || row.name.to_lowercase().contains(text);
        if let Some(section) = at.filter(|_| is_wanted).and_then(|at| sections.get_mut(at)) {
            section.count += 1;
            section.rows.extend((section.count <= MAX_ROWS).then_some(row));
        }
    }
    sections.into_iter().filter(|section| section.count > 0).collect()
}

/// A group's name as the field Groups takes it, even if it has a comma.
fn quoted(name: &str) -> String {
    let mut form = Fields::default();
    form.set_names("groups", [name]);
    form.get("groups").into()
}

impl WhoPage<'_> {
    fn has_nobody(&self) -> bool {
        self.found.as_ref().is_some_and(|found| found.nobody.is_some())
    }
}

impl Section {
    fn has_unknown_members(&self) -> bool {
        self.rows.iter().any(|row| row.members_unknown)
    }
}
