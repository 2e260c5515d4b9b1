//! Follows the files that the config names, and swaps in each good new version.
//!
//! Content is polled, because file events miss swapped symbolic links and network mounts. The key file is followed
//! apart from the rest, so that a broken config never holds up a revocation.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use serde_json::json;

use super::state::{Snapshot, State};
use crate::audit::{Record, Resource};
use crate::caller::Caller;
use crate::config::{Changes, Config, Purpose, Server};
use crate::identity::{KeyList, RemoteKeySets};
use crate::source::{Files, Fingerprint, Report};
use crate::store::read_keys;

const POLL_GAP: Duration = Duration::from_millis(250);
/// A log line and a record name this many of a load's errors. `check` shows all.
const MAX_ERRORS: usize = 20;

pub(super) struct Reloader {
    path: PathBuf,
    /// The `listen` and `workers` with which the process started.
    running: (std::net::SocketAddr, Option<usize>),
    config: Followed,
    keys: Followed,
}

/// The files of one load, whether or not it succeeded.
struct Followed {
    files: Files,
    loaded: Fingerprint,
    last_seen: Fingerprint,
}

impl Reloader {
    /// The first load, in which nothing may be wrong.
    pub(super) fn load(path: &Path, key_sets: &RemoteKeySets) -> Result<(Self, Snapshot), Report> {
        let (config_files, loaded) = load_config(path, key_sets);
        let (server, config) = loaded?;
        let (key_files, keys) = load_keys(&config);
        let snapshot = Snapshot { server, config, keys: keys? };
        Ok((
            Self {
                path: path.into(),
                running: (snapshot.server.listen, snapshot.server.workers),
                config: config_files,
                keys: key_files,
            },
            snapshot,
        ))
    }

    /// A message on the channel reloads everything at once. The thread ends when the channel is dropped.
    pub(super) fn spawn(mut self, state: &Arc<State>) -> io::Result<mpsc::Sender<()>> {
        let (sender, receiver) = mpsc::channel();
        let state = Arc::clone(state);
        std::thread::Builder::new().name("reload".into()).spawn(move || {
            while let waited @ (Ok(()) | Err(RecvTimeoutError::Timeout)) = receiver.recv_timeout(POLL_GAP) {
                let is_forced = waited.is_ok();
                let moved_keys = (self.config.has_settled_anew() || is_forced) && self.reload_config(&state);
                if (self.keys.has_settled_anew() || is_forced) && !moved_keys {
                    self.reload_keys(&state);
                }
                // The audit file is reopened even under a broken config, since logrotate has moved it.
                if is_forced && let Err(error) = state.trail.reopen(&state.snapshot.load().config.audit) {
                    tracing::error!("{error}");
                }
            }
        })?;
        Ok(sender)
    }

    /// Returns whether the keys were loaded too, because the config names another key file.
    fn reload_config(&mut self, state: &State) -> bool {
        let old = state.snapshot.load_full();
        let (followed, loaded) = load_config(&self.path, &state.key_sets);
        self.config = followed;
        let (server, config) = match loaded {
            Ok(loaded) => loaded,
            Err(report) => return failed(state, "policy", errors(&report)),
        };
        let moved_keys = config.keys_file != old.config.keys_file;
        let keys = match moved_keys.then(|| load_keys(&config)) {
            None => None,
            Some((followed, Ok(keys))) => Some((followed, keys)),
            Some((followed, Err(report))) => {
                self.config.adopt(followed);
                return failed(state, "policy", errors(&report));
            }
        };
        if let Err(error) = state.trail.reopen(&config.audit) {
            return failed(state, "policy", vec![error.to_string()]);
        }
        if (server.listen, server.workers) != self.running {
            tracing::warn!("a new `listen` or `workers` takes effect only at a restart");
        }
        let keys = keys.map_or(Arc::clone(&old.keys), |(followed, keys)| {
            self.keys = followed;
            keys
        });
        let new = Arc::new(Snapshot { server, config, keys });
        state.snapshot.store(Arc::clone(&new));

        let changes = Changes::between(&old.config, &new.config);
        let message = format!("reloaded: policy {} is in force; {changes}", new.config.version);
        tracing::info!("{message}");
        let extra = json!({ "policy": new.config.version, "previous": old.config.version, "changes": changes });
        let _ = state.trail.record(&Record::administrative("policy-reloaded", &message, extra));
        if moved_keys {
            record_keys(state, &old, &new);
        }
        moved_keys
    }

