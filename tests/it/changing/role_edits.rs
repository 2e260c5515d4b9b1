//! `role set`, `remove`, `assign` and `unassign`.

use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::json;

use super::{columns, run};
use crate::support::{Lab, Project};

const CONFIG: &str = r#"# The gateway of the NOC.
[apis.alerts]
pack   = "alerta"   # aligned

# Who is on call.
[apis.alerts.roles.oncall]
users = [
  "ann",  # days
  "bob",  # nights
]
grant = ["read"] # for now
# Lifted when the audit is over.
refuse = "delete:alerts"

# ---- Other teams ----

# Reads only.
[apis.alerts.roles.viewer]
grant = 'read'

# The end.
"#;

/// The config after a command that must succeed.
#[track_caller]
fn edited(config: &str, command: &str) -> String {
    let project = Project::new(config);
    run(&project, &format!("role {command}")).ok();
    project.read("scopegate.toml")
}

#[test]
fn an_edit_changes_its_own_part_and_no_other_byte() {
    for (command, from, to) in [
        ("assign oncall --user cy", "# nights\n", "# nights\n  \"cy\",\n"),
        ("assign oncall --user ann", "", ""),
        ("assign viewer --group noc", "grant = 'read'\n", "grant = 'read'\ngroups = [\"noc\"]\n"),
        ("unassign oncall --user ann", "  \"ann\",  # days\n", ""),
        ("set oncall --grant read --grant write", "[\"read\"]", "[\"read\", \"write\"]"),
        ("set oncall --refuse admin:keys", "\"delete:alerts\"", "[\"admin:keys\"]"),
        ("set oncall --unset refuse", "refuse = \"delete:alerts\"\n", ""),
        ("set new --grant read", "\n# The end", "\n[apis.alerts.roles.new]\ngrant = [\"read\"]\n\n# The end"),
        ("remove viewer", "# Reads only.\n[apis.alerts.roles.viewer]\ngrant = 'read'\n\n", ""),
    ] {
        let expected = CONFIG.replacen(from, to, 1);
        assert_eq!(edited(CONFIG, command), expected, "{command}");
        let as_on_windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert_eq!(edited(&as_on_windows(CONFIG), command), as_on_windows(&expected), "{command}");
    }
}

