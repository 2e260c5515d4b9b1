//! What Grafana asks for, in front of mocks that answer as Prometheus 3 and Alertmanager do.

use std::path::Path;

use serde_json::{Value, json};

use crate::docs::Page;
use crate::prometheus_pack::{by, encode};
use crate::support::{Lab, Mock, Project, json_reply, listing_roles};

const ROLES: &str = "roles.a = { parent = 'viewer', restrict = 'team=a' }
roles.dev = { parent = 'viewer', restrict = 'env=dev' }
roles.or-none = { parent = 'viewer', restrict = 'team=a|!team=*' }
roles.all-a = { grant = '*', restrict = 'team=a' }
";

/// `answer` gets the path below `/api/v1/`, and gives the reply's `data`.
fn prometheus(answer: impl Fn(&str) -> Value + Send + Sync + 'static) -> Lab {
    let upstream = Mock::answering(move |seen| {
        let data = answer(seen.line.split('?').next().unwrap().trim_start_matches("GET /api/v1/"));
        json_reply(200, &json!({ "status": "success", "data": data, "warnings": ["mark_b"] }))
    });
    Lab::with(upstream, &format!("pack = 'prometheus'\n{ROLES}"), listing_roles)
}

#[track_caller]
fn data(lab: &Lab, roles: &str, target: &str) -> Value {
    let reply = by(lab, roles, &format!("GET /api/v1/{target}")).send();
    assert!(reply.status == 200 && !reply.body.contains("mark_b"), "{reply:?}");
    reply.json()["data"].take()
}

#[track_caller]
fn assert_bad_request(lab: &Lab, targets: &[&str]) {
    lab.upstream.take();
    for target in targets {
        assert_eq!(lab.verdict(by(lab, "a", &format!("GET /api/v1/{target}"))), 400, "{target}");
    }
}

fn group(name: &str, team: &str) -> Value {
    json!({ "name": name, "file": "f", "rules": [{ "labels": { "team": team } }] })
}

fn alert(team: &str, state: &str) -> Value {
    let (labels, annotations) =
        (json!({ "team": team, "severity": "page" }), json!({ "runbook": "r", "summary": "5" }));
    json!({ "labels": labels, "annotations": annotations, "state": state })
}

fn with_rules(rules: Value) -> Lab {
    prometheus(move |_| json!({ "groups": [{ "name": "g", "file": "f", "rules": rules }] }))
}

#[test]
fn pages_of_rules_are_the_same_with_and_without_hidden_groups() {
    let own = || (0..81).map(|at| group(&format!("g{at:02}"), "a"));
    let hidden = (0..100).map(|at| group(&format!("g{at:02}-mark_b"), "b"));
    let pages = |groups: Value| {
        let (lab, mut pages, mut next) = (prometheus(move |_| json!({ "groups": groups })), Vec::new(), String::new());
        for _ in 0..3 {
            let page = data(&lab, "a", &format!("rules?group_limit=40{next}"));
            assert_eq!(lab.upstream.lines(), ["GET /api/v1/rules"]);
            next = format!("&group_next_token={}", page["groupNextToken"].as_str().unwrap_or_default());
            pages.push(page);
        }
        pages
    };
    let alone = pages(own().collect());
    assert_eq!(pages(hidden.chain(own().rev()).collect()), alone);
    let lists = Vec::from_iter(alone.iter().map(|page| page["groups"].as_array().unwrap().clone()));
    assert_eq!((Vec::from_iter(lists.iter().map(Vec::len)), lists.concat()), (vec![40, 40, 1], own().collect()));
    assert_eq!(alone[2].get("groupNextToken"), None);
}

#[test]
fn a_page_follows_a_group_that_is_gone_and_bad_paging_is_not_sent() {
    let before = prometheus(|_| json!({ "groups": [group("1", "a"), group("2", "a")] }));
    let token = data(&before, "a", "rules?group_limit=1")["groupNextToken"].as_str().unwrap().to_owned();
    let lab = prometheus(|_| json!({ "groups": [group("2", "a"), group("3", "b")] }));
    let last = data(&lab, "a", &format!("rules?group_limit=1&group_next_token={token}"));
    assert_eq!(last, json!({ "groups": [group("2", "a")] }));
    let no_limit = format!("rules?group_next_token={token}");
    let bad = ["rules?group_limit=0", "rules?group_limit=1&group_next_token=x", "rules?exclude_alerts=x", &no_limit];
    assert_bad_request(&lab, &bad);
    assert_eq!(by(&lab, "viewer", "GET /api/v1/rules?group_limit=1&exclude_alerts=true").status(), 200);
    assert_eq!(lab.upstream.lines(), ["GET /api/v1/rules?group_limit=1&exclude_alerts=true"]);
}

