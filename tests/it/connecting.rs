//! `check --connect`.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::real::free_port;
use crate::support::{Mock, Project, Seen, Signer, json_reply, self_signed};

const SECRET: &str = "hunter2-hunter2-hunter2-hunter2-hunter2";
const ROUTES: &str = "routes = [
  { match = 'GET /restart', require = 'write', category = 'write' },
  { match = 'GET /alerts/{id}', require = 'read' },
  { match = 'GET /alerts', require = 'read' },
]
";

fn project(upstream: &str, more: &str) -> Project {
    Project::new(&format!("[server]\nlisten = '127.0.0.1:0'\n[apis.a]\nupstream = {upstream}\n{ROUTES}{more}"))
}

/// Each finding, as `STATUS TABLE: MESSAGE (HELP)`.
#[track_caller]
pub fn findings(project: &Project) -> Vec<String> {
    let run = project.run(&["check", "--connect", "--json"]);
    assert!(!run.out.contains("hunter2") && !run.err.contains("hunter2"), "{run:?}");
    let line = |one: &Value| {
        let [status, table, message, help] =
            ["status", "table", "message", "help"].map(|key| one[key].as_str().unwrap_or_default());
        format!("{status} {table}: {message} ({help})")
    };
    let lines: Vec<_> = run.json()["connections"].as_array().unwrap().iter().map(line).collect();
    assert!(!lines.is_empty(), "{run:?}");
    assert_eq!(run.code, i32::from(lines.iter().any(|line| line.starts_with("failed"))), "{run:?}");
    lines
}

/// Each finding starts with the first of its pair, and holds the second.
#[track_caller]
pub fn assert_findings(project: &Project, expected: &[(&str, &str)]) {
    let lines = findings(project);
    let fits = |(line, (start, part)): (&String, &(&str, &str))| line.starts_with(start) && line.contains(part);
    assert!(lines.len() == expected.len() && lines.iter().zip(expected).all(fits), "{lines:#?}");
}

fn guarded(refusal: u16) -> Mock {
    let status =
        move |seen: &Seen| if seen.header("authorization") == format!("Bearer {SECRET}") { 200 } else { refusal };
    Mock::answering(move |seen| json_reply(status(seen), &json!({})))
}

/// Its client is `gateway`, with the secret that is given in the form.
fn provider() -> Mock {
    let keys: Value = serde_json::from_str(&Signer::new("k1").jwks()).unwrap();
    Mock::answering(move |seen| {
        let base = format!("http://{}", seen.header("host"));
        let is_client = String::from_utf8_lossy(&seen.body).contains(SECRET);
        match seen.line.as_str() {
            "GET /.well-known/openid-configuration" => json_reply(
                200,
                &json!({
                    "issuer": base, "jwks_uri": format!("{base}/keys"), "token_endpoint": format!("{base}/token"),
                    "authorization_endpoint": format!("{base}/authorize"),
                    "token_endpoint_auth_methods_supported": ["client_secret_post"],
                }),
            ),
            "GET /keys" => json_reply(200, &keys),
            "GET /none" => json_reply(200, &json!({ "keys": [] })),
            "POST /token" if is_client => json_reply(400, &json!({ "error": "invalid_grant" })),
            "POST /token" | "POST /locked" => json_reply(401, &json!({ "error": "invalid_client" })),
            "POST /introspect" => json_reply(200, &json!({ "active": false })),
            "POST /careless" => json_reply(200, &json!({ "active": true })),
            _ => json_reply(404, &json!({})),
        }
    })
}

