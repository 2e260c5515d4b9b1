//! Spans, at a stand-in for a receiver. `real_otel` has a real one read them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use prost::Message;
use serde_json::json;

use crate::support::{Call, Lab, Mock, Project, Reply, eventually, json_reply};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";

/// Any message, with the fields numbered 1 and 2 left encoded.
#[derive(Message)]
struct Nested {
    #[prost(bytes, repeated, tag = "1")]
    first: Vec<Vec<u8>>,
    #[prost(bytes, repeated, tag = "2")]
    second: Vec<Vec<u8>>,
}

#[derive(Message)]
struct Span {
    #[prost(bytes, tag = "1")]
    trace: Vec<u8>,
    #[prost(bytes, tag = "2")]
    id: Vec<u8>,
    #[prost(bytes, tag = "4")]
    parent: Vec<u8>,
    #[prost(string, tag = "5")]
    name: String,
    #[prost(bytes, repeated, tag = "9")]
    attributes: Vec<Vec<u8>>,
    #[prost(bytes, tag = "15")]
    status: Vec<u8>,
}

#[derive(Message)]
struct AnyValue {
    #[prost(string, tag = "1")]
    text: String,
    #[prost(int64, optional, tag = "3")]
    number: Option<i64>,
}

impl Span {
    fn attributes(&self) -> BTreeMap<String, String> {
        let pair = |mut pair: Nested| {
            let value = AnyValue::decode(pair.second[0].as_slice()).unwrap();
            (String::from_utf8(pair.first.remove(0)).unwrap(), value.number.map_or(value.text, |n| n.to_string()))
        };
        self.attributes.iter().map(|bytes| pair(nested(bytes))).collect()
    }
}

