//! What all pages share. Templates escape every value, so text from records and files stays text.

use std::fmt;

use askama::Template;
use askama::filters::{Html, HtmlSafe, escape};
use bytes::Bytes;
use http::{Response, StatusCode};

use super::{PageResult, Problem, reply, with_status};
use crate::config::Config;
use crate::engine::caller::Caller;
use crate::proxy::ConsoleRequest;

/// The name, the path, the permission after `scopegate:`, and the path of an icon in a square of 16.
type Section = (&'static str, &'static str, &'static str, &'static str);

const SECTIONS: [Section; 9] = [
    ("Overview", "/", "policy:read", "M3 14V8M8 14V2M13 14V6"),
    ("Audit", "/audit", "audit:read", "M3 1.5h10v13H3zM6 5h4M6 8h4M6 11h2"),
    ("People", "/people", "policy:read", "M11 5a3 3 0 1 1-6 0 3 3 0 0 1 6 0M2.5 14.5c0-5 11-5 11 0"),
    ("Roles", "/roles", "policy:read", "M8 1.5l5.5 2v4c0 4-3 6-5.5 7-2.5-1-5.5-3-5.5-7v-4z"),
    ("Keys", "/keys", "keys:read", "M8 11a3 3 0 1 1-6 0 3 3 0 0 1 6 0M7.2 8.8 14 2M11.5 4.5l2 2"),
    ("Who can", "/who", "policy:read", "M11.5 7a4.5 4.5 0 1 1-9 0 4.5 4.5 0 0 1 9 0M10.3 10.3 14 14"),
    ("Access", "/access", "policy:read", "M2 2h12v12H2zM2 6h12M2 10h12M6 2v12"),
    ("Try", "/try", "policy:read", "M4.5 2.5v11l9-5.5z"),
    ("Candidate", "/candidate", "audit:read", "M2 5h11l-3-3M14 11H3l3 3"),
];

/// The values of `layout.html`, which surrounds each page's own content.
#[derive(Default)]
pub(super) struct Layout {
    pub(super) title: String,
    /// The name, path and icon of each section that the visitor may open, and whether the page is in it.
    pub(super) sections: Vec<(&'static str, &'static str, &'static str, bool)>,
    pub(super) user: Option<String>,
    pub(super) shadowed: Vec<String>,
}

#[derive(Template)]
#[template(path = "problem.html")]
struct ProblemPage<'a> {
    frame: Layout,
    message: &'a str,
    request_id: &'a str,
}

impl Layout {
    pub(super) fn new(request: &ConsoleRequest, section: &str, title: impl Into<String>) -> Self {
        Self { title: title.into(), ..Self::of(&request.config, request.caller.as_ref(), section) }
    }

    pub(super) fn of(config: &Config, caller: Option<&Caller>, section: &str) -> Self {
        let may_open =
            |(_, _, needs, _): &&Section| config.allows_in_console(caller, &format!("scopegate:{needs}"), None);
        let sections =
            SECTIONS.iter().filter(may_open).map(|&(name, path, _, icon)| (name, path, icon, name == section));
        let sections = Vec::from_iter(sections);
        let shadowed = config.apis.iter().filter(|api| api.is_shadow() && caller.is_some() && !sections.is_empty());
        let shadowed = shadowed.map(|api| api.gate.name.clone()).collect();
        Self { title: String::new(), sections, user: caller.map(|caller| caller.user.clone()), shadowed }
    }

    /// The first page that the visitor may open.
    pub(super) fn home(&self) -> Option<(&'static str, &'static str)> {
        self.sections.first().map(|&(name, path, ..)| (name, path))
    }
}

pub(super) fn show(page: &impl Template) -> PageResult {
    let html = page.render().map_err(|error| Problem(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(reply("text/html; charset=utf-8", html))
}

pub(super) fn problem(request: &ConsoleRequest, Problem(status, message): Problem) -> Response<Bytes> {
    problem_in(Layout::new(request, "", ""), status, &message, &request.request_id)
}

pub(super) fn problem_in(frame: Layout, status: StatusCode, message: &str, request_id: &str) -> Response<Bytes> {
    let frame = Layout { title: status.canonical_reason().unwrap_or_default().into(), ..frame };
    with_status(status, show(&ProblemPage { frame, message, request_id }).unwrap_or_default())
}

pub(super) fn api_names(request: &ConsoleRequest) -> Vec<&str> {
    request.config.all_apis().map(|api| api.gate.name.as_str()).collect()
}

/// A message, with the names that it sets in backticks shown as code.
pub(super) struct Prose<'a>(pub(super) &'a str);

impl HtmlSafe for Prose<'_> {}

impl fmt::Display for Prose<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0;
        while let Some((before, (name, after))) =
            rest.split_once('`').and_then(|(before, more)| Some((before, more.split_once('`')?)))
        {
            let [Ok(before), Ok(name)] = [before, name].map(|text| escape(text, Html));
            write!(f, "{before}<code class=\"name\">{name}</code>")?;
            rest = after;
        }
        let Ok(rest) = escape(rest, Html);
        write!(f, "{rest}")
    }
}
