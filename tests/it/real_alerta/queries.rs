//! The queries that filters become, against the reference evaluator.

use serde_json::{Value, json};

use super::{Alerta, alert, answer, listed, text};
use crate::support::Project;

const ODD: &str = "a/b) || (c\\t.*'%s\"é😀\n";

#[test]
#[ignore = "needs Alerta"]
fn a_list_holds_what_the_reference_evaluator_admits() {
    let alerta = Alerta::start("");
    for (resource, extra) in [
        ("web01", json!({ "tags": ["a", "b"], "attributes": { "team": "web", "rack": 12 }, "value": "1" })),
        ("WEB01", json!({ "service": ["web", "Shop"], "attributes": { "team": "Web" }, "value": "2" })),
        ("web011", json!({ "service": ["Web shop"], "tags": ["a) OR (b"], "severity": "minor", "value": "3" })),
        ("web.1", json!({ "environment": "Development", "group": "Net", "value": "4", "correlate": ["Up"] })),
        ("web01\n", json!({ "attributes": { "team": "", "on": true }, "value": "5", "customer": "A" })),
        (ODD, json!({ "service": ["Db"], "attributes": { "team": ODD }, "value": "6", "type": "odd" })),
    ] {
        let mut alert = alert(resource);
        alert.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        alerta.create("/alert", alert);
    }
    let deep = (0..7).fold("resource=web01".to_owned(), |inner, n| match n % 2 {
        0 => format!("({inner})|value={n}"),
        _ => format!("({inner})&group!=g{n}"),
    });
    let exact = [
        "resource=web01",
        "resource=web.1",
        "resource=web_1*",
        "resource!=(web01|*.*)",
        "resource=$claim.odd$",
        "attributes.team=$claim.odd$",
        "attributes.team=web",
        "attributes.team!=web",
        "!attributes.team=web",
        "!attributes.team!=web",
        "attributes.team=*",
        "!attributes.team=*",
        "attributes.rack=12|attributes.on=true",
        "service=Web",
        "service=(web|Db|None)",
        "service=*hop",
        "service!=Web",
        "tags=*",
        "tags=$literal.a%29 OR %28b$",
        "group=Net|tags!=a",
        "correlate=Down|type=odd",
        "!(environment=Production&severity=major&value!=1)",
        "customer=A&status=open&previousSeverity=indeterminate&trendIndication=*&origin=*&id=*&event=Down&text=*",
        "customer=A|group=Net",
        "group=Net|!resource=$claim.none$",
        &format!("({deep})&event=Down"),
    ];
    let narrower = ["attributes.team=listed", "attributes.team!=listed", "value!=1", "customer!=A"];
    let roles = exact.iter().chain(&narrower).enumerate();
    let roles: String =
        roles.map(|(n, filter)| format!("roles.r{n} = {{ grant = 'read', confine = '{filter}' }}\n")).collect();
    let (gateway, signer) =
        alerta.behind_an_issuer(Project::empty(), &format!("secret = {{ env = 'ALERTA_SECRET_KEY' }}\n{roles}"));

    let compare = |n: usize| {
        let stored = answer(alerta.direct("GET /alerts"), 200)["alerts"].as_array().unwrap().clone();
        let caller = json!({ "user": "u", "roles": [format!("r{n}")], "claims": { "odd": ODD } });
        let questions: Vec<Value> = stored.iter().map(|alert| json!({ "caller": caller, "object": alert })).collect();
        let verdicts = stored.iter().zip(gateway.project.ask(&questions));
        let mut admitted: Vec<_> = verdicts
            .filter(|(_, answer)| answer["decision"] == "allow")
            .map(|(row, _)| text(&row["resource"]))
            .collect();
        admitted.sort();
        let token = signer.token(json!({ "roles": [format!("r{n}")], "odd": ODD }));
        let shown = listed(gateway.call("GET /alerts").bearer(&token), "alerts", "resource");
        let widened = gateway.call("GET /alerts?q=(event:Down+OR+event:Up)+OR+(NOT+event:x)").bearer(&token);
        assert_eq!(listed(widened, "alerts", "resource"), shown);
        assert!(!admitted.is_empty() && admitted.len() < stored.len(), "filter {n} tells no alerts apart");
        (shown, admitted)
    };
    for (n, filter) in exact.iter().enumerate() {
        let (shown, admitted) = compare(n);
        assert_eq!(shown, admitted, "{filter}");
    }
    let mut awkward = alert("awkward");
    awkward["attributes"] = json!({ "team": ["listed"] });
    alerta.create("/alert", awkward);
    for (n, filter) in narrower.iter().enumerate() {
        let (shown, admitted) = compare(exact.len() + n);
        assert!(shown.iter().all(|name| admitted.contains(name) && name != "awkward"), "{filter}: {shown:?}");
    }
}
