//! `key rotate`.

use std::sync::Mutex;

use http_body_util::BodyExt;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::support::{Gateway, Lab, Mock, Project, RUNTIME, Run, data, eventually, streamed};

const API: &str = "roles.reader = { everyone = true, grant = 'read' }
roles.writer.grant = 'write'
roles.all = { users = ['ci', 'jdoe'], grant = '*' }
[admin]
listen = '127.0.0.1:0'
accept = ['idp', 'keys']
roles.scopegate-admin.users = ['ci', 'jdoe']
";

fn lab() -> Lab {
    Lab::new(&format!("{}{API}", Lab::ROUTES))
}

fn run(project: &Project, line: &str) -> Run {
    project.run(&Vec::from_iter(line.split(' ')))
}

#[track_caller]
fn fails(project: &Project, line: &str, words: &str) {
    let run = run(project, line);
    assert!(run.code != 0 && run.out.is_empty() && run.err.contains(words), "{run:?}");
}

/// The answer of `key rotate`, once the gateway knows the new key.
#[track_caller]
pub fn rotate(lab: &Lab, words: &str) -> (String, Value) {
    let answer: Value = serde_json::from_str(&run(&lab.project, &format!("key rotate --json {words}")).ok()).unwrap();
    let key = answer["key"].as_str().unwrap().to_owned();
    eventually("the new key is known", || reads(lab, &key) != 401);
    (key, answer)
}

#[track_caller]
fn reads(lab: &Lab, key: &str) -> u16 {
    lab.verdict(lab.call("GET /alerts").bearer(key))
}

#[track_caller]
fn ends(lab: &Lab, key: &str) {
    eventually("the key ends", || reads(lab, key) == 401);
}

#[track_caller]
pub fn make_with(lab: &Lab, credential: &str) -> String {
    let reply = lab.admin("POST /api/v1/keys").bearer(credential).json(&json!({ "user": "ci" })).send();
    reply.json()["key"].as_str().unwrap_or_else(|| panic!("{reply:?}")).into()
}

fn listed(project: &Project, id: &Value) -> Value {
    let all = run(project, "key list --all --json").json();
    all.as_array().unwrap().iter().find(|key| key["id"] == *id).unwrap().clone()
}

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

/// The key file and the shared list of `tests/data/formats/3` hold the same.
pub fn assert_holds_the_sample(lab: &Lab) {
    let key = |name: &str| format!("sample-key-of-format-3-{name}");
    let names = ["ended", "new", "passed", "overlapping", "beside"];
    assert_eq!(names.map(|name| reads(lab, &key(name))), [401, 200, 200, 200, 200]);
    run(&lab.project, &format!("key revoke {}", key("new"))).ok();
    ends(lab, &key("passed"));
}

#[test]
fn the_stored_sample_of_a_key_file_with_rotations_is_read() {
    let (lab, sample) = (lab(), std::fs::read(data("formats/3/keys.toml")).unwrap());
    lab.until("keys-reloaded", || _ = lab.project.write("keys.toml", sample));
    assert_holds_the_sample(&lab);
}

#[test]
fn the_new_key_has_the_rights_and_lifetime_of_the_old_which_ends_at_once_and_for_good() {
    let lab = lab();
    let old = lab.key("--user bot --group g --role writer --scope read --confine * --note deploys --expires 90d");
    let backup = lab.project.read("keys.toml");
    let (new, answer) = rotate(&lab, &old);
    assert_eq!([&old, &new].map(|key| lab.verdict(lab.call("DELETE /alerts/1").bearer(key))), [401, 200]);

    let [before, after] = [&answer["replaces"]["key"], &answer["id"]].map(|id| listed(&lab.project, id));
    for field in ["user", "groups", "roles", "scopes", "api", "confine", "note", "made_by"] {
        assert_eq!(before[field], after[field], "{field}");
    }
    let lifetime = time(&after["expires"]).duration_since(time(&after["created"]));
    assert_eq!(lifetime.round(jiff::Unit::Hour).unwrap(), SignedDuration::from_hours(90 * 24));
    let record = lab.record(|record| record["event"] == "apikey-rotated");
    assert_eq!([&record["resource"]["id"], &record["extra"]["replaced_by"]], [&before["id"], &after["id"]]);
    assert!(!lab.project.read("audit.jsonl").contains(&new) && !lab.project.read("keys.toml").contains(&new));

    lab.project.write("keys.toml", backup);
    ends(&lab, &new);
    assert_eq!(reads(&lab, &old), 401);
}

