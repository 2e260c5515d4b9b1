//! Tenants: the gateway alone names them to the upstream. `forward_auth` and `console` have their own parts of this.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Mutex;

use http_body_util::BodyExt;
use scopegate::{Caller, GateLayer, Rules};
use serde_json::{Value, json};
use tower::{ServiceBuilder, ServiceExt};

use crate::docs::Page;
use crate::prometheus_pack::{by, routes};
use crate::support::{Call, Gateway, Lab, Mock, Project, RUNTIME, json_reply, listing_roles, streamed};

const HEADER: &str = "x-scope-orgid";
const READ: &str = "GET /api/v1/query?query=up";
const WRITE: &str = "POST /api/v1/write";
const API: &str = "pack = 'prometheus'
tenant_header = 'X-Scope-OrgID'
roles.one = { parent = 'viewer', grant = 'metrics:write', tenant = 'one' }
roles.two = { parent = 'viewer', tenant = 'two' }
roles.both = { parent = 'admin', tenant = ['one', 'two'] }
roles.team = { parent = 'viewer', tenant = 'two', restrict = 'team=a' }
roles.org = { parent = 'viewer', tenant = '$claim.org$' }
roles.any = { parent = 'admin', tenant = '*' }
roles.below-any = { parent = 'any', tenant = 'three' }
roles.below-one = { parent = 'one', grant = 'metrics:export', tenant = 'four' }
";

fn lab(more: &str) -> Lab {
    Lab::with(Mock::start(), &format!("{API}{more}"), listing_roles)
}

fn naming(call: Call, tenants: &str) -> Call {
    if tenants.is_empty() { call } else { call.header(HEADER, tenants) }
}

/// The tenant header with which a request arrives, or `None` if it is denied and does not.
#[track_caller]
fn arrives(upstream: &Mock, call: Call) -> Option<String> {
    let (reply, seen) = (call.send(), upstream.take());
    assert!([(200, 1), (403, 0)].contains(&(reply.status, seen.len())), "{reply:?}");
    seen.first().map(|seen| seen.header(HEADER))
}

/// Roles, a request, the client's header and the upstream's.
const CASES: [(&str, &str, &str, Option<&str>); 31] = [
    ("one", READ, "", Some("one")),
    ("one", READ, "one", Some("one")),
    ("one", READ, "two", None),
    ("one", READ, "ONE", None),
    ("one", READ, "one|two", Some("one")),
    ("one", READ, "one|", None),
    ("one", READ, "*", None),
    ("one two", READ, "", Some("one|two")),
    ("one two", READ, "two", Some("two")),
    ("both", READ, "two|one|two", Some("one|two")),
    ("both", "GET /api/v1/rules", "", None),
    ("both", "GET /metrics", "one", None),
    ("both", WRITE, "", None),
    ("both", WRITE, "one|two", None),
    ("both", WRITE, "two", Some("two")),
    ("one two", WRITE, "", Some("one")),
    ("one two", WRITE, "two", None),
    ("viewer", READ, "", None),
    ("admin", READ, "one", Some("one")),
    ("admin", READ, "", None),
    ("admin", "GET /metrics", "", Some("")),
    ("viewer", "GET /api/v1/status/buildinfo", "one", None),
    ("one", "GET /api/v1/status/buildinfo", "", Some("one")),
    ("any", READ, "", None),
    ("any", READ, "x|y", Some("x|y")),
    ("any", WRITE, "..", None),
    ("any", "GET /metrics", "", Some("")),
    ("below-any", READ, "", Some("three")),
    ("below-any", READ, "one", None),
    ("below-one", READ, "", Some("one")),
    ("below-one", "POST /api/v1/read", "", Some("four")),
];

#[test]
fn a_request_gets_only_the_callers_tenants_and_explain_agrees() {
    let lab = lab("");
    let question = |(roles, line, named, _): &(&str, &str, &str, _)| json!({ "request": line, "tenant": named, "caller": { "roles": Vec::from_iter(roles.split(' ')) } });
    let answers = lab.project.ask(&Vec::from_iter(CASES.iter().map(question)));
    for (case @ (roles, line, named, sent), answer) in CASES.into_iter().zip(answers) {
        assert_eq!(arrives(&lab.upstream, naming(by(&lab, roles, line), named)).as_deref(), sent, "{case:?}");
        let tenants: Option<Vec<String>> = serde_json::from_value(answer["tenants"].clone()).unwrap();
        let explained = (answer["decision"] == "allow").then(|| tenants.unwrap_or_default().join("|"));
        assert_eq!(explained.as_deref(), sent, "{case:?}: {answer}");
    }
}

