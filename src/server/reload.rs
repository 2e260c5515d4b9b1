//! Follows the files that the config names, and swaps in each good new version.
//!
//! Content is polled, because file events miss swapped symbolic links and network mounts. The key file is followed
//! apart from the rest, so that a broken config never holds up a revocation.

use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::state::{ReloadOrder, Reloads, Snapshot, State};
use crate::audit::{Record, Resource};
use crate::caller::Caller;
use crate::config::{Changes, Config, Door, Purpose, Server};
use crate::identity::{KeyList, Keys, RemoteKeySets};
use crate::review::KeyPlace;
use crate::source::{Files, Fingerprint, Report, lock};
use crate::store::{ClusterSettings, Ledger, read_keys};

const POLL_GAP: Duration = Duration::from_millis(250);
/// A log line and a record name this many of a load's errors. `check` shows all.
const MAX_ERRORS: usize = 20;
/// How often a load is begun again because a file changed meanwhile.
const MAX_LOADS: usize = 10;

pub(super) struct Reloader {
    path: PathBuf,
    /// What the process started with, and only a restart changes.
    running: (Vec<(Door, SocketAddr)>, Option<usize>),
    config: Followed,
    keys: Followed,
    /// Which file had the key file's name at the last poll.
    key_file: Option<FileId>,
    /// The last poll put off a load.
    has_waited: bool,
}

/// What one poll loads.
#[derive(Clone, Copy, Default)]
struct Due {
    config: bool,
    keys: bool,
}

/// An inode's number is used again, so its time of birth is part of it.
type FileId = (u64, Option<SystemTime>);

/// The files of one load, whether or not it succeeded.
struct Followed {
    files: Files,
    loaded: Fingerprint,
    last_seen: Fingerprint,
}

impl Reloader {
    /// The first load, in which nothing may be wrong.
    pub(super) fn load(path: &Path, key_sets: &RemoteKeySets) -> Result<(Self, Snapshot, Ledger), Report> {
        let (config_files, config) = load_config(path, key_sets);
        let config = config?;
        let (key_files, ledger) = load_keys(&config);
        let (running, key_file) = (fixed(&config.server), file_id(&config));
        let reloader =
            Self { path: path.into(), running, config: config_files, keys: key_files, key_file, has_waited: false };
        let ledger = ledger?;
        let keys = Keys { file: Arc::new(KeyList::new(&ledger)), ..Keys::default() };
        Ok((reloader, Snapshot { config, keys }, ledger))
    }

    /// `keys` are those of the first load.
    pub(super) fn spawn(mut self, state: &Arc<State>, keys: &Ledger, orders: Receiver<ReloadOrder>) -> io::Result<()> {
        lock(&state.chronicle).note_policy(&state.config());
        lock(&state.chronicle).note_keys(KeyPlace::File, keys);
        let state = Arc::clone(state);
        let follow = move || {
            while let order @ (Ok(_) | Err(RecvTimeoutError::Timeout)) = orders.recv_timeout(POLL_GAP) {
                let due = self.due(&state, order.as_ref().ok());
                self.reload(&state, due);
                lock(&state.chronicle).catch_up();
                state.free_retired();
            }
        };
        std::thread::Builder::new().name("reload".into()).spawn(follow).map(drop)
    }

    fn due(&mut self, state: &State, order: Option<&ReloadOrder>) -> Due {
        // A signal loads whatever is there. The console has just written a file, which needs no time to settle.
        let (is_forced, is_urgent) = (matches!(order, Some(None)), order.is_some());
        let config = self.config.has_changed(is_urgent) || is_forced;
        let keys = self.keys_have_changed(state, is_urgent) || is_forced;
        // One swap of a folder can fall between the two looks, so each waits one poll for the other to settle.
        let is_half_seen = config != keys && self.config.is_behind() && self.keys.is_behind();
        self.has_waited = is_half_seen && !self.has_waited;
        if self.has_waited { Due::default() } else { Due { config, keys } }
    }

    /// A key file that is replaced again and again never stands still, and a revocation must not wait for that.
    fn keys_have_changed(&mut self, state: &State, is_urgent: bool) -> bool {
        let (is_overdue, now) = (self.keys.is_behind(), file_id(&state.config()));
        let is_replaced = std::mem::replace(&mut self.key_file, now) != now;
        self.keys.has_changed(is_urgent || (is_overdue && is_replaced))
    }

    /// A config and keys that changed together come into force together.
    fn reload(&mut self, state: &State, due: Due) {
        let (config, moved_keys) = due.config.then(|| self.next_config(state)).flatten().unzip();
        let ledger = moved_keys.flatten().or_else(|| due.keys.then(|| self.next_keys(state)).flatten());
        if config.is_none() && ledger.is_none() {
            return;
        }
        let keys = ledger.map(|ledger| (Arc::new(KeyList::new(&ledger)), ledger));
        let old = state.replace(|snapshot| {
            if let Some(config) = &config {
                snapshot.config = Arc::clone(config);
            }
            if let Some((list, _)) = &keys {
                snapshot.keys.file = Arc::clone(list);
            }
        });
        if let Some(config) = config {
            record_config(state, &old.config, &config);
        }
        if let Some((list, ledger)) = keys {
            lock(&state.reloads).keys_error = None;
            record_keys(state, KeyPlace::File, &ledger, &old.keys.file, &list);
        }
    }

