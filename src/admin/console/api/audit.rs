//! The audit trail in the management API.

use super::page_size;
use crate::admin::console::{Fields, PageResult, audit, reply};
use crate::proxy::ConsoleRequest;

const AUDIT_PARAMETERS: [&str; 10] =
    ["user", "api", "permission", "resource", "decision", "event", "id", "since", "until", "limit"];

pub(super) fn records(request: &ConsoleRequest) -> PageResult {
    let (query, mut lines) = (Fields::of_query(request), Vec::new());
    let limit = page_size(&query, &AUDIT_PARAMETERS, 100)?;
    audit::recent(request, &audit::search(&query)?, limit, |_, line| lines.push(line.to_vec()))?;
    Ok(reply("application/json", [b"[", lines.join(&b',').as_slice(), b"]"].concat()))
}