#[test]
fn every_form_of_table_can_be_edited() {
    for config in [
        "[apis.a]\nroles.r = { grant = 'read' }\n",
        "[apis.a]\nroles.r.grant = 'read'\n",
        "[apis.a.roles]\nr = { grant = 'read' }\n",
        "apis = { a = { roles = { r = { grant = 'read' } } } }\n",
    ] {
        let project = Project::new(config);
        for command in ["assign r --user ann", "set s.1 --grant write --user ann", "remove r"] {
            run(&project, &format!("role {command}")).ok();
        }
        let roles = run(&project, "role list --json").json();
        assert_eq!(columns(&roles, &["name", "grants", "holders"]), [r#"s.1 | ["write"] | ["user ann"]"#], "{config}");
    }
}

#[test]
fn what_is_taken_out_leaves_the_comments_around_it() {
    let start = "[apis.a]\n# Teams.\n";
    for (role, command, left) in [
        ("roles.r.users = [\n  'ann',\n  'bob',\n]\n", "unassign r --user bob", "roles.r.users = [\n  'ann',\n]\n"),
        ("roles.r.users = [\n  'ann',\n  'bob',\n]\n", "unassign r --user ann", "roles.r.users = [\n  'bob',\n]\n"),
        ("roles.r = { grant = 'read' } # old\n", "remove r", ""),
        ("roles.r.grant = [\n  'read',\n]\nroles.r.restrictions.hosts = 'a=b'\n", "remove r", ""),
        ("roles.r.users = 'ann'\nroles.r.grant = 'read'\n", "unassign r --user ann", "roles.r.grant = 'read'\n"),
        ("\n[apis.a.roles.r]\ngrant = 'read'\n[apis.a.roles.r.restrictions]\nhosts = 'a=b'\n", "remove r", ""),
    ] {
        let end = "\n# Last.\n[apis.a.roles.z]\ngrant = 'read'\n";
        assert_eq!(edited(&[start, role, end].concat(), command), [start, left, end].concat(), "{role}");
    }
}

#[test]
fn an_edit_that_is_refused_leaves_the_file_as_it_was() {
    let config = format!("{CONFIG}[apis.alerts.roles.child]\nparent = 'viewer'\n");
    let project = Project::new(&config);
    for (command, status, words) in [
        ("set oncall --parent nobody", 1, "unknown parent `nobody`"),
        ("set oncall --restrict (a=", 1, "restrict"),
        ("set oncall --unset restrcit", 2, "restrcit"),
        ("remove viewer", 1, "`child` inherits from it"),
        ("set admin --grant read", 1, "is protected"),
        ("remove user", 1, "is protected"),
        ("assign oncal --user cy", 1, "did you mean `oncall`?"),
        ("assign oncall --user *", 2, "every caller"),
        ("unassign oncall --user Ann", 1, "user Ann does not hold"),
        ("set oncall --grant write --dry-run", 0, "dry run"),
    ] {
        let result = run(&project, &format!("role {command}"));
        assert!(result.code == status && (result.err.clone() + &result.out).contains(words), "{command}: {result:?}");
        assert_eq!(project.read("scopegate.toml"), config);
    }
    std::fs::set_permissions(project.path("scopegate.toml"), PermissionsExt::from_mode(0o444)).unwrap();
    assert!(run(&project, "role assign oncall --user cy").err.contains("read-only"));
}

#[test]
fn a_protected_or_imported_role_can_be_assigned_and_not_changed() {
    assert!(edited(CONFIG, "assign admin --user cy").contains("[apis.alerts.roles.admin]\nusers = [\"cy\"]\n"));

    let project = Project::new("[apis.a]\nimport = { format = 'icinga', path = 'roles.ini' }\n");
    project.write("roles.ini", "[ops]\nusers = \"ann\"\npermissions = \"module/monitoring\"\n");
    for command in ["set ops --grant x", "remove ops", "unassign ops --user ann"] {
        let result = run(&project, &format!("role {command}"));
        assert!(result.code == 1 && result.err.contains("roles.ini:"), "{command}: {result:?}");
    }
    run(&project, "role assign ops --user bob").ok();
    assert!(project.allows(json!({ "caller": { "user": "bob" }, "permission": "module/monitoring" })));
}

#[test]
fn editors_at_once_lose_no_change_and_keep_the_link_and_the_mode() {
    let project = Project::empty();
    project.write("real/policy.toml", CONFIG);
    std::fs::set_permissions(project.path("real/policy.toml"), PermissionsExt::from_mode(0o640)).unwrap();
    symlink("real/policy.toml", project.path("scopegate.toml")).unwrap();
    std::thread::scope(|scope| {
        for user in 0..6 {
            let project = &project;
            scope.spawn(move || run(project, &format!("role assign viewer --user u{user}")).ok());
        }
    });
    let text = project.read("real/policy.toml");
    assert!((0..6).all(|user| text.contains(&format!("\"u{user}\""))), "{text}");
    assert!(project.path("scopegate.toml").is_symlink());
    assert_eq!(project.path("scopegate.toml").metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn an_edit_takes_effect_and_is_recorded_with_its_author() {
    let lab = Lab::new(&format!("{}roles.writer.grant = 'write'", Lab::ROUTES));
    let edit = |verb: &str| {
        let mut command = lab.project.command(&["role", verb, "writer", "--user", "jdoe"]);
        command.env_remove("SUDO_USER").env("USER", "operator");
        let mut printed = String::new();
        lab.until("policy-reloaded", || printed = crate::support::Run::of(command, "").ok());
        printed
    };
    assert_eq!(lab.verdict_for("POST /alerts", json!({})), 403);
    assert!(edit("assign").starts_with("Gains\n  a: user jdoe: denied -> allowed"));
    assert_eq!(lab.verdict_for("POST /alerts", json!({})), 200);
    assert!(edit("unassign").starts_with("Losses\n"));
    assert_eq!(lab.verdict_for("POST /alerts", json!({})), 403);

    let records = run(&lab.project, "audit search --event role-* --json").json();
    assert_eq!(
        columns(&records, &["event", "user/id", "resource/id", "extra/before/users", "extra/after/users"]),
        [
            r#"role-assigned | operator | writer | - | ["jdoe"]"#,
            r#"role-unassigned | operator | writer | ["jdoe"] | -"#
        ]
    );
    run(&lab.project, "audit verify").ok();

    lab.project.write("next.toml", lab.project.read("scopegate.toml"));
    run(&lab.project, "role assign writer --user ann --config next.toml").ok();
    let records = run(&lab.project, "audit search --event role-assigned --json").json();
    for field in ["extra/file", "message"] {
        let texts = columns(&records, &[field]);
        assert!(texts[0].ends_with("/scopegate.toml") && texts[1].ends_with("/next.toml"), "{texts:?}");
    }
}
