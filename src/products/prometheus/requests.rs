//! Puts a restriction into the parameters `query` and `match[]`.

use super::labels::{self, Alternative};
use super::promql::{self, Error, MAX_BYTES, MAX_PRINTED_BYTES};
use crate::enforce::{Dialect, InspectError, ResponsePlan, Result, UpstreamRequest};
use crate::engine::gate::Permit;

const MAX_SELECTORS: usize = 256;
/// Stands in where a request has no `match[]`. Negative matchers alone would not be a selector.
const EVERY_SERIES: &str = r#"{__name__=~".+"}"#;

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
    let confined = promql::confine(&text, &alternatives).map_err(|error| match error {
        Error::BareRange => InspectError::forbidden(error.to_string()),
        _ => invalid("query", &error.to_string()),
    })?;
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
        for selector in promql::confine_selector(&text, &alternatives).map_err(|error| refuse(error.to_string()))? {
            size += selector.len();
            if size > MAX_PRINTED_BYTES {
                return Err(refuse(Error::TooLong.to_string()));
            }
            confined.push(selector);
        }
    }
    replace("match[]", confined, outgoing).await
}

/// Also guards against what VictoriaMetrics, which serves this API too, reads in a request.
async fn alternatives(permit: &Permit<'_>, outgoing: &mut UpstreamRequest) -> Result<Vec<Alternative>> {
    // Its trace counts the series of each matcher alone.
    outgoing.replace_parameter("trace", Vec::new()).await?;
    let alternatives = labels::within(permit)?;
    // Its special labels must stand beside a matcher that needs a label. An escape could spell one, and so could its
    // own parameters, which are not parsed here.
    let is_special = |(name, text): &(String, String)| {
        let unpaired = text.replace(r"\\", "");
        let is_numeric = |escape: &str| escape.starts_with(|c| matches!(c, '0'..='7' | 'x' | 'X' | 'u' | 'U'));
        name.starts_with("extra_")
            || text.replace('\\', "").contains("__graphite__")
            || unpaired.split('\\').skip(1).any(is_numeric)
    };
    if alternatives.iter().any(labels::only_excludes) && outgoing.parameters().await?.iter().any(is_special) {
        let what = "`__graphite__`, a numeric escape, `extra_label` or `extra_filters`";
        return Err(InspectError::forbidden(format!("under your limits, a request cannot have {what}")));
    }
    Ok(alternatives)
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
