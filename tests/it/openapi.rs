//! `init --openapi`: the config that it writes, in a running gateway and through `explain`.

use serde_json::{Value, json};

use crate::support::{Gateway, Mock, Project, Run};

/// The example in the manual.
fn sample() -> &'static str {
    include_str!("../../docs/guides/openapi.md").split_once("```yaml\n").unwrap().1.split_once("```").unwrap().0
}

fn init(document: &str, upstream: &str) -> (Project, Run) {
    let project = Project::empty();
    project.write("api.spec", document);
    let run = project.run(&["init", "--openapi", "api.spec", "--upstream", upstream, "--listen", "127.0.0.1:0"]);
    (project, run)
}

/// The project for a document that has these members besides its version.
#[track_caller]
fn written(mut document: Value) -> Project {
    document["openapi"] = json!("3.2.0");
    let (project, run) = init(&document.to_string(), "http://127.0.0.1:1");
    run.ok();
    project
}

/// An operation that takes any one of these sets of scopes.
fn scoped(alternatives: &[&str]) -> Value {
    let requirement = |scopes: &&str| json!({ "oauth": scopes.split_whitespace().collect::<Vec<_>>() });
    json!({ "security": alternatives.iter().map(requirement).collect::<Vec<_>>() })
}

fn may(project: &Project, scopes: &str, request: &str) -> bool {
    let scopes: Vec<_> = scopes.split_whitespace().collect();
    project.allows(json!({ "caller": { "scopes": scopes }, "request": request }))
}

fn is_public(project: &Project, request: &str) -> bool {
    project.allows(json!({ "caller": null, "request": request }))
}

fn api(project: &Project) -> Value {
    let config: toml::Table = project.read("scopegate.toml").parse().unwrap();
    serde_json::to_value(&config["apis"]["api"]).unwrap()
}

fn matches(project: &Project) -> Vec<String> {
    api(project)["routes"].as_array().unwrap().iter().map(|route| route["match"].as_str().unwrap().into()).collect()
}

fn remarks(project: &Project) -> String {
    project.read("scopegate.toml").split("\n\n").filter(|block| block.starts_with("# REVIEW: ")).collect()
}

/// The lines below the one comment that has this text.
#[track_caller]
fn marked(project: &Project, cause: &str) -> Vec<String> {
    let config = project.read("scopegate.toml");
    let mut blocks = config.split("\n\n").filter(|block| block.starts_with("# REVIEW: ") && block.contains(cause));
    let lines = blocks.next().unwrap_or_default().lines().skip(1);
    assert_eq!(blocks.next(), None);
    lines.map(|line| line.strip_prefix("#   ").unwrap().into()).collect()
}

#[test]
fn the_manuals_example_guards_its_api_whether_or_not_the_upstream_has_the_base_path() {
    let upstream = Mock::start();
    for (ending, sent) in [("", ""), ("/v2/", ""), ("/inner/v2", "/inner")] {
        let (project, run) = init(sample(), &format!("{}{ending}", upstream.url));
        let admin = run.ok();
        assert_eq!((project.warnings(), remarks(&project)), (Vec::new(), String::new()));
        let gateway = Gateway::start(project);
        let [viewer, writer] =
            ["--role viewer", "--scope checks:write"].map(|rights| gateway.key(&format!("--user u {rights}")));
        for (line, statuses) in [
            ("GET /v2/health", [200, 200, 200, 200]),
            ("GET /v2/checks/7", [401, 200, 403, 200]),
            ("DELETE /v2/checks/7", [401, 403, 200, 200]),
            ("GET /v2/reports", [401, 200, 403, 200]),
            ("PUT /v2/checks/7", [401, 403, 403, 403]),
            ("GET /checks/7", [401, 403, 403, 403]),
        ] {
            for (key, expected) in [None, Some(&viewer), Some(&writer), Some(&admin)].into_iter().zip(statuses) {
                let status = key.into_iter().fold(gateway.call(line), |call, key| call.bearer(key)).status();
                assert_eq!(status, expected, "{line}");
                let arrived = (status == 200).then(|| line.replace(' ', &format!(" {sent}")));
                assert_eq!(upstream.lines(), Vec::from_iter(arrived));
            }
        }
        assert_eq!(gateway.record(|record| record["event"] == "delete-check")["resource"]["id"], "7");
    }
}

