//! `/v1/keys`.

use serde_json::{Value, json};

use super::{TEAMS, lab, passes, refused, send};
use crate::support::Lab;

const NONE: Value = Value::Null;
const ADMIN: &str = "missing permission: admin";

/// Each key as `USER/NAME`, with no user for the system's.
#[track_caller]
fn listed(lab: &Lab, user: &str, query: &str) -> Vec<String> {
    let name = |row: &Value| format!("{}/{}", row["user"].as_str().unwrap_or_default(), row["name"].as_str().unwrap());
    send(lab, user, &format!("GET /v1/keys?{query}"), NONE).0.json().as_array().unwrap().iter().map(name).collect()
}

#[test]
fn the_upstream_is_told_the_scope_and_the_owner_that_were_judged() {
    let lab = lab(TEAMS);
    for query in ["scope=user", "user=mon", "scope=system&user=mon", "scope=system&scope=st2kv.user"] {
        let (line, _) = passes(&lab, "mon", &format!("GET /v1/keys/own?{query}"), NONE);
        assert_eq!(line, "GET /v1/keys/own?scope=st2kv.user&user=mon");
    }
    let put = |line, body| passes(&lab, "mon", line, body);
    let (_, body) = put("PUT /v1/keys/k", json!({ "value": "v", "scope": "user", "id": "6500000000000000000000e2" }));
    assert_eq!(body, json!({ "value": "v", "scope": "st2kv.user", "user": "mon" }));
    let (line, body) = put("PUT /v1/keys/monitoring?scope=user", json!({ "value": "v", "user": "mon" }));
    assert_eq!((line.as_str(), body), ("PUT /v1/keys/monitoring", json!({ "value": "v", "scope": "st2kv.system" })));
    refused(&lab, "mon", "PUT /v1/keys/k?scope=user", json!({ "value": "v" }), "key_value_pair_set");
    refused(&lab, "mon", "DELETE /v1/keys/own?user=mon", NONE, "key_value_pair_delete");
    passes(&lab, "mon", "DELETE /v1/keys/own?scope=user", NONE);
    refused(&lab, "mon", "GET /v1/keys/own?scope=other", NONE, "a scope is");
}

#[test]
fn another_user_and_encrypted_values_are_for_administrators() {
    let lab = lab(TEAMS);
    refused(&lab, "mon", "GET /v1/keys/own?user=dba", NONE, "key_value_pair_view");
    refused(&lab, "auditor", "GET /v1/keys/own?user=dba", NONE, ADMIN);
    passes(&lab, "root", "GET /v1/keys/own?user=dba", NONE);
    let encrypted = json!({ "value": "v", "encrypted": true });
    refused(&lab, "mon", "PUT /v1/keys/monitoring", encrypted.clone(), ADMIN);
    passes(&lab, "root", "PUT /v1/keys/monitoring", encrypted);
}

#[test]
fn a_user_never_reaches_the_keys_of_one_whose_name_starts_with_theirs() {
    let lab = lab(TEAMS);
    passes(&lab, "root", "PUT /v1/keys/c", json!({ "value": "v", "scope": "user", "user": "a:b" }));
    passes(&lab, "a", "PUT /v1/keys/b", json!({ "value": "v", "scope": "user" }));
    for name in ["b:c", "b%3Ac"] {
        refused(&lab, "a", &format!("GET /v1/keys/{name}?scope=user"), NONE, ADMIN);
        refused(&lab, "a", &format!("DELETE /v1/keys/{name}?scope=user"), NONE, ADMIN);
        refused(&lab, "a", &format!("PUT /v1/keys/{name}"), json!({ "value": "v", "scope": "user" }), ADMIN);
    }
    refused(&lab, "a:b", "GET /v1/keys/c?scope=user", NONE, "missing permission");
    assert_eq!(listed(&lab, "a", "scope=all"), ["a/b"]);
    assert_eq!(listed(&lab, "root", "user=a:b"), ["a/b:c"]);
}

#[test]
fn the_list_has_granted_and_own_keys_and_is_paged_after_that() {
    let lab = lab(TEAMS);
    assert_eq!(listed(&lab, "mon", "scope=all&decrypt=false"), ["/monitoring", "mon/own"]);
    assert_eq!(listed(&lab, "mon", "limit=1"), ["/monitoring"]);
    assert_eq!(listed(&lab, "mon", "scope=all&offset=1"), ["mon/own"]);
    assert_eq!(listed(&lab, "mon", "scope=user&decrypt=true"), ["mon/own"]);
    assert_eq!(listed(&lab, "newcomer", "scope=all"), [""; 0]);
    assert_eq!(listed(&lab, "auditor", "scope=all"), ["/dbops", "/monitoring"]);
    assert_eq!(listed(&lab, "root", "decrypt=true"), ["/dbops", "/monitoring"]);
    assert_eq!(listed(&lab, "root", "user=dba"), ["dba/own"]);
    for query in ["user=dba", "decrypt=Y", "scope=all&decrypt=true"] {
        refused(&lab, "auditor", &format!("GET /v1/keys?{query}"), NONE, ADMIN);
    }
}
