//! Who is asking, in the same terms for every kind of credential.

use std::borrow::Cow;

use serde_json::{Map, Value};

use crate::filter::{Filter, Placeholder, Values};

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

/// An identity, and what its credential says about it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Caller {
    /// Who vouches for the names below: an entry such as `[jwt.NAME]`, [`KEYS`], [`UPSTREAM`] or [`CERTIFICATES`].
    pub(crate) source: String,
    pub(crate) user: String,
    pub(crate) email: Option<String>,
    /// The caller may have chosen the address, so its domain can bring limits but no rights.
    pub(crate) email_unverified: bool,
    /// The claim of the address was unreadable, so it may be in any domain.
    pub(crate) email_unknown: bool,
    pub(crate) groups: Vec<String>,
    /// The credential has groups that it does not list, so any group may be among them.
    pub(crate) groups_unknown: bool,
    pub(crate) roles: Vec<String>,
    /// The claim of roles or of scopes was unreadable, so any role may be listed in it.
    pub(crate) rights_unknown: bool,
    pub(crate) scopes: Vec<String>,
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
    /// What could not be read from the credential, for the explanation of a denial.
    pub(crate) notes: Vec<String>,
}

/// What a credential's scopes do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ScopeUse {
    /// They add to what roles grant.
    #[default]
    Grant,
    /// They only narrow what roles grant.
    Limit,
    /// They grant, and nothing else does.
    Exact,
}

impl Caller {
    /// Whether this is a token of an identity provider.
    pub(crate) fn is_token(&self) -> bool {
        ![KEYS, UPSTREAM, CERTIFICATES].contains(&self.source.as_str())
    }

    /// An identity provider chooses who gets a token for the gateway. A platform gives one to any workload that asks,
    /// so such a token says who is calling, and not that the caller is welcome.
    pub(crate) fn gets_default_role(&self) -> bool {
        let is_workload = |name: &str| name.starts_with(SERVICE_ACCOUNT) || name.starts_with(SPIFFE);
        let subject = self.claims.get("sub").and_then(Value::as_str);
        self.is_token() && !is_workload(&self.user) && !subject.is_some_and(is_workload)
    }

    /// A key that lists scopes and nothing else is as narrow as it looks, whatever its user's name would bring.
    pub(crate) fn scope_use_as_key(&self) -> ScopeUse {
        let only_scopes = !self.scopes.is_empty() && self.roles.is_empty() && self.groups.is_empty();
        if only_scopes { ScopeUse::Exact } else { ScopeUse::Grant }
    }

    /// The domain of the mail address or, without one, of the user name.
    pub(crate) fn domain(&self) -> Option<&str> {
        self.email.as_deref().unwrap_or(&self.user).rsplit_once('@').map(|(_, domain)| domain)
    }

    /// The domain of the user name, where an address that the caller may have chosen takes its place.
    pub(crate) fn hidden_domain(&self) -> Option<&str> {
        self.user.rsplit_once('@').filter(|_| self.email.is_some() && self.email_unverified).map(|(_, domain)| domain)
    }

    fn local_name(&self) -> &str {
        let after_domain = self.user.split_once('\\').map(|(_, name)| name);
        after_domain.or(self.user.split_once('@').map(|(name, _)| name)).unwrap_or(&self.user)
    }
}

impl Values for Caller {
    fn values(&self, placeholder: &Placeholder) -> Vec<Cow<'_, str>> {
        let mut values = match placeholder {
            Placeholder::Name => vec![self.user.as_str().into()],
            Placeholder::LocalName => vec![self.local_name().into()],
            // Part of a list would pass a test that the whole list fails, as in `team!=$user.groups$`.
            Placeholder::Groups if self.groups_unknown => Vec::new(),
            Placeholder::Claim(path) if path.is_elsewhere(&self.claims) => Vec::new(),
            Placeholder::Groups => self.groups.iter().map(Into::into).collect(),
            Placeholder::Claim(path) => path.texts(&self.claims),
        };
        values.retain(|value| !value.is_empty());
        values
    }
}
