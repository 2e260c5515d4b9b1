//! Who is calling, and whether they are calling too often.

mod attempt;
mod cookies;
mod identify;
mod login;
mod renew;
pub(super) mod sign_in;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

pub(super) use cookies::RenewedCookie;
pub(super) use identify::identify;
pub(super) use login::Login;
pub(super) use renew::Renewals;

use super::body::Refused;
use super::context::RequestContext;
use super::login_name::LoginName;
use super::request::text;
use crate::config::{Api, ListenerKind};
use crate::enforce::{BadHead, Refusal, UpstreamRequest};
use crate::engine::caller::{CERTIFICATES, Caller};
use crate::engine::gate::Routed;
use crate::engine::policy::{Principal, Rate};
use crate::engine::route::Category;
use crate::identity::{AuthError, Credential, KEY_PREFIX, Session};
use attempt::{Attempt, Digest, Secret};
use cookies::Site;

/// A key or a token of this length is taken to be random, and so beyond guessing.
const UNGUESSABLE_BYTES: usize = 32;
const NOT_CHECKED: AuthError = AuthError::Invalid("the credential was not checked");

/// Moves the credential into its own field of the request, and checks it. A bad one is refused, never taken for a guest.
/// On a public route it is not looked at. `cookie` gets a session that has changed, which any answer must carry.
pub(super) async fn authenticate(
    context: RequestContext<'_>,
    api: &Api,
    request: &Routed<'_>,
    outgoing: &mut UpstreamRequest,
    cookie: &mut Option<RenewedCookie>,
) -> Result<Option<Arc<Caller>>, Refused> {
    let credential = outgoing.take_credential(&api.extractor);
    outgoing.max_body = api.max_body;
    if request.is_public() {
        outgoing.credential = credential.ok().flatten();
        return Ok(None);
    }
    // Whoever brings a credential of their own is no browser that could be sent to sign in.
    let context = RequestContext { wants_page: context.wants_page && matches!(credential, Ok(None)), ..context };
    let credential =
        credential.and_then(|found| found.map_or_else(|| ambient(&context, api, outgoing), |found| Ok(Some(found))));
    let outcome = match credential {
        Ok(None) => return Ok(None),
        Ok(Some(mut credential)) => {
            credential.certificate.clone_from(&context.info.certificate);
            let credential = outgoing.credential.insert(credential);
            let outcome = check(context, api, credential).await;
            // A provider may fail after it has replaced the refresh token.
            if let (Some(session), Ok(_) | Err(Refusal::Credential(AuthError::Unavailable(_)))) =
                (credential.session(), &outcome)
            {
                *cookie = RenewedCookie::of(&context, api, session);
            }
            outcome
        }
        Err(error) => Err(count_failure(Attempt::new(context, Secret::KeyOrToken, None), error).await),
    };
    let caller = outcome.map_err(|refusal| {
        let name = outgoing.credential.as_ref().and_then(Credential::user).map(LoginName::tried);
        RequestContext { login_name: name.as_ref(), ..context }.refuse(&refusal)
    })?;
    if outgoing.credential.as_ref().is_some_and(|credential| is_forged(&context, api, credential, outgoing)) {
        let principal = api.gate.policy.principal(Some(&caller));
        return Err(context.with_principal(&principal).refuse(&BadHead::CrossSite.into()));
    }
    Ok(Some(caller))
}

/// An address that has failed too often is still served where its credential cannot be a guess and is checked here, or
/// was good lately. So one broken client does not lock out the others behind the same address.
pub(super) async fn check(
    context: RequestContext<'_>,
    api: &Api,
    credential: &Credential,
) -> Result<Arc<Caller>, Refusal<'static>> {
    let secret = credential.entered_secret();
    let is_password = credential.user().is_some() && !secret.starts_with(KEY_PREFIX.as_bytes());
    let is_guessable = is_password || (1..UNGUESSABLE_BYTES).contains(&secret.len());
    // Nobody's failures may keep an alert from arriving.
    let is_ingest = || context.request.is_some_and(Routed::is_ingest);
    if is_guessable || (api.accepted.may_ask_about(credential) && !is_ingest()) {
        let kind = if is_password { Secret::Password } else { Secret::KeyOrToken };
        return Box::pin(check_within_limit(context, api, credential, kind, is_guessable)).await;
    }
    match identify(context.worker, context.snapshot, api, credential, true).await {
        Ok(caller) => Ok(caller),
        // Such a cookie is no guess, and a page that keeps sending it must not stop its user from signing in again.
        Err(error) if credential.session().is_some_and(Session::is_of_provider) => Err(Refusal::Credential(error)),
        Err(error) => Err(Box::pin(count_failure(Attempt::new(context, Secret::KeyOrToken, None), error)).await),
    }
}

