//! Nobody hands out more than they hold.

use serde_json::json;

use super::{Console, expect, key_in};

const NOT_OWN: &str = "another's name or groups";

#[test]
fn a_role_is_given_or_changed_only_by_someone_who_holds_what_it_grants() {
    let console = Console::new("roles.lead = { users = 'lead', grant = 'read' }");
    let (lead, before) = (console.editor("lead"), console.config());
    expect(&console.assign(&lead, "all", "lead"), 403, "you do not hold `*`");
    expect(&console.patch(&lead, "reader", json!({ "grant": ["write"] })), 403, "you do not hold `write`");
    expect(&console.patch(&lead, "lead", json!({ "parent": "all" })), 403, "you do not hold `*`");
    expect(&console.patch(&lead, "all", json!({ "grant": ["read"] })), 403, "you do not hold `*`");
    expect(&console.assign(&console.editor("nobody"), "reader", "jdoe"), 403, "you do not hold `read`");
    assert_eq!(console.config(), before);
    assert_eq!(console.verdict_for("GET /alerts", json!({})), 403);

    expect(&console.assign(&lead, "reader", "jdoe"), 200, "gain");
    assert_eq!(console.verdict_for("GET /alerts", json!({})), 200);
}

#[test]
fn what_is_held_in_part_is_given_only_in_that_part() {
    let console = Console::new(
        "roles.lead = { users = 'lead', grant = ['read'], restrict = 'team=web' }
         roles.web = { grant = ['read'], restrict = 'team=web&env=test' }
         roles.confined = { users = 'inmate', grant = '*', confine = 'team=web' }
         roles.slow = { users = 'snail', grant = '*', rate = '100/s' }",
    );
    let lead = console.editor("lead");
    expect(&console.assign(&lead, "reader", "jdoe"), 403, "only in part");
    expect(&console.patch(&lead, "lead", json!({ "restrict": null })), 403, "only in part");
    expect(&console.assign(&lead, "web", "jdoe"), 200, "");
    expect(&console.assign(&console.editor("inmate"), "reader", "jdoe"), 403, "confined");
    expect(&console.patch(&console.editor("snail"), "slow", json!({ "rate": null })), 403, "`rate`");
}

#[test]
fn a_limit_is_lifted_only_by_someone_who_holds_what_it_held_back() {
    let console = Console::new(
        "roles.lead = { users = 'lead', grant = 'read' }
         roles.barred = { users = ['jdoe'], refuse = 'write' }
         roles.slow = { users = ['jdoe'], rate = '100/s' }
         roles.watched = { users = ['suspect'], grant = '*', audit_reads = true }",
    );
    let (lead, suspect, root) = (console.editor("lead"), console.editor("suspect"), console.token("root"));
    for (role, change) in [("barred", json!({ "users": null })), ("slow", json!({ "rate": "999/s" }))] {
        expect(&console.patch(&lead, role, change.clone()), 403, "you do not hold");
        expect(&console.patch(&root, role, change), 200, "");
    }
    expect(&console.patch(&suspect, "watched", json!({ "audit_reads": null })), 403, "your own reads");
    expect(&console.assign(&suspect, "reader", "jdoe"), 200, "");
    expect(&console.patch(&root, "watched", json!({ "audit_reads": null })), 200, "");
}

#[test]
fn an_empty_role_does_not_lift_the_refusals_of_the_default_role() {
    let console = Console::new(
        "default_role = 'newcomer'
         roles.newcomer = { refuse = 'write' }
         roles.staff = { groups = 'staff', grant = 'write', keeps_default = true }
         roles.empty = { grant = [] }",
    );
    let (lead, staff) = (console.editor("lead"), json!({ "groups": ["staff"] }));
    expect(&console.assign(&lead, "empty", "jdoe"), 403, "default role `newcomer`");
    let new_role = console.api(&lead, "PUT /apis/a/roles/other").json(&json!({ "users": ["jdoe"] }));
    expect(&new_role.send(), 403, "default role `newcomer`");
    assert_eq!(console.verdict_for("DELETE /alerts/1", staff.clone()), 403);

    expect(&console.assign(&console.token("root"), "empty", "jdoe"), 200, "");
    assert_eq!(console.verdict_for("DELETE /alerts/1", staff), 200);
}

