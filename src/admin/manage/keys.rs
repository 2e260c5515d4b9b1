//! Makes keys, in the key file or in the store that replicas share.

use std::borrow::Cow;

use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::json;

use super::{Author, Error, did_you_mean, escalation};
use crate::admin::review::pick_api;
use crate::config::{Api, Config, duration};
use crate::engine::caller::{Caller, KEYS, UPSTREAM};
use crate::engine::filter::Filter;
use crate::identity::store::{ClusterSettings, KeyEdit, KeyRecord, KeyStore, LogEntry};
use crate::identity::{Keys, new_key};
use crate::source::Report;

/// A key stores this many of its ancestors, so that revoking one works even after keys in between are removed.
/// The rest are found through those.
pub(super) const MAX_EARLIER_MAKERS: usize = 32;
const REPEAT_TIME: SignedDuration = SignedDuration::from_mins(1);

/// What a new key is to have.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rights {
    pub(crate) user: String,
    #[serde(deserialize_with = "super::one_or_many")]
    pub(crate) groups: Vec<String>,
    #[serde(deserialize_with = "super::one_or_many")]
    pub(crate) roles: Vec<String>,
    #[serde(deserialize_with = "super::one_or_many")]
    pub(crate) scopes: Vec<String>,
    pub(crate) api: Option<String>,
    pub(crate) confine: Option<Filter>,
    pub(crate) expires: Option<String>,
    pub(crate) note: Option<String>,
}

/// All keys and revocations.
pub(crate) fn key_store(config: &Config) -> Result<KeyStore, Error> {
    let shared = config.cluster.as_ref().map(ClusterSettings::read_all).transpose().map_err(Error::Failed)?;
    let mut key_store = file_key_store(config)?.joined(shared.unwrap_or_default());
    mark_ended_with_makers(&mut key_store);
    Ok(key_store)
}

/// The gateway refuses a key whose maker is revoked, even if the key itself was never marked. Lists must show the same.
pub(super) fn mark_ended_with_makers(key_store: &mut KeyStore) {
    let keys = Keys::revocations_of(key_store);
    let unmarked = key_store.keys.iter().filter(|key| key.revoked.is_none() && key.made_by.is_some());
    let ended = unmarked.filter(|&key| keys.check_makers(&key.clone().into()).is_err());
    let mut ended: foldhash::HashMap<_, _> = ended.map(|key| (key.id.clone(), None)).collect();
    if ended.is_empty() {
        return;
    }
    for revocation in key_store.revocations.iter().filter(|one| !one.keep_made) {
        for key in key_store.made_by(revocation) {
            ended.get_mut(&key.id).map(|at| at.get_or_insert(revocation.at));
        }
    }
    key_store.keys.iter_mut().for_each(|key| key.revoked = key.revoked.or_else(|| *ended.get(&key.id)?));
}

/// Returns the keys that were new, and those that are left out because the gateway refuses them.
pub(crate) fn import_keys(config: &Config, records: Vec<KeyRecord>) -> Result<(Vec<KeyRecord>, Vec<KeyRecord>), Error> {
    let known = key_store(config)?;
    let (keys, hashes) =
        (Keys::revocations_of(&known), foldhash::HashSet::from_iter(known.keys.iter().map(|key| key.hash)));
    // A user may have been revoked as the upstream's, which the key would no longer be.
    let is_refused = |key: &KeyRecord| {
        let from = |source: &str| Caller { source: source.into(), ..key.clone().into() };
        !hashes.contains(&key.hash)
            && [KEYS, UPSTREAM].into_iter().any(|source| keys.check_revocations(&from(source)).is_err())
    };
    let (refused, records) = records.into_iter().partition(is_refused);
    Ok((store_keys(config, Author::Operator, |_| Ok(records))?, refused))
}

/// Returns the key, its record, and warnings about it.
pub(crate) fn create_key(
    config: &Config,
    rights: Rights,
    author: Author,
) -> Result<(String, KeyRecord, Vec<String>), Error> {
    let key = random_key()?;
    create_key_as(config, &key, rights, author).map(|(record, warnings)| (key, record, warnings))
}

pub(crate) fn random_key() -> Result<String, Error> {
    new_key().map_err(|cause| Error::Failed(cause.into()))
}

/// Makes the key with this value. A request that is repeated at once gets the same record again.
pub(crate) fn create_key_as(
    config: &Config,
    key: &str,
    rights: Rights,
    author: Author,
) -> Result<(KeyRecord, Vec<String>), Error> {
    let (mut record, mut warnings) = rights.record(key, config)?;
    warnings.extend(bind_to_author(config, &mut record, author)?);
    store_keys(config, author, |known| {
        if Keys::revocations_of(known).check_revocations(&record.clone().into()).is_err() {
            warnings.push("this key will never work, since its user is revoked; make one after that is lifted".into());
        }
        let Some(earlier) = known.keys.iter().find(|key| key.id == record.id) else { return Ok(vec![record.clone()]) };
        record = earlier.clone();
        check_repeat(earlier, known).map(|()| Vec::new())
    })?;
    Ok((record, warnings))
}

