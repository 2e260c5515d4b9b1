//! Takes secrets out of a URL or a body before it is recorded.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::identity::KEY_PREFIX;
use crate::route::{Matched, Route, read_parameters};
use crate::source::is_secret_name;

pub(crate) const REDACTED: &str = "[redacted]";

/// Knows where the routes of a config keep secrets.
#[derive(Debug, Default)]
pub(crate) struct Redactor {
    /// The fixed segments that come before a secret variable, such as the `key` of `/key/{key}`.
    leads: Vec<String>,
    /// Parameters that carry keys, whatever they are called.
    carriers: Vec<String>,
}

impl Redactor {
    pub(crate) fn learn<'a>(&mut self, routes: impl Iterator<Item = &'a Route>, carriers: &[String]) {
        for route in routes {
            let leads = route.traits.secret.iter().filter_map(|at| route.pattern.lead_of(*at));
            self.leads.extend(leads.map(|(lead, _)| lead.unwrap_or_default().to_lowercase()));
        }
        self.leads.sort();
        self.leads.dedup();
        self.carriers.extend_from_slice(carriers);
    }

    /// Appends a routed path up to its first secret. A route that matches more than it knows of, such as one for all
    /// preflights, may hold another route's.
    pub(crate) fn routed_path(&self, matched: &Matched, path: &str, out: &mut String) {
        let secrets = matched.route.traits.secret.iter().filter_map(|at| matched.route.pattern.lead_of(*at));
        let first_secret = secrets.map(|(_, depth)| depth).min();
        let mut follows_lead = self.follows_lead(false);
        let has_variables = !matched.params.is_empty();
        cut(path, out, |depth, segment| {
            Some(depth) == first_secret || looks_secret(segment) || (has_variables && follows_lead(segment))
        });
    }

    /// Appends a path that has no route, up to where it would be secret under another method or spelling.
    pub(crate) fn stray_path(&self, path: &str, out: &mut String) {
        let mut follows_lead = self.follows_lead(self.leads.iter().any(String::is_empty));
        cut(path, out, |_, segment| looks_secret(segment) || follows_lead(segment));
    }

    /// Is given each segment in turn, and says whether it, or a part of it, comes after a lead.
    fn follows_lead(&self, mut has_passed: bool) -> impl FnMut(&str) -> bool {
        move |segment| {
            if self.leads.is_empty() {
                return false;
            }
            let decoded = percent_decode_str(segment).decode_utf8_lossy();
            decoded.split(['/', '\\', ';']).any(|piece| {
                let is_lead =
                    !piece.is_empty() && self.leads.iter().any(|lead| lead.eq_ignore_ascii_case(piece.trim()));
                std::mem::replace(&mut has_passed, is_lead)
            })
        }
    }

    /// A JSON body or a form, without its secrets. Nothing else is shown, since nothing says where its secrets are.
    pub(crate) fn body(&self, body: &[u8], is_form: bool) -> Option<Value> {
        let mut value = match serde_json::from_slice(body) {
            Ok(value @ (Value::Object(_) | Value::Array(_))) => value,
            _ if is_form => {
                let fields = self.query(str::from_utf8(body).ok(), &mut String::new());
                fields.into_iter().map(|(name, value)| (name.into_owned(), Value::from(value))).collect()
            }
            _ => return None,
        };
        self.json(&mut value);
        Some(value)
    }

    fn json(&self, value: &mut Value) {
        match value {
            Value::String(text) if looks_secret(text) || self.hides_secret(text) => *value = REDACTED.into(),
            Value::Array(values) => values.iter_mut().for_each(|value| self.json(value)),
            Value::Object(fields) => {
                fields.retain(|name, _| !looks_secret(name));
                // As in `{"name": "password", "value": "…"}` and `{"secret": true, "value": "…"}`.
                let is_labelled = fields.iter().any(|(name, value)| match value {
                    Value::String(label) => name == "name" && self.is_secret(label),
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
        is_secret_name(name) || self.carriers.iter().any(|carrier| carrier.eq_ignore_ascii_case(name))
    }

    /// Some servers also split at `;`, and a value may itself be a URL, a header or JSON.
    fn hides_secret(&self, value: &str) -> bool {
        let names_one = |pair: &str| pair.split_once('=').is_some_and(|(name, _)| self.is_secret(name));
        let has_login = |rest: &str| rest.split('/').next().is_some_and(|host| host.contains('@'));
        let is_field = |(before, _): (&str, _)| before.rsplit('"').next().is_some_and(|name| self.is_secret(name));
        value.split([';', '?', '&']).skip(1).any(names_one)
            || value.split("://").skip(1).any(has_login)
            || value.split_inclusive(':').filter_map(|piece| piece.split_once("\":")).any(is_field)
            || ["Bearer ", "Basic "]
                .iter()
                .any(|scheme| value.strip_prefix(scheme).is_some_and(|rest| !rest.contains(' ')))
    }

    /// Appends the query, and returns its parameters.
    pub(crate) fn query<'a>(&self, query: Option<&'a str>, out: &mut String) -> Vec<(Cow<'a, str>, Cow<'a, str>)> {
        let mut args = Vec::new();
        for (raw, mut name, mut value) in read_parameters(query) {
            out.push(if args.is_empty() { '?' } else { '&' });
            if looks_secret(&name) {
                (name, value) = (REDACTED.into(), "".into());
                out.push_str(REDACTED);
            } else if self.is_secret(&name) || looks_secret(&value) || self.hides_secret(&value) {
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

fn cut(path: &str, out: &mut String, mut is_secret: impl FnMut(usize, &str) -> bool) {
    for (depth, segment) in path.split('/').skip(1).enumerate() {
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
