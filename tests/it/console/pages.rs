//! The console's pages, without a browser.

use std::fs::File;

use serde_json::json;

use super::{Console, Cookies, encode, expect, form};
use crate::support::{Call, Process, Project, Reply, eventually};

pub(super) const EDIT: &str = "POST /apis/a/role";

pub(super) fn role_page(browser: &mut Cookies, console: &Console, name: &str) -> Reply {
    let moved = browser.open(console.admin(&format!("GET /role?name={name}")));
    assert!(moved.status == 303 && moved.header("location").starts_with("/role?version="), "{moved:?}");
    browser.open(console.admin(&format!("GET {}", moved.header("location"))))
}

pub(super) fn signed_in(console: &Console) -> Cookies {
    let (mut browser, key) = (Cookies::default(), console.key("--user root"));
    expect(&browser.submit(console.admin("POST /_scopegate/sign-in"), &[("key", &key)]), 303, "");
    browser
}

/// The value of the first field with this name.
#[track_caller]
pub(super) fn field(page: &Reply, name: &str) -> String {
    let (_, rest) = page.body.split_once(&format!("name=\"{name}\" value=\"")).unwrap_or_else(|| panic!("{page:?}"));
    rest.split('"').next().unwrap().into()
}

#[test]
fn every_page_has_a_strict_policy_and_shows_outside_text_as_text() {
    const MARKUP: &str = "\"'><img/src=x></textarea><b>";
    let console = Console::new("");
    let (root, markup) = (console.token("root"), encode(MARKUP));
    let path = markup.replace("%2F", "/");
    let denied = console.call(&format!("GET /alerts/{path}?q={markup}")).bearer(&console.token(MARKUP)).send();
    let record = console.record_of(&denied)["id"].as_str().unwrap().to_owned();
    let role = json!({ "description": MARKUP, "grant": [MARKUP], "users": [MARKUP] });
    expect(&console.api(&root, &format!("PUT /apis/a/roles/{markup}")).json(&role).send(), 201, "");
    expect(&console.make_key(&root, json!({ "user": MARKUP, "note": MARKUP })), 201, "");

    let pages = [
        "/".into(),
        "/audit".into(),
        "/audit/rows".into(),
        format!("/audit?user={markup}"),
        format!("/audit/{record}"),
        "/access".into(),
        format!("/access?user={markup}&groups={markup}"),
        format!("/try?path=/alerts/1&user={markup}"),
        "/roles".into(),
        format!("/audit?since=%60{markup}%60{markup}%60{markup}"),
        format!("/roles?api={markup}"),
        format!("/role?name={markup}"),
        "/keys".into(),
    ];
    let preview = form(console.admin(EDIT), &[("action", "assign"), ("name", "reader"), ("user", MARKUP)]);
    for call in pages.iter().map(|page| console.admin(&format!("GET {page}"))).chain([preview]) {
        let page = call.bearer(&root).send();
        assert!(page.body.contains("img/src=x") && !page.body.contains("<img/src"), "{page:?}");
        let policy = page.header("content-security-policy");
        assert!(policy.starts_with("default-src 'none'") && policy.contains("frame-ancestors 'none'"), "{page:?}");
        assert!(!policy.contains("unsafe") && !policy.contains("http") && !policy.contains('*'));
        assert_eq!([page.header("x-content-type-options"), page.header("cache-control")], ["nosniff", "no-store"]);
        assert!(["=\"http", "=\"//", " style=", "<style", "<script>"].iter().all(|text| !page.body.contains(text)));
    }
}

#[test]
fn a_cookie_changes_something_only_from_the_consoles_own_pages() {
    let console = Console::new("");
    let (mut browser, own) = (signed_in(&console), format!("http://127.0.0.1:{}", console.admin_port()));
    let calls = || {
        [
            form(console.admin("POST /keys"), &[("user", "bot")]),
            form(console.admin(EDIT), &[("action", "assign"), ("name", "all"), ("user", "mallory")]),
            console.admin("POST /api/v1/keys").json(&json!({ "user": "bot" })),
        ]
    };
    let sibling = format!("http://127.0.0.1:{}", console.port);
    let foreign = [
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("origin", &sibling),
        ("origin", "null"),
        ("referer", &format!("{own}.example/")),
        ("user-agent", "says nothing of where it comes from"),
    ];
    for (name, value) in foreign {
        assert_eq!(calls().map(|call| browser.send(call.header(name, value)).status), [403; 3], "{name}: {value}");
    }
    assert!(!console.project.read("keys.toml").contains("bot"));
    for (name, value) in [("sec-fetch-site", "same-origin"), ("origin", &own), ("referer", &format!("{own}/keys"))] {
        assert_eq!(calls().map(|call| browser.send(call.header(name, value)).status), [200, 200, 201], "{name}");
    }
    for line in ["POST /_scopegate/sign-out", "GET /_scopegate/sign-out", "POST /_scopegate/sign-in"] {
        assert_eq!(browser.open(console.admin(line).header("sec-fetch-site", "cross-site")).status, 403);
    }
    assert_eq!(browser.open(console.admin("GET /")).status, 200);
}

