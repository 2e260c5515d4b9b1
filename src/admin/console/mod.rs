//! The console and the management API. A request gets here only once the gate has allowed it, by the routes of
//! `config/admin.toml`, and is served by the route that it was judged on.

mod access;
mod api;
mod audit;
mod caller;
mod candidate;
mod form;
mod key;
mod keys;
mod overview;
mod page;
mod people;
mod repeats;
mod role;
mod role_form;
mod roles;
mod sign_in;
mod try_request;
mod who;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderValue, Response, StatusCode};

use crate::admin::manage::{self, Author, Grantor};
use crate::admin::review::{Visible, pick_api};
use crate::config::Api;
use crate::proxy::{Console, ConsoleRequest};
use form::Fields;

pub(crate) const CONSOLE: Console =
    Console { serve, refusal: |refusal| with_security_headers(sign_in::refusal(refusal)) };

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

type PageResult = Result<Response<Bytes>, Problem>;

/// Why a request that was allowed could not be done. The text is shown to the caller.
struct Problem(StatusCode, String);

fn serve(request: &ConsoleRequest) -> Response<Bytes> {
    with_security_headers(match request.route.starts_with("/api/") {
        true => api::serve(request),
        false => repeats::once(request, || dispatch(request)).unwrap_or_else(|problem| page::problem(request, problem)),
    })
}

fn dispatch(request: &ConsoleRequest) -> PageResult {
    match (request.method.as_str(), request.route.as_str()) {
        ("GET", "/assets/{name}") => asset(request.param(0)),
        ("GET", "/favicon.ico") => asset("icon.svg"),
        ("GET", "/sign-in") => sign_in::show(request),
        ("GET", "/") => overview::show(request),
        ("GET", "/audit") => audit::list(request),
        ("GET", "/audit/rows") => audit::rows(request),
        ("GET", "/audit/{id}") => audit::record(request),
        ("GET", "/access") => access::matrix(request),
        ("GET", "/candidate") => candidate::show(request),
        ("GET", "/access/export") => access::export(request),
        ("GET", "/try") => try_request::show_page(request),
        ("GET", "/who") => who::show_page(request),
        ("GET", "/people") => people::list(request),
        ("GET", "/person") => people::show_person(request),
        ("GET" | "POST", "/person/revoke") => people::offboard(request),
        ("GET" | "POST", "/person/lift") => people::lift_page(request),
        ("GET", "/roles") => roles::list(request),
        ("GET", "/role") => role::show(request),
        ("POST", "/apis/{api}/role") => role::change(request),
        ("GET", "/keys") => keys::list(request),
        ("POST", "/keys") => keys::create(request),
        ("GET", "/key") => key::show(request),
        ("POST", "/keys/{id}/rotate") => key::rotate(request),
        ("POST", "/keys/{id}/revoke") => key::revoke(request),
        _ => Err(Problem::not_found("page")),
    }
}

fn asset(name: &str) -> PageResult {
    match name {
        "console.css" => Ok(reply("text/css; charset=utf-8", include_str!("assets/console.css"))),
        "console.js" => Ok(reply("text/javascript; charset=utf-8", include_str!("assets/console.js"))),
        "icon.svg" => Ok(reply("image/svg+xml", include_str!("assets/icon.svg"))),
        _ => Err(Problem::not_found("file")),
    }
}

fn with_security_headers(mut response: Response<Bytes>) -> Response<Bytes> {
    for (name, value) in [
        ("content-security-policy", CONTENT_SECURITY_POLICY),
        ("x-content-type-options", "nosniff"),
        ("x-frame-options", "DENY"),
        ("cross-origin-resource-policy", "same-origin"),
        // With `no-referrer`, a form's `Origin` would be `null`.
        ("referrer-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn reply(content_type: &'static str, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn with_status(status: StatusCode, mut response: Response<Bytes>) -> Response<Bytes> {
    *response.status_mut() = status;
    response
}

fn see_other(path: &str) -> Response<Bytes> {
    let mut response = with_status(StatusCode::SEE_OTHER, Response::default());
    response.headers_mut().extend(HeaderValue::try_from(path).ok().map(|path| (LOCATION, path)));
    response
}

impl ConsoleRequest {
    fn param(&self, at: usize) -> &str {
        self.params.get(at).map_or("", String::as_str)
    }

    /// The API with this name, or the first if the name is empty.
    fn api(&self, name: &str) -> Result<&Api, Problem> {
        let name =
            Some(name).filter(|name| !name.is_empty()).or(self.config.apis.first().map(|api| api.gate.name.as_str()));
        pick_api(&self.config, name).map_err(|cause| Problem(StatusCode::NOT_FOUND, cause))
    }

    /// Runs a change in the caller's name. A guest may make none: there is nobody to limit it to, or to record.
    fn as_author<T>(&self, change: impl FnOnce(Author) -> Result<T, manage::Error>) -> Result<T, Problem> {
        let caller =
            self.caller.as_ref().ok_or_else(|| Problem(StatusCode::FORBIDDEN, "a change needs a credential".into()))?;
        let caller = &Grantor::new(&self.config, caller, self.is_session)?;
        let (trail, request_id, address) = (&*self.state.trail, &*self.request_id, &*self.address);
        Ok(change(Author::Console { caller, trail, request_id, address })?)
    }

    fn visible(&self) -> Visible {
        let [policy, keys, audit] = [Visible::POLICY, Visible::KEYS, Visible::AUDIT].map(|name| self.may(name, None));
        Visible { policy, keys, audit }
    }

    /// Only for choosing what a page shows. Each route is guarded by the gate.
    fn may(&self, permission: &str, resource: Option<&str>) -> bool {
        self.config.allows_in_console(self.caller.as_ref(), permission, resource)
    }
}

impl Problem {
    fn not_found(what: &str) -> Self {
        Self(StatusCode::NOT_FOUND, format!("there is no such {what}"))
    }

    fn wrong(cause: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.to_string())
    }
}

impl From<manage::Error> for Problem {
    fn from(error: manage::Error) -> Self {
        let status = match error {
            manage::Error::BadRequest(_) => StatusCode::BAD_REQUEST,
            manage::Error::Missing(_) => StatusCode::NOT_FOUND,
            manage::Error::Escalation(_) => StatusCode::FORBIDDEN,
            manage::Error::Locked(_) => StatusCode::CONFLICT,
            manage::Error::Outdated => StatusCode::PRECONDITION_FAILED,
            manage::Error::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            manage::Error::Failed(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error.to_string())
    }
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        manage::Error::from(error).into()
    }
}