    fn next_config(&mut self, state: &State) -> Option<(Arc<Config>, Option<Ledger>)> {
        let loaded = self.prepare(state).map_err(|errors| failed(state, "policy", errors));
        note(state, loaded.as_ref().err(), |reloads| &mut reloads.config_error);
        if loaded.as_ref().is_ok_and(|(config, _)| fixed(&config.server) != self.running) {
            tracing::warn!("a new `listen` or `workers` takes effect only at a restart");
        }
        loaded.ok()
    }

    /// A new config that can be served, and its keys if they are in another file.
    fn prepare(&mut self, state: &State) -> Result<(Arc<Config>, Option<Ledger>), Vec<String>> {
        let config = self.load_one_version(state)?;
        let store = |config: &Config| config.cluster.as_ref().map(ClusterSettings::name);
        if store(&config) != store(&state.config()) {
            let change = "adding or removing `[cluster]`, or changing its address, database or `prefix`";
            return Err(vec![format!("{change}, needs a restart")]);
        }
        if let Some((door, _)) = self.running.0.iter().find(|(door, _)| config.server.listener(*door).is_none()) {
            return Err(vec![format!("the listener of `[{}]` can be removed only at a restart", door.name())]);
        }
        let moved = match (config.keys_file != state.config().keys_file).then(|| load_keys(&config)) {
            None => None,
            Some((followed, Ok(ledger))) => Some((followed, ledger)),
            Some((followed, Err(report))) => {
                self.config.adopt(followed);
                return Err(errors(&report));
            }
        };
        state.trail.reopen(&config.audit).map_err(|error| vec![error.to_string()])?;
        let ledger = moved.map(|(followed, ledger)| {
            self.keys = followed;
            ledger
        });
        Ok((config, ledger))
    }

    /// Files that change while they are read could give a mix of two versions.
    fn load_one_version(&mut self, state: &State) -> Result<Arc<Config>, Vec<String>> {
        for _ in 0..MAX_LOADS {
            let config;
            (self.config, config) = load_config(&self.path, &state.key_sets);
            if self.config.files.look_again() == self.config.loaded {
                return config.map_err(|report| errors(&report));
            }
        }
        Err(vec!["the files keep changing while they are read".into()])
    }

    /// `None` if the key file is as it was, or cannot be used.
    fn next_keys(&mut self, state: &State) -> Option<Ledger> {
        let config = state.config();
        let (followed, ledger) = load_keys(&config);
        let is_as_loaded = std::mem::replace(&mut self.keys, followed).loaded == self.keys.loaded;
        if is_as_loaded && ledger.is_ok() {
            return None;
        }
        let ledger = match config.keys_file.as_ref().filter(|path| !path.exists()) {
            // To take it for an empty one would lift the revocations that it held.
            Some(path) => Err(vec![format!("`{}` is gone", path.display())]),
            None => ledger.map_err(|report| errors(&report)),
        };
        let ledger = ledger.map_err(|errors| failed(state, "key list", errors));
        note(state, ledger.as_ref().err(), |reloads| &mut reloads.keys_error);
        ledger.ok()
    }
}

/// Puts in force what is new in the shared store.
pub(super) async fn follow_cluster(state: &Arc<State>) {
    let config = state.config();
    let Some(settings) = &config.cluster else { return };
    let shared = Arc::clone(state);
    let put_in_force = move |ledger| {
        let new = Arc::new(KeyList::new(&ledger));
        let old = shared.replace(|snapshot| snapshot.keys.shared = Arc::clone(&new));
        record_keys(&shared, KeyPlace::Shared, &ledger, &old.keys.shared, &new);
    };
    state.cluster.poll(settings, put_in_force).await;
}

fn file_id(config: &Config) -> Option<FileId> {
    config.keys_file.as_ref()?.metadata().ok().map(|file| (file.ino(), file.created().ok()))
}

fn fixed(server: &Server) -> (Vec<(Door, SocketAddr)>, Option<usize>) {
    (server.listeners.iter().map(|listener| (listener.door, listener.address)).collect(), server.workers)
}

fn note(state: &State, error: Option<&String>, slot: fn(&mut Reloads) -> &mut Option<String>) {
    let mut reloads = lock(&state.reloads);
    *if error.is_some() { &mut reloads.failed } else { &mut reloads.succeeded } += 1;
    *slot(&mut reloads) = error.cloned();
}

impl Followed {
    fn new(files: Files) -> Self {
        Self { loaded: files.fingerprint(), last_seen: files.fingerprint(), files }
    }

