//! The gateway as a client of an OpenID provider: the authorization code flow, with PKCE.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, request};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::OnceCell;

use super::claims::Claims;
use super::discovery::{Addresses, default_discovery_url};
use super::renewal::{Renewal, Token};
use super::user_info::add_user_info;
use super::{AuthError, Issuer, download, is_safe_to_follow, random_text};
use crate::engine::route::{encode, encode_parameters};
use crate::upstream::{Client, Endpoint};

/// The scope that asks for a refresh token.
const OFFLINE_ACCESS: &str = "offline_access";

#[derive(Debug)]
pub(crate) struct OpenId {
    /// The `[jwt]` entry, made to check ID tokens: the client's id is its only audience, and it needs no claim but `sub`.
    pub(crate) issuer: Issuer,
    /// That entry's `discovery_url`.
    pub(crate) discovery: Option<Endpoint>,
    pub(crate) client_id: String,
    pub(crate) client_secret: Option<SecretString>,
    pub(crate) scopes: Vec<String>,
    /// Whether [`OFFLINE_ACCESS`] is added to them, where the provider lists it.
    pub(crate) offline_access: bool,
    pub(crate) provider: OnceCell<Provider>,
}

/// An issuer's OpenID configuration, as it is published.
#[derive(Deserialize)]
struct Configuration {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    userinfo_endpoint: Option<String>,
    revocation_endpoint: Option<String>,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
    scopes_supported: Option<Vec<String>>,
}

/// What the gateway takes from it.
#[derive(Debug)]
pub(crate) struct Provider {
    authorization_url: String,
    token: Endpoint,
    user_info: Option<Endpoint>,
    revocation: Option<Endpoint>,
    takes_basic: bool,
    has_offline_access: bool,
}

/// The answer of the token endpoint.
pub(super) struct Tokens {
    pub(super) id_token: Option<String>,
    pub(super) access_token: Option<String>,
    pub(super) refresh_token: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ProviderError {
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Unusable(String),
    /// `code` is the answer's `error`, or empty.
    #[error("{endpoint} answered {status} {code:.100}")]
    Refused { endpoint: String, status: StatusCode, code: String },
}

/// The state of one sign-in. The browser keeps it, encrypted, while it is at the provider.
#[derive(Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub(crate) state: String,
    nonce: String,
    verifier: String,
    redirect_uri: String,
    /// The gateway asked for a scope that the config does not name.
    #[serde(default)]
    adds_scope: bool,
}

impl Attempt {
    /// A provider lists the scopes that it knows, and this client or user may not be allowed them all.
    pub(crate) fn refuses_added_scope(&self, error: &str) -> bool {
        self.adds_scope && ["invalid_scope", "not_allowed"].contains(&error)
    }
}