#[test]
fn no_spelling_of_the_clients_header_arrives() {
    let lab = lab("");
    let spelled = |call: Call| call.header("X_Scope_OrgID", "two").header("x.scope.orgid", "two");
    for (call, sent) in [
        (by(&lab, "one", READ).header("x-prom-label-policy", "two:{}"), "one"),
        (by(&lab, "one", READ).header("connection", HEADER), "one"),
        (lab.call("GET /-/healthy").header(HEADER, "two"), ""),
    ] {
        assert_eq!(spelled(call).status(), 200);
        let seen = lab.upstream.only();
        assert_eq!(seen.header(HEADER), sent);
        assert!(!format!("{:?}", seen.headers).contains("two"), "{:?}", seen.headers);
    }
    assert_eq!(arrives(&lab.upstream, by(&lab, "both", READ).header(HEADER, "one").header(HEADER, "two")), None);
}

#[test]
fn a_restrict_stays_with_the_tenant_of_its_role() {
    let lab = lab("");
    for (roles, named, tenant, is_filtered) in
        [("one team", "one", "one", false), ("one team", "two", "two", true), ("two team", "", "two", false)]
    {
        assert_eq!(naming(by(&lab, roles, READ), named).status(), 200);
        let seen = lab.upstream.only();
        let text = format!("{} {}", seen.line, String::from_utf8_lossy(&seen.body));
        assert_eq!((seen.header(HEADER).as_str(), text.contains("team")), (tenant, is_filtered), "{text}");
    }
    for named in ["", "one|two"] {
        let reply = naming(by(&lab, "one team", READ), named).send();
        assert!(reply.status == 403 && reply.body.contains("name one"), "{reply:?}");
    }
    assert_eq!(lab.upstream.lines(), [""; 0]);
}

#[test]
fn a_claim_that_is_no_tenant_gives_none_and_not_the_default() {
    let lab = lab("default_tenant = 'shared'");
    let call = |org: Value, line| lab.call(line).bearer(&lab.signer.token(json!({ "roles": ["org"], "org": org })));
    let long = json!("a".repeat(151));
    let bad = [json!("a|b"), json!("*"), json!(".."), json!("a/b"), json!("a b"), json!("é"), json!("a\r\nx: y"), long];
    for org in bad.into_iter().chain([json!(null), json!(""), json!([]), json!({ "a": 1 }), json!(["a", {}])]) {
        for (line, named) in [(READ, ""), (READ, "a"), (READ, "shared"), ("GET /api/v1/status/buildinfo", "a")] {
            assert_eq!(arrives(&lab.upstream, naming(call(org.clone(), line), named)), None, "{org} {named}");
        }
    }
    assert_eq!(arrives(&lab.upstream, call(json!(["b", "x|y", "a"]), READ)).unwrap(), "a|b");
    for roles in ["viewer", "any"] {
        assert_eq!(arrives(&lab.upstream, by(&lab, roles, READ)).unwrap(), "shared");
    }
    assert_eq!(arrives(&lab.upstream, by(&lab, "viewer", READ).header(HEADER, "one")), None);
    assert_eq!(arrives(&lab.upstream, by(&lab, "one", READ).header(HEADER, "shared")), None);
}

#[test]
fn a_scope_grants_in_the_default_tenant_alone() {
    for (more, sent) in [("", None), ("default_tenant = 'shared'", Some("shared"))] {
        let lab = lab(more);
        let key = lab.key("--user job --scope metrics:read");
        assert_eq!(arrives(&lab.upstream, lab.call(READ).bearer(&key)).as_deref(), sent);
        assert_eq!(arrives(&lab.upstream, lab.call(READ).bearer(&key).header(HEADER, "one")), None);
    }
}

