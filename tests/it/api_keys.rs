//! The gateway's own keys, from the command line to a running gateway.

use std::collections::BTreeSet;

use base64::Engine;
use serde_json::json;

use crate::support::{Lab, Project, eventually};

const KEYS_ONLY: &str = "keys.file = 'keys.toml'\n[apis.a]\nroutes = { match = 'GET /x', require = 'read' }\n";

fn ids(project: &Project) -> Vec<String> {
    project
        .run(&["key", "list", "--json"])
        .json()
        .as_array()
        .unwrap()
        .iter()
        .map(|key| key["id"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_key_works_in_every_carrier_until_it_is_revoked() {
    let lab = Lab::new(Lab::ROUTES);
    let key = lab.key("--user ci --scope read");
    let basic = format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("anyone:{key}")));
    for (name, value) in [
        ("authorization", format!("Bearer {key}")),
        ("authorization", format!("Key {key}")),
        ("authorization", basic),
        ("x-api-key", key.clone()),
    ] {
        assert_eq!(
            ["GET /alerts", "POST /alerts"].map(|line| lab.verdict(lab.call(line).header(name, &value))),
            [200, 403]
        );
    }
    let [id] = <[String; 1]>::try_from(ids(&lab.project)).unwrap();
    assert_eq!(
        [&id, &key[..key.len() - 1]].map(|wrong| lab.verdict(lab.call("GET /alerts").bearer(wrong))),
        [401, 401]
    );

    lab.until("keys-reloaded", || _ = lab.project.run(&["key", "revoke", &id]).ok());
    assert_eq!(lab.verdict(lab.call("GET /alerts").bearer(&key)), 401);
    assert_eq!(ids(&lab.project), [""; 0]);
    assert_eq!(lab.project.run(&["key", "revoke", "nonsense"]).code, 1);
    for event in ["apikey-created", "apikey-deleted"] {
        let records: Vec<_> = lab.records().into_iter().filter(|record| record["event"] == event).collect();
        assert_eq!((records.len(), &records[0]["resource"]), (1, &json!({ "id": id, "type": "apikey" })));
    }
    assert!(!(lab.project.read("keys.toml") + &lab.project.read("audit.jsonl") + &lab.log()).contains(&key[4..]));
}

#[test]
fn a_key_expires() {
    let lab = Lab::new(Lab::ROUTES);
    let (brief, lasting) =
        (lab.key("--user u --scope read --expires 1s"), lab.key("--user u --scope read --expires 90d"));
    eventually("the key expires", || {
        lab.call("GET /alerts").bearer(&brief).send().body.contains("the key has expired")
    });
    assert_eq!(lab.call("GET /alerts").bearer(&lasting).status(), 200);
    assert_eq!(
        ["soon", "-1d", "2001-01-01"]
            .map(|when| lab.project.run(&["key", "create", "--user", "u", &format!("--expires={when}")]).code),
        [2; 3]
    );
}

#[test]
fn a_key_with_only_scopes_gains_nothing_from_its_users_name_but_keeps_the_limits() {
    let lab = Lab::new(&format!(
        "{}roles.boss = {{ users = 'boss', grant = '*' }}\nroles.out = {{ users = 'gone', refuse = '*' }}",
        Lab::ROUTES
    ));
    let both = |flags| {
        let key = lab.key(flags);
        ["GET /alerts", "POST /alerts"].map(|line| lab.verdict(lab.call(line).bearer(&key)))
    };
    assert_eq!(
        [both("--user boss"), both("--user boss --scope read"), both("--user gone --scope read")],
        [[200, 200], [200, 403], [403, 403]]
    );
}

#[test]
fn one_apis_admin_is_not_anothers() {
    let table = "accept = 'keys'\nroles.admin.grant = '*'\nroutes = { match = 'GET /x', require = 'read' }\n";
    let lab = Lab::new(&format!("prefix = '/a'\n{table}"));
    let early = lab.key("--user u --role admin");
    lab.edit("[apis.a]", &format!("[apis.b]\nupstream = '{}'\nprefix = '/b'\n{table}[apis.a]", lab.upstream.url));
    assert_eq!(lab.project.run(&["key", "create", "--user", "u", "--role", "admin"]).code, 2);
    let both = |key: &str| ["GET /a/x", "GET /b/x"].map(|line| lab.verdict(lab.call(line).bearer(key)));
    assert_eq!([both(&early), both(&lab.key("--user u --role admin --api b"))], [[200, 401], [401, 200]]);

    lab.until("keys-reloaded", || {
        _ = lab.project.write("keys.toml", lab.project.read("keys.toml").replace("api = \"a\"\n", ""))
    });
    assert_eq!(both(&early), [401, 401]);
}

#[test]
fn commands_at_once_lose_no_key_and_no_comment() {
    let project = Project::new(KEYS_ONLY);
    project.write("keys.toml", "\u{feff}version = 1\r\n# ask the on-call team first\r\n");
    let create = |n: usize| project.run(&["key", "create", "--user", &format!("user \"{n}\""), "--note", "a\nb"]).ok();
    let keys: BTreeSet<_> = std::thread::scope(|scope| {
        (0..12)
            .map(|n| scope.spawn(move || create(n)))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|made| made.join().unwrap())
            .collect()
    });
    assert_eq!((keys.len(), ids(&project).len()), (12, 12));
    assert!(project.read("keys.toml").contains("# ask the on-call team first"));
    assert_eq!(project.run(&["key", "list"]).ok().lines().count(), 13);
}

