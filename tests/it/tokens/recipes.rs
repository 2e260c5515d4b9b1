//! Each recipe of `docs/guides/providers.md`, with tokens in its provider's shape. Only the keys and addresses are
//! replaced.

use jsonwebtoken::Algorithm::RS256;
use serde_json::{Value, json};

use crate::docs::Page;
use crate::support::{Gateway, Lab, Mock, Project, Signer, now};

fn recipe(name: &str, upstream: &str) -> String {
    let page = Page::read(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/guides/providers.md").into());
    let (_, text) = page.blocks.into_iter().find(|(_, text)| text.starts_with(&format!("[jwt.{name}]"))).unwrap();
    assert!(text.contains("http://127.0.0.1:9090"));
    text.replace("http://127.0.0.1:9090", upstream).replace("/var/run/secrets/kubernetes.io/serviceaccount/", "")
}

/// The recipe, with its issuer's keys in a file, so that no provider is called.
pub fn project(name: &str, upstream: &str) -> (Project, Signer) {
    let (project, signer) = (Project::new(&recipe(name, upstream)), Signer::with("k", RS256));
    let authority = rcgen::generate_simple_self_signed(["cluster".into()]).unwrap().cert.pem();
    project.write("ca.crt", authority).write("token", "t").write("jwks.json", signer.jwks());
    project.run(&["check", "--strict"]).ok();
    let config = recipe(name, upstream).replacen("\nissuer = ", "\njwks_file = 'jwks.json'\nissuer = ", 1);
    project.write("scopegate.toml", config.replace("127.0.0.1:8080", "127.0.0.1:0"));
    (project, signer)
}

/// `member` may read and not write. With any of `others` laid over it, it gets that status on every route, even on one
/// that needs no permission.
#[track_caller]
fn assert_recipe(name: &str, mut member: Value, user: &str, others: &[(Value, u16)]) {
    let upstream = Mock::start();
    let (project, signer) = project(name, &upstream.url);
    let lab = Lab { gateway: Gateway::start(project), upstream, signer };
    member["iat"] = json!(now());
    let statuses = |claims: &Value| {
        ["GET /api/v1/query?query=up", "GET /api/v1/status/buildinfo", "POST /-/reload"]
            .map(|line| lab.verdict_for(line, claims.clone()))
    };
    assert_eq!(statuses(&member), [200, 200, 403]);
    let explained = |claims: &Value| {
        lab.project.run_with_input(&["explain", "--token", "--json"], &lab.signer.token(claims.clone())).json()
    };
    assert_eq!(explained(&member)["user"], user);
    for (changes, status) in others {
        let mut claims = member.clone();
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        assert_eq!(statuses(&claims), [*status; 3], "{changes}");
        assert_eq!(explained(&claims)["status"], *status, "{changes}");
    }
}

pub fn keycloak_claims() -> Value {
    json!({
        "iss": "https://keycloak.example/realms/ops", "aud": ["https://monitoring.example", "account"],
        "sub": "5d7e3c1a-0b52-4c1e-9a77-2f6f0e8b1c44", "typ": "Bearer", "azp": "monitoring", "jti": "onrtac:1",
        "preferred_username": "jdoe", "scope": "openid profile email",
        "realm_access": { "roles": ["default-roles-ops", "offline_access"] },
        "resource_access": { "monitoring": { "roles": ["viewer"] }, "account": { "roles": ["view-profile"] } },
    })
}

#[test]
fn keycloak() {
    let elsewhere =
        json!({ "resource_access": { "shop": { "roles": ["admin"] } }, "realm_access": { "roles": ["admin"] } });
    let others = [
        (json!({ "resource_access": { "account": { "roles": ["view-profile"] } } }), 403),
        (elsewhere, 403),
        (json!({ "aud": "account" }), 401),
        // Another client's token names each client at which its user has a role.
        (json!({ "aud": ["monitoring", "account"], "azp": "shop" }), 401),
        (json!({ "iss": "https://keycloak.example/realms/shop" }), 401),
        (json!({ "typ": "ID" }), 401),
    ];
    assert_recipe("keycloak", keycloak_claims(), "jdoe", &others);
}

#[test]
fn entra_id() {
    let member = json!({
        "iss": "https://login.microsoftonline.com/TENANT_ID/v2.0", "aud": "API_CLIENT_ID", "azp": "CLIENT_ID",
        "tid": "TENANT_ID", "oid": "0c9d2f4e", "sub": "pairwise", "preferred_username": "jdoe@example.com",
        "scp": "access", "roles": ["Monitoring.Viewer"], "uti": "x", "ver": "2.0", "nbf": now(),
    });
    let others = [
        (json!({ "roles": null }), 403),
        (json!({ "roles": null, "scp": null, "azp": "OTHER" }), 403),
        (json!({ "roles": ["admin"] }), 403),
        (json!({ "azp": "OTHER" }), 403),
        (json!({ "aud": "OTHER" }), 401),
        // Tenants share their signing keys.
        (json!({ "iss": "https://login.microsoftonline.com/OTHER/v2.0", "tid": "OTHER" }), 401),
        (json!({ "iss": "https://sts.windows.net/TENANT_ID/", "ver": "1.0" }), 401),
    ];
    assert_recipe("entra", member, "0c9d2f4e", &others);
}

#[test]
fn okta() {
    let member = json!({
        "iss": "https://example.okta.com/oauth2/SERVER_ID", "aud": "https://monitoring.example", "cid": "CLIENT_ID",
        "uid": "00u1", "sub": "jdoe@example.com", "scp": ["openid"], "Groups": ["monitoring-viewers"], "ver": 1,
        "jti": "AT.1",
    });
    let others = [
        (json!({ "Groups": null, "scp": ["metrics:read"] }), 403),
        (json!({ "Groups": ["Everyone"] }), 403),
        (json!({ "cid": "OTHER" }), 403),
        (json!({ "aud": "CLIENT_ID" }), 401),
        (json!({ "iss": "https://example.okta.com/oauth2/default" }), 401),
        (json!({ "iss": "https://other.okta.com/oauth2/SERVER_ID" }), 401),
    ];
    assert_recipe("okta", member, "jdoe@example.com", &others);
}

#[test]
fn auth0() {
    let member = json!({
        "iss": "https://example.eu.auth0.com/", "sub": "auth0|65f1", "azp": "CLIENT_ID", "scope": "openid",
        "aud": ["https://monitoring.example", "https://example.eu.auth0.com/userinfo"],
        "permissions": ["read:monitoring"],
    });
    let others = [
        (json!({ "sub": "google-oauth2|1", "permissions": [] }), 403),
        // Without RBAC, a client gets any scope that it asks for.
        (json!({ "permissions": null, "scope": "read:monitoring metrics:read" }), 403),
        (json!({ "azp": "OTHER" }), 403),
        (json!({ "aud": "CLIENT_ID" }), 401),
        (json!({ "iss": "https://other.eu.auth0.com/" }), 401),
    ];
    assert_recipe("auth0", member, "auth0|65f1", &others);
}

#[test]
fn google() {
    let member = json!({
        "iss": "https://accounts.google.com", "aud": "CLIENT_ID.apps.googleusercontent.com", "sub": "1076",
        "azp": "CLIENT_ID.apps.googleusercontent.com", "email": "jdoe@example.com", "email_verified": true,
        "hd": "example.com",
    });
    let others = [
        (json!({ "email": "someone@gmail.com", "hd": null }), 403),
        // A personal account can have any address.
        (json!({ "hd": null }), 403),
        (json!({ "email": "jdoe@other.example", "hd": "other.example" }), 403),
        (json!({ "email": "colleague@example.com" }), 403),
        (json!({ "email": "bot@other.iam.gserviceaccount.com", "hd": null, "azp": "1099" }), 403),
        (json!({ "email_verified": false }), 401),
        (json!({ "aud": "OTHER.apps.googleusercontent.com" }), 401),
    ];
    assert_recipe("google", member, "jdoe@example.com", &others);
}

#[test]
fn dex() {
    let member = json!({
        "iss": "https://dex.example", "aud": "monitoring", "sub": "CgQxMjM0EgZnaXRodWI", "at_hash": "x",
        "email": "jdoe@example.com", "email_verified": true, "groups": ["example:sre"],
        "federated_claims": { "connector_id": "github", "user_id": "1234" },
    });
    let others = [
        (json!({ "groups": null }), 403),
        (json!({ "groups": ["other:sre"] }), 403),
        (json!({ "federated_claims": { "connector_id": "partner", "user_id": "1" } }), 403),
        (json!({ "email_verified": false }), 401),
        (json!({ "aud": "shop" }), 401),
    ];
    assert_recipe("dex", member, "jdoe@example.com", &others);
}

#[test]
fn authentik() {
    let member = json!({
        "iss": "https://authentik.example/application/o/monitoring/", "aud": "CLIENT_ID", "azp": "CLIENT_ID",
        "sub": "9f2c", "uid": "x", "email": "jdoe@example.com", "email_verified": false, "preferred_username": "jdoe",
        "groups": ["monitoring-viewers"],
    });
    let others = [
        (json!({ "groups": [] }), 403),
        (json!({ "groups": null }), 403),
        (json!({ "aud": "OTHER", "azp": "OTHER" }), 401),
        (json!({ "iss": "https://authentik.example/application/o/shop/" }), 401),
    ];
    assert_recipe("authentik", member, "9f2c", &others);
}

#[test]
fn cognito() {
    let member = json!({
        "iss": "https://cognito-idp.eu-west-1.amazonaws.com/POOL_ID", "aud": null, "client_id": "CLIENT_ID",
        "sub": "7b1e", "username": "jdoe", "token_use": "access", "scope": "aws.cognito.signin.user.admin",
        "cognito:groups": ["monitoring-viewers"], "jti": "1",
    });
    let others = [
        (json!({ "cognito:groups": null }), 403),
        (json!({ "cognito:groups": ["POOL_ID_Google"] }), 403),
        (json!({ "client_id": "OTHER" }), 401),
        (json!({ "token_use": "id", "aud": "CLIENT_ID", "client_id": null }), 401),
        (json!({ "iss": "https://cognito-idp.eu-west-1.amazonaws.com/OTHER" }), 401),
    ];
    assert_recipe("cognito", member, "7b1e", &others);
}

#[test]
fn kubernetes() {
    let account = |namespace: &str, name: &str| {
        json!({
            "iss": "https://kubernetes.default.svc.cluster.local", "aud": ["scopegate"], "nbf": now(),
            "sub": format!("system:serviceaccount:{namespace}:{name}"),
            "kubernetes.io": { "namespace": namespace, "serviceaccount": { "name": name, "uid": "1" } },
        })
    };
    let others = [
        (account("shop", "grafana"), 403),
        (account("monitoring", "default"), 403),
        (json!({ "aud": ["https://kubernetes.default.svc.cluster.local"] }), 401),
    ];
    assert_recipe("cluster", account("monitoring", "grafana"), "system:serviceaccount:monitoring:grafana", &others);
}

#[test]
fn github_actions() {
    let user = "repo:example/deploy:ref:refs/heads/main";
    let member = json!({
        "iss": "https://token.actions.githubusercontent.com", "aud": "https://monitoring.example", "sub": user,
        "repository": "example/deploy", "repository_id": "456789", "repository_owner_id": "123456",
        "ref": "refs/heads/main", "event_name": "push", "jti": "1", "nbf": now(),
    });
    let others = [
        (
            json!({ "sub": "repo:other/deploy:ref:refs/heads/main", "repository_id": "7", "repository_owner_id": "8" }),
            403,
        ),
        // The name was given up, and someone else took it.
        (json!({ "repository_id": "7" }), 403),
        (json!({ "sub": "repository_id:7", "repository_id": "7" }), 403),
        (json!({ "repository_owner_id": "8" }), 403),
        (json!({ "ref": "refs/heads/feature" }), 403),
        (json!({ "sub": "repo:example/deploy:pull_request", "event_name": "pull_request_target" }), 403),
        (json!({ "aud": "https://github.com/example" }), 401),
    ];
    assert_recipe("github", member, user, &others);
}
