//! Changes one role's table in the text of a config, and leaves all else as it was written.

use std::sync::LazyLock;

use serde_json::{Map, Value as Json};
use toml_edit::{Array, Decor, DocumentMut, InlineTable, Item, RawString, Table, TableLike, Value};

use super::did_you_mean;
use crate::config::ADMIN_API;
use crate::source::outline::Abridged;

/// Ends a line that is to be left out. No TOML text holds it.
const ERASED: &str = "\0";

pub(super) type Fields = Map<String, Json>;

/// The role's table, if the document has one.
pub(super) fn read(document: &toml::Table, api: &str, role: &str) -> Option<Fields> {
    let own = document.get("apis").and_then(|apis| apis.get(api));
    let table = own.or(document.get("admin").filter(|_| api == ADMIN_API))?.get("roles")?.get(role)?;
    serde_json::from_value(to_json(table)).ok()
}

/// A time becomes text, as which the config takes it too.
fn to_json(value: &toml::Value) -> Json {
    match value {
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(values) => values.iter().map(to_json).collect(),
        toml::Value::Table(table) => table.iter().map(|(key, value)| (key.as_str(), to_json(value))).collect(),
        other => serde_json::to_value(other).unwrap_or_default(),
    }
}

/// Fails unless a role's table may have this key.
pub(super) fn check_key(key: &str) -> Result<(), String> {
    static KEYS: LazyLock<Vec<String>> = LazyLock::new(|| {
        let schema: Json =
            serde_json::from_str(include_str!("../../../config/scopegate.schema.json")).unwrap_or_default();
        let keys = schema.pointer("/definitions/role/properties").and_then(Json::as_object);
        keys.into_iter().flat_map(Map::keys).cloned().collect()
    });
    if KEYS.iter().any(|known| known == key) {
        return Ok(());
    }
    Err(format!("a role has no key `{key}`{}", did_you_mean(key, KEYS.iter().map(String::as_str))))
}

/// Makes the role's table hold `fields`, or removes it.
pub(super) fn write(text: &str, api: &str, role: &str, fields: Option<&Fields>) -> Result<String, String> {
    const GONE: &str = "the config has changed; try again";
    let abridged = Abridged::new(text, role);
    let mut document: DocumentMut = abridged.text.parse().map_err(|_| GONE)?;
    let before = read(&abridged.text.parse().map_err(|_| GONE)?, api, role).unwrap_or_default();
    let owner = match document.get("apis").and_then(|apis| apis.get(api)) {
        Some(_) => document.get_mut("apis").and_then(|apis| apis.get_mut(api)),
        None => document.get_mut("admin"),
    };
    let roles = child(owner.ok_or(GONE)?, "roles", true).ok_or(GONE)?;
    match fields {
        None => remove(roles, role),
        Some(fields) => {
            let table = child(roles, role, false).ok_or(GONE)?;
            before.keys().filter(|key| !fields.contains_key(*key)).for_each(|key| remove(table, key));
            update(table.as_table_like_mut().ok_or(GONE)?, &before, fields)?;
            if let Some(inline) =
                table.as_inline_table_mut().filter(|inline| !inline.is_dotted() && !inline.to_string().contains('\n'))
            {
                inline.fmt();
            }
        }
    }
    let edited: String = document.to_string().split_inclusive('\n').filter(|line| !line.contains(ERASED)).collect();
    Ok(abridged.restore(&edited).ok_or(GONE)?)
}

/// The table under `key`. A new one is written as its neighbours are: with a header, or inline.
fn child<'a>(parent: &'a mut Item, key: &str, is_implicit: bool) -> Option<&'a mut Item> {
    let new = match &*parent {
        Item::Table(parent)
            if !parent.is_dotted() && (is_implicit || parent.iter().all(|(_, item)| item.is_table())) =>
        {
            let mut table = Table::new();
            table.set_implicit(is_implicit);
            Item::Table(table)
        }
        _ => Item::Value(InlineTable::new().into()),
    };
    Some(parent.as_table_like_mut()?.entry(key).or_insert(new))
}

/// `toml_edit` would remove all comments above an entry with it, so the entry stays and its lines are marked.
fn remove(parent: &mut Item, key: &str) {
    let has_lines = parent.is_table();
    let Some(table) = parent.as_table_like_mut() else { return };
    match table.get_mut(key).filter(|item| has_lines && !item.is_array_of_tables()) {
        Some(item) => erase(item),
        None => drop(table.remove(key)),
    }
}

