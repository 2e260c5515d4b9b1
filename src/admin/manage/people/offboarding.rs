//! Revoking a user, and lifting that, each with what it does to them.
//!
//! Assignments are never removed. They have no effect while their user is revoked, the config may be read-only, and
//! without a role that refuses something, a lift would bring back more than the user ever had.

use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;

use super::names::{Account, Selector};
use super::roles::named_accounts;
use super::{HeldRole, People, Seen, Visible, namesakes, nearest};
use crate::admin::manage::lockout::Administrators;
use crate::admin::manage::revocations::readable_key_store;
use crate::admin::manage::{Author, Error, ListedKey, RevocationOutcome, activity, escalation, key_store, revoke};
use crate::config::Config;
use crate::engine::caller::{Caller, KEYS};
use crate::identity::KEY_PREFIX;
use crate::identity::store::{KeyRecord, Revocation, Revoked};
use crate::source::trimmed;

/// What is asked for. A lift reads only `name` and `is_dry_run`.
#[derive(Clone, Copy)]
pub(crate) struct Offboarding<'a> {
    pub(crate) name: &'a str,
    pub(crate) keep_made: bool,
    pub(crate) is_dry_run: bool,
    /// Without this, a revocation for which [`Impact::lockouts`] has a warning is not made.
    pub(crate) is_confirmed: bool,
}

/// Whom and what a revocation or its lift concerns. A part that the asker may not see is `None`.
#[derive(Serialize)]
pub(crate) struct Impact {
    #[serde(flatten)]
    pub(crate) revocation: Revocation,
    /// It is in force now, so this was no dry run and waits for no confirmation.
    pub(crate) done: bool,
    pub(crate) was_revoked: bool,
    /// The known people whom the name covers. With none, it may be mistyped.
    pub(crate) people: Vec<String>,
    pub(crate) nearest: Option<String>,
    /// Those with the same name whom it does not cover.
    pub(crate) namesakes: Vec<String>,
    /// Of a revocation, the live keys that end. Of a lift, the keys that stay refused.
    pub(crate) keys: Option<Vec<EndedKey>>,
    /// The same for the keys that they made for other names, and those that these made.
    pub(crate) keys_made: Option<Vec<EndedKey>>,
    /// The gateway has no list of sessions and tokens. It knows only which sources' it has seen.
    pub(crate) sightings: Option<Vec<Seen>>,
    /// Only a gateway can fill this in, and only for itself.
    pub(crate) open_streams: Option<usize>,
    /// Those that lose their effect, or get it back.
    pub(crate) roles: Option<Vec<HeldRole>>,
    /// Who would be locked out of the console.
    pub(crate) lockouts: Vec<String>,
    /// Of a lift: the other revocations that go on refusing some of these people.
    pub(crate) still_revoked: Vec<String>,
    pub(crate) warnings: Vec<String>,
    pub(crate) lacking: Vec<&'static str>,
}

#[derive(Serialize)]
pub(crate) struct EndedKey {
    pub(crate) id: String,
    pub(crate) user: String,
    pub(crate) note: Option<String>,
}

