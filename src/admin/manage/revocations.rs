//! Revokes keys, tokens and users. Unlike a new key, a revocation takes effect whatever else is broken.

use serde_json::json;

use super::keys::no_key_file;
use super::{Author, Error, file_key_store};
use crate::config::Config;
use crate::engine::caller::UPSTREAM;
use crate::identity::KEY_PREFIX;
use crate::identity::store::{
    KeyHash, KeyRecord, KeyStore, LogEntry, REPAIR_TIME, Replaced, Revocation, Revoked, is_ephemeral,
};
use crate::source::Report;

/// An imported key is stored under a fast hash too, so it must be too long to guess.
pub(crate) const MIN_KEY_LENGTH: usize = 16;

/// What a revocation did.
#[derive(Default)]
pub(crate) struct RevocationOutcome {
    /// The keys that were revoked too, because they were made with what it names.
    pub(crate) made: Vec<KeyRecord>,
    pub(crate) warnings: Vec<String>,
    /// What is left to do, where it is stored in only some of the places that need it.
    unfinished: Option<String>,
}

/// By its id or its value, among the keys that can be read at present.
pub(crate) fn find_key(config: &Config, text: &str) -> Option<KeyRecord> {
    let hash = KeyHash::of(text);
    readable(config).keys.into_iter().find(|key| key.id == text || key.hash == hash)
}

/// Revokes a key by its id or its value. Returns its id and, if it is known, its record.
///
/// A key that a damaged file or an emptied store does not show may come back, so it is revoked all the same.
pub(crate) fn revoke_key(
    config: &Config,
    text: &str,
    keep_made: bool,
    author: Author,
) -> Result<(String, Option<KeyRecord>, RevocationOutcome), Error> {
    let after_repair = || config.cluster.as_ref().map(|_| std::thread::sleep(REPAIR_TIME));
    // Asked first, so that a store which is repaired in between has the key by the time that it is looked for.
    let is_complete =
        config.cluster.as_ref().is_none_or(|store| store.read().is_ok_and(|reading| reading.is_complete()));
    let key = find_key(config, text).or_else(|| after_repair().and_then(|()| find_key(config, text)));
    // A store restored from an old dump looks complete. But if the text is one of the gateway's keys, that key once existed.
    let may_return = || {
        !is_complete || file_key_store(config).is_err() || (config.cluster.is_some() && text.starts_with(KEY_PREFIX))
    };
    let is_short = text.len() < MIN_KEY_LENGTH;
    // A short upstream key that was mistaken for an id would be stored in clear, and would go on working.
    let may_be_secret = is_short && !is_id(text) && accepts_upstream(config);
    let id = match &key {
        Some(key) => key.id.clone(),
        // The text is not repeated, because people paste the key itself.
        None if text.is_empty() || !may_return() => {
            let hint =
                if accepts_upstream(config) { "; for one of the upstream's own keys, add `--upstream`" } else { "" };
            return Err(Error::Missing(format!("no key has this id; `scopegate key list` shows the ids{hint}")));
        }
        None if may_be_secret => {
            return Err(Error::Missing(
                "the keys cannot all be read, so this may be an id or a key; give one of the gateway's keys by its value, \
                 and one of the upstream's by its value with `--upstream`"
                    .into(),
            ));
        }
        None if is_short => text.into(),
        None => KeyRecord::new(text, String::new()).id,
    };
    let revocation = Revocation { keep_made, ..Revocation::new(Revoked::Key, &id) };
    let covers_it = |other: &Revocation| other.revokes_key() && other.name == id && other.keep_made <= keep_made;
    if config.cluster.is_none() && file_key_store(config).is_ok_and(|all| all.revocations.iter().any(covers_it)) {
        return Ok((id, key, RevocationOutcome::default()));
    }
    let mut withdrawal = revoke(config, &[revocation], key.as_ref(), author)?;
    if key.is_none() {
        withdrawal.warnings.push("no such key can be found at present; it is refused if it comes back".into());
    }
    Ok((id, key, withdrawal))
}

