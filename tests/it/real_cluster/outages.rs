//! A store that stops, hangs, forgets, or holds what cannot be read.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use super::{Store, all_come_to, good_and_revoked_key, readiness, reads, replica, restarted, run, wait_until_store_is};
use crate::support::{Lab, eventually};

/// Does `during` while each replica is sent a good key, a caller with a rate, and a revoked key, over and over.
fn under_load(all: &[Lab], [good, revoked]: &[String; 2], during: impl FnOnce()) {
    let done = AtomicBool::new(false);
    let client = |replica: &Lab| {
        for at in (0..3000).take_while(|at| *at < 3 || !done.load(Relaxed)) {
            let counted = replica.signer.token(json!({ "sub": format!("user{at}"), "groups": "limited" }));
            assert_eq!([good, &counted, revoked].map(|credential| reads(replica, credential)), [200, 200, 401]);
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    };
    std::thread::scope(|scope| {
        all.iter().for_each(|replica| _ = scope.spawn(|| client(replica)));
        during();
        done.store(true, Relaxed);
    });
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_store_that_hangs_stops_and_comes_back_empty_fails_no_request_and_revives_no_key() {
    let mut store = Store::start();
    let all: [_; 3] = store.replicas("");
    let keys = good_and_revoked_key(&all);
    let wait = |state| all.iter().for_each(|replica| wait_until_store_is(state, replica));
    under_load(&all, &keys, || {
        store.signal("STOP");
        wait("away");
        store.signal("CONT");
        wait("up");
        store.stop();
        wait("away");
        let ready = readiness(&all[0]);
        assert!(ready.status == 200 && ready.body.contains("serving from what was last known"), "{ready:?}");
        store.run(&[]);
        wait("up");
    });
    assert!(all[0].log().contains("this replica serves from what it knows"));
    assert!(all.iter().any(|replica| replica.log().contains("which are put back")));

    drop(all);
    let late = store.replica("");
    late.project.run_with_input(&["key", "import", "--user", "u"], &keys[1]).ok();
    assert_eq!(keys.each_ref().map(|key| reads(&late, key)), [200, 401]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_store_that_comes_back_from_an_old_dump_revives_no_key() {
    let mut store = Store::start();
    let all @ [one] = &store.replicas("");
    let keys = [(); 2].map(|()| run(one, "key create --user u"));
    all_come_to(all, &keys[1], 200);
    store.ask(&["SAVE"]);
    run(one, &format!("key revoke {}", keys[1]));
    all_come_to(all, &keys[1], 401);
    under_load(all, &keys, || {
        store.stop();
        wait_until_store_is("away", one);
        store.run(&[]);
        wait_until_store_is("up", one);
    });
    assert!(one.log().contains("lacked 1 keys and revocations"));
    let late = store.replica("");
    assert_eq!(keys.each_ref().map(|key| reads(&late, key)), [200, 401]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn while_the_store_is_away_each_replica_counts_alone_and_commands_fail() {
    let mut store = Store::start();
    let replica = store.replica("");
    store.stop();
    let token = replica.signer.token(json!({ "groups": "limited" }));
    assert_eq!((0..35).filter(|_| reads(&replica, &token) == 200).count(), 30);
    for args in [["key", "create", "--user=u"], ["revoke", "user", "u"]] {
        let run = replica.project.run(&args);
        assert!(run.code == 1 && run.out.is_empty() && run.err.contains("the shared store cannot be used"), "{run:?}");
    }
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn past_max_stale_credentials_get_503_until_the_store_is_back() {
    let mut store = Store::start();
    let all @ [one] = &store.replicas("max_stale = '1h'");
    let [good, revoked] = good_and_revoked_key(all);
    one.edit("'1h'", "'2s'");
    store.stop();
    all_come_to(all, &good, 503);
    assert_eq!([reads(one, &revoked), reads(one, &one.signer.token(json!({})))], [503, 503]);
    assert_eq!([readiness(one).status, one.admin("GET /healthz").status()], [503, 200]);
    assert_eq!(one.verdict(one.call("GET /public")), 200);

    store.run(&[]);
    all_come_to(all, &good, 200);
    one.edit("'2s'", "'1h'");
    assert_eq!([reads(one, &revoked), readiness(one).status], [401, 200]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_replica_starts_without_the_store_only_from_its_copy() {
    let mut store = Store::start();
    let all = store.replicas("copy = 'copy.jsonl'");
    let keys = good_and_revoked_key(&all);
    let [copied] = all;
    eventually("the copy is written", || copied.project.read("copy.jsonl").contains("revocation"));
    store.stop();

    let (copied, blank) = (restarted(copied), replica(&store.table(), |_| {}));
    let verdicts = |replica| keys.each_ref().map(|key| reads(replica, key));
    assert_eq!([verdicts(&copied), verdicts(&blank)], [[200, 401], [503, 503]]);
    assert_eq!([readiness(&copied).status, readiness(&blank).status], [200, 503]);

    store.run(&[]);
    eventually("the copy has filled the store", || reads(&blank, &keys[0]) == 200);
    assert_eq!(verdicts(&blank), [200, 401]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn an_entry_that_cannot_be_read_shuts_credentials_out_until_it_is_removed() {
    let store = Store::start();
    let all @ [one] = &store.replicas("");
    let [good, revoked] = good_and_revoked_key(all);
    let last = store.ask(&["LINDEX", "scopegate:facts", "-1"]);
    for (entry, cause) in [
        ("junk".into(), "entry 3 of `scopegate:facts`"),
        (last.replace(r#""format":1"#, r#""format":2"#), "it has format 2"),
        (last.replace(r#""kind":"key""#, r#""kind":"group""#), "unknown variant `group`"),
        (last.replace(r#""kind":"#, r#""api":"a","kind":"#), "unknown field `api`"),
    ] {
        store.ask(&["RPUSH", "scopegate:facts", &entry]);
        all_come_to(all, &good, 503);
        eventually("the log says why", || one.log().contains(cause));
        assert_eq!(readiness(one).status, 503);
        assert!(one.project.run(&["key", "list"]).err.contains(cause));
        store.ask(&["LREM", "scopegate:facts", "0", &entry]);
        all_come_to(all, &good, 200);
        assert_eq!(reads(one, &revoked), 401);
    }
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_store_that_takes_no_writes_counts_as_away() {
    let store = Store::start();
    let all @ [one] = &store.replicas("");
    let keys = good_and_revoked_key(all);
    // A second store of this test's, which was never started, is the primary that is lost.
    let primary = Store::stopped().port.to_string();
    for (fault, cure) in [
        (["REPLICAOF", "127.0.0.1", &primary].as_slice(), ["REPLICAOF", "NO", "ONE"].as_slice()),
        (&["CONFIG", "SET", "maxmemory", "1"], &["CONFIG", "SET", "maxmemory", "0"]),
    ] {
        under_load(all, &keys, || {
            store.ask(fault);
            wait_until_store_is("away", one);
            store.ask(cure);
            wait_until_store_is("up", one);
        });
    }
}