#[test]
fn an_overlap_lets_both_work_and_never_lengthens_a_life() {
    let lab = lab();
    let old = lab.key("--user ci --expires 1h");
    let expires = run(&lab.project, "key list --json").json()[0]["expires"].clone();
    let (new, answer) = rotate(&lab, &format!("{old} --overlap 1D --expires never"));
    assert_eq!([&old, &new].map(|key| reads(&lab, key)), [200, 200]);
    assert_eq!([&answer["replaces"]["ends"], &answer["expires"]], [&expires, &json!(null)]);
    assert_eq!(listed(&lab.project, &answer["replaces"]["key"])["expires"], expires);

    fails(
        &lab.project,
        &format!("key rotate {old}"),
        &format!("replaced by the key {}", answer["id"].as_str().unwrap()),
    );
    for (flags, words) in
        [("--overlap soon", "`--overlap`"), ("--overlap 1M", "`--overlap`"), ("--expires 2001-01-01", "`--expires`")]
    {
        fails(&lab.project, &format!("key rotate {new} {flags}"), words);
    }
    fails(&lab.project, "key rotate sgk_unknown", "no key has this id");
    assert_eq!([&old, &new].map(|key| reads(&lab, key)), [200, 200]);
}

#[test]
fn the_end_of_the_overlap_closes_streams_and_sessions() {
    let feeds = Mutex::new(Vec::new());
    let upstream = Mock::answering(move |_| {
        let (feed, answer) = streamed("text/event-stream");
        feeds.lock().unwrap().push(feed);
        answer
    });
    let lab = Lab::with(upstream, &format!("{}{API}", Lab::ROUTES), |config| config);
    let old = lab.key("--user ci");
    let stream = lab.call("GET /alerts").bearer(&old).open();
    let sign_in = lab.admin("POST /_scopegate/sign-in").header("sec-fetch-site", "same-origin");
    let cookie = sign_in.body(format!("key={old}")).send().header("set-cookie");
    let session = || lab.admin("GET /api/v1/status").header("cookie", cookie.split(';').next().unwrap()).status();
    assert_eq!((stream.status().as_u16(), session()), (200, 200));

    run(&lab.project, &format!("key rotate {old} --overlap 2s")).ok();
    eventually("the session ends", || session() == 401);
    lab.record(|record| record["message"] == "an open stream was closed");
    assert!(RUNTIME.block_on(stream.into_body().collect()).is_err());
}

#[test]
fn the_keys_that_a_key_made_pass_to_each_successor_but_not_those_of_its_overlap() {
    let lab = lab();
    let first = lab.key("--user ci");
    let child = make_with(&lab, &first);
    let (second, answer) = rotate(&lab, &format!("{first} --overlap 1d"));
    assert_eq!(answer["passed"].as_array().unwrap().len(), 1);
    assert_eq!(listed(&lab.project, &answer["passed"][0]["id"])["made_by"]["key"], answer["id"]);
    let [grandchild, late] = [&child, &first].map(|maker| make_with(&lab, maker));
    let all = run(&lab.project, "key list --json").json();
    assert_eq!(all.as_array().unwrap().last().unwrap()["expires"], answer["replaces"]["ends"]);

    let revoked = run(&lab.project, &format!("key revoke {first}"));
    assert!(revoked.err.contains("has replaced it and goes on working"), "{revoked:?}");
    ends(&lab, &first);
    assert_eq!([&late, &second, &child, &grandchild].map(|key| reads(&lab, key)), [401, 200, 200, 200]);

    let (third, _) = rotate(&lab, &second);
    assert_eq!([&second, &child, &grandchild].map(|key| reads(&lab, key)), [401, 200, 200]);
    run(&lab.project, &format!("key revoke {third}")).ok();
    [&third, &child, &grandchild].into_iter().for_each(|key| ends(&lab, key));
}

#[test]
fn the_new_key_ends_with_the_old_ones_maker_and_nothing_revoked_comes_back() {
    let lab = lab();
    let maker = lab.key("--user ci");
    let (new, _) = rotate(&lab, &make_with(&lab, &maker));
    run(&lab.project, &format!("key revoke {maker}")).ok();
    ends(&lab, &new);

    let of_leaver = lab.key("--user leaver");
    run(&lab.project, "revoke user leaver").ok();
    let before = lab.project.read("keys.toml");
    for key in [&maker, &new, &of_leaver] {
        fails(&lab.project, &format!("key rotate {key}"), "is or was revoked");
    }
    assert_eq!(lab.project.read("keys.toml"), before);
    run(&lab.project, "revoke lift leaver").ok();
    fails(&lab.project, &format!("key rotate {of_leaver}"), "is or was revoked");
}

#[test]
fn an_expired_key_is_renewed_and_stays_expired() {
    let lab = lab();
    let old = lab.key("--user ci");
    let file = lab.project.read("keys.toml");
    let file = String::from_iter(file.split_inclusive('\n').filter(|line| !line.starts_with("created")));
    lab.until("keys-reloaded", || _ = lab.project.write("keys.toml", file + "expires = '2020-01-01T00:00:00Z'\n"));
    fails(&lab.project, &format!("key rotate {old}"), "its lifetime is not known");
    let (new, _) = rotate(&lab, &format!("{old} --overlap 1d --expires 30d"));
    assert_eq!([&old, &new].map(|key| reads(&lab, key)), [401, 200]);
}

