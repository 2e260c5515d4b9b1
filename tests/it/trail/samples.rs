//! Trails as earlier releases wrote them, which every later one must read and carry on. The files never change.

use super::*;

/// Each sample's folder, and its head.
const SAMPLES: [(&str, &str); 2] = [
    ("plain", "bfd814d1851b9739e240bc57d2208b1bf5655cdd3c8a4ef33ad9e2d896a05f2c"),
    ("keyed", "ccea6475ba3cb6b5a5cd451fef4fc42c8f84f60695dc328e44a790da05347822"),
];
const LAST: u64 = 9;

fn sample(name: &str) -> Project {
    Project::empty().with_data(&format!("formats/1/audit/{name}"))
}

#[test]
fn a_stored_trail_is_verified() {
    for (name, head) in SAMPLES {
        let project = sample(name);
        let verdict = intact(&project, &format!("--head {head}"));
        assert_eq!(verdict["chains"][0]["keyed"], name == "keyed");
        assert_eq!((only_chain(&project), verdict["torn"].as_array().unwrap().len()), ((1, LAST), 1));
        project.write(FILE, project.read(FILE).replace("ann", "bob"));
        assert!(fault(&project, "").starts_with("changed"));
    }
}

#[test]
fn a_stored_trail_says_who_did_and_who_could() {
    for (name, _) in SAMPLES {
        let project = sample(name);
        let search = |flags: &str| run(&project, &format!("audit search --json {flags}")).json();
        let (deleted, denied) = (search("--event alert-deleted"), search("--decision deny --user ann"));
        assert_eq!([&deleted[0]["user"]["id"], &deleted[0]["resource"]["id"]], ["ann", "a1"]);
        assert_eq!([&denied[0]["user"]["id"], &denied[0]["resource"]["id"]], ["ann", "a2"]);
        assert_eq!(events(search("--resource a1").as_array().unwrap()), ["request-allowed", "alert-deleted"]);

        let could = |record: &Value| {
            run(&project, &format!("who --at {} DELETE /alerts/1", record["@timestamp"].as_str().unwrap())).ok()
        };
        let (before, after) = (could(&deleted[0]), could(&denied[0]));
        assert!(before.contains(" of ann") && !before.contains("bob"), "{before}");
        assert!(after.contains("bob") && !after.contains("ann"), "{after}");
    }
}

#[test]
fn a_gateway_carries_a_stored_trail_on() {
    for (name, head) in SAMPLES {
        let gateway = Gateway::start(sample(name));
        assert_eq!(gateway.call("DELETE /alerts/1").status(), 401);
        crate::support::eventually("the record is written", || only_chain(&gateway.project) == (1, LAST + 1));
        intact(&gateway.project, &format!("--head {head}"));
    }
}

#[test]
fn a_stored_trail_has_a_posted_query_a_refused_key_and_an_export() {
    let project = Project::empty().with_data("formats/3/audit");
    intact(&project, "audit.jsonl --head 5ce00bd9c48bbc87b1443876621c81bca529d9517c4964bcb264ebee73f25925");
    let search = |flags: &str| run(&project, &format!("audit search audit.jsonl {flags}"));
    assert!(search("--user ann --csv").ok().ends_with(r#",4afde21b2e60,1,"{""query"":""up""}""#));
    for (flags, event) in [
        ("--user bob --key 5deaa9307602", "authentication-failed"),
        ("--user eve --key 8e5612dc39b1", "audit-exported"),
    ] {
        assert_eq!(events(search(&format!("{flags} --json")).json().as_array().unwrap()), [event]);
    }
}
