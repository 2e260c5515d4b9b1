//! A second record of revocations, so that losing the key file undoes none.
//!
//! The file has a JSON header line, a line for each revocation, and then padding of spaces. On a full disk, new lines
//! are written over the padding.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use indexmap::IndexMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::log::{FORMAT, read_versioned};
use super::{Revocation, Revoked};
use crate::source::{Files, folder_of, write_atomically};

/// Room for some 400 revocations.
const SPARE_BYTES: usize = 64 << 10;

/// The revocations that are known, and what is known of the key file.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Journal {
    pub(super) had_key_file: bool,
    entries: IndexMap<Id, Entry>,
}

/// Kind, name, time, whether it is a lift, and `keep_made`.
type Id = (Revoked, String, Option<Timestamp>, bool, bool);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Head {
    format: u64,
    had_key_file: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    revocation: Revocation,
    /// The key file has held it, so one that lacks it was cut off or replaced.
    in_key_file: bool,
}

impl Journal {
    /// `None` if there is no such file.
    pub(super) fn read(path: &Path, files: &mut Files) -> Result<Option<Self>, String> {
        let text = match files.read_secret(path) {
            Err(_) if !path.exists() => return Ok(None),
            text => text.map_err(|error| error.to_string())?,
        };
        let mut journal = Self::default();
        let lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
        for (at, (number, line)) in lines.enumerate() {
            let fault = |cause: String| format!("line {number} cannot be read: {cause}");
            match serde_json::from_str::<serde::de::IgnoredAny>(line) {
                // A truncated line is skipped: its revocation is also in the key file or another journal.
                Err(error) if error.is_eof() => {}
                _ if at == 0 => {
                    journal.had_key_file = read_versioned::<Head>(line.as_bytes()).map_err(fault)?.had_key_file
                }
                _ => {
                    let entry: Entry = serde_json::from_str(line).map_err(|error| fault(error.to_string()))?;
                    journal.add(entry.revocation, entry.in_key_file);
                }
            }
        }
        Ok(Some(journal))
    }

    /// Changes the file, or makes it. One that cannot be read is left as it is.
    pub(super) fn update(path: &Path, change: impl FnOnce(&mut Self)) -> io::Result<()> {
        // The folder is locked, since a lock file might not fit on a full disk.
        let folder = File::open(folder_of(path))?;
        let _ = folder.lock();
        let old = Self::read(path, &mut Files::default()).map_err(io::Error::other)?;
        let mut new = old.clone().unwrap_or_default();
        change(&mut new);
        let bytes = fs::read(path).unwrap_or_default();
        let used = bytes.trim_ascii_end().len();
        if old.as_ref() == Some(&new) && bytes.len() - used >= SPARE_BYTES {
            return Ok(());
        }
        let head = serde_json::to_string(&Head { format: FORMAT, had_key_file: new.had_key_file })?;
        let text = format!("{head}{}\n{}", lines(new.entries.values())?, " ".repeat(SPARE_BYTES));
        match (write_atomically(path, text.as_bytes()), old) {
            // Whoever makes the file, the gateway's user must be able to read it. It holds no secret.
            (Ok(()), None) => fs::set_permissions(path, fs::Permissions::from_mode(0o644)),
            (Err(_), Some(old)) if used > 0 => {
                let added = new.entries.iter().filter(|(id, entry)| old.entries.get(*id) != Some(entry));
                let (file, added) = (File::options().write(true).open(path)?, lines(added.map(|(_, entry)| entry))?);
                file.write_all_at(added.as_bytes(), used as u64).and_then(|()| file.sync_data())
            }
            (outcome, _) => outcome,
        }
    }

    pub(super) fn add(&mut self, revocation: Revocation, in_key_file: bool) {
        let id = id(&revocation);
        if !revocation.has_lapsed() {
            let in_key_file = in_key_file || self.entries.get(&id).is_some_and(|known| known.in_key_file);
            self.entries.insert(id, Entry { revocation, in_key_file });
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.had_key_file |= other.had_key_file;
        other.entries.values().for_each(|entry| self.add(entry.revocation.clone(), entry.in_key_file));
    }

    /// Adds what only `earlier` knows. For the rest the files decide, since `key reset` changes them.
    pub(super) fn fill_from(&mut self, earlier: &Self) {
        self.had_key_file |= earlier.had_key_file;
        for (id, entry) in earlier.entries.iter().filter(|(_, entry)| !entry.revocation.has_lapsed()) {
            self.entries.entry(id.clone()).or_insert_with(|| entry.clone());
        }
    }

    /// Keeps the revocations, and no longer expects them of the key file.
    pub(super) fn forget_key_file(&mut self) {
        self.had_key_file = false;
        self.entries.values_mut().for_each(|entry| entry.in_key_file = false);
    }

    /// The revocations that are not among `held`, each with whether the key file once had it.
    pub(super) fn missing_from(&self, held: &[Revocation]) -> Vec<(Revocation, bool)> {
        // An entry with `lifted` counts as both the revocation and its lift.
        let both = |one: &Revocation| [id(one), id(&Revocation { lifted: None, ..one.clone() })];
        let held: foldhash::HashSet<_> = held.iter().flat_map(both).collect();
        let missing = self.entries.iter().filter(|(id, _)| !held.contains(*id));
        missing.map(|(_, entry)| (entry.revocation.clone(), entry.in_key_file)).collect()
    }

    pub(crate) fn has_same_revocations(&self, other: &Self) -> bool {
        let live = |journal: &Self| journal.entries.values().filter(|entry| !entry.revocation.has_lapsed()).count();
        live(self) == live(other) && self.entries.keys().all(|id| other.entries.contains_key(id))
    }
}

/// A key's revocation is never lifted, so it does not matter when it was made, only when the key ends.
fn id(one: &Revocation) -> Id {
    let time = if one.kind == Revoked::Key { one.ends } else { Some(one.at) };
    (one.kind, one.name.clone(), time, one.is_lift(), one.keep_made)
}

fn lines<'a>(entries: impl Iterator<Item = &'a Entry>) -> serde_json::Result<String> {
    entries.map(|entry| Ok(format!("\n{}", serde_json::to_string(entry)?))).collect()
}
