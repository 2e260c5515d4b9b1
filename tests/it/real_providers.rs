//! Sign-in and tokens against real identity providers.

mod glewlwyd;
mod oidc_provider;

use std::thread;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::real_console::browser::Browser;
use crate::support::real::{Server, free_port, program};
use crate::support::{Call, Gateway, Lab, Mock, Project, Reply, eventually, now};
use glewlwyd::Glewlwyd;
use oidc_provider::OidcProvider;

/// A provider with the user `jdoe` of the group `staff`, and the clients `gateway` and `robot`.
trait Provider {
    /// What its `iss` has after the origin, and two endpoints below that.
    const PATH: &str;
    const INTROSPECTION: &str;
    const REVOCATION: &str;

    fn start(place: &Place) -> Self;
    /// Fills in its own pages as `jdoe`.
    fn log_in(&self, browser: &Browser);
    /// An access token of `robot`, by client credentials. Its scope is named as its audience is.
    fn client_token(&self, audience: &str, format: Format) -> String;
    fn set_groups(&mut self, groups: &[&str]);
    fn remove_user(&mut self);
    /// Signs with a new key, and withdraws the old one.
    fn replace_key(&mut self);
}

struct Place {
    port: u16,
    origin: String,
    callback: String,
}

#[derive(PartialEq)]
enum Format {
    Jwt,
    Opaque,
}

#[test]
#[ignore = "needs Chromium and oidc-provider"]
fn a_session_follows_oidc_provider_by_its_refresh_token() {
    a_session_follows::<OidcProvider<true>>();
}

#[test]
#[ignore = "needs Chromium and oidc-provider"]
fn a_session_follows_oidc_provider_by_user_info_alone() {
    a_session_follows::<OidcProvider<false>>();
}

