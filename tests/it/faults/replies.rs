//! Whatever an upstream does, a client gets its own reply or an error, and a change is sent once.

use std::sync::Mutex;
use std::sync::mpsc::channel;
use std::time::Duration;

use super::frames::{DATA, END, END_HEADERS, Frames, GO_AWAY, HEADERS, RESET, STATUS_200};
use super::wire::{Scripted, Then, Vacant, Wire};
use super::{OPEN, gateway};
use crate::support::{Gateway, Mock, eventually};

const STRAY: &str = "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray";
const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
const PATIENCE: Duration = Duration::from_secs(30);

/// `/N` is answered with the Nth script, and any other path with an echo.
fn playing(scripts: impl IntoIterator<Item = (String, Then)>, settings: &str) -> (Gateway, Scripted) {
    let scripts: Vec<_> = scripts.into_iter().collect();
    let upstream = Scripted::new(move |head, wire| {
        let Some((bytes, then)) = head.case().map(|case| &scripts[case]) else { return wire.echo(head) };
        wire.body(head);
        wire.send(bytes);
        *then
    });
    (gateway("", &upstream.url, &format!("{settings}\n{OPEN}")), upstream)
}

fn ask(gateway: &Gateway, line: &str) -> Option<(u16, String)> {
    Wire::to(gateway.port).begin(line).reply()
}

/// It is a change, so no retry can hide a connection that should not have been used again.
#[track_caller]
fn assert_next_client_is_unharmed(gateway: &Gateway, case: &str) {
    assert_eq!(ask(gateway, "POST /next"), Some((200, "POST /next".into())), "after {case:.200?}");
}

#[test]
fn every_lawful_framing_passes() {
    let cases = [
        ("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi", Then::Keep),
        ("HTTP/1.1 200\r\ncontent-length:2\r\n\r\nhi", Then::Keep),
        ("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nhi", Then::Keep),
        ("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nhi", Then::Keep),
        ("HTTP/1.1 200 OK\nContent-Length: 2\n\nhi", Then::Keep),
        ("HTTP/1.1 200 OK\r\nConnection: Content-Length\r\nContent-Length: 2\r\n\r\nhi", Then::Keep),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;a=b\r\nh\r\n01\r\ni\r\n0\r\nX: y\r\n\r\n", Then::Keep),
        (
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi",
            Then::Keep,
        ),
        ("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nhi", Then::Close),
        ("HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi", Then::Close),
        ("HTTP/1.1 200 OK\r\n\r\nhi", Then::Close),
        ("HTTP/1.0 200 OK\r\n\r\nhi", Then::Close),
    ];
    let (gateway, _upstream) = playing(cases.map(|(bytes, then)| (bytes.into(), then)), "");
    let mut wire = Wire::to(gateway.port);
    for (case, (bytes, _)) in cases.iter().enumerate() {
        assert_eq!(wire.begin(&format!("POST /{case}")).reply(), Some((200, "hi".into())), "{bytes:?}");
        assert_next_client_is_unharmed(&gateway, bytes);
    }
}

#[test]
fn a_reply_that_comes_byte_by_byte_or_is_large_arrives_whole() {
    let large: String = (0..300_000).map(|n| format!("{n},")).collect();
    let upstream = Scripted::new(|head, wire| {
        if head.request() != "GET /slow" {
            return wire.echo(head);
        }
        for byte in format!("{CHUNKED}a\r\n0123456789\r\n1\r\n!\r\n0\r\n\r\n").bytes() {
            wire.send([byte]);
            std::thread::sleep(Duration::from_millis(1));
        }
        Then::Keep
    });
    let gateway = gateway("", &upstream.url, OPEN);
    assert_eq!(ask(&gateway, "GET /slow"), Some((200, "0123456789!".into())));
    assert!(gateway.call("PUT /x").body(large.clone()).send().body == format!("PUT /x {large}"));
}

