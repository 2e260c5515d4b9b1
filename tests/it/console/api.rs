//! The management API, and who gets in.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::{Console, expect, key_in};
use crate::support::{Lab, Reply, eventually};

const DOCUMENT: &str = include_str!("../../../src/admin/console/assets/openapi.json");

/// Each guarded route of the admin listener: its method, its path, and the permission that it needs.
fn guarded_routes() -> Vec<(String, String, String)> {
    let pack: toml::Table = include_str!("../../../config/admin.toml").parse().unwrap();
    let mut all = Vec::new();
    for route in pack["routes"].as_array().unwrap() {
        let Some(permission) = route.get("require").and_then(toml::Value::as_str) else { continue };
        let (methods, path) = route["match"].as_str().unwrap().split_once(' ').unwrap();
        all.extend(methods.split(',').map(|method| (method.into(), path.into(), permission.into())));
    }
    all
}

fn request_line(method: &str, path: &str) -> String {
    format!("{method} {}", path.replace("{api}", "a").replace("{name}", "reader").replace("{id}", "1"))
}

/// Checks as much of JSON Schema as the document uses.
fn fits(value: &Value, schema: &Value, document: &Value) -> bool {
    let fits = |value: &Value, schema: &Value| fits(value, schema, document);
    let list = |key: &str| schema[key].as_array().cloned().or_else(|| Some(vec![schema.get(key)?.clone()]));
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let has_fitting = |(key, schema)| value.get(key).is_none_or(|field| fits(field, schema));
    schema["$ref"].as_str().is_none_or(|path| fits(value, document.pointer(&path[1..]).unwrap()))
        && list("type").is_none_or(|kinds| kinds.contains(&kind.into()))
        && list("enum").is_none_or(|values| values.contains(value))
        && list("anyOf").is_none_or(|schemas| schemas.iter().any(|schema| fits(value, schema)))
        && list("required").is_none_or(|keys| keys.iter().all(|key| value.get(key.as_str().unwrap()).is_some()))
        && schema["properties"].as_object().is_none_or(|properties| properties.iter().all(has_fitting))
        && value.as_array().is_none_or(|items| items.iter().all(|item| fits(item, &schema["items"])))
}

#[test]
fn without_accept_no_credential_opens_anything_but_the_probes() {
    // A gateway for every few routes, since an address that fails too often gets 429.
    for routes in Vec::from_iter(guarded_routes()).chunks(15) {
        let lab = Lab::new("[admin]\nlisten = '127.0.0.1:0'\nroles.scopegate-admin.users = ['jdoe']");
        let token = lab.signer.token(json!({ "roles": ["scopegate-admin"], "scope": "scopegate:policy:read" }));
        let key = lab.key("--user jdoe");
        for (method, path, _) in routes {
            let line = request_line(method, path);
            let statuses = [lab.admin(&line), lab.admin(&line).bearer(&token), lab.admin(&line).bearer(&key)];
            assert_eq!(statuses.map(|call| call.status()), [401; 3], "{line}");
        }
        expect(&lab.admin("GET /sign-in").send(), 200, "The console is closed");
        assert_eq!(lab.admin("GET /healthz").status(), 200);
    }
}

#[test]
fn each_route_needs_its_own_permission_and_an_apis_admin_has_none() {
    let console = Console::new("");
    let of_another_api = console.signer.token(json!({ "roles": ["all", "admin"], "scope": "* admin scopegate:*" }));
    for (method, path, permission) in guarded_routes() {
        let is_refused = |token: &str| console.admin(&request_line(&method, &path)).bearer(token).status() == 403;
        let refused = ["viewer", "auditor", "root"].map(|user| is_refused(&console.token(user)));
        let expected = [permission != "scopegate:policy:read", permission.ends_with(":write"), false];
        assert!(refused == expected && is_refused(&of_another_api), "{method} {path}: {refused:?}");
    }
    assert_eq!(console.call("GET /api/v1/status").bearer(&console.token("root")).status(), 403);
}

#[test]
fn the_right_to_edit_can_be_given_for_one_api_only() {
    let console = Console::new("roles.lead = { users = 'lead', grant = 'read' }");
    let grant = "roles.lead = { users = 'lead', grant = [{ permissions = 'scopegate:roles:write', on = 'api:a' }] }";
    console.edit("roles.scopegate-viewer", &format!("{grant}\nroles.scopegate-viewer"));
    let lead = console.token("lead");
    expect(&console.assign(&lead, "reader", "jdoe"), 200, "");
    let other = console.api(&lead, "POST /apis/scopegate/roles/lead/assign").json(&json!({ "users": ["jdoe"] }));
    expect(&other.send(), 403, "scopegate:roles:write");
}

