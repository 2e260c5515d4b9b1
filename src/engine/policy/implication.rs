//! Under which names a grant gives one caller a permission: `implied_by`, as `implied_unless` and `counts_with` narrow it.

use std::borrow::Cow;

use super::effective_roles::EffectiveRole;
use super::resource::Lineage;
use super::{Principal, covers};

impl<'a> Principal<'a> {
    /// Those of [`Self::satisfiers`] for which the caller has what `counts_with` wants. With none of that, all.
    pub(super) fn usable_names(&self, permission: &str, lineage: Option<&Lineage>) -> Cow<'a, [String]> {
        let (names, rules) = (self.satisfiers(permission), &self.policy().definition().counts_with);
        let has = |other: &String| self.ask_by_name(other, lineage).is_ok();
        let grants = |entry: &EffectiveRole, other: &String| {
            !self.policy().grants(entry.at, std::slice::from_ref(other)).is_empty()
        };
        // A client that leaves a scope out must not pass for one who has none of that.
        let may_have = |other: &String| {
            has(other) || (self.is_narrowed_by_scopes() && self.roles.held.iter().any(|entry| grants(entry, other)))
        };
        let had = |other: &String| self.roles.ended().any(|entry| grants(entry, other));
        let counts = |name: &String, has: &dyn Fn(&String) -> bool| {
            let mut needed = rules.iter().filter(|(family, _)| covers(family, name)).flat_map(|(_, needed)| needed);
            needed.all(has)
        };
        let deciding: &dyn Fn(&String) -> bool = if names.iter().all(|name| counts(name, &has)) {
            return names;
        } else if rules.values().flatten().any(may_have) {
            &has
        } else if rules.values().flatten().any(had) {
            // Nor does the end of an assignment make a name count that did not before.
            &had
        } else {
            return names;
        };
        names.iter().filter(|name| counts(name, deciding)).cloned().collect()
    }

    /// The permission itself, then each that implies it for this caller.
    pub(super) fn satisfiers(&self, permission: &str) -> Cow<'a, [String]> {
        if self.is_not_implied(permission) {
            vec![permission.into()].into()
        } else {
            self.policy().satisfiers(permission)
        }
    }

    /// Whether `implied_unless` applies. An indeterminate role counts, unless it would bring the permission itself.
    pub(crate) fn is_not_implied(&self, permission: &str) -> bool {
        let Some(others) = self.policy().definition().implied_unless.get(permission) else { return false };
        let has_other = |entry: &EffectiveRole| !self.policy().grants(entry.at, others).is_empty();
        let lacks_it = |entry: &EffectiveRole| self.policy().grants(entry.at, &[permission.into()]).is_empty();
        self.roles.held.iter().any(has_other)
            || self.roles.indeterminate.iter().any(|(entry, _)| has_other(entry) && lacks_it(entry))
            || (self.scope_use().grants() && self.scopes().iter().any(|scope| others.contains(scope)))
    }
}
