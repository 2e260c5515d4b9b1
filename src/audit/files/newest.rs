//! Reads a replica's trail from its newest record back, in bounded memory, and from any place in it.

use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use jiff::Timestamp;

use super::lines::{Lines, MAX_LINE_BYTES, in_file};
use super::{AuditFile, AuditFiles, first_of, identity, rotated};
use crate::audit::Head;
use crate::source::split_bom;

const CHUNK_BYTES: usize = 64 << 10;
/// A compressed file can only be read forwards, so it is read once for each so many bytes of lines that are wanted.
const WINDOW_BYTES: usize = if cfg!(test) { 2 << 10 } else { 16 << 20 };

/// A place between two lines of a trail. A file is known by the hash of its first record, so the place stays the same
/// when the file grows, is renamed or is compressed, and no cursor can lead to a file that is not of the trail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Cursor {
    part: u64,
    offset: u64,
}

/// What to read.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scan {
    pub(crate) before: Option<Cursor>,
    pub(crate) after: Option<Cursor>,
    /// Only spares the files that hold nothing of this time.
    pub(crate) since: Option<Timestamp>,
    pub(crate) until: Option<Timestamp>,
    /// For a count, which then reads a compressed file once. [`Scanned::rest`] only says whether there is any.
    pub(crate) in_any_order: bool,
}

/// A running gateway's trail, or the path of a live file.
pub(crate) trait Scannable {
    /// Shows `visitor` the records, newest first. [`io::ErrorKind::InvalidInput`] is for a `before` that is not there.
    fn scan(&self, scan: Scan, visitor: &mut dyn Visitor) -> io::Result<Scanned>;
}

pub(crate) trait Visitor {
    /// A quick test, which may also pass lines that are not wanted.
    fn may_want(&self, line: &[u8]) -> bool;

    /// `false` ends the scan, and leaves this line to the rest.
    fn take(&mut self, line: &[u8]) -> io::Result<bool>;

    /// Is called for about each 64 KiB that are read. `false` ends the scan.
    fn progress(&mut self, bytes: usize) -> io::Result<bool>;
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scanned {
    /// Where the scan began, so that a later one with this as its `after` reads what is new.
    pub(crate) newest: Option<Cursor>,
    /// If the visitor ended the scan, the `before` with which it goes on.
    pub(crate) rest: Option<Cursor>,
    pub(crate) has_met_after: bool,
}

/// A file, or a batch of the records that are kept in memory.
struct Part {
    id: u64,
    content: Content,
}

enum Content {
    Plain(File),
    Compressed(File),
    Memory(Bytes),
}

struct Scanner<'a> {
    scan: Scan,
    visitor: &'a mut dyn Visitor,
    scanned: Scanned,
}

/// Where a part was left, if the visitor ended the scan in it.
type Stop = Option<u64>;

impl Scannable for Path {
    fn scan(&self, scan: Scan, visitor: &mut dyn Visitor) -> io::Result<Scanned> {
        scan.files(self, visitor)
    }
}

impl Scan {
    /// A file that cannot be read fails the scan only once all before it have been shown.
    fn files(self, live: &Path, visitor: &mut dyn Visitor) -> io::Result<Scanned> {
        let mut scanner = Scanner { scan: self, visitor, scanned: Scanned::default() };
        let (mut seen, mut newest) = (foldhash::HashSet::default(), None);
        if let Some((part, first)) = Part::open(live)? {
            (_, newest) = (seen.insert(part.id), first);
            if !scanner.read(&part, Some(live), true)? {
                return Ok(scanner.scanned);
            }
        }

        let (mut files, mut fault) = (Vec::new(), None);
        for path in rotated(live) {
            scanner.visitor.progress(0)?;
            match AuditFile::at(&path, live) {
                Ok(file) => files.push(file),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => fault = Some(error),
            }
        }
        // While a file is being compressed there are two of it, and the plain one is whole.
        files.sort_by_cached_key(|file| (file.first.clone().map(|head| (head.id, head.seq)), !file.is_compressed));
        let files = AuditFiles { files, progress: Arc::default() };
        for (at, file) in files.files.iter().enumerate().rev() {
            let id = part_id(file.first.as_ref(), file.identity);
            let both = file.first.as_ref().zip(newest.as_ref());
            let is_newer = both.is_some_and(|(first, live)| first.id == live.id && first.seq > live.seq);
            if is_newer || !seen.insert(id) || !scanner.has_begun_by(id) {
                continue;
            }
            let is_a_bound = [self.before, self.after].iter().flatten().any(|cursor| cursor.part == id);
            if (is_a_bound || files.may_hold(at, self.since, self.until))
                && let Some((part, path)) = Part::find(id, file)?
                && !scanner.read(&part, Some(&path), false)?
            {
                return Ok(scanner.scanned);
            }
        }
        fault.map_or_else(|| scanner.finish(), Err)
    }

