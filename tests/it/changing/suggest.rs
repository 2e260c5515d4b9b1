//! `suggest`.

use serde_json::json;

use super::{columns, recorded, run};
use crate::support::{Lab, Mock, json_reply};

const API: &str = "mode = 'shadow'
implied_by.read = ['write']
routes = [
  { match = 'GET /alerts', require = 'read' },
  { match = 'POST /alerts', require = 'write' },
  { match = 'DELETE /alerts', require = 'delete' },
  { match = 'GET /reports/{id}', require = 'report', resource = 'report:{id}' },
]
[apis.a.roles.old]
users = 'ann'
grant = ['read', 'delete']
";

/// Pastes the suggestion below the config, and enforces it.
#[track_caller]
fn adopt(lab: &Lab) {
    let next = lab.project.read("scopegate.toml").replace("'shadow'", "'enforce'") + &run(&lab.project, "suggest").ok();
    lab.until("policy-reloaded", || _ = lab.project.write("scopegate.toml", next));
    lab.upstream.take();
}

#[test]
fn the_roles_cover_the_use_and_no_more() {
    let lab = Lab::new(API);
    let used = [
        ("ann", "GET /alerts"),
        ("bob", "GET /alerts"),
        ("cy", "GET /alerts"),
        ("cy", "POST /alerts"),
        ("dee", "GET /reports/weekly"),
    ];
    for (user, line) in used {
        assert_eq!(recorded(&lab, line, json!({ "sub": user })), 200);
    }
    let result = run(&lab.project, "suggest audit.jsonl --json").json();
    assert_eq!(
        columns(&result["roles"], &["users", "grant"]),
        [r#"["ann","bob"] | {"read":null}"#, r#"["dee"] | {"report":["report:weekly"]}"#, r#"["cy"] | {"write":null}"#]
    );
    assert_eq!(columns(&result["unused"], &["role", "grant"]), ["old | delete"]);

    adopt(&lab);
    assert_eq!(run(&lab.project, "replay").code, 0);
    for (user, line) in used {
        assert_eq!(lab.verdict_for(line, json!({ "sub": user })), 200, "{user}: {line}");
    }
    for (user, line) in [("bob", "POST /alerts"), ("dee", "GET /reports/daily"), ("eve", "GET /alerts")] {
        assert_eq!(lab.verdict_for(line, json!({ "sub": user })), 403, "{user}: {line}");
    }
}

#[test]
fn names_that_callers_chose_stay_names() {
    let lab = Lab::new(API);
    let odd = "x\"]\n[apis.a.roles.all]\neveryone = true\ngrant = '*'\n#";
    for (user, line) in
        [(odd, "GET /alerts"), ("*", "POST /alerts"), ("dee", "GET /reports/*"), ("dee", "GET /reports/$user.name$")]
    {
        assert_eq!(recorded(&lab, line, json!({ "sub": user })), 200);
    }
    adopt(&lab);
    assert_eq!(lab.verdict_for("GET /alerts", json!({ "sub": odd })), 200);
    assert_eq!(lab.verdict_for("GET /reports/*", json!({ "sub": "dee" })), 200);
    for (user, line) in [("eve", "GET /alerts"), ("eve", "POST /alerts"), ("dee", "GET /reports/dee")] {
        assert_eq!(lab.verdict_for(line, json!({ "sub": user })), 403, "{user}: {line}");
    }
}

#[test]
fn use_that_no_role_should_cover_is_named() {
    let upstream =
        Mock::answering(|seen| json_reply(if seen.line.starts_with("DELETE") { 403 } else { 200 }, &json!({})));
    let lab = Lab::with(upstream, API, |config| config);
    let bob = json!({ "sub": "bob" });
    assert_eq!([recorded(&lab, "DELETE /alerts", bob.clone()), recorded(&lab, "GET /other", bob)], [403, 200]);
    let result = run(&lab.project, "suggest --json").json();
    assert_eq!(result["roles"], json!([]));
    let notes = result["notes"].to_string();
    assert!(notes.contains("the upstream itself refused") && notes.contains("no route matches GET /other"), "{notes}");
}

#[test]
fn records_of_no_use_suggest_nothing() {
    let lab = Lab::new(&API.replace("'shadow'", "'enforce'"));
    assert_eq!(recorded(&lab, "POST /alerts", json!({})), 403);
    let result = run(&lab.project, "suggest");
    assert!(result.code == 1 && result.out.is_empty() && result.err.contains("no request that was served"));
}

#[test]
fn a_permission_that_shows_rows_is_in_use() {
    let api = "routes = { match = 'GET /jobs', require = 'list', visible_rows = { rows = 'jobs', permission = 'view', resource = 'job:{row.name}' } }
        roles.all = { everyone = true, grant = ['list', 'spare'] }
        roles.a = { users = 'ann', grant = 'view' }
        roles.b = { users = 'bob', grant = [{ permissions = 'view', on = 'job:b' }] }
        roles.c = { users = 'cy', grant = [{ permissions = 'view', on = 'job:c*' }] }";
    let upstream = Mock::answering(|_| json_reply(200, &json!({ "jobs": [] })));
    let lab = Lab::with(upstream, api, |config| config.replace("[audit]\n", "[audit]\ncategories = ['read']\n"));
    for user in ["ann", "bob", "cy", "dee"] {
        assert_eq!(recorded(&lab, "GET /jobs", json!({ "sub": user })), 200);
    }
    let result = run(&lab.project, "suggest --json").json();
    assert_eq!(
        columns(&result["roles"], &["users", "grant"]),
        [
            r#"["cy","dee"] | {"list":null}"#,
            r#"["ann"] | {"list":null,"view":null}"#,
            r#"["bob"] | {"list":null,"view":["job:b"]}"#
        ]
    );
    assert_eq!(columns(&result["unused"], &["role", "grant"]), ["all | spare"]);
    assert!(result["notes"].to_string().contains("not covered (1): `GET /jobs` shows rows by `view`"), "{result}");
}
