//! The messages of OTLP. They have only the fields that are used, under OpenTelemetry's numbers.

use bytes::Bytes;
use prost::Message;

pub(super) const KIND_SERVER: i32 = 2;
pub(super) const STATUS_ERROR: i32 = 2;
/// In a span's `flags`: it is known whether the parent is in another process, and it is.
pub(super) const HAS_IS_REMOTE: u32 = 0x100;
pub(super) const IS_REMOTE: u32 = 0x200;

#[derive(Message)]
struct ExportRequest {
    #[prost(message, tag = "1")]
    resource_spans: Option<ResourceSpans>,
}

#[derive(Message)]
struct ResourceSpans {
    #[prost(message, tag = "1")]
    resource: Option<Resource>,
    #[prost(message, tag = "2")]
    scope_spans: Option<ScopeSpans>,
}

#[derive(Message)]
struct Resource {
    #[prost(message, repeated, tag = "1")]
    attributes: Vec<KeyValue>,
}

#[derive(Message)]
struct ScopeSpans {
    #[prost(message, tag = "1")]
    scope: Option<Scope>,
    /// Each is an encoded [`Span`], which on the wire is the same.
    #[prost(bytes = "bytes", repeated, tag = "2")]
    spans: Vec<Bytes>,
}

#[derive(Message)]
struct Scope {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    version: String,
}

#[derive(Message)]
pub(super) struct Span {
    #[prost(bytes, tag = "1")]
    pub(super) trace_id: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub(super) span_id: Vec<u8>,
    #[prost(bytes, tag = "4")]
    pub(super) parent_span_id: Vec<u8>,
    #[prost(string, tag = "5")]
    pub(super) name: String,
    #[prost(int32, tag = "6")]
    pub(super) kind: i32,
    #[prost(fixed64, tag = "7")]
    pub(super) start_time_unix_nano: u64,
    #[prost(fixed64, tag = "8")]
    pub(super) end_time_unix_nano: u64,
    #[prost(message, repeated, tag = "9")]
    pub(super) attributes: Vec<KeyValue>,
    #[prost(message, tag = "15")]
    pub(super) status: Option<Status>,
    #[prost(fixed32, tag = "16")]
    pub(super) flags: u32,
}

#[derive(Message)]
pub(super) struct Status {
    #[prost(int32, tag = "3")]
    pub(super) code: i32,
}

#[derive(Message)]
pub(super) struct KeyValue {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(message, tag = "2")]
    value: Option<AnyValue>,
}

#[derive(Message)]
struct AnyValue {
    #[prost(string, optional, tag = "1")]
    text: Option<String>,
    #[prost(int64, optional, tag = "3")]
    number: Option<i64>,
}

#[derive(Message)]
struct ExportResponse {
    #[prost(message, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

#[derive(Message)]
struct PartialSuccess {
    #[prost(int64, tag = "1")]
    rejected_spans: i64,
}

impl KeyValue {
    pub(super) fn text(key: &str, text: &str) -> Self {
        Self { key: key.into(), value: Some(AnyValue { text: Some(text.into()), number: None }) }
    }

    pub(super) fn number(key: &str, number: i64) -> Self {
        Self { key: key.into(), value: Some(AnyValue { text: None, number: Some(number) }) }
    }
}

pub(super) fn export_request(service_name: &str, spans: &[Bytes]) -> Bytes {
    let version = env!("CARGO_PKG_VERSION");
    let attributes = vec![KeyValue::text("service.name", service_name), KeyValue::text("service.version", version)];
    let scope = Some(Scope { name: "scopegate".into(), version: version.into() });
    let (resource, scope_spans) = (Some(Resource { attributes }), Some(ScopeSpans { scope, spans: spans.into() }));
    let resource_spans = (!spans.is_empty()).then_some(ResourceSpans { resource, scope_spans });
    ExportRequest { resource_spans }.encode_to_vec().into()
}

/// How many spans a receiver has left out of an export that it took.
pub(super) fn rejected_spans(response: Bytes) -> usize {
    let partial = ExportResponse::decode(response).ok().and_then(|response| response.partial_success);
    partial.and_then(|partial| partial.rejected_spans.try_into().ok()).unwrap_or(0)
}
