//! Keys and revocations as plain values, wherever they are kept.

use std::borrow::Cow;
use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Replaced;
use crate::engine::caller::Maker;
use crate::engine::filter::Filter;
use crate::source::{Place, hex, untidy};

/// A token is accepted past its expiry, by its issuer's `leeway` and where a clock is slow.
const KEPT_PAST_EXPIRY: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Debug, Default)]
pub(crate) struct KeyStore {
    pub(crate) keys: Vec<KeyRecord>,
    pub(crate) revocations: Vec<Revocation>,
}

/// Keys are long and random, so a fast hash with no salt gives nothing away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct KeyHash([u8; 32]);

/// One key. A revoked one stays in the file, so that it can never be taken for an unknown key and tried elsewhere.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyRecord {
    pub(crate) id: String,
    pub(crate) user: String,
    pub(crate) groups: Vec<String>,
    pub(crate) roles: Vec<String>,
    pub(crate) scopes: Vec<String>,
    pub(crate) api: Option<String>,
    pub(crate) confine: Option<Filter>,
    pub(crate) note: Option<String>,
    /// An imported key of unknown age has none, and counts as older than any revocation.
    pub(crate) created: Option<Timestamp>,
    pub(crate) expires: Option<Timestamp>,
    pub(crate) revoked: Option<Timestamp>,
    /// A key that a command made has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) made_by: Option<Box<Maker>>,
    /// The makers of its maker's key, which may be a product's and so in no list of ours. After a rotation, also
    /// whoever rotated it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) earlier_makers: Vec<Maker>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) replaces: Option<Box<Replaced>>,
    #[serde(skip)]
    pub(crate) hash: KeyHash,
    #[serde(skip, default = "in_store")]
    pub(crate) place: Place,
}

/// Revokes the key, token or user of this name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Revocation {
    pub(crate) kind: Revoked,
    pub(crate) name: String,
    pub(crate) at: Timestamp,
    /// Of a user: lifts the revocation with the same `at`, for credentials that are issued after this time.
    pub(crate) lifted: Option<Timestamp>,
    /// Of a token: when the credential expires, so that this can be forgotten.
    pub(crate) until: Option<Timestamp>,
    /// The keys that were made with the revoked credential stay valid.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) keep_made: bool,
    /// Of a key that was rotated: it works until then. A release that does not know this field refuses the whole entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) ends: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Revoked {
    Key,
    Token,
    User,
}

impl KeyStore {
    /// The revocations that have neither lapsed nor been lifted.
    pub(crate) fn active_revocations(&self) -> impl Iterator<Item = &Revocation> {
        let lifts = self.revocations.iter().filter(|one| one.is_lift());
        let lifted: foldhash::HashSet<_> = lifts.map(|one| (one.kind, one.name.as_str(), one.at)).collect();
        let all = self.revocations.iter().filter(|one| !one.has_lapsed());
        all.filter(move |one| !lifted.contains(&(one.kind, one.name.as_str(), one.at)))
    }

    /// The active revocations of this user.
    pub(crate) fn against_user(&self, name: &str) -> impl Iterator<Item = &Revocation> {
        let user = Revoked::User.fold(name);
        self.active_revocations().filter(move |one| one.kind == Revoked::User && one.kind.fold(&one.name) == user)
    }

    /// Both in one, with each revoked key marked as such, and each rotation applied.
    pub(crate) fn joined(mut self, other: Self) -> Self {
        self.revocations.extend(other.revocations);
        let of_keys = self.revocations.iter().filter(|revocation| revocation.revokes_key());
        let mut revoked: foldhash::HashMap<_, _> = of_keys.map(|key| (key.name.clone(), key.at)).collect();
        self.keys.extend(other.keys);
        revoked.extend(self.keys.iter().filter_map(|key| Some((key.id.clone(), key.revoked?))));
        let mut seen = foldhash::HashSet::default();
        let mut is_first = Vec::from_iter(self.keys.iter().map(|key| seen.insert(&key.id))).into_iter();
        self.keys.retain(|_| is_first.next() == Some(true));
        self.keys.iter_mut().for_each(|key| key.revoked = revoked.get(&key.id).copied());
        self.apply_rotations();
        self
    }
}

impl Revocation {
    pub(crate) fn new(kind: Revoked, name: &str) -> Self {
        Self { kind, name: name.into(), at: Timestamp::now(), lifted: None, until: None, keep_made: false, ends: None }
    }

    /// Whether it revokes a key at once, and not at the end of an overlap.
    pub(crate) fn revokes_key(&self) -> bool {
        self.kind == Revoked::Key && self.ends.is_none()
    }

    pub(crate) fn overlap_ends(&self) -> Option<Timestamp> {
        self.ends.filter(|_| self.kind == Revoked::Key)
    }

    pub(crate) fn is_lift(&self) -> bool {
        self.kind == Revoked::User && self.lifted.is_some()
    }

