//! The key file: hashes of API keys and what each may do.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use foldhash::HashMap;
use jiff::Timestamp;
use serde::Serialize;
use toml_edit::{Array, ArrayOfTables, DocumentMut, Item, value};

use crate::filter::Filter;
use crate::source::toml::{Document, Table};
use crate::source::{Files, Place, Report, Source, hex};

const VERSION: u64 = 1;
const NEW_FILE: &str = "# API keys, as hashes. Change them with `scopegate key`.\nversion = 1\n";

/// Keys are long and random, so a fast hash with no salt gives nothing away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash([u8; 32]);

/// One key. A revoked one stays in the file, so that it can never be taken for an unknown key and tried elsewhere.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct KeyRecord {
    pub(crate) id: String,
    pub(crate) user: String,
    pub(crate) groups: Vec<String>,
    pub(crate) roles: Vec<String>,
    pub(crate) scopes: Vec<String>,
    pub(crate) api: Option<String>,
    #[serde(serialize_with = "as_text")]
    pub(crate) confine: Option<Filter>,
    pub(crate) note: Option<String>,
    pub(crate) created: Option<Timestamp>,
    pub(crate) expires: Option<Timestamp>,
    pub(crate) revoked: Option<Timestamp>,
    #[serde(skip)]
    pub(crate) hash: KeyHash,
    #[serde(skip)]
    pub(crate) place: Place,
}

/// A change to the key file. It holds a lock from opening to dropping, so two commands at once lose nothing.
pub(crate) struct KeyEdit {
    path: PathBuf,
    document: DocumentMut,
    keys: Vec<KeyRecord>,
    _lock: File,
}

impl KeyHash {
    pub(crate) fn of(key: &str) -> Self {
        Self(digest(&SHA256, key.as_bytes()).as_ref().try_into().unwrap_or_default())
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let pairs = text.strip_prefix("sha256:").unwrap_or_default().as_bytes().chunks(2);
        let bytes: Option<Vec<u8>> =
            pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect();
        let hash = bytes.and_then(|bytes| bytes.try_into().ok()).filter(|_| text.len() == 71);
        hash.map(Self).ok_or("a hash is `sha256:` and 64 hexadecimal digits")
    }
}

impl KeyRecord {
    /// A record for `key` that gives nothing but the user's name. The id is not a secret and does not open anything.
    pub(crate) fn new(key: &str, user: String) -> Self {
        let hash = KeyHash::of(key);
        Self {
            id: hex(digest(&SHA256, &hash.0).as_ref().get(..6).unwrap_or_default()),
            user,
            groups: Vec::new(),
            roles: Vec::new(),
            scopes: Vec::new(),
            api: None,
            confine: None,
            note: None,
            created: Some(this_second()),
            expires: None,
            revoked: None,
            hash,
            place: Place::built_in("a new key"),
        }
    }

    fn read(mut table: Table, report: &mut Report) -> Option<Self> {
        let mut text = |key| table.string(key, report).map(|text| text.value);
        let (api, note) = (text("api"), text("note"));
        let [id, user] = ["id", "user"].map(|key| table.require(key, report)?.string(report).map(|text| text.value));
        let [groups, roles, scopes] = ["groups", "roles", "scopes"]
            .map(|key| table.strings(key, report).into_iter().map(|text| text.value).collect());
        let [created, expires, revoked] =
            ["created", "expires", "revoked"].map(|key| Some(table.get(key)?.parsed(report, str::parse)?.value));
        let confine = table.get("confine").and_then(|item| item.parsed(report, str::parse)).map(|filter| filter.value);
        let hash = table.require("hash", report).and_then(|item| item.parsed(report, KeyHash::parse));
        let place = table.place().clone();
        table.finish(report);
        Some(Self {
            id: id?,
            user: user?,
            groups,
            roles,
            scopes,
            api,
            confine,
            note,
            created,
            expires,
            revoked,
            hash: hash?.value,
            place,
        })
    }

    fn to_table(&self) -> toml_edit::Table {
        let text = |text: Option<String>| text.map(value);
        let list = |list: &[String]| (!list.is_empty()).then(|| value(Array::from_iter(list)));
        let fields = [
            ("id", Some(value(&self.id))),
            ("user", Some(value(&self.user))),
            ("groups", list(&self.groups)),
            ("roles", list(&self.roles)),
            ("scopes", list(&self.scopes)),
            ("api", text(self.api.clone())),
            ("confine", text(self.confine.as_ref().map(Filter::to_string))),
            ("note", text(self.note.clone())),
            ("created", text(self.created.map(|time| time.to_string()))),
            ("expires", text(self.expires.map(|time| time.to_string()))),
            ("hash", Some(value(format!("sha256:{}", hex(&self.hash.0))))),
        ];
        fields.into_iter().filter_map(|(key, item)| Some((key, item?))).collect()
    }
}

