//! Places in the trail that outlast the process.
//!
//! Each is a file in the history folder that holds a copy of one record, so it is as hard to forge as the trail.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use super::Settings;
use super::chain::Linked;
use crate::source::{settle_new_file, write_atomically};

#[derive(Debug)]
pub(super) struct Bookmark {
    folder: PathBuf,
    name: &'static str,
}

impl Bookmark {
    /// A recent record, from which the chain goes on if the files are cut or gone at the next start.
    pub(super) fn written(settings: &Settings) -> Option<Self> {
        Self::named("head.json", settings)
    }

    /// The last record that the collector took. It is empty if the collector is to get them all.
    pub(super) fn forwarded(settings: &Settings) -> Option<Self> {
        Self::named("forwarded.json", settings).filter(|_| settings.url.is_some())
    }

    pub(super) fn exists(&self) -> bool {
        self.path().exists()
    }

    pub(super) fn load(&self) -> Option<Linked> {
        Linked::of(fs::read(self.path()).ok()?.trim_ascii())
    }

    pub(super) fn save(&self, record: Option<&Linked>) -> io::Result<()> {
        let content = record.map(|record| [&record.line[..], b"\n"].concat()).unwrap_or_default();
        self.make_folder()
            .and_then(|()| write_atomically(&self.path(), &content))
            .map_err(|error| io::Error::new(error.kind(), format!("cannot write `{}`: {error}", self.path().display())))
    }

    fn named(name: &'static str, settings: &Settings) -> Option<Self> {
        settings.plain_file().and(settings.history.clone()).map(|folder| Self { folder, name })
    }

    fn path(&self) -> PathBuf {
        self.folder.join(self.name)
    }

    fn make_folder(&self) -> io::Result<()> {
        if !self.folder.is_dir() {
            fs::create_dir_all(&self.folder)?;
            settle_new_file(&self.folder, &File::open(&self.folder)?);
        }
        Ok(())
    }
}
