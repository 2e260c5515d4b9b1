//! Puts a restriction into `extra_filters[]`, which VictoriaMetrics adds to every selector. The query is not read.

use std::sync::LazyLock;

use http::StatusCode;
use regex::Regex;
use serde_json::json;

use crate::enforce::{
    Dialect, InspectError, LookupClient, PostDecision, ResponsePlan, Result, UpstreamRequest, Violation,
};
use crate::engine::filter::Filter;
use crate::engine::gate::Permit;
use crate::engine::route::encode_parameters;
use crate::products::prometheus::labels::{self, Matcher};

pub(super) const FILTERS: Dialect = Dialect::new("victoriametrics-filters", accepts, |step| Box::pin(confine(step)));

pub(super) const LABELS: Dialect =
    Dialect::new("victoriametrics-labels", accepts, |step| Box::pin(confine_labels(step)));

const EXTRA_FILTERS: &str = "extra_filters[]";
const EVERY_SERIES: &str = r#"{__name__!=""}"#;
/// Only MetricsQL has this function, and only since a release that reads the filters. The query reads no series.
const IS_VICTORIAMETRICS: &str = "/api/v1/query?query=drop_common_labels%281%29";
/// No series fits both.
const PROBE: [(&str, &str); 2] = [("match[]", r#"{scopegate_probe="a"}"#), (EXTRA_FILTERS, r#"{scopegate_probe="b"}"#)];
/// Go reads none of the parameters of a request that has very many, or very long ones, and so no filter either.
const MAX_PARAMETERS: usize = 1000;
const MAX_FORM_BYTES: usize = 1 << 20;

/// Matchers in braces, and nothing after which a further one could be read in another way.
static PLAIN_SELECTOR: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let matcher = r#" *[a-zA-Z_][a-zA-Z0-9_.]* *(?:=|!=|=~|!~) *"(?:[^"\\\n]|\\.)*" *"#;
    Regex::new(&format!(r"^ *([a-zA-Z_:][a-zA-Z0-9_:.]*)? *\{{({matcher}(?:,{matcher})*),? *\}} *$")).ok()
});

type Parameters = Vec<(String, String)>;

fn accepts(filter: &Filter) -> Result<(), String> {
    let is_label = |name: &str| name.chars().all(|c| c.is_ascii_graphic()) && name != "__graphite__";
    if let Some(test) = filter.tests().into_iter().find(|test| !is_label(&test.column)) {
        return Err(format!("`{}` is not a label that every release can filter by", test.column));
    }
    // The server's index applies other matchers reliably only beside one that needs its label.
    match labels::alternatives(filter)?.iter().any(labels::only_excludes) {
        true => Err("each alternative must need a label here; for `team!=b` write `!team=b`".into()),
        false => Ok(()),
    }
}

