//! Assignments that end by themselves.

use std::convert::Infallible;
use std::sync::Mutex;
use std::time::Duration;

use http::{Request, Response};
use http_body_util::BodyExt;
use jiff::{SignedDuration, Timestamp};
use scopegate::{Caller, GateLayer, Rules};
use serde_json::{Value, json};
use tower::{ServiceBuilder, ServiceExt};

use crate::support::{Call, Lab, Mock, Project, RUNTIME, Run, eventually, granting_scopes, json_reply, streamed};

pub const PAST: &str = "2001-01-01T00:00:00Z";
pub const SOONER: &str = "2900-01-01T00:00:00Z";
pub const LATER: &str = "2950-01-01T00:00:00Z";

/// Puts the times above in place of their names.
pub fn dated(text: &str) -> String {
    text.replace("PAST", PAST).replace("SOONER", SOONER).replace("LATER", LATER)
}

fn config(api: &str) -> String {
    dated(&format!("[apis.a]\n{}{api}\n", Lab::ROUTES))
}

fn run(project: &Project, line: &str) -> Run {
    project.run(&dated(line).split(' ').collect::<Vec<_>>())
}

#[track_caller]
fn assert_says(run: &Run, code: i32, words: &str) {
    assert!(run.code == code && format!("{}{}", run.out, run.err).contains(&dated(words)), "`{words}`: {run:?}");
}

/// Starts something with an end that is near. If the machine was too slow to get it going by then, which `start` must
/// not fail for, it is tried again with more time.
fn before_an_end<T>(mut start: impl FnMut(Timestamp) -> T) -> (Timestamp, T) {
    let attempts = [2, 6, 20].into_iter().map(|seconds| {
        let end = Timestamp::now().checked_add(SignedDuration::from_secs(seconds)).unwrap();
        (end, start(end))
    });
    attempts.into_iter().find(|(end, _)| Timestamp::now() < *end).expect("it never got going")
}

/// Polls until the denial comes. It must not come early, and nothing that is asked after the end may be allowed.
#[track_caller]
fn assert_ends_at(end: Timestamp, mut is_allowed: impl FnMut() -> bool) {
    eventually("access ends", || {
        let (asked, is_allowed, answered) = (Timestamp::now(), is_allowed(), Timestamp::now());
        assert!(if is_allowed { asked < end } else { answered >= end }, "{is_allowed} at {asked}, with the end {end}");
        !is_allowed
    });
}

#[test]
fn every_kind_of_holder_has_the_role_until_the_end() {
    let claims = json!({ "groups": ["ops"], "email": "jdoe@corp.example", "email_verified": true, "team": "db" });
    let lab = Lab::new(&format!("{}roles.r = {{ grant = 'read', holders = [] }}", Lab::ROUTES));
    let mut written = "[] }".to_owned();
    for holder in
        ["users = 'jdoe'", "groups = 'ops'", "domains = 'corp.example'", "claims.team = 'db'", "everyone = true"]
    {
        for (end, status) in [(LATER, 200), (PAST, 403)] {
            let next = format!("[{{ {holder}, until = {end} }}] }}");
            lab.edit(&std::mem::replace(&mut written, next.clone()), &next);
            assert_eq!(lab.verdict_for("GET /alerts", claims.clone()), status, "{next}");
        }
    }
}

#[test]
fn access_ends_on_time_at_the_proxy_and_at_forward_auth_with_no_reload() {
    let api = format!("{}roles.r = {{ grant = 'read', holders = [] }}\n", Lab::ROUTES);
    let lab = Lab::new(&format!("{api}[forward_auth]\nlisten = '127.0.0.1:0'\ndialect = 'traefik'"));
    let (token, key, mut written) = (lab.signer.token(json!({})), lab.key("--user jdoe"), "[] }".to_owned());
    let statuses = || {
        let check = Call::new(lab.ingress_port(), "GET /").header("x-forwarded-method", "GET");
        let check = check.header("x-forwarded-uri", "/alerts").header("x-forwarded-host", "api.example");
        let proxied = [&token, &key].map(|credential| lab.verdict(lab.call("GET /alerts").bearer(credential)));
        [proxied[0], proxied[1], check.header("x-forwarded-proto", "https").bearer(&token).status()]
    };
    let (end, before) = before_an_end(|end| {
        let next = format!("[{{ users = 'jdoe', until = '{end}' }}] }}");
        lab.edit(&std::mem::replace(&mut written, next.clone()), &next);
        statuses()
    });
    assert_eq!(before, [200; 3]);
    assert_ends_at(end, || statuses().contains(&200));
}

