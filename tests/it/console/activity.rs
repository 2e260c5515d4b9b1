//! The last use of keys and the last sighting of users, on one process.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use serde_json::{Value, json};

use super::{CONFIG, Console, Cookies};
use crate::support::{Gateway, Lab, Mock, Project, Signer, data, eventually, streamed};

const FILE: &str = "keys.toml.activity";
const PLACES: [&str; 3] = [FILE, "audit.activity", "scopegate.toml.activity"];
const READERS: &str = "roles.everyone = { everyone = true, grant = 'read' }\n";

fn lab() -> Lab {
    Lab::new(&format!("{}{READERS}", Lab::ROUTES))
}

/// The first key of this user, as a command lists it.
fn listed(project: &Project, user: &str) -> Value {
    project.run(&["key", "list", "--all", "--json", "--user", user]).json()[0].take()
}

#[track_caller]
fn wait_for_use(project: &Project, user: &str) {
    eventually(&format!("the key of {user} has a last use"), || listed(project, user)["last_used"].is_string());
}

fn stored(project: &Project) -> Value {
    serde_json::from_str(&project.read(FILE)).unwrap_or_default()
}

fn stop(mut lab: Lab) -> Lab {
    lab.process.signal("TERM");
    assert_eq!(lab.gateway.process.exit_code(), Some(0));
    lab
}

fn start(lab: Lab) -> Lab {
    Lab { gateway: Gateway::start(lab.gateway.project), ..lab }
}

#[track_caller]
fn reads(lab: &Lab, credential: &str) -> u16 {
    lab.verdict(lab.call("GET /alerts").bearer(credential))
}

#[test]
fn a_first_use_shows_to_a_command_and_outlives_a_crash_without_touching_the_key_file() {
    let mut lab = lab();
    let [key, _] = ["used", "idle"].map(|user| lab.key(&format!("--user {user}")));
    let key_file = || fs::metadata(lab.project.path("keys.toml")).map(|file| (file.ino(), file.mtime_nsec())).unwrap();
    let before = key_file();
    assert_eq!(reads(&lab, &key), 200);
    wait_for_use(&lab.project, "used");
    assert_eq!(key_file(), before);
    assert_eq!(fs::metadata(lab.project.path(FILE)).unwrap().mode() & 0o777, 0o600);
    assert!(!lab.project.read(FILE).contains(&key[4..]));

    let known = ["used", "idle"].map(|user| listed(&lab.project, user));
    assert!(known[1]["last_used"].is_null() && known[1]["use_known_since"].is_string(), "{known:?}");
    lab.process.signal("KILL");
    lab.gateway.process.exit_code();
    let lab = stop(start(lab));
    assert_eq!(["used", "idle"].map(|user| listed(&lab.project, user)), known);
}

#[test]
fn what_is_not_due_yet_is_written_at_shutdown() {
    let lab = lab();
    let seen_with = |lab: &Lab, issued: i64| stored(&lab.project)["sightings"][0]["issued"] == issued;
    assert_eq!(lab.verdict_for("GET /alerts", json!({ "iat": 1 })), 200);
    eventually("the first sighting is stored", || seen_with(&lab, 1));
    assert_eq!(lab.verdict_for("GET /alerts", json!({ "iat": 2 })), 200);
    assert!(seen_with(&stop(lab), 2));
}

#[test]
fn an_accepted_credential_counts_at_every_listener_and_a_rejected_one_at_none() {
    let door = "[forward_auth]\nlisten = '127.0.0.1:0'\ndialect = 'nginx'";
    let console = Console::new(&format!("{READERS}{door}"));
    let users = ["denied", "ingress", "viewer", "auditor", "revoked", "public"];
    let [denied, ingress, viewer, auditor, revoked, public] = users.map(|user| console.key(&format!("--user {user}")));
    console.until("keys-reloaded", || _ = console.project.run(&["key", "revoke", &revoked]).ok());

    assert_eq!(console.verdict(console.call("PUT /alerts/1").bearer(&denied)), 403);
    let check = crate::support::Call::new(console.ingress_port(), "GET /").header("x-original-method", "GET");
    assert_eq!(check.header("x-original-url", "https://api.example/alerts").bearer(&ingress).status(), 200);
    assert_eq!(console.api(&viewer, "GET /apis/a/roles").status(), 200);
    assert_eq!(Cookies::default().submit(console.admin("POST /_scopegate/sign-in"), &[("key", &auditor)]).status, 303);
    assert_eq!(reads(&console, &revoked), 401);
    assert_eq!(console.verdict(console.call("GET /public").bearer(&public)), 200);
    assert_eq!(console.verdict_for("GET /alerts", json!({ "sub": "late", "exp": 1 })), 401);

    let lab = stop(console.0);
    let used = users.map(|user| listed(&lab.project, user)["last_used"].is_string());
    assert_eq!(used, [true, true, true, true, false, false]);
    let seen = stored(&lab.project)["sightings"].as_array().unwrap().clone();
    assert_eq!(Vec::from_iter(seen.iter().map(|one| &one["user"])), ["auditor", "denied", "ingress", "viewer"]);
}

