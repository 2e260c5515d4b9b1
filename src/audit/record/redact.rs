//! Takes secrets out of a URL or a body before it is recorded.

use std::borrow::Cow;
use std::cell::LazyCell;

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::engine::route::{Matched, Route, decode_parameters, split_segments};
use crate::identity::KEY_PREFIX;
use crate::source::is_secret_name;

pub(crate) const REDACTED: &str = "[redacted]";

/// Names that hold a secret in a request, beside those that do in a settings file.
const SECRET_NAMES: [&str; 9] =
    ["sid", "session", "sessionid", "session_id", "jsessionid", "otp", "bearer", "assertion", "client_assertion"];
/// Words that announce a secret even inside a text, where `key` or `code` would be too common.
const SECRET_KEYWORDS: [&str; 9] =
    ["password", "passwd", "secret", "token", "apikey", "api_key", "api-key", "authorization", "cookie"];

/// Knows where the routes of a config keep secrets.
#[derive(Debug, Default)]
pub(crate) struct Redactor {
    /// The fixed segments that come before a secret variable, such as the `key` of `/key/{key}`.
    prefixes: Vec<String>,
    /// Parameters that carry keys, whatever they are called.
    key_parameters: Vec<String>,
}

impl Redactor {
    pub(crate) fn learn<'a>(&mut self, routes: impl Iterator<Item = &'a Route>, key_parameters: &[String]) {
        for route in routes {
            let prefixes = route.options.secret.iter().filter_map(|at| route.pattern.lead_of(*at));
            self.prefixes.extend(prefixes.map(|(prefix, _)| prefix.unwrap_or_default().to_lowercase()));
        }
        self.prefixes.sort();
        self.prefixes.dedup();
        self.key_parameters.extend_from_slice(key_parameters);
    }

    /// Appends a routed path up to its first secret. A catch-all route, such as one for all preflights, may match a
    /// path that holds another route's secret.
    pub(crate) fn routed_path(&self, matched: &Matched, path: &str, out: &mut String) {
        let secrets = matched.route.options.secret.iter().filter_map(|at| matched.route.pattern.lead_of(*at));
        let first_secret = secrets.map(|(_, depth)| depth).min();
        let mut follows_prefix = self.follows_prefix(false);
        let has_variables = !matched.params.is_empty();
        cut(path, out, |depth, segment| {
            Some(depth) == first_secret || self.is_secret_segment(segment) || (has_variables && follows_prefix(segment))
        });
    }

    /// Appends a path that has no route, up to where it would be secret under another method or encoding.
    pub(crate) fn unrouted_path(&self, path: &str, out: &mut String) {
        let mut follows_prefix = self.follows_prefix(self.prefixes.iter().any(String::is_empty));
        cut(path, out, |_, segment| self.is_secret_segment(segment) || follows_prefix(segment));
    }

    /// A secret itself, or a segment with a parameter, as in `alerts;token=…`.
    fn is_secret_segment(&self, segment: &str) -> bool {
        if !segment.contains(['%', '=']) {
            return looks_secret(segment);
        }
        let decoded = percent_decode_str(segment).decode_utf8_lossy();
        looks_secret(&decoded) || self.has_secret_parameter(&decoded)
    }

    /// Is given each segment in turn, and says whether it, or a part of it, comes after a prefix.
    fn follows_prefix(&self, mut is_after_prefix: bool) -> impl FnMut(&str) -> bool {
        move |segment| {
            if self.prefixes.is_empty() {
                return false;
            }
            let decoded = percent_decode_str(segment).decode_utf8_lossy();
            decoded.split(['/', '\\', ';']).any(|piece| {
                let is_prefix =
                    !piece.is_empty() && self.prefixes.iter().any(|prefix| prefix.eq_ignore_ascii_case(piece.trim()));
                std::mem::replace(&mut is_after_prefix, is_prefix)
            })
        }
    }

    /// A JSON body or a form, without its secrets. Nothing else is shown, since nothing says where its secrets are.
    pub(crate) fn body(&self, body: &[u8], is_form: bool) -> Option<Value> {
        let mut value = match serde_json::from_slice(body) {
            Ok(value @ (Value::Object(_) | Value::Array(_))) => value,
            _ if is_form => {
                // curl calls any text a form, unless it is told otherwise.
                let form = str::from_utf8(body).ok().filter(|text| looks_like_form(text))?;
                // Servers differ in which of a repeated name they take, so all are kept.
                let mut fields = indexmap::IndexMap::<_, Vec<_>>::new();
                for (name, value) in self.query(Some(form), &mut String::new()) {
                    fields.entry(name.into_owned()).or_default().push(Value::from(value));
                }
                let one_or_all = |all: Vec<Value>| <[_; 1]>::try_from(all).map_or_else(Value::Array, |[one]| one);
                fields.into_iter().map(|(name, values)| (name, one_or_all(values))).collect()
            }
            _ => return None,
        };
        self.json(&mut value);
        Some(value)
    }

    fn json(&self, value: &mut Value) {
        match value {
            Value::String(text) if looks_secret(text) || self.embeds_secret(text) => *value = REDACTED.into(),
            Value::Array(values) => {
                // As in `["--password", "…"]`.
                let mut is_announced = false;
                for value in values {
                    let announces = value.as_str().is_some_and(|text| is_plain_name(text) && ends_in_keyword(text));
                    match std::mem::replace(&mut is_announced, announces) {
                        true => *value = REDACTED.into(),
                        false => self.json(value),
                    }
                }
            }
            Value::Object(fields) => {
                fields.retain(|name, _| !looks_secret(name) && !self.embeds_secret(name));
                // As in `{"name": "password", "value": "…"}` and `{"secret": true, "value": "…"}`.
                let is_labelled = fields.iter().any(|(name, value)| match value {
                    Value::String(label) => ["name", "key"].contains(&name.as_str()) && self.is_secret(label),
                    _ => *value == true && (self.is_secret(name) || name.contains("crypt")),
                });
                for (name, value) in fields {
                    match (self.is_secret(name) && !value.is_boolean()) || (is_labelled && name == "value") {
                        true => *value = REDACTED.into(),
                        false => self.json(value),
                    }
                }
            }
            _ => {}
        }
    }

    fn is_secret(&self, name: &str) -> bool {
        let mut whole_names = self.key_parameters.iter().map(String::as_str).chain(SECRET_NAMES);
        let ends_in_auth = name.get(name.len().saturating_sub(4)..).is_some_and(|end| end.eq_ignore_ascii_case("auth"));
        is_secret_name(name) || ends_in_auth || whole_names.any(|secret| secret.eq_ignore_ascii_case(name))
    }

    /// A value may itself be a URL, a header, a command line, JSON or a private key.
    fn embeds_secret(&self, value: &str) -> bool {
        if !value.contains(['=', ':', ' ']) {
            return false;
        }
        let has_login = |rest: &str| rest.split('/').next().is_some_and(|host| host.contains('@'));
        let is_field = |(before, _): (&str, _)| before.rsplit('"').next().is_some_and(|name| self.is_secret(name));
        self.has_secret_parameter(value)
            || value.split("://").skip(1).any(has_login)
            || value.split_inclusive(':').filter_map(|piece| piece.split_once("\":")).any(is_field)
            || assigns_secret(value)
            || is_authorization(value)
            || value.contains("PRIVATE KEY-----")
    }

    /// Some servers also split at `;`.
    fn has_secret_parameter(&self, text: &str) -> bool {
        let mut pairs = text.split([';', '?', '&']).skip(1).filter_map(|pair| pair.split_once('='));
        pairs.any(|(name, _)| self.is_secret(name))
    }

    /// Appends the query, and returns its parameters.
    pub(crate) fn query<'a>(&self, query: Option<&'a str>, out: &mut String) -> Vec<(Cow<'a, str>, Cow<'a, str>)> {
        let mut args = Vec::new();
        // InfluxDB's clients send a user and a password as `u` and `p`. Elsewhere `p` is a page.
        let has_user = LazyCell::new(|| decode_parameters(query).any(|(_, name, _)| name == "u"));
        for (raw, mut name, mut value) in decode_parameters(query) {
            out.push(if args.is_empty() { '?' } else { '&' });
            let has_secret_name = self.is_secret(&name) || (name == "p" && *has_user);
            // Where `=` was encoded or left out, the value is a part of the name.
            if looks_secret(&name) || (has_secret_name && !is_plain_name(&name)) || self.embeds_secret(&name) {
                (name, value) = (REDACTED.into(), "".into());
                out.push_str(REDACTED);
            } else if has_secret_name || looks_secret(&value) || self.embeds_secret(&value) {
                value = REDACTED.into();
                out.extend([raw.split('=').next().unwrap_or_default(), "=", REDACTED]);
            } else {
                out.push_str(raw);
            }
            args.push((name, value));
        }
        args
    }
}

