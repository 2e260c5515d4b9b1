//! Probes, metrics, the log and trace context.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::{
    Call, Gateway, ISSUER, Lab, Mock, Process, Project, Signer, eventually, granting_scopes, json_reply,
};

const ADMIN: &str = "[admin]\nlisten = '127.0.0.1:0'\n";
const DASHBOARD: &str = include_str!("../../deploy/monitoring/dashboard.json");

/// A gateway that has every metric, and the stand-in for its issuer, collector and store. As a store it is away.
pub fn with_every_metric() -> (Gateway, Mock) {
    let keys = json!({ "keys": [Signer::new("k1").jwk()] });
    let others = Mock::answering(move |_| json_reply(200, &keys));
    let url = &others.url;
    let config = Lab::config(url, Lab::ROUTES)
        .replace("jwks_file = 'jwks.json'", &format!("jwks_url = '{url}/keys'"))
        .replace("[keys]", &format!("[tracing]\nurl = '{url}'\n[keys]"))
        .replace("[audit]", &format!("tls = {{ cert = 'tls.crt', key = 'tls.key' }}\n{ADMIN}[audit]\nurl = '{url}/in'"))
        .replace("[keys]\nfile = 'keys.toml'", &format!("[cluster]\nredis = '{}'", url.replace("http", "redis")));
    let (key, mut certificate) = (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::default());
    certificate.not_after = rcgen::date_time_ymd(2100, 1, 1);
    let project = Project::new(&config);
    project.write("tls.crt", certificate.self_signed(&key).unwrap().pem()).write("tls.key", key.serialize_pem());
    let gateway = Gateway::start(project);
    eventually("the keys are fetched", || samples(&gateway).keys().any(|name| name.starts_with("key_set_age")));
    (gateway, others)
}

pub fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    targets.map(|target| target["expr"].as_str().unwrap().into()).collect()
}

fn lab(edit: impl FnOnce(String) -> String) -> Lab {
    Lab::with(Mock::start(), Lab::ROUTES, |config| edit(config.replace("[audit]", &format!("{ADMIN}[audit]"))))
}

/// Each series, without the `scopegate_` that all must start with.
fn samples(gateway: &Gateway) -> BTreeMap<String, f64> {
    let page = gateway.admin("GET /metrics").send().body;
    let lines = page.lines().filter(|line| !line.starts_with('#'));
    let pairs = lines.map(|line| line.strip_prefix("scopegate_").unwrap().rsplit_once(' ').unwrap());
    pairs.map(|(series, value)| (series.into(), value.parse().unwrap())).collect()
}

fn probes(gateway: &Gateway) -> [u16; 2] {
    ["GET /healthz", "GET /readyz"].map(|line| gateway.admin(line).status())
}

#[test]
fn probes_need_no_credential_and_are_on_the_admin_listener_alone() {
    let lab = lab(|config| config);
    assert_eq!(probes(&lab), [200, 200]);
    assert_eq!(lab.admin("HEAD /healthz").status(), 200);
    assert!(lab.admin("GET /metrics").send().header("content-type").starts_with("text/plain; version=0.0.4"));
    assert!(!lab.records().iter().any(|record| record["extra"]["api"] == "scopegate"));
    assert_eq!(samples(&lab)["request_duration_seconds_count{api=\"a\"}"], 0.0);
    assert_eq!(["GET /healthz", "GET /readyz", "GET /metrics"].map(|line| lab.verdict(lab.call(line))), [401; 3]);
}

#[test]
fn a_route_of_admin_puts_the_metrics_behind_a_credential() {
    let route = "accept = 'idp'\nroutes = [{ match = 'GET /metrics', require = 'scrape' }]\n[audit]";
    let lab = lab(|config| granting_scopes(config).replace("[audit]", route));
    assert_eq!(lab.admin("GET /metrics").status(), 401);
    assert_eq!(lab.admin("GET /metrics").bearer(&lab.signer.scoped("scrape")).status(), 200);
    assert_eq!(probes(&lab), [200, 200]);
}

#[test]
fn readiness_fails_while_records_cannot_be_written() {
    let lab = lab(|config| config.replace("audit.jsonl", "/dev/full"));
    assert_eq!(lab.verdict_for("PUT /alerts/1", json!({ "scope": "write" })), 503);
    eventually("readiness fails", || probes(&lab) == [200, 503]);
    assert!(lab.admin("GET /readyz").send().body.contains("audit records cannot be written"));
    let now = samples(&lab);
    assert_eq!([now["ready"], now["audit_writable"]], [0.0, 0.0]);
    assert!(now["audit_backlog_bytes"] > 0.0);

    lab.edit("/dev/full", "audit.jsonl");
    eventually("readiness returns", || probes(&lab) == [200, 200]);
    eventually("the backlog is written", || samples(&lab)["audit_backlog_bytes"] == 0.0);
    eventually("the chain is counted", || samples(&lab)["audit_sequence"] == lab.records().len() as f64);
}

