//! Keeps a stored copy of the uses up to date, be it a file or the shared store.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::{FIRST_USE, HEARTBEAT, Stored, Unreadable, Uses};
use crate::identity::store::{ClusterSettings, SharedValue};
use crate::source::lock;

/// In the shared store, after the prefix.
const NAME: &str = "activity";
/// How often a write is tried at once, while others keep getting there first.
const ATTEMPTS: usize = 5;
const RETRY: Duration = Duration::from_secs(3);
/// A write of this many bytes puts off the next by a second.
const BYTES_A_SECOND: f64 = (2 << 20) as f64;

/// One copy, which several processes may write.
pub(super) trait Storage {
    /// If not, it never says since when uses are known.
    fn has_all_uses(&self) -> bool;

    /// `None` if it is as it was last read or written. One that is gone or damaged is empty.
    fn read_if_changed(&mut self) -> Result<Option<Uses>, String>;

    /// Writes nothing, and returns `false`, if it has changed since it was last read or written.
    fn replace(&mut self, json: &[u8]) -> Result<bool, String>;
}

pub(super) struct Mirror<S> {
    pub(super) storage: S,
    /// How long after the last write the next one is due.
    may_lag: Duration,
    /// When the last write was, and the least time until the next.
    last_write: Option<(Instant, Duration)>,
    /// Why the last write failed.
    write_failure: Option<String>,
    is_failing: bool,
}

impl<S: Storage> Mirror<S> {
    pub(super) fn new(storage: S) -> Self {
        Self { storage, may_lag: FIRST_USE, last_write: None, write_failure: None, is_failing: false }
    }

    /// There is something new, which the copy may lack for this long.
    pub(super) fn fall_behind(&mut self, may_lag: Duration) {
        self.may_lag = self.may_lag.min(may_lag);
    }

    /// Takes in what others have written.
    pub(super) fn read(&mut self, known: &Mutex<Uses>) -> Result<(), String> {
        if let Some(mut stored) = self.storage.read_if_changed()? {
            let mut known = lock(known);
            known.merge(&stored);
            if !self.storage.has_all_uses() {
                // Or two replicas with one file would write it in turns, for ever.
                stored.since = known.since;
            }
            self.may_lag = stored.may_lag(&known);
        }
        Ok(())
    }

    /// Reads, and writes if that is due. Returns whether it worked, and logs when that changes.
    pub(super) fn sync(&mut self, known: &Mutex<Uses>, is_last: bool, consequence: &str) -> bool {
        let outcome = self.try_sync(known, is_last);
        match &outcome {
            Err(cause) if !self.is_failing => tracing::warn!("{consequence}: {cause}"),
            Ok(()) if self.is_failing => tracing::info!("the last uses of keys are stored again"),
            _ => {}
        }
        self.is_failing = outcome.is_err();
        outcome.is_ok()
    }

    pub(super) fn try_sync(&mut self, known: &Mutex<Uses>, is_last: bool) -> Result<(), String> {
        for _ in 0..ATTEMPTS {
            self.read(known)?;
            let is_due = self.last_write.is_none_or(|(at, pause)| at.elapsed() >= self.may_lag.max(pause));
            if !is_due && !is_last {
                break;
            }
            let json = lock(known).to_json().map_err(|error| error.to_string())?;
            let written = self.storage.replace(&json);
            if written != Ok(false) {
                let pause = Duration::from_secs_f64(json.len() as f64 / BYTES_A_SECOND);
                self.last_write = Some((Instant::now(), pause));
                self.may_lag = if written.is_ok() { HEARTBEAT } else { RETRY };
                self.write_failure = written.err();
                break;
            }
        }
        self.write_failure.clone().map_or(Ok(()), Err)
    }
}

impl Storage for SharedValue {
    fn has_all_uses(&self) -> bool {
        true
    }

    fn read_if_changed(&mut self) -> Result<Option<Uses>, String> {
        let Some(json) = self.get_if_changed()? else { return Ok(None) };
        match Stored::from_json(&json) {
            Ok(stored) => Ok(Some(stored.uses)),
            Err(Unreadable::Damaged(_)) => Ok(Some(Uses::default())),
            Err(newer) => {
                self.forget_version();
                Err(format!("`{NAME}` in the shared store cannot be read: {newer}"))
            }
        }
    }

    fn replace(&mut self, json: &[u8]) -> Result<bool, String> {
        self.set_if_unchanged(json)
    }
}

pub(super) fn shared_value(settings: &ClusterSettings) -> SharedValue {
    SharedValue::new(settings, NAME)
}

/// For a command. It fails only if the store cannot be reached.
pub(crate) fn read_shared(settings: &ClusterSettings) -> Result<Uses, String> {
    let mut value = shared_value(settings);
    value.connect()?;
    let json = value.get_if_changed().ok().flatten().unwrap_or_default();
    Ok(Stored::from_json(&json).map(Stored::if_current).unwrap_or_default())
}
