//! `init --add`.

use serde_json::json;

use crate::support::{Lab, Mock, Project, Run};

const READERS: &str = "roles.reader = { groups = 'viewers', grant = 'read' }\n";

fn add(project: &Project, flags: &str) -> Run {
    project.run(&["init", "--add"].into_iter().chain(flags.split(' ')).collect::<Vec<_>>())
}

#[track_caller]
fn assert_refused(project: &Project, flags: &str, code: i32, part: &str) {
    let files = || ["scopegate.toml", "keys.toml"].map(|name| project.read(name));
    let (before, run) = (files(), add(project, flags));
    assert!(run.code == code && run.err.contains(part) && run.out.is_empty(), "{run:?}");
    assert_eq!(files(), before);
}

fn initialized(flags: &str) -> Project {
    let project = Project::empty();
    project.run(&["init"].into_iter().chain(flags.split(' ')).collect::<Vec<_>>()).ok();
    project
}

#[test]
fn the_first_api_keeps_its_callers_and_they_gain_nothing_at_the_second() {
    let (lab, second) = (Lab::new(&format!("{}{READERS}", Lab::ROUTES)), Mock::start());
    let token = lab.signer.token(json!({ "groups": ["viewers", "b-viewers"] }));
    let old = [lab.key("--user admin --role reader"), lab.key("--user bob --group viewers"), token];
    let mut key = String::new();
    let flags = format!("--name b --prefix /b --upstream {}", second.url);
    lab.until("keys-reloaded", || _ = lab.until("policy-reloaded", || key = add(&lab.project, &flags).ok()));

    for credential in &old {
        assert_eq!(lab.verdict(lab.call("GET /alerts").bearer(credential)), 200);
        assert_eq!(lab.verdict(lab.call("POST /alerts").bearer(credential)), 403);
    }
    assert_eq!(old.map(|credential| lab.call("GET /b/x").bearer(&credential).status()), [401, 403, 401]);
    assert_eq!(lab.verdict(lab.call("GET /alerts").bearer(&key)), 401);
    assert_eq!(lab.call("DELETE /b/x").bearer(&key).status(), 200);
    assert_eq!(second.lines(), ["DELETE /x"]);
}

#[test]
fn comments_line_ends_and_the_byte_order_mark_stay() {
    let project = initialized("--pack prometheus");
    let before = format!("\u{feff}{}# The end", project.read("scopegate.toml").replace('\n', "\r\n"));
    project.write("scopegate.toml", &before);
    let result = add(&project, "--pack alertmanager --prefix /am --json").json();
    assert!(result["api"] == "alertmanager" && result["key"].as_str().unwrap().starts_with("sgk_"));
    let after = project.read("scopegate.toml");
    assert!(after.replacen("accept = [\"keys\"]\r\n", "", 1).starts_with(&before), "{after}");
    assert_eq!(after.matches('\n').count(), after.matches("\r\n").count());

    add(&project, "--pack loki --host logs.example").ok();
    assert!(project.read("scopegate.toml").starts_with(&after));
    project.run(&["check", "--strict"]).ok();
}

#[test]
fn every_pack_can_come_second_and_be_followed_by_another() {
    for pack in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/packs")).unwrap() {
        let (project, file) = (initialized("--pack alerta --name first"), pack.unwrap().path());
        let pack = file.file_stem().unwrap().to_str().unwrap();
        add(&project, &format!("--pack {pack} --prefix /second")).ok();
        add(&project, "--prefix /second/and/third").ok();
        assert_eq!(project.errors(), [""; 0]);
        assert_eq!(project.read("scopegate.toml").matches("\"ALERTA_SECRET_KEY\"").count(), 1, "{pack}");
    }
}

#[test]
fn an_address_that_takes_a_path_from_another_api_is_refused() {
    let project = initialized("--pack prometheus");
    assert_refused(&project, "--pack loki", 2, "`--prefix /loki` or `--host loki.example`");
    for prefix in ["/api", "/API/v1/", "/api/v1/label/x", "/federate"] {
        assert_refused(&project, &format!("--prefix {prefix}"), 1, "would take paths from `prometheus`");
    }
    assert_refused(&project, "--prefix /", 1, "the same host and prefix");
    for host in ["localhost", "127.0.0.1", "[::1]"] {
        assert_refused(&project, &format!("--host {host}"), 1, "clients may reach `prometheus`");
    }
    add(&project, "--prefix /api/v9").ok();

    let project = initialized("--name all");
    assert_refused(&project, "--prefix /b", 1, "has the route `GET /{*path}`");
    add(&project, "--host b.example").ok();
    assert_refused(&project, "--name c --host b.example --prefix /c", 1, "would take paths from `api`");

    let project = Project::new(&format!("[apis.a]\nmode = 'shadow'\n{}", Lab::ROUTES));
    assert_refused(&project, "--prefix /b", 1, "in shadow mode");
}

