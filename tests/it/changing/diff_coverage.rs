//! `diff` is silent on no change that can let someone in.

use super::diff::{ROUTES, assert_has, between, of_api};
use super::run;
use crate::support::Project;

const ANN: &str = "roles.a = { users = 'ann', grant = 'read' }";

#[test]
fn a_role_that_is_now_held_without_a_childs_restrict_is_a_gain() {
    let shared = format!("{ROUTES}roles.team = {{ users = ['bob', 'ann'], parent = 'ops', restrict = 'team=a' }}");
    let (old, new) = ("roles.ops = { grant = 'read' }", "roles.ops = { grant = 'read', users = 'ann' }");
    assert_eq!(of_api(&shared, old, new), ["gain | ann | GET /reports/{id} | - | where team=a | allowed"]);
    assert_eq!(of_api(&shared, new, old), ["loss | ann | GET /reports/{id} | - | allowed | where team=a"]);
    let preview =
        run(&Project::new(&format!("[apis.a]\n{shared}\n{old}")), "role assign ops --user ann --dry-run").ok();
    assert!(preview.contains("user ann") && !preview.contains("user bob"), "{preview}");
}

#[test]
fn a_user_with_a_role_in_doubt_is_judged_apart() {
    let shared = "routes = { match = 'POST /x', require = 'write' }
         roles.staff = { users = ['a@EXT.example', 'bob'], grant = 'write' }";
    let refusing = |name: &str, holders: &str| format!("roles.{name} = {{ {holders}, refuse = 'write' }}\n");
    let (outside, frozen) =
        (refusing("ext", "domains = 'ext.example'"), refusing("frozen", "users = ['a@EXT.example', 'bob']"));
    let gain = |user: &str| format!("gain | {user} | POST /x | - | denied | allowed");
    let thawed = of_api(shared, &format!("{outside}{frozen}"), &outside);
    assert!(thawed.contains(&gain("bob")) && !thawed.contains(&gain("a@EXT.example")), "{thawed:?}");
    assert_has(&of_api(shared, &outside, "roles.ext.domains = 'ext.example'"), &gain("a@EXT.example"));
}

#[test]
fn a_refusal_by_a_nested_claim_hides_no_gain_of_others() {
    let shared = "routes = { match = 'POST /x', require = 'write' }
         roles.temp = { claims = { 'org.dept' = 'temp' }, refuse = 'write' }";
    let found = of_api(shared, "", "roles.w = { users = 'bob', grant = 'write' }");
    assert_has(&found, "gain | bob | POST /x | - | denied | allowed");
}

#[test]
fn each_method_of_a_route_is_named() {
    let routes = |all: &[&str]| {
        let all: Vec<_> = all.iter().map(|pattern| format!("{{ match = '{pattern}', require = 'read' }}")).collect();
        format!("routes = [{{ match = 'GET /kept', require = 'read' }}, {}]", all.join(", "))
    };
    for (old, new, label) in [
        (&[][..], &["* /x/{*rest}"][..], "* /x/{*rest}"),
        (&[], &["GET,DELETE /y"], "GET,DELETE /y"),
        (&["GET /y"], &["GET,POST,DELETE /y"], "POST,DELETE /y"),
        (&["GET /y"], &["* /y"], "* but GET,HEAD /y"),
        (&["GET /x/{id}"], &["GET /x/{*rest}", "GET /x/{id}"], "GET /x/{*rest}"),
    ] {
        assert_eq!(of_api(ANN, &routes(old), &routes(new)), [format!("gain | ann | {label} | - | denied | allowed")]);
    }
}

#[test]
fn a_key_whose_effect_depends_on_the_request_is_reported_as_it_is_written() {
    for (key, what) in [
        ("parent_separator = '/'", "parent_separator | - | not set | /"),
        ("parent_rules = { 'a:{p}:*' = 'p:{p}' }", "parent_rules | - | not set | a:{p}:* in p:{p}"),
        ("parents = { 'a:1' = 'p:1' }", "parents.a:1 | - | not set | p:1"),
        ("columns.variables = ['team']", "columns.variables | - | not set | team"),
        ("columns.lists = ['team']", "columns.lists | - | not set | team"),
        ("columns.children = 'parts'", "columns.children | - | not set | parts"),
        ("aliases.view = 'read'", "aliases.view | - | not set | read"),
        ("implied_by.delete = ['purge']", "implied_by.delete | - | not set | [purge]"),
    ] {
        assert_eq!(of_api(&format!("{ROUTES}{ANN}"), "", key), [format!("mixed | any credential | {what}")]);
    }
    assert_eq!(of_api(ROUTES, "columns.lists = ['a', 'b']", "columns.lists = ['b', 'a']"), [""; 0]);
}

