//! The credentials that one API takes, and which source is asked about each.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::credential::Form;
use super::token_kind::check_binding;
use super::{
    AuthError, Authorities, ClaimMap, Credential, Issuer, KEY_PREFIX, Keys, OwnCredentials, Proof, Session, TokenCache,
    TokenIntrospector, jwt, now,
};
use crate::engine::caller::Caller;
use crate::upstream::Client;

type Outcome = Result<Arc<Caller>, AuthError>;

#[derive(Debug, Default)]
pub(crate) struct Accepted {
    pub(super) issuers: Vec<Arc<Issuer>>,
    /// Equal for equal lists of issuers, across reloads too.
    issuers_id: u64,
    pub(crate) introspectors: Vec<Arc<TokenIntrospector>>,
    pub(crate) keys: Option<KeyUse>,
    pub(crate) own: Option<Arc<dyn OwnCredentials>>,
    pub(crate) authorities: Option<Arc<Authorities>>,
}

/// Which of the gateway's keys an API takes.
#[derive(Debug)]
pub(crate) struct KeyUse {
    pub(crate) api: String,
    pub(crate) is_only_api: bool,
}

/// What checking a credential takes, besides the config.
#[derive(Clone, Copy)]
pub(crate) struct AuthContext<'a> {
    pub(crate) keys: &'a Keys,
    pub(crate) tokens: &'a TokenCache,
    pub(crate) client: &'a Client,
    /// Whether another server may be asked.
    pub(crate) may_ask: bool,
}

impl Accepted {
    pub(crate) fn new(issuers: Vec<Arc<Issuer>>) -> Self {
        let mut hasher = DefaultHasher::new();
        issuers.hash(&mut hasher);
        Self { issuers, issuers_id: hasher.finish(), ..Self::default() }
    }

    /// Differs when an issuer is added, removed or read in another way.
    pub(crate) fn issuers_id(&self) -> u64 {
        self.issuers_id
    }

    pub(crate) fn issuers(&self) -> impl Iterator<Item = &Issuer> {
        self.issuers.iter().map(Arc::as_ref)
    }

    pub(crate) fn issuer(&self, name: &str) -> Option<&Issuer> {
        self.issuers().find(|issuer| issuer.name == name)
    }

    pub(crate) fn introspector(&self, name: &str) -> Option<&TokenIntrospector> {
        self.introspectors.iter().map(Arc::as_ref).find(|introspector| introspector.name == name)
    }

    /// Whether anyone, or any workload, can get a token from this source.
    pub(crate) fn is_public(&self, source: &str) -> bool {
        let is_kubernetes = self.introspector(source).is_some_and(|introspector| introspector.protocol.is_review());
        is_kubernetes || self.issuer(source).is_some_and(Issuer::is_public)
    }

    /// How the tokens of this source are read.
    pub(crate) fn claims_of(&self, source: &str) -> Option<&ClaimMap> {
        let introspector = || self.introspector(source).map(|introspector| &introspector.claims);
        self.issuer(source).map(|issuer| &issuer.claims).or_else(introspector)
    }

    /// Whether checking the credential might take another server.
    pub(crate) fn may_ask_about(&self, credential: &Credential) -> bool {
        let secret = credential.secret_bytes();
        let has_server = if credential.is_bearer() { !self.introspectors.is_empty() } else { self.own.is_some() };
        let is_sent = credential.session().is_none() && !credential.is_certificate();
        has_server && is_sent && !secret.starts_with(KEY_PREFIX.as_bytes())
    }

    pub(crate) async fn identify(&self, credential: &Credential, auth: AuthContext<'_>) -> Outcome {
        let caller = match self.identify_locally(credential, auth) {
            Some(known) => known?,
            None => Box::pin(self.verify(credential, auth)).await?,
        };
        check_binding(&caller.claims, credential.certificate.as_deref())?;
        match auth.keys.check_revocations(&caller) {
            Err(AuthError::Rejected(why, detail)) => Err(AuthError::Genuine(why, detail, caller)),
            checked => checked.map(|()| caller),
        }
    }

