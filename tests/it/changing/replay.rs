//! `replay`.

use serde_json::{Value, json};

use super::{columns, recorded, run, send, watching};
use crate::support::Lab;

const API: &str = "roles.reader = { users = ['ann', 'bob'], grant = 'read' }
roles.writer = { groups = 'ops', grant = 'write' }
routes = [
  { match = 'GET /public', public = true },
  { match = 'GET /alerts', require = 'read', restriction.query.parameters = ['team'] },
  { match = 'DELETE /alerts/{id}', require = 'write' },
  { match = 'POST /run', require = 'write' },
]
";

/// The exit status and the result, under the gateway's config with one piece replaced.
#[track_caller]
fn replay(lab: &Lab, from: &str, to: &str) -> (i32, Value) {
    let config = lab.project.read("scopegate.toml");
    assert!(config.contains(from));
    lab.project.write("next.toml", config.replacen(from, to, 1));
    let result = run(&lab.project, "replay audit.jsonl --config next.toml --json");
    (result.code, result.json())
}

fn groups(result: &Value) -> Vec<String> {
    columns(&result["groups"], &["change", "caller", "route", "count"])
}

#[test]
fn differences_are_grouped_by_caller_and_route_and_each_request_counts_once() {
    let lab = watching(API);
    let (ann, ops) = (json!({ "sub": "ann" }), json!({ "sub": "olga", "groups": ["ops"] }));
    let requests = [
        ("GET /alerts", &ann),
        ("GET /alerts?a=1", &ann),
        ("DELETE /alerts/1", &ann),
        ("DELETE /alerts/1", &ops),
        ("DELETE /alerts/2", &ops),
    ];
    assert_eq!(requests.map(|(line, claims)| recorded(&lab, line, claims.clone())), [200, 200, 403, 200, 200]);

    let (status, same) = replay(&lab, "", "");
    assert_eq!((status, &same["judged"], &same["different"], &same["unjudged"]), (0, &json!(5), &json!(0), &json!(0)));

    let (status, changed) = replay(&lab, "groups = 'ops'", "users = 'ann'");
    assert_eq!(status, 1);
    assert_eq!(
        groups(&changed),
        ["now-denied | olga | DELETE /alerts/{id} | 2", "now-allowed | ann | DELETE /alerts/{id} | 1"]
    );
    let (_, narrowed) = replay(&lab, "grant = 'read'", "grant = 'read', restrict = 'team=a'");
    assert_eq!(groups(&narrowed), ["other-objects | ann | GET /alerts | 2"]);
    let (_, moved) = replay(&lab, "[apis.a]\n", "[apis.a]\nprefix = '/v2'\n");
    assert_eq!(moved["different"], 4);
}

#[test]
fn what_a_record_cannot_tell_is_counted_and_never_guessed() {
    let lab = watching(API);
    assert_eq!(send(&lab, lab.call("GET /alerts").bearer("no-token")), 401);
    assert_eq!(send(&lab, lab.call("GET /public")), 200);
    assert_eq!(recorded(&lab, "POST /run", json!({ "groups": ["ops"], "team": "a" })), 200);
    for (from, to, why) in [
        ("", "", "the credential was refused, so the caller is not known"),
        ("public = true", "require = 'read'", "the route was public, so no credential was looked at"),
        ("groups = 'ops'", "claims = [{ team = 'a' }]", "this config reads a claim that was not recorded"),
        (
            "'POST /run',",
            "'POST /run', resource = 'job:{body.job}',",
            "the decision needs the body or a look-up, which was not recorded",
        ),
    ] {
        let (_, result) = replay(&lab, from, to);
        assert_eq!((&result["unjudged_because"][why], &result["different"]), (&json!(1), &json!(0)), "{result:#}");
    }
}

#[test]
fn a_token_that_would_be_read_in_another_way_is_not_judged() {
    let lab = watching(API);
    assert_eq!(recorded(&lab, "POST /run", json!({ "scope": "write" })), 200);
    let issuer = "[jwt.idp]\n";
    for (from, to) in [
        (issuer, "[jwt.idp]\nclaims.groups = 'teams'\n"),
        (issuer, "[jwt.idp]\nclaims.user = 'email'\n"),
        (issuer, "[jwt.idp]\nclaims.scopes = 'permissions'\n"),
        (issuer, "[jwt.idp]\nscopes = 'ignore'\n"),
        ("audience = 'monitoring'", "audience = 'another'"),
    ] {
        let (status, result) = replay(&lab, from, to);
        assert_eq!((status, &result["judged"], &result["unjudged"]), (1, &json!(0), &json!(1)), "{to}");
    }
    // The scopes are on record, so what they do under `limit` is known.
    assert_eq!(groups(&replay(&lab, issuer, "[jwt.idp]\nscopes = 'limit'\n").1), ["now-denied | jdoe | POST /run | 1"]);
}

#[test]
fn scopes_that_were_ignored_are_not_taken_for_absent() {
    let lab = Lab::with(crate::support::Mock::start(), API, |config| {
        config.replace("[jwt.idp]\n", "[jwt.idp]\nscopes = 'ignore'\n")
    });
    assert_eq!(recorded(&lab, "POST /run", json!({ "scope": "write" })), 403);
    assert_eq!(replay(&lab, "", "").1["judged"], 1);
    let (_, result) = replay(&lab, "'ignore'", "'grant'");
    assert_eq!((&result["judged"], &result["unjudged"]), (&json!(0), &json!(1)));
}

#[test]
fn what_shadow_mode_served_counts_as_served() {
    let lab = Lab::new(&format!("mode = 'shadow'\n{API}"));
    assert_eq!(recorded(&lab, "GET /alerts", json!({ "sub": "eve" })), 200);
    let (status, locked_out) = replay(&lab, "'shadow'", "'enforce'");
    assert_eq!((status, groups(&locked_out)), (1, vec!["now-denied | eve | GET /alerts | 1".to_owned()]));
    let (status, covered) = replay(&lab, "'bob'", "'eve'");
    assert_eq!((status, groups(&covered)), (0, vec!["now-covered | eve | GET /alerts | 1".to_owned()]));
}

#[test]
fn a_file_that_holds_no_records_proves_nothing() {
    let project = crate::support::Project::new(&format!("[apis.a]\n{API}"));
    project.write("notes.txt", "not a record\n").write("empty.jsonl", "");
    let result = run(&project, "replay notes.txt");
    assert!(result.code == 1 && result.out.contains("1: the line is no audit record"), "{result:?}");
    let empty = run(&project, "replay empty.jsonl");
    assert!(empty.code == 1 && empty.out.contains("0 requests judged"), "{empty:?}");
    assert!(run(&project, "replay missing.jsonl").err.contains("cannot read `missing.jsonl`"));
}
