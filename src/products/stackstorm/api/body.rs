//! Fields of request bodies and of look-ups.

use serde_json::Value;

use crate::inspect::{Draft, Stop, json};

/// A request's body, which is a JSON object. As in StackStorm, an empty body is an empty object.
pub(super) struct Body(Value);

impl Body {
    pub(super) async fn read(draft: &mut Draft) -> Result<Self, Stop> {
        if draft.bytes().await?.is_empty() {
            draft.set_body("application/json", "{}".into());
        }
        let value = draft.json().await?;
        if value.is_object() { Ok(Self(value)) } else { Err(Stop::BadRequest("the body is not a JSON object".into())) }
    }

    /// The value at a dotted path, unless it is absent, `null`, `false` or an empty text.
    pub(super) fn get(&self, path: &str) -> Option<&Value> {
        json::at(&self.0, path.split('.')).filter(|value| !value.is_null() && **value != false && **value != "")
    }

    pub(super) fn text(&self, path: &str) -> Result<Option<&str>, Stop> {
        let not_text = || Stop::BadRequest(format!("the field `{path}` is not a text"));
        self.get(path).map(|value| value.as_str().ok_or_else(not_text)).transpose()
    }

    pub(super) fn required(&self, path: &str) -> Result<&str, Stop> {
        self.text(path)?.ok_or_else(|| Stop::BadRequest(format!("the request lacks the field `{path}`")))
    }
}

/// Sets fields of a [`Body`], or with `None` takes them out. The others keep their bytes, and so their long numbers.
pub(super) async fn pin(draft: &mut Draft, fields: &[(&str, Option<&str>)]) -> Result<(), Stop> {
    let (bytes, mut out) = (draft.bytes().await?, Vec::new());
    let is_pinned = |key: Option<&str>| fields.iter().any(|(name, _)| Some(*name) == key);
    json::rebuild(json::raw(&bytes)?, &mut out, |key, value, out| Ok(!is_pinned(key) && json::copy(value, out)))?;
    for (name, value) in fields.iter().filter_map(|(name, value)| Some((name, (*value)?))) {
        // Each new field takes the place of the closing brace.
        out.pop();
        out.extend(format!("{}\"{name}\":{}}}", if out == b"{" { "" } else { "," }, Value::from(value)).bytes());
    }
    draft.set_body("application/json", out.into());
    Ok(())
}

/// A text that the upstream's answer must have.
pub(super) fn found<'a>(answer: &'a Value, path: &str) -> Result<&'a str, Stop> {
    let text = json::at(answer, path.split('.')).and_then(Value::as_str);
    text.ok_or_else(|| Stop::unknown_shape(format_args!("an object has no `{path}`")))
}