#[test]
fn the_library_ends_access_in_rules_that_were_loaded_before() {
    let (end, (rules, layer)) = before_an_end(|end| {
        let project = Project::new(&config(&format!(
            "roles.r = {{ grant = 'read', holders = {{ users = 'ann', until = '{end}' }} }}"
        )));
        let load = || Rules::load(project.path("scopegate.toml")).unwrap();
        (load(), GateLayer::new(load(), "a").unwrap())
    });
    let service = ServiceBuilder::new()
        .layer(layer)
        .service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(String::new())));
    assert_ends_at(end, || {
        let request = Request::get("/alerts").extension(Caller::new("ann")).body(()).unwrap();
        RUNTIME.block_on(service.clone().oneshot(request)).unwrap().status() == 200
    });
    assert!(!rules.allows("a", &Caller::new("ann"), "read", None));
}

#[test]
fn an_open_stream_is_closed_even_if_its_check_took_a_look_up() {
    let feeds = Mutex::new(Vec::new());
    let upstream = Mock::answering(move |seen| {
        if !seen.line.contains("events") {
            return json_reply(200, &json!({ "owner": "ann" }));
        }
        let (feed, answer) = streamed("text/event-stream");
        feeds.lock().unwrap().push(feed);
        answer
    });
    let api = "routes = [
          { match = 'GET /events', require = 'read' },
          { match = 'GET /things/{id}/events', require = 'read', resource = 'owner:{lookup.owner}', lookup = '/things/{id}' },
        ]
        roles.r = { grant = 'read', holders = [] }";
    let (lab, mut written) = (Lab::with(upstream, api, |config| config), "[] }".to_owned());
    let (end, streams) = before_an_end(|end| {
        let next = format!("[{{ users = 'jdoe', until = '{end}' }}] }}");
        lab.edit(&std::mem::replace(&mut written, next.clone()), &next);
        ["GET /events", "GET /things/1/events"].map(|line| lab.call(line).bearer(&lab.signer.token(json!({}))).open())
    });
    for mut stream in streams {
        assert_eq!(stream.status(), 200);
        let frame = RUNTIME.block_on(async { tokio::time::timeout(Duration::from_secs(60), stream.frame()).await });
        assert!(frame.unwrap().unwrap().is_err() && Timestamp::now() >= end);
    }
}

/// The statuses of a read and a write while `jdoe` holds the role `r`, after that has ended, and once it is unassigned.
#[track_caller]
fn over_time(role: &str, api: &str, claims: Value) -> [[u16; 2]; 3] {
    let api = format!("{}{api}\nroles.r = {{ {role}, holders = {{ users = 'jdoe', until = {LATER} }} }}", Lab::ROUTES);
    let lab = Lab::with(Mock::start(), &api, granting_scopes);
    let statuses = || ["GET /alerts", "POST /alerts"].map(|line| lab.verdict_for(line, claims.clone()));
    let during = statuses();
    lab.edit(LATER, PAST);
    let after = statuses();
    lab.edit("'jdoe', until", "'other', until");
    [during, after, statuses()]
}