#[test]
fn a_sighting_follows_the_token_and_has_only_the_claims_that_a_policy_reads() {
    let lab = Lab::new(&format!("{}{READERS}roles.r = {{ claims.org = 'acme', grant = 'write' }}", Lab::ROUTES));
    for (group, org) in [("old", "acme"), ("new", "other")] {
        let claims = json!({ "groups": [group], "org": org, "phone": "MARKED", "jti": "MARKED" });
        assert_eq!(lab.verdict_for("GET /alerts", claims), 200);
        let attributes = || stored(&lab.project)["sightings"][0]["attributes"].clone();
        eventually("the groups are stored", || attributes()["groups"] == json!([group]));
        assert_eq!(attributes()["claims"], json!({ "org": org }));
    }
    assert!(!lab.project.read(FILE).contains("MARKED"));
}

#[test]
fn a_damaged_file_stops_nothing_and_counting_begins_again() {
    let lab = lab();
    let key = lab.key("--user u");
    let mut lab = stop(lab);
    let whole = fs::read(data("formats/3").join(FILE)).unwrap();
    for damage in [&b""[..], b"\xff\0", &whole[..whole.len() / 2], br#"{"format":1,"keys":[]}"#] {
        lab.project.write(FILE, damage);
        assert!(listed(&lab.project, "u")["use_known_since"].is_null());
        lab = start(lab);
        assert_eq!(reads(&lab, &key), 200);
        lab = stop(lab);
        let now = listed(&lab.project, "u");
        assert!(now["last_used"].is_string() && now["use_known_since"].as_str() >= now["created"].as_str(), "{now}");
        assert!(lab.log().contains("is written anew"));
    }
}

