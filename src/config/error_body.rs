//! The body of a refusal, in the shape that an API's clients understand.

use std::str::FromStr;

use http::StatusCode;
use serde_json::Value;

const PROBLEM: &str =
    r#"{"type":"about:blank","title":"{title}","status":{status},"detail":"{message}","request_id":"{request_id}"}"#;

/// JSON with `{status}`, `{title}`, `{message}` and `{request_id}` to fill in. The default is RFC 9457's problem.
#[derive(Clone, Debug, Default)]
pub(crate) struct ErrorBody(Option<String>);

impl ErrorBody {
    pub(crate) fn content_type(&self) -> &'static str {
        if self.0.is_some() { "application/json" } else { "application/problem+json" }
    }

    pub(crate) fn fill(&self, status: StatusCode, message: &str, request_id: &str) -> String {
        let title = status.canonical_reason().unwrap_or_default();
        let fields =
            [("status}", status.as_str()), ("title}", title), ("message}", message), ("request_id}", request_id)];
        let mut pieces = self.0.as_deref().unwrap_or(PROBLEM).split('{');
        let mut body = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            match fields
                .iter()
                .find_map(|(name, value)| Some((Value::from(*value).to_string(), piece.strip_prefix(name)?)))
            {
                Some((quoted, rest)) => body.extend([quoted.get(1..quoted.len() - 1).unwrap_or_default(), rest]),
                None => body.extend(["{", piece]),
            }
        }
        body
    }
}

impl FromStr for ErrorBody {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        let body = Self(Some(template.trim().into()));
        match serde_json::from_str::<Value>(&body.fill(StatusCode::FORBIDDEN, "a \"message\"", "id")) {
            Ok(_) => Ok(body),
            Err(error) => Err(format!("`error_body` is not JSON once it is filled in: {error}")),
        }
    }
}
