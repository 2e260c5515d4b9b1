//! Filters for audit records, the times that they take, and the forms in which matches are written.

mod formats;
mod newest;
mod times;

use std::borrow::Cow;

use jiff::Timestamp;

pub(crate) use self::formats::{RecordFormat, RecordWriter, csv_row};
pub(crate) use self::times::{is_backwards, parse_time_range};
use crate::audit::Stored;
use crate::engine::policy::covers;
use crate::identity::store::Revoked;

/// The shortest prefix of a UUID that counts as the same object, since some products accept such short ids.
const SHORT_ID_BYTES: usize = 8;

/// A record must match each list that is not empty, by any of its values. A final `*` matches any ending. A value that
/// is a JSON string, as [`Search::exactly`] makes it, matches only that text, and `""` a record that has none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Search {
    /// One matches every spelling that a revocation of the user does. One in quotes does not match a name that was only tried.
    pub(crate) users: Vec<String>,
    /// The id of the key that a request came with, or that a change was about.
    pub(crate) keys: Vec<String>,
    pub(crate) apis: Vec<String>,
    pub(crate) permissions: Vec<String>,
    pub(crate) resources: Vec<String>,
    /// `allow`, `deny` or `shadow`. A denial in shadow mode matches both of the last two.
    pub(crate) decisions: Vec<String>,
    pub(crate) events: Vec<String>,
    /// The id of the record, its request or its trace.
    pub(crate) ids: Vec<String>,
    pub(crate) since: Option<Timestamp>,
    pub(crate) until: Option<Timestamp>,
}

impl Search {
    /// The value that matches this text and no other.
    pub(crate) fn exactly(text: &str) -> String {
        serde_json::Value::from(text).to_string()
    }

    /// For the records of one request, or for one record.
    pub(crate) fn for_id(id: &str) -> Self {
        Self { ids: vec![Self::exactly(&id.trim().to_ascii_lowercase())], ..Self::default() }
    }

    pub(crate) fn matches(&self, record: &Stored) -> bool {
        let extra = &record.extra;
        let resources = || record.resource.id.iter().chain(&extra.ids).map(String::as_str);
        let is_short_form = |id: &str| id.len() >= SHORT_ID_BYTES && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        let is_same_id =
            |a: &str, b: &str| is_short_form(a) && b.strip_prefix(a).is_some_and(|rest| rest.starts_with('-'));
        let is_user = |wanted: &String| match unquoted(wanted) {
            Some(name) => name == record.verified_user().unwrap_or_default(),
            None => record.user.id.as_ref().is_some_and(|user| covers_user(wanted, user)),
        };
        (self.users.is_empty() || self.users.iter().any(is_user))
            && any(&self.apis, extra.api.as_deref())
            && any(&self.permissions, extra.permission.iter().chain(&extra.permissions).map(String::as_str))
            && any(&self.decisions, [&extra.decision, record.verdict()])
            && any(&self.events, [&*record.event])
            && any(&self.ids, [&*record.id, &extra.request_id, &extra.trace_id])
            && self.since.is_none_or(|since| record.time >= since)
            && self.until.is_none_or(|until| record.time < until)
            && (self.keys.is_empty()
                || any(&self.keys, record.key().as_deref().into_iter().chain(record.changed_key())))
            && (any(&self.resources, resources())
                || resources()
                    .any(|id| self.resources.iter().any(|wanted| is_same_id(id, wanted) || is_same_id(wanted, id))))
    }
}

/// Folding moves the domain of `DOMAIN\name` to the end, so a pattern for such names is also tried in its own order.
fn covers_user(pattern: &str, name: &str) -> bool {
    covers(&Revoked::User.fold(pattern), &Revoked::User.fold(name))
        || (pattern.ends_with('*') && covers(&pattern.to_lowercase(), &name.to_lowercase()))
}

fn any<'a>(wanted: &[String], values: impl IntoIterator<Item = &'a str> + Clone) -> bool {
    let is_found = |wanted: &String| {
        let mut values = values.clone().into_iter();
        match unquoted(wanted) {
            Some(text) if text.is_empty() => values.all(str::is_empty),
            Some(text) => values.any(|value| value == text),
            None => values.any(|value| covers(wanted, value)),
        }
    };
    wanted.is_empty() || wanted.iter().any(is_found)
}

fn unquoted(value: &str) -> Option<Cow<'_, str>> {
    let inner = value.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') { serde_json::from_str::<String>(value).ok().map(Cow::Owned) } else { Some(inner.into()) }
}