#[test]
fn shadow_mode_lends_no_tenant() {
    let lab = lab("mode = 'shadow'");
    assert_eq!(arrives(&lab.upstream, by(&lab, "two", WRITE)).unwrap(), "two");
    assert_eq!(arrives(&lab.upstream, by(&lab, "two", WRITE).header(HEADER, "one")), None);
    assert_eq!(arrives(&lab.upstream, by(&lab, "viewer", READ).header(HEADER, "one")), None);
    for unmapped in ["POST /ring", "GET /runtime_config"] {
        for named in ["", "two"] {
            assert_eq!(arrives(&lab.upstream, naming(by(&lab, "two", unmapped), named)), None, "{unmapped}");
            assert_eq!(arrives(&lab.upstream, naming(by(&lab, "any", unmapped), named)).unwrap(), named);
        }
    }
}

#[test]
fn a_further_role_never_moves_a_request_to_another_tenant() {
    let lab = lab("default_tenant = 'main'
        roles.main = { grant = 'metrics:write' }
        roles.any-team = { grant = 'metrics:write', tenant = '*', restrict = 'team=a' }");
    let sent = |roles, line, named| arrives(&lab.upstream, naming(by(&lab, roles, line), named));
    for roles in ["main one", "any-team one", "any one"] {
        let reply = by(&lab, roles, WRITE).send();
        assert!(reply.status == 403 && reply.body.contains("name it"), "{roles}: {reply:?}");
        assert_eq!(sent(roles, WRITE, "one").unwrap(), "one");
    }
    assert_eq!(sent("one", WRITE, "").unwrap(), "one");
    assert_eq!(sent("any two", WRITE, "").unwrap(), "main");
    assert_eq!(sent("any two", READ, "").unwrap(), "main|two");
}

#[test]
fn a_role_of_another_tenant_leaves_a_scope_its_own() {
    let lab = lab("default_tenant = 'main'
        roles.acme = { grant = 'metrics:write', tenant = 'acme', users = 'ship' }
        roles.part = { grant = 'metrics:read', tenant = ['main', 'acme'], restrict = 'team=a', users = 'ship' }");
    let key = lab.key("--user ship --scope metrics:write --scope metrics:read");
    let sent = |named| arrives(&lab.upstream, naming(lab.call(WRITE).bearer(&key), named));
    assert_eq!(["", "main", "acme", "one"].map(sent), [None, Some("main".into()), Some("acme".into()), None]);

    // A role that grants in part in the scope's tenant still takes its place.
    assert_eq!(lab.call(READ).bearer(&key).header(HEADER, "main").status(), 200);
    let seen = lab.upstream.only();
    assert!(format!("{} {}", seen.line, String::from_utf8_lossy(&seen.body)).contains("team"));
}

#[test]
fn a_role_that_replaces_the_default_role_does_not_draw_its_writes() {
    let lab = lab("default_role = 'main'\nroles.main = { grant = 'metrics:write', tenant = 'main' }");
    let sent = |roles, line, named| arrives(&lab.upstream, naming(by(&lab, roles, line), named));
    assert_eq!(sent("main", WRITE, "").unwrap(), "main");
    assert_eq!(sent("one", WRITE, ""), None);
    assert_eq!(sent("one", WRITE, "one").unwrap(), "one");
    assert_eq!(sent("one", READ, "").unwrap(), "one");
    // A key never had that role.
    assert_eq!(arrives(&lab.upstream, lab.call(WRITE).bearer(&lab.key("--user u --role one"))).unwrap(), "one");
}

#[test]
fn a_claim_that_gives_no_tenant_does_not_free_a_scope_from_a_restriction() {
    let role = "roles.t = { parent = 'viewer', tenant = ['$claim.org$', 'shared'], restrict = 'team=a' }";
    let lab = Lab::with(Mock::start(), &format!("{API}default_tenant = 'main'\n{role}"), |config| {
        listing_roles(config).replace("jwks_file", "scopes = 'grant'\njwks_file")
    });
    for (org, status) in [(json!("main"), 200), (json!(null), 403), (json!({}), 403), (json!("main|x"), 403)] {
        let token = lab.signer.token(json!({ "roles": ["t"], "scope": "metrics:read", "org": org }));
        assert_eq!(lab.call(READ).bearer(&token).header(HEADER, "main").status(), status, "{org}");
        assert!(lab.upstream.lines().iter().all(|line| line.contains("team")));
    }
}

#[test]
fn what_acts_in_all_tenants_is_refused_on_a_role_of_some() {
    let everywhere = "roles.w = { parent = 'viewer', tenant = '*', confine = 'team=b' }";
    for (key, value) in
        [("confine", "'team=a'"), ("also_confine", "{ n = { filter = 'team=a' } }"), ("unrestricted", "true")]
    {
        let limit = format!("{key} = {value}");
        let in_default = format!("default_tenant = 'main'\nroles.x = {{ parent = 'viewer', {limit} }}");
        for more in [
            format!("roles.x = {{ parent = 'viewer', tenant = 'a', {limit} }}"),
            format!("roles.x = {{ parent = 'viewer', tenant = '$claim.org$', {limit} }}"),
            format!("roles.x = {{ parent = 'two', {limit} }}"),
            format!("roles.p = {{ parent = 'viewer', {limit} }}\nroles.x = {{ parent = 'p', tenant = 'a' }}"),
            format!("{in_default}\n{everywhere}"),
            format!("{in_default}\nroles.w = {{ confine = 'team=b' }}"),
        ] {
            project(&more).assert_error(&["`x` holds in some tenants only", key, "`restrict`"]);
        }
        for more in [in_default, format!("roles.x = {{ parent = 'any', {limit} }}\n{everywhere}")] {
            assert_eq!(project(&more).errors(), [""; 0], "{more}");
        }
    }
}

#[test]
fn a_packs_admin_has_any_tenant_and_needs_none() {
    for pack in ["prometheus", "alertmanager", "victoriametrics"] {
        for (more, named) in [("", ""), ("tenant_header = 'X-Scope-OrgID'", "x")] {
            let lab = Lab::with(Mock::start(), &format!("pack = '{pack}'\n{more}"), listing_roles);
            let sent = arrives(&lab.upstream, naming(by(&lab, "admin", "GET /metrics"), named));
            assert_eq!(sent.unwrap(), named, "{pack}");
        }
    }
}

#[test]
fn a_look_up_goes_to_the_tenant_of_the_request() {
    let api = "tenant_header = 'X-Scope-OrgID'
        routes = [{ match = 'DELETE /items/{id}', require = 'write', restriction.lookup = '/items/{id}' }]
        roles.r = { grant = 'write', tenant = ['one', 'two'], restrict = 'team=a' }";
    let owner = |tenant: String| if tenant == "one" { "a" } else { "b" };
    let upstream = Mock::answering(move |seen| json_reply(200, &json!({ "team": owner(seen.header(HEADER)) })));
    let lab = Lab::with(upstream, api, listing_roles);
    for (tenant, status, seen) in [("one", 200, &["GET one", "DELETE one"][..]), ("two", 404, &["GET two"])] {
        assert_eq!(by(&lab, "r", "DELETE /items/1").header(HEADER, tenant).status(), status);
        let all = lab.upstream.take().into_iter().map(|seen| seen.line.replace("/items/1", &seen.header(HEADER)));
        assert_eq!(Vec::from_iter(all), seen);
    }
}

#[test]
fn a_stream_ends_when_one_of_its_tenants_is_lost() {
    let (feed, answer) = streamed("text/event-stream");
    let answer = Mutex::new(Some(answer));
    let api =
        format!("{}tenant_header = 'X-Scope-OrgID'\nroles.r = {{ grant = 'read', tenant = ['a', 'b'] }}", Lab::ROUTES);
    let lab = Lab::with(Mock::answering(move |_| answer.lock().unwrap().take().unwrap()), &api, listing_roles);
    let mut body = by(&lab, "r", "GET /alerts").open().into_body();
    lab.edit("['a', 'b']", "['a', 'b', 'c']");
    std::thread::sleep(std::time::Duration::from_millis(2500));
    feed.blocking_send(Ok("data: 1\n\n".into())).unwrap();
    assert!(RUNTIME.block_on(body.frame()).unwrap().is_ok());

    lab.edit("['a', 'b', 'c']", "['a', 'c']");
    assert_eq!(lab.record(|record| record["event"] == "access-denied")["message"], "an open stream was closed");
    assert!(RUNTIME.block_on(body.frame()).unwrap().is_err());
}

#[test]
fn records_name_the_tenants_and_replay_finds_a_change() {
    let reads =
        |config: String| listing_roles(config).replace("[audit]\n", "[audit]\ncategories = ['read', 'write']\n");
    let mut lab = Lab::with(Mock::start(), API, reads);
    let extra = |call: Call| {
        let extra = lab.record_of(&call.send())["extra"].take();
        json!([extra["decision"], extra["tenants"], extra["requested_tenants"]])
    };
    assert_eq!(extra(by(&lab, "both", READ)), json!(["allow", ["one", "two"], null]));
    assert_eq!(extra(by(&lab, "any", READ).header(HEADER, "x")), json!(["allow", ["x"], "x"]));
    assert_eq!(extra(by(&lab, "one", READ).header(HEADER, "two")), json!(["deny", null, "two"]));
    for tenant in ["one", "two", "two"] {
        assert_eq!(by(&lab, "both", WRITE).header(HEADER, tenant).status(), 200);
    }
    lab.process.signal("TERM");
    lab.gateway.process.exit_code();
    assert_eq!(lab.record(|record| record["extra"]["summary"] == true)["extra"]["tenants"], json!(["two"]));

    let replay = || lab.project.run(&["replay", "--json", "audit.jsonl"]).json().to_string();
    assert!(!replay().contains("\"change\""), "{}", replay());
    let config = lab.project.read("scopegate.toml");
    lab.project.write("scopegate.toml", config.replace("['one', 'two']", "['one', 'five']"));
    assert!(
        replay().contains("[one, two], now all objects of [five, one]") && replay().contains("now-denied"),
        "{}",
        replay()
    );
}

fn project(more: &str) -> Project {
    Project::new(&format!("[jwt.idp]\nissuer = 'https://idp.example'\naudience = 'm'\n[apis.a]\n{API}{more}"))
}

#[test]
fn who_lists_whoever_could_name_the_tenant() {
    let project = project("");
    let who = |args: &[&str]| -> Vec<String> {
        let rows = project.run(&[&["who", "--json"], args].concat()).json();
        let row =
            |row: &Value| format!("{} {}", row["name"].as_str().unwrap().rsplit(' ').next().unwrap(), row["tenants"]);
        rows.as_array().unwrap().iter().map(|one| row(one).replace('"', "")).collect()
    };
    let writers =
        ["admin [(any)]", "one [one]", "both [one,two]", "any [(any)]", "below-any [three]", "below-one [one]"];
    assert_eq!(who(&["POST", "/api/v1/write"]), writers);
    assert_eq!(who(&["--permission", "metrics:write"]), writers);
    assert_eq!(
        who(&["GET", "/api/v1/labels", "--tenant", "three"]),
        ["admin [three]", "org [three]", "any [three]", "below-any [three]"]
    );
}

#[test]
fn diff_shows_a_new_tenant_as_a_gain_and_convert_keeps_all() {
    let project = project("default_tenant = 'shared'");
    let config = project.read("scopegate.toml");
    let diff =
        |new: String| project.write("new.toml", new).run(&["diff", "--json", "scopegate.toml", "new.toml"]).json();
    let wider = diff(config.replace("tenant = 'one'", "tenant = ['one', 'five']"));
    let wider = wider.as_array().or(wider["differences"].as_array()).unwrap();
    assert!(wider.iter().all(|one| one["change"] == "gain"), "{wider:?}");
    assert!(wider.iter().any(|one| one["what"] == WRITE && one["after"].as_str().unwrap().contains("@tenant=five")));
    assert!(
        diff(config.replace("X-Scope-OrgID", "THANOS-TENANT")).to_string().contains("the header that names tenants")
    );

    let converted = project.run(&["convert", "--api", "a"]).ok();
    assert!(converted.contains("$claim.org$") && converted.contains("default_tenant"));
    assert!(!diff(converted).to_string().contains("\"change\""));
}

#[test]
fn a_policy_test_names_a_tenant_and_an_edit_keeps_it() {
    let project = project("");
    let test = |tenant, verdict| {
        format!("[[test]]\ncaller.roles = ['two']\ntenant = '{tenant}'\n{verdict} = ['{READ}', 'metrics:read']\n")
    };
    project.write("t.toml", test("two", "allow") + &test("one", "deny"));
    project.run(&["role", "set", "two", "--description", "edited"]).ok();
    project.run(&["test", "t.toml"]).ok();
    assert!(project.run(&["role", "show", "two"]).ok().contains("@tenant=two"));
    project.run(&["role", "set", "two", "--tenant", "one", "--tenant", "two"]).ok();
    assert_eq!(project.run(&["test", "t.toml"]).code, 1);
}

#[test]
fn a_tenant_that_would_limit_nothing_stops_the_load() {
    for (more, says) in [
        ("roles.x = { grant = 'metrics:read', tenant = 'a|b' }", "`a|b` is not a tenant"),
        ("roles.x = { grant = 'metrics:read', tenant = 'team-*' }", "is not a tenant"),
        ("roles.x = { grant = 'metrics:read', tenant = [] }", "names no tenant"),
        ("roles.x = { grant = 'metrics:read', tenant = ['a', '*'] }", "limit nothing"),
        ("roles.x = { users = 'jdoe', tenant = 'a' }", "binds only the grants of `x`"),
        ("roles.x = { parent = 'one', tenant = 'a' }", "binds only the grants of `x`"),
        (
            "roles.p = { grant = 'rules:read', restrict = '*' }
             roles.x = { parent = 'p', grant = 'metrics:read', tenant = 'a', restrict = 'team=a' }",
            "without that of `x`",
        ),
        ("secret_header = 'X_Scope_OrgID'", "names the tenant"),
        ("default_tenant = '*'", "is not a tenant"),
    ] {
        project(more).assert_error(&[says]);
    }
    assert_eq!(project("").errors(), [""; 0]);
    for (api, says) in [
        ("roles.x = { grant = 'read', tenant = 'a' }", "no `tenant_header`"),
        ("default_tenant = 'a'", "no `tenant_header`"),
        ("tenant_federation = true", "needs a `tenant_header`"),
        ("tenant_header = 'Authorization'", "not a header that can name a tenant"),
    ] {
        Project::new(&format!("[apis.a]\n{api}")).assert_error(&["scopegate.toml:2", says]);
    }
}

#[test]
fn the_layer_sets_the_header() {
    let project = project("roles.held = { parent = 'both', users = 'jdoe' }");
    let rules = Rules::load(project.path("scopegate.toml")).unwrap();
    assert!(!rules.allows("a", &Caller::new("jdoe"), "metrics:read", None));
    let service = ServiceBuilder::new().layer(GateLayer::new(rules, "a").unwrap()).service_fn(
        async |request: http::Request<()>| Ok::<_, Infallible>(http::Response::new(format!("{:?}", request.headers()))),
    );
    for (path, named, status, says) in [
        ("/api/v1/labels", "", 200, r#"{"x-scope-orgid": "one|two"}"#),
        ("/api/v1/labels", "two", 200, r#"{"x-scope-orgid": "two"}"#),
        ("/api/v1/labels", "three", 403, "names a tenant"),
        ("/-/healthy", "three", 200, "{}"),
    ] {
        let request = http::Request::get(path).header(HEADER, named).header("x_scope_orgid", "three");
        let request = request.extension(Caller::new("jdoe")).body(()).unwrap();
        let response = RUNTIME.block_on(service.clone().oneshot(request)).unwrap();
        assert!(response.status() == status && response.body().contains(says), "{response:?}");
    }
}

/// The manual's example with this API, in front of a mock, and a key of the groups of `acme` for each of its APIs.
fn example(apis: [&str; 2]) -> (Gateway, Mock, [String; 2]) {
    let page = Page::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/guides/tenants.md"));
    let (_, config) = page.blocks.iter().find(|(_, text)| text.contains(&format!("[apis.{}]", apis[0]))).unwrap();
    let upstream = Mock::start();
    let config = regex::Regex::new(r"http://[\w-]+:\d+").unwrap().replace_all(config, &upstream.url);
    let project = Project::new(&config.replace(":8080", ":0"));
    let keys = apis.map(|api| {
        project
            .run(&["key", "create", "--user", "jdoe", "--group", "acme", "--group", "acme-agents", "--api", api])
            .ok()
    });
    (Gateway::start(project), upstream, keys)
}

/// The paths of Prometheus's API with data that a viewer reaches, each in the tenant `acme`.
fn reached(gateway: &Gateway, upstream: &Mock, key: &str, prefix: &str, header: &str) -> Vec<String> {
    let mut paths = Vec::new();
    for row in routes("prometheus").iter().filter(|row| row["method"] == "GET") {
        gateway.call(&row["request"].replacen(' ', &format!(" {prefix}"), 1)).bearer(key).send();
        for seen in upstream.take().iter().filter(|seen| !seen.header("x-forwarded-user").is_empty()) {
            assert_eq!(seen.header(header), "acme", "{}", seen.line);
            paths.extend(seen.line.strip_prefix(&format!("GET {prefix}/api/v1/")).map(String::from));
        }
    }
    let has_no_data =
        regex::Regex::new("^(format_|parse_|status/(build|runtime|wal)|features|openapi|notifications)").unwrap();
    paths.retain(|path| !has_no_data.is_match(path));
    paths.sort();
    paths
}

#[test]
fn the_example_for_mimir() {
    let (gateway, upstream, [reader, sender]) = example(["mimir", "mimir-push"]);
    let paths = "alerts label/team/values labels metadata query query_exemplars query_range rules series";
    assert_eq!(reached(&gateway, &upstream, &reader, "/prometheus", HEADER).join(" "), paths);
    assert_eq!(gateway.call("POST /api/v1/push").bearer(&sender).status(), 200);
    let seen = upstream.only();
    assert_eq!([seen.header(HEADER), seen.line], ["acme", "POST /api/v1/push"]);

    // Without the prefix, this is Alertmanager's configuration.
    for line in ["GET /api/v1/alerts", "POST /api/v1/alerts", "GET /prometheus/../api/v1/alerts", "GET /config"] {
        assert!([&reader, &sender].iter().all(|key| gateway.call(line).bearer(key).status() >= 400), "{line}");
    }
    assert_eq!(gateway.call("POST /api/v1/push").bearer(&sender).header(HEADER, "globex").status(), 403);
    assert_eq!(upstream.lines(), [""; 0]);
}

#[test]
fn the_example_for_thanos() {
    let (gateway, upstream, [reader, sender]) = example(["thanos", "thanos-receive"]);
    let paths = "label/team/values labels query query_range series";
    assert_eq!(reached(&gateway, &upstream, &reader, "", "thanos-tenant").join(" "), paths);
    assert_eq!(gateway.call("POST /receive/api/v1/receive").bearer(&sender).header(HEADER, "x").status(), 200);
    let seen = upstream.only();
    assert_eq!([seen.header("thanos-tenant"), seen.line], ["acme", "POST /api/v1/receive"]);

    gateway.edit("tenant = \"acme\"", "tenant = [\"acme\", \"globex\"]");
    let read = |named| gateway.call(READ).bearer(&reader).header("thanos-tenant", named).status();
    assert_eq!(["", "acme|globex", "initech", "globex"].map(read), [403, 403, 403, 200]);
    assert_eq!(upstream.only().header("thanos-tenant"), "globex");
}

#[test]
fn loki_works_from_init_and_only_its_admin_chooses_a_tenant() {
    let (upstream, project) = (Mock::start(), Project::empty());
    let admin = project.run(&["init", "--pack", "loki", "--upstream", &upstream.url, "--listen", "127.0.0.1:0"]).ok();
    let acme = "[apis.loki.roles.acme]\nparent = 'admin'\ntenant = ['acme', 'acme-dev']";
    project.write("scopegate.toml", project.read("scopegate.toml") + acme);
    let [viewer, sender, acme] =
        ["viewer", "sender", "acme"].map(|role| project.run(&["key", "create", "--user", role, "--role", role]).ok());
    let (gateway, labels, push) = (Gateway::start(project), "GET /loki/api/v1/labels", "POST /loki/api/v1/push");
    for (key, line, named, sent) in [
        (&viewer, labels, "", Some("fake")),
        (&viewer, labels, "acme", None),
        (&sender, push, "", Some("fake")),
        (&admin, push, "", Some("fake")),
        (&admin, labels, "acme", Some("acme")),
        (&admin, "GET /config", "", Some("")),
        (&acme, labels, "", Some("acme|acme-dev")),
        (&acme, labels, "fake", None),
        (&acme, "GET /loki/api/v1/tail", "", None),
        (&acme, "GET /loki/api/v1/tail", "acme", Some("acme")),
        (&acme, "GET /config", "acme", None),
    ] {
        assert_eq!(
            arrives(&upstream, naming(gateway.call(line).bearer(key), named)).as_deref(),
            sent,
            "{line} {named}"
        );
    }
}