    /// `batches` are whole lines with the last record among them, newest first.
    pub(in crate::audit) fn memory<'a>(
        self,
        batches: impl Iterator<Item = &'a (Head, Bytes)>,
        visitor: &mut dyn Visitor,
    ) -> io::Result<Scanned> {
        let mut scanner = Scanner { scan: self, visitor, scanned: Scanned::default() };
        for (last, lines) in batches {
            let part = Part { id: part_id(Some(last), (0, 0)), content: Content::Memory(lines.clone()) };
            if !scanner.read(&part, None, false)? {
                return Ok(scanner.scanned);
            }
        }
        scanner.finish()
    }
}

impl Scanner<'_> {
    fn has_begun_by(&self, part: u64) -> bool {
        self.scan.before.is_none_or(|before| before.part == part)
    }

    /// Says whether to go on with the next part. The last line of one that `grows` counts only once it has ended.
    fn read(&mut self, part: &Part, path: Option<&Path>, grows: bool) -> io::Result<bool> {
        if !self.has_begun_by(part.id) {
            return Ok(true);
        }
        let named = |error: io::Error| path.map_or(error.kind().into(), |path| in_file(path, &error));
        let size = match &part.content {
            Content::Plain(file) if grows => whole_lines(file).map_err(named)?,
            Content::Plain(file) => file.metadata().map_err(named)?.len(),
            Content::Compressed(_) => u64::MAX,
            Content::Memory(lines) => lines.len() as u64,
        };
        let end = self.scan.before.take().map_or(size, |before| before.offset.min(size));
        let after = self.scan.after.filter(|after| after.part == part.id);
        let (start, at) = (after.map_or(0, |after| after.offset), |offset| Cursor { part: part.id, offset });
        self.scanned.newest = self.scanned.newest.or((size > 0).then(|| at(end)));
        let stop = match &part.content {
            _ if start >= end => None,
            Content::Plain(file) => {
                self.backwards(start, end, |chunk, from| file.read_exact_at(chunk, from).map_err(named))?
            }
            Content::Memory(lines) => {
                self.backwards(start, end, |chunk, from| lines.slice(from as usize..).as_ref().read_exact(chunk))?
            }
            Content::Compressed(file) => self.in_windows(file, start, end, named)?,
        };
        (self.scanned.rest, self.scanned.has_met_after) = (stop.map(at), stop.is_none() && after.is_some());
        Ok(stop.is_none() && after.is_none())
    }

    fn finish(self) -> io::Result<Scanned> {
        let cause = "the records at this place in the trail are gone, or are those of another replica";
        match self.scan.before {
            Some(_) => Err(io::Error::new(io::ErrorKind::InvalidInput, cause)),
            None => Ok(self.scanned),
        }
    }

    fn backwards(
        &mut self,
        start: u64,
        mut end: u64,
        read_at: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<Stop> {
        // What was read and not yet shown lies between `from` and `end`.
        let (mut from, mut unseen) = (end, Vec::new());
        while from > start {
            let mut chunk = vec![0; (from - start).min(CHUNK_BYTES.max(unseen.len()) as u64) as usize];
            let length = chunk.len();
            from -= length as u64;
            read_at(&mut chunk, from)?;
            chunk.append(&mut unseen);
            while !chunk.is_empty()
                && let Some(cut) = memchr::memrchr(b'\n', &chunk).or((from == start).then_some(0))
            {
                let line = trimmed(chunk.get(cut..).unwrap_or_default());
                if !line.is_empty() && self.visitor.may_want(line) && !self.visitor.take(line)? {
                    return Ok(Some(end));
                }
                chunk.truncate(cut);
                end = from + cut as u64;
            }
            // No record is as long, and its start alone cannot be read as one.
            unseen = if chunk.len() > MAX_LINE_BYTES { Vec::new() } else { chunk };
            if !self.visitor.progress(length)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    /// Each pass keeps the last lines that are wanted before `end`, and the next one ends where those begin.
    fn in_windows(
        &mut self,
        mut file: &File,
        start: u64,
        mut end: u64,
        named: impl Fn(io::Error) -> io::Error + Copy,
    ) -> io::Result<Stop> {
        loop {
            file.rewind().map_err(named)?;
            let mut input = BufReader::with_capacity(CHUNK_BYTES, MultiGzDecoder::new(file));
            let (mut window, mut size, mut left_out) = (VecDeque::<(u64, Vec<u8>)>::new(), 0, None);
            let (mut offset, mut unreported, mut whole) = (0, 0, Vec::new());
            while offset < end {
                whole.clear();
                let mut piece = input.by_ref().take((end - offset).min(MAX_LINE_BYTES as u64));
                let length = piece.read_until(b'\n', &mut whole).map_err(named)?;
                if length == 0 {
                    break;
                }
                let (line, is_in_range) = (trimmed(&whole), offset >= start);
                (offset, unreported) = (offset + length as u64, unreported + length);
                if is_in_range && !line.is_empty() && self.visitor.may_want(line) {
                    if !self.scan.in_any_order {
                        size += line.len();
                        window.push_back((offset, line.to_vec()));
                    } else if !self.visitor.take(line)? {
                        return Ok(Some(end));
                    }
                }
                while size > WINDOW_BYTES
                    && window.len() > 1
                    && let Some((its_end, oldest)) = window.pop_front()
                {
                    (size, left_out) = (size - oldest.len(), Some(its_end));
                }
                if unreported >= CHUNK_BYTES && !self.visitor.progress(std::mem::take(&mut unreported))? {
                    return Ok(Some(end));
                }
            }
            for (its_end, line) in window.into_iter().rev() {
                if !self.visitor.take(&line)? {
                    return Ok(Some(its_end));
                }
            }
            let Some(rest) = left_out else { return Ok(None) };
            end = rest;
        }
    }
}

impl Part {
    /// With its first record. `None` if there is no such file.
    fn open(path: &Path) -> io::Result<Option<(Self, Option<Head>)>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file.map_err(|error| in_file(path, &error))?,
        };
        let mut lines = Lines::of(file.try_clone()?, path, Arc::default())?;
        let first = first_of(&mut lines)?;
        let id = part_id(first.as_ref(), identity(&file.metadata()?));
        let content = if lines.is_compressed() { Content::Compressed(file) } else { Content::Plain(file) };
        Ok(Some((Self { id, content }, first)))
    }

    /// The file may have been renamed or compressed since it was listed. `None` if it has been deleted.
    fn find(id: u64, listed: &AuditFile) -> io::Result<Option<(Self, PathBuf)>> {
        let others = std::iter::once_with(|| rotated(&listed.named)).flatten();
        for path in std::iter::once(listed.path.clone()).chain(others) {
            if let Some((part, _)) = Self::open(&path)?.filter(|(part, _)| part.id == id) {
                return Ok(Some((part, path)));
            }
        }
        Ok(None)
    }
}