#[test]
fn an_end_gives_nothing_that_the_role_held_back() {
    let (staff, nothing) = ("roles.staff = { users = 'jdoe', grant = ['read', 'write'] }", json!({}));
    let (all, reads, none) = ([200, 200], [200, 403], [403, 403]);
    assert_eq!(over_time("grant = 'read', refuse = 'write'", staff, nothing.clone()), [reads, reads, all]);
    assert_eq!(over_time("grant = 'read', confine = 'team=a'", staff, nothing.clone()), [none, none, all]);
    assert_eq!(over_time("confine = 'team=a'", staff, nothing.clone()), [none, none, all]);
    let scoped = json!({ "scope": "read" });
    assert_eq!(over_time("grant = 'read', restrict = 'team=a'", "", scoped), [none, none, reads]);
    let wider_default = "default_role = 'd'\nroles.d.grant = ['read', 'write']";
    assert_eq!(over_time("grant = 'read'", wider_default, nothing), [reads, reads, all]);
}

#[test]
fn what_is_allowed_after_an_end_is_allowed_both_with_the_role_and_without_it() {
    const ROLES: [&str; 9] = [
        "grant = 'read'",
        "grant = ['read', 'write']",
        "grant = ['read', 'write'], restrict = 'team=a'",
        "grant = { permissions = '*', on = 'doc:1' }",
        "grant = 'write', refuse = 'read'",
        "grant = '*', confine = 'team=a'",
        "grant = 'read', confine = 'team=b', keeps_default = true",
        "confine = 'team=b'",
        "grant = 'read', unrestricted = true",
    ];
    let or_none = || ROLES.into_iter().map(Some).chain([None]);
    let mut policies = Vec::new();
    for (lasting, default) in or_none().flat_map(|lasting| or_none().map(move |default| (lasting, default))) {
        let lasting = lasting.map(|role| format!("roles.l = {{ {role}, users = 'jdoe' }}\n")).unwrap_or_default();
        let default = default.map(|role| format!("default_role = 'd'\nroles.d = {{ {role} }}\n")).unwrap_or_default();
        policies.extend(ROLES.map(|timed| format!("{lasting}{default}roles.t = {{ {timed}, holders = [HOLDER] }}\n")));
    }
    let mut questions = Vec::new();
    for api in 0..policies.len() {
        for (permission, team, scopes) in
            [("read", "a", ""), ("read", "b", ""), ("write", "a", ""), ("write", "b", ""), ("write", "b", "write")]
        {
            let caller =
                json!({ "source": "idp", "user": "jdoe", "scopes": Vec::from_iter(scopes.split_whitespace()) });
            questions.push(json!({
                "api": format!("a{api}"), "caller": caller, "permission": permission, "resource": "doc:2", "object": { "team": team },
            }));
        }
    }
    let apis = policies.iter().enumerate();
    let apis = String::from_iter(
        apis.map(|(at, api)| format!("[apis.a{at}]\naccept = 'idp'\npermissions = ['read', 'write']\n{api}")),
    );
    let issuer = "[jwt.idp]\nissuer = 'https://idp.example'\naudience = 'a'\njwks_url = 'https://idp.example/keys'\nscopes = 'grant'\n";
    let [with, after, without] =
        ["{ users = 'jdoe', until = LATER }", "{ users = 'jdoe', until = PAST }", ""].map(|holder| {
            let answers = Project::new(&format!("{issuer}{}", apis.replace("HOLDER", &dated(holder)))).ask(&questions);
            Vec::from_iter(answers.iter().map(|answer| answer["decision"] == "allow"))
        });
    assert!(after.contains(&true) && with != after && without != after);
    for (at, question) in questions.iter().enumerate() {
        assert!(
            !after[at] || (with[at] && without[at]),
            "{question}\n{}",
            policies[at * policies.len() / questions.len()]
        );
    }
}

#[test]
fn an_end_leaves_what_the_caller_had_before() {
    let (all, reads) = ([200, 200], [200, 403]);
    for api in [
        "roles.staff = { users = 'jdoe', grant = 'read' }",
        "default_role = 'd'\nroles.d.grant = 'read'",
        "default_role = 'd'\nroles.d = { grant = 'read', confine = '*', refuse = 'write' }",
    ] {
        assert_eq!(
            over_time("grant = ['read', 'write'], audit_reads = true", api, json!({})),
            [all, reads, reads],
            "{api}"
        );
    }
    let default = "default_role = 'd'\nroles.d.grant = 'read'";
    assert_eq!(over_time("grant = 'write', keeps_default = true", default, json!({})), [all, reads, reads]);
}

