//! What is known of a person, and offboarding them, in the console, the management API and the commands.

use jsonwebtoken::Algorithm;
use serde_json::{Value, json};

use super::pages::field;
use super::{Console, encode, expect, form, key_in};
use crate::ending::{LATER, SOONER};
use crate::support::{Reply, Signer, eventually, now};

const ROLES: &str = "
roles.oncall = { groups = 'sre', parent = 'reader', grant = 'write' }
roles.helper = { users = 'jdoe', groups = 'sre', grant = 'read' }
roles.billing = { claims.dept = 'billing', grant = 'read' }
roles.careful = { users = 'jdoe', refuse = 'write' }
roles.cover = { grant = 'read', holders = [{ users = 'jdoe', until = '2999-01-01T00:00:00Z' }] }
";
const PARTNER_SECRET: &str = "the secret with which the partner signs its tokens";

impl Console {
    fn person(&self, asker: &str, name: &str) -> Reply {
        self.api(&self.token(asker), &format!("GET /users/{}", encode(name))).send()
    }

    fn post(&self, asker: &str, path: &str) -> Reply {
        self.api(&self.token(asker), &format!("POST /users/{path}")).send()
    }

    fn page(&self, asker: &str, path: &str) -> Reply {
        self.admin(&format!("GET {path}")).bearer(&self.token(asker)).send()
    }

    fn submit(&self, asker: &str, path: &str, fields: &[(&str, &str)]) -> Reply {
        form(self.admin(&format!("POST {path}")), fields).bearer(&self.token(asker)).send()
    }

    fn reads(&self, credential: &str) -> u16 {
        self.verdict(self.call("GET /alerts").bearer(credential))
    }

    /// A token that says when it was issued.
    fn fresh(&self, user: &str) -> String {
        self.signer.token(json!({ "sub": user, "groups": ["sre", "editors"], "dept": "billing", "iat": now() }))
    }

    /// Makes a request, and waits until the gateway remembers whose it was.
    fn is_seen(&self, credential: &str, name: &str) {
        self.call("GET /alerts").bearer(credential).send();
        self.upstream.take();
        eventually("they are seen", || self.person("root", name).json()["sightings"][0].is_object());
    }

    fn events(&self, event: &str) -> Vec<Value> {
        self.records().into_iter().filter(|record| record["event"] == event).collect()
    }

    fn run(&self, line: &str) -> crate::support::Run {
        self.project.run(&Vec::from_iter(line.split(' ')))
    }
}

fn each<'a>(list: &'a Value, key: &str) -> Vec<&'a str> {
    list.as_array().unwrap_or_else(|| panic!("{list}")).iter().map(|one| one[key].as_str().unwrap()).collect()
}

/// Each role at the API `a`, with its reason.
fn reasons(roles: &Value) -> Vec<String> {
    let at_a = roles.as_array().unwrap().iter().filter(|role| role["api"] == "a");
    let text = |role: &Value| format!("{}: {}", role["role"].as_str().unwrap(), role["reason"].as_str().unwrap());
    let mut all = Vec::from_iter(at_a.map(text));
    all.sort();
    all
}

#[test]
fn an_ended_role_shows_apart_from_those_that_are_held() {
    let holders = "holders = [{ users = ['jdoe', 'gone'], groups = 'sre', until = '2020-01-01T00:00:00Z' }]";
    let console = Console::new(&format!("{ROLES}roles.past = {{ grant = 'read', refuse = 'write', {holders} }}\n"));
    console.is_seen(&console.fresh("ann"), "ann");
    for (name, reason) in [("ann", "past: group sre"), ("gone", "past: user gone")] {
        let person = console.person("root", name).json();
        assert_eq!(reasons(&person["ended_roles"]), [reason]);
        assert!(!each(&person["roles"], "role").contains(&"past"), "{person}");
        let page = console.page("root", &format!("/person?name={name}")).body;
        assert!(page.contains("ended at 2020-01-01 00:00 UTC"), "{page}");
    }
    assert!(console.run("user show gone").ok().contains("ended    past at a: user gone, until 2020-01-01T00:00:00Z"));
    assert_eq!(console.person("root", "root").json()["ended_roles"], json!([]));
}

