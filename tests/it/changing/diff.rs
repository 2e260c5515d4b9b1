//! `diff`.

use serde_json::json;

use super::{columns, run};
use crate::support::{Project, Signer};

pub(super) const ROUTES: &str = "routes = [
  { match = 'GET /reports/{id}', require = 'read', resource = 'report:{id}', restriction.reply.rows = 'rows' },
  { match = 'DELETE /reports/{id}', require = 'delete', resource = 'report:{id}' },
]
";

/// Each difference as `change | who | what | resource | before | after`.
#[track_caller]
pub(super) fn between(project: &Project, old: &str, new: &str) -> Vec<String> {
    project.write("old.toml", old).write("new.toml", new);
    let result = run(project, "diff old.toml new.toml --json");
    let rows = columns(&result.json(), &["change", "who", "what", "resource", "before", "after"]);
    assert_eq!(result.code, i32::from(!rows.is_empty()));
    rows
}

/// The same for the rest of an API's table, without the rows for credentials that list a role or a scope.
#[track_caller]
pub(super) fn of_api(shared: &str, old: &str, new: &str) -> Vec<String> {
    let [old, new] = [old, new].map(|own| format!("[apis.a]\n{shared}\n{own}"));
    let mut rows = between(&Project::empty(), &old, &new);
    rows.retain(|row| !row.contains("any credential that lists") && !row.contains("any credential with"));
    rows
}

#[track_caller]
pub(super) fn assert_has(rows: &[String], row: &str) {
    assert!(rows.iter().any(|other| other == row), "no `{row}` in {rows:#?}");
}

#[test]
fn text_that_only_moves_is_no_difference() {
    let old = "roles.a = { users = ['ann', 'bob'], grant = ['read', 'delete'] }";
    let new = "roles.base.grant = 'read'\nroles.b = { parent = 'base', users = ['bob', 'ann'], grant = 'del*' }";
    assert_eq!(of_api(ROUTES, old, new), [""; 0]);
    let alerta = include_str!("../../../config/alerta.toml");
    let saved_on_windows = format!("\u{feff}# A comment.\n\n{alerta}").replace('\n', "\r\n");
    assert_eq!(between(&Project::empty(), alerta, &saved_on_windows), [""; 0]);
}

#[test]
fn gains_come_first_and_name_routes_and_resources() {
    let old = "roles.a = { users = 'ann', grant = 'read' }\nroles.b = { groups = 'ops', grant = [] }";
    let new = "roles.a = { users = 'ann', grant = [{ permissions = 'read', on = 'report:weekly' }] }\n\
               roles.b = { groups = 'ops', grant = 'delete' }";
    assert_eq!(
        of_api(ROUTES, old, new),
        [
            "gain | ops | DELETE /reports/{id} | - | denied | allowed",
            "loss | ann | GET /reports/{id} | all but report:weekly | allowed | denied",
        ]
    );
}

#[test]
fn a_route_that_goes_leaves_its_requests_to_a_broader_one() {
    let shared = "roles.a = { users = 'ann', grant = 'read' }";
    let broad = "{ match = 'GET /{*path}', require = 'read' }";
    let rows = of_api(
        shared,
        &format!("routes = [{broad}, {{ match = 'GET /secrets', closed = true }}]"),
        &format!("routes = [{broad}]"),
    );
    assert_eq!(rows, ["gain | ann | GET /secrets | - | denied | allowed"]);
}

#[test]
fn a_permission_that_counts_only_beside_another_is_a_gain() {
    let roles = |grant: &str| format!("roles.x = {{ groups = 'x', grant = {grant} }}");
    for shared in [
        "routes = { match = 'POST /run', require = ['run', 'approve'] }",
        "routes = { match = 'POST /run', require = 'run', require_any = ['approve', 'force'] }",
        "routes = { match = 'POST /run', require = 'run' }\nalso_needs.run = ['approve']",
    ] {
        for name in ["run", "approve"] {
            let rows = of_api(shared, &roles("[]"), &roles(&format!("'{name}'")));
            assert_eq!(rows, [format!("gain | x | permission {name} | - | denied | allowed")], "{shared}");
        }
    }
}

