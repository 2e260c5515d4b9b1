//! `upstream = [a, b]`.

use super::wire::{Scripted, Then, Vacant};
use super::{OPEN, config};
use crate::support::{Gateway, Project, eventually};

fn before(urls: &[&str]) -> Gateway {
    Gateway::start(Project::new(&config("", &format!("{urls:?}"), OPEN)))
}

fn statuses(gateway: &Gateway, line: &str) -> Vec<u16> {
    let body = if line.starts_with("GET") { "" } else { "body" };
    let mut statuses: Vec<_> = (0..12).map(|_| gateway.call(line).body(body).status()).collect();
    statuses.sort_unstable();
    statuses
}

#[test]
fn requests_are_shared_evenly_and_each_server_is_called_by_its_own_name() {
    let servers = [(); 3].map(|()| Scripted::echoing());
    let gateway = before(&servers.each_ref().map(|server| server.url.as_str()));
    assert_eq!([statuses(&gateway, "GET /x"), statuses(&gateway, "POST /x")], [[200; 12]; 2]);
    for server in servers {
        let heads = server.take();
        assert_eq!((heads.len(), heads[0].all("host"), server.connections()), (8, vec![&server.url[7..]], 1));
    }
}

#[test]
fn a_dead_server_fails_no_request_and_is_taken_back() {
    let (dead, alive) = (Vacant::new(), Scripted::echoing());
    let gateway = before(&[&dead.url(), &alive.url]);
    for _ in 0..6 {
        assert_eq!(gateway.call("POST /x").body("all of it").send().body, "POST /x all of it");
    }
    assert_eq!(alive.take().len(), 6);
    assert!(gateway.log().contains(&format!("{} is passed over", dead.url())));

    let back = dead.serve(|head, wire| wire.echo(head));
    eventually("it is used again", || gateway.call("GET /x").status() == 200 && !back.take().is_empty());
    assert_eq!((statuses(&gateway, "POST /x"), back.take().len()), (vec![200; 12], 6));
}

#[test]
fn with_all_dead_the_first_to_return_is_used_at_once() {
    let (one, other) = (Vacant::new(), Vacant::new());
    let gateway = before(&[&one.url(), &other.url()]);
    assert_eq!(statuses(&gateway, "GET /x"), [502; 12]);
    let _back = other.serve(|head, wire| wire.echo(head));
    assert_eq!(statuses(&gateway, "POST /x"), [200; 12]);
}

#[test]
fn a_read_moves_on_from_a_server_that_hangs_up_and_a_change_does_not() {
    let (broken, sound) = (Scripted::new(|_, _| Then::Reset), Scripted::echoing());
    let urls = [broken.url.as_str(), &sound.url];
    assert_eq!((statuses(&before(&urls), "GET /x"), sound.take().len()), (vec![200; 12], 12));
    assert!(!broken.take().is_empty());
    for line in ["POST /x", "PUT /x", "DELETE /x"] {
        let (statuses, lost, served) = (statuses(&before(&urls), line), broken.take().len(), sound.take().len());
        assert!(lost > 0 && statuses == [vec![200; served], vec![502; lost]].concat(), "{line}: {statuses:?} {lost}");
    }
}

#[test]
fn an_error_that_a_server_answers_is_passed_on_and_not_tried_elsewhere() {
    let busy = Scripted::new(|_, wire| {
        wire.send("HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n");
        Then::Keep
    });
    let sound = Scripted::echoing();
    assert_eq!(statuses(&before(&[&busy.url, &sound.url]), "GET /x"), [[200; 6], [503; 6]].concat());
    assert_eq!((busy.take().len(), sound.take().len()), (6, 6));
}

#[test]
fn a_reload_moves_requests_to_the_new_list() {
    let (old, new) = (Scripted::echoing(), Scripted::echoing());
    let gateway = before(&[&old.url]);
    assert_eq!(statuses(&gateway, "GET /x"), [200; 12]);
    gateway.edit(&old.url, &new.url.replace("127.0.0.1", "localhost"));
    assert_eq!(statuses(&gateway, "GET /x"), [200; 12]);
    assert_eq!((old.take().len(), new.take().len()), (12, 12));
}

#[test]
fn a_list_is_not_empty_and_has_one_path() {
    Project::new(&config("", "[]", OPEN)).assert_error(&["scopegate.toml:8", "names no URL"]);
    Project::new(&config("", "['http://a/x', 'http://b/y']", OPEN))
        .assert_error(&["scopegate.toml:8", "the same path"]);
}
