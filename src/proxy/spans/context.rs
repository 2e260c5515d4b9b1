//! A request's place in a trace, by W3C Trace Context.

use aws_lc_rs::digest::{SHA256, digest};
use http::{HeaderMap, HeaderName};

use crate::proxy::request::{RequestInfo, header_value, text};
use crate::source::hex;
use crate::upstream::is_withheld;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const SAMPLED: u8 = 1;
/// The trace's id is random. The flag belongs to that id, and so is passed on.
const RANDOM: u8 = 2;
/// Of a `traceparent` of version 00. A later version may add fields.
const LENGTH: usize = 55;

pub(crate) struct SpanContext {
    pub(crate) trace_id: [u8; 16],
    pub(crate) id: [u8; 8],
    pub(super) parent: Option<[u8; 8]>,
    pub(super) flags: u8,
}

impl SpanContext {
    /// All that is random comes from the request's own id, which no client chooses. So each step of the pipeline finds
    /// the same, and a request carries nothing for tracing.
    ///
    /// Only an authenticated caller decides whether a request is sampled, here and at the upstream.
    pub(super) fn of(info: &RequestInfo, sample: f64, is_authenticated: bool) -> Option<Self> {
        let random = digest(&SHA256, info.id.as_bytes());
        let (trace_id, rest) = random.as_ref().split_first_chunk()?;
        let (id, rest) = rest.split_first_chunk()?;
        let is_drawn = f64::from(u32::from_be_bytes(*rest.first_chunk()?)) < sample * 2_f64.powi(32);
        let own = Self { trace_id: *trace_id, id: *id, parent: None, flags: u8::from(is_drawn) };
        let Some((trace_id, parent, theirs)) = parent(info) else { return Some(own) };
        let flags = (theirs & RANDOM) | if is_authenticated { theirs & SAMPLED } else { own.flags };
        Some(Self { trace_id, parent: Some(parent), flags, ..own })
    }

    pub(crate) fn is_sampled(&self) -> bool {
        self.flags & SAMPLED != 0
    }

    /// Makes this span the parent of the upstream's, unless the API strips the header.
    pub(crate) fn pass_on(&self, headers: &mut HeaderMap, stripped: &[String]) {
        if self.parent.is_none() {
            headers.remove("tracestate");
        }
        if !is_withheld(TRACEPARENT.as_str(), stripped) {
            let value = format!("00-{}-{}-{:02x}", hex(&self.trace_id), hex(&self.id), self.flags);
            headers.insert(TRACEPARENT, header_value(&value));
        }
    }
}

/// The trace, the span and the flags of a valid `traceparent`.
fn parent(info: &RequestInfo) -> Option<([u8; 16], [u8; 8], u8)> {
    let ((trace, span), whole) = (info.trace_ids()?, text(info.trace.as_ref()));
    let flags = whole.get(LENGTH - 2..LENGTH).filter(|_| whole.len() == LENGTH || !whole.starts_with("00"))?;
    let (trace, span) = (u128::from_str_radix(trace, 16).ok()?, u64::from_str_radix(span, 16).ok()?);
    Some((trace.to_be_bytes(), span.to_be_bytes(), u8::from_str_radix(flags, 16).ok()?))
}
