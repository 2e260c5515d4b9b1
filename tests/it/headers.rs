//! What the upstream is told, and what a client cannot tell it.

use serde_json::json;

use crate::support::{Lab, Mock, json_reply};

#[test]
fn a_clients_identity_and_override_headers_never_arrive() {
    let lab = Lab::new(Lab::ROUTES);
    let forged = [
        "X-Forwarded-User",
        "X_Forwarded_User",
        "x.forwarded.groups",
        "X-Forwarded-Email",
        "Remote-User",
        "X-HTTP-Method-Override",
        "X_HTTP_Method",
        "X-Method-Override",
        "X-Original-URL",
        "X-Rewrite-URL",
        "SCRIPT_NAME",
        "Forwarded",
        "X-Real-IP",
        "X-Forwarded-For",
        "X-Forwarded-Host",
        "X-Request-Id",
        "X_API_Key",
        "Proxy-Authorization",
    ];
    for (line, user) in [("GET /alerts", "jdoe"), ("GET /public", "")] {
        let call = forged.iter().fold(lab.call(line), |call, name| call.header(name, "forged"));
        let reply = call.header("X-Kept", "yes").bearer(&lab.signer.scoped("read")).send();
        let seen = lab.upstream.only();
        assert!(seen.headers.values().all(|value| value != "forged"), "{:?}", seen.headers);
        let expected =
            [("x-forwarded-user", user), ("x-forwarded-for", "127.0.0.1"), ("authorization", ""), ("x-kept", "yes")];
        expected.iter().for_each(|(name, value)| assert_eq!(seen.header(name), *value, "{name}"));
        assert_eq!(seen.header("x-request-id"), reply.header("x-request-id"));
    }
}

#[test]
fn connection_cannot_remove_the_gateways_headers_and_trailers_are_dropped() {
    let upstream = Mock::answering(|_| {
        let mut answer = json_reply(200, &json!({}));
        answer.headers_mut().extend(
            [("connection", "x-hop"), ("x-hop", "1")]
                .map(|(name, value)| (http::HeaderName::from_static(name), value.parse().unwrap())),
        );
        answer
    });
    let lab = Lab::with(upstream, Lab::ROUTES, |config| config);
    let answer = lab.raw(&format!(
        "POST /alerts HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\nConnection: close, X-Forwarded-User, X-Mine\r\nX-Mine: 1\r\n\
         Trailer: X-Forwarded-User\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nX-Forwarded-User: admin\r\n\r\n",
        lab.signer.scoped("write")
    ));
    assert!(answer.starts_with("HTTP/1.1 200") && !answer.contains("x-hop"), "{answer}");
    let seen = lab.upstream.only();
    assert_eq!((seen.header("x-forwarded-user"), seen.header("x-mine")), ("jdoe".into(), String::new()));
    assert_eq!((&seen.body[..], seen.trailers), (&b"hi"[..], None));
}

#[test]
fn names_stay_one_name_each() {
    let lab = Lab::new(Lab::ROUTES);
    let token = lab
        .signer
        .token(json!({ "sub": "José\r\nX-Evil: 1", "groups": ["a,admin", "NOC Team", "admin "], "scope": "read" }));
    assert_eq!(lab.call("GET /alerts").bearer(&token).status(), 200);
    let seen = lab.upstream.only();
    assert_eq!(seen.header("x-forwarded-user"), "Jos%C3%A9%0D%0AX-Evil: 1");
    assert_eq!(seen.header("x-forwarded-groups"), "a%2Cadmin,NOC Team,admin%20");
}

#[test]
fn a_trusted_proxy_names_the_client() {
    let lab = Lab::with(Mock::start(), Lab::ROUTES, |config| {
        config.replace("[audit]", "trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\n[audit]")
    });
    let call =
        lab.call("GET /public").header("X-Forwarded-For", "192.0.2.9, 192.0.2.1").header("X-Forwarded-For", "10.1.1.1");
    call.header("X-Forwarded-Proto", "https").header("X-Forwarded-Host", "alerts.example").send();
    let seen = lab.upstream.only();
    assert_eq!(
        ["for", "proto", "host"].map(|name| seen.header(&format!("x-forwarded-{name}"))),
        ["192.0.2.1", "https", "alerts.example"]
    );
}

