//! Getting into the store: passwords, access lists and TLS.

use serde_json::json;

use super::{Store, all_come_to, good_and_revoked_key, readiness, reads, replica, run, wait_until_store_is};
use crate::support::real::free_port;
use crate::support::{Lab, eventually, self_signed};

fn assert_is_shut_out(replica: &Lab) {
    wait_until_store_is("away", replica);
    assert_eq!([reads(replica, &replica.signer.token(json!({}))), readiness(replica).status], [503, 503]);
    assert_eq!(replica.project.run(&["key", "list"]).code, 1);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_password_is_sent_followed_and_never_shown() {
    let mut store = Store::stopped();
    store.run(&["--requirepass", "MARKED/@#right"]);
    let from_file = replica(&(store.table() + "password = { file = 'password' }"), |project| {
        project.write("password", "MARKED-wrong\n");
    });
    assert_is_shut_out(&from_file);
    assert_is_shut_out(&replica(&store.table(), |_| {}));
    let said = readiness(&from_file).body + &from_file.project.run(&["key", "list"]).err;

    from_file.until("policy-reloaded", || _ = from_file.project.write("password", "MARKED/@#right\n"));
    let all = [from_file, replica(&store.table().replace("//", "//:MARKED%2F%40%23right@"), |_| {})];
    all_come_to(&all, &run(&all[0], "key create --user u"), 200);
    for replica in &all {
        assert!(
            ![&said, &replica.log(), &replica.project.read("audit.jsonl")].iter().any(|text| text.contains("MARKED"))
        );
    }
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn the_manuals_access_list_is_enough() {
    let store = Store::start();
    let line = include_str!("../../../docs/replicas.md").lines().find(|line| line.starts_with("ACL SETUSER")).unwrap();
    store.ask(&line.split(' ').collect::<Vec<_>>());
    let table = store.table().replace("//", "//scopegate@").replace("'\n", "/2'\npassword = 'PASSWORD'");
    let all @ [one] = &[replica(&table, |_| {})];
    good_and_revoked_key(all);
    run(one, "revoke user u");
    assert_eq!(reads(one, &one.signer.token(json!({ "groups": "limited" }))), 200);
    eventually("the request is counted", || store.ask(&["-n", "2", "KEYS", "scopegate:rate:*"]).contains("30/d"));
    assert_eq!([store.ask(&["ACL", "LOG"]), store.ask(&["DBSIZE"])], ["", "0"]);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn over_tls_the_store_is_believed_only_by_its_authority_and_name() {
    let (mut store, port, (certificate, key)) = (Store::stopped(), free_port(), self_signed("localhost"));
    store.folder.write("tls.crt", &certificate).write("tls.key", key);
    let flags = format!("--tls-port {port} --tls-cert-file tls.crt --tls-key-file tls.key --tls-auth-clients no");
    store.run(&flags.split(' ').chain(["--requirepass", "password"]).collect::<Vec<_>>());
    let over_tls = |host: &str, more: &str, authority: &str| {
        let table = format!("[cluster]\nredis = 'rediss://{host}:{port}'\npassword = 'password'\n{more}");
        replica(&table, |project| _ = project.write("ca.crt", authority))
    };
    assert_is_shut_out(&over_tls("localhost", "", ""));
    assert_is_shut_out(&over_tls("127.0.0.1", "ca_file = 'ca.crt'", &certificate));
    let all @ [one] = &[over_tls("localhost", "ca_file = 'ca.crt'", &self_signed("localhost").0)];
    assert_is_shut_out(one);

    one.until("policy-reloaded", || _ = one.project.write("ca.crt", &certificate));
    let keys = good_and_revoked_key(all);
    assert_eq!(reads(one, &keys[0]), 200);
}