fn nested(bytes: &[u8]) -> Nested {
    Nested::decode(bytes).unwrap()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn lab(upstream: Mock, receiver: &str, more: &str) -> Lab {
    let rest = "roles.reader = { everyone = true, grant = 'read' }\n[admin]\nlisten = '127.0.0.1:0'";
    Lab::with(upstream, &format!("{}{rest}\n[tracing]\nurl = '{receiver}'\n{more}", Lab::ROUTES), |config| config)
}

/// Stops the gateway, which then sends what is left.
fn spans(mut lab: Lab, receiver: &Mock) -> Vec<Span> {
    lab.gateway.process.signal("TERM");
    assert_eq!(lab.gateway.process.exit_code(), Some(0));
    let exports = receiver.take().into_iter().inspect(|seen| {
        assert_eq!([seen.line.clone(), seen.header("content-type")], ["POST /v1/traces", "application/x-protobuf"]);
        assert!(!String::from_utf8_lossy(&seen.body).contains("hunter2"));
    });
    let encoded = exports.flat_map(|seen| nested(&nested(&nested(&seen.body).first[0]).second[0]).second);
    encoded.map(|span| Span::decode(span.as_slice()).unwrap()).collect()
}

fn is_of(span: &Span, reply: &Reply) -> bool {
    span.attributes()["scopegate.request_id"] == reply.header("x-request-id")
}

fn metric(lab: &Lab, name: &str) -> u64 {
    let page = lab.admin("GET /metrics").send().body;
    page.lines().find_map(|line| line.strip_prefix(&format!("scopegate_spans_{name}_total "))).unwrap().parse().unwrap()
}

#[test]
fn a_span_has_the_decision_and_stands_between_the_client_and_the_upstream() {
    let upstream = Mock::answering(|seen| json_reply(if seen.line.contains("down") { 503 } else { 200 }, &json!({})));
    let receiver = Mock::start();
    let lab = lab(upstream, &receiver.url, "");
    let token = lab.signer.token(json!({ "sub": "hunter2" }));
    let call = |line| lab.call(line).bearer(&token).header("user-agent", "hunter2").header("tracestate", "a=hunter2");

    let allowed = call("GET /alerts/7?q=hunter2").header("traceparent", &format!("00-{TRACE}-{PARENT}-01")).send();
    let passed_on = lab.upstream.only();
    let denied = call("POST /alerts/7").body("hunter2").send();
    let record = lab.record_of(&denied)["extra"].take();
    let (failed, unrouted) = (call("GET /alerts/down").send(), lab.call("HUNTER /hunter2").send());
    assert_eq!(lab.admin("GET /healthz").status(), 200);

    let spans = spans(lab, &receiver);
    assert_eq!(spans.len(), 4);
    let [allowed, denied, failed, unrouted] =
        [allowed, denied, failed, unrouted].map(|reply| spans.iter().find(|span| is_of(span, &reply)).unwrap());
    assert_eq!([&hex(&allowed.trace), &hex(&allowed.parent), &allowed.name], [TRACE, PARENT, "GET /alerts/{*rest}"]);
    assert_eq!(passed_on.header("traceparent"), format!("00-{TRACE}-{}-01", hex(&allowed.id)));
    assert_eq!(passed_on.header("tracestate"), "a=hunter2");
    let mut attributes = denied.attributes();
    attributes
        .retain(|key, _| !["scopegate.request_id", "scopegate.policy", "scopegate.listener"].contains(&key.as_str()));
    let expected = json!({
        "client.address": "127.0.0.1", "http.request.method": "POST", "http.response.status_code": "403",
        "http.route": "/alerts/{*rest}", "url.path": "/alerts/7", "url.scheme": "http",
        "scopegate.api": "a", "scopegate.decision": "deny", "scopegate.permission": "write",
    });
    assert_eq!(json!(attributes), expected);
    assert!(
        denied.parent.is_empty() && record["trace_id"] == hex(&denied.trace) && record["span_id"] == hex(&denied.id)
    );
    assert_eq!([allowed, denied, failed].map(|span| span.status.is_empty()), [true, true, false]);
    assert_eq!(["scopegate.decision", "error.type"].map(|key| failed.attributes()[key].clone()), ["allow", "503"]);
    assert_eq!([&unrouted.name, &unrouted.attributes()["http.request.method"]], ["HTTP", "_OTHER"]);
}

#[test]
fn only_a_caller_with_a_credential_decides_what_is_sampled() {
    for (sample, by_default) in [("0", "00"), ("1.0", "01")] {
        let receiver = Mock::start();
        let lab = lab(Mock::start(), &receiver.url, &format!("sample = {sample}"));
        let (token, mut replies) = (lab.signer.token(json!({})), Vec::new());
        for flags in ["00", "01"] {
            let send = |call: Call| call.header("traceparent", &format!("00-{TRACE}-{PARENT}-{flags}")).send();
            for (call, expected) in
                [(lab.call("GET /alerts").bearer(&token), flags), (lab.call("GET /public"), by_default)]
            {
                replies.push((send(call), expected));
                assert!(lab.upstream.only().header("traceparent").ends_with(&format!("-{expected}")));
            }
            replies.push((send(lab.call("GET /alerts").bearer("forged")), by_default));
        }
        let spans = spans(lab, &receiver);
        for (reply, flags) in replies {
            assert_eq!(spans.iter().any(|span| is_of(span, &reply)), flags == "01");
        }
    }
}

#[test]
fn a_share_is_sampled() {
    let receiver = Mock::start();
    let lab = lab(Mock::start(), &receiver.url, "sample = 0.25");
    (0..400).for_each(|_| assert_eq!(lab.call("GET /public").status(), 200));
    // Seven standard deviations to either side.
    assert!((40..160).contains(&spans(lab, &receiver).len()));
}

#[test]
fn a_malformed_traceparent_starts_a_new_trace() {
    let receiver = Mock::start();
    let lab = lab(Mock::start(), &receiver.url, "");
    let passed_on = |value: String| {
        lab.call("GET /public").header("traceparent", &value).header("tracestate", "a=1").send();
        let seen = lab.upstream.only();
        assert_eq!(seen.header("traceparent").len(), 55);
        (seen.header("traceparent").contains(TRACE), seen.header("tracestate"))
    };
    for (version, rest) in [("ff", "01"), ("00", "01-more"), ("00", "1"), ("0", "01"), ("00", "0X")] {
        assert_eq!(passed_on(format!("{version}-{TRACE}-{PARENT}-{rest}")), (false, String::new()));
    }
    assert_eq!(passed_on(format!("00-{TRACE}-0000000000000000-01")), (false, String::new()));
    assert_eq!(passed_on(format!("01-{TRACE}-{PARENT}-01-more")), (true, "a=1".into()));
}

#[test]
fn requests_are_answered_while_the_receiver_never_does() {
    static HAS_ARRIVED: AtomicBool = AtomicBool::new(false);
    let receiver = Mock::handling(|_| {
        HAS_ARRIVED.store(true, Ordering::Relaxed);
        std::future::pending()
    });
    let mut lab = lab(Mock::start(), &receiver.url, "");
    assert_eq!(lab.verdict(lab.call("GET /public")), 200);
    eventually("an export hangs", || HAS_ARRIVED.load(Ordering::Relaxed));
    (0..20).for_each(|_| assert_eq!(lab.verdict(lab.call("GET /public")), 200));
    assert_eq!(metric(&lab, "exported"), 0);
    lab.gateway.process.signal("TERM");
    assert_eq!(lab.gateway.process.exit_code(), Some(0));
}

#[test]
fn a_busy_receiver_is_tried_again_and_what_is_refused_is_counted() {
    let (refusing, is_busy) = (Mock::answering(|_| json_reply(400, &json!({}))), AtomicBool::new(true));
    let busy = Mock::answering(move |_| {
        json_reply(if is_busy.swap(false, Ordering::Relaxed) { 503 } else { 200 }, &json!({}))
    });
    let lab = lab(Mock::start(), &refusing.url, "headers.x-token = 'hunter2'");
    lab.call("GET /public").send();
    eventually("the span is dropped", || metric(&lab, "dropped") == 1);
    assert_eq!(refusing.only().header("x-token"), "hunter2");

    lab.edit(&refusing.url, &format!("{}/own/hunter2", busy.url));
    lab.call("GET /public").send();
    eventually("the span is taken", || metric(&lab, "exported") == 1);
    assert_eq!((busy.lines(), metric(&lab, "dropped")), (vec!["POST /own/hunter2".into(); 2], 1));
    assert!(lab.log().contains("cannot send spans") && !lab.log().contains("hunter2"));
    for version in std::fs::read_dir(lab.project.path("audit.history")).unwrap() {
        let kept = std::fs::read_to_string(version.unwrap().path().join("scopegate.toml")).unwrap_or_default();
        assert!(!kept.contains("hunter2"), "{kept}");
    }
}

#[test]
fn the_table_is_checked() {
    let project = |table: &str| Project::new(&format!("[apis.a]\npack = 'prometheus'\n[tracing]\n{table}"));
    project("").assert_error(&["`url`"]);
    project("url = 'collector:4318'").assert_error(&["this is not a URL"]);
    for sample in ["10", "-0.1", "nan", "'0.1'"] {
        project(&format!("url = 'http://127.0.0.1:1'\nsample = {sample}")).assert_error(&[":5:", "from 0 to 1"]);
    }
}
