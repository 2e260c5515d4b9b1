//! The body of a response.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Response};
use http_body_util::Either;
use http_body_util::channel::Channel;
use hyper::body::{Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep};

use super::in_flight::InFlight;
use crate::upstream::{BoxError, Reply};

const PIECE_BYTES: usize = 64 << 10;

/// A refusal, as it is recorded and worded.
pub(super) type Refused = Box<Response<Body>>;

/// The upstream's own body, or the lines of it that a filter has kept.
pub(super) type Source = Either<Reply, Channel<Bytes, BoxError>>;

#[doc(hidden)]
pub enum Body {
    /// It goes out in pieces, so that a slow reader is seen to move.
    Whole(Bytes),
    /// A gRPC message, and the trailers that end it.
    Call(Option<Bytes>, Option<Box<HeaderMap>>),
    /// The upstream's, passed on frame by frame. It is read only as fast as the client takes it.
    Relayed(Relay),
}

#[doc(hidden)]
pub struct Relay {
    reply: Source,
    idle_timeout: Duration,
    /// Made at the first wait, which most bodies never have.
    timer: Option<Pin<Box<Sleep>>>,
    is_waiting: bool,
    watch: Option<Watch>,
    /// It has an end of its own, before which it is incomplete.
    is_finite: bool,
    _in_flight: Option<InFlight>,
}

/// Resolves when an open response must end.
pub(super) type Watch = Pin<Box<dyn Future<Output = Ending> + Send>>;

#[derive(PartialEq)]
pub(super) enum Ending {
    Revoked,
    Shutdown,
}

impl Default for Body {
    fn default() -> Self {
        Bytes::new().into()
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::Whole(bytes)
    }
}

impl Body {
    pub(super) fn relay(
        reply: Source,
        idle_timeout: Duration,
        watch: Option<Watch>,
        in_flight: Option<InFlight>,
    ) -> Self {
        let (timer, is_waiting, is_finite) = Default::default();
        Self::Relayed(Relay { reply, idle_timeout, timer, is_waiting, watch, is_finite, _in_flight: in_flight })
    }

    /// Has a shutdown break the body off, where it would end a stream of events in good order.
    pub(super) fn finite(self) -> Self {
        match self {
            Self::Relayed(relay) => Self::Relayed(Relay { is_finite: true, ..relay }),
            whole => whole,
        }
    }
}

impl Relay {
    /// An error makes hyper break off the response, so that a cut body never looks complete.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(Poll::Ready(ending)) = self.watch.as_mut().map(|watch| watch.as_mut().poll(cx)) {
            self.watch = None;
            return Poll::Ready(match ending {
                Ending::Revoked => Some(Err("access has ended".into())),
                Ending::Shutdown => self.is_finite.then(|| Err("the gateway is stopping".into())),
            });
        }
        if let Poll::Ready(frame) = hyper::body::Body::poll_frame(Pin::new(&mut self.reply), cx) {
            self.is_waiting = false;
            return Poll::Ready(frame);
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(self.idle_timeout)));
        if !std::mem::replace(&mut self.is_waiting, true) {
            timer.as_mut().reset(Instant::now() + self.idle_timeout);
        }
        ready!(timer.as_mut().poll(cx));
        Poll::Ready(Some(Err("the upstream fell silent".into())))
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match &mut *self {
            Self::Whole(rest) => {
                Poll::Ready((!rest.is_empty()).then(|| Ok(Frame::data(rest.split_to(rest.len().min(PIECE_BYTES))))))
            }
            Self::Call(message, trailers) => Poll::Ready(
                message.take().map(Frame::data).or_else(|| Some(Frame::trailers(*trailers.take()?))).map(Ok),
            ),
            Self::Relayed(relay) => relay.poll(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(rest) => rest.is_empty(),
            Self::Call(_, trailers) => trailers.is_none(),
            Self::Relayed(relay) => relay.reply.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(rest) => SizeHint::with_exact(rest.len() as u64),
            Self::Call(..) => SizeHint::default(),
            Self::Relayed(relay) => relay.reply.size_hint(),
        }
    }
}
