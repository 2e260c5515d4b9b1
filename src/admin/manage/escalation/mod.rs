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

    /// Every way to hand something out goes through this. It fails if `check` does now. Otherwise it gives the first later
    /// time, with its cause, at which `check` fails or the console no longer allows the `action`.
    ///
    /// The outcome changes only when the grantor's key expires, or an assignment of theirs or of the `receiver` ends.
    fn holds_until(
        &self,
        config: &Config,
        action: Question,
        receiver: Option<&Caller>,
        check: impl Fn(Timestamp) -> Result<(), String>,
    ) -> Result<Option<(Timestamp, String)>, String> {
        let now = Timestamp::now();
        check(now)?;
        let may_act = |time| {
            let own = config.admin.as_ref().map(|console| console.gate.policy.principal_at(Some(&self.caller), time));
            own.is_some_and(|own| own.ask(action).is_ok())
        };
        let lack = |time| {
            let is_lost = || may_act(now) && !may_act(time);
            check(time).err().or_else(|| is_lost().then(|| format!("you do not hold `{}`", action.permission)))
        };
        let mut times = BTreeSet::from_iter(self.caller.expires);
        for caller in receiver.into_iter().chain([&self.caller]) {
            times.extend(config.all_apis().flat_map(|api| api.gate.policy.ends_of(caller, now)));
        }
        Ok(times.into_iter().find_map(|time| Some((time, lack(time)?))))
    }

    /// What is left to do for a grantor who is refused because their access ends at this time.
    fn ways_out(&self, end: Timestamp) -> &'static str {
        match self.caller.expires == Some(end) {
            true => "sign in through your provider or with a key that does not expire, or use the command line",
            false => "ask someone whose access lasts, or use the command line",
        }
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