impl OpenId {
    /// Also returns the provider's URL, to which the browser goes. With `may_add_scope` false, it asks for the
    /// configured scopes alone.
    pub(crate) async fn begin(
        &self,
        redirect_uri: String,
        may_add_scope: bool,
        client: &Client,
    ) -> Result<(Attempt, String), AuthError> {
        let provider = self.provider(client).await.map_err(sign_in_failure)?;
        let random = || random_text().map_err(|cause| AuthError::Unavailable(cause.into()));
        let is_named = self.scopes.iter().any(|scope| scope == OFFLINE_ACCESS);
        let adds_scope = may_add_scope && self.offline_access && provider.has_offline_access && !is_named;
        let scopes: Vec<_> =
            self.scopes.iter().map(String::as_str).chain(adds_scope.then_some(OFFLINE_ACCESS)).collect();
        let attempt = Attempt { state: random()?, nonce: random()?, verifier: random()?, redirect_uri, adds_scope };
        let query = encode_parameters([
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &attempt.redirect_uri),
            ("scope", &scopes.join(" ")),
            ("state", &attempt.state),
            ("nonce", &attempt.nonce),
            ("code_challenge", &URL_SAFE_NO_PAD.encode(digest(&SHA256, attempt.verifier.as_bytes()))),
            ("code_challenge_method", "S256"),
        ]);
        let url = &provider.authorization_url;
        Ok((attempt, format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' })))
    }

    /// Trades the code for an ID token. Returns its claims together with those of the UserInfo endpoint, and what it
    /// takes to renew them. `None` if the provider refuses the scope that the gateway has added.
    pub(crate) async fn finish(
        &self,
        attempt: &Attempt,
        code: &str,
        client: &Client,
    ) -> Result<Option<(Claims, Renewal)>, AuthError> {
        let failed = |cause: String| sign_in_failure(ProviderError::Unusable(cause));
        let fields = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &attempt.redirect_uri),
            ("code_verifier", &attempt.verifier),
        ];
        let tokens = match self.request_tokens(fields, client).await {
            Err(ProviderError::Refused { code, .. }) if attempt.refuses_added_scope(&code) => return Ok(None),
            outcome => outcome.map_err(sign_in_failure)?,
        };
        let id_token = tokens.id_token.ok_or_else(|| failed("the provider gave no ID token".into()))?;
        let mut claims = self.read_id_token(&id_token, client).await?;
        if claims.remove("nonce").is_none_or(|nonce| nonce != attempt.nonce.as_str()) {
            return Err(failed("the ID token is of another sign-in".into()));
        }
        let info = self.user_info(tokens.access_token.as_deref(), client).await.map_err(|error| error.to_string());
        let names = info.and_then(|info| info.map(|info| add_user_info(&mut claims, info)).transpose());
        let names = names.map_err(|cause| failed(format!("UserInfo is unusable: {cause}")))?;
        let access_token = tokens.access_token.filter(|_| names.is_some());
        let token = tokens.refresh_token.map(Token::Refresh).or(access_token.map(Token::Access));
        Ok(Some((claims, Renewal { token, from_user_info: names.unwrap_or_default(), ..Renewal::default() })))
    }

    /// Reads the provider's configuration, and offers a code that nobody has. Returns how that was refused, unless it
    /// was the client that was refused. A provider may look at the code first, so this does not prove the secret.
    pub(crate) async fn probe(&self, client: &Client) -> Result<String, String> {
        let code = random_text()?;
        let fields = vec![("grant_type", "authorization_code"), ("code", &code), ("code_verifier", &code)];
        match self.request_tokens(fields, client).await {
            Ok(_) => Err("it gave tokens for a made-up code".into()),
            Err(ProviderError::Refused { status: StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN, code, .. })
                if !code.is_empty() && !code.ends_with("_client") =>
            {
                Ok(format!("{code:.100}"))
            }
            Err(error) => Err(error.to_string()),
        }
    }

    /// Where the provider's configuration is.
    pub(crate) fn discovery_endpoint(&self) -> Result<Endpoint, String> {
        let by_default = || Endpoint::new(&default_discovery_url(&self.issuer.issuer), &self.issuer.trust);
        self.discovery.clone().map_or_else(by_default, Ok)
    }

    pub(super) async fn read_id_token(&self, token: &str, client: &Client) -> Result<Claims, AuthError> {
        let mut claims = self.issuer.verify(token, client).await?.caller.claims.clone();
        if claims.get("azp").is_some_and(|party| party != self.client_id.as_str()) {
            return Err(AuthError::Invalid("the ID token was given to another client"));
        }
        claims.retain(|name, _| !["at_hash", "c_hash"].contains(&name.as_str()));
        Ok(claims)
    }

    pub(super) async fn request_tokens(
        &self,
        fields: Vec<(&str, &str)>,
        client: &Client,
    ) -> Result<Tokens, ProviderError> {
        let provider = self.provider(client).await?;
        let reply = self.post(provider, &provider.token, fields, client).await?;
        let token = |name| reply.get(name).and_then(Value::as_str).filter(|token| !token.is_empty()).map(String::from);
        let [id_token, access_token, refresh_token] = ["id_token", "access_token", "refresh_token"].map(token);
        if id_token.is_none() && access_token.is_none() {
            return Err(ProviderError::Unusable(format!("{} answered with no token", provider.token)));
        }
        Ok(Tokens { id_token, access_token, refresh_token })
    }

    /// `None` if the provider has no such endpoint.
    pub(super) async fn user_info(
        &self,
        token: Option<&str>,
        client: &Client,
    ) -> Result<Option<Claims>, ProviderError> {
        let Some(endpoint) = &self.provider(client).await?.user_info else { return Ok(None) };
        let token = token.ok_or_else(|| ProviderError::Unusable("the provider gave no access token".into()))?;
        let request = Request::builder().header("authorization", format!("Bearer {token}"));
        match exchange(endpoint, request, Bytes::new(), client).await? {
            Value::Object(claims) => Ok(Some(claims)),
            _ => Err(ProviderError::Unusable(format!("{endpoint} answered with no JSON object"))),
        }
    }

    pub(super) async fn revoke(&self, refresh_token: &str, client: &Client) -> Result<(), ProviderError> {
        let provider = self.provider(client).await?;
        let Some(endpoint) = &provider.revocation else { return Ok(()) };
        let fields = vec![("token", refresh_token), ("token_type_hint", "refresh_token")];
        self.post(provider, endpoint, fields, client).await.map(drop)
    }

    /// Sends a form with the client's login.
    async fn post<'a>(
        &'a self,
        provider: &Provider,
        endpoint: &Endpoint,
        mut fields: Vec<(&'a str, &'a str)>,
        client: &Client,
    ) -> Result<Value, ProviderError> {
        let mut request = Request::builder().method("POST").header("content-type", "application/x-www-form-urlencoded");
        match self.client_secret.as_ref().map(ExposeSecret::expose_secret) {
            Some(secret) if provider.takes_basic => {
                request = request.header("authorization", client_login(&self.client_id, secret));
            }
            secret => {
                fields.push(("client_id", &self.client_id));
                fields.extend(secret.map(|secret| ("client_secret", secret)));
            }
        }
        exchange(endpoint, request, encode_parameters(fields).into(), client).await
    }

    async fn provider(&self, client: &Client) -> Result<&Provider, ProviderError> {
        let found = self.provider.get_or_try_init(|| self.discover(client)).await;
        found.map_err(|cause| {
            let issuer = &self.issuer.issuer;
            ProviderError::Unreachable(format!("the OpenID configuration of {issuer} is unusable: {cause}"))
        })
    }

    async fn discover(&self, client: &Client) -> Result<Provider, String> {
        let Issuer { issuer, trust, allows_http, .. } = &self.issuer;
        let endpoint = self.discovery_endpoint()?;
        if !endpoint.is_private() && !allows_http {
            return Err("it is on another machine and has no TLS; the issuer needs `allow_http = true` for that".into());
        }
        let body = download(&endpoint, Request::builder(), client).await?;
        let found: Configuration = serde_json::from_slice(&body).map_err(|error| error.to_string())?;
        if found.issuer != *issuer {
            return Err(format!("it names another issuer, `{:.200}`", found.issuer));
        }
        let follow = |url: &str| {
            let named = Endpoint::new(url, trust).ok();
            named
                .filter(|named| is_safe_to_follow(&endpoint, named, *allows_http))
                .ok_or("it names an endpoint without TLS")
        };
        let addresses = Addresses::new(issuer, &endpoint);
        let reach = |url: String| follow(&addresses.for_gateway(&url));
        let authorization_url = addresses.for_browser(&found.authorization_endpoint);
        follow(&authorization_url)?;
        let methods = found.token_endpoint_auth_methods_supported;
        Ok(Provider {
            authorization_url,
            token: reach(found.token_endpoint)?,
            user_info: found.userinfo_endpoint.map(reach).transpose()?,
            revocation: found.revocation_endpoint.and_then(|url| reach(url).ok()),
            takes_basic: methods.is_empty() || methods.iter().any(|method| method == "client_secret_basic"),
            has_offline_access: found.scopes_supported.iter().flatten().any(|scope| scope == OFFLINE_ACCESS),
        })
    }
}

