//! A replica's copy of the shared store, with which it can start while the store is away.
//!
//! It is a line of JSON that describes it, and then a line for each fact.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::facts::{FORMAT, Facts, read_versioned};
use crate::source::write_atomically;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Head {
    format: u64,
    /// The address and prefix of the store that this is a copy of.
    store: String,
    /// The file's own time would make an old copy new by moving it.
    heard: Timestamp,
    /// How many follow. A copy that was cut off may lack a revocation.
    facts: usize,
}

/// The facts, and when they were last known to be all. `None` if there is no copy yet.
pub(super) fn read(path: &Path, store: &str) -> Result<Option<(Facts, Timestamp)>, String> {
    let text = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(|error| format!("cannot read `{}`: {error}", path.display()))?,
    };
    let fault = |line: usize, cause: String| {
        format!("{}:{line}: this `copy` cannot be used: {cause}; delete it to start from the store", path.display())
    };
    let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines());
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty());
    let Some((first, head)) = lines.next() else { return Ok(None) };
    let head: Head = read_versioned(head.as_bytes()).map_err(|cause| fault(first, cause))?;
    if head.store != store {
        return Err(fault(first, format!("it is of the store `{}`, not `{store}`", head.store)));
    }
    let count = lines.clone().count();
    if count != head.facts {
        return Err(fault(first, format!("it should hold {} facts, and holds {count}", head.facts)));
    }
    let mut facts = Facts::default();
    for (number, line) in lines {
        facts.add(serde_json::from_str(line).map_err(|error| fault(number, error.to_string()))?);
    }
    Ok(Some((facts, head.heard)))
}

pub(super) fn write(path: &Path, store: &str, facts: &Facts, heard: Timestamp) -> io::Result<()> {
    let mut text = serde_json::to_vec(&Head { format: FORMAT, store: store.into(), heard, facts: facts.iter().len() })?;
    for fact in facts.iter() {
        writeln!(text)?;
        serde_json::to_writer(&mut text, fact)?;
    }
    writeln!(text)?;
    write_atomically(path, &text)
}