#[test]
fn a_file_that_is_deleted_is_put_back_and_one_of_a_later_release_is_left_alone() {
    let lab = lab();
    assert_eq!(reads(&lab, &lab.key("--user u")), 200);
    wait_for_use(&lab.project, "u");
    fs::remove_file(lab.project.path(FILE)).unwrap();
    wait_for_use(&lab.project, "u");

    let lab = stop(lab);
    lab.project.write(FILE, r#"{"format":2}"#);
    let lab = start(lab);
    assert_eq!(reads(&lab, &lab.key("--user v")), 200);
    wait_for_use(&lab.project, "v");
    assert_eq!(lab.project.read(FILE), r#"{"format":2}"#);
}

#[test]
fn where_nothing_can_be_written_only_the_console_knows() {
    let console = Console::new(READERS);
    let (key, lab) = (console.key("--user u"), stop(console.0));
    fs::remove_file(lab.project.path(FILE)).unwrap();
    // Unlike a folder's mode, this stops root too.
    PLACES.iter().for_each(|name| fs::create_dir(lab.project.path(name)).unwrap());
    let console = Console(start(lab));
    assert_eq!(reads(&console, &key), 200);
    let shown = console.api(&console.token("root"), "GET /keys").send().json();
    assert!(shown[0]["last_used"].is_string() && shown[0]["use_known_since"].is_string(), "{shown}");
    eventually("the log says so", || console.log().contains("commands cannot tell when keys were last used"));
    assert_eq!(console.admin("GET /readyz").send().body, "ok\n");
    let asked = listed(&console.project, "u");
    assert!(asked["last_used"].is_null() && asked["use_known_since"].is_null(), "{asked}");

    fs::remove_dir(console.project.path("audit.activity")).unwrap();
    wait_for_use(&console.project, "u");
}

#[test]
fn gateways_with_one_key_file_add_to_one_file() {
    let one = lab();
    let keys = ["u", "v"].map(|user| one.key(&format!("--user {user}")));
    let key_file = format!("{:?}", one.project.path("keys.toml"));
    let api = format!("{}{READERS}", Lab::ROUTES);
    let two = Lab::with(Mock::start(), &api, |config| config.replace("'keys.toml'", &key_file));
    assert_eq!([reads(&one, &keys[0]), reads(&two, &keys[1])], [200, 200]);
    for lab in [stop(one), stop(two)].iter() {
        assert!(["u", "v"].iter().all(|user| listed(&lab.project, user)["last_used"].is_string()));
    }
}

#[test]
fn the_sample_file_is_read_and_carried_on() {
    let (upstream, signer) = (Mock::start(), Signer::new("k"));
    let project = Project::new(&Lab::config(&upstream.url, Lab::ROUTES));
    let sample = fs::read_to_string(data("formats/3").join(FILE)).unwrap();
    project.write("jwks.json", signer.jwks()).write("keys.toml", fs::read(data("formats/1/keys.toml")).unwrap());
    fs::set_permissions(project.write(FILE, &sample).path(FILE), fs::Permissions::from_mode(0o644)).unwrap();
    let first = |project: &Project| project.run(&["key", "list", "--json"]).json()[0].take();
    // No gateway has written it for long, so it may lack later uses.
    let key = first(&project);
    assert_eq!((&key["last_used"], &key["use_known_since"]), (&json!("2025-03-01T09:30:00Z"), &Value::Null));

    let Lab { gateway: Gateway { project, .. }, .. } = stop(Lab { gateway: Gateway::start(project), upstream, signer });
    assert_eq!(first(&project)["use_known_since"], "2025-01-02T00:00:00Z");
    assert_eq!(stored(&project)["sightings"], serde_json::from_str::<Value>(&sample).unwrap()["sightings"]);
    assert_eq!(fs::metadata(project.path(FILE)).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_key_counts_as_expiring_until_it_is_rotated_or_revoked() {
    let console = Console::new("");
    let counts = || {
        let page = console.admin("GET /metrics").send().body;
        let lines = page.lines().filter_map(|line| line.strip_prefix("scopegate_api_keys_expiring"));
        lines.collect::<Vec<_>>().join(" ")
    };
    let expect = |[day, week, month]: [u8; 3]| {
        assert_eq!(counts(), format!(r#"{{within="1d"}} {day} {{within="7d"}} {week} {{within="30d"}} {month}"#));
    };
    let change = |line: &[&str]| _ = console.until("keys-reloaded", || _ = console.project.run(line).ok());
    expect([0, 0, 0]);
    for flags in ["a --expires 2h", "b --expires 3d", "c --expires 3d", "d --expires 20d", "e --expires 90d", "f"] {
        console.key(&format!("--user {flags}"));
    }
    expect([1, 3, 4]);

    let id = |user| listed(&console.project, user)["id"].as_str().unwrap().to_owned();
    change(&["key", "revoke", &id("a")]);
    expect([0, 2, 3]);
    change(&["revoke", "user", "b"]);
    expect([0, 1, 2]);
    change(&["key", "rotate", &id("c"), "--overlap", "2h", "--expires", "90d"]);
    change(&["key", "rotate", &id("f"), "--overlap", "2h"]);
    expect([0, 0, 1]);
}

#[test]
fn open_streams_are_counted_by_user_until_they_close() {
    let feeds = std::sync::Mutex::new(Vec::new());
    let upstream = Mock::answering(move |seen| {
        let (feed, answer) = streamed(if seen.line == "GET /alerts/long" { "text/plain" } else { "text/event-stream" });
        feeds.lock().unwrap().push(feed);
        answer
    });
    let console = Console(Lab::with(upstream, &format!("{}{READERS}{CONFIG}", Lab::ROUTES), |config| config));
    let count = |user: &str| {
        let line = format!("POST /users/{user}/revoke?dry_run=true");
        console.api(&console.token("root"), &line).send().json()["open_streams"].clone()
    };
    let open = |user, line| console.call(line).bearer(&console.token(user)).open();
    let theirs = [open("ann", "GET /alerts"), open("Ann", "GET /alerts")];
    let _others = open("bob", "GET /alerts");
    assert_eq!(["ann", "bob", "eve"].map(count), [2, 1, 0]);
    let _long = open("bob", "GET /alerts/long");
    eventually("a long response counts", || count("bob") == 2);
    drop(theirs);
    eventually("closed streams do not count", || count("ann") == 0);
}
