//! Responses and uploads that stay open: they last only as long as the access that began them.

use std::cell::LazyCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{Response, StatusCode};
use hyper::body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use jiff::Timestamp;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::sleep;

use super::authenticate::identify;
use super::body::{Body, Ending, Source, Watch};
use super::context::RequestContext;
use super::in_flight::InFlight;
use super::open_streams::OpenStream;
use super::request::{RequestInfo, text};
use super::routing::route;
use super::state::{ConnectionSlot, Worker};
use crate::authorize::{Driver, Effect, Enforced, Lookups, authorize_now};
use crate::enforce::{Input, LookupLog, Refusal, UpstreamRequest};
use crate::engine::caller::Caller;
use crate::upstream::Upload;

const RECHECK_INTERVAL: Duration = Duration::from_secs(2);
/// A body of known length up to this is over too soon to be worth watching.
const SHORT_BODY_BYTES: u64 = 1 << 20;

/// What it takes to ask again whether an open request is allowed.
pub(super) struct Admission {
    request: UpstreamRequest,
    api: String,
    /// What the gateway did to the request, which cannot be changed any more.
    effect: Effect,
    is_shadowed: bool,
    /// A name may lead to another object by now, but the stream is still of the one that it led to then.
    lookups: Option<Arc<LookupLog>>,
    /// Of a request that is inspected, which is slow: the version of the policy and the caller with which it last passed.
    passed_with: Option<(String, Option<Caller>)>,
    /// When the next of the caller's assignments ends, after which that no longer counts.
    next_end: Option<Timestamp>,
    /// Most long responses end before they are first checked again, and are never listed.
    listed: Option<OpenStream>,
}

impl Admission {
    pub(super) fn of(context: &RequestContext, enforced: &Enforced) -> Self {
        let passed_with = || (context.snapshot.config.version.clone(), context.caller().cloned());
        Self {
            request: enforced.copy_as_sent(),
            api: enforced.permit().request().gate().name.clone(),
            effect: enforced.effect(),
            is_shadowed: enforced.permit().is_shadowed(),
            lookups: enforced.lookups().cloned(),
            passed_with: enforced.lookups().is_some().then(passed_with),
            next_end: enforced.permit().principal().next_end(),
            listed: None,
        }
    }
}

/// Whether a response may outlast its access.
pub(super) fn is_long(response: &Response<Source>) -> bool {
    response.status() == StatusCode::SWITCHING_PROTOCOLS
        || response.body().size_hint().exact().is_none_or(|length| length > SHORT_BODY_BYTES)
}

/// Relays a long response, or joins the two ends of a WebSocket.
pub(super) fn open(
    context: &RequestContext,
    mut response: Response<Source>,
    mut admission: Box<Admission>,
    in_flight: Option<InFlight>,
    idle_timeout: Duration,
) -> Response<Body> {
    let (worker, mut info) = (Arc::clone(context.worker), context.info.clone());
    let client = info.upgrade.take();
    let switches = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let is_endless = switches
        || matches!(response.body(), Source::Right(_))
        || text(response.headers().get(CONTENT_TYPE)).starts_with("text/event-stream");
    admission.listed = context.caller().filter(|_| is_endless).map(|caller| OpenStream::list(&info, caller));
    let slot = switches.then(|| ConnectionSlot::take(&worker.state));
    let watch: Watch = Box::pin(async move {
        tokio::select! {
            () = until_revoked(&worker, &info, &mut admission) => Ending::Revoked,
            () = worker.stopping(), if is_endless => Ending::Shutdown,
        }
    });
    let Some(client) = client.filter(|_| switches) else {
        return response.map(|reply| Body::relay(reply, idle_timeout, Some(watch), in_flight));
    };
    let upstream = hyper::upgrade::on(&mut response);
    tokio::spawn(async move {
        let _held = (slot, in_flight);
        tokio::select! {
            _ = tunnel(client, upstream, idle_timeout) => {}
            _ = watch => {}
        }
    });
    response.map(|_| Body::default())
}

/// Whether access ends before the upload does.
pub(super) async fn outlasts_access(
    upload: &Upload,
    worker: &Arc<Worker>,
    info: &RequestInfo,
    admission: impl FnOnce() -> Box<Admission>,
) -> bool {
    let mut admission = LazyCell::new(admission);
    loop {
        sleep(RECHECK_INTERVAL).await;
        if !upload.is_open() {
            return false;
        }
        if Box::pin(still_allowed(worker, info, &mut admission)).await.is_err() {
            return true;
        }
    }
}

