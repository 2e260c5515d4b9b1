//! Finds, counts and exports the records of this replica, for the pages and the API alike.
//!
//! A search lets other requests go first now and then, so whoever starts one must hold no lock.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::admin::console::{Fields, PageResult, Problem};
use crate::admin::review::{RecordFormat, RecordWriter, Search, is_backwards, parse_time_range};
use crate::audit::{Cursor, Scan, Scanned, Stored};
use crate::engine::policy::covers;
use crate::engine::route::encode_parameters;
use crate::proxy::ConsoleRequest;

pub(in crate::admin::console) const FILTERS: [&str; 10] =
    ["user", "key", "api", "permission", "resource", "decision", "event", "id", "since", "until"];
pub(super) const DECISIONS: [&str; 3] = ["deny", "allow", "shadow"];
/// So much of the trail is read for a figure that nobody has asked for.
pub(super) const GLANCE_BYTES: u64 = 64 << 20;
const MAX_PAGE_BYTES: usize = 8 << 20;
const TURN_TIME: Duration = Duration::from_millis(10);

/// A search, and how far it has come.
pub(in crate::admin::console) struct Matches<'a> {
    request: &'a ConsoleRequest,
    search: &'a Search,
    scan: Scan,
    pub(in crate::admin::console) records: u64,
    /// Those that the records stand for.
    pub(super) requests: u64,
    /// Of the last read.
    pub(super) scanned: Scanned,
}

impl<'a> Matches<'a> {
    pub(in crate::admin::console) fn new(request: &'a ConsoleRequest, search: &'a Search, scan: Scan) -> Self {
        Self { request, search, scan, records: 0, requests: 0, scanned: Scanned::default() }
    }

    /// Shows `take` up to `limit` records from up to `bytes` of the trail. Returns where the next page begins.
    pub(in crate::admin::console) fn page(
        &mut self,
        (mut limit, bytes): (usize, u64),
        mut take: impl FnMut(&Stored, &[u8]),
    ) -> io::Result<Option<Cursor>> {
        let mut size = 0;
        self.read(self.scan, bytes, |record, line| {
            let has_room = limit > 0 && size < MAX_PAGE_BYTES;
            if has_room {
                (limit, size) = (limit - 1, size + line.len());
                take(record, line);
            }
            has_room
        })?;
        Ok(self.scanned.rest)
    }

    /// Counts those after the page too, in up to `bytes` of the trail. Returns whether that was all.
    pub(in crate::admin::console) fn count(&mut self, bytes: u64) -> io::Result<bool> {
        if let before @ Some(_) = self.scanned.rest {
            self.read(Scan { before, in_any_order: true, ..self.scan }, bytes, |_, _| true)?;
        }
        Ok(self.scanned.rest.is_none())
    }

    fn read(&mut self, scan: Scan, bytes: u64, mut take: impl FnMut(&Stored, &[u8]) -> bool) -> io::Result<()> {
        let take = |record: &Stored, line: &[u8]| {
            let is_taken = take(record, line);
            if is_taken {
                (self.records, self.requests) = (self.records + 1, self.requests.saturating_add(record.requests()));
            }
            Ok(is_taken)
        };
        self.scanned =
            self.search.newest_first(&*self.request.state.trail, scan, take, taking_turns(self.request, bytes))?;
        Ok(())
    }
}

/// The progress of a scan that ends after `limit` bytes.
fn taking_turns(request: &ConsoleRequest, limit: u64) -> impl FnMut(usize) -> io::Result<bool> {
    let (mut read, mut turn_began) = (0, Instant::now());
    move |bytes| {
        if turn_began.elapsed() >= TURN_TIME {
            request.turn.give_way()?;
            turn_began = Instant::now();
        }
        read += bytes as u64;
        Ok(read < limit)
    }
}

/// The newest record that matches and `fits`, as it is written, however old it is.
pub(super) fn find(request: &ConsoleRequest, search: &Search, fits: fn(&Stored) -> bool) -> Result<Vec<u8>, Problem> {
    let mut found = None;
    Matches::new(request, search, Scan::default()).read(Scan::default(), u64::MAX, |record, line| {
        found = fits(record).then(|| line.to_vec());
        found.is_none()
    })?;
    found.ok_or_else(|| match request.state.trail.is_stream() {
        true => Problem::not_found("record among the recent ones, and this replica keeps no file of the others"),
        false => Problem::not_found("record in the trail of this replica"),
    })
}

/// Every match in the `format` of the query, newest first. `None` if it names no format.
pub(in crate::admin::console) fn export(
    request: &ConsoleRequest,
    query: &Fields,
    search: &Search,
    scan: Scan,
) -> Option<PageResult> {
    let extension = query.optional("format")?;
    let (format, content_type) = match extension.as_str() {
        "csv" => (RecordFormat::Csv, "text/csv; charset=utf-8"),
        "jsonl" => (RecordFormat::Jsonl, "application/x-ndjson"),
        _ => return Some(Err(Problem::wrong("`format` is `csv` or `jsonl`"))),
    };
    let (trail, search) = (Arc::clone(&request.state.trail), search.clone());
    trail.catch_up();
    let name = format!("audit{}.{extension}", if trail.is_stream() { "-recent-only" } else { "" });
    let download = request.download("audit-exported", &name, content_type, move |mut out| {
        let mut writer = RecordWriter::begin(format, &mut out)?;
        let out = std::cell::RefCell::new(out);
        let take = |record: &Stored, line: &[u8]| writer.write(record, line, &mut *out.borrow_mut()).map(|()| true);
        search.newest_first(&*trail, scan, take, |_| out.borrow_mut().flush().map(|()| true)).map(drop)
    });
    Some(download.map_err(Problem::from))
}

/// What is wrong with the query is put beside its fields.
pub(in crate::admin::console) fn search_of(query: &mut Fields) -> (Search, Scan) {
    let [since, until] = ["since", "until"].map(|name| query.parse(name, parse_time_range));
    if is_backwards(since, until) {
        query.reject("until", "`until` is before `since`");
    }
    let decisions = query.lines("decision");
    if !decisions.iter().all(|wanted| DECISIONS.iter().any(|decision| covers(wanted, decision))) {
        query.reject("decision", "a decision is `allow`, `deny` or `shadow`");
    }
    let search = Search {
        users: query.lines("user"),
        keys: query.lines("key"),
        apis: query.lines("api"),
        permissions: query.lines("permission"),
        resources: query.lines("resource"),
        decisions,
        events: query.lines("event"),
        ids: query.lines("id"),
        since: since.map(|(start, _)| start),
        until: until.map(|(_, end)| end),
    };
    let [before, after] = ["before", "after"].map(|name| query.parse(name, str::parse));
    (search, Scan { before, after, ..Scan::default() })
}

/// The query's filters, followed by `more`.
pub(in crate::admin::console) fn with_filters(query: &Fields, more: &[(&str, &str)]) -> String {
    let all = query.values.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    let filters = all.filter(|(name, value)| FILTERS.contains(name) && !value.is_empty());
    encode_parameters(filters.chain(more.iter().copied()))
}

/// The first thing that is wrong with the query, for an answer that has no form.
pub(in crate::admin::console) fn check(query: &Fields) -> Result<(), Problem> {
    let error = query.values.iter().find_map(|(name, _)| Some(format!("`{name}`: {}", query.error(name)?)));
    error.map_or(Ok(()), |error| Err(Problem::wrong(error)))
}
