//! What a candidate has made of live requests: from a running gateway's memory, or from the audit trail.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::config::{Api, Config};
use crate::proxy::{CandidateChange, CandidateGroup, CandidateRecord, CandidateStatus, CandidateSums, State, Unjudged};

#[derive(Debug, Serialize)]
pub(crate) struct CandidateReport {
    pub(crate) api: String,
    #[serde(flatten)]
    pub(crate) status: CandidateStatus,
    /// Each request is counted in one of these three.
    pub(crate) same: u64,
    pub(crate) different: u64,
    pub(crate) unjudged: u64,
    /// Losses first.
    pub(crate) groups: Vec<CandidateGroup>,
    pub(crate) unjudged_because: Vec<Unjudged>,
}

/// Sums the records of each candidate's present version.
pub(crate) struct CandidateRecords<'c>(Vec<(&'c Api, CandidateStatus, CandidateSums)>);

impl CandidateReport {
    /// Of this replica. `None` if the API has no candidate.
    pub(crate) fn live(state: &State, api: &Api) -> Option<Self> {
        state.candidates.sums(api).map(|(status, sums)| Self::new(api, status, &sums))
    }

    fn new(api: &Api, status: CandidateStatus, sums: &CandidateSums) -> Self {
        let (groups, unjudged_because) = (sums.groups(), sums.unjudged());
        Self {
            api: api.gate.name.clone(),
            status,
            same: sums.same,
            different: groups.iter().map(|group| group.count).fold(0, u64::saturating_add),
            unjudged: unjudged_because.iter().map(|one| one.count).fold(0, u64::saturating_add),
            groups,
            unjudged_because,
        }
    }

    /// The groups of each kind of change that there is.
    pub(crate) fn sections(&self) -> impl Iterator<Item = (CandidateChange, &[CandidateGroup])> {
        self.groups.chunk_by(|a, b| a.change == b.change).filter_map(|groups| Some((groups.first()?.change, groups)))
    }
}

impl<'c> CandidateRecords<'c> {
    /// For those of `apis` that have a candidate.
    pub(crate) fn new(apis: impl Iterator<Item = &'c Api>) -> Self {
        let start = |api: &'c Api| {
            let file = api.candidate.as_ref()?;
            let mut loaded = Config::load_candidate(file);
            let errors = Vec::from_iter(loaded.report.errors().map(ToString::to_string)).join("\n");
            let load = loaded.valid().ok_or(errors);
            let load = load.and_then(|next| next.lacks_api(&api.gate.name).map_or_else(|| Ok(next.into()), Err));
            Some((api, CandidateStatus::of(file, Some(&load)), CandidateSums::default()))
        };
        Self(apis.filter_map(start).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Any line of an audit file. An error is a candidate's record that cannot be read.
    pub(crate) fn take(&mut self, line: &[u8]) -> serde_json::Result<()> {
        #[derive(Deserialize)]
        struct Head {
            event: String,
            #[serde(rename = "@timestamp")]
            time: Timestamp,
        }
        #[derive(Deserialize)]
        struct Body {
            extra: CandidateRecord,
        }
        let head = memchr::memmem::find(line, b"\"candidate-").and_then(|_| serde_json::from_slice::<Head>(line).ok());
        // A route's own `event` may have any name, but then the record has no `candidate`.
        let Some(Head { time, .. }) = head.filter(|head| head.event.starts_with("candidate-")) else { return Ok(()) };
        let Body { extra } = serde_json::from_slice(line)?;
        let is_its = |(api, status, _): &&mut (&Api, CandidateStatus, _)| {
            api.gate.name == extra.api && status.version.as_ref() == Some(&extra.candidate)
        };
        let Some((_, status, sums)) = self.0.iter_mut().find(is_its) else { return Ok(()) };
        status.since = status.since.min(time);
        sums.same = sums.same.saturating_add(extra.same);
        extra.differences.into_iter().for_each(|group| _ = sums.add(group));
        extra.unjudged.into_iter().for_each(|unjudged| sums.add_unjudged(unjudged));
        Ok(())
    }

    pub(crate) fn reports(self) -> Vec<CandidateReport> {
        self.0.into_iter().map(|(api, status, sums)| CandidateReport::new(api, status, &sums)).collect()
    }
}
