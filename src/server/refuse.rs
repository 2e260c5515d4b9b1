//! The one exit for a request that is not allowed: it is recorded, and worded for the API's clients.

use std::fmt::Display;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Response};

use super::arrival::text;
use super::body::Body;
use super::cors;
use super::entry::Entry;
use super::refusal::Refusal;
use super::scene::Scene;
use crate::config::{Api, ErrorBody};
use crate::gate::Denial;

impl<'a> Scene<'a> {
    /// For a request that has no route, and perhaps no API.
    pub(super) fn refuse_unrouted(self, (api, refusal): (Option<&'a Api>, Refusal)) -> Box<Response<Body>> {
        Self { api, ..self }.refuse(&refusal)
    }

    /// Records a refusal and words it for the API's clients.
    pub(super) fn refuse(&self, refusal: &Refusal) -> Box<Response<Body>> {
        self.record_denial(refusal, "");
        self.answer(refusal)
    }

    /// Records that an open response is closed, because its request would now be refused.
    pub(super) fn cut_off(&self, refusal: &Refusal) {
        self.record_denial(refusal, "an open stream was closed");
    }

    fn record_denial(&self, refusal: &Refusal, message: &str) {
        let user = self.caller().map(|caller| caller.user.as_str());
        if !self.worker.journal.trail().admits_denial(refusal.event(), user, text(Some(&self.facts.address))) {
            return;
        }
        let (permission, notes) = match refusal {
            Refusal::Denied(Denial::Lacks { needed, .. }) => {
                (Some(*needed), self.caller().map(|caller| caller.notes.as_slice()))
            }
            _ => (self.main_permission(), None),
        };
        let reason = std::fmt::from_fn(|f| {
            refusal.fmt(f)?;
            notes.into_iter().flatten().try_for_each(|note| write!(f, "; {note}"))
        });
        self.write(
            &Entry {
                event: refusal.event(),
                message,
                status: Some(refusal.status()),
                reason: &reason,
                permission,
                permit: None,
                new_id: None,
            },
            false,
        );
    }

    pub(super) fn answer(&self, refusal: &Refusal) -> Box<Response<Body>> {
        let (id, generic) = (text(Some(&self.facts.id)), ErrorBody::default());
        let shape = self.api.map_or(&generic, |api| &api.error_body);
        let (content_type, body) = shape.fill(refusal.status(), &refusal.for_caller(), id);
        let mut response = Response::new(Bytes::from(body).into());
        *response.status_mut() = refusal.status();
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.extend(refusal.challenge().map(|challenge| (WWW_AUTHENTICATE, HeaderValue::from_static(challenge))));
        match (self.api, self.request) {
            (Some(api), Some(request)) if api.cors_origins.is_empty() => {
                cors::expose_refusal(request, self.facts, headers)
            }
            (Some(api), _) => drop(cors::admit(api, self.facts, headers)),
            (None, _) => {}
        }
        Box::new(response)
    }
}
