//! Every example config passes the JSON Schema in a real validator, and mistakes do not.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::real::program;
use crate::support::{Project, Run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn validate(project: &Project, args: &[impl AsRef<std::ffi::OsStr>]) -> Run {
    project.write("schema.json", project.run(&["schema"]).ok());
    let mut command = program("schema", "check-jsonschema");
    command.current_dir(project.path("")).args(args);
    Run::of(command, "")
}

fn files_below(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_below(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// The configs in a file. A pack becomes the table of an API, which takes the same keys.
fn configs(path: &Path) -> Vec<String> {
    let text = || fs::read_to_string(path).unwrap();
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("md") => {
            let text = text();
            let blocks = text.split("\n```").filter_map(|block| block.split_once('\n'));
            let blocks = blocks.filter(|(language, _)| ["toml", "toml scopegate.toml"].contains(language));
            blocks.map(|(_, config)| config.into()).collect()
        }
        Some("toml") => {
            let mut table: toml::Table = text().parse().unwrap();
            if table.contains_key("routes") {
                table.retain(|key, _| !["version", "covers", "init"].contains(&key));
                return vec![toml::to_string(&serde_json::json!({ "apis": { "a": table } })).unwrap()];
            }
            table.contains_key("apis").then(text).into_iter().collect()
        }
        _ => Vec::new(),
    }
}

#[test]
#[ignore = "needs tests/real/install-schema.sh"]
fn every_example_passes() {
    let (project, mut args) = (Project::empty(), vec!["--schemafile".to_owned(), "schema.json".into()]);
    for path in ["README.md", "config", "deploy", "docs"].iter().flat_map(|top| files_below(Path::new(ROOT).join(top)))
    {
        let name = path.strip_prefix(ROOT).unwrap().display().to_string();
        for (at, config) in configs(&path).into_iter().enumerate() {
            args.push(format!("{name}.{at}.toml"));
            project.write(args.last().unwrap(), config);
        }
    }
    project.run(&["init", "--pack", "alerta"]).ok();
    args.push("scopegate.toml".into());
    assert!(args.len() > 40);
    validate(&project, &args).ok();
    validate(&project, &["--check-metaschema", "schema.json"]).ok();
}

#[test]
#[ignore = "needs tests/real/install-schema.sh"]
fn mistakes_fail() {
    let (project, mut args) = (Project::empty(), vec!["--schemafile".to_owned(), "schema.json".into()]);
    let mistakes = [
        "roles.r.refuses = 'admin'",
        "mode = 'off'",
        "secret = { env = 'A', file = 'b' }",
        "routes = [{ require = 'read' }]",
        "routes = [{ match = 'GET /', public = 'yes' }]",
        "import = { format = 'alerta', path = 'a', users = 'b' }",
    ];
    for (at, mistake) in mistakes.iter().enumerate() {
        args.push(format!("mistake-{at}.toml"));
        project.write(args.last().unwrap(), format!("[apis.a]\n{mistake}"));
    }
    let run = validate(&project, &args);
    assert_eq!(run.code, 1);
    for file in &args[2..] {
        assert!(run.out.contains(&format!("{file}::$.apis.a")), "{file} passed: {}", run.out);
    }
}