/// A key is shown again only for a double click, whose first answer nobody sees.
pub(super) fn check_repeat(earlier: &KeyRecord, known: &KeyStore) -> Result<(), Error> {
    let is_new = earlier.created.is_some_and(|created| Timestamp::now().duration_since(created) < REPEAT_TIME);
    let is_good = || Keys::revocations_of(known).check_revocations(&earlier.clone().into()).is_ok();
    match is_new && earlier.works_at(Timestamp::now()) && is_good() {
        true => Ok(()),
        false => Err(Error::Locked(format!("this has made the key {} already, which is not shown again", earlier.id))),
    }
}

/// Keeps a new key within what its author holds, and makes them its maker. Returns a note if that shortens its life.
pub(super) fn bind_to_author(config: &Config, record: &mut KeyRecord, author: Author) -> Result<Option<String>, Error> {
    let Author::Console { caller, .. } = author else { return Ok(None) };
    // A key does not outlive the key that made it. The gateway may know an earlier end than that key's record, as when a
    // rotation in the shared store ends a key of the file.
    let end = caller.key.iter().filter_map(|key| key.expires).chain(caller.caller.expires).min();
    let end = end.filter(|end| record.expires.is_none_or(|wanted| wanted > *end));
    record.expires = end.or(record.expires);
    let note = end.map(|end| format!("the key expires at {end}, when yours does"));
    escalation::check_key(config, record, caller).map_err(Error::Escalation)?;
    record.earlier_makers = caller.caller.makers.rchunks(MAX_EARLIER_MAKERS).next().unwrap_or_default().into();
    record.made_by = Some(caller.maker.clone().into());
    Ok(note)
}

/// Records and stores, in one write, the keys that `choose` gives when it is shown those that exist. Returns the ones
/// that were new. One that is known stays as it is, so a revoked key never comes back.
pub(super) fn store_keys(
    config: &Config,
    author: Author,
    choose: impl FnOnce(&KeyStore) -> Result<Vec<KeyRecord>, Error>,
) -> Result<Vec<KeyRecord>, Error> {
    let prepare = |known: &KeyStore| {
        // The gateway may not have seen the revocation yet.
        if let Author::Console { caller, .. } = author {
            let outcome = Keys::revocations_of(known).check_revocations(&caller.caller);
            outcome.map_err(|_| Error::Escalation("your credential is revoked".into()))?;
        }
        let mut records = choose(known)?;
        let mut ids: foldhash::HashSet<_> = known.keys.iter().map(|key| Cow::from(&key.id)).collect();
        records.retain(|record| ids.insert(record.id.clone().into()));
        let created = records.iter().map(|key| ("apikey-created", "apikey", key.id.as_str(), json!({ "key": key })));
        let rotated = records.iter().filter_map(|key| {
            let old = key.replaces.as_ref()?;
            Some(("apikey-rotated", "apikey", old.key.as_str(), json!({ "replaced_by": key.id, "ends": old.ends })))
        });
        let unrecorded = |error| Error::Failed(format!("no key was made, because it cannot be recorded: {error}"));
        author.record(config, created.chain(rotated)).map_err(unrecorded)?;
        Ok::<_, Error>(records)
    };
    if let Some(store) = &config.cluster {
        let records = prepare(&key_store(config)?)?;
        store.publish(&Vec::from_iter(records.iter().map(LogEntry::from))).map_err(Error::Failed)?;
        return Ok(records);
    }
    config.keys_file.as_ref().ok_or_else(no_key_file)?;
    let mut report = Report::default();
    let mut edit = KeyEdit::open(&config.local_store(), &mut report).ok_or(report)?;
    let records = prepare(edit.key_store())?;
    edit.add(&records);
    edit.save()?;
    Ok(records)
}

/// A time from now, a date or a timestamp.
pub(crate) fn expiry(text: &str) -> Result<Timestamp, String> {
    let at_midnight = || format!("{text}T00:00:00Z").parse().ok();
    let from_now = || Timestamp::now().checked_add(duration(text).ok()?).ok()?.round(jiff::Unit::Millisecond).ok();
    let when = text.parse().ok().or_else(at_midnight).or_else(from_now);
    when.filter(|when| *when > Timestamp::now())
        .ok_or_else(|| "write a time in the future, such as `90d`, `12h` or `2030-01-31`".into())
}