#[test]
fn a_key_for_the_console_holds_nothing_at_other_apis_whatever_its_name() {
    let console = Console::new("");
    let rights = json!({ "user": "root", "api": "scopegate" });
    expect(&console.make_key(&console.editor("mallory"), rights.clone()), 403, NOT_OWN);

    let key = key_in(console.make_key(&console.token("root"), rights));
    expect(&console.assign(&key, "all", "mallory"), 403, "does not accept your credential");
    expect(&console.make_key(&key, json!({ "user": "root" })), 403, "does not accept your credential");
    expect(&console.make_key(&key, json!({ "user": "root", "api": "a" })), 403, "does not accept your credential");
    let own_role = console.api(&key, "POST /apis/scopegate/roles/scopegate-viewer/assign");
    expect(&own_role.json(&json!({ "users": ["jdoe"] })).send(), 200, "");

    let everywhere = key_in(console.make_key(&console.token("root"), json!({ "user": "root" })));
    expect(&console.assign(&everywhere, "reader", "jdoe"), 200, "");
}

#[test]
fn a_key_has_its_makers_name_and_groups_unless_they_hold_everything() {
    let console = Console::new("roles.lead = { users = 'lead', grant = 'read' }");
    let lead = console.editor("lead");
    for rights in [
        json!({ "user": "future-admin" }),
        json!({ "user": "bot", "api": "a", "scopes": ["read"] }),
        json!({ "user": "lead", "groups": ["future-admins"] }),
    ] {
        expect(&console.make_key(&lead, rights.clone()), 403, NOT_OWN);
        key_in(console.make_key(&console.token("root"), rights));
    }
    expect(&console.make_key(&lead, json!({ "user": "lead", "api": "a", "scopes": ["write"] })), 403, "`write`");
    expect(&console.make_key(&lead, json!({ "user": "lead", "api": "a", "roles": ["all"] })), 403, "`*`");

    let key = key_in(console.make_key(&lead, json!({ "user": "lead", "groups": ["editors"] })));
    assert_eq!(console.verdict(console.call("GET /alerts").bearer(&key)), 200);
    assert_eq!(console.verdict(console.call("DELETE /alerts/1").bearer(&key)), 403);
}

#[test]
fn the_same_name_from_another_issuer_is_another_user() {
    let console = Console::new(
        "accept = ['idp', 'partner', 'keys']
         roles.guests = { from = 'partner', users = 'jdoe', grant = 'read' }
         [jwt.partner]\nissuer = 'https://partner.example'\naudience = 'monitoring'\nclaims.roles = 'roles'\njwks_file = 'jwks.json'",
    );
    console.edit("accept = ['idp', 'keys']", "accept = ['idp', 'partner', 'keys']");
    let partner = console.signer.token(json!({ "iss": "https://partner.example", "roles": ["scopegate-admin"] }));
    expect(&console.make_key(&partner, json!({ "user": "jdoe", "api": "a" })), 403, NOT_OWN);
    key_in(console.make_key(&console.editor("jdoe"), json!({ "user": "jdoe", "api": "a" })));
}

#[test]
fn a_key_keeps_each_limit_of_its_maker() {
    let limits = [
        ("refuse", "'write'", "refusals"),
        ("rate", "'1000/s'", "`rate`"),
        ("audit_reads", "true", "`audit_reads`"),
        ("confine", "'team=web'", "`confine`"),
    ];
    let roles = limits.map(|(key, value, _)| format!("roles.{key} = {{ groups = '{key}', {key} = {value} }}\n"));
    let console = Console::new(&format!("roles.lead = {{ users = 'lead', grant = '*' }}\n{}", roles.concat()));
    for (group, _, limit) in limits {
        let lead = console.signer.token(json!({ "sub": "lead", "groups": ["editors", group] }));
        expect(&console.make_key(&lead, json!({ "user": "lead" })), 403, &format!("free of your {limit}"));
        expect(&console.make_key(&lead, json!({ "user": "other", "groups": [group] })), 403, NOT_OWN);
        key_in(console.make_key(&lead, json!({ "user": "lead", "groups": [group] })));
    }
}

#[test]
fn a_key_keeps_each_limit_that_is_in_doubt_for_its_maker() {
    for (limit, name) in [
        ("refuse = 'write'", "refusals"),
        ("rate = '1000/s'", "`rate`"),
        ("audit_reads = true", "`audit_reads`"),
        ("confine = 'team=web'", "`confine`"),
    ] {
        let console = Console::new(&format!(
            "roles.lead = {{ users = 'lead', grant = 'read' }}\nroles.temp = {{ groups = 'temp', {limit} }}"
        ));
        let lead =
            |pointers| console.signer.token(json!({ "sub": "lead", "groups": ["editors"], "_claim_names": pointers }));
        let key = json!({ "user": "lead" });
        expect(
            &console.make_key(&lead(json!({ "groups": "src1" })), key.clone()),
            403,
            &format!("free of your {name}"),
        );
        key_in(console.make_key(&lead(json!({})), key));
    }
}

