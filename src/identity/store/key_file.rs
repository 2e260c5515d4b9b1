//! The key file: hashes of API keys, what each may do, and revocations.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use serde::Serialize;
use toml_edit::{ArrayOfTables, DocumentMut, Item, TomlError, Value, value};

use super::key_store::is_long_past;
use super::{Contents, Journal, KeyHash, KeyRecord, KeyStore, LocalStore, Replaced, Revocation, Revoked, this_second};
use crate::engine::caller::Maker;
use crate::source::outline::parts;
use crate::source::toml::{Document, Table};
use crate::source::{Place, Report, Source, lock_beside, release_memory, styled_like, write_atomically};

const VERSION: u64 = 1;
const KEYS_AT_ONCE: usize = 1000;
const NEW_FILE: &str = "# API keys, as hashes. Change them with `scopegate key`.\nversion = 1\n";

/// A change to the key file. It holds a lock from opening to dropping, so two commands at once lose nothing.
pub(crate) struct KeyEdit {
    store: LocalStore,
    path: PathBuf,
    /// The file as it was read, and each of its [`parts`] with its new text if it has changed.
    source: Arc<Source>,
    parts: Vec<(Range<usize>, Option<String>)>,
    /// The part that is being changed.
    parsed: Option<(usize, DocumentMut)>,
    failure: Option<TomlError>,
    has_pruned: bool,
    key_store: KeyStore,
    journal: Journal,
    _lock: File,
}

impl KeyRecord {
    fn read(mut table: Table, report: &mut Report) -> Option<Self> {
        let mut text = |key| table.string(key, report).map(|text| text.value);
        let (api, note) = (text("api"), text("note"));
        let [id, user] = ["id", "user"].map(|key| table.require(key, report)?.string(report).map(|text| text.value));
        let [groups, roles, scopes] = ["groups", "roles", "scopes"]
            .map(|key| table.strings(key, report).iter().map(|text| text.value.clone()).collect());
        let [created, expires, revoked] =
            ["created", "expires", "revoked"].map(|key| Some(table.get(key)?.parsed(report, str::parse)?.value));
        let confine = table.get("confine").and_then(|item| item.parsed(report, str::parse)).map(|filter| filter.value);
        let hash = table.require("hash", report).and_then(|item| item.parsed(report, KeyHash::parse));
        let made_by = table.table("made_by", report).and_then(|table| Maker::read(table, report)).map(Box::new);
        let earlier = table.get("earlier_makers").map(|makers| makers.list()).unwrap_or_default();
        let earlier_makers = earlier.iter().filter_map(|item| Maker::read(item.table(report)?, report)).collect();
        let replaces = table.table("replaces", report).and_then(|table| Replaced::read(table, report)).map(Box::new);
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
            made_by,
            earlier_makers,
            replaces,
            hash: hash?.value,
            place,
        })
    }
}

impl Maker {
    fn read(mut table: Table, report: &mut Report) -> Option<Self> {
        let [user, source] = ["user", "source"].map(|key| Some(table.require(key, report)?.string(report)?.value));
        let [key, token] = ["key", "token"].map(|key| table.string(key, report).map(|text| text.value));
        table.finish(report);
        Some(Self { user: user?, source: source?, key, token })
    }
}

impl Replaced {
    fn read(mut table: Table, report: &mut Report) -> Option<Self> {
        let key = table.require("key", report).and_then(|item| item.string(report));
        let ends = table.require("ends", report).and_then(|item| item.parsed(report, str::parse));
        table.finish(report);
        Some(Self { key: key?.value, ends: ends?.value })
    }
}

impl Revocation {
    fn read(mut table: Table, report: &mut Report) -> Option<Self> {
        let kind = table.require("kind", report).and_then(|item| item.choice(&Revoked::NAMES, report));
        let name = table.require("name", report).and_then(|item| item.string(report));
        let at = table.require("at", report).and_then(|item| item.parsed(report, str::parse));
        let times = [("lifted", Revoked::User), ("until", Revoked::Token), ("ends", Revoked::Key)];
        let [lifted, until, ends] = times.map(|(key, only)| {
            let item = table.get(key)?;
            if kind.is_some_and(|kind| kind != only) {
                report.error(&item.place(), format!("only the revocation of a {} has `{key}`", only.as_str()));
            }
            Some(item.parsed(report, str::parse)?.value)
        });
        let keep_made = table.flag("keep_made", report) == Some(true);
        table.finish(report);
        Some(Self { kind: kind?, name: name?.value, at: at?.value, lifted, until, keep_made, ends })
    }
}

