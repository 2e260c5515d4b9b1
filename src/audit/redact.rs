//! Takes secrets out of a URL before it is recorded.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::identity::{KEY_PREFIX, parameters};
use crate::route::{Matched, Route};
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

    /// Appends the query, and returns its parameters.
    pub(crate) fn query<'a>(&self, query: Option<&'a str>, out: &mut String) -> Vec<(Cow<'a, str>, Cow<'a, str>)> {
        let mut args = Vec::new();
        for (raw, mut name, mut value) in parameters(query) {
            out.push(if args.is_empty() { '?' } else { '&' });
            let is_secret = |name: &str| {
                is_secret_name(name) || self.carriers.iter().any(|carrier| carrier.eq_ignore_ascii_case(name))
            };
            // Some servers also split at `;`, and a value may itself be a URL.
            let hides_one = value
                .split([';', '?', '&'])
                .skip(1)
                .any(|pair| pair.split_once('=').is_some_and(|(name, _)| is_secret(name)));
            if looks_secret(&name) {
                (name, value) = (REDACTED.into(), "".into());
                out.push_str(REDACTED);
            } else if is_secret(&name) || looks_secret(&value) || hides_one {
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
