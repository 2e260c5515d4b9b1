//! The statements of `docs/guides/roles.md`, each by example. Its warnings are in `config`.

use scopegate::{Caller, Rules};
use serde_json::{Value, json};

use crate::support::Project;

/// `text` is the rest of the table `[apis.a]`. The issuer `idp` is the one whose names roles mean.
fn api(text: &str) -> Project {
    Project::new(&format!(
        "keys.file = 'keys.toml'\njwt.idp = {{ issuer = 'https://idp.example', audience = 'a' }}\n\
         jwt.partner = {{ issuer = 'https://partner.example', audience = 'a' }}\n[apis.a]\n{text}"
    ))
}

/// Each question is `PERMISSION [on RESOURCE] [of TEAM]`, where the team is that of the object.
#[track_caller]
fn judge(project: &Project, caller: Value, allowed: &[&str], denied: &[&str]) {
    let question = |text: &&str| {
        let (text, team) = text.split_once(" of ").map_or((*text, None), |(text, team)| (text, Some(team)));
        let (permission, resource) = text.split_once(" on ").unwrap_or((text, ""));
        let object = team.map(|team| json!({ "team": team }));
        json!({ "caller": caller, "permission": permission, "resource": resource, "object": object })
    };
    let answers = project.ask(&allowed.iter().chain(denied).map(question).collect::<Vec<_>>());
    for (text, answer) in allowed.iter().chain(denied).zip(answers) {
        assert_eq!(answer["decision"] == "allow", allowed.contains(text), "{text}: {answer}");
    }
}

fn listing(roles: &[&str]) -> Value {
    json!({ "user": "jdoe", "roles": roles })
}

#[test]
fn holders() {
    for (keys, holder, other) in [
        ("users = 'jdoe'", json!({ "user": "jdoe" }), json!({ "user": "JDoe" })),
        ("groups = 'noc'", json!({ "groups": ["x", "noc"] }), json!({ "user": "noc", "groups": ["NOC"] })),
        ("domains = 'a.org'", json!({ "user": "x@a.org" }), json!({ "user": "x@a.org", "email": "x@b.org" })),
        ("domains = 'a.org'", json!({ "email": "x@a.org" }), json!({ "email": "x@evil-a.org" })),
        (
            "claims = { site = ['x', 'y'], team = 'a' }",
            json!({ "claims": { "site": "y", "team": ["a"] } }),
            json!({ "claims": { "site": "y" } }),
        ),
        (
            "claims = [{ site = 'x' }, { team = 'a' }]",
            json!({ "claims": { "team": "a" } }),
            json!({ "claims": { "team": "x" } }),
        ),
        ("everyone = true", json!({ "source": "partner" }), Value::Null),
        ("users = '*'", json!({ "source": "keys" }), Value::Null),
        ("users = 'jdoe'", json!({ "user": "jdoe", "source": "keys" }), json!({ "user": "jdoe", "source": "partner" })),
        ("users = 'jdoe', from = 'partner'", json!({ "user": "jdoe", "source": "partner" }), json!({ "user": "jdoe" })),
        (
            "holders = [{ users = 'a' }, { users = 'b', from = 'partner' }]",
            json!({ "user": "b", "source": "partner" }),
            json!({ "user": "a", "source": "partner" }),
        ),
        ("users = []", listing(&["r"]), listing(&["undefined"])),
        ("users = 'a', assigned_only = true", json!({ "user": "a" }), listing(&["r"])),
    ] {
        let project = api(&format!("roles.r = {{ grant = 'read', {keys} }}"));
        judge(&project, holder, &["read"], &["write"]);
        judge(&project, other, &[], &["read"]);
    }
}

#[test]
fn grants_add_up_through_parents_and_roles() {
    let project = api("roles.a.grant = 'a'\nroles.b = { parent = 'a', grant = 'b' }\n\
         roles.c = { parent = 'b', grant = 'c:*' }\nroles.d.grant = 'd'");
    judge(&project, listing(&["c", "d"]), &["a", "b", "c:x", "c:x:y", "d"], &["c", "cx", "ab"]);
    judge(&project, listing(&["b"]), &["a", "b"], &["c:x", "d"]);
}

#[test]
fn default_and_guest_roles() {
    let project = api("permissions = ['known']\ndefault_role = 'usual'\nguest_role = 'guest'\n\
         roles.usual.grant = 'read'\nroles.guest.grant = 'peek'\nroles.other.grant = 'x'\n\
         roles.extra = { grant = 'y', keeps_default = true }");
    judge(&project, json!({ "scopes": ["openid"], "roles": ["undefined"] }), &["read"], &["peek"]);
    judge(&project, listing(&["extra"]), &["read", "y"], &[]);
    judge(&project, listing(&["other"]), &["x"], &["read"]);
    judge(&project, json!({ "scopes": ["known"] }), &["known"], &["read"]);
    judge(&project, json!({ "source": "keys" }), &[], &["read", "peek"]);
    judge(&project, Value::Null, &["peek"], &["read"]);
}

