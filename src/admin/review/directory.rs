//! The keys and people that a policy does not name, as far as whoever asks may see them.

use jiff::Timestamp;
use serde::Serialize;

use super::answer::Cited;
use super::who::asked_of;
use super::{Grantee, Needs, Question, who, why_nobody};
use crate::admin::manage::{self, Activity, Sighting};
use crate::config::{Api, Config};
use crate::engine::caller::{Caller, KEYS};
use crate::identity::store::KeyStore;

/// What the asker may be told. The rest is left out, even as a name in a list or a suggestion.
#[derive(Clone, Copy)]
pub(crate) struct Visible {
    pub(crate) policy: bool,
    pub(crate) keys: bool,
    /// Records and sightings.
    pub(crate) audit: bool,
}

pub(crate) struct Directory {
    /// It has the revocations in any case.
    pub(super) key_store: KeyStore,
    activity: Activity,
    pub(super) visible: Visible,
}

/// The answer to `who`, with what was asked.
#[derive(Serialize)]
pub(crate) struct WhoCan {
    pub(crate) api: Option<String>,
    pub(crate) route: Option<Cited>,
    pub(crate) needs: Needs,
    pub(crate) complete: bool,
    /// What is left out, and why.
    pub(crate) omitted: Vec<String>,
    /// Why, if `who` is empty.
    pub(crate) nobody: Option<String>,
    pub(crate) who: Vec<Grantee>,
}

impl Visible {
    /// For a command: whoever can run it can read the files.
    pub(crate) const ALL: Self = Self { policy: true, keys: true, audit: true };
    pub(crate) const POLICY: &str = "scopegate:policy:read";
    pub(crate) const KEYS: &str = "scopegate:keys:read";
    pub(crate) const AUDIT: &str = "scopegate:audit:read";

    /// The permissions for want of which something is left out.
    pub(crate) fn lacking(self) -> Vec<&'static str> {
        let all = [(self.policy, Self::POLICY), (self.keys, Self::KEYS), (self.audit, Self::AUDIT)];
        all.into_iter().filter(|(is_held, _)| !is_held).map(|(_, permission)| permission).collect()
    }

    /// This depends on what the APIs accept, and not on what exists, which it would give away.
    pub(crate) fn omitted<'a>(self, apis: impl IntoIterator<Item = &'a Api>) -> Vec<String> {
        let sources = Vec::from_iter(apis.into_iter().flat_map(|api| &api.sources.accepted));
        let keys = (!self.keys && sources.iter().any(|source| source.value == KEYS))
            .then(|| format!("keys are left out, since seeing them takes `{}`", Self::KEYS));
        let people = (!self.audit && sources.iter().any(|source| source.value != KEYS)).then(|| {
            format!("the people who were seen in groups are left out, since seeing them takes `{}`", Self::AUDIT)
        });
        keys.into_iter().chain(people).collect()
    }
}

impl Directory {
    /// It fails if a store cannot be read: a list without its part would pass for whole.
    pub(crate) fn load(config: &Config, visible: Visible) -> Result<Self, manage::Error> {
        let mut key_store = manage::key_store(config)?;
        key_store.keys.retain(|_| visible.keys);
        let activity = if visible.keys || visible.audit { manage::activity(config)? } else { Activity::default() };
        Ok(Self { key_store, activity, visible })
    }

    /// `Err` is a question that cannot be asked.
    pub(crate) fn who_can(&self, config: &Config, question: &Question) -> Result<WhoCan, String> {
        let question = &Question { is_brief: true, ..question.clone() };
        let api = question.api(config)?;
        let rows = api.map(|api| who(api, question, &self.key_store, self.seen_at(api), Timestamp::now()));
        let (rows, omitted) = (rows.transpose()?.unwrap_or_default(), self.visible.omitted(api));
        let asked = api.map(|api| asked_of(api, question)).transpose()?.unwrap_or_default();
        Ok(WhoCan {
            needs: asked.needs(),
            api: asked.api,
            route: asked.route,
            complete: omitted.is_empty(),
            omitted,
            nobody: rows.is_empty().then(|| why_nobody(question, api)).transpose()?,
            who: rows,
        })
    }

    /// Each person's last sighting with each source that the API accepts.
    pub(super) fn seen_at(&self, api: &Api) -> impl Iterator<Item = (Timestamp, Caller)> {
        let users = self.activity.users().filter(|_| self.visible.audit);
        users.flat_map(|user| self.activity.sightings(user)).filter_map(|sighting| as_seen(&sighting, api))
    }

    pub(super) fn last_used(&self, key_id: &str) -> Option<Timestamp> {
        self.activity.last_used(key_id)
    }
}

/// The person as they would come to this API now. `None` if it does not accept their source, and for one of our keys,
/// which is asked about by its id.
pub(super) fn as_seen(sighting: &Sighting, api: &Api) -> Option<(Timestamp, Caller)> {
    let caller = sighting.caller();
    // Someone whose revocation was lifted can get a new token, but a product's key stays as old as it is.
    let issued = caller.issued.filter(|_| caller.credential_id.is_some());
    (caller.source != KEYS && api.sources.find(&caller.source).is_some())
        .then_some((sighting.at, Caller { issued, ..caller }))
}