#[test]
fn a_session_ends_with_its_key() {
    let console = Console::new("");
    let wrong = Cookies::default().submit(console.admin("POST /_scopegate/sign-in"), &[("key", "sgk_wrong")]);
    assert_eq!((wrong.status, wrong.header("set-cookie")), (401, String::new()));

    let mut browser = signed_in(&console);
    let id = console.api(&console.token("root"), "GET /keys").send().json()[0]["id"].as_str().unwrap().to_owned();
    expect(&browser.submit(console.admin(&format!("POST /keys/{id}/revoke")), &[]), 303, "");
    assert_eq!(browser.open(console.admin("GET /roles")).header("location"), "/sign-in?next=%2Froles");
}

#[test]
fn a_change_is_saved_only_under_the_policy_that_its_effect_was_shown_for() {
    let console = Console::new("");
    let (mut browser, change) = (signed_in(&console), [("action", "assign"), ("name", "reader"), ("user", "jdoe")]);
    let first = browser.submit(console.admin(EDIT), &change);
    expect(&first, 200, "GET /alerts");
    let mut save = |shown: &Reply| {
        browser
            .submit(console.admin(EDIT), &[&change[..], &[("save", "1"), ("policy", &field(shown, "policy"))]].concat())
    };
    console.edit("grant = ['read']", "grant = ['read', 'write']");
    let second = save(&first);
    expect(&second, 200, "The policy has changed");
    assert_eq!(console.verdict_for("DELETE /alerts/1", json!({})), 403);
    expect(&save(&second), 303, "");
    assert_eq!(console.verdict_for("DELETE /alerts/1", json!({})), 200);
}

#[test]
fn a_form_that_is_out_of_date_or_wrong_comes_back_with_what_was_typed() {
    let console = Console::new("");
    let mut browser = signed_in(&console);
    let version = field(&role_page(&mut browser, &console, "reader"), "version");
    let mut set = |version: &str, more: (&str, &str)| {
        browser.submit(console.admin(EDIT), &[("action", "set"), ("name", "reader"), ("version", version), more])
    };
    expect(&set(&version, ("parent", "typo")), 422, "value=\"typo\"");
    expect(&set("none", ("grant", "write")), 412, "exists already");
    expect(&set(&version, ("grant", "read\r\n\r\n write \r\n")), 200, "gain");
    expect(&console.assign(&console.token("root"), "reader", "jdoe"), 200, "");
    let late = set(&version, ("users", "typed-name"));
    expect(&late, 412, "someone else");
    expect(&late, 412, "typed-name");
}

#[test]
fn a_denial_offers_a_role_only_for_a_name_that_a_form_keeps_as_it_is() {
    let console = Console::new("");
    for (user, is_offered) in [("jdoe", true), (" jdoe", false)] {
        let denied = console.call("GET /alerts").bearer(&console.token(user)).send();
        let line = format!("GET /audit/{}", console.record_of(&denied)["id"].as_str().unwrap());
        let [root, auditor] = ["root", "auditor"].map(|user| console.admin(&line).bearer(&console.token(user)).send());
        assert_eq!(root.body.contains("<option value=\"reader\">"), is_offered, "{root:?}");
        assert!(auditor.body.contains("Denied:") && !auditor.body.contains("<option"), "{auditor:?}");
    }
}

#[test]
fn a_viewer_sees_no_records_and_is_told_why_nothing_can_be_edited() {
    let console = Console::new("mode = 'shadow'");
    console.record_of(&console.call("GET /alerts").bearer(&console.token("private-name")).send());
    let page = |user: &str, path: &str| console.admin(&format!("GET {path}")).bearer(&console.token(user)).send();
    expect(&page("auditor", "/"), 200, "private-name");
    expect(&page("viewer", "/"), 200, "a is not enforced");
    assert!(!page("viewer", "/").body.contains("private-name"));
    expect(&page("viewer", "/role?name=reader"), 200, "you lack");
    expect(&page("root", "/role?api=scopegate&name=scopegate-admin"), 200, "protected");
}