#[test]
fn the_page_the_api_and_the_command_show_each_role_with_its_reasons() {
    let console = Console::new(ROLES);
    let token = console.fresh("jdoe");
    console.key("--user jdoe --api a --role oncall --note pager");
    console.key("--user jdoe --api a --scope read");
    console.is_seen(&token, "jdoe");
    console.record_of(&console.call("DELETE /alerts/7").bearer(&token).send());

    let person = console.person("root", "jdoe").json();
    let expected = [
        "billing: claim dept=billing",
        "careful: user jdoe",
        "cover: user jdoe",
        "helper: group sre",
        "helper: user jdoe",
        "oncall: group sre",
        "oncall: listed in the credential",
    ];
    assert_eq!(reasons(&person["roles"]), expected);
    let role = |name: &str| person["roles"].as_array().unwrap().iter().find(|role| role["role"] == name).unwrap();
    let with_role = &person["keys"][1]["id"];
    assert_eq!(role("cover")["until"], "2999-01-01T00:00:00Z");
    assert_eq!((&role("cover")["keys"], &role("cover")["seen_from"]), (&json!([with_role]), &json!(["idp"])));
    assert_eq!(role("oncall")["parents"], json!(["reader"]));
    assert_eq!(role("scopegate-admin")["reason"], "group editors");
    assert_eq!(
        (&person["state"], &person["sightings"][0]["claims"]),
        (&json!("active"), &json!({ "dept": "billing" }))
    );
    assert_eq!(each(&person["recent"]["refused"], "request"), ["DELETE /alerts/7"]);

    let page = console.page("root", "/person?name=jdoe");
    for words in ["group sre", "claim dept=billing", "pager", "DELETE /alerts/7", "2999-01-01", "/keys?user=jdoe"] {
        expect(&page, 200, words);
    }
    for link in page.body.split("href=\"/").skip(1).filter_map(|rest| rest.split('"').next()) {
        expect(&console.page("root", &format!("/{}", link.replace("&amp;", "&").replace("&#38;", "&"))), 200, "");
    }
    eventually("the command knows as much", || console.run("user show jdoe --json").json()["roles"] == person["roles"]);
    let text = console.run("user show jdoe").ok();
    assert!(
        ["oncall at a: group sre", "groups: sre, editors", "DELETE /alerts/7"].iter().all(|line| text.contains(line))
    );

    expect(&console.person("root", "jdoo"), 404, "did you mean `jdoe`?");
    expect(&console.page("root", "/person?name=jdoo"), 200, "Nothing is known of this name");
    let unknown = console.run("user show jdoo");
    assert!(unknown.code == 1 && unknown.err.contains("did you mean `jdoe`?"), "{unknown:?}");
}

#[test]
fn keys_and_sightings_are_shown_only_with_their_permissions() {
    let console = Console::new(ROLES);
    console.key("--user jdoe --api a --role oncall --note pager");
    console.key("--user robot");
    console.is_seen(&console.fresh("jdoe"), "jdoe");
    console.is_seen(&console.fresh("stranger"), "stranger");

    let [all, part] = ["auditor", "viewer"].map(|asker| console.person(asker, "jdoe").json());
    assert!(all["keys"][0].is_object() && all["sightings"][0].is_object() && all["lacking"] == json!([]), "{all}");
    assert!(["keys", "keys_made", "sightings", "recent"].iter().all(|key| part[key].is_null()), "{part}");
    assert_eq!(part["lacking"], json!(["scopegate:keys:read", "scopegate:audit:read"]));
    assert_eq!(reasons(&part["roles"]), ["careful: user jdoe", "cover: user jdoe", "helper: user jdoe"]);
    let page = console.page("viewer", "/person?name=jdoe");
    expect(&page, 200, "left out");
    let id = all["keys"][0]["id"].as_str().unwrap();
    for secret in [id, "pager", "billing", "editors", "/person/revoke", "Give a role"] {
        assert!(!page.body.contains(secret) && !part.to_string().contains(secret), "{secret}");
    }

    for name in ["robot", "stranger"] {
        assert_eq!([console.person("auditor", name).status, console.person("viewer", name).status], [200, 404]);
        for path in ["/people".into(), "/api/v1/users".into(), format!("/person?name={}x", &name[..name.len() - 1])] {
            let shows = |asker| console.page(asker, &path).body.contains(name);
            assert_eq!([shows("auditor"), shows("viewer")], [true, false], "{path}");
        }
    }
}