#[test]
fn an_imported_default_role_can_be_turned_off() {
    for (line, is_allowed) in [("", true), ("default_role = false", false)] {
        let project = api(&format!("import = {{ format = 'alerta', path = 'alertad.conf' }}\naccept = 'idp'\n{line}"));
        project.write("alertad.conf", "AUTH_REQUIRED = True\n");
        assert_eq!(project.allows(json!({ "caller": {}, "permission": "read:alerts" })), is_allowed);
    }
}

#[test]
fn a_packs_roles_are_assigned_replaced_or_dropped() {
    let project = api("pack = 'alerta'\nroles.admin.groups = 'sre'\nroles.guest.grant = 'read:users'");
    judge(&project, json!({ "groups": ["sre"] }), &["admin:users"], &[]);
    judge(&project, listing(&["guest"]), &["read:users"], &["read:alerts"]);
    let project = api("pack = 'alerta'\npack_policy = false\nroles.writer.grant = 'write:alerts'");
    judge(&project, listing(&["admin", "writer"]), &["write:alerts"], &["admin:users", "read:alerts"]);
}

#[test]
fn a_refusal_beats_grants_and_scopes_and_matches_what_is_asked() {
    let project = api("implied_by.read = 'write'\nroles.all.grant = '*'\nroles.writer.grant = 'write'\n\
         roles.no.refuse = ['write', 'admin:*']");
    judge(&project, listing(&["all"]), &["write", "admin:x"], &[]);
    judge(&project, listing(&["all", "no"]), &["admin"], &["write", "admin:x"]);
    judge(&project, listing(&["writer", "no"]), &["read"], &["write"]);
    judge(&project, json!({ "roles": ["no"], "scopes": ["write"] }), &["read"], &["write"]);
}

#[test]
fn a_scope_is_literal_and_widens_nothing() {
    let project = api("implied_by.read = 'write'\nroles.team = { grant = 'write', restrict = 'team=a' }\n\
         roles.node.grant = { permissions = 'write', on = 'x' }");
    judge(&project, json!({ "scopes": ["write"] }), &["write of b", "read", "write on y"], &["admin"]);
    judge(&project, json!({ "scopes": ["*", "wr*"] }), &[], &["write", "*", "wr*"]);
    judge(&project, json!({ "scopes": ["write"], "roles": ["team"] }), &["write of a"], &["write of b", "read of b"]);
    judge(&project, json!({ "scopes": ["write"], "roles": ["node"] }), &["write on x"], &["write on y", "write"]);
}

#[test]
fn implications_take_one_step_by_the_most_specific_key() {
    let project = api("implied_by = { 'read:*' = 'write:*', 'read:keys' = 'audit', 'write:*' = 'admin' }");
    judge(&project, json!({ "scopes": ["write:a", "write:keys"] }), &["read:a"], &["read:b", "read:keys"]);
    judge(&project, json!({ "scopes": ["audit"] }), &["read:keys"], &["read:a"]);
    judge(&project, json!({ "scopes": ["admin"] }), &["write:a"], &["read:a"]);
}

#[test]
fn also_needs_and_aliases() {
    let project = api("also_needs.edit = 'view'\naliases.change = 'edit'\n\
         roles.r.grant = ['edit', { permissions = 'view', on = 'x' }]\nroles.no.refuse = 'edit'");
    judge(&project, listing(&["r"]), &["edit on x", "change on x"], &["edit on y", "change on y", "edit"]);
    judge(&project, listing(&["r", "no"]), &["view on x"], &["change on x"]);
}

#[test]
fn loose_names() {
    let project = api("loose_names = true\nroles.r = { users = 'jdoe@corp', groups = 'NOC', grant = 'read' }");
    for caller in [json!({ "user": "JDoe@Corp" }), json!({ "user": "CORP\\jdoe" }), json!({ "groups": ["noc"] })] {
        judge(&project, caller, &["read"], &[]);
    }
    judge(&project, json!({ "user": "jdoe" }), &[], &["read"]);
}

#[test]
fn resources() {
    let project = api("parent_rules = { 'action:{pack}:*' = 'pack:{pack}' }\nparents = { 'pack:db' = 'team:data' }\n\
         roles.dba.grant = { permissions = 'run', on = ['team:data', 'pack:$user.name$'], except = 'action:db:drop' }\n\
         roles.dropper.grant = { permissions = 'run', on = 'action:db:dr*', global = true }\n\
         roles.inner.grant = { permissions = 'run', on = ['team:data', 'action:db:dump'], except = 'pack:db' }\n\
         roles.others.grant = { permissions = 'run', on = '*', except = 'pack:$claim.own$' }\n\
         roles.wide.grant = { permissions = 'run', on = 'action:*', except = 'pack:db' }\n\
         roles.all.grant = 'run'");
    judge(
        &project,
        listing(&["dba"]),
        &["run on team:data", "run on pack:db", "run on action:db:dump", "run on action:jdoe:x"],
        &["run", "run on action:db:drop", "run on action:web:x", "run on pack:db:x", "run on team:database"],
    );
    judge(&project, listing(&["dba", "dropper"]), &["run", "run on action:db:drop"], &["run on pack:web"]);
    judge(&project, listing(&["inner"]), &["run on action:db:dump"], &["run on action:db:drop"]);
    judge(&project, listing(&["wide"]), &["run on action:web:x"], &["run on action:db:dump"]);
    judge(&project, listing(&["all"]), &["run", "run on anything"], &[]);
    judge(&project, json!({ "user": "*", "roles": ["dba"] }), &["run on pack:*"], &["run on pack:web"]);
    judge(&project, json!({ "roles": ["others"], "claims": { "own": "a" } }), &["run on pack:b"], &["run on pack:a"]);
    judge(&project, listing(&["others"]), &[], &["run on pack:a"]);
}