fn part_id(record: Option<&Head>, (_, inode): (u64, u64)) -> u64 {
    record.and_then(|head| u64::from_str_radix(head.hash.get(..16)?, 16).ok()).unwrap_or(inode)
}

/// The length of a file up to its last line end.
fn whole_lines(file: &File) -> io::Result<u64> {
    let (mut from, mut buffer) = (file.metadata()?.len(), [0; 4096]);
    while from > 0 {
        let (chunk, _) = buffer.split_at_mut(from.min(4096) as usize);
        from -= chunk.len() as u64;
        file.read_exact_at(chunk, from)?;
        if let Some(at) = memchr::memrchr(b'\n', chunk) {
            return Ok(from + at as u64 + 1);
        }
    }
    Ok(0)
}

fn trimmed(line: &[u8]) -> &[u8] {
    split_bom(line).1.trim_ascii()
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:x}", self.part, self.offset)
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text| u64::from_str_radix(text, 16).ok();
        let cursor = |(part, offset)| Some(Self { part: number(part)?, offset: number(offset)? });
        text.split_once('-')
            .and_then(cursor)
            .ok_or("this is no place in the trail; take it from a link to the next page")
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;

    use super::*;

    /// Takes up to `room` lines, and reads up to `chunks` pieces.
    struct Lister {
        lines: Vec<Vec<u8>>,
        room: usize,
        chunks: usize,
    }

    impl Visitor for Lister {
        fn may_want(&self, line: &[u8]) -> bool {
            !line.starts_with(b"{\"n\":\"7")
        }

        fn take(&mut self, line: &[u8]) -> io::Result<bool> {
            let has_room = self.lines.len() < self.room;
            self.lines.extend(has_room.then(|| line.to_vec()));
            Ok(has_room)
        }

        fn progress(&mut self, bytes: usize) -> io::Result<bool> {
            self.chunks = self.chunks.saturating_sub(usize::from(bytes > 0));
            Ok(self.chunks > 0 || self.lines.is_empty())
        }
    }

    fn line(seq: usize, padding: usize) -> String {
        let (padding, hash) = ("x".repeat(padding), format!("{seq:016x}").repeat(4));
        format!(
            r#"{{"n":"{seq}{padding}","extra":{{"a":1,"chain":{{"id":"aa","seq":{seq},"prev":"","hash":"{hash}"}}}}}}"#
        )
    }

    fn compress(path: &Path) {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(&std::fs::read(path).unwrap()).unwrap();
        std::fs::write(path.with_added_extension("gz"), packed.finish().unwrap()).unwrap();
        std::fs::remove_file(path).unwrap();
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(40))]

        #[test]
        fn pages_give_each_line_once_while_the_files_grow_rotate_and_are_compressed(
            files in prop::collection::vec(prop::collection::vec(prop_oneof![20 => 0..400usize, 1 => 60_000..70_000usize], 1..20), 1..4),
            room in 1..25usize,
            chunks in 1..4usize,
        ) {
            let folder = tempfile::tempdir().unwrap();
            let (live, mut seq, mut all) = (folder.path().join("a"), 0, Vec::new());
            let mut append = |paddings: &[usize]| {
                let lines = Vec::from_iter(paddings.iter().map(|padding| { seq += 1; line(seq, *padding) }));
                let mut file = File::options().create(true).append(true).open(&live).unwrap();
                writeln!(file, "{}", lines.join("\n")).unwrap();
                lines
            };
            let mut names = (1..).map(|number| folder.path().join(format!("a.{number}")));
            for (paddings, name) in files.iter().zip(names.by_ref()) {
                let _ = std::fs::rename(&live, name);
                all.extend(append(paddings));
            }

            let (mut scan, mut found, mut newest, mut added) = (Scan::default(), Vec::new(), None, Vec::new());
            loop {
                let mut lister = Lister { lines: Vec::new(), room, chunks };
                let scanned = scan.files(&live, &mut lister).unwrap();
                found.extend(lister.lines);
                (newest, scan.before) = (newest.or(scanned.newest), scanned.rest);
                added.extend(append(&[0]));
                if scan.before.is_none() {
                    break;
                }
                rotated(&live).iter().find(|path| path.extension().unwrap() != "gz").inspect(|path| compress(path));
                std::fs::rename(&live, names.next().unwrap()).unwrap();
            }
            let mut lister = Lister { lines: Vec::new(), room: usize::MAX, chunks: usize::MAX };
            scan.after = newest;
            prop_assert!(scan.files(&live, &mut lister).unwrap().has_met_after);
            for (found, written) in [(&found, all), (&lister.lines, added)] {
                let wanted = written.into_iter().rev().map(String::into_bytes).filter(|line| lister.may_want(line));
                prop_assert!(*found == Vec::from_iter(wanted));
            }
        }
    }
}
