//! Signing in and out with a browser, under `/_scopegate/` of each API that has it.

use std::path::PathBuf;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LOCATION};
use http::{HeaderValue, Method, Response, StatusCode};
use jiff::Timestamp;

use super::arrival::{header_value, text};
use super::authenticate::check;
use super::body::{Body, Refused};
use super::cookies::{self, Jar, Site};
use super::entry::Entry;
use super::refusal::Refusal;
use super::scene::Scene;
use crate::config::{Api, Config, Door};
use crate::identity::{Attempt, AuthError, Credential, OpenId, Proof, Session, now, random_text};
use crate::inspect::Draft;
use crate::manage::file_lock;
use crate::route::{encode, read_parameters};

pub(crate) const OWN_PATHS: &str = "/_scopegate";
/// How long a browser may stay at the provider.
const ATTEMPT_SECONDS: u64 = 600;
const NO_ATTEMPT: AuthError = AuthError::Invalid("this sign-in was not begun in this browser, or took too long");

#[derive(Clone, Copy)]
pub(super) enum Step {
    Begin,
    Callback,
    /// The console also takes one of the gateway's keys.
    WithKey,
    SignOut,
}

type Answer = Result<Response<Body>, Refusal<'static>>;

pub(super) fn step(scene: &Scene) -> Option<Step> {
    scene.api.filter(|api| api.signs_in && scene.facts.door != Door::Ingress)?;
    match (&scene.facts.method, scene.request?.path().as_str().strip_prefix(OWN_PATHS)?) {
        (&Method::GET, "/sign-in") => Some(Step::Begin),
        (&Method::GET, "/callback") => Some(Step::Callback),
        (&Method::POST, "/sign-in") if scene.facts.door == Door::Admin => Some(Step::WithKey),
        (&Method::GET | &Method::POST, "/sign-out") => Some(Step::SignOut),
        _ => None,
    }
}

/// A browser that lacks a credential is sent to get one, unless getting one is what has failed.
pub(super) fn refusal_page(scene: &Scene, status: StatusCode, message: &str) -> Option<Response<Body>> {
    let is_console = scene.facts.door == Door::Admin;
    // Some programs ask for HTML first, as a browser does.
    if is_console && scene.facts.uri.path().starts_with("/api/") {
        return None;
    }
    if status == StatusCode::UNAUTHORIZED && step(scene).is_none() && (is_console || scene.facts.method == Method::GET)
    {
        let here = scene.facts.uri.path_and_query().filter(|_| scene.facts.method == Method::GET);
        let start =
            if is_console { "/sign-in".into() } else { format!("{}{OWN_PATHS}/sign-in", scene.api?.gate.prefix) };
        return Some(redirect(&format!("{start}?next={}", encode(here.map_or("/", |here| here.as_str())))));
    }
    is_console
        .then(|| (scene.worker.state.console.refusal)(status, message, text(Some(&scene.facts.id))).map(Body::from))
}

impl Step {
    pub(super) async fn take(self, scene: Scene<'_>, api: &Api, draft: &mut Draft) -> Result<Response<Body>, Refused> {
        let provider = scene.snapshot.config.sign_in.provider.as_ref();
        let provider = provider.filter(|provider| api.sources.find(&provider.issuer.name).is_some());
        let answer = match (self, provider) {
            (Self::WithKey | Self::SignOut, _) if is_cross_site(&scene, api, draft) => Err(Refusal::CrossSite),
            (Self::Begin, Some(provider)) => begin(scene, api, provider, draft).await,
            (Self::Callback, Some(provider)) => come_back(scene, api, provider, draft).await,
            (Self::Begin | Self::Callback, None) => Err(AuthError::Invalid("no provider is accepted here").into()),
            (Self::WithKey, _) => with_key(scene, api, draft).await,
            (Self::SignOut, _) => Ok(sign_out(scene, api, draft).await),
        };
        answer.map_err(|refusal| scene.refuse(&refusal))
    }
}

async fn begin(scene: Scene<'_>, api: &Api, provider: &OpenId, draft: &Draft) -> Answer {
    let (scheme, host) = (text(Some(&scene.facts.scheme)), text(scene.facts.public_host.as_ref()));
    let callback = format!("{scheme}://{host}{}{OWN_PATHS}/callback", api.gate.prefix);
    let (attempt, url) = provider.begin(callback, &scene.worker.client).await?;
    let (mut response, next) = (redirect(&url), destination(api, draft.query()));
    // Each attempt has a cookie of its own, so that several tabs can sign in at once.
    let kept = (&attempt, next, now() + ATTEMPT_SECONDS as i64);
    Jar::new(&scene, api, &format!("attempt {}", attempt.state)).write(&kept, ATTEMPT_SECONDS, response.headers_mut());
    Ok(response)
}

