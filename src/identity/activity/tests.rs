use serde_json::{Value, json};

use super::recorder::is_new_to_this_thread;
use super::sighting::MAX_SIGHTING_BYTES;
use super::*;
use crate::engine::caller::{Caller, Gap};
use crate::engine::filter::ClaimPath;
use crate::identity::ClaimMap;

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(1_700_000_000 + second).unwrap()
}

fn token(claims: Value) -> Caller {
    ClaimMap::default().caller("idp", claims.as_object().unwrap().clone()).unwrap()
}

fn paths(texts: &[&str]) -> Vec<ClaimPath> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

fn seen(caller: &Caller, second: i64) -> Uses {
    let mut uses = Uses::default();
    uses.add_sighting(Arc::new(PackedSighting::new(caller, [].iter(), at(second)).unwrap()));
    uses
}

fn used(id: &str, second: i64) -> Uses {
    let mut uses = Uses::default();
    uses.add_key(id, at(second));
    uses
}

#[test]
fn a_caller_comes_back_as_it_was_with_only_the_claims_that_are_read() {
    let read = paths(&["org", "realm.teams", "flat.inner", "absent", "far", "groups"]);
    let caller = token(json!({
        "sub": "jdoe", "email": "j@example.com", "scope": "a b", "iat": 5, "jti": "MARKED", "hasgroups": true,
        "org": ["x", 1], "realm": { "teams": ["t"], "other": "MARKED" }, "flat": "MARKED", "phone": "MARKED",
        "_claim_names": { "far": "MARKED" }, "_claim_sources": { "MARKED": { "access_token": "MARKED" } },
    }));
    let mut uses = Uses::default();
    uses.add_sighting(Arc::new(PackedSighting::new(&caller, read.iter(), at(0)).unwrap()));
    let json = uses.to_json().unwrap();
    assert!(!String::from_utf8_lossy(&json).contains("MARKED"));

    let back = Stored::from_json(&json).unwrap().uses.sightings_of("jdoe").next().unwrap().unpack(&read).unwrap();
    assert_eq!(back, Caller { claims: back.claims.clone(), token_id: None, ..caller.clone() });
    assert_eq!((back.unknown.groups, back.email_unverified), (Some(Gap::Unreadable), true));
    for path in &read {
        assert_eq!(path.read(&back.claims), path.read(&caller.claims), "{path}");
    }
}

#[test]
fn a_claim_that_no_policy_read_at_the_time_is_unknown_and_not_absent() {
    let [org, team] = &paths(&["org", "team"])[..] else { panic!() };
    let unpack = |caller: &Caller| {
        PackedSighting::new(caller, [org].into_iter(), at(0)).unwrap().unpack(&[org.clone(), team.clone()]).unwrap()
    };
    let back = unpack(&token(json!({ "sub": "jdoe", "team": "a" })));
    assert_eq!([org, team].map(|path| path.read(&back.claims).1), [Some(Gap::Missing), Some(Gap::Unreadable)]);
    let key = Caller { user: "jdoe".into(), confine: Some("team=a".parse().unwrap()), ..Caller::default() };
    assert_eq!(unpack(&key), key);
}

#[test]
fn what_is_too_long_to_keep_becomes_unknown() {
    let (many, read) = (Vec::from_iter((0..5000).map(|n| format!("group-{n}"))), paths(&["org"]));
    let pack = |claims| PackedSighting::new(&token(claims), read.iter(), at(0));
    let sighting = pack(json!({ "sub": "jdoe", "groups": many, "org": many, "scope": "read" })).unwrap();
    assert!(serde_json::to_vec(&sighting).unwrap().len() <= MAX_SIGHTING_BYTES);
    let back = sighting.unpack(&read).unwrap();
    assert_eq!((back.groups.len(), back.unknown.groups), (0, Some(Gap::Unreadable)));
    assert_eq!((read[0].read(&back.claims).1, back.scopes), (Some(Gap::Unreadable), vec!["read".into()]));
    assert!(pack(json!({ "sub": "x".repeat(MAX_SIGHTING_BYTES) })).is_none());
}