    /// The fast path, which checks no signature and asks no other server. `None` if that is not enough.
    fn identify_locally(&self, credential: &Credential, auth: AuthContext) -> Option<Outcome> {
        match &credential.form {
            Form::Session(session) => Some(self.resume(session, auth.keys)),
            Form::Certificate(certificate) => Some(match &self.authorities {
                Some(authorities) => authorities.identify(certificate),
                None => Err(AuthError::Invalid("this API does not accept client certificates")),
            }),
            _ => {
                let secret = credential.secret_bytes();
                let is_token = credential.is_bearer() && !secret.starts_with(KEY_PREFIX.as_bytes());
                let cached = is_token.then(|| auth.tokens.get(self.issuers_id, secret, &self.issuers)).flatten();
                cached.map(Ok).or_else(|| auth.keys.identify(credential.secret(), self.keys.as_ref()))
            }
        }
    }

    fn resume(&self, session: &Session, keys: &Keys) -> Outcome {
        let caller = match &session.proof {
            _ if session.ends <= now() => return Err(AuthError::Invalid("the session has expired")),
            Proof::Key(key) => {
                let known = keys.identify(key, self.keys.as_ref()).ok_or(AuthError::Invalid("the key is not known"))?;
                Arc::unwrap_or_clone(known?)
            }
            Proof::Claims(source, claims) => {
                let issuer =
                    self.issuer(source).filter(|issuer| claims.get("iss").is_some_and(|named| *named == issuer.issuer));
                let issuer = issuer.ok_or(AuthError::Invalid("the session's issuer is not accepted"))?;
                Caller { issued: Some(session.began), ..issuer.claims.caller(source, claims.clone())? }
            }
        };
        Ok(Arc::new(Caller { token_id: Some(session.id.clone()), ..caller }))
    }

    /// A token that names an accepted issuer is checked against that issuer alone, and is never sent to another server.
    async fn verify(&self, credential: &Credential, auth: AuthContext<'_>) -> Outcome {
        let secret = credential.secret();
        let rejection_key =
            credential.is_bearer().then(|| auth.tokens.rejection_key(self.issuers_id, secret, &self.issuers));
        if let Some(error) = rejection_key.and_then(|key| auth.tokens.cached_rejection(key)) {
            return Err(error);
        }
        let named = rejection_key.and_then(|_| jwt::claimed_issuer(secret));
        if let Some((named, rejection_key)) = named.as_ref().zip(rejection_key)
            && let Some(outcome) = self.check_signature(secret, named, auth).await
        {
            return outcome.inspect_err(|error| auth.tokens.cache_rejection(rejection_key, error));
        }

        let may_receive = |introspector: &&Arc<TokenIntrospector>| {
            credential.is_bearer() && introspector.may_receive(secret, named.as_deref())
        };
        let introspector = self.introspectors.iter().find(may_receive);
        let mut outcome = match introspector {
            Some(introspector) => introspector.identify(secret, auth.client, auth.may_ask).await,
            None if named.is_some() => Err(AuthError::Invalid("the token's issuer is not accepted")),
            None => Err(AuthError::Invalid("the credential is not a known key or a valid token")),
        };
        // A token may still be the product's own, unless its issuer or prefix shows that it is the introspector's.
        let belongs_to_introspector =
            introspector.is_some_and(|introspector| named.is_some() || !introspector.prefix.is_empty());
        if let (Err(AuthError::Invalid(_)), Some(own)) = (&outcome, &self.own)
            && !belongs_to_introspector
            && !secret.starts_with(KEY_PREFIX)
        {
            // A product's own bearer token is checked by its signature, with no request.
            let may_check = auth.may_ask || credential.is_bearer();
            outcome = if may_check { own.identify(credential, auth.client).await } else { Err(AuthError::NOT_ASKED) };
        }
        match (outcome, named.filter(|_| introspector.is_none())) {
            (Err(AuthError::Invalid(why)), Some(issuer)) => Err(AuthError::Rejected(
                why,
                format!(
                    "it names the issuer `{issuer:.200}`, which is not exactly the `issuer` of an entry in this API's `accept`"
                ),
            )),
            (outcome, _) => outcome,
        }
    }

    /// `None` if no accepted issuer has that name. Several entries may, as for different audiences.
    async fn check_signature(&self, token: &str, named: &str, auth: AuthContext<'_>) -> Option<Outcome> {
        let mut first_error = None;
        for (at, issuer) in self.issuers.iter().enumerate().filter(|(_, issuer)| issuer.issuer == named) {
            match issuer.verify(token, auth.client).await {
                Ok(verified) => return Some(Ok(auth.tokens.insert(self.issuers_id, token, at, verified))),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        first_error.map(Err)
    }
}
