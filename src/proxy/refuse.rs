//! The one exit for a request that is not allowed: it is recorded, and answered.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};

use super::authenticate::sign_in;
use super::body::Refused;
use super::context::RequestContext;
use super::counters::Verdict;
use super::layers::GatewayRefusal;
use super::record::Entry;
use super::request::text;
use super::routing::likely_api;
use super::{forward_auth, refusal_page};
use crate::authorize::Rejected;
use crate::config::{ErrorBody, ListenerKind};
use crate::enforce::Refusal;

impl RequestContext<'_> {
    /// For a request that has no route, and perhaps no API.
    pub(super) fn refuse_unrouted(self, refusal: &Refusal) -> Refused {
        let api = likely_api(self.snapshot, self.info).filter(|_| !matches!(refusal, Refusal::NoApi));
        Self { api, ..self }.refuse(refusal)
    }

    pub(super) fn reject(
        &self,
        Rejected { refusal, resolved, so_far, tenants, requested_tenants, .. }: &Rejected,
    ) -> Refused {
        let restriction = so_far.as_ref().and_then(|(_, row_filter)| row_filter.filter());
        let requested_tenants = requested_tenants.as_deref();
        RequestContext { resolved: resolved.as_ref(), restriction, tenants, requested_tenants, ..*self }.refuse(refusal)
    }

    /// Records a refusal and answers in the error format of the API, or a browser with a page.
    pub(super) fn refuse(&self, refusal: &Refusal) -> Refused {
        self.with_owner(refusal).count(Verdict::Deny, Some(self.status(refusal)));
        self.record_denial(refusal, "");
        self.answer(refusal)
    }

    /// Records that an open response is closed, because its request would now be refused.
    pub(super) fn cut_off(&self, refusal: &Refusal) {
        Self { stage: Some("stream"), ..*self }.record_denial(refusal, "an open stream was closed");
    }

    pub(super) fn status(&self, refusal: &Refusal) -> StatusCode {
        match self.info.listener_kind {
            ListenerKind::ForwardAuth => forward_auth::status(refusal, &self.snapshot.config.server),
            ListenerKind::Proxy | ListenerKind::Admin => refusal.status(),
        }
    }

    fn record_denial(&self, refusal: &Refusal, message: &str) {
        let (context, address) = (self.with_owner(refusal), text(Some(&self.info.address)));
        let api = self.api.map(|api| api.gate.name.as_str());
        if !self.worker.records.trail().admits_denial(refusal.event(), api, context.user().as_deref(), address) {
            return;
        }
        let context = RequestContext { lacking: refusal.lacking(), stage: self.stage.or(refusal.stage()), ..context };
        context.write(&Entry { message, status: Some(self.status(refusal)), ..Entry::new(refusal.event(), refusal) });
    }

    pub(super) fn answer(&self, refusal: &Refusal) -> Refused {
        let (id, status, message) = (text(Some(&self.info.id)), self.status(refusal), refusal.for_caller());
        if let Some(page) = self.wants_page.then(|| sign_in::refusal_page(self, status, &message)).flatten() {
            return Box::new(page);
        }
        let mut response = refusal_page::render(self, status, &message).unwrap_or_else(|| {
            let generic = ErrorBody::default();
            let (content_type, body) = self.api.map_or(&generic, |api| &api.error_body).fill(status, &message, id);
            let mut response = Response::new(Bytes::from(body).into());
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
            response
        });
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static(refusal.challenge()));
        }
        headers.extend(refusal.retry_after().map(|seconds| (RETRY_AFTER, seconds.into())));
        if self.info.origin.is_some() {
            response.extensions_mut().insert(GatewayRefusal);
        }
        Box::new(response)
    }
}
