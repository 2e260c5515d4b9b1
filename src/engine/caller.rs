//! Who is asking, in the same terms for every kind of credential.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::engine::filter::Filter;
pub(crate) use crate::engine::filter::Gap;

/// The name, in `accept`, of the gateway's own API keys.
pub(crate) const KEYS: &str = "keys";
/// The name, in `accept`, of the product's own keys and logins.
pub(crate) const UPSTREAM: &str = "upstream";
/// The name, in `accept`, of client certificates.
pub(crate) const CERTIFICATES: &str = "certificates";
/// How the user name of a Kubernetes service account starts.
pub(crate) const SERVICE_ACCOUNT: &str = "system:serviceaccount:";
/// How a SPIFFE id starts.
pub(crate) const SPIFFE: &str = "spiffe://";

/// What a verified credential says of its subject. A policy turns it into a principal, and decides by that alone.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Caller {
    /// Who vouches for the names below: an entry such as `[jwt.NAME]`, [`KEYS`], [`UPSTREAM`] or [`CERTIFICATES`].
    pub(crate) source: String,
    pub(crate) user: String,
    pub(crate) email: Option<String>,
    /// The caller may have chosen the address, or the user name that is used in its absence.
    pub(crate) email_unverified: bool,
    pub(crate) groups: Vec<String>,
    pub(crate) roles: Vec<String>,
    pub(crate) scopes: Vec<String>,
    pub(crate) unknown: Unknown,
    /// The token's `sub` is a workload's, whichever claim names its user.
    pub(crate) is_workload: bool,
    /// Not a real caller: it represents many in a review. Some of those may be on the API's `allowed` lists, so the
    /// lists are not applied to it.
    pub(crate) is_placeholder: bool,
    /// Only in a review: the time for which assignments are judged, in place of the present.
    pub(crate) as_of: Option<Timestamp>,
    pub(crate) scope_use: ScopeUse,
    /// A limit that the credential itself carries. No role lifts it.
    pub(crate) confine: Option<Filter>,
    pub(crate) claims: Map<String, Value>,
    /// Names the credential in audit records. It is not a secret.
    pub(crate) credential_id: Option<String>,
    /// A token's `jti`, a session's id or a certificate's id, by which it can be revoked.
    pub(crate) token_id: Option<String>,
    /// When the credential was made, in seconds since 1970.
    pub(crate) issued: Option<i64>,
    /// Only for a key, the gateway's or a product's: its expiry, and the makers whose revocation also revokes it.
    pub(crate) expires: Option<Timestamp>,
    pub(crate) makers: Vec<Maker>,
    /// What could not be read from the credential, for the explanation of a denial.
    pub(crate) notes: Vec<String>,
}

/// The user and the credential that a key was made with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Maker {
    pub(crate) user: String,
    pub(crate) source: String,
    /// The id of the key, if it was one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<String>,
    /// The id of the token, session or certificate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) token: Option<String>,
}

/// The attributes that may have values which the credential does not show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Unknown {
    pub(crate) groups: Option<Gap>,
    pub(crate) roles: Option<Gap>,
    pub(crate) email: Option<Gap>,
    /// The scopes are unreadable. Missing ones are never unknown: the client simply requested none.
    pub(crate) scopes: bool,
    /// Any other claim that the credential lacks is unknown, and not empty.
    pub(crate) absent_claims: bool,
}

/// What a credential's scopes do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ScopeUse {
    /// They add to what roles grant.
    #[default]
    Grant,
    /// They only narrow what roles grant.
    Limit,
    /// They grant, and nothing else does.
    Exact,
    /// The issuer's entry does not say. They grant on an API that has no other policy which they could bypass, and
    /// elsewhere only narrow the default role.
    Auto,
}

impl ScopeUse {
    pub(crate) fn grants(self) -> bool {
        matches!(self, Self::Grant | Self::Exact)
    }

    pub(crate) fn limits(self) -> bool {
        matches!(self, Self::Limit | Self::Exact)
    }
}

impl Caller {
    /// Whether this stands, in a review, for every holder of a role, whose further groups may be any.
    pub(crate) fn stands_for_many(&self) -> bool {
        self.is_placeholder && self.groups.iter().chain([&self.user]).any(|name| name.starts_with('«'))
    }

    /// Whether this is a token of an identity provider.
    pub(crate) fn is_token(&self) -> bool {
        ![KEYS, UPSTREAM, CERTIFICATES].contains(&self.source.as_str())
    }

    /// A key that lists only scopes gets exactly those, and nothing from the roles that are assigned to its user.
    pub(crate) fn scope_use_as_key(&self) -> ScopeUse {
        let only_scopes = !self.scopes.is_empty() && self.roles.is_empty() && self.groups.is_empty();
        if only_scopes { ScopeUse::Exact } else { ScopeUse::Grant }
    }

    /// The domain of the mail address or, without one, of the user name.
    pub(crate) fn domain(&self) -> Option<&str> {
        domain_of(self.email.as_deref().unwrap_or(&self.user))
    }
}

pub(crate) fn domain_of(address: &str) -> Option<&str> {
    address.rsplit_once('@').map(|(_, domain)| domain).filter(|domain| !domain.is_empty())
}

/// Whether a platform gave this name to a program: a Kubernetes service account, a SPIFFE id, or a job of GitHub
/// Actions or GitLab CI.
pub(crate) fn names_workload(name: &str) -> bool {
    [SERVICE_ACCOUNT, SPIFFE, "repo:", "project_path:"].iter().any(|start| name.starts_with(start))
}
