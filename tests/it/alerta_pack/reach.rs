//! What a restricted caller's requests become, with a mock in Alerta's place.

use serde_json::{Value, json};

use crate::support::{Call, Lab, Mock, Project, json_reply};

const OWN: &str = "aaaaaaaa-0000-4000-8000-000000000000";
const OTHER: &str = "bbbbbbbb-0000-4000-8000-000000000000";

fn lab(filter: &str) -> Lab {
    let alert = |id: &str, name: &str, team: &str| {
        json!({
            "id": id, "resource": name, "event": "Down", "correlate": ["Down", "Up"], "environment": "Production",
            "service": [team], "tags": ["kept"], "attributes": { "team": team }, "status": "open", "customer": null,
        })
    };
    let alerts = [alert(OWN, "own", "web"), alert(OTHER, "other", "db"), alert("b", "short", "web")];
    let upstream = Mock::answering(move |seen| {
        let (path, query) = seen.line.split_once('?').unwrap_or((&seen.line, ""));
        let body = match path {
            "GET /alerts" => {
                let is_named = |alert: &&Value| query.contains(&format!("={}&", alert["resource"].as_str().unwrap()));
                json!({ "alerts": alerts.iter().filter(is_named).collect::<Vec<_>>() })
            }
            "GET /alerts/count" => json!({ "total": 2 }),
            "GET /config" => json!({ "customer_views": false }),
            "GET /blackouts" => json!({ "blackouts": [], "more": true }),
            _ => match path.strip_prefix("GET /alert/") {
                None => json!({ "status": "ok" }),
                Some("b") => json!({ "alert": alerts[2] }),
                Some(id) => match alerts.iter().find(|alert| alert["id"].as_str().unwrap().starts_with(id)) {
                    Some(alert) => json!({ "alert": alert }),
                    None => return json_reply(404, &json!({})),
                },
            },
        };
        json_reply(200, &body)
    });
    let role = format!("roles.team = {{ users = 'jdoe', grant = 'admin', confine = '{filter}' }}");
    Lab::with(upstream, &format!("pack = 'alerta'\nsecret = 'only-for-this-test-0123456789abcdef'\n{role}"), |same| {
        same
    })
}

fn call(lab: &Lab, line: &str) -> Call {
    lab.call(line).bearer(&lab.signer.token(json!({ "team": "a/) || (b" })))
}

/// The status of a write, after checking that it reached the upstream if, and only if, it was allowed.
#[track_caller]
fn write(lab: &Lab, line: &str, body: Value) -> u16 {
    let status = call(lab, line).json(&body).status();
    let writes = lab.upstream.lines().iter().filter(|line| !line.starts_with("GET")).count();
    assert_eq!(writes, usize::from(status == 200), "{line} {body}: {status}");
    status
}

#[test]
fn a_claim_is_a_literal_and_the_callers_query_only_narrows() {
    let lab = lab("group=$claim.team$");
    let sent = |query: &str| {
        assert_eq!(call(&lab, &format!("GET /alerts/count?{query}")).status(), 200);
        percent_encoding::percent_decode_str(&lab.upstream.only().line).decode_utf8().unwrap().into_owned()
    };
    let ours = r"group:/(?c)^(?:a\U0000002F\U00000029 \U0000007C\U0000007C \U00000028b)$/";
    assert_eq!(sent("status!=closed&q="), format!("GET /alerts/count?status!=closed&q={ours}"));
    assert_eq!(sent("q=_.a:%22).%22+OR+b&q=c"), format!("GET /alerts/count?q=({ours} && (_.a:\").\" OR b))"));
}

