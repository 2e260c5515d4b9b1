//! `explain`, `role` and `who`: what they say, as text and as JSON.

use serde_json::{Value, json};

use crate::support::{Project, Run};

const CONFIG: &str = "[keys]
file = 'keys.toml'
[apis.a]
routes = [
  { match = 'GET /health', public = true },
  { match = 'GET /me', authenticated = true },
  { match = 'GET /reports/{id}', require = 'read', resource = 'report:{id}', restriction = 'unneeded' },
  { match = 'DELETE /reports/{id}', require = 'delete', resource = 'report:{id}' },
]
[apis.a.roles.viewer]
description = 'Reads reports'
groups = ['staff']
grant = ['read']
[apis.a.roles.editor]
parent = 'viewer'
users = ['ann', 'bob']
grant = [{ permissions = ['delete'], on = ['report:weekly'] }]
[apis.a.roles.frozen]
users = ['bob']
refuse = ['delete']
confine = 'team=a'
";

fn run(project: &Project, line: &str) -> Run {
    project.run(&line.split(' ').collect::<Vec<_>>())
}

/// White space is folded.
#[track_caller]
fn assert_says(line: &str, code: i32, parts: &[&str]) {
    let run = run(&Project::new(CONFIG), line);
    let text = format!("{}{}", run.out, run.err).split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(run.code, code, "{line}: {text}");
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} in {text}");
}

fn column(rows: &Value, key: &str) -> Vec<String> {
    rows.as_array().unwrap().iter().map(|row| row[key].as_str().unwrap().into()).collect()
}

#[test]
fn explain_names_role_rule_and_place() {
    assert_says(
        "explain --user ann GET /reports/1",
        0,
        &[
            "allow: role `viewer` grants `read` (scopegate.toml:13)",
            "route GET /reports/{id} (scopegate.toml:7)",
            "needs read on report:1",
            "role `editor` as user ann (scopegate.toml:16)",
        ],
    );
    assert_says("explain --user bob DELETE /reports/weekly", 1, &["role `frozen`: refuse delete (scopegate.toml:20)"]);
    let answer = run(&Project::new(CONFIG), "explain --json --user ann DELETE /reports/weekly").json();
    let rule = json!({ "role": "editor", "rule": "delete on report:weekly", "file": "scopegate.toml", "line": 17 });
    assert_eq!((&answer["decision"], &answer["rules"]), (&json!("allow"), &json!([rule])));
}

#[test]
fn explain_cites_the_line_of_an_imported_file() {
    for (system, options, question, role, file, text) in [
        (
            "alerta",
            "path = 'alertad.conf', perms = 'perms.json', customers = 'customers.json'",
            json!({ "caller": { "groups": ["operators"], "confine": "*" }, "permission": "write:alerts" }),
            "operators",
            "perms.json",
            "write:alerts",
        ),
        (
            "krill",
            "path = 'krill.conf', version = '0.16'",
            json!({ "caller": { "user": "only-ca-read@example.net" }, "permission": "ca-read" }),
            "only-ca-read",
            "krill.conf",
            "only-ca-read",
        ),
        (
            "icinga",
            "path = 'roles.ini'",
            json!({ "caller": { "groups": ["operators"] }, "permission": "monitoring/command/comment/add" }),
            "operator",
            "roles.ini",
            "monitoring/command/comment/*",
        ),
        (
            "stackstorm",
            "path = 'rbac', version = '3.9'",
            json!({ "caller": { "user": "oncall" }, "permission": "action_execute", "resource": "action:deploy:restart" }),
            "restart_service",
            "rbac/roles/10-restart.yaml",
            "action_execute",
        ),
        (
            "argus",
            "path = 'config', users = 'users'",
            json!({ "caller": { "user": "chat" }, "permission": "page", "resource": "Top:Extended:Chat" }),
            "jabber",
            "config",
            "jabber",
        ),
    ] {
        let project =
            Project::new(&format!("[apis.a]\nimport = {{ format = '{system}', {options} }}")).with_data(system);
        let answer = &project.ask(&[question])[0];
        let rule = &answer["rules"][0];
        assert!(answer["decision"] == "allow" && rule["role"] == role && rule["file"] == file, "{answer}");
        let cited = project.read(file).lines().nth(rule["line"].as_u64().unwrap() as usize - 1).unwrap().to_owned();
        assert!(cited.contains(text), "{answer} cites `{cited}`");
    }
}

