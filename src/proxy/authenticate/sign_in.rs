//! Signing in and out with a browser, under `/_scopegate/` of each API that has it.

use std::path::PathBuf;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LOCATION};
use http::{HeaderValue, Method, Response, StatusCode};
use jiff::Timestamp;

use crate::config::{Api, Config, ListenerKind};
use crate::enforce::{BadHead, Refusal, UpstreamRequest};
use crate::engine::caller::Caller;
use crate::engine::route::{decode_parameters, encode};
use crate::identity::{Attempt, AuthError, OpenId, Proof, Renewal, Session, now, random_text};
use crate::proxy::authenticate::check;
use crate::proxy::authenticate::cookies::{self, Jar, Site};
use crate::proxy::authenticate::identify::identify_as_presented;
use crate::proxy::authenticate::renew::release;
use crate::proxy::body::{Body, Refused};
use crate::proxy::context::RequestContext;
use crate::proxy::record::Entry;
use crate::proxy::request::{header_value, text};
use crate::source::why_read_only;

pub(crate) const OWN_PATHS: &str = "/_scopegate";
/// How long a browser may stay at the provider.
const ATTEMPT_SECONDS: u64 = 600;
/// Anyone can send this much without a credential.
const MAX_KEPT_FORM_BYTES: usize = 64 << 10;
const NO_ATTEMPT: AuthError = AuthError::Invalid("this sign-in was not begun in this browser, or took too long");

#[derive(Clone, Copy)]
pub(crate) enum Step {
    Begin,
    Callback,
    /// The console also takes one of the gateway's keys.
    WithKey,
    SignOut,
    /// A form of the console that was sent after its session had ended comes here, to be shown and sent again.
    KeepForm,
}

/// A browser's request to the console that ends at the gate.
pub(crate) struct ConsoleRefusal<'a> {
    pub(crate) config: &'a Config,
    pub(crate) status: StatusCode,
    pub(crate) message: &'a str,
    pub(crate) request_id: &'a str,
    pub(crate) stopped: Stopped<'a>,
}

pub(crate) enum Stopped<'a> {
    Page {
        caller: Option<&'a Caller>,
        path: &'a str,
    },
    SigningIn {
        next: &'a str,
    },
    /// One of the console's own, without a session.
    Form {
        action: &'a str,
        body: &'a [u8],
    },
}

type Answer = Result<Response<Body>, Refusal<'static>>;

pub(crate) fn step(context: &RequestContext) -> Option<Step> {
    context.api.filter(|api| api.signs_in && context.info.listener_kind != ListenerKind::ForwardAuth)?;
    match (&context.info.method, context.request?.path().as_str().strip_prefix(OWN_PATHS)?) {
        (&Method::GET, "/sign-in") => Some(Step::Begin),
        (&Method::GET, "/callback") => Some(Step::Callback),
        (&Method::POST, "/sign-in") if context.info.listener_kind == ListenerKind::Admin => Some(Step::WithKey),
        (&Method::POST, "/keep-form") if context.info.listener_kind == ListenerKind::Admin => Some(Step::KeepForm),
        (&Method::GET | &Method::POST, "/sign-out") => Some(Step::SignOut),
        _ => None,
    }
}

/// A browser that lacks a credential is sent to get one, unless getting one is what has failed.
pub(crate) fn refusal_page(context: &RequestContext, status: StatusCode, message: &str) -> Option<Response<Body>> {
    let is_console = context.info.listener_kind == ListenerKind::Admin;
    // Some programs ask for HTML first, as a browser does.
    if is_console && context.info.uri.path().starts_with("/api/") {
        return None;
    }
    let (api, step, method) = (context.api, step(context), &context.info.method);
    if status == StatusCode::UNAUTHORIZED && step.is_none() && context.caller().is_none() {
        let here = encode(context.info.uri.path_and_query().map_or("/", |here| here.as_str()));
        match (is_console, method) {
            (true, &Method::GET) => return Some(redirect(&format!("/sign-in?next={here}"))),
            (false, &Method::GET) => {
                return Some(redirect(&format!("{}{OWN_PATHS}/sign-in?next={here}", api?.gate.prefix)));
            }
            (true, &Method::POST) => {
                let mut response = redirect(&format!("{OWN_PATHS}/keep-form?next={here}"));
                // With this status, the browser sends the form there too.
                *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
                return Some(response);
            }
            _ => {}
        }
    }
    let next = api.map(|api| destination(api, context.info.uri.query())).unwrap_or_default();
    let stopped = match step {
        Some(Step::Begin | Step::Callback | Step::WithKey) => Stopped::SigningIn { next: &next },
        _ => Stopped::Page { caller: context.caller(), path: context.info.uri.path() },
    };
    is_console.then(|| console_page(context, status, message, stopped))
}

