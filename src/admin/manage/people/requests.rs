//! A person's newest records in the audit trail.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::People;
use super::names::Account;
use crate::admin::review::Search;
use crate::audit::{Scan, Stored, Trail};

/// Of each kind.
const MAX_ROWS: usize = 10;
/// Someone who has made no request would otherwise cost a reading of the whole trail.
const MAX_SCANNED_BYTES: usize = 64 << 20;

/// Newest first. Refusals have a list of their own, so that a busy caller's are not crowded out.
#[derive(Default, Serialize)]
pub(crate) struct RecentRequests {
    pub(crate) allowed: Vec<RecordedRequest>,
    pub(crate) refused: Vec<RecordedRequest>,
    /// The trail has, or may have, older ones.
    #[serde(rename = "cut")]
    pub(crate) is_cut: bool,
    /// Why the trail could not be read further. That must not keep anyone from the rest of what is known.
    pub(crate) error: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct RecordedRequest {
    /// The record's.
    pub(crate) id: String,
    pub(crate) time: Timestamp,
    pub(crate) api: String,
    pub(crate) request: String,
    pub(crate) decision: String,
    pub(crate) reason: String,
}

#[derive(Deserialize)]
struct RecordedCaller {
    source: String,
    user: String,
}

impl People<'_> {
    /// From a gateway's `trail`, or else from the config's audit file. `None` if there is neither, or the asker may not
    /// read it.
    pub(crate) fn recent_requests(&self, name: &str, trail: Option<&Trail>) -> Option<RecentRequests> {
        let (whom, mut recent) = (self.sources.person(name), RecentRequests::default());
        // A record has the source before the name only at an API that keeps that source's users apart.
        let accounts = self.sources.accounts(name);
        let names = accounts.iter().map(|one| format!("{}/{}", one.source, one.user));
        let names = names.chain([self.sources.user(name).into()]);
        let search = Search { users: names.map(|name| Search::exactly(&name)).collect(), ..Search::default() };
        let is_theirs = |record: &Stored| match record
            .extra
            .caller
            .and_then(|caller| serde_json::from_str::<RecordedCaller>(caller.get()).ok())
        {
            Some(caller) => whom.includes(Account::new(&caller.source, &caller.user)),
            None => record.user.id.as_deref() == Some(name),
        };
        let take = |record: &Stored, _: &[u8]| Ok(!is_theirs(record) || recent.add(record));
        let mut scanned = 0;
        let progress = |bytes| {
            scanned += bytes;
            Ok(scanned < MAX_SCANNED_BYTES)
        };
        let scanned = match (trail, self.config.audit.plain_file()) {
            _ if !self.visible.audit => return None,
            (Some(trail), _) => search.newest_first(trail, Scan::default(), take, progress),
            (None, path) => search.newest_first(path?.as_path(), Scan::default(), take, progress),
        };
        recent.is_cut |= !scanned.as_ref().is_ok_and(|scanned| scanned.rest.is_none());
        recent.error = scanned.err().map(|error| error.to_string());
        // Each worker hands in its records in batches, so the trail is only nearly in order of time.
        for rows in [&mut recent.allowed, &mut recent.refused] {
            rows.sort_by_key(|row| std::cmp::Reverse(row.time));
        }
        Some(recent)
    }
}

impl RecentRequests {
    pub(super) fn is_empty(&self) -> bool {
        self.allowed.is_empty() && self.refused.is_empty()
    }

    /// Returns whether there is room for more.
    fn add(&mut self, record: &Stored) -> bool {
        let (extra, decision) = (&record.extra, record.verdict());
        if decision.is_empty() || extra.summary || (extra.outcome && decision != "deny") {
            return true;
        }
        let rows = if decision == "allow" { &mut self.allowed } else { &mut self.refused };
        if rows.len() < MAX_ROWS {
            rows.push(RecordedRequest {
                id: record.id.to_string(),
                time: record.time,
                api: extra.api.clone().unwrap_or_default(),
                request: format!("{} {:.200}", record.request.method, record.host_and_target().1),
                decision: decision.into(),
                reason: if extra.reason.is_empty() { &record.message } else { &extra.reason }.to_string(),
            });
        } else {
            self.is_cut = true;
        }
        !self.is_cut || self.allowed.len() + self.refused.len() < 2 * MAX_ROWS
    }
}