#[test]
fn the_document_lists_the_routes_with_their_permissions_and_describes_each_answer() {
    let (console, document) =
        (Console::new("candidate = 'next.toml'"), serde_json::from_str::<Value>(DOCUMENT).unwrap());
    let (root, mut described) = (console.token("root"), BTreeSet::new());
    let mut ask = |method: &str, path: &str, body: Value, id: &str| {
        let (path, query) = path.split_once('?').unwrap_or((path, ""));
        let line = request_line(method, &path.replace("{id}", id)) + if query.is_empty() { "" } else { "?" } + query;
        let mut call = console.api(&root, &line).json(&body);
        if path.contains("{name}") {
            call = call.header("if-match", &console.version("reader"));
        }
        let (reply, operation) = (call.send(), &document["paths"][path][method.to_lowercase()]);
        let schema = &operation["responses"][reply.status.to_string()]["content"]["application/json"]["schema"];
        assert!(schema.is_object() && fits(&reply.json(), schema, &document), "{method} {path}: {reply:?}");
        assert!(!fits(&json!(7), schema, &document));
        let permission = operation["security"][0]["bearer"][0].as_str().unwrap();
        described.insert((method.to_owned(), format!("/api/v1{path}"), permission.to_owned()));
        reply.json()
    };
    let role = "/apis/{api}/roles/{name}";
    let key = ask("POST", "/keys", json!({ "user": "bot", "expires": "1d" }), "");
    let key = ask("POST", "/keys/{id}/rotate", json!({ "overlap": "1h" }), key["id"].as_str().unwrap());
    ask("DELETE", "/keys/{id}", json!({}), key["id"].as_str().unwrap());
    ask("POST", "/explain", json!({ "caller": { "user": "root" }, "request": "GET /alerts" }), "");
    ask("POST", &format!("{role}/assign"), json!({ "users": ["jdoe"] }), "");
    ask("POST", &format!("{role}/unassign"), json!({ "users": ["jdoe"] }), "");
    ask("PUT", role, json!({ "grant": ["write"] }), "");
    ask("PATCH", role, json!({ "groups": ["noc"] }), "");
    for path in ["/status", "/audit", "/keys", "/apis/{api}/roles", role] {
        ask("GET", path, json!({}), "");
    }
    ask("GET", "/apis/{api}/candidate", json!({}), "");
    ask("GET", "/who?request=GET+/alerts", json!({}), "");
    ask("GET", "/access", json!({}), "");
    ask("POST", "/users/{name}/revoke", json!({}), "");
    ask("GET", "/users", json!({}), "");
    ask("GET", "/users/{name}", json!({}), "");
    ask("POST", "/users/{name}/lift", json!({}), "");
    ask("DELETE", role, json!({}), "");
    assert_eq!(ask("GET", "/openapi.json", json!({}), ""), document);

    let routes: BTreeSet<_> = guarded_routes().into_iter().filter(|(_, path, _)| path.starts_with("/api/")).collect();
    assert_eq!(described, routes);
    assert_eq!(DOCUMENT.matches("operationId").count(), routes.len());
    let problem = &document["components"]["responses"]["Problem"]["content"]["application/problem+json"]["schema"];
    for reply in [console.api(&root, "GET /apis/a/roles/none").send(), console.api("x", "GET /status").send()] {
        assert!(fits(&reply.json(), problem, &document), "{reply:?}");
    }
}

#[test]
fn an_edit_keeps_the_files_comments_is_in_force_at_once_and_is_recorded_with_its_author() {
    let console = Console::new("");
    let (root, before) = (console.token("root"), console.config());
    let dry = console.api(&root, "POST /apis/a/roles/reader/assign?dry_run=true").json(&json!({ "users": ["jdoe"] }));
    expect(&dry.send(), 200, "\"gain\"");
    assert_eq!((console.config(), console.verdict_for("GET /alerts", json!({}))), (before.clone(), 403));

    let reply = console.assign(&root, "reader", "jdoe");
    assert_eq!(console.verdict_for("GET /alerts", json!({})), 200);
    assert_eq!(console.config(), before.replace("# not write\n", "# not write\nusers = [\"jdoe\"]\n"));
    let record = console.record(|record| record["event"] == "role-assigned");
    assert_eq!((&record["user"]["id"], &record["resource"]["id"]), (&json!("root"), &json!("reader")));
    assert_eq!(record["extra"]["request_id"], reply.header("x-request-id"));
    assert_eq!(console.api(&root, "GET /audit?event=role-*&user=root").send().json(), json!([record]));
}

