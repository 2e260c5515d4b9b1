//! The time and memory that the commands which read audit files take, on records that a gateway has written.
//!
//! `cargo bench --bench records [-- RECORDS]`. It needs Linux, and about 1 GB in the temporary folder.
#![allow(clippy::unwrap_used)]

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;

const SECRET: &str = "the secret of a benchmark, which guards nothing";
const USERS: usize = 1000;
const TEAMS: usize = 20;

/// Each user reads, and one request in ten is a change that policy denies and shadow mode lets go on.
fn config(grant: &str) -> String {
    let roles = (0..TEAMS).map(|team| format!("roles.t{team} = {{ groups = 'team{team}', grant = '{grant}' }}\n"));
    format!(
        "forward_auth = {{ listen = '127.0.0.1:0', dialect = 'nginx' }}\n\
         audit = {{ file = 'audit.jsonl', max_size = '32MiB' }}\n\
         jwt.idp = {{ issuer = 'https://idp.example', audience = 'bench', secret = '{SECRET}' }}\n\
         [apis.a]\nmode = 'shadow'\ningress_adds_credential = false\nroutes = [\n\
         {{ match = 'GET /alert/{{id}}', require = 'read', resource = 'alert:{{id}}' }},\n\
         {{ match = 'DELETE /alert/{{id}}', require = 'delete', resource = 'alert:{{id}}' }},\n]\n{}",
        roles.collect::<String>()
    )
}

fn main() {
    let records = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(1_000_000);
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    fs::write(folder.join("scopegate.toml"), config("read")).unwrap();
    fs::write(folder.join("next.toml"), config("delete")).unwrap();
    record(folder, records);

    let (lines, bytes, files) = written(folder);
    println!("{lines} records of {USERS} users, {} MB in {files} files", bytes / 1_000_000);
    println!("{:44}seconds  peak memory, MB", "command");
    for (command, status) in [
        ("audit search --user user0 --permission delete", 0),
        ("audit search --csv", 0),
        ("replay --config next.toml", 1),
        ("suggest", 0),
        ("audit verify", 0),
    ] {
        let (seconds, peak) = measure(folder, command, status);
        println!("{command:45}{seconds:6.2}  {peak:15.1}");
    }
}

fn scopegate(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_scopegate"));
    command.args(arguments.split(' ')).current_dir(folder).env_remove("SCOPEGATE_CONFIG").stdout(Stdio::null());
    command
}

/// Asks as an ingress does, so that no upstream is needed.
fn record(folder: &Path, requests: usize) {
    let log = folder.join("gateway.log");
    let mut gateway = scopegate(folder, "serve").stderr(File::create(&log).unwrap()).spawn().unwrap();
    let port: u16 = loop {
        let text = fs::read_to_string(&log).unwrap();
        assert!(gateway.try_wait().unwrap().is_none(), "{text}");
        let address = text.split_once("forward-auth is on ").and_then(|(_, rest)| rest.split_once(' '));
        match address.and_then(|(address, _)| address.rsplit(':').next()?.parse().ok()) {
            Some(port) => break port,
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    };
    let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let allowed = std::thread::scope(|scope| {
        scope.spawn(|| ask(&stream, requests));
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let statuses = lines.filter(|line| line.starts_with("HTTP/1.1 ")).take(requests);
        statuses.filter(|line| line.contains(" 200 ")).count()
    });
    drop(stream);
    Command::new("sh").args(["-c", &format!("kill {}", gateway.id())]).status().unwrap();
    gateway.wait().unwrap();
    assert_eq!(allowed, requests);
}

fn ask(stream: &TcpStream, requests: usize) {
    let (key, expiry) =
        (EncodingKey::from_secret(SECRET.as_bytes()).unwrap(), jiff::Timestamp::now().as_second() + 7200);
    let token = |user: usize| {
        let (name, team) = (format!("user{user}"), format!("team{}", user % TEAMS));
        let claims =
            json!({ "iss": "https://idp.example", "aud": "bench", "exp": expiry, "sub": name, "groups": [team] });
        jsonwebtoken::encode(&Header::default(), &claims, &key).unwrap()
    };
    let (tokens, mut out): (Vec<_>, _) = ((0..USERS).map(token).collect(), BufWriter::new(stream));
    for (id, token) in tokens.iter().cycle().take(requests).enumerate() {
        let method = if (id + id / USERS).is_multiple_of(10) { "DELETE" } else { "GET" };
        let original = format!("x-original-method: {method}\r\nx-original-url: https://alerts.example/alert/{id}");
        write!(out, "GET / HTTP/1.1\r\nhost: gateway\r\n{original}\r\nauthorization: Bearer {token}\r\n\r\n").unwrap();
    }
    out.flush().unwrap();
}

/// The number of records, of bytes and of files.
fn written(folder: &Path) -> (usize, u64, usize) {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    let files: Vec<_> =
        entries.filter(|entry| entry.file_name().to_string_lossy().starts_with("audit.jsonl")).collect();
    let lines = files.iter().map(|file| BufReader::new(File::open(file.path()).unwrap()).lines().count());
    (lines.sum(), files.iter().map(|file| file.metadata().unwrap().len()).sum(), files.len())
}

/// The kernel keeps the peak for as long as the process lives, so the last reading is at most 2 ms short of its end.
fn measure(folder: &Path, arguments: &str, expected_status: i32) -> (f64, f64) {
    let (start, mut kilobytes) = (Instant::now(), 0.0);
    let mut child = scopegate(folder, arguments).spawn().unwrap();
    while child.try_wait().unwrap().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let peak =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok());
        kilobytes = peak.unwrap_or(kilobytes);
        std::thread::sleep(Duration::from_millis(2));
    }
    assert_eq!(child.wait().unwrap().code(), Some(expected_status), "{arguments}");
    (start.elapsed().as_secs_f64(), kilobytes * 1024.0 / 1e6)
}
