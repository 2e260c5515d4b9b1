//! What a recorded read holds of a query that was posted.

use serde_json::json;

use super::*;

const FORM: &str = "application/x-www-form-urlencoded";
const SEARCH: &str = "routes = [
  { match = 'POST /search', require = 'read', category = 'read' },
  { match = 'POST /check', require = 'read', category = 'read', credentials = true },
]\n";

fn with_reads(api: &str) -> Lab {
    Lab::with(Mock::start(), api, |config| config.replace("[audit]\n", "[audit]\ncategories = ['read']\n"))
}

/// What is recorded of the body, and what the upstream got.
fn post(lab: &Lab, path: &str, kind: &str, body: &str) -> (String, bytes::Bytes) {
    let call = lab.call(&format!("POST {path}")).bearer(&lab.signer.scoped("read"));
    let record = lab.record_of(&call.header("content-type", kind).body(body.to_owned()).send());
    assert_eq!(record["event"], "request-served", "{record}");
    (record["request"]["data"].as_str().unwrap().into(), lab.upstream.only().body)
}

#[test]
fn a_form_or_json_is_recorded_without_secrets_and_forwarded_as_it_came() {
    let lab = with_reads(SEARCH);
    let (long, huge) = (format!("a={}&query=up", "x".repeat(100_000)), format!("a={}", "x".repeat(1 << 20)));
    let cut = json!({ "a": format!("[the start of 100002 bytes] \"{}", "x".repeat(8191)), "query": "up" }).to_string();
    for (path, kind, body, recorded) in [
        ("/search", FORM, "query=up&query=down&token=t", r#"{"query":["up","down"],"token":"[redacted]"}"#),
        ("/search", "application/json", r#"{"password": "p", "q": 1}"#, r#"{"password":"[redacted]","q":1}"#),
        ("/search", FORM, "p=pw&u=jdoe&X-Auth=pw", r#"{"X-Auth":"[redacted]","p":"[redacted]","u":"jdoe"}"#),
        ("/search", FORM, "p=2&author=jdoe", r#"{"author":"jdoe","p":"2"}"#),
        ("/search", FORM, &long, &cut),
        ("/search", FORM, &huge, "[not recorded: more than 1048576 bytes]"),
        ("/search", "application/x-protobuf", "a=b", "[not recorded: neither JSON nor a form]"),
        ("/check", FORM, "a=b", ""),
    ] {
        let (data, forwarded) = post(&lab, path, kind, body);
        assert!(data == recorded && forwarded == body, "{data:.200}");
    }
    let many = Vec::from_iter((0..10).map(|name| format!("{name}={}", "x".repeat(8000)))).join("&");
    let (data, _) = post(&lab, "/search", FORM, &many);
    assert!(data.starts_with("[the start of ") && (32 << 10..33 << 10).contains(&data.len()));
}

#[test]
fn the_query_is_the_one_that_the_caller_sent_and_not_the_restricted_one() {
    let lab =
        with_reads("pack = 'prometheus'\nroles.r = { users = 'jdoe', grant = 'metrics:read', restrict = 'team=a' }");
    let call = lab.call("POST /api/v1/query").bearer(&lab.signer.token(json!({})));
    let record = lab.record_of(&call.header("content-type", FORM).body("query=up").send());
    assert_eq!(record["request"]["data"], r#"{"query":"up"}"#);
    assert_ne!(lab.upstream.only().body, "query=up");
}

#[test]
fn the_body_of_a_read_that_leaves_no_record_is_not_waited_for() {
    let upstream = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let project = Project::new(&Lab::config(&format!("http://{}", upstream.local_addr().unwrap()), SEARCH));
    let signer = Signer::new("k1");
    project.write("jwks.json", signer.jwks());
    let gateway = Gateway::start(project);
    let mut client = std::net::TcpStream::connect(("127.0.0.1", gateway.port)).unwrap();
    let head = format!("Host: a\r\nAuthorization: Bearer {}\r\nContent-Type: application/json", signer.scoped("read"));
    write!(client, "POST /search HTTP/1.1\r\n{head}\r\nContent-Length: 100\r\n\r\n{{").unwrap();
    upstream.set_nonblocking(true).unwrap();
    crate::support::eventually("the upstream hears of it", || upstream.accept().is_ok());
}
