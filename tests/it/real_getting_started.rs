//! `docs/getting-started/two-teams.md`, command by command, against the real Prometheus.

use std::env;
use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::docs::{Page, examples, fits};
use crate::support::real::{free_port, program};
use crate::support::{Call, Process, Project, Run, eventually};

/// Whoever follows the tutorial, with what their shell remembers.
struct Reader {
    jobs: Vec<Process>,
    variables: Vec<(String, String)>,
    folder: Project,
}

#[test]
#[ignore = "needs Prometheus"]
fn the_tutorial_keeps_two_teams_apart() {
    let page = Page::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/getting-started/two-teams.md"));
    let ports @ [gateway, console, _] = [(); 3].map(|()| free_port());
    let mut reader = Reader { jobs: Vec::new(), variables: Vec::new(), folder: Project::empty() };
    let mut count = 0;
    for (language, text) in &page.blocks {
        let moved = |text: String, (shown, port)| text.replace(shown, &format!(":{port}"));
        let text = [":8080", ":8081", ":9190"].into_iter().zip(ports).fold(text.clone(), moved);
        match language.as_str() {
            "sh" => drop(reader.run(&text).ok()),
            "shell-session" => {
                for (command, shown) in examples(&text) {
                    reader.follow(command, shown);
                    count += 1;
                }
            }
            other => panic!("a block of `{other}` would not be run"),
        }
    }
    assert!(count > 10);

    // What the page says outside its examples.
    let call = |port, line, user| Call::new(port, line).bearer(reader.variable(user)).send();
    let refusal = call(gateway, "GET /api/v1/status/config", "alice");
    let explain = format!("scopegate explain {}", refusal.header("x-request-id"));
    eventually(&explain, || reader.run(&explain).out.contains("grants `config:read`"));
    for (line, shown) in [("GET /audit", "/api/v1/status/config"), ("GET /roles", "team-b"), ("GET /keys", "bob")] {
        let reply = call(console, line, "ada");
        assert!(reply.status == 200 && reply.body.contains(shown), "{line}: {}", reply.body);
        assert_eq!(call(console, line, "alice").status, 401);
    }
    for (line, body) in [
        (
            "PUT /api/v1/apis/prometheus/roles/team-c",
            json!({ "parent": "viewer", "groups": "c", "restrict": "team=c" }),
        ),
        ("POST /api/v1/apis/prometheus/roles/team-a/assign", json!({ "users": "carol" })),
    ] {
        let send = |user| Call::new(console, line).bearer(reader.variable(user)).json(&body).send();
        let [refused, done] = ["alice", "ada"].map(send);
        assert!(refused.status == 401 && done.status < 300, "{line}: {done:?}");
    }
}

impl Reader {
    fn follow(&mut self, command: &str, shown: &str) {
        if let Some(job) = command.strip_suffix(" &") {
            self.jobs.push(Process(self.shell(&format!("exec {job}")).spawn().unwrap()));
        } else if let Some((name, _)) = command.split_once("=$(") {
            let value = self.run(&format!("{command} && echo \"${name}\"")).ok();
            self.variables.push((name.into(), value));
        } else {
            let is_right = || {
                let printed = self.run(&format!("exec 2>&1; {command}")).out;
                println!("$ {command}\n{printed}");
                // An ellipsis must not hide another team's series.
                let series = |text: &str| text.matches("\"metric\"").count();
                fits(shown, &printed) && series(shown) == series(&printed)
            };
            // A server may still be starting, and a record is written just after its answer is sent.
            if command.starts_with("curl ") || command.starts_with("scopegate audit ") {
                eventually(command, is_right);
            } else {
                assert!(is_right(), "`{command}` does not print\n{shown}");
            }
        }
    }

    fn variable(&self, wanted: &str) -> &str {
        &self.variables.iter().find(|(name, _)| name == wanted).unwrap().1
    }

    fn run(&self, line: &str) -> Run {
        Run::of(self.shell(line), "")
    }

    fn shell(&self, line: &str) -> Command {
        let prometheus = program("prometheus", "prometheus");
        let programs = [Path::new(env!("CARGO_BIN_EXE_scopegate")), Path::new(prometheus.get_program())];
        let (folders, rest) = (programs.map(|path| path.with_file_name("")), env::var_os("PATH").unwrap());
        let path = env::join_paths(folders.into_iter().chain(env::split_paths(&rest))).unwrap();
        // On a terminal, curl shows no progress meter.
        self.folder.write(".curlrc", "no-progress-meter");
        let (home, mut command) = (self.folder.path(""), Command::new("sh"));
        command.args(["-c", line]).current_dir(&home).env_clear().env("HOME", home).env("PATH", path);
        command.envs(self.variables.iter().cloned());
        command
    }
}
