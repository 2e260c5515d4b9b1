//! Tokens and users that are shut out through the key file. Those of keys are in `api_keys`.

use http_body_util::BodyExt;
use serde_json::{Value, json};

use crate::support::{Gateway, Lab, Mock, Project, RUNTIME, now, streamed};

fn lab() -> Lab {
    Lab::new(&format!("{}roles.r = {{ everyone = true, grant = 'read' }}", Lab::ROUTES))
}

/// Runs `revoke`, and waits for the gateway to load the outcome.
fn revoke(lab: &Lab, args: &[&str]) {
    lab.until("keys-reloaded", || _ = lab.project.run(&[&["revoke"], args].concat()).ok());
}

fn reads(lab: &Lab, claims: Value) -> u16 {
    lab.verdict_for("GET /alerts", claims)
}

fn reads_with(lab: &Lab, credential: &str) -> u16 {
    lab.verdict(lab.call("GET /alerts").bearer(credential))
}

fn listed(project: &Project) -> Vec<String> {
    let all = project.run(&["revoke", "list", "--json"]).json();
    all.as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap().into()).collect()
}

fn seconds_ago(seconds: i64) -> String {
    jiff::Timestamp::from_second(now() - seconds).unwrap().to_string()
}

#[test]
fn a_token_is_refused_by_its_id_though_cached_and_after_a_restart() {
    let lab = lab();
    let [leaked, other] = ["t-1", "T-1"].map(|id| lab.signer.token(json!({ "jti": id })));
    assert_eq!(reads_with(&lab, &leaked), 200);
    revoke(&lab, &["token", "t-1"]);
    assert_eq!([reads_with(&lab, &leaked), reads_with(&lab, &other), reads(&lab, json!({}))], [401, 200, 200]);
    assert_eq!(lab.record(|record| record["event"] == "token-revoked")["resource"]["id"], "t-1");
    let refusal = lab.record(|record| record["event"] == "authentication-failed");
    assert!(refusal["extra"]["reason"].as_str().unwrap().contains("revoked"), "{refusal}");

    drop(lab.gateway.process);
    let lab = Lab { gateway: Gateway::start(lab.gateway.project), ..lab };
    assert_eq!([reads_with(&lab, &leaked), reads_with(&lab, &other)], [401, 200]);
}

#[test]
fn a_user_is_refused_with_every_credential_and_in_every_spelling() {
    let lab = lab();
    let [key, others] = ["--user jdoe@corp", "--user jane"].map(|flags| lab.key(flags));
    revoke(&lab, &["user", " JDoe@Corp "]);
    for name in ["jdoe@corp", "JDOE@CORP", "CORP\\jdoe"] {
        assert_eq!(reads(&lab, json!({ "sub": name, "iat": now() + 30 })), 401, "{name}");
    }
    assert_eq!([reads_with(&lab, &key), reads_with(&lab, &others), reads(&lab, json!({}))], [401, 200, 200]);
    assert_eq!(listed(&lab.project), ["JDoe@Corp"]);
    assert_eq!(lab.record(|record| record["event"] == "user-revoked")["resource"]["id"], "JDoe@Corp");
}

#[test]
fn a_lift_lets_in_only_credentials_that_were_issued_after_it() {
    let lab = lab();
    let older_key = lab.key("--user jdoe");
    let revocation = format!("[[revocations]]\nkind = 'user'\nname = 'jdoe'\nat = '{}'\n", seconds_ago(600));
    lab.until("keys-reloaded", || _ = lab.project.write("keys.toml", lab.project.read("keys.toml") + &revocation));
    let mut made = None;
    lab.until("keys-reloaded", || made = Some(lab.project.run(&["key", "create", "--user", "jdoe"])));
    let made = made.unwrap();
    assert!(made.err.contains("this key will never work"), "{made:?}");

    revoke(&lab, &["lift", "JDOE"]);
    let issued = [json!(now()), json!(now() - 300), json!(now() - 900), json!(null)];
    assert_eq!(issued.map(|time| reads(&lab, json!({ "iat": time }))), [200, 401, 401, 401]);
    let keys = [older_key, made.ok(), lab.key("--user jdoe")];
    assert_eq!(keys.map(|key| reads_with(&lab, &key)), [401, 401, 200]);
    assert_eq!(reads(&lab, json!({ "sub": "jane" })), 200);
    assert!(listed(&lab.project).is_empty());
    lab.record(|record| record["event"] == "user-restored");

    revoke(&lab, &["user", "jdoe"]);
    assert_eq!(reads(&lab, json!({ "iat": now() + 30 })), 401);
}

#[test]
fn a_lift_does_not_undo_another_revocation_whatever_the_clocks_said() {
    let lab = lab();
    let entry = |at: &str, more: &str| format!("[[revocations]]\nkind = 'user'\nname = 'jdoe'\nat = '{at}'\n{more}\n");
    let (at, lifted) = (seconds_ago(600), format!("lifted = '{}'", seconds_ago(300)));
    let file = format!("version = 1\n{}{}", entry(&at, ""), entry(&at, &lifted));
    for (more, status) in [(String::new(), 200), (entry(&seconds_ago(900), ""), 401)] {
        lab.until("keys-reloaded", || _ = lab.project.write("keys.toml", format!("{file}{more}")));
        assert_eq!(reads(&lab, json!({ "iat": now() })), status);
    }
}

