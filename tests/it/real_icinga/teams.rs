//! Two teams on one server. Every name and value of a team's holds its marker.

use std::time::Duration;

use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::{Front, Icinga, client, names};
use crate::support::{RUNTIME, rows};

/// One team is told by its hosts, and the other by its services. Both have `*`, so only the restriction stops them.
const ROLES: &str = "[amber]\nusers = amber\npermissions = *\nmonitoring/filter/objects = hostgroup_name=amber-hosts\n\
    [violet]\nusers = violet\npermissions = *\nmonitoring/filter/objects = _service_team=violet\n\
    [active]\nusers = active\npermissions = module/monitoring, monitoring/command/schedule-check/active-only\n";

pub(super) const TEAMS: [(&str, &str); 2] = [("amber", "violet"), ("violet", "amber")];

#[test]
#[ignore = "needs Icinga 2 and icinga2apic"]
fn each_team_sees_and_changes_its_own_and_none_of_the_others() {
    let objects = TEAMS.into_iter().flat_map(|(team, _)| {
        let host = json!({ "host_name": format!("{team}-1"), "hostgroup_name": [format!("{team}-hosts")] });
        let mut service = json!({ "host_name": format!("{team}-1"), "service_description": "disk /" });
        (service["servicegroup_name"], service["_service_team"]) = (json!([format!("{team}-services")]), json!(team));
        [(format!("{team}-1"), host), (format!("{team}-1!disk /"), service)]
    });
    let icinga = Icinga::start(Value::from_iter(objects).to_string());
    let front = icinga.behind(ROLES, "");
    for (own, other) in TEAMS {
        seed(&icinga, other);
        let before = state(&icinga, other);
        seed(&icinga, own);
        walk_every_route(&icinga, &front, own, other);
        client::works_on_its_own_objects(&icinga, &front, own, other);
        assert_eq!(state(&icinga, other), before);
    }
    TEAMS.into_iter().for_each(|(own, other)| events_are_filtered(&icinga, &front, own, other));
    the_lesser_permission_reschedules_active_checks_only(&icinga, &front);
}

/// What every action needs.
fn arguments() -> Value {
    json!({
        "author": "somebody", "comment": "text", "exit_status": 1, "plugin_output": "output", "timestamp": 4e9,
        "start_time": 1, "end_time": 4e9, "next_check": 4e9, "types": ["CheckResult"], "queue": "q",
        "attrs": { "enable_flapping": true },
    })
}

fn with(mut body: Value, more: Value) -> Value {
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    body
}

/// Gives a team's host and service a problem, a comment and a downtime.
fn seed(icinga: &Icinga, team: &str) {
    for action in ["process-check-result", "add-comment", "schedule-downtime"] {
        for object in [json!({ "host": format!("{team}-1") }), json!({ "service": format!("{team}-1!disk /") })] {
            icinga.direct(&format!("POST /v1/actions/{action}"), with(arguments(), object));
        }
    }
}

/// Every attribute of a team's hosts, services, comments and downtimes.
fn state(icinga: &Icinga, team: &str) -> [Value; 4] {
    ["hosts", "services", "comments", "downtimes"].map(|kind| {
        let filter = json!({ "filter": format!("host.name == \"{team}-1\"") });
        let mut rows = icinga.direct(&format!("GET /v1/objects/{kind}"), filter)["results"].take();
        for row in rows.as_array_mut().unwrap() {
            // These follow the clock, or the state of the host that this one depends on.
            let is_own = |name: &str| !["last_reachable", "severity", "handled", "next_update"].contains(&name);
            row["attrs"].as_object_mut().unwrap().retain(|name, _| is_own(name));
        }
        rows
    })
}

