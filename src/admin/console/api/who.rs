//! Who may make a request, or use a permission.

use super::answer;
use crate::admin::console::{Fields, PageResult, Problem};
use crate::admin::review::{Directory, Question, RequestLine};
use crate::proxy::ConsoleRequest;

const PARAMETERS: [&str; 7] = ["api", "host", "request", "permission", "resource", "parent", "tenant"];

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    if let Some((name, _)) = query.values.iter().find(|(name, _)| !PARAMETERS.contains(&name.as_str())) {
        return Err(Problem::wrong(format!("unknown parameter `{name}`; there are {}", PARAMETERS.join(", "))));
    }
    let [api, host, line, permission, resource, parent, tenant] = PARAMETERS.map(|name| query.optional(name));
    if line.is_some() == permission.is_some() {
        return Err(Problem::wrong("give either `request` or `permission`"));
    }
    if (resource.is_some() && permission.is_none()) || (parent.is_some() && resource.is_none()) {
        return Err(Problem::wrong("`resource` goes with `permission`, and `parent` with `resource`"));
    }
    line.as_deref().map(RequestLine::typed).transpose().map_err(Problem::wrong)?;
    let question = Question { api, host, request: line, permission, resource, parent, tenant, ..Question::default() };
    let directory = Directory::load(&request.config, request.visible())?;
    answer(&directory.who_can(&request.config, &question).map_err(Problem::wrong)?)
}
