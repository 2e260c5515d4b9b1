//! `mode = "shadow"`.

use serde_json::{Value, json};

use super::{columns, run};
use crate::support::{Call, Lab, Mock};

const API: &str = "mode = 'shadow'
secret = 'the-gateways-own'
roles.reader = { users = 'ann', grant = 'read' }
routes = [
  { match = 'GET /alerts', require = 'read' },
  { match = 'GET /closed', closed = true },
  { match = 'GET /files/{name}', require = 'read' },
  { match = 'GET /files/private', closed = true },
  { match = 'POST /keys', require = 'read', credentials = true },
]
";

fn user(name: &str) -> Value {
    json!({ "sub": name })
}

#[test]
fn a_denial_is_forwarded_without_the_gateways_credential_and_recorded() {
    let lab = Lab::new(API);
    let get = |name| lab.call("GET /alerts").bearer(&lab.signer.token(user(name))).send();
    let allowed = get("ann");
    assert_eq!(lab.upstream.only().header("authorization"), "Bearer the-gateways-own");
    let waived = get("bob");
    assert_eq!((waived.status, lab.upstream.only().header("authorization")), (200, String::new()));

    let records = json!([lab.record_of(&allowed), lab.record_of(&waived)]);
    assert_eq!(
        columns(&records, &["user/id", "extra/decision", "extra/shadow", "extra/permission", "extra/status"]),
        ["ann | allow | - | read | 200", "bob | deny | true | read | 200"]
    );
    assert!(lab.log().contains("is in shadow mode: its policy is not enforced"));

    lab.edit("mode = 'shadow'", "mode = 'enforce'");
    assert_eq!(lab.verdict_for("GET /alerts", user("bob")), 403);
}

#[test]
fn callers_are_still_authenticated() {
    let lab = Lab::new(API);
    assert_eq!(lab.verdict(lab.call("GET /alerts")), 401);
    assert_eq!(lab.verdict(lab.call("GET /unmapped")), 401);
    assert_eq!(lab.verdict_for("GET /alerts", json!({ "aud": "another" })), 401);
}

#[test]
fn closed_routes_stay_closed_in_every_near_spelling() {
    let lab = Lab::new(API);
    let endless = format!("GET {}", "/a".repeat(100));
    for line in [
        "GET /closed",
        "POST /closed",
        "GET /Closed/",
        "GET /closed;x",
        "GET /closed.json",
        "GET /closed%2Ejson",
        "GET /CLOSED.tar.gz",
        "GET /closed/more",
        "GET /closed.json/more",
        "GET /closed:list",
        "GET /files/private.json",
        "POST /keys",
        "POST /keys.json",
        &endless,
    ] {
        assert_eq!(lab.verdict_for(line, user("bob")), 403, "{line}");
    }
    for line in ["GET /closedown", "GET /other.json", "PUT /alerts/closed", "GET /files/public.json"] {
        assert_eq!(lab.verdict_for(line, user("bob")), 200, "{line}");
    }
}

#[test]
fn the_upstreams_own_key_goes_on_as_it_came() {
    let upstream = Mock::answering(|seen| {
        let key = json!({ "key": {
            "key": "k-1", "user": "cron", "scopes": ["read:alerts"], "customer": null, "expireTime": "2999-01-01T00:00:00Z",
        } });
        crate::support::json_reply(200, &if seen.line.starts_with("GET /key/") { key } else { json!({}) })
    });
    let api = "mode = 'shadow'\npack = 'alerta'\nsecret = 'alertas-secret'\naccept = ['idp', 'upstream']";
    let lab = Lab::with(upstream, api, |config| config);
    let forwarded = |call: Call| {
        assert_eq!(lab.record_of(&call.send())["extra"]["shadow"], true);
        let seen = lab.upstream.take().pop().unwrap();
        (seen.line.clone(), seen.header("authorization"))
    };
    let in_header = lab.call("DELETE /alert/1").header("authorization", "Key k-1");
    assert_eq!(forwarded(in_header), ("DELETE /alert/1".into(), "Key k-1".into()));
    assert_eq!(forwarded(lab.call("DELETE /alert/1?api-key=k-1")), ("DELETE /alert/1?api-key=k-1".into(), "".into()));
    assert!(!lab.project.read("audit.jsonl").contains("k-1"));
}

#[test]
fn a_key_of_the_gateways_never_goes_on() {
    let lab = Lab::new("mode = 'shadow'\npack = 'alerta'\nsecret = 'alertas-secret'");
    let key = lab.key("--user cron");
    assert_eq!(lab.call(&format!("DELETE /alert/1?api-key={key}&a=b")).status(), 200);
    let seen = lab.upstream.only();
    assert_eq!((seen.line.as_str(), seen.header("authorization").as_str()), ("DELETE /alert/1?a=b", ""));
}

#[test]
fn an_ingress_is_told_no_unless_it_adds_no_credential() {
    let lab = Lab::new(&format!("{API}[forward_auth]\nlisten = '127.0.0.1:0'\ndialect = 'nginx'"));
    let ask = |name| {
        let check = Call::new(lab.ingress_port(), "GET /").header("x-original-method", "GET");
        check.header("x-original-url", "https://a.example/alerts").bearer(&lab.signer.token(user(name))).status()
    };
    assert_eq!([ask("ann"), ask("bob")], [200, 403]);
    lab.project.assert_warning(&["forward-auth enforces the policy all the same", "ingress_adds_credential"]);

    lab.edit("mode = 'shadow'", "mode = 'shadow'\ningress_adds_credential = false");
    assert_eq!([ask("ann"), ask("bob")], [200, 200]);
    assert!(!lab.project.warnings().concat().contains("all the same"));
}

#[test]
fn questions_are_answered_as_if_enforced_and_say_what_the_proxy_does() {
    let project = crate::support::Project::new(&format!("[apis.a]\n{API}"));
    let (waived, closed) =
        (run(&project, "explain --user bob GET /alerts"), run(&project, "explain --user bob GET /closed"));
    assert!(waived.code == 1 && waived.out.contains("the proxy forwards this all the same"), "{waived:?}");
    assert!(closed.code == 1 && closed.out.contains("which enforces this denial"), "{closed:?}");
    assert_eq!(columns(&run(&project, "who GET /alerts --json").json(), &["kind"])[0], "shadow");
    assert_eq!(run(&project, "who GET /closed --json").json(), json!([]));

    project.write("tests.toml", "[[test]]\ncaller.user = 'bob'\ndeny = 'GET /alerts'");
    let tested = run(&project, "test tests.toml");
    assert!(tested.code == 0 && tested.err.contains("shadow mode"), "{tested:?}");
}
