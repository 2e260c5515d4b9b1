//! What ends an open stream, and how the gateway itself ends.

use std::net::TcpStream;
use std::sync::Mutex;
use std::sync::mpsc::channel;
use std::time::Duration;

use serde_json::json;

use super::frames::{END, Frames, RESET};
use super::wire::{Scripted, Then, Wire};
use super::{OPEN, gateway};
use crate::support::{Gateway, Lab, Project, Signer, eventually, now};

const WEBSOCKET: &str = "Connection: upgrade\r\nUpgrade: websocket\r\n";
const GUESTS_WRITE: &str =
    "guest_role = 'g'\nroles.g.grant = 'write'\nroutes = { match = 'POST /x', require = 'write' }";
const UPLOAD: &str = "POST /x HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nwhole\r\n";
const POLICY: &str = "roles.r = { users = 'jdoe', grant = 'read' }";

/// Its upstream opens a WebSocket, a download or an event stream, and never ends it.
struct Bench {
    gateway: Gateway,
    signer: Signer,
    _upstream: Scripted,
}

/// One stream of each kind.
struct Streams([Wire; 3], Frames);

impl Bench {
    fn new() -> Self {
        let upstream = Scripted::new(|head, wire| {
            wire.send(match head.request() {
                "GET /alerts/socket" => format!("HTTP/1.1 101 Switching Protocols\r\n{WEBSOCKET}\r\n"),
                "GET /alerts/download" => "HTTP/1.1 200 OK\r\nContent-Length: 2000000\r\n\r\n".into(),
                _ => "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n".into(),
            });
            Then::Keep
        });
        let config = Lab::config(&upstream.url, &format!("{}{POLICY}", Lab::ROUTES));
        let (project, signer) =
            (Project::new(&config.replace("[apis.a]", "leeway = '0s'\n[apis.a]")), Signer::new("k"));
        project.write("jwks.json", signer.jwks());
        Self { gateway: Gateway::start(project), signer, _upstream: upstream }
    }

    fn open(&self, credential: &str) -> Streams {
        let bearer = format!("Bearer {credential}");
        let wires =
            [("socket", WEBSOCKET, 101), ("download", "", 200), ("events", "", 200)].map(|(name, fields, status)| {
                let mut wire = Wire::to(self.gateway.port);
                wire.send(format!("GET /alerts/{name} HTTP/1.1\r\nHost: a\r\nAuthorization: {bearer}\r\n{fields}\r\n"));
                assert_eq!(wire.head().unwrap().status(), status);
                wire
            });
        let mut frames = Frames::to(self.gateway.port);
        frames.request(1, END, "GET /alerts/events", &[("authorization", &bearer)]);
        assert!(frames.is_served(1));
        Streams(wires, frames)
    }

    /// Each is broken off with no last chunk, and leaves a record.
    fn assert_closed(&self, Streams(wires, mut frames): Streams) {
        assert_eq!(wires.map(|mut wire| wire.rest()), [""; 3]);
        assert_eq!(frames.find(|frame| frame.stream == 1).unwrap().kind, RESET);
        eventually("each is recorded", || {
            self.gateway.records().iter().filter(|record| record["message"] == "an open stream was closed").count() == 4
        });
    }
}

#[test]
fn every_kind_of_stream_ends_when_its_token_expires() {
    let bench = Bench::new();
    let expiry = now() + 5;
    let streams = bench.open(&bench.signer.token(json!({ "exp": expiry })));
    bench.assert_closed(streams);
    assert!(now() >= expiry);
}

#[test]
fn every_kind_of_stream_ends_when_its_access_does() {
    let changes: [fn(&Gateway); 5] = [
        |gateway| _ = gateway.project.write("jwks.json", Signer::new("k").jwks()),
        |gateway| _ = gateway.edit("audience = 'monitoring'", "audience = 'other'"),
        |gateway| _ = gateway.edit("require = 'read'", "closed = true"),
        |gateway| _ = gateway.edit("grant = 'read'", "grant = 'read', restrict = 'team=a'"),
        |gateway| _ = gateway.edit("grant = 'read'", "grant = 'read', refuse = 'read'"),
    ];
    let opened = changes.map(|change| {
        let bench = Bench::new();
        let streams = bench.open(&bench.signer.token(json!({})));
        change(&bench.gateway);
        (bench, streams)
    });
    opened.into_iter().for_each(|(bench, streams)| bench.assert_closed(streams));
}

#[test]
fn an_upload_is_broken_off_when_its_access_ends_and_a_whole_one_is_answered() {
    let ((sender, bodies), (release, released)) = (channel(), channel::<()>());
    let released = Mutex::new(released);
    let upstream = Scripted::new(move |head, wire| {
        sender.send(wire.body(head)).unwrap();
        let _ = released.lock().unwrap().recv();
        wire.answer("done")
    });
    let gateway = gateway("", &upstream.url, GUESTS_WRITE);
    let [mut whole, mut unfinished] = ["0\r\nX-Trailer: 1\r\n\r\n", ""].map(|end| {
        let mut wire = Wire::to(gateway.port);
        wire.send(format!("{UPLOAD}{end}"));
        eventually("the head arrives", || !upstream.take().is_empty());
        wire
    });
    assert_eq!(bodies.recv().unwrap().as_deref(), Some("whole"));
    gateway.edit("grant = 'write'", "refuse = 'write'");
    assert_eq!((unfinished.status(), bodies.recv().unwrap()), (Some(403), None));
    drop(release);
    assert_eq!(whole.reply(), Some((200, "done".into())));
}

