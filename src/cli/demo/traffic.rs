//! Made-up people, keys and requests, so that each page of the console has something to show. All of it goes through the
//! gateway, as anyone's would.

use std::io;

use bytes::Bytes;
use http::{Request, StatusCode};
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use super::Running;
use crate::identity::now;
use crate::upstream::{Client, Endpoint, Trust};

/// Each with their groups, and how many times they make each of [`REQUESTS`].
const PEOPLE: [(&str, &[&str], [usize; 4]); 6] = [
    ("alice", &["engineering", "team-web"], [24, 5, 0, 0]),
    ("bob", &["engineering", "team-db"], [18, 3, 6, 0]),
    ("carol", &["support"], [15, 4, 0, 3]),
    ("dave", &["managers"], [2, 0, 0, 9]),
    ("erin", &["engineering", "team-web"], [12, 2, 0, 1]),
    ("frank", &["support"], [7, 0, 1, 0]),
];
const REQUESTS: [&str; 4] = ["GET /alerts", "POST /alerts/1/ack", "DELETE /alerts/2", "GET /reports/weekly"];

pub(super) async fn send(
    url: &str,
    line: &str,
    credential: &str,
    body: Option<Value>,
) -> io::Result<(StatusCode, Bytes)> {
    let endpoint = Endpoint::new(url, &Trust::default()).map_err(io::Error::other)?;
    let (method, path) = line.split_once(' ').unwrap_or_default();
    let request = Request::builder().method(method).uri(path).header("authorization", format!("Bearer {credential}"));
    let request = body.iter().fold(request, |request, _| request.header("content-type", "application/json"));
    let body = body.map(|body| body.to_string().into()).unwrap_or_default();
    Client::default().fetch(&endpoint, request, body).await.map_err(io::Error::other)
}

pub(super) async fn make(demo: &Running) -> io::Result<()> {
    let token = |user: &str, groups: &[&str]| {
        let claims = json!({
            "iss": "https://sso.example", "aud": "monitoring", "iat": now(), "exp": now() + 3600, "sub": user, "groups": groups,
        });
        let key = EncodingKey::from_secret(demo.secret.as_bytes()).map_err(io::Error::other)?;
        jsonwebtoken::encode(&Header::default(), &claims, &key).map_err(io::Error::other)
    };
    let manage = async |line: &str, body: Value| match send(
        &demo.console,
        &line.replacen(' ', " /api/v1", 1),
        &demo.admin,
        Some(body),
    )
    .await?
    {
        (status, answer) if status.is_success() => Ok(serde_json::from_slice::<Value>(&answer)?),
        (status, answer) => Err(io::Error::other(format!("{line}: {status} {}", String::from_utf8_lossy(&answer)))),
    };
    manage("POST /apis/alerts/roles/oncall/assign", json!({ "users": "erin", "for": "4h" })).await?;
    for (user, note, expires, is_used) in [
        ("grafana", "The wall screen", "90d", true),
        ("backup", "Nightly export", "5d", false),
        ("frank", "Laptop", "30d", true),
    ] {
        let rights = json!({ "user": user, "api": "alerts", "roles": "viewer", "note": note, "expires": expires });
        if let Some(key) = manage("POST /keys", rights).await?.get("key").and_then(Value::as_str).filter(|_| is_used) {
            send(&demo.gateway, "GET /alerts", key, None).await?;
        }
    }
    for round in 0..PEOPLE.iter().flat_map(|(.., counts)| *counts).max().unwrap_or_default() {
        for (user, groups, counts) in PEOPLE {
            for (line, _) in REQUESTS.into_iter().zip(counts).filter(|(_, count)| round < *count) {
                send(&demo.gateway, line, &token(user, groups)?, None).await?;
            }
        }
    }
    manage("POST /users/frank/revoke", json!({})).await?;
    send(&demo.gateway, "GET /alerts", &token("frank", &["support"])?, None).await.map(drop)
}
