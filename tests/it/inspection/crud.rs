//! Renamed parameters, verified replies, filled-in columns and look-ups in several steps, from both sides.

use serde_json::{Value, json};

use super::{as_team_a, as_teams, lab};
use crate::docs::Page;
use crate::support::{Answer, Call, Lab, Mock, Project, Reply, Seen, eventually, json_reply};

/// Ticket 1 is of jdoe and team a, and so is 3. Ticket 2 is of bob and team b. A comment is named for its ticket.
fn tickets(seen: &Seen) -> Answer {
    let ticket = |owner, team| json!({ "owner": owner, "team": team, "by": { "team": team } });
    let (own, other) = (ticket("jdoe", "a"), ticket("bob", "b"));
    let Some(target) = seen.line.strip_prefix("GET /") else { return json_reply(200, &json!({})) };
    let body = match target.split_once(['/', '?']).unwrap_or((target, "")) {
        ("tickets", "1" | "3") => own,
        ("tickets", "2") => other,
        ("tickets", "1/comments") => json!([]),
        ("tickets", "7") => return json_reply(422, &json!({})),
        ("tickets", query) if query.contains("ignore") => json!({ "count": 2, "results": [own, other] }),
        ("tickets", query) if query.contains('=') => json!({ "count": 9, "next": "?page=2", "results": [own] }),
        ("comments", "of-none") => json!({ "ticket": null }),
        ("comments", "of-dots") => json!({ "ticket": ".." }),
        ("comments", "of-slash") => json!({ "ticket": "2/../1" }),
        ("comments", "of-query") => json!({ "ticket": "1?x" }),
        ("comments", id) if id.starts_with("of-") => json!({ "ticket": id[3..].parse::<u32>().unwrap() }),
        _ => return json_reply(404, &json!({})),
    };
    json_reply(200, &body)
}

/// The reply, and the change that reached the upstream, which is there exactly if the status is 200.
fn write(lab: &Lab, call: Call, body: &str) -> (Reply, Option<String>) {
    let reply = call.header("content-type", "application/json").body(body.to_owned()).send();
    let sent = lab.upstream.take().into_iter().find(|seen| !seen.line.starts_with("GET"));
    assert_eq!(sent.is_some(), reply.status == 200, "{body}: {reply:?}");
    (reply, sent.map(|seen| String::from_utf8(seen.body.to_vec()).unwrap()))
}

