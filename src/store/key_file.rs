//! The key file: hashes of API keys, what each may do, and revocations.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use jiff::Timestamp;
use toml_edit::{Array, ArrayOfTables, DocumentMut, Item, value};

use super::ledger::is_long_past;
use super::{KeyHash, KeyRecord, Ledger, Revocation, Revoked, this_second};
use crate::filter::Filter;
use crate::source::toml::{Document, Table};
use crate::source::{Files, Place, Report, Source, lock_beside, styled_like, write_atomically};

const VERSION: u64 = 1;
const NEW_FILE: &str = "# API keys, as hashes. Change them with `scopegate key`.\nversion = 1\n";

/// A change to the key file. It holds a lock from opening to dropping, so two commands at once lose nothing.
pub(crate) struct KeyEdit {
    path: PathBuf,
    document: DocumentMut,
    ledger: Ledger,
    _lock: File,
}

impl KeyRecord {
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
        let text = |text: Option<String>| text.as_deref().map(one_line);
        let list = |list: &[String]| (!list.is_empty()).then(|| value(Array::from_iter(list)));
        let fields = [
            ("id", Some(value(&self.id))),
            ("user", Some(one_line(&self.user))),
            ("groups", list(&self.groups)),
            ("roles", list(&self.roles)),
            ("scopes", list(&self.scopes)),
            ("api", text(self.api.clone())),
            ("confine", text(self.confine.as_ref().map(Filter::to_string))),
            ("note", text(self.note.clone())),
            ("created", text(self.created.map(|time| time.to_string()))),
            ("expires", text(self.expires.map(|time| time.to_string()))),
            ("hash", Some(value(self.hash.to_string()))),
        ];
        fields.into_iter().filter_map(|(key, item)| Some((key, item?))).collect()
    }
}

/// A line break is escaped, so that the file's line ends have no part in the value.
fn one_line(text: &str) -> Item {
    let escaped = || serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f").parse().ok();
    text.contains('\n').then(escaped).flatten().map_or_else(|| value(text), Item::Value)
}

/// A file that does not exist holds no keys.
pub(crate) fn read_keys(path: &Path, files: &mut Files, report: &mut Report) -> Ledger {
    source(path, files, report).map(|source| parse(&source, report)).unwrap_or_default()
}

fn source(path: &Path, files: &mut Files, report: &mut Report) -> Option<Arc<Source>> {
    match files.read(path) {
        Err(error) if error.is_not_found() => Some(Source::new(path.display().to_string(), NEW_FILE)),
        result => report.take(&Place::built_in("the key file"), result),
    }
}

fn parse(source: &Arc<Source>, report: &mut Report) -> Ledger {
    let Some(document) = Document::parse(source, report) else { return Ledger::default() };
    let mut root = document.root();
    if let Some(item) = root.require("version", report)
        && let Some(version) = item.number(report).filter(|version| *version != VERSION)
    {
        report.error(
            &item.place(),
            format!("the key file has version {version}, and this release reads version {VERSION}"),
        );
        return Ledger::default();
    }
    let tables = root.get("keys").map(|keys| keys.list()).unwrap_or_default();
    let keys: Vec<_> = tables.iter().filter_map(|item| KeyRecord::read(item.table(report)?, report)).collect();
    let tables = root.get("revocations").map(|list| list.list()).unwrap_or_default();
    let revocations = tables.iter().filter_map(|item| Revocation::read(item.table(report)?, report)).collect();
    root.finish(report);

    let (mut ids, mut hashes) = (HashMap::default(), HashMap::default());
    for key in &keys {
        if let Some(earlier) = ids.insert(&key.id, &key.place).or(hashes.insert(key.hash, &key.place)) {
            report
                .error(&key.place, format!("the key `{}` is listed twice", key.id))
                .also(earlier, "first listed here");
        }
    }
    Ledger { keys, revocations }
}

impl KeyEdit {
    /// Waits for other editors. A file with errors is reported and never rewritten.
    pub(crate) fn open(path: &Path, report: &mut Report) -> Option<Self> {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let whole = Place::built_in(&path.display().to_string());
        let lock =
            report.take(&whole, lock_beside(&path).map_err(|error| format!("cannot lock the key file: {error}")))?;
        let source = source(&path, &mut Files::default(), report)?;
        let ledger = parse(&source, report);
        if report.has_errors() {
            return None;
        }
        Some(Self { document: report.take(&whole, source.text().parse())?, path, ledger, _lock: lock })
    }

    /// As it was when the file was opened.
    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn add(&mut self, key: &KeyRecord) {
        self.change("keys", |tables| tables.push(key.to_table()));
    }

    /// Also drops the revocations of tokens that have expired, so that sign-outs do not pile up.
    pub(crate) fn revoke(&mut self, revocation: &Revocation) {
        if revocation.kind != Revoked::Key {
            let until = |table: &toml_edit::Table| table.get("until")?.as_str()?.parse::<Timestamp>().ok();
            return self.change("revocations", |tables| {
                tables.retain(|table| !until(table).is_some_and(is_long_past));
                tables.push(revocation.to_table());
            });
        }
        self.change("keys", |tables| {
            for table in
                tables.iter_mut().filter(|table| table.get("id").and_then(Item::as_str) == Some(&revocation.name))
            {
                table.entry("revoked").or_insert(value(this_second().to_string()));
            }
        });
    }

    pub(crate) fn save(self) -> io::Result<()> {
        let text = styled_like(&fs::read(&self.path).unwrap_or_default(), &self.document.to_string());
        write_atomically(&self.path, text.as_bytes())
            .map_err(|error| io::Error::new(error.kind(), format!("cannot write `{}`: {error}", self.path.display())))
    }

    fn change(&mut self, list: &str, change: impl FnOnce(&mut ArrayOfTables)) {
        let mut tables = match self.document.remove(list).map(Item::into_array_of_tables) {
            Some(Ok(tables)) => tables,
            Some(Err(lone)) => lone.into_table().into_iter().collect(),
            None => ArrayOfTables::new(),
        };
        change(&mut tables);
        self.document.insert(list, Item::ArrayOfTables(tables));
    }
}

impl Revocation {
    fn read(mut table: Table, report: &mut Report) -> Option<Self> {
        let kind = table.require("kind", report).and_then(|item| item.choice(&Revoked::NAMES, report));
        let name = table.require("name", report).and_then(|item| item.string(report));
        let at = table.require("at", report).and_then(|item| item.parsed(report, str::parse));
        let [lifted, until] = [("lifted", Revoked::User), ("until", Revoked::Token)].map(|(key, only)| {
            let item = table.get(key)?;
            if kind.is_some_and(|kind| kind != only) {
                report.error(&item.place(), format!("only the revocation of a {} has `{key}`", only.as_str()));
            }
            Some(item.parsed(report, str::parse)?.value)
        });
        table.finish(report);
        Some(Self { kind: kind?, name: name?.value, at: at?.value, lifted, until })
    }

    fn to_table(&self) -> toml_edit::Table {
        let times = [("at", Some(self.at)), ("lifted", self.lifted), ("until", self.until)];
        let times =
            times.into_iter().filter_map(|(key, time): (_, Option<Timestamp>)| Some((key, value(time?.to_string()))));
        [("kind", value(self.kind.as_str())), ("name", one_line(&self.name))].into_iter().chain(times).collect()
    }
}
