//! Spans at the OpenTelemetry Collector's own OTLP receiver, as otel-tui embeds it. What it has understood is read off
//! its screen, in tmux.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::connecting::assert_findings;
use crate::support::real::{free_port, program, wait_for_port};
use crate::support::{Lab, Project, Run, eventually};

struct Receiver {
    folder: Project,
    http: u16,
    grpc: u16,
}

impl Receiver {
    fn start() -> Self {
        let receiver = Self { folder: Project::empty(), http: free_port(), grpc: free_port() };
        let (http, grpc, viewer) = (receiver.http, receiver.grpc, program("otel", "otel-tui"));
        let flags = format!("--host 127.0.0.1 --http {http} --grpc {grpc} --disable-internal-metrics");
        let command = format!("AUTH_TOKEN=hunter2 exec '{}' {flags}", viewer.get_program().display());
        receiver.tmux(&["new-session", "-d", "-x", "250", "-y", "80", &command]).ok();
        wait_for_port(http, || {});
        wait_for_port(grpc, || {});
        receiver
    }

    fn tmux(&self, args: &[&str]) -> Run {
        let mut command = program("otel", "tmux");
        command.env("HOME", self.folder.path("")).env("SHELL", "/bin/sh").args(["-f", "/dev/null", "-S"]);
        command.arg(self.folder.path("tmux")).args(args);
        Run::of(command, "")
    }

    #[track_caller]
    fn shows(&self, parts: &[&str]) {
        for part in parts {
            eventually(part, || self.tmux(&["capture-pane", "-p"]).ok().contains(part));
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.tmux(&["capture-pane", "-p"]).out);
        }
        // It outlives the hangup that the end of tmux sends.
        let pid = self.tmux(&["display-message", "-p", "#{pane_pid}"]).out.trim().parse().ok().and_then(Pid::from_raw);
        let _ = pid.map(|pid| kill_process(pid, Signal::KILL));
        self.tmux(&["kill-server"]);
    }
}

#[test]
#[ignore = "needs tests/real/install-otel.sh"]
fn the_collectors_receiver_reads_a_span_and_check_finds_what_it_refuses() {
    let receiver = Receiver::start();
    let url = format!("127.0.0.1:{}", receiver.http);
    let tracing =
        format!("[tracing]\nurl = 'http://{url}'\nheaders.authorization = 'Bearer hunter2'\nservice_name = 'edge'");
    let lab = Lab::new(&format!("{}{tracing}", Lab::ROUTES));
    let (trace, parent) = ("0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331");
    let call = lab.call("DELETE /alerts/7").header("traceparent", &format!("00-{trace}-{parent}-01"));
    let reply = call.bearer(&lab.signer.token(json!({}))).send();
    let span_id = lab.record_of(&reply)["extra"]["span_id"].take();

    receiver.shows(&["edge", "DELETE /alerts/{*rest}", trace]);
    receiver.tmux(&["send-keys", "Enter"]).ok();
    receiver.shows(&[
        parent,
        span_id.as_str().unwrap(),
        "Server",
        "scopegate.decision: deny",
        "scopegate.permission: write",
        "http.response.status_code: 403",
        &format!("scopegate.request_id: {}", reply.header("x-request-id")),
    ]);

    let config = lab.project.read("scopegate.toml");
    for (from, to, status, part) in [
        (url.as_str(), url.clone(), "ok", "no spans"),
        ("hunter2", "wrong".into(), "failed", "check `headers`"),
        (&url, format!("{url}/traces"), "failed", "/v1/traces"),
        (&url, format!("127.0.0.1:{}", receiver.grpc), "failed", "gRPC"),
    ] {
        let project = Project::new(&config.replace(from, &to));
        assert_findings(project.write("jwks.json", lab.signer.jwks()), &[("ok apis.a", ""), (status, part)]);
    }
}
