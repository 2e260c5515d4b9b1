//! What replicas share while the store is well.

use serde_json::json;

use super::{Store, all_come_to, good_and_revoked_key, readiness, reads, restarted, run, wait_until_store_is};
use crate::support::{Lab, eventually, now};

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_key_made_once_works_on_three_replicas_and_each_kind_of_revocation_holds_on_all() {
    let store = Store::start();
    let all @ [one, two, three] = &store.replicas("");
    let key = run(one, "key create --user u --scope read");
    all_come_to(all, &key, 200);
    assert_eq!(three.verdict(three.call("POST /alerts").bearer(&key)), 403);
    assert!(!store.ask(&["LRANGE", "scopegate:facts", "0", "-1"]).contains(&key));
    let id = two.project.run(&["key", "list", "--json"]).json()[0]["id"].as_str().unwrap().to_owned();

    let token = |claims| one.signer.token(claims);
    let (leaked, janes) = (token(json!({ "jti": "t-1" })), token(json!({ "sub": "jane", "iat": now() })));
    for (credential, command) in
        [(&key, format!("key revoke {id}")), (&leaked, "revoke token t-1".into()), (&janes, "revoke user jane".into())]
    {
        all_come_to(all, credential, 200);
        run(two, &command);
        all_come_to(all, credential, 401);
    }
    run(three, "revoke lift jane");
    all_come_to(all, &token(json!({ "sub": "jane", "iat": now() })), 200);

    let late = store.replica("");
    for replica in all.iter().chain([&late]) {
        let refused = [&key, &leaked, &janes, &token(json!({ "sub": "jane" }))];
        assert_eq!(refused.map(|credential| reads(replica, credential)), [401; 4]);
        assert_eq!(reads(replica, &token(json!({ "jti": "t-2" }))), 200);
    }
}

