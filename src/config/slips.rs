//! Slips of the hand in roles, which load and then match nothing.

use crate::policy::{Holder, Policy, Role};
use crate::source::{Report, untidy};

/// Names and filters that are taken literally, where the operator probably meant a list or a pattern.
pub(super) fn lint(policy: &Policy, report: &mut Report) {
    let definition = policy.definition();
    for filter in definition.roles.iter().filter(|role| !role.assigned_only).flat_map(Role::filters) {
        filter.doubt().map(|doubt| report.warn(&filter.place, doubt));
    }
    for assignment in definition.assignments.iter().filter(|assignment| assignment.place.file().ends_with(".toml")) {
        if let Holder::User(name) | Holder::Group(name) | Holder::Domain(name) = &assignment.holder
            && (name.contains('*') || (name.contains(',') && !name.contains('=')))
        {
            report
                .warn(&assignment.place, format!("`{name}` is one name, with no wildcard or list in it"))
                .help("write a list as `[\"a\", \"b\"]`, and a mail domain in `domains`");
        }
    }
    for assignment in &definition.assignments {
        if let Some(complaint) = untidy_holder(&assignment.holder) {
            report.warn(&assignment.place, complaint).help("the role does not apply to the name without it");
        }
    }
}

pub(crate) fn untidy_holder(holder: &Holder) -> Option<String> {
    match holder {
        Holder::User(name) => untidy("user", name),
        Holder::Group(name) => untidy("group", name),
        Holder::Domain(name) => untidy("domain", name),
        _ => None,
    }
}
