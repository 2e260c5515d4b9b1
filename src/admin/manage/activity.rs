//! When keys were last used and users last seen, for commands and the console alike.

use jiff::Timestamp;

use super::Error;
use crate::config::Config;
use crate::engine::caller::Caller;
use crate::engine::filter::ClaimPath;
use crate::identity::activity::{ActivityFile, Recorder, Uses, read_shared};

/// The default knows of no use, and of no time since which uses are known.
#[derive(Debug, Default)]
pub(crate) struct Activity {
    uses: Uses,
    /// By any policy of the config.
    claims_read: Vec<ClaimPath>,
}

/// The last time that a credential of one user from one source was accepted.
#[derive(Clone, Debug)]
pub(crate) struct Sighting {
    pub(crate) at: Timestamp,
    caller: Caller,
}

/// A gateway answers from memory. A command fails only if the shared store cannot be reached.
pub(crate) fn activity(config: &Config) -> Result<Activity, Error> {
    let uses = match Recorder::uses() {
        Some(uses) => uses,
        None => {
            let mut uses = ActivityFile::new(&config.local_store(), config.cluster.is_some()).read();
            if let Some(settings) = &config.cluster {
                uses.merge(&read_shared(settings).map_err(Error::Failed)?);
            }
            uses
        }
    };
    let claims_read: indexmap::IndexSet<_> = config.all_apis().flat_map(|api| api.gate.policy.claims_read()).collect();
    Ok(Activity { uses, claims_read: claims_read.into_iter().cloned().collect() })
}

impl Activity {
    /// The time from which every use of a key is known. With `None`, a key that has no last use may well be in use.
    pub(crate) fn since(&self) -> Option<Timestamp> {
        self.uses.since()
    }

    /// In whole seconds. While a key is in use, this is up to two minutes behind.
    pub(crate) fn last_used(&self, key_id: &str) -> Option<Timestamp> {
        self.uses.last_used(key_id)
    }

    /// One for each source, the latest first. `user` is the exact name that the credential gave, without its source.
    pub(crate) fn sightings(&self, user: &str) -> Vec<Sighting> {
        let packed = self.uses.sightings_of(user);
        let mut all: Vec<_> =
            packed.filter_map(|one| Some(Sighting { at: one.at, caller: one.unpack(&self.claims_read)? })).collect();
        all.sort_by_key(|sighting| std::cmp::Reverse(sighting.at));
        all
    }

    /// Each who was seen, once, in the order of their names.
    pub(crate) fn users(&self) -> impl Iterator<Item = &str> {
        let mut last = None;
        self.uses.sightings().map(|one| &*one.user).filter(move |user| last.replace(*user) != Some(*user))
    }
}

impl Sighting {
    /// As it was then, with only the claims that a policy reads, and without its token's id or its key's makers. What
    /// was not kept is unknown, and its `notes` say so.
    pub(crate) fn caller(&self) -> Caller {
        self.caller.clone()
    }
}