fn console_page(context: &RequestContext, status: StatusCode, message: &str, stopped: Stopped) -> Response<Body> {
    let (config, request_id) = (&context.snapshot.config, text(Some(&context.info.id)));
    (context.worker.state.console.refusal)(ConsoleRefusal { config, status, message, request_id, stopped })
        .map(Body::from)
}

impl Step {
    pub(crate) async fn take(
        self,
        context: RequestContext<'_>,
        api: &Api,
        outgoing: &mut UpstreamRequest,
    ) -> Result<Response<Body>, Refused> {
        let provider = context.snapshot.config.sign_in.provider.as_ref();
        let provider = provider.filter(|provider| api.sources.find(&provider.issuer.name).is_some());
        let answer = match (self, provider) {
            (Self::WithKey | Self::SignOut, _) if is_cross_site(&context, api, outgoing) => {
                Err(BadHead::CrossSite.into())
            }
            (Self::Begin, Some(provider)) => {
                begin(context, api, provider, destination(api, outgoing.query()), true).await
            }
            (Self::Callback, Some(provider)) => come_back(context, api, provider, outgoing).await,
            (Self::Begin | Self::Callback, None) => Err(AuthError::Invalid("no provider is accepted here").into()),
            (Self::WithKey, _) => with_key(context, api, outgoing).await,
            (Self::KeepForm, _) => keep_form(context, api, outgoing).await,
            (Self::SignOut, _) => Ok(sign_out(context, api, outgoing).await),
        };
        answer.map_err(|refusal| context.refuse(&refusal))
    }
}

async fn begin(context: RequestContext<'_>, api: &Api, provider: &OpenId, next: String, may_add_scope: bool) -> Answer {
    let (scheme, host) = (text(Some(&context.info.scheme)), text(context.info.public_host.as_ref()));
    let callback = format!("{scheme}://{host}{}{OWN_PATHS}/callback", api.gate.prefix);
    let (attempt, url) = provider.begin(callback, may_add_scope, &context.worker.client).await?;
    let mut response = redirect(&url);
    // Each attempt has a cookie of its own, so that several tabs can sign in at once.
    let kept = (&attempt, next, now() + ATTEMPT_SECONDS as i64);
    Jar::new(&context, api, &format!("attempt {}", attempt.state)).write(
        &kept,
        ATTEMPT_SECONDS,
        response.headers_mut(),
    );
    Ok(response)
}

async fn come_back(context: RequestContext<'_>, api: &Api, provider: &OpenId, outgoing: &UpstreamRequest) -> Answer {
    let jar = Jar::new(&context, api, &format!("attempt {}", field(outgoing.query(), "state").ok_or(NO_ATTEMPT)?));
    let kept: Option<(Attempt, String, i64)> = jar.read(&outgoing.headers).ok().flatten();
    let (attempt, next, _) = kept.filter(|(.., ends)| *ends > now()).ok_or(NO_ATTEMPT)?;
    let error = field(outgoing.query(), "error").unwrap_or_default();
    let signed_in = match field(outgoing.query(), "code") {
        Some(code) => provider.finish(&attempt, &code, &context.worker.client).await?,
        None if attempt.refuses_added_scope(&error) => None,
        None => {
            return Err(AuthError::Rejected("the provider did not sign you in", format!("it says {error:.100}")).into());
        }
    };
    let mut response = match signed_in {
        Some((claims, renewal)) => {
            open_session(context, api, Proof::Claims(provider.issuer.name.clone(), claims), renewal, &next).await?
        }
        None => begin(context, api, provider, next, false).await?,
    };
    jar.clear(response.headers_mut());
    Ok(response)
}

async fn with_key(context: RequestContext<'_>, api: &Api, outgoing: &mut UpstreamRequest) -> Answer {
    outgoing.max_body = 16 << 10;
    let form = outgoing.bytes().await?;
    let form = str::from_utf8(&form).ok();
    let key = field(form, "key").unwrap_or_default();
    open_session(context, api, Proof::Key(key.trim().into()), Renewal::default(), &destination(api, outgoing.query()))
        .await
}

/// The page that this makes can send the form as the console's own, so the form must come from the console.
async fn keep_form(context: RequestContext<'_>, api: &Api, outgoing: &mut UpstreamRequest) -> Answer {
    if cookies::site(context.info, api, &outgoing.headers) != Site::Own {
        return Err(BadHead::CrossSite.into());
    }
    outgoing.max_body = MAX_KEPT_FORM_BYTES;
    let (body, action) = (outgoing.bytes().await?, destination(api, outgoing.query()));
    Ok(console_page(&context, StatusCode::UNAUTHORIZED, "", Stopped::Form { action: &action, body: &body }))
}

