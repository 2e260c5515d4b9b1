//! The gateway's own session.

use super::stand_in::Version::{V3, V5};
use super::{CLOSED, Site, TEAMS};
use crate::support::eventually;

const READS: [(super::Version, &str); 2] = [(V3, "/page?object=Top"), (V5, "/api/page?obj=Top")];

fn many_at_once(site: &Site, target: &str) -> Vec<u16> {
    let calls: Vec<_> = (0..16).map(|_| site.by("root", &format!("GET {target}"))).collect();
    let threads: Vec<_> = calls.into_iter().map(|call| std::thread::spawn(|| call.status())).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).collect()
}

#[test]
fn many_requests_share_one_login_and_one_renewal() {
    for (version, read) in READS {
        let site = Site::new(version);
        assert_eq!(many_at_once(&site, read), [200; 16]);
        assert_eq!(site.argus.state().logins, 1);
        site.argus.state().sessions.clear();
        assert!(many_at_once(&site, read).iter().any(|status| *status != 200));
        assert_eq!(many_at_once(&site, read), [200; 16]);
        assert_eq!(site.argus.state().logins, 2);
    }
}

#[test]
fn neither_a_change_nor_a_look_up_is_lost_to_a_login_that_ran_out() {
    for (version, change, ack) in [
        (V3, "/override?object=Top:red;phase=1", "/ntfyack?idno=1"),
        (V5, "/api/override?obj=Top:red&xtok=stale", "/api/notifyack?idno=1"),
    ] {
        let site = Site::new(version);
        for target in [change, change, ack] {
            site.get("red", target);
            site.argus.state().sessions.clear();
        }
        assert_eq!(site.argus.changes(), ["override Top:red", "override Top:red", "ack Top:red:web"]);
    }
}

#[test]
fn a_denial_by_argus_causes_no_new_login() {
    let site = Site::new(V5);
    site.argus.state().next = Some((403, String::new()));
    assert_eq!([0, 1].map(|_| site.get("root", "/api/page?obj=Top").status), [403, 200]);
    assert_eq!(site.argus.state().logins, 1);
}

#[test]
fn the_session_stays_at_the_gateway() {
    for (version, read) in READS {
        let site = Site::new(version);
        let with_cookie = |line: &str| site.by("root", line).header("cookie", "argus=mine; argus_ssid=mine").send();
        let replies = [read, "/", "/view/home"].map(|target| with_cookie(&format!("GET {target}")));
        assert_eq!(replies.each_ref().map(|reply| reply.status), [200, 302, 200]);
        assert!(site.upstream.take().iter().all(|seen| !seen.header("cookie").contains("mine")));
        site.record_of(&site.get("root", &read.replace("page", "checknow")));
        let shown = format!("{replies:?} {} {:?}", site.log(), site.records());
        assert!(!shown.contains("session1") && !shown.contains("ss;word") && !shown.contains("ss%3Bword"));

        site.upstream.take();
        for path in CLOSED {
            assert_eq!(site.get("root", path).status, 403);
            assert_eq!(site.get("root", &format!("/view/home?a=1;func={}", path.trim_start_matches('/'))).status, 403);
        }
        assert_eq!(site.upstream.lines(), [""; 0]);
    }
}

#[test]
fn a_wrong_password_fails_the_request_and_says_why() {
    for (version, read) in READS {
        let site = Site::with(version, &TEAMS.replace("p&ss", "wrong"));
        assert_eq!(many_at_once(&site, read), [502; 16]);
        assert!(site.argus.state().attempts < 16);
        assert!(site.upstream.lines().iter().all(|line| line.contains("/login")));
        eventually("the log says why", || site.log().contains("check `username` and `secret`"));
        site.edit("wrong", "p&ss");
        assert_eq!(site.get("root", read).status, 200);
    }
}