#[test]
fn a_parameter_that_is_not_plain_is_refused_with_a_filter_or_without() {
    let odd = ["q=a)+OR+(b", "q=%22(%22)", "q=(a", "q=/a", "q=text.a:b", "q.df=a%22", "sort-by=a'", "group-by=a,b"];
    for (lab, is_limited) in [(lab("customer=A"), true), (lab("service=web"), true), (lab("*"), false)] {
        let lists = ["alerts", "alerts/history", "services", "blackouts", "heartbeats", "users", "groups", "perms"];
        let bulk = ["PUT /_bulk/alerts/tag", "DELETE /_bulk/alerts"].map(String::from);
        for request in lists.map(|list| format!("GET /{list}")).iter().chain(bulk.iter().filter(|_| !is_limited)) {
            for query in odd.iter().chain(&["attributes.a)=1"]) {
                assert_eq!(lab.verdict(call(&lab, &format!("{request}?{query}"))), 400, "{request} {query}");
            }
        }
        assert_eq!(lab.verdict(call(&lab, "GET /alerts?sort-by=-attributes.a&attributes.a!=1&q=(a)")), 200);
        assert_eq!(lab.verdict(call(&lab, "GET /alerts?callback=f")), if is_limited { 400 } else { 200 });
    }
}

#[test]
fn a_filter_that_cannot_be_kept_whole_is_denied() {
    let many = (0..200).map(|n| format!("s{n}")).collect::<Vec<_>>().join("|");
    for (filter, lists, history, by_id) in [
        ("service=w*&attributes.team!=a", true, true, true),
        ("severity=major", true, false, true),
        ("service!=w*", false, false, true),
        ("tags=a\"b", false, false, true),
        (&format!("service=({many})"), false, false, true),
        ("enviroment!=Production", false, false, false),
    ] {
        let project = Project::new(&format!(
            "[apis.a]\npack = 'alerta'\nroles.team = {{ users = 'u', grant = 'admin', confine = '{filter}' }}"
        ));
        let lines = ["GET /alerts", "GET /alerts/history", "GET /alert/1", "PUT /_bulk/alerts/tag"];
        let answers = project.ask(&lines.map(|line| json!({ "caller": { "user": "u" }, "request": line })));
        let allowed: Vec<_> = answers.iter().map(|answer| answer["decision"] == "allow").collect();
        assert_eq!(allowed, [lists, history, by_id, false], "{filter}");
    }
}

#[test]
fn a_request_goes_on_with_the_id_that_was_looked_up() {
    let lab = lab("service=web");
    assert_eq!(call(&lab, "DELETE /alert/aaaaaaaa").status(), 200);
    assert_eq!(lab.upstream.lines(), ["GET /alert/aaaaaaaa".into(), format!("DELETE /alert/{OWN}")]);
    for (id, status) in [(OTHER, 404), ("cccccccc", 404), ("a", 404), ("aaaaaaaa%7Cb", 404), ("b", 403)] {
        assert_eq!(write(&lab, &format!("DELETE /alert/{id}"), json!({})), status, "{id}");
    }
}

#[test]
fn no_change_moves_an_alert_out_of_reach() {
    let lab = lab("tags=kept&tags!=secret&attributes.team=web&status!=closed");
    for (change, allowed, denied) in [
        ("tag", json!({ "tags": ["more"] }), json!({ "tags": ["secret"] })),
        ("untag", json!({ "tags": ["more"] }), json!({ "tags": ["kept"] })),
        ("attributes", json!({ "attributes": { "a": 1 } }), json!({ "attributes": { "team": null } })),
        ("status", json!({ "status": "ack" }), json!({ "status": "closed" })),
    ] {
        let line = format!("PUT /alert/{OWN}/{change}");
        assert_eq!([write(&lab, &line, allowed), write(&lab, &line, denied)], [200, 403], "{change}");
    }
    assert_eq!(write(&lab, &format!("PUT /alert/{OWN}/tag"), json!({ "tags": "{secret}" })), 400);
    assert_eq!(write(&lab, &format!("PUT /alert/{OWN}/action"), json!({ "action": "close" })), 403);
}

#[test]
fn a_new_alert_meets_no_hidden_one_and_takes_none_away() {
    let lab = lab("service=web&!(tags=kept&tags=new)");
    let send = |resource: &str, event: &str, service: &str, tag: &str| {
        let alert = json!({
            "resource": resource, "event": event, "environment": "Production", "service": [service], "tags": [tag],
        });
        write(&lab, "POST /alert", alert)
    };
    assert_eq!([send("own", "Down", "web", "t"), send("other", "Slow", "web", "new")], [200, 200]);
    assert_eq!([send("other", "Down", "web", "t"), send("other", "Up", "web", "t")], [403, 403]);
    assert_eq!([send("fresh", "Down", "db", "t"), send("own", "Down", "web", "new")], [403, 403]);

    let alert = json!({ "id": "b", "resource": "fresh", "event": "Down", "service": ["web"] });
    assert_eq!(call(&lab, "POST /alert").json(&alert).status(), 200);
    let sent: Value = serde_json::from_slice(&lab.upstream.take().pop().unwrap().body).unwrap();
    assert_eq!(sent, json!({ "resource": "fresh", "event": "Down", "service": ["web"] }));
}

