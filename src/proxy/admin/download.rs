//! A file that the console writes while the client reads it. It has a thread of its own, and so holds up no page.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use http::{HeaderValue, Response};
use http_body_util::channel::Channel;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::ConsoleRequest;
use crate::audit::{Args, Record, Request, User};
use crate::proxy::body::Source;
use crate::source::{lock, release_memory};

/// How long a search may go without a match.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);
const PIECE_BYTES: usize = 64 << 10;
const MAX_DOWNLOADS: usize = 4;
const MAX_URL_BYTES: usize = 2048;

static DOWNLOADS: Semaphore = Semaphore::const_new(MAX_DOWNLOADS);

type Writing = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()> + Send>;

/// As an extension of a response, it takes the place of the body.
#[derive(Clone)]
pub(super) struct Download(Arc<Mutex<Option<(Writing, SemaphorePermit<'static>)>>>);

/// Blocks while the client does not read. `flush` fails once it has left.
struct Pieces {
    sender: mpsc::Sender<Bytes>,
    piece: Vec<u8>,
}

impl ConsoleRequest {
    /// Records `event`, and answers with the file that `write` gives. If that fails, the response is broken off.
    pub(crate) fn download(
        &self,
        event: &str,
        name: &str,
        content_type: &'static str,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Response<Bytes>> {
        let busy = |_| io::Error::other(format!("{MAX_DOWNLOADS} downloads are running; try again when one has ended"));
        let permit = DOWNLOADS.try_acquire().map_err(busy)?;
        self.record_download(event, name).or_else(|error| self.config.audit.fail_open.then_some(()).ok_or(error))?;
        let mut response = Response::new(Bytes::new());
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
        let disposition =
            HeaderValue::try_from(format!("attachment; filename=\"{name}\"")).map_err(io::Error::other)?;
        let headers = [(CONTENT_TYPE, HeaderValue::from_static(content_type)), (CONTENT_DISPOSITION, disposition)];
        response.headers_mut().extend(headers);
        response.extensions_mut().insert(Download(Arc::new(Mutex::new(Some((Box::new(write), permit))))));
        Ok(response)
    }

    fn record_download(&self, event: &str, name: &str) -> io::Result<()> {
        let (api, caller, mut url) = (self.config.admin.as_ref(), self.caller.as_ref(), self.route.clone());
        let user = api.and_then(|api| api.gate.policy.principal(caller).user());
        let mut args = self.config.redactor.query(self.query.as_deref(), &mut url);
        if url.len() > MAX_URL_BYTES {
            url.truncate(url.floor_char_boundary(MAX_URL_BYTES));
            args.clear();
        }
        let mut extra = json!({
            "policy": self.config.version, "request_id": self.request_id, "source": caller.map(|caller| &caller.source),
            "key_id": caller.and_then(|caller| caller.credential_id.as_ref()),
        });
        extra.as_object_mut().into_iter().for_each(|extra| extra.retain(|_, value| !value.is_null()));
        let (method, ip_address) = (self.method.as_str(), &*self.address);
        self.state.trail.record_now(&Record {
            user: User { id: user.as_deref(), ..User::default() },
            request: Request { method, url: &url, args: Args(&args), ip_address, ..Request::default() },
            ..Record::administrative(event, &format!("as {name}"), extra)
        })
    }
}

impl Download {
    pub(super) fn start(self) -> Option<Source> {
        let (write, permit) = lock(&self.0).take()?;
        let ((sender, mut pieces), (mut to_client, body)) = (mpsc::channel(1), Channel::new(1));
        let writing = tokio::task::spawn_blocking(move || {
            let (_held, mut out) = (permit, Pieces { sender, piece: Vec::new() });
            let written = write(&mut out).and_then(|()| out.flush());
            release_memory();
            written
        });
        // This task sees a panic too. It runs on the thread of the body, which so cannot end before its last piece.
        tokio::spawn(async move {
            while let Some(piece) = pieces.recv().await {
                if to_client.send_data(piece).await.is_err() {
                    return;
                }
            }
            if let Err(error) = writing.await.unwrap_or_else(|panic| Err(io::Error::other(panic))) {
                tracing::warn!("a download from the console is broken off: {error}");
                to_client.abort(error.into());
            }
        });
        Some(Source::Right(body))
    }
}

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.piece.extend_from_slice(bytes);
        if self.piece.len() >= PIECE_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let piece = std::mem::take(&mut self.piece);
        let is_open = piece.is_empty() || self.sender.blocking_send(piece.into()).is_ok();
        if is_open && !self.sender.is_closed() { Ok(()) } else { Err(io::ErrorKind::BrokenPipe.into()) }
    }
}
