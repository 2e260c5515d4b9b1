//! A primary and its replica, under real Sentinels. The gateway's replicas are called gateways here.

use std::time::{Duration, Instant};

use serde_json::json;

use super::access::{assert_is_shut_out, authority};
use super::{Store, all_come_to, good_and_revoked_key, readiness, reads, replica, restarted, run, wait_until_store_is};
use crate::support::real::{free_port, program};
use crate::support::{Lab, Run, eventually};

struct Monitored {
    old: Store,
    new: Store,
    sentinels: [Store; 3],
}

impl Monitored {
    /// Returns once each Sentinel knows the others and the replica.
    fn start() -> Self {
        let (mut old, mut new) = (Store::stopped(), Store::stopped());
        old.run(&["--repl-diskless-sync-delay", "0"]);
        new.run(&["--replicaof", "127.0.0.1", &old.port.to_string(), "--repl-diskless-sync-delay", "0"]);
        eventually("the replica has synced", || new.ask(&["ROLE"]).contains("connected"));
        let sentinels = [(); 3].map(|()| sentinel(old.port, "", &[]));
        for one in &sentinels {
            eventually("the Sentinels have met", || {
                one.ask(&["SENTINEL", "MASTER", "Main"]).contains("num-other-sentinels\n2")
                    && one.ask(&["SENTINEL", "REPLICAS", "Main"]).contains("master-link-status\nok")
            });
        }
        Self { old, new, sentinels }
    }

    fn gateway(&self) -> Lab {
        gateway(&table(&self.sentinels))
    }

    /// From now on the primary replicates nothing, and no Sentinel can demote it, as across a split network.
    fn isolate_primary(&self) {
        self.old.ask(&["ACL", "SETUSER", "default", "-psync", "-sync", "-replicaof", "-slaveof", "-failover"]);
        assert_eq!(self.old.ask(&["CLIENT", "KILL", "TYPE", "replica"]), "1");
    }

    fn order_failover(&self) {
        self.sentinels[0].ask(&["SENTINEL", "FAILOVER", "Main"]);
        self.wait_for_promotion();
    }

    fn kill_primary(&mut self) {
        self.old.stop();
        for one in &self.sentinels {
            one.ask(&["SENTINEL", "SET", "Main", "down-after-milliseconds", "5000", "failover-timeout", "5000"]);
        }
        self.wait_for_promotion();
    }

