//! A caller as a person describes one, on the command line or in a batch, and as an audit record does.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::directory::as_seen;
use crate::admin::manage::Sighting;
use crate::config::Api;
use crate::engine::caller::{Caller, Gap, KEYS, ScopeUse, Unknown};
use crate::identity::{AuthError, ClaimMap};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Identity {
    pub(crate) source: Option<String>,
    pub(crate) user: String,
    pub(crate) email: Option<String>,
    /// `None` is a token without the claim.
    pub(crate) groups: Option<Vec<String>>,
    pub(crate) groups_unknown: bool,
    pub(crate) rights_unknown: bool,
    /// They are unknown because the token lacks the claim, and not because it is unreadable.
    pub(crate) groups_missing: bool,
    pub(crate) roles_missing: bool,
    pub(crate) email_unverified: bool,
    pub(crate) email_unknown: bool,
    pub(crate) scopes_unknown: bool,
    pub(crate) workload: bool,
    pub(crate) roles: Option<Vec<String>>,
    pub(crate) scopes: Vec<String>,
    pub(crate) scope_use: Option<ScopeUse>,
    pub(crate) confine: Option<String>,
    pub(crate) claims: Map<String, Value>,
    /// The id of a key. If the key store has it, the stored key is the caller.
    pub(crate) key: Option<String>,
    /// The name of a person, to start from their last sighting. Groups, roles, scopes and claims are added to it.
    pub(crate) seen: Option<String>,
    /// Theirs, the latest first, from [`super::Credentials::with_sightings`].
    #[serde(skip)]
    pub(crate) sightings: Vec<Sighting>,
    pub(crate) token_id: Option<String>,
    /// How the token was read when a record was made: see [`Api::mapping_digest`].
    pub(crate) reading: Option<String>,
}

impl Identity {
    /// With the `source` of an issuer, the caller is read as one of its tokens, so what is left out is unknown. With
    /// none, the names are those of the API's first issuer, the roles and scopes count, and what is left out is empty.
    pub(crate) fn into_caller(self, api: &Api) -> Result<Caller, String> {
        if self.seen.is_some() {
            return self.into_seen(api);
        }
        let has_source = self.source.is_some();
        let source = self.source.or_else(|| api.sources.own.first().cloned()).unwrap_or_default();
        if api.sources.find(&source).is_none() && !api.sources.own.contains(&source) {
            return Err(format!("the API `{}` does not accept `{source}`", api.gate.name));
        }
        let (reading, is_left_out) =
            (api.accepted.claims_of(&source), [&self.groups, &self.roles].map(Option::is_none));
        let (groups, roles) = (self.groups.unwrap_or_default(), self.roles.unwrap_or_default());
        // Claims alone are read as the issuer's token would be.
        if let Some(reading) =
            reading.filter(|_| self.user.is_empty() && groups.len() + roles.len() + self.scopes.len() == 0)
        {
            match reading.caller(&source, self.claims.clone()) {
                Ok(caller) => return Ok(caller),
                Err(error @ AuthError::Rejected(..)) => return Err(format!("such a token gets 401: {error}")),
                Err(_) => {}
            }
        }
        let gap = |is_unknown: bool| is_unknown.then_some(Gap::Unreadable);
        let mut caller = Caller {
            user: self.user,
            email: self.email,
            email_unverified: self.email_unverified,
            groups,
            roles,
            scopes: self.scopes,
            unknown: Unknown {
                groups: self.groups_missing.then_some(Gap::Missing).or(gap(self.groups_unknown)),
                roles: self.roles_missing.then_some(Gap::Missing).or(gap(self.rights_unknown)),
                email: gap(self.email_unknown),
                scopes: self.scopes_unknown,
                absent_claims: false,
            },
            is_workload: self.workload,
            confine: self.confine.map(|filter| filter.parse()).transpose()?,
            claims: self.claims,
            credential_id: self.key,
            token_id: self.token_id,
            source,
            ..Caller::default()
        };
        match reading {
            Some(reading) if reading.scopes.is_empty() => caller.scopes.clear(),
            Some(reading) if has_source || reading.scope_use != ScopeUse::Auto => caller.scope_use = reading.scope_use,
            None if caller.source == KEYS => caller.scope_use = caller.scope_use_as_key(),
            _ => {}
        }
        caller.scope_use = self.scope_use.unwrap_or(caller.scope_use);
        caller.is_placeholder = !has_source && caller.domain().is_none();
        if let Some(reading) = reading.filter(|_| has_source) {
            read_as_token(&mut caller, reading, is_left_out);
        }
        Ok(caller)
    }

    /// The time of the sighting that counts at this API.
    pub(crate) fn last_seen(&self, api: &Api) -> Option<Timestamp> {
        self.sighting(api).map(|(time, _)| time)
    }

    /// `jdoe` is the name in the credential, and `partner/jdoe` that at an API for a user of a second source. Where two
    /// people have the first, the API's own is meant.
    fn sighting(&self, api: &Api) -> Option<(Timestamp, Caller)> {
        let all = self.sightings.iter().filter_map(|sighting| as_seen(sighting, api));
        let all = all.filter(|(_, caller)| self.source.as_ref().is_none_or(|source| *source == caller.source));
        all.min_by_key(|(_, caller)| api.gate.policy.principal(Some(caller)).user().as_deref() != self.seen.as_deref())
    }

    fn into_seen(self, api: &Api) -> Result<Caller, String> {
        let is_named = !self.user.is_empty() || self.key.is_some() || self.email.is_some() || self.confine.is_some();
        if is_named {
            return Err("a sighting names the caller; only groups, roles, scopes and claims can be added to it".into());
        }
        let Some((_, mut caller)) = self.sighting(api) else {
            let (user, name) = (self.seen.unwrap_or_default(), &api.gate.name);
            return Err(match self.source {
                Some(source) => format!("`{user}` has not been seen at `{name}` with `{source}`"),
                None => {
                    format!("`{user}` has not been seen with a token, session or certificate that `{name}` accepts")
                }
            });
        };
        caller.groups.extend(self.groups.unwrap_or_default());
        caller.roles.extend(self.roles.unwrap_or_default());
        caller.scopes.extend(self.scopes);
        caller.claims.extend(self.claims);
        Ok(caller)
    }
}

fn read_as_token(caller: &mut Caller, reading: &ClaimMap, [lacks_groups, lacks_roles]: [bool; 2]) {
    if let Some(note) = reading.note_on_unread_roles("roles").filter(|_| !caller.roles.is_empty()) {
        caller.roles.clear();
        caller.notes.push(note);
    }
    let stated = caller.unknown;
    let gaps = [(lacks_groups, stated.groups), (lacks_roles, stated.roles), (caller.email.is_none(), stated.email)];
    let gaps = gaps.map(|(is_left_out, gap)| gap.or(is_left_out.then_some(Gap::Missing)));
    caller.unknown = Unknown { scopes: stated.scopes, ..reading.unknown(gaps) };
    caller.email_unverified |= caller.email.is_none() && !reading.trusts_email;
}

/// A list that was typed in, where none stands for a token without the claim.
pub(crate) fn typed_list(names: Vec<String>) -> Option<Vec<String>> {
    Some(names).filter(|names| !names.is_empty())
}
