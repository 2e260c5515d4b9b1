//! What the demo prints: two requests, what to try next, and then each audit record.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::time::Duration;

use super::Running;
use super::traffic::send;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The end of the audit file.
struct Records(BufReader<File>);

pub(super) async fn give(demo: &Running) -> io::Result<()> {
    let Running { gateway, console, viewer, oncall, admin, config, .. } = demo;
    let mut records = Records(BufReader::new(File::open(config.with_file_name("audit.jsonl"))?));
    let curl = |key: &str, line: &str| match line.split_once(' ').unwrap_or_default() {
        ("GET", path) => format!("curl -H 'Authorization: Bearer {key}' {gateway}{path}"),
        (method, path) => format!("curl -X {method} -H 'Authorization: Bearer {key}' {gateway}{path}"),
    };
    println!("scopegate is at {gateway}, in front of a sample monitoring API.");
    for (title, line) in [
        ("Allowed: a viewer may read alerts.", "GET /alerts"),
        ("Refused: a viewer may not delete one.", "DELETE /alerts/1"),
    ] {
        let (status, body) = send(gateway, line, viewer, None).await?;
        println!(
            "\n{title}\n  {}\n\nIts answer: {status}\n  {}",
            curl(viewer, line),
            String::from_utf8_lossy(&body).trim()
        );
        // The made-up traffic is left to the console.
        let is_of_viewer = |record: &String| record.contains(r#""user":{"id":"viewer""#);
        let mut record = records.next().await?;
        while !is_of_viewer(&record) {
            record = records.next().await?;
        }
        print!("\nIts audit record:\n  {record}");
    }
    let (program, config) = (std::env::args().next().unwrap_or_default(), config.display());
    println!("\nTry those in another terminal, and these, the first with the key of the user `oncall`.");
    println!("Each audit record appears here.\n  {}", curl(oncall, "DELETE /alerts/1"));
    println!("  {program} explain --config {config} --user viewer DELETE /alerts/1");
    println!("\nThe console is at {console}/. Sign in with the key {admin}");
    println!("It has made-up people, keys and traffic to look through.");
    println!("Edit {config} and the gateway follows it. Ctrl-C stops the demo.\n");
    loop {
        print!("{}", records.next().await?);
    }
}

impl Records {
    async fn next(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        while self.0.read_until(b'\n', &mut line).map(|_| !line.ends_with(b"\n"))? {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(String::from_utf8_lossy(&line).into())
    }
}
