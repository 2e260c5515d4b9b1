//! The audit trail: one JSON object a line, each linked to the one before, in a file or on standard output, and from
//! there to a URL.
//!
//! A record passes through these modules, in this order:
//!
//! | module | job |
//! |---|---|
//! | [`rate_limit`] | Past a limit, requests are counted in a summary and get no record of their own. |
//! | [`record`] | The fields of a record, without secrets, as JSON. |
//! | [`buffer`] | Each worker gathers its records into batches. |
//! | [`trail`] | Queues the batches for the writer, with which it shares the [`state`]. |
//! | [`writer`] | One thread links records into the hash [`chain`] and appends them, so a slow disk stalls no worker. |
//! | [`files`] | Reads records back, across rotations and crashes. |
//! | [`collector`] | POSTs them to a URL, at least once. |
//! | [`mod@verify`] | Finds the first record that was changed, removed, added or moved. |

mod buffer;
mod chain;
mod collector;
mod files;
mod rate_limit;
mod record;
mod state;
mod trail;
mod verify;
mod writer;

use std::path::PathBuf;
use std::time::Duration;

use http::HeaderMap;

pub(crate) use buffer::RecordBuffer;
pub(crate) use chain::{Head, Secrets};
pub(crate) use collector::Collector;
pub(crate) use files::AuditFiles;
pub(crate) use files::checkpoint::saved_head;
#[cfg(fuzzing)]
pub(crate) use files::lines::Lines;
pub(crate) use files::newest::{Cursor, Scan, Scannable, Scanned, Visitor};
pub(crate) use rate_limit::SummaryKey;
pub(crate) use record::json::{Fields, Object, Serialized, Shown};
pub(crate) use record::redact::{REDACTED, Redactor, unless_secret};
pub(crate) use record::stored::Stored;
pub(crate) use record::{Args, Extra, Record, Request, Resource, User, new_id};
pub(crate) use trail::Trail;
pub(crate) use verify::{VerifyOptions, VerifyReport, verify};

use crate::engine::route::Category;
use crate::upstream::Endpoint;

/// The `[audit]` table.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// With none, records go to standard output.
    pub(crate) file: Option<PathBuf>,
    /// The folder for past policies, and for the checkpoints of the chain's head and the collector's position.
    pub(crate) history: Option<PathBuf>,
    /// Which allowed requests are recorded. Denials always are.
    pub(crate) categories: Vec<Category>,
    pub(crate) url: Option<Endpoint>,
    /// Sent to `url`. Each value is marked as sensitive.
    pub(crate) headers: HeaderMap,
    /// A request to `url` holds the records that wait, as JSON lines.
    pub(crate) batch: bool,
    /// `None` if the config names secrets that cannot be read here, so that no record can be linked.
    pub(crate) secrets: Option<Secrets>,
    pub(crate) max_size: Option<u64>,
    /// How long rotated files stay.
    pub(crate) keep: Option<Duration>,
    /// A change waits until its record is on the disk.
    pub(crate) sync: bool,
    /// Requests go on while their records cannot be written.
    pub(crate) fail_open: bool,
    /// The bodies of changes are recorded up to this size.
    pub(crate) bodies: Option<usize>,
    /// The last records are kept in memory where there is no file to read them from.
    pub(crate) keeps_recent: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            file: None,
            history: None,
            categories: vec![Category::Write, Category::Admin, Category::Auth],
            url: None,
            headers: HeaderMap::new(),
            batch: false,
            secrets: Some(Secrets::default()),
            max_size: None,
            keep: None,
            sync: false,
            fail_open: false,
            bodies: None,
            keeps_recent: false,
        }
    }
}

impl Settings {
    /// The file, unless it is a device or a pipe, which cannot be read back.
    pub(crate) fn plain_file(&self) -> Option<&PathBuf> {
        self.file.as_ref().filter(|path| path.metadata().map_or(true, |meta| meta.is_file()))
    }
}
