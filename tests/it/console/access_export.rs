//! The export of all access.

use serde_json::{Value, json};

use super::who::{page, visitor, with_people};
use super::{Console, expect};
use crate::support::{Project, eventually};

/// These fields of each row of one holder.
fn rows_of(export: &Value, who: &str, fields: &[&str]) -> Value {
    let rows = export["rows"].as_array().unwrap().iter().filter(|row| row["who"].as_str().unwrap().ends_with(who));
    rows.map(|row| fields.iter().map(|field| row[field].clone()).collect::<Value>()).collect()
}

#[test]
fn the_page_the_api_and_the_command_give_the_same_rows_and_each_export_is_recorded() {
    let (console, id) = with_people();
    console.until("keys-reloaded", || _ = console.project.run(&["revoke", "user", "ann"]).ok());
    let export: Value = serde_json::from_str(&page(&console, "auditor", "/api/v1/access")).unwrap();
    assert_eq!((&export["complete"], &export["omitted"]), (&json!(true), &json!([])));
    let fields = ["kind", "api", "role", "permissions", "state"];
    assert_eq!(rows_of(&export, "ann", &fields), json!([["user", "a", "deleter", ["write"], "revoked"]]));
    assert_eq!(rows_of(&export, "bob", &fields), json!([["user", "a", "sre", ["read", "write"], "live"]]));
    assert!(rows_of(&export, "bob", &["why"])[0][0].as_str().unwrap().starts_with("when last seen, as group sre"));
    assert_eq!(rows_of(&export, "cy", &["role", "limits"]), json!([["deleter", []], ["frozen", ["refuse write"]]]));
    assert_eq!(rows_of(&export, "of ci", &["role", "key", "state"]), json!([["sre", id, "live"]]));
    assert!(rows_of(&export, "of ci", &["last_used"])[0][0].is_string());
    assert_eq!(
        rows_of(&export, "editors", &["kind", "api", "role"]),
        json!([["group", "scopegate", "scopegate-admin"]])
    );
    assert_eq!(rows_of(&export, "dan", &["role"]), json!([]));

    let download = console.admin("GET /access/export?format=csv&api=a").bearer(&visitor(&console, "auditor")).send();
    expect(&download, 200, "who,kind,api,role,why,until,permissions,limits,state,last_used,user\r\n");
    let name = download.header("content-disposition");
    assert!(name.starts_with("attachment; filename=\"access-a-20") && !name.contains("incomplete"), "{name}");
    assert_eq!(console.project.run(&["access", "--api", "a"]).out, download.body);
    assert_eq!(page(&console, "auditor", "/api/v1/access?format=csv&api=a"), download.body);

    let exports =
        || Vec::from_iter(console.records().into_iter().filter(|record| record["event"] == "access-exported"));
    eventually("each export is recorded", || exports().len() == 4);
    assert_eq!(exports().iter().filter(|record| record["user"]["id"] == "auditor").count(), 3);
    for (query, status) in [("format=xml", 400), ("apis=a", 400), ("api=b", 404)] {
        assert_eq!(console.api(&console.token("auditor"), &format!("GET /access?{query}")).status(), status);
    }
}

#[test]
fn an_export_that_leaves_something_out_says_so_in_its_name_and_its_first_rows() {
    let console = Console::new("");
    let download = console.admin("GET /access/export?format=csv").bearer(&console.token("viewer")).send();
    assert!(download.header("content-disposition").ends_with("-incomplete.csv\""));
    assert!(download.body.lines().skip(1).take(2).all(|line| line.starts_with("THIS LIST IS INCOMPLETE,omitted,")));
    assert_eq!(console.api(&console.token("viewer"), "GET /access").send().json()["complete"], false);
    assert!(page(&console, "viewer", "/access").contains("would be incomplete"));
    assert!(!page(&console, "auditor", "/access").contains("would be incomplete"));
}

#[test]
fn without_its_keys_or_its_record_there_is_no_export() {
    let api = "[apis.a]\nroutes = [{ match = 'GET /', require = 'read' }]\nroles.r = { users = 'ann', grant = 'read' }";
    let project = Project::new(&format!("[keys]\nfile = 'keys.toml'\n[audit]\nfile = 'audit.jsonl'\n{api}"));
    assert!(project.run(&["access"]).ok().contains("ann"));
    let without_keys = project.write("keys.toml", "[[key").run(&["access"]);
    std::fs::remove_file(project.path("keys.toml")).unwrap();
    std::fs::remove_file(project.path("audit.jsonl")).unwrap();
    std::fs::create_dir(project.path("audit.jsonl")).unwrap();
    for result in [without_keys, project.run(&["access"])] {
        assert!(result.code == 1 && result.out.is_empty(), "{result:?}");
    }
}