#[test]
fn a_route_that_needs_less_is_a_gain_though_no_one_role_is_enough() {
    let route = |needs: &str| format!("routes = {{ match = 'POST /run', require = {needs} }}");
    let (more, less) = (route("['a', 'b', 'c']"), route("['b', 'a']"));
    assert_eq!(
        of_api("", &more, &less),
        ["gain | any credential | POST /run | - | needs a and b and c | needs a and b"]
    );
    assert_eq!(
        of_api("", &less, &more),
        ["loss | any credential | POST /run | - | needs a and b | needs a and b and c"]
    );
    assert_has(
        &of_api("", "routes = { match = 'POST /run', closed = true }", &less),
        "gain | any credential | POST /run | - | no permission counts | needs a and b",
    );
    assert_has(
        &of_api(&route("'a'"), "also_needs.a = ['b', 'c']", "also_needs.a = ['b']"),
        "gain | any credential | permission a | - | needs a and b and c | needs a and b",
    );
}

#[test]
fn a_limit_that_goes_is_a_gain_and_one_that_comes_may_widen_another() {
    for (limit, narrower, what, words) in [
        ("confine = 'team=a'", "confine = 'team=b'", "confine", "where team=a"),
        ("restrictions.hosts = 'team=a'", "restrictions.hosts = 'team=b'", "restriction hosts", "where team=a"),
        ("rate = '9/s'", "rate = '1/s'", "rate", "9/s"),
        ("max_duration = '9h'", "max_duration = '1h'", "max_duration", "9h"),
    ] {
        // `max_duration` takes a route that keeps to it.
        let routes = format!("{ROUTES}{}", if what == "max_duration" { "pack = 'alertmanager'\n" } else { "" });
        let (without, with) =
            ("roles.x = { groups = 'x', grant = [] }", format!("roles.x = {{ groups = 'x', grant = [], {limit} }}"));
        assert_eq!(of_api(&routes, &with, without), [format!("gain | x | {what} | - | {words} | no limit")]);
        assert_eq!(of_api(&routes, without, &with), [format!("loss | x | {what} | - | no limit | {words}")]);
        let beside_another = format!("{routes}roles.y = {{ groups = 'y', grant = 'read', {narrower} }}");
        assert_eq!(of_api(&beside_another, without, &with), [format!("mixed | x | {what} | - | no limit | {words}")]);
    }
    let rows =
        of_api(ROUTES, "roles.x = { groups = 'x', refuse = 'delete' }", "roles.x = { groups = 'x', grant = [] }");
    assert_eq!(rows, ["gain | x | delete, from any other role | - | refused | not refused"]);
}

#[test]
fn under_require_confine_a_new_confinement_lets_its_holders_in() {
    let rows = of_api(
        &format!("{ROUTES}require_confine = true"),
        "roles.x = { groups = 'x', grant = 'read' }",
        "roles.x = { groups = 'x', grant = 'read', confine = 'team=a' }",
    );
    assert_has(&rows, "gain | x | GET /reports/{id} | - | denied | where team=a");
}

#[test]
fn a_partial_grant_that_goes_frees_the_scope_of_its_name() {
    let config = |grant: &str, scopes: &str| {
        format!(
            "jwt.idp = {{ issuer = 'https://idp.example', audience = 'm', scopes = '{scopes}' }}\n\
             [apis.a]\n{ROUTES}roles.x = {{ groups = 'x', grant = {grant}, restrict = 'team=a' }}"
        )
    };
    let gains = |scopes| {
        let rows = between(&Project::empty(), &config("'read'", scopes), &config("[]", scopes));
        rows.into_iter().filter(|row| row.starts_with("gain | x")).collect::<Vec<_>>()
    };
    assert_eq!(gains("grant"), ["gain | x | read, by a token's scope | - | as far as the roles go | no limit"]);
    assert_eq!(gains("limit"), [""; 0]);
}

