//! A diff in a few lines. Callers for whom the same things change in the same way share a line.

use std::cmp::Reverse;
use std::fmt;

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use super::{ChangeKind, Difference};

/// A line's text names this many callers, and this many routes or settings. It counts the rest.
const MAX_CALLERS: usize = 10;
const MAX_SUBJECTS: usize = 2;
/// Stands for each caller's name, where their filters differ in nothing else.
const OWN_NAME: &str = "<own name>";

/// Losses come first, then changes that may be gains, then gains.
#[derive(Debug, Serialize)]
pub(crate) struct Summary(Vec<SummaryLine>);

/// For each of these callers, each of these subjects goes from `before` to `after`.
#[derive(Debug, Serialize)]
pub(crate) struct SummaryLine {
    pub(crate) change: ChangeKind,
    pub(crate) api: String,
    pub(crate) callers: Vec<String>,
    pub(crate) subjects: Vec<String>,
    pub(crate) before: String,
    pub(crate) after: String,
    /// The positions of the differences that it stands for.
    #[serde(skip)]
    pub(crate) rows: Vec<usize>,
}

impl Summary {
    pub(crate) fn of(differences: &[Difference]) -> Self {
        let mut by_caller = IndexMap::<_, (IndexSet<String>, Vec<usize>)>::new();
        for (at, one) in differences.iter().enumerate() {
            let (subjects, rows) =
                by_caller.entry((one.change, &one.api, one.caller(), &one.who, words(one))).or_default();
            subjects.insert(one.subject());
            rows.push(at);
        }
        let mut alike = IndexMap::<_, Vec<_>>::new();
        for ((change, api, caller, who, words), (subjects, rows)) in by_caller {
            alike.entry((change, api, Vec::from_iter(subjects), words)).or_default().push((caller, who, rows));
        }
        // A filter with a placeholder reads differently for each of its holders.
        let mut lines = IndexMap::<_, SummaryLine>::new();
        for ((change, api, subjects, words), holders) in alike {
            // A key is named `ID of USER`.
            let names = holders.iter().map(|(_, who, _)| who.split_once(" of ").map_or(who.as_str(), |(_, user)| user));
            let names = IndexSet::<_>::from_iter(names);
            let name = names.first().filter(|_| names.len() == 1);
            let general = words.map(|text| name.map_or_else(|| text.into(), |name| without_name(text, name)));
            let [before, after] = words.map(String::from);
            let (callers, rows) = Default::default();
            let new =
                SummaryLine { change, api: api.clone(), callers, subjects: subjects.clone(), before, after, rows };
            let line = lines.entry((change, api, subjects, general.clone())).or_insert(new);
            if !line.callers.is_empty() {
                [line.before, line.after] = general;
            }
            for (caller, _, rows) in holders {
                line.callers.push(caller);
                line.rows.extend(rows);
            }
        }
        let mut lines = Vec::from_iter(lines.into_values());
        lines.sort_by_key(|line| Reverse(line.change));
        Self(lines)
    }

    pub(crate) fn lines(&self) -> &[SummaryLine] {
        &self.0
    }

    /// The lines of each kind of change that there is.
    pub(crate) fn sections(&self) -> impl Iterator<Item = (ChangeKind, &[SummaryLine])> {
        self.0.chunk_by(|a, b| a.change == b.change).filter_map(|lines| Some((lines.first()?.change, lines)))
    }
}

impl SummaryLine {
    /// As in `user ann, group ops and 3 more`.
    pub(crate) fn who(&self) -> String {
        abridged(&self.callers, MAX_CALLERS)
    }

    /// As in `GET /alerts, GET /alert/{id} and 11 more`.
    pub(crate) fn what(&self) -> String {
        abridged(&self.subjects, MAX_SUBJECTS)
    }

    /// Whether its text leaves nothing out.
    pub(crate) fn is_whole(&self) -> bool {
        self.callers.len() <= MAX_CALLERS && self.subjects.len() <= MAX_SUBJECTS
    }
}

impl fmt::Display for SummaryLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}: {} -> {}, for {}", self.api, self.who(), self.before, self.after, self.what())
    }
}

/// A `confine` that comes or goes shares the line of the routes that it limits.
fn words(one: &Difference) -> [&str; 2] {
    let both = [one.before.as_str(), one.after.as_str()];
    let is_filter = one.what == "confine" && both.iter().any(|text| text.starts_with("where "));
    both.map(|text| if is_filter && !text.starts_with("where ") { "allowed" } else { text })
}

/// Replaces each value of a filter that is the name.
fn without_name(text: &str, name: &str) -> String {
    let value = |part: &str| match part.strip_prefix(name) {
        Some(rest) if rest.is_empty() || rest.starts_with(['&', '|', ')', ' ']) => format!("{OWN_NAME}{rest}"),
        _ => part.into(),
    };
    Vec::from_iter(text.split('=').map(value)).join("=")
}

fn abridged(names: &[String], limit: usize) -> String {
    match names.split_at_checked(limit) {
        Some((shown, rest)) if !rest.is_empty() => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
