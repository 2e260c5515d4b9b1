//! Every other setting, compared as it is written. One is reported unless it is known to have no bearing on access, so
//! a key that this file has never heard of is reported too.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use toml::Value;

use super::{ChangeKind, Difference};
use crate::config::{Config, POLICY_KEYS, holds_secret};
use crate::source::Files;
use crate::source::outline::Abridged;

/// Tables that have a table for each name.
const NAMED: [&str; 4] = ["apis", "jwt", "introspection", "token_review"];

/// By table, the keys that the other parts of the diff judge by their effect, and those that have no bearing.
const IGNORED: [(&str, &[&str]); 8] = [
    ("apis", &["pack", "pack_policy", "import", "routes", "accept", "same_users", "mode", "sign_in", "host", "prefix"]),
    ("apis", &["timeout", "idle_timeout", "max_body", "max_reply", "h2c", "error_body", "strip_headers", "candidate"]),
    ("admin", &["routes", "accept", "same_users"]),
    ("jwt", &["claims", "scopes", "refresh"]),
    ("introspection", &["claims", "scopes"]),
    ("server", &["workers", "max_connections", "max_buffered", "client_timeout", "shutdown_delay", "shutdown_timeout"]),
    ("cluster", &["copy"]),
    ("keys", &["file"]),
];

/// Lists in which each further value lets more in.
const ALLOW_LISTS: [&str; 2] = ["cors_origins", "trusted_proxies"];

/// One value of a setting.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Written {
    /// What is compared: a secret or a file's content, where those can be read. It is never printed.
    meaning: String,
    shown: String,
}

/// By the path of keys. A single value is a list of one.
type Settings = BTreeMap<Vec<String>, BTreeSet<Written>>;

pub(super) fn compare(old: &Config, new: &Config) -> Vec<Difference> {
    let [before, after] = [old, new].map(settings);
    let mut found = Vec::new();
    for path in BTreeSet::from_iter(before.keys().chain(after.keys())) {
        let api = match path.as_slice() {
            [table, name, ..] if table == "apis" => Some(name),
            _ => None,
        };
        // That a whole API comes or goes is said by its routes.
        if api.is_some_and(|name| old.api(name).is_none() || new.api(name).is_none()) {
            continue;
        }
        let values = [&before, &after].map(|settings| settings.get(path).cloned().unwrap_or_default());
        let [was, is] = values.each_ref().map(|all| BTreeSet::from_iter(all.iter().map(|one| &one.meaning)));
        let Some(change) = ChangeKind::by(was.is_subset(&is), is.is_subset(&was)) else { continue };
        let is_allow_list = path.last().is_some_and(|key| ALLOW_LISTS.contains(&key.as_str()));
        let [was, is] = values.each_ref().map(describe);
        let words = if was == is { [was, format!("{is} (changed)")] } else { [was, is] };
        let one = Difference::new(if is_allow_list { change } else { ChangeKind::Mixed }, path.join("."), words);
        found.push(Difference { api: api.cloned().unwrap_or(one.api.clone()), ..one });
    }
    found
}

fn describe(values: &BTreeSet<Written>) -> String {
    let shown: Vec<_> = values.iter().map(|value| value.shown.as_str()).collect();
    if shown.is_empty() { "not set".into() } else { shown.join(", ") }
}

fn settings(config: &Config) -> Settings {
    let (mut all, folder) = (Settings::new(), config.path.parent().unwrap_or(&config.path));
    let without_roles = Abridged::new(config.source.text(), "").text;
    let mut pending = vec![(Vec::<String>::new(), Value::Table(without_roles.parse().unwrap_or_default()))];
    while let Some((path, value)) = pending.pop() {
        let (table, key) = table_and_key(&path);
        let is_secret = holds_secret(table, key);
        match value {
            _ if is_ignored(&path) => {}
            Value::Array(values) => pending.extend(values.into_iter().map(|value| (path.clone(), value))),
            Value::Table(entries) if !is_secret => {
                pending.extend(entries.into_iter().map(|(key, value)| ([path.clone(), vec![key]].concat(), value)));
            }
            value => {
                let written = if is_secret { secret(&value, folder) } else { plain(&path, &value, folder) };
                all.entry(path).or_default().insert(written);
            }
        }
    }
    all
}

/// The top-level table, and the key in it or in its table for a name. What the path lacks is empty.
fn table_and_key(path: &[String]) -> (&str, &str) {
    let part = |at: usize| path.get(at).map_or("", String::as_str);
    (part(0), part(if NAMED.contains(&part(0)) { 2 } else { 1 }))
}

fn is_ignored(path: &[String]) -> bool {
    match table_and_key(path) {
        ("version" | "tracing", _) => true,
        ("audit", key) => !["", "fail_open"].contains(&key),
        ("apis" | "admin", key) if POLICY_KEYS.contains(&key) => true,
        // The gateway's own certificate says who the gateway is, and lets nobody in.
        (_, "tls") => path.last().is_some_and(|key| ["cert", "key"].contains(&key.as_str())),
        (table, key) => IGNORED.iter().any(|(own, keys)| *own == table && keys.contains(&key)),
    }
}

fn secret(value: &Value, folder: &Path) -> Written {
    let named = |key| value.get(key).and_then(Value::as_str);
    let (found, shown) = match (named("env"), named("file")) {
        (Some(name), _) => (std::env::var(name).ok(), format!("the secret in ${name}")),
        (_, Some(file)) => (content(folder, file), format!("the secret in {file}")),
        _ => (value.as_str().map(String::from), "a secret".into()),
    };
    Written { meaning: found.unwrap_or_else(|| shown.clone()), shown }
}

fn plain(path: &[String], value: &Value, folder: &Path) -> Written {
    let text = value.as_str().map_or_else(|| value.to_string(), String::from);
    let names_file = path.last().is_some_and(|key| key.ends_with("_file") || key == "client_ca");
    let meaning = names_file.then(|| content(folder, &text)).flatten().unwrap_or_else(|| text.clone());
    // A URL may carry a password or a token.
    let shown = match text.split_once("://") {
        Some((scheme, rest)) => {
            let host_and_path = rest.split('?').next().and_then(|rest| rest.rsplit('@').next());
            format!("{scheme}://{}", host_and_path.unwrap_or_default())
        }
        None => text,
    };
    Written { meaning, shown }
}

fn content(folder: &Path, file: &str) -> Option<String> {
    let text = Files::default().read_secret(&folder.join(file)).ok()?;
    Some(text.trim_end_matches(['\r', '\n']).replace("\r\n", "\n"))
}