#[test]
fn everything_is_tried_and_nothing_is_changed() {
    let (upstream, provider, collector, receiver) = (guarded(401), provider(), Mock::start(), guarded(401));
    let more = format!(
        "secret = '{SECRET}'\n[jwt.idp]\nissuer = '{idp}'\naudience = 'x'\n\
         [introspection.opaque]\nurl = '{idp}/introspect'\naudience = 'x'\n\
         [sign_in]\nclient_id = 'gateway'\nclient_secret = '{SECRET}'\ncookie_secret = '{SECRET}'\n\
         [keys]\nfile = 'keys.toml'\n[audit]\nfile = 'audit.jsonl'\nurl = '{}/{SECRET}'\n\
         [tracing]\nurl = '{}'\nheaders.authorization = 'Bearer {SECRET}'\n",
        collector.url,
        receiver.url,
        idp = provider.url,
    );
    let project = project(&format!("'{}/base'", upstream.url), &more);
    assert!(project.run(&["check", "--json"]).json().get("connections").is_none());
    assert_eq!([&upstream, &provider, &collector, &receiver].map(Mock::connections), [0; 4]);

    assert_findings(
        &project,
        &[
            ("ok apis.a", "200 OK to `GET /alerts` with the secret, and 401 Unauthorized without"),
            ("ok jwt.idp", "fetched 1 signing key"),
            ("ok introspection.opaque", "rejected a made-up token"),
            ("ok sign_in", "`invalid_grant`"),
            ("ok audit", "no record was sent"),
            ("ok tracing", "no spans"),
        ],
    );
    assert_eq!(upstream.lines(), ["GET /base/alerts"; 2]);
    assert!(collector.take().is_empty() && collector.connections() > 0);
    let export = receiver.only();
    assert!(export.line == "POST /v1/traces" && export.body.is_empty());
    assert_eq!(std::fs::read_dir(project.path("")).unwrap().count(), 1);
    let text = project.run(&["check", "--connect"]).ok();
    assert!(text.contains(&format!("  ok      audit at {}: connected", collector.url)), "{text}");
}

#[test]
fn an_upstream_says_what_it_makes_of_the_secret() {
    let (right, wrong) = (format!("secret = '{SECRET}'"), "secret = 'hunter2'");
    for (upstream, more, start, part) in [
        (guarded(401), wrong, "failed", "rejects the gateway's secret"),
        (guarded(403), wrong, "failed", "check `secret`"),
        (guarded(401), "", "failed", "set `secret`"),
        (guarded(401), "forward_credential = true", "ok", "401"),
        (Mock::start(), &right, "ok", "not proven"),
        (guarded(503), "", "failed", "see its own log"),
        (guarded(404), "", "warning", "port and path"),
        (guarded(429), "", "warning", "nothing more could be tried"),
        (guarded(302), "", "warning", "scheme and path"),
    ] {
        let project = project(
            &format!("'{}'", upstream.url),
            &format!("roles.r = {{ groups = 'g', grant = ['read', 'write'] }}\n{more}"),
        );
        assert_findings(&project, &[(start, part)]);
        assert!(start == "ok" || project.run(&["check", "--connect", "--strict"]).code == 1);
    }
}

