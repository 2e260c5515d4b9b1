//! The Prometheus pack against its table of routes, and in front of a mock.

use std::collections::BTreeMap;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};

use crate::support::{Call, Lab, Mock, Project, Reply, Seen, json_reply, listing_roles, rows};

pub const FORM: &str = "application/x-www-form-urlencoded";

const API: &str = "pack = 'prometheus'
roles.a = { parent = 'viewer', restrict = 'team=a' }
roles.b = { parent = 'viewer', restrict = 'team=b' }
roles.not-b = { parent = 'viewer', restrict = 'team!=b' }
roles.dev = { parent = 'viewer', restrict = 'env=dev' }
roles.node = { parent = 'viewer', restrict = '__name__=node*&env!=(x|y)' }
roles.empty = { parent = 'viewer', restrict = 'team=(a|)' }
roles.dotted = { parent = 'viewer', restrict = 'a.b=c' }
roles.claimed = { parent = 'viewer', restrict = 'team=$claim.teams$' }
";

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// One product's rows of the table, each with a `request` that fits it.
pub fn routes(product: &str) -> Vec<BTreeMap<String, String>> {
    let mut routes = rows("prometheus/routes.tsv");
    routes.retain(|row| row["product"] == product);
    for row in &mut routes {
        let path = row["path"].replace("{rest...}", "x").replace("{name}", "team");
        row.insert("request".into(), format!("{} {path}", row["method"]));
    }
    routes
}

/// Asks about every row for four callers, and returns the requests for which the pack differs from the table.
pub fn differences(product: &str) -> Vec<String> {
    let bare = Project::empty();
    bare.run(&["init", "--pack", product]).ok();
    assert_eq!((bare.errors(), bare.warnings()), (vec![], vec![]));
    let project =
        Project::new(&format!("[apis.a]\npack = '{product}'\nroles.a = {{ grant = '*', confine = 'team=a' }}"));
    let routes = routes(product);
    let verdicts = |caller: &dyn Fn(&str) -> Value| -> Vec<bool> {
        let ask =
            |row: &BTreeMap<_, String>| json!({ "request": row["request"], "caller": caller(&row["permission"]) });
        project.ask(&routes.iter().map(ask).collect::<Vec<_>>()).iter().map(|a| a["decision"] == "allow").collect()
    };
    let nobody = verdicts(&|_| Value::Null);
    let stranger = verdicts(&|_| json!({ "user": "u" }));
    let holder = verdicts(&|permission| json!({ "user": "u", "scopes": [permission] }));
    let confined = verdicts(&|_| json!({ "user": "u", "roles": ["a"] }));
    let differs = |(at, row): &(usize, &BTreeMap<String, String>)| {
        let is_public = row["permission"] == "public";
        let expected = [is_public, is_public || row["permission"] == "authenticated", true, row["confine"] != "deny"];
        [nobody[*at], stranger[*at], holder[*at], confined[*at]] != expected
    };
    routes.iter().enumerate().filter(differs).map(|(_, row)| row["request"].clone()).collect()
}

pub fn by(lab: &Lab, roles: &str, line: &str) -> Call {
    lab.call(line).bearer(&lab.signer.token(json!({ "roles": roles.split(' ').collect::<Vec<_>>() })))
}

