//! Who can do this: the page, the API and the command.

use serde_json::{Value, json};

use super::{Console, encode, expect};
use crate::support::{Project, eventually};

const ROLES: &str = "
roles.sre = { groups = ['sre', 'cn=ops,dc=example'], parent = 'reader', grant = 'write' }
roles.deleter = { users = ['ann', 'cy'], grant = 'write' }
roles.frozen = { groups = 'frozen', refuse = 'write' }
";

/// `bob` and `eve` were seen in `sre`, `cy` in `frozen` and `dan` in `staff`. The id is of a key with the role `sre`.
pub(super) fn with_people() -> (Console, String) {
    let console = Console::new(ROLES);
    let key = console.key("--user ci --role sre --api a");
    assert_eq!(console.verdict(console.call("DELETE /alerts/1").bearer(&key)), 200);
    for (user, group, status) in
        [("bob", "sre", 200), ("cy", "frozen", 403), ("dan", "staff", 403), ("eve", "sre", 200)]
    {
        assert_eq!(console.verdict_for("DELETE /alerts/1", json!({ "sub": user, "groups": [group] })), status);
    }
    eventually("the sightings are stored", || {
        ["bob", "cy", "dan", "eve"].iter().all(|user| console.project.run(&["role", "show", "--seen", user]).code == 0)
    });
    let id = console.project.run(&["key", "list", "--json"]).json()[0]["id"].as_str().unwrap().into();
    (console, id)
}

pub(super) fn page(console: &Console, user: &str, target: &str) -> String {
    let reply = console.admin(&format!("GET {target}")).bearer(&visitor(console, user)).send();
    expect(&reply, 200, "");
    reply.body
}

/// With no claim for groups, the refusal of `frozen` would bind them.
pub(super) fn visitor(console: &Console, user: &str) -> String {
    console.signer.token(json!({ "sub": user, "groups": [] }))
}

fn ask(console: &Console, user: &str, query: &str) -> Value {
    serde_json::from_str(&page(console, user, &format!("/api/v1/who?{query}"))).unwrap()
}

fn named(answer: &Value) -> Vec<String> {
    let rows = answer["who"].as_array().unwrap().iter().filter(|row| row["kind"] == "user" || row["kind"] == "key");
    let mark = |row: &Value| if row["last_seen"].is_string() { " seen" } else { "" };
    rows.map(|row| format!("{} {}{}", row["kind"], row["user"], mark(row)).replace('"', "")).collect()
}

#[test]
fn people_are_found_by_name_and_by_their_last_sighting_as_the_command_finds_them() {
    let (console, id) = with_people();
    let answer = ask(&console, "auditor", "request=DELETE+/alerts/1");
    assert_eq!(named(&answer), ["user ann", "user cy", "user root", "user bob seen", "user eve seen", "key ci"]);
    assert_eq!((&answer["complete"], &answer["needs"]["all"]), (&json!(true), &json!(["write"])));
    assert_eq!(console.project.run(&["who", "--json", "DELETE", "/alerts/1"]).json(), answer["who"]);
    let row = |user| answer["who"].as_array().unwrap().iter().find(|row| row["user"] == user).unwrap().to_string();
    assert!(row("bob").contains("holds `sre` as group sre") && row("cy").contains("refuse"), "{answer}");
    assert!(console.project.run(&["who", "DELETE", "/alerts/1"]).ok().contains("as last seen at 20"));

    let url = encode("DELETE https://alerts.example.com/alerts/1");
    for query in ["permission=write", "request=*+/alerts/%7B*rest%7D", &format!("request={url}")] {
        assert_eq!(named(&ask(&console, "auditor", query)), named(&answer), "{query}");
        let page = page(&console, "auditor", &format!("/who?{query}"));
        let links = ["/person?name=ann", "/person?name=bob", &format!("/key?id={id}"), "name=deleter", "groups=sre"];
        assert!(links.iter().all(|link| page.contains(link)) && page.contains("as last seen"), "{page}");
        assert!(!page.contains("name=dan") && !page.contains("incomplete"), "{page}");
    }

    console.until("keys-reloaded", || _ = console.project.run(&["revoke", "user", "eve"]).ok());
    assert!(!named(&ask(&console, "auditor", "permission=write")).contains(&"user eve seen".into()));
}

