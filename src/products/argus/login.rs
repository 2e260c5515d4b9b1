//! The gateway's session at Argus, which takes a password and no token. All callers share it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, COOKIE, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Mutex;

use super::version::Version;
use crate::enforce::FORM;
use crate::engine::route::{Category, encode};
use crate::products::LoginSettings;
use crate::upstream::{Client, Endpoint, OnBehalf, RequestBody, SignIn, Signing, UpstreamError};

const DEFAULT_USER: &str = "scopegate";
const TIMEOUT: Duration = Duration::from_secs(10);
/// After a login has failed, requests fail for this long without a new attempt.
const RETRY_DELAY: Duration = Duration::from_secs(2);
const MAX_PAGE_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Login {
    endpoint: Endpoint,
    user: String,
    password: SecretString,
    /// Held while logging in, so that concurrent requests wait for one login.
    state: Mutex<State>,
    /// An answer looked as if the session had ended. It may also have been a denial, or about an earlier session.
    may_be_expired: AtomicBool,
}

#[derive(Debug, Default)]
struct State {
    session: Option<Session>,
    /// When Argus was last asked about the session.
    confirmed: Option<Instant>,
    failure: Option<(Instant, String)>,
}

#[derive(Clone, Debug)]
struct Session {
    version: Version,
    cookie: HeaderValue,
    /// The `xtok` of version 5.
    token: Option<SecretString>,
}

impl Login {
    pub(super) fn new(settings: LoginSettings) -> Self {
        Self {
            endpoint: settings.endpoint,
            user: settings.username.unwrap_or_else(|| DEFAULT_USER.into()),
            password: settings.secret,
            state: Mutex::default(),
            may_be_expired: AtomicBool::new(false),
        }
    }

    /// With `confirm`, Argus has confirmed the session after this call began.
    async fn session(&self, confirm: bool, client: &Client) -> Result<Session, UpstreamError> {
        let asked = Instant::now();
        let mut state = self.state.lock().await;
        if let Some((_, why)) = state.failure.as_ref().filter(|(at, _)| at.elapsed() < RETRY_DELAY) {
            return Err(UpstreamError::Unusable(why.clone()));
        }
        let is_stale = confirm && state.confirmed.is_none_or(|at| at < asked);
        if !self.may_be_expired.load(Ordering::Relaxed)
            && let Some(session) = state.session.clone().filter(|_| !is_stale)
        {
            return Ok(session);
        }
        let renewed = self.renew(state.session.as_ref(), client).await;
        match &renewed {
            Ok(session) => {
                *state = State { session: Some(session.clone()), confirmed: Some(Instant::now()), failure: None };
                self.may_be_expired.store(false, Ordering::Relaxed);
            }
            Err(error) => state.failure = Some((Instant::now(), error.to_string())),
        }
        renewed
    }

    /// Keeps a session that Argus still knows. Otherwise logs in, and the cookie that comes back tells the version.
    async fn renew(&self, old: Option<&Session>, client: &Client) -> Result<Session, UpstreamError> {
        if let Some(old) = old
            && let Some(session) = self.confirm(old.version, old.cookie.clone(), client).await?
        {
            return Ok(session);
        }
        let first = old.map_or(Version::V3, |old| old.version);
        for version in [first, first.other()] {
            let (path, field) = if version == Version::V3 { ("/login", "passwd") } else { ("/login-1", "pass") };
            let form = format!("name={}&{field}={}", encode(&self.user), encode(self.password.expose_secret()));
            let request =
                Request::post(self.target(path)).header(CONTENT_TYPE, FORM).header(CONTENT_LENGTH, form.len());
            let answer = self.exchange(request, RequestBody::Whole(form.into()), client).await?;
            if let Some(cookie) = new_cookie(answer.headers(), version)
                && let Some(session) = self.confirm(version, cookie, client).await?
            {
                return Ok(session);
            }
        }
        Err(UpstreamError::Unusable(format!("it did not log `{}` in; check `username` and `secret`", self.user)))
    }

