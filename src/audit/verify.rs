//! Checks that audit files hold their chains whole, and names the first record that is not as it was written.

use std::io;

use indexmap::IndexMap;
use serde::Serialize;

use super::chain::{Link, torn_digest};
use super::reader::Lines;
use super::sink::RESUMED;
use super::{AuditFiles, Head, Secrets, Stored};

#[derive(Debug, Default, Serialize)]
pub(crate) struct Verdict {
    /// What was found whole, before any fault.
    pub(crate) chains: Vec<Chain>,
    /// The places of lines that a crash cut off.
    pub(crate) torn: Vec<String>,
    pub(crate) fault: Option<Fault>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Chain {
    /// The number of the first record in these files.
    pub(crate) from: u64,
    pub(crate) head: Head,
    pub(crate) keyed: bool,
    #[serde(skip)]
    place: String,
    /// The first record that no keyed one follows, and so nothing vouches for.
    #[serde(skip)]
    unsigned: Option<(String, u64)>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Fault {
    pub(crate) kind: &'static str,
    /// `file:line`.
    pub(crate) place: String,
    pub(crate) record: Option<u64>,
    pub(crate) message: String,
}

struct Check<'a> {
    secrets: &'a Secrets,
    chains: IndexMap<String, Chain>,
    /// The chain of the last record in this file.
    current: Option<usize>,
    /// Lines that are no records, since the last record, and the place of the first.
    remains: Option<(String, Vec<u8>)>,
    torn: Vec<String>,
    /// The chain of a record that the fault says is missing.
    missing_from: Option<String>,
}

/// Each of `heads` is a hash that must be among the records.
pub(crate) fn verify(files: &AuditFiles, secrets: &Secrets, heads: &[String]) -> io::Result<Verdict> {
    let mut check =
        Check { secrets, chains: IndexMap::new(), current: None, remains: None, torn: Vec::new(), missing_from: None };
    let (mut unseen, mut fault) = (Vec::from_iter(heads), None::<Fault>);
    for path in files.paths() {
        let (mut lines, mut has_ended) = (files.open(path)?, true);
        check.current = None;
        while lines.advance()? {
            let link = Link::of(lines.line());
            has_ended = lines.has_ended();
            match (&mut fault, &check.missing_from) {
                (None, _) => {
                    unseen.retain(|head| link.as_ref().is_none_or(|link| !head.eq_ignore_ascii_case(link.hash())));
                    fault = check.take(link, &lines).err();
                }
                (Some(fault), Some(id)) => {
                    if let Some(link) = link.filter(|link| link.id == id && Some(link.seq) == fault.record) {
                        fault.kind = "moved";
                        fault.message = format!("record {} was moved from here to {}", link.seq, lines.place());
                        check.missing_from = None;
                    }
                }
                (Some(_), None) => break,
            }
        }
        match check.remains.take().filter(|_| fault.is_none()) {
            Some((place, _)) if has_ended => fault = Some(no_record(place)),
            remains => check.torn.extend(remains.map(|(place, _)| place)),
        }
    }
    let fault = fault.or_else(|| check.finish(unseen.first().copied()));
    Ok(Verdict { chains: check.chains.into_values().collect(), torn: check.torn, fault })
}

impl Check<'_> {
    fn take(&mut self, link: Option<Link>, lines: &Lines) -> Result<(), Fault> {
        let Some(link) = link else {
            let (place, remains) = self.remains.get_or_insert_with(|| (lines.place(), Vec::new()));
            remains.extend_from_slice(lines.line());
            // What a crash leaves is never whole, so no forged record can pass for it.
            let is_whole = serde_json::from_slice::<serde::de::IgnoredAny>(lines.line()).is_ok();
            return if is_whole || remains.len() > 16 << 20 { Err(no_record(place.clone())) } else { Ok(()) };
        };
        let seq = link.seq;
        let fault = |kind, record, message| Fault { kind, place: lines.place(), record: Some(record), message };
        if link.is_keyed() && self.secrets.is_empty() {
            let message = "the chain is keyed, so checking it takes the `secret` of `[audit]`; name its config";
            return Err(fault("unchecked", seq, message.into()));
        }
        let known = self.chains.get_index_of(link.id);
        let last = known.and_then(|at| self.chains.get_index(at)).map(|(_, chain)| chain);
        let starts = seq == 1 || (link.first && self.current.is_none());
        let expected = last.map_or(if starts { seq } else { seq - 1 }, |chain| chain.head.seq + 1);

        if let Some((place, remains)) = self.remains.take() {
            let vouches = |record: Stored| record.event == RESUMED && record.extra.torn == torn_digest(&remains);
            match Stored::parse(lines.line()).is_some_and(vouches) {
                true => self.torn.push(place),
                false if seq == expected + 1 => {
                    return Err(Fault {
                        place,
                        ..fault("changed", expected, format!("record {expected} was changed"))
                    });
                }
                false => return Err(no_record(place)),
            }
        }
        if seq < expected || (self.current.is_some() && self.current != known && seq > 1) {
            return Err(fault("added", seq, format!("this record was added: number {seq} does not belong here")));
        }
        if !link.is_intact(self.secrets) {
            let or =
                if link.is_keyed() && known.is_none() { ", or the secret is not the one that signed it" } else { "" };
            return Err(fault("changed", seq, format!("record {seq} was changed{or}")));
        }
        if seq > expected {
            self.missing_from = Some(link.id.into());
            let which = match (last, seq - expected) {
                (None, _) => format!("the file's records up to {expected} were"),
                (_, 1) => format!("record {expected} was"),
                _ => format!("the records {expected} to {} were", seq - 1),
            };
            return Err(fault("removed", expected, format!("{which} removed before this line")));
        }
        if let Some(chain) = last.filter(|chain| chain.head.hash != link.prev) {
            let message = format!("record {} was changed: it is not the one that the next was linked to", seq - 1);
            return Err(Fault { place: chain.place.clone(), ..fault("changed", seq - 1, message) });
        }

        let new = || Chain { from: seq, head: link.head(), keyed: false, place: String::new(), unsigned: None };
        let entry = self.chains.entry(link.id.into());
        self.current = Some(entry.index());
        let chain = entry.or_insert_with(new);
        (chain.head, chain.keyed, chain.place) = (link.head(), link.is_keyed(), lines.place());
        chain.unsigned = (!chain.keyed).then(|| chain.unsigned.take().unwrap_or_else(|| (lines.place(), seq)));
        Ok(())
    }

    fn finish(&self, unseen: Option<&String>) -> Option<Fault> {
        let unsigned =
            self.chains.values().filter(|_| !self.secrets.is_empty()).find_map(|chain| chain.unsigned.clone());
        let unsigned = unsigned.map(|(place, seq)| Fault {
            kind: "changed",
            place,
            record: Some(seq),
            message: format!("the chain is not signed from record {seq} on, so it may have been written anew"),
        });
        unsigned.or(unseen.map(|head| Fault {
            kind: "removed",
            place: self.chains.last().map(|(_, chain)| chain.place.clone()).unwrap_or_default(),
            record: None,
            message: format!("no record has the hash {head}, so the end was cut off or the chain was written anew"),
        }))
    }
}

fn no_record(place: String) -> Fault {
    let message = "this line was added, or changed past reading: it is no linked record".into();
    Fault { kind: "added", place, record: None, message }
}
