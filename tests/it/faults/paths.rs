//! The path that is judged is the path that the upstream acts on, however it reads one.

use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use super::gateway;
use super::wire::{Scripted, Wire};

const POLICY: &str = "guest_role = 'guest'
roles.guest.grant = { permissions = 'read', on = 'report:*', except = 'report:keys' }
routes = [
  { match = 'GET /{*all}', public = true },
  { match = 'GET /admin/{*rest}', require = 'admin' },
  { match = 'GET /api/keys', closed = true },
  { match = 'GET /reports/{id}', require = 'read', resource = 'report:{id}' },
]";

const WORDS: &[&str] = &[
    "admin",
    "api",
    "keys",
    "reports",
    "x",
    "ADMIN",
    "Keys",
    "%61dmin",
    "%2561dmin",
    "%4Beys",
    "%E2%84%AAeys",
    "é",
    "..",
    ".",
    "%2e%2E",
    ".%2e",
    "%252e%252e",
    "",
];
const ENDINGS: &[&str] = &[
    ";",
    ";a=b",
    "%3Ba",
    ".",
    "%2E",
    "..",
    "%20",
    "%20.",
    ".%20",
    "%09",
    "%00",
    "%0A",
    "%C2%A0",
    "+",
    "%",
    "%2",
    "%FF",
    "#",
    "%23",
    "%3F",
    "?",
    "?a=/x/..%2f&&b",
    "~",
    "%7e",
    ":",
    "/",
];
const SEPARATORS: &[&str] = &["//", "\\", "%2F", "%2f", "%5C", "%252F", "/./", "/;/", "/x/../"];

/// What some server does to a path before it routes. A server is any choice of these, in this order.
const HABITS: [fn(&str) -> String; 9] = [
    |path| each_segment(path, |segment| segment.split(';').next().unwrap()),
    decode,
    |path| path.replace('\\', "/"),
    |path| each_segment(path, |segment| segment.split([';', '\0']).next().unwrap()),
    |path| each_segment(path, str::trim),
    |path| path.split('/').filter(|segment| !segment.is_empty()).map(|segment| format!("/{segment}")).collect(),
    resolve_dots,
    |path| each_segment(path, |segment| segment.trim_end_matches(['.', ' '])),
    str::to_lowercase,
];

fn decode(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into()
}

fn each_segment(path: &str, change: fn(&str) -> &str) -> String {
    path.split('/').map(change).collect::<Vec<_>>().join("/")
}

fn resolve_dots(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    format!("/{}", kept.join("/"))
}

/// The guarded path that some server would take this one for.
fn guarded_reading(path: &str) -> Option<String> {
    let mut readings = vec![path.to_owned()];
    for habit in HABITS {
        readings.extend(readings.iter().map(|reading| habit(reading)).collect::<Vec<_>>());
        readings.sort();
        readings.dedup();
    }
    let is_guarded = |path: &String| ["/admin", "/api/keys", "/reports/keys"].contains(&path.as_str());
    readings.into_iter().find(|path| is_guarded(path) || path.starts_with("/admin/"))
}

fn targets() -> impl Strategy<Value = String> {
    let separator = prop_oneof![9 => Just("/"), 1 => select(SEPARATORS)];
    let word = prop_oneof![2 => select(&WORDS[..5]), 1 => select(WORDS)];
    let ending = prop_oneof![2 => Just(""), 1 => select(ENDINGS)];
    prop::collection::vec((separator, word, ending), 1..4)
        .prop_map(|segments| segments.into_iter().flat_map(<[&str; 3]>::from).collect())
}

#[test]
fn no_server_takes_an_allowed_path_for_a_guarded_one() {
    let upstream = Scripted::echoing();
    let gateway = gateway("", &upstream.url, POLICY);
    let (mut runner, targets) = (TestRunner::deterministic(), targets());
    let mut cases: Vec<_> = (0..2500).map(|_| targets.new_tree(&mut runner).unwrap().current()).collect();
    for path in ["/admin", "/api/keys", "/reports/keys", "/api/%E2%84%AAeys", "/reports/%E2%84%AAeys"] {
        cases.extend(
            ENDINGS.iter().flat_map(|one| ENDINGS.iter().take(9).map(move |other| [path, one, other].concat())),
        );
    }

    let (mut allowed, mut disguised, mut slipped) = (0, 0, Vec::new());
    for target in cases {
        let status = Wire::to(gateway.port).begin(&format!("GET {target}")).status().unwrap();
        let sent = target.split('#').next().unwrap();
        let (path, query) = sent.split_at(sent.find('?').unwrap_or(sent.len()));
        let arrived = upstream.requests();
        if status != 200 {
            assert!(matches!(status, 400 | 401 | 403) && arrived.is_empty(), "{target}: {status} {arrived:?}");
            disguised += usize::from(status == 400 && guarded_reading(path).is_some());
            continue;
        }
        let [request] = &arrived[..] else { panic!("{target}: {arrived:?}") };
        let forwarded = request["GET ".len()..].strip_suffix(query).expect("the query is as it was sent");
        assert_eq!(decode(forwarded), decode(path), "{target}");
        slipped.extend(guarded_reading(forwarded).map(|reading| format!("{target} as {reading}")));
        allowed += 1;
    }
    assert_eq!(slipped, [""; 0]);
    assert!(allowed > 500 && disguised > 200, "{allowed} {disguised}");
}