/// A table with a header loses the comments in it, and those directly above it.
fn erase(item: &mut Item) {
    match item {
        Item::Value(value) => *value = Value::from(0).decorated("", ERASED),
        Item::Table(table) if table.is_dotted() || table.is_implicit() => {
            table.iter_mut().for_each(|(_, item)| erase(item))
        }
        Item::Table(table) => {
            let above = table.decor().prefix().and_then(|text| text.as_str()).unwrap_or_default().replace('\r', "");
            let apart = above.rsplit_once("\n\n").map(|(apart, _)| format!("{apart}\n")).unwrap_or_default();
            table.clear();
            *table.decor_mut() = Decor::new(apart, ERASED);
        }
        Item::ArrayOfTables(_) | Item::None => *item = Item::None,
    }
}

fn update(table: &mut dyn TableLike, before: &Fields, after: &Fields) -> Result<(), String> {
    for (key, wanted) in after.iter().filter(|(key, wanted)| before.get(*key) != Some(wanted)) {
        let mut new = to_toml(wanted).ok_or_else(|| format!("`{key}` holds a value that no config can"))?;
        match (table.get_mut(key), before.get(key), wanted) {
            (Some(Item::Value(Value::Array(list))), Some(Json::Array(old)), Json::Array(wanted)) => {
                let mut old = old.clone();
                for (value, old) in list.iter_mut().zip(&mut old).filter(|_| key == "holders") {
                    value
                        .as_inline_table_mut()
                        .map(|table| update_holders(table, old, before.get(key), wanted))
                        .transpose()?;
                }
                update_list(list, &old, wanted)
            }
            (Some(Item::ArrayOfTables(tables)), Some(Json::Array(old)), Json::Array(wanted))
                if key == "holders" && !wanted.is_empty() =>
            {
                let mut old = old.clone();
                for (table, old) in tables.iter_mut().zip(&mut old) {
                    update_holders(table, old, before.get(key), wanted)?;
                }
                let mut stays = old.iter().map(|old| wanted.contains(old));
                tables.retain(|_| stays.next().unwrap_or(true));
                for new in wanted.iter().filter(|json| !old.contains(json)).filter_map(to_toml) {
                    tables.push(Item::Value(new).into_table().map_err(|_| "each of `holders` is a table")?);
                }
            }
            (Some(Item::Value(old)), ..) => {
                *new.decor_mut() = old.decor().clone();
                *old = new;
            }
            _ => drop(table.insert(key, Item::Value(new))),
        }
    }
    Ok(())
}

/// An element of `holders` whose names have changed is changed in place, so that it keeps its comments. `own` is what it
/// holds, and `before` is the whole list.
fn update_holders(
    table: &mut dyn TableLike,
    own: &mut Json,
    before: Option<&Json>,
    wanted: &[Json],
) -> Result<(), String> {
    if wanted.contains(own) {
        return Ok(());
    }
    let is_alike = |other: &&Json| ["from", "until"].iter().all(|key| other.get(key) == own.get(key));
    let before = before.and_then(Json::as_array).map(Vec::as_slice).unwrap_or_default();
    let gone = before.iter().filter(is_alike).filter(|old| !wanted.contains(old)).count();
    let new = wanted.iter().filter(is_alike).find(|new| !before.contains(new)).filter(|_| gone == 1);
    if let Some((new, old)) = new.and_then(Json::as_object).zip(own.as_object()) {
        old.keys().filter(|key| !new.contains_key(*key)).for_each(|key| drop(table.remove(key)));
        update(table, old, new)?;
        *own = new.clone().into();
    }
    Ok(())
}

fn text(raw: Option<&RawString>) -> String {
    raw.and_then(RawString::as_str).unwrap_or_default().to_owned()
}

