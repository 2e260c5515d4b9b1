//! What the server is sent in place of the caller's request.

use serde_json::{Value, json};

use super::{call, lab, lab_with, sent};
use crate::support::{Mock, json_reply, rows};

#[test]
fn names_and_values_travel_as_variables_behind_the_restriction() {
    let body =
        json!({ "filter": "false", "filter_vars": { "gw0": "x", "p": "a\"b" }, "meta": ["used_by"], "verbose": 1 });
    let line = "GET /v1/objects/services/h!disk%20%2F+?filter=host.vars.os==p&attrs[]=state&all_joins=1";
    let expected = json!({
        "type": "Service", "attrs": ["state"], "joins": ["host"],
        "filter": "((gw2 in host.groups) && (gw3.contains(obj.__name) || (host.vars[gw0] == gw1)))",
        "filter_vars": { "gw0": "os", "gw1": "a\"b", "gw2": "web", "gw3": { "h!disk /+": true } },
    });
    assert_eq!(sent(&lab(), "web", line, body), ("GET /v1/objects/services".into(), expected));
}

#[test]
fn only_an_administrators_filter_goes_on_as_code() {
    let lab = lab();
    let code = json!({ "filter": "NodeName == \"x\"" });
    for (line, refusal) in [
        ("GET /v1/objects/hosts", 400),
        ("GET /v1/objects/hostgroups", 400),
        ("GET /v1/status", 403),
        ("GET /v1/types", 403),
        ("POST /v1/actions/remove-comment?type=Host", 400),
        ("POST /v1/events?types=CheckResult", 400),
    ] {
        assert_eq!(sent(&lab, "admin", line, code.clone()).1["filter"], code["filter"]);
        for user in ["operator", "capped"] {
            assert_eq!(lab.verdict(call(&lab, user, line, code.clone())), refusal, "{user} {line}");
            assert_eq!(lab.verdict(call(&lab, user, line, json!({}))), 200, "{user} {line}");
        }
    }
}

#[test]
fn filters_outside_the_subset_or_its_limits_are_refused() {
    let lab = lab();
    let verdict = |kind: &str, body| lab.verdict(call(&lab, "operator", &format!("GET /v1/objects/{kind}s"), body));
    for row in rows("icinga/client-filters.tsv") {
        let variables: Value = serde_json::from_str(&row["filter_vars"]).unwrap();
        let status = verdict(&row["type"].to_lowercase(), json!({ "filter": row["filter"], "filter_vars": variables }));
        assert_eq!(status, if row["matches"] == "error" { 400 } else { 200 }, "{}", row["filter"]);
    }
    let nested = |depth| format!("{}true{}", "(".repeat(depth), ")".repeat(depth));
    let chain = |terms| vec!["v"; terms].join("||");
    for (kind, good, bad) in [
        ("host", json!(nested(16)), json!(nested(17))),
        ("host", json!(format!("\"{}\"", "x".repeat(65_000))), json!(format!("\"{}\"", "x".repeat(66_000)))),
        ("host", json!(chain(1000)), json!(chain(1100))),
        ("host", json!(["true"]), json!(null)),
        ("host", json!("host.state > -1.5"), json!("host.state > 1e3")),
        ("comment", json!("service"), json!("host")),
        ("service", json!("service.vars.a.b"), json!("service.host.name")),
        ("hostgroup", json!("hostgroup.name == v"), json!("host.name == v")),
    ] {
        let status = |filter| verdict(kind, json!({ "filter": filter, "filter_vars": { "v": "x".repeat(1000) } }));
        assert_eq!([status(good), status(bad)], [200, 400], "{kind}");
    }
}

#[test]
fn joins_reach_only_the_host_and_the_service() {
    let lab = lab();
    let verdict = |user, join| lab.verdict(call(&lab, user, "GET /v1/objects/services", json!({ "joins": [join] })));
    assert_eq!(verdict("operator", "host.address"), 200);
    assert_eq!([verdict("operator", "check_command"), verdict("admin", "check_command")], [403, 200]);
}

#[test]
fn the_method_in_the_header_is_judged_and_sent() {
    let lab = lab();
    let overridden = |line, method| call(&lab, "operator", line, json!({})).header("x-http-method-override", method);
    assert_eq!(lab.verdict(overridden("GET /v1/objects/hosts/h", "DELETE")), 403);
    assert_eq!(overridden("POST /v1/objects/hosts/", "GET").status(), 200);
    let seen = lab.upstream.only();
    assert_eq!((seen.line.as_str(), seen.header("x-http-method-override").as_str()), ("GET /v1/objects/hosts", ""));
    assert_eq!(lab.verdict(call(&lab, "admin", "GET /v1/objects/HOSTS", json!({}))), 400);
}