async fn check_within_limit(
    context: RequestContext<'_>,
    api: &Api,
    credential: &Credential,
    kind: Secret,
    is_guessable: bool,
) -> Result<Arc<Caller>, Refusal<'static>> {
    let digest = Digest::of((&api.gate.name, credential.user(), credential.entered_secret()));
    let mut attempt = Attempt::new(context, kind, Some(digest));
    let allowed = match is_guessable && !credential.is_bearer() && api.accepted.may_ask_about(credential) {
        true => attempt.wait_to_begin().await,
        false => attempt.may_begin(),
    };
    if let (Err(wait), true) = (allowed, is_guessable) {
        return Err(Refusal::TooManyFailures(wait, NOT_CHECKED));
    }
    match (identify(context.worker, context.snapshot, api, credential, allowed.is_ok()).await, allowed) {
        (Ok(caller), _) => {
            attempt.succeed();
            credential.user().filter(|user| *user == caller.user).map(|user| LoginName::tried(user).verify());
            Ok(caller)
        }
        (Err(error @ (AuthError::Invalid(_) | AuthError::Rejected(..) | AuthError::Genuine(..))), Err(wait)) => {
            Err(Refusal::TooManyFailures(wait, error))
        }
        (Err(error), _) => Err(count_failure(attempt, error).await),
    }
}

pub(super) async fn limit_rate(
    context: RequestContext<'_>,
    api: &Api,
    principal: &Principal<'_>,
) -> Result<(), Refused> {
    let Some(rate) = principal.rate().filter(|_| !context.request.is_some_and(Routed::is_public)) else {
        return Ok(());
    };
    let sender = match principal.caller() {
        // A user's keys and tokens share one allowance where they share a name.
        Some(caller) if principal.policy().owns(&caller.source) => format!("user:{:?}:{}", api.gate.name, caller.user),
        Some(caller) => format!("other:{:?}:{:?}:{}", api.gate.name, caller.source, caller.user),
        None => format!("guest:{:?}:{}", api.gate.name, network(&context)),
    };
    take(context, sender, rate).await.map_err(|wait| context.refuse(&Refusal::TooMany(wait, rate)))
}

async fn count_failure(attempt: Attempt<'_>, error: AuthError) -> Refusal<'static> {
    if matches!(error, AuthError::Unavailable(_)) {
        attempt.cancel();
    } else if let Err(wait) = attempt.fail().await {
        return Refusal::TooManyFailures(wait, error);
    }
    Refusal::Credential(error)
}

/// Takes one request from a rate. The local counter is asked first, so a flood causes no calls to the shared store.
async fn take(context: RequestContext<'_>, sender: String, rate: Rate) -> Result<(), Duration> {
    let state = &context.worker.state;
    state.rates.take(&sender, rate)?;
    if context.snapshot.config.cluster.is_none() {
        return Ok(());
    }
    Box::pin(state.cluster.take(&sender, rate)).await.inspect_err(|wait| state.rates.hold_back(&sender, rate, *wait))
}

/// The client's address or, in IPv6, the /64 that one client can fill with addresses.
pub(super) fn network(context: &RequestContext) -> String {
    match text(Some(&context.info.address)).parse() {
        Ok(IpAddr::V6(address)) => format!("{:016x}", address.to_bits() >> 64),
        _ => text(Some(&context.info.address)).into(),
    }
}

/// A credential that a browser sends by itself.
fn ambient(context: &RequestContext, api: &Api, outgoing: &UpstreamRequest) -> Result<Option<Credential>, AuthError> {
    let reads_cookies = api.signs_in && context.info.listener_kind != ListenerKind::ForwardAuth;
    let session = reads_cookies.then(|| cookies::session(context, api, &outgoing.headers)).transpose()?.flatten();
    let certificate = || context.info.certificate.clone().filter(|_| api.sources.find(CERTIFICATES).is_some());
    Ok(session.map(Credential::from).or_else(|| certificate().map(Credential::from)))
}

/// Whether another site may have made the browser ask for a change. Programs show certificates too, and send none of
/// the headers that say where a request comes from.
fn is_forged(context: &RequestContext, api: &Api, credential: &Credential, outgoing: &UpstreamRequest) -> bool {
    let may_change =
        || !context.info.method.is_safe() || context.category() != Category::Read || context.info.wants_websocket;
    let site = || cookies::site(context.info, api, &outgoing.headers);
    match credential.session() {
        Some(_) => may_change() && site() != Site::Own,
        None => credential.is_certificate() && may_change() && site() == Site::Other,
    }
}
