//! The `until` of an assignment: how it is written, and what is wrong with one.

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use jiff::civil::{Date, DateTime};

use crate::engine::policy::{Assignment, Policy};
use crate::source::Report;

/// A time with its offset. Replicas and their operators may be in different time zones, so none is assumed.
pub(crate) fn parse_end(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    text.parse().map_err(|_| match (text.parse::<DateTime>(), text.parse::<Date>()) {
        (Ok(time), _) if text.contains(':') => {
            format!("`{text}` is ambiguous, since it has no offset; for UTC, write `{time}Z`")
        }
        (_, Ok(day)) => {
            format!("`{text}` is ambiguous, since it has no time and no offset; for its start in UTC, write `{day}T00:00:00Z`")
        }
        _ => format!("`{text}` is not a time such as `2030-01-31T18:00:00Z` or `2030-01-31T19:00:00+01:00`"),
    })
}

/// Each assignment with an end that never takes effect, and the one with no end that gives the same.
pub(super) fn outlasted<'a>(
    assignments: impl Iterator<Item = &'a Assignment> + Clone,
) -> Vec<(&'a Assignment, &'a Assignment)> {
    let key = |one: &'a Assignment| (&one.role, &one.from, one.subject.to_string());
    let timed = || assignments.clone().filter(|one| one.until.is_some());
    let roles = HashSet::from_iter(timed().map(|one| &one.role));
    let lasting = assignments.clone().filter(|one| one.until.is_none() && roles.contains(&one.role));
    let lasting = HashMap::from_iter(lasting.map(|one| (key(one), one)));
    timed().filter_map(|one| Some((one, *lasting.get(&key(one))?))).collect()
}

/// A product's own file may change at any time, and that must not stop a reload.
pub(super) fn check(policy: &Policy, product_files: &HashSet<String>, report: &mut Report) {
    let (assignments, now) = (&policy.definition().assignments, policy.now());
    for (timed, lasting) in outlasted(assignments.iter()) {
        let message = format!("this never ends, since {} also holds `{}` with no end", timed.whom(), timed.role);
        report
            .unsafe_if(!product_files.contains(lasting.place.file()), &timed.place, message)
            .also(&lasting.place, "assigned here")
            .help("remove one of the two");
    }
    for ended in assignments.iter().filter(|one| one.has_ended(now)) {
        let message = format!("the assignment of `{}` to {} ended at {}", ended.role, ended.whom(), ended.end());
        report.warn(&ended.place, message).help(match policy.limits_after_end(&ended.role) {
            true => "the role still limits this holder; remove the assignment if they may have what it held back",
            false => "it grants nothing now, and can be removed",
        });
    }
}