#[test]
fn a_damaged_key_file_is_reported_and_left_alone() {
    let project = Project::new(KEYS_ONLY);
    let damaged = "version = 1\n[[keys]]\nid = 'a'\nuser = 'u'\nhash = 'sha256:12'\n";
    project.write("keys.toml", damaged);
    let run = project.run(&["key", "create", "--user", "u"]);
    assert!(run.code == 1 && run.out.is_empty() && run.err.contains("keys.toml:5"), "{run:?}");
    assert_eq!(project.read("keys.toml"), damaged);
}

#[test]
fn a_key_is_revoked_even_while_the_config_is_broken() {
    let lab = Lab::new(Lab::ROUTES);
    let key = lab.key("--user u --scope read");
    lab.until("policy-reload-failed", || {
        _ = lab.project.write("scopegate.toml", lab.project.read("scopegate.toml") + "mistake = 1\n")
    });
    lab.until("keys-reloaded", || _ = lab.project.run(&["key", "revoke", &ids(&lab.project)[0]]).ok());
    assert_eq!(lab.verdict(lab.call("GET /alerts").bearer(&key)), 401);
}

#[test]
fn existing_keys_are_imported_once() {
    let lab = Lab::new(Lab::ROUTES);
    let key = |key: &str, expiry: &str| json!({ "key": key, "user": "u", "scopes": ["read"], "customer": null, "expireTime": expiry, "text": "" });
    let export = json!({ "keys": [key("first-key-from-alerta", "2999-01-01T00:00:00.000Z"), key("second-key-from-alerta", "2001-01-01T00:00:00.000Z")] });
    let import = |flags: &[&str], input: &str| lab.project.run_with_input(&[&["key", "import"], flags].concat(), input);
    lab.until("keys-reloaded", || {
        assert_eq!(import(&[], &export.to_string()).ok(), "imported 2 keys; 0 already known")
    });
    lab.until("keys-reloaded", || {
        _ = import(&["--user", "u", "--scope", "read"], "a-lone-key-of-some-length\r\n").ok()
    });
    let verdict = |key| lab.verdict(lab.call("GET /alerts").header("x-api-key", key));
    assert_eq!(
        ["first-key-from-alerta", "second-key-from-alerta", "a-lone-key-of-some-length"].map(verdict),
        [200, 401, 200]
    );

    assert_eq!(import(&[], &export["keys"].to_string()).ok(), "imported 0 keys; 2 already known");
    assert!(import(&[], &json!({ "keys": [], "more": true }).to_string()).err.contains("only one page"));
    assert_eq!(import(&["--user", "u"], "short").code, 1);
}

#[test]
fn with_the_trail_on_standard_output_the_gateway_records_keys() {
    let lab =
        Lab::with(crate::support::Mock::start(), Lab::ROUTES, |config| config.replace("file = 'audit.jsonl'", ""));
    assert!(lab.key("--user ci").starts_with("sgk_"));
    assert_eq!(lab.record(|record| record["event"] == "apikey-created")["extra"]["key"]["user"], "ci");
}

#[test]
fn an_empty_scope_makes_no_key_and_an_edit_by_hand_is_recorded() {
    let lab = Lab::new(Lab::ROUTES);
    assert_eq!(lab.project.run(&["key", "create", "--user", "boss", "--scope", ""]).code, 2);
    lab.key("--user u --scope read");
    let widened = lab.project.read("keys.toml").replace("\"read\"", "\"write\"");
    assert_eq!(
        lab.until("keys-reloaded", || _ = lab.project.write("keys.toml", widened))["extra"]["changed"][0]["user"],
        "u"
    );
}

#[test]
fn a_new_key_works_at_once_and_a_leaked_one_is_revoked_by_its_value_under_a_broken_config() {
    let lab = Lab::new(Lab::ROUTES);
    let key = lab.project.run(&["key", "create", "--user", "ci", "--scope", "read"]).ok();
    assert_eq!(lab.verdict(lab.call("GET /alerts").bearer(&key)), 200);
    lab.record(|record| record["event"] == "keys-reloaded");

    lab.project.write("scopegate.toml", lab.project.read("scopegate.toml") + "roles.r.refuse = [\"x\"\n");
    let id = ids(&lab.project).remove(0);
    lab.until("keys-reloaded", || _ = lab.project.run(&["key", "revoke", &key]).ok());
    let refused = lab.call("GET /alerts").bearer(&key).send();
    assert_eq!(refused.json()["detail"], "the key is revoked");
    assert_eq!(lab.record_of(&refused)["extra"]["reason"], format!("the key is revoked: it is the key {id} of `ci`"));
}
