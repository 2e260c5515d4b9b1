//! People in the management API.

use http::StatusCode;
use http::header::LINK;

use super::{MAX_PAGE, answer, page_size};
use crate::admin::console::{Fields, PageResult, Problem, people};
use crate::admin::manage::people::Offboarding;
use crate::engine::route::encode_parameters;
use crate::proxy::ConsoleRequest;

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    let limit = page_size(&query, &["q", "limit", "after"], MAX_PAGE)?;
    // A name may end in a space, so this one is not trimmed.
    let after = query.values.iter().find(|(name, _)| name == "after").map(|(_, value)| value);
    let mut all = people::load(request)?.list(query.get("q"));
    all.retain(|one| after.is_none_or(|after| one.name > *after));
    let has_more = all.len() > limit;
    all.truncate(limit);
    let mut response = answer(&all)?;
    let link = all.last().filter(|_| has_more).map(|last| {
        let next = encode_parameters([("q", query.get("q")), ("limit", &limit.to_string()), ("after", &last.name)]);
        format!("</api/v1/users?{next}>; rel=\"next\"")
    });
    response.headers_mut().extend(link.and_then(|link| Some((LINK, link.try_into().ok()?))));
    Ok(response)
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    let [] = flags(request, [])?;
    let all = people::load(request)?;
    let person = people::person(request, &all, request.param(0));
    if person.is_unknown() { Err(Problem(StatusCode::NOT_FOUND, person.not_found())) } else { answer(&person) }
}

pub(super) fn revoke(request: &ConsoleRequest) -> PageResult {
    let [is_dry_run, keep_made, is_confirmed] = flags(request, ["dry_run", "keep_made", "confirm"])?;
    let impact = people::revoke(request, Offboarding { name: request.param(0), keep_made, is_dry_run, is_confirmed })?;
    if !impact.done && !is_dry_run {
        let message = format!("nothing was revoked: {}; add `confirm=true` to do it", impact.lockouts.join("; "));
        return Err(Problem(StatusCode::CONFLICT, message));
    }
    answer(&impact)
}

pub(super) fn lift(request: &ConsoleRequest) -> PageResult {
    let [is_dry_run] = flags(request, ["dry_run"])?;
    answer(&people::lift(request, request.param(0), is_dry_run)?)
}

/// Anything else is refused, since a misspelt `dry_run`, or one in a body, would be a real run.
fn flags<const N: usize>(request: &ConsoleRequest, names: [&str; N]) -> Result<[bool; N], Problem> {
    let query = Fields::of_query(request);
    let is_valid = |(name, value): &(String, String)| {
        let is_once = query.values.iter().filter(|(other, _)| other == name).count() == 1;
        is_once && names.contains(&name.as_str()) && ["true", "false"].contains(&value.as_str())
    };
    if !query.values.iter().all(is_valid) || !matches!(request.body.trim_ascii(), b"" | b"{}") {
        let names = Vec::from_iter(names.map(|name| format!("`{name}`"))).join(", ");
        let takes =
            if N == 0 { "no parameter".into() } else { format!("only {names} in the query, as `true` or `false`") };
        return Err(Problem::wrong(format!("this takes no body, and {takes}")));
    }
    Ok(names.map(|name| query.get(name) == "true"))
}
