//! Reads records for a result that is only true of a whole trail, so that no line may be passed over.

use std::io;

use foldhash::HashMap;

use super::chain::Link;
use super::reader::MAX_LINE_BYTES;
use super::verify::{accounts_for, is_cut_off};
use super::{AuditFiles, Stored};

/// The lines of one file since its last record.
struct Remains {
    place: String,
    bytes: Vec<u8>,
    has_line_end: bool,
}

impl AuditFiles {
    /// Shows `take` each record, or `None` for one that cannot be read. Fails on a line that is no record, unless a
    /// crash cut it off: then the next record accounts for it, or nothing has been written since.
    pub(crate) fn read_records(&self, mut take: impl FnMut(Option<Stored>)) -> io::Result<()> {
        let mut open = HashMap::<_, Remains>::default();
        self.read(|lines| {
            let (line, record) = (lines.line(), Stored::parse(lines.line()));
            if record.is_some() || Link::of(line).is_some() {
                let remains = if open.is_empty() { None } else { open.remove(lines.path()) };
                if let Some(remains) = remains.filter(|remains| !accounts_for(line, &remains.bytes)) {
                    return Err(no_record(&remains.place));
                }
            } else {
                let new = || Remains { place: lines.place(), bytes: Vec::new(), has_line_end: false };
                let remains = open.entry(lines.path().to_owned()).or_insert_with(new);
                if remains.bytes.len() >= MAX_LINE_BYTES || !is_cut_off(line) {
                    return Err(no_record(&remains.place));
                }
                remains.bytes.extend_from_slice(line);
                remains.has_line_end = lines.has_ended();
            }
            take(record);
            Ok(true)
        })?;
        open.values().find(|remains| remains.has_line_end).map_or(Ok(()), |remains| Err(no_record(&remains.place)))
    }
}

fn no_record(place: &str) -> io::Error {
    let format =
        "JSON lines: one whole record on each line, as in the audit file, with no array or other text around them";
    io::Error::other(format!("{place}: this line is no audit record. The format is {format}"))
}
