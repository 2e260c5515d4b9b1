//! A URL that the gateway connects to.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use http::uri::{Authority, Scheme};
use http::{HeaderValue, Uri};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use smallvec::SmallVec;

use super::Trust;

const DOWN_SECONDS: i64 = 5;
const SOCKET_FORM: &str = "a socket is named by its whole path, as in `unix:///run/api.sock`";
const NEEDS_TLS: &str = "`client_cert` needs an `https://` URL";

/// It prints as scheme and host alone, since a path or query may hold a token.
#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(super) scheme: Scheme,
    pub(super) authority: Authority,
    pub(super) host_header: HeaderValue,
    pub(super) tls: Option<Tls>,
    /// The Unix socket that stands in for the host and port.
    pub(super) socket: Option<Arc<Path>>,
    /// Speaks HTTP/2 without TLS.
    pub(super) h2c: bool,
    /// Endpoints with the same value share connections, across reloads too.
    pub(super) pool: u64,
    uri: Uri,
    /// Further servers that will do as well.
    others: Vec<Self>,
    /// Until when, in seconds since 1970, the server is skipped because a connection to it failed.
    down_until: Arc<AtomicI64>,
}

#[derive(Clone)]
pub(super) struct Tls {
    pub(super) name: ServerName<'static>,
    pub(super) any_version: Arc<ClientConfig>,
    pub(super) http1_only: Arc<ClientConfig>,
}

impl Endpoint {
    pub(crate) fn new(url: &str, trust: &Trust) -> Result<Self, String> {
        const FORM: &str = "this is not a URL such as `http://127.0.0.1:8081` or `https://host/path`";
        let uri: Uri = url.trim().parse().map_err(|_| FORM)?;
        let scheme = uri.scheme().filter(|scheme| [Scheme::HTTP, Scheme::HTTPS].contains(scheme)).ok_or(FORM)?.clone();
        let authority = uri.authority().filter(|authority| !authority.host().is_empty()).ok_or(FORM)?.clone();
        if authority.as_str().contains('@') {
            return Err("a URL cannot hold a user name or password".into());
        }
        if authority.port_u16().is_none() && authority.as_str() != authority.host() {
            return Err("the URL's port is not a number up to 65535".into());
        }
        if scheme == Scheme::HTTP && trust.has_client_cert() {
            return Err(NEEDS_TLS.into());
        }
        let mut hasher = DefaultHasher::new();
        (&scheme, &authority, trust.id()).hash(&mut hasher);
        let host_header = HeaderValue::from_str(authority.as_str()).map_err(|_| FORM)?;
        let (pool, others, down_until) = (hasher.finish(), Vec::new(), Arc::default());
        let mut endpoint =
            Self { scheme, authority, host_header, tls: None, socket: None, h2c: false, pool, uri, others, down_until };
        if endpoint.scheme == Scheme::HTTPS {
            let config = |protocols| trust.client_config(protocols).map_err(|error| error.to_string());
            let name = ServerName::try_from(endpoint.host().to_owned()).map_err(|_| FORM)?;
            endpoint.tls =
                Some(Tls { name, any_version: config(&["h2", "http/1.1"])?, http1_only: config(&["http/1.1"])? });
        }
        Ok(endpoint)
    }

    /// Also takes `unix:///PATH`. So it is only for URLs from the config, and never for one that a server has named.
    pub(crate) fn of_upstream(url: &str, trust: &Trust) -> Result<Self, String> {
        let Some(path) = url.trim().strip_prefix("unix:") else {
            return if url.trim().starts_with('/') { Err(SOCKET_FORM.into()) } else { Self::new(url, trust) };
        };
        if path.contains(":/") {
            return Err("the gateway puts no path before a request to a socket; leave out what follows its name".into());
        }
        let path = Path::new(path.strip_prefix("//").unwrap_or(path));
        if !path.is_absolute() || path.file_name().is_none() {
            return Err(SOCKET_FORM.into());
        }
        std::os::unix::net::SocketAddr::from_pathname(path)
            .map_err(|error| format!("this is no socket's path: {error}"))?;
        let (local, mut hasher) = (Self::new("http://localhost", trust)?, DefaultHasher::new());
        path.hash(&mut hasher);
        Ok(Self { socket: Some(path.into()), pool: hasher.finish(), ..local })
    }

    /// Shares requests with another server.
    pub(crate) fn or(mut self, other: Self) -> Result<Self, &'static str> {
        if other.base_path() != self.base_path() {
            return Err("the URLs of one upstream must have the same path");
        }
        self.others.push(other);
        Ok(self)
    }

    /// This server and the others.
    pub(crate) fn members(&self) -> impl Iterator<Item = &Self> + Clone {
        std::iter::once(self).chain(&self.others)
    }

    /// This server without the others.
    pub(crate) fn alone(&self) -> Self {
        Self { others: Vec::new(), ..self.clone() }
    }

    /// The host and port, if they are spoken to without TLS.
    pub(crate) fn plain_address(&self) -> Option<(String, u16)> {
        (self.socket.is_none() && !self.is_tls()).then(|| (self.host().into(), self.port()))
    }

    /// The servers to try, starting at another with each `turn`. Those that are down come last.
    pub(super) fn candidates(&self, turn: impl FnOnce() -> usize) -> SmallVec<[&Self; 4]> {
        if self.others.is_empty() {
            return SmallVec::from_iter([self]);
        }
        let now = jiff::Timestamp::now().as_second();
        let (mut up, down): (SmallVec<_>, SmallVec<[_; 4]>) =
            self.members().partition(|member| member.down_until.load(Ordering::Relaxed) <= now);
        let first = turn() % up.len().max(1);
        up.rotate_left(first);
        up.extend(down);
        up
    }

    /// Returns whether the server counted as up until now.
    pub(super) fn mark_down(&self) -> bool {
        let now = jiff::Timestamp::now().as_second();
        self.down_until.swap(now + DOWN_SECONDS, Ordering::Relaxed) <= now
    }

    /// Uses HTTP/2 without TLS, which cannot be negotiated and so must be known.
    pub(crate) fn with_h2c(self) -> Self {
        Self { h2c: self.tls.is_none(), pool: !self.pool, ..self }
    }

    /// The scheme and host by which the server is addressed, on a socket too.
    pub(crate) fn origin(&self) -> (&Scheme, &Authority) {
        (&self.scheme, &self.authority)
    }

    /// The URL by which the server knows itself.
    pub(crate) fn url(&self) -> String {
        format!("{}://{}{}", self.scheme, self.authority, self.base_path())
    }

    pub(crate) fn path_and_query(&self) -> &str {
        self.uri.path_and_query().map_or("/", |both| both.as_str())
    }

    /// The URL's own path, without a final slash.
    pub(crate) fn base_path(&self) -> &str {
        self.uri.path().trim_end_matches('/')
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Whether nobody on the network can read or change what is sent.
    pub(crate) fn is_private(&self) -> bool {
        self.is_tls() || self.host() == "localhost" || self.host().parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    pub(super) fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub(super) fn port(&self) -> u16 {
        self.authority.port_u16().unwrap_or(if self.is_tls() { 443 } else { 80 })
    }
}

impl Hash for Endpoint {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.pool, self.path_and_query()).hash(state);
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Some(path) => write!(f, "unix://{}", path.display()),
            None => write!(f, "{}://{}", self.scheme, self.authority),
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