#[test]
fn a_reply_with_no_body_is_not_waited_on_and_keeps_its_connection() {
    let cases = [
        ("HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", 200),
        ("HEAD", CHUNKED, 200),
        ("GET", "HTTP/1.1 204 No Content\r\n\r\n", 204),
        ("GET", "HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n", 304),
    ];
    let (gateway, upstream) = playing(cases.map(|(_, bytes, _)| (bytes.into(), Then::Keep)), "");
    let mut wire = Wire::to(gateway.port);
    for (case, (method, bytes, status)) in cases.into_iter().enumerate() {
        let head = wire.begin(&format!("{method} /{case}")).head().unwrap();
        assert!(head.status() == status && (case > 0 || head.all("content-length") == ["5"]), "{head:?}");
        assert_eq!(wire.begin("POST /next").reply(), Some((200, "POST /next".into())), "{bytes:?}");
    }
    assert_eq!(upstream.connections(), 1);
}

#[test]
fn a_head_that_cannot_be_read_in_one_way_is_502() {
    let with = |fields: &str| format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n2\r\nhi\r\n0\r\n\r\n{STRAY}");
    let cases = [
        with("Content-Length: 2\r\nContent-Length: 12"),
        with("Content-Length: 2, 12"),
        with("Content-Length: +2"),
        with("Content-Length: -1"),
        with("Content-Length: 18446744073709551618"),
        with("Content-Length : 2"),
        with("X: a\r\n Content-Length: 2"),
        with("X: a\0b\r\nContent-Length: 2"),
        with(&format!("X: {}\r\nContent-Length: 2", "x".repeat(1 << 20))),
        with(&"X: y\r\n".repeat(2000)),
        with("Transfer-Encoding: chunked").replacen("1.1", "1.0", 1),
        "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n".into(),
        "HTTP/1.1 20 OK\r\n\r\n".into(),
        "SSH-2.0-server\r\n".into(),
    ];
    let (gateway, upstream) = playing(cases.clone().map(|bytes| (bytes, Then::Keep)), "");
    for (case, bytes) in cases.iter().enumerate() {
        assert_eq!(ask(&gateway, &format!("GET /{case}")).map(|reply| reply.0), Some(502), "{bytes:.200?}");
        assert_next_client_is_unharmed(&gateway, bytes);
        assert_eq!(upstream.requests(), [format!("GET /{case}"), "POST /next".into()]);
    }
}