/// Whatever cannot be read makes the [`Impact`] less complete, and never holds up the revocation.
pub(crate) fn revoke_user(
    config: &Config,
    asked: Offboarding,
    visible: Visible,
    author: Author,
) -> Result<(Impact, RevocationOutcome), Error> {
    let name = checked(asked.name)?;
    let revocation = Revocation { keep_made: asked.keep_made, ..Revocation::new(Revoked::User, name) };
    let (key_store, is_complete) = readable_key_store(config);
    let made = key_store.made_by(&revocation).into_iter().filter(|_| !asked.keep_made);
    let made: foldhash::HashSet<_> = made.map(|key| key.id.clone()).collect();
    // A store that has just failed to answer is not waited for again.
    let activity = is_complete.then(|| activity(config).ok()).flatten();
    let is_complete = activity.is_some();
    let activity = activity.unwrap_or_default();
    let whom = Selector::revocation(name);
    let is_gone = |caller: &Caller| {
        whom.includes(Account::of(caller)) || caller.credential_id.as_ref().is_some_and(|id| made.contains(id))
    };
    let administrators =
        config.admin.as_ref().map(|admin| Administrators::new(admin, &key_store, Some(&activity), is_gone));
    let people = People::new(config, key_store, activity, visible);

    let is_made = |key: &KeyRecord| made.contains(&key.id);
    let mut impact = people.impact(&whom, &revocation, ListedKey::is_live, is_made);
    if !is_complete {
        impact.warnings.push("not all keys and sightings can be read, so more may end than is listed".into());
    }
    for person in &impact.people {
        let left =
            people.sources.accounts(person).into_iter().filter(|one| !whom.includes(*one) && !people.is_revoked(*one));
        let left = Vec::from_iter(left.map(|one| format!("`{}`", one.source))).join(", ");
        if !left.is_empty() {
            impact
                .warnings
                .push(format!("`{person}` keeps any credentials from {left}; the name `{person}` covers all"));
        }
    }
    if let Author::Console { caller: grantor, .. } = author {
        let own = &grantor.caller;
        if whom.includes(Account::of(own)) {
            impact.lockouts.push("this is you: you are shut out at once, and cannot lift it yourself".into());
        } else if grantor.key.as_ref().is_some_and(is_made) {
            impact.lockouts.push("they made the key that you are using: you are shut out at once".into());
        }
    }
    if let Some(when) = administrators.and_then(|all| all.first_loss(&all.clone().without(is_gone))) {
        impact.lockouts.push(format!(
            "{when}, no other administrator of the console is known: it may take `scopegate revoke lift` to get one back"
        ));
    }
    drop(people);
    if asked.is_dry_run || !(asked.is_confirmed || impact.lockouts.is_empty()) {
        return Ok((impact, RevocationOutcome::default()));
    }

    impact.revocation.at = Timestamp::now();
    let outcome = revoke(config, std::slice::from_ref(&impact.revocation), None, author)?;
    impact.warnings.extend_from_slice(&outcome.warnings);
    // A key may have been made in between.
    if let Some(listed) = &mut impact.keys_made {
        listed.extend(outcome.made.iter().filter(|key| !made.contains(&key.id)).map(EndedKey::of));
    }
    Ok((Impact { done: true, ..impact }, outcome))
}

/// Each revocation is lifted by name and time, so that a wrong clock never lets a lift undo a later one.
pub(crate) fn lift_user(
    config: &Config,
    asked: Offboarding,
    visible: Visible,
    author: Author,
) -> Result<(Impact, RevocationOutcome), Error> {
    let (name, key_store) = (checked(asked.name)?, key_store(config)?);
    let mut lifts = Vec::from_iter(key_store.against_user(name).cloned());
    let made = lifts.iter().filter(|one| !one.keep_made).flat_map(|one| key_store.made_by(one));
    let made: foldhash::HashSet<_> = made.map(|key| key.id.clone()).collect();
    let people = People::new(config, key_store, activity(config).unwrap_or_default(), visible);
    let Some(last) = lifts.last() else { return Err(people.not_revoked(name)) };

    let whom = Selector::revocation(name);
    if let Author::Console { caller, .. } = author {
        // A user of another source may have a name that starts like this one's.
        let seen = people.sightings(|user| people.sources.may_include(&whom, user)).map(|one| one.caller);
        let seen = Vec::from_iter(seen.filter(|caller| whom.includes(Account::of(caller))));
        let is_covered = |source: &&str| {
            people.sources.may_cover(name, source) || seen.iter().any(|caller| caller.source == *source)
        };
        for api in config.all_apis() {
            let is_loose = api.gate.policy.definition().loose_names;
            let named = named_accounts(api).filter(|(_, account)| whom.includes_named(*account, is_loose));
            let sources = api.sources.accepted.iter().map(|source| source.as_str());
            let sources = Vec::from_iter(sources.filter(is_covered));
            let named = Vec::from_iter(named.map(|(assignment, _)| assignment));
            escalation::check_lift(config, api, &named, &sources, caller).map_err(|cause| {
                Error::Escalation(format!("{cause}; ask someone who holds more, or use `scopegate revoke lift`"))
            })?;
        }
    }
    let mut impact = people.impact(&whom, last, ListedKey::is_revoked, |key| made.contains(&key.id));
    impact.still_revoked = people.other_revocations(name, &impact.people);
    drop(people);
    if asked.is_dry_run {
        return Ok((impact, RevocationOutcome::default()));
    }

    let now = Timestamp::now();
    lifts.iter_mut().chain([&mut impact.revocation]).for_each(|one| one.lifted = Some(now));
    let outcome = revoke(config, &lifts, None, author)?;
    // Credentials give their time in seconds, so one from the second of the lift would stay refused.
    while now.as_second() == Timestamp::now().as_second() {
        std::thread::sleep(Duration::from_millis(20));
    }
    impact.warnings.extend_from_slice(&outcome.warnings);
    Ok((Impact { done: true, ..impact }, outcome))
}

