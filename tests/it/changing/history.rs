//! `who --at`, and the history that it reads.

use std::path::Path;

use jiff::Timestamp;

use super::{columns, run};
use crate::support::{Gateway, Lab, Mock, Project, eventually};

/// Makes a change, and returns a time at which the history has it.
fn after(lab: &Gateway, change: impl FnOnce()) -> Timestamp {
    let entries = || lab.project.read("audit.history/timeline.jsonl").matches('\n').count();
    eventually("the history begins", || entries() > 0);
    let before = entries();
    change();
    eventually("the history has the change", || entries() > before);
    Timestamp::now()
}

/// The users, groups and keys, as `kind | name | members_unknown`.
#[track_caller]
fn who(project: &Project, flags: &str) -> Vec<String> {
    let mut rows = columns(&run(project, &format!("who --json {flags}")).json(), &["kind", "name", "members_unknown"]);
    rows.retain(|row| !row.starts_with("role") && !row.starts_with("scope"));
    rows
}

fn all_text(folder: &Path) -> String {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| if path.is_dir() { all_text(&path) } else { std::fs::read_to_string(path).unwrap() }).collect()
}

#[test]
fn each_time_is_answered_by_the_policy_and_keys_of_then() {
    let lab = Lab::new(&format!("{}roles.writer = {{ users = 'nobody', grant = 'write' }}", Lab::ROUTES));
    let first = after(&lab, || _ = lab.edit("'nobody'", "'ann'"));
    let second = after(&lab, || _ = lab.edit("users = 'ann'", "groups = 'ops'"));
    let third = after(&lab, || _ = lab.key("--user cron --scope write"));
    let id = columns(&run(&lab.project, "key list --json").json(), &["id"]).remove(0);
    let fourth = after(&lab, || _ = run(&lab.project, &format!("key revoke {id}")).ok());

    let (ann, ops, key) = ("user | ann | false", "group | ops | true", format!("key | {id} of cron | false"));
    let at = |time: Timestamp| who(&lab.project, &format!("--at {time} DELETE /alerts/1"));
    assert_eq!(at(first), [ann]);
    assert_eq!(at(second), [ops]);
    assert_eq!(at(third), [ops, &key]);
    assert_eq!(at(fourth), [ops]);
    assert_eq!(who(&lab.project, &format!("--at {first} --until {fourth} --permission write")), [ann, ops, &key]);

    let table = run(&lab.project, &format!("who --at {second} DELETE /alerts/1")).ok();
    assert!(table.contains("ops *") && table.ends_with("* Only the identity provider knows the members."), "{table}");
    let early = run(&lab.project, "who --at 2001-03 DELETE /alerts/1");
    assert!(early.code == 1 && early.out.is_empty() && early.err.contains("the history begins at"), "{early:?}");
}

#[test]
fn the_history_stands_alone_and_holds_no_secret() {
    let project = Project::new(
        "# hunter-in-a-comment
         server.listen = '127.0.0.1:0'
         audit = { file = 'audit.jsonl', secret = 'hunter-of-the-audit-chain-32-bytes' }
         keys.file = 'keys.toml'
         jwt.idp = { issuer = 'https://idp.example', audience = 'm', secret = 'hunter-of-the-issuer-of-32-bytes' }
         sign_in.cookie_secret = 'hunter-of-the-cookie-of-32-bytes-'
         [apis.a]
         upstream = 'http://127.0.0.1:1'
         pack = 'alerta'
         import = { format = 'alerta', path = 'alertad.conf' }",
    );
    project.write("alertad.conf", "SECRET_KEY = 'hunter-of-alerta'\nADMIN_USERS = ['root@example.com']\n");
    let (gateway, mut key) = (Gateway::start(project), String::new());
    let then = after(&gateway, || key = gateway.key("--user cron --scope admin"));
    let now = who(&gateway.project, "DELETE /key/1");
    assert!(now.concat().contains("root@example.com") && now.concat().contains("of cron"), "{now:?}");

    let history = gateway.project.path("audit.history");
    let (text, keys) = (all_text(&history), gateway.project.read("keys.toml"));
    let hash = &keys.split_once("sha256:").unwrap().1[..64];
    assert!(!text.contains("hunter") && !text.contains(&key) && !text.contains(hash), "{text}");

    std::fs::remove_file(gateway.project.path("alertad.conf")).unwrap();
    assert_eq!(who(&Project::empty(), &format!("--at {then} --history {} DELETE /key/1", history.display())), now);
}

#[test]
fn a_key_counts_only_until_it_expires() {
    let lab = Lab::with(Mock::start(), Lab::ROUTES, |config| config);
    let made = after(&lab, || _ = lab.key("--user cron --scope write --expires 1h"));
    let expiry = run(&lab.project, "key list --json").json()[0]["expires"].clone();
    // The last period ends when the next begins, which is written here as if it were a day later.
    let timeline = lab.project.read("audit.history/timeline.jsonl");
    let later = made + jiff::SignedDuration::from_hours(24);
    lab.project.write("audit.history/timeline.jsonl", format!("{timeline}{{\"format\":1,\"at\":\"{later}\"}}\n"));
    let rows = run(&lab.project, &format!("who --json --at {made} --until {later} DELETE /alerts/1")).json();
    assert_eq!((&rows[0]["kind"], &rows[0]["periods"][0][1]), (&"key".into(), &expiry));
}
