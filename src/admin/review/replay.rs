//! Recorded requests under another config: who would be locked out, and who let in.

use std::collections::BTreeMap;
use std::path::PathBuf;

use jiff::Timestamp;
use serde::Serialize;

use super::history::History;
use super::question::{described, name_tenants, open_step};
use super::recorded::{RecordReader, RecordedRequest, may_lack_parameters, request_line, was_public};
use crate::audit::Stored;
use crate::authorize::{Driver, authorize_now};
use crate::config::Config;
use crate::engine::caller::Caller;
use crate::engine::gate::Routed;
use crate::engine::route::{Access, Resolves};

/// Past this many groups, further callers and paths share one.
const MAX_GROUPS: usize = 20_000;

/// The candidate's policy is judged as if it were enforced.
pub(crate) struct Replay<'c> {
    reader: RecordReader<'c>,
    history: History<'c>,
    pub(crate) judged: u64,
    /// By the reason.
    pub(crate) unjudged: BTreeMap<&'static str, u64>,
    groups: BTreeMap<GroupKey, Group>,
    /// The policy under which the newest record was made.
    latest: Option<(Timestamp, String)>,
    has_seen_reads: bool,
}

/// The change, API, caller and route, and whether a step is open.
type GroupKey = (Change, String, String, String, bool);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Change {
    /// It was served, if only in shadow mode.
    NowDenied,
    NowAllowed,
    /// It is allowed under both, on other objects.
    OtherObjects,
    /// It was served only in shadow mode, and now policy allows it. For the caller nothing changes.
    NowCovered,
}

#[derive(Debug, Serialize)]
pub(crate) struct Group {
    pub(crate) change: Change,
    pub(crate) api: String,
    pub(crate) caller: String,
    pub(crate) route: String,
    pub(crate) count: u64,
    /// Of the first request.
    pub(crate) reason: String,
    pub(crate) request_id: String,
    /// A check that could still refuse the request, and that its record is not enough for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) open: Option<String>,
}

/// How one request's verdict differs from the recorded one.
struct Difference {
    change: Change,
    reason: String,
    open: Option<String>,
}

impl<'c> Replay<'c> {
    /// `histories` are folders that may hold the policies under which the records were made.
    pub(crate) fn new(config: &'c Config, histories: &[PathBuf]) -> Self {
        let (reader, history) = (RecordReader::new(config), History::new(config, histories));
        let (judged, unjudged, groups, latest, has_seen_reads) = Default::default();
        Self { reader, history, judged, unjudged, groups, latest, has_seen_reads }
    }

    /// `None` is a record that cannot be read.
    pub(crate) fn take(&mut self, record: Option<Stored>) {
        let (outcome, count) = match record {
            None => (Err("the record was cut off, or cannot be read"), 1),
            Some(record) if record.extra.summary => (Err("they were only counted, in a summary"), record.extra.count),
            // Each request counts once, and the gateway's own events not at all.
            Some(record)
                if record.extra.outcome || record.extra.stage == "stream" || record.event.starts_with("signed-") =>
            {
                return;
            }
            Some(record) if record.extra.decision.is_empty() && record.request.url.is_empty() => return,
            Some(record) => (self.judge(&record), 1),
        };
        let sum = match outcome {
            Ok(()) => &mut self.judged,
            Err(why) => self.unjudged.entry(why).or_default(),
        };
        *sum = sum.saturating_add(count);
    }

    /// Those who would be locked out come first.
    pub(crate) fn groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.values()
    }

    /// Why a reader may be locked out although no record shows it.
    pub(crate) fn unrecorded_reads(&mut self) -> Option<String> {
        self.history.unrecorded_reads(&self.latest.as_ref()?.1, self.has_seen_reads)
    }

    fn judge(&mut self, record: &Stored) -> Result<(), &'static str> {
        if self.latest.as_ref().is_none_or(|(time, _)| *time < record.time) {
            self.latest = Some((record.time, record.extra.policy.to_string()));
        }
        self.has_seen_reads |= record.request.method == "GET" && record.verdict() != "deny";
        match (&*record.extra.stage, &*record.extra.decision) {
            ("credential", _) => return Err("the credential was refused, so the caller is not known"),
            ("request" | "rate", _) => return Err("they were refused before policy was asked, or for lack of room"),
            (_, "allow" | "deny") => {}
            _ => return Err("the record holds no decision"),
        }
        let asked = self.reader.ask(record)?;
        let request = asked.routed();
        let Some(Difference { change, reason, open }) = compare(record, &asked, request.as_ref(), &mut self.history)?
        else {
            return Ok(());
        };

        let pattern = request.as_ref().and_then(Routed::route).map(|route| route.pattern.as_str());
        let route = pattern.or(Some(&*record.request.endpoint).filter(|route| !route.is_empty()));
        let route = route.map_or_else(|| request_line(record), String::from);
        let api = record.extra.api.clone().unwrap_or_default();
        let mut key = (change, api, caller_name(record, &asked), route, open.is_some());
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&key) {
            (key.2, key.3) = ("(further callers)".into(), "(further routes)".into());
        }
        let new = |key: &GroupKey| {
            let ((_, api, caller, route, _), request_id) = (key.clone(), record.extra.request_id.to_string());
            Group { change, api, caller, route, count: 0, reason, request_id, open }
        };
        self.groups.entry(key).or_insert_with_key(new).count += 1;
        Ok(())
    }
}

