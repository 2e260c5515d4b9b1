//! One version of one API's candidate: what it has decided so far, and the records of that.
//!
//! The records have no `decision` and no `request`, so nothing takes them for requests.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::judge::Finding;
use super::{CandidateGroup, CandidateSums, Unjudged};
use crate::audit::{Record, Trail, User};
use crate::proxy::reload::candidate::Load;

pub(crate) const CANDIDATE_DIFFERED: &str = "candidate-differed";
const CANDIDATE_COUNTED: &str = "candidate-counted";

/// So many requests of a group get a record of their own, and so many of all groups. The rest are counted.
const RECORDS_PER_GROUP: u64 = 10;
const MAX_RECORDS: u64 = 5000;
/// The first few records of counts come sooner than the rest.
const EARLY_COUNTS: u32 = 12;
const EARLY_INTERVAL: Duration = Duration::from_secs(5);
const COUNT_INTERVAL: Duration = Duration::from_secs(60);
/// Of the groups in one record of counts.
const GROUPS_PER_RECORD: usize = 100;
/// With this much waiting to be written, the trail's room is left to the records of real requests.
const MAX_BACKLOG_BYTES: usize = 512 << 10;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct CandidateStatus {
    pub(crate) file: PathBuf,
    /// With neither of these, it is still being loaded.
    pub(crate) version: Option<String>,
    pub(crate) error: Option<String>,
    /// When the counting began.
    pub(crate) since: Timestamp,
}

/// The `extra` of both kinds of record. Each request is in one record only.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct CandidateRecord {
    pub(crate) api: String,
    /// The version of the candidate, and of the policy that was in force.
    pub(crate) candidate: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    policy: Option<String>,
    pub(crate) differences: Vec<CandidateGroup>,
    pub(crate) same: u64,
    pub(crate) unjudged: Vec<Unjudged>,
}

pub(super) struct Trial {
    api: String,
    pub(super) status: CandidateStatus,
    pub(super) sums: CandidateSums,
    /// The part of the sums that no record has yet.
    unrecorded: CandidateSums,
    single_records: u64,
    count_records: u32,
    last_counted: Instant,
}

impl CandidateStatus {
    pub(super) fn loading(file: &Path) -> Self {
        Self::of(file, None)
    }

    pub(crate) fn of(file: &Path, load: Option<&Load>) -> Self {
        let version = load.and_then(|load| Some(load.as_ref().ok()?.version.clone()));
        let error = load.and_then(|load| load.as_ref().err().cloned());
        Self { file: file.into(), version, error, since: Timestamp::now() }
    }
}

impl Trial {
    pub(super) fn new(api: &str, status: CandidateStatus) -> Self {
        let (sums, unrecorded, single_records, count_records) = Default::default();
        Self { api: api.into(), status, sums, unrecorded, single_records, count_records, last_counted: Instant::now() }
    }

    /// Starts afresh if the candidate is another than before.
    pub(super) fn follow(&mut self, new: CandidateStatus, trail: &Trail) {
        let old = &self.status;
        if (&old.file, &old.version, &old.error) == (&new.file, &new.version, &new.error) {
            return;
        }
        self.record_counts(trail);
        let (api, file) = (&self.api, new.file.display());
        if let Some(version) = &new.version {
            tracing::info!("requests to `{api}` are also judged by the candidate {version}, from `{file}`");
        }
        if let Some(error) = &new.error {
            let error = error.replace('\n', "; ");
            tracing::warn!("the candidate of `{api}` cannot be used, which changes nothing for requests: {error}");
        }
        *self = Self::new(api, new);
    }

    /// `policy` is the version that decided the request.
    pub(super) fn add(&mut self, finding: Finding, policy: &str, trail: &Trail) {
        let (group, request) = match finding {
            Finding::Same => return [&mut self.sums, &mut self.unrecorded].into_iter().for_each(|sums| sums.same += 1),
            Finding::Unjudged(unjudged) => return self.count(unjudged),
            Finding::Different(group, request) => (group, request),
        };
        let is_due = self.sums.add(group.clone()) <= RECORDS_PER_GROUP && self.single_records < MAX_RECORDS;
        if !is_due || !has_room(trail) {
            self.unrecorded.add(group);
            return;
        }
        self.single_records += 1;
        let message = format!("{}: {request}: {}", group.change.title().to_lowercase(), group.reason);
        let caller = group.caller.clone();
        let extra = CandidateRecord { policy: Some(policy.into()), differences: vec![group], ..self.record() };
        let user = User { id: caller.as_deref(), ..User::default() };
        trail.record_soon(&Record { user, ..Record::administrative(CANDIDATE_DIFFERED, &message, extra) });
    }

    pub(super) fn count(&mut self, unjudged: Unjudged) {
        self.unrecorded.add_unjudged(unjudged.clone());
        self.sums.add_unjudged(unjudged);
    }

    /// Writes one record of counts, if one is due. Groups that do not fit wait for the next.
    pub(super) fn tick(&mut self, trail: &Trail) {
        let interval = if self.count_records < EARLY_COUNTS { EARLY_INTERVAL } else { COUNT_INTERVAL };
        if self.last_counted.elapsed() >= interval && has_room(trail) && self.write_counts(trail) {
            (self.count_records, self.last_counted) = (self.count_records.saturating_add(1), Instant::now());
        }
    }

    /// Writes all that no record has yet, as far as the trail has room.
    pub(super) fn record_counts(&mut self, trail: &Trail) {
        while has_room(trail) && self.write_counts(trail) {}
    }

    /// Returns whether there was anything to write.
    fn write_counts(&mut self, trail: &Trail) -> bool {
        if self.unrecorded.is_empty() || self.status.version.is_none() {
            return false;
        }
        let sums = std::mem::take(&mut self.unrecorded);
        let mut groups = sums.groups().into_iter();
        let differences = Vec::from_iter(groups.by_ref().take(GROUPS_PER_RECORD));
        groups.for_each(|group| _ = self.unrecorded.add(group));
        let extra = CandidateRecord { differences, same: sums.same, unjudged: sums.unjudged(), ..self.record() };
        let different: u64 = extra.differences.iter().map(|group| group.count).sum();
        let unjudged: u64 = extra.unjudged.iter().map(|one| one.count).sum();
        let message =
            format!("further requests: {} the same, {different} different, {unjudged} not judged", extra.same);
        trail.record_soon(&Record::administrative(CANDIDATE_COUNTED, &message, extra));
        true
    }

    fn record(&self) -> CandidateRecord {
        let candidate = self.status.version.clone().unwrap_or_default();
        CandidateRecord { api: self.api.clone(), candidate, ..CandidateRecord::default() }
    }
}

fn has_room(trail: &Trail) -> bool {
    trail.is_writable() && trail.backlog_and_losses().0 < MAX_BACKLOG_BYTES
}