#[test]
fn a_denial_names_the_nearest_grant() {
    assert_says("explain --user ann DELETE /reports/1", 1, &["nearest it is granted, but not on this", "toml:17"]);
    assert_says("explain --user zed GET /reports/1", 1, &["nearest the caller does not hold it, but role `viewer`"]);
    assert_says("explain --user ann --permission purge", 1, &["nearest no role has it"]);
    let project = Project::new(&CONFIG.replace("grant = ['read']", "grant = ['raed']"));
    assert!(
        run(&project, "explain --user ann GET /reports/1").out.contains("may be a typo: role `viewer` grants `raed`")
    );
}

#[test]
fn explain_exit_statuses() {
    assert_says("explain GET /health", 0, &["allow"]);
    assert_says("explain GET /me", 1, &["deny"]);
    assert_says("explain --user ann GET /unmapped", 1, &["deny"]);
    assert_says(r#"explain --user bob --object {"team":"a"}"#, 0, &["allow"]);
    assert_says(r#"explain --user bob --object {"team":"b"}"#, 1, &["outside `team=a`"]);
    assert_says("explain", 2, &["give a METHOD and a PATH"]);
    assert_says("explain --api b GET /me", 2, &["unknown API `b`"]);
    assert_says("explain --source idp GET /me", 2, &["does not accept `idp`"]);
    assert_says("explain --claims [] GET /me", 2, &["not a JSON object"]);
}

#[test]
fn a_bad_batch_line_is_denied_and_the_rest_are_answered() {
    let good = r#"{"id": 7, "request": "GET /health"}"#;
    let long = format!(r#"{{"id": "{}", "request": "GET /health"}}"#, "x".repeat(1 << 20));
    let project = Project::new(CONFIG);
    for bad in ["{", "[]", "{}", r#"{"requst": "GET /health"}"#, r#"{"api": "b", "request": "GET /health"}"#, &long] {
        let run = project.run_with_input(&["explain", "--batch"], &format!("\u{feff}{good}\r\n\n{bad}\n{good}"));
        let answers: Value = run.out.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
        assert_eq!(column(&answers, "decision"), ["allow", "deny", "allow"]);
        assert_eq!((run.code, &answers[1]["error"], &answers[2]["id"]), (1, &json!(true), &json!(7)));
        assert!(column(&answers, "reason")[1].starts_with("line 3: "));
    }
}

#[test]
fn role_list() {
    assert_says(
        "role list",
        0,
        &[
            "a viewer group staff read scopegate.toml:10 Reads reports",
            "a editor viewer user ann, user bob delete on report:weekly scopegate.toml:14",
            "a frozen user bob not delete",
        ],
    );
    assert_says("role list --user zed", 0, &["no roles"]);
    let project = Project::new(CONFIG);
    let all = run(&project, "role list --json").json();
    assert_eq!(column(&all, "name"), ["viewer", "editor", "frozen"]);
    assert_eq!((&all[1]["holders"], &all[2]["refusals"]), (&json!(["user ann", "user bob"]), &json!(["delete"])));
    assert_eq!(column(&run(&project, "role list --json --user ann").json(), "name"), ["viewer", "editor"]);
}

#[test]
fn role_list_stays_narrow_and_prints_no_control_character() {
    let grants: Vec<_> = (0..3).map(|n| format!("{n}{}", "x".repeat(100))).collect();
    let project = Project::new(&format!("[apis.a.roles.r]\nusers = \"a\\u001b[2J\"\ngrant = {grants:?}"));
    let text = run(&project, "role list").ok();
    assert!(text.contains("x… and 2 more") && text.contains("a\\u{1b}[2J"), "{text}");
    assert_eq!(run(&project, "role list --json").json()[0]["grants"], json!(grants));
}

#[test]
fn role_show() {
    assert_says("role show viewer", 0, &["group staff role viewer (scopegate.toml:12)", "user ann role editor"]);
    assert_says("role show --user bob", 0, &["Refusals delete role frozen (scopegate.toml:20)", "confine team=a"]);
    assert_says("role show editor", 0, &["Effective permissions, where no resource is asked read"]);
    assert_says("role show edtor", 1, &["did you mean `editor`?"]);
    assert_says("role show ann", 1, &["`--user ann`"]);
    assert_says("role show", 2, &["give a role's name"]);

    let project = Project::new(&CONFIG.replace("{ permissions = ['delete'], on = ['report:weekly'] }", "'delete'"));
    let permissions = |user| run(&project, &format!("role show --json --user {user}")).json()["permissions"].clone();
    assert_eq!(["ann", "bob", "zed"].map(permissions), [json!(["delete", "read"]), json!(["read"]), json!([])]);
}

#[test]
fn who_counts_parents_refusals_resources_and_live_keys() {
    let project = Project::new(CONFIG);
    let key = |user| run(&project, &format!("key create --json --user {user} --role editor")).json()["id"].clone();
    let (live, revoked) = (key("ci"), key("old"));
    project.run(&["key", "revoke", revoked.as_str().unwrap()]).ok();
    let who = |request| column(&run(&project, &format!("who --json {request}")).json(), "name");
    let (key, scope) = (format!("{} of ci", live.as_str().unwrap()), "any credential with delete");
    assert_eq!(who("DELETE /reports/weekly"), ["ann", &key, "any credential that lists editor", scope]);
    assert_eq!(who("--permission delete --resource report:weekly"), who("DELETE /reports/weekly"));
    assert_eq!(who("DELETE /reports/1"), [scope]);
    assert_eq!(who("GET /reports/1")[..3], ["staff", "ann", "bob"]);
    assert_eq!((who("GET /me"), who("GET /health")), (vec!["any credential".into()], vec!["no credential".into()]));
}

#[test]
fn who_names_a_scope_only_for_the_credentials_in_which_it_grants() {
    let who = |accept: &str, scopes: &str| {
        let issuer =
            format!("[jwt.idp]\nissuer = 'https://idp'\naudience = 'a'\nsecret = '{}'\n{scopes}", "s".repeat(40));
        let project = Project::new(&(CONFIG.replace("[apis.a]", &format!("[apis.a]\naccept = {accept}")) + &issuer));
        let rows = run(&project, "who --json DELETE /reports/1").json();
        Vec::from_iter(rows.as_array().unwrap().iter().map(|row| json!([row["name"], row["members_unknown"]])))
    };
    assert_eq!(who("['keys', 'idp']", "scopes = 'grant'"), [json!(["any credential with delete", true])]);
    assert_eq!(who("['keys', 'idp']", ""), [json!(["any key with delete", false])]);
    assert_eq!(who("['idp']", "scopes = 'limit'"), [Value::Null; 0]);
}

#[test]
fn who_counts_every_grant_of_a_permission_and_not_just_the_first() {
    let more =
        "[apis.a.roles.monthly]\nusers = ['ann', 'cy']\ngrant = [{ permissions = ['delete'], on = ['report:monthly'] }]
        [apis.a.roles.whole]\nusers = 'cy'\ngrant = 'delete'";
    let rows = run(&Project::new(&format!("{CONFIG}{more}")), "who --json --permission delete").json();
    let row = |name: &str| rows.as_array().unwrap().iter().find(|row| row["name"] == name).unwrap();
    assert_eq!(row("ann")["restriction"], "on report:weekly, on report:monthly");
    assert_eq!((&row("cy")["restriction"], &row("cy")["roles"]), (&Value::Null, &json!(["whole"])));
}

#[test]
fn who_shows_where_a_permission_on_resources_ends() {
    let row = |settings: &str, roles: &str, flags: &str| {
        let project = Project::new(&format!("{}{roles}", CONFIG.replace("[apis.a]", &format!("[apis.a]\n{settings}"))));
        let rows = run(&project, &format!("who --json --permission delete{flags}")).json();
        let row = rows.as_array().unwrap().iter().find(|row| row["name"] == "cy").unwrap_or_else(|| panic!("{rows}"));
        json!([row["restriction"], row["tenants"]])
    };
    let role = |name: &str, rest: &str| format!("[apis.a.roles.{name}]\nusers = 'cy'\n{rest}\n");
    for (within, only) in [
        ("on = 'report:x', global = true", "on report:x, and where no resource is named"),
        ("on = [], global = true", "no resource is named"),
        ("on = 'report:*', except = 'report:$user.groups$'", "on report:*, not on report:«groups»"),
        ("on = '*', except = 'report:x' }, { permissions = 'read', on = 'report:y'", "not on report:x"),
        ("on = 'report:*', except = 'report:secret'", "on report:*, not on report:secret"),
    ] {
        let roles = role("some", &format!("grant = [{{ permissions = 'delete', {within} }}]"));
        assert_eq!(row("", &roles, ""), json!([only, null]));
    }
    let roles = role("narrow", "tenant = 'a'\ngrant = [{ permissions = 'delete', on = 'report:x' }]")
        + &role("wide", "tenant = 'b'\ngrant = 'delete'");
    let in_tenants = |flags| row("tenant_header = 'X-Scope-OrgID'", &roles, flags);
    assert_eq!(in_tenants(" --tenant a"), json!(["on report:x", ["a"]]));
    let project = Project::new(&(CONFIG.replace("[apis.a]", "[apis.a]\ntenant_header = 'X-Scope-OrgID'") + &roles));
    let rows = run(&project, "who --json DELETE /reports/{id}").json();
    assert_eq!(rows.as_array().unwrap().iter().find(|row| row["name"] == "cy").unwrap()["tenants"], json!(["b", "a"]));
    assert_eq!(in_tenants(" --tenant b"), json!([null, ["b"]]));
    assert_eq!(in_tenants(""), json!(["on report:x, on any other in b", ["a", "b"]]));
}

#[test]
fn who_leaves_out_no_resource_on_which_access_holds() {
    let (pattern, permission) = ("DELETE /reports/{id}", "--permission delete");
    let all_but = "a = { users = 'cy', grant = [{ permissions = 'delete', on = '*', except = 'report:*' }] }";
    let needs_read = "also_needs = { delete = ['read'] }";
    let in_tree = format!("{needs_read}\nparents = {{ 'report:x' = 'team:a' }}");
    let on = |holder: &str, name: &str, on: &str| {
        format!("{name} = {{ {holder}, grant = [{{ permissions = '{name}', on = '{on}' }}] }}")
    };
    let cy = "users = 'cy'";
    for (settings, roles, questions, expected) in [
        (
            "",
            [all_but.into(), on(cy, "delete", "report:x")],
            &[pattern, permission][..],
            ("cy", "not on report:*, on report:x"),
        ),
        (
            needs_read,
            [
                format!("a = {{ {cy}, grant = 'delete' }}"),
                format!("b = {{ {cy}, grant = 'read', restrict = 'team=a' }}"),
            ],
            &[permission],
            ("cy", "team=a"),
        ),
        (
            needs_read,
            [format!("a = {{ {cy}, grant = 'delete' }}"), String::new()],
            &[permission],
            ("cy", "they also get `read`"),
        ),
        (&in_tree, [on(cy, "delete", "report:*"), on(cy, "read", "team:a")], &[pattern], ("cy", "on report:x")),
        (
            &in_tree,
            [on("groups = 'g'", "delete", "report:*"), on("groups = 'h'", "read", "team:a")],
            &[pattern],
            ("group g and group h", "on report:x"),
        ),
        (
            needs_read,
            [on("groups = 'g'", "delete", "report:x"), "b = { groups = 'h', grant = 'read' }".into()],
            &[pattern],
            ("group g and group h", "on report:x"),
        ),
    ] {
        let start = CONFIG.split("[apis.a.roles").next().unwrap();
        let project = Project::new(&format!("{start}{settings}\n[apis.a.roles]\n{}", roles.join("\n")));
        for question in questions {
            let rows = run(&project, &format!("who --json {question}")).json();
            let row = rows.as_array().unwrap().iter().find(|row| row["name"] == expected.0);
            assert!(
                row.is_some_and(|row| row["restriction"].as_str().is_some_and(|only| only.contains(expected.1))),
                "{question}: {rows}"
            );
        }
    }
}

#[test]
fn who_as_text() {
    assert_says("who GET /reports/1", 0, &["user bob role `viewer` grants `read` (scopegate.toml:13) team=a"]);
    assert_says("who GET /unmapped", 1, &["nobody: no route"]);
    assert_says("who --permission raed", 1, &["nobody: ", "did you mean `read`?"]);
    assert_says("who", 2, &["give a METHOD and a PATH"]);
}

const SEVERAL: &str = "
[apis.logs]
prefix = '/logs'
routes = [{ match = 'GET /{*rest}', require = 'read' }]
roles.reader = { users = 'lou', grant = 'read' }

[apis.alerts]
host = 'alerts.example.com'
routes = [{ match = 'GET /{*rest}', require = 'login', require_any = ['read', 'admin'] }]
roles.reader = { users = 'ann', grant = ['login', 'read'] }
";

#[test]
fn a_full_url_chooses_the_api_by_its_host_and_prefix() {
    let project = Project::new(SEVERAL);
    for (request, api, user) in [
        ("GET https://ALERTS.example.com:8443/logs/1?a=b#top", "alerts", "ann"),
        ("http://alerts.example.com?a=b", "alerts", "ann"),
        ("get HTTPS://other.example.com/logs/1", "logs", "lou"),
        ("--api logs http://[::1]:8080/logs", "logs", "lou"),
    ] {
        let answer = run(&project, &format!("explain --json --user {user} {request}")).json();
        assert_eq!((&answer["api"], &answer["decision"]), (&json!(api), &json!("allow")), "{request}");
        assert_eq!(run(&project, &format!("who --json {request}")).json()[0]["user"], user, "{request}");
    }
    for (request, code, words) in [
        ("https://other.example.com/1", 1, "no API"),
        ("--api logs https://other.example.com/1", 1, "no API"),
        ("https://other.example.com/logs/../1", 1, "`..` segment"),
        ("--api logs https://alerts.example.com/logs/1", 2, "leads to the API `alerts`"),
        ("--host a https://alerts.example.com/", 2, "has a host already"),
        ("https://lou:hunter2@alerts.example.com/", 2, "a user or a password"),
        ("https:///logs", 2, "no valid host"),
        ("GET logs/1", 2, "a path starts with `/`"),
        ("hunter2", 2, "give a METHOD and a PATH"),
    ] {
        for command in ["explain --user lou", "who"] {
            let result = run(&project, &format!("{command} {request}"));
            let said = result.out + &result.err;
            assert!(result.code == code && said.contains(words) && !said.contains("hunter2"), "{request}: {said}");
        }
    }
}

#[test]
fn require_any_reads_as_any_of() {
    let project = Project::new(SEVERAL);
    assert!(run(&project, "explain --user ann --api alerts GET /").ok().contains("login, and any of read, admin"));
    assert_eq!(run(&project, "explain --json --api alerts GET /").json()["any_of"], json!(["read", "admin"]));
}

#[test]
fn who_takes_a_routes_pattern_for_any_of_its_methods_and_resources() {
    let project = Project::new(
        "[apis.a]
prefix = '/v1'
routes = [
  { match = '* /reports/{name}', require = 'write', resource = 'report:{name}' },
  { match = 'GET /reports/{name}', require = 'read' },
]
roles.reader = { users = 'bob', grant = 'read' }
roles.weekly = { users = 'ann', grant = [{ permissions = ['write'], on = 'report:weekly' }] }
roles.most = { users = 'cy', grant = [{ permissions = ['write'], on = 'report:*', except = 'report:pay' }] }
",
    );
    let people = |method, path| {
        let rows = project.run(&["who", "--json", method, path]).json();
        let people = rows.as_array().unwrap().iter().filter(|row| row["kind"] == "user");
        Vec::from_iter(people.map(|row| format!("{} {}", row["name"], row["restriction"]).replace('"', "")))
    };
    for (method, path) in [("*", "/reports/{name}"), ("DELETE", "/v1/reports/{id}"), ("PUT,DELETE", "/reports/{id}")] {
        assert_eq!(people(method, path), ["ann on report:weekly", "cy not on report:pay"], "{method} {path}");
    }
    assert_eq!(people("GET", "/reports/{name}"), ["bob null"]);
    assert_eq!(people("DELETE", "/reports/daily"), ["cy null"]);
}
