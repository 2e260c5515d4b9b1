//! Two teams on one Alerta, kept apart by attributes, by customers, and by both.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Alerta, answer, cli, listed, refused, text};
use crate::support::{Call, Gateway, Project, rows};

/// The public `/config` shows the allowed environments, so the teams' are not named here.
const SETTINGS: &str = "CUSTOMER_VIEWS = True\nALLOWED_ENVIRONMENTS = ['Production', '[a-z]+']";
const TEAMS: [&str; 2] = ["amber", "zircon"];

/// What one team has. Every text in it holds the team's name.
struct Team {
    name: &'static str,
    key: String,
    alert: String,
    note: String,
    blackout: String,
    heartbeat: String,
}

fn seed(gateway: &Gateway, name: &'static str, customer: Option<&str>) -> Team {
    let key = gateway.key(&format!("--user {name} --role {name}"));
    let run = |args: String| {
        cli(gateway, &key, &format!("{args}{}", customer.map_or(String::new(), |name| format!(" --customer {name}"))))
            .ok()
    };
    let send =
        |severity| run(format!("send -r {name} -e {name} -E {name} -S {name} -g {name} -T {name} -s {severity}"));
    send("minor");
    let alert = send("major").split(' ').next().unwrap().to_owned();
    let note = gateway.call(&format!("PUT /alert/{alert}/note")).bearer(&key).json(&json!({ "text": name }));
    let note = text(&answer(note, 201)["id"]);
    let blackout = run(format!("blackout -E {name} -S {name} -r {name}-idle"));
    let heartbeat = run(format!("heartbeat -O {name} -E {name} -S {name}"));
    Team { name, key, alert, note, blackout, heartbeat }
}

/// Everything that Alerta has of a team, less the fields that run with the clock.
fn data_of(alerta: &Alerta, team: &Team) -> Vec<Value> {
    let lists = [
        ("alerts?show-history=true".into(), "alerts"),
        ("blackouts".into(), "blackouts"),
        ("heartbeats".into(), "heartbeats"),
        (format!("alert/{}/notes", team.alert), "notes"),
    ];
    let rows = |(path, list): (String, &str)| {
        answer(alerta.direct(&format!("GET /{path}")), 200)[list].as_array().unwrap().clone()
    };
    let mut all: Vec<_> = lists.into_iter().flat_map(rows).filter(|row| row.to_string().contains(team.name)).collect();
    all.iter_mut()
        .for_each(|row| row.as_object_mut().unwrap().retain(|name, _| name != "since" && name != "remaining"));
    all
}

/// A body that every route which changes something will take, aimed at `target`'s objects.
fn body(target: &Team, customer: Option<&str>) -> Value {
    let name = target.name;
    let customer_label = customer.unwrap_or_default();
    let labels = json!({ "alertname": name, "instance": name, "environment": name, "service": name, "customer": customer_label });
    json!({
        "resource": name, "event": name, "environment": name, "service": [name], "origin": name, "severity": "major",
        "customer": customer, "text": "walked", "tags": ["walked"], "action": "shelve", "status": "open",
        "attributes": { "environment": name, "service": [name] },
        "alerts": [{ "labels": labels, "annotations": {}, "startsAt": "", "endsAt": "" }],
    })
}

/// Sends every route as `caller`, and returns each line with its status and reply. Deletions come last.
fn walk(gateway: &Gateway, caller: &Team, target: &Team, customer: Option<&str>) -> Vec<(String, u16, String)> {
    let mut routes = rows("alerta/routes.tsv");
    routes.sort_by_key(|row| (row["method"] != "GET", row["method"] == "DELETE", row["path"] == "/alert/{alert_id}"));
    let send = |row: &BTreeMap<String, String>| {
        let path = (row["path"].replace("{alert_id}", &target.alert[..8]).replace("{note_id}", &target.note))
            .replace("{blackout_id}", &target.blackout)
            .replace("{heartbeat_id}", &target.heartbeat)
            .replace("{webhook}", "prometheus")
            .replace(['{', '}'], "");
        let call = gateway.call(&format!("{} {path}", row["method"])).bearer(&caller.key);
        let reply = if row["method"] == "GET" { call } else { call.json(&body(target, customer)) }.send();
        (format!("{} {}", row["method"], row["path"]), reply.status, reply.body)
    };
    routes.iter().map(send).collect()
}

