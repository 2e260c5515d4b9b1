//! `convert`: prints the config with each imported policy written out as native TOML.

use std::io::{self, Write};

use serde_json::json;
use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, value};

use super::question::pick_api;
use super::{Failure, Global, Outcome, output};
use crate::config::{Api, POLICY_KEYS, spell};
use crate::route::Category;
use crate::source::Files;

#[derive(Debug, clap::Args)]
pub(super) struct Convert {
    /// Convert only this API [default: every one that has an `import`]
    #[arg(long)]
    api: Option<String>,
}

impl Convert {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let config = global.review()?;
        let only = self.api.as_deref().map(|name| pick_api(&config, Some(name))).transpose().map_err(Failure::Usage)?;
        let source = Files::default().read(&global.config).map_err(|error| Failure::Failed(error.to_string()))?;
        let mut document: DocumentMut =
            source.text().parse().map_err(|_| Failure::Failed("the config changed while it was read".into()))?;

        let mut converted_any = false;
        for (name, table) in tables(&mut document, "apis") {
            let Some(api) = config.api(&name) else { continue };
            if only.map_or(table.contains_key("import"), |only| only.gate.name == name) {
                write_out(api, table);
                converted_any = true;
            }
            move_secret(table, "secret", &name, api.imports_secret && !table.contains_key("import"));
        }
        if !converted_any {
            eprintln!("note: no API has an `import`; `--api NAME` writes out the policy of its pack");
        }
        for (name, table) in tables(&mut document, "jwt") {
            move_secret(table, "secret", &name, false);
        }
        // An import may have widened what is audited, and named a collector.
        if config.audit.url.is_some()
            || config.audit.categories.contains(&Category::Read)
            || document.contains_key("audit")
        {
            let audit = as_table(document.entry("audit").or_insert(toml_edit::table()));
            if let Some(audit) = audit {
                let names = Category::NAMES.iter().filter(|(_, category)| config.audit.categories.contains(category));
                audit.insert("categories", value(Array::from_iter(names.map(|(name, _)| *name))));
                move_secret(audit, "url", "audit", config.audit.url.is_some());
            }
        }
        if global.json {
            output::json(&json!({ "config": document.to_string() }))?
        } else {
            write!(io::stdout(), "{document}")?
        }
        Ok(true)
    }
}

fn write_out(api: &Api, table: &mut Table) {
    for key in POLICY_KEYS.into_iter().chain(["import"]) {
        table.remove(key);
    }
    if table.contains_key("pack") {
        table.insert("pack_policy", value(false));
    }
    if let Some(audience) = &api.imported_audience {
        table.entry("audience").or_insert(value(audience));
    }
    table.extend(spell(api.gate.policy.definition()));
}

/// No secret is printed. One that stood in the config, or that `is_implied` by an import, is named as a variable.
fn move_secret(table: &mut Table, key: &str, owner: &str, is_implied: bool) {
    if table.get(key).map_or(is_implied, Item::is_str) {
        let variable = format!("{owner}_{key}").to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        eprintln!(
            "note: the `{key}` of `{}` is not printed; put it into the environment variable {variable}",
            output::plain(owner)
        );
        table.insert(key, value(InlineTable::from_iter([("env", variable)])));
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
