//! `audit`: finds records, and checks the hash chain.

mod verify;

use std::io::{self, BufWriter, IsTerminal, Write};

use jiff::Timestamp;

use self::verify::VerifyArgs;
use super::output::{self, count, warn};
use super::records::{Records, with_progress};
use super::{Failure, Global, Outcome};
use crate::admin::manage;
use crate::admin::review::{
    Credentials, Explained, RecordFormat, RecordWriter, Search, is_backwards, parse_time_range,
};
use crate::audit::{Scan, Stored};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Audit {
    /// Find records, oldest first. Each filter is repeatable, and a final `*` matches any ending
    Search(Box<SearchArgs>),
    /// Check that no record was changed, removed, added or moved
    Verify(VerifyArgs),
}

#[derive(Debug, clap::Args)]
pub(super) struct SearchArgs {
    #[command(flatten)]
    records: Records,
    /// The caller, the author of a change, the owner of a refused credential, or a name that was tried at a login
    #[arg(long)]
    user: Vec<String>,
    /// The id of the key that a request came with, or that a change was about
    #[arg(long, value_name = "ID")]
    key: Vec<String>,
    /// The API's name
    #[arg(long)]
    api: Vec<String>,
    /// A permission that the request needed
    #[arg(long)]
    permission: Vec<String>,
    /// An object's id or name, also among those of a bulk change
    #[arg(long)]
    resource: Vec<String>,
    /// `shadow` is a denial that was not enforced
    #[arg(long, value_parser = ["allow", "deny", "shadow"])]
    decision: Vec<String>,
    /// Such as `alert-deleted` or `role-*`
    #[arg(long)]
    event: Vec<String>,
    /// The id of a record, a request or a trace
    #[arg(long)]
    id: Vec<String>,
    /// From the start of this: a timestamp, a day, a month (`2026-03`), `yesterday`, or a time ago (`24h`)
    #[arg(long, visible_alias = "from", value_name = "TIME", value_parser = parse_time_range)]
    since: Option<(Timestamp, Timestamp)>,
    /// Up to the end of this
    #[arg(long, visible_alias = "to", value_name = "TIME", value_parser = parse_time_range)]
    until: Option<(Timestamp, Timestamp)>,
    /// `json` is one array, and `jsonl` a record a line
    #[arg(long, value_enum, default_value = "table", default_value_if("csv", "true", "csv"))]
    format: RecordFormat,
    /// Short for `--format csv`
    #[arg(long, conflicts_with_all = ["format", "json"])]
    csv: bool,
}

impl Audit {
    pub(super) fn run(self, global: &Global) -> Outcome {
        match self {
            Self::Search(search) => search.run(global),
            Self::Verify(verify) => verify.run(global),
        }
    }
}

impl SearchArgs {
    fn run(self, global: &Global) -> Outcome {
        if is_backwards(self.since, self.until) {
            return Err(Failure::Usage("`--until` is before `--since`".into()));
        }
        let (files, format) = (self.records.find(global)?, if global.json { RecordFormat::Json } else { self.format });
        let search = Search {
            users: self.user,
            keys: self.key,
            apis: self.api,
            permissions: self.permission,
            resources: self.resource,
            decisions: self.decision,
            events: self.event,
            ids: self.id,
            since: self.since.map(|(start, _)| start),
            until: self.until.map(|(_, end)| end),
        };
        let files = files.between(search.since, search.until);
        let (mut out, mut unreadable) = (BufWriter::new(io::stdout().lock()), (0, String::new()));
        let is_terminal = io::stdout().is_terminal();
        let mut writer = RecordWriter::begin(format, &mut out)?;
        with_progress(&files, |bar| {
            files.read(|lines| {
                match Stored::parse(lines.line()) {
                    None if unreadable.0 == 0 => unreadable = (1, lines.place()),
                    None => unreadable.0 += 1,
                    Some(record) if search.matches(&record) => {
                        let mut print = |out: &mut BufWriter<_>| writer.write(&record, lines.line(), out);
                        if is_terminal {
                            bar.suspend(|| print(&mut out).and_then(|()| out.flush()))?
                        } else {
                            print(&mut out)?
                        }
                    }
                    Some(_) => {}
                }
                Ok(true)
            })
        })?;
        writer.end(&mut out)?;
        if format == RecordFormat::Table && writer.written == 0 {
            eprintln!("no record matches");
        }
        out.flush()?;
        if let (number @ 1.., first) = unreadable {
            warn(&[format!("{} could not be read as records, the first at {first}", count(number, "line"))]);
        }
        Ok(writer.written > 0)
    }
}

/// `explain` for a request of the config's trail. The id is not repeated in an error, since it may be a secret by mistake.
pub(super) fn explain(global: &Global, id: &str) -> Outcome {
    let (config, search, mut found) = (global.review()?, Search::for_id(id), None);
    let none = || Failure::Usage("the config has no `[audit] file`; the management API knows recent records".into());
    let take = |record: &Stored, line: &[u8]| {
        found = Explained::is_possible_for(record).then(|| line.to_vec());
        Ok(found.is_none())
    };
    search.newest_first(config.audit.plain_file().ok_or_else(none)?.as_path(), Scan::default(), take, |_| Ok(true))?;
    let missing = "no request in this config's trail has this id; by default, allowed reads are not recorded";
    let record = found.as_deref().and_then(Stored::parse).ok_or_else(|| Failure::Usage(missing.into()))?;
    let credentials = Credentials::or_unreadable(manage::key_store(&config));
    let explained = Explained::of(&record, &config, &credentials).map_err(Failure::Usage)?;
    output::result(global.json, &explained, explained.to_string().trim_end())?;
    Ok(explained.answer.is_allowed())
}
