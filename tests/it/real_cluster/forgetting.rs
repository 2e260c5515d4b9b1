//! A store that loses everything, while no replica runs that could put it back.

use std::fs;

use serde_json::json;

use super::{Store, all_come_to, good_and_revoked_key, readiness, reads, restarted, run};
use crate::support::{Gateway, Lab, eventually};

const COPY: &str = "audit.shared";

/// As a new pod: with the same config, and none of the files.
fn in_a_new_pod(replica: Lab) -> Lab {
    drop(replica.gateway.process);
    let project = crate::support::Project::new(&replica.gateway.project.read("scopegate.toml"));
    Lab { gateway: Gateway::start_with(project, &[("SCOPEGATE_EPHEMERAL_DISK", "true")]), ..replica }
}

#[track_caller]
fn assert_waits_for_init(replica: &Lab) {
    eventually("the replica names the command", || replica.log().contains("cluster init"));
    assert_eq!([replica.verdict_for("GET /alerts", json!({})), readiness(replica).status], [503, 503]);
}

fn comes_to(replica: &Lab, user: &str, status: u16) {
    all_come_to(std::slice::from_ref(replica), &replica.signer.token(json!({ "sub": user })), status);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_copy_is_kept_by_default_and_has_what_was_revoked_while_the_replica_was_down() {
    for (audit, copy) in [("file = 'audit.jsonl'", COPY), ("", "scopegate.toml.shared")] {
        let mut store = Store::start();
        let replica = super::replica(&store.table(), |project| {
            project.write("scopegate.toml", project.read("scopegate.toml").replace("file = 'audit.jsonl'", audit));
        });
        comes_to(&replica, "jdoe", 200);
        run(&replica, "revoke user jdoe");
        comes_to(&replica, "jdoe", 401);
        replica.process.signal("KILL");
        run(&replica, "revoke user jane");
        assert!(replica.project.read(copy).contains("jdoe"));
        store.stop();
        store.run(&[]);
        // Another audit file does not make this a first start.
        let config = replica.project.read("scopegate.toml").replace("audit.jsonl", "moved.jsonl");
        replica.project.write("scopegate.toml", config);
        let replica = restarted(replica);
        [("joe", 200), ("jdoe", 401), ("jane", 401)]
            .into_iter()
            .for_each(|(user, status)| comes_to(&replica, user, status));

        let config = replica.project.read("scopegate.toml").replace("file = 'moved.jsonl'", "");
        let start = replica.project.write("scopegate.toml", config.replace(&store.table(), "")).run(&["serve"]);
        assert!(start.code == 1 && start.err.contains("no `[cluster]`"), "{start:?}");
    }
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_replica_that_has_lost_its_copy_believes_only_a_marked_store() {
    let store = Store::start();
    let mut replica = store.replica("");
    run(&replica, "revoke user jdoe");
    for is_flushed in [false, true] {
        eventually("the copy is written", || replica.project.read(COPY).contains("jdoe"));
        replica.process.signal("KILL");
        replica.gateway.process.exit_code();
        fs::remove_file(replica.project.path(COPY)).unwrap();
        is_flushed.then(|| store.ask(&["FLUSHALL"]));
        replica = restarted(replica);
        if is_flushed { assert_waits_for_init(&replica) } else { comes_to(&replica, "jdoe", 401) }
    }
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn where_no_copy_can_last_an_unmarked_store_gives_503_until_cluster_init() {
    let store = Store::start();
    let mut pod = in_a_new_pod(store.replica(""));
    comes_to(&pod, "jdoe", 200);
    for loss in [["FLUSHALL"].as_slice(), &["DEL", "scopegate:facts"]] {
        run(&pod, "revoke user jdoe");
        pod.process.signal("KILL");
        pod.gateway.process.exit_code();
        store.ask(loss);
        pod = in_a_new_pod(pod);
        assert_waits_for_init(&pod);
        // A command's own entry is no sign that the older ones are there.
        run(&pod, "revoke user jane");
        pod = in_a_new_pod(pod);
        assert_waits_for_init(&pod);

        assert!(run(&pod, "cluster init").contains("1 revocation"));
        comes_to(&pod, "joe", 200);
        comes_to(&pod, "jane", 401);
    }

    // The first release left no mark.
    pod.process.signal("KILL");
    pod.gateway.process.exit_code();
    store.ask(&["DEL", "scopegate:mark"]);
    let pod = in_a_new_pod(pod);
    comes_to(&pod, "joe", 200);
    comes_to(&pod, "jane", 401);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_key_is_revoked_before_a_flushed_store_has_it_back() {
    let store = Store::start();
    let all @ [one] = &store.replicas("");
    let [good, _] = good_and_revoked_key(all);
    let by_value = run(one, "key create --user u");
    let by_id = one.project.run(&["key", "create", "--user", "u", "--json"]).json();
    let [id, key] = ["id", "key"].map(|field| by_id[field].as_str().unwrap());
    all_come_to(all, key, 200);
    assert_eq!(one.project.run(&["key", "revoke", "0123456789ab"]).code, 1);

    // From another machine, since a replica that is stopped may hold the lock of its copy.
    let elsewhere = crate::support::Project::new(&one.project.read("scopegate.toml"));
    one.process.signal("STOP");
    store.ask(&["FLUSHALL"]);
    for name in [by_value.as_str(), id] {
        assert!(elsewhere.run(&["key", "revoke", name]).ok().contains("is revoked"));
    }
    one.process.signal("CONT");
    all_come_to(all, key, 401);
    assert_eq!([reads(one, &by_value), reads(one, &good)], [401, 200]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn commands_do_not_take_a_lost_list_for_an_empty_one() {
    let store = Store::start();
    let all @ [one] = &store.replicas("");
    let made = one.project.run(&["key", "create", "--user", "u", "--json"]).json();
    let [id, key] = ["id", "key"].map(|field| made[field].as_str().unwrap());
    all_come_to(all, key, 200);
    let copy = || one.project.read(COPY);
    eventually("the copy is written", || copy().contains(id) && !copy().contains("1970-"));
    let elsewhere = crate::support::Project::new(&one.project.read("scopegate.toml"));
    let commands = [&["key", "list"][..], &["who", "--json", "GET", "/alerts"]];

    let assert_fails = |project: &crate::support::Project, cause: &str| {
        for refused in commands.map(|command| project.run(command)) {
            assert!(refused.code == 1 && refused.out.is_empty() && refused.err.contains(cause), "{refused:?}");
        }
    };

    one.process.signal("STOP");
    store.ask(&["DEL", "scopegate:facts"]);
    assert_fails(&elsewhere, "has lost its keys");
    store.ask(&["FLUSHALL"]);
    assert_fails(&one.project, COPY);

    one.process.signal("CONT");
    eventually("the store is refilled", || elsewhere.run(commands[0]).out.contains(id));
    assert!(run(one, "key list").contains(id));
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_revocation_that_only_a_stopped_replica_has_does_not_pass_for_stored() {
    let store = Store::start();
    let replica = store.replica("");
    let id = replica.project.run(&["key", "create", "--user", "ann", "--json"]).json()["id"].take();
    run(&replica, &format!("key rotate {} --overlap 1h", id.as_str().unwrap()));
    run(&replica, "revoke user eve");
    eventually("the copy is written", || replica.project.read(COPY).contains("eve"));
    let replica = killed(replica);
    // As from an old dump.
    store.ask(&["RPOP", "scopegate:facts"]);
    assert!(run(&replica, "cluster init").contains("1 revocation"));
    let refused = replica.project.run(&["revoke", "list"]);
    assert!(refused.code == 1 && refused.err.contains(COPY), "{refused:?}");

    let id = id.as_str().unwrap();
    assert!(replica.project.run(&["revoke", "token", id]).err.contains("this is an API key"));
    let revoked = replica.project.run(&["key", "revoke", id]);
    assert!(revoked.code == 0 && revoked.err.contains("has replaced it and goes on working"), "{revoked:?}");
    run(&replica, "revoke user eve");
    comes_to(&store.replica(""), "eve", 401);
    let replica = restarted(replica);
    eventually("the store is refilled", || replica.project.run(&["revoke", "list"]).out.contains("eve"));
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_running_replica_takes_from_its_copy_what_the_store_lost_before_it_was_read() {
    let store = Store::start();
    let all @ [one] = &store.replicas("");
    let key = run(one, "key create --user u");
    all_come_to(all, &key, 200);
    // A replica that is stopped while it holds this lock would hold up the command.
    let lock = fs::File::open(one.project.path("audit.shared.lock")).unwrap();
    lock.lock().unwrap();
    one.process.signal("STOP");
    lock.unlock().unwrap();
    run(one, &format!("key revoke {key}"));
    store.ask(&["RPOP", "scopegate:facts"]);
    one.process.signal("CONT");
    all_come_to(all, &key, 401);
    eventually("the store has it back", || store.ask(&["LRANGE", "scopegate:facts", "0", "-1"]).contains("revocation"));
}

fn killed(mut replica: Lab) -> Lab {
    replica.process.signal("KILL");
    replica.gateway.process.exit_code();
    replica
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_first_start_does_not_believe_a_store_that_shows_its_loss() {
    let store = Store::start();
    run(&killed(store.replica("")), "revoke user jdoe");
    store.ask(&["DEL", "scopegate:facts"]);
    let fresh = super::replica(&store.table(), |_| {});
    assert_waits_for_init(&fresh);
    // Neither a command's own entry nor the copy of that start makes up for the loss.
    run(&fresh, "revoke user jane");
    let fresh = restarted(fresh);
    assert_waits_for_init(&fresh);
    run(&fresh, "cluster init");
    comes_to(&fresh, "joe", 200);
    comes_to(&fresh, "jane", 401);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn the_link_shows_an_earlier_start_where_the_copys_disk_was_replaced() {
    let store = Store::start();
    let replica = store.replica("");
    eventually("the link is made", || replica.project.path("scopegate.toml.shared").exists());
    assert_eq!(fs::read_link(replica.project.path("scopegate.toml.shared")).unwrap().to_str(), Some(COPY));
    let replica = killed(replica);
    [COPY, "audit.shared.lock"].into_iter().for_each(|name| fs::remove_file(replica.project.path(name)).unwrap());
    store.ask(&["FLUSHALL"]);
    assert_waits_for_init(&restarted(replica));
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_first_start_under_a_wrong_address_can_be_mended() {
    let (wrong, store) = (Store::stopped(), Store::start());
    let move_to = |replica: &Lab, from: &Store, to: &Store| {
        replica
            .project
            .write("scopegate.toml", replica.project.read("scopegate.toml").replace(&from.table(), &to.table()));
    };
    let replica = killed(super::replica(&wrong.table(), |_| {}));
    move_to(&replica, &wrong, &store);
    let replica = restarted(replica);
    comes_to(&replica, "joe", 200);

    run(&replica, "revoke user jdoe");
    let replica = killed(replica);
    move_to(&replica, &store, &wrong);
    let start = replica.project.run(&["serve"]);
    assert!(start.code == 1 && start.err.contains("cluster init"), "{start:?}");
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn audit_files_that_differ_only_in_their_extension_have_a_copy_each() {
    let store = Store::start();
    let replica = super::replica(&store.table(), |project| {
        project.write("scopegate.toml", project.read("scopegate.toml").replace("audit.jsonl", "audit.prod"));
    });
    assert!(replica.project.path("audit.prod.shared").exists() && !replica.project.path(COPY).exists());
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_sign_out_does_not_make_a_lost_store_look_whole() {
    let store = Store::start();
    let [one, other] = super::console::consoles(&store);
    drop(other);
    let key = run(&one, "key create --user jdoe");
    all_come_to(std::slice::from_ref(&one), &key, 200);
    let reply = super::console::form(&one, "POST /_scopegate/sign-in").body(format!("key={key}")).send();
    let cookie = reply.header("set-cookie").split(';').next().unwrap().to_owned();
    run(&one, "revoke user jdoe");
    let one = killed(one);
    store.ask(&["FLUSHALL"]);
    let pod = in_a_new_pod(one);
    assert_waits_for_init(&pod);
    super::console::form(&pod, "POST /_scopegate/sign-out").header("cookie", &cookie).send();
    let pod = in_a_new_pod(pod);
    assert_waits_for_init(&pod);
    assert!(run(&pod, "cluster init").contains("1 revocation"));
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_copy_from_beside_an_unreadable_entry_still_refills_the_store() {
    let store = Store::start();
    let replica = store.replica("");
    run(&replica, "revoke user jdoe");
    comes_to(&replica, "jdoe", 401);
    store.ask(&["RPUSH", "scopegate:facts", "damaged"]);
    eventually("the copy is stale", || replica.project.read(COPY).contains("1970-"));
    let replica = killed(replica);
    store.ask(&["DEL", "scopegate:facts"]);
    let replica = restarted(replica);
    comes_to(&replica, "joe", 200);
    comes_to(&replica, "jdoe", 401);
}
