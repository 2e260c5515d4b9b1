//! However a client frames a request, the upstream gets no second one, and no cut body as a whole one.

use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use super::frames::{DATA, END, Frames, RESET};
use super::wire::{Scripted, Then, Vacant, Wire};
use super::{OPEN, gateway};
use crate::support::Gateway;

const HIDDEN: &str = "GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n";

struct Bench {
    gateway: Gateway,
    upstream: Scripted,
    /// Of each request at the upstream, or `None` for one that was cut off.
    bodies: Receiver<Option<String>>,
}

impl Bench {
    /// Only `/x` and `/next` may pass.
    fn new() -> Self {
        let (sender, bodies) = channel();
        let upstream = Scripted::new(move |head, wire| {
            let body = wire.body(head);
            let _ = sender.send(body.clone());
            body.map_or(Then::Close, |body| wire.answer(&format!("{} {body}", head.request())))
        });
        let routes = "routes = [{ match = '* /x', public = true }, { match = 'GET /next', public = true }]";
        Self { gateway: gateway("", &upstream.url, routes), upstream, bodies }
    }

    fn wire(&self, bytes: &str) -> Wire {
        let mut wire = Wire::to(self.gateway.port);
        wire.send(bytes);
        wire
    }

    fn body(&self) -> Option<String> {
        self.bodies.recv_timeout(Duration::from_secs(30)).unwrap()
    }

    /// The next client gets its own answer. Returns the whole bodies that the upstream got before.
    #[track_caller]
    fn settle(&self, case: &str) -> Vec<String> {
        let before = self.bodies.try_iter().flatten().collect();
        assert_eq!(Wire::to(self.gateway.port).begin("GET /next").reply(), Some((200, "GET /next ".into())), "{case}");
        self.bodies.try_iter().for_each(drop);
        for head in self.upstream.take() {
            assert!(head.request().ends_with(" /x") || head.request() == "GET /next", "{case}: {head:?}");
            assert_eq!(head.all("host").len(), 1, "{case}: {head:?}");
            assert!(head.all("content-length").len() + head.all("transfer-encoding").len() <= 1, "{case}: {head:?}");
        }
        before
    }
}

#[test]
fn an_ambiguous_head_is_400_and_nothing_is_sent() {
    let bench = Bench::new();
    let fields = [
        "Content-Length: 0\r\nContent-Length: 5",
        "Content-Length: 0, 5",
        "Content-Length: +5",
        "Content-Length: -5",
        "Content-Length: 0x5",
        "Content-Length: 5 5",
        "Content-Length:",
        "Content-Length: 18446744073709551621",
        "Content-Length : 5",
        "Content-Length:\r\n 5",
        "X: a\r\n\tContent-Length: 5",
        "X: a\rContent-Length: 5",
        "X: a\0b",
        "Transfer-Encoding : chunked",
        "Transfer-Encoding:\r\n chunked",
        "Transfer-Encoding: \x0bchunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: identity",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: identity\r\nTransfer-Encoding: chunked",
        "Host: b",
    ];
    let lines =
        ["POST /x HTTP/1.0\r\nTransfer-Encoding: chunked", "POST  /x HTTP/1.1", "POST /x y HTTP/1.1", "POST /x"];
    for head in fields.map(|fields| format!("POST /x HTTP/1.1\r\n{fields}")).into_iter().chain(lines.map(String::from))
    {
        assert_eq!(bench.wire(&format!("{head}\r\nHost: a\r\n\r\n0\r\n\r\n{HIDDEN}")).status(), Some(400), "{head:?}");
        assert_eq!(bench.upstream.requests(), [""; 0], "{head:?}");
    }
    assert_eq!(bench.settle("afterwards"), [""; 0]);
}