#[test]
fn a_tokens_revocation_outlasts_its_leeway_and_is_then_forgotten() {
    let lab = lab();
    let expired = |id| json!({ "jti": id, "exp": now() - 1 });
    let entry = |id, age| {
        format!("[[revocations]]\nkind = 'token'\nname = '{id}'\nat = '{0}'\nuntil = '{0}'\n", seconds_ago(age))
    };
    let file = format!("version = 1\n{}{}", entry("recent", 1), entry("ancient", 2 * 86_400));
    lab.until("keys-reloaded", || _ = lab.project.write("keys.toml", file));
    revoke(&lab, &["token", "next", "--until", "1h"]);
    assert_eq!(["recent", "next", "other"].map(|id| reads(&lab, expired(id))), [401, 401, 200]);
    assert_eq!(listed(&lab.project), ["recent", "next"]);
    assert!(!lab.project.read("keys.toml").contains("ancient"));
}

#[test]
fn a_revocation_ends_an_open_stream() {
    let feeds = std::sync::Mutex::new(Vec::new());
    let upstream = Mock::answering(move |_| {
        let (feed, answer) = streamed("text/event-stream");
        feeds.lock().unwrap().push(feed);
        answer
    });
    let lab = Lab::with(upstream, Lab::ROUTES, |config| config);
    for args in [["token", "t-1"], ["user", "jdoe"]] {
        let token = lab.signer.token(json!({ "jti": args[1], "scope": "read" }));
        let mut stream = lab.call("GET /alerts").bearer(&token).open();
        assert_eq!(stream.status(), 200);
        revoke(&lab, &args);
        let wait = std::time::Duration::from_secs(30);
        let end = RUNTIME.block_on(async { tokio::time::timeout(wait, stream.frame()).await });
        assert!(end.unwrap().unwrap().is_err());
    }
}

#[test]
fn neither_a_broken_config_nor_a_lost_key_file_lets_a_user_back_in() {
    let lab = lab();
    let broken = lab.project.read("scopegate.toml").replace("grant", "gramt");
    lab.until("policy-reload-failed", || _ = lab.project.write("scopegate.toml", broken));
    revoke(&lab, &["user", "jdoe"]);
    assert!(lab.project.run(&["revoke", "list"]).err.contains("the config has errors"));
    let misspelt = lab.project.read("keys.toml").replace("\"user\"", "\"usr\"");
    lab.until("policy-reload-failed", || _ = lab.project.write("keys.toml", misspelt));
    assert_eq!(reads(&lab, json!({})), 401);
    lab.until("policy-reload-failed", || std::fs::remove_file(lab.project.path("keys.toml")).unwrap());
    lab.until("policy-reload-failed", || lab.process.signal("HUP"));
    assert_eq!([reads(&lab, json!({})), reads(&lab, json!({ "sub": "jane" }))], [401, 200]);
}

#[test]
fn what_would_revoke_nothing_is_refused_and_no_secret_is_written_down() {
    let lab = lab();
    let (key, token) = (lab.key("--user u"), lab.signer.token(json!({ "jti": "t-1" })));
    let key_id = lab.project.run(&["key", "list", "--json"]).json()[0]["id"].as_str().unwrap().to_owned();
    for (args, code, advice) in [
        (["token", &token], 2, "give its `jti`"),
        (["token", &key], 2, "key revoke"),
        (["token", &key_id], 2, "key revoke"),
        (["token", "client.crt"], 2, "--certificate"),
        (["token", ""], 2, "empty"),
        (["user", " "], 2, "empty"),
        (["lift", "jdoe"], 1, "is not revoked"),
    ] {
        let run = lab.project.run(&["revoke", args[0], args[1]]);
        assert!(run.code == code && run.err.contains(advice), "{args:?}: {run:?}");
    }
    assert!(listed(&lab.project).is_empty());
    assert!([key, token].iter().all(|secret| !lab.project.read("audit.jsonl").contains(secret)));

    let run = Project::new("[apis.a]").run(&["revoke", "user", "jdoe"]);
    assert!(run.code == 1 && run.err.contains("add `[keys]`"), "{run:?}");
}

#[test]
fn a_sound_config_gives_no_warning_though_its_secrets_are_not_at_hand() {
    let project = Project::new(
        "keys.file = 'keys.toml'\naudit.file = 'audit.jsonl'
        [jwt.idp]\nissuer = 'https://idp.example'\naudience = 'a'\njwks_file = 'absent.json'
        [apis.a]\npack = 'alerta'\nupstream = 'http://upstream.example'\nsecret = { env = 'SCOPEGATE_TEST_UNSET' }",
    );
    let run = project.run(&["revoke", "user", "jdoe"]);
    assert_eq!((run.code, run.err.as_str()), (0, ""));
}

#[test]
fn a_token_whose_id_is_a_number_can_be_revoked() {
    let lab = lab();
    revoke(&lab, &["token", "4711"]);
    assert_eq!([4711, 4712].map(|id| reads(&lab, json!({ "jti": id }))), [401, 200]);
}

#[test]
fn one_lift_ends_all_revocations_of_a_user_with_one_record() {
    let lab = lab();
    ["jdoe", "JDoe", "jdoe"].into_iter().for_each(|name| revoke(&lab, &["user", name]));
    assert!(lab.log().contains("; users and tokens revoked or restored: 1"), "{}", lab.log());
    revoke(&lab, &["lift", "jdoe"]);
    assert_eq!(reads(&lab, json!({ "iat": now() })), 200);
    assert_eq!(lab.records().iter().filter(|record| record["event"] == "user-restored").count(), 1);
}
