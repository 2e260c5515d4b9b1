//! A client that stalls loses its connection, and one that waits or moves keeps it.

use std::sync::mpsc::channel;
use std::thread::sleep;
use std::time::Duration;

use super::frames::{END, Frames, HEADERS, PING};
use super::wire::{Scripted, Then, Wire};
use super::{OPEN, config, gateway};
use crate::support::{Gateway, Project, eventually, self_signed};

const IMPATIENT: &str = "client_timeout = '2s'";
const PATIENCE: Duration = Duration::from_secs(30);

#[test]
fn an_idle_client_or_one_that_drips_a_head_is_closed() {
    let upstream = Scripted::echoing();
    let gateway = gateway(IMPATIENT, &upstream.url, OPEN);
    let [silent, mut served, mut half_preface, mut dripping] = [(); 4].map(|()| Wire::to(gateway.port));
    assert_eq!(served.begin("GET /x").status(), Some(200));
    half_preface.send("PRI * HTTP/2");
    dripping.send("GET /drip HTTP/1.1\r\nX: ");
    eventually("the dripping one is closed", || !dripping.send("x"));
    assert_eq!([silent, served].map(|mut wire| wire.rest()), [""; 2]);
    assert!(!half_preface.rest().contains(" 200 "));
    assert_eq!(upstream.requests(), ["GET /x"]);
}

#[test]
fn an_idle_http2_connection_is_closed_however_it_pings() {
    let upstream = Scripted::echoing();
    let gateway = gateway(IMPATIENT, &upstream.url, OPEN);
    let [mut pinging, mut half_head] = [(); 2].map(|()| Frames::to(gateway.port));
    half_head.send(HEADERS, 0, 1, &[0x82]);
    pinging.request(1, END, "GET /x", &[]);
    assert!(pinging.is_served(1));
    eventually("the pinging one is closed", || {
        pinging.send(PING, 0, 0, &[0; 8]);
        pinging.next().is_none()
    });
    half_head.0.rest();
}

#[test]
fn a_tls_handshake_that_stalls_is_closed() {
    let (certificate, key) = self_signed("localhost");
    let server = format!("{IMPATIENT}\ntls = {{ cert = 'tls.crt', key = 'tls.key' }}");
    let project = Project::new(&config(&server, "'http://127.0.0.1:1'", OPEN));
    project.write("tls.crt", certificate).write("tls.key", key);
    let gateway = Gateway::start(project);
    let mut wire = Wire::to(gateway.port);
    wire.send([22, 3, 1, 1, 0, 1]);
    assert_eq!(wire.rest(), "");
}

#[test]
fn a_client_that_waits_for_the_upstream_is_kept() {
    let upstream = Scripted::new(|head, wire| {
        let (first, second) = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi".split_at(head.case().unwrap());
        wire.send(first);
        sleep(Duration::from_millis(3500));
        wire.send(second);
        Then::Keep
    });
    let gateway = gateway(IMPATIENT, &upstream.url, OPEN);
    let [mut for_head, mut for_body] = [(); 2].map(|()| Wire::to(gateway.port));
    let mut frames = Frames::to(gateway.port);
    for_head.begin("GET /0");
    for_body.begin("GET /39");
    frames.request(1, END, "GET /0", &[]);
    assert!(frames.is_served(1));
    assert_eq!([for_head.reply(), for_body.reply()], [(); 2].map(|()| Some((200, "hi".into()))));
}

#[test]
fn a_client_that_does_not_read_is_closed_and_frees_the_upstream() {
    let (sender, ends) = channel();
    let upstream = Scripted::new(move |_, wire| {
        wire.send("HTTP/1.1 200 OK\r\n\r\n");
        while wire.send([b'x'; 64 << 10]) {}
        sender.send(()).unwrap();
        Then::Close
    });
    let gateway = gateway(IMPATIENT, &upstream.url, OPEN);
    let (mut wire, mut frames) = (Wire::to(gateway.port), Frames::to(gateway.port));
    wire.begin("GET /x");
    frames.request(1, END, "GET /x", &[]);
    assert_eq!([ends.recv_timeout(PATIENCE), ends.recv_timeout(PATIENCE)], [Ok(()); 2]);
}

#[test]
fn an_upload_may_take_long_while_it_moves() {
    let upstream = Scripted::echoing();
    let gateway = gateway(IMPATIENT, &upstream.url, &format!("timeout = '2s'\n{OPEN}"));
    let mut wire = Wire::to(gateway.port);
    wire.send("PUT /x HTTP/1.1\r\nHost: a\r\nContent-Length: 45\r\n\r\n");
    for _ in 0..45 {
        wire.send("x");
        sleep(Duration::from_millis(100));
    }
    assert_eq!(wire.reply(), Some((200, format!("PUT /x {}", "x".repeat(45)))));
}

#[test]
fn an_upload_that_stalls_is_408_and_is_broken_off_at_the_upstream() {
    let (sender, bodies) = channel();
    let upstream = Scripted::new(move |head, wire| {
        sender.send(wire.body(head)).unwrap();
        Then::Close
    });
    let gateway = gateway("", &upstream.url, &format!("timeout = '1s'\n{OPEN}"));
    let mut wire = Wire::to(gateway.port);
    wire.send("PUT /x HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf");
    let status = wire.status();
    assert_eq!((bodies.recv_timeout(PATIENCE), wire.rest()), (Ok(None), String::new()));
    assert_eq!(status, Some(408));
}

#[test]
fn a_body_does_not_lengthen_the_timeout() {
    let upstream = Scripted::new(|head, wire| {
        wire.body(head);
        sleep(Duration::from_millis(5500));
        wire.answer("late")
    });
    let gateway = gateway("", &upstream.url, &format!("timeout = '3s'\n{OPEN}"));
    assert_eq!(gateway.call("POST /x").body("body").status(), 504);
}
