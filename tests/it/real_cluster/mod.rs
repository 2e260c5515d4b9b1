//! Replicas on a real Valkey.

mod access;
mod activity;
mod connecting;
mod console;
mod failover;
mod forgetting;
mod offboarding;
mod outages;
mod rotation;
mod sharing;

use std::fs::File;
use std::process::Command;

use jsonwebtoken::Algorithm;

use crate::support::real::{free_port, program, wait_for_port};
use crate::support::{Gateway, Lab, Mock, Process, Project, Reply, Run, Signer, eventually};

const SECRET: &str = "the secret with which the issuer signs its tokens";
const API: &str = "roles.reader = { everyone = true, grant = 'read' }
roles.limited = { groups = 'limited', rate = '30/d' }
[admin]\nlisten = '127.0.0.1:0'\n";

/// A Valkey that saves nothing unless it is told to, and can be started again on the same port.
struct Store {
    process: Option<Process>,
    folder: Project,
    port: u16,
}

impl Store {
    fn add_the_manuals_user(&self) {
        let manual = include_str!("../../../docs/operations/replicas.md");
        self.ask(&Vec::from_iter(manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap().split(' ')));
    }

    fn start() -> Self {
        let mut store = Self::stopped();
        store.run(&[]);
        store
    }

    fn stopped() -> Self {
        Self { process: None, folder: Project::empty(), port: free_port() }
    }

    fn run(&mut self, flags: &[&str]) {
        self.spawn(program("valkey", "valkey-server").args(["--save", ""]), flags);
    }

    fn spawn(&mut self, command: &mut Command, flags: &[&str]) {
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string()]).args(flags);
        command.current_dir(self.folder.path("")).stdout(File::create(self.folder.path("log")).unwrap());
        let process = self.process.insert(Process(command.spawn().unwrap()));
        wait_for_port(self.port, || assert!(process.0.try_wait().unwrap().is_none(), "{}", self.folder.read("log")));
    }

    fn stop(&mut self) {
        self.process = None;
    }

    fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }

    fn client(&self) -> Command {
        let mut command = program("valkey", "valkey-cli");
        command.args(["-e", "-h", "127.0.0.1", "-p", &self.port.to_string()]);
        command
    }

    #[track_caller]
    fn ask(&self, words: &[&str]) -> String {
        let mut command = self.client();
        command.args(words);
        Run::of(command, "").ok()
    }

    /// The start of `[cluster]`.
    fn table(&self) -> String {
        format!("[cluster]\nredis = 'redis://127.0.0.1:{}'\n", self.port)
    }

    /// A replica that is ready. `more` is further keys of `[cluster]`.
    fn replica(&self, more: &str) -> Lab {
        let replica = replica(&(self.table() + more), |_| {});
        eventually("the replica is ready", || readiness(&replica).status == 200);
        replica
    }

    fn replicas<const N: usize>(&self, more: &str) -> [Lab; N] {
        std::thread::scope(|scope| [(); N].map(|()| scope.spawn(|| self.replica(more))).map(|one| one.join().unwrap()))
    }
}

/// It shares no file with any other. `prepare` writes the files that `cluster` names.
fn replica(cluster: &str, prepare: impl FnOnce(&Project)) -> Lab {
    let upstream = Mock::start();
    let config = Lab::config(&upstream.url, &format!("{}{API}{cluster}", Lab::ROUTES))
        .replace("[keys]\nfile = 'keys.toml'\n", "")
        .replace("jwks_file = 'jwks.json'", &format!("secret = '{SECRET}'"));
    let project = Project::new(&config);
    prepare(&project);
    // As in an image that has no authorities of its own.
    let nothing = project.write("nothing.crt", "").path("nothing.crt");
    let gateway = Gateway::start_with(project, &[("SSL_CERT_FILE", nothing.to_str().unwrap()), ("SSL_CERT_DIR", "")]);
    Lab { gateway, upstream, signer: Signer::with_secret(SECRET, Algorithm::HS256) }
}

fn restarted(replica: Lab) -> Lab {
    drop(replica.gateway.process);
    Lab { gateway: Gateway::start(replica.gateway.project), ..replica }
}

/// Runs a command, whose words hold no spaces, beside this replica.
#[track_caller]
fn run(replica: &Lab, line: &str) -> String {
    replica.project.run(&line.split(' ').collect::<Vec<_>>()).ok()
}

#[track_caller]
fn reads(replica: &Lab, credential: &str) -> u16 {
    replica.verdict(replica.call("GET /alerts").bearer(credential))
}

#[track_caller]
fn all_come_to(replicas: &[Lab], credential: &str, status: u16) {
    for replica in replicas {
        eventually(&format!("the replica answers {status}"), || reads(replica, credential) == status);
    }
}

/// A key that works on each of the replicas, and one that they all know to be revoked.
fn good_and_revoked_key(replicas: &[Lab]) -> [String; 2] {
    let keys = [(); 2].map(|()| run(&replicas[0], "key create --user u"));
    all_come_to(replicas, &keys[1], 200);
    run(&replicas[0], &format!("key revoke {}", keys[1]));
    all_come_to(replicas, &keys[1], 401);
    keys
}

fn readiness(replica: &Lab) -> Reply {
    replica.admin("GET /readyz").send()
}

#[track_caller]
fn wait_until_store_is(state: &str, replica: &Lab) {
    let line = format!("\nscopegate_cluster_up {}\n", u8::from(state == "up"));
    eventually(&format!("the store is {state}"), || replica.admin("GET /metrics").send().body.contains(&line));
}
