//! The last use of keys, shared between replicas.

use serde_json::{Value, json};

use super::console::consoles;
use super::{Store, all_come_to, readiness, reads, replica, restarted, run, wait_until_store_is};
use crate::support::{Lab, eventually};

fn listed(replica: &Lab, user: &str) -> Value {
    let run = replica.project.run(&["key", "list", "--all", "--json", "--user", user]);
    // The command fails for as long as the store lacks what it has lost.
    if run.err.contains("has lost") { Value::Null } else { run.json()[0].clone() }
}

/// The first key, as this replica's console has it.
fn shown(replica: &Lab) -> Value {
    replica.admin("GET /api/v1/keys").bearer(&replica.signer.token(json!({ "groups": [] }))).send().json()[0].clone()
}

/// Makes a key, and uses it at this replica alone.
fn used_key(replica: &Lab, user: &str) -> String {
    let key = run(replica, &format!("key create --user {user}"));
    all_come_to(std::slice::from_ref(replica), &key, 200);
    key
}

#[track_caller]
fn wait_for_use(replica: &Lab, user: &str) {
    eventually(&format!("the key of {user} has a last use"), || listed(replica, user)["last_used"].is_string());
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_use_at_one_replica_shows_at_the_other_and_is_no_fact() {
    let store = Store::start();
    let [one, two] = &consoles(&store);
    used_key(one, "u");
    wait_for_use(two, "u");
    eventually("the other console knows", || shown(two)["last_used"].is_string());
    assert!(shown(two)["use_known_since"].is_string());

    // Both write at once, and neither undoes what the other has written.
    std::thread::scope(|scope| {
        for (name, replica) in [("one", one), ("two", two)] {
            let visit = move |n| replica.verdict_for("GET /alerts", json!({ "sub": format!("{name}-{n}") }));
            scope.spawn(move || assert!((0..50).all(|n| visit(n) == 200)));
        }
    });
    eventually("all are seen", || {
        let stored = store.ask(&["GET", "scopegate:activity"]);
        [r#""user":"one-"#, r#""user":"two-"#].map(|start| stored.matches(start).count()) == [50, 50]
    });
    assert_eq!(store.ask(&["LLEN", "scopegate:facts"]), "1");
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn uses_are_put_back_after_an_outage_a_loss_or_damage() {
    let mut store = Store::start();
    let [one, two] = consoles(&store);
    let key = run(&one, "key create --user u");
    eventually("counting has begun", || listed(&two, "u")["use_known_since"].is_string());
    eventually("the replica has the key", || one.log().contains("keys added: 1"));

    store.stop();
    wait_until_store_is("away", &one);
    assert_eq!(reads(&one, &key), 200);
    eventually("the file has the use", || one.project.read("audit.activity").contains(r#""user":"u""#));
    let one = restarted(one);
    store.run(&[]);
    wait_for_use(&two, "u");

    for damage in [&["SET", "scopegate:activity", "{", "KEEPTTL"][..], &["DEL", "scopegate:activity"]] {
        store.ask(damage);
        store.ask(&["DEL", "scopegate:activity:version"]);
        eventually("the value is whole", || store.ask(&["GET", "scopegate:activity"]).contains(r#""user":"u""#));
    }
    assert_eq!([readiness(&one).status, readiness(&two).status], [200, 200]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_store_that_refuses_the_uses_harms_no_request_and_no_revocation() {
    let store = Store::start();
    store.ask(&["RPUSH", "scopegate:activity", "of another type"]);
    let all @ [one, _] = &consoles(&store);
    let key = used_key(one, "u");
    eventually("the log says so", || one.log().contains("the last uses of keys are not shared"));
    assert_eq!(readiness(one).body, "ok\n");
    let (here, asked) = (shown(one), listed(one, "u"));
    assert!(here["last_used"].is_string(), "{here}");
    assert!(here["use_known_since"].is_null() && asked["use_known_since"].is_null(), "{here} {asked}");
    run(one, &format!("key revoke {key}"));
    all_come_to(all, &key, 401);

    store.ask(&["DEL", "scopegate:activity"]);
    wait_for_use(&all[1], "u");
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn the_manuals_access_list_is_enough_to_share_uses() {
    let store = Store::start();
    store.add_the_manuals_user();
    let table = store.table().replace("//", "//scopegate@") + "password = 'PASSWORD'";
    let [one, two] = [(); 2].map(|()| replica(&table, |_| {}));
    used_key(&one, "u");
    wait_for_use(&two, "u");
    assert_eq!(store.ask(&["ACL", "LOG"]), "");
}
