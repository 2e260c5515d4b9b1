//! The files that an operator writes: reading them, pointing into them, and saying what is wrong with them.

mod descriptors;
mod files;
mod key_path;
pub(crate) mod outline;
mod redact;
mod report;
mod text;
pub(crate) mod toml;
mod writing;

use std::fmt;
use std::ops::{Deref, Range};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

pub(crate) use descriptors::{SocketUse, descriptor_share};
pub(crate) use files::{Files, Fingerprint, hex};
pub(crate) use redact::is_secret_name;
pub(crate) use report::{Diagnostic, Report, closest};
pub(crate) use text::{decode, is_utf16, split_bom};
pub(crate) use writing::{
    Stamp, folder_of, lock_beside, settle_new_file, stamp, styled_like, why_read_only, write_atomically,
};

/// A panic on one thread must not stop the others.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives freed memory back to the system. The allocator would keep it for a while, and the peaks of large jobs would add up.
pub(crate) fn release_memory() {
    #[cfg(feature = "gateway")]
    rustfs_mimalloc::MiMalloc::collect(true);
}

/// Text from files and tokens, as it may go to a terminal.
pub(crate) fn plain(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().collect() } else { c.to_string() }).collect()
}

/// Without what an editor or a shell leaves around a value: spaces, line ends and a byte order mark.
pub(crate) fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// The message for a name that looks like another, and so would silently match nothing that was meant.
pub(crate) fn untidy(kind: &str, name: &str) -> Option<String> {
    (trimmed(name) != name || name.contains(char::is_control))
        .then(|| format!("the {kind} name {name:?} has a space at an end or a control character"))
}

/// Whether one name reads like several, as `a,b`, `a;b` and `[a b]` do. The commas of an LDAP name do not count.
pub(crate) fn looks_like_list(name: &str) -> bool {
    (name.starts_with('[') && name.ends_with(']')) || (name.contains([',', ';']) && !name.contains('='))
}

pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The text of one file, without its byte order mark.
pub(crate) struct Source {
    name: String,
    text: String,
    line_starts: OnceLock<Vec<usize>>,
}

impl Source {
    pub(crate) fn new(name: impl Into<String>, text: impl Into<String>) -> Arc<Self> {
        Arc::new(Self { name: name.into(), text: text.into(), line_starts: OnceLock::new() })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// The place of a byte range of [`Self::text`].
    pub(crate) fn at(self: &Arc<Self>, span: Range<usize>) -> Place {
        Place { source: Arc::clone(self), span }
    }

    /// The place of `part`, which must be a slice of [`Self::text`]. Any other string gives the file's start.
    pub(crate) fn place_of(self: &Arc<Self>, part: &str) -> Place {
        let start = part.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        self.at(if start <= self.text.len() { start..start + part.len() } else { 0..0 })
    }

    /// The number, from 1, and the start of the line that holds `offset`.
    fn line_at(&self, offset: usize) -> (usize, usize) {
        let starts = self
            .line_starts
            .get_or_init(|| std::iter::once(0).chain(self.text.match_indices('\n').map(|(at, _)| at + 1)).collect());
        let number = starts.partition_point(|start| *start <= offset).max(1);
        (number, starts.get(number - 1).copied().unwrap_or(0))
    }
}

/// The text may hold secrets.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// A byte range of a file. It prints as `file:line`.
#[derive(Clone)]
pub(crate) struct Place {
    source: Arc<Source>,
    span: Range<usize>,
}

impl Place {
    /// Stands for something that no file says, such as a product's built-in role. It prints as `label` alone.
    pub(crate) fn built_in(label: &str) -> Self {
        Source::new(label, "").at(0..0)
    }

    pub(crate) fn file(&self) -> &str {
        &self.source.name
    }

    /// The line number, from 1. Something built in has none.
    pub(crate) fn line(&self) -> Option<usize> {
        (!self.source.text.is_empty()).then(|| self.source.line_at(self.span.start).0)
    }

    pub(crate) fn offset(&self) -> usize {
        self.span.start
    }

    /// The text as it stands in the file.
    pub(crate) fn text(&self) -> &str {
        self.source.text.get(self.span.clone()).unwrap_or_default()
    }

    pub(crate) fn holding<T>(&self, value: T) -> Located<T> {
        Located { value, place: self.clone() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line() {
            Some(line) => write!(f, "{}:{line}", self.file()),
            None => f.write_str(self.file()),
        }
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A value with the place where it was written.
#[derive(Clone)]
pub(crate) struct Located<T> {
    pub(crate) value: T,
    pub(crate) place: Place,
}

impl<T> Located<T> {
    pub(crate) fn map<U>(self, f: impl FnOnce(T) -> U) -> Located<U> {
        Located { value: f(self.value), place: self.place }
    }
}

/// Without the place, so that a value which has only moved looks the same.
impl<T: fmt::Debug> fmt::Debug for Located<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value.fmt(f)
    }
}

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}
