//! The keys of Icinga DB Web under the pack: how they add up with the monitoring module's, and what they hide.

use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::{CONFIG, IMPORT, call, lab_with};
use crate::support::{Lab, Mock, Project, RUNTIME, json_reply, streamed};

const COMMENT: &str = "POST /v1/actions/add-comment";
const HOSTS: &str = "GET /v1/objects/hosts";

/// As it is imported, and as `convert` writes it.
fn projects(roles: &str) -> [Project; 2] {
    let project = Project::new(&format!("{CONFIG}{IMPORT}"));
    project.write("roles.ini", roles);
    let converted = Project::new(&project.run(&["convert"]).ok());
    [project, converted]
}

/// Those of the hosts `a`, `b` and `c` that a user's request may reach.
fn reach(project: &Project, user: &str, request: &str) -> String {
    let question = |name| {
        let object = json!({ "object_type": "host", "host.name": name, "host_name": name });
        json!({ "caller": { "user": user }, "request": request, "object": object })
    };
    let answers = project.ask(&["a", "b", "c"].map(question));
    "abc".chars().zip(answers).filter(|(_, answer)| answer["decision"] == "allow").map(|(name, _)| name).collect()
}

fn importing(upstream: Mock, roles: &str) -> Lab {
    let files = Project::empty();
    files.write("roles.ini", roles);
    lab_with(upstream, &format!("import = {{ format = 'icinga', path = '{}' }}", files.path("roles.ini").display()))
}

#[test]
fn a_caller_with_filters_of_both_families_sees_what_both_admit() {
    for project in projects(
        "[all]\nusers = *\npermissions = *\n\
         [both]\nusers = both\nmonitoring/filter/objects = \"host_name=(a|b)\"\nicingadb/filter/objects = \"host.name=(b|c)\"\n\
         [old]\nusers = old, mixed\nmonitoring/filter/objects = *\n\
         [new]\nusers = new, mixed, two\nicingadb/filter/hosts = host.name=a\n\
         [more]\nusers = two\nicingadb/filter/objects = host.name=c\n",
    ) {
        assert_eq!(
            ["both", "old", "new", "mixed", "two"].map(|user| reach(&project, user, HOSTS)),
            ["b", "abc", "a", "a", "ac"]
        );
    }
}

#[test]
fn a_roles_commands_hold_on_its_own_objects() {
    for project in projects(
        "[viewer-b]\nusers = ann, child, cousin\npermissions = module/icingadb\nicingadb/filter/objects = host.name=b\n\
         [operator-a]\nusers = ann\npermissions = icingadb/command/comment/*\nicingadb/filter/objects = host.name=a\n\
         [child]\nusers = child\nparent = operator-a\nicingadb/filter/objects = host.name=c\n\
         [anywhere]\nusers = cousin\npermissions = icingadb/command/comment/add\n",
    ) {
        let both = |user| [HOSTS, COMMENT].map(|request| reach(&project, user, request));
        assert_eq!(["ann", "child", "cousin"].map(both), [["ab", "a"], ["abc", "ac"], ["b", "b"]]);
    }
}

#[test]
fn a_refusal_counts_under_either_name_and_a_grant_only_with_its_own_module() {
    for (lines, expected) in [
        ("permissions = module/icingadb, icingadb/command/comment/add", ["abc", "abc"]),
        ("permissions = module/icingadb, icingadb/command/comment/delete", ["abc", ""]),
        ("permissions = icingadb/*", ["", ""]),
        ("permissions = module/icingadb, monitoring/command/*", ["abc", ""]),
        ("permissions = module/monitoring, icingadb/command/*", ["abc", ""]),
        ("permissions = module/*, monitoring/command/*", ["abc", "abc"]),
        ("permissions = *\nrefusals = icingadb/command/comment/*", ["abc", ""]),
        ("permissions = module/icingadb, icingadb/*\nrefusals = monitoring/command/comment/add", ["abc", ""]),
        ("permissions = *\nrefusals = icingadb/command/downtime/*", ["abc", "abc"]),
        ("permissions = *\nrefusals = module/icingadb", ["", ""]),
    ] {
        for project in projects(&format!("[r]\nusers = u\n{lines}\n")) {
            assert_eq!([HOSTS, COMMENT].map(|request| reach(&project, "u", request)), expected, "{lines}");
        }
    }
}

