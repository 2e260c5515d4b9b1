//! Puts a restriction into the parameters of Loki's reads.

use std::collections::BTreeSet;

use http::{Method, StatusCode};
use serde_json::json;

use super::logql::{MAX_BYTES, Query, Selector};
use super::scope::{Scope, is_on_stream_labels};
use crate::enforce::{
    Dialect, InspectError, PostDecision, ResponsePlan, Result, UpstreamRequest, Violation, expect_rows, json,
};
use crate::engine::route::encode_parameters;
use crate::products::prometheus::groups;

const TIME_RANGE: [&str; 3] = ["start", "end", "since"];
/// Any other is refused, since Loki also takes parameters that are meant for its own parts, such as the chunks to read.
const HARMLESS: [&str; 10] = [
    "time",
    "step",
    "interval",
    "limit",
    "line_limit",
    "field_limit",
    "direction",
    "delay_for",
    "targetLabels",
    "aggregateBy",
];

pub(super) const QUERY: Dialect = Dialect::new("logql", is_on_stream_labels, |step| Box::pin(confine_query(step)));

pub(super) const LOGS: Dialect = Dialect::new("logql-logs", is_on_stream_labels, |step| Box::pin(confine_logs(step)));

/// Loki reads the query once, before the upgrade, and throws the client's messages away.
pub(super) const TAIL: Dialect =
    Dialect::new("logql-tail", is_on_stream_labels, |step| Box::pin(confine_logs(step))).confining_websocket();

pub(super) const LABELS: Dialect =
    Dialect::new("logql-labels", is_on_stream_labels, |step| Box::pin(confine_labels(step)));

pub(super) const SERIES: Dialect =
    Dialect::new("logql-series", is_on_stream_labels, |step| Box::pin(confine_series(step)));

pub(super) const VOLUME: Dialect =
    Dialect::new("logql-volume", is_on_stream_labels, |step| Box::pin(confine_volume(step)));

/// A request's parameters, less those that hold LogQL.
struct Parameters(Vec<(String, String)>);

async fn confine_query(PostDecision { permit, outgoing, .. }: PostDecision<'_>) -> Result<ResponsePlan> {
    let (scope, (others, text)) = (Scope::of(permit)?, Parameters::with_query(outgoing).await?);
    if text.is_empty() {
        return Err(invalid("query", "it is missing"));
    }
    let mut query = Query::parse(&text).map_err(|why| invalid("query", why))?;
    let mut size = 0;
    for selector in query.selectors() {
        *selector = scope.confine(selector)?;
        check_size(&mut size, selector)?;
    }
    others.send("query", [query.to_string()], outgoing)
}

/// For a route that takes a log query. One without a selector, such as `vector(1)`, would have nothing to keep it to any stream.
async fn confine_logs(PostDecision { permit, outgoing, .. }: PostDecision<'_>) -> Result<ResponsePlan> {
    let (scope, (others, text)) = (Scope::of(permit)?, Parameters::with_query(outgoing).await?);
    let mut query = Query::parse(if text.is_empty() { "{}" } else { &text }).map_err(|why| invalid("query", why))?;
    let selector = query
        .log_selector()
        .ok_or_else(|| invalid("query", "it must start with a stream selector, and have no other"))?;
    *selector = scope.confine(selector)?;
    others.send("query", [query.to_string()], outgoing)
}

/// The selectors are a union, so each is sent once for each alternative.
async fn confine_series(PostDecision { permit, outgoing, .. }: PostDecision<'_>) -> Result<ResponsePlan> {
    let (scope, (others, mut texts)) =
        (Scope::of(permit)?, Parameters::without(&["match", "match[]"], outgoing).await?);
    if texts.is_empty() {
        texts.push(String::new());
    }
    let (mut confined, mut size) = (Vec::new(), 0);
    for text in texts {
        for selector in scope.split(&selector_in("match[]", &text)?)? {
            check_size(&mut size, &selector)?;
            confined.push(selector.to_string());
        }
    }
    others.send("match[]", confined, outgoing)
}

