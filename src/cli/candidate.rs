//! `candidate`: what each API's candidate would have decided otherwise, from the audit trail.

use std::io::{self, Write};

use super::output::{self, count, plain};
use super::records::{Records, with_progress};
use super::{Failure, Global, Outcome, named_api};
use crate::admin::review::{CandidateRecords, CandidateReport};

#[derive(Debug, clap::Args)]
pub(super) struct Candidate {
    #[command(flatten)]
    records: Records,
    /// Only this API
    #[arg(long)]
    api: Option<String>,
}

impl Candidate {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let config = global.review()?;
        let only = named_api(&config, self.api.as_deref())?.map(|api| &api.gate.name);
        let mut sums =
            CandidateRecords::new(config.apis.iter().filter(|api| only.is_none_or(|name| *name == api.gate.name)));
        if sums.is_empty() {
            let message = "there is no candidate; copy the config to `next.toml`, edit that, and write \
                           `candidate = \"next.toml\"` in the API's table";
            return Err(Failure::Failed(message.into()));
        }
        let files = self.records.find(global)?;
        with_progress(&files, |_| {
            files.read(|lines| {
                let unreadable =
                    |error| io::Error::other(format!("{}: the record cannot be read: {error}", lines.place()));
                sums.take(lines.line()).map(|()| true).map_err(unreadable)
            })
        })?;
        let reports = sums.reports();
        if global.json {
            output::json(&reports)?
        } else {
            reports.iter().try_for_each(print)?
        }
        // A candidate that has judged nothing has shown nothing.
        Ok(reports.iter().all(|report| report.different == 0 && report.same > 0))
    }
}

fn print(report: &CandidateReport) -> io::Result<()> {
    let (mut out, api, file) = (io::stdout(), plain(&report.api), plain(&report.status.file.to_string_lossy()));
    let Some(version) = &report.status.version else {
        writeln!(out, "{api}: the candidate {file} cannot be used")?;
        return report
            .status
            .error
            .iter()
            .flat_map(|error| error.lines())
            .try_for_each(|line| writeln!(out, "  {}", plain(line)));
    };
    writeln!(out, "{api}: the candidate {file} ({version})")?;
    for (change, groups) in report.sections() {
        writeln!(out, "{}", change.title())?;
        let rows =
            groups.iter().map(|one| [one.count.to_string(), one.who().into(), one.route.clone(), one.reason.clone()]);
        output::table(["REQUESTS", "CALLER", "ROUTE", "BECAUSE"], rows)?;
        writeln!(out)?;
    }
    let CandidateReport { same, different, unjudged, .. } = *report;
    let judged = count(same.saturating_add(different) as usize, "request");
    writeln!(out, "{judged} judged, {different} with another outcome; {unjudged} could not be judged")?;
    for one in &report.unjudged_because {
        let route = if one.route.is_empty() { String::new() } else { format!(" on {}", one.route) };
        writeln!(out, "  {}{}: {}", one.count, plain(&route), plain(&one.because))?;
    }
    Ok(())
}
