//! `docs/guides/open-to-enforced.md`, command by command, against the real Alerta.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use crate::docs::{Page, examples, fits};
use crate::support::real::{Stack, free_port, tools};
use crate::support::{Call, Gateway, Project, Run, eventually};

/// Whoever follows the guide, with a gateway that runs.
struct Reader {
    gateway: Gateway,
    secret: String,
}

#[test]
#[ignore = "needs Alerta and PostgreSQL"]
fn the_guide_takes_alerta_from_open_to_enforced() {
    let guide = Page::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/guides/open-to-enforced.md"));
    let blocks = |wanted: &'static str| {
        guide.blocks.iter().filter(move |(language, _)| language == wanted).map(|(_, text)| text)
    };
    let port = free_port();
    let alerta = Stack::start("alerta", Project::empty(), &[port.to_string(), free_port().to_string()]);
    let unauthenticated = || Call::new(port, "GET /alerts").status();
    reconfigure(&alerta, "AUTH_REQUIRED = False");
    eventually("Alerta is open", || unauthenticated() == 200);

    let config =
        blocks("toml").next().unwrap().replace(":8080", ":0").replace("http://127.0.0.1:8081", &alerta.value("URL"));
    let secret = alerta.value("SECRET_KEY");
    let reader =
        Reader { gateway: Gateway::start_with(Project::new(&config), &[("ALERTA_SECRET_KEY", &secret)]), secret };
    let mut count = 0;
    for (language, text) in &guide.blocks {
        if language == "python" {
            reconfigure(&alerta, text);
            eventually("Alerta is closed", || unauthenticated() == 401);
        }
        for (command, shown) in examples(text).filter(|_| language == "shell-session") {
            reader.follow(command, shown);
            count += 1;
        }
    }
    assert!(count > 10 && unauthenticated() == 401);

    // The wallboard's refused blackout never arrived.
    let blackouts = Call::new(port, "GET /blackouts").header("x-api-key", &alerta.value("ADMIN_KEY")).send().json();
    assert_eq!(blackouts["total"], 1, "{blackouts}");
}

/// Adds to the server's settings. On SIGHUP, gunicorn starts a worker that reads them.
fn reconfigure(alerta: &Stack, settings: &str) {
    let mut file = OpenOptions::new().append(true).open(alerta.folder.path("server.conf")).unwrap();
    writeln!(file, "{settings}").unwrap();
    let signal = format!("kill -HUP {}", alerta.folder.read("alerta.pid"));
    assert!(Command::new("sh").args(["-c", &signal]).status().unwrap().success());
}

impl Reader {
    /// Runs a command, and waits for the gateway to follow the files that it changes.
    fn follow(&self, command: &str, shown: &str) {
        let is_right = || {
            let run = self.run(command);
            println!("$ {command}\n{}{}", run.out, run.err);
            if shown.trim().is_empty() { run.code == 0 } else { fits(shown, &(run.out + &run.err)) }
        };
        let once = || assert!(is_right(), "`{command}` does not print\n{shown}");
        match command.split(' ').collect::<Vec<_>>().as_slice() {
            ["scopegate", "key", ..] => drop(self.gateway.until("keys-reloaded", once)),
            ["mv", .., "scopegate.toml"] => drop(self.gateway.until("policy-reloaded", once)),
            // These only read the trail, to which a record is written just after its answer is sent.
            ["scopegate", "audit" | "replay" | "suggest", ..] => eventually(command, is_right),
            _ => once(),
        }
    }

    fn run(&self, line: &str) -> Run {
        let folders = [Path::new(env!("CARGO_BIN_EXE_scopegate")).with_file_name(""), tools().join("alerta/bin")];
        let path =
            folders.into_iter().chain(std::env::split_paths(&std::env::var_os("PATH").unwrap()).collect::<Vec<_>>());
        let (home, mut command) = (self.gateway.project.path(""), Command::new("sh"));
        command.args(["-c", line]).current_dir(&home).env_clear().env("HOME", home).env("LANG", "C.UTF-8");
        command.env("PATH", std::env::join_paths(path).unwrap()).env("ALERTA_SECRET_KEY", &self.secret);
        command.env("ALERTA_ENDPOINT", format!("http://127.0.0.1:{}", self.gateway.port));
        Run::of(command, "")
    }
}