#[test]
fn the_upstream_gets_its_own_credential_and_not_on_public_routes() {
    for (settings, name, expected) in [
        ("secret = 's3'", "authorization", "Bearer s3"),
        ("secret = 's3'\nusername = 'root'", "authorization", "Basic cm9vdDpzMw=="),
        ("secret = 's3'\nsecret_header = 'X-Token'", "x-token", "s3"),
    ] {
        let lab = Lab::new(&format!("{settings}\nkey_parameters = 'k'\n{}", Lab::ROUTES));
        let key = lab.key("--user u --scope read");
        lab.call(&format!("GET /alerts?a=1&%6B={key}&b")).header("x-token", "mine").send();
        let seen = lab.upstream.only();
        assert_eq!((seen.line.as_str(), seen.header(name).as_str()), ("GET /alerts?a=1&b", expected));
        lab.call(&format!("GET /public?k={key}")).bearer(&key).header("x-api-key", &key).send();
        let seen = lab.upstream.only();
        assert!(seen.header(name).is_empty() && !format!("{seen:?}").contains(&key), "{seen:?}");
    }
}

#[test]
fn the_callers_credential_is_passed_on_only_by_request() {
    let lab = Lab::new(&format!("forward_credential = true\n{}", Lab::ROUTES));
    let token = lab.signer.scoped("read");
    lab.call("GET /alerts").bearer(&token).send();
    assert_eq!(lab.upstream.only().header("authorization"), format!("Bearer {token}"));
}

#[test]
fn a_credential_that_comes_twice_is_refused() {
    let lab = Lab::new(Lab::ROUTES);
    let token = lab.signer.scoped("read");
    assert_eq!(lab.verdict(lab.call("GET /alerts").bearer(&token).bearer(&token)), 401);
    assert_eq!(
        lab.verdict(lab.call("GET /alerts").bearer(&token).header("x-api-key", "wrong")),
        401,
        "the first carrier decides"
    );
    assert_eq!(lab.verdict(lab.call("GET /alerts").header("authorization", &format!("bearer  {token}"))), 200);
}

#[test]
fn configured_origins_get_preflights_and_readable_refusals() {
    let upstream = Mock::answering(|_| {
        let mut answer = json_reply(200, &json!({}));
        answer.headers_mut().insert("access-control-allow-origin", "*".parse().unwrap());
        answer
    });
    let lab = Lab::with(upstream, &format!("cors_origins = 'https://UI.example/'\n{}", Lab::ROUTES), |config| config);
    let from = |line: &str, origin: &str| lab.call(line).header("origin", origin);
    let preflight = |origin| {
        from("OPTIONS /alerts", origin)
            .header("access-control-request-method", "POST")
            .header("access-control-request-headers", "authorization")
            .send()
    };

    let answered = preflight("https://ui.example");
    assert_eq!(answered.status, 204);
    assert_eq!(
        ["origin", "methods", "headers"].map(|name| answered.header(&format!("access-control-allow-{name}"))),
        ["https://ui.example", "POST", "authorization"]
    );
    let stranger = preflight("https://other.example");
    assert_eq!((stranger.status, stranger.header("access-control-allow-origin")), (401, String::new()));
    assert_eq!(lab.verdict(from("OPTIONS /alerts", "https://ui.example")), 401, "no preflight, so an ordinary request");

    for (line, status) in [("GET /alerts", 401), ("GET /public", 200)] {
        let reply = from(line, "https://ui.example").send();
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin").as_str()),
            (status, "https://ui.example")
        );
    }
}

#[test]
fn preflights_pass_where_a_route_lets_them() {
    let lab = Lab::new("pack = 'alerta'");
    let from = |line: &str| lab.call(line).header("origin", "https://ui.example");
    assert_eq!(lab.verdict(from("OPTIONS /alerts").header("access-control-request-method", "GET")), 200);
    assert_eq!(from("GET /alerts").send().header("access-control-allow-origin"), "https://ui.example");
    let closed = Lab::new(Lab::ROUTES);
    assert_eq!(
        closed.call("GET /alerts").header("origin", "https://ui.example").send().header("access-control-allow-origin"),
        ""
    );
}