    fn reload_keys(&mut self, state: &State) {
        let old = state.snapshot.load_full();
        let (followed, keys) = load_keys(&old.config);
        let is_same = followed.loaded == self.keys.loaded;
        self.keys = followed;
        match keys {
            Ok(_) if is_same => {}
            Ok(keys) => {
                let new = Arc::new(Snapshot { keys, ..Snapshot::clone(&old) });
                state.snapshot.store(Arc::clone(&new));
                record_keys(state, &old, &new);
            }
            Err(report) => drop(failed(state, "key list", errors(&report))),
        }
    }
}

impl Followed {
    fn new(files: Files) -> Self {
        Self { loaded: files.fingerprint(), last_seen: files.fingerprint(), files }
    }

    /// True once the files differ from what was loaded and have stood still for one poll, so none is half written.
    fn has_settled_anew(&mut self) -> bool {
        let seen = self.files.look_again();
        let has_settled = seen == self.last_seen && seen != self.loaded;
        self.last_seen = seen;
        has_settled
    }

    fn adopt(&mut self, other: Self) {
        self.files.adopt(other.files);
        *self = Self::new(std::mem::take(&mut self.files));
    }
}

type Served = (Arc<Server>, Arc<Config>);

fn load_config(path: &Path, key_sets: &RemoteKeySets) -> (Followed, Result<Served, Report>) {
    let mut loaded = Config::load(path, Purpose::Serve, key_sets);
    let served = loaded.valid().and_then(|mut config| Some((Arc::new(config.server.take()?), Arc::new(config))));
    if served.is_some() {
        loaded.report.warnings().take(MAX_ERRORS).for_each(|warning| tracing::warn!("{warning}"));
    }
    (Followed::new(loaded.files), served.ok_or(loaded.report))
}

fn load_keys(config: &Config) -> (Followed, Result<Arc<KeyList>, Report>) {
    let (mut files, mut report) = (Files::default(), Report::default());
    let records = config.keys_file.as_ref().map(|path| read_keys(path, &mut files, &mut report)).unwrap_or_default();
    (Followed::new(files), if report.has_errors() { Err(report) } else { Ok(Arc::new(KeyList::new(records))) })
}

fn errors(report: &Report) -> Vec<String> {
    report.errors().take(MAX_ERRORS).map(ToString::to_string).collect()
}

/// Always false: nothing new is in force.
fn failed(state: &State, what: &str, errors: Vec<String>) -> bool {
    let message = format!("reload failed, so the last good {what} stays in force: {}", errors.join("; "));
    tracing::error!("{message}");
    let extra = json!({ "policy": state.snapshot.load().config.version, "errors": errors });
    let _ = state.trail.record(&Record::administrative("policy-reload-failed", &message, extra));
    false
}

/// `key` writes its own records to an audit file. It cannot write to our standard output, so there we do.
fn record_keys(state: &State, old: &Snapshot, new: &Snapshot) {
    let describe = |caller: &Caller| json!({ "id": caller.credential_id, "user": caller.user });
    let (added, removed): (Vec<_>, Vec<_>) =
        (new.keys.not_in(&old.keys).collect(), old.keys.not_in(&new.keys).collect());
    let changed: Vec<_> = new.keys.changed_from(&old.keys).collect();
    let message = format!(
        "reloaded the keys: {} added, {} changed, {} revoked or removed",
        added.len(),
        changed.len(),
        removed.len()
    );
    tracing::info!("{message}");
    let list = |keys: &[&Caller]| keys.iter().take(1000).map(|key| describe(key)).collect::<Vec<_>>();
    let extra = json!({ "policy": new.config.version, "added": list(&added), "changed": list(&changed), "removed": list(&removed) });
    let _ = state.trail.record(&Record::administrative("keys-reloaded", &message, extra));
    for (event, keys) in
        [("apikey-created", added), ("apikey-deleted", removed)].into_iter().filter(|_| new.config.audit.file.is_none())
    {
        for key in keys {
            let resource = Resource { id: key.credential_id.as_deref(), kind: Some("apikey") };
            let _ = state.trail.record(&Record {
                resource,
                ..Record::administrative(event, "seen in the key file", json!({ "key": describe(key) }))
            });
        }
    }
}
