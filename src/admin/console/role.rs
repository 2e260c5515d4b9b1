//! One role, and changing it: first the effect is shown, then it is saved.

use askama::Template;
use http::StatusCode;

use super::page::{Layout, Prose, show as render};
use super::role_form::{self, Versions};
use super::roles::why_no_edits;
use super::{Fields, PageResult, Problem, see_other, with_status};
use crate::admin::manage::{self, Edit, Edited, RoleView, edit_role};
use crate::config::{Api, SUBJECT_KEYS};
use crate::engine::route::{encode, encode_parameters};
use crate::proxy::ConsoleRequest;

const MAX_HOLDERS: usize = 200;
const MAX_DIFFERENCES: usize = 1000;

#[derive(Default, Template)]
#[template(path = "role.html")]
struct RolePage<'a> {
    frame: Layout,
    api: &'a str,
    view: Option<RoleView>,
    /// The definition.
    form: Fields,
    /// The form that gives the role to someone.
    giving: Fields,
    /// The sources whose names can be given the role, if there is a choice.
    sources: Vec<&'a str>,
    /// Why the role's definition cannot be changed. Its users and groups still may be.
    locked: Option<String>,
    /// Why nothing at all can be changed.
    read_only: Option<String>,
    /// Keys that the form has no field for, which it leaves as they are.
    others: String,
    has_tenants: bool,
    is_saved: bool,
    /// The role has changed since the page was first opened.
    is_outdated: bool,
    /// Where what was typed differs from the role as someone else has saved it.
    conflict: Option<Vec<Versions>>,
}

#[derive(Template)]
#[template(path = "preview.html")]
struct PreviewPage<'a> {
    frame: Layout,
    api: &'a str,
    /// It is sent again, to save exactly what was shown.
    form: Fields,
    values: Vec<Versions>,
    edit: Edit,
    edited: Edited,
    /// The policy has changed since the effect was last shown.
    is_repeated: bool,
    lacks_confirmation: bool,
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    let api = request.api(query.get("api"))?;
    let view = query
        .optional("name")
        .map(|name| RoleView::of(&request.config, api, &name).ok_or_else(|| Problem::not_found("role")));
    let mut page = RolePage { is_saved: query.has("saved"), ..RolePage::new(request, api, view.transpose()?) };
    match page.view {
        Some(_) => page.giving.set_names("to_users", query.optional("user").as_deref()),
        None => page.form.set_names("users", query.optional("user").as_deref()),
    }
    page.giving.set("from", query.get("from"));
    // On Back, a browser fetches the page anew and puts the old text into it. So the address says which version that
    // text was made from.
    if page.view.is_some() && page.locked.is_none() && request.is_session {
        let Some(version) = query.optional("version") else {
            let (query, version) = (request.query.as_deref().unwrap_or_default(), page.form.get("version"));
            return Ok(see_other(&format!("/role?version={}&{query}", encode(version))));
        };
        // The form may now show either version, so what it sends must match none.
        page.is_outdated = version != page.form.get("version");
        if page.is_outdated {
            page.form.set("version", "outdated");
        }
    }
    render(&page)
}

pub(super) fn change(request: &ConsoleRequest) -> PageResult {
    let (api, mut form) = (request.api(request.param(0))?, Fields::of_form(request));
    let [asks_to_save, goes_back, is_confirmed] = ["save", "back", "confirm"].map(|name| form.has(name));
    let is_reviewed = form.get("policy") == request.config.version;
    let needs_confirmation = form.has("lockout") && !is_confirmed;
    ["save", "back", "confirm", "lockout", "policy", "form_id"].into_iter().for_each(|name| form.remove(name));
    let (name, api_name) = (form.get("name").to_owned(), api.gate.name.as_str());
    let view = RoleView::of(&request.config, api, &name);
    if goes_back {
        return render(&RolePage::with_typed(request, api, view, form));
    }
    let Some(edit) = role_form::edit_of(&mut form, view.as_ref()) else {
        return Ok(with_status(StatusCode::BAD_REQUEST, render(&RolePage::with_typed(request, api, view, form))?));
    };
    // The effect that was shown holds only under the policy that it was worked out for.
    let saves = asks_to_save && is_reviewed && !needs_confirmation;
    let expected = Some(form.get("version")).filter(|_| !matches!(edit, Edit::Assign(_) | Edit::Unassign(_)));
    let edited = request.as_author(|author| {
        Ok(edit_role(&request.config.path, (Some(api_name), &name), &edit, expected, saves, author))
    })?;
    match edited {
        Ok(_) if saves => {
            request.state.reload_now();
            let page = if matches!(edit, Edit::Remove) { "roles" } else { "role" };
            Ok(see_other(&format!(
                "/{page}?{}",
                encode_parameters([("api", api_name), ("name", &name), ("saved", "1")])
            )))
        }
        Ok(edited) => {
            form.set("policy", &request.config.version);
            render(&PreviewPage {
                frame: Layout::new(request, "Roles", format!("Review the change to {name}")),
                api: api_name,
                values: role_form::differences(&form, view.as_ref()),
                form,
                edit,
                edited,
                is_repeated: asks_to_save && !is_reviewed,
                lacks_confirmation: asks_to_save && needs_confirmation,
            })
        }
        Err(error) => failed(request, api, view, form, error),
    }
}

