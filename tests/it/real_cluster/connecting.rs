//! `check --connect` at the store.

use super::Store;
use crate::connecting::assert_findings;
use crate::support::real::free_port;
use crate::support::{Mock, Project};

#[test]
#[ignore = "needs tests/real/install-valkey.sh"]
fn check_finds_what_is_wrong_with_the_store_and_writes_nothing() {
    let (store, upstream) = (Store::start(), Mock::start());
    let project = |user: &str, password: &str| {
        let cluster = store.table().replace("//", &format!("//{user}@"));
        let api = format!("[apis.a]\npack = 'prometheus'\nupstream = '{}'", upstream.url);
        Project::new(&format!("[server]\nlisten = '127.0.0.1:0'\n{cluster}password = '{password}'\n{api}"))
    };
    let expect = |rules: &str, password: &str, status: &str, part: &str| {
        let rules =
            format!("ACL SETUSER gate reset on >hunter2 +select +lrange +rpush +exists +set +get +eval +time {rules}");
        store.ask(&rules.split(' ').collect::<Vec<_>>());
        assert_findings(&project("gate", password), &[("ok apis.a", ""), (status, part)]);
    };
    let changes =
        || store.ask(&["INFO"]).lines().find(|line| line.starts_with("rdb_changes_since")).unwrap().to_owned();

    let before = changes();
    expect("~scopegate:*", "hunter2", "warning", "`scopegate cluster init`");
    assert_eq!((changes(), store.ask(&["DBSIZE"])), (before, "0".into()));
    project("gate", "hunter2").run(&["cluster", "init"]).ok();

    let before = changes();
    expect("~scopegate:*", "hunter2", "ok", "the login may make them");
    expect("~scopegate:*", "hunter2-not", "failed", "check `password`");
    expect("~other:*", "hunter2", "failed", "the user needs");
    expect("%R~scopegate:*", "hunter2", "failed", "the user needs");
    for verb in ["lrange", "rpush", "exists", "set", "get", "eval", "time"] {
        expect(&format!("~scopegate:* -{verb}"), "hunter2", "failed", "the user needs");
    }
    assert_eq!(changes(), before);
    store.ask(&["REPLICAOF", "127.0.0.1", &free_port().to_string()]);
    expect("~scopegate:*", "hunter2", "failed", "name the primary");
}
