//! The pages Try and Access, and `explain` from a last sighting.

use serde_json::json;

use super::who::{page, visitor, with_people};
use super::{Console, encode, expect};

const DELETE: &str = "/try?method=DELETE&path=/alerts/1";

/// The name of the field that has an error.
fn field_at_fault(page: &str) -> Option<&str> {
    page.split_once("aria-invalid")?.0.rsplit_once(" name=\"")?.1.split('"').next()
}

#[test]
fn a_last_sighting_gets_the_verdict_that_the_person_got() {
    let (console, _) = with_people();
    for (user, is_allowed) in [("bob", true), ("cy", false), ("dan", false)] {
        let tried = page(&console, "auditor", &format!("{DELETE}&seen={user}"));
        assert_eq!([tried.contains("Allowed:"), tried.contains("Denied:")], [is_allowed, !is_allowed], "{tried}");
        assert!(tried.contains(&format!("/person?name={user}")) && tried.contains("as last seen"), "{tried}");
        let access = page(&console, "auditor", &format!("/access?route=write&seen={user}"));
        assert_eq!(access.contains("badge allow"), is_allowed, "{access}");

        let question = json!({ "caller": { "seen": user }, "request": "DELETE /alerts/1" });
        let answer = console.api(&visitor(&console, "auditor"), "POST /explain").json(&question).send().json();
        assert!((answer["decision"] == "allow") == is_allowed && answer["last_seen"].is_string(), "{answer}");
        assert_eq!(console.project.run(&["explain", "--json", "--seen", user, "DELETE", "/alerts/1"]).json(), answer);
        assert_eq!(console.project.ask(&[question]), [answer]);
    }
    assert!(page(&console, "auditor", &format!("{DELETE}&seen=dan&groups=sre")).contains("Allowed:"));
    assert!(page(&console, "auditor", &format!("{DELETE}&seen=bob")).contains("user=bob&#38;groups=sre"));
    assert!(page(&console, "auditor", "/access?user=bob").contains("seen=bob"));
    let by_name = console.project.run(&["explain", "--user", "bob", "DELETE", "/alerts/1"]);
    assert!(by_name.code == 1 && by_name.err.contains("`--seen`"), "{by_name:?}");
    let mistyped = console.project.run(&["explain", "--seen", "bobb", "/alerts"]);
    assert!(mistyped.code == 2 && mistyped.err.contains("did you mean `bob`?"), "{mistyped:?}");

    console.until("keys-reloaded", || _ = console.project.run(&["revoke", "user", "bob"]).ok());
    assert!(page(&console, "auditor", &format!("{DELETE}&seen=bob")).contains("credentials are revoked"));
}

#[test]
fn a_sighting_takes_the_permission_to_read_the_trail() {
    let (console, _) = with_people();
    for target in [DELETE, "/access?"] {
        let [known, unknown] = ["bob", "bobb"].map(|user| page(&console, "viewer", &format!("{target}&seen={user}")));
        assert_eq!(known, unknown.replace("bobb", "bob"));
        assert!(field_at_fault(&known) == Some("seen") && known.contains("scopegate:audit:read"), "{known}");
        assert!(!page(&console, "viewer", &format!("{target}&user=bob")).contains("seen=bob"));
    }
    let question = json!({ "caller": { "seen": "bob" }, "request": "DELETE /alerts/1" });
    expect(&console.api(&console.token("viewer"), "POST /explain").json(&question).send(), 400, "scopegate:audit:read");
}

#[test]
fn a_key_leads_to_its_page_and_its_user_and_chooses_its_api() {
    let (console, id) = with_people();
    let tried = page(&console, "auditor", &format!("{DELETE}&key={id}"));
    let links = [&format!("/key?id={id}"), "/person?name=ci", "/role?api=a&amp;name=sre"];
    assert!(tried.contains("Allowed:") && links.iter().all(|link| tried.contains(link)), "{tried}");

    console.key("--user bot --role scopegate-viewer --api scopegate");
    let id = console.project.run(&["key", "list", "--json"]).json()[1]["id"].clone();
    assert!(page(&console, "auditor", &format!("/try?path=/roles&key={}", id.as_str().unwrap())).contains("Allowed:"));
}

#[test]
fn groups_may_stand_between_commas_and_one_may_have_commas() {
    let console = Console::new("roles.ops = { groups = ['sre', 'cn=a,ou=b', 'Doe, J'], grant = 'write' }");
    for (groups, is_allowed) in [
        ("staff, sre", true),
        ("staff\ncn=a,ou=b", true),
        ("\"Doe, J\"", true),
        ("\"staff, sre\"", false),
        ("cn=a", false),
    ] {
        let tried = page(&console, "viewer", &format!("{DELETE}&user=x&groups={}", encode(groups)));
        assert_eq!(tried.contains("Allowed:"), is_allowed, "{groups}");
    }
}

#[test]
fn a_pasted_request_or_url_chooses_its_method_and_api() {
    let other = "accept = 'idp'\n[apis.b]\naccept = 'idp'\nupstream = 'UPSTREAM'\nhost = 'b.example.com'\nprefix = '/b'
        routes = [{ match = 'PUT /x', require_any = ['read', 'write'] }]\nroles.r = { users = 'ann', grant = 'write' }";
    let console = Console::new(other);
    let tried =
        page(&console, "viewer", &format!("/try?api=a&user=ann&path={}", encode("put https://b.example.com/b/x")));
    let shown = ["Allowed:", "value=\"b\" selected", "value=\"PUT\" selected", "any of read, write"];
    assert!(shown.iter().all(|words| tried.contains(words)), "{tried}");
    assert!(page(&console, "viewer", "/access?api=b").contains("any of read, write"));
}

#[test]
fn bad_input_stands_beside_its_field_and_is_no_verdict() {
    let console = Console::new("host = 'a.example.com'");
    for (query, field, typed) in [
        ("path=alerts", "path", "alerts"),
        ("path=/alerts/a+b", "path", "/alerts/a b"),
        ("path=https://b.example.com/alerts", "path", "https://b.example.com/alerts"),
        ("path=/alerts&method=a(", "method", "a("),
        ("path=/alerts&api=b", "api", "unknown API"),
        ("path=/alerts&tenant=t1", "tenant", "t1"),
        ("path=/alerts&claims=[1]", "claims", "[1]"),
        ("path=/alerts&key=0123", "key", "0123"),
        ("path=/alerts&key=0123&user=ann", "key", "ann"),
        ("path=/alerts&seen=nobody", "seen", "nobody"),
        ("path=/alerts&user=ann&source=other", "source", "does not accept"),
    ] {
        let is_about_caller = !["path", "method", "tenant"].contains(&field);
        for path in ["/try"].into_iter().chain(is_about_caller.then_some("/access")) {
            let page = page(&console, "auditor", &format!("{path}?{query}"));
            assert_eq!(field_at_fault(&page), Some(field), "{path}?{query}");
            assert!(page.contains(typed) && !page.contains("notice deny") && !page.contains("badge allow"), "{page}");
        }
    }
}

#[test]
fn access_finds_routes_by_a_permission_that_they_need_or_that_implies_one() {
    let console = Console::new("implied_by.write = ['admin']");
    for (text, has) in
        [("WRITE", [true, false]), ("admin", [true, false]), ("get+read", [false, true]), ("x", [false; 2])]
    {
        let page = page(&console, "viewer", &format!("/access?route={text}"));
        assert_eq!(["* /alerts", "GET /alerts"].map(|route| page.contains(route)), has, "{text}");
    }
}
