//! Routes: which request needs which permission.

mod path;
mod pattern;
mod table;

use std::time::Duration;

use http::Method;

pub(crate) use path::{CanonicalPath, PathError};
pub(crate) use pattern::{Methods, Params, Pattern, Template};
pub(crate) use table::{Matched, Routes};

use crate::source::Located;

#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub(crate) pattern: Located<Pattern>,
    pub(crate) access: Access,
    pub(crate) traits: Traits,
}

/// Who may use a route.
#[derive(Clone, Debug)]
pub(crate) enum Access {
    Public,
    Closed,
    /// Needs each permission of `all`, and one of `any` if it has some. With neither, any credential will do.
    Guarded {
        all: Vec<Located<String>>,
        any: Vec<Located<String>>,
    },
}

/// What a route is, whoever may use it. A route that replaces a pack's keeps those of its traits that it does not set.
#[derive(Clone, Debug, Default)]
pub(crate) struct Traits {
    /// The resource on which the permissions are asked.
    pub(crate) resource: Option<Template>,
    pub(crate) restriction: Restriction,
    /// The route makes, shows or widens the upstream's own credentials.
    pub(crate) credentials: bool,
    /// A variable may hold `%2F` or `%5C`, which is forwarded as it came.
    pub(crate) encoded_slash: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) event: Option<String>,
    pub(crate) category: Option<Category>,
    pub(crate) resource_type: Option<String>,
    /// The field of the reply that names a new object, for the audit record.
    pub(crate) reply_id: Option<String>,
    /// The positions of the variables that no record may hold.
    pub(crate) secret: Vec<usize>,
}

/// How a route treats a caller who may touch only some objects.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Restriction {
    /// It cannot keep to a filter, so such a caller is denied.
    #[default]
    Deny,
    /// It touches no object that a filter speaks of.
    Unneeded,
    /// The limit travels in the credential that the gateway sends, and the upstream keeps to it.
    Credential,
}

/// The kinds of audit event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Category {
    Read,
    Write,
    Admin,
    Auth,
}

impl Category {
    pub(crate) const NAMES: [(&str, Self); 4] =
        [("read", Self::Read), ("write", Self::Write), ("admin", Self::Admin), ("auth", Self::Auth)];

    /// What a request is when no route says.
    pub(crate) fn of(method: &Method) -> Self {
        if method.is_safe() { Self::Read } else { Self::Write }
    }
}

impl Route {
    /// The permissions that the route names.
    pub(crate) fn permissions(&self) -> impl Iterator<Item = &Located<String>> {
        let (all, any) = match &self.access {
            Access::Guarded { all, any } => (all.as_slice(), any.as_slice()),
            Access::Public | Access::Closed => Default::default(),
        };
        all.iter().chain(any)
    }

    pub(crate) fn category(&self, method: &Method) -> Category {
        self.traits.category.unwrap_or_else(|| Category::of(method))
    }
}