/// A key or a token in place of a name would revoke nothing, and put a secret in the audit trail.
fn checked(name: &str) -> Result<&str, Error> {
    let mistake = match trimmed(name) {
        "" => "the name is empty",
        name if name.starts_with(KEY_PREFIX) => "this is an API key; give its user's name, or revoke the key",
        name if name.starts_with("eyJ") && name.contains('.') => "this is a token; give its user's name",
        name => return Ok(name),
    };
    Err(Error::BadRequest(mistake.into()))
}

impl People<'_> {
    fn impact(
        &self,
        whom: &Selector,
        revocation: &Revocation,
        is_listed: fn(&ListedKey) -> bool,
        is_made: impl Fn(&KeyRecord) -> bool,
    ) -> Impact {
        let (name, known, visible) = (&revocation.name, self.known(), self.visible);
        let is_covered = |name: &&String| self.sources.accounts(name).into_iter().any(|one| whom.includes(one));
        let people = Vec::from_iter(known.keys().filter(is_covered).cloned());
        let is_own = |key: &ListedKey| whom.includes(Account::new(KEYS, &key.record.user));
        let keys = |is_wanted: &dyn Fn(&ListedKey) -> bool| {
            let listed = self.keys.iter().filter(|key| is_listed(key) && is_wanted(key));
            visible.keys.then(|| listed.map(|key| EndedKey::of(&key.record)).collect())
        };
        Impact {
            revocation: revocation.clone(),
            done: false,
            was_revoked: self.revocations.against_user(name).next().is_some(),
            nearest: people.is_empty().then(|| nearest(name, known.keys())).flatten(),
            namesakes: namesakes(&self.sources, name, known.keys().filter(|name| !is_covered(name))),
            people,
            keys: keys(&is_own),
            keys_made: keys(&|key| !is_own(key) && is_made(&key.record)),
            sightings: visible.audit.then(|| self.sightings_of(whom).map(Seen::from).collect()),
            open_streams: None,
            roles: visible.policy.then(|| self.roles(whom, false)),
            lockouts: Vec::new(),
            still_revoked: Vec::new(),
            warnings: Vec::new(),
            lacking: visible.lacking(),
        }
    }

    /// The names, other than this one, under which any of these people is revoked.
    fn other_revocations(&self, name: &str, people: &[String]) -> Vec<String> {
        let (lifted, mut all) = (Revoked::User.fold(name), indexmap::IndexSet::new());
        for person in people.iter().map(String::as_str).chain([name]) {
            let theirs = self.revocations.active_revocations().filter(self.revocations_of(person));
            all.extend(theirs.filter(|one| one.kind.fold(&one.name) != lifted).map(|one| one.name.clone()));
        }
        all.into_iter().collect()
    }

    fn not_revoked(&self, name: &str) -> Error {
        Error::Missing(match self.other_revocations(name, &[]).first() {
            Some(other) => format!("the user `{name}` is not revoked under this name, but as `{other}`"),
            None => format!("the user `{name}` is not revoked"),
        })
    }
}

impl Impact {
    /// Said where the name covers nobody who is known.
    pub(crate) fn unknown_name(&self) -> Option<String> {
        let meant = self.namesakes.first().or(self.nearest.as_ref());
        let hint = meant.map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
        let seen = if self.lacking.is_empty() { "" } else { " that you may see" };
        self.people.is_empty().then(|| format!("no role, key or sighting{seen} has this name{hint}"))
    }

    pub(crate) fn may_end_made_keys(&self) -> bool {
        self.keys_made.as_ref().is_none_or(|keys| !keys.is_empty())
    }

    pub(crate) fn roles_by_name(&self) -> Vec<&HeldRole> {
        self.roles.iter().flatten().filter(|role| role.by_name).collect()
    }
}

impl EndedKey {
    fn of(key: &KeyRecord) -> Self {
        Self { id: key.id.clone(), user: key.user.clone(), note: key.note.clone() }
    }
}