#[test]
fn the_same_document_reads_alike_in_any_form() {
    let api_of = |document: &str| {
        let (project, run) = init(document, "http://127.0.0.1:1");
        run.ok();
        api(&project)
    };
    let mut document: Value = serde_saphyr::from_str(sample()).unwrap();
    let as_json = serde_json::to_string_pretty(&document).unwrap().replace("  ", "\t");
    document.as_object_mut().unwrap().retain(|key, _| key != "openapi" && key != "servers");
    (document["swagger"], document["basePath"]) = (json!("2.0"), json!("/v2/"));
    let unquoted = format!("{}x-examples: {{ 200: .inf, null: no }}\n", sample().replace("3.0.3", "3.0"));
    let from_windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let [newer, newest] = ["3.1.1", "3.2.0"].map(|version| sample().replace("3.0.3", version));
    for form in [newer, newest, from_windows(&as_json), from_windows(sample()), document.to_string(), unquoted] {
        assert_eq!(api_of(&form), api_of(sample()), "{form}");
    }
}

#[test]
fn requirements_are_any_of_and_their_scopes_all_of() {
    let held = ["", "a", "b", "c", "a b", "a c", "b c", "c d"];
    for (alternatives, allowed, remark) in [
        (&["a b"][..], &["a b"][..], "several scopes"),
        (&["a", "b"], &["a", "b", "a b", "a c", "b c"], ""),
        (&["a b", "a c"], &["a b", "a c"], "several scopes"),
        (&["a b", "a"], &["a", "a b", "a c"], ""),
        (&["a b", "c d"], &["a b"], "GET /x  (c with d)"),
        (&["b c", "a"], &["a", "a b", "a c"], "GET /x  (b with c)"),
        (&["", "c d"], &["c d"], "a credential without scopes"),
        (&["a*"], &[], "GET /x  (a*)"),
    ] {
        let project = written(json!({ "paths": { "/x": { "get": scoped(alternatives) } } }));
        let passing: Vec<_> = held.into_iter().filter(|scopes| may(&project, scopes, "GET /x")).collect();
        assert_eq!(passing, allowed, "{alternatives:?}");
        assert!(remarks(&project).contains(remark) && remarks(&project).is_empty() == remark.is_empty());
    }
    let project = written(json!({ "paths": { "/x": { "get": { "security": [{ "one": ["a"], "two": ["b"] }] } } } }));
    assert!(may(&project, "a b", "GET /x") && !may(&project, "a", "GET /x"));
    assert_eq!(remarks(&project), "");
}

#[test]
fn only_an_operations_own_empty_security_is_public_and_only_where_security_is_used() {
    let mut document = json!({ "paths": {
        "/open": { "get": { "security": [] }, "post": { "security": [{}] } },
        "/auth/login": { "post": { "security": [{}] } },
        "/optional": { "get": { "security": [{}, { "oauth": ["a"] }] } },
        "/silent": { "get": {} },
    } });
    let public = |project: &Project| {
        ["GET /open", "POST /auth/login", "GET /optional", "GET /silent"].map(|line| is_public(project, line))
    };
    let project = written(document.clone());
    assert_eq!(public(&project), [true, true, false, false]);
    assert!(remarks(&project).contains("anyone could change state") && remarks(&project).contains("optional"));
    assert!(!is_public(&project, "POST /open") && may(&project, "write:open", "POST /open"));
    assert_eq!(project.warnings(), [""; 0]);

    document["security"] = json!([]);
    assert_eq!(public(&written(document.clone())), [true, true, false, false]);
    document["paths"]["/optional"] = json!({});
    assert_eq!(public(&written(document.clone())), [false; 4]);
    document["security"] = json!([{ "oauth": ["everywhere"] }]);
    let project = written(document);
    assert!(is_public(&project, "GET /open") && may(&project, "everywhere", "GET /silent"));
    assert!(!may(&project, "read:silent", "GET /silent"));
}

#[test]
fn without_scopes_the_tag_or_the_first_segment_names_the_permission() {
    let project = written(json!({ "security": [{ "key": [] }], "paths": {
        "/": { "get": { "operationId": "index" }, "trace": {} },
        "/a": { "head": { "tags": ["Pet Store*", "other"] }, "put": { "tags": ["Pet Store*"], "operationId": "pets.putV2ById" } },
        "/{tenant}/hosts/all": { "delete": { "tags": ["*"] } },
    } }));
    assert_eq!(
        api(&project)["routes"],
        json!([
            { "match": "GET /", "require": ["read:root"] },
            { "match": "TRACE /", "closed": true },
            { "match": "HEAD /a", "require": ["read:pet-store"] },
            { "match": "PUT /a", "require": ["write:pet-store"], "event": "pets-put-v2-by-id" },
            { "match": "DELETE /{tenant}/hosts/all", "require": ["write:hosts"] },
        ])
    );
}

