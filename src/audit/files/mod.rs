//! The files of a trail: the live one, and those that the gateway or logrotate has moved aside.

pub(super) mod checkpoint;
pub(super) mod lines;
pub(super) mod newest;
pub(super) mod torn;

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use memchr::memmem;

use self::lines::{Lines, MAX_LINE_BYTES, in_file, read_backwards};
use self::torn::{Fragments, Notice};
use super::Stored;
use super::chain::{Head, Link, Linked, RESUMED, STARTED};
use crate::source::folder_of;

/// Time enough for the gateway to make a new live file, once it has moved the full one aside.
const ROTATION_TIME: Duration = Duration::from_millis(200);

/// Workers hand in their records in batches, so one may be written after others that are this much newer.
const MAX_DISORDER: SignedDuration = SignedDuration::from_secs(10);

/// Files to read, each chain's in its own order.
#[derive(Debug)]
pub(crate) struct AuditFiles {
    files: Vec<AuditFile>,
    progress: Arc<AtomicU64>,
}

/// A file that rotation may give another name before its turn comes.
#[derive(Debug)]
struct AuditFile {
    path: PathBuf,
    /// The file that was named: this one, or the one that it was rotated from.
    named: PathBuf,
    identity: (u64, u64),
    size: u64,
    /// The first record, if that is linked.
    first: Option<Head>,
    /// The time of that record, or of the one after a notice.
    start: Option<Timestamp>,
    /// A notice is dated when it is written, ahead of records that have waited through an outage.
    notice: Option<Timestamp>,
    is_compressed: bool,
}

impl AuditFiles {
    /// The named files, and those rotated from them. A folder, which a shell's `*` may have brought, is skipped.
    pub(crate) fn find(named: &[PathBuf]) -> io::Result<Self> {
        let (mut files, mut seen) = (Vec::new(), foldhash::HashSet::default());
        for named in named.iter().filter(|path| !path.is_dir()) {
            // The live file is looked at first. If it is rotated meanwhile, it is then found twice, and not missed.
            let live = AuditFile::at(named, named).or_else(|_| {
                std::thread::sleep(ROTATION_TIME);
                AuditFile::at(named, named)
            })?;
            if seen.contains(&live.identity) {
                continue;
            }
            let older = rotated(named).into_iter().map(|path| AuditFile::at(&path, named));
            let all = older.chain([Ok(live)]).collect::<io::Result<Vec<_>>>()?;
            files.extend(all.into_iter().filter(|file| seen.insert(file.identity)));
        }
        if files.is_empty() {
            return Err(io::Error::other("name an audit file, not a folder"));
        }
        files.sort_by(|a, b| a.first.as_ref().map(Head::position).cmp(&b.first.as_ref().map(Head::position)));
        Ok(Self { files, progress: Arc::default() })
    }

    /// Leaves out the files whose first and last record show that they hold none of this time.
    pub(crate) fn between(mut self, since: Option<Timestamp>, until: Option<Timestamp>) -> Self {
        let mut may_hold = Vec::from_iter((0..self.files.len()).map(|at| self.may_hold(at, since, until))).into_iter();
        self.files.retain(|_| may_hold.next() != Some(false));
        self
    }

    fn may_hold(&self, at: usize, since: Option<Timestamp>, until: Option<Timestamp>) -> bool {
        let Some(file) = self.files.get(at).filter(|_| since.or(until).is_some()) else { return true };
        let is_after = |one: Option<Timestamp>, other: Option<Timestamp>| {
            one.zip(other).is_some_and(|(one, other)| one.duration_since(other) > MAX_DISORDER)
        };
        let (start, end) = (file.start, file.end(self.files.get(at + 1)));
        // Where the clock was set back, the file may hold any time.
        let is_in_order = start.and(end).is_some() && !is_after(start, end);
        // A chain's last file may end in records that have waited, behind a notice of any later time.
        let is_followed = self.files.get(at + 1).is_some_and(|next| file.shares_chain(next));
        let ends_before = is_followed && is_after(since, end.max(file.notice));
        !(is_in_order && (ends_before || is_after(start.min(file.notice.or(start)), until)))
    }