/// Stores the end of a key's overlap wherever its revocation would be. The rotation is recorded already.
pub(super) fn store_overlap_end(config: &Config, old: &Replaced) -> Result<(), Error> {
    let mut done = RevocationOutcome::default();
    done.store(config, &[old.into()])?;
    done.unfinished.map_or(Ok(()), |fault| Err(Error::Failed(fault)))
}

/// Revokes one of the upstream's own keys by its value, since the gateway has no list of them. Returns its id.
pub(crate) fn revoke_upstream_key(
    config: &Config,
    text: &str,
    keep_made: bool,
    author: Author,
) -> Result<(String, Option<KeyRecord>, RevocationOutcome), Error> {
    if text.is_empty() || text.contains(KEY_PREFIX) || text.contains(char::is_whitespace) {
        return Err(Error::Missing("this is no key of the upstream's; give the key alone".into()));
    }
    let key = find_key(config, text);
    let id = key.as_ref().map_or_else(|| KeyRecord::new(text, String::new()).id, |key| key.id.clone());
    let revocation = Revocation { keep_made, ..Revocation::new(Revoked::Key, &id) };
    let withdrawal = revoke(config, &[revocation], key.as_ref(), author)?;
    if key.is_none() && (is_id(text) || text.get(..36).is_some_and(|start| uuid::Uuid::try_parse(start).is_ok())) {
        return Err(Error::Failed(
            "this looks like the id of a key, which revokes nothing here; give the key itself, or use `revoke user`. If this \
             is the key itself, it is revoked"
                .into(),
        ));
    }
    Ok((id, key, withdrawal))
}

