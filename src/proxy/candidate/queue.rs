//! What a worker hands to the judge. If there is no room, the request is counted and not judged.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::header::COOKIE;
use http::{HeaderValue, Method, Uri};
use jiff::Timestamp;

use super::verdict::Verdict;
use crate::authorize::{Driver, Enforced, Rejected};
use crate::config::{Api, Config};
use crate::enforce::{LookupLog, UpstreamRequest};
use crate::engine::caller::Caller;
use crate::proxy::context::RequestContext;
use crate::source::lock;

const MAX_BYTES: usize = 16 << 20;
/// What a request counts as, besides its URL, headers, body and look-ups.
const REQUEST_BYTES: usize = 4 << 10;
/// Copying more would be felt by the request.
const MAX_COPIED_BYTES: usize = 1 << 20;

const NOT_ASKED: &str = "the request ended before policy had decided, as for a bad credential or a rate limit";
const NO_ROOM: &str = "requests came faster than the candidate could judge them";

#[derive(Default)]
pub(super) struct Queue {
    pub(super) requests: Vec<Observed>,
    /// Those that are not queued, by API and cause.
    pub(super) counted: BTreeMap<(String, &'static str), u64>,
    bytes: usize,
}

/// A request, with all that was learned of it under the policy in force.
pub(super) struct Observed {
    pub(super) config: Arc<Config>,
    pub(super) api: String,
    pub(super) id: HeaderValue,
    /// An assignment may end while the request is queued.
    pub(super) time: Timestamp,
    pub(super) method: Method,
    pub(super) uri: Uri,
    pub(super) host: Option<HeaderValue>,
    pub(super) selector: Option<String>,
    pub(super) caller: Option<Arc<Caller>>,
    /// It has a cookie or a client certificate, which an API may take for a credential.
    pub(super) has_cookie: bool,
    pub(super) has_certificate: bool,
    pub(super) is_check_only: bool,
    pub(super) upgrades: bool,
    pub(super) outgoing: UpstreamRequest,
    pub(super) lookups: Option<Arc<LookupLog>>,
    pub(super) verdict: Verdict,
}

/// Follows one request. If it is dropped before [`Self::finish`], the request is counted as not judged.
pub(crate) struct Observer<'a> {
    context: RequestContext<'a>,
    api: &'a Api,
    copy: Option<(UpstreamRequest, Timestamp)>,
    why_not: Option<&'static str>,
}

impl<'a> Observer<'a> {
    /// `None` if the API has no candidate.
    pub(crate) fn of(context: RequestContext<'a>, api: &'a Api) -> Option<Box<Self>> {
        api.candidate.as_ref().map(|_| Box::new(Self { context, api, copy: None, why_not: Some(NOT_ASKED) }))
    }

    /// Takes a copy of the request before `authorize` changes it.
    pub(crate) fn copy(&mut self, outgoing: &UpstreamRequest) {
        let time = Timestamp::now();
        self.copy = Some((outgoing.fork(MAX_COPIED_BYTES), time));
    }

    pub(crate) fn finish(
        mut self: Box<Self>,
        driver: Driver,
        caller: Option<&Arc<Caller>>,
        outcome: &Result<Enforced, Box<Rejected>>,
    ) {
        let Some((mut outgoing, time)) = self.copy.take() else { return };
        let (body, lookups) = match outcome {
            Ok(enforced) => (enforced.outgoing().body_as_received(), enforced.lookups()),
            Err(rejected) => (rejected.body.as_ref(), rejected.lookups.as_ref()),
        };
        // The originals count towards `max_buffered`, and must not keep that room from other requests.
        body.filter(|body| body.len() <= MAX_COPIED_BYTES).into_iter().for_each(|body| outgoing.supply_body(body));
        let size = |log: &LookupLog| log.values().map(|(_, answer)| answer.len()).sum::<usize>();
        let lookups = lookups.filter(|log| !log.is_empty() && size(log) <= MAX_COPIED_BYTES).map(|log| {
            let copy = |(question, (status, answer)): (&_, &(_, Bytes))| {
                (Clone::clone(question), (*status, Bytes::copy_from_slice(answer)))
            };
            Arc::new(log.iter().map(copy).collect::<LookupLog>())
        });
        let info = self.context.info;
        let bytes = REQUEST_BYTES
            + info.uri.path_and_query().map_or(0, |target| target.as_str().len())
            + outgoing.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>()
            + outgoing.body_as_received().map_or(0, Bytes::len)
            + lookups.as_deref().map_or(0, size);
        let request = Observed {
            config: Arc::clone(&self.context.snapshot.config),
            api: self.api.gate.name.clone(),
            id: info.id.clone(),
            time,
            method: info.method.clone(),
            uri: info.uri.clone(),
            host: info.host.clone(),
            selector: info.selector.clone(),
            caller: caller.cloned(),
            has_cookie: outgoing.headers.contains_key(COOKIE),
            has_certificate: info.certificate.is_some(),
            is_check_only: driver.is_check_only,
            upgrades: driver.upgrades,
            outgoing,
            lookups,
            verdict: Verdict::of(outcome),
        };
        let mut queue = lock(self.queue());
        let has_room = queue.bytes + bytes <= MAX_BYTES;
        if has_room {
            queue.bytes += bytes;
            queue.requests.push(request);
        }
        drop(queue);
        self.why_not = (!has_room).then_some(NO_ROOM);
    }

    fn queue(&self) -> &'a Mutex<Queue> {
        &self.context.worker.state.candidates.queue
    }
}

impl Drop for Observer<'_> {
    fn drop(&mut self) {
        if let Some(why) = self.why_not {
            let key = (self.api.gate.name.clone(), why);
            *lock(self.queue()).counted.entry(key).or_default() += 1;
        }
    }
}
