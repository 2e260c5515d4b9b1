//! An allowed request, from its first audit record to its last.
//!
//! This module has no children, so nothing but [`audit`] can make an [`Audited`].

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};
use serde_json::Value;

use super::authenticate::Login;
use super::body::Refused;
use super::context::RequestContext;
use super::counters::Verdict;
use super::in_flight::InFlight;
use super::record::{Entry, MAX_ANONYMOUS_TEXT_BYTES, Sent, Touched};
use super::request::text;
use crate::audit::SummaryKey;
use crate::authorize::Enforced;
use crate::config::{Api, ListenerKind};
use crate::enforce::{FORM, InspectError, Refusal, ResponsePlan};
use crate::engine::gate::Permit;
use crate::engine::route::Category;
use crate::upstream::RequestBody;

const ALLOWED: &str = "request-allowed";
/// A bulk change's filter, or a read's query, is looked for in a body up to this size.
const MAX_FILTER_BYTES: usize = 1 << 20;
/// Of one of its fields, so much is recorded. More would let one caller use up the room for everybody's records.
const MAX_FIELD_BYTES: usize = 32 << 10;
/// Of the body of a read, so much is recorded of each field, and so much of all.
const MAX_QUERY_FIELD_BYTES: usize = 8 << 10;
const MAX_QUERY_BYTES: usize = 32 << 10;
const UNKNOWN_KIND: &str = "[not recorded: neither JSON nor a form]";

/// An enforced request that the audit trail has admitted. If it is dropped before its outcome is recorded, it records
/// that the client has left.
#[must_use]
pub struct Audited<'a> {
    context: RequestContext<'a>,
    enforced: Enforced<'a>,
    pub(super) login: Option<Box<Login<'a>>>,
    pub(super) in_flight: Option<InFlight>,
    sent: Option<Box<Sent>>,
    is_outcome_pending: bool,
    should_record: bool,
    is_start_written: bool,
    /// Whether it gets a record of its own and not a summary, if that had to be known before its outcome.
    has_own_record: Option<bool>,
}

/// A change is on record before this returns, and so before the upstream hears of it. Only a route with `ingest` does
/// not wait.
pub(super) async fn audit<'a>(
    context: RequestContext<'a>,
    mut enforced: Enforced<'a>,
    in_flight: Option<InFlight>,
) -> Result<Audited<'a>, Refused> {
    let (settings, category, permit) = (&context.snapshot.config.audit, context.category(), enforced.permit());
    // The console's own pages would fill the trail that they show.
    let is_chosen = settings.categories.contains(&category)
        && (context.info.listener_kind != ListenerKind::Admin || category != Category::Read);
    let is_watched = || category == Category::Read && permit.principal().has_audited_reads();
    let should_record =
        is_chosen || context.api.is_some_and(Api::is_shadow) || (is_watched() && !permit.request().is_public());
    let is_ingest = permit.request().is_ingest();
    let login = match Login::may_be(&context, &enforced) {
        true => Some(Box::pin(Login::begin(context, &mut enforced)).await?),
        false => None,
    };
    let (sent, is_start_written, has_own_record) = Default::default();
    let mut audited = Audited {
        context,
        enforced,
        login,
        in_flight,
        sent,
        is_outcome_pending: true,
        should_record,
        is_start_written,
        has_own_record,
    };
    if should_record && !context.worker.records.trail().is_writable() && !settings.fail_open && !is_ingest {
        audited.should_record = false;
        return Err(audited.end_in(&Refusal::CannotAudit));
    }
    match category {
        _ if !should_record => Ok(audited),
        Category::Read if audited.enforced.outgoing().has_body() => Box::pin(audited.keep_query()).await,
        Category::Read => Ok(audited),
        _ => Box::pin(audited.record_start()).await,
    }
}