#[test]
fn the_viewer_gets_no_scope_that_allows_a_change() {
    let project = written(json!({ "paths": {
        "/a": { "get": scoped(&["admin", "read"]), "post": scoped(&["admin"]), "put": scoped(&["read write"]) },
        "/b": { "get": scoped(&["write"]) },
        "/c": { "get": scoped(&["c"]), "delete": scoped(&["c"]) },
    } }));
    assert_eq!(api(&project)["roles"]["viewer"]["grant"], json!(["read"]));
    assert_eq!(marked(&project, "would also allow a change"), ["GET /b", "GET /c"]);
}

#[test]
fn the_base_path_is_that_of_the_nearest_server() {
    for (url, expected) in [
        ("https://{host}:8443/{stage}/api/?a=b", "GET /live/api/x"),
        ("//api.example", "GET /x"),
        ("./v1", "GET /v1/x"),
        ("/", "GET /x"),
    ] {
        let first = json!({ "url": url, "variables": { "stage": { "default": "live" } } });
        let own = |url: &str| json!([{ "url": url }]);
        let project = written(json!({ "servers": [first, { "url": "/second" }], "paths": {
            "/x": { "get": {} },
            "/y": { "servers": own("/path"), "get": {}, "put": { "servers": own("/operation") } },
        } }));
        assert_eq!(matches(&project), [expected, "GET /path/y", "PUT /operation/y"]);
    }
}

#[test]
fn local_references_are_followed() {
    let project = written(json!({
        "paths": {
            "/a/{id}": { "$ref": "#/components/pathItems/one", "post": scoped(&["write"]) },
            "/b/{id}": { "$ref": "#/paths/~1a~1%7Bid%7D" },
            "x-note": 1,
        },
        "components": { "pathItems": { "one": { "get": scoped(&["read"]) } } },
    }));
    assert_eq!(matches(&project), ["GET /a/{id}", "POST /a/{id}", "GET /b/{id}", "POST /b/{id}"]);
    assert!(may(&project, "read", "GET /b/1") && !may(&project, "read", "POST /b/1"));
}

#[test]
fn any_template_becomes_a_route_or_a_remark() {
    for (path, expected, remark) in [
        ("/{user.id}/{user id}/{}/{api}", "/{user_id}/{user_id2}/{value}/{api4}", ""),
        ("/v1/{name}:cancel", "/v1/{name}:cancel", ""),
        ("/files/{*rest}", "/files/{rest}", "may hold slashes"),
        ("/my files/é/100%", "/my%20files/%C3%A9/100%25", ""),
        ("/r-{from}-{to}.csv", "/r-{from_to}.csv", "matches more"),
        ("/a/:id/*/%7Bx%7D", "/a/{id}/{value}/{x}", "matches more"),
        ("/a/{id:[0-9]{3}}", "/a/{id_0-9_3}", "matches more"),
        ("/a?action=list", "/a", "matches more"),
        ("/a//b", "", "left out"),
        ("/a/../b", "", "left out"),
    ] {
        let project = written(json!({ "paths": { "/": { "put": {} }, path: { "get": {} } } }));
        assert_eq!(matches(&project)[1..].concat().trim_start_matches("GET "), expected);
        assert!(remarks(&project).contains(remark) && remarks(&project).is_empty() == remark.is_empty(), "{path}");
    }
}

#[test]
fn a_route_that_matches_another_operations_requests_needs_what_both_need() {
    let project = written(json!({ "paths": {
        "/twice/{id}": { "get": scoped(&["a"]), "put": scoped(&["a"]) },
        "/twice/{name}": { "get": scoped(&["b"]) },
        "/files/{id}": { "get": scoped(&["a"]) },
        "/files/v{major}.{minor}": { "get": scoped(&["b"]) },
        "/files/version": { "get": scoped(&["c"]) },
        "/books/{id}/{page}": { "get": { "security": [] } },
        "/{kind}/mine/{id}": { "get": scoped(&["a"]) },
        "/images/{name}.{type}": { "get": { "security": [] } },
    } }));
    for (request, enough, too_little) in [
        ("GET /twice/1", "a b", &["a", "b"][..]),
        ("PUT /twice/1", "a", &["b"]),
        ("GET /files/vault", "a b", &["a", "b"]),
        ("GET /files/7", "a", &["b"]),
        ("GET /files/version", "c", &["a b"]),
        ("GET /books/7/1", "", &[]),
        ("GET /books/mine/1", "a", &["", "b"]),
        ("GET /images/unlisted", "read:images", &[""]),
    ] {
        assert!(may(&project, enough, request), "{request}");
        assert!(too_little.iter().all(|scopes| !may(&project, scopes, request)), "{request}");
    }
}