fn walk_every_route(icinga: &Icinga, front: &Front, own: &str, other: &str) {
    let first = |team: &str, at: usize| state(icinga, team)[at][0]["name"].as_str().unwrap().to_owned();
    let kinds = ["Host", "Service", "Comment", "Downtime"];
    let [ours, theirs] = [own, other].map(|team| [0, 1, 2, 3].map(|at| first(team, at)));
    for row in rows("icinga/routes.tsv").iter().filter(|row| row["path"] != "/v1/events") {
        let (path, is_action) = (&row["path"], row["path"].contains("/actions/"));
        let mut shows_own = false;
        for (at, kind) in kinds.into_iter().enumerate() {
            let singular = kind.to_lowercase();
            let mut base =
                with(arguments(), json!({ "type": kind, "all_joins": true, "meta": ["used_by"], "verbose": true }));
            if row["method"] == "GET" {
                base.as_object_mut().unwrap().retain(|name, _| name != "attrs" && name != "comment");
            } else if !is_action || path.ends_with("remove-comment") {
                base.as_object_mut().unwrap().remove("comment");
            }
            let send = |name: &str, query: &str, more: Value| {
                let name = percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC).to_string();
                let path = path.replace("{name}", &name).replace("{type}", "dependencies").replace(['{', '}', '.'], "");
                let line = format!("{} {path}{}", row["method"], query.replace("NAME", &name));
                let reply = front.call(own, &line, &with(base.clone(), more)).send();
                assert!(!reply.body.contains(other), "{line}: {}", reply.body);
                if row["restrictions"] == "deny" && !path.contains("%2F") {
                    assert_eq!(reply.status, 403, "{line}");
                }
                reply
            };
            let by_name = |name: &str| send(name, "", json!({ &singular: name }));
            let (hidden, missing) = (by_name(&theirs[at]), by_name("no-such-object"));
            if row["restrictions"] == "yes" {
                let said = |reply: &crate::support::Reply| (reply.status, reply.json()["status"].clone());
                assert_eq!(said(&hidden), said(&missing), "{path}");
            }
            send(&theirs[at], &format!("?{singular}=NAME"), json!({ "filter": "false" }));
            send(&theirs[at], "", json!({ "filter": "obj.__name == n", "filter_vars": { "n": theirs[at] } }));
            shows_own |=
                send(&ours[at], "", json!({ format!("{singular}s"): [theirs[at], ours[at]] })).body.contains(own);
            send(&ours[at], "", json!({ "child_options": "DowntimeNonTriggeredChildren" }));
            send(&ours[at], "", json!({}));
        }
        assert_eq!(shows_own, row["restrictions"] == "yes", "{} {path}", row["method"]);
    }
    let hidden = front.call(own, &format!("GET /v1/objects/hosts/{other}-1"), &json!({})).send();
    assert_eq!((hidden.status, hidden.json()), (404, json!({ "error": 404, "status": "No objects found." })));
}

fn events_are_filtered(icinga: &Icinga, front: &Front, own: &str, other: &str) {
    let types = [
        "CheckResult",
        "StateChange",
        "AcknowledgementSet",
        "AcknowledgementCleared",
        "CommentAdded",
        "CommentRemoved",
        "DowntimeAdded",
        "DowntimeRemoved",
        "DowntimeTriggered",
        "ObjectCreated",
        "ObjectModified",
        "ObjectDeleted",
    ];
    let open = |body: Value| front.call(own, "POST /v1/events", &body).open().into_body();
    let last = format!("the \"last\" \\ é of {own}");
    let all = open(json!({ "types": types, "queue": "q" }));
    let filter = "event.check_result.output == text && event.check_result.state in [-1, 1.5, ServiceCritical]";
    let chosen = open(json!({ "types": ["CheckResult"], "filter": filter, "filter_vars": { "text": last } }));

    for team in [other, own] {
        let service = format!("/v1/objects/services/{team}-1!new");
        let attributes = json!({ "check_command": "idle", "max_check_attempts": 1, "vars": { "team": team } });
        icinga.direct(&format!("PUT {service}"), json!({ "attrs": attributes }));
        icinga.direct(&format!("POST {service}"), arguments());
        let actions = "process-check-result acknowledge-problem remove-acknowledgement add-comment remove-comment \
                       schedule-downtime remove-downtime";
        for action in actions.split(' ') {
            let mut body = with(arguments(), json!({ "service": format!("{team}-1!new") }));
            body.as_object_mut().unwrap().retain(|name, _| name != "comment" || action != "remove-comment");
            icinga.direct(&format!("POST /v1/actions/{action}"), body);
        }
        icinga.direct(&format!("DELETE {service}"), json!({ "cascade": true }));
        let result = json!({ "service": format!("{team}-1!disk /"), "exit_status": 2, "plugin_output": last });
        icinga.direct("POST /v1/actions/process-check-result", result);
    }

    let [all, chosen] = [all, chosen].map(|mut body| {
        let mut text = String::new();
        while !(text.contains("last\\\"") && text.ends_with('\n')) {
            let frame = RUNTIME.block_on(async { tokio::time::timeout(Duration::from_secs(30), body.frame()).await });
            text += str::from_utf8(&frame.unwrap().unwrap().unwrap().into_data().unwrap()).unwrap();
        }
        text
    });
    assert!(!all.contains(other) && !chosen.contains(other), "{all}{chosen}");
    assert_eq!(chosen.lines().count(), 1, "{chosen}");
    for kind in types {
        assert!(all.contains(&format!("\"type\":\"{kind}\"")), "no {kind} in {all}");
    }
}

fn the_lesser_permission_reschedules_active_checks_only(icinga: &Icinga, front: &Front) {
    icinga.direct("POST /v1/objects/hosts/amber-1", json!({ "attrs": { "enable_active_checks": false } }));
    let reschedule = json!({ "type": "Host", "next_check": 4_100_000_000_u64 });
    assert_eq!(front.call("active", "POST /v1/actions/reschedule-check", &reschedule).status(), 200);
    let passive = json!({ "filter": "!host.enable_active_checks" });
    assert_eq!(names(&front.call("active", "GET /v1/objects/hosts", &passive).send()), ["amber-1"]);
    let moved = icinga.direct("GET /v1/objects/hosts", json!({ "filter": "host.next_check == 4100000000" }));
    assert_eq!(moved["results"].as_array().unwrap().iter().map(|row| &row["name"]).collect::<Vec<_>>(), ["violet-1"]);
}
