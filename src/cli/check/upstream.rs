//! Tries one server of an API's upstream, with reads that its routes allow.

use std::time::Duration;

use http::header::{ACCEPT, USER_AGENT};
use http::{Method, Request, StatusCode};

use super::connect::{Status, Tried};
use crate::config::Api;
use crate::engine::route::{Category, Route};
use crate::upstream::{Client, Endpoint, KeptHost, Login, OnBehalf, RequestBody, Upstream};

/// A route may need parameters or rights that the gateway lacks, so up to this many are tried.
const MAX_READS: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(6);

pub(super) const ADVICE: &[(&str, &str)] = &[
    ("rejects the gateway's secret", "check `secret`, any `username` or `audience`, and that account's rights"),
    ("wants a credential", "set `secret`, or `forward_credential = true` to send each caller's own"),
    ("answered 5", "the server is there, but fails; see its own log"),
    ("broke off", "check that it speaks HTTP on this port, and whether it needs `h2c` or a `client_cert`"),
];

struct Server<'a> {
    api: &'a Api,
    upstream: &'a Upstream,
    endpoint: Endpoint,
    client: &'a Client,
}

pub(super) async fn try_server(api: &Api, upstream: &Upstream, endpoint: Endpoint, client: &Client) -> Tried {
    let opens_session = matches!(&upstream.login, Login::Product(login) if login.opens_session());
    let has_secret = matches!(upstream.login, Login::Fixed(..) | Login::Product(_)) && !opens_session;
    let (server, routes) = (Server { api, upstream, endpoint, client }, plain_reads(api));
    let (routes, mut answers) = (if opens_session { Vec::new() } else { routes }, Vec::new());
    for path in if routes.is_empty() { &["/"] } else { routes.as_slice() } {
        let status = server.get(path, has_secret).await?;
        answers.push((*path, status));
        // A wrong password is not sent again, since that may lock the account.
        if status.is_success() || status == StatusCode::UNAUTHORIZED {
            break;
        }
    }
    // The answer that says most. A success outweighs a refusal, which may be about one route's rights.
    let rank = |status: StatusCode| match status.as_u16() {
        200..300 => 0,
        401 => 1,
        403 => 2,
        500.. => 3,
        404 => 5,
        _ => 4,
    };
    let (path, status) = answers.into_iter().min_by_key(|(_, status)| rank(*status)).unwrap_or(("/", StatusCode::OK));
    let remark = if status == StatusCode::BAD_REQUEST { " (sent without parameters)" } else { "" };
    let answered = format!("it answered {status} to `GET {path}`{remark}");
    // Go and nginx answer 400 to plain HTTP on a TLS port.
    let is_tls_port = async || match server.endpoint.plain_address() {
        Some((host, port)) => crate::upstream::speaks_tls(&host, port).await,
        None => false,
    };
    Ok(match status {
        _ if status.is_server_error() || (status == StatusCode::BAD_REQUEST && is_tls_port().await) => {
            return Err(answered);
        }
        StatusCode::NOT_FOUND if !routes.is_empty() => {
            (Status::Warning, format!("{answered}, which is a route of the API; check the port and path of `upstream`"))
        }
        StatusCode::TOO_MANY_REQUESTS => (Status::Warning, format!("{answered}, so nothing more could be tried")),
        _ if opens_session => {
            (Status::Ok, format!("{answered}; the secret was not tried, since a login opens a session"))
        }
        _ if matches!(upstream.login, Login::Callers) => {
            (Status::Ok, format!("{answered}, with no caller's credential"))
        }
        _ if is_refusal(status) && has_secret => return Err(format!("it rejects the gateway's secret: {answered}")),
        _ if is_refusal(status) => return Err(format!("it wants a credential: {answered}")),
        _ if status.is_redirection() && !routes.is_empty() => {
            (Status::Warning, format!("{answered}; check the scheme and path of `upstream`, and any `secret`"))
        }
        _ if !has_secret => (Status::Ok, answered),
        _ => match server.get(path, false).await? {
            without if is_refusal(without) => {
                (Status::Ok, format!("{answered} with the secret, and {without} without"))
            }
            without => {
                (Status::Ok, format!("{answered}, and {without} without the secret, so that is not proven right"))
            }
        },
    })
}

/// Paths that need a permission, change nothing and have no variable.
fn plain_reads(api: &Api) -> Vec<&str> {
    let is_plain = |route: &&Route| {
        let (pattern, options) = (&route.pattern, &route.options);
        let is_read = pattern.methods.fit(&Method::GET).is_some() && route.category(&Method::GET) == Category::Read;
        let is_forwarded = options.respond.is_none() && !options.credentials && !options.login;
        is_read && is_forwarded && route.permissions().next().is_some() && !pattern.path().contains('{')
    };
    api.gate.routes.iter().filter(is_plain).map(|route| route.pattern.path()).take(MAX_READS).collect()
}

fn is_refusal(status: StatusCode) -> bool {
    [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN].contains(&status)
}

impl Server<'_> {
    /// The body is not read.
    async fn get(&self, path: &str, is_signed: bool) -> Result<StatusCode, String> {
        let Self { api: Api { gate, .. }, upstream, endpoint, client } = self;
        let mut request = Request::get([endpoint.base_path(), path].concat())
            .header(ACCEPT, "application/json, */*")
            .header(USER_AGENT, "scopegate");
        // A server with tenants answers 401 to a request that names none.
        if let Some(header) = &gate.tenant_header {
            let tenant = gate.policy.definition().default_tenant.as_ref();
            request = request.header(&header.name, tenant.map_or("scopegate", |tenant| tenant.as_str()));
        }
        if let Some(host) = gate.hosts.first().filter(|_| upstream.keeps_host).and_then(|host| host.parse().ok()) {
            request = request.extension(KeptHost(host));
        }
        let mut request = request.body(RequestBody::Empty).map_err(|error| error.to_string())?;
        if is_signed {
            upstream.sign(&mut request, OnBehalf::Gateway, None, client).await.map_err(|error| error.to_string())?;
        }
        let response = Upstream::send(client, endpoint, request, true, TIMEOUT).await;
        response.map(|response| response.status()).map_err(|error| error.to_string())
    }
}
