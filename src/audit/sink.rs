//! Links records and writes them. Commands append to the same file as the gateway, each under its lock.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use serde_json::json;

use super::chain::{Head, Link, torn_digest};
use super::files::{last_head, rotated};
use super::reader::read_backwards;
use super::{Record, Settings, collector};

pub(super) const RESUMED: &str = "audit-resumed";
/// Follows the file's name after a rotation, and sorts by time.
const ROTATED: &str = "%Y%m%dT%H%M%S%.9fZ";

#[derive(Debug)]
pub(super) struct Sink {
    pub(super) settings: Settings,
    pub(super) head: Option<Head>,
    file: File,
    /// The file's inode, and its size after our last write. With `None` it is a stream.
    seen: Option<(u64, u64)>,
    end: End,
}

/// What the output holds after its last whole record.
#[derive(Debug, Default)]
struct End {
    has_record: bool,
    lacks_line_end: bool,
    /// What is left of writes that were cut off.
    remains: Vec<u8>,
}

impl Sink {
    pub(super) fn open(settings: &Settings) -> io::Result<Self> {
        if settings.secrets.is_none() {
            return Err(io::Error::other("the `secret` of `[audit]` cannot be read, so no record can be signed"));
        }
        let file = match &settings.file {
            Some(path) => append_to(path)?,
            None => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        let meta = file.metadata()?;
        let seen = (settings.file.is_some() && meta.is_file()).then(|| (meta.ino(), u64::MAX));
        Ok(Self { settings: settings.clone(), head: None, file, seen, end: End::default() })
    }

    /// Takes over from the sink of an earlier config.
    pub(super) fn follow(&mut self, earlier: Self) {
        if self.seen.is_none() && self.settings.file == earlier.settings.file {
            self.end = earlier.end;
        }
        self.head = earlier.head;
    }

    pub(super) fn is_stream(&self) -> bool {
        self.seen.is_none()
    }

    /// Writes `records`, one a line, and takes out those that were written. `lines` gets them as they now stand.
    pub(super) fn write(&mut self, records: &mut Vec<u8>, lines: &mut Vec<u8>) -> io::Result<()> {
        self.under_lock(|sink| sink.append(records, lines))
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        if self.settings.sync && !self.is_stream() { self.file.sync_data() } else { Ok(()) }
    }

    /// Finds the head in the file. A collector that has no place yet starts there.
    pub(super) fn settle(&mut self) -> io::Result<()> {
        self.under_lock(|_| Ok(()))?;
        let place = collector::place(&self.settings).filter(|place| !place.exists());
        place.map_or(Ok(()), |place| self.head.clone().unwrap_or_else(Head::start).save(&place))
    }

    /// Lets the chain go on even if the file is gone at the next start.
    pub(super) fn remember_head(&self) {
        if let (Some(head), Some(folder), false) = (&self.head, &self.settings.history, self.is_stream()) {
            let _ = head.save(&folder.join("head.json"));
        }
    }

    /// Returns whether the file was moved aside.
    pub(super) fn rotate_if_full(&mut self) -> io::Result<bool> {
        let (Some(path), Some(limit)) = (self.settings.file.clone(), self.settings.max_size) else { return Ok(false) };
        let is_full = |sink: &Self| sink.seen.is_some_and(|(_, size)| size >= limit);
        if !is_full(self) {
            return Ok(false);
        }
        self.under_lock(|sink| {
            if is_full(sink) && sink.end.remains.is_empty() {
                sink.sync()?;
                fs::rename(&path, path.with_added_extension(jiff::Timestamp::now().strftime(ROTATED).to_string()))?;
            }
            Ok(())
        })?;
        self.remember_head();
        self.under_lock(|_| Ok(true))
    }

    /// Deletes the files that we rotated and that are past their time, unless the collector still lacks some of them.
    /// Returns the records of that.
    pub(super) fn expire(&self) -> Vec<u8> {
        let mut records = Vec::new();
        let (Some(path), Some(keep)) = (&self.settings.file, self.settings.keep) else { return records };
        let sent = collector::place(&self.settings).map(|place| Head::load(&place));
        for old in rotated(path) {
            let ending = old.to_string_lossy().rsplit('.').take(2).collect::<Vec<_>>().concat();
            let age = old.metadata().and_then(|meta| meta.modified()).ok().and_then(|time| time.elapsed().ok());
            if !(ending.len() == 25 && ending.contains('Z') && age.is_some_and(|age| age > keep)) {
                continue;
            }
            let last = last_head(&old);
            let is_sent = |sent: &Option<Head>| {
                sent.as_ref()
                    .zip(last.as_ref())
                    .is_some_and(|(sent, last)| (&sent.id, sent.seq) >= (&last.id, last.seq))
            };
            if sent.as_ref().is_none_or(is_sent) && fs::remove_file(&old).is_ok() {
                let extra = json!({ "file": old.file_name().unwrap_or_default().to_string_lossy(), "last": last });
                Record::administrative("audit-expired", "a rotated file was deleted", extra).write(&mut records);
            }
        }
        records
    }

    fn under_lock<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        if self.is_stream() {
            return work(self);
        }
        // Some network file systems have no locks. There, commands must not run beside the gateway.
        let _ = self.file.lock();
        let result = self.catch_up().and_then(|()| work(self));
        let _ = self.file.unlock();
        result
    }

