//! Tokens of a real OpenID provider, whose keys the gateway finds by itself.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;

use crate::support::real::{Server, free_port, program};
use crate::support::{Call, Gateway, Lab, Mock, Project, Signer};

/// Nothing follows the redirect.
const REDIRECT: &str = "redirect_uri=http://127.0.0.1/back";

/// The ID token of `jdoe` for a client, by the authorization code flow.
fn sign_in(port: u16, client: &str) -> String {
    let form = |line: &str, body: String| {
        Call::new(port, line).header("content-type", "application/x-www-form-urlencoded").body(body)
    };
    let authorize = format!("POST /oauth2/authorize?client_id={client}&response_type=code&scope=openid&{REDIRECT}");
    let location = form(&authorize, "sub=jdoe".into()).send().header("location");
    let code = location.split_once("code=").unwrap().1.split('&').next().unwrap();
    let exchange = form("POST /oauth2/token", format!("grant_type=authorization_code&code={code}&{REDIRECT}"));
    let reply = exchange.header("authorization", &format!("Basic {}", STANDARD.encode(format!("{client}:s")))).send();
    reply.json()["id_token"].as_str().unwrap_or_else(|| panic!("{reply:?}")).into()
}

#[test]
#[ignore = "needs oidc-provider-mock"]
fn a_token_is_accepted_by_discovery_alone_and_only_for_its_audience() {
    let (port, mut command) = (free_port(), program("openid", "oidc-provider-mock"));
    command.args(["--host", "127.0.0.1", "--port", &port.to_string()]);
    let _provider = Server::start(command, Project::empty(), port);
    assert_eq!(Call::new(port, "PUT /users/jdoe").json(&json!({ "groups": ["noc"] })).status(), 204);

    let (issuer, upstream) = (format!("http://127.0.0.1:{port}"), Mock::start());
    let gateway = Gateway::start(Project::new(&format!(
        "[server]\nlisten = '127.0.0.1:0'\n[jwt.idp]\nissuer = '{issuer}'\naudience = 'monitoring'\n\
         [apis.a]\nupstream = '{}'\nroles.viewer = {{ groups = 'noc', grant = 'read' }}\n{}",
        upstream.url,
        Lab::ROUTES
    )));
    let token = sign_in(port, "monitoring");
    assert_eq!(gateway.call("GET /alerts").bearer(&token).status(), 200);
    assert_eq!(upstream.only().header("x-forwarded-user"), "jdoe");
    assert_eq!(gateway.call("DELETE /alerts/1").bearer(&token).status(), 403);

    let reply = gateway.call("GET /alerts").bearer(&sign_in(port, "another")).send();
    let reason = gateway.record_of(&reply)["extra"]["reason"].to_string();
    assert!(reply.status == 401 && reason.contains("audience"), "{reason}");
    let of_another_key = Signer::new("k1").token(json!({ "iss": issuer, "groups": ["noc"] }));
    assert_eq!(gateway.call("GET /alerts").bearer(&of_another_key).status(), 401);
    assert_eq!(upstream.lines(), [""; 0]);
}
