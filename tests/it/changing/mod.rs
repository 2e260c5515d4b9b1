//! Changing a policy: what is seen beforehand, what an auditor sees afterwards, and the edits themselves.

mod candidate;
mod diff;
mod diff_coverage;
mod diff_summary;
mod history;
mod replay;
mod role_edits;
mod search;
mod shadow;
mod suggest;

use serde_json::Value;

use crate::support::{Call, Lab, Project, Run};

/// Runs a command whose arguments hold no spaces.
fn run(project: &Project, line: &str) -> Run {
    project.run(&line.split(' ').collect::<Vec<_>>())
}

/// Sends a request with a token, and returns its status once it is on record.
#[track_caller]
fn recorded(lab: &Lab, line: &str, claims: Value) -> u16 {
    send(lab, lab.call(line).bearer(&lab.signer.token(claims)))
}

#[track_caller]
fn send(lab: &Lab, call: Call) -> u16 {
    let reply = call.send();
    lab.record_of(&reply);
    reply.status
}

/// A gateway that records reads too.
fn watching(api: &str) -> Lab {
    Lab::with(crate::support::Mock::start(), api, |config| {
        config.replace("[audit]\n", "[audit]\ncategories = ['read', 'write', 'admin', 'auth']\n")
    })
}

/// These fields of each object in a list, with ` | ` between them. A name may be a path such as `user/id`.
#[track_caller]
fn columns(list: &Value, names: &[&str]) -> Vec<String> {
    let cell = |row: &Value, name: &str| match row.pointer(&format!("/{name}")) {
        Some(Value::String(text)) => text.clone(),
        None | Some(Value::Null) => "-".into(),
        Some(other) => other.to_string(),
    };
    let line = |row: &Value| names.iter().map(|name| cell(row, name)).collect::<Vec<_>>().join(" | ");
    list.as_array().unwrap().iter().map(line).collect()
}
