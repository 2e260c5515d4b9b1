//! Whether a change to the console's own roles shuts its author out, or everyone.
//!
//! To administer the console is to be able to change its roles, since that is what undoes such a change.

use jiff::Timestamp;

use super::Author;
use super::holders::named_caller;
use crate::config::{ADMIN_API, Api};
use crate::engine::caller::{Caller, KEYS};
use crate::engine::policy::{Principal, Question};
use crate::identity::Keys;
use crate::identity::store::KeyStore;

/// `apis` are the API of the role, before and after the change.
pub(super) fn warning(apis: [&Api; 2], key_store: &KeyStore, author: Author) -> Option<String> {
    if apis.iter().any(|api| api.gate.name != ADMIN_API) {
        return None;
    }
    let own = match author {
        Author::Console { caller, .. } => {
            first_loss(apis, |api, time| administers(&api.gate.policy.principal_at(Some(&caller.caller), time)))
        }
        Author::Operator => None,
    };
    let of_all = first_loss(apis, |api, time| has_administrator(api, key_store, time));
    let nobody = |when| {
        format!(
            "{when}, nobody whom a role or a key names can administer the console, and only a change from the command line or in the file can undo that"
        )
    };
    match (own, of_all) {
        (Some(own), Some(when)) if own != when => {
            Some(format!("{own}, you can no longer administer the console; {}", nobody(when)))
        }
        (_, Some(when)) => Some(nobody(when)),
        (own, None) => own.map(|own| format!("{own}, you can no longer administer the console")),
    }
}

/// In words, the first time at which something holds before the change and not after it.
fn first_loss([old, new]: [&Api; 2], holds: impl Fn(&Api, Timestamp) -> bool) -> Option<String> {
    let now = Timestamp::now();
    let mut times = [now].into_iter().chain(new.gate.policy.ends_after(now));
    let time = times.find(|time| !holds(new, *time) && holds(old, *time))?;
    Some(if time == now { "after this change".into() } else { format!("from {time}") })
}

fn administers(principal: &Principal) -> bool {
    let resource = format!("api:{ADMIN_API}");
    let granted = principal.ask(Question::new("scopegate:roles:write", Some(&resource)));
    granted.is_ok_and(|granted| granted.row_filter.filter().is_none())
}

/// A name counts only if its owner can sign in: they are not revoked, and where only keys are accepted, they have one.
fn has_administrator(api: &Api, key_store: &KeyStore, time: Timestamp) -> bool {
    let (policy, revocations) = (&api.gate.policy, Keys::revocations_of(key_store));
    let may = |caller: Caller| {
        revocations.check_revocations(&caller).is_ok() && administers(&policy.principal_at(Some(&caller), time))
    };
    let gives = |role: &str| policy.role(role).is_some_and(|role| administers(&policy.principal_of(role, None)));
    let provider = api.sources.own.iter().find(|source| *source != KEYS);
    let by_assignment = policy.definition().assignments.iter().filter(|one| !one.has_ended(time)).any(|one| {
        let Some(source) = one.from.as_ref().or(provider).filter(|source| *source != KEYS) else { return false };
        match named_caller(api, Some(source), &one.subject) {
            Some(caller) => may(Caller { issued: Some(i64::MAX), ..caller }),
            None => gives(&one.role),
        }
    });
    let mut keys = key_store.keys.iter().filter(|key| {
        let is_for_console =
            key.api.as_ref().map_or(key.roles.is_empty() && key.scopes.is_empty(), |name| name == ADMIN_API);
        is_for_console && key.works_at(time)
    });
    by_assignment
        || (provider.is_some() && policy.definition().default_role.as_ref().is_some_and(|role| gives(role)))
        || (api.sources.find(KEYS).is_some() && keys.any(|key| may(key.clone().into())))
}
