//! An API's `candidate`: the next config, which is only asked what it would decide.

use std::path::Path;

use super::{Config, Loaded, Purpose};
use crate::source::{Place, Report};
use crate::upstream::Login;

impl Config {
    /// Reads the routes and policy, and connects to nothing. The file's own `candidate` lines are not followed.
    pub(crate) fn load_candidate(path: &Path) -> Loaded {
        let mut loaded = load_file(path, Purpose::Review);
        // A review assumes that the upstream's credential can be made. One that is meant to be served must have it, or a
        // mere copy of the config would differ from it.
        for config in loaded.draft.iter_mut().filter(|config| !config.server.listeners.is_empty()) {
            for api in &mut config.apis {
                let has_login = api.upstream.as_ref().is_some_and(|to| matches!(to.login, Login::Product(_)));
                api.gate.credential_column.take_if(|_| !has_login);
            }
        }
        loaded
    }

    /// Warns of all that would keep a candidate from being judged, or from being served. None of it is an error of this
    /// config.
    pub(crate) fn check_candidates(&self, report: &mut Report) {
        for (name, file) in self.apis.iter().filter_map(|api| Some((&api.gate.name, api.candidate.as_ref()?))) {
            let mut loaded = load_file(file, Purpose::Check);
            let faults = match loaded.valid() {
                Some(next) => Vec::from_iter(next.lacks_api(name)),
                None => loaded.report.errors().map(ToString::to_string).collect(),
            };
            for fault in faults {
                report.warn(&file.place, format!("the candidate of `{name}` cannot be used: {fault}"));
            }
        }
    }

    /// What to say of a candidate that has no API of this name.
    pub(crate) fn lacks_api(&self, name: &str) -> Option<String> {
        self.api(name).is_none().then(|| format!("`{}` has no `[apis.{name}]`", self.path.display()))
    }
}

/// Opening a pipe may never end.
fn load_file(path: &Path, purpose: Purpose) -> Loaded {
    let cause = match path.metadata() {
        Ok(meta) if meta.is_file() => return Config::load(path, purpose, &Default::default()),
        Ok(_) => "it is not a regular file".into(),
        Err(error) => error.to_string(),
    };
    let mut report = Report::default();
    report.error(&Place::built_in(&path.to_string_lossy()), format!("cannot be read: {cause}"));
    Loaded { draft: None, report, files: Default::default() }
}
