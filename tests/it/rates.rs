//! Rate limits in one process. A rate for each day gives nothing back while a test runs.

use serde_json::{Value, json};

use crate::support::{ISSUER, Lab, Mock, Project, eventually};

fn lab(roles: &str) -> Lab {
    behind_proxy("", roles)
}

/// `server` is further keys of `[server]`.
fn behind_proxy(server: &str, roles: &str) -> Lab {
    let server = format!("trusted_proxies = '127.0.0.1'\n{server}\n[audit]");
    Lab::with(Mock::start(), &format!("{}{roles}", Lab::ROUTES), |config| config.replace("[audit]", &server))
}

/// How many reads pass before the first 429. It gives up at ten.
fn allowance(mut read: impl FnMut() -> u16) -> usize {
    (0..10).map(|_| read()).inspect(|status| assert!([200, 429].contains(status))).take_while(|s| *s == 200).count()
}

fn allowance_of(lab: &Lab, claims: &Value) -> usize {
    allowance(|| lab.verdict_for("GET /alerts", claims.clone()))
}

#[test]
fn past_its_rate_a_caller_gets_429_and_the_time_to_wait() {
    let lab = lab("roles.r = { everyone = true, grant = 'read', rate = '3/d' }");
    assert_eq!(allowance_of(&lab, &json!({})), 3);
    let reply = lab.call("GET /alerts").bearer(&lab.signer.token(json!({}))).send();
    let wait: u64 = reply.header("retry-after").parse().unwrap();
    assert!(reply.status == 429 && (7 * 3600..=8 * 3600).contains(&wait), "{reply:?}");
    assert!(lab.upstream.take().is_empty() && !reply.body.contains("3/d"));
    let record = lab.record(|record| record["extra"]["status"] == 429);
    assert_eq!([&record["event"], &record["user"]["id"]], ["access-denied", "jdoe"]);
    assert_eq!(record["extra"]["reason"], "the caller is past the rate of 3/d");

    assert_eq!(allowance_of(&lab, &json!({ "sub": "jane" })), 3);
    assert_eq!(lab.verdict_for("GET /public", json!({})), 200);
}

#[test]
fn the_allowance_comes_back_however_often_the_caller_is_refused() {
    let lab = lab("roles.r = { everyone = true, grant = 'read', rate = '1/s' }");
    for status in [200, 429, 200] {
        eventually(&format!("a {status}"), || lab.verdict_for("GET /alerts", json!({})) == status);
    }
}