/// A key or a revocation as the file holds it: its fields in their order, without those that are empty.
fn to_table(record: &impl Serialize) -> toml_edit::Table {
    let fields = toml::Table::try_from(record).unwrap_or_default().into_iter();
    let fields = fields.filter(|(_, field)| field.as_array().is_none_or(|list| !list.is_empty()));
    fields.map(|(key, field)| (key, inline(field))).collect()
}

fn inline(field: toml::Value) -> Value {
    match field {
        toml::Value::String(text) => one_line(&text),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Array(list) => list.into_iter().map(inline).collect(),
        toml::Value::Table(table) => table.into_iter().map(|(key, field)| (key, inline(field))).collect(),
        other => other.to_string().into(),
    }
}

/// A line break is escaped, so that the file's line ends have no part in the value.
fn one_line(text: &str) -> Value {
    let escaped = || serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f").parse().ok();
    text.contains('\n').then(escaped).flatten().unwrap_or_else(|| text.into())
}

/// Each revoked key is among the revocations too.
pub(super) fn parse(source: &Arc<Source>, report: &mut Report) -> KeyStore {
    // Growing would hold two copies of a long list. No key takes fewer bytes than its hash.
    let mut keys = Vec::with_capacity(source.text().matches("sha256:").count().min(source.text().len() / 71));
    let mut revocations = Vec::new();
    for part in parts(source.text(), "keys") {
        let is_first = part.start == 0;
        let Some(document) = Document::parse_part(source, part, report) else { return KeyStore::default() };
        let mut root = document.root();
        if let Some(item) = is_first.then(|| root.require("version", report)).flatten()
            && let Some(version) = item.number(report).filter(|version| *version != VERSION)
        {
            report.error(
                &item.place(),
                format!("the key file has version {version}, and this release reads version {VERSION}"),
            );
            return KeyStore::default();
        }
        let tables = root.get("keys").map(|keys| keys.list()).unwrap_or_default();
        keys.extend(tables.iter().filter_map(|item| KeyRecord::read(item.table(report)?, report)));
        let tables = root.get("revocations").map(|list| list.list()).unwrap_or_default();
        revocations.extend(tables.iter().filter_map(|item| Revocation::read(item.table(report)?, report)));
        root.finish(report);
    }

    let (mut ids, mut hashes) = (HashMap::default(), HashMap::default());
    for key in &keys {
        if let Some(earlier) = ids.insert(&key.id, &key.place).or(hashes.insert(&key.hash, &key.place)) {
            report
                .error(&key.place, format!("the key `{}` is listed twice", key.id))
                .also(earlier, "first listed here");
        }
    }
    let listed = revocations.iter().filter(|one| one.revokes_key());
    let listed: HashSet<_> = listed.map(|one| one.name.clone()).collect();
    let marked = keys.iter().filter(|key| !listed.contains(&key.id));
    revocations.extend(
        marked.filter_map(|key| Some(Revocation { at: key.revoked?, ..Revocation::new(Revoked::Key, &key.id) })),
    );
    KeyStore { keys, revocations }
}

impl KeyEdit {
    /// Waits for other editors. A file with errors is reported and never rewritten.
    pub(crate) fn open(store: &LocalStore, report: &mut Report) -> Option<Self> {
        let path = store.resolved_key_file()?;
        let whole = Place::built_in(&path.display().to_string());
        let lock =
            report.take(&whole, lock_beside(&path).map_err(|error| format!("cannot lock the key file: {error}")))?;
        let Contents { key_store, journal, pending, text, .. } = store.load(report);
        if report.has_errors() {
            return None;
        }
        let source = text.unwrap_or_else(|| Source::new("", NEW_FILE));
        let parts = parts(source.text(), "keys").into_iter().map(|part| (part, None)).collect();
        let mut edit = Self {
            store: store.clone(),
            path,
            source,
            parts,
            parsed: None,
            has_pruned: false,
            failure: None,
            key_store,
            journal,
            _lock: lock,
        };
        pending.iter().for_each(|revocation| edit.revoke(revocation));
        Some(edit)
    }

    /// As it was when the file was opened.
    pub(crate) fn key_store(&self) -> &KeyStore {
        &self.key_store
    }

