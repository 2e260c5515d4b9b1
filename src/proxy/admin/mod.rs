//! What is behind the admin listener: probes and metrics, and the console. The command passes that in, since
//! this folder may not import it.

mod download;
mod health;
mod metrics;
mod turn;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use self::download::Download;
use self::turn::Turn;
use super::audited::Audited;
use super::body::{Body, Refused};
use super::record::Touched;
use super::request::text;
use super::state::State;
use super::stream::{self, Admission};
use crate::config::Config;
use crate::enforce::InspectError;
use crate::engine::caller::Caller;
use crate::source::release_memory;

#[derive(Clone, Copy)]
pub(crate) struct Console {
    /// Runs on a thread where it may block.
    pub(crate) serve: fn(&ConsoleRequest) -> Response<Bytes>,
    /// Renders a refusal as a page.
    pub(crate) refusal: fn(super::ConsoleRefusal) -> Response<Bytes>,
}

/// A request to the console that policy has allowed.
pub(crate) struct ConsoleRequest {
    pub(crate) state: Arc<State>,
    /// The one that judged the request.
    pub(crate) config: Arc<Config>,
    pub(crate) caller: Option<Caller>,
    pub(crate) is_session: bool,
    pub(crate) method: Method,
    /// The path of the route, as it is written, and the values of its variables.
    pub(crate) route: String,
    pub(crate) params: Vec<String>,
    pub(crate) query: Option<String>,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    pub(crate) request_id: String,
    pub(crate) address: String,
    pub(crate) turn: Turn,
}

pub(super) async fn serve(mut audited: Audited<'_>) -> Result<Response<Body>, Refused> {
    let (state, route) = (&audited.context().worker.state, audited.permit().route().pattern.path());
    let response = match route {
        "/healthz" => Ok(plain(StatusCode::OK, "ok\n".into())),
        "/readyz" => Ok(readiness(state)),
        "/metrics" => Ok(plain(StatusCode::OK, metrics::render(state))),
        _ => ask_console(&mut audited).await,
    };
    match response {
        Ok(response) => Ok(close(audited, response)),
        Err(error) => Err(audited.fail(error)),
    }
}

/// A download, like any long response, lasts only as long as the access that began it.
fn close(mut audited: Audited, mut response: Response<Bytes>) -> Response<Body> {
    let context = audited.context();
    let download = response.extensions_mut().remove().filter(|_| context.info.method != Method::HEAD);
    let Some(source) = download.and_then(Download::start) else {
        return audited.close(response.map(Body::from), Touched::default());
    };
    let (admission, in_flight) = (Box::new(Admission::of(&context, audited.enforced())), audited.in_flight.take());
    let response = audited.close(response.map(|_| source), Touched::default());
    stream::open(&context, response, admission, in_flight, download::IDLE_TIMEOUT).map(Body::finite)
}

async fn ask_console(audited: &mut Audited<'_>) -> Result<Response<Bytes>, InspectError> {
    let (body, (headers, ..)) = (audited.body().await?, audited.take());
    let (context, permit, outgoing) = (audited.context(), audited.permit(), audited.enforced().outgoing());
    let params = permit.request().matched().into_iter().flat_map(|matched| &matched.params);
    let params = params.map(ToString::to_string).collect();
    let client = Arc::new(());
    let request = ConsoleRequest {
        body,
        state: Arc::clone(&context.worker.state),
        config: Arc::clone(&context.snapshot.config),
        caller: context.caller().cloned(),
        is_session: outgoing.credential.as_ref().is_some_and(|credential| credential.session().is_some()),
        method: if context.info.method == Method::HEAD { Method::GET } else { context.info.method.clone() },
        route: permit.route().pattern.path().into(),
        params,
        query: outgoing.query().map(String::from),
        headers,
        request_id: text(Some(&context.info.id)).into(),
        address: text(Some(&context.info.address)).into(),
        turn: Turn::take(&client).await,
    };
    let serve = move || {
        let response = (request.state.console.serve)(&request);
        release_memory();
        response
    };
    let served = tokio::task::spawn_blocking(serve).await;
    Ok(served.unwrap_or_else(|_| plain(StatusCode::INTERNAL_SERVER_ERROR, "the console failed\n".into())))
}

fn readiness(state: &State) -> Response<Bytes> {
    match state.unreadiness() {
        Some(why) => plain(StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
        None => plain(
            StatusCode::OK,
            state.warnings().iter().fold("ok\n".into(), |text, line| format!("{text}warning: {line}\n")),
        ),
    }
}

fn plain(status: StatusCode, text: String) -> Response<Bytes> {
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