async fn open_session(context: RequestContext<'_>, api: &Api, proof: Proof, renewal: Renewal, next: &str) -> Answer {
    let seconds = context.snapshot.config.sign_in.lifetime.as_secs();
    let id = random_text().map_err(|cause| AuthError::Unavailable(cause.into()))?;
    let unstored_since = (!stores_sign_outs(&context.snapshot.config)).then(Timestamp::now);
    let session =
        Session { id, began: now(), ends: now().saturating_add_unsigned(seconds), unstored_since, proof, renewal };
    let mut response = redirect(next);
    let written = Jar::of_session(&context, api).write(&session, seconds, response.headers_mut());
    written.ok_or(AuthError::Invalid("the ID token is too large for a cookie"))?;
    let caller = check(context, api, &session.into()).await?;
    record(context, api, &caller, "signed-in");
    Ok(response)
}

async fn sign_out(context: RequestContext<'_>, api: &Api, outgoing: &UpstreamRequest) -> Response<Body> {
    if let Ok(Some(session)) = cookies::session(&context, api, &outgoing.headers) {
        end_session(context, api, session).await;
    }
    // A redirect to the API would sign the browser in again at once.
    let mut response = match context.info.listener_kind {
        ListenerKind::Admin => redirect("/sign-in"),
        _ => signed_out_page(&api.gate.prefix),
    };
    Jar::of_session(&context, api).clear(response.headers_mut());
    response
}

/// A copy of the cookie must not work either, here or on another replica, now or after a restart.
async fn end_session(context: RequestContext<'_>, api: &Api, session: Session) {
    let (state, id, until) = (&context.worker.state, session.id.clone(), Timestamp::from_second(session.ends).ok());
    if session.ends <= now() || state.ended_sessions.contains_key(&id) {
        return;
    }
    // A session whose credential cannot be checked just now is ended all the same.
    if let Ok(caller) =
        identify_as_presented(context.worker, context.snapshot, api, &session.clone().into(), false).await
    {
        record(context, api, &caller, "signed-out");
    }
    state.end_session(id, until).await;
    if session.is_of_provider() {
        release(context.worker, &context.snapshot.config, &session).await;
    }
}

fn stores_sign_outs(config: &Config) -> bool {
    let is_writable = |path: &PathBuf| {
        let folder = path.with_file_name(".");
        why_read_only(path).is_none() && rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()
    };
    config.cluster.is_some() || config.keys_file.as_ref().is_some_and(is_writable)
}

fn record(context: RequestContext<'_>, api: &Api, caller: &Caller, event: &str) {
    let principal = api.gate.policy.principal(Some(caller));
    let context = RequestContext { stage: Some("credential"), ..context.with_principal(&principal) };
    context.write(&Entry { is_session: true, ..Entry::new(event, &"the credential is good") });
}

/// An address that was typed or bookmarked comes from no site.
fn is_cross_site(context: &RequestContext, api: &Api, outgoing: &UpstreamRequest) -> bool {
    let is_typed = outgoing.headers.get("sec-fetch-site").is_some_and(|site| site == "none");
    !is_typed && cookies::site(context.info, api, &outgoing.headers) == Site::Other
}

/// Where the browser goes once it is signed in, which is always a path of this host.
fn destination(api: &Api, parameters: Option<&str>) -> String {
    let is_own = |next: &String| {
        let is_plain = next.len() <= 2000 && next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
        is_plain && next.starts_with('/') && !next.starts_with("//") && !next.contains(OWN_PATHS)
    };
    field(parameters, "next").filter(is_own).unwrap_or_else(|| format!("{}/", api.gate.prefix))
}

fn field(parameters: Option<&str>, name: &str) -> Option<String> {
    decode_parameters(parameters).find(|(_, other, _)| other == name).map(|(_, _, value)| value.into())
}

fn redirect(to: &str) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::SEE_OTHER;
    response.headers_mut().insert(LOCATION, header_value(to));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn signed_out_page(prefix: &str) -> Response<Body> {
    let home: Vec<_> = prefix.split('/').map(encode).collect();
    let page = format!(
        "<!doctype html><title>Signed out</title><p>You are signed out. <a href=\"{}/\">Sign in again</a>",
        home.join("/")
    );
    let mut response = Response::new(Bytes::from(page).into());
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, "default-src 'none'"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
