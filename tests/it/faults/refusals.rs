//! Nothing that a client says about itself softens a refusal, and a web UI can read each one.

use serde_json::json;

use super::wire::{Scripted, Then};
use super::{OPEN, gateway};
use crate::support::{Call, Lab, Mock};

const CHROMIUM: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const HTML: &str = "text/html; charset=utf-8";

#[test]
fn a_probe_or_a_browser_is_judged_like_any_other_and_not_redirected() {
    let lab = Lab::new(Lab::ROUTES);
    for agent in ["kube-probe/1.31", "GoogleHC/1.0", "ELB-HealthChecker/2.0", "Mozilla/5.0"] {
        for line in ["GET /alerts", "GET /healthz", "GET /"] {
            let call = || lab.call(line).header("user-agent", agent).header("accept", "text/html");
            for reply in [call().send(), call().bearer("bad").send()] {
                assert_eq!((reply.status, reply.header("location")), (401, String::new()), "{agent} {line}");
                assert!(reply.header("www-authenticate").starts_with("Bearer "));
            }
        }
    }
    assert_eq!(lab.upstream.lines(), [""; 0]);
}

#[test]
fn every_kind_of_refusal_has_its_cors_headers_once() {
    let upstream = Scripted::new(|_, _| Then::Reset);
    let routes = "routes = [{ match = 'GET /dead', public = true }, { match = 'GET /x', require = 'x' }]";
    let gateway = gateway("", &upstream.url, &format!("cors_origins = 'https://ui.example'\n{routes}"));
    let long = format!("GET /x?{}", "q".repeat(33 << 10));
    for (line, status) in [("GET /x", 401), ("GET /none", 401), ("GET /x/../y", 400), ("GET /dead", 502), (&long, 414)]
    {
        let from = |origin| gateway.call(line).header("origin", origin).send();
        let (own, other) = (from("https://ui.example"), from("https://ui.example.net"));
        assert_eq!((own.status, own.header("vary")), (status, "origin".into()), "{line:.20}");
        assert_eq!([own, other].map(|reply| reply.header("access-control-allow-origin")), ["https://ui.example", ""]);
    }
}

#[test]
fn any_origin_is_admitted_without_cookies() {
    let upstream = Scripted::new(|_, wire| {
        wire.send("HTTP/1.1 200 OK\r\nAccess-Control-Allow-Credentials: true\r\nContent-Length: 0\r\n\r\n");
        Then::Keep
    });
    let gateway = gateway("", &upstream.url, &format!("cors_origins = ['*', 'https://ui.example']\n{OPEN}"));
    for (origin, cookies) in [("https://ui.example", "true"), ("https://other.example", ""), ("null", "")] {
        let reply = gateway.call("GET /x").header("origin", origin).send();
        let allowed = ["origin", "credentials"].map(|name| reply.header(&format!("access-control-allow-{name}")));
        assert_eq!(allowed, [origin, cookies]);
    }
}

#[test]
fn a_browser_is_shown_its_user_what_is_missing_and_the_request_id_as_text() {
    let lab = Lab::new("routes = { match = 'GET /alerts', require = 'read:alerts' }");
    let token = lab.signer.token(json!({ "sub": "<script>alert('é')</script>" }));
    let reply = lab.call("GET /alerts").bearer(&token).header("accept", CHROMIUM).send();
    assert_eq!((reply.status, reply.header("content-type")), (403, HTML.into()));
    let id = lab.record_of(&reply)["extra"]["request_id"].as_str().unwrap().to_owned();
    for words in ["&#60;script&#62;alert(&#39;é&#39;)", "missing permission: read:alerts", &id] {
        assert!(reply.body.contains(words), "{words} in {}", reply.body);
    }
    // There is no session to end.
    assert!(!reply.body.contains("<script") && !reply.body.contains("Sign out"));
    assert!(reply.header("content-security-policy").starts_with("default-src 'none'"));
    assert_eq!((reply.header("cache-control"), lab.upstream.lines()), ("no-store".into(), vec![]));
}

#[test]
fn only_a_browser_that_goes_to_a_page_gets_one() {
    let lab = Lab::new(Lab::ROUTES);
    for (headers, is_page) in [
        (&[("sec-fetch-mode", "navigate")][..], true),
        (&[("accept", CHROMIUM)], true),
        (&[], false),
        (&[("accept", "*/*")], false),
        (&[("accept", "application/json, text/html")], false),
        (&[("accept", "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2")], false),
        (&[("accept", CHROMIUM), ("sec-fetch-mode", "cors")], false),
        (&[("accept", CHROMIUM), ("x-requested-with", "XMLHttpRequest")], false),
    ] {
        let call = headers.iter().fold(lab.call("GET /alerts"), |call, (name, value)| call.header(name, value));
        let reply = call.bearer(&lab.signer.scoped("other")).send();
        let expected = if is_page { HTML } else { "application/problem+json" };
        assert_eq!((reply.status, reply.header("content-type")), (403, expected.into()), "{headers:?}");
    }
}

