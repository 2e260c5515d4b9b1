//! What is known of a request so far. Each step of its way adds to it.

use super::arrival::Facts;
use super::state::{Snapshot, Worker};
use crate::caller::Caller;
use crate::config::Api;
use crate::filter::Filter;
use crate::gate::{Findings, Routed};
use crate::policy::Standing;
use crate::route::{Access, Category};

#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    pub(super) worker: &'a Worker,
    pub(super) snapshot: &'a Snapshot,
    pub(super) facts: &'a Facts,
    pub(super) api: Option<&'a Api>,
    pub(super) request: Option<&'a Routed<'a>>,
    pub(super) standing: Option<&'a Standing<'a>>,
    pub(super) findings: Option<&'a Findings>,
    /// The filter that limits a request which policy has allowed so far.
    pub(super) restriction: Option<&'a Filter>,
}

impl<'a> Scene<'a> {
    pub(super) fn new(worker: &'a Worker, snapshot: &'a Snapshot, facts: &'a Facts) -> Self {
        Self { worker, snapshot, facts, api: None, request: None, standing: None, findings: None, restriction: None }
    }

    pub(super) fn at(self, api: &'a Api) -> Self {
        Self { api: Some(api), ..self }
    }

    pub(super) fn routed(self, request: &'a Routed<'a>) -> Self {
        Self { request: Some(request), ..self }
    }

    pub(super) fn by(self, standing: &'a Standing<'a>) -> Self {
        Self { standing: Some(standing), ..self }
    }

    pub(super) fn with(self, findings: &'a Findings) -> Self {
        Self { findings: Some(findings), ..self }
    }

    pub(super) fn caller(&self) -> Option<&'a Caller> {
        self.standing?.caller()
    }

    pub(super) fn category(&self) -> Category {
        let route = self.request.and_then(Routed::route);
        route.map_or_else(|| Category::of(&self.facts.method), |route| route.category(&self.facts.method))
    }

    /// The one that a record names. Where permissions stack, the last is the route's own.
    pub(super) fn main_permission(&self) -> Option<&'a str> {
        let Access::Guarded { all, any } = &self.request?.route()?.access else { return None };
        let found = || self.findings?.checks.first().map(|check| check.permission.as_str());
        all.last().map(|name| name.as_str()).or_else(found).or(any.first().map(|name| name.as_str()))
    }
}