#[test]
fn the_list_is_searched_and_paged_and_shows_names_as_text() {
    const MARKUP: &str = "\"'><img/src=x>";
    let names = Vec::from_iter((0..130).map(|at| format!("user{at:03}")));
    let console = Console::new(&format!("roles.crowd = {{ users = {names:?}, grant = 'read' }}"));
    console.post("root", &format!("{}/revoke", encode(MARKUP)));

    let (mut found, mut next) = (Vec::new(), Some("/api/v1/users?q=CROWD&limit=50".to_owned()));
    while let Some(path) = next {
        let reply = console.page("viewer", &path);
        found.extend(each(&reply.json(), "name").into_iter().map(String::from));
        next = reply.header("link").strip_prefix('<').map(|link| link.split('>').next().unwrap().into());
    }
    assert_eq!(found, names);
    assert_eq!(each(&console.run("user list crowd --json").json(), "name"), names);
    expect(&console.page("viewer", "/people?q=user"), 200, "1 to 100 of 130");
    expect(&console.page("viewer", "/people?q=user&page=2"), 200, "user129");
    expect(&console.page("viewer", "/api/v1/users?name=x"), 400, "unknown parameter");

    expect(&console.page("viewer", "/people?revoked=true"), 200, "1 to 1 of 1");
    for path in ["/people?q=", "/person?name=", "/person/revoke?name=", "/person/lift?name="] {
        let page = console.page("root", &format!("{path}{}", encode(MARKUP)));
        assert!(page.status == 200 && page.body.contains("img/src=x") && !page.body.contains("<img/src"), "{page:?}");
    }
}

#[test]
fn one_name_from_two_issuers_is_two_people_unless_the_policy_joins_them() {
    let console = Console::new(&format!(
        "same_users = []\nroles.ours = {{ users = 'jdoe', grant = 'read' }}
         roles.theirs = {{ users = 'jdoe', from = 'partner', grant = 'read' }}
         [jwt.partner]\nissuer = 'https://partner.example'\naudience = 'monitoring'\nsecret = '{PARTNER_SECRET}'"
    ));
    let partner = Signer::with_secret(PARTNER_SECRET, Algorithm::HS256);
    let (ours, theirs) = (console.token("jdoe"), partner.token(json!({ "iss": "https://partner.example" })));
    console.is_seen(&ours, "jdoe");
    console.is_seen(&theirs, "partner/jdoe");
    console.record_of(&console.call("DELETE /alerts/7").bearer(&theirs).send());

    let [one, other] = ["jdoe", "partner/jdoe"].map(|name| console.person("root", name).json());
    assert_eq!(
        [reasons(&one["roles"]), reasons(&other["roles"])],
        [["ours: user jdoe"], ["theirs: user jdoe of partner"]]
    );
    assert_eq!([each(&one["sightings"], "source"), each(&other["sightings"], "source")], [["idp"], ["partner"]]);
    assert_eq!([&one, &other].map(|person| each(&person["recent"]["refused"], "id").len()), [0, 1]);
    assert_eq!(one["namesakes"], json!(["partner/jdoe"]));
    let page = console.page("root", "/person?name=partner%2Fjdoe");
    assert!(field(&page, "from") == "partner" && !page.body.contains("/keys?user="), "{page:?}");

    assert_eq!(console.post("root", "JDoe/revoke?dry_run=true").json()["people"], json!(["jdoe", "partner/jdoe"]));
    expect(&console.page("root", "/person/revoke?name=jdoe"), 200, "This name covers 2 people");
    let revoked = console.post("root", "partner%2Fjdoe/revoke").json();
    assert_eq!((&revoked["people"], &revoked["namesakes"]), (&json!(["partner/jdoe"]), &json!(["jdoe"])));
    assert_eq!([console.reads(&ours), console.reads(&theirs)], [200, 401]);
    assert_eq!(each(&console.page("root", "/api/v1/users?q=jdoe").json(), "state"), ["active", "revoked"]);

    console.edit("same_users = []", "same_users = ['idp', 'partner']");
    let joined = console.page("root", "/api/v1/users?q=jdoe").json();
    assert_eq!((each(&joined, "name"), each(&joined, "state")), (vec!["jdoe"], vec!["partly_revoked"]));
    assert_eq!(each(&console.person("root", "jdoe").json()["sightings"], "source").len(), 2);
    expect(&console.post("root", "idp%2Fjdoe/revoke?dry_run=true"), 200, "`jdoe` keeps any credentials from `keys`;");
}