#[test]
fn without_its_alerts_a_rule_still_has_the_state_of_the_callers_own() {
    let rule = |alerts: Value| json!({ "labels": {}, "state": "firing", "alerts": alerts });
    let with_b = |state| rule(json!([alert("b", "firing"), alert("a", state), alert("a", "pending")]));
    let lab = with_rules(json!([with_b("firing"), with_b("pending"), rule(json!([alert("b", "firing")]))]));
    let asked = "rules?file=f&file[]=f&rule_group[]=g&exclude_alerts=true&state=firing";
    let expected =
        ["firing", "pending", "inactive"].map(|state| json!({ "labels": {}, "state": state, "alerts": null }));
    assert_eq!(data(&lab, "or-none", asked)["groups"][0]["rules"], json!(expected));
    assert_eq!(lab.upstream.lines(), ["GET /api/v1/rules?file=f&file%5B%5D=f&rule_group%5B%5D=g"]);
    assert_eq!(data(&lab, "a", asked)["groups"][0]["rules"], json!(expected[..2]));
}

#[test]
fn a_shared_rule_is_shown_with_only_what_the_teams_own_alert_tells() {
    let shared = |alerts: Value| {
        json!({
            "name": "Busy", "query": "x{owner='mark_b'} > 9 or x > 1", "state": "firing", "alerts": alerts,
            "labels": { "severity": "page", "team": "{{ or $labels.team `mark_b` }}" },
            "annotations": { "runbook": "r", "summary": "{{ if $labels.mark_b }}!{{ end }}{{ $value }}" },
            "lastError": "mark_b",
        })
    };
    let (of_a, of_b) = (alert("a", "firing"), alert("mark_b", "firing"));
    let expected = json!([{
        "name": "Busy", "query": "", "state": "firing", "alerts": [of_a],
        "labels": { "severity": "page" }, "annotations": { "runbook": "r" },
    }]);
    assert_eq!(data(&with_rules(json!([shared(json!([of_b, of_a]))])), "a", "rules")["groups"][0]["rules"], expected);
    assert_eq!(data(&with_rules(json!([shared(json!([of_b]))])), "a", "rules"), json!({ "groups": [] }));
}

#[test]
fn metadata_is_that_of_the_callers_series_and_only_it_counts_against_a_limit() {
    let entry = |kind: &str, help: &str| json!({ "type": kind, "help": help, "unit": "" });
    let lab = prometheus(move |path| match path {
        "label/__name__/values" => json!(["both", "jobs_total", "queue_count", "wait_bucket"]),
        _ => json!({
            "a_mark_b": [entry("gauge", "")],
            "both": [entry("gauge", "mark_b"), entry("gauge", "own")],
            "jobs": [entry("counter", "own"), entry("gauge", "mark_b")],
            "queue": [entry("gauge", "mark_b")],
            "wait": [entry("histogram", "own")],
        }),
    });
    let own =
        json!({ "both": [entry("gauge", "")], "jobs": [entry("counter", "own")], "wait": [entry("histogram", "own")] });
    assert_eq!(data(&lab, "a dev", "metadata?limit=40000&limit_per_metric=1"), own);
    let lines = lab.upstream.lines();
    let [names, asked] = lines.as_slice() else { panic!("{lines:?}") };
    let selectors = r#"?match[]={__name__=~".+",team="a"}&match[]={__name__=~".+",env="dev"}"#;
    assert!(percent_encoding::percent_decode_str(names).decode_utf8().unwrap().ends_with(selectors), "{names}");
    assert_eq!(asked, "GET /api/v1/metadata");
    for (limit, count) in [(-1, 3), (0, 0), (2, 2)] {
        assert_eq!(data(&lab, "a", &format!("metadata?limit={limit}")).as_object().unwrap().len(), count);
    }
    assert_bad_request(&lab, &["metadata?limit=x", "metadata?limit=1&limit=2", "targets/metadata?limit=x"]);
}

#[test]
fn targets_and_their_pools_are_shown_by_their_final_labels() {
    let target = |pool: &str, labels: Value, detail: &str| {
        let url = format!("http://t/metrics{detail}");
        json!({ "labels": labels, "scrapePool": pool, "scrapeUrl": url, "lastError": detail, "discoveredLabels": {} })
    };
    let (own, common) = (target("own", json!({ "team": "a" }), "?own"), target("common", json!({}), ""));
    let mut active =
        [own.clone(), target("mark_b", json!({ "team": "b" }), ""), target("common", json!({}), "?mark_b")];
    for target in &mut active {
        (target["discoveredLabels"], target["new"]) = (json!({ "team": "a", "node": "mark_b" }), json!("mark_b"));
    }
    let lab = prometheus(move |path| match path {
        "scrape_pools" => json!({ "scrapePools": ["common", "empty", "mark_b", "own"] }),
        _ => json!({
            "activeTargets": active,
            "droppedTargets": [{ "discoveredLabels": { "team": "a" }, "scrapePool": "mark_b" }],
            "droppedTargetCounts": { "mark_b": 1, "own": 7 },
        }),
    });
    let only = |active: Value| json!({ "activeTargets": active, "droppedTargets": [], "droppedTargetCounts": {} });
    assert_eq!(data(&lab, "a", "targets"), only(json!([own])));
    assert_eq!(data(&lab, "or-none", "targets"), only(json!([own, common])));
    assert_eq!(data(&lab, "a", "scrape_pools"), json!({ "scrapePools": ["own"] }));
    assert_eq!(data(&lab, "or-none", "scrape_pools"), json!({ "scrapePools": ["common", "own"] }));
}