#[test]
fn no_choice_of_scopes_makes_the_other_modules_grant_count() {
    let project = Project::new(
        "[jwt.idp]\nissuer = 'https://idp.example'\naudience = 'a'\nscopes = 'limit'\n\
         [apis.a]\npack = 'icinga2'\nimport = { format = 'icinga', path = 'roles.ini' }",
    );
    for (module, is_allowed) in [("monitoring", true), ("icingadb", false)] {
        project.write("roles.ini", format!("[r]\nusers = u\npermissions = module/{module}, monitoring/command/*"));
        let scopes = ["module/monitoring", "monitoring/command/comment/add"];
        let caller = json!({ "source": "idp", "user": "u", "groups": [], "scopes": scopes });
        let question = json!({ "caller": caller, "permission": "monitoring/command/comment/add" });
        assert_eq!(project.allows(question), is_allowed, "{module}");
    }
    project.write(
        "roles.ini",
        "[r]\nusers = u\npermissions = module/*, monitoring/command/*\nrefusals = module/monitoring",
    );
    let scopes = ["module/icingadb", "monitoring/command/comment/add"];
    let caller = json!({ "source": "idp", "user": "u", "groups": [], "scopes": scopes });
    assert!(!project.allows(json!({ "caller": caller, "permission": "monitoring/command/comment/add" })));
}

#[test]
fn a_caller_whose_grants_are_bound_is_no_administrator() {
    let roles = "[see-all]\nusers = u, whole, free\npermissions = module/icingadb\nicingadb/filter/objects = \"host.name~*\"\n\
         [web-admin]\nusers = u, whole, free\npermissions = *\nicingadb/filter/objects = host.name=a\n\
         [admin]\nusers = whole\npermissions = *\n[free]\nusers = free\nunrestricted = 1\n";
    let lab = importing(Mock::start(), roles);
    for line in ["POST /v1/console/execute-script", "PUT /v1/objects/hosts/new"] {
        assert_eq!(["u", "whole", "free"].map(|user| lab.verdict(call(&lab, user, line, json!({})))), [403, 200, 200]);
    }
    let change =
        |user| lab.verdict(call(&lab, user, "POST /v1/objects/hosts/b", json!({ "attrs": { "address": "x" } })));
    assert_eq!(["u", "whole"].map(change), [403, 200]);
}

#[test]
fn binds_holds_for_the_grants_of_parents_and_children() {
    let bound = "also_confine.db = { filter = 'host.name=a', binds = 'monitoring/command/*' }";
    let project = Project::new(&format!(
        "{CONFIG}[apis.a.roles]
         reader = {{ everyone = true, parent = 'viewer', also_confine.db.filter = 'host.name=(a|b)' }}
         operator.users = 'direct'
         child = {{ users = ['child', 'direct'], parent = 'operator', {bound} }}
         grandchild = {{ users = 'grandchild', parent = 'child' }}
         team = {{ {bound} }}
         below = {{ users = 'below', parent = 'team', grant = ['module/icingadb', 'icingadb/command/*'] }}
         own = {{ users = 'own', parent = 'operator', also_confine.db = {{ filter = 'host.name=a', binds = 'monitoring/command/*', own_grants_only = true }} }}"
    ));
    for project in [&Project::new(&project.run(&["convert"]).ok()), &project] {
        let users = ["child", "grandchild", "below", "direct", "own"];
        assert_eq!(users.map(|user| reach(project, user, COMMENT)), ["a", "a", "a", "ab", "ab"]);
        assert_eq!(reach(project, "child", HOSTS), "ab");
    }
}

#[test]
fn an_imported_parent_with_no_filter_commands_all_that_the_caller_sees() {
    for project in projects(
        "[parent]\npermissions = module/icingadb, icingadb/command/*\n\
         [child]\nusers = u\nparent = parent\nicingadb/filter/objects = host.name=a\n\
         [other]\nusers = u\nicingadb/filter/objects = host.name=b\n",
    ) {
        assert_eq!(reach(&project, "u", COMMENT), "ab");
    }
}

