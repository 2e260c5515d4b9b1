//! The answer to a question, with the rules behind it.

use std::fmt;

use serde::Serialize;
use serde_json::Value;

use super::output::plain;
use crate::policy::Basis;
use crate::source::Place;

#[derive(Debug, Default, Serialize)]
pub(super) struct Answer {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) id: Option<Value>,
    pub(super) decision: Decision,
    pub(super) reason: String,
    pub(super) api: Option<String>,
    pub(super) route: Option<Cited>,
    pub(super) permissions: Vec<String>,
    pub(super) resource: Option<String>,
    /// The rules that decided.
    pub(super) rules: Vec<Cited>,
    pub(super) roles: Vec<HeldRole>,
    /// The caller's whole set of granted names and scopes.
    pub(super) scopes: Vec<String>,
    /// The filter that limits the objects.
    pub(super) restriction: Option<String>,
    /// Checks that need the objects themselves, and so are still to come.
    pub(super) open: Vec<String>,
    pub(super) nearest: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Decision {
    Allow,
    #[default]
    Deny,
}

/// A rule, with its place in the operator's own file.
#[derive(Debug, Serialize)]
pub(super) struct Cited {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) role: Option<String>,
    pub(super) rule: String,
    pub(super) file: String,
    pub(super) line: Option<usize>,
    #[serde(skip)]
    pub(super) place: Place,
}

#[derive(Debug, Serialize)]
pub(super) struct HeldRole {
    pub(super) name: String,
    pub(super) via: String,
}

impl Answer {
    pub(super) fn deny(reason: impl ToString) -> Self {
        Self { reason: reason.to_string(), ..Self::default() }
    }

    pub(super) fn allow(reason: impl ToString) -> Self {
        Self { decision: Decision::Allow, ..Self::deny(reason) }
    }

    pub(super) fn granted(reason: impl ToString, bases: &[Basis]) -> Self {
        let cite = |basis: &Basis| match basis {
            Basis::Grant(role, grant) => Some(Cited::new(Some(&role.name), grant, &grant.permission.place)),
            Basis::Scope(_) => None,
        };
        Self { rules: bases.iter().filter_map(cite).collect(), ..Self::allow(reason) }
    }
}

impl Cited {
    pub(super) fn new(role: Option<&String>, rule: impl ToString, place: &Place) -> Self {
        Self {
            role: role.cloned(),
            rule: rule.to_string(),
            file: place.file().into(),
            line: place.line(),
            place: place.clone(),
        }
    }
}

/// The verdict, then one line for each thing that it rests on.
impl fmt::Display for Answer {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let verdict = if self.decision == Decision::Allow { "allow" } else { "deny" };
        writeln!(out, "{verdict}: {}", plain(&self.reason))?;
        let mut line = |label: &str, text: String| writeln!(out, "  {label:<8} {}", plain(&text));
        self.api.iter().try_for_each(|api| line("api", api.clone()))?;
        self.route.iter().try_for_each(|route| line("route", format!("{} ({})", route.rule, route.place)))?;
        if !self.permissions.is_empty() {
            let on = self.resource.as_ref().map(|resource| format!(" on {resource}")).unwrap_or_default();
            line("needs", format!("{}{on}", self.permissions.join(", ")))?;
        }
        self.roles.iter().try_for_each(|role| line("holds", format!("role `{}` {}", role.name, role.via)))?;
        for rule in &self.rules {
            line(
                "rule",
                format!("role `{}`: {} ({})", rule.role.as_deref().unwrap_or_default(), rule.rule, rule.place),
            )?;
        }
        self.open.iter().try_for_each(|check| line("open", check.clone()))?;
        self.nearest.iter().try_for_each(|hint| line("nearest", hint.clone()))
    }
}