    pub(crate) fn has_lapsed(&self) -> bool {
        self.kind == Revoked::Token && self.until.is_some_and(is_long_past)
    }
}

impl Revoked {
    pub(crate) const NAMES: [(&str, Self); 3] = [("key", Self::Key), ("token", Self::Token), ("user", Self::User)];

    pub(crate) fn as_str(self) -> &'static str {
        Self::NAMES.iter().find(|(_, kind)| *kind == self).map_or("", |(name, _)| name)
    }

    /// One form for all names that a policy may take for the same user: in any case, and as `DOMAIN\name`.
    pub(crate) fn fold(self, name: &str) -> Cow<'_, str> {
        let name = name.trim();
        match self {
            Self::User if let Some((domain, local)) = name.split_once('\\') => {
                format!("{local}@{domain}").to_lowercase().into()
            }
            Self::User if name.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) => {
                name.to_lowercase().into()
            }
            _ => name.into(),
        }
    }
}

impl KeyHash {
    pub(crate) fn of(key: &str) -> Self {
        Self(digest(&SHA256, key.as_bytes()).as_ref().try_into().unwrap_or_default())
    }

    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        let pairs = text.strip_prefix("sha256:").unwrap_or_default().as_bytes().chunks(2);
        let bytes: Option<Vec<u8>> =
            pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect();
        let hash = bytes.and_then(|bytes| bytes.try_into().ok()).filter(|_| text.len() == 71);
        hash.map(Self).ok_or("a hash is `sha256:` and 64 hexadecimal digits")
    }
}

impl TryFrom<String> for KeyHash {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text)
    }
}

impl From<KeyHash> for String {
    fn from(hash: KeyHash) -> Self {
        hash.to_string()
    }
}

impl fmt::Display for KeyHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex(&self.0))
    }
}

impl KeyRecord {
    /// A record for `key` with nothing but the user's name. The id is not a secret.
    pub(crate) fn new(key: &str, user: String) -> Self {
        let hash = KeyHash::of(key);
        Self {
            id: hex(digest(&SHA256, &hash.0).as_ref().get(..6).unwrap_or_default()),
            user,
            groups: Vec::new(),
            roles: Vec::new(),
            scopes: Vec::new(),
            api: None,
            confine: None,
            note: None,
            created: Some(this_second()),
            expires: None,
            revoked: None,
            made_by: None,
            earlier_makers: Vec::new(),
            replaces: None,
            hash,
            place: Place::built_in("a new key"),
        }
    }

    /// The error about a name that no role, and so no refusal, would match.
    pub(crate) fn untidy_name(&self) -> Option<String> {
        untidy("user", &self.user).or_else(|| self.listed_names().find_map(|(kind, name)| untidy(kind, name)))
    }

    fn listed_names(&self) -> impl Iterator<Item = (&'static str, &String)> {
        let lists = [("group", &self.groups), ("role", &self.roles), ("scope", &self.scopes)];
        lists.into_iter().flat_map(|(kind, names)| names.iter().map(move |name| (kind, name)))
    }

    /// In seconds since 1970, and zero if it is not known.
    pub(crate) fn created_second(&self) -> i64 {
        self.created.map_or(0, Timestamp::as_second)
    }

    pub(crate) fn works_at(&self, time: Timestamp) -> bool {
        self.revoked.is_none_or(|revoked| revoked > time) && self.expires.is_none_or(|expires| expires > time)
    }

    /// What the key brings besides its user's name, as in `role oncall, scope read`.
    pub(crate) fn rights(&self) -> String {
        let rights = self.listed_names().map(|(kind, name)| format!("{kind} {name}"));
        rights.chain(self.confine.iter().map(|filter| format!("confine {filter}"))).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn maker(&self) -> String {
        self.made_by.as_deref().map(Maker::to_string).unwrap_or_default()
    }

    /// The key as lists show it in JSON, with every field.
    pub(crate) fn listed(&self) -> serde_json::Value {
        let mut listed = serde_json::json!(self);
        listed.as_object_mut().map(|fields| fields.entry("made_by").or_insert(serde_json::Value::Null));
        listed
    }

    /// When the key ends, or ended.
    pub(crate) fn end(&self) -> String {
        match (self.revoked, self.expires) {
            (Some(revoked), _) => format!("revoked {revoked:.0}"),
            (None, Some(expires)) if expires <= Timestamp::now() => format!("expired {expires:.0}"),
            (None, expires) => expires.map_or("never".into(), |expires| format!("{expires:.0}")),
        }
    }
}

/// Whether nothing accepts a credential with this expiry any more.
pub(super) fn is_long_past(expiry: Timestamp) -> bool {
    Timestamp::now().duration_since(expiry) > KEPT_PAST_EXPIRY
}

pub(crate) fn this_second() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

fn in_store() -> Place {
    Place::built_in("the shared store")
}
