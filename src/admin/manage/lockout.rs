//! Whether a change to the console's own roles, or a revocation, shuts its author out, or everyone.
//!
//! To administer the console is to be able to change its roles or to lift a revocation, since that is what undoes these.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::holders::named_caller;
use super::{Activity, Author};
use crate::admin::review::accepts_key;
use crate::config::{ADMIN_API, Api};
use crate::engine::caller::{Caller, KEYS};
use crate::engine::policy::{Assignment, Principal, Question, Subject};
use crate::identity::Keys;
use crate::identity::store::KeyStore;

/// A permission, and whether it is asked for the console's own API.
type Need = (&'static str, bool);

const NEEDS: [Need; 2] = [("scopegate:roles:write", true), ("scopegate:users:write", false)];

/// Those who can administer the console, now or later.
#[derive(Clone)]
pub(super) struct Administrators<'a> {
    api: &'a Api,
    callers: Vec<Caller>,
    /// The roles of people who are not known by name, such as a domain's, each with its end.
    unnamed: Vec<(&'a str, Timestamp)>,
}

/// `apis` are the API of the role, before and after the change.
pub(super) fn warning(apis: [&Api; 2], key_store: &KeyStore, author: Author) -> Option<String> {
    if apis.iter().any(|api| api.gate.name != ADMIN_API) {
        return None;
    }
    let own = match author {
        Author::Console { caller, .. } => {
            let [old, new] = apis.map(|api| Administrators::among(api, [caller.caller.clone()]));
            old.first_loss(&new)
        }
        Author::Operator => None,
    };
    let [old, new] = apis.map(|api| Administrators::new(api, key_store, None, |_| false));
    let of_all = old.first_loss(&new);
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

impl<'a> Administrators<'a> {
    /// A name counts only if its owner can sign in: they are not revoked, and where only keys are accepted, they have one.
    /// With `activity`, a group, domain or claim counts only through members who were seen.
    pub(super) fn new(
        api: &'a Api,
        key_store: &KeyStore,
        activity: Option<&Activity>,
        is_leaving: impl Fn(&Caller) -> bool,
    ) -> Self {
        let (policy, now) = (&api.gate.policy, Timestamp::now());
        let providers = || api.sources.accepted.iter().map(|source| &source.value).filter(|source| *source != KEYS);
        let counts = |one: &&Assignment| activity.is_none() || matches!(one.subject, Subject::User(_));
        let (mut people, mut unnamed) = (Vec::new(), Vec::new());
        for one in policy.definition().assignments.iter().filter(counts).filter(|one| !one.has_ended(now)) {
            let is_meant =
                |source: &&String| one.from.as_ref().map_or_else(|| policy.owns(source), |from| from == *source);
            for source in providers().filter(is_meant) {
                match named_caller(api, Some(source), &one.subject) {
                    Some(caller) => people.push(caller),
                    None => unnamed.push((one.role.as_str(), one.end())),
                }
            }
        }
        if let Some(activity) = activity {
            // A sighting may show that a deputy cannot get in. It never makes light of the one who leaves, since it may be
            // of a narrow token for another API.
            let was_seen =
                |one: &Caller| activity.sightings(&one.user).iter().any(|seen| seen.caller().source == one.source);
            people.retain(|one| is_leaving(one) || !was_seen(one));
            let seen = activity.users().flat_map(|user| activity.sightings(user)).map(|one| one.caller());
            people.extend(seen.filter(|caller| providers().any(|source| *source == caller.source)));
        } else if providers().any(|source| policy.owns(source)) {
            unnamed.extend(policy.definition().default_role.iter().map(|role| (role.as_str(), Timestamp::MAX)));
        }
        // People can get a new credential.
        let people = people.into_iter().map(|caller| Caller { issued: Some(i64::MAX), ..caller });
        let keys = key_store.keys.iter().filter(|key| key.works_at(now) && accepts_key(api, key));
        let (all, revocations) = (people.chain(keys.cloned().map(Caller::from)), Keys::revocations_of(key_store));
        Self { unnamed, ..Self::among(api, all.filter(|caller| revocations.check_revocations(caller).is_ok())) }
    }

    fn among(api: &'a Api, callers: impl IntoIterator<Item = Caller>) -> Self {
        let (policy, now) = (&api.gate.policy, Timestamp::now());
        let ever_administers = |caller: &Caller| {
            let mut times = [now].into_iter().chain(policy.ends_of(caller, now));
            times.any(|time| NEEDS.into_iter().any(|need| has(&policy.principal_at(Some(caller), time), need)))
        };
        Self { api, callers: callers.into_iter().filter(ever_administers).collect(), unnamed: Vec::new() }
    }

    pub(super) fn without(mut self, is_gone: impl Fn(&Caller) -> bool) -> Self {
        self.callers.retain(|caller| !is_gone(caller));
        self
    }

    /// In words, the first time at which one of these can do something that none of the `new` ones can.
    pub(super) fn first_loss(&self, new: &Self) -> Option<String> {
        let now = Timestamp::now();
        let expiries = new.callers.iter().filter_map(|caller| caller.expires).filter(|end| *end > now);
        let ends = [self, new].into_iter().flat_map(|all| all.api.gate.policy.ends_after(now));
        let is_lost = |time: &Timestamp| NEEDS.into_iter().any(|need| !new.have(need, *time) && self.have(need, *time));
        let time = BTreeSet::from_iter(ends.chain(expiries).chain([now])).into_iter().find(is_lost)?;
        Some(if time == now { "after this change".into() } else { format!("from {time}") })
    }

    fn have(&self, need: Need, time: Timestamp) -> bool {
        let policy = &self.api.gate.policy;
        let callers = self.callers.iter().filter(|caller| caller.expires.is_none_or(|end| end > time));
        let roles = self.unnamed.iter().filter(|(_, end)| *end > time).filter_map(|(role, _)| policy.role(role));
        let known = callers.map(|caller| policy.principal_at(Some(caller), time));
        known.chain(roles.map(|role| policy.principal_of(role, None))).any(|one| has(&one, need))
    }
}

fn has(principal: &Principal, (permission, is_for_api): Need) -> bool {
    let resource = is_for_api.then(|| format!("api:{ADMIN_API}"));
    let granted = principal.ask(Question::new(permission, resource.as_deref()));
    granted.is_ok_and(|granted| granted.row_filter.filter().is_none())
}
