//! A refusal as a page, for a person with a browser. It tells no more than an API's client is told, and their own name.

use askama::Template;
use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response, StatusCode};

use super::OWN_PATHS;
use super::body::Body;
use super::context::RequestContext;
use super::request::text;
use crate::config::ListenerKind;
use crate::engine::caller::CERTIFICATES;
use crate::engine::route::encode;

/// The page stands in the upstream's origin, so it loads nothing and runs nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'";

#[derive(Template)]
#[template(path = "refusal.html")]
struct Page<'a> {
    status: StatusCode,
    message: &'a str,
    user: Option<&'a str>,
    request_id: &'a str,
    /// Each with its label.
    links: Vec<(&'static str, String)>,
}

/// `None` if the answer is to be in the API's own format.
pub(super) fn render(context: &RequestContext, status: StatusCode, message: &str) -> Option<Response<Body>> {
    let is_console = context.info.listener_kind == ListenerKind::Admin;
    let is_management_api = is_console && context.info.uri.path().starts_with("/api/");
    // A hidden object must look like one that the upstream itself does not find.
    if !context.info.is_navigation || is_management_api || status == StatusCode::NOT_FOUND {
        return None;
    }
    let caller = context.caller();
    let mut links = Vec::from_iter(is_console.then(|| ("To the console", "/".into())));
    if let Some(api) = context.api.filter(|_| context.wants_page) {
        let prefix = Vec::from_iter(api.gate.prefix.split('/').map(encode)).join("/");
        links.extend(match caller {
            Some(caller) => {
                (caller.source != CERTIFICATES).then(|| ("Sign out", format!("{prefix}{OWN_PATHS}/sign-out")))
            }
            None => (status == StatusCode::UNAUTHORIZED).then(|| ("Sign in", format!("{prefix}{OWN_PATHS}/sign-in"))),
        });
    }
    let (user, request_id) = (caller.map(|caller| caller.user.as_str()), text(Some(&context.info.id)));
    let page = Page { status, message, user, request_id, links }.render().ok()?;
    let mut response = Response::new(Bytes::from(page).into());
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Some(response)
}