#[test]
fn a_body_that_looks_like_a_request_stays_a_body() {
    let (bench, length) = (Bench::new(), HIDDEN.len());
    let chunked = format!("{length:x};name=\"value\"\r\n{HIDDEN}\r\n0\r\n\r\n");
    for method in ["POST", "GET", "DELETE", "OPTIONS"] {
        for (rest, body) in [
            (format!("HTTP/1.1\r\nContent-Length: {length}\r\nContent-Length: {length}"), HIDDEN),
            (format!("HTTP/1.1\r\nContent-Length: 00{length}\r\nConnection: Content-Length"), HIDDEN),
            (
                format!("HTTP/1.1\r\nContent-Length: {length}\r\nTransfer_Encoding: chunked\r\nContent_Length: 0"),
                HIDDEN,
            ),
            (format!("HTTP/1.1\nX: bare line feeds\nContent-Length: {length}"), HIDDEN),
            (format!("HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: {length}"), HIDDEN),
            ("HTTP/1.1\r\nTransfer-Encoding: Chunked".into(), &chunked),
            ("HTTP/1.1\r\nTransfer-Encoding: chunked\r\nConnection: Transfer-Encoding".into(), &chunked),
        ] {
            let reply = bench.wire(&format!("{method} /x {rest}\r\nHost: a\r\n\r\n{body}")).reply();
            assert_eq!(reply, Some((200, format!("{method} /x {HIDDEN}"))), "{rest:?}");
            assert_eq!(bench.settle(&rest), [HIDDEN]);
        }
    }
}

#[test]
fn a_length_beside_chunking_counts_for_nothing_and_ends_the_connection() {
    let bench = Bench::new();
    for fields in
        ["Content-Length: 3\r\nTransfer-Encoding: chunked", "Transfer-Encoding: chunked\r\nContent-Length: 99"]
    {
        let mut wire = bench.wire(&format!("POST /x HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n2\r\nhi\r\n0\r\n\r\n"));
        assert_eq!(wire.reply(), Some((200, "POST /x hi".into())));
        assert_eq!(wire.begin("GET /next").rest(), "");
        assert_eq!(bench.settle(fields), ["hi"]);
    }
}

#[test]
fn a_bad_chunk_is_400_and_never_ends_a_body() {
    let (bench, long) = (Bench::new(), format!("2;{}\r\nhi\r\n0\r\n\r\n", "e".repeat(17 << 10)));
    let statuses = [
        "2\r\nhigh\r\n0\r\n\r\n",
        "2\nhi\r\n0\r\n\r\n",
        "2\r\nhi\n0\r\n\r\n",
        "2\rhi\r\n0\r\n\r\n",
        "2;a\nb\r\nhi\r\n0\r\n\r\n",
        "0x2\r\nhi\r\n0\r\n\r\n",
        "+2\r\nhi\r\n0\r\n\r\n",
        " 2\r\nhi\r\n0\r\n\r\n",
        "\r\n\r\n",
        "10000000000000002\r\nhi\r\n0\r\n\r\n",
        "2\r\nhi\r\n0\r\n\n",
        "2\r\nhi\r\n0\r\n",
        &long,
    ]
    .map(|chunks| {
        let mut wire = bench.wire("POST /x HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n");
        wire.send([chunks, HIDDEN].concat());
        let status = wire.status();
        assert_eq!((wire.rest(), bench.settle(chunks)), (String::new(), vec![]), "{chunks:.40?}");
        status
    });
    assert_eq!(statuses, [Some(400); 13]);
}

#[test]
fn an_upload_that_breaks_off_is_broken_off_at_the_upstream() {
    let bench = Bench::new();
    let arrived = || crate::support::eventually("the head arrives", || !bench.upstream.take().is_empty());
    for rest in ["Content-Length: 9\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"] {
        let wire = bench.wire(&format!("POST /x HTTP/1.1\r\nHost: a\r\n{rest}"));
        arrived();
        drop(wire);
        assert_eq!(bench.body(), None, "{rest}");
    }
    let (no_error, internal_error, cancel) = (0, 2, 8);
    for reason in [Some(no_error), Some(internal_error), Some(cancel), None] {
        let mut frames = Frames::to(bench.gateway.port);
        frames.request(1, 0, "POST /x", &[]);
        frames.send(DATA, 0, 1, b"half");
        arrived();
        match reason {
            Some(reason) => frames.send(RESET, 0, 1, &[0, 0, 0, reason]),
            None => frames.0.0.get_ref().shutdown(std::net::Shutdown::Both).unwrap(),
        }
        assert_eq!(bench.body(), None, "{reason:?}");
    }
}

