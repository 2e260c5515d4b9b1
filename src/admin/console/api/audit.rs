//! The audit trail in the management API.

use std::io;

use http::header::LINK;
use http::{HeaderValue, StatusCode};
use serde_json::{Map, Value};

use super::{answer, body, page_size};
use crate::admin::console::audit::{self, FILTERS, Matches};
use crate::admin::console::{Fields, PageResult, Problem, reply};
use crate::admin::review::Search;
use crate::audit::Scan;
use crate::proxy::ConsoleRequest;

pub(super) fn records(request: &ConsoleRequest) -> PageResult {
    let mut query = Fields::of_query(request);
    let limit = page_size(&query, &[&FILTERS[..], &["limit", "before", "count", "format"]].concat(), 100)?;
    let (search, scan) = audit::search_of(&mut query);
    let counts = query.parse("count", str::parse::<bool>) == Some(true);
    if query.optional("format").is_some() && (query.has("limit") || counts) {
        query.reject("format", "an export holds every match, and takes no `limit` or `count`");
    }
    audit::check(&query)?;
    let export = audit::export(request, &query, &search, scan);
    let mut response = export.unwrap_or_else(|| page(request, query, &search, scan, (limit, counts)))?;
    if request.state.trail.is_stream() {
        response.headers_mut().insert("x-recent-only", HeaderValue::from_static("true"));
    }
    Ok(response)
}

fn page(
    request: &ConsoleRequest,
    mut query: Fields,
    search: &Search,
    scan: Scan,
    (limit, counts): (usize, bool),
) -> PageResult {
    let (mut matches, mut list) = (Matches::new(request, search, scan), vec![b'[']);
    let older = matches.page((limit, u64::MAX), |_, line| list.extend(line.iter().chain(b","))).map_err(problem)?;
    list.pop_if(|last| *last == b',');
    list.push(b']');
    let mut response = reply("application/json", list);
    if (counts || (older.is_none() && scan.before.is_none())) && matches.count(u64::MAX).map_err(problem)? {
        response.headers_mut().insert("x-total-count", matches.records.into());
    }
    if let Some(older) = older {
        // A time such as `1h` would move from page to page.
        for (name, time) in [("since", search.since), ("until", search.until)] {
            query.set(name, time.map(|time| time.to_string()).unwrap_or_default());
        }
        let next = audit::with_filters(&query, &[("limit", &limit.to_string()), ("before", &older.to_string())]);
        let link = format!("</api/v1/audit?{next}>; rel=\"next\"");
        response.headers_mut().insert(LINK, link.try_into().map_err(Problem::wrong)?);
    }
    Ok(response)
}

fn problem(error: io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::InvalidInput => Problem(StatusCode::GONE, error.to_string()),
        _ => error.into(),
    }
}

/// The answer to a question that names a `record`. `None` for any other.
pub(super) fn explain(request: &ConsoleRequest) -> Option<PageResult> {
    let question: Map<String, Value> = body(request).ok()?;
    let id = question.get("record")?.as_str().filter(|_| question.len() == 1);
    Some(match id {
        _ if !request.may("scopegate:audit:read", None) => {
            Err(Problem(StatusCode::FORBIDDEN, "a question about a `record` needs `scopegate:audit:read`".into()))
        }
        Some(id) => audit::explain(request, id).and_then(|explained| answer(&explained)),
        None => Err(Problem::wrong("`record` is the id of a request or a record, and the question has nothing else")),
    })
}