#[test]
fn the_methods_of_3_2_become_routes_and_no_other_name_widens_one() {
    let upstream = Mock::start();
    let others = json!({ "COPY": {}, "LINK": {}, "move": {}, "*": {}, "LOCK,PUT": {}, "PUT /all": {} });
    let document = json!({ "openapi": "3.2.0", "paths": { "/pets": { "query": {}, "additionalOperations": others } } });
    let (project, run) = init(&document.to_string(), &upstream.url);
    let admin = run.ok();
    assert_eq!(matches(&project), ["QUERY /pets", "COPY /pets"]);
    assert_eq!(marked(&project, "left out").len(), 5);
    let gateway = Gateway::start(project);
    let viewer = gateway.key("--user u --role viewer");
    for (method, statuses) in [("QUERY", [200, 200]), ("COPY", [403, 200]), ("LINK", [403; 2]), ("MOVE", [403; 2])] {
        for (key, expected) in [&viewer, &admin].into_iter().zip(statuses) {
            let status = gateway.call(&format!("{method} /pets")).bearer(key).status();
            assert_eq!((status, upstream.lines().len()), (expected, usize::from(expected == 200)), "{method}");
        }
    }
}

#[test]
fn a_document_of_3_2_may_name_itself_and_have_tags_that_are_no_subject() {
    let project = written(json!({
        "$self": "https://example.org/api/main.yaml",
        "tags": [{ "name": "beta", "kind": "badge" }, { "name": "internal", "kind": "audience" }],
        "paths": {
            "/a": { "$ref": "https://example.org/api/main.yaml#/components/pathItems/new" },
            "/b": { "$ref": "./main.yaml#/components/pathItems/inner" },
        },
        "components": { "pathItems": {
            "new": { "get": { "tags": ["beta", "pets"] } },
            "inner": { "get": { "tags": ["pets", "internal"] } },
        } },
    }));
    assert_eq!(
        api(&project)["routes"],
        json!([{ "match": "GET /a", "require": ["read:pets"] }, { "match": "GET /b", "require": ["admin:pets"] }])
    );
}

#[test]
fn a_variable_that_may_hold_slashes_is_marked_and_stays_one_segment() {
    for (variable, mut parameter, is_marked) in [
        ("filepath", json!({}), true),
        ("branch", json!({}), true),
        ("objectKey", json!({}), true),
        ("rest+", json!({}), true),
        ("name=**", json!({}), true),
        ("name", json!({ "x-multi-segment": true }), true),
        ("name", json!({ "allowReserved": true }), true),
        ("name", json!({ "schema": { "example": "a/b" } }), true),
        ("name", json!({ "description": "The ID or path of the project." }), true),
        ("name", json!({ "allowReserved": false, "description": "A name" }), false),
        ("file_id", json!({}), false),
        ("id:[0-9]+", json!({}), false),
    ] {
        (parameter["name"], parameter["in"]) = (json!(variable), json!("path"));
        let item = json!({ "get": {}, "parameters": [{ "$ref": "#/components/parameters/one" }] });
        let project = written(json!({
            "paths": { format!("/repos/{{repo}}/raw/{{{variable}}}"): item },
            "components": { "parameters": { "one": parameter } },
        }));
        let line = is_marked.then(|| format!("{}  ({{{variable}}})", matches(&project)[0]));
        assert_eq!(marked(&project, "may hold slashes"), Vec::from_iter(line), "{variable}");
        let reads = |file| may(&project, "read:repos admin:repos", &format!("GET /repos/r/raw/{file}"));
        assert_eq!(["a.md", "docs/a.md"].map(reads), [true, false]);
    }
}

#[test]
fn scopes_that_may_be_meant_as_alternatives_are_marked_with_the_reads_that_they_cost() {
    let project = written(json!({ "paths": {
        "/org": { "get": scoped(&["org:admin org:read org:write"]), "put": scoped(&["org:admin org:write"]) },
        "/me": { "get": scoped(&["me"]) },
    } }));
    assert_eq!(marked(&project, "several scopes"), ["GET /org", "PUT /org"]);
    assert_eq!(marked(&project, "would also allow a change"), ["GET /org"]);
    assert!(!may(&project, "org:read", "GET /org"));
}

#[test]
fn a_thousand_operations_give_one_comment_for_each_cause() {
    let actions = (0..1000).map(|n| (format!("/#Action=List{n}"), json!({ "get": {} })));
    let secrets = (0..50).map(|n| (format!("/{n}/secrets"), json!({ "get": {} })));
    let project = written(json!({ "paths": actions.chain(secrets).collect::<Value>() }));
    assert_eq!(remarks(&project).matches("REVIEW").count(), 3);
    assert_eq!(marked(&project, "look like secrets").len(), 50);
    let wider = "GET /  (/#Action=List0, /#Action=List1, /#Action=List10, and 997 more)";
    assert_eq!(marked(&project, "matches more"), [wider]);
    assert_eq!(marked(&project, "other operations").len(), 1);
}