impl<'a> Audited<'a> {
    pub(super) fn context(&self) -> RequestContext<'a> {
        self.context
    }

    pub(super) fn enforced(&self) -> &Enforced<'a> {
        &self.enforced
    }

    pub(super) fn permit(&self) -> &Permit<'a> {
        self.enforced.permit()
    }

    /// Takes out what is to be sent, together with what must be done to its reply.
    pub(super) fn take(&mut self) -> (HeaderMap, RequestBody, ResponsePlan) {
        self.enforced.take()
    }

    /// The whole body, for a request that the gateway serves itself.
    pub(super) async fn body(&mut self) -> Result<Bytes, InspectError> {
        self.enforced.body().await
    }

    /// Records the upstream's answer.
    pub(super) fn close<B>(mut self, response: Response<B>, touched: Touched) -> Response<B> {
        let status = response.status();
        let own_event = self.permit().route().options.event.as_deref();
        let event = match self.context.category() {
            _ if status.is_client_error() || status.is_server_error() => "request-failed",
            Category::Read => own_event.unwrap_or("request-served"),
            _ => own_event.unwrap_or("request-completed"),
        };
        self.end(event, "", Some(status), touched);
        response
    }

    /// Records that an ingress was told to forward the request. What came of that is never known.
    pub(super) fn hand_over(mut self) {
        self.should_record &= !self.is_start_written;
        self.end(ALLOWED, "", Some(StatusCode::OK), Touched::default());
    }

    pub(super) fn fail(mut self, error: InspectError) -> Refused {
        let (id, api) = (text(Some(&self.context.info.id)), &self.permit().request().gate().name);
        match &error {
            InspectError::Upstream(error) if !error.is_client_error() => {
                tracing::warn!("request {id} to the upstream of `{api}`: {error}")
            }
            InspectError::NoRoom(cause) => {
                tracing::warn!("request {id} to `{}` of `{api}`: {cause}", self.permit().route().pattern.as_str())
            }
            _ => {}
        }
        self.end_in(&error.into())
    }

    async fn record_start(mut self) -> Result<Self, Refused> {
        match self.read_sent().await {
            Ok(sent) => self.sent = sent,
            Err(error) => return Err(self.fail(error)),
        }
        let (records, may_fail) = (&self.context.worker.records, self.context.snapshot.config.audit.fail_open);
        if self.permit().request().is_ingest() {
            return Ok(self);
        }
        if !self.settle_own_record() {
            return Ok(self);
        }
        self.write(&self.entry(ALLOWED));
        self.is_start_written = true;
        let is_worth_the_wait = !may_fail || records.trail().is_writable();
        if (is_worth_the_wait && records.is_written().await) || may_fail {
            return Ok(self);
        }
        Err(self.end_in(&Refusal::CannotAudit))
    }

    fn settle_own_record(&mut self) -> bool {
        *self.has_own_record.insert(self.gets_a_record(ALLOWED))
    }

    /// The bodies of logins and of credentials are never recorded.
    fn has_secret_body(&self) -> bool {
        let options = &self.permit().route().options;
        let is_public = self.permit().request().is_public();
        options.credentials || options.login || self.context.category() == Category::Auth || is_public
    }

    /// A query that is posted is recorded as one in the URL would be.
    async fn keep_query(mut self) -> Result<Self, Refused> {
        if self.has_secret_body() || !self.settle_own_record() {
            return Ok(self);
        }
        match self.read_query().await {
            Ok(data) => self.sent = Some(Box::new(Sent { data, filter: Default::default() })),
            Err(error) => return Err(self.fail(error)),
        }
        Ok(self)
    }

    async fn read_query(&mut self) -> Result<String, InspectError> {
        let kind = self.enforced.outgoing().media_type();
        if kind.as_ref().is_some_and(|kind| kind != FORM && kind != "text/plain" && !kind.ends_with("json")) {
            return Ok(UNKNOWN_KIND.into());
        }
        let Some(body) = self.enforced.received(MAX_FILTER_BYTES).await? else {
            return Ok(format!("[not recorded: more than {MAX_FILTER_BYTES} bytes]"));
        };
        let Some(mut query) = self.context.snapshot.config.redactor.body(&body, kind.as_deref() == Some(FORM)) else {
            return Ok(UNKNOWN_KIND.into());
        };
        for field in query.as_object_mut().into_iter().flat_map(|fields| fields.values_mut()) {
            *field = abridged(field, MAX_QUERY_FIELD_BYTES);
        }
        let room = if self.context.caller().is_some() { MAX_QUERY_BYTES } else { MAX_ANONYMOUS_TEXT_BYTES };
        Ok(match abridged(&query, room) {
            Value::String(start) => start,
            whole => whole.to_string(),
        })
    }

    /// What is recorded of the body of a change.
    async fn read_sent(&mut self) -> Result<Option<Box<Sent>>, InspectError> {
        let (config, options) = (&self.context.snapshot.config, &self.permit().route().options);
        let room = if self.context.caller().is_some() { usize::MAX } else { MAX_ANONYMOUS_TEXT_BYTES };
        let shown = config.audit.bodies.filter(|_| !self.has_secret_body()).map(|size| size.min(room));
        let limit = shown.max((!options.filter_fields.is_empty()).then_some(MAX_FILTER_BYTES));
        let Some(limit) = limit.filter(|_| self.enforced.outgoing().has_body()) else { return Ok(None) };
        let body = self.enforced.received(limit).await?;
        let value = body.as_ref().and_then(|body| {
            config.redactor.body(body, self.enforced.outgoing().media_type().as_deref() == Some(FORM))
        });
        let data = match (shown, &body, shown.and(value.as_ref()).map(Value::to_string)) {
            (None, ..) => String::new(),
            (Some(limit), Some(body), Some(text)) if body.len() <= limit && text.len() <= 2 * limit => text,
            (Some(_), Some(_), None) => UNKNOWN_KIND.into(),
            (Some(limit), ..) => format!("[not recorded: more than {limit} bytes]"),
        };
        let field =
            |name: &String| Some((name.clone(), abridged(value.as_ref()?.get(name)?, room.min(MAX_FIELD_BYTES))));
        Ok(Some(Box::new(Sent { data, filter: options.filter_fields.iter().filter_map(field).collect() })))
    }

    fn end_in(&mut self, refusal: &Refusal) -> Refused {
        self.login.iter_mut().for_each(|login| login.cancel());
        self.end("request-failed", &refusal.to_string(), Some(self.context.status(refusal)), Touched::default());
        self.context.answer(refusal)
    }

    fn end(&mut self, event: &str, message: &str, status: Option<StatusCode>, touched: Touched) {
        self.is_outcome_pending = false;
        self.context.count(if self.permit().is_shadowed() { Verdict::Shadow } else { Verdict::Allow }, status);
        // A flood must not hide who has logged in.
        let logged_in = || self.login.as_ref().and_then(|login| login.user());
        let is_due = || self.has_own_record.unwrap_or_else(|| self.gets_a_record(event));
        let trail = self.context.worker.records.trail();
        let has_room = || !self.permit().request().is_ingest() || trail.admits_ingest();
        if self.should_record && (is_due() || logged_in().is_some_and(|user| trail.admits_login(user))) && has_room() {
            let status = status.filter(|_| event != ALLOWED);
            self.write(&Entry { message, status, touched, is_outcome: self.is_start_written, ..self.entry(event) });
        }
    }

    /// If not, the request is counted towards a summary.
    fn gets_a_record(&self, event: &str) -> bool {
        let (context, route) = (self.for_record(), self.permit().route());
        let is_summarized = route.options.summarize;
        if context.caller().is_some() && !is_summarized {
            return true;
        }
        let group = SummaryKey {
            event: event.into(),
            category: context.category(),
            verdict: if self.permit().is_shadowed() { Verdict::Shadow } else { Verdict::Allow }.as_str(),
            api: context.api.map(|api| api.gate.name.as_str().into()),
            endpoint: route.pattern.as_str().into(),
            permission: context.main_permission().map(Into::into),
            // A guest who may name any tenant must not get a summary for each.
            tenants: if context.caller().is_some() { context.tenants.into() } else { Default::default() },
        };
        let (trail, address) = (context.worker.records.trail(), text(Some(&context.info.address)));
        match is_summarized {
            true => trail.admits_samples(&group, self.permit().principal().user().as_deref(), address),
            false => trail.admits_anonymous(&group, address),
        }
    }

    fn write(&self, entry: &Entry) {
        self.for_record().write(entry);
    }

    fn for_record(&self) -> RequestContext<'_> {
        let shadowed = self.enforced.shadowed();
        RequestContext {
            login_name: self.login.as_ref().and_then(|login| login.name.as_ref()),
            resolved: self.enforced.resolved(),
            restriction: self.permit().row_filter().filter(),
            tenants: self.permit().tenants(),
            requested_tenants: self.enforced.requested_tenants(),
            lacking: shadowed.and_then(Refusal::lacking),
            stage: shadowed.and_then(Refusal::stage),
            ..self.context
        }
    }

    fn entry<'e>(&'e self, event: &'e str) -> Entry<'e> {
        Entry { permit: Some(self.permit()), sent: self.sent.as_deref(), ..Entry::new(event, self.permit()) }
    }
}

fn abridged(field: &Value, limit: usize) -> Value {
    let text = field.to_string();
    match text.get(..text.floor_char_boundary(limit)) {
        Some(start) if start.len() < text.len() => format!("[the start of {} bytes] {start}", text.len()).into(),
        _ => field.clone(),
    }
}

impl Drop for Audited<'_> {
    fn drop(&mut self) {
        if self.is_outcome_pending {
            self.end("request-failed", "the connection ended before the upstream answered", None, Touched::default());
        }
    }
}