#[test]
fn a_ban_ends_whole_and_binds_a_token_without_groups_until_its_last_end() {
    let staff = "roles.staff = { users = 'jdoe', grant = ['read', 'write'] }";
    assert_eq!(over_time("refuse = 'write'", staff, json!({})), [[200, 403], [200, 200], [200, 200]]);

    let ban =
        "roles.ban = { refuse = 'write', holders = [{ groups = 'a', until = PAST }, { groups = 'b', until = LATER }] }";
    let lab = Lab::new(&dated(&format!("{}{staff}\n{ban}", Lab::ROUTES)));
    let write = |groups| lab.verdict_for("POST /alerts", json!({ "groups": groups }));
    assert_eq!([json!(["a"]), json!(["b"]), json!(7)].map(write), [200, 403, 403]);
    lab.edit(LATER, PAST);
    assert_eq!([json!(["b"]), json!(7)].map(write), [200, 200]);
}

#[test]
fn a_role_that_ends_makes_no_credential_at_the_upstream() {
    let lab = Lab::new(&dated(
        "routes = [{ match = 'POST /keys', require = 'keys', credentials = true }]
         roles.admin = { users = 'root', grant = '*', holders = { users = 'guest', until = LATER } }
         roles.extra = { grant = 'keys', holders = { users = 'root', until = LATER } }",
    ));
    assert_eq!(["root", "guest"].map(|user| lab.verdict_for("POST /keys", json!({ "sub": user }))), [200, 403]);
    assert_says(&run(&lab.project, "explain --user guest POST /keys"), 1, "would outlast role `admin`");
}

#[test]
fn an_end_that_is_unclear_or_ends_nothing_does_not_load() {
    for (role, words) in [
        ("holders = { users = 'a', until = 2030-01-31T18:00:00 }", "no offset; for UTC, write `2030-01-31T18:00:00Z`"),
        ("holders = { users = 'a', until = '2030-01-31 18:00' }", "no offset; for UTC, write `2030-01-31T18:00:00Z`"),
        ("holders = { users = 'a', until = 2030-01-31 }", "write `2030-01-31T00:00:00Z`"),
        ("holders = { users = 'a', until = '4h' }", "is not a time such as"),
        ("holders = { users = 'a', until = '' }", "is not a time such as"),
        ("holders = { users = 'a', until = 2030 }", "must be a time"),
        ("users = 'a', until = LATER", "belongs to some holders"),
        ("users = 'a', holders = { until = LATER }", "ends nothing"),
        ("users = 'a', holders = { users = 'a', until = LATER }", "never ends"),
    ] {
        Project::new(&config(&format!("roles.r = {{ grant = 'read', {role} }}")))
            .assert_error(&["scopegate.toml:7", words]);
    }
}

#[test]
fn the_commands_say_when_an_assignment_ends_or_has_ended() {
    let project = Project::new(&config(
        "roles.r = { grant = 'read', holders = [{ users = 'ann', until = SOONER }, { users = 'ann', until = LATER }, { users = 'bob', until = PAST }] }
         roles.c = { grant = 'read', refuse = 'write', holders = { users = 'cy', until = PAST } }",
    ));
    assert_says(&run(&project, "explain --user ann GET /alerts"), 0, "role `r` as user ann until LATER");
    assert_says(&run(&project, "explain --user bob GET /alerts"), 1, "role `r` (scopegate.toml:7) ended at PAST");
    assert_says(&run(&project, "explain --user cy POST /alerts"), 1, "its limits hold until it is unassigned");
    assert_says(&run(&project, "role show r"), 0, "user ann until LATER");
    assert_says(&run(&project, "role show r"), 0, "user bob (ended PAST)");
    assert_says(&run(&project, "role show --user bob"), 0, "Ended\n  r  as user bob until PAST");
    project.assert_warning(&["`r` to user bob ended at", "can be removed"]);
    project.assert_warning(&["`c` to user cy ended at", "still limits"]);
}