#[test]
fn one_action_shuts_a_person_out_and_shows_first_what_it_ends() {
    let console =
        Console::new("roles.sre = { groups = 'sre', grant = '*' }\nroles.own = { users = 'jdoe', grant = 'read' }");
    let (token, colleague, own) = (console.fresh("jdoe"), console.fresh("jane"), console.key("--user jdoe"));
    let made = key_in(console.make_key(&token, json!({ "user": "robot", "api": "a", "roles": "reader" })));
    console.is_seen(&token, "jdoe");
    let (config, verdicts) = (console.config(), || [&token, &own, &made, &colleague].map(|one| console.reads(one)));

    let dry = console.post("root", "jdoe/revoke?dry_run=true").json();
    assert_eq!([each(&dry["keys"], "user"), each(&dry["keys_made"], "user")], [["jdoe"], ["robot"]]);
    assert_eq!(
        (&dry["done"], reasons(&dry["roles"])),
        (&json!(false), vec!["own: user jdoe".into(), "sre: group sre".into()])
    );
    let preview = console.page("root", "/person/revoke?name=jdoe");
    for words in ["cannot count", "0 at this replica", "stay in the config", each(&dry["keys_made"], "id")[0]] {
        expect(&preview, 200, words);
    }
    assert!(console.run("revoke user jdoe --dry-run").ok().starts_with("the user jdoe would be revoked"));
    for wrong in ["jdoe/revoke?dryrun=true", "jdoe/revoke?dry_run=1", "jdoe/revoke?dry_run=false&dry_run=true"] {
        expect(&console.post("root", wrong), 400, "`dry_run`");
    }
    let in_body = console.api(&console.token("root"), "POST /users/jdoe/revoke").json(&json!({ "dry_run": true }));
    assert_eq!([in_body.status(), console.post("auditor", "jdoe/revoke").status], [400, 403]);
    assert_eq!((verdicts(), console.events("user-revoked").len()), ([200; 4], 0));

    let fields = [("name", "jdoe"), ("form_id", &field(&preview, "form_id"))];
    for _ in 0..2 {
        expect(&console.submit("root", "/person/revoke", &fields), 200, "jdoe is shut out");
    }
    assert_eq!((verdicts(), console.reads(&console.fresh("jdoe"))), ([401, 401, 401, 200], 401));
    let records = console.events("user-revoked");
    assert_eq!(
        (records.len(), &records[0]["user"]["id"], &records[0]["resource"]["id"]),
        (1, &json!("root"), &json!("jdoe"))
    );
    expect(&console.page("viewer", "/person?name=jdoe"), 200, "the roles below have no effect");
    assert_eq!(console.config(), config);

    let dry = console.post("root", "jdoe/lift?dry_run=true").json();
    assert_eq!((reasons(&dry["roles"]).len(), each(&dry["keys_made"], "user")), (2, vec!["robot"]));
    expect(&console.page("root", "/person/lift?name=jdoe"), 200, "What stays refused");
    assert!(console.run("revoke lift jdoe --dry-run").ok().contains("own at a comes back, by name"));
    assert_eq!(console.reads(&console.fresh("jdoe")), 401);
    expect(&console.submit("root", "/person/lift", &[("name", "jdoe")]), 200, "The revocation is lifted");
    assert_eq!((verdicts(), console.reads(&console.fresh("jdoe"))), ([401, 401, 401, 200], 200));
    assert_eq!(console.events("user-restored")[0]["user"]["id"], "root");
    expect(&console.post("root", "jdoe/lift"), 404, "is not revoked");
}

#[test]
fn the_keys_that_they_made_can_be_kept() {
    let console = Console::new("roles.sre = { groups = 'sre', grant = '*' }");
    let made =
        key_in(console.make_key(&console.fresh("jdoe"), json!({ "user": "robot", "api": "a", "roles": "reader" })));
    assert_eq!(each(&console.person("root", "jdoe").json()["keys_made"], "user"), ["robot"]);
    expect(
        &console.submit("root", "/person/revoke", &[("name", "jdoe"), ("keep_made", "true")]),
        200,
        "These are kept",
    );
    assert_eq!([console.reads(&made), console.reads(&console.fresh("jdoe"))], [200, 401]);
}