#[test]
fn each_attribute_needs_its_own_permission() {
    let lab = lab();
    let (host, app) = ("POST /v1/objects/hosts/h", "POST /v1/objects/icingaapplications/app");
    for (user, line, attributes, status) in [
        ("muter", host, json!({ "enable_notifications": false }), 200),
        ("muter", host, json!({ "enable_notifications": false, "enable_flapping": true }), 403),
        ("muter", host, json!({ "enable_notifications": "no" }), 400),
        ("muter", host, json!({}), 400),
        ("muter", "POST /v1/objects/hosts/h?attrs=vars", json!({ "enable_notifications": false }), 400),
        ("muter", app, json!({ "enable_notifications": false }), 403),
        ("instance", app, json!({ "enable_notifications": false }), 200),
        ("instance", app, json!({ "vars": {} }), 403),
        ("web", host, json!({ "enable_flapping": true }), 200),
        ("web", host, json!({ "vars.team": "x" }), 403),
        ("capped", host, json!({ "vars.team": "x" }), 403),
        ("admin", host, json!({ "vars.team": "x" }), 200),
    ] {
        assert_eq!(lab.verdict(call(&lab, user, line, json!({ "attrs": attributes }))), status, "{user} {attributes}");
    }
    let restore = json!({ "attrs": { "enable_notifications": false }, "restore_attrs": ["vars"] });
    assert_eq!(["muter", "admin"].map(|user| lab.verdict(call(&lab, user, host, restore.clone()))), [403, 200]);
}

#[test]
fn the_author_is_the_caller_and_unknown_parameters_are_dropped() {
    let lab = lab();
    let (line, body) = ("POST /v1/actions/add-comment?author=x", json!({ "host": "h", "comment": "c", "other": 1 }));
    let expected = json!({ "type": "Host", "hosts": ["h"], "author": "operator", "comment": "c" });
    assert_eq!(sent(&lab, "operator", line, body.clone()), ("POST /v1/actions/add-comment".into(), expected));
    let expected = json!({ "host": "h", "author": "admin", "comment": "c", "other": 1 });
    assert_eq!(sent(&lab, "admin", line, body), ("POST /v1/actions/add-comment".into(), expected));
}

#[test]
fn a_request_is_about_one_type_and_never_about_everything_by_accident() {
    let lab = lab();
    for (body, status) in [
        (json!({ "type": "Comment", "comments": ["h!1"] }), 200),
        (json!({ "type": "Host", "service": "h!s" }), 400),
        (json!({ "host": "h", "comment": "h!1" }), 400),
        (json!({ "type": "Host", "hosts": [] }), 400),
        (json!({ "type": "Host", "hosts": "h" }), 400),
        (json!({ "type": "Host", "host": null }), 400),
        (json!({ "type": "Downtime" }), 400),
        (json!({ "filter": "true" }), 400),
    ] {
        assert_eq!(lab.verdict(call(&lab, "web", "POST /v1/actions/remove-comment", body.clone())), status, "{body}");
    }
}

#[test]
fn a_restricted_callers_downtime_spreads_to_nothing_hidden() {
    let lab = lab();
    for (user, option, status) in [
        ("web", "child_options=DowntimeNoChildren", 200),
        ("web", "child_options=1", 403),
        ("web", "trigger_name=h!1", 403),
        ("web", "all_services=1", 200),
        ("http", "all_services=1", 403),
        ("http", "fixed=1", 200),
        ("operator", "child_options=1&trigger_name=h!1", 200),
    ] {
        let line = format!("POST /v1/actions/schedule-downtime?{option}");
        assert_eq!(lab.verdict(call(&lab, user, &line, json!({ "type": "Service" }))), status, "{user} {option}");
    }
}

#[test]
fn a_full_permission_to_reschedule_holds_only_within_its_own_role() {
    let roles = "[apis.a.roles.any]\nusers = 'u'\ngrant = 'monitoring/command/schedule-check'\nrestrict = 'host_name=h'\n\
                 [apis.a.roles.active]\nusers = 'u'\nparent = 'viewer'\ngrant = 'monitoring/command/schedule-check/active-only'";
    let (lab, line) = (lab_with(Mock::start(), roles), "POST /v1/actions/reschedule-check");
    let filter = |user| sent(&lab, user, line, json!({ "type": "Host" })).1["filter"].take();
    assert_eq!(
        [filter("u"), filter("operator")],
        [json!("(obj.enable_active_checks || (host.name in gw0))"), json!(null)]
    );
}

#[test]
fn a_look_up_that_fails_shows_no_host() {
    for (status, reply) in [
        (500, json!({ "results": [] })),
        (200, json!({})),
        (200, json!({ "results": [{ "name": "h!s", "attrs": {} }] })),
    ] {
        let lab = lab_with(Mock::answering(move |_| json_reply(status, &reply)), "");
        assert_eq!(call(&lab, "http", "GET /v1/objects/hosts", json!({})).status(), 502);
        assert_eq!(lab.upstream.lines(), ["GET /v1/objects/services"]);
    }
}
