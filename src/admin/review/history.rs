//! Compares the config that `replay` is asked about with the one under which a record was made.
//!
//! A record holds no body and no reply. It decides its request only if both configs would inspect those in the same way.

use std::collections::BTreeSet;
use std::path::PathBuf;

use foldhash::HashMap;
use jiff::Timestamp;

use super::access::{Sample, held, named_resources, samples};
use super::comparable::policy_keys;
use super::probes::{add_placeholder_claims, probes};
use super::recorded::caller_at;
use super::subtree::with_also_needed;
use crate::audit::Stored;
use crate::config::{Api, Config, asks_after, checks_otherwise, differ, has_other_rights};
use crate::engine::caller::Caller;
use crate::engine::route::{Category, Resolves, Route, RouteOptions};

const MAX_CONFIGS: usize = 16;
/// Comparisons are kept up to this much of their keys' text.
const MAX_COMPARED_BYTES: usize = 1 << 20;

const UNKNOWN: &str = "the route reads the body or the reply, and the history does not hold the policy of that time";
const OTHER_ATTRIBUTES: &str = "this config reads other things from the body or a look-up than were recorded";
const OTHER_CHECKS: &str = "the body or the reply, which was not recorded, would be checked in another way";
const OTHER_RIGHTS: &str =
    "the caller's rights have changed, and a body or a reply that was not recorded depends on them";

pub(super) struct History<'c> {
    config: &'c Config,
    /// The folder of each policy, by its version.
    folders: HashMap<String, PathBuf>,
    /// Each with whether any of its routes looks beyond the path.
    loaded: HashMap<String, Option<(Config, bool)>>,
    compared: HashMap<[String; 9], Unrecorded>,
    compared_bytes: usize,
}

/// For each phase, why the record does not tell how it would end under the new config.
#[derive(Clone, Copy, Default)]
pub(super) struct Unrecorded {
    /// Before the decision.
    pub(super) attributes: Option<&'static str>,
    /// After it.
    pub(super) inspection: Option<&'static str>,
}

impl<'c> History<'c> {
    /// `histories` are the folders in which to look, besides the config's own.
    pub(super) fn new(config: &'c Config, histories: &[PathBuf]) -> Self {
        let listings = histories.iter().chain(&config.audit.history).flat_map(std::fs::read_dir);
        let paths: BTreeSet<_> = listings.flatten().flatten().map(|entry| entry.path()).collect();
        let with_version = |path: PathBuf| {
            let (version, _release) = path.file_name()?.to_str()?.strip_prefix("policy-")?.split_once('-')?;
            Some((version.to_owned(), path))
        };
        let folders = paths.into_iter().filter_map(with_version).collect();
        Self { config, folders, loaded: HashMap::default(), compared: HashMap::default(), compared_bytes: 0 }
    }

    /// `route` and `caller` are those of the record's request under the config that is asked.
    pub(super) fn unrecorded(
        &mut self,
        record: &Stored,
        api: &Api,
        route: &Route,
        caller: Option<&Caller>,
    ) -> Unrecorded {
        let version = &*record.extra.policy;
        if version == self.config.version && record.verdict() != "shadow" {
            return Unrecorded::default();
        }
        self.load(version);
        let past = self.loaded.get(version).and_then(Option::as_ref);
        if !is_inspected(route)
            && !past.is_some_and(|(_, is_inspected)| *is_inspected)
            && record.extra.restriction.is_none()
        {
            return Unrecorded::default();
        }
        let past = if version == self.config.version { Some(self.config) } else { past.map(|(config, _)| config) };
        let Some(old) = past.and_then(|config| config.api(record.extra.api.as_deref()?)) else {
            let attributes = (route.options.resolves() != Resolves::Nothing).then_some(UNKNOWN);
            return Unrecorded { attributes, inspection: asks_after(&route.options).then_some(UNKNOWN) };
        };

        let next_ends = [old, api].map(|api| api.gate.policy.ends_after(record.time).next());
        let key = [
            version,
            record.verdict(),
            &old.gate.name,
            &record.request.endpoint,
            &api.gate.name,
            route.pattern.as_str(),
            record.extra.caller.map_or("", |caller| caller.get()),
            if record.extra.restriction.is_some() { "restricted" } else { "" },
            &format!("{next_ends:?}"),
        ]
        .map(String::from);
        if let Some(unrecorded) = self.compared.get(&key) {
            return *unrecorded;
        }
        let unrecorded = compare(record, old, (api, route, caller));
        if self.compared_bytes > MAX_COMPARED_BYTES {
            (self.compared, self.compared_bytes) = Default::default();
        }
        self.compared_bytes += key.iter().map(String::len).sum::<usize>();
        self.compared.insert(key, unrecorded);
        unrecorded
    }

    /// Why the records of this version cannot show who loses a read, if someone may.
    pub(super) fn unrecorded_reads(&mut self, version: &str, has_seen_reads: bool) -> Option<String> {
        if version == self.config.version {
            return None;
        }
        self.load(version);
        let Some((old, _)) = self.loaded.get(version).and_then(Option::as_ref) else {
            let unknown = "the records hold no allowed read, and the history does not hold the policy of that time";
            return (!has_seen_reads).then(|| unknown.into());
        };
        // Shadow mode records everything.
        let mut unrecorded =
            old.apis.iter().filter(|api| !old.audit.categories.contains(&Category::Read) && !api.is_shadow());
        let loss = unrecorded.find_map(|api| lost_read(api, self.config.api(&api.gate.name)))?;
        Some(format!("allowed reads were not recorded, and {loss}"))
    }

