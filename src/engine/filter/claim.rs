//! Names a claim inside a token.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// `realm_access.roles` nests. A name with dots is quoted (`"kubernetes.io".namespace`), or the whole path is a JSON
/// pointer (`/kubernetes.io/namespace`). A URL (`https://example.com/roles`) is one name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClaimPath {
    text: String,
    steps: Vec<String>,
}

/// Why a claim is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Gap {
    /// It is absent, or `null` or `""`, which some issuers write instead.
    Missing,
    /// It has the wrong type, or the issuer left a pointer in its place.
    Unreadable,
}

impl ClaimPath {
    /// The claims by which an issuer says that it has left others out, as Entra ID does for too many groups.
    pub(crate) const POINTERS: [&str; 2] = ["_claim_names", "hasgroups"];

    /// A claim at the top of the token.
    pub(crate) fn top(name: &str) -> Self {
        Self { text: name.into(), steps: vec![name.into()] }
    }

    pub(crate) fn outermost(&self) -> &str {
        self.steps.first().map_or("", String::as_str)
    }

    /// Puts a value where this path finds it.
    pub(crate) fn set(&self, claims: &mut Map<String, Value>, value: Value) {
        let Some((last, outer)) = self.steps.split_last() else { return };
        let inner =
            outer.iter().try_fold(claims, |map, step| map.entry(step).or_insert(Map::new().into()).as_object_mut());
        inner.map(|map| map.insert(last.clone(), value));
    }

    /// Makes this claim read in `to` as it does in `from`, and copies nothing else.
    pub(crate) fn copy(&self, from: &Map<String, Value>, to: &mut Map<String, Value>) {
        match self.lookup(from) {
            Ok(None) => {}
            Ok(Some(value)) => self.set(to, value.clone()),
            // An object is as unreadable as what was in the way.
            Err(_) => self.set(to, Map::new().into()),
        }
        if self.is_elsewhere(from) {
            self.put_elsewhere(to);
        }
    }

    /// `Ok(None)` if the claim is absent or `null`. It is unreadable if a step leads through something other than an
    /// object.
    pub(crate) fn lookup<'a>(&self, mut claims: &'a Map<String, Value>) -> Result<Option<&'a Value>, Gap> {
        let (last, outer) = self.steps.split_last().ok_or(Gap::Missing)?;
        for step in outer {
            match claims.get(step) {
                Some(Value::Object(inner)) => claims = inner,
                None | Some(Value::Null) => return Ok(None),
                // Some issuers write `{}` as `[]`.
                Some(Value::Array(list)) if list.is_empty() => return Ok(None),
                Some(_) => return Err(Gap::Unreadable),
            }
        }
        Ok(claims.get(last).filter(|value| !value.is_null()))
    }

    pub(crate) fn find<'a>(&self, claims: &'a Map<String, Value>) -> Option<&'a Value> {
        self.lookup(claims).ok()?
    }

    /// The claim as a list of texts, and why it may have other values. A scalar is a list of one.
    pub(crate) fn read<'a>(&self, claims: &'a Map<String, Value>) -> (Vec<Cow<'a, str>>, Option<Gap>) {
        let scalar = |value: &'a Value| match value {
            Value::String(text) => Some(Cow::Borrowed(text.as_str())),
            Value::Number(_) | Value::Bool(_) => Some(Cow::Owned(value.to_string())),
            _ => None,
        };
        let (texts, is_missing): (Option<Vec<_>>, _) = match self.lookup(claims) {
            Ok(Some(Value::Array(values))) => (values.iter().map(scalar).collect(), false),
            Ok(value) => (value.into_iter().map(scalar).collect(), value.is_none_or(|value| value == "")),
            Err(_) => (None, false),
        };
        let is_unreadable = texts.is_none() || self.is_elsewhere(claims);
        (texts.unwrap_or_default(), is_unreadable.then_some(Gap::Unreadable).or(is_missing.then_some(Gap::Missing)))
    }

    /// The values of [`Self::read`] alone.
    pub(crate) fn texts<'a>(&self, claims: &'a Map<String, Value>) -> Vec<Cow<'a, str>> {
        self.read(claims).0
    }

    /// Whether this is the claim of this name at the top of the token.
    pub(crate) fn is_top(&self, name: &str) -> bool {
        self.steps == [name]
    }

    /// Marks the claim as left out, with a pointer such as an issuer would write.
    pub(crate) fn put_elsewhere(&self, claims: &mut Map<String, Value>) {
        let [names, _] = Self::POINTERS;
        let names = claims.entry(names).or_insert(Map::new().into()).as_object_mut();
        names.map(|names| names.entry(self.outermost()).or_insert("".into()));
    }

    /// Whether the issuer has left a pointer in the claim's place. It is never followed.
    pub(crate) fn is_elsewhere(&self, claims: &Map<String, Value>) -> bool {
        Self::is_left_out(self.outermost(), claims)
    }

    /// The same for the top-level claim of this name.
    pub(crate) fn is_left_out(name: &str, claims: &Map<String, Value>) -> bool {
        let [names, has_groups] = Self::POINTERS;
        claims.get(names).is_some_and(|names| names.get(name).is_some())
            || (name == "groups" && claims.get(has_groups).is_some_and(|has| has == true || has == "true"))
    }
}

impl FromStr for ClaimPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut steps = Vec::new();
        if let Some(pointer) = text.strip_prefix('/') {
            steps.extend(pointer.split('/').map(|step| step.replace("~1", "/").replace("~0", "~")));
        } else if text.contains("://") && !text.contains('"') {
            steps.push(text.to_owned());
        } else {
            let mut quoted = false;
            let parts = text.split(|c| {
                quoted ^= c == '"';
                c == '.' && !quoted
            });
            steps.extend(parts.map(|part| part.replace('"', "")));
        }
        if steps.iter().any(String::is_empty) || (!text.starts_with('/') && text.matches('"').count() % 2 == 1) {
            return Err(format!(
                "`{text}` does not name a claim; write `name`, `outer.inner` or `\"dotted.name\".inner`"
            ));
        }
        Ok(Self { text: text.into(), steps })
    }
}

impl fmt::Display for ClaimPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
