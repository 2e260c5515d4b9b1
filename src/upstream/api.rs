//! The server behind an API, and how the gateway signs in there.

use std::fmt::Debug;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use tokio::time::{Instant, timeout_at};

use super::body::Progress;
use super::{Client, Endpoint, Reply, RequestBody, UpstreamError};
use crate::engine::gate::Permit;
use crate::source::lock;

/// The server behind one API, and how to talk to it.
#[derive(Debug)]
pub(crate) struct Upstream {
    pub(crate) endpoint: Endpoint,
    /// The same without the client certificate, if there is one.
    pub(crate) anonymous_endpoint: Option<Endpoint>,
    /// The certificate stands in for a product's login. Otherwise public routes need it to reach the server at all.
    pub(crate) is_cert_login: bool,
    /// It is sent the host that the client named.
    pub(crate) keeps_host: bool,
    pub(crate) login: Login,
    /// Further request headers to remove, in lower case.
    pub(crate) strip_headers: Vec<String>,
    /// Cookies that cross in neither direction.
    pub(crate) strip_cookies: Vec<String>,
    pub(crate) forward_groups: bool,
    /// The most that is read of a reply that is filtered or looked up.
    pub(crate) max_reply: usize,
    /// The longest wait for the head of an answer.
    pub(crate) timeout: Duration,
    /// The longest silence in a body or a WebSocket.
    pub(crate) idle_timeout: Duration,
}

/// The credential that the upstream gets.
#[derive(Debug)]
pub(crate) enum Login {
    None,
    /// The caller's own.
    Callers,
    Fixed(HeaderName, HeaderValue),
    Product(Arc<dyn SignIn>),
}

/// A product's own scheme of authentication.
pub(crate) trait SignIn: Debug + Send + Sync {
    /// Puts the credential on a request that is otherwise ready.
    fn sign<'a>(
        &'a self,
        request: &'a mut Request<RequestBody>,
        on_behalf: OnBehalf<'a>,
        client: &'a Client,
    ) -> Signing<'a>;

    /// Is shown the head of each response to a signed request, and so learns when a login has expired.
    fn on_response(&self, _status: StatusCode, _headers: &HeaderMap) {}

    /// Whether signing a request leaves something behind at the upstream.
    fn opens_session(&self) -> bool {
        false
    }
}

pub(crate) type Signing<'a> = Pin<Box<dyn Future<Output = Result<(), UpstreamError>> + Send + 'a>>;

#[derive(Clone, Copy)]
pub(crate) enum OnBehalf<'a> {
    /// `own_key` is the caller's key, if it is one that the upstream issued.
    Caller { permit: &'a Permit<'a>, own_key: Option<&'a str> },
    /// A look-up, which must see every object and may change none.
    Gateway,
}

impl Upstream {
    /// A request of the gateway's own. `target` is a path and query below the upstream's URL.
    pub(crate) async fn look_up(
        &self,
        client: &Client,
        method: Method,
        target: &str,
        json: Option<Bytes>,
        presented: Option<&(HeaderName, HeaderValue)>,
        tenant: Option<&(HeaderName, HeaderValue)>,
    ) -> Result<Response<Reply>, UpstreamError> {
        let mut request = Request::builder()
            .method(method)
            .uri([self.endpoint.base_path(), target].concat())
            .header(ACCEPT, "application/json");
        if let Some((name, value)) = tenant {
            request = request.header(name, value);
        }
        if json.is_some() {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        let mut request = request
            .body(json.map(RequestBody::Whole).unwrap_or_default())
            .map_err(|error| UpstreamError::Unusable(error.to_string()))?;
        self.sign(&mut request, OnBehalf::Gateway, presented, client).await?;
        let response = Self::send(client, &self.endpoint, request, true, self.timeout).await?;
        if let Login::Product(product) = &self.login {
            product.on_response(response.status(), response.headers());
        }
        Ok(response)
    }

    /// The clock starts again for as long as the request's own body keeps moving.
    pub(crate) async fn send(
        client: &Client,
        endpoint: &Endpoint,
        request: Request<RequestBody>,
        is_read: bool,
        timeout: Duration,
    ) -> Result<Response<Reply>, UpstreamError> {
        let upload = match request.body() {
            RequestBody::Streamed(stream) => Some(Arc::clone(&stream.progress)),
            RequestBody::Empty | RequestBody::Whole(_) => None,
        };
        let progress = || upload.as_deref().map(|progress| lock(progress).clone()).unwrap_or_default();
        let (mut sending, mut since) = (pin!(client.send(endpoint, request, is_read)), Instant::now());
        loop {
            if let Ok(result) = timeout_at(since + timeout, &mut sending).await {
                return result.map_err(|error| if progress().is_broken { UpstreamError::BadUpload } else { error });
            }
            since = match progress() {
                Progress { last_moved: Some(moved), .. } if moved > since => moved,
                Progress { waiting: Some(_), .. } => return Err(UpstreamError::StalledUpload),
                _ => return Err(UpstreamError::Timeout),
            };
        }
    }

    pub(crate) async fn sign(
        &self,
        request: &mut Request<RequestBody>,
        on_behalf: OnBehalf<'_>,
        presented: Option<&(HeaderName, HeaderValue)>,
        client: &Client,
    ) -> Result<(), UpstreamError> {
        let header = match &self.login {
            Login::None => None,
            Login::Callers => presented.cloned(),
            Login::Fixed(name, value) => Some((name.clone(), value.clone())),
            Login::Product(product) => return product.sign(request, on_behalf, client).await,
        };
        header.map(|(name, value)| request.headers_mut().insert(name, value));
        Ok(())
    }
}
