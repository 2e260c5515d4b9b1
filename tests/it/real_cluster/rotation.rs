//! Keys that are made and rotated in the shared store.

use super::console::{consoles, form};
use super::{Store, all_come_to, reads, run};
use crate::rotation::{assert_holds_the_sample, assert_one_of_several_wins, make_with, rotate};
use crate::support::data;

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn of_rotations_on_several_machines_at_once_one_wins() {
    let store = Store::start();
    let [one, two] = &store.replicas("");
    assert_one_of_several_wins([one, two, one], &run(one, "key create --user u"));
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_key_of_the_file_ends_on_every_replica_and_what_it_made_passes_on() {
    let store = Store::start();
    let all @ [one, two] = &consoles(&store);
    one.project
        .write("alone.toml", "[keys]\nfile = 'keys.toml'\n[apis.a]\nupstream = 'http://127.0.0.1:1'\npack = 'alerta'");
    let old = run(one, "key create --user jdoe --config alone.toml");
    for replica in all {
        replica.project.write("keys.toml", one.project.read("keys.toml"));
        replica.edit("[audit]", "[keys]\nfile = 'keys.toml'\n[audit]");
        replica.edit("roles.limited", "roles.all = { users = 'jdoe', grant = '*' }\nroles.limited");
    }
    all_come_to(all, &old, 200);
    let made = make_with(two, &old);

    let (new, _) = rotate(one, &format!("{old} --overlap 2s"));
    all_come_to(all, &old, 401);
    // Without `[cluster]`, the key has ended all the same.
    assert!(run(one, "key list --config alone.toml").contains(" expired "));
    run(two, &format!("key revoke {old}"));
    all_come_to(all, &new, 200);
    assert_eq!([one, two].map(|replica| reads(replica, &made)), [200; 2]);
    run(two, &format!("key revoke {new}"));
    all_come_to(all, &made, 401);
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn the_stored_sample_of_a_list_with_rotations_is_read() {
    let store = Store::start();
    let sample = std::fs::read_to_string(data("formats/3/facts.jsonl")).unwrap();
    store.ask(&Vec::from_iter(["RPUSH", "scopegate:facts"].into_iter().chain(sample.lines())));
    assert_holds_the_sample(&store.replica(""));
}

#[test]
#[ignore = "needs Valkey: tests/real/install-valkey.sh"]
fn a_double_click_that_reaches_two_replicas_makes_one_key_and_both_show_it() {
    let store = Store::start();
    let all @ [one, _] = &consoles(&store);
    let token = one.signer.token(serde_json::json!({ "groups": [] }));
    let click_twice = |line: &str, body: &'static str| {
        let pages = std::thread::scope(|scope| {
            let calls = all.each_ref().map(|replica| form(replica, line).bearer(&token).body(body));
            calls.map(|call| scope.spawn(|| call.send())).map(|thread| thread.join().unwrap())
        });
        let [first, second] = pages.map(|page| {
            let (_, rest) = page.body.split_once("id=\"new-key\">").unwrap_or_else(|| panic!("{page:?}"));
            rest.split('<').next().unwrap().to_owned()
        });
        assert_eq!(first, second);
        all_come_to(all, &first, 200);
        let live: serde_json::Value = serde_json::from_str(&run(one, "key list --json")).unwrap();
        assert_eq!(live.as_array().unwrap().len(), 1, "{live}");
        (first, live[0]["id"].as_str().unwrap().to_owned())
    };
    let (old, id) = click_twice("POST /keys", "user=jdoe&form_id=one");
    click_twice(&format!("POST /keys/{id}/rotate"), "form_id=two");
    all_come_to(all, &old, 401);
}