#[test]
fn every_kind_of_refusal_is_a_page_with_the_status_and_headers_that_a_program_gets() {
    let upstream = Scripted::new(|_, _| Then::Reset);
    let api = "prefix = '/ui'\nguest_role = 'guest'\nroles.guest = { grant = 'x', rate = '1/h' }
        routes = [{ match = 'GET /dead', public = true }, { match = 'GET /x', require = 'x' }]";
    let gateway = gateway("", &upstream.url, api);
    assert_eq!(gateway.call("GET /ui/x").status(), 502);
    for (line, token, status) in [
        ("GET /ui/x/../y", "", 400),
        ("GET /ui/x", "bad", 401),
        ("GET /elsewhere", "", 403),
        ("GET /ui/x", "", 429),
        ("GET /ui/dead", "", 502),
    ] {
        let call = || if token.is_empty() { gateway.call(line) } else { gateway.call(line).bearer(token) };
        let (plain, page) = (call().send(), call().header("sec-fetch-mode", "navigate").send());
        assert_eq!((plain.status, page.status, page.header("content-type")), (status, status, HTML.into()));
        assert!(plain.headers.keys().all(|name| page.headers.contains_key(name)), "{page:?}");
        let message = plain.json()["detail"].as_str().unwrap().to_owned();
        assert!(page.body.contains(&message) && page.body.contains(&page.header("x-request-id")), "{page:?}");
    }
}

#[test]
fn an_ingress_is_given_the_page_for_its_browser() {
    let listener = |config| config + "\n[forward_auth]\nlisten = '127.0.0.1:0'\ndialect = 'traefik'";
    let lab = Lab::with(Mock::start(), Lab::ROUTES, listener);
    let check = Call::new(lab.ingress_port(), "GET /").bearer(&lab.signer.token(json!({ "sub": "jdoe" })));
    let check = check.header("x-forwarded-method", "GET").header("x-forwarded-host", "ui.example");
    let reply = check.header("x-forwarded-uri", "/alerts").header("accept", CHROMIUM).send();
    assert_eq!((reply.status, reply.header("content-type")), (403, HTML.into()));
    assert!(reply.body.contains("jdoe") && reply.body.contains("missing permission: read"));
}

#[test]
fn a_hidden_object_looks_the_same_to_a_browser_as_to_a_program() {
    let upstream = Mock::answering(|_| crate::support::json_reply(200, &json!({ "team": "b" })));
    let api = "routes = { match = 'GET /{id}', require = 'read', restriction.lookup = '/{id}' }
        roles.a = { users = 'jdoe', grant = 'read', restrict = 'team=a' }";
    let lab = Lab::with(upstream, api, |config| config);
    let call = lab.call("GET /7").bearer(&lab.signer.token(json!({ "sub": "jdoe" })));
    let reply = call.header("accept", CHROMIUM).send();
    assert_eq!((reply.status, reply.header("content-type")), (404, "application/problem+json".into()));
}

#[test]
fn the_denial_of_every_pack_and_of_any_own_template_has_the_request_id() {
    let packs = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/packs")).unwrap();
    let packs = packs.map(|file| format!("pack = '{}'", file.unwrap().path().file_stem().unwrap().display()));
    for api in packs.chain([r#"error_body = '{"why":"{message}"}'"#.into()]) {
        let lab = Lab::new(&api);
        let call = || lab.call("GET /no/such/route");
        for reply in [call().send(), call().bearer(&lab.signer.token(json!({ "sub": "jdoe" }))).send()] {
            assert!([401, 403].contains(&reply.status), "{api}: {reply:?}");
            assert_eq!(reply.json().to_string().matches(&reply.header("x-request-id")).count(), 1, "{api}: {reply:?}");
        }
    }
}

#[test]
fn a_user_whom_the_console_refuses_can_sign_out() {
    let lab = Lab::new("[admin]\nlisten = '127.0.0.1:0'\naccept = 'keys'");
    let open =
        |line: &str| lab.admin(line).header("sec-fetch-mode", "navigate").header("sec-fetch-site", "same-origin");
    let form = open("POST /_scopegate/sign-in").header("content-type", "application/x-www-form-urlencoded");
    let set = form.body(format!("key={}", lab.key("--user jdoe"))).send().header("set-cookie");
    let with_cookie = |line| open(line).header("cookie", set.split(';').next().unwrap()).send();
    let page = with_cookie("GET /keys");
    assert_eq!(page.status, 403);
    for words in ["jdoe", "scopegate:keys:read", "method=\"post\" action=\"/_scopegate/sign-out\""] {
        assert!(page.body.contains(words), "{words} in {}", page.body);
    }
    assert_eq!(with_cookie("GET /api/v1/keys").json()["status"], 403);
    with_cookie("POST /_scopegate/sign-out");
    assert!(with_cookie("GET /keys").header("location").starts_with("/sign-in"));
}