#[test]
fn patterns_with_another_separator_are_an_error() {
    let project = Project::new(&format!("{CONFIG}{IMPORT}"));
    let write = |line: String| project.write("roles.ini", format!("[r]\nusers = u\npermissions = *\n{line}\n"));
    for (key, [a, b]) in [
        ("icingadb/protect/variables", ["*pw*", "snmp_community"]),
        ("icingadb/denylist/variables", ["pw", "*pass*"]),
        ("icingadb/denylist/routes", ["hostgroups", "contacts"]),
        ("monitoring/blacklist/properties", ["host.vars.a", "host.vars.b"]),
    ] {
        for separator in [";", "; ", " ", "|"] {
            write(format!("{key} = \"{a}{separator}{b}\""))
                .assert_error(&["roles.ini:4:", &format!("write `{a},{b}`")]);
        }
        write(format!("{key} = {a};{b}")).assert_error(&["roles.ini:4:", "separate patterns with commas"]);
        write(format!("{key} = {a} , {b} ; a comment")).run(&["check"]).ok();
    }
    for (key, separator) in [("hide", ";"), ("hide", ","), ("mask", " "), ("mask", "|")] {
        Project::new(&format!("{CONFIG}roles.r.{key} = '*.vars.*pw*{separator}*.vars.b'"))
            .assert_error(&["scopegate.toml:3:", "write a list"]);
    }
}

#[test]
fn a_denial_names_what_the_callers_module_calls_the_permission() {
    let lab = importing(
        Mock::start(),
        "[none]\nusers = none\npermissions = icingadb/*\n[db]\nusers = db\npermissions = module/icingadb, monitoring/*\n",
    );
    for (user, missing) in [("none", "module/monitoring or module/icingadb"), ("db", "icingadb/command/comment/add")] {
        let reply = call(&lab, user, COMMENT, json!({})).send();
        assert_eq!(reply.json()["status"], format!("missing permission: {missing}"));
    }
}

#[test]
fn a_star_after_not_equal_still_excludes() {
    let [project, _] = projects("[r]\nusers = u\npermissions = *\nicingadb/filter/objects = \"host.name!=a*\"\n");
    assert_eq!(reach(&project, "u", HOSTS), "bc");
}

#[test]
fn a_token_that_does_not_show_its_groups_gets_their_limits() {
    let roles = "[all]\nusers = *\npermissions = *\n[g]\ngroups = g\n";
    for (limit, line) in
        [("icingadb/filter/objects = host.name=a", HOSTS), ("icingadb/protect/variables = a", "GET /v1/variables")]
    {
        let lab =
            importing(Mock::answering(|_| json_reply(200, &json!({ "results": [] }))), &format!("{roles}{limit}\n"));
        let claims = [json!({ "sub": "u", "groups": [] }), json!({ "sub": "u", "groups": { "not": "a list" } })];
        assert_eq!(claims.map(|claims| lab.verdict_for(line, claims)), [200, 403], "{limit}");
    }
}

#[test]
fn each_pattern_hides_what_its_module_hides() {
    let vars =
        json!({ "pw": 1, "a_pw": 1, "xpw": 1, "db": { "pw": 1, "in": { "pw": 1 } }, "a.b": 1, "a,b": 1, "l": [7, 8] });
    let cases = [
        ("monitoring/blacklist/properties", "host.vars.PW", "pw"),
        ("monitoring/blacklist/properties", "service.vars.pw", ""),
        ("monitoring/blacklist/properties", "host.vars.*pw", "a_pw pw xpw"),
        ("monitoring/blacklist/properties", "host.vars.*_pw", "a_pw"),
        ("monitoring/blacklist/properties", "*.vars.*.pw", "db/pw"),
        ("monitoring/blacklist/properties", "host.vars.**.pw", "db/in/pw db/pw pw"),
        ("monitoring/blacklist/properties", "**.in", "db/in/pw"),
        ("monitoring/blacklist/properties", r"host.vars.a\.b, host.vars.a\,b", "a,b a.b"),
        ("monitoring/blacklist/properties", "host.vars.l.0", "l/7"),
        ("monitoring/blacklist/properties", "host", "a,b a.b a_pw db/in/pw db/pw l/7 l/8 pw xpw"),
        ("icingadb/denylist/variables", "pw", "pw"),
        ("icingadb/denylist/variables", "*_pw", "a_pw db/in/pw db/pw xpw"),
        ("icingadb/denylist/variables", r"*\_pw", "a_pw"),
        ("icingadb/denylist/variables", "db.pw, a.b", "a.b db/pw"),
        ("icingadb/denylist/variables", "db", "db/in/pw db/pw"),
        ("icingadb/denylist/variables", "l[*]", "l/7 l/8"),
    ];
    fn leaves(path: &str, value: &Value) -> Vec<String> {
        match value {
            Value::Object(members) => {
                members.iter().flat_map(|(key, member)| leaves(&format!("{path}/{key}"), member)).collect()
            }
            Value::Array(list) => list.iter().map(|element| format!("{path}/{element}")).collect(),
            _ => vec![path.into()],
        }
    }
    let role = |(n, (key, value, _)): (usize, &(&str, &str, _))| {
        format!("[r{n}]\nusers = u{n}\npermissions = *\n{key} = \"{value}\"\n")
    };
    let reply = json!({ "results": [{ "attrs": { "vars": vars } }] });
    let lab = importing(
        Mock::answering(move |_| json_reply(200, &reply)),
        &cases.iter().enumerate().map(role).collect::<String>(),
    );
    for (n, (_, pattern, expected)) in cases.iter().enumerate() {
        let shown =
            leaves("", &call(&lab, &format!("u{n}"), HOSTS, json!({})).send().json()["results"][0]["attrs"]["vars"]);
        let mut gone: Vec<_> = leaves("", &vars)
            .into_iter()
            .filter(|leaf| !shown.contains(leaf))
            .map(|leaf| leaf[1..].to_owned())
            .collect();
        gone.sort();
        assert_eq!(gone.join(" "), *expected, "{pattern}");
    }
}

