//! A caller as a person describes one, on the command line or in a batch, and as an audit record does.

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::caller::{Caller, KEYS, ScopeUse};
use crate::config::Api;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Identity {
    pub(crate) source: Option<String>,
    pub(crate) user: String,
    pub(crate) email: Option<String>,
    pub(crate) groups: Vec<String>,
    pub(crate) groups_unknown: bool,
    pub(crate) rights_unknown: bool,
    pub(crate) email_unverified: bool,
    pub(crate) email_unknown: bool,
    pub(crate) roles: Vec<String>,
    pub(crate) scopes: Vec<String>,
    pub(crate) scope_use: Option<ScopeUse>,
    pub(crate) confine: Option<String>,
    pub(crate) claims: Map<String, Value>,
    /// The id of the key, as an audit record has it. It decides nothing.
    pub(crate) key: Option<String>,
    pub(crate) token_id: Option<String>,
    /// How the token was read when a record was made: see [`Api::reading_of`].
    pub(crate) reading: Option<String>,
}

impl Identity {
    /// With no `source`, the caller has a token of the API's first issuer or, where it has only keys, a key.
    pub(crate) fn into_caller(self, api: &Api) -> Result<Caller, String> {
        let source = self.source.or_else(|| api.sources.own.first().cloned()).unwrap_or_default();
        if api.sources.find(&source).is_none() && !api.sources.own.contains(&source) {
            return Err(format!("the API `{}` does not accept `{source}`", api.gate.name));
        }
        // Claims alone are read as the issuer's token would be.
        if let Some(claims) = api
            .accepted
            .claims_of(&source)
            .filter(|_| self.user.is_empty() && self.groups.len() + self.roles.len() + self.scopes.len() == 0)
            && let Ok(caller) = claims.caller(&source, self.claims.clone())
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
            email_unknown: self.email_unknown,
            roles: self.roles,
            scopes: self.scopes,
            confine: self.confine.map(|filter| filter.parse()).transpose()?,
            claims: self.claims,
            credential_id: self.key,
            token_id: self.token_id,
            source,
            ..Caller::default()
        };
        match api.accepted.claims_of(&caller.source) {
            Some(claims) if claims.scopes.is_empty() => caller.scopes.clear(),
            Some(claims) => caller.scope_use = claims.scope_use,
            None if caller.source == KEYS => caller.scope_use = caller.scope_use_as_key(),
            None => {}
        }
        caller.scope_use = self.scope_use.unwrap_or(caller.scope_use);
        Ok(caller)
    }
}
