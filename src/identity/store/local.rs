//! The key file and its journals, read as one. A revocation holds while any of them has it.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::key_file::{self, KeyEdit};
use super::{Journal, KeyStore, Revocation};
use crate::source::{Files, Place, Report, Source, folder_of, plain, release_memory};

const EXTENSION: &str = "revocations";
/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// Where the keys and revocations of one machine are.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LocalStore {
    pub(super) key_file: Option<PathBuf>,
    /// Journals that are found whatever the config says of the key file. One is enough.
    own_journals: Vec<PathBuf>,
}

/// What the files held. If they have errors, keys may be missing, but no revocation that is known.
pub(crate) struct Contents {
    pub(crate) key_store: KeyStore,
    pub(crate) journal: Journal,
    /// The key file exists and is valid, so `key_store` has all of its keys.
    pub(crate) has_all_keys: bool,
    /// Revocations that the key file has yet to get.
    pub(super) pending: Vec<Revocation>,
    /// The key file's text, if there is such a file.
    pub(super) text: Option<Arc<Source>>,
}

impl LocalStore {
    /// `config` and `audit` are files beside which the gateway may keep its own.
    pub(crate) fn new(key_file: Option<&Path>, config: Option<&Path>, audit: Option<&Path>) -> Self {
        let journals =
            [config.map(|path| path.with_added_extension(EXTENSION)), audit.map(|path| beside_audit(path, EXTENSION))];
        Self { key_file: key_file.map(Path::to_owned), own_journals: journals.into_iter().flatten().collect() }
    }

    /// Reads the files afresh, as a command does.
    pub(crate) fn load(&self, report: &mut Report) -> Contents {
        self.read(&Journal::default(), &mut Files::default(), report)
    }

    /// `earlier` is what this process has read before, so that it notices a lost revocation even with no journal.
    pub(crate) fn read(&self, earlier: &Journal, files: &mut Files, report: &mut Report) -> Contents {
        // Journals are written last and read first, so that none seems to be ahead of the key file.
        let mut journal = Journal::default();
        for path in self.journals() {
            match Journal::read(&path, files) {
                Ok(found) => found.iter().for_each(|found| journal.merge(found)),
                Err(cause) => {
                    _ = report.error(&place(&path), cause).help("restore it, or delete it to have it rebuilt")
                }
            }
        }
        journal.fill_from(earlier);

        let errors = report.errors().count();
        let text = self.key_file.as_ref().and_then(|path| match files.read(path) {
            Err(error) if error.is_not_found() => None,
            result => report.take(&Place::built_in("the key file"), result),
        });
        release_memory();
        let file = text.as_ref().map(|text| key_file::parse(text, report)).unwrap_or_default();
        let (is_valid, missing) = (report.errors().count() == errors, journal.missing_from(&file.revocations));
        let lost = missing.iter().find(|(_, was_in_key_file)| *was_in_key_file);
        let loss = match (&text, lost) {
            (None, _) if journal.had_key_file => Some("the key file is gone".into()),
            (_, Some((lost, _))) => Some(format!(
                "the key file is cut off or out of date: it has lost a revocation of the {} `{}`",
                lost.kind.as_str(),
                plain(&lost.name)
            )),
            _ => None,
        };
        if let Some((path, loss)) = self.key_file.as_ref().zip(loss).filter(|_| is_valid) {
            let journals = self.journals().filter(|path| path.exists()).map(|path| format!(" `{}`", path.display()));
            report.error(&place(path), loss).help(match journals.reduce(|all, one| format!("{all} and{one}")) {
                Some(journals) => format!(
                    "restore it, mend `file` in `[keys]`, or start afresh with `scopegate key reset`, \
                     which keeps the revocations in{journals}"
                ),
                None => "put back what it has lost: there is no journal, so only this process remembers".into(),
            });
        }
        let has_all_keys = is_valid && text.is_some();
        journal.had_key_file |= has_all_keys;
        file.revocations.iter().for_each(|revocation| journal.add(revocation.clone(), is_valid));
        let pending: Vec<_> = missing.into_iter().map(|(revocation, _)| revocation).collect();
        let key_store = file.joined(KeyStore { keys: Vec::new(), revocations: pending.clone() });
        Contents { key_store, journal, has_all_keys, pending, text }
    }

    /// The error of a file that exists but cannot be opened. It may hold a new revocation.
    pub(crate) fn unopenable(&self, files: &Files) -> Option<String> {
        let journals = self.journals().filter(|path| path.exists());
        self.key_file.iter().cloned().chain(journals).find_map(|path| files.failure(&path))
    }

