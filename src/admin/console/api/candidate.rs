//! What an API's candidate would have decided otherwise.

use http::StatusCode;

use super::{PageResult, Problem, answer};
use crate::admin::review::CandidateReport;
use crate::proxy::ConsoleRequest;

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    if request.query.as_ref().is_some_and(|query| !query.is_empty()) {
        return Err(Problem::wrong("this takes no parameter"));
    }
    let api = request.api(request.param(0))?;
    let none = || Problem(StatusCode::NOT_FOUND, format!("the API `{}` has no `candidate`", api.gate.name));
    answer(&CandidateReport::live(&request.state, api).ok_or_else(none)?)
}
