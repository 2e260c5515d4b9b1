//! The files of a trail: the live one, and those that the gateway or logrotate has moved aside.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use memchr::memmem;

use super::chain::{Head, Link, Linked};
use super::reader::{Lines, MAX_LINE_BYTES, read_backwards};

/// Files to read, each chain's in its own order.
#[derive(Debug)]
pub(crate) struct AuditFiles {
    /// Each with its first record, if that is linked.
    files: Vec<(Option<Head>, PathBuf)>,
    progress: Arc<AtomicU64>,
}

impl AuditFiles {
    /// The named files, and those rotated from them. A folder, which a shell's `*` may have brought, is passed over.
    pub(crate) fn find(named: &[PathBuf]) -> io::Result<Self> {
        let (mut files, mut seen) = (Vec::new(), foldhash::HashSet::default());
        for path in named.iter().filter(|path| !path.is_dir()) {
            for path in rotated(path).into_iter().chain([path.clone()]) {
                let meta = path.metadata().map_err(|error| in_file(&path, &error))?;
                if seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
                    // A pipe can be read only once.
                    let first = meta.is_file().then(|| first_head(&path)).transpose()?.flatten();
                    files.push((first, path));
                }
            }
        }
        if files.is_empty() {
            return Err(io::Error::other("name an audit file, not a folder"));
        }
        files.sort_by_key(|(first, _)| first.as_ref().map(|first| (first.id.clone(), first.seq)));
        Ok(Self { files, progress: Arc::default() })
    }

    /// The size of all files on the disk.
    pub(crate) fn size(&self) -> u64 {
        self.paths().filter_map(|path| path.metadata().ok()).map(|meta| meta.len()).sum()
    }

    /// Counts towards [`Self::size`] while the files are read.
    pub(crate) fn progress(&self) -> impl Fn() -> u64 + Send + 'static {
        let progress = Arc::clone(&self.progress);
        move || progress.load(Ordering::Relaxed)
    }

    /// Shows `take` each line, oldest first across all chains, until it returns `false`.
    pub(crate) fn read(&self, mut take: impl FnMut(&Lines) -> io::Result<bool>) -> io::Result<()> {
        let same_chain = |a: &(Option<Head>, _), b: &(Option<Head>, _)| match (&a.0, &b.0) {
            (Some(a), Some(b)) => a.id == b.id,
            _ => false,
        };
        let mut chains = Vec::new();
        for files in self.files.chunk_by(same_chain) {
            let (mut rest, mut lines) = (files.iter().map(|(_, path)| path.as_path()), None);
            self.advance(&mut lines, &mut rest)?;
            chains.push((lines, rest));
        }
        loop {
            let open = chains.iter_mut().filter(|(lines, _)| lines.is_some());
            let next = open.reduce(|a, b| if time(b.0.as_ref()) < time(a.0.as_ref()) { b } else { a });
            let Some((lines, rest)) = next else { return Ok(()) };
            if !lines.as_ref().map_or(Ok(true), &mut take)? {
                return Ok(());
            }
            self.advance(lines, rest)?;
        }
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|(_, path)| path.as_path())
    }

    pub(super) fn open(&self, path: &Path) -> io::Result<Lines> {
        Lines::open(path, Arc::clone(&self.progress))
    }

    /// Moves to the next line, in this file or a later one. After the last, `lines` is `None`.
    fn advance<'a>(&self, lines: &mut Option<Lines>, rest: &mut impl Iterator<Item = &'a Path>) -> io::Result<()> {
        while !lines.as_mut().map_or(Ok(false), Lines::advance)? {
            *lines = rest.next().map(|path| self.open(path)).transpose()?;
            if lines.is_none() {
                break;
            }
        }
        Ok(())
    }
}

/// The files beside `path` whose names go on with `.` or `-` and a digit, newest last.
pub(super) fn rotated(path: &Path) -> Vec<PathBuf> {
    let own = path.file_name().unwrap_or_default().as_encoded_bytes();
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let names = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let is_rotated = |name: &std::ffi::OsString| {
        matches!(name.as_encoded_bytes().strip_prefix(own), Some([b'.' | b'-', b'0'..=b'9', ..]))
    };
    let mut paths: Vec<_> = names.filter(is_rotated).map(|name| path.with_file_name(name)).collect();
    paths.retain(|path| path.is_file());
    paths.sort_by_cached_key(|path| (path.metadata().and_then(|meta| meta.modified()).ok(), path.clone()));
    paths
}

pub(super) fn last_record(path: &Path) -> Option<Linked> {
    let (mut lines, mut last) = (Lines::open(path, Arc::default()).ok()?, None);
    if lines.is_compressed() {
        while lines.advance().ok()? {
            last = Linked::of(lines.line()).or(last);
        }
    } else {
        let take = |line: &[u8]| {
            last = Linked::of(line);
            last.is_none()
        };
        read_backwards(&fs::File::open(path).ok()?, 2 * MAX_LINE_BYTES as u64, take).ok()?;
    }
    last
}

pub(super) fn in_file(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot read `{}`: {error}", path.display()))
}

pub(super) fn first_head(path: &Path) -> io::Result<Option<Head>> {
    let mut lines = Lines::open(path, Arc::default())?;
    while lines.advance()? && lines.number() < 100 {
        if let Some(link) = Link::of(lines.line()) {
            return Ok(Some(link.head()));
        }
    }
    Ok(None)
}

/// A line's timestamp as it is written, which sorts as the time does.
fn time(lines: Option<&Lines>) -> Option<&[u8]> {
    const FIELD: &[u8] = br#""@timestamp":""#;
    let line = lines?.line();
    line.get(memmem::find(line, FIELD)? + FIELD.len()..)?.get(..23)
}
