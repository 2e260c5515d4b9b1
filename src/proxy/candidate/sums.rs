//! Sums differences by caller and route, in bounded memory. The gateway feeds it requests, and the command records.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Of each kind of change, so that no flood of gains hides a loss. Past it, further callers and routes share a group.
const MAX_GROUPS: usize = 2000;
const FURTHER: &str = "(further callers and routes)";

/// Losses come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum CandidateChange {
    NowDenied,
    /// These three are allowed under both, with other rows, tenants or hidden fields.
    FewerObjects,
    OtherObjects,
    MoreObjects,
    NowAllowed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CandidateGroup {
    pub(crate) change: CandidateChange,
    /// `None` for requests with no credential, and in the group of further callers.
    pub(crate) caller: Option<String>,
    pub(crate) route: String,
    pub(crate) count: u64,
    /// These three are of the latest request.
    pub(crate) reason: String,
    pub(crate) request_id: String,
    pub(crate) last: Timestamp,
}

/// Requests of which it is not known what the candidate would decide.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Unjudged {
    pub(crate) because: String,
    /// Empty if there is none, or it is not known.
    pub(crate) route: String,
    pub(crate) count: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct CandidateSums {
    pub(crate) same: u64,
    groups: BTreeMap<CandidateChange, BTreeMap<(Option<String>, String), CandidateGroup>>,
    unjudged: BTreeMap<(String, String), u64>,
}

impl CandidateChange {
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::NowDenied => "Would be denied",
            Self::FewerObjects => "Would reach less",
            Self::OtherObjects => "Would reach other objects",
            Self::MoreObjects => "Would reach more",
            Self::NowAllowed => "Would be allowed",
        }
    }
}

impl CandidateGroup {
    /// The caller, or what stands for one.
    pub(crate) fn who(&self) -> &str {
        self.caller.as_deref().unwrap_or(if self.route == FURTHER { "(several)" } else { "(no credential)" })
    }
}

impl Unjudged {
    pub(super) fn new(because: &str, route: &str, count: u64) -> Self {
        Self { because: because.into(), route: route.into(), count }
    }
}

impl CandidateSums {
    /// Returns how many requests its group now has.
    pub(crate) fn add(&mut self, mut new: CandidateGroup) -> u64 {
        let groups = self.groups.entry(new.change).or_default();
        if groups.len() >= MAX_GROUPS && !groups.contains_key(&(new.caller.clone(), new.route.clone())) {
            (new.caller, new.route) = (None, FURTHER.into());
        }
        let key = (new.caller.clone(), new.route.clone());
        let group = groups.entry(key).or_insert_with(|| CandidateGroup { count: 0, ..new.clone() });
        let count = group.count.saturating_add(new.count);
        if new.last >= group.last {
            *group = new;
        }
        group.count = count;
        count
    }

    pub(crate) fn add_unjudged(&mut self, Unjudged { because, route, count }: Unjudged) {
        let mut key = (because, route);
        if self.unjudged.len() >= MAX_GROUPS && !self.unjudged.contains_key(&key) {
            key.1.clear();
        }
        let sum = self.unjudged.entry(key).or_default();
        *sum = sum.saturating_add(count);
    }

    /// Losses first, and within each kind of change the most frequent.
    pub(crate) fn groups(&self) -> Vec<CandidateGroup> {
        let mut all = Vec::from_iter(self.groups.values().flat_map(BTreeMap::values).cloned());
        all.sort_by_key(|group| (group.change, Reverse(group.count)));
        all
    }

    /// The most frequent first.
    pub(crate) fn unjudged(&self) -> Vec<Unjudged> {
        let all = self.unjudged.iter().map(|((because, route), count)| Unjudged::new(because, route, *count));
        let mut all = Vec::from_iter(all);
        all.sort_by_key(|one| Reverse(one.count));
        all
    }

    pub(super) fn is_empty(&self) -> bool {
        self.same == 0 && self.groups.is_empty() && self.unjudged.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(change: CandidateChange, caller: usize) -> CandidateGroup {
        let (route, reason, request_id, last) = Default::default();
        CandidateGroup { change, caller: Some(caller.to_string()), route, count: 1, reason, request_id, last }
    }

    #[test]
    fn a_flood_of_gains_is_counted_whole_and_hides_no_loss() {
        let mut sums = CandidateSums::default();
        (0..3 * MAX_GROUPS).for_each(|caller| _ = sums.add(group(CandidateChange::NowAllowed, caller)));
        sums.add(group(CandidateChange::NowDenied, 7));
        let groups = sums.groups();
        assert_eq!((groups.len(), groups[0].who(), groups[1].who()), (MAX_GROUPS + 2, "7", "(several)"));
        assert_eq!(groups.iter().map(|group| group.count).sum::<u64>(), 3 * MAX_GROUPS as u64 + 1);
    }
}
