//! A running gateway follows its files.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::support::{Gateway, Lab, Mock, Project, Signer};

fn lab() -> Lab {
    Lab::new(&format!("{}[apis.a.roles.r]\nusers = 'jdoe'\ngrant = 'read'\n", Lab::ROUTES))
}

#[test]
fn a_save_a_rename_and_a_signal_each_reload() {
    let lab = lab();
    let reads = || lab.verdict_for("GET /alerts", json!({}));
    let config = lab.project.read("scopegate.toml");
    lab.until("policy-reloaded", || {
        fs::write(lab.project.path("scopegate.toml"), config.replace("jdoe", "jane")).unwrap()
    });
    assert_eq!(reads(), 403);
    lab.edit("jane", "jdoe");
    assert_eq!(reads(), 200);
    let record = lab.until("policy-reloaded", || lab.process.signal("HUP"));
    assert_eq!(record["extra"]["policy"], record["extra"]["previous"]);
}

#[test]
fn a_config_map_is_followed_through_three_swaps() {
    let (project, upstream, signer) = (Project::empty(), Mock::start(), Signer::new("k"));
    let swap = |project: &Project, version: usize| {
        let config = Lab::config(
            &upstream.url,
            &format!("{}roles.r = {{ users = 'user{version}', grant = 'read' }}", Lab::ROUTES),
        );
        project.write(&format!("..{version}/scopegate.toml"), config);
        symlink(format!("..{version}"), project.path("..data_tmp")).unwrap();
        fs::rename(project.path("..data_tmp"), project.path("..data")).unwrap();
    };
    swap(project.write("jwks.json", signer.jwks()), 0);
    symlink("..data/scopegate.toml", project.path("scopegate.toml")).unwrap();
    let gateway = Gateway::start(project);
    for version in 1..=3 {
        gateway.until("policy-reloaded", || swap(&gateway.project, version));
        let reads = |user: usize| {
            gateway.call("GET /alerts").bearer(&signer.token(json!({ "sub": format!("user{user}") }))).status()
        };
        assert_eq!([reads(version - 1), reads(version)], [403, 200]);
    }
}

#[test]
fn an_empty_invalid_or_missing_file_leaves_the_last_good_policy() {
    let lab = lab();
    let good = lab.project.read("scopegate.toml");
    let key = lab.key("--user u --scope read");
    for (file, content, cause) in [
        ("scopegate.toml", Some(String::new()), "the file is empty"),
        ("scopegate.toml", Some(good.replace("grant", "gramt")), "scopegate.toml:20: unknown key `gramt`"),
        ("scopegate.toml", None, "cannot read"),
        ("keys.toml", Some(String::new()), "the last good key list"),
    ] {
        let record = lab.until("policy-reload-failed", || match content {
            Some(content) => _ = lab.project.write(file, content),
            None => fs::remove_file(lab.project.path(file)).unwrap(),
        });
        assert!(record["message"].as_str().unwrap().contains(cause) && lab.log().contains(cause), "{record}");
        assert_eq!(
            [lab.verdict_for("GET /alerts", json!({})), lab.verdict(lab.call("GET /alerts").bearer(&key))],
            [200, 200]
        );
    }
    lab.until("policy-reloaded", || _ = lab.project.write("scopegate.toml", good.replace("jdoe", "jane")));
    assert_eq!(lab.verdict_for("GET /alerts", json!({})), 403);
}

#[test]
fn a_file_that_the_config_names_is_followed_from_before_it_exists() {
    let lab = lab();
    let named = lab.project.read("scopegate.toml").replace("[apis.a]\n", "[apis.a]\nsecret = { file = 'token' }\n");
    lab.until("policy-reload-failed", || _ = lab.project.write("scopegate.toml", named));
    for secret in ["one", "two"] {
        lab.until("policy-reloaded", || _ = lab.project.write("token", format!("{secret}\n")));
        lab.call("GET /alerts").bearer(&lab.signer.token(json!({}))).send();
        assert_eq!(lab.upstream.only().header("authorization"), format!("Bearer {secret}"));
    }
}

#[test]
fn a_reload_says_what_changed() {
    let lab = Lab::new("roles.kept.grant = 'x'\nroles.old.grant = 'x'\nroles.r = { users = ['a', 'b'], grant = 'x' }");
    let record = lab.edit(
        "roles.old.grant = 'x'\nroles.r = { users = ['a', 'b'], grant = 'x' }",
        "roles.new.grant = 'x'\nroles.r = { users = 'a', groups = 'g', grant = 'y' }",
    );
    let expected = "a: roles added: new; a: roles changed: r; a: roles removed: old; a: assignments added: group g in r; a: assignments removed: user b in r";
    assert!(record["message"].as_str().unwrap().ends_with(expected) && lab.log().contains(expected), "{record}");
    assert_eq!(
        record["extra"]["changes"][1],
        json!({ "api": "a", "kind": "roles", "change": "changed", "count": 1, "names": ["r"] })
    );
}

#[test]
fn reloads_under_load_drop_nothing_and_each_request_has_one_version() {
    let lab = Lab::with(
        Mock::start(),
        "routes = { match = 'POST /x', require = 'p0' }\nroles.r = { users = 'jdoe', grant = 'p0' }",
        |config| config,
    );
    let (token, done) = (lab.signer.token(json!({})), AtomicBool::new(false));
    let served: usize = std::thread::scope(|scope| {
        let client = || {
            (0..20_000)
                .take_while(|_| !done.load(Ordering::Relaxed))
                .inspect(|_| assert_eq!(lab.call("POST /x").bearer(&token).status(), 200))
                .count()
        };
        let clients = [scope.spawn(client), scope.spawn(client)];
        for version in 1..=4 {
            let config =
                lab.project.read("scopegate.toml").replace(&format!("'p{}'", version - 1), &format!("'p{version}'"));
            lab.project.write("scopegate.toml", config);
            crate::support::eventually("the reload", || lab.log().matches("reloaded: policy").count() == version);
        }
        done.store(true, Ordering::Relaxed);
        clients.map(|client| client.join().unwrap()).iter().sum()
    });
    assert_eq!(lab.upstream.take().len(), served);
    let records = lab.records().into_iter().filter(|record| record["event"] == "request-allowed");
    let pairs: std::collections::BTreeSet<_> = records
        .map(|record| (record["extra"]["policy"].to_string(), record["extra"]["permission"].to_string()))
        .collect();
    let versions: std::collections::BTreeSet<_> = pairs.iter().map(|(version, _)| version).collect();
    assert!(versions.len() > 1 && versions.len() == pairs.len(), "{pairs:?}");
}