    /// Adds to the journals that can be written. Only a failure of the one beside the key file is an error, since that
    /// is the one which every reader of the key file finds.
    pub(crate) fn remember(&self, known: &Journal) -> io::Result<()> {
        let update = |path: &Path| Journal::update(path, |journal| journal.merge(known));
        let mut needs_one = self.key_file.is_some();
        for path in &self.own_journals {
            if needs_one || path.exists() {
                needs_one &= update(path).is_err();
            }
        }
        self.beside_key_file().map_or(Ok(()), |path| update(&path))
    }

    /// Stores revocations, in the journals alone if the key file cannot take them. It then returns why not.
    pub(crate) fn revoke(&self, revocations: &[Revocation]) -> Result<Option<String>, String> {
        let mut report = Report::default();
        let saved = match KeyEdit::open(self, &mut report) {
            Some(mut edit) => {
                revocations.iter().for_each(|revocation| edit.revoke(revocation));
                edit.save().map_err(|error| error.to_string())
            }
            None => Err(report.errors().take(1).map(ToString::to_string).collect()),
        };
        let Err(cause) = saved else { return Ok(None) };
        let mut journal = Journal::default();
        revocations.iter().for_each(|revocation| journal.add(revocation.clone(), false));
        let remembered = self.remember(&journal);
        let held = self.load(&mut Report::default()).key_store.revocations;
        match (remembered, journal.missing_from(&held).is_empty()) {
            (Ok(()), true) => Ok(self.key_file.as_ref().map(|_| cause)),
            (_, true) => Err(format!("{cause}; the change holds only for the gateway of this config, on this machine")),
            (_, false) => Err(cause),
        }
    }

    /// Accepts the key file as it is, or makes an empty one, and writes into it the revocations that it has lost.
    pub(crate) fn reset(&self) -> Result<(), Report> {
        let mut report = Report::default();
        // If no key file can be made, as on a volume that is not mounted, the journals must go on reporting its loss.
        if let Some(path) = self.resolved_key_file().filter(|path| !path.exists())
            && let Err(error) = rustix::fs::access(folder_of(&path), rustix::fs::Access::WRITE_OK)
        {
            report
                .error(&place(&path), format!("nothing is reset: no key file can be made in this folder: {error}"))
                .help("restore the folder or the key file");
            return Err(report);
        }
        let known = self.load(&mut Report::default()).journal;
        for path in self.journals().filter(|path| path.exists()) {
            let forget = |journal: &mut Journal| {
                journal.merge(&known);
                journal.forget_key_file();
            };
            if let Err(error) = Journal::update(&path, forget) {
                let diagnostic = report.error(&place(&path), format!("cannot change this journal: {error}"));
                if error.kind() == io::ErrorKind::PermissionDenied {
                    diagnostic
                        .help("run `scopegate key reset` as root, or as another user who may write to its folder");
                }
            }
        }
        let Some(path) = self.key_file.as_ref().filter(|_| !report.has_errors()) else { return Err(report) };
        // A key file that is mounted read-only stays as it is, and the journals go on holding what it lacks.
        let saved = KeyEdit::open(self, &mut Report::default()).map(KeyEdit::save);
        if !matches!(saved, Some(Ok(()))) && !self.journals().any(|path| path.exists()) {
            report
                .error(&place(path), "nothing is reset: the key file cannot be changed, and it has no journal")
                .help("restore the key file from where it is kept");
        }
        report.take(&place(path), File::open(path));
        self.load(&mut report);
        if report.has_errors() { Err(report) } else { Ok(()) }
    }

    /// The key file with symbolic links resolved, even while their target is gone.
    pub(super) fn resolved_key_file(&self) -> Option<PathBuf> {
        let target = |link: &PathBuf| Some(folder_of(link).join(link.read_link().ok()?));
        std::iter::successors(self.key_file.clone(), target).take(MAX_LINKS).last()
    }

    /// Where the gateway may keep a further file, best first: beside the key file, the audit file, and the config.
    pub(crate) fn own_files(&self, extension: &str) -> impl Iterator<Item = PathBuf> {
        let journals = self.beside_key_file().into_iter().chain(self.own_journals.iter().rev().cloned());
        journals.map(move |journal| journal.with_extension(extension))
    }

    fn beside_key_file(&self) -> Option<PathBuf> {
        self.resolved_key_file().map(|path| path.with_added_extension(EXTENSION))
    }

    fn journals(&self) -> impl Iterator<Item = PathBuf> {
        self.beside_key_file().into_iter().chain(self.own_journals.iter().cloned())
    }
}

/// `audit.jsonl` gives `audit.EXTENSION`. Any other extension is kept, since it may be what tells two files apart.
pub(crate) fn beside_audit(audit: &Path, ending: &str) -> PathBuf {
    match audit.extension().is_some_and(|extension| extension == "jsonl") {
        true => audit.with_extension(ending),
        false => audit.with_added_extension(ending),
    }
}

fn place(path: &Path) -> Place {
    Place::built_in(&path.display().to_string())
}