    pub(crate) fn add(&mut self, keys: &[KeyRecord]) {
        // A key that is replaced must not come back if someone deletes its successor from the file.
        for old in keys.iter().filter_map(|key| key.replaces.as_ref()) {
            self.change_key(&old.key, |table| _ = table.insert("expires", value(old.ends.to_string())));
        }
        for (at, some) in keys.chunks(KEYS_AT_ONCE).enumerate() {
            if at > 0 {
                self.parts.push((0..0, None));
            }
            let tables = some.iter().map(|key| {
                let mut table = to_table(key);
                table.insert("hash", value(key.hash.to_string()));
                table
            });
            self.change(self.parts.len() - 1, "keys", |all| all.extend(tables));
        }
    }

    /// Also drops the revocations of tokens that have expired, so that sign-outs do not pile up.
    pub(super) fn revoke(&mut self, revocation: &Revocation) {
        self.journal.add(revocation.clone(), true);
        let mut is_marked = false;
        if revocation.revokes_key() {
            self.change_key(&revocation.name, |table| {
                is_marked = !table.contains_key("revoked");
                table.entry("revoked").or_insert(value(this_second().to_string()));
            });
        }
        // The key's own `revoked` field is enough, unless `keep_made` is set here or in an earlier revocation of it.
        let kept = self.key_store.revocations.iter().any(|other| other.keep_made && other.name == revocation.name);
        if is_marked && !revocation.keep_made && !kept {
            return;
        }
        let until = |table: &toml_edit::Table| table.get("until")?.as_str()?.parse::<Timestamp>().ok();
        if !std::mem::replace(&mut self.has_pruned, true) {
            for at in 0..self.parts.len() {
                if at == 0 || self.text_of(at).contains("revocations") {
                    self.change(at, "revocations", |tables| {
                        tables.retain(|table| !until(table).is_some_and(is_long_past))
                    });
                }
            }
        }
        self.change(self.parts.len() - 1, "revocations", |tables| tables.push(to_table(revocation)));
    }

    pub(crate) fn save(mut self) -> io::Result<()> {
        self.failure.take().map_or(Ok(()), |error| Err(io::Error::other(error)))?;
        self.key_store = KeyStore::default();
        release_memory();
        self.print_parsed();
        let mut pieces = Vec::<&str>::new();
        for part in (0..self.parts.len()).map(|at| self.text_of(at)) {
            pieces.extend(pieces.last().is_some_and(|last| !last.ends_with('\n')).then_some("\n"));
            pieces.push(part);
        }
        let text = pieces.concat();
        let text = styled_like(&fs::read(&self.path).unwrap_or_default(), text);
        release_memory();
        write_atomically(&self.path, text.as_bytes()).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write `{}`: {error}", self.path.display()))
        })?;
        self.journal.had_key_file = true;
        // The change is made, and the gateway brings the journals up to date too.
        let _ = self.store.remember(&self.journal);
        Ok(())
    }

    fn text_of(&self, at: usize) -> &str {
        let part = self.parts.get(at);
        part.and_then(|(part, changed)| changed.as_deref().or(self.source.text().get(part.clone()))).unwrap_or_default()
    }

    fn change_key(&mut self, id: &str, change: impl FnMut(&mut toml_edit::Table)) {
        let is_it = |table: &&mut toml_edit::Table| table.get("id").and_then(Item::as_str) == Some(id);
        let offset = self.key_store.keys.iter().find(|key| key.id == id).map_or(0, |key| key.place.offset());
        let at = self.parts.iter().position(|(part, _)| part.contains(&offset)).unwrap_or(0);
        self.change(at, "keys", |tables| tables.iter_mut().filter(is_it).for_each(change));
    }

    /// Changes a list of tables in one part.
    fn change(&mut self, at: usize, list: &str, change: impl FnOnce(&mut ArrayOfTables)) {
        let kept = self.parsed.take_if(|(parsed, _)| *parsed == at);
        self.print_parsed();
        let parsed = kept.map_or_else(|| self.text_of(at).parse(), |(_, document)| Ok(document));
        let Ok(mut document) = parsed.map_err(|error| self.failure = Some(error)) else { return };
        let mut tables = match document.remove(list).map(Item::into_array_of_tables) {
            Some(Ok(tables)) => tables,
            Some(Err(lone)) => lone.into_table().into_iter().collect(),
            None => ArrayOfTables::new(),
        };
        change(&mut tables);
        document.insert(list, Item::ArrayOfTables(tables));
        self.parsed = Some((at, document));
    }

    fn print_parsed(&mut self) {
        let Some((at, document)) = self.parsed.take() else { return };
        self.parts.get_mut(at).map(|(_, changed)| changed.replace(document.to_string()));
    }
}
