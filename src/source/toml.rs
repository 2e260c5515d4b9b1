//! Walks a TOML document. Unlike a derived deserializer it goes on after an error, and every value keeps its place.

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use serde_json::{Map, Value};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Located, Place, Report, Source};

/// The part of a file that starts at an offset.
#[derive(Clone, Copy)]
struct Part<'a>(&'a Arc<Source>, usize);

impl Part<'_> {
    fn at(self, span: Range<usize>) -> Place {
        self.0.at(self.1 + span.start..self.1 + span.end)
    }
}

/// A parsed file.
pub(crate) struct Document<'a> {
    source: Part<'a>,
    root: Spanned<DeTable<'a>>,
}

/// A table that notes which keys were asked for, so that [`Self::finish`] can report the others.
pub(crate) struct Table<'a> {
    source: Part<'a>,
    entries: &'a DeTable<'a>,
    place: Place,
    known: Vec<&'static str>,
}

/// The value of one key, or one element of it.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a> {
    source: Part<'a>,
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Document<'a> {
    /// Reports each line that is not TOML. A file with no settings is an error too: it is usually half written.
    pub(crate) fn parse(source: &'a Arc<Source>, report: &mut Report) -> Option<Self> {
        Self::parse_part(source, 0..source.text().len(), report)
    }

    /// The same for one of the file's [parts](super::outline::parts).
    pub(crate) fn parse_part(file: &'a Arc<Source>, part: Range<usize>, report: &mut Report) -> Option<Self> {
        let source = Part(file, part.start);
        let (root, errors) = DeTable::parse_recoverable(file.text().get(part).unwrap_or_default());
        let mut lines = Vec::new();
        for error in errors.iter().take(50) {
            let place = source.at(error.span().unwrap_or(0..0));
            if !lines.contains(&place.line()) {
                lines.push(place.line());
                report.error(&place, format!("not valid TOML: {}", error.message()));
            }
        }
        if errors.is_empty() && root.get_ref().is_empty() {
            report.error(&Place::built_in(file.name()), "the file is empty");
            return None;
        }
        errors.is_empty().then_some(Self { source, root })
    }

    /// Whatever can be made of a file that is not valid.
    pub(crate) fn salvage(source: &'a Arc<Source>) -> Self {
        Self { source: Part(source, 0), root: DeTable::parse_recoverable(source.text()).0 }
    }

    pub(crate) fn root(&self) -> Table<'_> {
        Table { source: self.source, entries: self.root.get_ref(), place: self.source.at(0..0), known: Vec::new() }
    }
}

impl<'a> Table<'a> {
    /// For a table whose keys are free. A date, and a number that JSON lacks, become text.
    pub(crate) fn to_json(&self) -> Map<String, Value> {
        json_object(self.entries)
    }

    pub(crate) fn place(&self) -> &Place {
        &self.place
    }