/// A file that does not exist holds no keys.
pub(crate) fn read_keys(path: &Path, files: &mut Files, report: &mut Report) -> Vec<KeyRecord> {
    source(path, files, report).map(|source| parse(&source, report)).unwrap_or_default()
}

fn source(path: &Path, files: &mut Files, report: &mut Report) -> Option<Arc<Source>> {
    match files.read(path) {
        Err(error) if error.is_not_found() => Some(Source::new(path.display().to_string(), NEW_FILE)),
        result => report.take(&Place::built_in("the key file"), result),
    }
}

fn parse(source: &Arc<Source>, report: &mut Report) -> Vec<KeyRecord> {
    let Some(document) = Document::parse(source, report) else { return Vec::new() };
    let mut root = document.root();
    if let Some(item) = root.require("version", report)
        && item.number(report).is_some_and(|version| version != VERSION)
    {
        report.error(&item.place(), format!("this release reads version {VERSION} of the key file"));
    }
    let tables = root.get("keys").map(|keys| keys.list()).unwrap_or_default();
    let keys: Vec<_> = tables.iter().filter_map(|item| KeyRecord::read(item.table(report)?, report)).collect();
    root.finish(report);

    let (mut ids, mut hashes) = (HashMap::default(), HashMap::default());
    for key in &keys {
        if let Some(earlier) = ids.insert(&key.id, &key.place).or(hashes.insert(key.hash, &key.place)) {
            report
                .error(&key.place, format!("the key `{}` is listed twice", key.id))
                .also(earlier, "first listed here");
        }
    }
    keys
}

impl KeyEdit {
    /// Waits for other editors. A file with errors is reported and never rewritten.
    pub(crate) fn open(path: &Path, report: &mut Report) -> Option<Self> {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let whole = Place::built_in(&path.display().to_string());
        let lock = File::options()
            .append(true)
            .create(true)
            .open(path.with_added_extension("lock"))
            .and_then(|file| file.lock().map(|()| file));
        let lock = report.take(&whole, lock.map_err(|error| format!("cannot lock the key file: {error}")))?;
        let source = source(&path, &mut Files::default(), report)?;
        let keys = parse(&source, report);
        if report.has_errors() {
            return None;
        }
        Some(Self { document: report.take(&whole, source.text().parse())?, path, keys, _lock: lock })
    }

    pub(crate) fn keys(&self) -> &[KeyRecord] {
        &self.keys
    }

    pub(crate) fn add(&mut self, key: &KeyRecord) {
        let mut tables = self.take_tables();
        tables.push(key.to_table());
        self.document.insert("keys", Item::ArrayOfTables(tables));
    }

    pub(crate) fn revoke(&mut self, id: &str) {
        let mut tables = self.take_tables();
        for table in tables.iter_mut().filter(|table| table.get("id").and_then(Item::as_str) == Some(id)) {
            table.insert("revoked", value(this_second().to_string()));
        }
        self.document.insert("keys", Item::ArrayOfTables(tables));
    }

    /// Replaces the file in one step, so that a reader sees all of the change or none.
    pub(crate) fn save(self) -> io::Result<()> {
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        if let Ok(old) = fs::metadata(&self.path) {
            file.as_file().set_permissions(old.permissions())?;
            // When root makes a key, the gateway's own user must still be able to read the file.
            #[cfg(unix)]
            {
                use std::os::unix::fs::{MetadataExt, fchown};
                let _ = fchown(file.as_file(), Some(old.uid()), Some(old.gid()));
            }
        }
        file.write_all(self.document.to_string().as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(&self.path)?;
        File::open(folder).and_then(|folder| folder.sync_all()).or(Ok(()))
    }

    fn take_tables(&mut self) -> ArrayOfTables {
        match self.document.remove("keys").map(Item::into_array_of_tables) {
            Some(Ok(tables)) => tables,
            Some(Err(lone)) => lone.into_table().into_iter().collect(),
            None => ArrayOfTables::new(),
        }
    }
}

fn this_second() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

fn as_text<S: serde::Serializer>(filter: &Option<Filter>, serializer: S) -> Result<S::Ok, S::Error> {
    filter.as_ref().map(Filter::to_string).serialize(serializer)
}
