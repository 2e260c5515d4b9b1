//! This replica's audit trail, page by page.

mod matches;
mod record;

use std::cmp::Reverse;

use askama::Template;
use http::{HeaderValue, StatusCode};

use self::matches::{DECISIONS, GLANCE_BYTES};
pub(super) use self::matches::{FILTERS, Matches, check, export, search_of, with_filters};
pub(super) use self::record::{explain, show as record};
use super::page::{Layout, api_names, show};
use super::{Fields, PageResult, with_status};
use crate::audit::{Cursor, Stored};
use crate::proxy::ConsoleRequest;

const MAX_ROWS: usize = 100;

#[derive(Template)]
#[template(path = "audit.html")]
struct List<'a> {
    frame: Layout,
    query: Fields,
    apis: Vec<&'a str>,
    /// The query's filters alone, for links.
    filters: String,
    is_stream: bool,
    rows: Vec<Row>,
    found: Option<Found>,
    /// Why the search did not come to its end.
    fault: Option<String>,
}

struct Found {
    records: u64,
    requests: u64,
    /// If not all were counted, the query that does so.
    count_link: Option<String>,
    older_link: Option<String>,
    newest: String,
}

#[derive(Template)]
#[template(path = "audit_rows.html")]
struct Rows {
    rows: Vec<Row>,
}

pub(super) struct Row {
    id: String,
    time: String,
    verdict: String,
    user: String,
    is_unverified: bool,
    api: String,
    event: String,
    what: String,
    /// Of a denial.
    reason: String,
    status: String,
}

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let mut query = Fields::of_query(request);
    query.remove("after");
    let ((search, scan), mut rows) = (search_of(&mut query), Vec::new());
    let (mut found, mut fault) = (None, query.error("before").map(String::from));
    if query.is_valid() {
        if let Some(download) = export(request, &query, &search, scan) {
            return download;
        }
        request.state.trail.catch_up();
        let mut matches = Matches::new(request, &search, scan);
        match page(&mut matches, u64::MAX, &mut rows) {
            Ok(older) => {
                let newest = matches.scanned.newest.map(|cursor| cursor.to_string()).unwrap_or_default();
                let counted = matches.count(if query.get("count") == "true" { u64::MAX } else { GLANCE_BYTES });
                let is_whole = counted.map_err(|error| fault = Some(error.to_string())) == Ok(true);
                found = Some(Found {
                    records: matches.records,
                    requests: matches.requests,
                    count_link: (!is_whole)
                        .then(|| with_filters(&query, &[("before", query.get("before")), ("count", "true")])),
                    older_link: older.map(|older| with_filters(&query, &[("before", &older.to_string())])),
                    newest,
                });
            }
            Err(error) => fault = Some(error.to_string()),
        }
    }
    // An API that has left the config is still in the trail.
    let (mut apis, chosen) = (api_names(request), query.get("api").to_owned());
    if !chosen.is_empty() && !apis.contains(&chosen.as_str()) {
        apis.push(&chosen);
    }
    let status = if query.is_valid() { StatusCode::OK } else { StatusCode::BAD_REQUEST };
    let (frame, filters) = (Layout::new(request, "Audit", "Audit trail"), with_filters(&query, &[]));
    let is_stream = request.state.trail.is_stream();
    Ok(with_status(status, show(&List { frame, query, apis, filters, is_stream, rows, found, fault })?))
}

/// The rows that have come since `after`, for `console.js`. Only that much of the trail is read.
pub(super) fn rows(request: &ConsoleRequest) -> PageResult {
    let mut query = Fields::of_query(request);
    let ((search, scan), mut rows) = (search_of(&mut query), Vec::new());
    check(&query)?;
    let mut matches = Matches::new(request, &search, scan);
    let (older, newest) = (page(&mut matches, GLANCE_BYTES, &mut rows)?, matches.scanned.newest);
    let is_whole = matches.count(GLANCE_BYTES)?;
    let headers = [
        ("x-newest", newest.map(|newest| newest.to_string())),
        ("x-older", older.map(|older| with_filters(&query, &[("before", &older.to_string())]))),
        ("x-counted", is_whole.then(|| if matches.scanned.has_met_after { "new" } else { "all" }.into())),
        ("x-records", Some(matches.records.to_string())),
        ("x-requests", Some(matches.requests.to_string())),
    ];
    let mut response = show(&Rows { rows })?;
    for (name, value) in headers {
        value
            .and_then(|value| HeaderValue::try_from(value).ok())
            .map(|value| response.headers_mut().insert(name, value));
    }
    Ok(response)
}

/// On a failure, `rows` has those that were found before it.
fn page(matches: &mut Matches, bytes: u64, rows: &mut Vec<Row>) -> std::io::Result<Option<Cursor>> {
    let mut found = Vec::new();
    let older = matches.page((MAX_ROWS, bytes), |record, _| found.push((record.time, Row::of(record))));
    // Each worker hands in its records in batches, so the trail is only nearly in order of time.
    found.sort_by_key(|(time, _)| Reverse(*time));
    rows.extend(found.into_iter().map(|(_, row)| row));
    older
}

impl Row {
    pub(super) fn of(record: &Stored) -> Self {
        let named =
            record.resource.kind.as_ref().zip(record.resource.id.as_ref()).map(|(kind, id)| format!("{kind} {id}"));
        let what = match record.request.method.is_empty() {
            true => named.unwrap_or_else(|| format!("{:.200}", record.message)),
            false => format!("{} {:.200}", record.request.method, record.host_and_target().1),
        };
        let is_denial = record.extra.decision == "deny" && !record.extra.summary;
        Self {
            id: record.id.to_string(),
            time: record.time.strftime("%F %T").to_string(),
            verdict: record.verdict().into(),
            user: record.user.id.clone().unwrap_or_default(),
            is_unverified: record.extra.unverified,
            api: record.extra.api.clone().unwrap_or_default(),
            event: record.event.to_string(),
            what,
            reason: if is_denial { format!("{:.200}", record.extra.reason) } else { String::new() },
            status: record.extra.status.map(|status| status.to_string()).unwrap_or_default(),
        }
    }
}