#[test]
fn each_server_of_an_upstream_is_tried_and_each_fault_is_named() {
    let dated = |from, to| {
        let (key, mut terms) =
            (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::new(["localhost".into()]).unwrap());
        (terms.not_before, terms.not_after) = (rcgen::date_time_ymd(from, 1, 1), rcgen::date_time_ymd(to, 1, 1));
        (terms.self_signed(&key).unwrap().pem(), key.serialize_pem())
    };
    let mut terms = rcgen::CertificateParams::default();
    terms.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    terms.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    let authority = rcgen::CertifiedIssuer::self_signed(terms, rcgen::KeyPair::generate().unwrap()).unwrap();
    let issued = |name: &str| {
        let (key, terms) = (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::new([name.into()]).unwrap());
        (terms.signed_by(&key, &authority).unwrap().pem(), key.serialize_pem())
    };
    let pairs =
        [issued("localhost"), issued("other.example"), self_signed("localhost"), dated(2001, 2002), dated(2201, 2202)];
    let mutual = Mock::with_mutual_tls(&authority.pem(), &pairs[0].0, &pairs[0].1);
    let tls = pairs.map(|(certificate, key)| Mock::with_tls(&certificate, &key, &[]));
    let (plain, silent) = (Mock::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let folder = Project::empty();
    let cases = [
        (tls[0].url.clone(), "ok", "200 OK"),
        (tls[1].url.clone(), "failed", "for another name"),
        (tls[2].url.clone(), "failed", "is not trusted"),
        (tls[3].url.clone(), "failed", "has expired"),
        (tls[4].url.clone(), "failed", "is not valid yet"),
        // In TLS 1.3 the alert comes after the handshake, and may be lost to a reset.
        (mutual.url.clone(), "failed", "`client_cert`"),
        (tls[0].url.replace("https", "http"), "failed", "write `https://`"),
        (plain.url.replace("http", "https"), "failed", "TLS on this port"),
        (format!("http://127.0.0.1:{}", free_port()), "failed", "nothing listens there"),
        (format!("http://{}", silent.local_addr().unwrap()), "failed", "no answer in time"),
        (format!("unix://{}", folder.path("missing.sock").display()), "failed", "no such socket"),
        // A label of this length is no name, so no name server is asked.
        (format!("http://{}.invalid", "x".repeat(64)), "failed", "the name is not found"),
    ];
    let project = project(&json!(cases.each_ref().map(|case| &case.0)).to_string(), "ca_file = 'ca.pem'");
    assert_findings(project.write("ca.pem", authority.pem()), &cases.each_ref().map(|case| (case.1, case.2)));
}

#[test]
fn faults_of_issuers_and_receivers_lead_to_their_keys() {
    let (upstream, provider, forbidding) = (Mock::start(), provider(), guarded(403));
    let (certificate, key) = self_signed("localhost");
    let tls = Mock::with_tls(&certificate, &key, &[]);
    let more = format!(
        "[jwt.good]\nissuer = '{idp}'\naudience = 'x'\n[jwt.slash]\nissuer = '{idp}/'\naudience = 'x'\n\
         [jwt.empty]\nissuer = 'https://a.example'\naudience = 'x'\njwks_url = '{idp}/none'\n\
         [token_review.cluster]\nurl = '{forbidding}'\ntoken_file = 'token'\naudience = 'x'\n\
         [introspection.locked]\nurl = '{idp}/locked'\naudience = 'x'\nprefix = 'a'\n\
         [introspection.careless]\nurl = '{idp}/careless'\naudience = 'x'\nprefix = 'b'\n\
         [sign_in]\njwt = 'good'\nclient_id = 'gateway'\nclient_secret = 'hunter2'\ncookie_secret = '{SECRET}'\n\
         [audit]\nurl = '{}'\n[tracing]\nurl = '{idp}/hunter2'\n",
        tls.url.replace("https", "http"),
        idp = provider.url,
        forbidding = forbidding.url,
    );
    assert_findings(
        project(&format!("'{}'", upstream.url), &more).write("token", "hunter2"),
        &[
            ("ok apis.a", ""),
            ("ok jwt.good", ""),
            ("failed jwt.slash", "set `issuer` to exactly"),
            ("failed jwt.empty", "no key"),
            ("failed token_review.cluster", "system:auth-delegator"),
            ("failed introspection.locked", "`client_secret`"),
            ("failed introspection.careless", "made-up token active"),
            ("failed sign_in", "`client_secret`"),
            ("failed audit", "write `https://`"),
            ("failed tracing", "/v1/traces"),
        ],
    );
}

#[test]
fn a_web_page_is_not_taken_for_a_receiver_of_spans() {
    let site = Mock::answering(|_| {
        let mut page = json_reply(200, &json!({}));
        page.headers_mut().insert("content-type", "text/html; charset=utf-8".parse().unwrap());
        page
    });
    let lines = findings(&project(&format!("'{}'", site.url), &format!("[tracing]\nurl = '{}'", site.url)));
    assert!(lines.iter().any(|line| line.starts_with("failed") && line.contains("no OTLP receiver")), "{lines:#?}");
}

#[test]
fn without_its_secrets_nothing_is_tried() {
    let upstream = Mock::start();
    let project = project(&format!("'{}'", upstream.url), "secret = { env = 'SCOPEGATE_TEST_UNSET' }");
    project.run(&["check"]).ok();
    assert_findings(&project, &[("failed config", "`SCOPEGATE_TEST_UNSET` is not set")]);
    assert_eq!(upstream.connections(), 0);
}

#[test]
fn a_login_that_would_open_a_session_is_not_made() {
    let upstream = Mock::start();
    let api = format!("[apis.a]\npack = 'argus'\nupstream = '{}'\nsecret = 'hunter2'", upstream.url);
    assert_findings(&Project::new(&format!("[server]\nlisten = '127.0.0.1:0'\n{api}")), &[("ok", "not tried")]);
    assert_eq!(upstream.lines(), ["GET /"]);
}
