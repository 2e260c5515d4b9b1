//! A running gateway, and the usual set-up around it.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::Deref;
use std::process::{Child, Command};

use serde_json::Value;

use super::{Call, ISSUER, Mock, Project, Signer, eventually};

/// A child process, which ends with the test.
pub struct Process(pub Child);

pub struct Gateway {
    pub process: Process,
    pub project: Project,
    pub port: u16,
}

/// A gateway with the issuer `idp`, a key file, an audit file, and a mock upstream.
pub struct Lab {
    pub gateway: Gateway,
    pub upstream: Mock,
    pub signer: Signer,
}

impl Process {
    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.0.id())).status().unwrap().success());
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Gateway {
    /// The config must listen on port 0.
    pub fn start(project: Project) -> Self {
        Self::start_with(project, &[])
    }

    pub fn start_with(project: Project, environment: &[(&str, &str)]) -> Self {
        let mut command = project.command(&["serve"]);
        command.env("SCOPEGATE_LOG", "trace").envs(environment.iter().copied());
        command
            .stdout(File::create(project.path("stdout.log")).unwrap())
            .stderr(File::create(project.path("stderr.log")).unwrap());
        let mut process = Process(command.spawn().unwrap());
        let port = || logged_port(&project, "listening on ").or_else(|| logged_port(&project, "forward-auth is on "));
        let has_proxy = project.read("scopegate.toml").contains("[server]\nlisten");
        let port = || if has_proxy { logged_port(&project, "listening on ") } else { port() };
        eventually("the gateway listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the gateway ended: {}", project.read("stderr.log"));
            port().is_some()
        });
        Self { port: port().unwrap(), process, project }
    }

    pub fn call(&self, line: &str) -> Call {
        Call::new(self.port, line)
    }

    /// A request to the listener of `[admin]`.
    pub fn admin(&self, line: &str) -> Call {
        Call::new(self.admin_port(), line)
    }

    pub fn admin_port(&self) -> u16 {
        logged_port(&self.project, "admin is on ").unwrap()
    }

    /// The port of `[forward_auth]`. Without a proxy, that is also `port`.
    pub fn ingress_port(&self) -> u16 {
        logged_port(&self.project, "forward-auth is on ").unwrap()
    }

    /// Sends bytes as they are, and returns all that comes back. The last request must end the connection.
    pub fn raw(&self, request: &str) -> String {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        let _ = stream.write_all(request.as_bytes());
        let mut answer = Vec::new();
        let _ = stream.read_to_end(&mut answer);
        String::from_utf8_lossy(&answer).into()
    }

    pub fn log(&self) -> String {
        self.project.read("stderr.log")
    }

    /// The whole records so far, from the audit file or standard output.
    pub fn records(&self) -> Vec<Value> {
        let text = self.project.read("audit.jsonl") + &self.project.read("stdout.log");
        text.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Waits for a record.
    #[track_caller]
    pub fn record(&self, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually("the record is written", || self.records().iter().any(&wanted));
        self.records().into_iter().find(wanted).unwrap()
    }

    /// Waits for the record that says how a request ended.
    #[track_caller]
    pub fn record_of(&self, reply: &super::Reply) -> Value {
        self.record(|record| {
            record["extra"]["request_id"] == reply.header("x-request-id") && record["event"] != "request-allowed"
        })
    }

    /// Does something to the files, and waits for the gateway to record this event once more.
    #[track_caller]
    pub fn until(&self, event: &str, change: impl FnOnce()) -> Value {
        let all = || self.records().into_iter().filter(|record| record["event"] == event).collect::<Vec<_>>();
        let before = all().len();
        change();
        eventually(event, || all().len() > before);
        all().pop().unwrap()
    }

    /// Replaces a piece of the config, and waits for the reload.
    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) -> Value {
        let config = self.project.read("scopegate.toml");
        assert!(config.contains(from));
        self.until("policy-reloaded", || _ = self.project.write("scopegate.toml", config.replacen(from, to, 1)))
    }

    /// Runs `key create` with flags that hold no spaces, and waits for the gateway to know the key.
    pub fn key(&self, flags: &str) -> String {
        let (mut key, args) =
            (String::new(), ["key", "create"].into_iter().chain(flags.split(' ')).collect::<Vec<_>>());
        self.until("keys-reloaded", || key = self.project.run(&args).ok());
        key
    }
}

fn logged_port(project: &Project, lead: &str) -> Option<u16> {
    project.read("stderr.log").split_once(lead)?.1.split_once(' ')?.0.rsplit(':').next()?.parse().ok()
}

impl Lab {
    /// Three routes, for tests that are not about routes.
    pub const ROUTES: &str = "routes = [
  { match = 'GET /public', public = true },
  { match = 'GET /alerts/{*rest}', require = 'read' },
  { match = '* /alerts/{*rest}', require = 'write' },
]
";

    /// `api` is the rest of the table `[apis.a]`, and anything after it.
    pub fn new(api: &str) -> Self {
        Self::with(Mock::start(), api, |config| config)
    }

    pub fn with(upstream: Mock, api: &str, edit: impl FnOnce(String) -> String) -> Self {
        let signer = Signer::new("k1");
        let project = Project::new(&edit(Self::config(&upstream.url, api)));
        project.write("jwks.json", signer.jwks());
        Self { gateway: Gateway::start(project), upstream, signer }
    }

    pub fn config(upstream: &str, api: &str) -> String {
        let api = api.replace("UPSTREAM", upstream);
        format!(
            "[server]\nlisten = '127.0.0.1:0'\n[audit]\nfile = 'audit.jsonl'\n[keys]\nfile = 'keys.toml'\n\
             [jwt.idp]\nissuer = '{ISSUER}'\naudience = 'monitoring'\njwks_file = 'jwks.json'\n\
             [apis.a]\nupstream = '{upstream}'\n{api}"
        )
    }

    /// The status of a request, after checking that the upstream got it if, and only if, it was allowed.
    #[track_caller]
    pub fn verdict(&self, call: Call) -> u16 {
        let status = call.status();
        assert_eq!(
            self.upstream.take().len(),
            usize::from(status == 200),
            "requests at the upstream, with status {status}"
        );
        status
    }

    /// The same, for a token with these claims.
    #[track_caller]
    pub fn verdict_for(&self, line: &str, claims: Value) -> u16 {
        self.verdict(self.call(line).bearer(&self.signer.token(claims)))
    }
}

impl Deref for Lab {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}