    /// Reads what others have written since our last write, and follows the path if the file was moved away.
    fn catch_up(&mut self) -> io::Result<()> {
        let (Some(path), Some(seen)) = (self.settings.file.clone(), self.seen) else { return Ok(()) };
        let now = path.metadata().ok().map(|meta| (meta.ino(), meta.len()));
        if now == Some(seen) {
            return Ok(());
        }
        self.read_end()?;
        if now.is_none_or(|(inode, _)| inode != seen.0) {
            match append_to(&path) {
                Ok(file) => self.file = file,
                // logrotate is about to make the new file, in a folder that we cannot write to.
                Err(_) if self.file.metadata()?.nlink() > 0 => return Ok(()),
                Err(error) => return Err(error),
            }
            let _ = self.file.lock();
            self.read_end()?;
        }
        if seen.1 == u64::MAX || !self.end.has_record {
            let remembered = self.settings.history.as_ref().and_then(|folder| Head::load(&folder.join("head.json")));
            let moved = rotated(&path).pop().filter(|_| !self.end.has_record).and_then(|path| last_head(&path));
            self.head = Head::newer(Head::newer(remembered, moved), self.head.take());
        }
        Ok(())
    }

    fn read_end(&mut self) -> io::Result<()> {
        let (meta, mut found, mut remains, mut last) = (self.file.metadata()?, None, Vec::new(), [b'\n']);
        read_backwards(&self.file, 1 << 20, |line| {
            found = Link::of(line).map(|link| link.head());
            remains.splice(..0, line.iter().copied().filter(|_| found.is_none()));
            found.is_none()
        })?;
        if meta.len() > 0 {
            self.file.read_exact_at(&mut last, meta.len() - 1)?;
        }
        self.end = End { has_record: found.is_some(), lacks_line_end: last != [b'\n'], remains };
        (self.head, self.seen) = (Head::newer(self.head.take(), found), Some((meta.ino(), meta.len())));
        Ok(())
    }

    fn append(&mut self, records: &mut Vec<u8>, lines: &mut Vec<u8>) -> io::Result<()> {
        let mut resumed = Vec::new();
        if !self.end.remains.is_empty() {
            let extra = json!({ "torn": torn_digest(&self.end.remains) });
            Record::administrative(RESUMED, "the line before this one was cut off", extra).write(&mut resumed);
        }
        let (mut head, secrets) = (self.head.clone().unwrap_or_else(Head::start), self.settings.secrets.as_ref());
        let (before, secrets) = (head.seq, secrets.ok_or(io::ErrorKind::InvalidInput)?);
        lines.clear();
        lines.extend(self.end.lacks_line_end.then_some(b'\n'));
        for (at, record) in split_lines(&resumed).chain(split_lines(records)).enumerate() {
            head.link(record, at == 0 && !self.end.has_record, secrets, lines);
        }

        let (written, result) = write_counting(&self.file, lines);
        self.seen = self.seen.map(|(inode, size)| (inode, size + written as u64));
        if result.is_ok() {
            (self.head, self.end) = (Some(head), End { has_record: true, ..End::default() });
            records.clear();
            return result;
        }
        lines.truncate(written);
        for line in lines.split(|byte| *byte == b'\n') {
            match Link::of(line) {
                Some(link) => (self.head, self.end) = (Some(link.head()), End { has_record: true, ..End::default() }),
                None => self.end.remains.extend_from_slice(line),
            }
        }
        self.end.lacks_line_end = lines.last().map_or(self.end.lacks_line_end, |last| *last != b'\n');
        let whole = self.head.as_ref().map_or(0, |head| head.seq - before).saturating_sub((!resumed.is_empty()).into());
        let length: usize = split_lines(records).take(whole as usize).map(|record| record.len() + 1).sum();
        records.drain(..length);
        result
    }
}

/// The lines that have ended, without their ends.
pub(super) fn split_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', text).filter_map(move |end| text.get(std::mem::replace(&mut start, end + 1)..end))
}

fn write_counting(mut file: &File, bytes: &[u8]) -> (usize, io::Result<()>) {
    let mut written = 0;
    while let Some(rest @ [_, ..]) = bytes.get(written..) {
        match file.write(rest) {
            Ok(0) => return (written, Err(io::ErrorKind::WriteZero.into())),
            Ok(length) => written += length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // Another process has made our standard output non-blocking.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                std::thread::sleep(std::time::Duration::from_millis(5))
            }
            Err(error) => return (written, Err(error)),
        }
    }
    (written, Ok(()))
}

fn append_to(path: &Path) -> io::Result<File> {
    let (is_new, is_stream) = path.metadata().map_or((true, false), |meta| (false, !meta.is_file()));
    let file = File::options().read(!is_stream).append(true).create(true).mode(0o640).open(path).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot open the audit file `{}`: {error}", path.display()))
    })?;
    if is_new {
        crate::source::settle_new_file(path, &file);
    }
    Ok(file)
}