#[test]
fn other_settings_are_reported_and_no_secret_is_printed() {
    const CONFIG: &str = "
        server = { listen = '127.0.0.1:1', trusted_proxies = ['10.0.0.0/8'], workers = 1, \
                   tls = { cert = 'tls.crt', key = 'tls.key', client_ca = 'ca1.pem' } }
        jwt.one = { issuer = 'https://one.example', audience = 'm', secret = 'hunter-one-of-thirty-two-bytes-or-more' }
        jwt.two = { issuer = 'https://two.example', audience = 'm', jwks_file = 'jwks1.json' }
        jwt.three = { issuer = 'https://three.example', audience = 'm', jwks_url = 'https://three.example/k?t=hunter-a' }
        sign_in = { jwt = 'two', client_id = 'console', cookie_secret = 'hunter-cookie-of-thirty-two-bytes' }
        [apis.a]
        upstream = 'http://127.0.0.1:2'
        secret = { file = 'secret1' }
        cors_origins = 'https://ui.example'
        timeout = '1s'
        mode = 'enforce'
    ";
    let (project, keys) = (Project::empty(), Signer::new("k").jwks());
    project.write("jwks1.json", &keys).write("copy.json", &keys).write("jwks2.json", Signer::new("k").jwks());
    project.write("secret1", "hunter-x").write("secret2", "hunter-y").write("ca1.pem", "1").write("ca2.pem", "2");
    for (from, to, expected) in [
        ("hunter-one", "hunter-two", Some("mixed | jwt.one.secret | - | a secret | a secret (changed)")),
        ("jwks1", "jwks2", Some("mixed | jwt.two.jwks_file | - | jwks1.json | jwks2.json")),
        ("jwks1", "copy", None),
        ("hunter-a", "hunter-b", Some("mixed | jwt.three.jwks_url | - | https://three.example/k | ")),
        ("ca1", "ca2", Some("mixed | server.tls.client_ca | - | ca1.pem | ca2.pem")),
        ("'10.0.0.0/8'", "'10.0.0.0/8', '::/0'", Some("gain | server.trusted_proxies | - | 10.0.0.0/8 | ")),
        ("['10.0.0.0/8']", "'10.0.0.0/8'", None),
        ("'https://ui.example'", "[]", Some("loss | apis.a.cors_origins | - | https://ui.example | not set")),
        ("'console'", "'other'", Some("mixed | sign_in.client_id | - | console | other")),
        ("hunter-cookie", "hunter-wafers", Some("mixed | sign_in.cookie_secret | - | a secret | ")),
        ("secret1", "secret2", Some("mixed | apis.a.secret | - | the secret in secret1 | the secret in secret2")),
        ("0.1:2", "0.1:3", Some("mixed | apis.a.upstream | - | http://127.0.0.1:2 | http://127.0.0.1:3")),
        ("'enforce'", "'shadow'", Some("gain | whatever the policy denies | - | denied | forwarded")),
        ("workers = 1", "workers = 2", None),
        ("'1s'", "'2s'", None),
    ] {
        let rows = between(&project, CONFIG, &CONFIG.replacen(from, to, 1));
        let rows: Vec<_> = rows.iter().map(|row| row.replacen(" any credential |", "", 1)).collect();
        assert_eq!(rows.len(), usize::from(expected.is_some()), "{to}: {rows:#?}");
        assert!(rows.iter().zip(expected).all(|(row, start)| row.starts_with(start)), "{to}: {rows:#?}");
        assert!(!rows.concat().contains("hunter"), "{rows:#?}");
    }
}

#[test]
fn a_file_of_the_same_name_is_compared_by_what_it_holds() {
    let (project, config) = (
        Project::empty(),
        "jwt.idp = { issuer = 'https://idp.example', audience = 'm', jwks_file = 'jwks.json' }\n[apis.a]",
    );
    for side in ["old", "new"] {
        project.write(&format!("{side}/scopegate.toml"), config);
        project.write(&format!("{side}/jwks.json"), Signer::new("k").jwks());
    }
    let rows = run(&project, "diff old/scopegate.toml new/scopegate.toml --json").json();
    assert_eq!(columns(&rows, &["api", "what", "after"]), ["all APIs | jwt.idp.jwks_file | jwks.json (changed)"]);
}

