//! Finds a caller's assignments in time that does not grow with the number of users.

use std::borrow::Cow;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{Definition, Holder};
use crate::caller::Caller;

/// An assignment's position in the definition, and its role's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) assignment: usize,
    pub(super) role: usize,
}

/// The assignments among the names of one source of identities.
#[derive(Debug, Default)]
pub(super) struct Holders {
    users: Index,
    groups: Index,
    domains: Index,
    claims: Vec<Entry>,
    everyone: Vec<Entry>,
}

type Index = HashMap<Box<str>, SmallVec<[Entry; 1]>>;

impl Holders {
    pub(super) fn insert(&mut self, holder: &Holder, entry: Entry, loose: bool) {
        let (index, name) = match holder {
            Holder::User(name) => (&mut self.users, user_key(name, loose)),
            Holder::Group(name) => (&mut self.groups, key(name, loose)),
            Holder::Domain(name) => (&mut self.domains, key(name, true)),
            Holder::Claims(_) => return self.claims.push(entry),
            Holder::Everyone => return self.everyone.push(entry),
        };
        index.entry(name.into()).or_default().push(entry);
    }

    pub(super) fn find(&self, caller: &Caller, definition: &Definition, mut found: impl FnMut(Entry)) {
        let loose = definition.loose_names;
        let mut look = |index: &Index, name: &str| index.get(name).into_iter().flatten().copied().for_each(&mut found);
        look(&self.users, &user_key(&caller.user, loose));
        caller.groups.iter().for_each(|group| look(&self.groups, &key(group, loose)));
        self.everyone.iter().copied().for_each(found);
    }

    /// The assignments to claims that the caller has or may have, and whether that is certain.
    pub(super) fn of_claims(&self, caller: &Caller, definition: &Definition) -> impl Iterator<Item = (Entry, bool)> {
        self.claims.iter().filter_map(|entry| {
            let Holder::Claims(claims) = &definition.assignments.get(entry.assignment)?.holder else { return None };
            let mut is_certain = true;
            for (path, wanted) in claims {
                let matches =
                    path.texts(&caller.claims).iter().any(|value| wanted.iter().any(|wanted| wanted == value));
                if !matches && !path.is_unknown(&caller.claims) {
                    return None;
                }
                is_certain &= matches;
            }
            Some((*entry, is_certain))
        })
    }

    /// The assignments to a domain that may be the caller's, in whichever case they spell it.
    pub(super) fn of_domain(&self, caller: &Caller) -> impl Iterator<Item = &Entry> {
        let goes_by_name = !self.domains.is_empty() && !caller.email_unknown;
        let domains = if goes_by_name { [caller.domain(), caller.hidden_domain()] } else { [None; 2] };
        let entries = |domain: &str| self.domains.get(&*key(domain.trim().trim_end_matches('.'), true));
        let every = caller.email_unknown.then(|| self.domains.values()).into_iter().flatten();
        domains.into_iter().flatten().filter_map(entries).chain(every).flatten()
    }

    /// Every assignment to a group.
    pub(super) fn of_groups(&self) -> impl Iterator<Item = Entry> {
        self.groups.values().flatten().copied()
    }
}

fn key(name: &str, loose: bool) -> Cow<'_, str> {
    if loose { name.to_ascii_lowercase().into() } else { name.into() }
}

fn user_key(name: &str, loose: bool) -> Cow<'_, str> {
    match loose.then(|| name.split_once('\\')).flatten() {
        Some((domain, local)) => format!("{local}@{domain}").to_ascii_lowercase().into(),
        None => key(name, loose),
    }
}