#[test]
#[ignore = "needs Chromium and Glewlwyd"]
fn a_session_follows_glewlwyd() {
    a_session_follows::<Glewlwyd>();
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_program_calls_with_tokens_of_oidc_provider() {
    a_program_calls::<OidcProvider<false>>();
}

#[test]
#[ignore = "needs Glewlwyd"]
fn a_program_calls_with_tokens_of_glewlwyd() {
    a_program_calls::<Glewlwyd>();
}

#[test]
#[ignore = "needs Chromium, oidc-provider and Valkey"]
fn replicas_share_the_renewals_of_a_session_whose_refresh_tokens_are_good_once() {
    let ([port, own_port, store_port], upstream) = ([(); 3].map(|()| free_port()), Mock::start());
    let (origin, site) = (format!("http://127.0.0.1:{port}"), format!("http://127.0.0.1:{own_port}"));
    let place = Place { port, origin: origin.clone(), callback: format!("{site}/_scopegate/callback") };
    let (mut provider, mut valkey) = (OidcProvider::<true>::start(&place), program("valkey", "valkey-server"));
    valkey.args(["--bind", "127.0.0.1", "--port", &store_port.to_string(), "--save", ""]);
    let access =
        include_str!("../../docs/operations/replicas.md").lines().find_map(|line| line.strip_prefix("ACL SETUSER "));
    valkey.arg("--user").args(access.unwrap().split(' '));
    let _store = Server::start(valkey, Project::empty(), store_port);
    let replicas = [own_port, 0].map(|port| {
        Gateway::start(Project::new(&format!(
            "[server]\nlisten = '127.0.0.1:{port}'\n[admin]\nlisten = '127.0.0.1:0'
             [cluster]\nredis = 'redis://scopegate@127.0.0.1:{store_port}'\npassword = 'PASSWORD'
             [jwt.idp]\nissuer = '{origin}'\naudience = 'monitoring'
             [sign_in]\nclient_id = 'gateway'\nclient_secret = 'gateway-secret'\ncookie_secret = '{}'\nrenew = '1s'
             [apis.a]\nupstream = '{}'\nsign_in = true\nroles.staff = {{ groups = 'staff', grant = 'read' }}\n{}",
            "s".repeat(32),
            upstream.url,
            Lab::ROUTES
        )))
    });
    eventually("the replicas are ready", || replicas.iter().all(|one| one.admin("GET /readyz").status() == 200));
    let browser = Browser::start();
    browser.open(&format!("{site}/alerts/7"));
    provider.log_in(&browser);
    browser.sees("\"status\"");

    // The cookie is never replaced, as that of an open stream is not.
    let cookie = browser.cookies();
    let statuses = || {
        let start = now();
        eventually("a second passes", || now() > start);
        let calls = [0, 1, 0, 1, 0, 1].map(|at| replicas[at].call("GET /alerts").header("cookie", &cookie));
        calls.map(|call| thread::spawn(|| call.status())).map(|one| one.join().unwrap())
    };
    assert_eq!([statuses(), statuses(), statuses()], [[200; 6]; 3], "{:?}", replicas.each_ref().map(reasons));
    provider.set_groups(&[]);
    upstream.take();
    assert_eq!((statuses(), upstream.lines()), ([403; 6], vec![]));
}

/// Only the browser knows the provider as `idp.test`, so the gateway needs `discovery_url`.
fn a_session_follows<P: Provider>() {
    let (port, own_port, path) = (free_port(), free_port(), P::PATH);
    let (origin, site) = (format!("http://idp.test:{port}"), format!("http://127.0.0.1:{own_port}"));
    let mut provider =
        P::start(&Place { port, origin: origin.clone(), callback: format!("{site}/_scopegate/callback") });
    let (upstream, browser) = (Mock::start(), Browser::start());
    let gateway = Gateway::start(Project::new(&format!(
        "[server]\nlisten = '127.0.0.1:{own_port}'
         [jwt.idp]\nissuer = '{origin}{path}'\naudience = 'monitoring'\nallow_http = true
         discovery_url = 'http://127.0.0.1:{port}{path}/.well-known/openid-configuration'
         [sign_in]\nclient_id = 'gateway'\nclient_secret = 'gateway-secret'\ncookie_secret = '{}'\nrenew = '1s'
         [apis.a]\nupstream = '{}'\nsign_in = true\nroles.staff = {{ groups = 'staff', grant = 'read' }}\n{}",
        "s".repeat(32),
        upstream.url,
        Lab::ROUTES
    )));
    // A page's scripts send several requests at once, after the session has become due.
    let statuses = || {
        let start = now();
        eventually("a second passes", || now() > start);
        upstream.take();
        let statuses = browser.value("Promise.all([1, 2, 3, 4].map(id => fetch('/alerts/' + id).then(r => r.status)))");
        let allowed = statuses.as_array().unwrap().iter().filter(|status| **status == 200).count();
        assert_eq!(upstream.take().len(), allowed);
        statuses
    };
    let all = |status: u16| json!([status, status, status, status]);

    browser.open(&format!("{site}/alerts/7"));
    assert_eq!(browser.value("location.origin"), origin);
    provider.log_in(&browser);
    browser.sees("\"status\"");
    assert_eq!(upstream.only().header("x-forwarded-groups"), "staff");
    assert_eq!([statuses(), statuses()], [all(200), all(200)], "{:?}", reasons(&gateway));

    provider.set_groups(&[]);
    assert_eq!(statuses(), all(403));
    provider.set_groups(&["staff"]);
    assert_eq!(statuses(), all(200));
    provider.replace_key();
    assert_eq!(statuses(), all(200), "{:?}", reasons(&gateway));

    let copy = browser.cookies();
    assert_eq!(gateway.call("GET /alerts").header("cookie", &copy).status(), 200);
    browser.open(&format!("{site}/_scopegate/sign-out"));
    browser.sees("You are signed out");
    assert_eq!(gateway.call("GET /alerts").header("cookie", &copy).status(), 401);
    assert!(!browser.cookies().contains("scopegate") && !gateway.log().contains("not revoked"), "{}", gateway.log());

    let browser = Browser::start();
    browser.open(&format!("{site}/alerts/7"));
    provider.log_in(&browser);
    browser.sees("\"status\"");
    provider.remove_user();
    eventually("the session ends", || browser.value("fetch('/alerts').then(reply => reply.status)") == 401);
    gateway.record(|record| record["extra"]["reason"].to_string().contains("the provider does not renew"));
}

fn a_program_calls<P: Provider>() {
    let (port, upstream) = (free_port(), Mock::start());
    let origin = format!("http://127.0.0.1:{port}");
    let mut provider = P::start(&Place { port, origin: origin.clone(), callback: format!("{origin}/unused") });
    let issuer = format!("{origin}{}", P::PATH);
    let start = |source: String| {
        Gateway::start(Project::new(&format!(
            "[server]\nlisten = '127.0.0.1:0'\n{source}\nissuer = '{issuer}'\naudience = 'monitoring'
             claims.user = ['sub', 'client_id']\nscopes = 'ignore'
             [apis.a]\nupstream = '{}'\nroles.robot = {{ users = 'robot', grant = 'read' }}\n{}",
            upstream.url,
            Lab::ROUTES
        )))
    };
    let status = |gateway: &Gateway, line: &str, token: &str| {
        let status = gateway.call(line).bearer(token).status();
        assert_eq!(upstream.take().len(), usize::from(status == 200));
        status
    };
    let check = |gateway: &Gateway, own: &str, other: &str| {
        let calls = [("GET /alerts", own), ("DELETE /alerts/1", own), ("GET /alerts", other)];
        assert_eq!(calls.map(|(line, token)| status(gateway, line, token)), [200, 403, 401], "{:?}", reasons(gateway));
    };

    let asking = start(format!(
        "[introspection.idp]\nurl = '{issuer}{}'\nclient_id = 'robot'\nclient_secret = 'robot-secret'\ncache = '1s'",
        P::INTROSPECTION
    ));
    let [own, other] = ["monitoring", "other"].map(|audience| provider.client_token(audience, Format::Opaque));
    check(&asking, &own, &other);
    assert_eq!(post(port, &format!("{}{}", P::PATH, P::REVOCATION), &format!("token={own}")).status, 200);
    eventually("a revoked token is refused", || status(&asking, "GET /alerts", &own) == 401);

    let verifying = start("[jwt.idp]".into());
    let [old, other] = ["monitoring", "other"].map(|audience| provider.client_token(audience, Format::Jwt));
    check(&verifying, &old, &other);
    provider.replace_key();
    check(&verifying, &provider.client_token("monitoring", Format::Jwt), &old);
}

/// A form that `robot` sends.
fn post(port: u16, path: &str, form: &str) -> Reply {
    let login = format!("Basic {}", STANDARD.encode("robot:robot-secret"));
    let call = Call::new(port, &format!("POST {path}")).header("authorization", &login);
    call.header("content-type", "application/x-www-form-urlencoded").body(form.to_owned()).send()
}

/// A private RSA key and its public one, in PEM.
fn new_key() -> (String, String) {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    (pair.serialize_pem(), pair.public_key_pem())
}

fn reasons(gateway: &Gateway) -> Vec<Value> {
    gateway.records().iter().map(|record| record["extra"]["reason"].clone()).collect()
}
