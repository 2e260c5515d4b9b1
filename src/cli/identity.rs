//! A caller as a person describes one, on the command line or in a batch.

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::caller::{Caller, KEYS, ScopeUse};
use crate::config::Api;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Identity {
    pub(super) source: Option<String>,
    pub(super) user: String,
    pub(super) email: Option<String>,
    pub(super) groups: Vec<String>,
    pub(super) groups_unknown: bool,
    pub(super) rights_unknown: bool,
    pub(super) email_unverified: bool,
    pub(super) roles: Vec<String>,
    pub(super) scopes: Vec<String>,
    pub(super) scope_use: Option<ScopeUse>,
    pub(super) confine: Option<String>,
    pub(super) claims: Map<String, Value>,
    /// The id of the key, as an audit record has it. It decides nothing.
    pub(super) key: Option<String>,
}

impl Identity {
    /// With no `source`, the caller has a token of the API's first issuer or, where it has only keys, a key.
    pub(super) fn into_caller(self, api: &Api) -> Result<Caller, String> {
        let source = self.source.or_else(|| api.sources.own.first().cloned()).unwrap_or_default();
        if api.sources.find(&source).is_none() && !api.sources.own.contains(&source) {
            return Err(format!("the API `{}` does not accept `{source}`", api.gate.name));
        }
        // Claims alone are read as the issuer's token would be.
        if let Some(issuer) = api
            .accepted
            .issuer(&source)
            .filter(|_| self.user.is_empty() && self.groups.len() + self.roles.len() + self.scopes.len() == 0)
            && let Ok(caller) = issuer.claims.caller(&source, self.claims.clone())
        {
            return Ok(caller);
        }
        let mut caller = Caller {
            user: self.user,
            email: self.email,
            groups: self.groups,
            groups_unknown: self.groups_unknown,
            rights_unknown: self.rights_unknown,
            email_unverified: self.email_unverified,
            roles: self.roles,
            scopes: self.scopes,
            confine: self.confine.map(|filter| filter.parse()).transpose()?,
            claims: self.claims,
            credential_id: self.key,
            source,
            ..Caller::default()
        };
        match api.accepted.issuer(&caller.source) {
            Some(issuer) if issuer.claims.scopes.is_empty() => caller.scopes.clear(),
            Some(issuer) => caller.scope_use = issuer.claims.scope_use,
            None if caller.source == KEYS => caller.scope_use = caller.scope_use_as_key(),
            None => {}
        }
        caller.scope_use = self.scope_use.unwrap_or(caller.scope_use);
        Ok(caller)
    }
}
