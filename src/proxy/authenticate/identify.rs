//! Checks a credential against the active keys, issuers and revocations.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::renew::renew;
use crate::config::{Api, Config};
use crate::engine::caller::Caller;
use crate::identity::{AuthContext, AuthError, Credential, KEY_PREFIX, activity};
use crate::proxy::state::{Snapshot, Worker};

const NEW_KEY_WAIT: Duration = Duration::from_secs(1);

/// With `may_ask` false, no other server is asked about a token or a password. A credential that is accepted counts as
/// used, whatever the policy then says.
pub(crate) async fn identify(
    worker: &Worker,
    snapshot: &Snapshot,
    api: &Api,
    credential: &Credential,
    may_ask: bool,
) -> Result<Arc<Caller>, AuthError> {
    // This comes first, so that a session which has ended or is revoked causes no request to its provider.
    let caller = identify_as_presented(worker, snapshot, api, credential, may_ask).await?;
    let Some(session) = credential.session().filter(|session| session.is_due(snapshot.config.sign_in.renew)) else {
        note_use(&snapshot.config, api, &caller);
        return Ok(caller);
    };
    let renewing = async {
        let mut renewed = Credential::from(renew(worker, &snapshot.config, session).await?);
        renewed.certificate.clone_from(&credential.certificate);
        identify_as_presented(worker, snapshot, api, &renewed, may_ask)
            .await
            .inspect(|caller| note_use(&snapshot.config, api, caller))
    };
    Box::pin(renewing).await
}

fn note_use(config: &Config, api: &Api, caller: &Caller) {
    activity::note(caller, api.gate.policy.claims_read(), || {
        config.all_apis().flat_map(|api| api.gate.policy.claims_read())
    });
}

/// Takes a session's claims however old they are, so the caller must not be given any access.
pub(super) async fn identify_as_presented(
    worker: &Worker,
    snapshot: &Snapshot,
    api: &Api,
    credential: &Credential,
    may_ask: bool,
) -> Result<Arc<Caller>, AuthError> {
    let state = &worker.state;
    if snapshot.config.cluster.as_ref().is_some_and(|settings| state.cluster.is_stale(settings)) {
        let cause = state.cluster.fault().unwrap_or_else(|| "the shared store is away".into());
        return Err(AuthError::Unavailable(format!("a revocation may have been missed: {cause}")));
    }
    if credential.session().is_some_and(|session| state.ended_sessions.contains_key(&session.id)) {
        return Err(AuthError::Invalid("the session has ended"));
    }
    let auth = AuthContext { keys: &snapshot.keys, tokens: &state.tokens, client: &worker.client, may_ask };
    let outcome = match api.accepted.identify(credential, auth).await {
        Err(AuthError::Invalid(_)) if credential.secret().starts_with(KEY_PREFIX) && keys_just_changed(snapshot) => {
            Box::pin(await_new_key(worker, api, credential, auth)).await
        }
        outcome => outcome,
    };
    // A key that is not known may be in the file too.
    let may_be_good = |outcome: &Result<_, _>| match outcome {
        Err(AuthError::Invalid(_)) => credential.secret().starts_with(KEY_PREFIX),
        outcome => outcome.is_ok(),
    };
    match state.key_file_outage() {
        Some(cause) if may_be_good(&outcome) => Err(AuthError::Unavailable(cause.into())),
        _ => outcome,
    }
}

fn keys_just_changed(snapshot: &Snapshot) -> bool {
    let modified = snapshot.config.keys_file.as_ref().and_then(|path| path.metadata().ok()?.modified().ok());
    modified.is_some_and(|time| time.elapsed().is_ok_and(|age| age < NEW_KEY_WAIT))
}

/// A script uses a key the moment that it has made it, which may be before the key file is loaded again.
async fn await_new_key(
    worker: &Worker,
    api: &Api,
    credential: &Credential,
    auth: AuthContext<'_>,
) -> Result<Arc<Caller>, AuthError> {
    let deadline = Instant::now() + NEW_KEY_WAIT;
    loop {
        sleep(Duration::from_millis(50)).await;
        let keys = worker.state.snapshot.load().keys.clone();
        match api.accepted.identify(credential, AuthContext { keys: &keys, ..auth }).await {
            Err(AuthError::Invalid(_)) if Instant::now() < deadline => {}
            outcome => return outcome,
        }
    }
}