#[test]
fn the_sample_of_the_format_and_its_conversion_give_the_same_verdicts() {
    let sample = Project::empty().with_data("formats/3/config");
    let converted = Project::new(&run(&sample, "convert --api reports").ok());
    for project in [&sample, &converted] {
        let may = |user, request| project.allows(json!({ "caller": { "user": user }, "request": request }));
        let users = ["lasting", "text", "native", "header", "ended"];
        assert_eq!(users.map(|user| may(user, "GET /reports/1")), [true, true, true, true, false]);
        assert_eq!(users.map(|user| may(user, "DELETE /reports/1")), [false, false, false, true, false]);
    }
    sample.write("next.toml", converted.read("scopegate.toml"));
    assert_eq!(run(&sample, "diff scopegate.toml next.toml").code, 0);
}

#[test]
fn a_changed_end_is_a_gain_or_a_loss() {
    let until = |end| format!("holders = {{ users = 'ann', until = {end} }}");
    let (lasting, nobody) = ("users = 'ann'".to_owned(), "users = []".to_owned());
    for (old, new, expected) in [
        (&nobody, &until(SOONER), vec!["gain allowed until SOONER"]),
        (&until(SOONER), &until(LATER), vec!["gain allowed from SOONER until LATER"]),
        (&until(LATER), &until(SOONER), vec!["loss denied from SOONER until LATER"]),
        (&until(SOONER), &lasting, vec!["gain allowed from SOONER"]),
        (&lasting, &until(SOONER), vec!["loss denied from SOONER"]),
        (&lasting, &until(PAST), vec!["loss denied"]),
        (&until(PAST), &nobody, vec![]),
    ] {
        let with = |holders| config(&format!("roles.r = {{ grant = 'read', {holders} }}"));
        let project = Project::new(&with(old));
        let result = run(project.write("next.toml", with(new)), "diff scopegate.toml next.toml --json").json();
        let rows = result.as_array().unwrap().iter();
        let rows = rows.map(|row| format!("{} {}", row["change"].as_str().unwrap(), row["after"].as_str().unwrap()));
        assert_eq!(Vec::from_iter(rows), Vec::from_iter(expected.into_iter().map(dated)), "{old} -> {new}");
    }
}

#[test]
fn to_remove_an_ended_assignment_is_a_gain_for_those_whom_it_still_limits() {
    let project = Project::new(&config(
        "roles.staff = { users = ['ann', 'bob', 'cy'], grant = 'write' }
         roles.r = { grant = 'read', refuse = 'write', holders = { users = ['bob', 'cy'], until = PAST } }",
    ));
    let result = run(&project, "role unassign r --user cy --json").json();
    let rows = result["differences"].as_array().unwrap();
    assert!(!rows.is_empty() && rows.iter().all(|row| row["who"] == "cy" && row["change"] == "gain"), "{result}");
}

#[test]
fn replay_judges_a_record_at_its_own_time() {
    let lab = Lab::new(&dated(&format!(
        "{}roles.r = {{ grant = 'write', holders = {{ users = 'jdoe', until = LATER }} }}",
        Lab::ROUTES
    )));
    lab.record_of(&lab.call("POST /alerts").bearer(&lab.signer.token(json!({}))).send());
    for (end, differences) in [(Timestamp::now().to_string(), 0), (PAST.into(), 1)] {
        lab.project.write("next.toml", lab.project.read("scopegate.toml").replace(LATER, &end));
        let result = run(&lab.project, "replay audit.jsonl --config next.toml --json").json();
        assert_eq!((&result["judged"], result["groups"].as_array().unwrap().len()), (&json!(1), differences));
    }
}