#[test]
fn the_demo_prints_a_working_way_in() {
    let project = Project::empty();
    let mut command = project.command(&["demo", "--listen", "127.0.0.1:0"]);
    command.stdout(File::create(project.path("out")).unwrap()).stderr(File::create(project.path("err")).unwrap());
    let _demo = Process(command.env("TMPDIR", project.path("")).spawn().unwrap());
    eventually("the tour ends", || project.read("out").contains("Ctrl-C"));
    let out = project.read("out");
    let (_, way_in) = out.split_once("The console is at http://127.0.0.1:").unwrap();
    let port = way_in.split('/').next().unwrap().parse().unwrap();
    let key = way_in.split_whitespace().find(|word| word.starts_with("sgk_")).unwrap();

    let mut browser = Cookies::default();
    expect(&browser.submit(Call::new(port, "POST /_scopegate/sign-in"), &[("key", key)]), 303, "");
    expect(&browser.open(Call::new(port, "GET /audit?decision=deny")), 200, "DELETE /alerts/1");
    let change = [("action", "assign"), ("name", "oncall"), ("user", "viewer")];
    expect(&browser.submit(Call::new(port, "POST /apis/alerts/role"), &change), 200, "gain");
}

#[test]
fn a_sign_out_ends_no_key_that_was_made_in_the_session() {
    let console = Console::new("");
    let mut browser = signed_in(&console);
    let call = console.admin("POST /api/v1/keys").json(&json!({ "user": "bot", "roles": "reader" }));
    let key = super::key_in(browser.send(call.header("sec-fetch-site", "same-origin")));
    expect(&browser.submit(console.admin("POST /_scopegate/sign-out"), &[]), 303, "");
    assert!(!console.project.read("keys.toml").contains("token = "));
    assert_eq!(console.verdict(console.call("GET /alerts").bearer(&key)), 200);
}

#[test]
fn lists_show_a_key_as_revoked_whenever_the_proxy_refuses_it() {
    let console = Console::new("");
    let run = |line: &str| console.project.run(&Vec::from_iter(line.split(' ')));
    let mut keys = vec![console.key("--user jane --role reader"), console.key("--user jdoe --role reader")];
    let agree = |keys: &[String], states: &[&str]| {
        let (json, table) = (run("key list --json").json(), run("key list").ok());
        let page = console.admin("GET /keys").bearer(&console.token("root")).send().body;
        for (at, (key, state)) in keys.iter().zip(states).enumerate() {
            let (id, is_revoked) = (json[at]["id"].as_str().unwrap(), *state == "revoked");
            assert_eq!(console.verdict(console.call("GET /alerts").bearer(key)), if is_revoked { 401 } else { 200 });
            assert_eq!((&json[at]["state"], &json[at]["revoked"]), (&json!(state), &json!(null)));
            assert_eq!(table.lines().find(|row| row.contains(id)).unwrap().contains("revoked"), is_revoked, "{table}");
            let row = page.split("<tr").find(|row| row.contains(id)).unwrap();
            assert_eq!([row.contains(">revoked<"), row.starts_with(" class=\"muted\"")], [is_revoked; 2], "{row}");
        }
    };
    agree(&keys, &["live", "live"]);

    console.until("keys-reloaded", || _ = run("revoke user keys/JDoe").ok());
    agree(&keys, &["live", "revoked"]);

    console.until("keys-reloaded", || {
        let made = run("key create --user jdoe --role reader");
        assert!(made.err.contains("this key will never work"), "{made:?}");
        keys.push(made.ok());
    });
    console.until("keys-reloaded", || _ = run("revoke lift keys/jdoe").ok());
    keys.push(console.key("--user jdoe --role reader"));
    agree(&keys, &["live", "revoked", "revoked", "live"]);
}

#[test]
fn key_list_tells_an_expired_key_from_a_revoked_one() {
    let console = Console::new("");
    let run = |line: &str| console.project.run(&Vec::from_iter(line.split(' ')));
    run("key create --user brief --expires 1s").ok();
    run(&format!("key revoke {}", console.key("--user gone"))).ok();
    std::thread::sleep(std::time::Duration::from_secs(1));
    let keys = run("key list --all --json").json();
    assert_eq!([&keys[0]["state"], &keys[1]["state"]], ["expired", "revoked"]);
}