/// Loki takes one selector here, and only with a matcher that needs a label. In any other case the gateway finds the
/// names or values in the list of series.
async fn confine_labels(PostDecision { permit, outgoing, lookups }: PostDecision<'_>) -> Result<ResponsePlan> {
    let (scope, (others, text)) = (Scope::of(permit)?, Parameters::with_query(outgoing).await?);
    let selectors = scope.split(&selector_in("query", &text)?)?;
    let needs_a_label = scope.0.iter().all(|limits| limits.iter().any(|limit| !limit.admits("")));
    if let ([only], true) = (selectors.as_slice(), needs_a_label) {
        return others.send("query", [only.to_string()], outgoing);
    }
    let range = others.0.into_iter().filter(|(name, _)| TIME_RANGE.contains(&name.as_str()));
    let query = encode_parameters(range.chain(selectors.iter().map(|it| ("match[]".into(), it.to_string()))));
    if query.len() > UpstreamRequest::MAX_QUERY_BYTES {
        return Err(too_long());
    }
    let (status, reply) = lookups.call(Method::GET, &format!("/loki/api/v1/series?{query}"), None).await?;
    expect_rows(status)?;
    let (wanted, mut found) = (permit.request().matched().and_then(|matched| matched.params.first()), BTreeSet::new());
    json::each(json::raw(&reply)?, |key, data| match key {
        Some("data") => json::each(groups::list(data)?, |_, labels| {
            json::each(labels, |name, value| {
                match wanted {
                    None => found.extend(name.map(String::from)),
                    Some(wanted) if name == Some(wanted) => {
                        found.extend(json::parse(value)?.as_str().map(String::from))
                    }
                    Some(_) => {}
                }
                Ok(())
            })
        }),
        _ => Ok(()),
    })?;
    Ok(ResponsePlan::answer_json(StatusCode::OK, &json!({ "status": "success", "data": found })))
}

/// Volumes are grouped by the labels of the selector, unless `targetLabels` names others. The added ones must not count.
async fn confine_volume(PostDecision { permit, outgoing, .. }: PostDecision<'_>) -> Result<ResponsePlan> {
    let (scope, (mut others, text)) = (Scope::of(permit)?, Parameters::with_query(outgoing).await?);
    let selector = selector_in("query", &text)?;
    let confined = scope.confine(&selector)?;
    if others.first("targetLabels").is_empty() && others.first("aggregateBy") != "labels" {
        let names = BTreeSet::from_iter(selector.0.iter().map(|matcher| matcher.label.as_str()));
        if names.is_empty() {
            return Err(invalid("query", "your access is limited, so it or `targetLabels` must name a label"));
        }
        others.0.retain(|(name, _)| name != "targetLabels");
        others.0.push(("targetLabels".into(), Vec::from_iter(names).join(",")));
    }
    others.send("query", [confined.to_string()], outgoing)
}

impl Parameters {
    /// With the values of `names` apart.
    async fn without(names: &[&str], outgoing: &mut UpstreamRequest) -> Result<(Self, Vec<String>)> {
        let all = outgoing.parameters().await?.into_iter();
        let (named, others): (Vec<_>, Vec<_>) = all.partition(|(name, _)| names.contains(&name.as_str()));
        let is_known = |name: &str| HARMLESS.contains(&name) || TIME_RANGE.contains(&name);
        match others.iter().find(|(name, _)| !is_known(name)) {
            Some((name, _)) => Err(Violation::Parameter(format!("{name:.40}")).into()),
            None => Ok((Self(others), named.into_iter().map(|(_, value)| value).collect())),
        }
    }

    /// With `query` apart, which is empty if it is absent.
    async fn with_query(outgoing: &mut UpstreamRequest) -> Result<(Self, String)> {
        let (others, mut texts) = Self::without(&["query"], outgoing).await?;
        if texts.len() > 1 {
            Err(invalid("query", "it comes twice"))
        } else {
            Ok((others, texts.pop().unwrap_or_default()))
        }
    }

    /// The value that Loki reads.
    fn first(&self, wanted: &str) -> &str {
        self.0.iter().find(|(name, _)| name == wanted).map_or("", |(_, value)| value)
    }

    fn send(
        mut self,
        name: &str,
        values: impl IntoIterator<Item = String>,
        outgoing: &mut UpstreamRequest,
    ) -> Result<ResponsePlan> {
        self.0.extend(values.into_iter().map(|value| (name.into(), value)));
        outgoing.set_parameters(&self.0);
        if outgoing.query_fits() { Ok(ResponsePlan::default()) } else { Err(too_long()) }
    }
}

/// No text stands for all streams.
fn selector_in(name: &str, text: &str) -> Result<Selector> {
    if text.is_empty() { Ok(Selector::default()) } else { Selector::parse(text).map_err(|why| invalid(name, why)) }
}

fn check_size(so_far: &mut usize, selector: &Selector) -> Result<()> {
    *so_far += selector.to_string().len();
    if *so_far > MAX_BYTES { Err(too_long()) } else { Ok(()) }
}

fn too_long() -> InspectError {
    InspectError::bad_request("the request is too long once your limits are added")
}

fn invalid(name: &str, why: impl std::fmt::Display) -> InspectError {
    InspectError::bad_request(format!("invalid parameter `{name}`: {why}"))
}
