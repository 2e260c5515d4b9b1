//! What the audit trail promises under faults, and what `audit verify` finds.

mod batches;
mod crashes;
mod floods;
mod forwarding;
mod keyed;
mod outages;
mod queries;
mod redaction;
mod rotation;
mod samples;
mod tampering;

use std::fs::{self, File};
use std::io::Write;

use serde_json::Value;

use crate::support::{Gateway, Lab, Mock, Project, Run, Signer};

pub const FILE: &str = "audit.jsonl";
const SECRET: &str = "the first secret, of more than 32 bytes";

/// `audit` is the whole of the table `[audit]`.
fn project(upstream: &Mock, audit: &str) -> (Project, Signer) {
    let config = Lab::config(&upstream.url, Lab::ROUTES).replace(
        "[audit]\nfile = 'audit.jsonl'",
        &format!("workers = 2\n[admin]\nlisten = '127.0.0.1:0'\n[audit]\n{audit}"),
    );
    let (project, signer) = (Project::new(&config), Signer::new("k1"));
    project.write("jwks.json", signer.jwks());
    (project, signer)
}

/// `audit` is what the table `[audit]` has beside its `file`.
pub fn lab(audit: &str) -> Lab {
    let upstream = Mock::start();
    let (project, signer) = project(&upstream, &format!("file = '{FILE}'\n{audit}"));
    Lab { gateway: Gateway::start(project), upstream, signer }
}

fn keyed_lab() -> Lab {
    lab(&format!("secret = '{SECRET}'"))
}

/// Makes changes, each of which leaves two records.
#[track_caller]
pub fn change(lab: &Lab, count: usize) {
    let token = lab.signer.scoped("write");
    for id in 0..count {
        assert_eq!(lab.verdict(lab.call(&format!("DELETE /alerts/{id}")).bearer(&token)), 200);
    }
}

#[track_caller]
pub fn stop(lab: &mut Lab) {
    lab.process.signal("TERM");
    assert_eq!(lab.gateway.process.exit_code(), Some(0), "{}", lab.log());
}

pub fn kill(lab: &mut Lab) {
    lab.process.signal("KILL");
    assert_eq!(lab.gateway.process.exit_code(), None);
}

/// The gateway must have ended.
pub fn start_again(lab: Lab) -> Lab {
    Lab { gateway: Gateway::start(lab.gateway.project), ..lab }
}

/// What is left once a gateway has made these changes and stopped.
pub fn finish(mut lab: Lab, changes: usize) -> Project {
    change(&lab, changes);
    stop(&mut lab);
    lab.gateway.project
}

pub fn run(project: &Project, line: &str) -> Run {
    project.run(&line.split_whitespace().collect::<Vec<_>>())
}

/// The verdict on a trail that must be intact.
#[track_caller]
pub fn intact(project: &Project, flags: &str) -> Value {
    let run = run(project, &format!("audit verify --json {flags}"));
    assert!(run.code == 0 && run.json()["intact"] == true, "{run:?}");
    run.json()
}

/// The chain of a trail that must be intact and have only one, as its first and last number.
#[track_caller]
fn only_chain(project: &Project) -> (u64, u64) {
    let verdict = intact(project, "");
    let [chain] = verdict["chains"].as_array().unwrap().as_slice() else { panic!("{verdict}") };
    (chain["from"].as_u64().unwrap(), chain["head"]["seq"].as_u64().unwrap())
}

/// The fault of a trail that must have one, as `kind record place`.
#[track_caller]
pub fn fault(project: &Project, flags: &str) -> String {
    let run = run(project, &format!("audit verify --json {flags}"));
    assert!(run.code == 1 && run.json()["intact"] == false, "{run:?}");
    let fault = &run.json()["fault"];
    format!("{} {} {}", fault["kind"], fault["record"], fault["place"]).replace('"', "")
}

/// The whole records of the live file and the rotated ones.
fn records(project: &Project) -> Vec<Value> {
    serde_json::from_value(run(project, "audit search --json").json()).unwrap()
}

fn events(records: &[Value]) -> Vec<&str> {
    records.iter().map(|record| record["event"].as_str().unwrap()).collect()
}

pub fn number(record: &Value) -> u64 {
    record["extra"]["chain"]["seq"].as_u64().unwrap()
}

pub fn lines(project: &Project, file: &str) -> Vec<String> {
    project.read(file).split_inclusive('\n').map(String::from).collect()
}

fn append(project: &Project, text: &str) {
    File::options().append(true).open(project.path(FILE)).unwrap().write_all(text.as_bytes()).unwrap();
}

/// The names of the rotated files, oldest first if the gateway gave them.
fn rotated(project: &Project) -> Vec<String> {
    let names = fs::read_dir(project.path("")).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.starts_with("audit.jsonl.")).collect();
    names.sort();
    names
}

pub fn metric(lab: &Lab, name: &str) -> u64 {
    let page = lab.admin("GET /metrics").send().body;
    let value = page.lines().find_map(|line| line.strip_prefix(&format!("scopegate_{name} ")));
    value.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
}

/// Gives an edited line the hash that it would have in an unkeyed chain, as the manual describes it.
fn rehash(line: &str) -> (String, String) {
    let covered = &line[..line.rfind(",\"").unwrap()];
    let hash = blake2b_simd::Params::new().hash_length(32).hash(covered.as_bytes()).to_hex().to_string();
    (format!("{covered},\"hash\":\"{hash}\"}}}}}}\n"), hash)
}

/// Writes the chain anew from the line at `from`, as anyone can who may write to the file.
fn relink(lines: &mut [String], from: usize) {
    let prev = |line: &str| line.rsplit_once("\"prev\":\"").unwrap().1.split('"').next().unwrap().to_owned();
    let mut hash = prev(&lines[from]);
    for line in &mut lines[from..] {
        let link = |hash: &str| format!("\"prev\":\"{hash}\"");
        (*line, hash) = rehash(&line.replace(&link(&prev(line)), &link(&hash)));
    }
}
