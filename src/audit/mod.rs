//! The audit trail: one JSON object a line, to a file or standard output, and from there to a URL.

mod collector;
mod flood;
mod journal;
mod record;
mod redact;
mod trail;

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use journal::Journal;
pub(crate) use record::{Args, Record, Request, Resource, Shown, User, new_id};
pub(crate) use redact::{REDACTED, Redactor};
pub(crate) use trail::Trail;

use crate::route::Category;
use crate::upstream::Endpoint;

/// The `[audit]` table.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// With none, records go to standard output.
    pub(crate) file: Option<PathBuf>,
    /// Which allowed requests are recorded. Denials always are.
    pub(crate) categories: Vec<Category>,
    pub(crate) url: Option<Endpoint>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { file: None, categories: vec![Category::Write, Category::Admin, Category::Auth], url: None }
    }
}

/// A panic elsewhere must not stop the trail.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