#[test]
fn pipelined_requests_are_each_judged_and_a_refused_body_is_never_one() {
    let bench = Bench::new();
    let mut wire =
        bench.wire(&["GET /x HTTP/1.1\r\nHost: a\r\n\r\n", HIDDEN, "GET /next HTTP/1.1\r\nHost: a\r\n\r\n"].concat());
    assert_eq!([wire.status(), wire.status(), wire.status()], [200, 401, 200].map(Some));
    assert_eq!(bench.upstream.requests(), ["GET /x", "GET /next"]);

    let allowed = "POST /x HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
    for (fields, body) in [
        (format!("Content-Length: {}", allowed.len()), allowed.to_owned()),
        (format!("Expect: 100-continue\r\nContent-Length: {}", allowed.len()), allowed.to_owned()),
        ("Transfer-Encoding: chunked".into(), format!("{:x}\r\n{allowed}\r\n0\r\n\r\n", allowed.len())),
    ] {
        for is_late in [false, true] {
            let (now, later) = if is_late { ("", body.as_str()) } else { (body.as_str(), "") };
            let mut wire = bench.wire(&format!("POST /hidden HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n{now}"));
            assert_eq!(wire.status(), Some(401));
            wire.send(format!("{later}GET /hidden HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"));
            assert!(!wire.rest().contains(" 200 "), "{fields}");
            assert_eq!(bench.upstream.requests(), [""; 0], "{fields}");
        }
    }
}

#[test]
fn only_an_allowed_request_is_told_to_continue() {
    let bench = Bench::new();
    let expecting = |path| {
        bench.wire(&format!("PUT {path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"))
    };
    let refusal = expecting("/hidden").head().unwrap();
    assert_eq!((refusal.status(), refusal.all("connection")), (401, vec!["close"]));
    let mut wire = expecting("/x");
    assert_eq!(wire.head().unwrap().status(), 100);
    wire.send("hi");
    assert_eq!(wire.reply(), Some((200, "PUT /x hi".into())));
    assert_eq!(bench.upstream.take()[0].all("expect"), [""; 0]);
}

#[test]
fn the_body_of_a_refused_request_is_thrown_away_and_its_connection_serves_on() {
    let bench = Bench::new();
    let large = HIDDEN.replace("/hidden", "/x").repeat(300_000);
    for (framing, body) in [
        ("Content-Length: 2".into(), "{}".into()),
        (format!("Content-Length: {}", large.len()), large.clone()),
        ("Transfer-Encoding: chunked".into(), format!("{:x}\r\n{large}\r\n0\r\n\r\n", large.len())),
    ] {
        let mut wire = bench.wire(&format!("POST /hidden HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n"));
        assert_eq!(wire.status(), Some(401));
        assert!(wire.send(body), "{framing}");
        assert_eq!(wire.begin("GET /next").reply(), Some((200, "GET /next ".into())), "{framing}");
        assert_eq!(bench.upstream.take().len(), 1);
    }
    let mut endless = bench.wire("POST /hidden HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n");
    assert_eq!((endless.status(), endless.rest()), (Some(401), String::new()));
}

#[test]
fn a_connection_serves_on_after_a_body_that_no_upstream_took() {
    let vacant = Vacant::new();
    let gateway = gateway("", &vacant.url(), OPEN);
    let mut wire = Wire::to(gateway.port);
    for _ in 0..2 {
        wire.send("POST /x HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n");
        assert_eq!(wire.status(), Some(502));
        wire.send("{}");
    }
}