#[test]
fn an_upload_that_was_answered_early_goes_on_only_while_its_access_does() {
    let (sender, bodies) = channel();
    let upstream = Scripted::new(move |head, wire| {
        wire.answer("early");
        sender.send(wire.body(head)).unwrap();
        Then::Keep
    });
    let gateway = gateway("", &upstream.url, GUESTS_WRITE);
    for (is_revoked, body) in [(false, Some("whole")), (true, None)] {
        let mut wire = Wire::to(gateway.port);
        wire.send(UPLOAD);
        assert_eq!(wire.status(), Some(200));
        if is_revoked {
            gateway.edit("grant = 'write'", "refuse = 'write'");
        } else {
            wire.send("0\r\n\r\n");
        }
        assert_eq!(bodies.recv().unwrap().as_deref(), body);
    }
    gateway.record(|record| record["message"] == "an open stream was closed");
}

#[test]
fn an_upload_that_was_answered_early_ends_when_the_upstream_reads_no_more() {
    let ((sender, ended), (release, released)) = (channel(), channel::<()>());
    let released = Mutex::new(released);
    let upstream = Scripted::new(move |_, wire| {
        wire.answer("early");
        let _ = released.lock().unwrap().recv();
        Then::Close
    });
    let gateway = gateway("", &upstream.url, &format!("idle_timeout = '1s'\n{GUESTS_WRITE}"));
    let mut wire = Wire::to(gateway.port);
    wire.send(UPLOAD);
    assert_eq!(wire.status(), Some(200));
    std::thread::spawn(move || {
        let chunk = format!("10000\r\n{}\r\n", "x".repeat(0x10000));
        while wire.send(&chunk) {}
        sender.send(()).unwrap();
    });
    let end = ended.recv_timeout(Duration::from_secs(60));
    drop(release);
    assert_eq!(end, Ok(()));
}

#[test]
fn an_upload_ends_with_an_early_answer_that_is_unusable() {
    let (sender, bodies) = channel();
    let upstream = Scripted::new(move |head, wire| {
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n");
        sender.send(wire.body(head)).unwrap();
        Then::Close
    });
    let gateway = gateway("", &upstream.url, GUESTS_WRITE);
    let mut wire = Wire::to(gateway.port);
    wire.send(UPLOAD);
    assert_eq!(wire.status(), Some(502));
    assert_eq!(bodies.recv().unwrap(), None);
}

#[test]
fn a_websocket_ends_in_silence_and_with_either_side() {
    let (sender, ends) = channel();
    let upstream = Scripted::new(move |head, wire| {
        wire.send(format!("HTTP/1.1 101 Switching Protocols\r\n{WEBSOCKET}\r\nhello"));
        if head.request() == "GET /stays" {
            sender.send(wire.rest()).unwrap();
        }
        Then::Close
    });
    let gateway = gateway("", &upstream.url, OPEN);
    let open = |path: &str| {
        let mut wire = Wire::to(gateway.port);
        wire.send(format!("GET {path} HTTP/1.1\r\nHost: a\r\n{WEBSOCKET}\r\n"));
        assert_eq!((wire.head().unwrap().status(), wire.bytes(5).unwrap()), (101, b"hello".into()));
        wire
    };
    assert_eq!(open("/leaves").rest(), "");
    open("/stays").send("bye");
    assert_eq!(ends.recv_timeout(Duration::from_secs(30)).unwrap(), "bye");
    gateway.edit(OPEN, &format!("idle_timeout = '1s'\n{OPEN}"));
    assert_eq!(open("/stays").rest(), "");
}

#[test]
fn sigterm_fails_readiness_serves_for_the_delay_and_drains_to_the_deadline() {
    let upstream =
        Scripted::new(|head, wire| if head.request() == "POST /stuck" { Then::Keep } else { wire.echo(head) });
    let mut gateway = gateway("shutdown_delay = '4s'\nshutdown_timeout = '500ms'", &upstream.url, OPEN);
    let mut stuck = Wire::to(gateway.port);
    stuck.begin("POST /stuck");
    eventually("the request arrives", || !upstream.take().is_empty());
    assert_eq!(gateway.admin("GET /readyz").status(), 200);

    gateway.process.signal("TERM");
    eventually("readiness fails", || gateway.admin("GET /readyz").status() == 503);
    assert_eq!([gateway.call("GET /x").status(), gateway.admin("GET /healthz").status()], [200; 2]);
    assert_eq!((stuck.reply(), gateway.process.exit_code()), (None, Some(0)));
    assert!(TcpStream::connect(("127.0.0.1", gateway.port)).is_err());
    assert_eq!(gateway.records().iter().filter(|record| record["event"] == "request-failed").count(), 1);
}
