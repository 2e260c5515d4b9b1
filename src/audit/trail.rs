//! The one place where records are written, in one order.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;

use super::collector::Collector;
use super::flood::Flood;
use super::{Record, Settings, lock};

/// While writing fails, this much is held back for later. Allowed requests stop at once, so only denials fill it.
const MAX_BACKLOG_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(crate) struct Trail {
    sink: Mutex<Sink>,
    is_failing: AtomicBool,
    flood: Mutex<Flood>,
    collector: Collector,
}

#[derive(Debug)]
struct Sink {
    /// With none, standard output.
    file: Option<File>,
    /// What could not be written yet. It may start in the middle of a line.
    backlog: Vec<u8>,
    lost: usize,
}

impl Trail {
    pub(crate) fn open(settings: &Settings) -> io::Result<Self> {
        let sink = Sink { file: None, backlog: Vec::new(), lost: 0 };
        let trail = Self {
            sink: Mutex::new(sink),
            is_failing: false.into(),
            flood: Mutex::default(),
            collector: Collector::default(),
        };
        trail.reopen(settings).map(|()| trail)
    }

    /// Follows new settings, and a file that was moved away. On failure nothing changes.
    pub(crate) fn reopen(&self, settings: &Settings) -> io::Result<()> {
        let mut sink = lock(&self.sink);
        let opened = settings.file.as_deref().map(|path| {
            append_to(path).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot open the audit file `{}`: {error}", path.display()))
            })
        });
        let (file, is_torn) = opened.transpose()?.unzip();
        // A backlog is the rest of the torn line, so that needs no ending.
        if is_torn == Some(true) && sink.backlog.is_empty() {
            sink.backlog.push(b'\n');
        }
        sink.file = file;
        self.collector.aim(settings.url.clone());
        Ok(())
    }

    /// Hands one record to the operating system.
    pub(crate) fn record(&self, record: &Record<impl Serialize>) -> io::Result<()> {
        let mut line = Vec::new();
        record.write(&mut line);
        self.write(&line)
    }

    /// Whether records can be written. While they cannot, each call tries again.
    pub(crate) fn is_writable(&self) -> bool {
        !self.is_failing.load(Ordering::Relaxed) || self.write(&[]).is_ok()
    }

    /// Whether a denial gets a record of its own. If not, it is counted towards the next summary.
    pub(crate) fn admits_denial(&self, event: &'static str, user: Option<&str>, address: &str) -> bool {
        lock(&self.flood).admits(event, user, address)
    }

    /// Records how many denials were only counted since the last call.
    pub(crate) fn summarize_floods(&self) {
        let mut lines = Vec::new();
        lock(&self.flood).summarize(&mut lines);
        let _ = self.write(&lines);
    }

    pub(crate) fn collector(&self) -> &Collector {
        &self.collector
    }

    /// `lines` are whole records. If they cannot be written now, they are kept for the next call.
    pub(super) fn write(&self, lines: &[u8]) -> io::Result<()> {
        let mut sink = lock(&self.sink);
        let result = sink.write(lines);
        self.collector.enqueue(lines);
        match (&result, self.is_failing.swap(result.is_err(), Ordering::Relaxed)) {
            (Err(error), false) => tracing::error!("cannot write audit records, so audited requests get 503: {error}"),
            (Ok(()), true) => {
                tracing::warn!("audit records are written again; {} were lost", std::mem::take(&mut sink.lost))
            }
            _ => {}
        }
        result
    }
}

impl Sink {
    fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        let backlog = std::mem::take(&mut self.backlog);
        let (mut old, mut new) = (backlog.as_slice(), lines);
        let result = self.drain(&mut old).and_then(|()| self.drain(&mut new));
        if result.is_err() {
            let written = backlog.len() - old.len();
            let fits = old.len() < MAX_BACKLOG_BYTES;
            self.backlog = backlog;
            self.backlog.drain(..written);
            match fits {
                true => self.backlog.extend_from_slice(new),
                false => self.lost += new.iter().filter(|byte| **byte == b'\n').count(),
            }
        }
        result
    }

    /// Leaves in `bytes` whatever was not written.
    fn drain(&mut self, bytes: &mut &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let written = match &mut self.file {
                Some(file) => file.write(bytes),
                None => io::stdout().write(bytes).and_then(|written| io::stdout().flush().map(|()| written)),
            };
            match written {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => *bytes = bytes.get(written..).unwrap_or_default(),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Also says whether the file's last line was cut off, as by a crash.
fn append_to(path: &Path) -> io::Result<(File, bool)> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o640);
    let file = options.append(true).create(true).open(path)?;
    let mut last = [b'\n'];
    if file.metadata()?.is_file()
        && let Ok(mut reader) = File::open(path)
        && reader.seek(SeekFrom::End(-1)).is_ok()
    {
        reader.read_exact(&mut last)?;
    }
    Ok((file, last != [b'\n']))
}
