//! Whether a caller holds a permission on every resource that one entry of a grant's `on` covers.
//!
//! Trying a sample resource cannot prove that: a name under a wildcard may have a parent of its own, and a request may
//! supply any parent. So the patterns of the caller's grants are compared with the entry's pattern.

use crate::config::Api;
pub(crate) use crate::config::with_also_needed;
use crate::engine::filter::{Part, RowFilter, Text};
use crate::engine::policy::{Basis, Principal, Question, Within};
use crate::engine::route::{Resolves, Route};

/// Takes the place of a wildcard in a sample resource name.
pub(crate) const WILDCARD_SAMPLE: &str = "«any»";

/// One entry of a grant's `on`, less the grant's exceptions.
#[derive(Clone, Copy)]
pub(crate) struct Subtree<'a> {
    pub(crate) on: &'a Text,
    pub(crate) except: &'a [Text],
}

impl<'a> Subtree<'a> {
    pub(crate) fn all_of(within: &'a Within) -> impl Iterator<Item = Self> {
        within.on.iter().map(|on| Self { on, except: &within.except })
    }

    /// The objects on which the caller provably has this one permission, on every resource of the entry.
    pub(crate) fn row_filter(self, api: &Api, principal: &Principal, permission: &str) -> Option<RowFilter> {
        let row_filter_of = |(name, sample): (Text, String)| {
            let question = Question::new(permission, Some(&sample));
            let granted = principal.ask_alone(question).ok()?;
            if matches!(granted.basis, Basis::Scope(_)) {
                return Some(granted.row_filter);
            }
            let covers = |theirs: &Within| match theirs.except.is_empty() {
                true => {
                    theirs.on.iter().flat_map(|on| principal.candidates(on)).any(|on| includes(&on, &name))
                        || name.as_literal().is_some_and(|name| has_fixed_ancestors(api, name))
                }
                // With exceptions, only the same pattern is known to cover it: a grant may resume below an exception.
                false => theirs.on.contains(self.on) && theirs.except.iter().all(|text| self.except.contains(text)),
            };
            let applicable = principal.grants_for(question);
            let covering = principal.grants().filter(|(_, grant, _)| {
                applicable.iter().any(|other| std::ptr::eq(*other, *grant))
                    && grant.within.as_deref().is_none_or(covers)
            });
            let filters: Vec<_> = covering
                .map(|(.., restrict)| restrict.map_or(RowFilter::Everything, |filter| principal.bind(filter, true)))
                .collect();
            // The grants' own filters leave out what `binds` takes from them.
            (!filters.is_empty()).then(|| RowFilter::any(filters).and(granted.row_filter))
        };
        self.names(principal)
            .map(row_filter_of)
            .try_fold(RowFilter::Everything, |all, row_filter| Some(all.and(row_filter?)))
    }

    /// The entry's patterns with this caller's placeholders filled in, each with a sample resource that it matches.
    pub(crate) fn names(self, principal: &Principal) -> impl Iterator<Item = (Text, String)> + use<> {
        principal.candidates(self.on).into_iter().map(|name| {
            let sample = name
                .parts()
                .iter()
                .map(|part| if let Part::Literal(text) = part { text } else { WILDCARD_SAMPLE })
                .collect();
            (name, sample)
        })
    }
}

/// Whether `wide` matches every name that `narrow` does. A resource's name has a wildcard only at its end.
fn includes(wide: &Text, narrow: &Text) -> bool {
    let stem = if let Some(Part::Literal(stem)) = narrow.parts().first() { stem } else { "" };
    wide.matches(stem) && (narrow.as_literal().is_some() || wide.parts().last() == Some(&Part::AnyRun))
}

/// Whether no request can give the resource another parent than the policy does. A handler gives one only to a
/// resource that has none, but `parent_separator` finds one in any name.
fn has_fixed_ancestors(api: &Api, resource: &str) -> bool {
    let has_separator = api.gate.policy.definition().resources.separator.is_some();
    !api.gate.routes.iter().any(|Route { options, .. }| match options.handler {
        Some(handler) if handler.resolves != Resolves::Nothing && (has_separator || options.parent.is_some()) => true,
        _ => options.parent.is_some() && options.resource.as_ref().is_none_or(|name| resource.starts_with(name.lead())),
    })
}
