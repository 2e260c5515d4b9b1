//! A request's parameters, from its query and its form. What is read is encoded afresh, so no second spelling is left.

use http::Method;
use percent_encoding::percent_decode_str;

use super::{InspectError, Malformed, Result, UpstreamRequest};
use crate::engine::route::{decode_parameters as decode, encode_parameters};

pub(crate) const FORM: &str = "application/x-www-form-urlencoded";

pub(crate) type Parameters = Vec<(String, String)>;

impl UpstreamRequest {
    /// Those of the query, then those of a form. Any other body but JSON is refused: a server might find more in it.
    pub(crate) async fn parameters(&mut self) -> Result<Parameters> {
        let form = self.form().await?;
        Ok(decode(self.query().filter(|_| !self.query_is_copy))
            .chain(decode(form.as_deref()))
            .map(|(_, name, value)| (name.into(), value.into()))
            .collect())
    }

    /// Replaces all parameters. They go into the form if the request has one, and else into the query.
    pub(crate) fn set_parameters(&mut self, parameters: &[(String, String)]) {
        let all = || parameters.iter().map(|(name, value)| (name, value));
        if self.method == Method::POST && self.media_type().as_deref() == Some(FORM) {
            self.set_query(Some(encode_parameters(all().filter(|(name, _)| self.pinned.contains(name)))));
            self.query_is_copy = true;
            self.set_body(FORM, encode_parameters(all()).into());
        } else {
            self.set_query(Some(encode_parameters(all())));
        }
    }

    /// A URL holds 64 KiB, its path included.
    pub(crate) const MAX_QUERY_BYTES: usize = 60_000;

    /// Whether the query can still be sent, now that limits are added to it.
    pub(crate) fn query_fits(&self) -> bool {
        self.query().is_none_or(|query| query.len() <= Self::MAX_QUERY_BYTES)
    }

    /// Gives one parameter these values in place of its own.
    pub(crate) async fn replace_parameter(&mut self, name: &str, values: Vec<String>) -> Result<()> {
        let mut all = self.parameters().await?;
        all.retain(|(other, _)| other != name);
        all.extend(values.into_iter().map(|value| (name.into(), value)));
        self.set_parameters(&all);
        Ok(())
    }

    /// For a parameter on which a decision rests, where nothing says whether the upstream reads forms.
    pub(super) fn pin(&mut self, name: &str) -> &mut Self {
        self.pinned.push(name.into());
        self
    }

    /// Every value of a parameter on which a decision rests. Whatever a lenient server could take for the same
    /// parameter is refused: another case, a name with brackets, or a field of a JSON body.
    pub(crate) async fn values_of(&mut self, name: &str) -> Result<Vec<String>> {
        let all = self.parameters().await?;
        let fields = self.json_fields().await?;
        let mut others = all.iter().map(|(other, _)| other).filter(|other| *other != name).chain(&fields);
        if others.any(|other| looks_like(other, name)) {
            return Err(Malformed::ParameterSpelling(name.into()).into());
        }
        self.set_parameters(&all);
        Ok(all.into_iter().filter(|(other, _)| other == name).map(|(_, value)| value).collect())
    }

    /// The same, for a parameter that may come only once.
    pub(crate) async fn value_of(&mut self, name: &str) -> Result<Option<String>> {
        let mut values = self.values_of(name).await?;
        if values.len() > 1 { Err(Malformed::RepeatedParameter(name.into()).into()) } else { Ok(values.pop()) }
    }

    /// The value of a parameter that may come only once, and need not be UTF-8.
    pub(crate) async fn bytes_of(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        let form = self.form().await?;
        let all = decode(self.query().filter(|_| !self.query_is_copy)).chain(decode(form.as_deref()));
        let mut values = all.filter(|(_, other, _)| other == name).map(|(raw, ..)| value_bytes(raw));
        match (values.next(), values.next()) {
            (only, None) => Ok(only),
            _ => Err(Malformed::RepeatedParameter(name.into()).into()),
        }
    }

    /// Takes a parameter out, and leaves the others where they are. With `semicolons`, a `;` separates them too.
    pub(crate) async fn take_parameter(&mut self, name: &str, semicolons: bool) -> Result<Option<String>> {
        self.settle_headers();
        let mut taken = Vec::new();
        let mut without = |text: Option<&str>| {
            let split = text.filter(|_| semicolons).map(|text| text.replace(';', "&"));
            let (named, others): (Vec<_>, Vec<_>) =
                decode(split.as_deref().or(text)).partition(|(_, other, _)| looks_like(other, name));
            taken.extend(named.into_iter().map(|(_, _, value)| value.into_owned()));
            encode_parameters(others.iter().map(|(raw, name, _)| (name.as_bytes(), value_bytes(raw))))
        };
        if let Some(form) = self.form().await? {
            self.set_body(FORM, without(Some(&form)).into());
        }
        self.set_query(Some(without(self.query())));
        if taken.len() > 1 { Err(Malformed::RepeatedParameter(name.into()).into()) } else { Ok(taken.pop()) }
    }

    /// The names at the top of a JSON body, which many servers take for parameters too.
    pub(super) async fn json_fields(&mut self) -> Result<Vec<String>> {
        if !self.has_body() || self.media_type().as_deref() == Some(FORM) {
            return Ok(Vec::new());
        }
        Ok(self.json().await?.as_object().into_iter().flat_map(|body| body.keys().cloned()).collect())
    }

    async fn form(&mut self) -> Result<Option<String>> {
        self.has_skipped_body |= self.lacks_body();
        if !self.has_body() {
            return Ok(None);
        }
        let bytes = self.bytes().await?;
        match self.media_type().as_deref() {
            _ if bytes.is_empty() => Ok(None),
            Some(FORM) if self.method == Method::POST => {
                String::from_utf8(bytes.into()).map(Some).map_err(|_| Malformed::FormEncoding.into())
            }
            Some("application/json") => self.json().await.map(|_| None),
            _ => Err(InspectError::Unsupported("JSON, or the URL-encoded form of a POST")),
        }
    }
}

/// The decoded value of `name=value`.
fn value_bytes(raw: &str) -> Vec<u8> {
    percent_decode_str(&raw.split_once('=').unwrap_or_default().1.replace('+', " ")).collect()
}

/// Whether some server would take `other` for `name`, or for a part of it or a whole around it. `filter[team]` and
/// `filter[status]` are different parameters, but each is a part of `filter`.
pub(super) fn looks_like(other: &str, name: &str) -> bool {
    let steps = |text: &str| -> Vec<String> {
        let steps = text.split('\0').next().unwrap_or_default().split(['[', ']']).map(str::trim);
        let plain = |step: &str| step.replace(['.', ' ', '-'], "_").to_uppercase().to_lowercase();
        steps.filter(|step| !step.is_empty()).map(plain).collect()
    };
    let (other, name) = (steps(other), steps(name));
    let is_around = |outer: &[String], inner: &[String]| !outer.is_empty() && inner.starts_with(outer);
    is_around(&name, &other) || is_around(&other, &name) || other.join("_") == name.join("_")
}
