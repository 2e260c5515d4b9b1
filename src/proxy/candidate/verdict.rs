//! What `authorize` made of a request, in a form that outlives it.

use std::collections::BTreeSet;
use std::fmt;

use super::CandidateChange;
use crate::authorize::{Enforced, Rejected};
use crate::enforce::{Input, Refusal};
use crate::engine::filter::RowFilter;
use crate::engine::policy::Principal;
use crate::engine::route::Route;

pub(super) enum Verdict {
    Allowed(Extent),
    /// Denied for this reason, and forwarded all the same.
    Shadowed(String),
    Denied(String),
    /// Refused for its body or parameters, and not for the caller's rights.
    Malformed(String),
    /// The upstream or the gateway failed, or the object does not exist.
    Failed(String),
    /// A step lacks its input. Nothing denies so far, within this extent.
    Open(Input, Option<Extent>),
}

/// How much an allowed request reaches.
pub(super) struct Extent {
    pub(super) rows: RowFilter,
    pub(super) tenants: BTreeSet<String>,
    /// Each field, and whether it is only masked.
    hidden: BTreeSet<(String, bool)>,
    pub(super) reads_reply: bool,
}

impl Verdict {
    pub(super) fn of(outcome: &Result<Enforced, Box<Rejected>>) -> Self {
        let rejected = match outcome {
            Ok(enforced) if let Some(refusal) = enforced.shadowed() => return Self::Shadowed(refusal.to_string()),
            Ok(enforced) => {
                let (permit, reads_reply) =
                    (enforced.permit(), enforced.open_steps().any(|input| input == Input::Reply));
                return Self::Allowed(Extent { reads_reply, ..Extent::new(permit.row_filter(), permit.tenants()) });
            }
            Err(rejected) => rejected,
        };
        match &rejected.refusal {
            _ if let Some(input) = rejected.open_step() => {
                Self::Open(input, rejected.so_far.as_ref().map(|(_, rows)| Extent::new(rows, &rejected.tenants)))
            }
            refusal if refusal.is_about_rights() || matches!(refusal, Refusal::Unauthenticated(_)) => {
                Self::Denied(refusal.to_string())
            }
            refusal if refusal.event() == "request-failed" => Self::Failed(refusal.to_string()),
            refusal => Self::Malformed(refusal.to_string()),
        }
    }

    /// Adds the fields that the route hides from this caller.
    pub(super) fn note_hidden(&mut self, route: Option<&Route>, principal: &Principal) {
        if let Self::Allowed(extent) | Self::Open(_, Some(extent)) = self
            && route.and_then(|route| route.options.handler).is_some_and(|handler| handler.hides_fields)
        {
            extent
                .hidden
                .extend(principal.hidden_fields().map(|(_, field)| (field.path.value.clone(), field.is_masked)));
        }
    }
}

impl Extent {
    fn new(rows: &RowFilter, tenants: &[String]) -> Self {
        Self {
            rows: rows.clone(),
            tenants: tenants.iter().cloned().collect(),
            hidden: BTreeSet::new(),
            reads_reply: false,
        }
    }

    /// `None` if both reach the same.
    pub(super) fn change_to(&self, next: &Self) -> Option<(CandidateChange, String)> {
        let change = match (self.is_within(next), next.is_within(self)) {
            (true, true) => return None,
            (false, true) => CandidateChange::FewerObjects,
            (false, false) => CandidateChange::OtherObjects,
            (true, false) => CandidateChange::MoreObjects,
        };
        Some((change, format!("now {self}; with the candidate {next}")))
    }

    fn is_within(&self, other: &Self) -> bool {
        (self.rows == other.rows || self.rows.is_within(&other.rows))
            && self.tenants.is_subset(&other.tenants)
            && self.hidden.is_superset(&other.hidden)
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rows.filter() {
            Some(filter) => write!(f, "`{filter}`")?,
            None => f.write_str("all objects")?,
        }
        if !self.tenants.is_empty() {
            write!(f, " of the tenants [{}]", Vec::from_iter(self.tenants.iter().map(String::as_str)).join(", "))?;
        }
        let word = |is_masked| if is_masked { "masked" } else { "hidden" };
        self.hidden.iter().try_for_each(|(field, is_masked)| write!(f, ", `{field}` {}", word(*is_masked)))
    }
}
