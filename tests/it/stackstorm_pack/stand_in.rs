//! Stands in for StackStorm, whose server is not packaged.
//!
//! It replays `exchanges.jsonl`, which was recorded between the client and the real API. Where nothing was recorded it
//! has one object of every kind for each of two teams, and a datastore. Like the real one, it hides nothing from the
//! gateway's key.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Mutex;

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::support::{Mock, Seen, data, json_reply};

pub const SECRET: &str = "the-admin-key";

#[derive(Clone, Copy)]
pub struct Team {
    /// Its pack, which is also its marker.
    pub pack: &'static str,
    pub user: &'static str,
    pub name: &'static str,
    /// The id of its object of each kind, the recorded execution among them.
    pub id: &'static str,
    pub inquiry: &'static str,
}

pub const MONITORING: Team = Team {
    pack: "monitoring",
    user: "mon",
    name: "check_disk",
    id: "6500000000000000000000e1",
    inquiry: "6500000000000000000000f1",
};
pub const DBOPS: Team = Team {
    pack: "dbops",
    user: "dba",
    name: "backup",
    id: "6500000000000000000000e2",
    inquiry: "6500000000000000000000f2",
};

/// An inquiry in the monitoring team's workflow that only the user `mon` with the role `approver` may answer.
pub const GUARDED_INQUIRY: &str = "6500000000000000000000f3";
pub const NO_ID: &str = "ffffffffffffffffffffffff";

type Query = BTreeMap<String, String>;
/// Values by scope and stored name.
type Datastore = BTreeMap<(String, String), Value>;

pub fn start() -> Mock {
    let text = fs::read_to_string(data("stackstorm/exchanges.jsonl")).unwrap();
    let exchanges: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let keys = [MONITORING, DBOPS].into_iter().flat_map(|team| {
        [("st2kv.system", team.pack.into()), ("st2kv.user", format!("{}:own", team.user))]
            .map(|(scope, name)| ((scope.into(), name), json!(format!("{}-value", team.pack))))
    });
    let datastore = Mutex::new(keys.collect());
    Mock::answering(move |seen| {
        let (status, body) = answer(seen, &exchanges, &mut datastore.lock().unwrap());
        let mut reply = json_reply(status, &body);
        reply.headers_mut().insert("set-cookie", format!("auth-token={SECRET}; Path=/").parse().unwrap());
        reply
    })
}

fn answer(seen: &Seen, exchanges: &[Value], datastore: &mut Datastore) -> (u16, Value) {
    let (method, target) = seen.line.split_once(' ').unwrap();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let pairs = query.split(['&', ';']).filter_map(|pair| pair.split_once('='));
    let query: Query = pairs.map(|(name, value)| (decode(name), decode(value))).collect();
    let (path, body) = (decode(path), serde_json::from_slice(&seen.body).unwrap_or(Value::Null));
    if path.starts_with("/auth/") {
        return (200, json!({}));
    }
    if seen.header("st2-api-key") != SECRET {
        return (401, json!({ "faultstring": "Unauthorized - One of Token or API key required." }));
    }

    let holds = |wanted: &Value, given: &Value| {
        wanted.as_object().into_iter().flatten().all(|(name, value)| given[name] == *value)
    };
    let recorded = exchanges.iter().find(|exchange| {
        exchange["request"]["method"] == method
            && exchange["request"]["path"].as_str().unwrap().trim_end_matches('/') == path
            && holds(&exchange["when"]["query"], &json!(query))
            && holds(&exchange["when"]["body"], &body)
    });
    let segments: Vec<_> = path.trim_start_matches("/stream").split('/').skip(2).collect();
    let (status, mut reply) = match (recorded.map(|exchange| &exchange["response"]), segments.as_slice()) {
        (Some(response), _) => (response["status"].as_u64().unwrap().try_into().unwrap(), response["body"].clone()),
        (None, ["keys", name @ ..]) => return keys(method, name.first().copied(), &query, &body, datastore),
        (None, _) => made_up(method, &segments, &body),
    };
    if let Some(rows) = reply.as_array_mut() {
        rows.retain(|row| {
            let pack = row["action"]["pack"].as_str().map(|pack| format!("action.pack:{pack}"));
            ["pack", "name", "ref"].iter().all(|field| query.get(*field).is_none_or(|value| row[field] == **value))
                && query.get("filter").is_none_or(|filter| pack.as_ref() == Some(filter))
        });
    }
    (status, reply)
}

