//! An allowed request, from its first audit record to its last.

use http::{Response, StatusCode};

use super::arrival::{Facts, text};
use super::body::Body;
use super::cors;
use super::entry::Entry;
use super::refusal::Refusal;
use super::scene::Scene;
use crate::gate::{Findings, Permit};
use crate::inspect::Stop;
use crate::route::Category;
use crate::upstream::Client;

/// An allowed request whose outcome is still to be recorded. If it is dropped, the client has left.
#[must_use]
pub(super) struct Ticket<'a> {
    scene: Scene<'a>,
    permit: &'a Permit<'a>,
    is_due: bool,
}

impl<'a> Ticket<'a> {
    /// A change is on record before this returns, and so before the upstream hears of it.
    pub(super) fn admit(scene: Scene<'a>, permit: &'a Permit<'a>) -> Result<Self, Box<Response<Body>>> {
        let category = scene.category();
        let is_watched = || permit.standing().roles().any(|(role, _)| role.audit_reads);
        let is_due =
            scene.snapshot.config.audit.categories.contains(&category) || (category == Category::Read && is_watched());
        if is_due && !scene.worker.journal.trail().is_writable() {
            return Err(scene.answer(&Refusal::CannotAudit));
        }
        let mut ticket = Self { scene, permit, is_due };
        if is_due && category != Category::Read && !scene.write(&ticket.entry("request-allowed", "", None), true) {
            return Err(ticket.end_in(&Refusal::CannotAudit));
        }
        Ok(ticket)
    }

    pub(super) fn permit(&self) -> &'a Permit<'a> {
        self.permit
    }

    pub(super) fn facts(&self) -> &'a Facts {
        self.scene.facts
    }

    pub(super) fn findings(&self) -> Option<&'a Findings> {
        self.scene.findings
    }

    pub(super) fn client(&self) -> &'a Client {
        &self.scene.worker.client
    }

    /// Records the upstream's answer. `new_id` names the object that the request made.
    pub(super) fn close<B>(mut self, mut response: Response<B>, new_id: Option<&str>) -> Response<B> {
        self.scene.api.map(|api| cors::admit(api, self.scene.facts, response.headers_mut()));
        let status = response.status();
        let own_event = self.permit.route().traits.event.as_deref();
        let event = match self.scene.category() {
            _ if status.is_client_error() || status.is_server_error() => "request-failed",
            Category::Read => own_event.unwrap_or("request-served"),
            _ => own_event.unwrap_or("request-completed"),
        };
        self.record(&Entry { new_id, ..self.entry(event, "", Some(status)) });
        response
    }

    pub(super) fn fail(mut self, stop: Stop) -> Box<Response<Body>> {
        if let Stop::Upstream(error) = &stop {
            tracing::warn!(
                "request {} to the upstream of `{}`: {error}",
                text(Some(&self.scene.facts.id)),
                self.permit.request().gate().name
            );
        }
        self.end_in(&stop.into())
    }

    fn end_in(&mut self, refusal: &Refusal) -> Box<Response<Body>> {
        self.record(&self.entry("request-failed", &refusal.to_string(), Some(refusal.status())));
        self.scene.answer(refusal)
    }

    fn record(&mut self, entry: &Entry) {
        if std::mem::take(&mut self.is_due) {
            self.scene.write(entry, false);
        }
    }

    fn entry<'e>(&self, event: &'e str, message: &'e str, status: Option<StatusCode>) -> Entry<'e>
    where
        'a: 'e,
    {
        let permission = self.scene.main_permission();
        Entry { event, message, status, reason: self.permit, permission, permit: Some(self.permit), new_id: None }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if self.is_due {
            self.record(&self.entry("request-failed", "the connection ended before the upstream answered", None));
        }
    }
}