#[test]
fn readiness_fails_from_the_signal_on_while_requests_are_still_served() {
    let lab = lab(|config| config.replace("[admin]", "shutdown_delay = '60s'\n[admin]"));
    lab.process.signal("TERM");
    eventually("readiness fails", || probes(&lab) == [200, 503]);
    assert_eq!(lab.verdict(lab.call("GET /public")), 200);
}

#[test]
fn decisions_are_counted_under_labels_that_no_client_can_choose() {
    let lab = lab(|config| config);
    let send = |number: usize| {
        let claims = json!({ "scope": "read", "sub": format!("user{number}") });
        assert_eq!(lab.verdict_for(&format!("GET /alerts/{number}"), claims.clone()), 200);
        assert_eq!(lab.verdict_for(&format!("M{number} /alerts/{number}"), claims), 403);
        assert_eq!(lab.verdict(lab.call(&format!("GET /{number}")).header("host", &format!("h{number}"))), 401);
    };
    let before = samples(&lab);
    (0..20).for_each(send);
    let after = samples(&lab);
    assert!(before.keys().eq(after.keys()), "{after:#?}");

    for (decision, status) in [("allow", 200), ("deny", 401), ("deny", 403)] {
        let series = format!("decisions_total{{api=\"a\",decision=\"{decision}\",status=\"{status}\"}}");
        assert_eq!([before[&series], after[&series]], [0.0, 20.0]);
    }
    assert_eq!(after["request_duration_seconds_count{api=\"a\"}"], 60.0);
    assert_eq!(after["request_duration_seconds_bucket{api=\"a\",le=\"+Inf\"}"], 60.0);
    assert!(after["request_duration_seconds_sum{api=\"a\"}"] > 0.0);

    lab.edit("[apis.a]", "[apis.a]\nmode = 'shadow'");
    assert_eq!(lab.verdict_for("PUT /alerts/1", json!({ "scope": "read" })), 200);
    let shadowed = samples(&lab);
    assert_eq!([after["api_enforced{api=\"a\"}"], shadowed["api_enforced{api=\"a\"}"]], [1.0, 0.0]);
    assert_eq!(shadowed["decisions_total{api=\"a\",decision=\"shadow\",status=\"200\"}"], 1.0);
}

#[test]
fn reloads_show_with_the_policy_in_force() {
    let lab = lab(|config| config);
    let state = || {
        let now = samples(&lab);
        ["reloads_total{result=\"success\"}", "reloads_total{result=\"failure\"}", "last_reload_successful"]
            .map(|name| now[name])
    };
    let policies = || samples(&lab).into_keys().filter(|name| name.starts_with("policy_info")).collect::<Vec<_>>();
    assert_eq!(state(), [0.0, 0.0, 1.0]);
    let (good, first) = (lab.project.read("scopegate.toml"), policies());

    lab.project.write("scopegate.toml", "[broken");
    eventually("the failure shows", || state() == [0.0, 1.0, 0.0]);
    assert_eq!((policies(), probes(&lab)), (first.clone(), [200, 200]));

    lab.project.write("scopegate.toml", good.replace("'read'", "'see'"));
    eventually("the success shows", || state() == [1.0, 1.0, 1.0]);
    let version = lab.record_of(&lab.call("GET /alerts/1").send())["extra"]["policy"].clone();
    assert_eq!(policies(), [format!("policy_info{{version={version}}}")]);
    assert_ne!(policies(), first);
}