#[test]
fn a_token_that_its_scopes_narrow_makes_only_keys_of_those_scopes() {
    let console = Console::new("");
    console.edit("jwks_file", "scopes = 'limit'\njwks_file");
    let narrow = console.signer.token(json!({ "sub": "root", "scope": "scopegate:keys:write read" }));
    expect(&console.make_key(&narrow, json!({ "user": "root", "api": "a" })), 403, "narrowing scopes");
    expect(&console.make_key(&narrow, json!({ "user": "root", "api": "a", "scopes": ["write"] })), 403, "`write`");
    key_in(console.make_key(&narrow, json!({ "user": "root", "api": "a", "scopes": ["read"] })));
}

#[test]
fn a_key_does_not_outlive_the_key_that_made_it() {
    let console = Console::new("");
    let made = console.make_key(&console.token("root"), json!({ "user": "root", "expires": "1d" }));
    let (end, key) = (made.json()["expires"].clone(), key_in(made));
    for wanted in [json!(null), json!("90d")] {
        let made = console.make_key(&key, json!({ "user": "root", "expires": wanted }));
        expect(&made, 201, "when yours does");
        assert_eq!(made.json()["expires"], end);
    }
    let shorter = console.make_key(&key, json!({ "user": "root", "expires": "1h" })).json();
    assert!(shorter["expires"].as_str().unwrap() < end.as_str().unwrap() && shorter["warnings"] == json!([]));
}

#[test]
fn a_grant_on_resources_is_given_only_where_one_of_ones_own_covers_it() {
    let console = Console(crate::support::Lab::new(&format!(
        "parent_rules = {{ 'action:{{pack}}:*' = 'pack:{{pack}}' }}
         parents = {{ 'action:db:drop' = 'team:dba', 'doc:9' = 'team:ops' }}
         routes = [
           {{ match = 'POST /p/{{pack}}/a/{{n}}', require = 'run', resource = 'action:{{pack}}:{{n}}' }},
           {{ match = '* /t/{{t}}/d/{{id}}', require = 'del', resource = 'doc:{{id}}', parent = 'team:{{t}}' }},
           {{ match = 'GET /t/{{t}}/d/{{id}}', require = 'read', resource = 'doc:{{id}}', parent = 'team:{{t}}' }},
         ]
         roles.own = {{ users = 'ann', grant = [] }}
         roles.lead = {{ users = 'ann', grant = [
           {{ permissions = 'run', on = ['pack:db', 'action:web:*'] }},
           {{ permissions = 'del', on = 'doc:*', except = 'team:hr' }},
           {{ permissions = 'read', on = 'team:ops' }},
         ] }}
         {}",
        super::CONFIG.replace("accept = ['idp', 'keys']", "accept = ['idp']")
    )));
    // Without keys or scopes that grant, a role's old grants need not be held whole.
    console.edit("jwks_file", "scopes = 'ignore'\njwks_file");
    console.edit("[apis.a]\n", "[apis.a]\naccept = 'idp'\n");
    let give = |permission: &str, on: &str, except: &[&str]| {
        let grant = json!([{ "permissions": [permission], "on": [on], "except": except }]);
        console.patch(&console.editor("ann"), "own", json!({ "grant": grant }))
    };
    for (permission, on, except) in [
        ("run", "action:db:*", &[][..]),
        ("run", "action:db:drop", &[]),
        ("del", "doc:1", &["team:hr"]),
        ("del", "doc:*", &[]),
        ("read", "doc:9", &[]),
    ] {
        expect(&give(permission, on, except), 403, &format!("`{permission}` only in part"));
    }
    for (permission, on, except) in [
        ("run", "pack:db", &[][..]),
        ("run", "action:db:backup", &[]),
        ("run", "action:web:re*", &[]),
        ("del", "doc:*", &["team:hr", "team:law"]),
    ] {
        expect(&give(permission, on, except), 200, "");
    }
    let lines = ["POST /p/db/a/drop", "DELETE /t/hr/d/1", "POST /p/db/a/backup", "DELETE /t/ops/d/1"];
    assert_eq!(lines.map(|line| console.verdict_for(line, json!({ "sub": "ann" }))), [403, 403, 200, 200]);
}

