//! Turns a credential into a [`Caller`], or says why not.

mod accepted;
#[cfg(feature = "gateway")]
pub(crate) mod activity;
mod api_keys;
mod certificate;
mod claims;
mod credential;
mod discovery;
mod introspection;
mod introspection_protocol;
mod jwt;
mod key_set;
mod openid;
mod remote_keys;
mod renewal;
mod revocations;
mod rsa;
mod session;
pub(crate) mod store;
mod token_cache;
mod token_kind;
mod user_info;

use std::fmt::Debug;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, StatusCode, request};

pub(crate) use accepted::{Accepted, AuthContext, KeyUse};
pub(crate) use api_keys::{KEY_PREFIX, KeyList, Keys, new_key, random_text};
pub(crate) use certificate::{Authorities, Certificate, certificate_id, expiry};
pub(crate) use claims::ClaimMap;
pub(crate) use credential::{Credential, CredentialExtractor, Presented};
pub(crate) use discovery::{WELL_KNOWN, default_discovery_url};
pub(crate) use introspection::TokenIntrospector;
pub(crate) use introspection_protocol::Protocol;
pub(crate) use jwt::{Issuer, KeySource, token_error};
pub(crate) use key_set::KeySet;
pub(crate) use openid::{Attempt, OpenId, client_login};
pub(crate) use remote_keys::{KeyUrl, RemoteKeySets, RemoteSettings};
pub(crate) use renewal::Renewal;
pub(crate) use rsa::keep_keys_parsed;
pub(crate) use session::{CookieCipher, Proof, Session};
pub(crate) use token_cache::TokenCache;

use crate::engine::caller::Caller;
use crate::source::{Files, trimmed};
use crate::upstream::{Client, Endpoint};

/// Why a credential gave no caller. Neither text ever holds the credential.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum AuthError {
    /// The credential is bad. The text is for the caller too.
    #[error("{0}")]
    Invalid(&'static str),
    /// The same, with a second text that is for the operator alone.
    #[error("{0}: {1}")]
    Rejected(&'static str, String),
    /// The same for one that is genuine, such as an expired key, with its owner.
    #[error("{0}: {1}")]
    Genuine(&'static str, String, Arc<Caller>),
    /// The credential cannot be checked at present. The text is for the operator.
    #[error("{0}")]
    Unavailable(String),
}

pub(crate) type Identifying<'a> = Pin<Box<dyn Future<Output = Result<Arc<Caller>, AuthError>> + Send + 'a>>;

/// A product's own keys and logins.
pub(crate) trait OwnCredentials: Debug + Send + Sync {
    fn identify<'a>(&'a self, credential: &'a Credential, client: &'a Client) -> Identifying<'a>;
}

impl AuthError {
    const NOT_ASKED: Self = Self::Invalid("the credential was not checked, after too many failures from its address");
}

/// The gateway's own token, from a file that may be replaced at any time.
fn bearer_from(path: &Path) -> Result<HeaderValue, String> {
    let text = Files::default().read_secret(path).map_err(|error| error.to_string())?;
    let token = Some(trimmed(&text)).filter(|token| !token.is_empty());
    let token = token.ok_or_else(|| format!("`{}` is empty, and should hold a token", path.display()))?;
    HeaderValue::try_from(format!("Bearer {token}"))
        .map_err(|_| format!("`{}` does not hold one token", path.display()))
}

/// Sends a `GET` to an identity provider, and returns the body if the status is 200.
async fn download(endpoint: &Endpoint, request: request::Builder, client: &Client) -> Result<Bytes, String> {
    match client.fetch(endpoint, request.uri(endpoint.path_and_query()), Bytes::new()).await {
        Ok((StatusCode::OK, body)) => Ok(body),
        Ok((status, _)) => Err(format!("{endpoint} answered {status}")),
        Err(error) => Err(format!("{endpoint}: {error}")),
    }
}

/// Whether an endpoint that is `named` in an OpenID configuration is safe to use. It may lack TLS only if the
/// configuration's own endpoint does, and then only on this machine or with `allow_http`.
fn is_safe_to_follow(configuration: &Endpoint, named: &Endpoint, allows_http: bool) -> bool {
    named.is_tls() || (!configuration.is_tls() && (named.is_private() || allows_http))
}

/// Seconds since 1970.
pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}
