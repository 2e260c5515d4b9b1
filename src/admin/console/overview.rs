//! The first page: the active policy, and what it has been deciding.

use askama::Template;
use indexmap::IndexMap;
use jiff::Timestamp;

use super::PageResult;
use super::page::{Layout, Prose, show as render};
use crate::admin::review::Search;
use crate::config::Api;
use crate::engine::route::{encode, encode_parameters};
use crate::proxy::{ConsoleRequest, Minute, Verdict};

const CHART_HEIGHT: f64 = 100.0;
const MINUTES: i64 = 60;
const MAX_DENIALS: usize = 10;

#[derive(Template)]
#[template(path = "overview.html")]
struct Overview<'a> {
    frame: Layout,
    version: &'a str,
    loaded: String,
    errors: Vec<String>,
    warnings: Vec<String>,
    apis: Vec<ApiRow<'a>>,
    /// The requests of the last hour, in the order of [`Verdict::ALL`].
    totals: [u64; 3],
    since: String,
    has_shadow: bool,
    peak: u64,
    bars: Vec<Bar>,
    /// `None` for a caller who may not read the audit trail.
    denials: Option<Denials>,
}

struct Denials {
    top: Vec<Denial>,
    others: u64,
    /// Some minute had more callers than are told apart.
    is_cut: bool,
}

struct ApiRow<'a> {
    name: &'a str,
    is_shadow: bool,
    routes: usize,
    roles: usize,
    counts: [u64; 3],
}

struct Bar {
    x: i64,
    y: f64,
    height: f64,
    verdict: &'static str,
    title: String,
}

struct Denial {
    user: String,
    api: String,
    route: String,
    count: u64,
    link: String,
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    let (state, reloads) = (&request.state, request.state.reloads());
    let (counts, hour) = (state.counters.totals(), state.counters.last_hour());
    let apis = request.config.apis.iter().map(|api| ApiRow {
        name: &api.gate.name,
        is_shadow: api.is_shadow(),
        routes: api.gate.routes.iter().count(),
        roles: api.gate.policy.definition().roles.len(),
        counts: Verdict::ALL.map(|verdict| counts.get(&api.gate.name).map_or(0, |counts| counts.of(verdict))),
    });
    let has_failed = |api: &&Api| state.candidates.status(api).is_some_and(|status| status.error.is_some());
    let untried = request.config.apis.iter().filter(has_failed).map(|api| {
        format!(
            "the candidate of `{}` does not load, so nothing is tried on it; the Candidate page says why",
            api.gate.name
        )
    });
    let peak = hour.iter().map(|minute| minute.counts.iter().sum()).max().unwrap_or_default();
    let since = hour.first().map_or_else(Timestamp::now, |minute| minute.start);
    render(&Overview {
        frame: Layout::new(request, "Overview", "Overview"),
        version: &request.config.version,
        loaded: reloads.loaded.strftime("%F %T UTC").to_string(),
        errors: reloads.config_error.into_iter().chain(reloads.keys_error).collect(),
        warnings: state.unreadiness().map(String::from).into_iter().chain(state.warnings()).chain(untried).collect(),
        apis: apis.collect(),
        totals: [0, 1, 2].map(|at| hour.iter().filter_map(|minute| minute.counts.get(at)).sum()),
        since: since.strftime("%H:%M UTC").to_string(),
        has_shadow: counts.values().any(|counts| counts.of(Verdict::Shadow) > 0),
        peak,
        bars: hour.iter().flat_map(|minute| bars(minute, peak)).collect(),
        denials: request.may("scopegate:audit:read", None).then(|| top_denials(&hour, since)),
    })
}

/// One minute's stack, from the bottom up.
fn bars(minute: &Minute, peak: u64) -> Vec<Bar> {
    let (x, mut y) = (MINUTES - 1 - (Timestamp::now().as_second() / 60 - minute.number()), CHART_HEIGHT);
    let bar = |(verdict, count): (Verdict, u64)| {
        let height = CHART_HEIGHT * count as f64 / peak as f64;
        y -= height;
        let title = format!("{} UTC: {count} {}", minute.start.strftime("%H:%M"), verdict.as_str());
        Bar { x: x * 10, y, height, verdict: verdict.as_str(), title }
    };
    Verdict::ALL.into_iter().zip(minute.counts).filter(|(_, count)| *count > 0).map(bar).collect()
}

/// From the same counts as the totals. A flood's summaries name the user and the API, so the links go by those.
fn top_denials(hour: &[Minute], since: Timestamp) -> Denials {
    let mut counts = IndexMap::<_, (u64, &str)>::new();
    for (caller, denied) in hour.iter().flat_map(|minute| minute.denied.iter()) {
        let (count, route) = counts.entry(caller).or_default();
        (*count, *route) = (*count + denied.count, &denied.last_route);
    }
    counts.sort_by(|a, (ours, _), b, (theirs, _)| (theirs, a).cmp(&(ours, b)));
    let (told_apart, since) = (counts.values().map(|(count, _)| count).sum::<u64>(), format!("{since:.3}"));
    let denial = |((api, user), (count, route)): (&(String, String), (u64, &str))| {
        let (wanted_user, wanted_api) = (Search::exactly(user), if api.is_empty() { "\"\"" } else { api.as_str() });
        let filters = [("decision", "deny"), ("user", &wanted_user), ("api", wanted_api), ("since", &since)];
        Denial { user: user.clone(), api: api.clone(), route: route.into(), count, link: encode_parameters(filters) }
    };
    let top = Vec::from_iter(counts.into_iter().take(MAX_DENIALS).map(denial));
    let all: u64 = hour.iter().flat_map(|minute| minute.counts.iter().skip(1)).sum();
    Denials { others: all - top.iter().map(|denial| denial.count).sum::<u64>(), is_cut: told_apart < all, top }
}