    /// A Sentinel that is held up for two seconds does nothing for thirty, so this waits longer than other steps.
    fn wait_for_promotion(&self) {
        let (start, port) = (Instant::now(), self.new.port.to_string());
        let names_it = |one: &Store| one.ask(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "Main"]).ends_with(&port);
        while !self.sentinels.iter().all(names_it) {
            assert!(start.elapsed() < Duration::from_secs(180), "{}", self.sentinels[0].folder.read("log"));
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

/// It starts no failover by itself until it is given a shorter time.
fn sentinel(primary: u16, more: &str, flags: &[&str]) -> Store {
    let mut sentinel = Store::stopped();
    let config = format!("sentinel monitor Main 127.0.0.1 {primary} 2\nsentinel down-after-milliseconds Main 600000\n");
    sentinel.folder.write("sentinel.conf", config + more);
    sentinel.spawn(program("valkey", "valkey-sentinel").arg("sentinel.conf"), flags);
    sentinel
}

fn table(sentinels: &[Store]) -> String {
    let addresses: Vec<_> = sentinels.iter().map(|one| format!("127.0.0.1:{}", one.port)).collect();
    format!("[cluster]\nredis = 'redis://Main'\nsentinels = {addresses:?}\n")
}

fn gateway(table: &str) -> Lab {
    let gateway = replica(table, |_| {});
    eventually("the gateway is ready", || readiness(&gateway).status == 200);
    gateway
}

fn has_revoked(store: &Store, user: &str) -> bool {
    store.ask(&["LRANGE", "scopegate:facts", "0", "-1"]).contains(&format!(r#""kind":"user","name":"{user}""#))
}

fn token_of(user: &str, gateway: &Lab) -> String {
    gateway.signer.token(json!({ "sub": user }))
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_revocation_that_was_never_replicated_outlasts_its_primary_and_that_ones_return() {
    let mut store = Monitored::start();
    let gateways = [store.gateway(), store.gateway()];
    let [good, revoked] = [(); 2].map(|()| run(&gateways[0], "key create --user u"));
    eventually("the replica has both keys", || store.new.ask(&["LLEN", "scopegate:facts"]) == "2");
    store.old.ask(&["SAVE"]);
    store.isolate_primary();
    run(&gateways[0], &format!("key revoke {revoked}"));
    all_come_to(&gateways, &revoked, 401);
    assert_eq!(store.new.ask(&["LLEN", "scopegate:facts"]), "2");

    store.kill_primary();
    assert_eq!(gateways.each_ref().map(|one| [reads(one, &good), reads(one, &revoked)]), [[200, 401]; 2]);
    eventually("it is put back", || store.new.ask(&["LRANGE", "scopegate:facts", "0", "-1"]).contains("revocation"));

    // It comes back as a primary, with the key and without its revocation.
    store.old.run(&[]);
    run(&gateways[1], "revoke user later");
    all_come_to(&gateways, &token_of("later", &gateways[0]), 401);
    drop(gateways);
    let fresh = store.gateway();
    assert_eq!([&good, &revoked, &token_of("later", &fresh)].map(|one| reads(&fresh, one)), [200, 401, 401]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn an_old_primary_that_keeps_answering_is_left() {
    let store = Monitored::start();
    let all @ [one] = &[store.gateway()];
    store.isolate_primary();
    run(one, "revoke user before");
    assert!(!has_revoked(&store.new, "before"));

    store.order_failover();
    eventually("it is put back", || has_revoked(&store.new, "before"));
    run(one, "revoke user after");
    assert_eq!(["before", "after", "other"].map(|user| reads(one, &token_of(user, one))), [401, 401, 200]);
    all_come_to(all, &run(one, "key create --user u"), 200);
    assert!(store.old.ask(&["ROLE"]).starts_with("master"));
    assert_eq!([&store.old, &store.new].map(|one| has_revoked(one, "after")), [false, true]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_revocation_succeeds_only_once_a_gateway_has_kept_it() {
    let mut store = Monitored::start();
    let one = store.gateway();
    store.isolate_primary();
    run(&one, "revoke user kept");
    // It never comes to read or write anything again.
    one.process.signal("STOP");
    let unread = one.project.run(&["revoke", "user", "unread"]);
    assert!(unread.code == 1 && unread.err.contains("a failover could lose it"), "{unread:?}");
    assert!(has_revoked(&store.old, "unread"));

    store.old.stop();
    store.order_failover();
    assert!(!has_revoked(&store.new, "kept"));
    let one = restarted(one);
    eventually("it is put back from the copy", || has_revoked(&store.new, "kept"));
    all_come_to(std::slice::from_ref(&one), &token_of("other", &one), 200);
    assert_eq!(reads(&one, &token_of("kept", &one)), 401);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn only_a_primary_that_most_sentinels_name_is_believed() {
    let (old, new) = (Store::start(), Store::start());
    let mut sentinels = [old.port, new.port, new.port].map(|port| sentinel(port, "", &[]));
    let all @ [one] = &[gateway(&table(&sentinels))];
    let [good, revoked] = good_and_revoked_key(all);
    assert_eq!(old.ask(&["DBSIZE"]), "0");

    sentinels[2].stop();
    wait_until_store_is("away", one);
    assert_eq!([reads(one, &good), reads(one, &revoked)], [200, 401]);
    let failed = one.project.run(&["revoke", "user", "u"]);
    assert!(failed.code == 1 && failed.err.contains("no majority of the Sentinels"), "{failed:?}");
    one.edit("sentinels =", "max_stale = '1s'\nsentinels =");
    all_come_to(all, &good, 503);

    // Two of three are enough.
    sentinels[0].ask(&["SENTINEL", "REMOVE", "Main"]);
    sentinels[0].ask(&["SENTINEL", "MONITOR", "Main", "127.0.0.1", &new.port.to_string(), "2"]);
    all_come_to(all, &good, 200);
    assert_eq!(old.ask(&["DBSIZE"]), "0");
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn sentinels_have_the_stores_tls_and_a_login_of_their_own() {
    let (own, [store_port, sentinel_port]) = (authority(), [free_port(), free_port()]);
    let mut store = Store::stopped();
    store.folder.write("tls.crt", own.pem()).write("tls.key", own.key().serialize_pem());
    let [cert, key] = ["tls.crt", "tls.key"].map(|name| store.folder.path(name).display().to_string());
    let tls = ["--tls-cert-file", &cert, "--tls-key-file", &key, "--tls-auth-clients", "no", "--tls-port"];
    store.run(&[&tls[..], &[&store_port.to_string(), "--requirepass", "MARKED-store"]].concat());
    let manual = include_str!("../../../docs/operations/replicas.md");
    let access = manual.lines().find(|line| line.starts_with("user scopegate")).unwrap();
    let access = format!("{}\nuser default on >other +@all\n", access.replace("PASSWORD", "MARKED-sentinel"));
    let sentinel = sentinel(store_port, &access, &[&tls[..], &[&sentinel_port.to_string()]].concat());

    let start = |name: &str, port: u16, password: &str| {
        let table = format!(
            "[cluster]\nredis = 'rediss://{name}/3'\npassword = 'MARKED-store'\nca_file = 'ca.crt'\n\
             sentinels = '127.0.0.1:{port}'\nsentinel_user = 'scopegate'\nsentinel_password = '{password}'"
        );
        replica(&table, |project| _ = project.write("ca.crt", own.pem()))
    };
    let misnamed = start("main", sentinel_port, "MARKED-sentinel");
    assert_is_shut_out(&misnamed);
    assert!(misnamed.log().contains("it monitors no `main`"), "{}", misnamed.log());
    assert_is_shut_out(&start("Main", sentinel.port, "MARKED-sentinel"));
    let all @ [one] = &[start("Main", sentinel_port, "MARKED-wrong")];
    assert_is_shut_out(one);

    one.edit("MARKED-wrong", "MARKED-sentinel");
    wait_until_store_is("up", one);
    good_and_revoked_key(all);
    let mut size = store.client();
    size.args(["-n", "3", "LLEN", "scopegate:facts"]).env("REDISCLI_AUTH", "MARKED-store");
    assert_eq!(Run::of(size, "").ok(), "3");
    assert!(![one.log(), one.project.read("audit.jsonl"), run(one, "convert")].concat().contains("MARKED"));
}
