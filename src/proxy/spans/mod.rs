//! One span for each request that is decided, by OpenTelemetry's conventions for an HTTP server.
//!
//! Of what a client sends, a span holds the ids of its trace, a known method and a routed path. Who called, and why they
//! were refused, is in the audit record with the span's `scopegate.request_id`.

mod context;
mod export;
mod otlp;

use std::time::{SystemTime, UNIX_EPOCH};

use http::StatusCode;
use prost::Message;

pub(crate) use export::export_nothing;
pub(super) use export::{SpanQueue, export_during};

use super::context::RequestContext;
use super::counters::Verdict;
use super::request::text;
use crate::config::ListenerKind;
use crate::engine::gate::Routed;
use context::SpanContext;
use otlp::{KeyValue, Span, Status};

const KNOWN_METHODS: [&str; 9] = ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "TRACE"];
const MAX_VALUE_BYTES: usize = 256;

impl RequestContext<'_> {
    /// `None` without `[tracing]`, and for the console and the probes.
    #[inline]
    pub(super) fn span(&self) -> Option<SpanContext> {
        let tracing =
            self.snapshot.config.tracing.as_ref().filter(|_| self.info.listener_kind != ListenerKind::Admin)?;
        SpanContext::of(self.info, tracing.sample, self.caller().is_some())
    }

    /// A span ends with the head of the answer. With no `status`, the client has left.
    #[inline(never)]
    pub(super) fn end_span(&self, verdict: Verdict, status: Option<StatusCode>) {
        let Some(context) = self.span().filter(SpanContext::is_sampled) else { return };
        let (info, routed) = (self.info, self.request.zip(self.request.and_then(Routed::matched)));
        let method = KNOWN_METHODS.into_iter().find(|known| *known == info.method.as_str());
        let route = routed.map(|(request, matched)| [&request.gate().prefix, matched.route.pattern.path()].concat());
        let path = routed.map(|(request, matched)| {
            let mut path = request.gate().prefix.clone();
            self.snapshot.config.redactor.routed_path(matched, request.path().as_str(), &mut path);
            path
        });
        let failure = status.filter(StatusCode::is_server_error);
        let texts = [
            ("http.request.method", Some(method.unwrap_or("_OTHER"))),
            ("http.route", route.as_deref()),
            ("url.scheme", Some(text(Some(&info.scheme)))),
            ("url.path", path.as_deref()),
            ("client.address", Some(text(Some(&info.address)))),
            ("error.type", failure.as_ref().map(StatusCode::as_str)),
            ("scopegate.decision", Some(verdict.as_str())),
            ("scopegate.api", self.api.map(|api| api.gate.name.as_str())),
            ("scopegate.permission", self.main_permission()),
            ("scopegate.listener", Some(info.listener_kind.name())),
            ("scopegate.policy", Some(self.snapshot.config.version.as_str())),
            ("scopegate.request_id", Some(text(Some(&info.id)))),
        ];
        let attribute = |(key, value): (&str, Option<&str>)| {
            Some(KeyValue::text(key, value?.get(..value?.floor_char_boundary(MAX_VALUE_BYTES))?))
        };
        let code = status.map(|status| KeyValue::number("http.response.status_code", status.as_u16().into()));
        let end = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let (method, origin) = (method.unwrap_or("HTTP"), context.parent.map_or(0, |_| otlp::IS_REMOTE));
        let span = Span {
            trace_id: context.trace_id.into(),
            span_id: context.id.into(),
            parent_span_id: context.parent.map(Vec::from).unwrap_or_default(),
            name: route.as_ref().map_or_else(|| method.into(), |route| format!("{method} {route}")),
            kind: otlp::KIND_SERVER,
            start_time_unix_nano: end.saturating_sub(info.arrived.elapsed()).as_nanos() as u64,
            end_time_unix_nano: end.as_nanos() as u64,
            attributes: texts.into_iter().filter_map(attribute).chain(code).collect(),
            status: failure.map(|_| Status { code: otlp::STATUS_ERROR }),
            flags: u32::from(context.flags) | otlp::HAS_IS_REMOTE | origin,
        };
        self.worker.state.spans.push(span.encode_to_vec().into(), self.caller().is_some());
    }
}
