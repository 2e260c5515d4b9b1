//! The page Access: roles by routes, or one caller's access, and the export of all access.

use std::sync::Arc;

use askama::Template;
use jiff::Timestamp;

use super::caller::{AskedCaller, chosen_api};
use super::page::{Layout, api_names, show};
use super::{Fields, PageResult, Problem};
use crate::admin::manage;
use crate::admin::review::{
    AccessTable, Credentials, Directory, Extent, Needs, TableFormat, placeholder_caller, samples,
};
use crate::engine::caller::KEYS;
use crate::engine::policy::Principal;
use crate::engine::route::encode;
use crate::proxy::ConsoleRequest;

const MAX_ROLES: usize = 30;
pub(super) const MAX_ROUTES: usize = 500;

#[derive(Template)]
#[template(path = "access.html")]
struct AccessPage<'a> {
    frame: Layout,
    form: Fields,
    apis: Vec<&'a str>,
    asked: AskedCaller<'a>,
    api: &'a str,
    /// The roles that the caller holds and how, where one caller is asked about.
    held: Option<Vec<(String, String)>>,
    /// Each name, and whether it is a role's.
    columns: Vec<(String, bool)>,
    rows: Vec<RouteRow>,
    public_routes: Vec<String>,
    /// What did not fit.
    cuts: Vec<String>,
    /// What an export would leave out for this visitor.
    omitted: Vec<String>,
}

struct RouteRow {
    line: String,
    needs: Needs,
    cells: Vec<Extent>,
}

pub(super) fn matrix(request: &ConsoleRequest) -> PageResult {
    let (mut form, credentials) = (Fields::of_query(request), credentials(request));
    let of_key = credentials.key(form.get("key")).and_then(|key| key.api.as_deref());
    let api = chosen_api(request, &mut form, of_key).ok_or_else(|| Problem::not_found("API"))?;
    let (policy, caller) = (&api.gate.policy, AskedCaller::read(request, &mut form, api, &credentials));
    let mut cuts = Vec::new();
    let mut note_cut = |count: usize, most: usize, what: &str| {
        cuts.extend((count > most).then(|| format!("the first {most} of {count} {what}")));
    };

    let (anyone, named) = (placeholder_caller(api, KEYS), form.get("named").to_lowercase());
    let mut columns: Vec<((String, bool), Principal)> = Vec::new();
    if let Some(found) = &caller.found {
        let name = caller.user.clone().unwrap_or_else(|| "This caller".into());
        columns.push(((name, false), policy.principal(Some(found))));
    } else if caller.identity.is_none() && form.is_valid() {
        let roles = policy.definition().roles.iter().filter(|role| role.name.to_lowercase().contains(&named));
        note_cut(roles.clone().count(), MAX_ROLES, "roles");
        let roles = roles.take(MAX_ROLES);
        columns.extend(roles.map(|role| ((role.name.value.clone(), true), policy.principal_of(role, Some(&anyone)))));
        let guest = Some(policy.principal(None)).filter(|guest| guest.roles().next().is_some());
        columns.extend(guest.map(|guest| (("(no credential)".into(), false), guest)));
    }

    let routes = samples(api).into_iter().filter(|sample| sample.has_words(api, form.get("route")));
    let (public, guarded): (Vec<_>, Vec<_>) = routes.partition(|sample| sample.is_public(api));
    note_cut(guarded.len(), MAX_ROUTES, "routes");
    note_cut(public.len(), MAX_ROUTES, "public routes");
    let rows = guarded.iter().take(MAX_ROUTES).map(|route| RouteRow {
        line: route.line(api),
        needs: route.needs(api),
        cells: columns.iter().map(|(_, held)| route.extent(api, held)).collect(),
    });
    let rows = rows.collect();
    let held = columns.first().filter(|_| caller.found.is_some()).map(|(_, principal)| {
        principal.roles().map(|(role, via)| (role.name.value.clone(), via.to_string())).collect()
    });
    let columns = columns.into_iter().map(|(heading, _)| heading).collect();
    show(&AccessPage {
        frame: Layout::new(request, "Access", "Access"),
        apis: api_names(request),
        api: &api.gate.name,
        public_routes: public.iter().take(MAX_ROUTES).map(|route| route.line(api)).collect(),
        omitted: request.visible().omitted(request.config.all_apis()),
        asked: caller,
        held,
        rows,
        columns,
        cuts,
        form,
    })
}

/// The download of the page, and the reply of the management API.
pub(super) fn export(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    if let Some((name, _)) = query.values.iter().find(|(name, _)| name != "api" && name != "format") {
        return Err(Problem::wrong(format!("unknown parameter `{name}`; there are api, format")));
    }
    let (format, extension, content_type) = match query.get("format") {
        "" | "json" => (TableFormat::Json, "json", "application/json"),
        "csv" => (TableFormat::Csv, "csv", "text/csv; charset=utf-8"),
        _ => return Err(Problem::wrong("`format` is `csv` or `json`")),
    };
    let api = query.optional("api").map(|name| request.api(&name)).transpose()?;
    let (config, directory) = (Arc::clone(&request.config), Directory::load(&request.config, request.visible())?);
    let is_complete = AccessTable { config: &config, api, directory: &directory }.omitted().is_empty();
    let (api, day) = (api.map(|api| api.gate.name.clone()), Timestamp::now().strftime("%F").to_string());
    let name = [Some("access"), api.as_deref(), Some(&day), (!is_complete).then_some("incomplete")];
    let name = format!("{}.{extension}", Vec::from_iter(name.into_iter().flatten()).join("-"));
    Ok(request.download(AccessTable::EVENT, &name, content_type, move |out| {
        let api = api.and_then(|name| config.api(&name));
        AccessTable { config: &config, api, directory: &directory }.write(format, out)
    })?)
}

/// A question about a key or a sighting would show its user and its rights, so it takes the permission to read those.
pub(super) fn credentials(request: &ConsoleRequest) -> Credentials {
    Credentials::or_unreadable(manage::key_store(&request.config)).limited_to(request.visible())
}
