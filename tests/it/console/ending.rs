//! Nobody hands out anything for longer than they hold it, and a change that shuts someone out of the console says so.

use serde_json::{Value, json};

use super::{Console, expect, key_in};
use crate::ending::{LATER, PAST, SOONER, dated};
use crate::support::Reply;

const OUTLASTS: &str = "outlasts your own access";
/// `temp` holds everything at the API `a` until `SOONER`, and `read` for good.
const ROLES: &str = "roles.deputy = { grant = '*', holders = { users = 'temp', until = SOONER } }
roles.staff = { users = ['temp', 'ann'], grant = 'read' }
roles.writer = { users = 'bob', grant = 'write' }
roles.banned = { users = 'bob', refuse = 'write' }";

fn post(console: &Console, credential: &str, path: &str, body: Value) -> Reply {
    console.api(credential, &format!("POST /apis/{path}")).json(&body).send()
}

#[test]
fn the_api_assigns_for_a_time_and_lists_each_end() {
    let console = Console::new("");
    let root = console.token("root");
    let assign = |body| post(&console, &root, "a/roles/reader/assign", body);
    for (body, words) in [
        (json!({ "users": "jdoe", "for": "" }), "not a length of time"),
        (json!({ "users": "jdoe", "until": "2900-01-01T00:00" }), "no offset"),
        (json!({ "users": "jdoe", "until": PAST }), "has passed"),
        (json!({ "users": "jdoe", "for": "4h", "until": LATER }), "not both"),
    ] {
        expect(&assign(body), 400, words);
    }
    assert_eq!(console.verdict_for("GET /alerts", json!({})), 403);
    expect(&assign(json!({ "users": "jdoe", "for": "4h" })), 200, "allowed until");
    assert_eq!(console.verdict_for("GET /alerts", json!({})), 200);

    expect(&assign(json!({ "users": "jdoe", "until": LATER })), 200, "with this change holds it until");
    let view = console.api(&root, "GET /apis/a/roles/reader").send().json();
    assert_eq!(
        view["assignments"],
        json!([{ "kind": "user", "name": "jdoe", "from": null, "until": LATER, "ended": false }])
    );
    console.record(|record| {
        record["event"] == "role-assigned" && record["extra"]["after"]["holders"][0]["until"] == LATER
    });

    expect(&post(&console, &root, "a/roles/reader/unassign", json!({ "users": "jdoe", "for": "1h" })), 400, "at once");
    expect(&post(&console, &root, "a/roles/reader/unassign", json!({ "users": "jdoe" })), 200, "loss");
    assert_eq!(console.verdict_for("GET /alerts", json!({})), 403);
}

#[test]
fn whoever_holds_a_role_for_a_time_gives_nothing_past_that() {
    let console = Console::new(&dated(ROLES));
    let (temp, before) = (console.editor("temp"), console.config());
    let assign = |role: &str, body| post(&console, &temp, &format!("a/roles/{role}/assign"), body);
    for refused in [
        assign("writer", json!({ "users": "jdoe" })),
        assign("writer", json!({ "users": "jdoe", "until": LATER })),
        assign("deputy", json!({ "users": "temp" })),
        assign("deputy", json!({ "users": "temp", "until": LATER })),
        assign("deputy", json!({ "groups": "editors" })),
        assign("banned", json!({ "users": "bob", "until": SOONER })),
        post(&console, &temp, "a/roles/banned/unassign", json!({ "users": "bob" })),
        console.patch(&temp, "deputy", json!({ "holders": [{ "users": "temp", "until": LATER }] })),
        console.patch(&temp, "deputy", json!({ "holders": [{ "users": "temp" }] })),
        console.patch(&temp, "writer", json!({ "users": ["bob", "jdoe"] })),
        console.patch(&temp, "staff", json!({ "grant": ["read", "write"] })),
        console.patch(&temp, "staff", json!({ "parent": "deputy" })),
        console.patch(&temp, "banned", json!({ "refuse": null })),
        console.api(&temp, "PUT /apis/a/roles/new").json(&json!({ "grant": "write", "assigned_only": true })).send(),
    ] {
        expect(&refused, 403, &format!("{OUTLASTS}: from {SOONER}"));
    }
    assert_eq!(console.config(), before);
    assert_eq!(console.verdict_for("POST /alerts", json!({})), 403);

    expect(&assign("writer", json!({ "users": "jdoe", "until": SOONER })), 200, "gain");
    assert_eq!(console.verdict_for("POST /alerts", json!({})), 200);
    expect(&assign("reader", json!({ "users": "jdoe" })), 200, "gain");
    expect(&console.patch(&temp, "writer", json!({ "description": "Writes" })), 200, "");
    expect(&post(&console, &temp, "a/roles/writer/unassign", json!({ "users": ["jdoe", "bob"] })), 200, "loss");
}

