//! A replica's copy of the shared store, with which it can start while the store is unreachable.
//!
//! The file has a JSON header line, and then a line for each entry of the log.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::log::{FORMAT, Log, read_versioned};
use super::{LogEntry, is_ephemeral};
use crate::source::{Stamp, folder_of, lock_beside, stamp, write_atomically};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Head {
    format: u64,
    /// The address and prefix of the store that this is a copy of.
    store: String,
    /// When the log was last known to be complete. The file's own time would make an old copy new by moving it.
    #[serde(rename = "heard")]
    synced_at: Timestamp,
    /// How many follow. A copy that was cut off may lack a revocation.
    #[serde(rename = "facts")]
    entries: usize,
}

/// The log, and when it was last known to be complete. `None` if there is no copy yet.
pub(super) fn read(path: &Path, store: &str) -> Result<Option<(Log, Timestamp)>, String> {
    let text = match fs::read(path).and_then(|bytes| crate::source::decode(&bytes).map(String::from)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(|error| format!("cannot read `{}`: {error}", path.display()))?,
    };
    let fault = |line: usize, cause: String| {
        format!(
            "{}:{line}: this `copy` cannot be used: {cause}; delete it to start from the store and, if that is empty, run \
             `scopegate cluster init`",
            path.display()
        )
    };
    let lines = (1..).zip(text.lines());
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty());
    let Some((first, head)) = lines.next() else { return Ok(None) };
    let head: Head = read_versioned(head.as_bytes()).map_err(|cause| fault(first, cause))?;
    // The store of a first start may never have answered, as under a wrong address.
    let is_unused = head.entries == 0 && head.synced_at == Timestamp::UNIX_EPOCH;
    if head.store != store && !is_unused {
        return Err(fault(first, format!("it is of the store `{}`, not `{store}`", head.store)));
    }
    let count = lines.clone().count();
    if count != head.entries {
        return Err(fault(first, format!("it should hold {} entries, and holds {count}", head.entries)));
    }
    let mut log = Log::default();
    for (number, line) in lines {
        log.add(serde_json::from_str(line).map_err(|error| fault(number, error.to_string()))?);
    }
    Ok(Some((log, head.synced_at)))
}

/// Makes an empty copy, if this is the replica's first start and a copy can last. The lock file shows an earlier start.
pub(super) fn begin(path: &Path, store: &str) -> bool {
    !is_ephemeral(path)
        && !path.with_added_extension("lock").exists()
        && write(path, stamp(path), store, &Log::default(), Timestamp::UNIX_EPOCH).is_ok_and(|new| new.is_some())
}

/// Adds a command's entries to a copy that exists, since its replica may be down until after the store has lost them.
pub(super) fn add(path: &Path, store: &str, new: &[LogEntry]) -> io::Result<()> {
    let _lock = path.exists().then(|| lock_beside(path)).transpose()?;
    let Some((mut log, synced_at)) = read(path, store).map_err(io::Error::other)? else { return Ok(()) };
    new.iter().for_each(|entry| _ = log.add(entry.clone()));
    replace(path, store, &log, synced_at)
}

/// The link is relative, so that a folder which is copied does not point into the original.
pub(super) fn link(path: &Path, link: &Path) -> io::Result<()> {
    let target = fs::canonicalize(path)?;
    if fs::canonicalize(link).is_ok_and(|found| found == target) {
        return Ok(());
    }
    let folder = fs::canonicalize(folder_of(link))?;
    let shared = folder.iter().zip(&target).take_while(|(ours, theirs)| ours == theirs).count();
    let up = folder.iter().skip(shared).map(|_| "..".as_ref());
    let _ = fs::remove_file(link);
    std::os::unix::fs::symlink(PathBuf::from_iter(up.chain(target.iter().skip(shared))), link)
}

/// For a config with no `[cluster]`: fails if it had one, whose revocations would now end unnoticed.
pub(crate) fn check_unused_copy(path: &Path) -> Result<(), String> {
    let text = fs::read_to_string(path).unwrap_or_default();
    match text
        .lines()
        .any(|line| matches!(serde_json::from_str(line), Ok(LogEntry::Revocation(one)) if !one.has_lapsed()))
    {
        true => Err(format!(
            "`{}` holds revocations of a shared store, and the config has no `[cluster]`; put that back, or delete the \
             file to go on without them",
            path.display()
        )),
        false => Ok(()),
    }
}

/// Returns the new stamp. Writes nothing if the file is not as it was `seen`, since a command may have added to it.
pub(super) fn write(
    path: &Path,
    seen: Stamp,
    store: &str,
    log: &Log,
    synced_at: Timestamp,
) -> io::Result<Option<Stamp>> {
    let _lock = lock_beside(path)?;
    (stamp(path) == seen).then(|| replace(path, store, log, synced_at).map(|()| stamp(path))).transpose()
}

fn replace(path: &Path, store: &str, log: &Log, synced_at: Timestamp) -> io::Result<()> {
    let mut text =
        serde_json::to_vec(&Head { format: FORMAT, store: store.into(), synced_at, entries: log.iter().len() })?;
    for entry in log.iter() {
        writeln!(text)?;
        serde_json::to_writer(&mut text, entry)?;
    }
    writeln!(text)?;
    write_atomically(path, &text)
}