#[test]
fn a_user_of_icinga_db_web_needs_show_source_for_the_command_line() {
    let reply = json!({ "results": [{ "attrs": { "last_check_result": { "command": ["check", "-p", "x"] } } }] });
    let cases = [
        ("permissions = module/monitoring", false),
        ("permissions = module/icingadb", true),
        ("permissions = module/icingadb, module/monitoring", true),
        ("permissions = module/icingadb, icingadb/object/show-source", false),
        ("permissions = *\nicingadb/filter/objects = host.name=a", false),
        ("permissions = *\nrefusals = icingadb/object/show-source", true),
        ("permissions = *\nicingadb/protect/variables = pw", true),
    ];
    let roles = cases.iter().enumerate().map(|(n, (lines, _))| format!("[r{n}]\nusers = u{n}\n{lines}\n"));
    let lab = importing(Mock::answering(move |_| json_reply(200, &reply)), &roles.collect::<String>());
    for (n, (lines, is_masked)) in cases.into_iter().enumerate() {
        let reply = call(&lab, &format!("u{n}"), HOSTS, json!({})).send();
        assert_eq!(
            (reply.status, reply.body.contains("***"), reply.body.contains("-p")),
            (200, is_masked, !is_masked),
            "{lines}"
        );
    }
}

#[test]
fn hidden_fields_survive_convert_and_close_every_route_that_cannot_hide_them() {
    let [_, converted] = projects(
        "[r]\nusers = u\npermissions = *\nicingadb/protect/variables = *pw*\nicingadb/denylist/variables = a\n",
    );
    let text = converted.read("scopegate.toml");
    assert!(text.contains(r#"hide = ["*.vars.a"]"#) && text.contains(r#"mask = ["*.vars.**pw**"]"#), "{text}");
    assert_eq!([HOSTS, "GET /v1/variables"].map(|request| reach(&converted, "u", request)), ["abc", ""]);

    let more = "routes = [{ match = 'GET /x', require = 'module/monitoring' }]\n\
                [apis.a.roles.masked]\nusers = 'masked'\nparent = 'viewer'\nmask = 'host.vars.pw'";
    let lab = lab_with(Mock::start(), more);
    assert_eq!(["operator", "masked"].map(|user| lab.verdict(call(&lab, user, "GET /x", json!({})))), [200, 403]);
}

#[test]
fn a_field_that_cannot_be_hidden_is_an_error() {
    Project::new(&format!("{CONFIG}roles.r.hide = 'host.address'"))
        .assert_error(&["scopegate.toml:3:", "cannot be hidden"]);
    Project::new("[apis.a]\npack = 'prometheus'\nroles.r.mask = 'x'")
        .assert_error(&["scopegate.toml:3:", "no route of this API can"]);
    let lifted = format!("{CONFIG}roles.r = {{ hide = 'host.vars.a', unrestricted = true }}");
    Project::new(&lifted).assert_error(&["this hides nothing"]);
    let unbound =
        format!("{CONFIG}roles.r.also_confine.x = {{ filter = 'host.name=a', binds = 'icingadb/commands/*' }}");
    Project::new(&unbound).assert_error(&["`binds` names `icingadb/commands/*`"]);
}

#[test]
fn a_stream_hides_contacts_and_is_closed_when_more_is_to_be_hidden() {
    let (sender, answer) = streamed("application/json");
    let answer = std::sync::Mutex::new(Some(answer));
    let role = "[apis.a.roles.r]\nusers = 'u'\nparent = 'viewer'\nhide = ['user']";
    let lab = lab_with(Mock::answering(move |_| answer.lock().unwrap().take().unwrap()), role);
    let mut body = call(&lab, "u", "POST /v1/events?types=Notification", json!({})).open().into_body();
    let events = [
        json!({ "type": "ObjectCreated", "object_type": "User", "object_name": "ann" }),
        json!({ "type": "Notification", "host": "h", "users": ["ann"] }),
    ];
    RUNTIME.block_on(sender.send(Ok(events.map(|event| format!("{event}\n")).concat().into()))).unwrap();
    let first = RUNTIME.block_on(body.frame()).unwrap().unwrap().into_data().unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&first).unwrap(), json!({ "type": "Notification", "host": "h" }));
    lab.edit("hide = ['user']", "hide = ['user', 'usergroup']");
    assert!(RUNTIME.block_on(body.collect()).is_err());
}