    /// The earliest time at which one of the files begins.
    pub(super) fn start(&self) -> Option<Timestamp> {
        self.files.iter().filter_map(|file| file.start).min()
    }

    /// The size of all files on the disk.
    pub(crate) fn size(&self) -> u64 {
        self.files.iter().map(|file| file.size).sum()
    }

    /// Counts towards [`Self::size`] while the files are read.
    pub(crate) fn progress(&self) -> impl Fn() -> u64 + Send + 'static {
        let progress = Arc::clone(&self.progress);
        move || progress.load(Ordering::Relaxed)
    }

    /// Shows `take` each line, oldest first across all chains, until it returns `false`.
    pub(crate) fn read(&self, mut take: impl FnMut(&Lines) -> io::Result<bool>) -> io::Result<()> {
        let mut chains = Vec::new();
        for files in self.files.chunk_by(AuditFile::shares_chain) {
            let (mut rest, mut lines) = (files.iter(), None);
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

    /// Shows `take` each record, or `None` for one that cannot be read. Fails on a line that is neither a record nor a
    /// torn write, so that no result rests on a part of the trail.
    pub(crate) fn read_records(&self, mut take: impl FnMut(Option<Stored>)) -> io::Result<()> {
        let mut by_file = foldhash::HashMap::<PathBuf, Fragments>::default();
        self.read(|lines| {
            let (line, record) = (lines.line(), Stored::parse(lines.line()));
            if record.is_none() && Link::of(line).is_none() {
                let fragments = by_file.entry(lines.path().into()).or_insert_with(|| Fragments::starting_at(lines));
                fragments.push(lines);
                if !fragments.is_torn {
                    return Err(no_record(fragments));
                }
            } else if !by_file.is_empty()
                && let Some(fragments) = by_file.remove(lines.path())
                && !fragments.are_explained_by(&Notice::of(line))
            {
                return Err(no_record(&fragments));
            }
            take(record);
            Ok(true)
        })?;
        by_file.values().find(|fragments| !fragments.may_end_a_file()).map(no_record).map_or(Ok(()), Err)
    }

    /// Opens each file when its turn comes.
    pub(crate) fn each(&self) -> impl Iterator<Item = io::Result<Lines>> {
        self.files.iter().map(|file| file.open(&self.progress))
    }

    /// Moves to the next line, in this file or a later one. After the last, `lines` is `None`.
    fn advance<'a>(&self, lines: &mut Option<Lines>, rest: &mut impl Iterator<Item = &'a AuditFile>) -> io::Result<()> {
        while !lines.as_mut().map_or(Ok(false), Lines::advance)? {
            *lines = rest.next().map(|file| file.open(&self.progress)).transpose()?;
            if lines.is_none() {
                break;
            }
        }
        Ok(())
    }
}

impl AuditFile {
    fn at(path: &Path, named: &Path) -> io::Result<Self> {
        let (mut meta, mut first, mut start) = (path.metadata().map_err(|error| in_file(path, &error))?, None, None);
        let (mut notice, mut is_compressed) = (None, false);
        // A pipe can be read only once.
        if meta.is_file() {
            let file = File::open(path).map_err(|error| in_file(path, &error))?;
            meta = file.metadata()?;
            let mut lines = Lines::of(file, path, Arc::default())?;
            first = first_of(&mut lines)?;
            let is_notice = |record: &Stored| [RESUMED, STARTED].contains(&&*record.event);
            notice = Stored::parse(lines.line()).filter(is_notice).map(|record| record.time);
            if notice.is_some() {
                lines.advance_leniently()?;
            }
            (start, is_compressed) = (Stored::parse(lines.line()).map(|record| record.time), lines.is_compressed());
        }
        Ok(Self {
            path: path.into(),
            named: named.into(),
            identity: identity(&meta),
            size: meta.len(),
            first,
            start,
            notice,
            is_compressed,
        })
    }

