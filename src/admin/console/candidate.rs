//! What each API's candidate would have decided otherwise, by caller and route.

use askama::Template;

use super::PageResult;
use super::page::{Layout, Prose, show as render};
use crate::admin::review::CandidateReport;
use crate::engine::route::{encode, encode_parameters};
use crate::proxy::{CANDIDATE_DIFFERED, CandidateChange, CandidateGroup, ConsoleRequest};

/// Of each kind of change.
const MAX_ROWS: usize = 100;

#[derive(Template)]
#[template(path = "candidate.html")]
struct CandidatePage<'a> {
    frame: Layout,
    reports: Vec<CandidateReport>,
    /// The APIs that have none.
    others: Vec<&'a str>,
    /// The name of the config's file, and the version in force.
    file: String,
    version: &'a str,
    shows_people: bool,
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    let config = &request.config;
    render(&CandidatePage {
        frame: Layout::new(request, "Candidate", "Candidate"),
        reports: config.apis.iter().filter_map(|api| CandidateReport::live(&request.state, api)).collect(),
        others: config.apis.iter().filter(|api| api.candidate.is_none()).map(|api| api.gate.name.as_str()).collect(),
        file: config.path.file_name().unwrap_or_default().to_string_lossy().into(),
        version: &config.version,
        shows_people: request.may("scopegate:policy:read", None),
    })
}

impl CandidatePage<'_> {
    /// The query that finds a group's records.
    fn records_of(&self, report: &CandidateReport, group: &CandidateGroup) -> String {
        let since = report.status.since.strftime("%FT%TZ").to_string();
        let all = [("event", CANDIDATE_DIFFERED), ("api", &report.api), ("since", &since)];
        encode_parameters(all.into_iter().chain(group.caller.as_deref().map(|user| ("user", user))))
    }

    /// The class and the word of a change's badge.
    fn badge(&self, change: &CandidateChange) -> (&'static str, &'static str) {
        match change {
            CandidateChange::NowDenied | CandidateChange::FewerObjects => ("deny", "loss"),
            CandidateChange::OtherObjects => ("shadow", "mixed"),
            CandidateChange::MoreObjects | CandidateChange::NowAllowed => ("allow", "gain"),
        }
    }

    /// As a key of TOML.
    fn table_name(&self, api: &str) -> String {
        toml_edit::Key::new(api).to_string()
    }
}
