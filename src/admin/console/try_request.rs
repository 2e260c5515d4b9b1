//! The page Try: the verdict on one request, which is never sent.

use askama::Template;
use http::Method;
use indexmap::IndexSet;

use super::access::{MAX_ROUTES, credentials};
use super::caller::{AskedCaller, chosen_api};
use super::page::{Layout, api_names, show};
use super::{Fields, PageResult, Problem};
use crate::admin::review::{Answer, Question, RequestLine, is_target};
use crate::config::Api;
use crate::engine::route::encode;
use crate::proxy::ConsoleRequest;

const METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];

#[derive(Template)]
#[template(path = "try.html")]
struct TryPage<'a> {
    frame: Layout,
    form: Fields,
    apis: Vec<&'a str>,
    methods: IndexSet<String>,
    /// Those of the API's routes, as suggestions.
    paths: IndexSet<String>,
    has_tenants: bool,
    asked: AskedCaller<'a>,
    /// The request as it was asked, and the answer.
    verdict: Option<(String, Answer)>,
}

pub(super) fn show_page(request: &ConsoleRequest) -> PageResult {
    let (mut form, credentials) = (Fields::of_query(request), credentials(request));
    let of_key = credentials.key(form.get("key")).and_then(|key| key.api.as_deref());
    let api = chosen_api(request, &mut form, of_key).ok_or_else(|| Problem::not_found("API"))?;
    let line = read_request(&mut form);
    let api = line.as_deref().and_then(|line| api_of_request(request, &mut form, "path", line, api)).unwrap_or(api);
    let tenant = read_tenant(&mut form, api);
    let caller = AskedCaller::read(request, &mut form, api, &credentials);

    let verdict = line.filter(|_| form.is_valid()).and_then(|line| {
        let (api, caller) = (Some(api.gate.name.clone()), caller.identity.clone());
        let question = Question { api, caller, request: Some(line.clone()), tenant, ..Question::default() };
        let answer = question.answer(&request.config, &credentials).map_err(|cause| form.reject("path", cause));
        Some((line, answer.ok()?))
    });
    let paths = api.gate.routes.iter().map(|route| format!("{}{}", api.gate.prefix, route.pattern.path()));
    show(&TryPage {
        frame: Layout::new(request, "Try", "Try a request"),
        apis: api_names(request),
        methods: METHODS.map(String::from).into_iter().chain(form.optional("method")).collect(),
        paths: paths.take(MAX_ROUTES).collect(),
        has_tenants: request.config.apis.iter().any(|api| api.gate.tenant_header.is_some()),
        asked: caller,
        verdict,
        form,
    })
}

/// A method that is typed or pasted before the path takes the place of the chosen one.
fn read_request(form: &mut Fields) -> Option<String> {
    let typed = form.optional("path")?;
    let (method, path) = match typed.split_once(' ') {
        Some((method, path)) if !is_target(method) && is_target(path.trim()) => (method.to_owned(), path.trim()),
        _ => (form.optional("method").unwrap_or_else(|| "GET".into()), typed.as_str()),
    };
    let Ok(method) = method.to_ascii_uppercase().parse::<Method>() else {
        form.reject(if path == typed { "method" } else { "path" }, format!("`{method}` is not a method"));
        return None;
    };
    form.set("method", method.as_str());
    form.set("path", path);
    Some(format!("{method} {path}"))
}

/// A full URL takes the place of the chosen API. `None` if the request in this field is wrong.
pub(super) fn api_of_request<'a>(
    request: &'a ConsoleRequest,
    form: &mut Fields,
    field: &str,
    line: &str,
    chosen: &'a Api,
) -> Option<&'a Api> {
    let line = RequestLine::typed(line).map_err(|cause| form.reject(field, cause)).ok()?;
    match line.leads_elsewhere(&request.config, &chosen.gate.name).as_deref() {
        None => return Some(chosen),
        Some([api]) => {
            form.set("api", &api.gate.name);
            return Some(api);
        }
        Some([]) => form.reject(field, "no API is served at this host and path"),
        Some(several) => {
            let names = Vec::from_iter(several.iter().map(|api| api.gate.name.as_str())).join(", ");
            form.reject("api", format!("several APIs have the URL's address, so choose one of {names}"));
        }
    }
    None
}

pub(super) fn read_tenant(form: &mut Fields, api: &Api) -> Option<String> {
    form.parse("tenant", |tenant| match api.gate.tenant_header {
        Some(_) => Ok(tenant.to_owned()),
        None => Err(format!("the API `{}` has no tenants", api.gate.name)),
    })
}