    /// The time of the last record, if that is of the first one's chain. A compressed file would have to be read for it,
    /// and is taken to end where the `next` begins.
    fn end(&self, next: Option<&Self>) -> Option<Timestamp> {
        let first = self.first.as_ref()?;
        if self.is_compressed {
            let follows = |head: &Head| head.id == first.id && head.seq > first.seq;
            return next.filter(|next| next.first.as_ref().is_some_and(follows))?.start;
        }
        let last = last_record(&self.path).filter(|last| last.head.id == first.id)?;
        // Rotation may have put another file at the path.
        self.path.metadata().ok().filter(|meta| identity(meta) == self.identity)?;
        Some(Stored::parse(&last.line)?.time)
    }

    fn shares_chain(&self, other: &Self) -> bool {
        self.first.as_ref().zip(other.first.as_ref()).is_some_and(|(ours, theirs)| ours.id == theirs.id)
    }

    fn open(&self, progress: &Arc<AtomicU64>) -> io::Result<Lines> {
        let is_it = |meta: io::Result<Metadata>| meta.is_ok_and(|meta| identity(&meta) == self.identity);
        let (progress, file) = (Arc::clone(progress), File::open(&self.path));
        let has_moved = !file.as_ref().is_ok_and(|file| is_it(file.metadata()));
        match has_moved.then(|| rotated(&self.named).into_iter().find(|path| is_it(path.metadata()))).flatten() {
            Some(path) => Lines::open(&path, progress),
            None => Lines::of(file.map_err(|error| in_file(&self.path, &error))?, &self.path, progress),
        }
    }
}

fn no_record(fragments: &Fragments) -> io::Error {
    let format =
        "JSON lines: one whole record on each line, as in the audit file, with no array or other text around them";
    io::Error::other(format!("{}: this line is no audit record. The format is {format}", fragments.place))
}

fn identity(meta: &Metadata) -> (u64, u64) {
    (meta.dev(), meta.ino())
}

/// The files beside `path` whose names go on with `.` or `-` and a digit, newest last.
pub(crate) fn rotated(path: &Path) -> Vec<PathBuf> {
    let own = path.file_name().unwrap_or_default().as_encoded_bytes();
    let names = fs::read_dir(folder_of(path)).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let is_rotated = |name: &std::ffi::OsString| {
        matches!(name.as_encoded_bytes().strip_prefix(own), Some([b'.' | b'-', b'0'..=b'9', ..]))
    };
    let mut paths: Vec<_> = names.filter(is_rotated).map(|name| path.with_file_name(name)).collect();
    paths.retain(|path| path.is_file());
    paths.sort_by_cached_key(|path| (path.metadata().and_then(|meta| meta.modified()).ok(), path.clone()));
    paths
}

pub(crate) fn last_record(path: &Path) -> Option<Linked> {
    let (mut lines, mut last) = (Lines::open(path, Arc::default()).ok()?, None);
    if lines.is_compressed() {
        while lines.advance_leniently().ok()? {
            last = Linked::of(lines.line()).or(last);
        }
    } else {
        let take = |line: &[u8]| {
            last = Linked::of(line);
            last.is_none()
        };
        read_backwards(&File::open(path).ok()?, 2 * MAX_LINE_BYTES as u64, take).ok()?;
    }
    last
}

pub(crate) fn first_head(path: &Path) -> io::Result<Option<Head>> {
    first_of(&mut Lines::open(path, Arc::default())?)
}

fn first_of(lines: &mut Lines) -> io::Result<Option<Head>> {
    while lines.advance_leniently()? && lines.number() < 100 {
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
