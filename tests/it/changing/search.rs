//! `audit search`.

use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use super::{columns, recorded, run, send};
use crate::support::{Lab, Mock, Project, Run, json_reply};

fn record(time: &str, user: &str, event: &str, extra: Value) -> String {
    let record = json!({
        "id": format!("{user}-{time}"), "@timestamp": format!("2026-{time}:00:00.000Z"), "event": event,
        "user": { "id": user }, "resource": { "id": format!("of-{user}") }, "extra": extra,
    });
    format!("{record}\n")
}

#[test]
fn each_filter_picks_its_records_and_a_month_includes_its_last_day() {
    let project = Project::empty();
    let records = [
        record("02-28T23", "ann", "alert-deleted", json!({ "api": "a", "decision": "allow", "permission": "delete" })),
        record("03-01T00", "bob", "access-denied", json!({ "api": "a", "decision": "deny", "permission": "delete" })),
        record("03-31T23", "cy", "alert-tagged", json!({ "api": "b", "decision": "deny", "shadow": true })),
        record("04-01T00", "dee", "bulk", json!({ "permissions": ["write", "delete"], "ids": ["of-ann", "7"] })),
    ];
    project.write("audit.jsonl", records.concat());
    for (flags, users) in [
        ("--user ann --user cy", "ann cy"),
        ("--api b", "cy"),
        ("--permission delete", "ann bob dee"),
        ("--resource of-ann", "ann dee"),
        ("--decision allow", "ann"),
        ("--decision deny", "bob cy"),
        ("--decision shadow", "cy"),
        ("--event alert-*", "ann cy"),
        ("--since 2026-03 --until 2026-03", "bob cy"),
        ("--since 2026-03-31T23:30:00+01:00", "cy dee"),
        ("--permission delete --until 2026-03-01", "ann bob"),
        ("--user an", ""),
        ("--user ANN --user D*", "ann dee"),
        (r#"--user "ANN" --user "bob""#, "bob"),
    ] {
        let found = run(&project, &format!("audit search audit.jsonl --json {flags}"));
        assert_eq!(columns(&found.json(), &["user/id"]).join(" "), users, "{flags}");
        assert_eq!(found.code, i32::from(users.is_empty()));
    }
    project.write("other.jsonl", record("02-28T23", r"CORP\Eve", "alert-deleted", json!({})));
    for (user, code) in [("eve@corp", 0), (r"corp\eve", 0), (r"corp\*", 0), ("eve*", 0), ("eve", 1)] {
        assert_eq!(run(&project, &format!("audit search other.jsonl --user {user}")).code, code, "{user}");
    }
    let wrong = run(&project, "audit search audit.jsonl --since 03/04/2026");
    assert!(wrong.code == 2 && wrong.err.contains("is not a time such as"), "{wrong:?}");
}

#[test]
fn replicas_and_rotated_files_are_merged_by_time() {
    let replicas = [(); 2].map(|()| {
        Lab::with(Mock::start(), Lab::ROUTES, |config| config.replace("[audit]\n", "[audit]\nmax_size = '2KiB'\n"))
    });
    let found = || {
        let files = replicas.each_ref().map(|lab| lab.project.path("audit.jsonl").display().to_string());
        let result =
            Project::empty().run(&["audit", "search", &files[0], &files[1], "--event", "request-allowed", "--json"]);
        // A file may be rotated while it is looked for.
        serde_json::from_str(&result.out).map(|found| columns(&found, &["resource/id"])).unwrap_or_default()
    };
    let ids: Vec<_> = (0..12).map(|id| id.to_string()).collect();
    for (id, lab) in ids.iter().zip(replicas.iter().cycle()) {
        assert_eq!(lab.verdict_for(&format!("DELETE /alerts/{id}"), json!({ "scope": "write" })), 200);
        // Timestamps are in milliseconds.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    crate::support::eventually("all are found in order", || found() == ids);

    let folder = std::fs::read_dir(replicas[0].project.path("")).unwrap().map(|entry| entry.unwrap().path());
    let rotated = folder.filter(|path| path.to_str().unwrap().contains("audit.jsonl.2")).min().unwrap();
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(&std::fs::read(&rotated).unwrap()).unwrap();
    std::fs::write(rotated.with_added_extension("gz"), packed.finish().unwrap()).unwrap();
    std::fs::remove_file(rotated).unwrap();
    crate::support::eventually("a compressed file is read too", || found() == ids);
}

#[test]
fn a_bulk_change_keeps_its_filter_and_the_ids_that_it_touched() {
    let id = "0a1b2c3d-1111-2222-3333-444455556666";
    let upstream = Mock::answering(move |_| json_reply(200, &json!({ "gone": [{ "id": id }, { "id": 7 }] })));
    let api = "routes = { match = 'POST /purge', require = 'write', event = 'purged', \
               reply_ids = 'gone.*.id', filter_fields = ['where'] }";
    let lab = Lab::with(upstream, api, |config| config);
    let body = json!({ "where": { "team": "a" }, "comment": "not kept" });
    assert_eq!(send(&lab, lab.call("POST /purge?older=1d").bearer(&lab.signer.scoped("write")).json(&body)), 200);
    assert_eq!(lab.upstream.only().body, body.to_string());

    for resource in [id, "0a1b2c3d", "7"] {
        let found = run(&lab.project, &format!("audit search --resource {resource} --json")).json();
        assert_eq!(
            columns(&found, &["event", "extra/filter", "request/args/older", "extra/ids"]),
            [format!(r#"purged | {{"where":{{"team":"a"}}}} | 1d | ["{id}","7"]"#)]
        );
    }
    let csv = run(&lab.project, "audit search --event purged --csv").ok();
    assert!(csv.contains(&format!(r#",{id} 7,"{{""where"":{{""team"":""a""}}}}","#)), "{csv}");
    assert!(!lab.project.read("audit.jsonl").contains("not kept"));
}

#[test]
fn a_callers_text_is_no_formula_and_no_terminal_code() {
    let lab = Lab::new(Lab::ROUTES);
    let names = ["=1+1", "@x", " -2", "＝1", "a;+1", "\t=1", "a,\"b\"\r\n\u{1b}[2J"];
    for name in names {
        assert_eq!(recorded(&lab, "GET /alerts", json!({ "sub": name })), 403);
    }
    let csv = run(&lab.project, "audit search --decision deny --csv").out;
    let rows: Vec<_> = csv.split_terminator("\r\n").collect();
    assert!(rows[0].starts_with("time,user,api,event,decision,"));
    let users: Vec<_> =
        rows[1..].iter().map(|row| row.split_once(',').unwrap().1.split_once(",a,acc").unwrap().0).collect();
    assert_eq!(users, ["'=1+1", "'@x", "' -2", "'＝1", "\"a;'+1\"", r"\t=1", r#""a,""b""\r\n\u{1b}[2J""#]);

    let table = run(&lab.project, "audit search --decision deny").out;
    assert_eq!((table.lines().count(), table.contains('\u{1b}')), (1 + names.len(), false));
    assert_eq!(columns(&run(&lab.project, "audit search --decision deny --json").json(), &["user/id"]), names);
}

#[test]
fn a_file_as_windows_saves_it_is_read_and_a_broken_line_is_named() {
    let (project, [first, second]) =
        (Project::empty(), ["ann", "bob"].map(|user| record("03-01T00", user, "e", json!({}))));
    project.write("audit.jsonl", format!("\u{feff}{first}\n{{\"id\": \"cut off\n{second}").replace('\n', "\r\n"));
    let result = run(&project, "audit search audit.jsonl --json");
    assert_eq!(columns(&result.json(), &["user/id"]), ["ann", "bob"]);
    assert!(result.err.contains("1 line could not be read as records, the first at audit.jsonl:3"), "{}", result.err);
}

/// The records come through a pipe that stays open until the bar has been drawn, so no timing decides.
#[test]
fn progress_is_shown_on_a_terminal_and_nowhere_else() {
    const ON_A_TERMINAL: &str = "
import os, pty, subprocess, sys
screen, terminal = pty.openpty()
child = subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE, stderr=terminal, env={'TERM': 'xterm'})
os.close(terminal)
seen = b''
while b' left' not in seen:
    seen += os.read(screen, 4096)
child.communicate(sys.stdin.buffer.read())
sys.exit(child.returncode)
";
    let (project, line) = (Project::empty(), record("03-01T00", "ann", "e", json!({})));
    let arguments = ["audit", "search", "-", "--format", "jsonl"];
    let mut command = Command::new("timeout");
    command.args(["60", "python3", "-c", ON_A_TERMINAL, env!("CARGO_BIN_EXE_scopegate")]).args(arguments);
    assert_eq!(Run::of(command, &line).ok(), line.trim());

    let piped = project.run_with_input(&arguments, &line);
    assert_eq!((piped.out, piped.err), (line, String::new()));
}
