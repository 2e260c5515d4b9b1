//! The answer to a question, with the rules behind it.

use std::fmt;

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use crate::engine::policy::{Basis, Principal};
use crate::engine::route::{Access, Route};
use crate::source::{Place, plain};

#[derive(Debug, Default, Serialize)]
pub(crate) struct Answer {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) id: Option<Value>,
    pub(crate) decision: Decision,
    pub(crate) reason: String,
    pub(crate) api: Option<String>,
    /// The caller is a person as they were seen at this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_seen: Option<Timestamp>,
    pub(crate) route: Option<Cited>,
    pub(crate) permissions: Vec<String>,
    /// Those of `permissions` of which one will do.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) any_of: Vec<String>,
    pub(crate) resource: Option<String>,
    /// The rules that decided.
    pub(crate) rules: Vec<Cited>,
    pub(crate) roles: Vec<HeldRole>,
    /// The caller's whole set of granted names and scopes.
    pub(crate) scopes: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) tenants: Vec<String>,
    /// The filter that limits the objects.
    pub(crate) restriction: Option<String>,
    /// Checks that need the real request or its objects, and so are still to come.
    pub(crate) open: Vec<String>,
    pub(crate) nearest: Option<String>,
    /// The API is in shadow mode.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) shadow: bool,
    /// Policy denies the request, and shadow mode forwards it all the same.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) forwarded: bool,
    /// The API is served by forward-auth alone, so a request that would have to be changed is denied.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) forward_auth_only: bool,
    /// Shadow mode would forward this request if policy denied it.
    #[serde(skip)]
    pub(crate) is_shadowable: bool,
    /// The route is public, so the proxy does not look at the credential.
    #[serde(skip)]
    pub(crate) is_public: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Decision {
    Allow,
    #[default]
    Deny,
}

/// A rule, with its place in the operator's own file.
#[derive(Debug, Serialize)]
pub(crate) struct Cited {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) role: Option<String>,
    pub(crate) rule: String,
    pub(crate) file: String,
    pub(crate) line: Option<usize>,
    #[serde(skip)]
    pub(crate) place: Place,
}

#[derive(Debug, Serialize)]
pub(crate) struct HeldRole {
    pub(crate) name: String,
    pub(crate) via: String,
}

/// The permissions that a request needs: each of `all`, and one of `any`.
#[derive(Default, Serialize)]
pub(crate) struct Needs {
    pub(crate) all: Vec<String>,
    pub(crate) any: Vec<String>,
}

impl Answer {
    pub(crate) fn deny(reason: impl ToString) -> Self {
        Self { reason: reason.to_string(), ..Self::default() }
    }

    pub(crate) fn allow(reason: impl ToString) -> Self {
        Self { decision: Decision::Allow, ..Self::deny(reason) }
    }

    pub(crate) fn is_allowed(&self) -> bool {
        self.decision == Decision::Allow
    }

    /// Whether nothing denies so far, but the proxy has checks left that could.
    pub(crate) fn is_open(&self) -> bool {
        self.is_allowed() && !self.open.is_empty()
    }

    pub(crate) fn needs(&self) -> Needs {
        let mut all = self.permissions.clone();
        for name in &self.any_of {
            if let Some(at) = all.iter().rposition(|other| other == name) {
                all.remove(at);
            }
        }
        Needs { all, any: self.any_of.clone() }
    }

    pub(crate) fn granted(reason: impl ToString, granting_rules: &[Basis]) -> Self {
        let cite = |basis: &Basis| match basis {
            Basis::Grant(role, grant) => Some(Cited::new(Some(&role.name), grant, &grant.permission.place)),
            Basis::Scope(_) => None,
        };
        Self { rules: granting_rules.iter().filter_map(cite).collect(), ..Self::allow(reason) }
    }
}

impl Needs {
    pub(crate) fn of(route: &Route) -> Self {
        let Access::Guarded { all, any } = &route.access else { return Self::default() };
        let [mut all, mut any] = [all, any].map(|names| Vec::from_iter(names.iter().map(|name| name.value.clone())));
        if any.len() == 1 {
            all.append(&mut any);
        }
        Self { all, any }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty() && self.any.is_empty()
    }
}

impl fmt::Display for Needs {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (all, any) = (self.all.join(", "), self.any.join(", "));
        match (all.is_empty(), any.is_empty()) {
            (_, true) => out.write_str(&all),
            (true, false) => write!(out, "any of {any}"),
            (false, false) => write!(out, "{all}, and any of {any}"),
        }
    }
}

impl HeldRole {
    pub(super) fn all_of(principal: &Principal) -> Vec<Self> {
        principal.roles().map(|(role, via)| Self { name: role.name.value.clone(), via: via.to_string() }).collect()
    }
}

impl Cited {
    pub(crate) fn new(role: Option<&String>, rule: impl ToString, place: &Place) -> Self {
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
        let verdict = if self.is_allowed() { "allow" } else { "deny" };
        writeln!(out, "{verdict}: {}", plain(&self.reason))?;
        let mode = match (self.shadow, self.decision) {
            (false, _) => "",
            (true, _) if self.forwarded => ", in shadow mode: the proxy forwards this all the same",
            (true, Decision::Deny) if self.route.is_some() => ", in shadow mode, which enforces this denial",
            (true, _) => ", in shadow mode: its policy is not enforced",
        };
        let served = if self.forward_auth_only { ", served by forward-auth alone" } else { "" };
        let mut line = |label: &str, text: String| writeln!(out, "  {label:<8} {}", plain(&text));
        self.api.iter().try_for_each(|api| line("api", format!("{api}{served}{mode}")))?;
        self.last_seen.iter().try_for_each(|time| line("caller", format!("as last seen at {time:.0}")))?;
        self.route.iter().try_for_each(|route| line("route", format!("{} ({})", route.rule, route.place)))?;
        if !self.permissions.is_empty() {
            let on = self.resource.as_ref().map(|resource| format!(" on {resource}")).unwrap_or_default();
            line("needs", format!("{}{on}", self.needs()))?;
        }
        if !self.tenants.is_empty() {
            line("tenants", self.tenants.join(", "))?;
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
