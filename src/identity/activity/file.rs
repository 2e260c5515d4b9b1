//! The file in which uses outlive a restart, and in which commands find them.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::storage::Storage;
use super::{MAX_BYTES, Stored, Unreadable, Uses};
use crate::identity::store::LocalStore;
use crate::source::{Stamp, lock_beside, stamp, why_read_only, write_atomically};

/// A longer file is none of ours, and is read only so far.
const MAX_FILE_BYTES: u64 = 3 * MAX_BYTES as u64;

/// The first of several places that can be written. All are read, since which that is differs from user to user.
pub(crate) struct ActivityFile {
    places: Vec<Place>,
    /// With `[cluster]`, it holds only what one replica knew while it ran.
    has_all_uses: bool,
}

struct Place {
    path: PathBuf,
    /// As it was last read or written.
    stamp: Stamp,
    /// Why what is there must not be replaced.
    obstacle: Option<String>,
}

impl ActivityFile {
    pub(crate) fn new(store: &LocalStore, is_replica: bool) -> Self {
        let places = store.own_files("activity").map(|path| Place { path, stamp: None, obstacle: None });
        Self { places: places.collect(), has_all_uses: !is_replica }
    }

    /// For a command. A file that cannot be read tells of no use, and of no time since which uses are known.
    pub(crate) fn read(&self) -> Uses {
        let mut all = Uses::default();
        for Place { path, .. } in &self.places {
            if let Ok(Some(Ok(stored))) = read(path) {
                all.merge(&self.trusted(path, stored.if_current()));
            }
        }
        all
    }

    pub(super) fn has_same_places(&self, other: &Self) -> bool {
        self.places.iter().map(|place| &place.path).eq(other.places.iter().map(|place| &place.path))
    }

    fn trusted(&self, path: &Path, uses: Uses) -> Uses {
        if self.has_all_uses && why_read_only(path).is_none() { uses } else { uses.incomplete() }
    }

    fn has_changed(&self) -> bool {
        self.places.iter().any(|place| place.stamp != stamp(&place.path))
    }
}

impl Storage for ActivityFile {
    fn has_all_uses(&self) -> bool {
        self.has_all_uses
    }

    fn read_if_changed(&mut self) -> Result<Option<Uses>, String> {
        if !self.has_changed() {
            return Ok(None);
        }
        let mut found = Vec::new();
        for place in &mut self.places {
            (place.stamp, place.obstacle) = (stamp(&place.path), None);
            match read(&place.path) {
                Ok(None) => {}
                Ok(Some(Ok(stored))) => found.push((place.path.clone(), stored.uses)),
                Ok(Some(Err(cause @ Unreadable::Damaged(_)))) => {
                    tracing::warn!("`{}` is written anew, since {cause}", place.path.display());
                }
                Ok(Some(Err(cause))) => place.obstacle = Some(cause.to_string()),
                Err(error) if matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidInput) => {
                    place.obstacle = Some(error.to_string());
                }
                // The cause may pass, as a lack of file descriptors does, so the file counts as not read yet.
                Err(error) => (place.stamp, place.obstacle) = (None, Some(error.to_string())),
            }
        }
        let mut all = Uses::default();
        found.into_iter().for_each(|(path, uses)| all.merge(&self.trusted(&path, uses)));
        Ok(Some(all))
    }

    fn replace(&mut self, json: &[u8]) -> Result<bool, String> {
        let mut failures = Vec::new();
        for place in &mut self.places {
            match place.replace(json) {
                Ok(is_written) => return Ok(is_written),
                Err(cause) => failures.push(format!("`{}`: {cause}", place.path.display())),
            }
        }
        Err(if failures.is_empty() { "there is no folder for a file".into() } else { failures.join("; ") })
    }
}

impl Place {
    fn replace(&mut self, json: &[u8]) -> io::Result<bool> {
        if let Some(obstacle) = &self.obstacle {
            return Err(io::Error::other(obstacle.clone()));
        }
        let _lock = lock_beside(&self.path)?;
        if self.stamp != stamp(&self.path) {
            return Ok(false);
        }
        // The new file gets the mode of the old one.
        let _ = fs::set_permissions(&self.path, Permissions::from_mode(0o600));
        let written = write_atomically(&self.path, json);
        if written.is_err() {
            // As on a full disk. The old file would go on saying that keys are unused.
            let _ = fs::remove_file(&self.path);
        }
        self.stamp = stamp(&self.path);
        written.map(|()| true)
    }
}

/// `None` if there is no such file.
fn read(path: &Path) -> io::Result<Option<Result<Stored, Unreadable>>> {
    match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error),
        // Opening a pipe would wait for ever.
        Ok(found) if !found.is_file() => return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a file")),
        Ok(_) => {}
    }
    let mut json = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut json)?;
    Ok(Some(Stored::from_json(&json)))
}
