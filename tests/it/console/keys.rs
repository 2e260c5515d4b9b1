//! Keys in the console and the management API: finding, making and rotating them.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{Console, expect, form, key_in};
use crate::support::{Call, Gateway, Reply, eventually};

impl Console {
    fn keys(&self, query: &str) -> Vec<Value> {
        self.api(&self.token("root"), &format!("GET /keys?{query}")).send().json().as_array().unwrap().clone()
    }

    /// The id of the key that was made last.
    fn newest_key(&self) -> String {
        self.keys("").last().unwrap()["id"].as_str().unwrap().into()
    }

    fn rotate(&self, credential: &str, id: &str, rotation: Value) -> Reply {
        self.api(credential, &format!("POST /keys/{id}/rotate")).json(&rotation).send()
    }

    fn read_with(&self, key: &str) -> u16 {
        self.verdict(self.call("GET /alerts").bearer(key))
    }

    fn as_root(&self, line: &str) -> Call {
        self.admin(line).bearer(&self.token("root"))
    }

    fn revoke_key(&self, id: &str) -> Reply {
        self.api(&self.token("root"), &format!("DELETE /keys/{id}")).send()
    }
}

#[track_caller]
fn key_on(page: &Reply) -> String {
    expect(page, 200, "id=\"new-key\">sgk_");
    page.body.split_once("id=\"new-key\">").unwrap().1.split('<').next().unwrap().into()
}

/// The label that holds the field with this name.
fn field<'a>(page: &'a Reply, name: &str) -> &'a str {
    let mut labels = page.body.split("<label").filter_map(|rest| rest.split("</label>").next());
    labels.find(|label| label.contains(&format!(" name=\"{name}\""))).unwrap()
}

#[test]
fn a_key_is_rotated_only_by_someone_who_could_make_it() {
    let console = Console::new("roles.lead = { users = 'lead', grant = 'read' }");
    let (of_root, root_id) = (console.key("--user root"), console.newest_key());
    let (own, own_id) = (console.key("--user lead"), console.newest_key());
    let lead = console.editor("lead");
    expect(&console.rotate(&lead, &root_id, json!({})), 403, "another's name or groups");
    assert_eq!(console.rotate(&console.token("auditor"), &own_id, json!({})).status, 403);
    expect(&console.rotate(&lead, "000000000000", json!({})), 404, "no such key");
    expect(&console.rotate(&lead, &own_id, json!({ "overlap": "soon" })), 400, "`overlap`");
    expect(&console.rotate(&lead, &own_id, json!({ "roles": ["all"] })), 400, "unknown field");
    expect(&console.api(&lead, &format!("POST /keys/{own_id}/rotate?overlap=1d")).send(), 400, "body");
    assert_eq!([&of_root, &own].map(|key| console.read_with(key)), [200, 200]);

    let new = key_in(console.api(&lead, &format!("POST /keys/{own_id}/rotate")).send());
    assert_eq!([&own, &new].map(|key| console.read_with(key)), [401, 200]);
    assert_eq!(console.record(|record| record["event"] == "apikey-rotated")["user"]["id"], "lead");
    expect(&console.rotate(&lead, &own_id, json!({})), 409, "already");
}

#[test]
fn the_new_key_ends_with_the_old_ones_maker_and_with_whoever_rotated_it() {
    for leaver in ["maker", "rotator"] {
        let console = Console::new("roles.staff = { users = ['maker', 'rotator'], grant = '*' }");
        key_in(console.make_key(&console.editor("maker"), json!({ "user": "bot", "api": "a", "scopes": "read" })));
        let new = key_in(console.rotate(&console.editor("rotator"), &console.newest_key(), json!({})));
        assert_eq!((console.read_with(&new), &console.keys("")[1]["made_by"]["user"]), (200, &json!("maker")));
        console.project.run(&["revoke", "user", leaver]).ok();
        eventually("the key ends", || console.read_with(&new) == 401);
    }
}