#[test]
fn a_transfer_coding_that_would_be_lost_is_502() {
    let coded =
        |coding| (format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: {coding}\r\n\r\n2\r\nhi\r\n0\r\n\r\n"), Then::Close);
    let (gateway, _upstream) = playing(["gzip, chunked", "gzip", "chunked, chunked"].map(coded), "");
    assert_eq!(["GET /0", "GET /1", "GET /2"].map(|line| ask(&gateway, line).unwrap().0), [502; 3]);
}

#[test]
fn a_length_beside_chunking_is_not_believed() {
    let both = |length| {
        format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n")
    };
    let (gateway, _upstream) = playing([1, 50].map(|length| (both(length), Then::Keep)), "");
    for line in ["GET /0", "GET /1"] {
        let (status, body) = ask(&gateway, line).unwrap();
        assert!(status == 502 || (status, body.as_str()) == (200, "hi"), "{status} {body}");
        assert_next_client_is_unharmed(&gateway, line);
    }
}

#[test]
fn what_follows_a_reply_reaches_nobody() {
    let cases = [
        ("GET", "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi".to_owned()),
        ("GET", "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n".into()),
        ("GET", format!("{CHUNKED}2\r\nhi\r\n0\r\n\r\n")),
        ("GET", format!("HTTP/1.1 204 No Content\r\nContent-Length: {}\r\n\r\n", STRAY.len())),
        ("GET", format!("HTTP/1.1 304 Not Modified\r\nContent-Length: {}\r\n\r\n", STRAY.len())),
        ("HEAD", format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", STRAY.len())),
    ];
    let (gateway, _upstream) = playing(cases.clone().map(|(_, bytes)| (bytes + STRAY, Then::Keep)), "");
    for (case, (method, bytes)) in cases.iter().enumerate() {
        // Pipelined, so that the next request is there the moment that the connection is free.
        let mut wire = Wire::to(gateway.port);
        wire.send(format!(
            "{method} /{case} HTTP/1.1\r\nHost: a\r\n\r\nPOST /next HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
        ));
        let all = wire.rest();
        assert!(!all.contains("stray") && all.ends_with("\r\n\r\nPOST /next"), "{bytes:?}: {all}");
    }
}

#[test]
fn an_idle_connection_that_speaks_closes_or_resets_is_not_used_again() {
    let ((order, orders), (done, finished)) = (channel::<(&str, Then)>(), channel());
    let orders = Mutex::new(orders);
    let upstream = Scripted::new(move |head, wire| {
        let then = wire.echo(head);
        if head.request() != "GET /first" {
            return then;
        }
        let (bytes, then) = orders.lock().unwrap().recv().unwrap();
        wire.send(bytes);
        done.send(()).unwrap();
        then
    });
    let gateway = gateway("", &upstream.url, OPEN);
    let timed_out = "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n";
    for case in [(STRAY, Then::Keep), ("H", Then::Keep), (timed_out, Then::Close), ("", Then::Close), ("", Then::Reset)]
    {
        assert_eq!(ask(&gateway, "GET /first").unwrap().0, 200);
        order.send(case).unwrap();
        finished.recv_timeout(PATIENCE).unwrap();
        // The script closes its socket only after it has reported.
        std::thread::sleep(Duration::from_millis(200));
        assert_next_client_is_unharmed(&gateway, case.0);
        assert_eq!(upstream.requests(), ["GET /first", "POST /next"]);
    }
}

#[test]
fn a_cut_reply_never_looks_complete() {
    let halves = [
        "HTTP/1.1 200 OK\r\nContent-Le".to_owned(),
        "HTTP/1.1 100 Continue\r\n\r\n".into(),
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n".into(),
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf".into(),
        format!("{CHUNKED}9\r\nhalf"),
        format!("{CHUNKED}4\r\nhalf\r\n"),
        format!("{CHUNKED}4\r\nhalf\r\n0\r\n"),
        format!("{CHUNKED}4\r\nhalf\r\nzz\r\n0\r\n\r\n"),
        format!("{CHUNKED}2\r\nhalf\r\n0\r\n\r\n"),
        format!("{CHUNKED}10000000000000004\r\nhalf\r\n0\r\n\r\n"),
    ];
    let ends = halves.iter().flat_map(|half| [Then::Close, Then::Reset, Then::Keep].map(|then| (half.clone(), then)));
    let cases: Vec<_> = ends.chain([("HTTP/1.1 200 OK\r\n\r\nhalf".into(), Then::Reset)]).collect();
    let routes = "routes = [{ match = 'GET /{case}', public = true, timeout = '300ms' }, { match = 'POST /next', public = true }]";
    let (gateway, _upstream) = playing(cases.clone(), "idle_timeout = '100ms'");
    gateway.edit(OPEN, routes);
    for (case, script) in cases.iter().enumerate() {
        let reply = ask(&gateway, &format!("GET /{case}"));
        assert!(matches!(reply, None | Some((502 | 504, _))), "{script:?}: {reply:?}");

        let mut frames = Frames::to(gateway.port);
        frames.request(1, END, &format!("GET /{case}"), &[]);
        if frames.is_served(1) {
            let end =
                frames.find(|frame| frame.stream == 1 && (frame.kind == RESET || frame.flags & END != 0)).unwrap();
            assert!(end.kind == RESET && end.payload != [0; 4], "{script:?}: {end:?}");
        }
        assert_next_client_is_unharmed(&gateway, &script.0);
    }
}

/// Such a client takes the connection's end for the body's, so only a reset tells it.
#[test]
fn a_cut_reply_does_not_look_complete_to_an_http_1_0_client() {
    let (cut, cuts) = channel::<(&str, Then)>();
    let cuts = Mutex::new(cuts);
    let upstream = Scripted::new(move |_, wire| {
        wire.send(format!("{CHUNKED}4\r\nhalf\r\n"));
        let (end, then) = cuts.lock().unwrap().recv().unwrap();
        wire.send(end);
        then
    });
    let gateway = gateway("", &upstream.url, OPEN);
    for (end, then, expected) in [("0\r\n\r\n", Then::Keep, Some("half".to_owned())), ("", Then::Close, None)] {
        let mut wire = Wire::to(gateway.port);
        wire.send("POST /x HTTP/1.0\r\nHost: a\r\n\r\n");
        let head = wire.head().unwrap();
        cut.send((end, then)).unwrap();
        assert_eq!(wire.body(&head), expected);
    }
}

#[test]
fn a_reply_that_its_client_gave_up_on_reaches_no_other() {
    let upstream = Scripted::new(|head, wire| {
        if head.earlier > 0 && head.request() == "POST /next" {
            wire.send(STRAY);
        }
        match head.request() {
            "GET /head" | "GET /late" => Then::Keep,
            "GET /body" => {
                wire.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n!", STRAY.len() + 1));
                Then::Keep
            }
            _ => {
                wire.send("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 10\r\n\r\nPOST /next");
                Then::Close
            }
        }
    });
    let routes =
        "routes = [{ match = '* /{any}', public = true }, { match = 'GET /late', public = true, timeout = '200ms' }]";
    let gateway = gateway("", &upstream.url, routes);
    for line in ["GET /head", "GET /body", "GET /late"] {
        let mut wire = Wire::to(gateway.port);
        wire.begin(line);
        match line {
            "GET /head" => eventually("the request arrives", || !upstream.take().is_empty()),
            "GET /body" => assert_eq!(wire.head().unwrap().status(), 200),
            _ => assert_eq!(wire.status(), Some(504)),
        }
        drop(wire);
        (0..3).for_each(|_| assert_next_client_is_unharmed(&gateway, line));
    }
}

#[test]
fn an_early_reply_is_passed_on_and_its_connection_takes_no_other_request() {
    let (sender, bodies) = channel();
    let upstream = Scripted::new(move |head, wire| {
        if head.request() != "PUT /early" {
            return wire.echo(head);
        }
        wire.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno");
        sender.send(wire.body(head)).unwrap();
        Then::Keep
    });
    let gateway = gateway("", &upstream.url, OPEN);
    for rest in ["Content-Length: 40\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"] {
        let mut wire = Wire::to(gateway.port);
        wire.send(format!("PUT /early HTTP/1.1\r\nHost: a\r\n{rest}"));
        assert_eq!(wire.reply(), Some((413, "no".into())));
        assert_next_client_is_unharmed(&gateway, rest);
        drop(wire);
        assert_eq!(bodies.recv_timeout(PATIENCE), Ok(None));
    }
}

#[test]
fn a_reply_may_flow_while_the_upload_does() {
    let upstream = Scripted::new(|_, wire| {
        wire.send("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n");
        for _ in 0..3 {
            let byte = wire.bytes(1).unwrap();
            wire.send(byte);
        }
        Then::Keep
    });
    let gateway = gateway("", &upstream.url, OPEN);
    let mut wire = Wire::to(gateway.port);
    wire.send("PUT /x HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\n");
    assert_eq!(wire.head().unwrap().status(), 200);
    for byte in ["a", "b", "c"] {
        wire.send(byte);
        assert_eq!(wire.bytes(1).unwrap(), byte.as_bytes());
    }
}

#[test]
fn only_a_read_with_no_body_is_sent_again() {
    for end in [Then::Close, Then::Reset] {
        let upstream = Scripted::new(move |head, wire| match head.request().ends_with("/warm") || head.earlier == 0 {
            true => wire.answer(""),
            false => wire.body(head).map_or(end, |_| end),
        });
        let routes = "routes = [{ match = '* /{any}', public = true }, { match = 'GET /acts', public = true, category = 'write' }]";
        let gateway = gateway("", &upstream.url, routes);
        let changes = ["POST /x", "PUT /x", "PATCH /x", "DELETE /x", "GET /acts"].map(|line| (line, "", 502, 1));
        let others =
            [("GET /x", "", 200, 2), ("HEAD /x", "", 200, 2), ("POST /x", "body", 502, 1), ("GET /x", "body", 502, 1)];
        for (line, body, status, times) in others.into_iter().chain(changes) {
            assert_eq!((gateway.call("GET /warm").status(), upstream.take().len()), (200, 1));
            assert_eq!(gateway.call(line).body(body).status(), status, "{line} {body} {end:?}");
            assert_eq!(upstream.requests(), vec![line; times]);
        }
    }
}

#[test]
fn a_read_that_always_fails_or_stalls_is_not_sent_for_ever() {
    let (gateway, upstream) = playing([Then::Reset, Then::Keep].map(|then| (String::new(), then)), "timeout = '1s'");
    for (line, status, most) in [("GET /0", 502, 2), ("GET /1", 504, 1), ("POST /1", 504, 1)] {
        assert_eq!(ask(&gateway, line).unwrap().0, status);
        assert!((1..=most).contains(&upstream.take().len()), "{line}");
    }
}

#[test]
fn among_faults_of_every_kind_each_client_gets_its_own_reply() {
    let upstream = Scripted::new(|head, wire| {
        let (own, _) = (head.request(), wire.body(head));
        let whole = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{own}", own.len());
        let (bytes, then) = match head.case().unwrap() % 11 {
            0 => (String::new(), Then::Reset),
            2 => (whole[..whole.len() - 1].into(), Then::Close),
            4 => (whole + STRAY, Then::Keep),
            6 => (whole, Then::Close),
            8 => (format!("{CHUNKED}{:x}\r\n{own}\r\n0\r\n\r\n", own.len()), Then::Keep),
            _ => (whole, Then::Keep),
        };
        wire.send(bytes);
        then
    });
    let gateway = gateway("", &upstream.url, OPEN);
    let served = |client: usize| {
        let lines = (client * 100..client * 100 + 100).map(|n| format!("{} /{n}", ["GET", "POST"][n % 2]));
        let is_served = |line: &String| match ask(&gateway, line) {
            None | Some((502, _)) => false,
            Some(reply) => {
                assert_eq!(reply, (200, line.clone()));
                true
            }
        };
        lines.filter(is_served).count()
    };
    let served: usize = std::thread::scope(|scope| {
        [0, 1, 2, 3, 4, 5]
            .map(|client| scope.spawn(move || served(client)))
            .map(|client| client.join().unwrap())
            .iter()
            .sum()
    });
    let changes: Vec<_> = upstream.requests().into_iter().filter(|line| line.starts_with("POST")).collect();
    assert!(served > 300, "{served}");
    assert_eq!(changes.iter().collect::<std::collections::BTreeSet<_>>().len(), changes.len());
}

#[test]
fn an_http2_upstream_that_breaks_off_is_not_taken_for_done() {
    let (port, (order, orders)) = (Vacant::new(), channel::<(u8, Vec<u8>)>());
    let (gateway, orders) = (gateway("", &port.url(), &format!("h2c = true\n{OPEN}")), Mutex::new(orders));
    let task = port.accept(move |wire| {
        let mut frames = Frames::accept(wire);
        while let Some(request) = frames.find(|frame| frame.kind == HEADERS) {
            frames.send(HEADERS, END_HEADERS, request.stream, &[STATUS_200]);
            frames.send(DATA, 0, request.stream, b"half");
            match orders.lock().unwrap().recv().unwrap() {
                (GO_AWAY, payload) => return frames.send(GO_AWAY, 0, 0, &payload),
                (kind, payload) => frames.send(kind, if kind == DATA { END } else { 0 }, request.stream, &payload),
            }
        }
    });
    let reset = |reason| ((RESET, vec![0, 0, 0, reason]), None);
    let whole = ((DATA, b"+half".to_vec()), Some("half+half".to_owned()));
    for (end, expected) in [whole, reset(2), reset(8), reset(0), ((GO_AWAY, vec![0, 0, 0, 99, 0, 0, 0, 0]), None)] {
        let mut wire = Wire::to(gateway.port);
        let head = wire.begin("POST /x").head().unwrap();
        order.send(end.clone()).unwrap();
        assert_eq!(wire.body(&head), expected, "{end:?}");
    }
    task.abort();
}

/// All share one connection to an HTTP/2 upstream, and its window.
#[test]
fn clients_that_do_not_read_hold_up_no_other() {
    let (sender, feeds) = channel();
    let upstream = Mock::answering(move |seen| {
        if seen.line == "GET /small" {
            return crate::support::json_reply(200, &"small".into());
        }
        let (feed, answer) = crate::support::streamed("application/octet-stream");
        sender.send(feed).unwrap();
        answer
    });
    let gateway = gateway("", &upstream.url, &format!("h2c = true\nidle_timeout = '5s'\n{OPEN}"));
    let megabyte = bytes::Bytes::from(vec![b'x'; 1 << 20]);
    let stalled = [(); 4].map(|()| {
        let mut frames = Frames::to(gateway.port);
        frames.request(1, END, "GET /large", &[]);
        let feed = feeds.recv_timeout(PATIENCE).unwrap();
        let feeding = || feed.send_timeout(Ok(megabyte.clone()), Duration::from_millis(300));
        while crate::support::RUNTIME.block_on(feeding()).is_ok() {}
        (frames, feed)
    });
    assert_eq!(ask(&gateway, "GET /small"), Some((200, "\"small\"".into())));
    drop(stalled);
}