/// The form comes back with what was typed.
fn failed(
    request: &ConsoleRequest,
    api: &Api,
    view: Option<RoleView>,
    mut form: Fields,
    error: manage::Error,
) -> PageResult {
    let (is_set, is_new) = (form.get("action") == "set", form.get("version") == RoleView::ABSENT);
    let mut conflict = None;
    match &error {
        manage::Error::Outdated if is_new => {
            form.reject("name", format!("the role `{}` exists already", form.get("name")))
        }
        manage::Error::Outdated if is_set || form.get("action") == "remove" => {
            conflict = Some(role_form::differences(&form, view.as_ref()));
            form = role_form::rebased(&form, view.as_ref());
            form.set("action", "set");
        }
        manage::Error::Invalid(report) => role_form::reject(&mut form, report),
        error => form.reject("", error),
    }
    if !is_set && view.is_none() {
        return Err(error.into());
    }
    let page = RolePage { conflict, ..RolePage::with_typed(request, api, view, form) };
    Ok(with_status(Problem::from(error).0, render(&page)?))
}

impl<'a> RolePage<'a> {
    fn new(request: &ConsoleRequest, api: &'a Api, view: Option<RoleView>) -> Self {
        let mut others = view.as_ref().map(|view| view.role.clone()).unwrap_or_default();
        others.retain(|key, _| !role_form::has_field(key) && !SUBJECT_KEYS.contains(&key.as_str()));
        let read_only = why_no_edits(request, &api.gate.name);
        let sources = api.sources.accepted.iter().map(|name| name.as_str()).filter(|name| !api.gate.policy.owns(name));
        Self {
            frame: Layout::new(request, "Roles", view.as_ref().map_or("New role", |view| &view.name)),
            api: &api.gate.name,
            form: role_form::unedited(view.as_ref()),
            sources: sources.collect(),
            locked: read_only.clone().or(view.as_ref().and_then(|view| view.locked.clone())),
            read_only,
            others: toml::to_string(&others).unwrap_or_default(),
            has_tenants: api.gate.tenant_header.is_some(),
            view,
            ..Self::default()
        }
    }

    /// The page has two forms, and the one that was not sent starts afresh.
    fn with_typed(request: &ConsoleRequest, api: &'a Api, view: Option<RoleView>, mut typed: Fields) -> Self {
        let view = view.filter(|_| typed.get("version") != RoleView::ABSENT);
        let mut page = Self::new(request, api, view);
        match typed.get("action") {
            "set" | "remove" => page.form = typed,
            "assign" => {
                for kind in ["user", "group"].into_iter().filter(|kind| typed.has(kind)).collect::<Vec<_>>() {
                    let names = role_form::named(&typed, kind);
                    typed.set_names(&format!("to_{kind}s"), names.iter().map(String::as_str));
                }
                page.giving = typed;
            }
            _ => typed.error("").into_iter().for_each(|error| page.giving.reject("", error)),
        }
        page
    }
}

impl PreviewPage<'_> {
    fn is_summary_whole(&self) -> bool {
        self.edited.summary.lines().iter().all(|line| line.is_whole())
    }
}
