//! Keys and revocations as plain values, wherever they are kept.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::filter::Filter;
use crate::source::{Place, hex};

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    pub(crate) keys: Vec<KeyRecord>,
    pub(crate) revocations: Vec<Revocation>,
}

/// Keys are long and random, so a fast hash with no salt gives nothing away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash([u8; 32]);

/// One key. A revoked one stays in the file, so that it can never be taken for an unknown key and tried elsewhere.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct KeyRecord {
    pub(crate) id: String,
    pub(crate) user: String,
    pub(crate) groups: Vec<String>,
    pub(crate) roles: Vec<String>,
    pub(crate) scopes: Vec<String>,
    pub(crate) api: Option<String>,
    pub(crate) confine: Option<Filter>,
    pub(crate) note: Option<String>,
    pub(crate) created: Option<Timestamp>,
    pub(crate) expires: Option<Timestamp>,
    pub(crate) revoked: Option<Timestamp>,
    #[serde(skip)]
    pub(crate) hash: KeyHash,
    #[serde(skip, default = "in_store")]
    pub(crate) place: Place,
}

/// Shuts out whatever has this name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Revocation {
    pub(crate) kind: Revoked,
    pub(crate) name: String,
    pub(crate) at: Timestamp,
    /// Of a user: from then on, credentials that were issued after `at` work again.
    pub(crate) lifted: Option<Timestamp>,
    /// From then on it is of no more use, since the credential has expired.
    pub(crate) until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Revoked {
    Key,
    Token,
    User,
}

/// What replicas tell each other. No fact is ever changed or taken back, so they can be merged in any order.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Fact {
    Key { hash: String, record: Box<KeyRecord> },
    Revocation(Revocation),
}

impl Ledger {
    pub(crate) fn add(&mut self, fact: Fact) {
        match fact {
            Fact::Key { hash, record } => {
                self.keys.extend(KeyHash::parse(&hash).map(|hash| KeyRecord { hash, ..*record }))
            }
            Fact::Revocation(revocation) => self.revocations.push(revocation),
        }
    }

    /// Both in one, with each revoked key marked as such.
    pub(crate) fn joined(mut self, other: Self) -> Self {
        self.revocations.extend(other.revocations);
        let of_keys = self.revocations.iter().filter(|revocation| revocation.kind == Revoked::Key);
        let mut revoked: foldhash::HashMap<_, _> = of_keys.map(|key| (key.name.clone(), key.at)).collect();
        self.keys.extend(other.keys);
        revoked.extend(self.keys.iter().filter_map(|key| Some((key.id.clone(), key.revoked?))));
        let mut seen = foldhash::HashSet::default();
        self.keys.retain(|key| seen.insert(key.id.clone()));
        self.keys.iter_mut().for_each(|key| key.revoked = revoked.get(&key.id).copied());
        self
    }
}

impl From<&KeyRecord> for Fact {
    fn from(key: &KeyRecord) -> Self {
        Self::Key { hash: key.hash.to_string(), record: Box::new(key.clone()) }
    }
}

impl Revocation {
    pub(crate) fn new(kind: Revoked, name: &str) -> Self {
        Self { kind, name: name.into(), at: Timestamp::now(), lifted: None, until: None }
    }
}

impl Revoked {
    pub(crate) const NAMES: [(&str, Self); 3] = [("key", Self::Key), ("token", Self::Token), ("user", Self::User)];

    pub(crate) fn as_str(self) -> &'static str {
        Self::NAMES.iter().find(|(_, kind)| *kind == self).map_or("", |(name, _)| name)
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

impl fmt::Display for KeyHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex(&self.0))
    }
}

impl KeyRecord {
    /// A record for `key` that gives nothing but the user's name. The id is not a secret and does not open anything.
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
            hash,
            place: Place::built_in("a new key"),
        }
    }

    pub(crate) fn works_at(&self, time: Timestamp) -> bool {
        self.revoked.is_none_or(|revoked| revoked > time) && self.expires.is_none_or(|expires| expires > time)
    }

    /// What the key brings besides its user's name, as in `role oncall, scope read`.
    pub(crate) fn rights(&self) -> String {
        let lists = [("group", &self.groups), ("role", &self.roles), ("scope", &self.scopes)];
        let rights = lists.iter().flat_map(|(kind, names)| names.iter().map(move |name| format!("{kind} {name}")));
        rights.chain(self.confine.iter().map(|filter| format!("confine {filter}"))).collect::<Vec<_>>().join(", ")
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

pub(crate) fn this_second() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

fn in_store() -> Place {
    Place::built_in("the shared store")
}