#[test]
fn assigning_again_changes_the_end_and_says_so() {
    let start = config("[apis.a.roles.r]\ngrant = 'read'\nusers = [\"bob\"]");
    let project = Project::new(&start);
    let holders = || run(&project, "role list --json").json()[0]["holders"].clone();
    for (flags, words, ann) in [
        (" --until LATER", "allowed until LATER", "user ann until LATER"),
        (" --until 2950-01-01T01:00:00+01:00", "left as it was", "user ann until LATER"),
        (
            " --until SOONER",
            "held `r` until LATER, and with this change holds it until SOONER",
            "user ann until SOONER",
        ),
        ("", "held `r` until SOONER, and with this change holds it with no end", "user ann"),
        (" --until LATER", "held `r` with no end, and with this change holds it until LATER", "user ann until LATER"),
    ] {
        assert_says(&run(&project, &format!("role assign r --user ann{flags}")), 0, words);
        assert_eq!(holders(), json!(["user bob", dated(ann)]));
    }
    let before = Timestamp::now();
    run(&project, "role assign r --user ann --for 4h").ok();
    let end: Timestamp = holders()[1].as_str().unwrap().strip_prefix("user ann until ").unwrap().parse().unwrap();
    let given_at = end.checked_sub(SignedDuration::from_hours(4)).unwrap();
    assert!(before <= given_at && given_at.as_second() <= Timestamp::now().as_second() + 1);
    run(&project, "role unassign r --user ann").ok();
    assert_eq!(project.read("scopegate.toml"), start);

    for (flags, words) in [
        ("--for 0s", "cannot be given for"),
        ("--for=", "not a length of time"),
        ("--for 9000y", "9000y"),
        ("--until=", "is not a time"),
        ("--until PAST", "has passed"),
        ("--until 2900-01-01", "ambiguous"),
        ("--for 1h --until LATER", "cannot be used with"),
    ] {
        assert_says(&run(&project, &format!("role assign r --user ann {flags}")), 2, words);
    }
    assert_eq!(project.read("scopegate.toml"), start);
}

#[test]
fn an_end_that_would_not_end_the_access_is_refused_or_warned_of() {
    let project = Project::new(&config(
        "loose_names = true
         roles.r = { users = 'Ann', grant = 'read' }
         roles.child = { users = 'bob', parent = 'r', refuse = 'write' }",
    ));
    assert_says(&run(&project, "role assign r --user ann --for 1h"), 1, "user Ann holds the role for longer");
    assert_says(&run(&project, "role assign r --user bob --for 1h"), 0, "still holds `r` as the parent of `child`");
    assert_says(&run(&project, "role assign child --user cy --for 1h"), 0, "its limits hold until it is unassigned");
}

#[test]
fn a_name_that_is_taken_out_takes_its_own_comment_and_no_other() {
    for (before, after) in [
        ("users = [\n  'jdoe',  # until March\n  'ann', # days\n]", "users = [\n  'ann', # days\n]"),
        ("users = [\n  'ann', # days\n  'jdoe',  # until March\n]", "users = [\n  'ann', # days\n]"),
        ("users = [\n  'ann', # days\n  'jdoe'  # until March\n]", "users = [\n  'ann' # days\n]"),
        (
            "users = [ # all\n  # until March\n  'jdoe',\n  # days\n  'ann',\n]",
            "users = [ # all\n  # days\n  'ann',\n]",
        ),
        ("users = [\n  # team\n  'jdoe',\n  'ann',\n]", "users = [\n  # team\n  'ann',\n]"),
        ("users = [\n  'ann', 'jdoe', # team\n  'bob',\n]", "users = [\n  'ann', # team\n  'bob',\n]"),
        (
            "holders = [\n  { users = ['jdoe', 'ann'], until = LATER }, # incident\n  { users = 'jdoe', until = PAST }, # old\n]",
            "holders = [\n  { users = ['ann'], until = LATER }, # incident\n]",
        ),
        (
            "# incident\n[[apis.a.roles.r.holders]]\nusers = ['ann', 'jdoe']\nuntil = LATER # why\n[[apis.a.roles.r.holders]]\nusers = 'jdoe'\nuntil = PAST",
            "# incident\n[[apis.a.roles.r.holders]]\nusers = ['ann']\nuntil = LATER # why",
        ),
    ] {
        let with = |holders| config(&format!("[apis.a.roles.r]\ngrant = 'read'\n{holders}"));
        let project = Project::new(&with(before));
        run(&project, "role unassign r --user jdoe").ok();
        assert_eq!(project.read("scopegate.toml"), with(after));
    }
}

