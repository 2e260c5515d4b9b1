//! Roles in the management API.

use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderValue, StatusCode};
use serde::Serialize;

use super::{answer, only_flag};
use crate::admin::console::{PageResult, Problem, with_status};
use crate::admin::manage::{Edit, RoleView, edit_role};
use crate::proxy::ConsoleRequest;

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    answer(&RoleView::all(&request.config, request.api(request.param(0))?))
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    let view = RoleView::of(&request.config, request.api(request.param(0))?, request.param(1))
        .ok_or_else(|| Problem::not_found("role"))?;
    tagged(&view, &view.version)
}

/// Whoever replaces, changes or removes a role must say which version they mean. With none they can only make one.
pub(super) fn change(request: &ConsoleRequest, edit: Edit) -> PageResult {
    let (api, name) = (request.api(request.param(0))?, request.param(1));
    let saves = !only_flag(request, "dry_run")?;
    let exists = api.gate.policy.role(name).is_some();
    let expected = match (request.headers.get(IF_MATCH), &edit) {
        (Some(tag), _) => Some(tag.to_str().unwrap_or_default().trim_matches('"')),
        (None, Edit::Assign(_) | Edit::Unassign(_)) => None,
        (None, _) if !exists || request.headers.contains_key(IF_NONE_MATCH) => Some(RoleView::ABSENT),
        (None, _) if !saves => None,
        (None, _) => {
            return Err(Problem(StatusCode::PRECONDITION_REQUIRED, "send the role's `version` in `If-Match`".into()));
        }
    };
    let edited = request.as_author(|author| {
        edit_role(&request.config.path, (Some(&api.gate.name), name), &edit, expected, saves, author)
    })?;
    if saves {
        request.state.reload_now();
    }
    let status = if saves && !exists { StatusCode::CREATED } else { StatusCode::OK };
    tagged(&edited, &edited.version).map(|response| with_status(status, response))
}

fn tagged(value: &impl Serialize, version: &str) -> PageResult {
    let mut response = answer(value)?;
    response.headers_mut().extend(HeaderValue::try_from(format!("\"{version}\"")).ok().map(|tag| (ETAG, tag)));
    Ok(response)
}