/// For an upload that goes on after the upstream has answered.
pub(super) fn keep_watching(
    upload: Upload,
    context: &RequestContext,
    admission: Box<Admission>,
    in_flight: Option<InFlight>,
    idle_timeout: Duration,
) {
    let (worker, info) = (Arc::clone(context.worker), context.info.clone());
    tokio::spawn(async move {
        let _held = in_flight;
        tokio::select! {
            _ = outlasts_access(&upload, &worker, &info, || admission) => {}
            () = upload.silence(idle_timeout) => {}
        }
    });
}

async fn until_revoked(worker: &Arc<Worker>, info: &RequestInfo, admission: &mut Admission) {
    loop {
        sleep(RECHECK_INTERVAL).await;
        if still_allowed(worker, info, admission).await.is_err() {
            return;
        }
    }
}

/// Asks as the proxy did, under the newest snapshot. A no is recorded.
async fn still_allowed(worker: &Arc<Worker>, info: &RequestInfo, admission: &mut Admission) -> Result<(), ()> {
    let snapshot = worker.state.snapshot.load_full();
    let context = RequestContext::new(worker, &snapshot, info);
    let (api, request) = route(&snapshot, info).map_err(|refusal| context.cut_off(&refusal))?;
    let context = context.with_api(api).routed(&request);
    let caller = match admission.request.credential.as_ref().filter(|_| !request.is_public()) {
        Some(credential) => identify(worker, &snapshot, api, credential, true).await.map(Some),
        None => Ok(None),
    };
    let caller = caller.map_err(|error| context.cut_off(&Refusal::Credential(error)))?;
    let (version, caller) = (&snapshot.config.version, caller.as_deref());
    if admission.listed.is_none() {
        admission.listed = caller.map(|caller| OpenStream::list(info, caller));
    }
    if admission.passed_with.as_ref().is_some_and(|(then, by)| then == version && by.as_ref() == caller)
        && admission.next_end.is_none_or(|end| Timestamp::now() < end)
    {
        return Ok(());
    }

    let principal = api.gate.policy.principal(caller);
    let (context, mut outgoing) = (context.with_principal(&principal), admission.request.copy());
    let (allows_shadow, upgrades) = (admission.is_shadowed, info.wants_websocket);
    let lookups = Lookups::Logged(admission.lookups.as_ref());
    let driver = Driver { api, is_check_only: false, allows_shadow, upgrades, lookups, recorded: None };
    let enforced = authorize_now(driver, &request, &principal, &mut outgoing);
    // Shadow mode made no look-up for a caller whom it denied, and forwards whatever one would give.
    if driver.is_shadow() && enforced.as_ref().is_err_and(|rejected| rejected.open_step() == Some(Input::Lookup)) {
        return Ok(());
    }
    let enforced = enforced.map_err(|rejected| context.cut_off(&rejected.refusal))?;
    if api.gate.name != admission.api || !admission.effect.is_enough_for(&enforced.effect()) {
        context.cut_off(&Refusal::AccessChanged);
        return Err(());
    }
    admission.passed_with = enforced.lookups().is_some().then(|| (version.clone(), caller.cloned()));
    admission.next_end = principal.next_end();
    Ok(())
}

async fn tunnel(client: OnUpgrade, upstream: OnUpgrade, idle_timeout: Duration) -> Result<(), hyper::Error> {
    let (client, upstream) = tokio::try_join!(client, upstream)?;
    let (from_client, to_client) = tokio::io::split(TokioIo::new(client));
    let (from_upstream, to_upstream) = tokio::io::split(TokioIo::new(upstream));
    let moved = AtomicBool::new(false);
    let silence = async {
        let mut quiet_quarters = 0;
        while quiet_quarters < 4 {
            sleep(idle_timeout / 4).await;
            quiet_quarters = if moved.swap(false, Ordering::Relaxed) { 0 } else { quiet_quarters + 1 };
        }
    };
    tokio::select! {
        _ = async { tokio::try_join!(pump(from_client, to_upstream, &moved), pump(from_upstream, to_client, &moved)) } => {}
        () = silence => {}
    }
    Ok(())
}

async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    moved: &AtomicBool,
) -> std::io::Result<()> {
    let mut buffer = Vec::with_capacity(8 << 10);
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
        moved.store(true, Ordering::Relaxed);
    }
    to.shutdown().await
}