#[test]
fn a_mistyped_name_is_revoked_and_said_to_hit_nothing() {
    let console = Console::new(ROLES);
    let key = console.key("--user jdoe");
    let said = console.run("revoke user jdo").ok();
    assert!(said.contains("is revoked\nbut no role, key or sighting has this name; did you mean `jdoe`?"), "{said}");
    let answer = console.post("root", "jdeo/revoke").json();
    assert_eq!((&answer["done"], &answer["people"], &answer["nearest"]), (&json!(true), &json!([]), &json!("jdoe")));
    assert_eq!([console.reads(&console.token("jdo")), console.reads(&console.token("jdeo"))], [401, 401]);
    assert_eq!((console.run(&format!("revoke user {key}")).code, console.reads(&key)), (2, 200));
    assert!(!console.project.read("audit.jsonl").contains(&key));

    let id = console.person("root", "jdoe").json()["keys"][0]["id"].as_str().unwrap().to_owned();
    let said = console.run("revoke user JDoe").ok();
    assert!(said.contains(&format!("{id} ends")) && said.contains("helper at a") && !said.contains("but no"), "{said}");
}

#[test]
fn shutting_out_oneself_or_the_last_administrator_must_be_confirmed() {
    let console = Console::new("");
    let (root, lockouts) = (console.token("root"), |name: &str| {
        console.post("root", &format!("{name}/revoke?dry_run=true")).json()["lockouts"].as_array().unwrap().len()
    });
    assert_eq!([lockouts("viewer"), lockouts("root")], [0, 2]);
    assert!(console.run("revoke user root --dry-run").err.contains("no other administrator"));
    expect(&console.post("root", "ROOT/revoke"), 409, "this is you");
    let asked = console.submit("root", "/person/revoke", &[("name", "root")]);
    expect(&asked, 409, "tick this first");
    assert!(!console.page("root", "/person/revoke?name=root&confirm=true").body.contains(" checked"));

    // A deputy whose key root has made would end with root.
    let deputy = key_in(console.make_key(&root, json!({ "user": "deputy", "groups": "editors" })));
    expect(&console.api(&deputy, "POST /users/root/revoke").send(), 409, "they made the key that you are using");
    assert_eq!(lockouts("root"), 2);
    console.key("--user other --group editors");
    assert_eq!([lockouts("root"), lockouts("other")], [1, 0]);
    assert_eq!(console.reads(&root), 200);

    expect(
        &console.submit("root", "/person/revoke", &[("name", "root"), ("confirm", "true")]),
        200,
        "root is shut out",
    );
    assert_eq!([console.reads(&root), console.page("root", "/people").status], [401, 401]);
}

#[test]
fn a_lift_gives_back_no_more_than_its_author_holds_and_for_no_longer() {
    let console = Console::new(
        "roles.lead = { users = ['lead', 'jdoe', 'jane'], grant = 'read', holders = [{ users = 'temp', until = '2999-01-01T00:00:00Z' }] }
         roles.writer = { users = 'jane', grant = 'write' }
         roles.banned = { users = 'nobody', refuse = 'write' }",
    );
    let lift =
        |author: &str, name: &str| console.api(&console.editor(author), &format!("POST /users/{name}/lift")).send();
    for name in ["jdoe", "jane"] {
        expect(&console.api(&console.editor("idle"), &format!("POST /users/{name}/revoke")).send(), 200, "");
    }
    expect(&lift("idle", "jdoe"), 403, "you do not hold `read`");
    expect(&lift("temp", "jdoe"), 403, "from 2999-01-01");
    expect(&lift("lead", "jane"), 403, "brings back the role `writer`");

    // Nobody can tell whether they are in the group.
    console.edit("users = 'jane',", "groups = 'writers',");
    expect(&lift("lead", "jdoe"), 403, "which is for group writers");
    assert_eq!(console.reads(&console.fresh("jdoe")), 401);
    console.edit("groups = 'writers',", "users = 'jane',");

    expect(&lift("lead", "jdoe"), 200, "");
    assert_eq!([console.reads(&console.fresh("jdoe")), console.reads(&console.fresh("jane"))], [200, 401]);
    expect(&lift("root", "jane"), 200, "");
    assert_eq!(console.reads(&console.fresh("jane")), 200);
}

