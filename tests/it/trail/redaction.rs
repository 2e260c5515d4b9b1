//! Bodies, and secrets that are planted wherever one may stand. The gateway logs at its most verbose.

use serde_json::json;

use super::*;
use crate::support::{Call, eventually, json_reply};

const FORM: &str = "application/x-www-form-urlencoded";

/// The body as it is recorded, after checking that the upstream got it as it was sent.
#[track_caller]
fn recorded(lab: &Lab, line: &str, media_type: &str, body: &str) -> String {
    let call = lab.call(line).bearer(&lab.signer.scoped("write")).header("content-type", media_type);
    let reply = call.body(body.to_owned()).send();
    assert_eq!((reply.status, lab.upstream.only().body), (200, body.to_owned().into()));
    lab.record_of(&reply)["request"]["data"].as_str().unwrap().into()
}

/// The text of every file below `folder`, but for the config.
fn all_written(folder: &std::path::Path, config: &std::path::Path) -> String {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path != config);
    paths
        .map(|path| if path.is_dir() { all_written(&path, config) } else { fs::read_to_string(path).unwrap() })
        .collect()
}

#[test]
fn bodies_are_recorded_only_on_request_and_up_to_the_limit() {
    let lab = lab("");
    let post = |media_type, body: &str| recorded(&lab, "POST /alerts/1", media_type, body);
    assert_eq!(post("application/json", r#"{"text":"a"}"#), "");

    lab.edit("[audit]", "[audit]\nbodies = '1KiB'");
    let of_size = |size: usize| format!(r#"{{"text":"{}"}}"#, "a".repeat(size - 11));
    assert_eq!(post("application/json", &of_size(1024)), of_size(1024));
    for size in [1025, 3 << 20] {
        assert_eq!(post("application/json", &of_size(size)), "[not recorded: more than 1024 bytes]");
    }
    assert_eq!(post(FORM, "text=a+b&password=c"), r#"{"password":"[redacted]","text":"a b"}"#);
    for (media_type, body) in [("text/plain", "a"), ("application/json", r#"{"password":"a"#), (FORM, "<a b='c'/>")] {
        assert_eq!(post(media_type, body), "[not recorded: neither JSON nor a form]");
    }
}

#[test]
fn a_chunked_body_past_the_limit_arrives_whole() {
    let (lab, piece) = (lab("bodies = '1KiB'"), "a".repeat(0x300));
    let head = "POST /alerts/1 HTTP/1.1\r\nHost: a\r\nConnection: close\r\nTransfer-Encoding: chunked";
    let (token, chunks) = (lab.signer.scoped("write"), format!("300\r\n{piece}\r\n").repeat(4));
    assert!(lab.raw(&format!("{head}\r\nAuthorization: Bearer {token}\r\n\r\n{chunks}0\r\n\r\n")).contains(" 200 "));
    assert_eq!(lab.upstream.only().body, piece.repeat(4));
    assert_eq!(lab.records()[0]["request"]["data"], "[not recorded: more than 1024 bytes]");
}

#[test]
fn the_bodies_of_logins_credentials_and_denied_requests_are_never_recorded() {
    let lab = lab("bodies = '1KiB'");
    lab.edit(
        "routes = [",
        "routes = [{ match = 'POST /open', public = true }, { match = 'POST /login', require = 'write', category = 'auth' },
                   { match = 'POST /users', require = 'write', credentials = true },",
    );
    for line in ["POST /open", "POST /login", "POST /users"] {
        assert_eq!(recorded(&lab, line, "application/json", r#"{"word":"MARKED"}"#), "");
    }
    let denied = lab.call("POST /alerts/1").bearer(&lab.signer.scoped("read")).json(&json!({ "a": "MARKED" })).send();
    assert_eq!(lab.record_of(&denied)["request"]["data"], "");
}

#[test]
fn a_body_loses_its_secrets_and_keeps_the_rest() {
    let lab = lab("bodies = '64KiB'");
    let (key, token) = (lab.key("--user u --scope read"), lab.signer.scoped("read"));
    for (secret, left) in [
        (json!({ "Password": "MARKED" }), json!({ "Password": "[redacted]" })),
        (json!({ "a": [{ "api-key": ["MARKED"] }] }), json!({ "a": [{ "api-key": "[redacted]" }] })),
        (json!({ "cookies": { "s": "MARKED" } }), json!({ "cookies": "[redacted]" })),
        (json!({ "name": "token", "value": "MARKED" }), json!({ "name": "token", "value": "[redacted]" })),
        (json!({ "secret": true, "value": "MARKED" }), json!({ "secret": true, "value": "[redacted]" })),
        (json!(["--password", "MARKED", "-v"]), json!(["--password", "[redacted]", "-v"])),
        (json!({ &key: 1 }), json!({})),
        (json!(format!("try {key}")), json!("[redacted]")),
        (json!(token), json!("[redacted]")),
        (json!("postgres://u:MARKED@db/alerts"), json!("[redacted]")),
        (json!("https://hooks.example/in?token=MARKED"), json!("[redacted]")),
        (json!("Cookie: s=MARKED"), json!("[redacted]")),
        (json!("Bearer MARKED"), json!("[redacted]")),
        (json!("login --password MARKED"), json!("[redacted]")),
        (json!(r#"{"password": "MARKED"}"#), json!("[redacted]")),
        (json!("-----BEGIN PRIVATE KEY-----\nMARKED"), json!("[redacted]")),
        (json!("the token has expired: see https://a/b?c=d"), json!("the token has expired: see https://a/b?c=d")),
    ] {
        let data = recorded(&lab, "POST /alerts/1", "application/json", &json!({ "kept": 1, "x": secret }).to_string());
        assert_eq!(serde_json::from_str::<Value>(&data).unwrap(), json!({ "kept": 1, "x": left }));
    }
}

#[test]
fn no_planted_secret_is_in_anything_that_the_gateway_writes_or_says() {
    let collector = Mock::answering(|_| json_reply(500, &json!("MARKED-collector-reply")));
    let mut lab = lab(&format!(
        "categories = ['read', 'write']\nbodies = '4KiB'\nsecret = 'MARKED-chain-secret-of-more-than-32-bytes'\n\
         url = '{}/in/MARKED-path?token=MARKED-query'",
        collector.url
    ));
    lab.edit("routes = [", "secret = 'MARKED-upstream'\nkey_parameters = 'k'\nroutes = [");
    let (key, token) = (lab.key("--user u --scope read --scope write"), lab.signer.scoped("read write"));
    let (expired, weak) = (lab.signer.token(json!({ "exp": 1 })), lab.signer.scoped("other"));
    let plant = |call: Call| {
        let call = call.header("cookie", "s=MARKED-cookie").header("proxy-authorization", "Basic MARKED-proxy");
        let call = call.header("referer", "https://u:MARKED-referer@a/?token=MARKED-referer");
        call.header("user-agent", &format!("probe {key}")).header("x-request-id", &key)
    };
    let mut shown = String::new();
    let mut send_all = |lab: &Lab| {
        for line in [
            "GET /alerts/1?api-key=MARKED-a&x=1;password=MARKED-b&next=https://u:MARKED-c@a/".to_owned(),
            "GET /alerts/1;token=MARKED-path".into(),
            "GET /alerts/1?token%3DMARKED-name".into(),
            "GET /alerts/%zz?token=MARKED-bad-path".into(),
            "GET http://u:MARKED-user@a/alerts/1".into(),
            format!("GET /alerts/1?k={key}"),
            format!("POST /alerts/{token}"),
            format!("POST /nowhere/{key}?q={token}"),
        ] {
            for credential in [&key, &token, &expired, &weak, "MARKED-wrong"] {
                let reply =
                    plant(lab.call(&line)).bearer(credential).json(&json!({ "password": "MARKED-body" })).send();
                shown += &format!("{reply:?}\n");
            }
        }
    };
    send_all(&lab);
    // An upstream that fails is logged.
    let failing = Mock::answering(|_| panic!("this closes the connection"));
    lab.edit(&format!("'{}'", lab.upstream.url), &format!("'{}'", failing.url));
    send_all(&lab);
    eventually("the collector's failure is logged", || lab.log().contains("cannot POST"));

    let config = lab.project.read("scopegate.toml");
    for (from, to) in [
        ("32-bytes'", "32-bytes"),
        ("secret = 'MARKED-chain", "secert = 'MARKED-chain"),
        ("url = 'http://", "url = 'htp://u:MARKED-login@"),
        ("upstream = 'http://", "upstream = 'http://u:MARKED-login@ "),
    ] {
        lab.until("policy-reload-failed", || _ = lab.project.write("scopegate.toml", config.replace(from, to)));
        shown += &format!("{:?}\n{:?}\n", run(&lab.project, "check"), run(&lab.project, "check --json"));
    }
    shown += &(lab.admin("GET /metrics").send().body + &lab.admin("GET /readyz").send().body);
    stop(&mut lab);
    shown += &all_written(&lab.project.path(""), &lab.project.path("scopegate.toml"));

    assert!(lab.records().len() > 80 && lab.log().contains("to the upstream of `a`"));
    let signatures = [&token, &expired, &weak].map(|token| token.rsplit('.').next().unwrap());
    for secret in ["MARKED", &key[key.len() - 20..]].into_iter().chain(signatures) {
        assert_eq!(shown.lines().find(|line| line.contains(secret)), None);
    }
}

#[test]
fn a_callers_line_breaks_and_links_stay_inside_one_record() {
    let lab = lab("bodies = '4KiB'");
    let text = "a\nb\r\n\u{2028}\u{1b}[2J\"}}\n,\"chain\":{\"id\":\"1\",\"seq\":9,\"prev\":\"\",\"hash\":\"\"}}}\n";
    let token = lab.signer.token(json!({ "sub": text, "groups": [text], "scope": "write" }));
    let reply = lab.call("POST /alerts/1?a%0Ab=c%0D%0Ad").bearer(&token).json(&json!({ text: text })).send();
    let record = lab.record_of(&reply);
    assert_eq!([&record["user"]["id"], &record["request"]["args"]["a\nb"]], [text, "c\r\nd"]);
    lab.record_of(&lab.call("POST /alerts/a%0Ab").bearer(&token).send());

    let project = finish(Lab { upstream: Mock::start(), ..lab }, 0);
    assert_eq!(only_chain(&project), (1, lines(&project, FILE).len() as u64));
    assert!(!project.read("stderr.log").contains("\nb"));
}
