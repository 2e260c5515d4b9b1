//! The management API, as `assets/openapi.json` describes it.

mod audit;
mod candidate;
mod keys;
mod roles;
mod users;
mod who;

use std::collections::BTreeMap;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Response, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};

use super::{Fields, PageResult, Problem, access, reply, with_status};
use crate::admin::manage::Edit;
use crate::admin::review::Question;
use crate::config::ErrorBody;
use crate::proxy::{ConsoleRequest, Verdict};

const MAX_PAGE: usize = 1000;

pub(super) fn serve(request: &ConsoleRequest) -> Response<Bytes> {
    dispatch(request).unwrap_or_else(|Problem(status, message)| {
        let (content_type, body) = ErrorBody::default().fill(status, &message, &request.request_id);
        with_status(status, reply(content_type, body))
    })
}

fn dispatch(request: &ConsoleRequest) -> PageResult {
    let path = request.route.strip_prefix("/api/v1").unwrap_or_default();
    match (request.method.as_str(), path) {
        ("GET", "/openapi.json") => Ok(reply("application/json", include_str!("../assets/openapi.json"))),
        ("GET", "/status") => status(request),
        ("POST", "/explain") if let Some(explained) = audit::explain(request) => explained,
        ("POST", "/explain") => answer(
            &body::<Question>(request)?
                .answer(&request.config, &access::credentials(request))
                .map_err(Problem::wrong)?,
        ),
        ("GET", "/who") => who::list(request),
        ("GET", "/access") => access::export(request),
        ("GET", "/audit") => audit::records(request),
        ("GET", "/apis/{api}/candidate") => candidate::show(request),
        ("GET", "/apis/{api}/roles") => roles::list(request),
        ("GET", "/apis/{api}/roles/{name}") => roles::show(request),
        ("PUT", "/apis/{api}/roles/{name}") => roles::change(request, Edit::Replace(body(request)?)),
        ("PATCH", "/apis/{api}/roles/{name}") => roles::change(request, Edit::Set(body(request)?)),
        ("DELETE", "/apis/{api}/roles/{name}") => roles::change(request, Edit::Remove),
        ("POST", "/apis/{api}/roles/{name}/assign") => roles::change(request, Edit::Assign(body(request)?)),
        ("POST", "/apis/{api}/roles/{name}/unassign") => roles::change(request, Edit::Unassign(body(request)?)),
        ("GET", "/users") => users::list(request),
        ("GET", "/users/{name}") => users::show(request),
        ("POST", "/users/{name}/revoke") => users::revoke(request),
        ("POST", "/users/{name}/lift") => users::lift(request),
        ("GET", "/keys") => keys::list(request),
        ("POST", "/keys") => keys::create(request),
        ("POST", "/keys/{id}/rotate") => keys::rotate(request),
        ("DELETE", "/keys/{id}") => keys::revoke(request),
        _ => Err(Problem::not_found("operation")),
    }
}

fn status(request: &ConsoleRequest) -> PageResult {
    let (state, totals) = (&request.state, request.state.counters.totals());
    let apis = request.config.apis.iter().map(|api| {
        let count = |verdict| totals.get(&api.gate.name).map_or(0, |counts| counts.of(verdict));
        let decisions = BTreeMap::from(Verdict::ALL.map(|verdict| (verdict.as_str(), count(verdict))));
        let mode = if api.is_shadow() { "shadow" } else { "enforce" };
        json!({ "name": api.gate.name, "mode": mode, "decisions": decisions, "candidate": state.candidates.status(api) })
    });
    answer(&json!({
        "policy": request.config.version,
        "ready": state.unreadiness().is_none(),
        "warnings": Vec::from_iter(state.unreadiness().map(String::from).into_iter().chain(state.warnings())),
        "reloads": state.reloads(),
        "audit_head": state.trail.head(),
        "apis": Vec::from_iter(apis),
    }))
}

/// Also refuses a parameter that is not `known`, since a misspelt filter would look like an answer.
fn page_size(query: &Fields, known: &[&str], default: usize) -> Result<usize, Problem> {
    if let Some((name, _)) = query.values.iter().find(|(name, _)| !known.contains(&name.as_str())) {
        return Err(Problem::wrong(format!("unknown parameter `{name}`; there are {}", known.join(", "))));
    }
    let limit = query.optional("limit").map_or(Some(default), |limit| limit.parse().ok());
    limit
        .filter(|limit| (1..=MAX_PAGE).contains(limit))
        .ok_or_else(|| Problem::wrong(format!("`limit` is from 1 to {MAX_PAGE}")))
}

/// The value of a request's one optional parameter.
fn only_flag(request: &ConsoleRequest, flag: &str) -> Result<bool, Problem> {
    match Fields::of_query(request).values.as_slice() {
        [] => Ok(false),
        [(name, value)] if name == flag && ["true", "false"].contains(&value.as_str()) => Ok(value == "true"),
        _ => Err(Problem::wrong(format!("the only parameter is `{flag}`, which is `true` or `false`"))),
    }
}

/// No form of another site can send this type, and no key may stand twice.
fn body<T: serde::de::DeserializeOwned>(request: &ConsoleRequest) -> Result<T, Problem> {
    let kind = request.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
    if !kind.is_some_and(|kind| {
        ["application/json", "application/merge-patch+json"].contains(&kind.trim().to_ascii_lowercase().as_str())
    }) {
        return Err(Problem(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the body must be `application/json`".into()));
    }
    let json = crate::source::decode(&request.body).map_err(Problem::wrong)?;
    match crate::enforce::json::strict(json.as_bytes()).map_err(Problem::wrong)? {
        object @ Value::Object(_) => serde_json::from_value(object).map_err(Problem::wrong),
        _ => Err(Problem::wrong("the body is not a JSON object")),
    }
}

fn answer(value: &impl Serialize) -> PageResult {
    Ok(reply("application/json", serde_json::to_vec(value).map_err(std::io::Error::from)?))
}