#[test]
fn keys_and_sightings_each_take_their_permission_and_what_is_left_out_is_said() {
    let (console, id) = with_people();
    let role =
        |user, more| format!("roles.{user} = {{ users = '{user}', parent = 'scopegate-viewer', grant = '{more}' }}\n");
    let roles = role("keeper", "scopegate:keys:read") + &role("reader", "scopegate:audit:read");
    console.edit("roles.scopegate-viewer", &format!("{roles}roles.scopegate-viewer"));
    for (user, sees_keys, sees_people) in [("viewer", false, false), ("keeper", true, false), ("reader", false, true)] {
        for target in ["/who?permission=write", "/api/v1/who?permission=write", "/api/v1/access?format=csv"] {
            let text = page(&console, user, target);
            let has = [id.as_str(), "bob", "scopegate:keys:read`", "scopegate:audit:read`"]
                .map(|words| text.replace("</code>", "`").contains(words));
            assert_eq!(has, [sees_keys, sees_people, !sees_keys, !sees_people], "{user} {target}: {text}");
        }
        assert_eq!(ask(&console, user, "permission=write")["complete"], false);
    }
}

#[test]
fn the_page_suggests_routes_and_permissions_and_takes_no_slip_for_a_question() {
    let console = Console::new("");
    let start = page(&console, "viewer", "/who");
    assert!(start.contains("<option value=\"GET /alerts/{*rest}\">") && start.contains("permission=write"), "{start}");
    for (typed, words) in [
        ("wirte", "did you mean"),
        ("alerts write", "request=%2A%20%2Falerts"),
        ("GET,PUTT /alerts", "unknown method"),
        ("GET https://a:b@c/", "a user or a password"),
    ] {
        let page = page(&console, "viewer", &format!("/who?q={}", encode(typed)));
        assert!(page.contains("aria-invalid") && page.contains(words) && !page.contains("name=root"), "{page}");
    }
    assert!(page(&console, "viewer", "/who?q=GET+/nothing").contains("no route matches"));
    assert!(page(&console, "viewer", "/who?q=/alerts").contains("/person?name=root"));
    for query in ["", "request=alerts", "request=/alerts&permission=read", "permision=read", "api=b&permission=read"] {
        assert_eq!(console.api(&console.token("viewer"), &format!("GET /who?{query}")).status(), 400, "{query}");
    }
}

#[test]
fn a_long_list_says_that_it_is_cut_and_every_name_can_be_reached() {
    let users = Vec::from_iter((0..150).map(|number| format!("u{number}")));
    let console = Console::new(&format!("roles.many = {{ users = {users:?}, grant = 'write' }}"));
    let all = page(&console, "viewer", "/who?permission=write");
    assert!(all.contains("the first 100 of 151") && !all.contains("name=u149"), "{all}");
    assert!(page(&console, "viewer", "/who?permission=write&name=U149").contains("/person?name=u149"));
    assert_eq!(named(&ask(&console, "viewer", "permission=write")).len(), 151);
}

#[test]
fn many_users_who_each_have_half_of_what_is_needed_get_an_answer() {
    let users = Vec::from_iter((0..20_000).map(|number| format!("u{number}")));
    let project = Project::new(&format!(
        "[apis.a]\nroutes = [{{ match = 'GET /x', require = ['read', 'x'] }}, {{ match = 'GET /y', require = ['read', 'y'] }}]
        roles.many = {{ users = {users:?}, grant = 'read' }}\nroles.y = {{ groups = 'g', grant = 'y' }}"
    ));
    assert!(project.run(&["who", "/x"]).out.starts_with("nobody"));
    let rows = project.run(&["who", "--json", "/y"]).out;
    assert!(rows.contains("user u0 and group g") && rows.contains("perhaps further combinations"));
}

#[test]
fn names_stay_text() {
    const MARKUP: &str = "\"'><img/src=x></textarea><b>";
    let console =
        Console::new(&format!("roles.{MARKUP:?} = {{ users = {MARKUP:?}, groups = {MARKUP:?}, grant = 'read' }}"));
    let markup = encode(MARKUP);
    let fields = ["q", "api", "name", "path", "method", "key", "seen", "claims", "route", "roles", "source"];
    let typed = fields.iter().flat_map(|field| ["/who", "/try", "/access"].map(|path| (path, field)));
    for (path, field) in typed {
        let page =
            page(&console, "auditor", &format!("{path}?{field}={markup}&permission=read&path=/alerts&user={markup}"));
        assert!(!page.contains("<img/src"), "{page}");
    }
    assert!(page(&console, "auditor", "/who?permission=read").contains("img/src=x"));
}