#[test]
fn diff_reports_a_lifted_limit_as_a_gain() {
    let config = |limit: &str| format!("{CONFIG}[apis.a.roles.r]\nusers = 'u'\nparent = 'viewer'\n{limit}\n");
    for (limit, shown) in [
        ("hide = 'host.vars.pw'", "field host.vars.pw"),
        ("also_confine.db = { filter = 'host.name=a' }", "also_confine db"),
    ] {
        let project = Project::new(&config(limit));
        let report = project.write("new.toml", config("")).run(&["diff", "scopegate.toml", "new.toml"]).out;
        assert!(report.starts_with("Gains") && report.contains(shown) && !report.contains("Losses"), "{report}");
    }
}

#[test]
fn diff_reports_what_a_change_of_modules_gives() {
    for (before, after, gained) in [
        ("module/icingadb, monitoring/command/*", "module/*, monitoring/command/*", "add-comment"),
        ("module/monitoring, icingadb/command/*", "module/*, icingadb/command/*", "add-comment"),
        ("module/icingadb", "module/monitoring", "icingadb/object/show-source"),
        ("module/*", "module/monitoring", "icingadb/object/show-source"),
        ("module/icingadb", "module/*", "monitoring/command/*, from any other role"),
        ("module/icingadb", "", "icingadb/object/show-source, from any other role"),
        ("module/icingadb", "module/icingadb, monitoring/command/*", "monitoring/command/comment/add"),
    ] {
        let project = Project::new(&format!("{CONFIG}{IMPORT}"));
        project.write("new.toml", format!("{CONFIG}{}", IMPORT.replace("roles.ini", "new.ini")));
        for (file, permissions) in [("roles.ini", before), ("new.ini", after)] {
            project.write(file, format!("[r]\nusers = u\npermissions = \"{permissions}\"\n"));
        }
        let report = project.run(&["diff", "--json", "scopegate.toml", "new.toml"]).json();
        let is_it = |one: &serde_json::Value| one["change"] == "gain" && one["what"].as_str().unwrap().contains(gained);
        assert!(report.as_array().unwrap().iter().any(is_it), "{before} to {after}: {report}");
    }
}

#[test]
fn diff_reports_an_inherited_role_that_is_now_held_unbound() {
    let config = |users: &str| {
        format!(
            "{CONFIG}[apis.a.roles]\nbase = {{ users = [{users}], parent = 'operator' }}
             bound = {{ users = 'u', parent = 'base', also_confine.db = {{ filter = 'host.name=a', binds = 'monitoring/command/*' }} }}
             reader = {{ users = 'u', also_confine.db.filter = 'host.name=b' }}"
        )
    };
    let project = Project::new(&config("'other'"));
    let report = project.write("new.toml", config("'other', 'u'")).run(&["diff", "scopegate.toml", "new.toml"]).out;
    assert!(report.starts_with("Gains") && report.contains("add-comment"), "{report}");
}