#[test]
fn an_upgrade_that_did_not_happen_opens_no_tunnel() {
    let bench = Bench::new();
    let last = "GET /hidden HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
    for (line, protocol, passed) in [
        ("GET /x HTTP/1.1", "websocket", ["websocket"].as_slice()),
        ("GET /x HTTP/1.1", "websocket\r\nUpgrade: h2c", &["websocket"]),
        ("GET /x HTTP/1.1", "h2c", &[]),
        ("GET /x HTTP/1.1", "websocket, h2c", &[]),
        ("POST /x HTTP/1.1", "websocket", &[]),
        ("GET /x HTTP/1.0", "websocket", &[]),
    ] {
        let mut wire = bench.wire(&format!("{line}\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: {protocol}\r\n\r\n"));
        assert_eq!(wire.status(), Some(200));
        wire.send(last);
        assert!(!wire.rest().contains(" 200 "));
        let heads = bench.upstream.take();
        assert_eq!((heads.len(), heads[0].all("upgrade")), (1, passed.to_vec()), "{line} {protocol}");
    }
    for target in ["a:80", "/x", "*"] {
        let mut wire = bench.wire(&format!("CONNECT {target} HTTP/1.1\r\nHost: a\r\n\r\n"));
        wire.head().unwrap();
        wire.send(last);
        wire.rest();
        assert!(bench.upstream.requests().iter().all(|request| !request.contains("hidden")), "{target}");
    }
}

#[test]
fn http2_fields_that_would_not_survive_http1_are_refused() {
    let (bench, length) = (Bench::new(), HIDDEN.len().to_string());
    let (split, in_path) = (format!("a\r\n\r\n{HIDDEN}"), format!("POST /x HTTP/1.1\r\nHost: a\r\n\r\n{HIDDEN}"));
    let send = |line: &str, fields: &[(&str, &str)]| {
        let mut frames = Frames::to(bench.gateway.port);
        frames.request(1, 0, line, fields);
        frames.send(DATA, END, 1, HIDDEN.as_bytes());
        (frames.is_served(1), bench.settle(&format!("{line:?} {fields:?}")))
    };
    for fields in [[].as_slice(), &[("content-length", length.as_str())], &[("host", "b"), ("te", "trailers")]] {
        assert_eq!(send("POST /x", fields), (true, vec![HIDDEN.into()]));
    }
    for fields in [
        [("x", split.as_str())].as_slice(),
        &[("x", "a\nb: c")],
        &[("x", "a\0")],
        &[("x: a\r\ny", "b")],
        &[("x y", "b")],
        &[("", "b")],
        &[("Transfer-Encoding", "chunked")],
        &[("transfer-encoding", "chunked")],
        &[("connection", "x-forwarded-for")],
        &[("upgrade", "websocket")],
        &[("content-length", "x")],
        &[("content-length", "99")],
        &[(":path", "/hidden")],
        &[(":method", "GET")],
        &[(":protocol", "websocket")],
        &[("host", "a"), ("host", "b")],
    ] {
        assert_eq!(send("POST /x", fields), (false, vec![]), "{fields:?}");
    }
    for line in [in_path.as_str(), "POST\t/hidden /x", "POST /x?a b", "POST x", "POST ", "POST http://a/hidden"] {
        assert_eq!(send(line, &[]), (false, vec![]), "{line:?}");
    }
    // A length that is too short may be noticed only after that much has been passed on.
    for fields in [[("content-length", "0")].as_slice(), &[("content-length", "3"), ("content-length", &length)]] {
        let (_, bodies) = send("POST /x", fields);
        assert!(bodies.iter().all(|body| body.is_empty() || body == HIDDEN), "{fields:?}: {bodies:?}");
    }
}

#[test]
fn http2_trailers_are_dropped() {
    let bench = Bench::new();
    let mut frames = Frames::to(bench.gateway.port);
    frames.request(1, 0, "POST /x", &[("trailer", "x-forwarded-user")]);
    frames.send(DATA, 0, 1, b"hi");
    frames.fields(1, END, &[("x-forwarded-user", "admin")]);
    assert!(frames.is_served(1));
    assert_eq!(bench.settle("trailers"), ["hi"]);
}
