//! Watches the files that the config names, and swaps in each good new version.

pub(super) mod candidate;
pub(super) mod keys;
mod open_files;
mod outcome;
mod watched;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use serde_json::json;

use super::state::{ReloadRequest, Snapshot, State};
use crate::audit::Record;
use crate::config::{Changes, Config, KeyPlace, Purpose};
use crate::identity::store::{ClusterSettings, KeyStore};
use crate::identity::{KeyList, Keys, RemoteKeySets};
use crate::source::{Files, Place, Report, lock, release_memory};
use keys::{KeyReloader, record_keys};
use outcome::{MAX_ERRORS, Reload, errors};
use watched::WatchedFiles;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How often a load is begun again because a file changed meanwhile.
const MAX_LOADS: usize = 10;

pub(super) struct Reloader {
    path: PathBuf,
    config: WatchedFiles,
    keys: KeyReloader,
    /// The last poll put off a load.
    has_waited: bool,
}

/// One reading of the config and the files that it names.
struct ConfigLoad {
    files: Files,
    report: Report,
    /// `None` if the report has errors.
    config: Option<Arc<Config>>,
}

impl Reloader {
    /// The first load, in which nothing may be wrong.
    pub(super) fn load(path: &Path, key_sets: &RemoteKeySets) -> Result<(Self, Snapshot, KeyStore), Report> {
        let (mut watched, mut keys) = (WatchedFiles::default(), KeyReloader::default());
        let config = ConfigLoad::read(path, key_sets).finish(&mut watched)?;
        watched.mark_active();
        let load = keys.load(&config);
        if load.report.has_errors() {
            return Err(load.report);
        }
        let key_store = keys.accept(&config, load);
        let snapshot = Snapshot {
            config,
            keys: Keys { file: Arc::new(KeyList::new(&key_store, &KeyList::default())), ..Keys::default() },
        };
        Ok((Self { path: path.into(), config: watched, keys, has_waited: false }, snapshot, key_store))
    }

    /// `keys` are those of the first load.
    pub(super) fn spawn(
        mut self,
        state: &Arc<State>,
        keys: &KeyStore,
        orders: Receiver<ReloadRequest>,
    ) -> io::Result<()> {
        lock(&state.history).note_policy(&state.config());
        lock(&state.history).note_keys(KeyPlace::File, keys);
        let state = Arc::clone(state);
        let run = move || {
            while let order @ (Ok(_) | Err(RecvTimeoutError::Timeout)) = orders.recv_timeout(POLL_INTERVAL) {
                self.poll(&state, order.as_ref().ok());
                let mut history = lock(&state.history);
                history.catch_up();
                state.trail.take_expiry().into_iter().for_each(|time| history.prune(time));
                drop(history);
                state.free_retired();
                release_memory();
            }
        };
        std::thread::Builder::new().name("reload".into()).spawn(run).map(drop)
    }

    fn poll(&mut self, state: &State, order: Option<&ReloadRequest>) {
        // A signal loads whatever is there. The console has just written a file, which needs no time to settle.
        let is_forced = matches!(order, Some(ReloadRequest::All));
        let is_whole = is_forced || matches!(order, Some(ReloadRequest::Policy { .. }));
        let is_config_due = self.config.poll(is_whole) && (is_whole || !self.config.looks_half_written()) || is_forced;
        let are_keys_due = self.keys.poll(&state.config(), order.is_some()) || is_forced;
        let load = is_config_due.then(|| ConfigLoad::read_one_version(&self.path, &state.key_sets));
        let load = load.filter(|load| is_whole || self.config.confirm(&load.files));

        // A folder may be swapped between the two polls, so each side waits one round for the other to settle.
        let have_both_changed = self.config.has_unloaded_change() && self.keys.watched.has_unloaded_change();
        self.has_waited = have_both_changed && load.is_some() != are_keys_due && !self.has_waited && order.is_none();
        if self.has_waited {
            return;
        }
        let (config, moved_keys) = load.and_then(|load| self.next_config(state, load)).unzip();
        let key_store = moved_keys.flatten().or_else(|| are_keys_due.then(|| self.keys.next(state, is_whole))?);
        self.activate(state, config, key_store);
    }