#[test]
fn each_side_has_its_own_keys_and_revocations() {
    let config = |file: &str| format!("keys.file = '{file}'\n[apis.a]\n{ROUTES}");
    let project = Project::new(&config("k1.toml"));
    run(&project, "key create --user ann --scope read").ok();
    project.write("k2.toml", project.read("k1.toml")).write("new.toml", config("k2.toml"));
    assert_eq!(between(&project, &config("k1.toml"), &config("k2.toml")), [""; 0]);

    run(&project, "key create --user bob --scope delete --config new.toml").ok();
    run(&project, "revoke user eve").ok();
    let id = columns(&run(&project, "key list --json --config new.toml").json(), &["id", "user"]);
    let bob = id.iter().find(|row| row.ends_with("bob")).unwrap().replace(" | ", " of ");
    assert_eq!(
        between(&project, &config("k1.toml"), &config("k2.toml")),
        [
            "gain | any credential | user eve | - | revoked | not revoked".into(),
            format!("gain | {bob} | DELETE /reports/{{id}} | - | denied | allowed"),
        ]
    );
}

#[test]
fn the_key_of_a_revoked_user_has_nothing_to_gain_or_lose() {
    let config = |grant: &str| format!("keys.file = 'keys.toml'\n[apis.a]\nroles.own.grant = [{grant}]\n{ROUTES}");
    let project = Project::new(&config("'read'"));
    for line in ["key create --user ann --role own", "key create --user eve --role own", "revoke user eve"] {
        run(&project, line).ok();
    }
    let rows = between(&project, &config("'read'"), &config("'delete'"));
    let count = |user| rows.iter().filter(|row| row.contains(user)).count();
    assert!(count(" of ann |") >= 2 && count(" of eve |") == 0, "{rows:?}");
}

#[test]
fn a_second_api_shuts_out_the_keys_that_name_none() {
    let one = format!("keys.file = 'keys.toml'\n[apis.a]\naccept = 'keys'\n{ROUTES}");
    let project = Project::new(&one);
    run(&project, "key create --user ann --scope read").ok();
    let two = format!("{one}[apis.b]\naccept = 'keys'\nmode = 'shadow'");
    assert!(!between(&project, &one, &two).concat().contains("of ann"), "`key create` names the API");

    project.write("keys.toml", project.read("keys.toml").replace("api = \"a\"", ""));
    let rows = between(&project, &one, &two);
    assert_has(&rows, "gain | any credential | whatever the policy denies | - | denied | forwarded (shadow mode)");
    assert!(rows.iter().any(|row| row.ends_with("of ann | GET /reports/{id} | - | allowed | denied")), "{rows:#?}");
}

#[test]
fn a_name_in_markdown_stays_text() {
    let config = |users| format!("[apis.a]\n{ROUTES}roles.a = {{ users = {users}, grant = 'read' }}");
    let project = Project::empty();
    project.write("old.toml", config(json!([]))).write("new.toml", config(json!(["@all | `x` <b>\n# y"])));
    assert_eq!(
        run(&project, "diff old.toml new.toml --markdown").out,
        "### Gains (1)\n\n| API | who | what | before | after |\n|---|---|---|---|---|\n\
         | `a` | `` user @all \\| `x` <b>\\n# y `` | `GET /reports/{id}` | `denied` | `allowed` |\n\n"
    );
}

#[test]
fn a_filter_by_a_pattern_of_groups_is_shown_as_such() {
    let role = |pattern| {
        format!("roles.a = {{ groups = 'staff', grant = 'read', restrict = 'team=$user.groups:{pattern}$' }}")
    };
    let rows = of_api(ROUTES, &role("team-*"), &role("squad-*"));
    let is_shown = |row: &String| row.ends_with("where team=«groups team-…» | where team=«groups squad-…»");
    assert!(rows.iter().any(|row| row.contains("staff") && is_shown(row)), "{rows:#?}");

    // One caller, who is in no such group, has no value.
    let project = Project::new(&format!("[apis.a]\n{ROUTES}\n{}", role("team-*")));
    let said = run(&project, "explain --user ann --group staff GET /reports/1").out;
    assert!(said.contains("$missing$") && !said.contains('«'), "{said}");
}
