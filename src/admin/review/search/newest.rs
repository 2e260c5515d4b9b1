//! Searches one replica's trail, newest first.

use std::io;

use memchr::memmem::Finder;

use super::{Search, unquoted};
use crate::audit::{Scan, Scannable, Scanned, Stored, Visitor};

struct Matches<T, P> {
    /// Of each list, a line must hold one text. Most lines are so passed over without being parsed.
    hints: Vec<Vec<Finder<'static>>>,
    take: T,
    progress: P,
}

impl Search {
    /// Shows `take` each record that matches, also as it is written. `take` and `progress` are those of a [`Visitor`].
    pub(crate) fn newest_first(
        &self,
        trail: &(impl Scannable + ?Sized),
        scan: Scan,
        mut take: impl FnMut(&Stored, &[u8]) -> io::Result<bool>,
        progress: impl FnMut(usize) -> io::Result<bool>,
    ) -> io::Result<Scanned> {
        // A name that is not in quotes may be spelled otherwise in a record.
        let users = Some(&self.users).filter(|users| users.iter().all(|user| unquoted(user).is_some()));
        let lists = [&self.ids, &self.keys, &self.events, &self.permissions, &self.decisions, &self.apis];
        let hints = lists.into_iter().chain(users).filter(|list| !list.is_empty());
        let hints = hints.filter_map(|list| list.iter().map(|value| hint(value)).collect()).collect();
        let take = |line: &[u8]| match Stored::parse(line) {
            Some(record) if self.matches(&record) => take(&record, line),
            _ => Ok(true),
        };
        trail.scan(Scan { since: self.since, until: self.until, ..scan }, &mut Matches { hints, take, progress })
    }
}

/// The start of a value, as far as JSON has one way to write it.
fn hint(value: &str) -> Option<Finder<'static>> {
    let text = unquoted(value).unwrap_or(value.into());
    let start = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.:@ ".contains(c)).next()?;
    (!start.is_empty()).then(|| Finder::new(start).into_owned())
}

impl<T: FnMut(&[u8]) -> io::Result<bool>, P: FnMut(usize) -> io::Result<bool>> Visitor for Matches<T, P> {
    fn may_want(&self, line: &[u8]) -> bool {
        self.hints.iter().all(|list| list.iter().any(|hint| hint.find(line).is_some()))
    }

    fn take(&mut self, line: &[u8]) -> io::Result<bool> {
        (self.take)(line)
    }

    fn progress(&mut self, bytes: usize) -> io::Result<bool> {
        (self.progress)(bytes)
    }
}