#[test]
fn a_key_ends_by_the_time_that_its_maker_loses_what_it_has() {
    let console = Console::new(&dated(ROLES));
    let temp = console.editor("temp");
    for rights in [
        json!({ "user": "temp", "api": "a", "roles": "deputy" }),
        json!({ "user": "temp", "api": "a", "scopes": "write" }),
        json!({ "user": "ann", "api": "a" }),
    ] {
        for (expires, status) in [(json!(null), 403), (json!(LATER), 403), (json!(SOONER), 201)] {
            let mut rights = rights.clone();
            rights["expires"] = expires;
            expect(&console.make_key(&temp, rights), status, if status == 403 { OUTLASTS } else { "sgk_" });
        }
    }
    // This one has the role by its name, and so loses it with its maker.
    let key = key_in(console.make_key(&temp, json!({ "user": "temp", "api": "a" })));
    let statuses = || ["GET /alerts", "POST /alerts"].map(|line| console.verdict(console.call(line).bearer(&key)));
    assert_eq!(statuses(), [200, 200]);
    console.edit(SOONER, PAST);
    assert_eq!(statuses(), [200, 403]);
}

#[test]
fn a_key_that_expires_gives_nothing_past_its_expiry() {
    let console = Console::new("");
    let key = key_in(console.make_key(&console.token("root"), json!({ "user": "root", "expires": SOONER })));
    expect(&console.assign(&key, "reader", "jdoe"), 403, "the key that you signed in with");
    let create =
        |key| console.api(key, "PUT /apis/a/roles/new").json(&json!({ "users": "ann", "grant": "read" })).send();
    for refused in [console.assign(&key, "reader", "jdoe"), create(&key)] {
        expect(&refused, 403, "with a key that does not expire, or use the command line");
    }
    let lasting = console.key("--user root");
    assert!([create(&lasting), console.assign(&lasting, "reader", "bob")].iter().all(|reply| reply.status < 300));
    expect(&console.patch(&key, "reader", json!({ "grant": ["read", "write"] })), 403, OUTLASTS);
    expect(&post(&console, &key, "scopegate/roles/scopegate-admin/assign", json!({ "users": "jdoe" })), 403, OUTLASTS);
    expect(&post(&console, &key, "a/roles/reader/assign", json!({ "users": "jdoe", "for": "4h" })), 200, "gain");
    expect(&post(&console, &key, "a/roles/reader/unassign", json!({ "users": "jdoe" })), 200, "loss");
}

#[test]
fn an_administrator_for_a_time_cannot_stay_one_or_give_anything_for_longer() {
    let console = Console::new("roles.staff = { users = 'temp', grant = 'read' }");
    let assign = |by: &str, body| post(&console, &console.token(by), "scopegate/roles/scopegate-admin/assign", body);
    expect(&assign("root", json!({ "users": "temp", "until": SOONER })), 200, "gain");
    expect(&assign("temp", json!({ "users": "temp", "until": LATER })), 403, OUTLASTS);
    expect(&assign("temp", json!({ "users": "friend" })), 403, OUTLASTS);
    let rights = json!({ "user": "temp", "api": "scopegate", "roles": "scopegate-admin" });
    expect(&console.make_key(&console.token("temp"), rights), 403, OUTLASTS);
    expect(&assign("temp", json!({ "users": "friend", "until": SOONER })), 200, "gain");

    let temp = console.token("temp");
    expect(&console.assign(&temp, "reader", "jdoe"), 403, "you do not hold `scopegate:roles:write`");
    expect(&console.make_key(&temp, json!({ "user": "temp" })), 403, "you do not hold `scopegate:keys:write`");
    expect(&post(&console, &temp, "a/roles/reader/assign", json!({ "users": "jdoe", "for": "1h" })), 200, "gain");
    key_in(console.make_key(&temp, json!({ "user": "temp", "expires": "1h" })));
}

#[test]
fn a_change_that_shuts_its_author_or_everyone_out_says_so() {
    let console = Console::new("");
    let lockout = |action: &str, body| {
        let reply = post(&console, &console.token("root"), &format!("scopegate/roles/scopegate-admin/{action}"), body);
        expect(&reply, 200, "lockout");
        reply.json()["lockout"].as_str().unwrap_or_default().to_owned()
    };
    let own = "after this change, you can no longer administer the console";
    assert_eq!(lockout("unassign?dry_run=true", json!({ "users": "root" })), own);
    assert_eq!(lockout("unassign", json!({ "groups": "editors" })), "");
    assert!(lockout("unassign?dry_run=true", json!({ "users": "root" })).starts_with("after this change, nobody"));
    let later = lockout("assign?dry_run=true", json!({ "users": "root", "until": LATER }));
    assert!(later.starts_with(&format!("from {LATER}, nobody")), "{later}");

    let unassign = ["role", "unassign", "scopegate-admin", "--api", "scopegate", "--user", "root", "--dry-run"];
    assert!(console.project.run(&unassign).err.contains("warning: after this change, nobody"));
    console.key("--user spare --api scopegate --role scopegate-admin");
    assert_eq!(console.project.run(&unassign).err, "");
}

#[test]
fn a_role_that_others_need_is_not_removed_and_they_are_named() {
    let console = Console::new(
        "default_role = 'one'\nroles.base.grant = 'read'\nroles.one.parent = 'base'\nroles.two.parent = 'base'",
    );
    for (role, words) in [("base", "`one`, `two` inherit from it"), ("one", "`default_role`")] {
        let remove = console.api(&console.token("root"), &format!("DELETE /apis/a/roles/{role}"));
        expect(&remove.header("if-match", &console.version(role)).send(), 409, words);
    }
}