#[test]
fn the_oldest_are_forgotten_and_a_forgotten_key_does_not_pass_for_unused() {
    let mut flood = Uses { since: Some(at(0)), ..Uses::default() };
    (0..5000).for_each(|n| flood.add_key(&format!("{n:01000}"), at(n)));
    for n in 0..2000 {
        let caller =
            Caller { user: format!("{n}{}", "\u{1}\"".repeat(500)), issued: Some(i64::MIN), ..Caller::default() };
        flood.add_sighting(Arc::new(PackedSighting::new(&caller, [].iter(), at(n)).unwrap()));
    }
    let mut uses = Uses::default();
    uses.merge(&flood);
    let json = uses.to_json().unwrap();
    assert!((MAX_BYTES * 19 / 10..2 * MAX_BYTES + 200).contains(&json.len()), "{}", json.len());
    assert!(uses.sightings().all(|one| one.at > at(500)) && uses.sightings().any(|one| one.at == at(1999)));

    // A copy from before the flood does not take that back.
    let mut uses = Stored::from_json(&json).unwrap().uses;
    uses.merge(&Uses { since: Some(at(0)), ..Uses::default() });
    for n in 0..5000 {
        assert_eq!(uses.last_used(&format!("{n:01000}")).is_some(), Some(at(n)) >= uses.since(), "{n}");
    }
    assert!(uses.since() > Some(at(500)));
}

#[test]
fn the_later_entry_counts_in_any_order() {
    let [old, new] = [("a", 1), ("b", 2)].map(|(group, second)| {
        let mut uses = seen(&token(json!({ "sub": "jdoe", "groups": [group] })), second);
        uses.merge(&Uses { since: Some(at(-second)), ..used("k", second) });
        uses
    });
    for (mut one, other) in [(old.clone(), &new), (new.clone(), &old)] {
        one.merge(other);
        let groups: Vec<_> = one.sightings_of("jdoe").flat_map(|one| one.unpack(&[]).unwrap().groups).collect();
        assert_eq!((groups, one.last_used("k"), one.since()), (vec!["b".into()], Some(at(2)), Some(at(-2))));
    }
}

#[test]
fn only_a_first_use_is_written_at_once() {
    let stored = used("k", 0);
    let lags = [("k", 0), ("k", 90), ("k", 4000), ("new", 0)].map(|(id, second)| stored.may_lag(&used(id, second)));
    assert_eq!(lags, [HEARTBEAT, REPEAT, FIRST_USE, FIRST_USE]);
    let stored = seen(&token(json!({ "sub": "a", "iat": 1 })), 0);
    let later = [json!({ "sub": "a", "iat": 2 }), json!({ "sub": "a", "groups": ["g"] }), json!({ "sub": "b" })];
    assert_eq!(later.map(|claims| stored.may_lag(&seen(&token(claims), 1))), [REPEAT, CHANGE, FIRST_USE]);
}

#[test]
fn a_worker_reports_a_caller_once_and_again_when_it_differs() {
    let read = paths(&["org"]);
    let is_new = |claims| is_new_to_this_thread(&token(claims), &read);
    let callers = [
        json!({ "sub": "a" }),
        json!({ "sub": "b" }),
        json!({ "sub": "a", "org": "x" }),
        json!({ "sub": "a", "groups": [] }),
        json!({ "sub": "a", "groups": ["g"] }),
    ];
    assert_eq!([callers.clone().map(is_new), callers.map(is_new)], [[true; 5], [false; 5]]);
    assert!(!is_new(json!({ "sub": "a", "unread": 1 })));
}

#[test]
fn a_copy_that_no_gateway_has_written_lately_calls_no_key_unused() {
    let uses = Uses { since: Some(at(0)), ..used("k", 1) };
    let [fresh, stale] = [Timestamp::now(), at(2)].map(|written| Stored { uses: uses.clone(), written }.if_current());
    assert_eq!((fresh.since(), stale.since(), stale.last_used("k")), (Some(at(0)), None, Some(at(1))));
}

#[test]
fn a_time_from_a_wrong_clock_hides_no_later_use() {
    let json = used("k", 10_000_000_000).to_json().unwrap();
    assert!(Stored::from_json(&json).unwrap().uses.last_used("k").unwrap() <= Timestamp::now());
}
