//! `who`: everyone whom the policy lets make a request, or use a permission, now or at an earlier time.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;

use indexmap::IndexMap;
use jiff::Timestamp;
use serde::Serialize;

use super::explain::SubjectArgs;
use super::{Failure, Global, Outcome, output};
use crate::admin::review::{
    Directory, Grantee, Question, Visible, WhoCan, is_backwards, parse_time_range, who, why_nobody,
};
use crate::config::{Config, periods};
use crate::identity::store::KeyStore;

#[derive(Debug, clap::Args)]
pub(super) struct Who {
    #[command(flatten)]
    subject: SubjectArgs,
    /// Ask the policy and keys of an earlier time: at a timestamp, a time ago (`24h`), or during a day or a month
    #[arg(long, value_name = "TIME", value_parser = parse_time_range)]
    at: Option<(Timestamp, Timestamp)>,
    /// With `--at`: at any time from then up to the end of this
    #[arg(long, value_name = "TIME", value_parser = parse_time_range, requires = "at")]
    until: Option<(Timestamp, Timestamp)>,
    /// The folder in which past policies are kept [default: the config's]
    #[arg(long, value_name = "FOLDER", requires = "at")]
    history: Option<PathBuf>,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    grantee: Grantee,
    /// Each start and end, within the time that was asked about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    periods: Vec<(Timestamp, Timestamp)>,
}

impl Who {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let question = Question { is_brief: true, ..self.subject.into_question()? };
        if question.request.is_none() && question.permission.is_none() {
            return Err(Failure::Usage("give a METHOD and a PATH, or `--permission`".into()));
        }
        if is_backwards(self.at, self.until) {
            return Err(Failure::Usage("`--until` is before `--at`".into()));
        }
        let (rows, why_nobody) = match self.at {
            None => {
                let config = global.review()?;
                let found = Directory::load(&config, Visible::ALL)?.who_can(&config, &question);
                let WhoCan { who, nobody, .. } = found.map_err(Failure::Usage)?;
                (
                    who.into_iter().map(|grantee| Row { grantee, periods: Vec::new() }).collect(),
                    nobody.unwrap_or_default(),
                )
            }
            Some((from, end)) => {
                let none = || {
                    Failure::Failed("the config keeps no history; that takes `file` or `history` in `[audit]`".into())
                };
                let folder =
                    self.history.map_or_else(|| global.even_if_broken()?.audit.history.ok_or_else(none), Ok)?;
                ask_history(&folder, &question, (from, self.until.map_or(end, |(_, end)| end)))?
            }
        };
        let found_any = !rows.is_empty();
        if global.json {
            output::json(&rows)?;
        } else if found_any {
            print(rows)?;
        } else {
            writeln!(io::stdout(), "nobody: {}", output::plain(&why_nobody))?;
        }
        Ok(found_any)
    }
}

/// Also says why, for when there is nobody.
fn ask(
    config: &Config,
    question: &Question,
    key_store: &KeyStore,
    at: Timestamp,
) -> Result<(Vec<Grantee>, String), Failure> {
    let api = question.api(config).map_err(Failure::Usage)?;
    let grantees = api.map(|api| who(api, question, key_store, [], at)).transpose().map_err(Failure::Usage)?;
    Ok((grantees.unwrap_or_default(), why_nobody(question, api).map_err(Failure::Usage)?))
}

fn ask_history(
    folder: &std::path::Path,
    question: &Question,
    (from, until): (Timestamp, Timestamp),
) -> Result<(Vec<Row>, String), Failure> {
    let (mut rows, mut last, mut config) = (IndexMap::<_, Row>::new(), None, None::<Config>);
    let begins = periods(folder, (from, until), |period| {
        // If the history itself is ahead of this machine's clock, that clock cannot tell what is in the future.
        if period.until.is_none() && (period.from..from).contains(&Timestamp::now()) {
            return Err(Failure::Usage("`--at` is in the future; leave it out to ask the present policy".into()));
        }
        let kept = config.take().filter(|config| config.path == period.config);
        let config = config.insert(kept.map_or_else(|| Config::review_past(&period.config), Ok)?);
        let start = period.from.max(from);
        let end = period.until.unwrap_or_else(Timestamp::now).min(until).max(start);
        let ends = config.all_apis().flat_map(|api| api.gate.policy.ends_after(start));
        let ends = BTreeSet::from_iter(ends.filter(|time| *time < end).chain([end]));
        for (start, end) in [start].into_iter().chain(ends.clone()).zip(ends) {
            // An API that did not exist yet allowed nobody anything.
            let (grantees, why_nobody) = match ask(config, question, &period.key_store, start) {
                Err(Failure::Usage(why)) if question.api.is_some() => (Vec::new(), why),
                asked => asked?,
            };
            last = Some(why_nobody);
            for grantee in grantees {
                let key = (grantee.kind, grantee.name.clone(), grantee.roles.clone(), grantee.only_where());
                let end = grantee.expires.map_or(end, |expires| expires.min(end));
                let periods = &mut rows.entry(key).or_insert(Row { grantee, periods: Vec::new() }).periods;
                let start = periods.pop_if(|(_, earlier_end)| *earlier_end == start).map_or(start, |(start, _)| start);
                periods.extend((from < until).then_some((start, end)));
            }
        }
        Ok::<_, Failure>(())
    })?;
    let begins_late = begins
        .filter(|begins| *begins > from)
        .map(|begins| format!("the history begins at {begins:.3}, and says nothing of earlier times"));
    let why_nobody =
        last.ok_or_else(|| Failure::Failed(begins_late.clone().unwrap_or_else(|| "the history is empty".into())))?;
    begins_late.into_iter().for_each(|note| eprintln!("note: {note}"));
    Ok((rows.into_values().collect(), why_nobody))
}

fn print(rows: Vec<Row>) -> io::Result<()> {
    let (has_unknown, has_periods) = (
        rows.iter().any(|row| row.grantee.members_unknown),
        rows.iter().any(|row| !row.periods.is_empty() || row.grantee.expires.is_some()),
    );
    let cells = rows.into_iter().map(|Row { grantee, periods }| {
        let periods: Vec<_> = periods.iter().map(|(start, end)| format!("{start:.0} to {end:.0}")).collect();
        let until = grantee.expires.filter(|_| periods.is_empty()).map(|end| format!("until {end:.0}"));
        let only = grantee.only_where();
        let name = format!("{}{}", grantee.name, if grantee.members_unknown { " *" } else { "" });
        let seen = grantee.last_seen.map(|time| format!("as last seen at {time:.0}, ")).unwrap_or_default();
        let open = String::from_iter(grantee.other_open_steps().map(|step| format!("; still open: {step}")));
        let reason = format!("{seen}{}{open}", grantee.reason);
        [grantee.kind.into(), name, reason, only, until.unwrap_or_else(|| periods.join(", "))]
    });
    output::table(["KIND", "WHO", "BECAUSE", "ONLY WHERE", if has_periods { "WHEN" } else { "" }], cells)?;
    if has_unknown { writeln!(io::stdout(), "* Only the identity provider knows the members.") } else { Ok(()) }
}
