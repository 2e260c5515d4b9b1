//! What the gateway answers itself.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::{TEAMS, call, lab, refused};
use crate::support::{Lab, data};

#[track_caller]
fn get(lab: &Lab, user: &str, target: &str) -> Value {
    let reply = call(lab, user, &format!("GET /v1/{target}")).send();
    assert!(reply.status == 200 && lab.upstream.take().is_empty(), "{reply:?}");
    reply.json()
}

fn column(rows: &Value, field: &str) -> Vec<Value> {
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

#[test]
fn the_permission_types_are_those_that_stackstorm_lists() {
    let lab = lab(TEAMS);
    let mut listed: Value =
        serde_json::from_slice(&fs::read(data("stackstorm/permission-types.json")).unwrap()).unwrap();
    let mut answer = get(&lab, "root", "rbac/permission_types");
    assert_eq!(get(&lab, "root", "rbac/permission_types/rule"), answer["rule"]);
    for (kind, types) in listed.as_object_mut().unwrap() {
        types.as_array_mut().unwrap().sort_by_key(Value::to_string);
        let mut names: Vec<_> = answer[kind].as_object().unwrap().keys().cloned().collect();
        names.sort();
        answer[kind] = json!(names);
    }
    assert_eq!(answer, listed);
    refused(&lab, "root", "GET /v1/rbac/permission_types/other", Value::Null, "not found");
    refused(&lab, "auditor", "GET /v1/rbac/permission_types", Value::Null, "admin");
}

#[test]
fn the_roles_are_those_in_force() {
    let lab = lab(TEAMS);
    assert_eq!(column(&get(&lab, "root", "rbac/roles?system=false"), "name"), ["dbops", "monitoring"]);
    assert_eq!(column(&get(&lab, "root", "rbac/roles?system=True&offset=1&limit=2"), "name"), ["admin", "observer"]);
    let role = get(&lab, "root", "rbac/roles/dbops");
    let grants = &role["permission_grant_objects"];
    assert_eq!(column(grants, "resource_uid"), ["*", "key_value_pair:st2kv.system:dbops", "pack:dbops"]);
    assert_eq!(grants[1]["permission_types"], json!(["key_value_pair_all"]));
    lab.edit("roles.monitoring", "roles.watchers");
    assert_eq!(get(&lab, "root", &format!("rbac/roles/{}", role["id"].as_str().unwrap())), role);
    refused(&lab, "root", "GET /v1/rbac/roles/monitoring", Value::Null, "not found");
}

#[test]
fn users_read_their_own_assignments_and_no_others() {
    let lab = lab(TEAMS);
    let own = get(&lab, "mon", "rbac/role_assignments?user=mon");
    assert_eq!(column(&own, "role"), ["monitoring"]);
    let by_id = format!("rbac/role_assignments/{}", own[0]["id"].as_str().unwrap());
    assert_eq!(get(&lab, "mon", &by_id), own[0]);
    for target in
        [&by_id, "rbac/role_assignments/none", "rbac/role_assignments", "rbac/role_assignments?user=dba&user=mon"]
    {
        refused(&lab, "dba", &format!("GET /v1/{target}"), Value::Null, "missing permission: admin");
    }
    assert_eq!(
        column(&get(&lab, "root", "rbac/role_assignments?remote=false"), "user"),
        ["root", "auditor", "mon", "dba"]
    );
}

#[test]
fn the_user_is_the_caller() {
    let lab = lab(TEAMS);
    let user = get(&lab, "mon", "user");
    assert_eq!(user["username"], "mon");
    assert_eq!(user["rbac"], json!({ "enabled": true, "roles": ["(every user)", "monitoring"], "is_admin": false }));
    assert_eq!(get(&lab, "root", "user")["rbac"]["is_admin"], true);
}

#[test]
fn a_login_hands_a_key_back_and_passes_a_password_on() {
    let lab = lab(TEAMS);
    let basic = |password: &str| format!("Basic {}", STANDARD.encode(format!("mon:{password}")));
    let login = |password: &str| {
        lab.call("POST /auth/v1/tokens")
            .header("authorization", &basic(password))
            .header("x-forwarded-user", "root")
            .send()
    };
    for secret in [lab.key("--user mon"), lab.signer.token(json!({}))] {
        let reply = login(&secret);
        assert_eq!(reply.json()["token"], secret);
        assert!(lab.upstream.take().is_empty() && !lab.record_of(&reply).to_string().contains(&secret));
    }
    login("password");
    let seen = lab.upstream.only();
    assert_eq!(
        ["authorization", "x-forwarded-user", "st2-api-key"].map(|name| seen.header(name)),
        [&basic("password"), "", ""]
    );
}
