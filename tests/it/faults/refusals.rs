//! Nothing that a client says about itself softens a refusal, and a web UI can read each one.

use super::wire::{Scripted, Then};
use super::{OPEN, gateway};
use crate::support::Lab;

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
