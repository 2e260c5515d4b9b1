//! `explain --token`.

use jsonwebtoken::Algorithm::HS256;
use serde_json::{Value, json};

use super::lab_with;
use crate::docs::{Page, examples, fits};
use crate::support::{Lab, Mock, Project, Run, Signer, json_reply, now};

const POLICY: &str = "roles.reader = { groups = 'noc', grant = 'read' }
roles.writer = { claims = { department = 'ops' }, grant = 'write' }
roles.outsider = { groups = 'contractors', refuse = 'write' }
";

/// Also checks that no part of the input is printed.
#[track_caller]
fn explain(project: &Project, input: &str, words: &[&str]) -> Run {
    let run = project.run_with_input(&[&["explain", "--token"], words].concat(), input);
    let printed = format!("{}{}", run.out, run.err).to_lowercase();
    let mut parts = input.split(['.', ' ', '\n', '"']).filter(|part| part.len() > 16);
    assert!(!parts.any(|part| printed.contains(&part.to_lowercase())), "{run:?}");
    run
}

fn report(project: &Project, input: &str) -> Value {
    explain(project, input, &["--json"]).json()
}

#[test]
fn it_gives_the_proxys_verdict_and_the_cause() {
    let lab = lab_with("", POLICY);
    let (key, ended) = (lab.key("--user bot --group noc"), lab.key("--user bot --group noc"));
    lab.until("keys-reloaded", || _ = lab.project.run(&["key", "revoke", &ended]).ok());
    lab.until("keys-reloaded", || _ = lab.project.run(&["revoke", "user", "gone"]).ok());
    let with = |name: &str, value: Value| lab.signer.token(json!({ "groups": ["noc"], name: value }));
    for (token, status, cause) in [
        (with("sub", json!("jdoe")), 200, "allow: "),
        (key, 200, "user     bot"),
        (ended, 401, "revoked"),
        (with("groups", json!(["sales"])), 403, "holds    no role"),
        (with("sub", json!("gone")), 401, "the user's credentials are revoked"),
        (with("sub", Value::Null), 401, "lacks the claim that names its user"),
        (with("exp", json!(now() - 600)), 401, "has expired"),
        (with("aud", json!("account")), 401, r#"it names "account", and `idp` takes ["monitoring"]"#),
        (with("iss", json!("https://idp.example/")), 401, "not exactly the `issuer`"),
        (with("typ", json!("ID")), 401, "is an ID token"),
        (with("cnf", json!({ "jkt": "x" })), 401, "bound to a key"),
        (Signer::new("k1").token(json!({ "groups": ["noc"] })), 401, "not signed by a key of its issuer"),
        ("an-opaque-token-that-no-source-knows".into(), 401, "not a known key or a valid token"),
    ] {
        assert_eq!(lab.verdict(lab.call("GET /alerts").bearer(&token)), status, "{cause}");
        let run = explain(&lab.project, &token, &["GET", "/alerts"]);
        assert!(run.out.contains(cause) && run.code == i32::from(status != 200), "{cause}: {run:?}");
        assert_eq!(run.out.starts_with("refused with 401"), status == 401, "{run:?}");
        assert_eq!(explain(&lab.project, &token, &[]).code, i32::from(status == 401), "{cause}");
    }
}

#[test]
fn it_shows_the_caller_and_what_is_missing() {
    let lab = lab_with("claims.roles = 'roles'", POLICY);
    let claims = json!({ "groups": ["noc"], "roles": ["x"], "scope": "openid", "department": "it", "pin": "MARKED" });
    let whole = report(&lab.project, &lab.signer.token(claims));
    assert_eq!(
        ["accepted", "source", "user", "groups", "listed_roles", "scopes", "missing"]
            .map(|name| whole[name].to_string()),
        ["true", r#""idp""#, r#""jdoe""#, r#"["noc"]"#, r#"["x"]"#, r#"["openid"]"#, "[]"]
    );
    assert_eq!(whole["roles"][0]["name"], "reader");
    assert!(whole.to_string().contains("pin") && !whole.to_string().contains("MARKED"));

    let bare = explain(&lab.project, &lab.signer.token(json!({ "sub": "a\u{1b}[2J\nb", "roles": [] })), &[]).ok();
    for part in ["no claim `groups`", "no claim `department`, which the policy reads", "role `outsider` limits"] {
        assert!(bare.contains(part), "{part}: {bare}");
    }
    assert!(!bare.contains('\u{1b}') && !bare.contains("\nb"), "{bare}");

    let forged = Signer::new("k1").token(json!({ "groups": ["noc"] }));
    assert!(explain(&lab.project, &forged, &[]).out.contains("none of it counts"));
    assert_eq!(report(&lab.project, &forged)["accepted"], false);
}

#[test]
fn it_takes_a_token_as_it_is_pasted_and_repeats_no_bad_input() {
    let lab = lab_with("", POLICY);
    let token = lab.signer.token(json!({}));
    for form in ["@\n", "Bearer @\r\n", "\u{feff} bearer  @ \n\n", "Authorization: Bearer @", "\"@\"\n", "'Bearer @'"] {
        assert_eq!(report(&lab.project, &form.replace('@', &token))["accepted"], true, "{form}");
    }
    for (form, complaint) in [
        ("\n", "is empty"),
        ("Bearer \n", "one token"),
        ("@\n@\n", "one token"),
        ("Basic @", "one token"),
        ("@\u{0}", "one token"),
        (r#"{"access_token": "@"}"#, "jq -r .access_token"),
    ] {
        let run = explain(&lab.project, &form.replace('@', &token), &[]);
        assert!(run.code == 2 && run.err.contains(complaint), "{form}: {run:?}");
    }
    for words in [&[&token, "/alerts"][..], &["GET", "/alerts", &token], &["Bearer", &token], &[&token]] {
        assert_eq!(explain(&lab.project, &token, words).code, 2);
    }
    let run = lab.project.run(&["explain", &format!("--token={token}")]);
    assert!(run.code == 2 && run.err.contains("standard input") && !run.err.contains(&token), "{run:?}");
}

#[test]
fn it_fetches_keys_and_says_what_it_could_not_check() {
    let signer = Signer::new("k");
    let keys = json!({ "keys": [signer.jwk()] });
    let issuer = Mock::answering(move |seen| json_reply(if seen.line == "GET /keys" { 200 } else { 500 }, &keys));
    let project =
        |keys: &str| Project::new(&Lab::config(&issuer.url, Lab::ROUTES).replace("jwks_file = 'jwks.json'", keys));
    let token = signer.token(json!({}));
    let fetching = project(&format!("jwks_url = '{}/keys'", issuer.url));
    assert_eq!(report(&fetching, &token)["accepted"], true);
    fetching.write("keys.toml", "[[damaged");
    assert!(report(&fetching, &token)["open"][0].as_str().unwrap().contains("revocations"));
    assert_eq!(report(&fetching, "sgk_0123456789abcdef0123456789abcdef")["status"], 503);

    let down = explain(&project(&format!("jwks_url = '{}/down'", issuer.url)), &token, &[]);
    assert!(down.out.starts_with("refused with 503") && down.err.contains("answered 500"), "{down:?}");
    let token = Signer::with_secret(&"s".repeat(32), HS256).token(json!({}));
    let unset = explain(&project("secret = { env = 'NOT_SET_HERE' }"), &token, &[]);
    assert!(unset.code == 1 && unset.err.contains("`NOT_SET_HERE` is not set"), "{unset:?}");
}

#[test]
fn it_prints_what_the_manual_shows() {
    let (project, signer) = super::recipes::project("keycloak", "http://127.0.0.1:9090");
    let mut claims = super::recipes::keycloak_claims();
    claims["aud"] = json!("account");
    let page = Page::read(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/guides/providers.md").into());
    let mut all = page.blocks.iter().flat_map(|(_, text)| examples(text));
    let (_, shown) = all.find(|(command, _)| command.ends_with("scopegate explain --token")).unwrap();
    let printed = explain(&project, &signer.token(claims), &[]).out;
    assert!(fits(shown, &printed), "{printed}");
}

#[test]
fn a_record_is_explained_with_the_cause_that_was_recorded() {
    let lab = lab_with("claims.roles = 'roles'", &format!("{POLICY}roles.own = {{ users = 'jdoe', grant = 'write' }}"));
    for (claims, cause) in [
        (json!({ "roles": [] }), "the token has no claim for its groups"),
        (json!({ "roles": [], "groups": { "a": 1 } }), "group overage"),
        (json!({ "groups": [] }), "the token has no claim for its roles"),
        (json!({ "groups": [], "roles": { "a": 1 } }), "the token's roles are unreadable"),
    ] {
        let record = lab.record_of(&lab.call("POST /alerts").bearer(&lab.signer.token(claims)).send());
        let said = lab.project.run(&["explain", record["id"].as_str().unwrap()]).out;
        let (then, now) = said.split_once("Under the current policy").unwrap_or_else(|| panic!("{said}"));
        assert!(then.contains(cause) && now.contains(cause), "{cause}: {said}");
    }
}