/// Each replica has counted ten of the thirty, so alone it would serve twenty more. It serves a few if the machine is so
/// busy that the store answers late.
fn assert_one_allowance_of_thirty(all: &[Lab; 3], credential: &str, status: u16) {
    assert!(all.iter().cycle().take(30).all(|replica| reads(replica, credential) == status));
    for replica in all {
        assert!((0..15).any(|_| reads(replica, credential) == 429));
        let wait = replica.call("GET /alerts").bearer(credential).send().header("retry-after");
        assert!((2000..=2880).contains(&wait.parse().unwrap()), "{wait}");
    }
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_rate_and_the_limit_on_failures_hold_across_three_replicas() {
    let store = Store::start();
    let all = store.replicas("");
    let limited = |user| all[0].signer.token(json!({ "sub": user, "groups": "limited" }));
    assert_one_allowance_of_thirty(&all, &limited("jdoe"), 200);
    let counter = store.ask(&["KEYS", "scopegate:rate:*"]);
    assert!((80_000..=86_401).contains(&store.ask(&["TTL", &counter]).parse().unwrap()) && !counter.contains("jdoe"));
    assert_eq!(reads(&all[1], &limited("jane")), 200);

    all.iter().for_each(|replica| _ = replica.edit("[audit]", "failed_auth_rate = '30/d'\n[audit]"));
    assert_one_allowance_of_thirty(&all, "junk", 401);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn neither_a_credential_nor_a_caller_who_is_past_the_rate_causes_a_round_trip() {
    let store = Store::start();
    let all @ [replica] = &store.replicas("");
    let [good, revoked] = good_and_revoked_key(all);
    let greedy = replica.signer.token(json!({ "groups": "limited" }));
    all_come_to(all, &greedy, 429);
    // Bad credentials are counted too, until their address is past its rate.
    replica.edit("[audit]", "failed_auth_rate = '1/d'\n[audit]");
    all_come_to(all, &revoked, 429);

    let mut monitor = store.client();
    monitor.arg("MONITOR").stdout(std::fs::File::create(store.folder.path("commands")).unwrap());
    let _monitor = crate::support::Process(monitor.spawn().unwrap());
    let polls = || store.folder.read("commands").matches("LRANGE").count();
    eventually("the monitor runs", || polls() > 0);
    let started = std::time::Instant::now();
    for at in 0..40 {
        let fresh = replica.signer.token(json!({ "sub": format!("user{at}"), "jti": format!("t-{at}"), "groups": [] }));
        let credentials = [&good, &fresh, &revoked, &format!("sgk_{at}"), &greedy];
        assert_eq!(credentials.map(|credential| reads(replica, credential)), [200, 200, 429, 429, 429]);
    }
    let before = polls();
    eventually("the monitor has caught up", || polls() > before);

    // Polls are 200 ms apart at least, however slow the machine is.
    assert!(polls() as u128 <= started.elapsed().as_millis() / 200 + 10);
    let commands = store.folder.read("commands");
    let is_poll = |line: &&str| line.contains(r#""LRANGE" "scopegate:facts""#) || line.contains("scopegate:followed");
    let whole = commands.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let (of_uses, rest): (Vec<_>, Vec<_>) = whole.partition(|line| line.contains("scopegate:activity"));
    assert_eq!(rest.into_iter().filter(|line| !is_poll(line)).collect::<Vec<_>>(), ["OK\n"]);
    // The last uses are compared, and perhaps written, every 500 ms.
    let scripts = of_uses.iter().filter(|line| line.contains(r#""EVAL""#)).count();
    assert!(scripts as u128 <= 2 * (started.elapsed().as_millis() / 500 + 5), "{scripts}");
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn more_keys_than_one_page_are_shared_and_put_back() {
    let store = Store::start();
    let all @ [replica] = &store.replicas("");
    let key = |at: usize| format!("an-imported-key-{at:04}");
    let entry = |at| json!({ "key": key(at), "user": "u", "scopes": ["read"], "customer": null, "expireTime": "2100-01-01T00:00:00Z" });
    replica.project.write("export.json", json!({ "keys": (0..2100).map(entry).collect::<Vec<_>>() }).to_string());
    run(replica, "key import export.json");
    all_come_to(all, &key(2099), 200);

    store.ask(&["DEL", "scopegate:facts"]);
    eventually("the keys are back", || store.ask(&["LLEN", "scopegate:facts"]) == "2100");
    let late = store.replica("");
    assert_eq!(
        [0, 999, 1000, 1998, 1999, 2099, 2100].map(|at| reads(&late, &key(at))),
        [200, 200, 200, 200, 200, 200, 401]
    );
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn shared_keys_do_not_pass_to_another_prefix_or_outlive_the_cluster() {
    let store = Store::start();
    for replacement in [store.table() + "prefix = 'other'\n", "[keys]\nfile = 'keys.toml'\n".into()] {
        let (mut replica, admin) = (store.replica(""), store.replica(""));
        let [kept, dropped] = [(); 2].map(|()| run(&admin, "key create --user u"));
        eventually("the keys work", || reads(&replica, &dropped) == 200);
        let config = replica.project.read("scopegate.toml").replace(&store.table(), &replacement);
        let record = replica.until("policy-reload-failed", || _ = replica.project.write("scopegate.toml", config));
        assert!(record["message"].as_str().unwrap().contains("needs a restart"), "{record}");

        // As long as it takes the store's keys, it takes its revocations.
        run(&admin, &format!("key revoke {dropped}"));
        eventually("the revocation holds", || reads(&replica, &dropped) == 401);
        eventually("the copy has it", || replica.project.read("audit.shared").contains("revocation"));
        replica.process.signal("KILL");
        replica.gateway.process.exit_code();
        // The old store's revocations are given up only on purpose.
        let start = replica.project.run(&["serve"]);
        assert!(start.code == 1 && start.err.contains("audit.shared") && start.err.contains("delete"), "{start:?}");
        std::fs::remove_file(replica.project.path("audit.shared")).unwrap();
        replacement.contains("[cluster]").then(|| run(&replica, "cluster init"));
        let replica = restarted(replica);
        eventually("the replica is ready", || readiness(&replica).status == 200);
        assert_eq!([reads(&replica, &kept), reads(&admin, &kept)], [401, 200]);
    }
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_revocation_that_no_gateway_follows_comes_with_a_warning() {
    let store = Store::start();
    let replica = store.replica("");
    wait_until_store_is("up", &replica);
    replica.project.write("typo.toml", replica.project.read("scopegate.toml") + "prefix = 'scopegat'");
    let warns = |config| replica.project.run(&["revoke", "user", "u", "--config", config]).err.contains("no running");
    assert_eq!([warns("typo.toml"), warns("scopegate.toml")], [true, false]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_key_of_the_file_is_revoked_on_every_replica_and_in_the_file() {
    let store = Store::start();
    let all @ [one, _] = &store.replicas("");
    one.project.write("alone.toml", "keys.file = 'keys.toml'\n[apis.a]");
    let key = run(one, "key create --user u --config alone.toml");
    for replica in all {
        replica.project.write("keys.toml", one.project.read("keys.toml"));
        replica.edit("[audit]", "[keys]\nfile = 'keys.toml'\n[audit]");
    }
    all_come_to(all, &key, 200);
    run(one, &format!("key revoke {key}"));
    all_come_to(all, &key, 401);
    assert!(one.project.read("keys.toml").contains("revoked = "));
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn the_stored_sample_of_the_shared_state_is_read() {
    let store = Store::start();
    let sample = std::fs::read_to_string(crate::support::data("formats/1/shared/facts.jsonl")).unwrap();
    store.ask(&["RPUSH", "scopegate:facts"].into_iter().chain(sample.lines()).collect::<Vec<_>>());
    crate::formats::assert_holds_the_sample_ledger(&store.replica(""));
}