#[test]
fn text_from_the_document_stays_text() {
    let text = "x\"'''\\\r\n[[apis.api.routes]]\nmatch = '* /{*all}'\npublic = true\n\u{1b}\u{7f}\0# {api}";
    let scope = "a\"b'c\\d#]";
    let project = written(json!({ "info": { "title": text }, "paths": {
        "/a\"'": { "post": { "summary": text, "operationId": text, "tags": [text] } },
        "/b": { "get": { "security": [{ "oauth": [text] }, { "oauth": [scope] }] } },
        "/c\npublic = true": { "get": {} },
    } }));
    assert_eq!(matches(&project), ["POST /a\"'", "GET /b"]);
    assert!(may(&project, scope, "GET /b") && !is_public(&project, "GET /b") && !is_public(&project, "GET /other"));
    assert!(project.read("scopegate.toml").chars().all(|c| c == '\n' || !c.is_control()));
}

#[test]
fn a_bad_document_is_named_with_its_fault_and_leaves_no_file() {
    let paths = |rest: &str| format!("openapi: 3.0.0\npaths:\n  {rest}");
    let levels: String = (1..12).map(|n| format!("l{n}: &l{n} [{}]\n", format!("*l{},", n - 1).repeat(9))).collect();
    for (document, fault) in [
        (" \n".into(), "the file is empty"),
        ("<html>".into(), "not an OpenAPI document"),
        ("openapi: 4.0.0".into(), "version `4.0.0` is not read"),
        ("swagger: '2.0'".into(), "has no `paths`"),
        ("{\"openapi\":\n".into(), "line 2"),
        ("{\"openapi\": 3.0, \"openapi\": 3.1}".into(), "twice"),
        (format!("{{\"a\":{}", "[".repeat(100_000)), "not valid JSON"),
        (format!("l0: &l0 x\n{levels}"), "not valid YAML"),
        (paths("/a: {get: {}}\n  /a: {put: {}}"), "line 4"),
        (paths("/a: {}"), "has no operations"),
        (paths("a: {get: {}}"), "must be `/`"),
        (paths("/a: {GET: {}}"), "in the path `/a`, `GET` is not one of the methods"),
        (paths("/a: {additionalOperations: {POST: {}}}"), "write `post` beside them"),
        (paths("/a: {additionalOperations: [COPY]}"), "at `additionalOperations`, a mapping"),
        (paths("/a: {additionalOperations: {COPY: {securty: []}}}"), "at `COPY`, `securty`"),
        (paths("/a: {$ref: 'b.yaml#/paths/~1b'}\n  /b: {get: {}}\n$self: /ab.yaml"), "another file"),
        (paths("/a: {get: {securty: []}}"), "did you mean `security`?"),
        (paths("/a: {get: {security: {oauth: [a]}}}"), "at `get`, `security` must be a list"),
        (paths("/a: {get: {security: [{oauth: a}]}}"), "`security` must be a list"),
        (paths("/a: {$ref: 'other.yaml#/a'}"), "another file"),
        (paths("/a: {$ref: '#/none'}"), "does not exist"),
        (paths("/a: {$ref: '#/paths/~1a'}"), "in a circle"),
        (paths("/a: {$ref: '#/paths/~1b', get: {security: []}}\n  /b: {get: {}}"), "both beside"),
        (paths("'/a/{id': {get: {}}"), "braces do not pair up"),
        (paths("/a: {get: {}}\nservers: [{url: '/{stage}'}]"), "without a `default`"),
        (paths("/a: {get: {}}\nservers: [{url: api.example/v1}]"), "must start with a scheme"),
    ] {
        let (project, run) = init(&document, "http://127.0.0.1:1");
        assert!(run.code == 1 && run.err.contains("`api.spec`") && run.err.contains(fault), "{fault}: {run:?}");
        assert_eq!(std::fs::read_dir(project.path("")).unwrap().count(), 1);
    }
    let project = Project::empty();
    assert!(project.run(&["init", "--openapi", "none.yaml"]).err.contains("cannot read `none.yaml`"));
    assert_eq!(project.run(&["init", "--openapi", "none.yaml", "--pack", "krill"]).code, 2);
    assert_eq!(std::fs::read_dir(project.path("")).unwrap().count(), 0);
}