#[test]
fn a_stolen_key_cannot_rotate_its_way_out_of_its_end_or_its_revocation() {
    let console = Console::new("");
    let (stolen, id) = (console.key("--user root --expires 1h"), console.newest_key());
    let end = console.keys("")[0]["expires"].clone();
    let made = key_in(console.make_key(&stolen, json!({ "user": "root" })));
    let mut key = stolen;
    for (old, overlap) in [(0, "none"), (2, "30d")] {
        let old = console.keys("")[old]["id"].as_str().unwrap().to_owned();
        let reply = console.rotate(&key, &old, json!({ "expires": "never", "overlap": overlap }));
        assert_eq!(reply.json()["expires"], end);
        key = key_in(reply);
    }
    assert_eq!([&key, &made].map(|key| console.read_with(key)), [200, 200]);
    expect(&console.as_root(&format!("GET /key?id={id}")).send(), 200, "It also ends 3 working keys");
    assert_eq!(console.revoke_key(&id).json()["also_revoked"].as_array().unwrap().len(), 3);
    assert_eq!([&key, &made].map(|key| console.read_with(key)), [401, 401]);
}

#[test]
fn nor_can_it_through_a_chain_of_keys_that_is_longer_than_any_remembers() {
    let console = Console::new("");
    let (stolen, id) = (console.key("--user root"), console.newest_key());
    let last = (0..35).fold(stolen, |maker, _| key_in(console.make_key(&maker, json!({ "user": "root" }))));
    let new = key_in(console.rotate(&last, &id, json!({})));
    assert_eq!([&last, &new].map(|key| console.read_with(key)), [200, 200]);
    assert_eq!(console.revoke_key(&id).status, 200);
    assert_eq!([&last, &new].map(|key| console.read_with(key)), [401, 401]);
}

#[test]
fn keys_are_listed_by_user_and_by_their_last_use() {
    let console = Console::new("");
    let [used, ..] = ["Ann", "ann", "bob", "imported"].map(|user| console.key(&format!("--user {user} --role reader")));
    let long_ago = format!("created = '{:.0}'\n", Timestamp::now() - SignedDuration::from_hours(200 * 24));
    let mut ages = [long_ago.as_str(), &long_ago, &long_ago, ""].into_iter();
    let file = console.project.read("keys.toml");
    let lines =
        file.split_inclusive('\n').map(|line| if line.starts_with("created") { ages.next().unwrap() } else { line });
    let file = String::from_iter(lines);
    console.until("keys-reloaded", || _ = console.project.write("keys.toml", file));
    console.key("--user young");
    assert_eq!(console.read_with(&used), 200);

    let list =
        |flags: &str| console.project.run(&Vec::from_iter(format!("key list --json {flags}").split_whitespace()));
    eventually("the use is known", || list("").json()[0]["last_used"].is_string());
    // Nobody was counting 90 days ago.
    let early = list("--unused 90d");
    assert!(early.json() == json!([]) && early.err.contains("use is known only since"), "{early:?}");
    assert_eq!(json!(console.keys("unused=90d")), json!([]));
    eventually("use is known for years", || {
        let mut uses: serde_json::Value = serde_json::from_str(&console.project.read("keys.toml.activity")).unwrap();
        uses["since"] = json!("2020-01-01T00:00:00Z");
        console.project.write("edited", uses.to_string());
        std::fs::rename(console.project.path("edited"), console.project.path("keys.toml.activity")).unwrap();
        list("--unused 90d").json() != json!([]) && !console.keys("unused=90d").is_empty()
    });
    for (flags, query, users) in [
        ("--user ANN", "user=ANN", &["Ann", "ann"][..]),
        ("--user an", "user=an", &[]),
        ("--unused 90d", "unused=90d", &["ann", "bob"]),
        ("--unused 90D --user bob", "unused=90D&user=bob", &["bob"]),
        ("--unused 300d", "unused=300d", &[]),
    ] {
        let keys = console.keys(query);
        assert_eq!(Vec::from_iter(keys.iter().map(|key| key["user"].as_str().unwrap())), users, "{query}");
        assert_eq!(list(flags).json(), json!(keys));
    }
    // Ann's key may have been used again since the use that is known.
    std::thread::sleep(std::time::Duration::from_secs(3));
    let idle = Vec::from_iter(console.keys("unused=1s").into_iter().map(|mut key| key["user"].take()));
    assert_eq!(idle, ["ann", "bob", "young"]);
    let bob = &console.keys("user=bob")[0];
    assert_eq!([&bob["state"], &bob["last_used"], &bob["made_by"]], [&json!("live"), &json!(null), &json!(null)]);

    let first = console.as_root("GET /api/v1/keys?unused=90d&limit=1").send();
    for said in [
        list("--unused 90d").err,
        first.header("scopegate-warning"),
        console.as_root("GET /keys?unused=90d").send().body,
    ] {
        assert!(said.contains("1 imported key"), "{said}");
    }
    let link = first.header("link");
    let second = console.as_root(&format!("GET {}", &link[1..link.find('>').unwrap()])).send();
    assert_eq!((second.json(), second.header("link")), (json!([bob]), String::new()));
    for query in ["unused=", "user=", "unused=long"] {
        assert_eq!(console.as_root(&format!("GET /api/v1/keys?{query}")).status(), 400, "{query}");
    }
}