#[test]
fn two_editors_cannot_overwrite_each_other() {
    let console = Console::new("");
    let (root, version) = (console.token("root"), console.version("reader"));
    let at_once = |edit: &(dyn Fn(usize) -> Reply + Sync)| {
        std::thread::scope(|scope| {
            [0, 1, 2, 3].map(|at| scope.spawn(move || edit(at).status)).map(|t| t.join().unwrap())
        })
    };
    let put = || console.api(&root, "PUT /apis/a/roles/reader");
    let statuses =
        at_once(&|at| put().header("if-match", &version).json(&json!({ "grant": [format!("p{at}")] })).send());
    let winner = statuses.iter().position(|status| *status == 200).unwrap();
    assert_eq!(statuses.iter().filter(|status| **status == 412).count(), 3, "{statuses:?}");
    assert!(console.config().contains(&format!("\"p{winner}\"")));

    expect(&put().json(&json!({ "grant": [] })).send(), 428, "If-Match");
    expect(&put().header("if-none-match", "*").json(&json!({ "grant": [] })).send(), 412, "");
    expect(&console.api(&root, "DELETE /apis/a/roles/reader").header("if-match", &version).send(), 412, "");

    assert_eq!(at_once(&|at| console.assign(&root, "reader", &format!("user{at}"))), [200; 4]);
    assert!((0..4).all(|at| console.config().contains(&format!("\"user{at}\""))));

    // A text editor's change counts before the gateway has loaded it.
    let version = console.version("reader");
    console.project.write("scopegate.toml", console.config().replace("user0", "by-hand"));
    expect(&put().header("if-match", &version).json(&json!({ "grant": [] })).send(), 412, "");
    assert!(console.config().contains("by-hand"));
}

#[test]
fn what_cannot_be_done_says_why_and_changes_nothing() {
    let console = Console::new("roles.fixed = { protected = true, grant = 'read' }");
    let (root, before) = (console.token("root"), console.config());
    let new = || console.api(&root, "PUT /apis/a/roles/new");
    expect(&console.patch(&root, "fixed", json!({ "grant": ["write"] })), 409, "protected");
    expect(&console.patch(&root, "reader", json!({ "parent": "al" })), 422, "unknown parent `al`");
    expect(&console.patch(&root, "reader", json!({ "grnat": ["write"] })), 422, "grnat");
    expect(&console.patch(&root, "reader", json!({ "grnat": null })), 400, "did you mean `grant`");
    let typo = console.api(&root, "POST /apis/a/roles/all/unassign").json(&json!({ "users": ["rot"] }));
    expect(&typo.send(), 404, "user rot does not hold");
    expect(&console.assign(&root, "raeder", "jdoe"), 404, "did you mean `reader`");
    expect(&console.assign(&root, "reader", "*"), 400, "every caller");
    expect(&new().header("content-type", "text/plain").body("{}").send(), 415, "application/json");
    for body in ["", "[]", "{", r#"{"grant":["read"],"grant":["*"]}"#] {
        expect(&new().header("content-type", "application/json").body(body).send(), 400, "");
    }
    expect(&console.api(&root, "PUT /apis/a/roles/new?dryrun=true").json(&json!({})).send(), 400, "dry_run");
    expect(&console.api(&root, "GET /apis/b/roles").send(), 404, "`b`");
    expect(&console.api(&root, "GET /audit?limit=0").send(), 400, "limit");
    expect(&console.api(&root, "GET /audit?usr=root").send(), 400, "`usr`");
    expect(&console.api(&root, "GET /audit?since=lately").send(), 400, "lately");
    expect(&console.make_key(&root, json!({ "user": "bot", "scope": ["read"] })), 400, "scope");

    std::fs::set_permissions(console.project.path("scopegate.toml"), PermissionsExt::from_mode(0o444)).unwrap();
    expect(&console.assign(&root, "reader", "jdoe"), 409, "read-only");
    expect(&console.api(&root, "GET /apis/a/roles/reader").send(), 200, "read-only");
    assert_eq!(console.config(), before);
}

#[test]
fn a_key_is_shown_once_and_works_until_it_is_revoked() {
    let console = Console::new("");
    let root = console.token("root");
    let made = console.make_key(&root, json!({ "user": "bot", "api": "a", "roles": ["reader"] }));
    let (id, key) = (made.json()["id"].as_str().unwrap().to_owned(), key_in(made));
    assert_eq!(console.verdict(console.call("GET /alerts").bearer(&key)), 200);

    expect(&console.api(&root, &format!("DELETE /keys/{id}")).send(), 200, "bot");
    assert_eq!(console.verdict(console.call("GET /alerts").bearer(&key)), 401);
    for event in ["apikey-created", "apikey-deleted"] {
        assert_eq!(console.record(|record| record["event"] == event)["user"]["id"], "root");
    }
    let list = console.api(&root, "GET /keys").send();
    expect(&list, 200, &id);
    let kept = [list.body, console.project.read("audit.jsonl"), console.project.read("keys.toml"), console.log()];
    assert!(!kept.concat().contains(&key));
}

#[test]
fn the_status_and_the_overview_show_a_failed_reload() {
    let console = Console::new("");
    let viewer = console.token("viewer");
    console.project.write("scopegate.toml", console.config().replace("grant = ['read']", "grnat = ['read']"));
    eventually("the error shows", || console.api(&viewer, "GET /status").send().body.contains("grnat"));
    expect(&console.admin("GET /").bearer(&viewer).send(), 200, "The last reload failed");
}
