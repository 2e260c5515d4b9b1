//! The console in a real browser, by keyboard alone, signed in through a real OpenID provider.

#[path = "real_console/browser.rs"]
pub mod browser;
#[path = "real_console/keys.rs"]
mod keys;
#[path = "real_console/roles.rs"]
mod roles;
#[path = "real_console/trying.rs"]
mod trying;

use serde_json::json;

use crate::support::real::{Server, free_port, program};
use crate::support::{Gateway, Lab, Mock, Project, eventually};
use browser::{Browser, ENTER};

const MARKUP: &str = "<img/src=x/onerror=document.title='run'>";

#[test]
#[ignore = "needs Chromium and oidc-provider-mock"]
fn an_operator_finds_a_denial_grants_the_role_and_sees_the_request_pass() {
    let (port, mut command) = (free_port(), program("openid", "oidc-provider-mock"));
    command.args(["--host", "127.0.0.1", "--port", &port.to_string()]);
    let (_provider, upstream) = (Server::start(command, Project::empty(), port), Mock::start());
    let gateway = Gateway::start(Project::new(&format!(
        "[server]\nlisten = '127.0.0.1:0'\n[audit]\nfile = 'audit.jsonl'\n[keys]\nfile = 'keys.toml'
         [admin]\nlisten = '127.0.0.1:0'\naccept = 'idp'\nroles.scopegate-admin.users = 'ops'
         [jwt.idp]\nissuer = 'http://127.0.0.1:{port}'\naudience = 'monitoring'
         [sign_in]\nclient_id = 'gateway'\nclient_secret = 'shh'\ncookie_secret = '{}'
         [apis.alerts]\nupstream = '{}'\nsign_in = true\n{}
         roles.responder = {{ grant = 'write' }}
         roles.admin = {{ users = 'ops', grant = ['read', 'write'] }}",
        "s".repeat(32),
        upstream.url,
        Lab::ROUTES
    )));
    let (console, browser) = (format!("http://127.0.0.1:{}", gateway.admin_port()), Browser::start());
    let (key, odd_key) = (gateway.key("--user pager"), gateway.key(&format!("--user {MARKUP}")));
    let delete = |key: &str| gateway.call("DELETE /alerts/7").bearer(key).status();
    browser.emulate(1200, "light");

    browser.open(&format!("{console}/audit?decision=deny&api=alerts"));
    browser.activate("a.button");
    sign_in_at_provider(&browser);
    browser.sees("No record matches");
    browser.complaints();

    // Denials appear without a reload, and a name with markup in it stays a name.
    assert_eq!((delete(&odd_key), delete(&key), upstream.lines()), (403, 403, vec![]));
    browser.sees("pager");
    browser.sees(MARKUP);
    assert_eq!(browser.value("document.querySelectorAll('main img').length"), 0);

    browser.activate("#rows a");
    browser.sees("Denied:");
    browser.sees("write");
    let record = browser.value("location.pathname");
    assert_eq!(browser.value("document.querySelector('main select').value"), "responder");
    browser.activate("main form button");
    browser.sees("Nothing is saved yet");
    browser.sees("gain");
    assert_eq!(delete(&key), 403);
    browser.activate("button[name=save]");
    browser.sees("The change is saved");
    assert_eq!((delete(&key), upstream.lines()), (200, vec!["DELETE /alerts/7".into()]));

    browser.activate("nav a[href='/audit']");
    browser.sees("request-completed");
    browser.tab_to("input[name=event]");
    browser.press(format!("role-*{ENTER}"));
    eventually("the filter holds", || browser.value("location.search && rows.children.length") == 1);
    browser.activate("#rows a");
    browser.sees("What happened");
    for words in ["role-assigned", "ops", "role responder", "pager"] {
        browser.sees(words);
    }

    let pages = "/ /audit /access /try?path=/alerts/1&user=pager /roles /role?name=admin /keys /people /person?name=pager \
                 /person/revoke?name=pager /who?request=DELETE+/alerts/1 /candidate";
    for page in pages.split(' ').chain(record.as_str()) {
        check_looks(&browser, &format!("{console}{page}"));
    }
    assert_eq!(browser.complaints(), json!([]));

    // A proxied page has a session of its own.
    browser.open(&format!("http://127.0.0.1:{}/alerts/7", gateway.port));
    sign_in_at_provider(&browser);
    browser.sees("\"status\"");
    let seen = upstream.only();
    assert!(seen.header("x-forwarded-user") == "ops" && !seen.header("cookie").contains("scopegate"), "{seen:?}");

    browser.open(&console);
    browser.activate(".account button");
    browser.sees("Sign in with idp");
    browser.open(&format!("{console}/keys"));
    assert_eq!(browser.value("location.pathname"), "/sign-in");
}

fn sign_in_at_provider(browser: &Browser) {
    let is_there = "location.pathname == '/oauth2/authorize' && document.readyState == 'complete'";
    eventually("the provider asks who it is", || browser.value(is_there) == true);
    browser.tab_to("input[name=sub]");
    browser.press(format!("ops{ENTER}"));
}

/// The page fits a phone, follows the system's colours, and names each of its fields.
fn check_looks(browser: &Browser, url: &str) {
    browser.open(url);
    let colours = ["light", "dark"].map(|scheme| {
        browser.emulate(360, scheme);
        browser.value("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(colours[0], colours[1], "{url}");
    assert_eq!(browser.value("document.documentElement.scrollWidth <= innerWidth"), true, "{url} is too wide");
    let fields = "[...document.querySelectorAll('input:not([type=hidden]), select, textarea')]";
    assert_eq!(browser.value(&format!("{fields}.every(field => field.labels.length)")), true, "{url}");
}