#[test]
fn the_page_finds_a_key_by_its_note_or_its_maker_in_any_case() {
    let console = Console::new("");
    console.key("--user other");
    key_in(console.make_key(&console.token("root"), json!({ "user": "bot", "note": "Für <b>Grafana" })));
    let [other, bot] = [0, 1].map(|at| console.keys("")[at]["id"].as_str().unwrap().to_owned());
    for text in ["grafana", "F%C3%9CR", "ROOT", "Bot", &bot] {
        let page = console.as_root(&format!("GET /keys?q={text}")).send().body;
        assert!(page.contains(&bot) && !page.contains(&other) && !page.contains("<b>"), "{text}");
    }
    expect(&console.as_root("GET /keys?q=nothing").send(), 200, "Show all keys");
    assert!(field(&console.as_root("GET /keys?unused=ages").send(), "unused").contains("is not a length of time"));
    assert!(field(&console.as_root("GET /keys?user=jane").send(), "user").contains("value=\"jane\""));
}

#[test]
fn the_form_understands_what_people_type_and_keeps_it_beside_an_error() {
    let console = Console::new("");
    let create = |fields: &[(&str, &str)]| form(console.as_root("POST /keys"), fields).send();
    key_on(&create(&[("user", "a"), ("groups", "staff, sre\ncn=ops,dc=example"), ("expires", "Never")]));
    key_on(&create(&[("user", "b"), ("expires", "1H")]));
    let keys = console.keys("");
    assert_eq!(
        [&keys[0]["groups"], &keys[0]["expires"]],
        [&json!(["staff", "sre", "cn=ops,dc=example"]), &json!(null)]
    );
    let [created, expires] =
        ["created", "expires"].map(|name| keys[1][name].as_str().unwrap().parse::<Timestamp>().unwrap());
    assert_eq!(expires.duration_since(created).round(jiff::Unit::Hour).unwrap(), SignedDuration::from_hours(1));

    for (name, value) in [("expires", "soon"), ("confine", "(("), ("scopes", ","), ("api", "none"), ("user", "")] {
        let page = create(&[(name, value), ("user", "c"), ("note", "kept")]);
        assert!(page.status == 400 && field(&page, name).contains("aria-invalid"), "{name}: {page:?}");
        assert!(field(&page, "note").contains("value=\"kept\"") && page.body.contains("class=\"card\" open"));
    }
    assert_eq!(console.keys("").len(), 2);
}