    /// A config and keys that changed together go into one snapshot.
    fn activate(&mut self, state: &State, config: Option<Arc<Config>>, key_store: Option<KeyStore>) {
        if config.is_none() && key_store.is_none() {
            return;
        }
        let keys = key_store
            .map(|key_store| (Arc::new(KeyList::new(&key_store, &state.snapshot.load().keys.file)), key_store));
        let old = state.replace(|snapshot| {
            if let Some(config) = &config {
                snapshot.config = Arc::clone(config);
            }
            if let Some((list, _)) = &keys {
                snapshot.keys.file = Arc::clone(list);
            }
        });
        if let Some(config) = config {
            if old.config.local_store() != config.local_store() {
                self.keys.watched.invalidate();
            }
            record_config(state, &old.config, &config);
        }
        if let Some((list, key_store)) = keys {
            state.keys_are_unopenable.store(false, Relaxed);
            lock(&state.reloads).keys_error = None;
            let recorded = self.keys.recorded.take();
            record_keys(state, KeyPlace::File, &key_store, recorded.as_ref().unwrap_or(&old.keys.file), &list);
        }
    }

    fn next_config(&mut self, state: &State, load: ConfigLoad) -> Option<(Arc<Config>, Option<KeyStore>)> {
        let config = load.finish(&mut self.config).map_err(|report| errors(&report));
        let prepared = config.and_then(|config| self.prepare(state, config));
        let prepared = prepared.inspect_err(|errors| Reload::Config.failed(state, errors)).ok()?;
        self.config.mark_active();
        Reload::Config.succeeded(state);
        Some(prepared)
    }

    /// The config if it can be served, and its keys if they are in another file.
    fn prepare(&mut self, state: &State, config: Arc<Config>) -> Result<(Arc<Config>, Option<KeyStore>), Vec<String>> {
        if let Some(change) = needs_restart(&state.config(), &config) {
            return Err(vec![format!("{change} needs a restart")]);
        }
        let moved = match (config.keys_file != state.config().keys_file).then(|| self.keys.load(&config)) {
            Some(load) if load.report.has_errors() => {
                self.config.add(load.files);
                return Err(errors(&load.report));
            }
            moved => moved,
        };
        state.trail.reopen(&config.audit).map_err(|error| vec![error.to_string()])?;
        let key_store = moved.map(|load| self.keys.accept(&config, load));
        Ok((config, key_store))
    }
}

impl ConfigLoad {
    fn read(path: &Path, key_sets: &RemoteKeySets) -> Self {
        let mut loaded = Config::load(path, Purpose::Serve, key_sets);
        let config = loaded.valid().map(Arc::new);
        Self { files: loaded.files, report: loaded.report, config }
    }

    /// Files that change while they are read could give a mix of two versions.
    fn read_one_version(path: &Path, key_sets: &RemoteKeySets) -> Self {
        let (mut files, mut report) = (Files::default(), Report::default());
        for _ in 0..MAX_LOADS {
            let load = Self::read(path, key_sets);
            if load.files.clone().refresh() == load.files.fingerprint() {
                return load;
            }
            files = load.files;
        }
        report.error(&Place::built_in(&path.to_string_lossy()), "the files keep changing while they are read");
        Self { files, report, config: None }
    }

    /// Hands the files to `watched`, and logs the warnings of a valid config.
    fn finish(self, watched: &mut WatchedFiles) -> Result<Arc<Config>, Report> {
        watched.mark_loaded(self.files);
        let Some(config) = self.config else { return Err(self.report) };
        self.report.warnings().take(MAX_ERRORS).for_each(|warning| tracing::warn!("{warning}"));
        // The warning about shadow mode must not be among those that are left out.
        if self.report.warnings().count() > MAX_ERRORS {
            for api in config.apis.iter().filter(|api| api.is_shadow()) {
                tracing::warn!("the API `{}` is in shadow mode: its policy is not enforced", api.gate.name);
            }
        }
        Ok(config)
    }
}

/// The first change to a setting that is read only at the start.
fn needs_restart(old: &Config, new: &Config) -> Option<String> {
    let store = |config: &Config| config.cluster.as_ref().map(ClusterSettings::name);
    let address = |config: &Config, kind| config.server.listener(kind).map(|listener| listener.address);
    let mut kinds = old.server.listeners.iter().chain(&new.server.listeners).map(|listener| listener.kind);
    if let Some(kind) = kinds.find(|kind| address(old, *kind) != address(new, *kind)) {
        Some(format!("adding, changing or removing `listen` in `[{}]`", kind.name()))
    } else if old.server.workers != new.server.workers {
        Some("changing `workers`".into())
    } else if store(old) != store(new) {
        Some("adding or removing `[cluster]`, or changing its address, database or `prefix`,".into())
    } else {
        None
    }
}

fn record_config(state: &State, old: &Config, new: &Arc<Config>) {
    lock(&state.reloads).loaded = jiff::Timestamp::now();
    lock(&state.history).note_policy(new);
    let changes = Changes::between(old, new);
    let message = format!("reloaded: policy {} is active; {changes}", new.version);
    tracing::info!("{message}");
    let extra = json!({ "policy": new.version, "previous": old.version, "changes": changes });
    state.trail.record_soon(&Record::administrative("policy-reloaded", &message, extra));
}