#[test]
fn the_highest_rate_counts_and_a_role_with_none_lifts_nothing() {
    let lab = lab("roles.slow = { groups = 'slow', grant = 'read', rate = '2/d' }
        roles.fast = { groups = 'fast', rate = '4/d' }
        roles.child = { groups = 'child', parent = 'slow' }
        roles.free = { groups = 'free', grant = 'read', unrestricted = true }");
    let of = |groups: &[&str]| allowance_of(&lab, &json!({ "sub": groups.join("-"), "groups": groups }));
    assert_eq!([of(&["slow", "fast"]), of(&["slow", "free"]), of(&["child"]), of(&["free"])], [4, 2, 2, 10]);

    let overage = json!({ "scope": "read", "_claim_names": { "groups": "src1" } });
    assert_eq!(allowance_of(&lab, &overage), 2);
}

#[test]
fn a_users_keys_and_tokens_share_one_allowance_and_denials_spend_it() {
    let lab = lab("roles.r = { users = 'jdoe', grant = 'read', rate = '4/d' }");
    let keys = [lab.key("--user jdoe"), lab.key("--user jdoe --scope read")];
    assert_eq!(lab.verdict_for("POST /alerts", json!({})), 403);
    let by_key = || keys.each_ref().map(|key| lab.verdict(lab.call("GET /alerts").bearer(key)));
    assert_eq!(by_key(), [200, 200]);
    assert_eq!(allowance_of(&lab, &json!({})), 1);
    assert_eq!(by_key(), [429, 429]);
}

#[test]
fn another_api_and_the_same_name_from_another_issuer_are_counted_apart() {
    let role = "roles.r = { everyone = true, grant = 'read', rate = '2/d' }";
    let lab = lab(&format!(
        "accept = ['idp', 'partner']\n{role}
        [apis.b]\nupstream = 'UPSTREAM'\nprefix = '/b'\naccept = 'idp'\n{}{role}
        [jwt.partner]\nissuer = '{ISSUER}/partner'\naudience = 'monitoring'\njwks_file = 'jwks.json'",
        Lab::ROUTES
    ));
    assert_eq!(allowance_of(&lab, &json!({ "iss": format!("{ISSUER}/partner") })), 2);
    assert_eq!(allowance_of(&lab, &json!({})), 2);
    assert_eq!(allowance(|| lab.verdict_for("GET /b/alerts", json!({}))), 2);
}

#[test]
fn guests_are_counted_by_address_and_in_ipv6_by_network() {
    let lab = lab("guest_role = 'r'\nroles.r = { grant = 'read', rate = '2/d' }");
    let from = |address| allowance(|| lab.verdict(lab.call("GET /alerts").header("x-forwarded-for", address)));
    assert_eq!(["192.0.2.1", "192.0.2.2", "192.0.2.1", "::ffff:192.0.2.1"].map(from), [2, 2, 0, 0]);
    assert_eq!(["2001:db8:0:1::1", "2001:db8:0:1::2", "2001:db8:0:2::1"].map(from), [2, 0, 2]);

    lab.edit("trusted_proxies = '127.0.0.1'", "");
    assert_eq!(["192.0.2.3", "192.0.2.4"].map(from), [2, 0]);
}

#[test]
fn a_count_outlives_a_reload_and_a_new_rate_starts_afresh() {
    let lab = lab("roles.r = { everyone = true, grant = 'read', rate = '2/d' }");
    assert_eq!(allowance_of(&lab, &json!({})), 2);
    lab.edit("grant = 'read'", "grant = ['read', 'write']");
    assert_eq!(allowance_of(&lab, &json!({})), 0);
    lab.edit("2/d", "3/d");
    assert_eq!(allowance_of(&lab, &json!({})), 3);
    lab.edit(", rate = '3/d'", "");
    assert_eq!(allowance_of(&lab, &json!({})), 10);
}

#[test]
fn a_rate_holds_in_shadow_mode() {
    let lab = lab("mode = 'shadow'\nroles.r = { everyone = true, grant = 'read', rate = '2/d' }");
    assert_eq!(allowance_of(&lab, &json!({})), 2);
}

#[test]
fn requests_at_once_get_no_more_than_the_rate() {
    let lab = behind_proxy("workers = 4", "roles.r = { everyone = true, grant = 'read', rate = '25/d' }");
    let token = lab.signer.token(json!({}));
    let client = || (0..15).filter(|_| lab.call("GET /alerts").bearer(&token).status() == 200).count();
    let served = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(client)).map(|one| one.join().unwrap()));
    assert_eq!([served.iter().sum(), lab.upstream.take().len()], [25, 25]);
}

#[test]
fn an_address_that_keeps_failing_gets_429_and_its_good_credentials_still_work() {
    let lab = behind_proxy("failed_auth_rate = '3/d'", "");
    let from = |address| lab.call("GET /alerts").header("x-forwarded-for", address);
    let (key, expired) = (lab.key("--user u --scope read"), lab.signer.token(json!({ "exp": 1 })));
    let (reader, writer) = (lab.signer.scoped("read"), lab.signer.scoped("write"));
    // Neither a missing credential nor a missing permission is a failure.
    for _ in 0..4 {
        assert_eq!([lab.verdict(from("192.0.2.1")), lab.verdict(from("192.0.2.1").bearer(&writer))], [401, 403]);
    }
    let statuses = ["junk", &expired, "junk", "junk", &reader, &key, &expired];
    let statuses = statuses.map(|credential| lab.verdict(from("192.0.2.1").bearer(credential)));
    assert_eq!(statuses, [401, 401, 401, 429, 200, 200, 429]);
    assert!(from("192.0.2.1").bearer("junk").send().header("retry-after").parse::<u64>().unwrap() > 3600);
    assert_eq!(lab.verdict(from("192.0.2.2").bearer("junk")), 401);
}

#[test]
fn a_rate_that_cannot_be_read_is_an_error_with_its_line() {
    let errors = |rate: &str| Project::new(&format!("[apis.a]\nroles.r.rate = {rate}")).errors();
    for rate in ["'1/s'", "'1000000/d'", "'60 / Minute'"] {
        assert_eq!(errors(rate), [""; 0]);
    }
    for rate in ["'0/s'", "'-1/s'", "'1.5/s'", "'1000001/s'", "'100'", "'100/w'", "'/s'", "''", "100"] {
        assert!(matches!(&errors(rate)[..], [error] if error.starts_with("scopegate.toml:2:")), "{rate}");
    }
    Project::new("server.failed_auth_rate = '0/m'\n[apis.a]").assert_error(&["`0/m` is not a rate"]);
}