/// Whether the text has the form of the ids that the gateway gives.
fn is_id(text: &str) -> bool {
    text.len() == 12 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn accepts_upstream(config: &Config) -> bool {
    config.apis.iter().any(|api| api.sources.find(UPSTREAM).is_some())
}

/// `key` is the one that the revocation is of, if any.
///
/// A lift has one part for each revocation of its user. It is stored in one step, and has one record.
pub(crate) fn revoke(
    config: &Config,
    parts: &[Revocation],
    key: Option<&KeyRecord>,
    author: Author,
) -> Result<RevocationOutcome, Error> {
    let mut done = RevocationOutcome::default();
    let Some(revocation) = parts.last() else { return Ok(done) };
    done.store(config, &Vec::from_iter(revocation.of_made_keys().into_iter().chain(parts.iter().cloned())))?;
    // The gateway already refuses keys whose maker is revoked. Revoking each also records it, and outlasts the maker's entry.
    // A key may make another until its own revocation is stored, so each round looks again.
    while !revocation.keep_made && !revocation.is_lift() {
        let all = readable(config);
        let is_left = |key: &&KeyRecord| key.revoked.is_none() && done.made.iter().all(|other| other.id != key.id);
        let made: Vec<_> = all.made_by(revocation).into_iter().filter(is_left).cloned().collect();
        if made.is_empty() {
            break;
        }
        let revocations: Vec<_> = made.iter().map(|key| Revocation::new(Revoked::Key, &key.id)).collect();
        if let Err(error) = done.store(config, &revocations) {
            done.unfinished = Some(format!("the keys that were made with it are not all revoked: {error}"));
            break;
        }
        done.made.extend(made);
    }

    let (event, kind) = match revocation.kind {
        Revoked::Key => ("apikey-deleted", "apikey"),
        Revoked::Token => ("token-revoked", "token"),
        Revoked::User if revocation.is_lift() => ("user-restored", "user"),
        Revoked::User => ("user-revoked", "user"),
    };
    let extra = key.map_or_else(|| json!({ "revocation": revocation }), |key| json!({ "key": key }));
    let of_made = done
        .made
        .iter()
        .map(|key| ("apikey-deleted", "apikey", key.id.as_str(), json!({ "key": key, "revocation": revocation })));
    let changes = [(event, kind, revocation.name.as_str(), extra)].into_iter().chain(of_made);
    if let Err(error) = author.record(config, changes) {
        done.warnings.push(format!("the change is made, but not recorded: {error}"));
    }
    done.warnings.dedup();
    done.unfinished.take().map_or(Ok(done), |fault| Err(Error::Failed(fault)))
}

/// Declares that the shared store, as it is, lacks no revocation. Returns what it holds.
pub(crate) fn init_cluster(config: &Config) -> Result<(String, KeyStore), Error> {
    let store = config.cluster.as_ref().ok_or_else(|| Error::Locked("the config has no `[cluster]`".into()))?;
    store.mark().map_err(Error::Failed)?;
    Author::Operator.record(config, [("cluster-initialized", "store", store.name().as_str(), json!({}))])?;
    Ok((store.name(), store.read().map_err(Error::Failed)?.key_store))
}

impl RevocationOutcome {
    pub(crate) fn made_as_json(&self) -> serde_json::Value {
        self.made.iter().map(|key| json!({ "id": key.id, "user": key.user })).collect()
    }

    /// Fails if the revocations are stored nowhere.
    fn store(&mut self, config: &Config, parts: &[Revocation]) -> Result<(), Error> {
        let Some(store) = &config.cluster else {
            // Revocations outlast `[keys]`, so they can be lifted without it.
            if config.keys_file.is_none() && !parts.iter().all(Revocation::is_lift) {
                return Err(no_key_file());
            }
            // A key in an ephemeral file is lost together with its revocation, so that one is safe.
            let is_of_own_key = |one: &Revocation| one.kind == Revoked::Key && find_key(config, &one.name).is_some();
            if config.keys_file.as_deref().is_some_and(is_ephemeral) && !parts.iter().all(is_of_own_key) {
                self.unfinished = Some("the change holds only in this pod, and ends with it; add `[cluster]`".into());
            }
            return self.store_locally(config, parts).map_err(Error::Failed);
        };
        let shared = store.publish(&Vec::from_iter(parts.iter().cloned().map(LogEntry::Revocation)));
        // What the file holds is changed there too, so that it does not come back with an empty store.
        let file = readable_locally(config);
        let is_in_file = |part: &&Revocation| match part.kind {
            Revoked::Key => file.keys.iter().any(|key| key.id == part.name),
            kind => file.revocations.iter().any(|other| other.kind == kind && other.name == part.name),
        };
        let local: Vec<_> = parts.iter().filter(is_in_file).cloned().collect();
        let left = match (shared, (!local.is_empty()).then(|| self.store_locally(config, &local))) {
            (Ok(None), None | Some(Ok(()))) => return Ok(()),
            (Ok(Some(left)), None | Some(Ok(()))) => left.into(),
            (Ok(_), Some(Err(error))) => {
                format!("the change is in the shared store, but must also be made in the key file: {error}")
            }
            (Err(error), Some(Ok(()))) => {
                format!("the change is in the key file, but not in the shared store: {error}")
            }
            (Err(error), None | Some(Err(_))) => return Err(Error::Failed(error)),
        };
        self.unfinished = Some(left);
        Ok(())
    }

    fn store_locally(&mut self, config: &Config, parts: &[Revocation]) -> Result<(), String> {
        let cause = config.local_store().revoke(parts)?;
        self.warnings.extend(cause.map(|cause| format!("the change holds, but is only in the journal: {cause}")));
        Ok(())
    }
}

/// As much as can be read of the files and the shared store.
fn readable(config: &Config) -> KeyStore {
    readable_key_store(config).0
}

/// The same, and whether that is all.
pub(super) fn readable_key_store(config: &Config) -> (KeyStore, bool) {
    let (shared, mut report) = (config.cluster.as_ref().map(|store| store.read()).transpose(), Report::default());
    let local = config.local_store().load(&mut report).key_store;
    let is_complete =
        shared.as_ref().is_ok_and(|all| all.iter().all(|reading| reading.loss.is_none())) && !report.has_errors();
    let Ok(Some(shared)) = shared else { return (local.joined(KeyStore::default()), is_complete) };
    (local.joined(shared.key_store).joined(KeyStore { keys: shared.lost_keys, revocations: Vec::new() }), is_complete)
}

fn readable_locally(config: &Config) -> KeyStore {
    config.local_store().load(&mut Report::default()).key_store
}