#[test]
fn a_grant_that_reaches_further_only_under_some_parent_is_reported() {
    let shared = "parent_rules = { 'action:{pack}:*' = 'pack:{pack}' }
        parents = { 'action:db:drop' = 'team:dba' }
        routes = [
          { match = 'POST /{pack}/{n}', require = 'run', resource = 'action:{pack}:{n}' },
          { match = 'DELETE /{t}/{id}', require = 'run', resource = 'doc:{id}', parent = 'team:{t}' },
        ]";
    let role = |part: &str| format!("roles.a = {{ users = 'ann', grant = [{{ permissions = 'run', {part} }}] }}");
    for (old, new, on) in [
        ("on = 'pack:db'", "on = ['pack:db', 'action:db:*']", "action:db:*"),
        ("on = 'doc:*', except = 'team:hr'", "on = ['doc:*', 'doc:1'], except = 'team:hr'", "doc:1"),
        ("on = 'doc:*', except = 'team:hr'", "on = 'doc:*'", "doc:*"),
    ] {
        for (old, new, change) in [(old, new, "mixed"), (new, old, "loss")] {
            let rows = of_api(shared, &role(old), &role(new));
            assert!(
                rows.len() == 1 && rows[0].starts_with(&format!("{change} | ann | permission run | {on} |")),
                "{rows:#?}"
            );
        }
    }
    assert_eq!(of_api(shared, &role("on = 'pack:db'"), &role("on = ['action:db:backup', 'pack:db']")), [""; 0]);
}

#[test]
fn in_shadow_mode_a_closed_route_that_goes_is_a_gain() {
    let (old, new) = ("routes = [{ match = 'POST /shut', closed = true }]", "routes = []");
    assert_eq!(
        of_api("mode = 'shadow'", old, new),
        ["gain | any credential | POST /shut, where the policy denies it | - | denied | forwarded (shadow mode)"]
    );
    assert_eq!(of_api("", old, new), [""; 0]);
}

#[test]
fn what_is_no_longer_recorded_is_reported() {
    let watched = ANN.replace(" }", ", audit_reads = true }");
    assert_eq!(of_api(ROUTES, &watched, ANN), ["gain | ann | reads | - | recorded | not recorded"]);
    let route = |more: &str| format!("routes = {{ match = 'DELETE,GET /x', require = 'read'{more} }}");
    assert_eq!(
        of_api(ANN, &route(", category = 'write'"), &route("")),
        ["mixed | any credential | GET /x | - | checked one way | with another `category`"]
    );
    assert_has(
        &between(&Project::empty(), "[apis.a]", "audit.categories = ['admin', 'auth']\n[apis.a]"),
        "gain | any credential | allowed requests of the category `write` | - | recorded | not recorded",
    );
}

#[test]
fn a_partial_grant_that_goes_opens_the_routes_of_credentials() {
    let shared = "routes = { match = 'POST /keys', require = 'keys', credentials = true }";
    let role = |grant: &str| format!("roles.x = {{ groups = 'x', grant = [{grant}] }}");
    assert_has(
        &of_api(shared, &role("{ permissions = 'read', on = 'a' }"), &role("")),
        "gain | x | routes with `credentials = true`, from any other role | - | barred | not barred",
    );
}

#[test]
fn names_are_told_apart_as_the_engine_tells_them() {
    let role = |key: &str, name: &str| format!("roles.x = {{ {key} = [\"{name}\"], refuse = 'delete' }}");
    for (key, other) in [("users", "bob "), ("users", " bob"), ("users", "bob\\r"), ("groups", "bob ")] {
        assert_eq!(
            of_api(ROUTES, &role(key, "bob"), &role(key, other)),
            [
                "gain | bob | delete, from any other role | - | refused | not refused".into(),
                format!("loss | \"{other}\" | delete, from any other role | - | not refused | refused"),
            ]
        );
    }
    let claim = |values: &str| format!("roles.x = {{ claims = [{{ team = {values} }}], grant = 'read' }}");
    let rows = of_api(ROUTES, &claim("'a|b'"), &claim("['a', 'b']"));
    assert_has(&rows, "gain | team=a|b | GET /reports/{id} | - | denied | allowed");
}