#[test]
fn a_lift_counts_what_a_token_can_list_or_ask_for() {
    for (setting, refusal) in [("claims.roles = 'roles'", "can list"), ("scopes = 'grant'", "the scopes of `idp`")] {
        let console =
            Console::new("roles.lead = { users = 'lead', grant = 'read' }\nroles.banned = { refuse = 'write' }");
        console.edit("[jwt.idp]", &format!("[jwt.idp]\n{setting}"));
        expect(&console.post("root", "jdoe/revoke"), 200, "");
        let lead = console.signer.token(json!({ "sub": "lead", "groups": ["editors"], "roles": [] }));
        expect(&console.api(&lead, "POST /users/jdoe/lift").send(), 403, refusal);
        let root = console.signer.token(json!({ "sub": "root", "groups": [], "roles": [] }));
        expect(&console.api(&root, "POST /users/jdoe/lift").send(), 200, "");
    }
}

/// `temp` holds everything at the API for good, and is the console's only other administrator, for a time.
fn with_temporary_administrator(roles: &str) -> Console {
    let console = Console::new(&format!("roles.staff = {{ users = 'temp', grant = '*' }}\n{roles}"));
    console.edit("groups = ['editors']", &format!("holders = [{{ users = 'temp', until = '{SOONER}' }}]"));
    console
}

#[test]
fn an_administrator_for_a_time_brings_back_and_assigns_no_role_for_longer() {
    let console = with_temporary_administrator(&format!(
        "roles.lasting = {{ users = 'bob', grant = 'read' }}
         roles.banned = {{ users = 'nobody', refuse = 'write' }}
         roles.cover = {{ grant = 'read', holders = [{{ users = 'ann', until = '{SOONER}' }}] }}"
    ));
    let reads = |name| console.reads(&console.signer.token(json!({ "sub": name, "iat": now() })));
    ["bob", "ann"].into_iter().for_each(|name| expect(&console.post("temp", &format!("{name}/revoke")), 200, ""));
    expect(&console.post("temp", "bob/lift"), 403, &format!("from {SOONER}, you do not hold `scopegate:users:write`"));
    expect(&console.post("temp", "ann/lift"), 200, "");
    expect(&console.assign(&console.token("temp"), "reader", "jdoe"), 403, "ask someone whose access lasts");
    assert_eq!(["bob", "ann", "jdoe"].map(reads), [401, 200, 403]);
    expect(&console.post("root", "bob/lift"), 200, "");
    assert_eq!(reads("bob"), 200);
}

#[test]
fn shutting_out_the_last_lasting_administrator_must_be_confirmed() {
    let console = with_temporary_administrator("");
    expect(&console.post("temp", "root/revoke"), 409, &format!("from {SOONER}, no other administrator"));
    assert_eq!(console.post("root", "temp/revoke?dry_run=true").json()["lockouts"], json!([]));
    console.key(&format!("--user spare --api scopegate --role scopegate-admin --expires {LATER}"));
    expect(&console.post("temp", "root/revoke"), 409, &format!("from {LATER}, no other administrator"));
    assert_eq!(console.reads(&console.token("root")), 200);
    console.key("--user spare --api scopegate --role scopegate-admin");
    expect(&console.post("temp", "root/revoke"), 200, "");
    assert_eq!(console.reads(&console.token("root")), 401);
}

#[test]
fn a_key_for_someone_who_is_offboarded_comes_with_a_warning() {
    let console = Console::new("");
    let root = console.token("root");
    let warnings = || console.make_key(&root, json!({ "user": "nina" })).json()["warnings"].to_string();
    assert!(!warnings().contains("never work"));
    expect(&console.api(&root, "POST /users/nina/revoke").send(), 200, "");
    assert!(warnings().contains("this key will never work"));
}

#[test]
fn an_administrator_whom_the_console_does_not_let_in_is_no_deputy() {
    let console = Console::new("");
    console.edit("users = ['root'], groups = ['editors'] }", "users = ['root', 'bob'] }\nallowed.groups = ['staff']");
    let open = |user: &str, group: &str, line: &str| {
        console.api(&console.signer.token(json!({ "sub": user, "groups": [group] })), line).send()
    };
    let warns =
        || open("root", "staff", "POST /users/root/revoke?dry_run=true").body.contains("no other administrator");
    assert!(!warns());
    assert_eq!(open("bob", "other", "GET /status").status, 403);
    crate::support::eventually("bob has been seen", warns);

    // The last one still counts after a token that could not have opened the console.
    assert_eq!(open("root", "other", "GET /status").status, 403);
    crate::support::eventually("that has been seen", || console.run("user show root --json").out.contains("\"other\""));
    assert!(console.run("revoke user root --dry-run").err.contains("no other administrator"));
}