fn made_up(method: &str, segments: &[&str], body: &Value) -> (u16, Value) {
    let (teams, collection) = ([MONITORING, DBOPS], segments.first().copied().unwrap_or_default());
    let is_named = |team: &Team| {
        let names = [team.id, team.pack, &format!("{}.{}", team.pack, team.name)];
        segments.iter().any(|segment| names.contains(segment))
    };
    let asking = teams.into_iter().find(|team| segments.contains(&team.inquiry));
    match (method, segments) {
        (_, ["executions", "last", ..]) => (200, object("executions", DBOPS)),
        (_, [_, GUARDED_INQUIRY]) => {
            (200, json!({ "id": GUARDED_INQUIRY, "parent": MONITORING.id, "users": ["mon"], "roles": ["approver"] }))
        }
        _ if let Some(team) = asking => {
            (200, json!({ "id": team.inquiry, "parent": team.id, "route": team.pack, "users": [], "roles": [] }))
        }
        _ if let Some(team) = teams.into_iter().find(is_named) => (200, object(collection, team)),
        (_, ["actionalias", "match"]) => match teams.into_iter().find(|team| body["command"] == team.name) {
            Some(team) => (200, json!({ "actionalias": object(collection, team) })),
            None => (400, json!({ "faultstring": "no match" })),
        },
        ("GET", ["actionalias"]) => {
            let shared = teams.map(|team| object(collection, Team { name: "shared", ..team }));
            (200, teams.map(|team| object(collection, team)).into_iter().chain(shared).collect())
        }
        ("GET", [_] | [_, "views"] | [_, "views", "overview"]) => {
            (200, teams.map(|team| object(collection, team)).into_iter().collect())
        }
        ("GET", []) => (200, json!({ "version": "3.9.0" })),
        ("POST", _) if !segments.contains(&NO_ID) => (201, json!({ "id": "650000000000000000000999", "sent": body })),
        _ => (404, json!({ "faultstring": "not found" })),
    }
}

fn object(collection: &str, Team { pack, user, name, id, .. }: Team) -> Value {
    let uid = match collection {
        "packs" | "apikeys" | "traces" => {
            format!("{}:{pack}", collection.replace("apik", "api_k").trim_end_matches('s'))
        }
        "actionalias" => format!("action_alias:{pack}:{name}"),
        "policies" => format!("policy:{pack}:{name}"),
        "timers" => format!("trigger:{pack}:{name}:0"),
        _ => format!("{}:{pack}:{name}", collection.replace("types", "_type").trim_end_matches('s')),
    };
    let reference = format!("{pack}.{name}");
    json!({
        "id": id, "uid": uid, "pack": pack, "name": name, "ref": reference, "user": user, "action_ref": reference,
        "action": { "uid": format!("action:{pack}:{name}"), "ref": reference },
        "rule": { "uid": format!("rule:{pack}:{name}") },
    })
}

fn keys(method: &str, name: Option<&str>, query: &Query, body: &Value, datastore: &mut Datastore) -> (u16, Value) {
    let given = |field: &str| body[field].as_str().or(query.get(field).map(String::as_str));
    let scope = given("scope").unwrap_or("st2kv.system");
    let prefix = if scope == "st2kv.user" { format!("{}:", given("user").unwrap_or("gateway")) } else { String::new() };
    let row = |((scope, stored), value): (&(String, String), &Value)| match stored.split_once(':') {
        Some((user, name)) if scope == "st2kv.user" => {
            json!({ "name": name, "user": user, "scope": scope, "value": value })
        }
        _ => json!({ "name": stored, "scope": scope, "value": value }),
    };
    let Some(name) = name else {
        let listed = datastore.iter().filter(|((own, stored), _)| own == scope && stored.starts_with(&prefix));
        return (200, listed.map(row).collect());
    };
    let key = (scope.to_owned(), prefix + name);
    if method == "PUT" {
        datastore.insert(key.clone(), body["value"].clone());
    }
    let found = datastore.get_key_value(&key).map(row);
    match found {
        None => (404, json!({ "faultstring": "not found" })),
        Some(_) if method == "DELETE" => (204, datastore.remove(&key).into()),
        Some(row) => (200, row),
    }
}
