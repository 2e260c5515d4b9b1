//! A caller as it is remembered: what a policy reads of it, and nothing with which a request could be made.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};

use crate::engine::caller::{Caller, Gap, ScopeUse, Unknown};
use crate::engine::filter::{ClaimPath, Filter};

/// Enough for 400 groups that are named by UUIDs.
pub(super) const MAX_SIGHTING_BYTES: usize = 16 << 10;
/// What a sighting takes besides its names and attributes: times, field names and punctuation.
const OVERHEAD: usize = 112;

/// The attributes stay JSON until they are asked for, so that memory is bounded as the stored size is.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PackedSighting {
    pub(crate) user: Box<str>,
    pub(crate) source: Box<str>,
    pub(crate) at: Timestamp,
    /// It differs from token to token, so it is no attribute whose change is worth a write.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) issued: Option<i64>,
    pub(super) attributes: Box<RawValue>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Attributes {
    #[serde(skip_serializing_if = "is_default")]
    email: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    email_unverified: bool,
    #[serde(skip_serializing_if = "is_default")]
    groups: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    roles: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    scopes: Vec<String>,
    scope_use: ScopeUse,
    #[serde(skip_serializing_if = "is_default")]
    unknown: Unknown,
    #[serde(skip_serializing_if = "is_default")]
    workload: bool,
    #[serde(skip_serializing_if = "is_default")]
    confine: Option<Filter>,
    #[serde(skip_serializing_if = "is_default")]
    claims: Map<String, Value>,
    /// The claims that were looked for. Of any other it is not known whether the token had it. `None` if the credential
    /// had no claims at all.
    #[serde(skip_serializing_if = "is_default")]
    claims_read: Option<Vec<String>>,
    #[serde(skip_serializing_if = "is_default")]
    key: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    expires: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    notes: Vec<String>,
}

impl PackedSighting {
    /// What does not fit becomes unknown, the largest first. `None` if even the rest is too large.
    pub(super) fn new<'a>(caller: &Caller, read: impl Iterator<Item = &'a ClaimPath>, at: Timestamp) -> Option<Self> {
        let (user, source, issued) = (caller.user.as_str().into(), caller.source.as_str().into(), caller.issued);
        let mut attributes = Attributes::of(caller, read);
        let mut sighting = Self { user, source, at, issued, attributes: to_raw_value(&attributes).ok()? };
        while sighting.size() > MAX_SIGHTING_BYTES {
            attributes.drop_largest()?;
            sighting.attributes = to_raw_value(&attributes).ok()?;
        }
        Some(sighting)
    }

    /// `read` is the claims that a policy reads now. One that none read at the time is unknown, and not absent.
    pub(crate) fn unpack(&self, read: &[ClaimPath]) -> Option<Caller> {
        let mut kept: Attributes = serde_json::from_str(self.attributes.get()).ok()?;
        for path in read {
            let was_read = kept.claims_read.as_ref().is_none_or(|names| names.contains(&path.to_string()));
            if !was_read {
                path.put_elsewhere(&mut kept.claims);
                kept.notes
                    .push(format!("the claim `{path}` was not kept when this user was last seen, so it is unknown"));
            }
        }
        Some(Caller {
            source: self.source.to_string(),
            user: self.user.to_string(),
            email: kept.email,
            email_unverified: kept.email_unverified,
            groups: kept.groups,
            roles: kept.roles,
            scopes: kept.scopes,
            unknown: kept.unknown,
            is_workload: kept.workload,
            scope_use: kept.scope_use,
            confine: kept.confine,
            claims: kept.claims,
            credential_id: kept.key,
            issued: self.issued,
            expires: kept.expires,
            notes: kept.notes,
            ..Caller::default()
        })
    }

    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.attributes.get() == other.attributes.get()
    }

    /// No less than it takes in a stored copy.
    pub(super) fn size(&self) -> usize {
        let escaped = |byte: u8| if byte < b' ' { 6 } else { 1 + usize::from(matches!(byte, b'"' | b'\\')) };
        self.user.bytes().chain(self.source.bytes()).map(escaped).sum::<usize>()
            + self.attributes.get().len()
            + OVERHEAD
    }
}

impl Attributes {
    fn of<'a>(caller: &Caller, read: impl Iterator<Item = &'a ClaimPath>) -> Self {
        // No `..` here, so that a new field does not compile until it is kept or left out.
        let Caller {
            email,
            email_unverified,
            groups,
            roles,
            scopes,
            unknown,
            is_workload,
            scope_use,
            confine,
            claims: all_claims,
            credential_id,
            expires,
            notes,
            source: _,
            user: _,
            issued: _,
            is_placeholder: _,
            token_id: _,
            makers: _,
            as_of: _,
        } = caller;
        let (read, mut claims) = (read.collect::<indexmap::IndexSet<_>>(), Map::new());
        read.iter().for_each(|path| path.copy(all_claims, &mut claims));
        Self {
            email: email.clone(),
            email_unverified: *email_unverified,
            groups: groups.clone(),
            roles: roles.clone(),
            scopes: scopes.clone(),
            scope_use: *scope_use,
            unknown: *unknown,
            workload: *is_workload,
            confine: confine.clone(),
            claims,
            claims_read: (!all_claims.is_empty()).then(|| read.iter().map(ToString::to_string).collect()),
            key: credential_id.clone(),
            expires: *expires,
            notes: notes.clone(),
        }
    }

    /// `None` if there is nothing left to drop.
    fn drop_largest(&mut self) -> Option<()> {
        type Part = (&'static str, usize, fn(&mut Attributes));
        const UNKNOWN: Option<Gap> = Some(Gap::Unreadable);
        fn size<T: Default + PartialEq + Serialize>(part: &T) -> usize {
            if is_default(part) { 0 } else { serde_json::to_vec(part).map_or(0, |json| json.len()) }
        }
        let parts: [Part; 4] = [
            ("groups", size(&self.groups), |all| (all.groups, all.unknown.groups) = (Vec::new(), UNKNOWN)),
            ("roles", size(&self.roles), |all| (all.roles, all.unknown.roles) = (Vec::new(), UNKNOWN)),
            ("scopes", size(&self.scopes), |all| (all.scopes, all.unknown.scopes) = (Vec::new(), true)),
            ("claims", size(&self.claims), |all| (all.claims, all.claims_read) = (Map::new(), Some(Vec::new()))),
        ];
        let (name, _, forget) = parts.into_iter().filter(|(_, size, _)| *size > 0).max_by_key(|(_, size, _)| *size)?;
        forget(self);
        self.notes.push(format!("the {name} with which this user was last seen were too long to keep"));
        Some(())
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
