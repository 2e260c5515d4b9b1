//! `sync` in `[audit]`, with strace making the gateway's `fdatasync` fail or take long.

use std::process::Command;

use serde_json::json;

use crate::support::{Lab, Mock, Process, eventually};

fn lab(sync: bool) -> Lab {
    Lab::with(Mock::start(), Lab::ROUTES, |config| config.replace("[keys]", &format!("sync = {sync}\n[keys]")))
}

/// Does `fault` to each sync of the audit file, until the process is dropped.
fn disturb(lab: &Lab, fault: &str) -> Process {
    let mut strace = Command::new("strace");
    strace.args(["-f", "-e", "trace=fdatasync", "-e", &format!("inject=fdatasync:{fault}")]);
    strace.args(["-p", &lab.process.0.id().to_string(), "-P"]).arg(lab.project.path("audit.jsonl"));
    let strace =
        Process(strace.stderr(std::fs::File::create(lab.project.path("strace.log")).unwrap()).spawn().unwrap());
    eventually("strace attaches", || lab.project.read("strace.log").contains(" attached"));
    strace
}

#[test]
#[ignore = "needs strace, and the right to trace"]
fn a_change_waits_for_the_disk_only_with_sync() {
    for (sync, status) in [(false, 200), (true, 503)] {
        let lab = lab(sync);
        let change = || lab.verdict_for("DELETE /alerts/1", json!({ "scope": "write" }));
        let mut strace = disturb(&lab, "error=EIO");
        assert_eq!([change(), change()], [status; 2]);
        strace.signal("TERM");
        strace.exit_code();
        eventually("changes pass again", || change() == 200);
    }
}

#[test]
#[ignore = "needs strace, and the right to trace"]
fn changes_that_wait_together_share_a_sync() {
    let lab = lab(true);
    let (_strace, token) = (disturb(&lab, "delay_enter=500ms"), lab.signer.scoped("write"));
    let calls: Vec<_> = (0..40).map(|_| lab.call("DELETE /alerts/1").bearer(&token)).collect();
    let clients: Vec<_> = calls.into_iter().map(|call| std::thread::spawn(|| call.status())).collect();
    assert!(clients.into_iter().all(|client| client.join().unwrap() == 200));
    let syncs = lab.project.read("strace.log").matches("fdatasync(").count();
    assert!((1..20).contains(&syncs), "{syncs}");
}
