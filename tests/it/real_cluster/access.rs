//! Getting into the store: passwords, access lists and TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;

use super::{Store, all_come_to, good_and_revoked_key, readiness, reads, replica, run, wait_until_store_is};
use crate::support::real::free_port;
use crate::support::{Lab, Project, eventually};

pub fn assert_is_shut_out(replica: &Lab) {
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
    store.add_the_manuals_user();
    let table = store.table().replace("//", "//scopegate@").replace("'\n", "/2'\npassword = 'PASSWORD'");
    let all @ [one] = &[replica(&table, |_| {})];
    good_and_revoked_key(all);
    run(one, "revoke user u");
    assert_eq!(reads(one, &one.signer.token(json!({ "groups": "limited" }))), 200);
    eventually("the request is counted", || store.ask(&["-n", "2", "KEYS", "scopegate:rate:*"]).contains("30/d"));
    assert_eq!([store.ask(&["ACL", "LOG"]), store.ask(&["DBSIZE"])], ["", "0"]);
}

/// A store that shows this certificate, and its port for TLS.
fn store_with_tls(certificate: &str, key: &KeyPair) -> (Store, u16) {
    let (mut store, port) = (Store::stopped(), free_port());
    store.folder.write("tls.crt", certificate).write("tls.key", key.serialize_pem());
    let flags = format!("--tls-port {port} --tls-cert-file tls.crt --tls-key-file tls.key --tls-auth-clients no");
    store.run(&flags.split(' ').chain(["--requirepass", "password"]).collect::<Vec<_>>());
    (store, port)
}

fn over_tls(host: &str, port: u16, authority: Option<&str>) -> Lab {
    let ca_file = authority.map_or("", |_| "ca_file = 'ca.crt'");
    let table = format!("[cluster]\nredis = 'rediss://{host}:{port}'\npassword = 'password'\n{ca_file}");
    replica(&table, |project| _ = project.write("ca.crt", authority.unwrap_or_default()))
}

/// As `openssl req -x509` makes it: an authority, with no host name.
pub fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn over_tls_the_store_is_believed_only_by_its_authority_and_name() {
    let (signer, key) = (authority(), KeyPair::generate().unwrap());
    let certificate = CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &signer).unwrap();
    let (_store, port) = store_with_tls(&certificate.pem(), &key);
    assert_is_shut_out(&over_tls("localhost", port, None));
    assert_is_shut_out(&over_tls("127.0.0.1", port, Some(&signer.pem())));
    let all @ [one] = &[over_tls("localhost", port, Some(&authority().pem()))];
    assert_is_shut_out(one);

    one.until("policy-reloaded", || _ = one.project.write("ca.crt", signer.pem()));
    let keys = good_and_revoked_key(all);
    assert_eq!(reads(one, &keys[0]), 200);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_self_signed_store_is_believed_by_its_exact_certificate_also_after_it_hung() {
    let own = authority();
    let (store, port) = store_with_tls(&own.pem(), own.key());
    let all @ [one] = &[over_tls("127.0.0.1", port, Some(&own.pem()))];
    wait_until_store_is("up", one);
    store.signal("STOP");
    wait_until_store_is("away", one);
    store.signal("CONT");
    let keys = good_and_revoked_key(all);
    assert_eq!(reads(one, &keys[0]), 200);
}

#[test]
fn settings_that_would_weaken_tls_or_cannot_work_are_errors_that_show_no_password() {
    for (table, complaint) in [
        ("redis = 'rediss://:MARKED@valkey.example/#insecure'", "this is not a URL"),
        ("redis = 'https://:MARKED@valkey.example'", "this is not a URL"),
        ("redis = 'redis://:MARKED@valkey.example'\nca_file = 'ca.crt'", "needs a `rediss://` URL"),
        ("redis = 'redis://valkey.example'\nmax_stale = '500ms'", "1s at least"),
        ("redis = 'redis://main'\nsentinels = ['redis://:MARKED@a.example']", "`HOST` or `HOST:PORT`"),
        ("redis = 'redis://main'\nsentinels = ['a.example:1,b.example:1']", "`HOST` or `HOST:PORT`"),
        ("redis = 'redis://main'\nsentinels = ['a.example:99999']", "`HOST` or `HOST:PORT`"),
        ("redis = 'redis://main'\nsentinels = ['a.example', '[::1]:1', 'A.example:26379']", "each Sentinel once"),
        ("redis = 'redis://main'\nsentinels = []", "each Sentinel once"),
        ("redis = 'redis://main'\nsentinel_password = 'MARKED'", "needs `sentinels`"),
        ("redis = 'redis://main'\nsentinels = 'a.example'\nsentinel_user = 'u'", "needs a `sentinel_password`"),
    ] {
        let project = Project::new(&format!("[apis.a]\n[cluster]\n{table}"));
        project.write("ca.crt", authority().pem()).assert_error(&[complaint]);
        let run = project.run(&["check"]);
        assert!(!(run.out + &run.err).contains("MARKED"), "{table}");
    }
}
