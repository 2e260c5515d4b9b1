//! POSTs each record to a URL, in order, without ever holding up a request.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode};
use tokio::sync::Notify;

use super::lock;
use crate::upstream::{Client, Endpoint};

/// While the collector is away, this much waits for it. Later records are only in the file.
const MAX_QUEUE_BYTES: usize = 8 << 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(crate) struct Collector {
    queue: Mutex<Queue>,
    has_records: Notify,
}

#[derive(Debug, Default)]
struct Queue {
    url: Option<Endpoint>,
    records: VecDeque<Bytes>,
    bytes: usize,
    dropped: u64,
}

impl Collector {
    pub(super) fn aim(&self, url: Option<Endpoint>) {
        let mut queue = lock(&self.queue);
        match url {
            Some(_) => queue.url = url,
            None => *queue = Queue::default(),
        }
    }

    pub(super) fn enqueue(&self, lines: &[u8]) {
        let mut queue = lock(&self.queue);
        if queue.url.is_none() {
            return;
        }
        for line in lines.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()) {
            if queue.bytes < MAX_QUEUE_BYTES {
                queue.bytes += line.len();
                queue.records.push_back(Bytes::copy_from_slice(line));
            } else {
                queue.dropped += 1;
            }
            self.has_records.notify_one();
        }
    }

    /// Runs for ever, and tries a record again until the collector takes it.
    pub(crate) async fn keep_delivering(&self, client: &Client) {
        let mut pause = Duration::ZERO;
        loop {
            match self.deliver(client).await {
                Ok(()) => {
                    pause = Duration::ZERO;
                    self.has_records.notified().await;
                }
                Err(cause) => {
                    if pause.is_zero() {
                        tracing::warn!("cannot POST audit records, and will keep trying: {cause}");
                    }
                    pause = (pause * 2).clamp(Duration::from_millis(250), LONGEST_PAUSE);
                    tokio::time::sleep(pause).await;
                }
            }
        }
    }

    /// Sends what is waiting, up to the first failure. Only one call may run at a time.
    pub(crate) async fn deliver(&self, client: &Client) -> Result<(), String> {
        while let Some((url, record)) = self.next() {
            let request = Request::post(url.path_and_query()).header("content-type", "application/json");
            match client.fetch(&url, request, record).await.map_err(|error| format!("{url}: {error}"))? {
                (status, _) if status.is_success() => {}
                // These speak of the one record, which would block all others for good.
                (
                    status @ (StatusCode::BAD_REQUEST
                    | StatusCode::PAYLOAD_TOO_LARGE
                    | StatusCode::UNPROCESSABLE_ENTITY),
                    _,
                ) => {
                    tracing::warn!("{url} refused an audit record with {status}");
                }
                (status, _) => return Err(format!("{url} answered {status}")),
            }
            let mut queue = lock(&self.queue);
            queue.bytes -= queue.records.pop_front().map_or(0, |record| record.len());
            if queue.dropped > 0 {
                tracing::error!(
                    "{} audit records were not POSTed, because too many were waiting",
                    std::mem::take(&mut queue.dropped)
                );
            }
        }
        Ok(())
    }

    fn next(&self) -> Option<(Endpoint, Bytes)> {
        let queue = lock(&self.queue);
        Some((queue.url.clone()?, queue.records.front()?.clone()))
    }
}