/// The body of a 200, which is `null` unless it is JSON.
async fn exchange(
    endpoint: &Endpoint,
    request: request::Builder,
    body: Bytes,
    client: &Client,
) -> Result<Value, ProviderError> {
    let request = request.uri(endpoint.path_and_query()).header("accept", "application/json");
    let answer = client.fetch(endpoint, request, body).await;
    let (status, body) = answer.map_err(|error| ProviderError::Unreachable(format!("{endpoint}: {error}")))?;
    let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
    if status != StatusCode::OK {
        let code = reply.get("error").and_then(Value::as_str).unwrap_or_default().into();
        return Err(ProviderError::Refused { endpoint: endpoint.to_string(), status, code });
    }
    Ok(reply)
}

fn sign_in_failure(error: ProviderError) -> AuthError {
    match error {
        ProviderError::Unreachable(cause) => AuthError::Unavailable(cause),
        error => AuthError::Rejected("the sign-in failed", error.to_string()),
    }
}

/// An OAuth client's `Authorization`, in which both parts are form-encoded first.
pub(crate) fn client_login(id: &str, secret: &str) -> HeaderValue {
    let pair = format!("{}:{}", encode(id), encode(secret));
    let mut value =
        HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair))).unwrap_or(HeaderValue::from_static(""));
    value.set_sensitive(true);
    value
}