#[test]
fn a_keys_page_shows_what_ends_with_it_and_rotates_it() {
    let console = Console::new("");
    let (old, id) = (console.key("--user root"), console.newest_key());
    let (made, made_id) = (key_in(console.make_key(&old, json!({ "user": "root" }))), console.newest_key());
    let page = console.as_root(&format!("GET /key?id={id}")).send();
    for words in
        ["/person?name=root", &format!("/audit?key={id}"), &format!("/try?key={id}"), &made_id, "1 working key"]
    {
        expect(&page, 200, words);
    }
    let open = |user: &str| console.admin(&format!("GET /key?id={id}")).bearer(&console.token(user)).send();
    assert!(open("auditor").body.contains(&made_id) && !open("auditor").body.contains("action=\"/keys/"));
    assert_eq!((open("viewer").status, console.as_root("GET /key?id=none").status()), (403, 404));

    let rotate = |overlap| form(console.as_root(&format!("POST /keys/{id}/rotate")), &[("overlap", overlap)]).send();
    let refused = rotate("a while");
    assert!(refused.status == 400 && field(&refused, "overlap").contains("value=\"a while\""), "{refused:?}");
    assert!(field(&refused, "overlap").contains("aria-invalid"));
    let done = rotate("1H");
    assert!(done.body.contains("works until") && done.body.contains(&made_id));
    assert_eq!([&old, &key_on(&done), &made].map(|key| console.read_with(key)), [200; 3]);
    expect(&rotate("1H"), 409, "has replaced this one");
}

#[test]
fn a_form_that_is_sent_again_makes_one_key_even_after_a_restart() {
    let mut console = Console::new("[sign_in]\ncookie_secret = 'a secret that is longer than 32 bytes'");
    let send = |console: &Console, id| form(console.as_root("POST /keys"), &[("user", "root"), ("form_id", id)]).send();
    let key = key_on(&send(&console, "one"));
    assert_eq!(key_on(&send(&console, "one")), key);

    // Long after, the key is not shown again.
    let file = console.project.read("keys.toml");
    let created = console.keys("")[0]["created"].as_str().unwrap().to_owned();
    drop(console.0.gateway.process);
    console.0.gateway.project.write("keys.toml", file.replace(&created, "2026-01-01T00:00:00Z"));
    console.0.gateway = Gateway::start(console.0.gateway.project);
    let late = send(&console, "one");
    assert!(late.status == 409 && late.body.contains("already") && !late.body.contains(&key), "{late:?}");
    assert_eq!((console.keys("").len(), console.read_with(&key)), (1, 200));
    assert_ne!(key_on(&send(&console, "two")), key);
}

#[test]
fn a_key_that_expires_shortens_anothers_life_only_when_asked() {
    let console = Console::new("");
    let (admin, own) = (console.key("--user root --expires 30d"), console.newest_key());
    for flags in ["", " --expires 90d"] {
        let (old, id) = (console.key(&format!("--user bot --role reader{flags}")), console.newest_key());
        let line = format!("POST /keys/{id}/rotate");
        expect(&console.api(&admin, &line).send(), 400, "made to last longer");
        let page = form(console.admin(&line).bearer(&admin), &[("expires", "")]).send();
        assert!(page.status == 400 && field(&page, "expires").contains("aria-invalid"), "{page:?}");
        assert_eq!((console.read_with(&old), &console.newest_key()), (200, &id));
        let new = key_in(console.rotate(&admin, &id, json!({ "expires": "7d" })));
        assert_eq!([&old, &new].map(|key| console.read_with(key)), [401, 200]);
    }
    // A key of a year, which is about to end.
    console.key("--user yearly --role reader --expires 1h");
    let (id, file) = (console.newest_key(), console.project.read("keys.toml"));
    let (before, after) = file.rsplit_once("\ncreated = ").unwrap();
    let long_ago = Timestamp::now() - SignedDuration::from_hours(365 * 24);
    let file = format!("{before}\ncreated = '{long_ago:.0}'\n{}", after.split_once('\n').unwrap().1);
    console.until("keys-reloaded", || _ = console.project.write("keys.toml", file));
    expect(&console.rotate(&admin, &id, json!({})), 400, "made to last longer");

    key_in(console.rotate(&admin, &own, json!({})));
}
