//! Restrictions and callers' filters, against what Icinga Web and Icinga 2 themselves match.

use std::fs;

use serde_json::{Value, json};

use super::{Icinga, a_role_for_each, names, sorted};
use crate::support::{DecisionTable, data, rows};

const CHECKABLES: [&str; 2] = ["hosts", "services"];

#[test]
#[ignore = "needs Icinga 2"]
fn every_row_of_the_tables_holds_on_the_server() {
    let icinga = Icinga::start(fs::read(data("icinga/objects.json")).unwrap());
    for kind in ["Host", "Service"] {
        icinga.direct("POST /v1/actions/add-comment", json!({ "type": kind, "author": "a", "comment": "c" }));
    }
    restrictions_match_what_icinga_web_shows(&icinga);
    the_sample_callers_see_what_icinga_web_shows(&icinga);
    callers_filters_keep_their_meaning(&icinga);
    odd_values_are_judged_as_by_the_reference_evaluator(&icinga);
}

fn restrictions_match_what_icinga_web_shows(icinga: &Icinga) {
    let mut rows = [rows("icinga/filters.tsv"), rows("icinga/filters.gateway.tsv")].concat();
    rows.retain(|row| row["matches"] != "error");
    assert!(rows.len() > 150);
    let front = icinga.behind(&a_role_for_each(rows.iter().map(|row| row["filter"].as_str())), "");
    for (n, row) in rows.iter().enumerate() {
        let (user, expected) = (format!("u{n}"), sorted(row["matches"].split_terminator(',')));
        assert_eq!(front.visible(&user, &CHECKABLES), expected, "{}", row["filter"]);
        let comments = front.visible(&user, &["comments"]);
        let owners = sorted(comments.iter().map(|name| name.rsplit_once('!').unwrap().0));
        assert_eq!(owners, expected, "comments under {}", row["filter"]);
    }
}

fn the_sample_callers_see_what_icinga_web_shows(icinga: &Icinga) {
    let roles = fs::read_to_string(data("icinga/roles.ini")).unwrap();
    let front = icinga.behind(&format!("{roles}\n[readers]\nusers = *\npermissions = module/monitoring\n"), "");
    let mut cells = DecisionTable::load("icinga", "decisions.visibility.tsv").cells;
    cells.sort_by(|a, b| a.caller.cmp(&b.caller));
    for cells in cells.chunk_by(|a, b| a.caller == b.caller) {
        let caller = &cells[0].question["caller"];
        let token = front.signer.token(json!({ "sub": caller["user"], "groups": caller["groups"] }));
        let list = |kind| front.gateway.call(&format!("GET /v1/objects/{kind}?attrs=name")).bearer(&token).send();
        if cells[0].caller == "suspended-admin" {
            assert_eq!(list("hosts").status, 403);
            continue;
        }
        let expected = sorted(cells.iter().filter(|cell| cell.allowed).map(|cell| &cell.row));
        assert_eq!(sorted(CHECKABLES.map(list).iter().flat_map(names)), expected, "{caller}");
    }
}

fn callers_filters_keep_their_meaning(icinga: &Icinga) {
    let roles = a_role_for_each(["*", "hostgroup_name=production", "servicegroup_name=web|_host_site=ams"]);
    let front = icinga.behind(&format!("{roles}[admins]\nusers = admin\npermissions = *\n"), "");
    let visible = ["u0", "u1", "u2"].map(|user| (user, front.visible(user, &CHECKABLES)));
    for row in rows("icinga/client-filters.tsv") {
        let variables: Value = serde_json::from_str(&row["filter_vars"]).unwrap();
        let body = json!({ "filter": row["filter"], "filter_vars": variables, "attrs": ["name"] });
        let ask = |user| front.call(user, &format!("GET /v1/objects/{}s", row["type"].to_lowercase()), &body).send();
        let matches = sorted(row["matches"].split_terminator(','));
        for (user, visible) in &visible {
            if row["matches"] == "error" {
                assert_eq!(ask(user).status, 400, "{body}");
            } else {
                let expected = sorted(matches.iter().filter(|name| visible.contains(name)));
                assert_eq!(names(&ask(user)), expected, "{user}: {body}");
            }
        }
        if row["matches"] != "error" {
            assert_eq!(names(&ask("admin")), matches, "{body}");
        }
    }

    let hosts = |user, body: Value| front.call(user, "GET /v1/objects/hosts", &body).send();
    assert_eq!(names(&hosts("admin", json!({ "filter": r#"regex("^web", host.name)"# }))), ["web01", "web02"]);
    let both = json!({ "hosts": ["db01", "web02"], "filter": r#"match("win-*", host.name)"# });
    assert_eq!(names(&hosts("u0", both.clone())), names(&hosts("admin", both.clone())));
    assert_eq!(names(&hosts("u1", both)), ["db01", "win-dc01"]);
    let long = (0..2000).map(|n| format!(r#"host.name=="db{n:02}""#)).collect::<Vec<_>>().join("||");
    assert_eq!(names(&hosts("u1", json!({ "filter": long }))), ["db01"]);
}

fn odd_values_are_judged_as_by_the_reference_evaluator(icinga: &Icinga) {
    let odd = [
        ("odd-null", json!({ "team": null })),
        ("odd-empty", json!({ "team": "" })),
        ("odd-twice", json!({ "team": "a", "Team": "b" })),
        ("odd-upper", json!({ "TEAM": "a" })),
        ("odd-word", json!({ "team": "null" })),
        ("odd-accent", json!({ "team": "é1" })),
        ("odd-lines", json!({ "team": "b\na" })),
        ("odd-number", json!({ "team": 1.5 })),
        ("odd-none", json!({})),
    ];
    for (name, variables) in &odd {
        let attributes = json!({ "check_command": "idle", "vars": variables });
        icinga.direct(&format!("PUT /v1/objects/hosts/{name}"), json!({ "attrs": attributes }));
    }
    let tests = ["=a", "!=a", "=*", "!=*", "=**", "=", "=null", "=_1*", "=a*", "=*a", "=1.5", "=$claim.absent$"];
    let filters = tests.iter().flat_map(|test| [format!("_host_team{test}"), format!("!_host_team{test}")]);
    // A service column makes the gateway judge the hosts itself, in place of the server.
    let filters: Vec<_> = filters.flat_map(|filter| [format!("{filter}&service_description!=x"), filter]).collect();
    let role = |(n, filter)| format!("[apis.a.roles.n{n}]\nusers = 'n{n}'\nparent = 'viewer'\nconfine = '{filter}'\n");
    let front = icinga.behind("[none]\n", &filters.iter().enumerate().map(role).collect::<String>());
    for (n, filter) in filters.iter().enumerate() {
        let question = |(_, variables): &(&str, Value)| {
            let columns =
                variables.as_object().unwrap().iter().map(|(key, value)| (format!("_host_{key}"), value.clone()));
            json!({ "caller": { "user": format!("n{n}") }, "object": Value::from_iter(columns) })
        };
        let answers = front.gateway.project.ask(&odd.iter().map(question).collect::<Vec<_>>());
        let admitted = odd.iter().zip(answers).filter(|(_, answer)| answer["decision"] == "allow");
        let mut seen = front.visible(&format!("n{n}"), &["hosts"]);
        seen.retain(|name| name.starts_with("odd-"));
        assert_eq!(seen, sorted(admitted.map(|((name, _), _)| *name)), "{filter}");
    }
}
