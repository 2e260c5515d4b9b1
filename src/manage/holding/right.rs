//! Whether someone holds one right, everywhere that it reaches.

use super::refusals;
use crate::filter::{Filter, Part, Reach, Text};
use crate::policy::{Grant, Question, Standing, Within, covers};

/// Stands for any ending of a name, and for any resource.
const ANY: &str = "«any»";

/// A permission, where it holds, and on which objects.
pub(super) struct Right<'a> {
    permission: &'a str,
    within: Option<&'a Within>,
    reach: Reach,
}

impl<'a> Right<'a> {
    pub(super) fn whole(permission: &'a str) -> Self {
        Self { permission, within: None, reach: Reach::Everything }
    }

    /// What depends on the holder's name or claims could be anything, and so counts as everything.
    pub(super) fn of(grant: &'a Grant, restrict: Option<&Filter>) -> Self {
        let is_fixed = |text: &Text| !text.parts().iter().any(|part| matches!(part, Part::Caller(_)));
        let within = grant.within.as_deref().filter(|within| within.on.iter().chain(&within.except).all(is_fixed));
        let filter = restrict.filter(|filter| filter.tests().iter().flat_map(|test| &test.values).all(is_fixed));
        Self {
            permission: &grant.permission,
            within,
            reach: filter.map_or(Reach::Everything, |filter| filter.bind(None)),
        }
    }

    /// The same, on these objects.
    pub(super) fn on(self, reach: Reach) -> Self {
        Self { reach, ..self }
    }

    /// The permission itself must be held, and each that it matches or implies, unless the receiver is `refused` that.
    pub(super) fn check(&self, own: &Standing, refused: &[&str]) -> Result<(), String> {
        let policy = own.policy();
        let is_given = |name: &&str| policy.satisfiers(name).iter().any(|by| covers(self.permission, by));
        let given = policy.asked().chain(refusals(own)).filter(is_given);
        for name in std::iter::once(self.permission).chain(given) {
            let asked = name.replace('*', ANY);
            if refused.iter().any(|rule| covers(rule, &asked)) || self.is_held(own, &asked) {
                continue;
            }
            return Err(match own.ask_anywhere(&asked) {
                Ok(_) => format!("you hold `{name}` only in part"),
                Err(_) => format!("you do not hold `{name}`"),
            });
        }
        Ok(())
    }

    fn is_held(&self, own: &Standing, permission: &str) -> bool {
        let confinement = own.confinement().unwrap_or(Reach::Only(Filter::Any(Vec::new())));
        let is_unrestricted = own.grants().all(|(_, _, restrict)| restrict.is_none());
        // Somewhere below the resource, an exception of the giver's may begin. The right must then have it too.
        let is_kept = |except: &Text| self.within.is_some_and(|within| within.except.contains(except));
        let has_no_hole = |grant: &&Grant| grant.within.as_ref().is_none_or(|within| within.except.iter().all(is_kept));
        self.resources().iter().all(|resource| {
            let question = Question::new(permission, resource.as_deref());
            let Ok(allowed) = own.ask(question) else { return false };
            let grants = own.grants_for(question);
            let is_whole = grants.iter().all(has_no_hole) || (is_unrestricted && grants.iter().any(has_no_hole));
            is_whole && self.reach.is_within(&allowed.reach.and(confinement.clone()))
        })
    }

    /// Those to ask about. `None` is the question with no resource.
    fn resources(&self) -> Vec<Option<String>> {
        let spell = |text: &Text| {
            Some(text.parts().iter().map(|part| if let Part::Literal(text) = part { text } else { ANY }).collect())
        };
        match self.within {
            Some(within) => within.on.iter().map(spell).chain(within.global.then_some(None)).collect(),
            None => vec![None, Some(ANY.into())],
        }
    }
}

/// Each permission that a route needs or a role grants must be held whole.
pub(super) fn check_every_permission(own: &Standing) -> Result<(), String> {
    let policy = own.policy();
    let granted = policy.definition().roles.iter().flat_map(|role| &role.grants);
    let names = policy.asked().chain(granted.map(|grant| grant.permission.as_str()));
    let names: indexmap::IndexSet<_> = names.collect();
    names.into_iter().try_for_each(|name| Right::whole(name).check(own, &[]))
}