/// The request's parameters with the restriction among them.
async fn confined(permit: &Permit<'_>, outgoing: &mut UpstreamRequest) -> Result<Parameters> {
    // The server unites all of these, so one of the caller's that was left in would widen the restriction.
    let is_united = |(name, _): &(String, String)| name == EXTRA_FILTERS || name == "extra_filters";
    let (own, mut all): (Parameters, Parameters) = outgoing.parameters().await?.into_iter().partition(is_united);
    // A trace has counts from the index, which all teams share.
    if all.iter().any(|(name, value)| name == "trace" && !["", "0", "false"].contains(&value.as_str())) {
        return Err(Violation::Parameter("trace".into()).into());
    }
    let mut starts = own.iter().map(|(_, selector)| opened(selector)).collect::<Result<Vec<_>>>()?;
    if starts.is_empty() {
        starts.push("{".into());
    }
    let mut size = 0;
    for matchers in labels::within(permit)? {
        let matchers: Vec<_> = matchers.iter().map(printed).collect();
        // No matchers at all admit everything, which an empty selector does not say.
        let end = if matchers.is_empty() { r#"__name__=~".*""#.into() } else { matchers.join(",") };
        for start in &starts {
            size += start.len() + end.len();
            if all.len() >= MAX_PARAMETERS || size > MAX_FORM_BYTES {
                return Err(too_long());
            }
            all.push((EXTRA_FILTERS.into(), format!("{start}{end}}}")));
        }
    }
    Ok(all)
}

async fn confine(PostDecision { permit, outgoing, lookups }: PostDecision<'_>) -> Result<ResponsePlan> {
    send(confined(permit, outgoing).await?, outgoing, lookups).await
}

/// For the routes on which `-search.ignoreExtraFiltersAtLabelsAPI` has an effect.
async fn confine_labels(PostDecision { permit, outgoing, lookups }: PostDecision<'_>) -> Result<ResponsePlan> {
    let mut all = confined(permit, outgoing).await?;
    // With that flag, the filters count only beside a `match[]`.
    if !all.iter().any(|(name, _)| name == "match[]" || name == "match") {
        all.push(("match[]".into(), EVERY_SERIES.into()));
    }
    let times = ["start", "end"].map(|wanted| all.iter().find(|(name, _)| name == wanted).cloned());
    let plan = send(all, outgoing, lookups).await?;
    expect_filtering(times.into_iter().flatten().collect(), lookups).await.map(|()| plan)
}

/// In a few releases the flag ignores `match[]` too. Such a server finds labels, in the same time range, for no series.
async fn expect_filtering(mut probe: Parameters, lookups: &LookupClient) -> Result<()> {
    probe.extend(PROBE.map(|(name, value)| (name.into(), value.into())));
    let target = format!("/api/v1/label/__name__/values?{}", encode_parameters(probe));
    let (status, reply) = lookups.call(http::Method::GET, &target, None).await?;
    match serde_json::from_slice::<serde_json::Value>(&reply).ok().filter(|_| status == 200) {
        Some(reply) if reply.get("data") == Some(&json!([])) => Ok(()),
        Some(_) => {
            Err(InspectError::unknown_shape("it ignores filters; turn off `-search.ignoreExtraFiltersAtLabelsAPI`"))
        }
        None if [400, 422].contains(&status.as_u16()) => {
            Err(InspectError::bad_request("the upstream refuses this `start` or `end`"))
        }
        None => Err(InspectError::failed_look_up(status)),
    }
}

/// Any other server of this API would ignore the filters, and show everything.
async fn send(all: Parameters, outgoing: &mut UpstreamRequest, lookups: &LookupClient) -> Result<ResponsePlan> {
    outgoing.set_parameters(&all);
    let size: usize = all.iter().map(|(name, value)| name.len() + value.len()).sum();
    let is_too_long = size > MAX_FORM_BYTES || !outgoing.query_fits();
    if is_too_long {
        return Err(too_long());
    }
    match lookups.call(http::Method::GET, IS_VICTORIAMETRICS, None).await?.0 {
        StatusCode::OK => Ok(ResponsePlan::default()),
        StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => Err(InspectError::unknown_shape(
            "it is no VictoriaMetrics 1.77 or later, and would ignore the filter; for Prometheus, use the pack `prometheus`",
        )),
        status => Err(InspectError::failed_look_up(status)),
    }
}

/// A selector of the caller's, up to where another matcher can follow.
fn opened(selector: &str) -> Result<String> {
    let parts = PLAIN_SELECTOR.as_ref().and_then(|syntax| syntax.captures(selector));
    let start = parts.and_then(|parts| {
        let name = parts.get(1).map(|name| format!("__name__=\"{}\",", name.as_str()));
        Some(format!("{{{}{},", name.unwrap_or_default(), parts.get(2)?.as_str()))
    });
    start.ok_or_else(|| {
        InspectError::bad_request(r#"your access is limited, so `extra_filters[]` must be like `{a="b",c!~"d"}`"#)
    })
}

/// Older releases know no quoted names, and all of them know escapes in a name.
fn printed(matcher: &Matcher) -> String {
    let mut text = String::new();
    for (at, c) in matcher.label.char_indices() {
        match c {
            'a'..='z' | 'A'..='Z' | '_' => text.push(c),
            '0'..='9' if at > 0 => text.push(c),
            _ => text.push_str(&format!("\\x{:02x}", u32::from(c))),
        }
    }
    text + &matcher.comparison(false)
}

fn too_long() -> InspectError {
    InspectError::bad_request("the parameters are too many or too long once your limits are added")
}
