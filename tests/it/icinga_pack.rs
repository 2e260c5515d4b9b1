//! The Icinga 2 pack: its routes against the API's, and its roles beside those of a `roles.ini`.

mod delegation;
mod events;
mod icingadb;
mod requests;

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::{Call, Lab, Mock, Project, Signer, json_reply, rows};

const CONFIG: &str = "[apis.a]\npack = 'icinga2'\n";
const IMPORT: &str = "import = { format = 'icinga', path = 'roles.ini' }\n";

/// Each role is held by the user of its name.
const ROLES: &str = "[apis.a.roles]
admin.users = 'admin'
operator.users = 'operator'
capped = { users = 'capped', parent = 'admin', refuse = 'config/*' }
web = { users = 'web', parent = 'admin', confine = 'hostgroup_name=web' }
http = { users = 'http', parent = 'admin', confine = 'service_description=http' }
muter = { users = 'muter', parent = 'viewer', grant = 'monitoring/command/feature/object/notifications' }
instance = { users = 'instance', parent = 'viewer', grant = 'monitoring/command/feature/instance' }
";

fn lab_with(upstream: Mock, more: &str) -> Lab {
    Lab::with(upstream, &format!("pack = 'icinga2'\nsecret = 'pw'\n{more}\n{ROLES}"), |config| config)
}

fn lab() -> Lab {
    lab_with(Mock::answering(|_| json_reply(200, &json!({ "results": [{ "name": "x", "attrs": {} }] }))), "")
}

fn call(lab: &Lab, user: &str, line: &str, body: Value) -> Call {
    lab.call(line).bearer(&lab.signer.token(json!({ "sub": user }))).json(&body)
}

/// The request line and the body that the upstream gets.
#[track_caller]
fn sent(lab: &Lab, user: &str, line: &str, body: Value) -> (String, Value) {
    let reply = call(lab, user, line, body).send();
    assert_eq!(reply.status, 200, "{}", reply.body);
    let seen = lab.upstream.only();
    (seen.line, serde_json::from_slice(&seen.body).unwrap())
}

#[test]
fn every_route_of_the_server_has_its_own_route_permission_and_restriction() {
    let project = Project::new(&format!("{CONFIG}{ROLES}"));
    let routes = rows("icinga/routes.tsv");
    let ask = |user: &str| {
        let request = |method: &str, path: &str| format!("{method} {}", path.replace(['{', '}', '.'], ""));
        let question = |row: &BTreeMap<String, String>| json!({ "caller": { "user": user }, "request": request(&row["method"], &row["path"]) });
        project.ask(&routes.iter().map(question).collect::<Vec<_>>())
    };
    for (row, (admin, restricted)) in routes.iter().zip(ask("admin").into_iter().zip(ask("web"))) {
        let rule = format!("{} {}", row["method"], row["path"].replace("{path...}", "{*path}"));
        assert_eq!((&admin["route"]["rule"], &admin["decision"]), (&json!(rule), &json!("allow")));
        let permission = row["permission"].replace("{feature}", "flap-detection");
        let asked = admin["permissions"].as_array().unwrap();
        assert!(asked.contains(&json!(permission)), "{admin}");
        assert_eq!(asked.contains(&json!("module/monitoring")), permission != "*", "{admin}");
        let has_totals = row["path"].starts_with("/v1/status");
        let is_served = (row["restrictions"] != "deny" && !has_totals) || row["path"] == "/v1/events";
        assert_eq!(restricted["decision"] == "allow", is_served, "{rule}");
    }
    let pack: toml::Table = include_str!("../../config/packs/icinga2.toml").parse().unwrap();
    // One component of the status has a route of its own.
    assert_eq!(pack["routes"].as_array().unwrap().len(), routes.len() + 1);
}

#[test]
fn the_bare_pack_has_no_warning_and_init_writes_a_config_that_loads() {
    let project = Project::new(&Lab::config("https://localhost:5665", "pack = 'icinga2'\nsecret = 'pw'"));
    project.write("jwks.json", Signer::new("k1").jwks());
    assert_eq!([project.errors(), project.warnings()].concat(), [""; 0]);
    let project = Project::empty().with_data("icinga");
    project.run(&["init", "--pack", "icinga2", "--import", "roles.ini"]).ok();
    assert_eq!(project.errors(), [""; 0]);
    assert!(project.allows(json!({ "caller": { "user": "commander" }, "request": "POST /v1/actions/add-comment" })));
}