#[test]
fn it_has_ends_limits_every_key_and_what_needs_no_role() {
    let project = Project::new(
        "[keys]\nfile = 'keys.toml'
[apis.a]
guest_role = 'viewer'
routes = [{ match = 'GET /up', public = true }, { match = 'GET /me', authenticated = true }, { match = '* /', require = 'write' }]
roles.viewer = { groups = 'all', grant = 'read', rate = '5/s' }
roles.team = { groups = 'web', parent = 'viewer', grant = 'write', restrict = 'team=web' }
roles.temp.grant = 'write'
roles.temp.holders = [{ users = 'ann', until = '2999-01-01T00:00:00Z' }, { users = 'old', until = '2001-01-01T00:00:00Z' }]
",
    );
    let key = |flags: &str| {
        let words = Vec::from_iter(["key", "create", "--json"].into_iter().chain(flags.split(' ')));
        project.run(&words).json()["id"].as_str().unwrap().to_owned()
    };
    let [.., gone] = [
        "--user ann",
        "--user idle",
        "--user both --group web --group all",
        "--user ci --scope write --confine team=db",
        "--user gone --role team",
    ]
    .map(key);
    project.run(&["key", "revoke", &gone]).ok();
    let export = project.run(&["access", "--json"]).json();
    let end = "2999-01-01T00:00:00Z";
    assert_eq!(rows_of(&export, "ann", &["kind", "role"]), json!([["user", "temp"], ["key", "temp"]]));
    assert_eq!(rows_of(&export, "ann", &["until"])[0][0], end);
    assert_eq!(rows_of(&export, "old", &["role"]), json!([]));
    let team = json!([[["read", "write"], ["restrict team=web", "rate 5/s"]]]);
    assert_eq!(rows_of(&export, "web", &["permissions", "limits"]), team);
    assert_eq!(rows_of(&export, "of both", &["role"]), json!([["viewer"], ["team"]]));
    assert_eq!(
        rows_of(&export, "of ci", &["role", "permissions", "limits"]),
        json!([[null, ["write"], ["confine team=db"]]])
    );
    assert_eq!(rows_of(&export, "of idle", &["why", "state"]), json!([["holds no role and no scope", "live"]]));
    assert_eq!(rows_of(&export, "of gone", &["role", "state"]), json!([["team", "revoked"]]));
    assert_eq!(
        rows_of(&export, "no credential", &["role", "permissions"]),
        json!([[null, ["GET /up"]], ["viewer", ["read"]]])
    );
    assert_eq!(rows_of(&export, "any credential", &["permissions"]), json!([[["GET /me"]]]));
}

#[test]
fn roles_and_scopes_that_a_token_may_list_have_rows_only_if_they_count() {
    let listed = |edit: fn(String) -> String| {
        let api = format!(
            "{}roles.r.grant = 'read'\nroles.no = {{ users = 'x', refuse = 'write' }}",
            crate::support::Lab::ROUTES
        );
        let lab = crate::support::Lab::with(crate::support::Mock::start(), &api, edit);
        let export = lab.project.run(&["access", "--json"]).json();
        let claims = [json!({ "roles": ["r"] }), json!({ "scope": "read" })];
        let has_row = ["lists r", "with scopes"].map(|who| rows_of(&export, who, &[]) != json!([]));
        assert_eq!(has_row, claims.map(|claims| lab.verdict_for("GET /alerts", claims) == 200));
        has_row
    };
    assert_eq!(listed(|config| config), [false, false]);
    assert_eq!(listed(crate::support::listing_roles), [true, false]);
    assert_eq!(listed(crate::support::granting_scopes), [false, true]);
}

#[test]
fn cells_stay_text_in_a_spreadsheet() {
    let project = Project::new("[apis.a]\nroles.'+r' = { users = ['=1+1', 'a,\"b\"', 'x;@y'], grant = '-1' }");
    let csv = project.run(&["access"]).ok();
    for row in ["'=1+1,user,a,'+r,", "\"a,\"\"b\"\"\",user,", "\"x;'@y\",user,", ",'-1,"] {
        assert!(csv.contains(row), "{row}: {csv}");
    }
}

#[test]
fn a_hundred_thousand_users_are_all_there() {
    let users = Vec::from_iter((0..100_000).map(|number| format!("u{number}")));
    let console = Console::new(&format!("roles.many = {{ users = {users:?}, grant = 'write' }}"));
    let csv = page(&console, "auditor", "/api/v1/access?format=csv");
    assert_eq!(csv.matches(",user,a,many,").count(), users.len());
}

#[test]
fn the_use_of_a_key_counts_for_the_roles_of_its_users_name() {
    let console = Console::new("roles.named = { users = ['ann', 'bob'], grant = 'read' }\n");
    let key = console.key("--user ann");
    for key in [console.key("--user bob --api a --scope read"), key] {
        assert_eq!(console.verdict(console.call("GET /alerts").bearer(&key)), 200);
    }
    let last_used = |user: &str| {
        let export = console.project.run(&["access", "--api", "a", "--json"]).json();
        let mut rows = export["rows"].as_array().unwrap().iter();
        rows.find(|row| row["kind"] == "user" && row["who"] == user).unwrap()["last_used"].clone()
    };
    eventually("the use shows", || last_used("ann").is_string());
    assert_eq!(last_used("bob"), Value::Null);
}
