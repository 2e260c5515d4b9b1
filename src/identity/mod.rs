//! Turns a credential into a [`Caller`], or says why not.

mod api_keys;
mod claims;
mod credential;
mod jwt;
mod key_set;
mod remote_keys;
mod token_cache;

use std::fmt::Debug;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::pin::Pin;
use std::sync::Arc;

pub(crate) use api_keys::{KEY_PREFIX, KeyList, new_key};
pub(crate) use claims::ClaimMap;
pub(crate) use credential::{Carriers, Credential, Presented, parameters};
pub(crate) use jwt::{Issuer, KeySource, token_error};
pub(crate) use key_set::KeySet;
pub(crate) use remote_keys::{KeyUrl, RemoteKeySets, RemoteSettings};
pub(crate) use token_cache::TokenCache;

use crate::caller::Caller;
use crate::upstream::Client;

/// Why a credential gave no caller. Neither text ever holds the credential.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum AuthError {
    /// The credential is bad. The text is for the caller too.
    #[error("{0}")]
    Invalid(&'static str),
    /// The same, with a second text that is for the operator alone.
    #[error("{0}: {1}")]
    Rejected(&'static str, String),
    /// Nobody can say at present. The text is for the operator.
    #[error("{0}")]
    Unavailable(String),
}

pub(crate) type Identifying<'a> = Pin<Box<dyn Future<Output = Result<Arc<Caller>, AuthError>> + Send + 'a>>;

/// A product's own keys and logins.
pub(crate) trait OwnCredentials: Debug + Send + Sync {
    fn identify<'a>(&'a self, credential: &'a Credential, client: &'a Client) -> Identifying<'a>;
}

/// The credentials that one API takes.
#[derive(Debug, Default)]
pub(crate) struct Accepted {
    issuers: Vec<Arc<Issuer>>,
    /// Equal for equal lists of issuers, across reloads too.
    issuers_id: u64,
    keys: Option<KeyUse>,
    own: Option<Arc<dyn OwnCredentials>>,
}

/// Which of the gateway's keys an API takes.
#[derive(Debug)]
pub(crate) struct KeyUse {
    pub(crate) api: String,
    pub(crate) is_only_api: bool,
}

impl Accepted {
    pub(crate) fn new(issuers: Vec<Arc<Issuer>>, keys: Option<KeyUse>, own: Option<Arc<dyn OwnCredentials>>) -> Self {
        let mut hasher = DefaultHasher::new();
        issuers.hash(&mut hasher);
        Self { issuers, issuers_id: hasher.finish(), keys, own }
    }

    /// Differs when an issuer is added, removed or read in another way.
    pub(crate) fn issuers_id(&self) -> u64 {
        self.issuers_id
    }

    pub(crate) fn issuer(&self, name: &str) -> Option<&Issuer> {
        self.issuers.iter().map(Arc::as_ref).find(|issuer| issuer.name == name)
    }

    /// The first source that knows the credential decides; a bad credential is never tried on another.
    pub(crate) async fn identify(
        &self,
        credential: &Credential,
        keys: &KeyList,
        tokens: &TokenCache,
        client: &Client,
    ) -> Result<Arc<Caller>, AuthError> {
        let secret = credential.secret();
        if credential.is_bearer()
            && let Some(caller) = tokens.get(self.issuers_id, secret, &self.issuers)
        {
            return Ok(caller);
        }
        if let Some(known) = keys.identify(secret, self.keys.as_ref()) {
            return known;
        }
        let claimed_issuer = credential.is_bearer().then(|| jwt::claimed_issuer(secret)).flatten();
        let mut refusal = None;
        for (at, issuer) in
            self.issuers.iter().enumerate().filter(|(_, issuer)| Some(&issuer.issuer) == claimed_issuer.as_ref())
        {
            match Box::pin(issuer.verify(secret, client)).await {
                Ok(verified) => return Ok(tokens.insert(self.issuers_id, secret, at, verified)),
                Err(error) => drop(refusal.get_or_insert(error)),
            }
        }
        let outcome = match (refusal, &self.own) {
            (Some(refusal), _) => return Err(refusal),
            (None, Some(own)) if !secret.starts_with(KEY_PREFIX) => own.identify(credential, client).await,
            (None, _) if claimed_issuer.is_some() => Err(AuthError::Invalid("the token's issuer is not accepted")),
            (None, _) => Err(AuthError::Invalid("the credential is not a known key or a valid token")),
        };
        match (outcome, claimed_issuer) {
            (Err(AuthError::Invalid(why)), Some(issuer)) => Err(AuthError::Rejected(
                why,
                format!("it names the issuer `{issuer:.200}`, which is not in this API's `accept`"),
            )),
            (outcome, _) => outcome,
        }
    }
}

/// Seconds since 1970.
pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}