#[test]
fn a_key_is_kept_from_the_upstreams_credentials_as_its_maker_is() {
    let console = Console::new(
        "roles.maker = { users = 'ann', grant = 'write' }
         roles.part = { groups = 'web', grant = [{ permissions = 'read', on = 'team:web' }] }",
    );
    console.edit("require = 'write'", "require = 'write', credentials = true");
    let ann = console.signer.token(json!({ "sub": "ann", "groups": ["editors", "web"] }));
    for rights in [json!({ "user": "ann" }), json!({ "user": "ann", "api": "a", "scopes": ["write"] })] {
        expect(&console.make_key(&ann, rights.clone()), 403, "`credentials = true`");
        let free = key_in(console.make_key(&console.editor("ann"), rights));
        assert_eq!(console.verdict(console.call("POST /alerts/key").bearer(&free)), 200);
    }
    expect(&console.assign(&ann, "maker", "bob"), 403, "`credentials = true`");
    expect(&console.assign(&console.editor("ann"), "maker", "bob"), 200, "");
    let key = key_in(console.make_key(&ann, json!({ "user": "ann", "groups": ["web"] })));
    assert_eq!(console.verdict(console.call("POST /alerts/key").bearer(&key)), 403);
}

#[test]
fn the_bar_from_credentials_is_lifted_only_by_someone_who_may_use_those_routes() {
    let console = Console::new(
        "roles.lead = { users = 'lead', grant = 'read' }
         roles.maker = { users = 'jdoe', grant = 'write' }
         roles.part = { users = ['jdoe'], grant = [{ permissions = 'read', on = 'team:web' }] }",
    );
    console.edit("require = 'write'", "require = 'write', credentials = true");
    let lead = console.editor("lead");
    expect(&console.assign(&lead, "reader", "jdoe"), 403, "you do not hold `write`, and a change may open routes");
    expect(&console.patch(&lead, "part", json!({ "users": null })), 403, "to holders of `part`");
    assert_eq!(console.verdict_for("POST /alerts/key", json!({})), 403);

    expect(&console.assign(&console.token("root"), "reader", "jdoe"), 200, "");
    assert_eq!(console.verdict_for("POST /alerts/key", json!({})), 200);
}

#[test]
fn so_is_the_bar_of_a_role_in_doubt_whose_parent_grants_whole_what_it_grants_in_part() {
    let console = Console::new(
        "roles.lead = { users = 'lead', grant = 'read' }
         roles.maker = { users = 'jdoe', grant = 'write' }
         roles.web = { groups = 'web', parent = 'reader', grant = [{ permissions = 'read', on = 'team:web' }] }",
    );
    console.edit("require = 'write'", "require = 'write', credentials = true");
    let verdict = || console.verdict_for("POST /alerts/key", json!({ "_claim_names": { "groups": "src1" } }));
    expect(&console.assign(&console.editor("lead"), "reader", "jdoe"), 403, "to holders of `web`");
    assert_eq!(verdict(), 403);

    expect(&console.assign(&console.token("root"), "reader", "jdoe"), 200, "");
    assert_eq!(verdict(), 200);
}

#[test]
fn a_key_keeps_its_makers_hidden_fields_and_further_filters() {
    let console = Console::new(
        "accept = ['idp', 'keys']\n[apis.i]\npack = 'icinga2'\nupstream = 'UPSTREAM'\nsecret = 'pw'\nprefix = '/i'\naccept = ['idp', 'keys']
         roles.viewer.users = 'lead'
         roles.hide = { groups = 'hide', hide = 'host.vars.pw' }
         roles.mask = { groups = 'mask', mask = 'host.vars.pw' }
         roles.also = { groups = 'also', also_confine.db.filter = 'host.name=a' }",
    );
    for (group, limit) in [("hide", "hidden fields"), ("mask", "hidden fields"), ("also", "`confine`")] {
        let lead = console.signer.token(json!({ "sub": "lead", "groups": ["editors", group] }));
        expect(&console.make_key(&lead, json!({ "user": "lead" })), 403, &format!("free of your {limit}"));
        key_in(console.make_key(&lead, json!({ "user": "lead", "groups": [group] })));
    }
}

#[test]
fn the_effect_of_a_change_names_keys_only_to_those_who_may_list_them() {
    let editor = "[admin.roles.editor]\nusers = 'ed'\ngrant = ['scopegate:policy:read', 'scopegate:roles:write']";
    let console = Console::new(&format!("roles.both = {{ users = 'ed', grant = '*' }}\n{editor}"));
    console.key("--user hiddenbot --role reader");
    let effect = |user: &str| {
        let call = console.api(&console.token(user), "PATCH /apis/a/roles/reader?dry_run=true");
        call.json(&json!({ "grant": ["read", "write"] })).send()
    };
    expect(&effect("root"), 200, "hiddenbot");
    let limited = effect("ed");
    expect(&limited, 200, "this also affects 1 key");
    assert!(!limited.body.contains("hiddenbot"), "{limited:?}");
}