#[test]
fn a_key_that_names_no_api_neither_stops_working_nor_gains_access() {
    let project = initialized("--pack prometheus");
    let keys = project.read("keys.toml");
    project.write("keys.toml", keys.replace("api = \"prometheus\"\n", ""));
    assert_refused(&project, "--prefix /b", 1, "would stop working at `prometheus`");

    project.write("keys.toml", keys).run(&["key", "create", "--user", "bob", "--group", "api-viewers"]).ok();
    assert_refused(&project, "--prefix /b", 1, "would gain access to `api`");
    // It has routes that any credential opens.
    assert_refused(&project, "--pack stackstorm --prefix /b", 1, "would gain access to `stackstorm`");
    add(&project, "--name other --prefix /b").ok();
    project.run(&["revoke", "user", "bob"]).ok();
    add(&project, "--prefix /c").ok();
}

#[test]
fn nothing_is_written_unless_the_result_is_valid() {
    assert_refused(&Project::empty(), "--prefix /b", 1, "without `--add`");
    let project = initialized("--pack prometheus");
    assert_refused(&project, "--pack prometheus --prefix /b", 1, "give the new one a `--name`");
    assert_refused(&project, "--prefix /b --upstream nowhere", 1, "this is not a URL");
    assert_refused(&project, "--prefix /b --listen 127.0.0.1:1", 2, "cannot be used with");
    project.write("scopegate.toml", project.read("scopegate.toml") + "nonsense = 1\n");
    assert_refused(&project, "--prefix /b", 1, "nonsense");
}

#[test]
fn without_keys_the_new_api_accepts_nobody() {
    let config = Lab::config("http://127.0.0.1:1", Lab::ROUTES).replace("[keys]\nfile = 'keys.toml'\n", "");
    let project = Project::new(&config.replace("jwks_file = 'jwks.json'", ""));
    let run = add(&project, "--prefix /b");
    assert!(run.err.contains("no key was made") && run.ok().is_empty());
    let config = project.read("scopegate.toml");
    assert!(config.contains("accept = [\"idp\"]\n") && config.contains("accept = []\n"), "{config}");
}

#[test]
fn several_at_once_all_arrive() {
    let project = initialized("--pack prometheus");
    let add_one = |name| add(&project, &format!("--name {name} --prefix /{name}")).ok();
    std::thread::scope(|scope| ["b", "c", "d"].into_iter().for_each(|name| _ = scope.spawn(move || add_one(name))));
    assert_eq!(project.read("scopegate.toml").matches("\nupstream = ").count(), 4);
    assert_eq!(project.errors(), [""; 0]);
}

#[test]
fn nothing_is_added_behind_an_ingress_that_chooses_the_upstream() {
    let project = initialized("--pack prometheus");
    let ingress = "[forward_auth]\nlisten = '127.0.0.1:0'\ndialect = 'nginx'\n";
    project.write("scopegate.toml", project.read("scopegate.toml") + ingress);
    assert_refused(&project, "--name wiki --host wiki.example", 1, "to the old upstream");
}

#[test]
fn the_keys_of_a_removed_api_do_not_open_a_new_one_of_its_name() {
    let (project, flags) = (initialized("--pack prometheus"), "--pack alertmanager --prefix /am");
    let before = project.read("scopegate.toml");
    let key = add(&project, flags).ok();
    project.write("scopegate.toml", before);
    assert_refused(&project, flags, 1, "an earlier API named `alertmanager`");
    project.run(&["key", "revoke", &key]).ok();
    add(&project, flags).ok();
}

#[test]
fn only_a_check_for_serving_fails_on_a_secret_or_a_folder_that_is_not_here() {
    let project = initialized("--pack prometheus");
    project.run(&["check", "--serve"]).ok();
    let config = project.read("scopegate.toml");
    for file in ["gone/audit.jsonl", "."] {
        let run = project.write("scopegate.toml", config.replace("audit.jsonl", file)).run(&["check", "--serve"]);
        assert!(run.code == 1 && run.err.contains("cannot write the audit file"), "{run:?}");
    }
    project.write("scopegate.toml", config);
    add(&project, "--pack alerta --prefix /alerta").ok();
    project.run(&["check"]).ok();
    let run = project.run(&["check", "--serve"]);
    assert!(run.code == 1 && run.err.contains("ALERTA_SECRET_KEY"), "{run:?}");
}
