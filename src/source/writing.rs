//! Changes files that a running gateway may be reading.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

/// Tells one version of a file from the next, which replaces it. `None` if there is no file.
pub(crate) type Stamp = Option<(u64, u64, i64, i64)>;

pub(crate) fn stamp(path: &Path) -> Stamp {
    path.metadata().ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// Waits for other editors of `path`, and keeps them out until the result is dropped.
pub(crate) fn lock_beside(path: &Path) -> io::Result<File> {
    let path = path.with_added_extension("lock");
    // Another user's lock file serves too, since locking needs no right to write.
    let create = |_| File::options().append(true).create(true).open(&path).inspect(|file| settle_new_file(&path, file));
    let file = File::open(&path).or_else(create)?;
    file.lock().map(|()| file)
}

/// `text` with the byte order mark and line ends of the file that it replaces. Of mixed line ends, the majority wins.
pub(crate) fn styled_like(old: &[u8], mut text: String) -> String {
    let count = |end: &str| memchr::memmem::find_iter(old, end).count();
    let bom = str::from_utf8(super::split_bom(old).0).unwrap_or_default();
    if count("\r\n") * 2 > count("\n") {
        text = text.replace("\r\n", "\n").replace('\n', "\r\n");
    }
    text.insert_str(0, bom);
    text
}

/// Replaces the file in one step, so that a reader sees all of the change or none.
pub(crate) fn write_atomically(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder_of(path))?;
    let old = fs::metadata(path).ok();
    if let Some(old) = &old {
        file.as_file().set_permissions(old.permissions())?;
        // When root makes a change, the gateway's own user must still be able to read the file.
        let _ = fchown(file.as_file(), Some(old.uid()), Some(old.gid()));
    }
    file.write_all(content)?;
    file.as_file().sync_all()?;
    let file = file.persist(path)?;
    match old {
        Some(_) => drop(File::open(folder_of(path)).and_then(|folder| folder.sync_all())),
        None => settle_new_file(path, &file),
    }
    Ok(())
}

/// Makes a new file outlast a power loss. One that root has made goes to the folder's owner, who runs the gateway.
pub(crate) fn settle_new_file(path: &Path, file: &File) {
    if let Ok(folder) = File::open(folder_of(path)) {
        let _ = folder.metadata().and_then(|meta| fchown(file, Some(meta.uid()), None));
        let _ = folder.sync_all();
    }
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Why a file cannot be changed.
pub(crate) fn why_read_only(path: &Path) -> Option<String> {
    let (file, name) = (fs::canonicalize(path).ok()?, path.display());
    let is_writable = |path: &Path| rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok();
    let mut start = [0; 2];
    let _ = fs::File::open(&file).and_then(|mut file| std::io::Read::read_exact(&mut file, &mut start));
    if path.with_file_name("..data").is_symlink() {
        Some(format!("`{name}` comes from a Kubernetes ConfigMap or Secret; change it there"))
    } else if file.metadata().ok()?.permissions().readonly() || !is_writable(&file) || !is_writable(file.parent()?) {
        Some(format!("`{name}` or its folder is read-only"))
    } else {
        super::is_utf16(&start).then(|| format!("`{name}` is UTF-16; save it as UTF-8 first"))
    }
}
