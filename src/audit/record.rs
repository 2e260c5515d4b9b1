//! The shape of a record: nine fields at the top, and whatever else there is to say in `extra`.

use std::borrow::Cow;
use std::fmt::Display;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use uuid::{NoContext, Timestamp, Uuid};

use crate::route::Category;

/// The version of the record format, in `extra.format`.
const FORMAT: u8 = 1;

pub(crate) struct Record<'a, E> {
    pub(crate) event: &'a str,
    pub(crate) category: Category,
    pub(crate) message: &'a str,
    pub(crate) user: User<'a>,
    pub(crate) resource: Resource<'a>,
    pub(crate) request: Request<'a>,
    /// Must serialize as a map.
    pub(crate) extra: E,
}

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct User<'a> {
    pub(crate) id: Option<&'a str>,
    pub(crate) customers: &'a [String],
    pub(crate) scopes: &'a [&'a str],
}

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Resource<'a> {
    pub(crate) id: Option<&'a str>,
    #[serde(rename = "type")]
    pub(crate) kind: Option<&'a str>,
}

/// Empty for an event that no request caused.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Request<'a> {
    pub(crate) endpoint: &'a str,
    pub(crate) method: &'a str,
    pub(crate) url: &'a str,
    pub(crate) args: Args<'a>,
    /// The body, where it is recorded.
    pub(crate) data: &'a str,
    pub(crate) ip_address: &'a str,
    pub(crate) user_agent: &'a str,
}

/// The parameters of a query, as an object. Of a repeated name it shows the first; the URL has all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Args<'a>(pub(crate) &'a [(Cow<'a, str>, Cow<'a, str>)]);

/// Serializes as its `Display` text, without building a string first.
#[derive(Clone, Copy)]
pub(crate) struct Shown<T>(pub(crate) T);

/// An id that sorts by time. It is not a secret.
pub(crate) fn new_id() -> Uuid {
    Uuid::new_v7(Timestamp::now(NoContext))
}

impl<'a, E: Serialize> Record<'a, E> {
    /// An event of the gateway's own, such as a reload.
    pub(crate) fn administrative(event: &'a str, message: &'a str, extra: E) -> Self {
        let (user, resource, request) = Default::default();
        Self { event, category: Category::Admin, message, user, resource, request, extra }
    }

    /// Appends the record and a line break. JSON escapes every line break inside it.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        #[derive(Serialize)]
        struct Line<'a, T, E> {
            id: &'a str,
            #[serde(rename = "@timestamp")]
            timestamp: T,
            event: &'a str,
            category: Category,
            message: &'a str,
            user: User<'a>,
            resource: Resource<'a>,
            request: Request<'a>,
            extra: Extra<E>,
        }
        #[derive(Serialize)]
        struct Extra<E> {
            format: u8,
            #[serde(flatten)]
            rest: E,
        }

        let now = jiff::Timestamp::now();
        let mut id = Uuid::encode_buffer();
        let Self { event, category, message, user, resource, request, ref extra } = *self;
        let (id, extra) = (new_id().hyphenated().encode_lower(&mut id), Extra { format: FORMAT, rest: extra });
        let start = out.len();
        match serde_json::to_writer(
            &mut *out,
            &Line {
                id,
                timestamp: Shown(format_args!("{now:.3}")),
                event,
                category,
                message,
                user,
                resource,
                request,
                extra,
            },
        ) {
            Ok(()) => out.push(b'\n'),
            Err(error) => {
                out.truncate(start);
                tracing::error!("cannot spell the audit record of `{event}`: {error}");
            }
        }
    }
}

impl Serialize for Args<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (mut map, mut seen) = (serializer.serialize_map(None)?, foldhash::HashSet::default());
        for (name, value) in self.0.iter().filter(|(name, _)| seen.insert(name)) {
            map.serialize_entry(name, value)?;
        }
        map.end()
    }
}

impl<T: Display> Serialize for Shown<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