/// For a header that is recorded, and that a client may fill with anything.
pub(crate) fn unless_secret(text: &str) -> &str {
    if looks_secret(text) { REDACTED } else { text }
}

/// Appends the path up to its first secret segment.
fn cut(path: &str, out: &mut String, mut is_secret: impl FnMut(usize, &str) -> bool) {
    for (depth, segment) in split_segments(path).skip(1).enumerate() {
        out.push('/');
        if is_secret(depth, segment) {
            return out.push_str(REDACTED);
        }
        out.push_str(segment);
    }
}

/// One of the gateway's keys, or a JSON Web Token.
fn looks_secret(text: &str) -> bool {
    text.len() > 20 && (text.contains(KEY_PREFIX) || (text.contains("eyJ") && text.contains('.')))
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || "_-.[]".contains(c)
}

fn is_plain_name(text: &str) -> bool {
    text.chars().all(is_in_name)
}

fn looks_like_form(text: &str) -> bool {
    !text.trim_start().starts_with(['{', '[', '<']) && decode_parameters(Some(text)).all(|(raw, ..)| raw.contains('='))
}

fn ends_in_keyword(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_KEYWORDS.iter().any(|word| name.ends_with(word))
}

/// As in `password=…`, `Cookie: …` and `--token …`. A comparison with `==` or `=~` assigns nothing.
fn assigns_secret(text: &str) -> bool {
    let mut rest = text;
    while let Some((word, after)) = rest.find(|c| !is_in_name(c)).map(|end| rest.split_at(end)) {
        let sign = after.trim_start_matches([' ', '"', '\'', '\\']);
        let assigns = sign.starts_with(['=', ':']) && !sign.starts_with("==") && !sign.starts_with("=~");
        if (assigns || word.starts_with("--")) && ends_in_keyword(word) {
            return true;
        }
        rest = after.trim_start_matches(|c| !is_in_name(c));
    }
    false
}

/// The value of an `Authorization` header.
fn is_authorization(text: &str) -> bool {
    text.split_once(' ').is_some_and(|(scheme, rest)| {
        ["bearer", "basic"].iter().any(|known| known.eq_ignore_ascii_case(scheme)) && !rest.contains(' ')
    })
}
