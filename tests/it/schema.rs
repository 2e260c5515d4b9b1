//! The JSON Schema of the config has the keys, types and choices that the loader has.
//!
//! The loader lists a table's keys when it meets an unknown one, and a key's choices when it meets a wrong one. So a
//! config is made for each place in the schema, with such a mistake there.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::Project;

const NONSENSE: &str = "zzzzzzzzzzzz";

/// A place in the schema, and the smallest config that leads there, with `HERE` for the value.
struct Spot<'a> {
    schema: &'a Value,
    config: String,
}

#[test]
fn every_table_has_the_loaders_keys_and_types() {
    let schema = printed();
    let tables: Vec<_> = spots(&schema).into_iter().filter(|spot| spot.schema["properties"].is_object()).collect();
    assert!(tables.len() > 30);
    for table in tables {
        let keys = table.schema["properties"].as_object().unwrap();
        assert_eq!(table.schema["additionalProperties"], false, "{}", table.config);
        let fields: Vec<_> = keys.iter().map(|(key, value)| format!("{key} = {}", sample(&schema, value))).collect();
        let errors = table.errors(&format!("{{ {NONSENSE} = 1, {} }}", fields.join(", ")));
        let mistyped: Vec<_> = errors.iter().filter(|error| error.contains(", not this ")).collect();
        assert_eq!(mistyped, [""; 0], "{}", table.config);
        assert_eq!(listed(&errors, "the keys here are "), keys.keys().cloned().collect(), "{}", table.config);
    }
}

#[test]
fn every_choice_has_the_loaders_words() {
    let schema = printed();
    let choices: Vec<_> = spots(&schema).into_iter().filter(|spot| spot.schema["enum"].is_array()).collect();
    assert!(choices.len() > 8);
    for choice in choices {
        let errors = choice.errors(&format!("'{NONSENSE}'"));
        assert_eq!(listed(&errors, "it is one of "), words(&choice.schema["enum"]), "{}", choice.config);
    }

    let api = &schema["definitions"]["api"]["properties"];
    let errors = |api: &str| Project::new(&format!("[apis.a]\n{api}")).errors();
    let formats = api["import"]["anyOf"].as_array().unwrap().iter().map(|one| &one["properties"]["format"]["const"]);
    let formats = words(&formats.cloned().collect());
    assert_eq!(listed(&errors(&format!("import.format = '{NONSENSE}'")), "it is one of "), formats);
    assert_eq!(listed(&errors(&format!("pack = '{NONSENSE}'")), "or one of "), words(&api["pack"]["examples"]));
}

impl Spot<'_> {
    fn errors(&self, value: &str) -> Vec<String> {
        let root: toml::Table = format!("root = {}", self.config.replace("HERE", value)).parse().unwrap();
        Project::new(&toml::to_string(&root["root"]).unwrap()).errors()
    }
}

fn printed() -> Value {
    Project::empty().run(&["schema"]).json()
}

/// Every place, with each definition at the first that refers to it.
fn spots(root: &Value) -> Vec<Spot<'_>> {
    let (mut left, mut all, mut followed) = (vec![Spot { schema: root, config: "HERE".into() }], vec![], vec![]);
    while let Some(Spot { schema, config }) = left.pop() {
        let mut visit = |schema, around: &str| left.push(Spot { schema, config: config.replace("HERE", around) });
        if let Some(name) = schema["$ref"].as_str().filter(|name| !followed.contains(name)) {
            followed.push(name);
            visit(root.pointer(&name[1..]).unwrap(), "HERE");
        }
        for other in ["anyOf", "allOf"].into_iter().filter_map(|key| schema[key].as_array()).flatten() {
            visit(other, "HERE");
        }
        for (key, around) in [("items", "[HERE]"), ("additionalProperties", "{ name = HERE }")] {
            schema.get(key).filter(|inner| inner.is_object()).into_iter().for_each(|inner| visit(inner, around));
        }
        for (key, inner) in schema["properties"].as_object().into_iter().flatten() {
            let others = words(&schema["required"]).into_iter().filter(|other| other != key);
            let field = |other: String| format!("{other} = {}, ", sample(root, &schema["properties"][&other]));
            let others: String = others.map(field).collect();
            visit(inner, &format!("{{ {others}{key} = HERE }}"));
        }
        all.push(Spot { schema, config });
    }
    all
}

/// A value in TOML, of the first type that the schema allows.
fn sample(root: &Value, schema: &Value) -> String {
    let target = schema["$ref"].as_str().and_then(|name| root.pointer(&name[1..]));
    if let Some(inner) = target.or(schema["anyOf"].get(0)).or(schema["allOf"].get(0)) {
        return sample(root, inner);
    }
    let given = schema.get("const").or(schema["enum"].get(0)).or(schema["examples"].get(0));
    let of_type = || match schema["type"].get(0).unwrap_or(&schema["type"]).as_str().unwrap() {
        "string" => json!("x"),
        "boolean" => json!(true),
        "integer" => json!(1),
        "array" => json!([]),
        _ => json!({}),
    };
    given.cloned().unwrap_or_else(of_type).to_string()
}

fn words(list: &Value) -> BTreeSet<String> {
    list.as_array().into_iter().flatten().map(|word| word.as_str().unwrap().into()).collect()
}

/// The words after `lead`, in the error about the nonsense.
#[track_caller]
fn listed(errors: &[String], lead: &str) -> BTreeSet<String> {
    let list = errors.iter().filter(|error| error.contains(NONSENSE)).find_map(|error| error.split_once(lead));
    let (_, list) = list.unwrap_or_else(|| panic!("no error has `{lead}`: {errors:#?}"));
    list.trim_end_matches(')').split(", ").map(String::from).collect()
}