    /// True once the files differ from what was loaded and have stood still for one poll, so none is half written.
    fn has_changed(&mut self, is_urgent: bool) -> bool {
        let seen = self.files.look_again();
        let has_settled = (is_urgent || seen == self.last_seen) && seen != self.loaded;
        self.last_seen = seen;
        has_settled
    }

    fn is_behind(&self) -> bool {
        self.last_seen != self.loaded
    }

    fn adopt(&mut self, other: Self) {
        self.files.adopt(other.files);
        *self = Self::new(std::mem::take(&mut self.files));
    }
}

fn load_config(path: &Path, key_sets: &RemoteKeySets) -> (Followed, Result<Arc<Config>, Report>) {
    let mut loaded = Config::load(path, Purpose::Serve, key_sets);
    let config = loaded.valid().map(Arc::new);
    if let Some(config) = &config {
        loaded.report.warnings().take(MAX_ERRORS).for_each(|warning| tracing::warn!("{warning}"));
        let shadowed =
            config.apis.iter().filter(|api| api.is_shadow() && loaded.report.warnings().count() > MAX_ERRORS);
        shadowed.for_each(|api| {
            tracing::warn!("the API `{}` is in shadow mode: its policy is not enforced", api.gate.name)
        });
    }
    (Followed::new(loaded.files), config.ok_or(loaded.report))
}

fn load_keys(config: &Config) -> (Followed, Result<Ledger, Report>) {
    let (mut files, mut report) = (Files::default(), Report::default());
    let ledger = config.keys_file.as_ref().map(|path| read_keys(path, &mut files, &mut report)).unwrap_or_default();
    (Followed::new(files), if report.has_errors() { Err(report) } else { Ok(ledger) })
}

fn errors(report: &Report) -> Vec<String> {
    report.errors().take(MAX_ERRORS).map(ToString::to_string).collect()
}

/// Returns the errors as one text.
fn failed(state: &State, what: &str, errors: Vec<String>) -> String {
    let message = format!("reload failed, so the last good {what} stays in force: {}", errors.join("; "));
    tracing::error!("{message}");
    let extra = json!({ "policy": state.config().version, "errors": errors });
    state.trail.record_soon(&Record::administrative("policy-reload-failed", &message, extra));
    errors.join("\n")
}

fn record_config(state: &State, old: &Config, new: &Arc<Config>) {
    lock(&state.reloads).loaded = jiff::Timestamp::now();
    lock(&state.chronicle).note_policy(new);
    let changes = Changes::between(old, new);
    let message = format!("reloaded: policy {} is in force; {changes}", new.version);
    tracing::info!("{message}");
    let extra = json!({ "policy": new.version, "previous": old.version, "changes": changes });
    state.trail.record_soon(&Record::administrative("policy-reloaded", &message, extra));
}

/// A command writes its own records to an audit file. It cannot write to our standard output, so there we do.
fn record_keys(state: &State, place: KeyPlace, ledger: &Ledger, old: &KeyList, new: &KeyList) {
    lock(&state.chronicle).note_keys(place, ledger);
    let (config, describe) =
        (state.config(), |caller: &Caller| json!({ "id": caller.credential_id, "user": caller.user }));
    let [added, removed, changed]: [Vec<_>; 3] =
        [new.not_in(old).collect(), old.not_in(new).collect(), new.changed_from(old).collect()];
    let barred: Vec<_> = new.revocations_not_in(old).take(1000).collect();
    let names: foldhash::HashSet<_> = new.revocations_not_in(old).chain(old.revocations_not_in(new)).collect();
    let counts = [
        ("keys added", added.len()),
        ("keys changed", changed.len()),
        ("keys revoked or removed", removed.len()),
        ("users and tokens revoked or restored", names.len()),
    ];
    let counts = counts.iter().filter(|(_, count)| *count > 0).map(|(what, count)| format!("{what}: {count}"));
    let counts = counts.reduce(|all, one| format!("{all}; {one}"));
    let message =
        format!("reloaded the keys and revocations; {}", counts.as_deref().unwrap_or("the same are in force"));
    tracing::info!("{message}");
    let list = |keys: &[&Caller]| keys.iter().take(1000).map(|key| describe(key)).collect::<Vec<_>>();
    let extra = json!({
        "policy": config.version, "place": place, "revocations": barred,
        "added": list(&added), "changed": list(&changed), "removed": list(&removed),
    });
    state.trail.record_soon(&Record::administrative("keys-reloaded", &message, extra));
    let events = [("apikey-created", added), ("apikey-deleted", removed)];
    for (event, keys) in events.into_iter().filter(|_| config.audit.file.is_none() && place == KeyPlace::File) {
        for key in keys {
            let resource = Resource { id: key.credential_id.as_deref(), kind: Some("apikey") };
            let extra = json!({ "key": describe(key) });
            state
                .trail
                .record_soon(&Record { resource, ..Record::administrative(event, "seen in the key file", extra) });
        }
    }
}