/// As the config that is asked names the caller.
fn caller_name(record: &Stored, asked: &RecordedRequest) -> String {
    let Some(user) = &record.user.id else { return "(no credential)".into() };
    let caller = asked.caller.as_ref().as_ref().ok().and_then(Option::as_ref);
    asked.api.and_then(|api| api.gate.policy.principal(caller).user()).map_or_else(|| user.clone(), String::from)
}

/// `None` if the verdict is the recorded one. The error says why the record is not enough to tell.
fn compare(
    record: &Stored,
    asked: &RecordedRequest,
    request: Option<&Routed>,
    history: &mut History,
) -> Result<Option<Difference>, &'static str> {
    let was_served = record.verdict() != "deny";
    let denied = |reason: &dyn std::fmt::Display| {
        Ok(was_served.then(|| Difference { change: Change::NowDenied, reason: reason.to_string(), open: None }))
    };
    if asked.is_cut(record, request) {
        return Err("a secret was cut out of the path");
    }
    let (Some(api), Some(request)) = (asked.api, request) else { return denied(&"no API takes this host and path") };
    let caller = match &*asked.caller {
        Ok(caller) => caller.as_ref(),
        Err(_) if request.is_public() => None,
        Err(cause) => return denied(cause),
    };
    let policy = &api.gate.policy;
    let is_guarded = request.route().is_some_and(|route| matches!(route.access, Access::Guarded { .. }));
    let lacks_a_claim = |caller: &Caller| {
        caller.is_token() && policy.claims_read().iter().any(|path| !caller.claims.contains_key(path.outermost()))
    };
    if is_guarded && caller.is_some_and(lacks_a_claim) {
        return Err("this config reads a claim that was not recorded");
    }
    let principal = policy.principal_at(caller, record.time);
    let unrecorded_steps =
        request.route().map(|route| history.unrecorded(record, api, route, caller)).unwrap_or_default();
    let resolved = asked.findings(request);
    let mut outgoing = described(api, request.method(), record.host_and_target().1);
    outgoing.is_query_unknown |= may_lack_parameters(record);
    name_tenants(api, record.extra.requested_tenants.as_deref(), &mut outgoing);
    let recorded = resolved.filter(|_| unrecorded_steps.attributes.is_none());
    let driver = Driver { is_check_only: record.extra.forward_auth, recorded, ..Driver::offline(api) };
    let (reason, tenants, row_filter, open) = match authorize_now(driver, request, &principal, &mut outgoing) {
        Ok(enforced) => {
            let permit = enforced.permit();
            (permit.to_string(), permit.tenants().to_vec(), permit.row_filter().clone(), enforced.open_steps().next())
        }
        Err(rejected) if let Some(input) = rejected.open_step() => {
            let is_decided = rejected.resolved.is_some()
                || request.route().is_some_and(|route| route.options.resolves() == Resolves::Nothing);
            let unrecorded = "the decision needs the body or a look-up, which was not recorded";
            let (granting_rules, row_filter) = rejected
                .so_far
                .filter(|_| is_decided)
                .ok_or(resolved.and(unrecorded_steps.attributes).unwrap_or(unrecorded))?;
            let reason = Vec::from_iter(granting_rules.iter().map(ToString::to_string)).join("; ");
            (reason, rejected.tenants, row_filter, Some(input))
        }
        Err(_) if is_guarded && was_public(record) => {
            return Err("the route was public, so no credential was looked at");
        }
        Err(rejected) => return denied(&rejected.refusal),
    };
    let filter = row_filter.filter().map(ToString::to_string);
    let only = |filter: &Option<String>| filter.as_ref().map_or("all objects".into(), |filter| format!("`{filter}`"));
    let (change, reason) = match record.verdict() {
        "deny"
            if record.extra.stage == "inspection"
                && filter == record.extra.restriction
                && tenants == record.extra.tenants =>
        {
            return unrecorded_steps.inspection.map_or(Ok(None), Err);
        }
        _ if record.extra.stage == "inspection" => {
            return Err("it was refused for its objects, which were not recorded");
        }
        "deny" => (Change::NowAllowed, reason),
        _ if tenants != record.extra.tenants => {
            let [was, is] = [&record.extra.tenants, &tenants].map(|tenants| tenants.join(", "));
            let filters = [&record.extra.restriction, &filter].map(only);
            (Change::OtherObjects, format!("was {} of the tenants [{was}], now {} of [{is}]", filters[0], filters[1]))
        }
        _ if filter != record.extra.restriction => {
            (Change::OtherObjects, format!("was {}, now {}", only(&record.extra.restriction), only(&filter)))
        }
        _ if let Some(cause) = unrecorded_steps.inspection => return Err(cause),
        "shadow" => (Change::NowCovered, reason),
        _ => return Ok(None),
    };
    Ok(Some(Difference { change, reason, open: open.map(|input| open_step(input, &row_filter)) }))
}
