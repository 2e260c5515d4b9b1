//! Puts a restriction into the parameters `query` and `match[]`.

use super::labels::{self, Alternative};
use super::promql::{self, Error, MAX_BYTES, MAX_PRINTED_BYTES};
use crate::enforce::{Dialect, InspectError, ResponsePlan, Result, UpstreamRequest};
use crate::engine::gate::Permit;

const MAX_SELECTORS: usize = 256;
/// Stands in where a request has no `match[]`. Negative matchers alone would not be a selector.
const EVERY_SERIES: &str = r#"{__name__=~".+"}"#;

#[rustfmt::skip]
const PARAMETERS: &[&str] = &[
    // Prometheus's, and the one by which its classic UI avoids caches.
    "query", "match[]", "time", "start", "end", "step", "timeout", "limit", "lookback_delta", "stats", "_",
    // Thanos's.
    "dedup", "partial_response", "max_source_resolution", "replicaLabels[]", "storeMatch[]", "engine", "analyze", "explain",
    // VictoriaMetrics'.
    "nocache", "round_digits", "latency_offset", "max_lookback", "deny_partial_response",
];

pub(super) const QUERY: Dialect = Dialect::new(
    "promql",
    |filter| labels::alternatives(filter).map(drop),
    |step| Box::pin(confine_query(step.permit, step.outgoing)),
);

pub(super) const MATCH: Dialect = Dialect::new(
    "promql-match",
    |filter| labels::alternatives(filter).map(drop),
    |step| Box::pin(confine_selectors(step.permit, step.outgoing)),
);

async fn confine_query(permit: &Permit<'_>, outgoing: &mut UpstreamRequest) -> Result<ResponsePlan> {
    let alternatives = alternatives(permit, outgoing).await?;
    let text = outgoing.value_of("query").await?.ok_or_else(|| invalid("query", "it is missing"))?;
    let confined = promql::confine(&text, &alternatives).map_err(|error| refusal("query", &error))?;
    replace("query", vec![confined], outgoing).await
}

/// The selectors are a union, so each is sent once for each alternative.
async fn confine_selectors(permit: &Permit<'_>, outgoing: &mut UpstreamRequest) -> Result<ResponsePlan> {
    let refuse = |why: String| invalid("match[]", &why);
    let (alternatives, mut texts) = (alternatives(permit, outgoing).await?, outgoing.values_of("match[]").await?);
    if texts.len() > MAX_SELECTORS || texts.iter().map(String::len).sum::<usize>() > MAX_BYTES {
        return Err(refuse(format!("it has more than {MAX_SELECTORS} selectors, or {MAX_BYTES} bytes")));
    }
    if texts.is_empty() {
        texts.push(EVERY_SERIES.into());
    }
    let (mut confined, mut size) = (Vec::new(), 0);
    for text in texts {
        for selector in promql::confine_selector(&text, &alternatives).map_err(|error| refusal("match[]", &error))? {
            size += selector.len();
            if size > MAX_PRINTED_BYTES {
                return Err(refuse(Error::TooLong.to_string()));
            }
            confined.push(selector);
        }
    }
    replace("match[]", confined, outgoing).await
}

/// VictoriaMetrics serves this API too, and reads further selectors from parameters of its own. Under a filter that only
/// excludes, such a selector could name any label, so only parameters that are known to hold none pass.
async fn alternatives(permit: &Permit<'_>, outgoing: &mut UpstreamRequest) -> Result<Vec<Alternative>> {
    // Its trace counts the series of each matcher alone.
    outgoing.replace_parameter("trace", Vec::new()).await?;
    let alternatives = labels::within(permit)?;
    if alternatives.iter().any(labels::only_excludes)
        && let Some((name, _)) =
            outgoing.parameters().await?.iter().find(|(name, _)| !PARAMETERS.contains(&name.as_str()))
    {
        return Err(InspectError::forbidden(format!(
            "under your limits, a request cannot have the parameter `{name:.100}`"
        )));
    }
    Ok(alternatives)
}

fn refusal(name: &str, error: &Error) -> InspectError {
    match error {
        Error::BareRange | Error::Label(_) => InspectError::forbidden(error.to_string()),
        Error::Invalid(_) | Error::TooLong => invalid(name, &error.to_string()),
    }
}

async fn replace(name: &str, values: Vec<String>, outgoing: &mut UpstreamRequest) -> Result<ResponsePlan> {
    outgoing.replace_parameter(name, values).await?;
    if !outgoing.query_fits() {
        return Err(invalid(name, "it is too long for a URL once your limits are added"));
    }
    Ok(ResponsePlan::default())
}

fn invalid(name: &str, why: &str) -> InspectError {
    // The cause may quote a word of any length.
    InspectError::bad_request(format!("invalid parameter `{name}`: {why:.200}"))
}