    pub(crate) fn get(&mut self, key: &'static str) -> Option<Item<'a>> {
        if !self.known.contains(&key) {
            self.known.push(key);
        }
        self.entries.get(key).map(|value| Item { source: self.source, key, value })
    }

    pub(crate) fn require(&mut self, key: &'static str, report: &mut Report) -> Option<Item<'a>> {
        let item = self.get(key);
        if item.is_none() {
            report.error(&self.place, format!("`{key}` is missing"));
        }
        item
    }

    pub(crate) fn string(&mut self, key: &'static str, report: &mut Report) -> Option<Located<String>> {
        self.get(key)?.string(report)
    }

    /// A list of strings, for which one string will do. An absent key is an empty list.
    pub(crate) fn strings(&mut self, key: &'static str, report: &mut Report) -> Vec<Located<String>> {
        self.get(key).map(|item| item.strings(report)).unwrap_or_default()
    }

    pub(crate) fn flag(&mut self, key: &'static str, report: &mut Report) -> Option<bool> {
        self.get(key)?.flag(report)
    }

    pub(crate) fn table(&mut self, key: &'static str, report: &mut Report) -> Option<Self> {
        self.get(key)?.table(report)
    }

    /// The entries of the table under `key`, whose own keys are the operator's to choose.
    pub(crate) fn named(&mut self, key: &'static str, report: &mut Report) -> Vec<(Located<String>, Item<'a>)> {
        self.table(key, report).map(|table| table.entries()).unwrap_or_default()
    }

    /// Every entry, in the order of the file.
    pub(crate) fn entries(&self) -> Vec<(Located<String>, Item<'a>)> {
        let entries = self.entries.iter().map(|(key, value)| {
            let name = self.source.at(key.span()).holding(key.get_ref().to_string());
            (name, Item { source: self.source, key: key.get_ref(), value })
        });
        entries.collect()
    }

    /// Reports each key that nobody asked for.
    pub(crate) fn finish(self, report: &mut Report) {
        const SYNONYMS: [(&str, &str); 7] = [
            ("deny", "refuse"),
            ("refusals", "refuse"),
            ("allow", "grant"),
            ("permissions", "grant"),
            ("filter", "restrict"),
            ("roles", "apis"),
            ("routes", "apis"),
        ];
        for key in self.entries.keys().filter(|key| !self.known.contains(&key.get_ref().as_ref())) {
            let diagnostic = report.error(&self.source.at(key.span()), format!("unknown key `{}`", key.get_ref()));
            match SYNONYMS.iter().find(|(word, meant)| word == key.get_ref() && self.known.contains(meant)) {
                Some((word, "apis")) => diagnostic.help(format!("it belongs to an API, as `apis.NAME.{word}`")),
                Some((_, meant)) => diagnostic.help(format!("did you mean `{meant}`?")),
                None => diagnostic
                    .help(format!("the keys here are {}", self.known.join(", ")))
                    .suggest(key.get_ref(), self.known.iter().copied()),
            };
        }
    }
}

impl<'a> Item<'a> {
    pub(crate) fn place(&self) -> Place {
        self.source.at(self.value.span())
    }

    pub(crate) fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    pub(crate) fn is_string(&self) -> bool {
        self.value.get_ref().is_str()
    }

    pub(crate) fn is_list(&self) -> bool {
        self.value.get_ref().is_array()
    }

    pub(crate) fn as_flag(&self) -> Option<bool> {
        self.value.get_ref().as_bool()
    }

    pub(crate) fn string(&self, report: &mut Report) -> Option<Located<String>> {
        let text = self.expect(self.value.get_ref().as_str(), "a string", report)?;
        Some(Located { value: text.to_owned(), place: self.place() })
    }

    pub(crate) fn strings(&self, report: &mut Report) -> Vec<Located<String>> {
        self.list().iter().filter_map(|item| item.string(report)).collect()
    }

    /// A string that `parse` turns into a value.
    pub(crate) fn parsed<T, E: Display>(
        &self,
        report: &mut Report,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<Located<T>> {
        let text = self.string(report)?;
        Some(Located { value: report.take(&text.place, parse(&text))?, place: text.place })
    }

    /// The same, where TOML's own form of a date or time will do for the string.
    pub(crate) fn parsed_time<T, E: Display>(
        &self,
        report: &mut Report,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let value = self.value.get_ref();
        let text = value.as_str().map(String::from).or_else(|| value.as_datetime().map(ToString::to_string));
        let text = self.expect(text, "a time", report)?;
        report.take(&self.place(), parse(&text))
    }

    /// One of a fixed set of words.
    pub(crate) fn choice<T: Copy>(&self, choices: &[(&str, T)], report: &mut Report) -> Option<T> {
        let text = self.string(report)?;
        let found = choices.iter().find(|(word, _)| *word == text.value);
        if found.is_none() {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            report
                .error(&text.place, format!("`{}` cannot be `{}`", self.key, text.value))
                .help(format!("it is one of {}", words.join(", ")))
                .suggest(&text, words);
        }
        found.map(|(_, value)| *value)
    }

    pub(crate) fn flag(&self, report: &mut Report) -> Option<bool> {
        self.expect(self.as_flag(), "`true` or `false`, without quotes", report)
    }

    pub(crate) fn number(&self, report: &mut Report) -> Option<u64> {
        let number = self.value.get_ref().as_integer().and_then(|n| u64::from_str_radix(n.as_str(), n.radix()).ok());
        self.expect(number, "a whole number", report)
    }

    pub(crate) fn table(&self, report: &mut Report) -> Option<Table<'a>> {
        let entries = self.expect(self.value.get_ref().as_table(), "a table", report)?;
        Some(Table { source: self.source, entries, place: self.place(), known: Vec::new() })
    }

    /// The elements of a list. Any other value is a list of one.
    pub(crate) fn list(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(values) => values.iter().map(|value| Self { value, ..*self }).collect(),
            None => vec![*self],
        }
    }

    fn expect<T>(&self, value: Option<T>, wanted: &str, report: &mut Report) -> Option<T> {
        if value.is_none() {
            let found = self.value.get_ref().type_str();
            report.error(&self.place(), format!("`{}` must be {wanted}, not this {found}", self.key));
        }
        value
    }
}

fn json_object(table: &DeTable) -> Map<String, Value> {
    table.iter().map(|(key, value)| (key.get_ref().to_string(), json(value.get_ref()))).collect()
}

fn json(value: &DeValue) -> Value {
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(n) => i64::from_str_radix(n.as_str(), n.radix()).map_or(n.to_string().into(), Value::from),
        DeValue::Float(n) => n.as_str().parse().map_or(n.to_string().into(), Value::Number),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(values) => values.iter().map(|value| json(value.get_ref())).collect(),
        DeValue::Table(table) => json_object(table).into(),
    }
}
