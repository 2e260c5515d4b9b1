//! Prevents privilege escalation through the console: nobody grants more than they hold, or for longer.
//!
//! Each check errs towards refusing: whoever can write the files can still make the change.

mod change;
mod key;
mod right;
mod role;
mod user;

pub(super) use change::RoleChange;
pub(super) use key::check_key;
pub(super) use user::check_lift;

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::{Error, file_key_store, key_store};
use crate::config::{Api, Config};
use crate::engine::caller::{Caller, KEYS, Maker};
use crate::engine::filter::RowFilter;
use crate::engine::policy::{Principal, Question};
use crate::identity::store::{KeyRecord, KeyStore};

/// A caller of the console who makes a change.
pub(crate) struct Grantor {
    pub(super) caller: Caller,
    pub(super) maker: Maker,
    /// The credential, if it is one of the gateway's keys.
    pub(super) key: Option<KeyRecord>,
}

/// What a grantor holds at one API.
struct GrantorAccess<'a> {
    api: &'a Api,
    principal: Principal<'a>,
}

impl<'a> std::ops::Deref for GrantorAccess<'a> {
    type Target = Principal<'a>;

    fn deref(&self) -> &Principal<'a> {
        &self.principal
    }
}

impl Grantor {
    pub(crate) fn new(config: &Config, caller: &Caller, is_session: bool) -> Result<Self, Error> {
        let maker = Maker::of(caller, is_session);
        if caller.source != KEYS {
            return Ok(Self { caller: caller.clone(), maker, key: None });
        }
        let find =
            |key_store: KeyStore| key_store.keys.into_iter().find(|key| Some(&key.id) == caller.credential_id.as_ref());
        let key = match find(file_key_store(config)?) {
            Some(key) => key,
            None => find(key_store(config)?).ok_or_else(|| Error::Escalation("your key no longer exists".into()))?,
        };
        Ok(Self { caller: caller.clone(), maker, key: Some(key) })
    }

    /// What the grantor's credential could do at this API. The user name alone counts for nothing, because whoever
    /// makes a key chooses its name.
    fn principal<'a>(&'a self, api: &'a Api, time: Timestamp) -> Result<GrantorAccess<'a>, String> {
        let is_accepted = match &self.key {
            Some(key) => accepts(api, key),
            None => api.sources.find(&self.caller.source).is_some(),
        };
        if !is_accepted {
            return Err(format!(
                "the API `{}` does not accept your credential, so you hold nothing there",
                api.gate.name
            ));
        }
        if self.caller.expires.is_some_and(|end| end <= time) {
            return Err("the key that you signed in with has expired".into());
        }
        Ok(GrantorAccess { api, principal: api.gate.policy.principal_at(Some(&self.caller), time) })
    }

    /// What lasts must not outlast the grantor's right to hand it out either.
    fn check_console(&self, config: &Config, question: Question, [now, later]: [Timestamp; 2]) -> Result<(), String> {
        let Some(console) = &config.admin else { return Ok(()) };
        let holds = |time| console.gate.policy.principal_at(Some(&self.caller), time).ask(question).is_ok();
        if holds(now) && !holds(later) { Err(format!("you do not hold `{}`", question.permission)) } else { Ok(()) }
    }

    /// The first later time at which a check fails, with its cause. A grantor's rights change only when their key
    /// expires, and at these `ends` of assignments.
    fn first_failure(
        &self,
        ends: impl Iterator<Item = Timestamp>,
        check: impl Fn(Timestamp) -> Result<(), String>,
    ) -> Option<(Timestamp, String)> {
        let times = BTreeSet::from_iter(ends.chain(self.caller.expires));
        times.into_iter().find_map(|time| Some((time, check(time).err()?)))
    }
}

fn accepts(api: &Api, key: &KeyRecord) -> bool {
    api.sources.find(KEYS).is_some() && key.api.as_ref().is_none_or(|name| *name == api.gate.name)
}

/// A limit on all that the caller does, if there is one.
fn general_limit(own: &Principal) -> Option<&'static str> {
    let mut restrictions = own.policy().definition().roles.iter().flat_map(|role| &role.restrictions);
    if !matches!(own.confinement(), Ok(RowFilter::Everything)) {
        Some("confined")
    } else if restrictions.any(|(name, _)| !matches!(own.restriction(name), Ok(RowFilter::Everything))) {
        Some("restricted")
    } else if own.hidden_fields().next().is_some() {
        Some("kept from some fields")
    } else if own.max_duration().is_some() {
        Some("limited by `max_duration`")
    } else if own.rate().is_some() {
        Some("limited by `rate`")
    } else if own.possible_roles().any(|role| role.max_in_flight.is_some()) {
        Some("limited by `max_in_flight`")
    } else {
        None
    }
}

fn is_barred_from_credentials(api: &Api, principal: &Principal) -> bool {
    api.gate.routes.iter().any(|route| route.options.credentials) && principal.narrowed_by().is_some()
}
