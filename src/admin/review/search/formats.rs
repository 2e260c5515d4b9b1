//! Writes records one by one, as a table, CSV or JSON.

use std::io::{self, Write};

use crate::audit::Stored;
use crate::source::{count, plain};

const COLUMNS: [&str; 18] = [
    "time",
    "user",
    "api",
    "event",
    "decision",
    "status",
    "resource",
    "method",
    "url",
    "permission",
    "ids",
    "filter",
    "reason",
    "address",
    "request_id",
    "key",
    "requests",
    "data",
];
/// The columns that a table shows, and their widths. Records stream through, so a longer text only pushes its row.
const TABLE: [(&str, usize); 10] = [
    ("time", 24),
    ("user", 14),
    ("api", 10),
    ("event", 22),
    ("decision", 8),
    ("status", 6),
    ("resource", 12),
    ("method", 6),
    ("url", 28),
    ("reason", 0),
];

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum RecordFormat {
    Table,
    Json,
    Jsonl,
    Csv,
}

pub(crate) struct RecordWriter {
    format: RecordFormat,
    pub(crate) written: u64,
}

impl RecordWriter {
    pub(crate) fn begin(format: RecordFormat, out: &mut impl Write) -> io::Result<Self> {
        if format == RecordFormat::Csv {
            out.write_all(csv_row(COLUMNS).as_bytes())?;
        }
        Ok(Self { format, written: 0 })
    }

    /// `line` is the record as it is stored.
    pub(crate) fn write(&mut self, record: &Stored, line: &[u8], out: &mut impl Write) -> io::Result<()> {
        self.written += 1;
        let is_first = self.written == 1;
        match self.format {
            RecordFormat::Json => {
                out.write_all(if is_first { b"[\n" } else { b",\n" }).and_then(|()| out.write_all(line))
            }
            RecordFormat::Jsonl => out.write_all(line).and_then(|()| out.write_all(b"\n")),
            RecordFormat::Csv => out.write_all(csv_row(cells(record, false)).as_bytes()),
            RecordFormat::Table => {
                if is_first {
                    table_row(COLUMNS.map(str::to_uppercase), out)?;
                }
                table_row(cells(record, true), out)
            }
        }
    }

    pub(crate) fn end(&self, out: &mut impl Write) -> io::Result<()> {
        match self.format {
            RecordFormat::Json => writeln!(out, "{}", if self.written == 0 { "[]" } else { "\n]" }),
            _ => Ok(()),
        }
    }
}

/// One line of CSV, in which each cell stays text in a spreadsheet.
pub(crate) fn csv_row(cells: impl IntoIterator<Item: AsRef<str>>) -> String {
    Vec::from_iter(cells.into_iter().map(|cell| csv_cell(cell.as_ref()))).join(",") + "\r\n"
}

/// A spreadsheet would run a text that starts like a formula, and in some languages it also splits at `;`.
fn csv_cell(text: &str) -> String {
    let guard = |piece: &str| {
        let is_formula = piece.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        format!("{}{piece}", if is_formula { "'" } else { "" })
    };
    let text: String = plain(text).split_inclusive(';').map(guard).collect();
    if text.contains([',', '"', ';']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

fn cells(record: &Stored, is_for_table: bool) -> [String; COLUMNS.len()] {
    let (extra, text) = (&record.extra, |text: &Option<String>| text.clone().unwrap_or_default());
    let touched = (is_for_table && !extra.ids.is_empty()).then(|| count(extra.ids.len(), "object"));
    [
        format!("{:.3}", record.time),
        text(&record.user.id),
        text(&extra.api),
        record.event.to_string(),
        record.verdict().into(),
        extra.status.map(|status| status.to_string()).unwrap_or_default(),
        touched.unwrap_or_else(|| text(&record.resource.id)),
        record.request.method.to_string(),
        if is_for_table { record.host_and_target().1 } else { &record.request.url }.into(),
        text(&extra.permission),
        extra.ids.join(" "),
        extra.filter.map(|filter| filter.get().into()).unwrap_or_default(),
        if extra.reason.is_empty() { &record.message } else { &extra.reason }.to_string(),
        record.request.ip_address.to_string(),
        extra.request_id.to_string(),
        text(&record.key()),
        record.requests().to_string(),
        record.data(),
    ]
}

fn table_row(cells: [String; COLUMNS.len()], out: &mut impl Write) -> io::Result<()> {
    let shown = COLUMNS.iter().zip(&cells).filter_map(|(column, cell)| {
        let (_, width) = *TABLE.iter().find(|(name, _)| name == column)?;
        Some(format!("{:width$}", plain(cell)))
    });
    writeln!(out, "{}", Vec::from_iter(shown).join("  ").trim_end())
}