/// The parameters of the URL and of the body, decoded.
fn parameters(seen: &Seen) -> Vec<String> {
    let both = format!("{}&{}", seen.line.split_once('?').unwrap_or_default().1, str::from_utf8(&seen.body).unwrap());
    let pairs = both.split('&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| percent_decode_str(pair).decode_utf8().unwrap().into()).collect()
}

#[test]
fn every_route_is_as_in_the_table_but_the_operators_files_need_a_permission() {
    assert_eq!(differences("prometheus"), ["GET /user/x"]);
}

#[test]
fn a_restriction_becomes_matchers_and_an_unrestricted_query_is_untouched() {
    let lab = Lab::with(Mock::start(), API, listing_roles);
    for (roles, expected) in [
        ("a", r#"node1{team="a"}"#),
        ("a b", r#"node1{team=~"a|b"}"#),
        ("not-b", r#"node1{team!="b"}"#),
        ("node", r#"{__name__="node1",__name__=~"node(?s:.*)",env!~"x|y"}"#),
    ] {
        assert_eq!(by(&lab, roles, "GET /api/v1/query?%71uery=node1&time=1").status(), 200);
        assert_eq!(parameters(&lab.upstream.only()), ["time=1".into(), format!("query={expected}")]);
    }
    assert_eq!(by(&lab, "a viewer", "GET /api/v1/query?query=info(m)").status(), 200);
    assert_eq!(lab.upstream.lines(), ["GET /api/v1/query?query=info(m)"]);
}

#[test]
fn values_from_a_token_are_never_syntax_and_a_missing_one_admits_nothing() {
    let lab = Lab::with(Mock::start(), API, listing_roles);
    let call = |teams: Value| {
        lab.call("GET /api/v1/query?query=m").bearer(&lab.signer.token(json!({ "roles": ["claimed"], "teams": teams })))
    };
    assert_eq!(call(json!(["a\"} or n{x=\"", ".*|\\"])).status(), 200);
    assert_eq!(parameters(&lab.upstream.only()), [r#"query=m{team=~"a\"\\} or n\\{x=\"|\\.\\*\\|\\\\"}"#]);
    assert_eq!(lab.verdict(call(Value::Null)), 403);
    assert_eq!(lab.verdict(call(json!([""]))), 403);
}

#[test]
fn a_form_and_the_url_are_read_together_and_no_other_body_is_taken() {
    let lab = Lab::with(Mock::start(), API, listing_roles);
    let with = |line: &str, kind: &str, body: &'static str| by(&lab, "a", line).header("content-type", kind).body(body);
    assert_eq!(with("POST /api/v1/query_range?step=1", FORM, "query=m+%2B+1").status(), 200);
    assert_eq!(parameters(&lab.upstream.only()), ["step=1", r#"query=m{team="a"} + 1"#]);
    assert_eq!(with("POST /api/v1/series?match[]=m", FORM, "match%5B%5D=n").status(), 200);
    assert_eq!(parameters(&lab.upstream.only()), [r#"match[]=m{team="a"}"#, r#"match[]=n{team="a"}"#]);

    assert_eq!(lab.verdict(with("POST /api/v1/query?query=m", FORM, "query=n")), 400);
    assert_eq!(lab.verdict(with("GET /api/v1/query?query=m", FORM, "query=n")), 415);
    assert_eq!(lab.verdict(with("POST /api/v1/query?query=m", "multipart/form-data; boundary=x", "--x--")), 415);
}

#[test]
fn alternatives_repeat_a_selector_and_are_refused_in_a_bare_range() {
    let lab = Lab::with(Mock::start(), API, listing_roles);
    assert_eq!(by(&lab, "a dev", "GET /api/v1/labels").status(), 200);
    assert_eq!(
        parameters(&lab.upstream.only()),
        [r#"match[]={__name__=~".+",team="a"}"#, r#"match[]={__name__=~".+",env="dev"}"#]
    );
    for (roles, sent) in [("a dev", r#"query=(m{team="a"} or m{env="dev"})"#), ("dotted", r#"query=m{"a.b"="c"}"#)] {
        assert_eq!(by(&lab, roles, "GET /api/v1/query?query=m").status(), 200);
        assert_eq!(parameters(&lab.upstream.only()), [sent]);
    }
    let reply = by(&lab, "a dev", "GET /api/v1/query?query=m[1m]").send();
    assert_eq!((reply.status, &reply.json()["errorType"]), (403, &json!("forbidden")));
    assert_eq!(lab.verdict(by(&lab, "empty", "GET /api/v1/labels")), 403);
    lab.project.assert_warning(&["never empty", "`!team=*`"]);
}

#[test]
fn nothing_passes_by_which_another_server_of_this_api_would_show_more() {
    let lab = Lab::with(Mock::start(), API, listing_roles);
    assert_eq!(lab.verdict(lab.call("OPTIONS /api/v1/export?match[]=m")), 401);
    for (more, status) in [
        (encode("{__graphite__='*'}"), 403),
        (encode(r"{'\xff'='*'}"), 403),
        (encode(r"{'__gr\aphite__'='*'}"), 403),
        (encode(r"{'__gr\X61phite__'='*'}"), 403),
        ("&extra_label=__graphite__=*".into(), 403),
        (encode("{__of_a_later_release__='*'}"), 403),
        (encode("{''='*'}"), 403),
        ("&of_a_later_release=1".into(), 403),
        (encode(r"{a=~'\\x\\.',b='\x41',c='__graphite__','k8s.pod'='',__ignore_usage__=''}"), 200),
        ("&time=1&timeout=1s&dedup=true&_=1".into(), 200),
    ] {
        for start in ["query?query", "series?match[]"] {
            let verdict = |role| lab.verdict(by(&lab, role, &format!("GET /api/v1/{start}=m{more}")));
            assert_eq!([verdict("not-b"), verdict("a")], [status, 200], "{start} {more}");
        }
    }
    assert_eq!(by(&lab, "a", "GET /api/v1/query?query=m&trace=1").status(), 200);
    assert_eq!(parameters(&lab.upstream.only()), [r#"query=m{team="a"}"#]);
}

#[test]
fn one_role_serves_every_team_by_a_part_of_its_groups() {
    let role = "roles.team = { parent = 'viewer', groups = 'staff', restrict = 'team=$user.groups:team-*$' }";
    let lab = Lab::new(&format!("pack = 'prometheus'\n{role}"));
    let ask =
        |groups: Value| lab.call("GET /api/v1/query?query=m").bearer(&lab.signer.token(json!({ "groups": groups })));
    assert_eq!(ask(json!(["staff", "team-a", "team-.*", "my-team-b", "team-"])).status(), 200);
    assert_eq!(parameters(&lab.upstream.only()), [r#"query=m{team=~"a|\\.\\*"}"#]);
    assert_eq!([json!(["staff", "team-", "a"]), json!(["team-a"])].map(|groups| lab.verdict(ask(groups))), [403; 2]);
}

#[test]
fn what_does_not_parse_or_is_past_a_bound_gets_400_and_is_not_sent() {
    let lab = Lab::with(Mock::start(), API, listing_roles);
    let post = |query: &str| {
        by(&lab, "a", "POST /api/v1/query").header("content-type", FORM).body(format!("query={}", encode(query)))
    };
    for query in ["", "m{", "info(m)", "m[n]", &"m+".repeat(5000), &"(".repeat(30_000), &"-".repeat(70_000)] {
        let reply = post(query).send();
        assert_eq!((reply.status, &reply.json()["errorType"]), (400, &json!("bad_data")));
    }
    let many = |count| format!("GET /api/v1/series?{}", "match[]=m&".repeat(count));
    for line in ["GET /api/v1/query", "GET /federate?match[]=sum(m)", "GET /federate?match[]=m[1m]", &many(257)] {
        assert_eq!(lab.verdict(by(&lab, "a", line)), 400, "{line}");
    }
    assert_eq!(lab.verdict(by(&lab, "a", &many(256))), 200);
    let long = format!("m{{x='{}'}}", "/".repeat(25_000));
    let in_url = format!("GET /api/v1/query?query=m%7Bx='{}'%7D", "/".repeat(25_000));
    assert_eq!((lab.verdict(post(&long)), lab.verdict(by(&lab, "a", &in_url))), (200, 400));
    assert_eq!(lab.verdict(post(&format!("{}{}m{}", "sum(".repeat(64), "m+".repeat(256), ")".repeat(64)))), 200);
}

fn rules_from(status: u16, reply: Value, roles: &str) -> Reply {
    let lab = Lab::with(Mock::answering(move |_| json_reply(status, &reply)), API, listing_roles);
    by(&lab, roles, "GET /api/v1/rules").send()
}

#[test]
fn rules_are_filtered_with_their_alerts_and_their_state_tells_of_no_others() {
    let alert = |team: &str, state: &str| json!({ "labels": { "team": team }, "state": state });
    let shared =
        |state: &str, alerts: Value| json!({ "name": "shared", "labels": {}, "state": state, "alerts": alerts });
    let mut failing = shared("firing", json!([alert("a", "pending"), alert("b", "firing")]));
    failing["lastError"] = json!("duplicate series {team=\"b\"}");
    let of = |team: &str| json!({ "name": team, "rules": [{ "name": "recorded", "labels": { "team": team } }] });
    let reply = |groups: Value| json!({ "status": "success", "data": { "groups": groups } });
    let only_b = shared("firing", json!([alert("b", "firing")]));
    let all = reply(json!([of("a"), of("b"), { "name": "both", "rules": [failing, only_b] }]));

    assert_eq!(rules_from(200, all.clone(), "viewer").json(), all);
    let rules = [shared("pending", json!([alert("a", "pending")])), shared("inactive", json!([]))];
    let of_a = reply(json!([of("a"), { "name": "both", "rules": [rules[0]] }]));
    assert_eq!(rules_from(200, all.clone(), "a").json(), of_a);
    assert_eq!(rules_from(200, all, "not-b").json(), reply(json!([of("a"), { "name": "both", "rules": rules }])));
}

#[test]
fn rules_in_an_unknown_shape_are_refused() {
    for (status, body, expected) in [
        (200, json!({ "data": { "rules": ["secret"] } }), 502),
        (200, json!({ "data": { "groups": [{ "name": "secret" }] } }), 502),
        (200, json!({ "data": { "groups": [{ "rules": [{ "alerts": [{ "tags": "secret" }] }] }] } }), 502),
        (500, json!({ "error": "secret" }), 500),
    ] {
        let reply = rules_from(status, body, "not-b");
        assert_eq!((reply.status, reply.body.contains("secret")), (expected, false));
    }
}