#[test]
fn the_pack_in_the_manual_confines_every_route() {
    let page = Page::read(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/guides/your-own-api.md").into());
    let (_, pack) = page.blocks.iter().find(|(language, _)| language == "toml tickets.toml").unwrap();
    let folder = Project::empty();
    let path = folder.write("tickets.toml", pack).path("tickets.toml");
    let api = format!("pack = {path:?}\nroles.staff = {{ parent = 'reporter', users = 'jdoe' }}");
    let lab = Lab::with(Mock::answering(tickets), &api, |config| config);
    let call = |line: &str| lab.call(line).bearer(&lab.signer.token(json!({})));

    let list = call("GET /tickets?page=1").send().json();
    assert_eq!(
        (&list["count"], &list["next"], &list["results"][0]["owner"]),
        (&json!(9), &json!("?page=2"), &json!("jdoe"))
    );
    assert_eq!(lab.upstream.lines(), ["GET /tickets?page=1&owner__username=jdoe"]);
    let reads =
        ["tickets/1", "tickets/2", "comments/of-1", "comments/of-2", "tickets/1/comments", "tickets/2/comments"];
    assert_eq!(reads.map(|path| call(&format!("GET /{path}")).status()), [200, 404, 200, 404, 200, 404]);
    for (line, body, status) in [
        ("POST /tickets", "{}", 200),
        ("POST /tickets", r#"{"owner":"bob"}"#, 403),
        ("PATCH /tickets/1", r#"{"title":"x"}"#, 200),
        ("PATCH /tickets/1", r#"{"owner":"bob"}"#, 403),
        ("PATCH /tickets/2", r#"{"owner":"jdoe"}"#, 404),
        ("DELETE /tickets/1", "", 200),
        ("DELETE /tickets/2", "", 404),
        ("POST /comments", r#"{"ticket":1}"#, 200),
        ("POST /comments", r#"{"ticket":2}"#, 404),
        ("PATCH /comments/of-1", r#"{"text":"x"}"#, 200),
        ("PATCH /comments/of-1", r#"{"ticket":2}"#, 403),
        ("DELETE /comments/of-1", "", 200),
        ("DELETE /comments/of-2", "", 404),
    ] {
        assert_eq!(write(&lab, call(line), body).0.status, status, "{line} {body}");
    }
}

#[test]
fn a_column_is_pushed_under_its_parameters_name_and_verified_under_its_own() {
    let lab = Lab::with(
        Mock::answering(tickets),
        "roles.r = { users = 'jdoe', grant = 'x', restrict = 'by.team=a&owner=$user.name$' }
         [[apis.a.routes]]
         match = 'GET /tickets'
         require = 'x'
         restriction.query.parameters = { by.team = 'filter[team]', owner = 'filter[owner]' }
         restriction.reply.rows = 'results'",
        |config| config,
    );
    let get = |query: &str| lab.call(&format!("GET /tickets?{query}")).bearer(&lab.signer.token(json!({}))).send();
    assert_eq!(get("filter[state]=open").status, 200);
    assert_eq!(lab.upstream.lines(), ["GET /tickets?filter%5Bstate%5D=open&filter%5Bteam%5D=a&filter%5Bowner%5D=jdoe"]);

    let reply = get("filter[team]=b");
    assert!(reply.status == 403 && reply.body.contains("by `by.team`"), "{reply:?}");
    for query in ["filter=b", "filter[team][ne]=a", "Filter[Team]=b", "filter.team=b", "filter[]=b"] {
        assert_eq!(get(query).status, 400, "{query}");
    }
    assert_eq!(lab.upstream.lines(), [""; 0]);

    let reply = get("ignore=1");
    assert!(reply.status == 502 && !reply.body.contains("jdoe") && !reply.body.contains("bob"), "{reply:?}");
    eventually("the log names the columns", || lab.log().contains("by `by.team`, `owner`"));
    assert!(!lab.log().contains("bob"));
}

#[test]
fn an_absent_column_is_filled_in_and_the_rest_keeps_its_bytes() {
    let lab = lab(
        "{ match = 'POST /one', require = 'x', restriction.body.stamp = true },
         { match = 'POST /many', require = 'x', restriction.body = { object = 'all.*', stamp = true } }",
        Mock::start(),
    );
    for (path, body, expected) in [
        ("one", " {} ", Ok(r#"{"team":"a"}"#)),
        ("one", r#"{"n":123456789012345678901234.50}"#, Ok(r#"{"n":123456789012345678901234.50,"team":"a"}"#)),
        ("one", r#"{"te\u0061m": null}"#, Ok(r#"{"team":"a"}"#)),
        ("many", r#"{"all":[{},{"team":"a"}]}"#, Ok(r#"{"all":[{"team":"a"},{"team":"a"}]}"#)),
        ("many", "{}", Ok("{}")),
        ("one", r#"{"team":"b"}"#, Err(403)),
        ("one", r#"{"team":""}"#, Err(403)),
        ("many", r#"{"all":[{},{"team":"b"}]}"#, Err(403)),
        ("one", r#"{"Team":"b"}"#, Err(400)),
        ("one?team=b", "{}", Err(400)),
        ("one", "[{}]", Err(400)),
        ("one", "null", Err(400)),
        ("many", r#"{"all":[null]}"#, Err(400)),
    ] {
        let (reply, sent) = write(&lab, as_team_a(&lab, &format!("POST /{path}")), body);
        assert_eq!(sent.as_deref().ok_or(reply.status), expected, "{body}");
        assert_eq!(reply.body.contains("by `team`"), reply.status == 403, "{reply:?}");
    }
    for (teams, body, status) in
        [(json!(["a", "b"]), "{}", 403), (json!(["a", "b"]), r#"{"team":"b"}"#, 200), (json!(null), "{}", 403)]
    {
        assert_eq!(write(&lab, as_teams(&lab, "POST /one", teams), body).0.status, status);
    }
    let by_root = lab.call("POST /one").bearer(&lab.signer.token(json!({ "sub": "root" })));
    assert_eq!(write(&lab, by_root, "{}").1.unwrap(), "{}");
}

#[test]
fn nested_columns_and_lists_are_filled_in_and_a_refusal_names_only_what_failed() {
    let lab = Lab::new(
        "columns.lists = ['tags']
         routes = [{ match = 'POST /t', require = 'x', restriction.body.stamp = true }]
         roles.r = { users = 'jdoe', grant = 'x', restrict = 'by.team=a&tags=x&zone!=secret' }",
    );
    let post = |body: &str| write(&lab, lab.call("POST /t").bearer(&lab.signer.token(json!({}))), body);
    assert_eq!(post("{}").1.unwrap(), r#"{"by":{"team":"a"},"tags":["x"]}"#);
    assert_eq!(post(r#"{"by":{"n":1},"tags":["y","x"]}"#).1.unwrap(), r#"{"by":{"n":1,"team":"a"},"tags":["y","x"]}"#);
    assert_eq!(
        [r#"{"by":7}"#, r#"{"by":[{}]}"#, r#"{"by.team":"b"}"#].map(|body| post(body).0.status),
        [400, 400, 403]
    );
    let refusal = post(r#"{"zone":"secret"}"#).0.body;
    assert!(refusal.contains("by `zone`") && !refusal.contains("team") && !refusal.contains("secret"), "{refusal}");
}

#[test]
fn the_last_object_of_a_look_up_is_judged_and_every_dead_end_looks_the_same() {
    let lab = lab(
        "{ match = 'DELETE,PATCH /comments/{id}', require = 'x', restriction = { \
           lookup = ['/comments/{id}', '/tickets/{lookup.ticket}'], body.partial = true } },
         { match = 'DELETE /c/{id}', require = 'x', restriction.lookup = ['/comments/{id}', '/tickets/{lookup.ticket}'] }",
        Mock::answering(tickets),
    );
    let delete = |id: &str| as_team_a(&lab, &format!("DELETE /c/{id}")).send();
    assert_eq!(delete("of-1").status, 200);
    assert_eq!(lab.upstream.lines(), ["GET /comments/of-1", "GET /tickets/1", "DELETE /c/of-1"]);

    let told = |reply: &Reply| (reply.status, reply.body.replace(&reply.header("x-request-id"), ""));
    let missing = told(&delete("unknown"));
    for id in ["of-2", "of-9", "of-7", "of-none", "of-dots", "of-slash", "of-query"] {
        assert_eq!((told(&delete(id)), missing.0), (missing.clone(), 404), "{id}");
    }
    let mut asked = lab.upstream.lines();
    asked.retain(|line| !line.starts_with("GET /comments/"));
    assert_eq!(asked, ["GET /tickets/2", "GET /tickets/9", "GET /tickets/7", "GET /tickets/1%3Fx"]);
    let record = lab.record_of(&delete("of-2")).to_string();
    assert!(record.contains("by `team`") && !record.contains("bob"), "{record}");

    let patch = |body: &str| write(&lab, as_team_a(&lab, "PATCH /comments/of-1"), body).0;
    assert_eq!(
        [r#"{"ticket":1}"#, r#"{"ticket":3}"#, r#"{"Ticket":2}"#, r#"{"ticket.id":2}"#].map(|body| patch(body).status),
        [200, 200, 400, 400]
    );
    let hidden = told(&patch(r#"{"ticket":2}"#));
    assert!(hidden.0 == 403 && hidden.1.contains("`ticket`"), "{hidden:?}");
    for ticket in [json!(9), json!([1, 2]), Value::Null] {
        assert_eq!(told(&patch(&json!({ "ticket": ticket }).to_string())), hidden);
    }
}

#[test]
fn a_routes_own_look_up_takes_steps_and_a_dead_end_skips_no_check() {
    let lab = Lab::with(
        Mock::answering(tickets),
        "roles.own = { users = 'jdoe', grant = { permissions = ['x', 'y'], on = 'owner:jdoe' } }
         roles.only-x = { users = 'ann', grant = 'x' }
         roles.most = { users = 'root', grant = { permissions = ['x', 'y'], on = '*', except = 'owner:bob' } }
         [[apis.a.routes]]
         match = 'DELETE /comments/{id}'
         require = 'x'
         lookup = ['/comments/{id}', '/tickets/{lookup.ticket}']
         resource = 'comment:{id}'
         parent = 'owner:{lookup.owner}'
         also_require = { permission = 'y', resource = 'owner:{lookup.owner}' }",
        |config| config,
    );
    for (user, id, status) in [
        ("jdoe", "of-1", 200),
        ("jdoe", "of-2", 403),
        ("jdoe", "of-9", 403),
        ("jdoe", "unknown", 403),
        ("ann", "of-9", 403),
        ("ann", "unknown", 403),
        ("root", "of-1", 200),
        ("root", "of-2", 403),
        ("root", "of-9", 404),
        ("root", "of-none", 404),
    ] {
        let call = lab.call(&format!("DELETE /comments/{id}")).bearer(&lab.signer.token(json!({ "sub": user })));
        assert_eq!(write(&lab, call, "").0.status, status, "{user} {id}");
    }
}

#[test]
fn keys_that_cannot_work_are_errors() {
    for (keys, cause) in [
        ("lookup = []", "1 to 5 steps"),
        (&format!("lookup = ['/a'{}]", ", '/{lookup.a}'".repeat(5)), "1 to 5 steps"),
        ("lookup = ['/{lookup.a}']", "not known here"),
        ("lookup = ['/a/{id}', '/b/{id}']", "takes nothing from the one before"),
        ("lookup = '/a', body = { partial = true, stamp = true }", "cannot have `stamp`"),
        ("reply = false, query.parameters = { a = 'p', b = 'p' }", "can each be named once"),
        ("reply = false, query.parameters = { a = ['p'] }", "must be a string"),
    ] {
        Project::new(&format!(
            "[apis.a]\nroutes = [{{ match = 'GET /{{id}}', require = 'x', restriction = {{ {keys} }} }}]"
        ))
        .assert_error(&["scopegate.toml:2:", cause]);
    }
}

#[test]
fn a_whole_body_must_keep_a_link_that_the_caller_may_follow() {
    let lookup = "lookup = ['/comments/{id}', '/tickets/{lookup.ticket}']";
    let lab = lab(
        &format!(
            "{{ match = 'PUT /comments/{{id}}', require = 'x', restriction = {{ {lookup}, body = true }} }},
             {{ match = 'PUT /all/{{id}}', require = 'x', restriction = {{ {lookup}, body.object = '*' }} }}"
        ),
        Mock::answering(|seen| match seen.line.len() > "GET /tickets/1".len() && seen.line.contains("/tickets/") {
            true => json_reply(200, &json!({ "team": "a" })),
            false => tickets(seen),
        }),
    );
    let put = |path: &str, body: &str| write(&lab, as_team_a(&lab, &format!("PUT /{path}/of-1")), body).0.status;
    let bodies = [r#"{"ticket":1}"#, r#"{"ticket":3}"#, r#"{"ticket":2,"team":"a"}"#, r#"{"team":"a"}"#];
    assert_eq!(bodies.map(|body| put("comments", body)), [200, 200, 403, 403]);

    let many = |ids: Vec<u32>| Value::from_iter(ids.iter().map(|id| json!({ "ticket": id }))).to_string();
    assert_eq!([30, 31].map(|end| put("all", &many((10..end).collect()))), [200, 400]);
    as_team_a(&lab, "PUT /all/of-1").body(many(vec![3; 50])).send();
    assert_eq!(lab.upstream.lines(), ["GET /comments/of-1", "GET /tickets/1", "GET /tickets/3", "PUT /all/of-1"]);
}

#[test]
fn a_field_has_no_second_spelling_and_is_not_filled_in_after_it_was_read() {
    let lab = lab(
        "{ match = 'POST /c', require = 'x', restriction = { lookup = '/tickets/{body.ticket.id}', body = false } },
         { match = 'POST /read', require = 'x', resource = 'team:{body.team|none}', restriction.body.stamp = true },
         { match = 'POST /data', require = 'x', restriction.body.object = 'data' },
         { match = 'POST /when', require = 'x', also_require = { permission = 'y', when = '{body.team}' }, restriction.body.stamp = true },
         { match = 'POST /labels', require = 'x', restriction.body.labels = true }",
        Mock::answering(tickets),
    );
    for (path, body, status) in [
        ("c", r#"{"ticket":{"id":1}}"#, 200),
        ("c", r#"{"ticket":{"id":1},"ticket.id":2}"#, 400),
        ("read", r#"{"team":"a"}"#, 200),
        ("read", "{}", 403),
        ("when", "{}", 200),
        ("data", r#"{"data":{"team":"a"}}"#, 200),
        ("data", r#"{"data":{"team":"a"},"data.team":"b"}"#, 400),
        ("labels", r#"{"team":"a"}"#, 200),
        ("labels?team=b", r#"{"team":"a"}"#, 400),
    ] {
        assert_eq!(write(&lab, as_team_a(&lab, &format!("POST /{path}")), body).0.status, status, "{path} {body}");
    }
}

#[test]
fn a_narrower_route_cannot_shed_a_fixed_permission() {
    let project = |path| {
        let project = Project::new(&format!(
            "[apis.a]\npack = './p.toml'\nroutes = [{{ match = 'POST /jobs/{path}', require = 'x', also_require.permission = 'z' }}]"
        ));
        let route = "match = 'POST /jobs/{id}'\nrequire = 'x'\nalso_require = { permission = 'y', fixed = true }";
        project.write("p.toml", format!("version = 1\n[[routes]]\n{route}"));
        project
    };
    project("one").assert_error(&["scopegate.toml:3:", "whose checks need the variables"]);
    assert_eq!(project("{id}").errors(), [""; 0]);
}

#[test]
fn a_public_route_causes_no_look_up() {
    let lab = lab(
        "{ match = 'GET /open/{id}', public = true, lookup = '/tickets/{id}', parent = 'owner:{lookup.owner}', \
           respond.text = 'here' }",
        Mock::answering(tickets),
    );
    assert_eq!((lab.call("GET /open/1").send().body.as_str(), lab.upstream.lines()), ("here", vec![]));
}
