//! Who gains and who loses what between two configs. Each kind of caller is judged under both, on each route and
//! resource that either names, so a change that only moves text shows nothing.

mod callers;
mod settings;

use indexmap::IndexSet;
use serde::Serialize;

use crate::config::Config;
use crate::filter::Reach;
use crate::store::KeyRecord;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Difference {
    pub(crate) change: Shift,
    pub(crate) api: String,
    /// Of the caller: `user`, `group`, `key`, `everyone` and so on.
    pub(crate) kind: &'static str,
    pub(crate) who: String,
    /// A route, a permission, a limit or a setting.
    pub(crate) what: String,
    pub(crate) resource: Option<String>,
    pub(crate) before: String,
    pub(crate) after: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Shift {
    Gain,
    /// Part gain and part loss, or not to be told which.
    Mixed,
    Loss,
}

/// Gains come first. Both configs are asked about the same `keys`.
pub(crate) fn diff(old: &Config, new: &Config, keys: &[KeyRecord]) -> Vec<Difference> {
    let names: IndexSet<_> = new.all_apis().chain(old.all_apis()).map(|api| api.gate.name.as_str()).collect();
    let mut all = Vec::new();
    for name in names {
        let (apis, start) = ([old.api(name), new.api(name)], all.len());
        if let [Some(old), Some(new)] = apis {
            all.extend(settings::compare(old, new));
        }
        all.extend(callers::compare(apis, keys));
        all.iter_mut().skip(start).for_each(|difference| difference.api = name.into());
    }
    all.sort_by_key(|difference| difference.change);
    all
}

impl Difference {
    /// For every caller, until more is said.
    fn new(change: Shift, what: impl ToString, [before, after]: [String; 2]) -> Self {
        let (who, what) = ("any credential".into(), what.to_string());
        Self { change, api: String::new(), kind: "everyone", who, what, resource: None, before, after }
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

impl Shift {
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
    fn between(before: Option<&Reach>, after: Option<&Reach>) -> Option<Self> {
        let is_within = |ours: Option<&Reach>, theirs: Option<&Reach>| {
            ours.is_none_or(|ours| theirs.is_some_and(|theirs| ours.is_within(theirs)))
        };
        match (is_within(before, after), is_within(after, before)) {
            (true, true) => None,
            (false, false) => Some(Self::Mixed),
            (is_gain, _) => Some(Self::of(is_gain)),
        }
    }
}