async fn come_back(scene: Scene<'_>, api: &Api, provider: &OpenId, draft: &Draft) -> Answer {
    let jar = Jar::new(&scene, api, &format!("attempt {}", field(draft.query(), "state").ok_or(NO_ATTEMPT)?));
    let kept: Option<(Attempt, String, i64)> = jar.read(&draft.headers).ok().flatten();
    let (attempt, next, _) = kept.filter(|(.., ends)| *ends > now()).ok_or(NO_ATTEMPT)?;
    let Some(code) = field(draft.query(), "code") else {
        let error = field(draft.query(), "error").unwrap_or_default();
        return Err(AuthError::Rejected("the provider did not sign you in", format!("it says {error:.100}")).into());
    };
    let claims = provider.finish(&attempt, &code, &scene.worker.client).await?;
    let mut response = open_session(scene, api, Proof::Claims(provider.issuer.name.clone(), claims), &next).await?;
    jar.clear(response.headers_mut());
    Ok(response)
}

async fn with_key(scene: Scene<'_>, api: &Api, draft: &mut Draft) -> Answer {
    draft.max_body = 16 << 10;
    let form = draft.bytes().await?;
    let form = str::from_utf8(&form).ok();
    let key = field(form, "key").unwrap_or_default();
    open_session(scene, api, Proof::Key(key.trim().into()), &destination(api, form)).await
}

async fn open_session(scene: Scene<'_>, api: &Api, proof: Proof, next: &str) -> Answer {
    let seconds = scene.snapshot.config.sign_in.lifetime.as_secs();
    let id = random_text().map_err(|cause| AuthError::Unavailable(cause.into()))?;
    let unstored_since = (!stores_sign_outs(&scene.snapshot.config)).then(Timestamp::now);
    let session = Session { id, began: now(), ends: now().saturating_add_unsigned(seconds), unstored_since, proof };
    let mut response = redirect(next);
    let written = Jar::of_session(&scene, api).write(&session, seconds, response.headers_mut());
    written.ok_or(AuthError::Invalid("the ID token is too large for a cookie"))?;
    record(scene, api, &session.into(), "signed-in").await.map(|()| response)
}

async fn sign_out(scene: Scene<'_>, api: &Api, draft: &Draft) -> Response<Body> {
    if let Ok(Some(session)) = cookies::session(&scene, api, &draft.headers) {
        end_session(scene, api, session).await;
    }
    // A redirect to the API would sign the browser in again at once.
    let mut response = match scene.facts.door {
        Door::Admin => redirect("/sign-in"),
        _ => signed_out_page(&api.gate.prefix),
    };
    Jar::of_session(&scene, api).clear(response.headers_mut());
    response
}

/// A copy of the cookie must not work either, here or on another replica, now or after a restart.
async fn end_session(scene: Scene<'_>, api: &Api, session: Session) {
    let (state, id, until) = (&scene.worker.state, session.id.clone(), Timestamp::from_second(session.ends).ok());
    if session.ends <= now() || state.ended_sessions.contains_key(&id) {
        return;
    }
    // A session whose credential cannot be checked just now is ended all the same.
    let _ = record(scene, api, &session.into(), "signed-out").await;
    state.end_session(id, until).await;
}

fn stores_sign_outs(config: &Config) -> bool {
    let is_writable = |path: &PathBuf| {
        let folder = path.with_file_name(".");
        file_lock(path).is_none() && rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()
    };
    config.cluster.is_some() || config.keys_file.as_ref().is_some_and(is_writable)
}

/// Fails if the session's credential is not good at this API.
async fn record(scene: Scene<'_>, api: &Api, session: &Credential, event: &str) -> Result<(), Refusal<'static>> {
    let caller = check(scene, api, session).await?;
    let standing = api.gate.policy.standing(Some(&caller));
    let scene = Scene { stage: Some("credential"), ..scene.by(&standing) };
    scene.write(&Entry { is_session: true, ..Entry::new(event, &"the credential is good") });
    Ok(())
}

/// An address that was typed or bookmarked comes from no site.
fn is_cross_site(scene: &Scene, api: &Api, draft: &Draft) -> bool {
    let is_typed = draft.headers.get("sec-fetch-site").is_some_and(|site| site == "none");
    !is_typed && cookies::site(scene.facts, api, &draft.headers) == Site::Other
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
    read_parameters(parameters).find(|(_, other, _)| other == name).map(|(_, _, value)| value.into())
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
