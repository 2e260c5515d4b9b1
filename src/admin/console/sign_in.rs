//! The sign-in page, and the pages for a browser that the gate has stopped before it reached the console.

use askama::Template;
use bytes::Bytes;
use http::{Response, StatusCode};

use super::page::{self, Layout, Prose};
use super::{Fields, PageResult, see_other, with_status};
use crate::config::Config;
use crate::engine::caller::KEYS;
use crate::proxy::{ConsoleRefusal, ConsoleRequest, Stopped};

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    frame: Layout,
    next: &'a str,
    provider: Option<&'a str>,
    takes_keys: bool,
    error: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "session_ended.html")]
struct SessionEndedPage<'a> {
    frame: Layout,
    action: &'a str,
    form: Fields,
}

impl<'a> SignInPage<'a> {
    fn new(config: &'a Config, next: &'a str, error: Option<&'a str>) -> Self {
        let accepts = |source: &str| config.admin.as_ref().is_some_and(|api| api.sources.find(source).is_some());
        let issuer = config.sign_in.provider.as_ref().map(|provider| provider.issuer.name.as_str());
        let frame = Layout { title: "Sign in".into(), ..Layout::default() };
        Self { frame, next, provider: issuer.filter(|name| accepts(name)), takes_keys: accepts(KEYS), error }
    }
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    page::show(&SignInPage::new(&request.config, Fields::of_query(request).get("next"), None))
}

pub(super) fn refusal(
    ConsoleRefusal { config, status, message, request_id, stopped }: ConsoleRefusal,
) -> Response<Bytes> {
    let shown = match stopped {
        Stopped::SigningIn { next } => page::show(&SignInPage::new(config, next, Some(message))),
        Stopped::Form { action, body } => {
            let frame = Layout { title: "Your session has ended".into(), ..Layout::default() };
            page::show(&SessionEndedPage { frame, action, form: Fields::read(str::from_utf8(body).ok()) })
        }
        Stopped::Page { caller, path } => {
            let frame = Layout::of(config, caller, "");
            return match frame.home() {
                // A sign-in leads to `/`, which not everyone may open.
                Some((_, home)) if path == "/" && home != "/" && status == StatusCode::FORBIDDEN => see_other(home),
                _ => page::problem_in(frame, status, message, request_id),
            };
        }
    };
    with_status(status, shown.unwrap_or_default())
}