#[test]
fn restrict_binds_a_roles_own_grants() {
    let project = api("roles.a = { grant = 'read', restrict = 'team=a' }\n\
         roles.b = { grant = ['read', 'write'], restrict = 'team=b' }");
    judge(&project, listing(&["a", "b"]), &["read of a", "read of b", "write of b"], &["write of a", "read of c"]);
}

#[test]
fn restrict_along_a_chain_of_parents() {
    let project = api(
        "roles.viewer.grant = 'read'\nroles.a = { parent = 'viewer', grant = 'ack', restrict = 'team=a' }\n\
         roles.heir = { parent = 'a', grant = 'write' }\nroles.b = { parent = 'a', grant = 'write', restrict = 'team=b' }\n\
         roles.free = { parent = 'a', grant = 'write', restrict = '*' }",
    );
    judge(&project, listing(&["a"]), &["read of a"], &["read of b"]);
    judge(&project, listing(&["a", "viewer"]), &["read of b"], &["ack of b"]);
    judge(&project, listing(&["heir"]), &["write of a"], &["write of b"]);
    judge(
        &project,
        listing(&["b"]),
        &["write of b", "ack of a", "read of a"],
        &["write of a", "ack of b", "read of b"],
    );
    judge(&project, listing(&["free"]), &["write of c"], &["ack of c"]);
}

#[test]
fn confine_binds_everything() {
    let roles = "roles.all.grant = '*'\nroles.a.confine = 'team=a'\nroles.b.confine = 'team=b'\n\
         roles.free.unrestricted = true";
    let project = api(roles);
    judge(&project, listing(&["all"]), &["read of c"], &[]);
    judge(&project, listing(&["all", "a", "b"]), &["read of a", "write of b"], &["read of c"]);
    judge(&project, listing(&["all", "a", "free"]), &["read of c"], &[]);
    let key = json!({ "source": "keys", "roles": ["all", "free"], "confine": "team=a" });
    judge(&project, key, &["read of a"], &["read of b"]);

    let project = api(&format!("require_confine = true\n{roles}"));
    judge(&project, listing(&["all"]), &[], &["read", "read of a"]);
    judge(&project, listing(&["all", "a"]), &["read of a"], &["read of b"]);
    judge(&project, listing(&["all", "free"]), &["read of b"], &[]);
}

#[test]
fn a_named_restriction_binds_only_when_it_is_asked_about() {
    let project = api("roles.r = { grant = 'read', restrictions = { share = ['ann'] } }\n\
         roles.s.restrictions.share = 'name=b*'");
    judge(&project, listing(&["r"]), &["read of z"], &[]);
    let shares = |roles, name| {
        project.allows(json!({ "caller": listing(roles), "restriction": "share", "object": { "name": name } }))
    };
    assert!(shares(&["r"], "ann") && !shares(&["r"], "bob") && shares(&["r", "s"], "bob"));
}

#[test]
fn a_restricted_caller_needs_a_route_that_keeps_to_the_restriction() {
    let project = api("routes = [{ match = 'GET /rows', require = 'read' },\n\
         { match = 'GET /version', require = 'read', restriction = 'unneeded' }]\n\
         roles.all.grant = 'read'\nroles.part = { grant = 'read', restrict = 'team=a' }\nroles.kept.confine = 'team=a'");
    let may = |roles, request| project.allows(json!({ "caller": listing(roles), "request": request }));
    assert!(may(&["all"], "GET /rows") && may(&["all", "part"], "GET /rows") && may(&["part"], "GET /version"));
    assert!(!may(&["part"], "GET /rows") && !may(&["all", "kept"], "GET /rows"));
}

#[test]
fn the_library_allows_only_what_is_granted_whole() {
    let project = api(
        "same_users = []\nroles.all = { groups = 'staff', grant = 'read' }\nroles.kept = { users = 'b', confine = 'team=a' }\n\
         roles.part = { users = 'c', grant = 'read', restrict = 'team=a' }",
    );
    let rules = Rules::load(project.path("scopegate.toml")).unwrap();
    let reads = |api, caller| rules.allows(api, &caller, "read", None);
    assert!(reads("a", Caller::new("a").group("staff")));
    assert!(!reads("unknown", Caller::new("a").group("staff")));
    assert!(!reads("a", Caller::new("b").group("staff")) && !reads("a", Caller::new("c")));
    let error = Rules::load(api("roles.r.parent = 'gone'").path("scopegate.toml")).unwrap_err().to_string();
    assert!(error.contains("scopegate.toml:5") && error.contains("`gone`"), "{error}");
}
