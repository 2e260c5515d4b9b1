//! Finds a caller's assignments in time that does not grow with the number of users.

use std::borrow::Cow;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{Assignment, Definition, Subject};

/// An assignment's position in the definition, and its role's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) assignment: usize,
    pub(super) role: usize,
}

/// The assignments to the users and groups of one source of identities.
#[derive(Debug, Default)]
pub(super) struct Subjects {
    users: Index,
    groups: Index,
    domains: Index,
    claims: Vec<Entry>,
    everyone: Vec<Entry>,
    /// For each role, the last to end of its assignments to a group, and of those to a domain.
    pub(super) any_group: HashMap<usize, Entry>,
    pub(super) any_domain: HashMap<usize, Entry>,
}

type Index = HashMap<Box<str>, SmallVec<[Entry; 1]>>;

impl Subjects {
    pub(super) fn insert(&mut self, assignment: &Assignment, entry: Entry, definition: &Definition) {
        let loose = definition.loose_names;
        let keep_last = |by_role: &mut HashMap<usize, Entry>| {
            let kept = by_role.entry(entry.role).or_insert(entry);
            if definition.assignments.get(kept.assignment).is_some_and(|kept| kept.end() < assignment.end()) {
                *kept = entry;
            }
        };
        let (index, name) = match &assignment.subject {
            Subject::User(name) => (&mut self.users, user_key(name, loose)),
            Subject::Group(name) => {
                keep_last(&mut self.any_group);
                (&mut self.groups, key(name, loose))
            }
            Subject::Domain(name) => {
                keep_last(&mut self.any_domain);
                (&mut self.domains, key(name, true))
            }
            Subject::Claims(_) => return self.claims.push(entry),
            Subject::Everyone => return self.everyone.push(entry),
        };
        index.entry(name.into()).or_default().push(entry);
    }

    pub(super) fn is_empty(&self) -> bool {
        [&self.users, &self.groups, &self.domains].iter().all(|index| index.is_empty())
            && self.claims.is_empty()
            && self.everyone.is_empty()
    }

    /// The assignments that may apply: those to these names, with domains in any case, to claims, and to everyone.
    pub(super) fn candidates<'h>(
        &'h self,
        user: &str,
        groups: &'h [String],
        domains: [Option<&'h str>; 2],
        loose: bool,
    ) -> impl Iterator<Item = &'h Entry> + use<'h> {
        let of_user = self.users.get(&*user_key(user, loose));
        let of_groups = groups.iter().filter_map(move |group| self.groups.get(&*key(group, loose)));
        let domains = domains.into_iter().flatten();
        let of_domains = domains.filter_map(|name| self.domains.get(&*key(name.trim().trim_end_matches('.'), true)));
        of_user.into_iter().chain(of_groups).chain(of_domains).flatten().chain(&self.everyone).chain(&self.claims)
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
