//! POSTs spans in batches, from the main thread. A request only adds to a queue, and where that is full its span is
//! dropped.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER, USER_AGENT};
use http::{HeaderValue, Request};
use http_body_util::{BodyExt, Limited};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::otlp;
use crate::config::Tracing;
use crate::proxy::state::State;
use crate::source::lock;
use crate::upstream::{Client, RequestBody, UpstreamError};

/// Those without a credential get half of the room, so that a flood of them leaves some for the others.
const MAX_QUEUED: usize = 8192;
const MAX_BATCH: usize = 512;
/// How long a span waits for others to fill its batch.
const BATCH_DELAY: Duration = Duration::from_secs(1);
const POST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// The pause after each failure that may pass. A batch that fails once more is dropped.
const RETRY_DELAYS: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(2), Duration::from_secs(4)];
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// How long spans are still sent after the last request.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct SpanQueue {
    encoded: Mutex<VecDeque<Bytes>>,
    /// The queue has got its first span, or a whole batch.
    grown: Notify,
    pub(crate) exported: AtomicU64,
    pub(crate) dropped: AtomicU64,
}

struct Exporter<'a> {
    state: &'a State,
    client: Client,
    swept: Instant,
    /// What is being sent. It is kept here, so that it outlasts the end of serving.
    batch: Vec<Bytes>,
    is_failing: bool,
}

struct Failure {
    cause: String,
    /// The least time to wait, if the export may be tried again.
    retry_after: Option<Duration>,
}

impl SpanQueue {
    pub(super) fn push(&self, span: Bytes, is_authenticated: bool) {
        let mut queue = lock(&self.encoded);
        if queue.len() >= if is_authenticated { MAX_QUEUED } else { MAX_QUEUED / 2 } {
            self.dropped.fetch_add(1, Relaxed);
            return;
        }
        queue.push_back(span);
        if [1, MAX_BATCH].contains(&queue.len()) {
            self.grown.notify_one();
        }
    }

    fn len(&self) -> usize {
        lock(&self.encoded).len()
    }

    async fn until_it_has(&self, spans: usize) {
        while self.len() < spans {
            self.grown.notified().await;
        }
    }
}

/// Sends spans while `serving` runs, and then what is left. Where there are none, it is never woken.
pub(crate) async fn export_during(serving: impl Future<Output = ()>, state: &State) {
    let mut exporter =
        Exporter { state, client: Client::default(), swept: Instant::now(), batch: Vec::new(), is_failing: false };
    let exporting = async {
        loop {
            state.spans.until_it_has(1).await;
            let _ = timeout(BATCH_DELAY, state.spans.until_it_has(MAX_BATCH)).await;
            exporter.send_batch(&RETRY_DELAYS).await;
        }
    };
    tokio::select! {
        () = serving => {}
        () = exporting => {}
    }
    let flushing = async {
        while !exporter.batch.is_empty() || state.spans.len() > 0 {
            exporter.send_batch(&[]).await;
        }
    };
    if timeout(SHUTDOWN_TIMEOUT, flushing).await.is_err() {
        tracing::warn!("some spans were not sent before the end");
    }
}

/// An export with no spans, which a receiver answers like any other.
pub(crate) async fn export_nothing(settings: &Tracing, client: &Client) -> Result<(), String> {
    post(settings, client, &[]).await.map(drop).map_err(|failure| failure.cause)
}

impl Exporter<'_> {
    async fn send_batch(&mut self, retry_delays: &[Duration]) {
        let queue = &self.state.spans;
        if self.batch.is_empty() {
            let mut encoded = lock(&queue.encoded);
            let count = encoded.len().min(MAX_BATCH);
            self.batch.extend(encoded.drain(..count));
        }
        if self.swept.elapsed() > SWEEP_INTERVAL {
            self.swept = Instant::now();
            self.client.sweep();
        }
        let mut delays = retry_delays.iter();
        let lost = loop {
            let config = self.state.config();
            let Some(settings) = &config.tracing else { break self.batch.len() };
            let outcome = post(settings, &self.client, &self.batch).await;
            let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
            let Failure { cause, retry_after } = match outcome {
                Ok(rejected) => break rejected.min(self.batch.len()),
                Err(failure) => failure,
            };
            if !was_failing {
                tracing::warn!("cannot send spans to {}, so some may be dropped: {cause}", settings.url);
            }
            drop(config);
            let Some((least, delay)) = retry_after.zip(delays.next()) else { break self.batch.len() };
            sleep(least.max(*delay)).await;
        };
        queue.dropped.fetch_add(lost as u64, Relaxed);
        queue.exported.fetch_add((self.batch.len() - lost) as u64, Relaxed);
        self.batch.clear();
    }
}

/// Returns how many of the spans the receiver has rejected.
async fn post(settings: &Tracing, client: &Client, spans: &[Bytes]) -> Result<usize, Failure> {
    let body = RequestBody::Whole(otlp::export_request(&settings.service_name, spans));
    let request = Request::post(settings.target()).header(USER_AGENT, "scopegate").body(body);
    let mut request = request.map_err(|error| Failure { cause: error.to_string(), retry_after: None })?;
    request.headers_mut().extend(settings.headers.clone());
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
    let exchange = async {
        let (head, body) = client.send(&settings.url, request, false).await?.into_parts();
        Ok((head, Limited::new(body, MAX_ANSWER_BYTES).collect().await.unwrap_or_default().to_bytes()))
    };
    let answer = timeout(POST_TIMEOUT, exchange).await.unwrap_or(Err(UpstreamError::Timeout));
    let (head, body) =
        answer.map_err(|error| Failure { cause: error.to_string(), retry_after: Some(Duration::ZERO) })?;
    if head.status.is_success() {
        if head.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) {
            return Err(Failure {
                cause: "it answered with a web page, so it is no OTLP receiver".into(),
                retry_after: None,
            });
        }
        return Ok(otlp::rejected_spans(body));
    }
    let seconds = head.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    let pause = Duration::from_secs(seconds.unwrap_or(0)).min(MAX_RETRY_AFTER);
    let retry_after = [429, 502, 503, 504].contains(&head.status.as_u16()).then_some(pause);
    Err(Failure { cause: format!("it answered {}", head.status), retry_after })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_is_bounded_and_keeps_room_for_those_with_a_credential() {
        let queue = SpanQueue::default();
        for (is_authenticated, queued, dropped) in [(false, 4096, 5904), (true, 8192, 11_808)] {
            (0..10_000).for_each(|_| queue.push(Bytes::new(), is_authenticated));
            assert_eq!((queue.len(), queue.dropped.load(Relaxed)), (queued, dropped));
        }
    }
}