/// The users that `who` lists, each with the end of their access, and of each period.
fn who(project: &Project, flags: &str) -> Value {
    let rows = run(project, &format!("who --json {flags}")).json();
    let users = rows.as_array().unwrap().iter().filter(|row| row["kind"] == "user");
    users.map(|row| json!([row["name"], row["expires"], row["periods"][0][1]])).collect()
}

#[test]
fn who_says_until_when_each_may() {
    let project = Project::new(&config(
        "roles.r = { grant = 'read', holders = [{ users = ['ann', 'bob', 'cy'], until = SOONER }, { users = 'gone', until = PAST }] }
         roles.s = { grant = 'read', users = 'bob', holders = { users = 'cy', until = LATER } }",
    ));
    assert_eq!(who(&project, "GET /alerts"), json!([["ann", SOONER, null], ["bob", null, null], ["cy", LATER, null]]));
    assert_says(&run(&project, "who GET /alerts"), 0, "until SOONER");
}

const TEAMS: &str = "[apis.a]
pack = 'prometheus'
roles.team = { parent = 'viewer', restrict = 'team=b', users = 'bob', holders = { users = 'gone', until = PAST } }
roles.operator = { parent = 'admin', holders = { users = 'bob', until = SOONER } }";

#[test]
fn who_says_what_is_left_after_an_end() {
    let rows = run(&Project::new(&dated(TEAMS)), "who --json GET /api/v1/query").json();
    let bob = rows.as_array().unwrap().iter().find(|row| row["name"] == "bob").unwrap();
    let (now, later) = bob["reason"].as_str().unwrap().split_once(&dated("; from SOONER, ")).unwrap();
    assert!(
        now.starts_with("role `admin` grants") && bob["restriction"].is_null() && bob["expires"].is_null(),
        "{bob}"
    );
    assert!(
        later.starts_with("role `viewer` grants `metrics:read`") && later.ends_with("only where team=b"),
        "{later}"
    );
}

#[test]
fn a_denial_names_the_role_that_was_assigned_and_not_its_parent() {
    let denial = run(&Project::new(&dated(TEAMS)), "explain --user gone GET /api/v1/query");
    assert_says(&denial, 1, "gave the caller role `team` (scopegate.toml:3) ended at PAST");
}

#[test]
fn who_at_an_earlier_time_knows_what_had_ended_by_then() {
    let lab = Lab::new(&format!(
        "{}roles.r = {{ users = 'bob', grant = 'read', holders = {{ users = 'ann', until = 2001-01-10T00:00:00Z }} }}
         roles.ban = {{ refuse = 'read', holders = {{ users = 'bob', until = 2001-01-20T00:00:00Z }} }}",
        Lab::ROUTES
    ));
    let (project, timeline) = (&lab.project, "audit.history/timeline.jsonl");
    eventually("the history begins", || project.read(timeline).ends_with('\n'));
    let mut first: Value = serde_json::from_str(project.read(timeline).lines().next().unwrap()).unwrap();
    first["at"] = PAST.into();
    project.write(timeline, format!("{first}\n"));

    let (tenth, february) = ("2001-01-10T00:00:00Z", "2001-02-01T00:00:00Z");
    assert_eq!(who(project, "--at 2001-01-09T23:59:59Z GET /alerts"), json!([["ann", tenth, null]]));
    assert_eq!(who(project, &format!("--at {tenth} GET /alerts")), json!([]));
    assert_eq!(who(project, "--at 2001-01-20T00:00:00Z GET /alerts"), json!([["bob", null, null]]));
    assert_eq!(who(project, "--at 2001-01 GET /alerts"), json!([["ann", tenth, tenth], ["bob", null, february]]));
}