/// The same, or `never`.
pub(super) fn key_expiry(text: &str) -> Result<Option<Timestamp>, Error> {
    let when = (!text.trim().eq_ignore_ascii_case("never")).then(|| expiry(text)).transpose();
    when.map_err(|cause| Error::BadRequest(format!("`--expires`: {cause}, or `never`")))
}

impl Rights {
    /// Also returns warnings about the key.
    pub(crate) fn record(self, key: &str, config: &Config) -> Result<(KeyRecord, Vec<String>), Error> {
        let Self { user, groups, roles, scopes, api, confine, expires, note } = self;
        if user.trim().is_empty() {
            return Err(Error::BadRequest("a key needs `--user`".into()));
        }
        // An unset shell variable must not turn a key with one scope into one with all of its user's roles.
        if scopes.iter().chain(&roles).chain(&groups).any(|name| name.trim().is_empty()) {
            return Err(Error::BadRequest("`--scope`, `--role` and `--group` cannot be empty".into()));
        }
        if let Some(cause) = confine.as_ref().and_then(Filter::exclusion_warning) {
            return Err(Error::BadRequest(format!("`--confine` would hide nothing: {cause}")));
        }
        // A key with rights always names its API, so that it gains nothing when the config grows another.
        let api =
            (api.is_some() || roles.len() + scopes.len() > 0).then(|| pick_api(config, api.as_deref())).transpose();
        let api = api.map_err(|cause| Error::BadRequest(format!("`--api`: {cause}")))?;
        let record = KeyRecord {
            groups,
            roles,
            scopes: scopes.iter().flat_map(|scopes| scopes.split_whitespace()).map(String::from).collect(),
            api: api.map(|api| api.gate.name.clone()),
            confine,
            note,
            expires: expires.as_deref().map(key_expiry).transpose()?.flatten(),
            ..KeyRecord::new(key, user)
        };
        if let Some(complaint) = record.untidy_name() {
            return Err(Error::BadRequest(complaint));
        }
        let warnings = warnings(&record, config);
        Ok((record, warnings))
    }
}

pub(super) fn warnings(record: &KeyRecord, config: &Config) -> Vec<String> {
    let caller = Caller::from(record.clone());
    let mut warnings = Vec::from_iter(record.confine.iter().filter_map(Filter::warning));
    let has_role = |api: &Api| api.gate.policy.principal(Some(&caller)).roles().next().is_some();
    if record.api.is_none() && !config.all_apis().any(has_role) {
        warnings.push(
            "no role names this key's user or groups, so it can do nothing yet; see `--role` and `--scope`".into(),
        );
    }
    for api in config.all_apis().filter(|api| record.api.as_ref().is_none_or(|name| *name == api.gate.name)) {
        let (policy, name) = (&api.gate.policy, &api.gate.name);
        let unknown = |what: &str, wrong: &str, hint| {
            format!("the API `{name}` has no {what} `{wrong}`, so it gives nothing{hint}")
        };
        for role in record.roles.iter().filter(|role| policy.role(role).is_none_or(|role| role.assigned_only)) {
            let listable =
                policy.definition().roles.iter().filter(|role| !role.assigned_only).map(|role| role.name.as_str());
            warnings.push(unknown("role for keys named", role, did_you_mean(role, listable)));
        }
        for scope in record.scopes.iter().filter(|scope| policy.known().all(|known| known != *scope)) {
            warnings.push(unknown("permission", scope, did_you_mean(scope, policy.known())));
        }
        if api.sources.find(KEYS).is_none() {
            warnings.extend(record.api.as_ref().map(|_| format!("the API `{name}` does not accept `keys`")));
        } else if policy.principal(Some(&caller)).confinement().is_err() {
            warnings.push(format!(
                "the API `{name}` denies callers who are not confined; give the key `--confine FILTER`, or `--confine '*'` for all"
            ));
        }
    }
    warnings
}

pub(crate) fn file_key_store(config: &Config) -> Result<KeyStore, Error> {
    let mut report = Report::default();
    let contents = config.local_store().load(&mut report);
    if report.has_errors() { Err(report.into()) } else { Ok(contents.key_store) }
}

/// Starts afresh from a key file that is gone or has lost revocations. Returns what it then holds.
pub(crate) fn reset_key_file(config: &Config) -> Result<KeyStore, Error> {
    config.keys_file.as_ref().ok_or_else(no_key_file)?;
    config.local_store().reset()?;
    Author::Operator.record(config, [("keys-reset", "file", "keys", json!({}))])?;
    file_key_store(config)
}

pub(super) fn no_key_file() -> Error {
    Error::Locked("the config has no key file; add `[keys]` with `file = \"keys.toml\"`".into())
}