#[test]
fn a_webhook_is_checked_or_refused() {
    let (by_service, by_customer) = (lab("service=web&tags!=a%3Db"), lab("customer=A"));
    let notice = |extra: Value| {
        let mut labels = json!({ "alertname": "Down", "instance": "fresh", "service": "web" });
        labels.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        write(&by_service, "POST /webhooks/prometheus", json!({ "alerts": [{ "labels": labels, "annotations": {} }] }))
    };
    assert_eq!([notice(json!({ "a": "c" })), notice(json!({ "a": "b" }))], [200, 403]);
    assert_eq!([notice(json!({ "exported_instance": "other" })), notice(json!({ "a": "{b}" }))], [403, 400]);
    assert_eq!(write(&by_service, "POST /webhooks/pingdom", json!({})), 403);
    for (name, body, status) in [
        ("pingdom", json!({}), 200),
        ("telegram", json!({}), 403),
        ("pagerduty", json!({}), 403),
        ("slack", json!({}), 403),
        ("custom", json!({}), 403),
        ("grafana", json!({ "state": "ok", "ruleId": 7 }), 200),
        ("grafana", json!({ "state": "ok", "ruleId": "other" }), 403),
    ] {
        assert_eq!(write(&by_customer, &format!("POST /webhooks/{name}"), body), status, "{name}");
    }
}

#[test]
fn a_blackout_silences_nothing_beyond_reach() {
    for (filter, blackout, status) in [
        ("service=web", json!({ "service": ["web", "db"] }), 200),
        ("service=web", json!({ "service": [] }), 403),
        ("group!=db", json!({ "group": "web" }), 200),
        ("group!=db", json!({}), 403),
        ("tags!=db", json!({ "tags": ["web"] }), 403),
        ("text=mine", json!({ "text": "mine" }), 403),
        ("customer=A", json!({ "customer": "A" }), 403),
    ] {
        assert_eq!(write(&lab(filter), "POST /blackout", blackout), status, "{filter}");
    }
}

#[test]
fn a_filtered_list_has_one_whole_page() {
    let lab = lab("service=web");
    assert_eq!(lab.verdict(call(&lab, "GET /blackouts?page=2")), 403);
    assert_eq!(call(&lab, "GET /blackouts?page=1&limit=1").status(), 502);
    assert_eq!(lab.upstream.lines(), ["GET /blackouts?page-size=10000"]);
}

#[test]
fn an_environment_is_a_name_whoever_sends_it() {
    for lab in [lab("customer=A"), lab("service=web"), lab("*")] {
        for (environment, status) in
            [(json!("Lab 1"), 200), (json!("a'b"), 400), (json!("%s"), 400), (json!(["a"]), 400)]
        {
            let alert = json!({ "resource": "new", "event": "e", "service": ["web"], "environment": environment });
            assert_eq!(write(&lab, "POST /alert", alert), status, "{environment}");
        }
    }
}

#[test]
fn alerts_of_one_webhook_cannot_merge_out_of_reach() {
    let lab = lab("tags=kept|(group=x&service=y)|(group=z&service=w)");
    let post = |pairs: &[(&str, &str)]| {
        let alert = |(group, service): &(&str, &str)| {
            let labels = json!({ "alertname": "Down", "instance": "own", "group": group, "service": service });
            json!({ "labels": labels, "annotations": {} })
        };
        write(&lab, "POST /webhooks/prometheus", json!({ "alerts": pairs.iter().map(alert).collect::<Vec<_>>() }))
    };
    assert_eq!([post(&[("x", "y")]), post(&[("z", "w")]), post(&[("x", "y"), ("z", "w")])], [200, 200, 403]);
}
