//! A config written out whole: imported policies as native TOML, and no secret.

use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, Value, value};

use super::limits::without_void_limits;
use super::native::{POLICY_KEYS, policy_to_toml, roles_to_toml, rules_to_toml};
use super::{Api, Config};
use crate::engine::route::Category;
use crate::source::outline::Abridged;

/// Every key that takes a secret, by its table, and whether that table has a table for each name.
const SECRETS: [(&str, bool, &[&str]); 7] = [
    ("apis", true, &["secret"]),
    ("jwt", true, &["secret"]),
    ("introspection", true, &["client_secret"]),
    ("audit", false, &["url", "secret", "headers"]),
    ("tracing", false, &["url", "headers"]),
    ("sign_in", false, &["client_secret", "cookie_secret"]),
    ("cluster", false, &["redis", "password", "sentinel_password"]),
];

/// Whether this key of a top-level table, or of its table for a name, takes a secret.
pub(crate) fn holds_secret(table: &str, key: &str) -> bool {
    SECRETS.iter().any(|(section, _, keys)| *section == table && keys.contains(&key))
}

/// The config with the policy of the `only` API, or of each that has an import, written out. Also returns what the
/// operator must be told.
pub(crate) fn convert(config: &Config, only: Option<&Api>) -> Option<(String, Vec<String>)> {
    let mut document: DocumentMut = config.source.text().parse().ok()?;
    let (mut notes, mut converted_any) = (Vec::new(), false);
    for (name, table) in tables(&mut document, "apis") {
        let Some(api) = config.api(&name) else { continue };
        if only.map_or(table.contains_key("import"), |only| only.gate.name == name) {
            let (definition, note) = without_void_limits(api);
            write_out(api, policy_to_toml(&definition), table);
            notes.extend(note);
            converted_any = true;
        }
        if api.imported_secret.is_some() && !table.contains_key("import") {
            table.entry("secret").or_insert(value(""));
        }
    }
    if !converted_any {
        notes.push("no API has an `import`; `--api NAME` writes out the policy of its pack".into());
    }
    // An import may have widened what is audited, and named a collector.
    if config.audit.url.is_some() || config.audit.categories.contains(&Category::Read) || document.contains_key("audit")
    {
        let audit = as_table(document.entry("audit").or_insert(toml_edit::table()))?;
        let names = Category::NAMES.iter().filter(|(_, category)| config.audit.categories.contains(category));
        audit.insert("categories", value(Array::from_iter(names.map(|(name, _)| *name))));
        if config.audit.url.is_some() {
            audit.entry("url").or_insert(value(""));
        }
    }
    notes.extend(move_secrets(&mut document));
    Some((document.to_string(), notes))
}

/// The name and text of each file of a self-contained copy of the config. It gives the same verdicts even if imported
/// files or built-in packs change later. Comments are left out, since they may hold secrets.
pub(super) fn archive(config: &Config) -> Option<Vec<(String, String)>> {
    let bare = |text: &str| toml::to_string(&text.parse::<toml::Table>().ok()?).ok();
    let mut document: DocumentMut = bare(&Abridged::new(config.source.text(), "").text)?.parse().ok()?;
    let (mut files, mut roles) = (Vec::new(), String::new());
    for (name, table) in tables(&mut document, "apis") {
        let api = config.api(&name)?;
        write_out(api, rules_to_toml(api.gate.policy.definition()), table);
        // One at a time, since thousands take much memory as a document.
        for (role, item) in roles_to_toml(api.gate.policy.definition()) {
            let nested = ["apis", &name, "roles", role].into_iter().rfold(item, |inner, key| {
                let mut outer = Table::from_iter([(key, inner)]);
                outer.set_implicit(true);
                Item::Table(outer)
            });
            roles.extend(["\n", &DocumentMut::from(nested.into_table().ok()?).to_string()]);
        }
        if let Some(pack) = &api.pack_source {
            let file = format!("pack-{}.toml", files.len() + 1);
            table.insert("pack", value(&file));
            files.push((file, bare(pack.text())?));
        }
    }
    for (section, key) in [("jwt", "jwks_url"), ("introspection", "url")] {
        for url in tables(&mut document, section).filter_map(|(_, table)| table.get_mut(key)) {
            *url = value(url.as_str()?.split('?').next()?);
        }
    }
    // Of `[audit]`, only what was recorded is of use later.
    if let Some(audit) = document.get_mut("audit").and_then(as_table) {
        audit.retain(|key, _| key == "categories");
    }
    move_secrets(&mut document);
    files.push(("scopegate.toml".into(), document.to_string() + &roles));
    Some(files)
}

fn write_out(api: &Api, policy: Table, table: &mut Table) {
    for key in POLICY_KEYS.into_iter().chain(["import"]) {
        table.remove(key);
    }
    if table.contains_key("pack") {
        table.insert("pack_policy", value(false));
    }
    if let Some(audience) = &api.imported_audience {
        table.entry("audience").or_insert(value(audience));
    }
    table.extend(policy);
}

/// Replaces each inline secret with an environment variable. Returns a note for each.
fn move_secrets(document: &mut DocumentMut) -> Vec<String> {
    let mut notes = Vec::new();
    for (section, is_named, keys) in SECRETS {
        let owners: Vec<_> = match is_named {
            true => tables(document, section).collect(),
            false => Vec::from_iter(document.get_mut(section).and_then(as_table).map(|table| (section.into(), table))),
        };
        for (owner, table) in owners {
            for key in keys {
                let all = table.get_mut(key).map(|item| secrets_in(key, item)).unwrap_or_default();
                for (suffix, secret) in all.into_iter().filter(|(_, secret)| secret.is_str()) {
                    let variable = format!("{owner}_{key}{suffix}")
                        .to_ascii_uppercase()
                        .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
                    notes.push(format!(
                        "the `{key}` of `{owner}` is not printed; put it into the environment variable {variable}"
                    ));
                    *secret = InlineTable::from_iter([("env", variable)]).into();
                }
            }
        }
    }
    notes
}

/// The secrets that a key holds, each with what tells its variable from the others'.
fn secrets_in<'a>(key: &str, item: &'a mut Item) -> Vec<(String, &'a mut Value)> {
    if key == "headers" {
        let headers = item.as_table_like_mut().into_iter().flat_map(|headers| headers.iter_mut());
        return headers.filter_map(|(name, item)| Some((format!("_{}", name.get()), item.as_value_mut()?))).collect();
    }
    let number = |at: usize| if at == 0 { String::new() } else { format!("_{}", at + 1) };
    match item.as_value_mut() {
        Some(Value::Array(list)) => list.iter_mut().enumerate().map(|(at, secret)| (number(at), secret)).collect(),
        one => Vec::from_iter(one.map(|secret| (String::new(), secret))),
    }
}

/// The tables under `key`, in whichever of TOML's forms they were written.
fn tables<'a>(document: &'a mut DocumentMut, key: &str) -> impl Iterator<Item = (String, &'a mut Table)> + use<'a> {
    let named = document.get_mut(key).and_then(as_table).into_iter().flat_map(Table::iter_mut);
    named.filter_map(|(name, item)| Some((name.to_string(), as_table(item)?)))
}

fn as_table(item: &mut Item) -> Option<&mut Table> {
    *item = std::mem::take(item).into_table().map_or_else(|other| other, Item::Table);
    let table = item.as_table_mut()?;
    table.set_dotted(false);
    Some(table)
}