/// Of rotations at once, one gives a key, and only its overlap counts.
pub fn assert_one_of_several_wins(labs: [&Lab; 3], old: &str) {
    let runs = std::thread::scope(|scope| {
        let start = |at: usize| {
            scope.spawn(move || run(&labs[at].project, &format!("key rotate {old} --json --overlap 1{at}d")))
        };
        [0, 1, 2].map(start).map(|thread| thread.join().unwrap())
    });
    let (won, lost): (Vec<_>, Vec<_>) = runs.iter().partition(|run| run.code == 0);
    assert!(won.len() == 1 && lost.iter().all(|run| run.out.is_empty() && run.err.contains("already")), "{runs:?}");
    let (answer, live) = (won[0].json(), run(&labs[0].project, "key list --json").json());
    assert_eq!(live.as_array().unwrap().len(), 2, "{live}");
    assert_eq!([&live[0]["expires"], &live[1]["id"]], [&answer["replaces"]["ends"], &answer["id"]]);
    for lab in labs {
        eventually("the new key works", || reads(lab, answer["key"].as_str().unwrap()) == 200);
        assert_eq!(reads(lab, old), 200);
    }
}

#[test]
fn of_several_rotations_at_once_one_wins() {
    let lab = lab();
    assert_one_of_several_wins([&lab; 3], &lab.key("--user ci"));
}

#[test]
fn the_end_of_an_overlap_outlasts_an_older_key_file() {
    let mut lab = lab();
    let [short, long, other] = [(); 3].map(|()| lab.key("--user ci"));
    let backup = lab.project.read("keys.toml");
    let (_, answer) = rotate(&lab, &format!("{long} --overlap 1d"));
    rotate(&lab, &format!("{short} --overlap 1s"));
    ends(&lab, &short);

    drop(lab.gateway.process);
    lab.gateway.project.write("keys.toml", backup).assert_error(&["has lost a revocation"]);
    run(&lab.gateway.project, "key reset").ok();
    lab.gateway = Gateway::start(lab.gateway.project);
    assert_eq!([&short, &long, &other].map(|key| reads(&lab, key)), [401, 200, 200]);
    assert_eq!(listed(&lab.project, &answer["replaces"]["key"])["expires"], answer["replaces"]["ends"]);
    fails(&lab.project, &format!("key rotate {short}"), "its successor is lost");

    // Nor does the end that is stored stand in for a revocation.
    let backup = lab.project.read("keys.toml");
    run(&lab.project, &format!("key revoke {long} --keep-made")).ok();
    ends(&lab, &long);
    lab.project.write("keys.toml", backup).assert_error(&["has lost a revocation"]);
}

#[test]
fn a_running_gateway_takes_no_replaced_key_back_from_an_older_key_file() {
    let lab = lab();
    let [old, other] = [(); 2].map(|()| lab.key("--user ci"));
    let backup = lab.project.read("keys.toml");
    let (new, _) = rotate(&lab, &format!("{old} --overlap 1s"));
    ends(&lab, &old);
    lab.project.write("keys.toml", backup);
    ends(&lab, &new);
    assert_eq!([&old, &other].map(|key| reads(&lab, key)), [401, 200]);
}

#[test]
fn a_revocation_names_the_keys_that_rotations_leave_working() {
    let lab = lab();
    let revoke = |key: &str| {
        let done = run(&lab.project, &format!("key revoke {key}"));
        assert_eq!(done.code, 0, "{done:?}");
        done.err
    };
    let id = |value: &Value| value.as_str().unwrap().to_owned();
    let old = lab.key("--user ci");
    let (new, answer) = rotate(&lab, &format!("{old} --overlap 30d"));
    let words = format!("{}, which it has replaced, goes on working until", id(&answer["replaces"]["key"]));
    assert!(revoke(&new).contains(&words));
    assert_eq!((reads(&lab, &old), revoke(&old), revoke(&new)), (200, String::new(), String::new()));

    let old = lab.key("--user ci");
    let child = make_with(&lab, &old);
    let (new, answer) = rotate(&lab, &old);
    [&child, &new].into_iter().for_each(|maker| _ = make_with(&lab, maker));
    let (said, live) = (revoke(&old), run(&lab.project, "key list --json").json());
    let has_passed =
        |key: &Value| said.contains(&format!("{} of ci has passed to the key {}", id(&key["id"]), id(&answer["id"])));
    assert_eq!(Vec::from_iter(live.as_array().unwrap().iter().map(has_passed)), [true, false, true, false], "{said}");
    assert_eq!(revoke(&new), "");
}