#[test]
fn a_targets_metadata_needs_both_the_target_and_the_metric_to_be_visible() {
    let row = |target: Value, metric: &str| json!({ "target": target, "metric": metric, "type": "gauge" });
    let own = [row(json!({}), "m"), row(json!({ "team": "a" }), "m")];
    let rows = json!([row(json!({ "team": "mark_b" }), "m"), row(json!({}), "mark_b"), own[0], own[1]]);
    let lab = prometheus(move |path| if path == "targets/metadata" { rows.clone() } else { json!(["m"]) });
    assert_eq!(data(&lab, "a", "targets/metadata?limit=1"), json!(own[1..]));
    assert_eq!(lab.upstream.lines()[1], "GET /api/v1/targets/metadata?match_target=%7Bteam%3D%22a%22%7D");
    assert_eq!(data(&lab, "or-none", &format!("targets/metadata?match_target={}", encode("{job!='x'}"))), json!(own));
    assert_eq!(data(&lab, "or-none", "targets/metadata?limit=1"), json!(own[..1]));
}

#[test]
fn a_reply_or_a_look_up_in_an_unknown_shape_shows_nothing() {
    for names in [json!(["mark_b"]), json!({ "mark_b": 1 })] {
        let lab = prometheus(move |path| match path {
            "label/__name__/values" => names.clone(),
            "targets" => json!({ "activeTargets": [{ "tags": "mark_b" }] }),
            _ => json!([{ "metric": "mark_b" }]),
        });
        for path in ["metadata", "targets", "targets/metadata", "scrape_pools", "rules?group_limit=1"] {
            let reply = by(&lab, "or-none", &format!("GET /api/v1/{path}")).send();
            assert_eq!((reply.status, reply.body.contains("mark_b")), (502, false), "{path}");
        }
    }
}

#[test]
fn alertmanagers_status_has_the_configuration_only_for_who_may_read_all_of_it() {
    let plain = json!({ "cluster": { "status": "ready" }, "uptime": "u", "versionInfo": { "version": "0.34.0" } });
    let mut whole = plain.clone();
    (whole["config"], whole["configJSON"]) = (json!({ "original": "mark_b" }), json!("mark_b"));
    let answer = whole.clone();
    let api = format!("pack = 'alertmanager'\n{ROLES}roles.config.grant = 'config:read'");
    let lab = Lab::with(Mock::answering(move |_| json_reply(200, &answer)), &api, listing_roles);
    let line = "GET /api/v2/status";
    let confined = lab.call(line).bearer(&lab.key("--user u --role admin --confine team=a"));
    for call in
        ["viewer", "a", "all-a", "all-a viewer"].map(|roles| by(&lab, roles, line)).into_iter().chain([confined])
    {
        let mut status = call.send().json();
        let config = status.as_object_mut().unwrap().remove("config").unwrap();
        assert!(config["original"].as_str().unwrap().starts_with("route:\n  receiver: hidden-by-scopegate\n"));
        assert_eq!(status, plain);
    }
    for roles in ["admin", "config"] {
        assert_eq!(by(&lab, roles, line).send().json(), whole);
    }
    lab.upstream.take();
    assert_eq!(lab.verdict(by(&lab, "sender", line)), 403);
}

#[test]
fn a_users_id_token_does_not_reach_the_upstream() {
    for pack in ["prometheus", "alertmanager"] {
        let lab = Lab::with(Mock::start(), &format!("pack = '{pack}'\n{ROLES}"), listing_roles);
        assert_eq!(by(&lab, "a", "GET /api/v1/status/buildinfo").header("X-ID-Token", "t").status(), 200);
        assert_eq!(lab.upstream.only().header("x-id-token"), "");
    }
}

#[test]
fn each_config_in_the_guide_confines_a_team_and_admits_no_stranger() {
    let page = Page::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/guides/grafana.md"));
    let configs = Vec::from_iter(page.blocks.iter().filter(|(language, _)| language == "toml"));
    assert_eq!(configs.len(), 2);
    for (_, config) in configs {
        let project = Project::new(config);
        for (api, permission) in [("metrics", "metrics:read"), ("alerts", "silences:write")] {
            let allows = |groups: Value, team: &str| {
                let caller = json!({ "user": "u", "groups": groups });
                project.allows(
                    json!({ "api": api, "caller": caller, "permission": permission, "object": { "team": team } }),
                )
            };
            assert_eq!(["a", "b"].map(|team| allows(json!(["staff", "team-a"]), team)), [true, false]);
            assert!(!allows(json!(["staff"]), "a") && !allows(json!([]), "a"));
        }
    }
}
