//! Keys that are rotated in the shared store.

use super::console::consoles;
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
