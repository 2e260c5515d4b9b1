//! Who gains and who loses what between two configs. Each kind of caller is judged under both, on each route and
//! resource that either names, so a change that only moves text shows nothing.

mod callers;
mod limits;
mod routes;
mod settings;
mod subtrees;
mod summary;
mod written;

use std::collections::BTreeSet;
use std::ops::Not;

use indexmap::IndexSet;
use serde::Serialize;

pub(crate) use summary::Summary;

use super::probes::ANY_CREDENTIAL;
use crate::admin::manage::ListedKey;
use crate::config::Config;
use crate::engine::filter::RowFilter;
use crate::engine::route::Category;
use crate::identity::store::{KeyStore, Revoked};

/// The two outcomes of a request that the policy denies.
const SHADOW_OR_DENIED: [&str; 2] = ["forwarded (shadow mode)", "denied"];

/// The `api` of a difference in a global setting.
const ALL_APIS: &str = "all APIs";

/// The old and the new, of which either may be missing.
type Both<T> = [Option<T>; 2];

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Difference {
    pub(crate) change: ChangeKind,
    pub(crate) api: String,
    /// The kind of caller: `user`, `group`, `key`, `everyone` and so on.
    pub(crate) kind: &'static str,
    pub(crate) who: String,
    /// A route, a permission, a limit or a setting.
    pub(crate) what: String,
    pub(crate) resource: Option<String>,
    pub(crate) before: String,
    pub(crate) after: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ChangeKind {
    Gain,
    /// Part gain and part loss, or a change whose direction cannot be determined.
    Mixed,
    Loss,
}

/// Gains come first. Each config comes with its own keys and revocations.
pub(crate) fn diff((old, old_keys): (&Config, &KeyStore), (new, new_keys): (&Config, &KeyStore)) -> Vec<Difference> {
    let mut all = written::compare(old, new);
    all.extend(revocations([old_keys, new_keys]).into_iter().chain(recording([old, new])));
    let names: IndexSet<_> = new.all_apis().chain(old.all_apis()).map(|api| api.gate.name.as_str()).collect();
    let [old_keys, new_keys] = [old_keys, new_keys].map(|key_store| ListedKey::live_records(key_store.clone()));
    for name in &names {
        let apis = [old.api(name), new.api(name)];
        let found = [settings::compare(apis), callers::compare(apis, [&old_keys, &new_keys])];
        all.extend(found.into_iter().flatten().map(|difference| Difference { api: (*name).into(), ..difference }));
    }
    all.sort_by_key(|difference| (difference.change, names.get_index_of(difference.api.as_str())));
    all
}

/// Revocations of users and tokens. A revoked key shows up instead as the access that it loses.
fn revocations(key_stores: [&KeyStore; 2]) -> Vec<Difference> {
    let [before, after] = key_stores.map(|key_store| {
        let active = key_store.active_revocations().filter(|one| one.kind != Revoked::Key);
        active.map(|one| format!("{} {}", one.kind.as_str(), one.name)).collect::<BTreeSet<_>>()
    });
    let change = |what: &String| {
        Difference::toggle(what, [&before, &after].map(|all| !all.contains(what)), ["not revoked", "revoked"])
    };
    before.symmetric_difference(&after).filter_map(change).collect()
}

/// Which allowed requests leave a record.
fn recording(configs: [&Config; 2]) -> Vec<Difference> {
    let change = |(name, category): (&str, Category)| {
        let is_recorded = configs.map(|config| config.audit.categories.contains(&category));
        recorded(format!("allowed requests of the category `{name}`"), is_recorded)
    };
    Category::NAMES.into_iter().filter_map(change).collect()
}

/// To go unrecorded is a gain.
fn recorded(what: impl ToString, is_recorded: [bool; 2]) -> Option<Difference> {
    Difference::toggle(what, is_recorded.map(bool::not), ["not recorded", "recorded"])
}

fn describe_filter(row_filter: &RowFilter, whole: &str) -> String {
    row_filter.filter().map_or(whole.into(), |filter| format!("where {filter}"))
}

impl Difference {
    /// A difference for every caller of every API. Code that knows better narrows `api`, `kind` and `who`.
    fn new(change: ChangeKind, what: impl ToString, [before, after]: [String; 2]) -> Self {
        let ((kind, who), what) = (ANY_CREDENTIAL, what.to_string());
        Self { change, api: ALL_APIS.into(), kind, who: who.into(), what, resource: None, before, after }
    }

    /// The change, if any, of something that is either permissive or strict. To become permissive is a gain.
    fn toggle(what: impl ToString, is_permissive: [bool; 2], [permissive, strict]: [&str; 2]) -> Option<Self> {
        let [was, is] = is_permissive;
        let words = is_permissive.map(|is_permissive| if is_permissive { permissive } else { strict }.into());
        (was != is).then(|| Self::new(ChangeKind::of(is), what, words))
    }

    /// As in `user jdoe` or `any credential`.
    pub(crate) fn caller(&self) -> String {
        let is_named = ["user", "group", "domain", "claim", "key"].contains(&self.kind);
        if is_named { format!("{} {}", self.kind, self.who) } else { self.who.clone() }
    }

    /// As in `GET /reports/{id} on report:weekly`.
    pub(crate) fn subject(&self) -> String {
        self.resource.as_ref().map_or_else(|| self.what.clone(), |resource| format!("{} on {resource}", self.what))
    }
}

impl ChangeKind {
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Gain => "Gains",
            Self::Mixed => "Changes that may be gains",
            Self::Loss => "Losses",
        }
    }

    fn of(is_gain: bool) -> Self {
        if is_gain { Self::Gain } else { Self::Loss }
    }

    /// `None` stands for a denial.
    fn between(before: Option<&RowFilter>, after: Option<&RowFilter>) -> Option<Self> {
        let is_within = |ours: Option<&RowFilter>, theirs: Option<&RowFilter>| {
            ours.is_none_or(|ours| theirs.is_some_and(|theirs| ours.is_within(theirs)))
        };
        Self::by(is_within(before, after), is_within(after, before))
    }

    fn by(loses_nothing: bool, gains_nothing: bool) -> Option<Self> {
        match (loses_nothing, gains_nothing) {
            (true, true) => None,
            (false, false) => Some(Self::Mixed),
            (is_gain, _) => Some(Self::of(is_gain)),
        }
    }
}
