//! What is known of a request so far. Each step of the pipeline adds to it.

use std::borrow::Cow;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};

use super::counters::Verdict;
use super::login_name::LoginName;
use super::request::RequestInfo;
use super::state::{Snapshot, Worker};
use crate::config::{Api, ListenerKind};
use crate::enforce::Refusal;
use crate::engine::caller::Caller;
use crate::engine::filter::Filter;
use crate::engine::gate::{ResolvedAttributes, Routed};
use crate::engine::policy::Principal;
use crate::engine::route::{Access, Category};
use crate::source::lock;

#[derive(Clone, Copy)]
pub(super) struct RequestContext<'a> {
    pub(super) worker: &'a Arc<Worker>,
    pub(super) snapshot: &'a Snapshot,
    pub(super) info: &'a RequestInfo,
    pub(super) api: Option<&'a Api>,
    pub(super) request: Option<&'a Routed<'a>>,
    pub(super) principal: Option<&'a Principal<'a>>,
    /// The name that came with a password, where there is no caller.
    pub(super) login_name: Option<&'a LoginName>,
    /// Whose credential it is, where that is genuine and was refused all the same.
    pub(super) owner: Option<&'a Caller>,
    pub(super) resolved: Option<&'a ResolvedAttributes>,
    /// The filter that limits a request which policy has allowed so far.
    pub(super) restriction: Option<&'a Filter>,
    /// The tenants in which it has, and what the client put into the tenant header.
    pub(super) tenants: &'a [String],
    pub(super) requested_tenants: Option<&'a str>,
    /// Of a denial: the permission that the caller lacks, and what denied if not the decision itself.
    pub(super) lacking: Option<&'a str>,
    pub(super) stage: Option<&'static str>,
    /// A browser is going to a page of an API at which it can sign in, and brings no credential of its own.
    pub(super) wants_page: bool,
}

impl<'a> RequestContext<'a> {
    pub(super) fn new(worker: &'a Arc<Worker>, snapshot: &'a Snapshot, info: &'a RequestInfo) -> Self {
        let (api, request, principal, resolved, restriction, lacking, stage, wants_page) = Default::default();
        Self {
            worker,
            snapshot,
            info,
            api,
            request,
            principal,
            login_name: None,
            owner: None,
            resolved,
            restriction,
            tenants: &[],
            requested_tenants: None,
            lacking,
            stage,
            wants_page,
        }
    }

    pub(super) fn with_api(self, api: &'a Api) -> Self {
        Self { api: Some(api), ..self }
    }

    pub(super) fn routed(self, request: &'a Routed<'a>) -> Self {
        Self { request: Some(request), ..self }
    }

    pub(super) fn with_principal(self, principal: &'a Principal<'a>) -> Self {
        Self { principal: Some(principal), ..self }
    }

    pub(super) fn with_owner(self, refusal: &'a Refusal) -> Self {
        Self { owner: refusal.owner(), ..self }
    }

    pub(super) fn for_client(self, headers: &HeaderMap) -> Self {
        let may_sign_in =
            self.api.is_some_and(|api| api.signs_in) && self.info.listener_kind != ListenerKind::ForwardAuth;
        Self { wants_page: may_sign_in && self.info.is_navigation && !headers.contains_key(AUTHORIZATION), ..self }
    }

    /// Adds the request to the metrics and the traces. Probes and the console's pages would drown the APIs' own.
    pub(super) fn count(&self, verdict: Verdict, status: Option<StatusCode>) {
        let is_console = self.info.listener_kind == ListenerKind::Admin;
        let api = self.api.map_or("", |api| &api.gate.name);
        if !is_console || verdict != Verdict::Allow {
            lock(&self.worker.counts).add(api, verdict, status, self.info.arrived.elapsed());
        }
        if self.snapshot.config.tracing.is_some() {
            self.end_span(verdict, status);
        }
        // Everyone who opens the console is denied once, before they sign in.
        if verdict != Verdict::Allow
            && let Some(user) = self.user().or((!is_console).then(Cow::default))
        {
            let route = self.request.and_then(Routed::route).map_or("", |route| route.pattern.as_str());
            self.worker.state.counters.add_denial(verdict == Verdict::Shadow, api, &user, route);
        }
    }

    /// The name of the caller, or of the owner of a refused credential. It is never one that was only claimed.
    pub(super) fn user(&self) -> Option<Cow<'a, str>> {
        let of_owner = || self.api?.gate.policy.principal(Some(self.owner?)).user();
        self.principal.and_then(Principal::user).or_else(of_owner)
    }

    pub(super) fn caller(&self) -> Option<&'a Caller> {
        self.principal?.caller()
    }

    pub(super) fn category(&self) -> Category {
        let route = self.request.and_then(Routed::route);
        route.map_or_else(|| Category::of(&self.info.method), |route| route.category(&self.info.method))
    }

    /// Every permission that the request needs, if it needs more than one.
    pub(super) fn all_permissions(&self) -> Vec<&'a str> {
        let Some(Access::Guarded { all, .. }) = self.request.and_then(Routed::route).map(|route| &route.access) else {
            return Vec::new();
        };
        let found = self.resolved.into_iter().flat_map(|found| &found.checks).map(|check| check.permission.as_str());
        let names = all.iter().map(|name| name.as_str()).chain(found);
        if names.clone().nth(1).is_none() {
            return Vec::new();
        }
        names.collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }

    /// The one that a record names. Where permissions stack, the last is the route's own.
    pub(super) fn main_permission(&self) -> Option<&'a str> {
        if self.lacking.is_some() {
            return self.lacking;
        }
        let Access::Guarded { all, any } = &self.request?.route()?.access else { return None };
        let found = || self.resolved?.checks.first().map(|check| check.permission.as_str());
        all.last().map(|name| name.as_str()).or_else(found).or(any.first().map(|name| name.as_str()))
    }
}
