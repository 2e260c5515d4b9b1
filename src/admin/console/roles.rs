//! The list of an API's roles.

use askama::Template;

use super::page::{Layout, Prose, api_names, show};
use super::role_form::values_of;
use super::{Fields, PageResult};
use crate::admin::manage::RoleView;
use crate::engine::route::encode;
use crate::proxy::ConsoleRequest;
use crate::source::why_read_only;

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
    total: usize,
    locked: Option<String>,
}

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    let api = request.api(query.get("api"))?;
    let (mut views, wanted) = (RoleView::all(&request.config, api), query.get("named").to_lowercase());
    views.retain(|view| {
        let said =
            ["description", "grant", "refuse"].into_iter().filter_map(|key| Some(view.role.get(key)?.to_string()));
        said.chain([view.name.clone()])
            .chain(view.holders.iter().cloned())
            .any(|text| text.to_lowercase().contains(&wanted))
    });
    let (name, total) = (api.gate.name.as_str(), views.len());
    let roles = views.into_iter().take(MAX_ROWS).map(|view| (values_of(&view), view)).collect();
    let (frame, apis) = (Layout::new(request, "Roles", "Roles"), api_names(request));
    show(&RolesPage { frame, query, apis, api: name, roles, total, locked: why_no_edits(request, name) })
}

/// Why the caller can change no role of this API.
pub(super) fn why_no_edits(request: &ConsoleRequest, api: &str) -> Option<String> {
    let may = request.may("scopegate:roles:write", Some(&format!("api:{api}")));
    why_read_only(&request.config.path)
        .or_else(|| (!may).then(|| "you lack `scopegate:roles:write` for this API".into()))
}