#[test]
fn an_imported_role_replaces_the_packs_of_that_name_and_no_other() {
    let project = Project::new(&format!("{CONFIG}{IMPORT}"));
    project.write("roles.ini", "[viewer]\npermissions = monitoring/command/process-check-result\n");
    let may = |role: &str, permission: &str| {
        project.allows(json!({ "caller": { "roles": [role] }, "permission": permission }))
    };
    assert!(may("viewer", "monitoring/command/process-check-result") && !may("viewer", "module/monitoring"));
    assert!(may("operator", "module/monitoring") && !may("operator", "monitoring/command/process-check-result"));
}

#[test]
fn a_packs_holders_go_with_its_replaced_role_and_a_protected_role_stays() {
    let project = Project::new(&format!("[apis.a]\npack = './own.toml'\n{IMPORT}"));
    project.write("roles.ini", "[r]\nusers = ours\npermissions = *\n");
    project.write("own.toml", "[roles.r]\nusers = 'theirs'\ngrant = 'read'\n");
    let may = |user: &str| project.allows(json!({ "caller": { "user": user }, "permission": "read" }));
    assert!(may("ours") && !may("theirs"));
    project.write("own.toml", "[roles.r]\nprotected = true\ngrant = 'read'\n");
    project.assert_error(&["`r` is defined twice"]);
}

#[test]
fn the_packs_columns_are_the_readers() {
    let project = Project::new(&format!("[apis.a]\n{IMPORT}"));
    project.write("roles.ini", "[r]\nusers = u\n");
    let converted: toml::Table = project.run(&["convert"]).ok().parse().unwrap();
    let pack: toml::Table = include_str!("../../config/packs/icinga2.toml").parse().unwrap();
    assert_eq!(converted["apis"]["a"]["columns"], pack["columns"]);
}

#[test]
fn a_refusal_keeps_a_holder_of_everything_from_code_and_credentials() {
    let lab = lab();
    for line in [
        "POST /v1/console/execute-script",
        "PUT /v1/objects/apiusers/x",
        "POST /v1/config/stages/p",
        "DELETE /v1/config/packages/_api",
        "GET /v1/objects/zones",
        "GET /v1/templates/hosts",
    ] {
        assert_eq!(["admin", "capped"].map(|user| lab.verdict(call(&lab, user, line, json!({})))), [200, 403]);
    }
    assert_eq!(lab.verdict(call(&lab, "capped", "GET /v1/objects/hosts", json!({}))), 200);
}

#[test]
fn a_route_that_names_the_dialect_without_a_handler_serves_no_restricted_caller() {
    let route =
        "routes = [{ match = 'GET /x', require = 'module/monitoring', restriction = { query = 'icinga-filter' } }]";
    let lab = lab_with(Mock::start(), route);
    assert_eq!(["operator", "web"].map(|user| lab.verdict(call(&lab, user, "GET /x", json!({})))), [200, 403]);
    lab.project.assert_warning(&["`icinga-filter` does not work with this route's `handler`"]);
}

#[test]
fn a_variable_whose_case_the_server_cannot_fold_is_refused() {
    for (column, is_served) in [("_host_größe", false), ("_host_場所", true), ("_host_a%0Ab", false)] {
        let project = Project::new(&format!("{CONFIG}roles.r = {{ parent = 'viewer', confine = '{column}=1' }}"));
        assert_eq!(
            project.allows(json!({ "caller": { "roles": ["r"] }, "request": "GET /v1/objects/hosts" })),
            is_served
        );
    }
}

#[test]
fn the_upstream_user_is_root_unless_named() {
    for (more, expected) in [("", "Basic cm9vdDpwdw=="), ("username = 'gw'", "Basic Z3c6cHc=")] {
        let lab = lab_with(Mock::start(), more);
        assert_eq!(call(&lab, "operator", "GET /v1", json!({})).status(), 200);
        assert_eq!(lab.upstream.only().header("authorization"), expected);
    }
}

#[test]
fn the_manuals_config_loads_and_confines_its_team() {
    let manual = include_str!("../../docs/products/icinga.md");
    let blocks: Vec<_> = manual.split("```toml\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
    // The first config, and the team's role from the second.
    let config = format!("{}\n{}", blocks[0], blocks[1].split_once("\n\n").unwrap().1);
    let project = Project::new(&config.replace("{ env = \"ICINGA2_PASSWORD\" }", "'pw'"));
    assert_eq!([project.errors(), project.warnings()].concat(), [""; 0]);
    let sees = |group| {
        project.allows(json!({ "caller": { "user": "u", "groups": ["dba"] }, "object": { "hostgroup_name": [group] } }))
    };
    assert!(sees("db-servers") && !sees("web-servers"));
}