#[test]
fn an_issuer_that_is_down_shows_and_leaves_the_gateway_ready() {
    let (is_up, keys) = (Arc::new(AtomicBool::new(false)), json!({ "keys": [Signer::new("k1").jwk()] }));
    let switch = Arc::clone(&is_up);
    let issuer = Mock::answering(move |_| json_reply(if is_up.load(Ordering::Relaxed) { 200 } else { 500 }, &keys));
    let lab = lab(|config| {
        config.replace("jwks_file = 'jwks.json'", &format!("jwks_url = '{}'\nrefresh = '1s'", issuer.url))
    });
    let of_issuer = |name: &str| samples(&lab)[&format!("{name}{{issuer=\"{ISSUER}\"}}")];
    eventually("a fetch fails", || of_issuer("key_set_fetch_failures_total") > 0.0);
    assert_eq!((of_issuer("key_set_up"), probes(&lab)), (0.0, [200, 200]));
    assert!(lab.admin("GET /readyz").send().body.contains(&format!("warning: the keys of {ISSUER}")));

    switch.store(true, Ordering::Relaxed);
    eventually("the keys arrive", || of_issuer("key_set_up") == 1.0);
    assert_eq!(lab.admin("GET /readyz").send().body, "ok\n");
}

#[test]
fn a_name_in_a_label_stays_text() {
    let lab = lab(|config| config.replace("[apis.a]", r#"[apis.'a"\b']"#));
    assert_eq!(samples(&lab)[r#"api_enforced{api="a\"\\b"}"#], 1.0);
}

#[test]
fn the_rules_the_dashboard_and_the_manual_name_the_metrics_that_exist() {
    let (gateway, _others) = with_every_metric();
    let now = samples(&gateway);
    assert_eq!(now["certificate_expiry_timestamp_seconds{listener=\"server\"}"], 4_102_444_800.0);
    assert_eq!(now["cluster_up"], 0.0);

    let names = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words.filter_map(|word| word.strip_prefix("scopegate_")).map(String::from).collect()
    };
    let series: BTreeSet<_> = now.keys().map(|series| series.split('{').next().unwrap().to_owned()).collect();
    for used in [names(DASHBOARD), names(include_str!("../../deploy/monitoring/rules.yaml"))] {
        assert!(used.len() > 10 && used.is_subset(&series), "{:?}", used.difference(&series));
    }
    let page = gateway.admin("GET /metrics").send().body;
    let families: String = page.split_inclusive('\n').filter(|line| line.starts_with("# TYPE")).collect();
    assert_eq!(names(include_str!("../../docs/operations/observability.md")), names(&families));
}

#[test]
fn the_log_can_be_json_lines() {
    let project = Project::new(&Lab::config("http://127.0.0.1:1", Lab::ROUTES));
    project.write("jwks.json", Signer::new("k1").jwks());
    let mut command = project.command(&["serve", "--log-format", "json"]);
    let mut process = Process(command.stderr(File::create(project.path("log")).unwrap()).spawn().unwrap());
    eventually("the gateway listens", || project.read("log").contains("listening on"));
    project.write("scopegate.toml", "[broken\n\"");
    eventually("the reload fails", || project.read("log").contains("scopegate.toml:1"));
    process.signal("TERM");
    assert_eq!(process.exit_code(), Some(0));
    // So is the reason for which it does not start.
    let refused = project.run(&["serve", "--log-format", "json"]);
    assert!(refused.code == 1 && refused.err.contains("scopegate.toml:1"), "{refused:?}");

    for line in (project.read("log") + &refused.err).lines() {
        let entry: Value = serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
        assert!(["timestamp", "level", "message"].iter().all(|field| entry[field].is_string()), "{line}");
    }
}

#[test]
fn trace_context_is_passed_on_and_recorded() {
    let (trace, span) = ("0123456789abcdef0123456789abcdef", "0011223344556677");
    let lab = lab(|config| config);
    let recorded = |call: Call, traceparent: &str| {
        let extra = lab.record_of(&call.header("traceparent", traceparent).send())["extra"].take();
        [extra["trace_id"].clone(), extra["span_id"].clone()]
    };
    let change = || lab.call("PUT /alerts/1").bearer(&lab.signer.scoped("write")).header("tracestate", "a=1,b=2");

    let good = format!("00-{trace}-{span}-01");
    assert_eq!(recorded(change(), &good), [trace, span]);
    let seen = lab.upstream.only();
    assert_eq!([seen.header("traceparent"), seen.header("tracestate")], [good.as_str(), "a=1,b=2"]);
    assert_eq!(recorded(lab.call("PUT /alerts/1"), &good), [trace, span]);
    assert_eq!(recorded(change(), &format!("01-{trace}-{span}-01-more")), [trace, span]);

    let zeros = |id: &str| good.replace(id, &"0".repeat(id.len()));
    for bad in [good.to_uppercase(), zeros(trace), zeros(span), format!("ff-{trace}-{span}-01"), "\"}".into()] {
        assert_eq!(recorded(change(), &bad), [Value::Null, Value::Null], "{bad}");
    }
}
