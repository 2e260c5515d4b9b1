//! What `init` writes, and the samples.

use serde_json::json;

use super::PACKS;
use crate::docs::pages;
use crate::support::{Gateway, Mock, Project, Run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[track_caller]
fn assert_strict(project: &Project, flags: &[&str]) {
    let mut command = project.command(&[&["check", "--strict"], flags].concat());
    let path = flags.last().map_or_else(|| project.path("scopegate.toml"), Into::into);
    let config = std::fs::read_to_string(path).unwrap();
    for name in config.split("env = \"").skip(1).filter_map(|rest| rest.split('"').next()) {
        command.env(name, "a-secret-of-at-least-thirty-two-bytes");
    }
    command.env("AUDIT_URL", "https://logs.example/in");
    let run = Run::of(command, "");
    assert_eq!(run.code, 0, "{config}\n{}", run.err);
}

fn from_document(paths: serde_json::Value, upstream: &Mock) -> (Project, String) {
    let project = Project::empty();
    project.write("api.json", json!({ "openapi": "3.0.3", "paths": paths }).to_string());
    let flags = ["init", "--openapi", "api.json", "--upstream", &upstream.url, "--listen", "127.0.0.1:0"];
    let admin = project.run(&flags).ok();
    assert_strict(&project, &[]);
    (project, admin)
}

#[test]
fn every_pack_gives_a_config_that_passes_a_strict_check() {
    for pack in PACKS {
        let project = Project::empty();
        project.run(&["init", "--pack", pack]).ok();
        assert_strict(&project, &[]);
        assert!(!project.read("scopegate.toml").contains("\nsame_users"));
    }
}

#[test]
fn so_does_every_import() {
    let role =
        "name: r\ndescription: d\npermission_grants: [{ resource_uid: 'pack:p', permission_types: [action_execute] }]";
    let nested = "acl_page: a\nGroup \"g\" {\nacl_page: b\n}";
    for (flags, files) in [
        ("alerta --import f", &[("f", "AUTH_REQUIRED = True\nADMIN_USERS = ['ann@example.org']")][..]),
        ("argus --import f", &[("f", "acl_user: web\nGroup \"g\" {\n}")]),
        ("argus --import f --import-version 5", &[("f", nested)]),
        (
            "icinga2 --import f",
            &[("f", "[ops]\nusers = ann\npermissions = module/monitoring\nrefusals = monitoring/command/*")],
        ),
        (
            "krill --import f",
            &[("f", "admin_token = 'token'\nauth_type = 'config-file'\nauth_users.ann.role = 'readwrite'")],
        ),
        ("stackstorm --import f", &[("f/roles/r.yaml", role), ("f/assignments/u.yaml", "username: u\nroles: [r]")]),
    ] {
        let project = Project::empty();
        files.iter().for_each(|(name, text)| _ = project.write(name, text));
        project.run(&["init", "--pack"].into_iter().chain(flags.split(' ')).collect::<Vec<_>>()).ok();
        assert_strict(&project, &[]);
    }
    let run = Project::empty().write("f", nested).run(&["init", "--pack", "argus", "--import", "f"]);
    assert!(run.code == 1 && run.err.contains("`--import-version`"), "{run:?}");
}

#[test]
fn so_do_the_samples() {
    for name in ["alerta", "two-apis"] {
        assert_strict(&Project::empty(), &["--config", &format!("{ROOT}/config/{name}.toml")]);
    }
}

#[test]
fn so_do_the_examples_of_the_manual() {
    for page in pages() {
        // These draw a warning on purpose: shadow mode, an ended assignment, and a pod's config outside the pod.
        let warns = |text: &str| {
            text.contains("\"shadow\"")
                || text.contains("until = \"2025-")
                || (text.contains("[token_review") && !text.contains("url"))
        };
        for (_, config) in page.blocks.iter().filter(|(language, text)| language == "toml" && !warns(text)) {
            let project = Project::new(config);
            project.write("roles.ini", "[ops]\nusers = ann\npermissions = module/monitoring");
            project.write("krill.conf", "admin_token = 'token'\nauth_type = 'config-file'\nauth_roles = {}");
            project.write("rbac/assignments/u.yaml", "username: u\nroles: [observer]");
            project.write("config", "acl_user: staff").write("users", "ann x Top staff root");
            project.write("config.v5", "acl_page: staff").write("users.v5", r#"{"ann": {"Groups": "staff root"}}"#);
            project
                .write("alertad.conf", "AUTH_REQUIRED = True\nCUSTOMER_VIEWS = True")
                .write("perms.json", "[]")
                .write("customers.json", "[]");
            assert_strict(&project, &[]);
        }
    }
}

#[test]
fn the_viewer_of_a_document_gets_no_shell_secret_or_administration() {
    let upstream = Mock::start();
    let lines = [
        "/boxes/{id}",
        "/boxes/{id}/exec",
        "/backup/kv",
        "/admin/tokens",
        "/boxes/{id}/apiKeys",
        "/boxes/{id}/live",
        "/SSHKeys",
        "/accesstokens",
        "/secretstore",
        "/boxes/{id}/run",
        "/boxes/{id}/stop",
    ];
    for operation in [json!({}), json!({ "security": [{ "oauth": ["read"] }] })] {
        let mut paths: serde_json::Value = lines.iter().map(|path| (*path, json!({ "get": operation }))).collect();
        paths["/boxes/{id}/live"]["get"]["responses"] = json!({ "101": {} });
        let (project, admin) = from_document(paths, &upstream);
        let config = project.read("scopegate.toml");
        let marked = config.split("\n\n").filter(|block| block.starts_with("# REVIEW: these look like"));
        assert_eq!(marked.flat_map(|block| block.lines().skip(1)).count(), 10);
        let gateway = Gateway::start(project);
        let viewer = gateway.key("--user u --role viewer");
        for path in lines {
            let line = format!("GET {}", path.replace("{id}", "1"));
            let is_plain = path == "/boxes/{id}";
            assert_eq!(gateway.call(&line).bearer(&viewer).status(), if is_plain { 200 } else { 403 }, "{line}");
            assert_eq!(upstream.lines().len(), usize::from(is_plain));
            assert_eq!((gateway.call(&line).bearer(&admin).status(), upstream.lines()), (200, vec![line]));
        }
    }
}

#[test]
fn an_upgrade_needs_more_than_read() {
    let upstream = Mock::start();
    let generic = Project::empty();
    let key = generic.run(&["init", "--upstream", &upstream.url, "--listen", "127.0.0.1:0"]).ok();
    assert_strict(&generic, &[]);
    for (project, admin) in [from_document(json!({ "/boxes": { "get": {} } }), &upstream), (generic, key)] {
        let gateway = Gateway::start(project);
        let viewer = gateway.key("--user u --role viewer");
        let upgrade =
            |key| gateway.call("GET /boxes").bearer(key).header("connection", "upgrade").header("upgrade", "websocket");
        assert_eq!((upgrade(&viewer).status(), upstream.lines().len()), (403, 0));
        assert_eq!((upgrade(&admin).status(), upstream.only().header("upgrade")), (200, "websocket".into()));
        assert_eq!((gateway.call("GET /boxes").bearer(&viewer).status(), upstream.lines().len()), (200, 1));
    }
}