    fn load(&mut self, version: &str) {
        let Some(folder) = self.folders.get(version).filter(|_| !self.loaded.contains_key(version)) else { return };
        let config = Config::review_past(&folder.join("scopegate.toml")).ok().map(|config| {
            let any = config.all_apis().flat_map(|api| api.gate.routes.iter()).any(is_inspected);
            (config, any)
        });
        if self.loaded.len() >= MAX_CONFIGS {
            self.loaded.clear();
        }
        self.loaded.insert(version.into(), config);
    }
}

/// An example of a read that `old` allows, and that `new` denies or narrows.
fn lost_read(old: &Api, new: Option<&Api>) -> Option<String> {
    let name = &old.gate.name;
    let is_reached_alike = |new: &&Api| {
        let keeps = |source: &str| {
            new.sources.find(source).is_some() && new.mapping_digest(source) == old.mapping_digest(source)
        };
        (&new.gate.hosts, &new.gate.prefix) == (&old.gate.hosts, &old.gate.prefix)
            && new.gate.policy.definition().allowed == old.gate.policy.definition().allowed
            && old.sources.accepted.iter().all(|source| keeps(source))
    };
    let Some(new) = new.filter(is_reached_alike) else {
        return Some(format!("`{name}` is gone, has another address or takes other credentials"));
    };
    let mut reads = samples(old);
    reads.retain(|sample| sample.route(old).is_some_and(|route| route.category(&sample.method) == Category::Read));
    // A caller may have these from several roles, none of which could read alone.
    let mut joint = BTreeSet::<&str>::new();
    for sample in &reads {
        let [had, has] = [old, new].map(|api| needed(api, sample));
        if had.len() > 1 && !has.is_subset(&had) {
            return Some(format!("`{}` of `{name}` needs other permissions", sample.label));
        }
        joint.extend(has.iter().filter(|_| had.len() > 1));
    }
    let mut callers = [old, new].into_iter().flat_map(|api| probes(api, &[], Timestamp::now()));
    callers.find_map(|(_, who, mut caller)| {
        if let Some(caller) = &mut caller {
            [old, new].into_iter().for_each(|api| add_placeholder_claims(api, &mut caller.claims));
        }
        let [before, after] = [old, new].map(|api| api.gate.policy.principal(caller.as_ref()));
        let named = Vec::from_iter([&before, &after].into_iter().flat_map(named_resources));
        let loses = |sample: &Sample, resource: Option<&str>| {
            sample
                .row_filter(old, &before, resource)
                .is_some_and(|had| sample.row_filter(new, &after, resource).is_none_or(|has| !had.is_within(&has)))
        };
        let loses_permission = |permission: &str, resource: Option<&str>| {
            held(&before, permission, resource)
                .is_some_and(|had| held(&after, permission, resource).is_none_or(|has| !had.is_within(&has)))
        };
        let resources = || [None].into_iter().chain(named.iter().map(|on| Some(on.as_str())));
        let route = reads.iter().find(|sample| resources().any(|on| loses(sample, on))).map(|sample| &*sample.label);
        let lost =
            route.or_else(|| joint.iter().copied().find(|name| resources().any(|on| loses_permission(name, on))))?;
        Some(format!("`{who}` loses all or part of `{lost}` of `{name}`"))
    })
}

/// Every permission that the sample's route may ask.
fn needed<'a>(api: &'a Api, sample: &'a Sample) -> BTreeSet<&'a str> {
    let names = sample.route(api).into_iter().flat_map(|route| route.permissions().chain(route.further_permissions()));
    names.flat_map(|name| with_also_needed(&api.gate.policy, name)).collect()
}

fn compare(record: &Stored, old: &Api, (new, route, caller): (&Api, &Route, Option<&Caller>)) -> Unrecorded {
    let (was, plain) =
        (old.gate.routes.iter().find(|was| was.pattern.as_str() == record.request.endpoint), RouteOptions::default());
    let (then, now) = (was.map_or(&plain, |was| &was.options), &route.options);
    let has_moved = was.is_none_or(|was| !was.pattern.same_variables(&route.pattern));
    let resolves_otherwise = then.handler != now.handler
        || differ(
            (&then.resource, &then.parent, &then.lookup, &then.also_require),
            (&now.resource, &now.parent, &now.lookup, &now.also_require),
        );
    let attributes =
        (now.resolves() != Resolves::Nothing && (has_moved || resolves_otherwise)).then_some(OTHER_ATTRIBUTES);

    let [before, after] = [old, new].map(|api| api.gate.policy.definition());
    let has_other_rules = || policy_keys(before) != policy_keys(after) || before.also_needs != after.also_needs;
    let rights_differ = || {
        let Ok(recorded) = caller_at(record, old) else { return true };
        let principals = [(old, recorded.as_ref()), (new, caller)]
            .map(|(api, caller)| api.gate.policy.principal_at(caller, record.time));
        has_other_rights(principals.each_ref(), now)
    };
    let inspection = if record.verdict() == "shadow" {
        // It went on unchecked and unfiltered.
        asks_after(&route.options).then_some(OTHER_CHECKS)
    } else if checks_otherwise([then, now], [before, after], record.extra.restriction.is_some()) {
        Some(OTHER_CHECKS)
    } else {
        (asks_after(&route.options) && (has_other_rules() || rights_differ())).then_some(OTHER_RIGHTS)
    };
    Unrecorded { attributes, inspection }
}

fn is_inspected(Route { options, .. }: &Route) -> bool {
    options.resolves() != Resolves::Nothing || options.visible.is_some() || options.handler.is_some()
}