fn assert_apart(alerta: &Alerta, filter: &str, customer_of: fn(&'static str) -> Option<&'static str>) {
    let role = |name| format!("roles.{name} = {{ grant = 'admin', confine = '{}' }}\n", filter.replace("TEAM", name));
    let api = format!("secret = {{ env = 'ALERTA_SECRET_KEY' }}\n{}", TEAMS.map(role).concat());
    let (gateway, _) = alerta.behind_an_issuer(Project::empty(), &api);
    let [ours, theirs] = TEAMS.map(|name| seed(&gateway, name, customer_of(name)));
    let call = |line: &str| -> Call { gateway.call(line).bearer(&ours.key) };

    for (team, other) in [(&ours, &theirs), (&theirs, &ours)] {
        let before = data_of(alerta, other);
        assert_eq!(before.len(), 4);
        for command in ["query", "history", "blackouts", "heartbeats"] {
            let shown = cli(&gateway, &team.key, command).ok();
            assert!(shown.contains(team.name) && !shown.contains(other.name), "{filter}: {shown}");
        }
        cli(&gateway, &team.key, "tag -T seen").ok();
        cli(&gateway, &team.key, &format!("ack -i {}", &team.alert[..8])).ok();
        assert_eq!(cli(&gateway, &team.key, &format!("delete -i {}", other.alert)).code, 1);
        let changed = &data_of(alerta, team)[0];
        assert!(changed["status"] == "ack" && changed["tags"].to_string().contains("seen"), "{changed}");
        assert_eq!(data_of(alerta, other), before);
    }

    let before = data_of(alerta, &theirs);
    let [hidden, missing] = [&theirs.alert[..8], "00000000"].map(|id| {
        let reply = call(&format!("GET /alert/{id}")).send();
        (reply.status, reply.body.replace(&reply.header("x-request-id"), ""))
    });
    assert_eq!(hidden, missing);
    assert_eq!(call(&format!("DELETE /alert/{}/note/{}", ours.alert, theirs.note)).status(), 404);
    assert_eq!(listed(call("GET /alerts?resource=amber&resource=zircon"), "alerts", "resource"), ["amber"]);
    assert_eq!(answer(call("GET /alerts/count?q=resource:zircon+OR+resource:amber"), 200)["total"], 1);
    assert_eq!(answer(call("GET /alerts/count?q=resource:zircon"), 200)["total"], 0);
    let widen = json!({ "service": [], "customer": "zircon" });
    refused(&gateway, call(&format!("PUT /blackout/{}", ours.blackout)).json(&widen), 403);
    if customer_of("amber") == customer_of("zircon") {
        let mut clash = body(&theirs, customer_of("amber"));
        (clash["service"], clash["attributes"]["service"]) = (json!(["amber"]), json!(["amber"]));
        for line in ["POST /alert", "POST /heartbeat"] {
            refused(&gateway, call(line).json(&clash), 403);
        }
        clash["event"] = json!("Heartbeat");
        refused(&gateway, call("POST /alert").json(&clash), 403);
    }

    let (mut echoes, mut replies) = (Vec::new(), walk(&gateway, &ours, &theirs, customer_of("zircon")));
    replies.extend(walk(&gateway, &ours, &ours, customer_of("amber")).into_iter().inspect(|(line, status, reply)| {
        let is_confined = ["/alert", "/blackout", "/heartbeat", "/environments", "/services", "/webhooks"]
            .iter()
            .any(|start| line.split_once(' ').unwrap().1.starts_with(start));
        if is_confined && !line.starts_with("GET /webhooks") {
            assert!((200..300).contains(status), "{filter}: {line}: {reply}");
            echoes.push(reply.contains("amber"));
        }
    }));
    assert!(echoes.iter().filter(|shown| **shown).count() >= 20, "{echoes:?}");
    for (line, _, reply) in replies {
        // Alerta's refusal repeats the customer that the request named.
        let reply = reply.replace("not allowed to set customer to 'zircon'", "");
        assert!(!reply.contains("zircon") && !reply.contains(&theirs.alert), "{filter}: {line}: {reply}");
    }
    assert_eq!(data_of(alerta, &theirs), before);
}

#[test]
#[ignore = "needs Alerta"]
fn each_team_sees_and_changes_all_of_its_own_and_nothing_else() {
    let alerta = Alerta::start(SETTINGS);
    let clear = || {
        for (list, one) in [("alerts", "alert"), ("blackouts", "blackout"), ("heartbeats", "heartbeat")] {
            for id in alerta.stored(list, "id") {
                answer(alerta.direct(&format!("DELETE /{one}/{id}")), 200);
            }
        }
    };
    assert_apart(&alerta, "service=TEAM", |_| None);
    clear();
    assert_apart(&alerta, "customer=TEAM", Some);
    clear();
    assert_apart(&alerta, "customer=shared&service=TEAM*", |_| Some("shared"));
}