/// Takes out the comments of the elements that go: the one that ends a line on which nothing stays, and those directly
/// above that line, unless they also head the next.
fn drop_comments(list: &mut Array, stays: &[bool]) {
    // What stands before each comma, and after it. The last element may have no comma.
    let mut suffixes = Vec::from_iter(list.iter().map(|value| text(value.decor().suffix())));
    let mut prefixes = Vec::from_iter(list.iter().map(|value| text(value.decor().prefix())));
    prefixes.push(text(Some(list.trailing())));
    let (mut line_start, mut line_stays) = (0, false);
    for (at, (suffix, stays_itself)) in suffixes.iter_mut().zip(stays).enumerate() {
        line_stays |= stays_itself;
        let after = if suffix.contains('\n') { Some(suffix) } else { prefixes.get_mut(at + 1) };
        let Some((line_end, after)) = after.and_then(|after| Some((after.find(['\r', '\n'])?, after))) else {
            continue;
        };
        if !line_stays {
            after.replace_range(..line_end, "");
            let heads_next = at + 1 < stays.len() && after.matches('\n').count() == 1;
            if let Some(above) = prefixes.get_mut(line_start).filter(|_| !heads_next) {
                let mut lines = Vec::from_iter(above.split_inclusive('\n'));
                let indent = lines.pop_if(|last| !last.ends_with('\n')).unwrap_or_default();
                // The first line is the end of the one before.
                while lines.len() > 1 && lines.pop_if(|line| line.contains('#')).is_some() {}
                *above = lines.concat() + indent;
            }
        }
        (line_start, line_stays) = (at + 1, false);
    }
    list.set_trailing(prefixes.pop().unwrap_or_default());
    for (value, (prefix, suffix)) in list.iter_mut().zip(prefixes.into_iter().zip(suffixes)) {
        *value.decor_mut() = Decor::new(prefix, suffix);
    }
}

/// The elements that stay keep their order and their comments.
fn update_list(list: &mut Array, old: &[Json], wanted: &[Json]) {
    drop_comments(list, &Vec::from_iter(old.iter().map(|json| wanted.contains(json))));
    let indent =
        list.iter().filter_map(|value| Some(text(value.decor().prefix()).rsplit_once('\n')?.1.to_owned())).last();
    // What stands between two elements, or before the bracket, waits here for the next that is written.
    let (mut between, mut values) = (String::new(), Vec::new());
    let join = |between: &str, next: String| match between.rsplit_once('\n').filter(|_| between.contains('#')) {
        Some((comments, _)) if next.starts_with(['\r', '\n']) => format!("{comments}{next}"),
        Some((comments, _)) => format!("{comments}\n{next}"),
        // A comment that followed the element keeps the element's line.
        None if between.contains('\n') && next.trim_start_matches([' ', '\t']).starts_with('#') => {
            format!("{between}{}", next.trim_start())
        }
        None => next,
    };
    for (mut value, json) in list.iter().cloned().zip(old) {
        let (prefix, suffix) = (join(&between, text(value.decor().prefix())), text(value.decor().suffix()));
        between = match wanted.contains(json) {
            true => {
                value.decor_mut().set_prefix(
                    if values.is_empty() && !prefix.contains('\n') && old.first() != Some(json) { "" } else { &prefix },
                );
                value.decor_mut().set_suffix("");
                values.push(value);
                suffix
            }
            false if suffix.is_empty() && prefix.contains('\n') => prefix,
            false => {
                join(&prefix, suffix.clone()) + if suffix.contains('\n') || !prefix.contains('#') { "" } else { "\n" }
            }
        };
    }
    let mut trailing = Some(text(Some(list.trailing())))
        .filter(|own| !own.is_empty())
        .map_or(between.clone(), |own| join(&between, own));
    for mut value in wanted.iter().filter(|json| !old.contains(json)).filter_map(to_toml) {
        let prefix = match &indent {
            None if !trailing.contains('#') => if values.is_empty() { "" } else { " " }.into(),
            _ => {
                join(&std::mem::replace(&mut trailing, "\n".into()), format!("\n{}", indent.as_deref().unwrap_or("  ")))
            }
        };
        value.decor_mut().set_prefix(prefix);
        values.push(value);
    }
    list.clear();
    values.into_iter().for_each(|value| list.push_formatted(value));
    list.set_trailing(trailing);
}

fn to_toml(json: &Json) -> Option<Value> {
    Some(match json {
        Json::Null => return None,
        Json::Bool(flag) => (*flag).into(),
        Json::Number(number) => number.as_i64()?.into(),
        Json::String(text) => text.into(),
        Json::Array(values) => values.iter().map(to_toml).collect::<Option<Array>>()?.into(),
        Json::Object(fields) => {
            fields.iter().map(|(key, value)| Some((key, to_toml(value)?))).collect::<Option<InlineTable>>()?.into()
        }
    })
}
