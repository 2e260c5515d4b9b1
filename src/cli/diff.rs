//! `diff`: who gains and who loses what between two configs.

use std::io::{self, Write};
use std::path::PathBuf;

use foldhash::HashMap;
use indexmap::IndexMap;
use serde::Serialize;

use super::output::{self, plain};
use super::{Global, Outcome};
use crate::admin::manage::file_key_store;
use crate::admin::review::{ChangeKind, Difference, Summary, diff};
use crate::config::Config;
use crate::source::Files;

const NO_DIFFERENCE: &str = "Nobody gains or loses anything.";
/// Of each kind of change in a summary, so that many losses hide no gain.
const MAX_LINES: usize = 10;

#[derive(Debug, clap::Args)]
pub(super) struct Diff {
    /// The config as it is
    old: PathBuf,
    /// The config as it would be
    new: PathBuf,
    /// Print Markdown for a pull request, with the full lists folded
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// Print only the summary, with all of its lines; otherwise each part has ten at most. A line names up to ten
    /// callers and two routes, and in JSON all of them
    #[arg(long)]
    summary: bool,
}

impl Diff {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let (old, (new, report)) =
            (Config::review_past(&self.old)?, Config::review_draft(&self.new, Files::default())?);
        report
            .errors()
            .for_each(|error| eprintln!("warning: the new config would not load: {}", plain(&error.to_string())));
        // A draft must not be able to name a server that this command then connects to, with a secret.
        if old.cluster.is_some() || new.cluster.is_some() {
            eprintln!(
                "note: the keys and revocations of the shared store are not compared, only those of the key file"
            );
        }
        let differences = diff((&old, &file_key_store(&old)?), (&new, &file_key_store(&new)?));
        let summary = Summary::of(&differences);
        let details = if self.summary { &[] } else { differences.as_slice() };
        match (global.json, self.markdown) {
            (true, _) if self.summary => output::json(&summary)?,
            (true, _) => json(&summary, &differences)?,
            (_, true) if !differences.is_empty() => markdown(&summary, details)?,
            _ => text(&summary, details)?,
        }
        Ok(differences.is_empty())
    }
}

pub(super) fn print(differences: &[Difference]) -> io::Result<()> {
    text(&Summary::of(differences), differences)
}

/// Each difference, with the line of the summary that stands for it.
fn json(summary: &Summary, differences: &[Difference]) -> io::Result<()> {
    #[derive(Serialize)]
    struct Row<'a> {
        summary: Option<&'a String>,
        #[serde(flatten)]
        difference: &'a Difference,
    }
    let texts = Vec::from_iter(summary.lines().iter().map(ToString::to_string));
    let lines = summary.lines().iter().zip(&texts).flat_map(|(line, text)| line.rows.iter().map(move |at| (*at, text)));
    let lines = HashMap::from_iter(lines);
    output::json_list(
        differences.iter().enumerate().map(|(at, difference)| Row { summary: lines.get(&at).copied(), difference }),
    )
}

/// How many lines of each kind the summary shows. Where no details follow, it shows all.
fn line_limit(details: &[Difference]) -> usize {
    if details.is_empty() { usize::MAX } else { MAX_LINES }
}

/// The differences of each kind, losses first, unless the summary has said all of it.
fn sections<'d>(summary: &Summary, details: &'d [Difference]) -> Vec<(ChangeKind, &'d [Difference])> {
    let is_whole =
        summary.sections().all(|(_, lines)| lines.len() <= MAX_LINES && lines.iter().all(|line| line.is_whole()));
    let kinds = details.chunk_by(|a, b| a.change == b.change).rev().filter(|_| !is_whole);
    kinds.filter_map(|rows| Some((rows.first()?.change, rows))).collect()
}

/// Each list of rows once, with the callers who have it.
fn by_callers(rows: &[Difference]) -> impl Iterator<Item = (&str, String, Vec<[String; 3]>)> {
    let mut alike = IndexMap::<_, Vec<String>>::new();
    for own in rows.chunk_by(|a, b| (&a.api, a.kind, &a.who) == (&b.api, b.kind, &b.who)) {
        let Some(first) = own.first() else { continue };
        let cells = Vec::from_iter(own.iter().map(|one| [one.subject(), one.before.clone(), one.after.clone()]));
        alike.entry((first.api.as_str(), cells)).or_default().push(first.caller());
    }
    alike.into_iter().map(|((api, cells), callers)| (api, callers.join(", "), cells))
}

fn text(summary: &Summary, details: &[Difference]) -> io::Result<()> {
    let (mut out, limit) = (io::BufWriter::new(io::stdout().lock()), line_limit(details));
    for (change, lines) in summary.sections() {
        writeln!(out, "{}", change.title())?;
        lines.iter().take(limit).try_for_each(|line| writeln!(out, "  {}", plain(&line.to_string())))?;
        if lines.len() > limit {
            writeln!(out, "  and {} more", lines.len() - limit)?;
        }
    }
    for (change, rows) in sections(summary, details) {
        writeln!(out, "\n{}, in full", change.title())?;
        for (api, callers, cells) in by_callers(rows) {
            writeln!(out, "  {}: {}", plain(api), plain(&callers))?;
            let width = cells.iter().map(|[subject, ..]| subject.chars().count()).max().unwrap_or_default().min(60);
            for [subject, before, after] in cells {
                writeln!(out, "    {:width$}  {} -> {}", plain(&subject), plain(&before), plain(&after))?;
            }
        }
    }
    if summary.lines().is_empty() {
        writeln!(out, "{NO_DIFFERENCE}")?;
    }
    out.flush()
}

fn markdown(summary: &Summary, details: &[Difference]) -> io::Result<()> {
    const HEAD: &str = "| API | who | what | before | after |\n|---|---|---|---|---|";
    let row = |cells: [&str; 5]| format!("| {} |", cells.map(code).join(" | "));
    let (mut out, limit) = (io::BufWriter::new(io::stdout().lock()), line_limit(details));
    for (change, lines) in summary.sections() {
        writeln!(out, "### {} ({})\n\n{HEAD}", change.title(), lines.len())?;
        for line in lines.iter().take(limit) {
            writeln!(out, "{}", row([&line.api, &line.who(), &line.what(), &line.before, &line.after]))?;
        }
        if lines.len() > limit {
            writeln!(out, "\nAnd {} more.", lines.len() - limit)?;
        }
        writeln!(out)?;
    }
    for (change, rows) in sections(summary, details) {
        writeln!(out, "<details><summary>{}, in full</summary>\n\n{HEAD}", change.title())?;
        for one in rows {
            writeln!(out, "{}", row([&one.api, &one.caller(), &one.subject(), &one.before, &one.after]))?;
        }
        writeln!(out, "\n</details>\n")?;
    }
    out.flush()
}

/// In a code span a name can be no link, mention or markup. Only the table's `|` needs an escape there.
fn code(text: &str) -> String {
    let text = plain(text).replace("\\|", "\\ |").replace('|', "\\|");
    let longest_run = text.split(|c| c != '`').map(str::len).max().unwrap_or_default();
    let (fence, pad) = ("`".repeat(longest_run + 1), if longest_run > 0 || text.is_empty() { " " } else { "" });
    format!("{fence}{pad}{text}{pad}{fence}")
}
