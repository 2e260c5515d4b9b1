//! Someone who is signed in at one replica is offboarded in the console of another.

use std::sync::{Arc, Mutex};

use serde_json::json;

use super::Store;
use crate::real_console::browser::{Browser, ENTER};
use crate::support::real::{Server, free_port, program};
use crate::support::{Call, Gateway, Lab, Mock, Project, eventually, json_reply, streamed};

const LISTEN: &str = "(window.events = [], window.source = new EventSource('/alerts/events'),
    source.onmessage = event => events.push(event.data), source.onerror = () => source.close(), true)";

#[test]
#[ignore = "needs Valkey, Chromium and oidc-provider-mock"]
fn a_live_session_and_its_stream_end_at_every_replica_and_a_lift_takes_a_new_sign_in() {
    let (port, mut command) = (free_port(), program("openid", "oidc-provider-mock"));
    command.args(["--host", "127.0.0.1", "--port", &port.to_string()]);
    let (_provider, store) = (Server::start(command, Project::empty(), port), Store::start());
    assert_eq!(Call::new(port, "PUT /users/jdoe").json(&json!({ "groups": ["sre"] })).status(), 204);
    let feeds = Arc::new(Mutex::new(Vec::new()));
    let opened = Arc::clone(&feeds);
    let upstream = Mock::answering(move |seen| {
        if !seen.line.ends_with("/events") {
            return json_reply(200, &json!({ "alerts": "all quiet" }));
        }
        let (feed, answer) = streamed("text/event-stream");
        feed.try_send(Ok("data: first\n\n".into())).unwrap();
        opened.lock().unwrap().push(feed);
        answer
    });
    let config = format!(
        "[server]\nlisten = '127.0.0.1:0'\n[audit]\nfile = 'audit.jsonl'\n{}
         [admin]\nlisten = '127.0.0.1:0'\naccept = 'idp'\nroles.scopegate-admin.users = 'ops'
         [jwt.idp]\nissuer = 'http://127.0.0.1:{port}'\naudience = 'monitoring'
         [sign_in]\nclient_id = 'gateway'\nclient_secret = 'shh'\ncookie_secret = '{}'
         [apis.alerts]\nupstream = '{}'\nsign_in = true\n{}
         roles.oncall = {{ groups = 'sre', grant = 'read' }}
         roles.admin = {{ users = 'ops', grant = ['read', 'write'] }}",
        store.table(),
        "s".repeat(32),
        upstream.url,
        Lab::ROUTES
    );
    let [a, b] = [(); 2].map(|()| Gateway::start(Project::new(&config)));
    eventually("both are ready", || [&a, &b].iter().all(|replica| replica.admin("GET /readyz").status() == 200));
    let (alerts, console) =
        (format!("http://127.0.0.1:{}/alerts/7", a.port), format!("http://127.0.0.1:{}", b.admin_port()));

    // No role names jdoe, and B has never met them.
    let (leaver, operator) = (Browser::start(), Browser::start());
    leaver.open(&alerts);
    sign_in(&leaver, "jdoe");
    leaver.sees("all quiet");
    leaver.value(LISTEN);
    eventually("the stream is open", || leaver.value("events") == json!(["first"]));
    let session = leaver.cookies();
    let reads = |replica: &Gateway| {
        upstream.take();
        let status = replica.call("GET /alerts/7").header("cookie", &session).status();
        assert_eq!(upstream.take().len(), usize::from(status == 200));
        status
    };

    operator.open(&format!("{console}/people"));
    operator.activate("a.button");
    sign_in(&operator, "ops");
    operator.sees("Someone who is not listed");
    eventually("B knows whom A has seen", || {
        operator.open(&format!("{console}/people"));
        operator.value("document.body.innerText.includes('jdoe')") == true
    });
    operator.activate("a[href='/person?name=jdoe']");
    operator.sees("group sre");
    operator.activate("a[href^='/person/revoke']");
    operator.sees("Last seen from idp");
    operator.sees("which cannot be counted from here");
    feeds.lock().unwrap()[0].blocking_send(Ok("data: second\n\n".into())).unwrap();
    eventually("the preview ends nothing", || leaver.value("events") == json!(["first", "second"]));
    assert_eq!([&a, &b].map(reads), [200, 200]);

    operator.activate("main button.danger");
    operator.sees("jdoe is shut out");
    eventually("the stream is closed", || leaver.value("source.readyState == EventSource.CLOSED") == true);
    a.record(|record| record["message"] == "an open stream was closed");
    eventually("both refuse the session", || [&a, &b].map(reads) == [401, 401]);
    assert_eq!(b.record(|record| record["event"] == "user-revoked")["user"]["id"], "ops");

    // The provider still lets them in.
    leaver.open(&alerts);
    sign_in(&leaver, "jdoe");
    leaver.sees("revoked");
    assert_eq!(upstream.lines(), [""; 0]);

    operator.activate("main a.button");
    operator.sees("Revoked since");
    operator.activate("a[href^='/person/lift']");
    operator.sees("What comes back");
    operator.sees("oncall");
    operator.activate("main form button");
    operator.sees("The revocation is lifted");
    eventually("A knows of the lift", || {
        let refusal = a.call("GET /alerts/7").header("cookie", &session).send();
        refusal.status == 401 && refusal.body.contains("lifted")
    });
    leaver.open(&alerts);
    sign_in(&leaver, "jdoe");
    leaver.sees("all quiet");
    assert_eq!([&a, &b].map(reads), [401, 401]);

    operator.emulate(360, "dark");
    for page in ["/people", "/person?name=jdoe", "/person/revoke?name=ops"] {
        operator.open(&format!("{console}{page}"));
        assert_eq!(operator.value("document.documentElement.scrollWidth <= innerWidth"), true, "{page} is too wide");
    }
}

fn sign_in(browser: &Browser, user: &str) {
    let is_there = "location.pathname == '/oauth2/authorize' && document.readyState == 'complete'";
    eventually("the provider asks who it is", || browser.value(is_there) == true);
    browser.tab_to("input[name=sub]");
    browser.press(format!("{user}{ENTER}"));
}