    /// The cookie's session, if Argus still accepts it.
    async fn confirm(
        &self,
        version: Version,
        cookie: HeaderValue,
        client: &Client,
    ) -> Result<Option<Session>, UpstreamError> {
        let path = if version == Version::V3 { "/home" } else { "/view/home" };
        let request = Request::get(self.target(path)).header(COOKIE, &cookie);
        let answer = self.exchange(request, RequestBody::Empty, client).await?;
        if answer.status().is_server_error() {
            return Err(UpstreamError::Unusable(format!("it answered {} when asked about the login", answer.status())));
        }
        Ok(match version {
            Version::V3 => (answer.status().is_redirection() && !leads_to_login(answer.headers())).then_some(Session {
                version,
                cookie,
                token: None,
            }),
            Version::V5 => token_in(answer.body()).map(|token| Session { version, cookie, token: Some(token) }),
        })
    }

    async fn exchange(
        &self,
        request: http::request::Builder,
        body: RequestBody,
        client: &Client,
    ) -> Result<Response<String>, UpstreamError> {
        let request = request.body(body).map_err(unusable)?;
        let exchange = async {
            let is_read = request.method().is_safe();
            let (head, body) = client.send(&self.endpoint, request, is_read).await?.into_parts();
            let body = Limited::new(body, MAX_PAGE_BYTES).collect().await.map_err(unusable)?.to_bytes();
            Ok(Response::from_parts(head, String::from_utf8_lossy(&body).into()))
        };
        tokio::time::timeout(TIMEOUT, exchange).await.map_err(|_| UpstreamError::Timeout)?
    }

    fn target(&self, path: &str) -> String {
        [self.endpoint.base_path(), path].concat()
    }
}

impl SignIn for Login {
    fn sign<'a>(
        &'a self,
        request: &'a mut Request<RequestBody>,
        on_behalf: OnBehalf<'a>,
        client: &'a Client,
    ) -> Signing<'a> {
        Box::pin(async move {
            // A change is never sent twice, and 3.7 answers with a redirect whether it was made or the login is gone.
            let is_change = matches!(on_behalf, OnBehalf::Caller { permit, .. }
                if permit.route().category(request.method()) != Category::Read);
            let session = self.session(is_change, client).await?;
            request.headers_mut().insert(COOKIE, session.cookie);
            if let Some(token) = session.token.filter(|_| is_change) {
                let mark = if request.uri().query().is_some() { '&' } else { '?' };
                let target = format!("{}{mark}xtok={}", request.uri(), encode(token.expose_secret()));
                *request.uri_mut() = target.parse().map_err(unusable)?;
            }
            Ok(())
        })
    }

    fn opens_session(&self) -> bool {
        true
    }

    /// Without a login, some functions of 3.7 fall back on a guest account, and then set a cookie.
    fn on_response(&self, status: StatusCode, headers: &HeaderMap) {
        if status == StatusCode::FORBIDDEN || leads_to_login(headers) || new_cookie(headers, Version::V3).is_some() {
            self.may_be_expired.store(true, Ordering::Relaxed);
        }
    }
}

fn leads_to_login(headers: &HeaderMap) -> bool {
    let location = headers.get(LOCATION).and_then(|location| location.to_str().ok());
    location.is_some_and(|location| location.contains("?func=login") || location.ends_with("/view/login"))
}

/// The session cookie that an answer sets, as it is sent back.
fn new_cookie(headers: &HeaderMap, version: Version) -> Option<HeaderValue> {
    let start = if version == Version::V3 { "argus=" } else { "argus_ssid=" };
    let mut pairs = headers.get_all(SET_COOKIE).iter().filter_map(|line| line.to_str().ok()?.split(';').next());
    let mut cookie = HeaderValue::from_str(pairs.find(|pair| pair.starts_with(start))?).ok()?;
    cookie.set_sensitive(true);
    Some(cookie)
}

/// The value in the line `var token = "…"`, which is empty without a login.
fn token_in(page: &str) -> Option<SecretString> {
    let value = page.lines().find_map(|line| line.trim().strip_prefix("var token")?.trim_start().strip_prefix('='))?;
    let token: String = serde_json::from_str(value.trim_end_matches(';')).ok()?;
    (!token.is_empty()).then(|| token.into())
}

fn unusable(error: impl ToString) -> UpstreamError {
    UpstreamError::Unusable(error.to_string())
}
