//! `candidate`: live requests under the next config, while the policy in force decides.

use std::ops::Deref;

use serde_json::{Value, json};

use super::{columns, run};
use crate::support::{Call, Lab, Mock, eventually, json_reply};

const ROUTES: &str = "routes = [
  { match = 'GET /public', public = true },
  { match = 'GET /rows', require = 'read', restriction.reply.rows = 'rows' },
  { match = 'POST /rows', require = 'write', restriction.body = { stamp = true } },
  { match = 'DELETE /rows/{id}', require = 'write', restriction.lookup = '/rows/{id}' },
  { match = 'POST /run', require = 'read', also_require = { permission = 'run', resource = 'job:{body.job}' } },
  { match = 'GET /jobs', require = 'read', visible_rows = { rows = 'rows', permission = 'run', resource = 'job:{row.env}' } },
]
";
const ROLES: &str = "roles.all = { users = ['root'], grant = '*' }
roles.reader = { users = ['ann'], grant = 'read' }
roles.team = { users = ['bob'], grant = ['read', 'write'], restrict = 'env=a' }
roles.runner = { users = ['cy'], grant = ['read', { permissions = 'run', on = 'job:one' }] }
";
const ADMIN: &str = "[admin]\nlisten = '127.0.0.1:0'\naccept = 'idp'\nroles.scopegate-admin.users = 'root'\n";

struct Trial(Lab);

impl Trial {
    fn new() -> Self {
        Self::with(&format!("{ROUTES}{ROLES}"), |config| config)
    }

    /// The candidate's file is not there yet.
    fn with(api: &str, edit: impl FnOnce(String) -> String) -> Self {
        let upstream = Mock::answering(|seen| {
            let env = seen.line.rsplit('/').next().unwrap();
            json_reply(200, &json!({ "env": env, "rows": [{ "env": "a" }, { "env": "b" }] }))
        });
        let trial = Self(Lab::with(upstream, &format!("candidate = 'next.toml'\n{api}\n{ADMIN}"), edit));
        eventually("the file is missed", || trial.report()["error"].is_string());
        trial
    }

    /// Makes the candidate a copy of the whole config with these replacements, and waits until it is loaded.
    fn propose(&self, changes: &[(&str, &str)]) -> Value {
        let replace = |config: String, (from, to): &(&str, &str)| {
            assert!(config.contains(from), "{from}");
            config.replacen(from, to, 1)
        };
        self.write(&changes.iter().fold(self.project.read("scopegate.toml"), replace))
    }

    fn write(&self, text: &str) -> Value {
        let before = self.report()["since"].clone();
        self.project.write("next.toml", text);
        eventually("the candidate is loaded", || self.report()["since"] != before);
        self.report()
    }

    fn by(&self, user: &str, line: &str) -> Call {
        self.call(line).bearer(&self.signer.token(json!({ "sub": user })))
    }

    fn manage(&self, line: &str) -> Value {
        self.admin(line).bearer(&self.signer.token(json!({ "sub": "root" }))).send().json()
    }

    fn report(&self) -> Value {
        self.manage("GET /api/v1/apis/a/candidate")
    }

    /// The report once it has this many requests.
    #[track_caller]
    fn after(&self, requests: u64) -> Value {
        let total = |report: &Value| {
            ["same", "different", "unjudged"].map(|key| report[key].as_u64().unwrap()).iter().sum::<u64>()
        };
        eventually("the requests are judged", || total(&self.report()) >= requests);
        let report = self.report();
        assert_eq!(total(&report), requests, "{report}");
        report
    }

    fn stop(&mut self) {
        self.process.signal("TERM");
        assert_eq!(self.0.gateway.process.exit_code(), Some(0));
    }
}

impl Deref for Trial {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

fn groups(report: &Value) -> Vec<String> {
    columns(&report["groups"], &["change", "caller", "route", "count"])
}

fn unjudged(report: &Value) -> Vec<String> {
    columns(&report["unjudged_because"], &["route", "because"])
}

#[test]
fn the_policy_in_force_decides_and_differences_are_summed_losses_first() {
    let mut trial = Trial::new();
    trial.propose(&[
        ("users = ['ann']", "users = ['eve']"),
        ("'env=a'", "'env=b'"),
        ("routes = [", "routes = [{ match = 'GET /new', require = 'read' },"),
    ]);
    let calls = [
        ("eve", "GET /rows", 403),
        ("root", "GET /new", 403),
        ("root", "GET /rows", 200),
        ("nobody", "GET /rows", 403),
    ];
    for (user, line, status) in calls.into_iter().chain([("ann", "GET /rows", 200); 3]) {
        assert_eq!(trial.verdict(trial.by(user, line)), status, "{user} {line}");
    }
    assert_eq!(trial.by("bob", "GET /rows").send().json()["rows"], json!([{ "env": "a" }]));

    let report = trial.after(8);
    assert_eq!(
        groups(&report),
        [
            "now-denied | ann | GET /rows | 3",
            "other-objects | bob | GET /rows | 1",
            "now-allowed | eve | GET /rows | 1",
            "now-allowed | root | GET /new | 1",
        ]
    );
    assert_eq!(
        (&report["same"], &report["groups"][1]["reason"]),
        (&json!(2), &json!("now `env=a`; with the candidate `env=b`"))
    );

    trial.stop();
    let command = run(&trial.project, "candidate --json");
    assert_eq!(
        (command.code, &command.json()[0]["groups"], &command.json()[0]["same"]),
        (1, &report["groups"], &json!(2))
    );
    let text = run(&trial.project, "candidate").out;
    assert!(text.contains("Would be denied") && text.contains("8 requests judged, 6 with another outcome"), "{text}");
    run(&trial.project, "audit verify").ok();
}

#[test]
fn its_records_are_taken_for_no_request() {
    let mut trial = Trial::with(&format!("{ROUTES}{ROLES}"), |config| {
        config.replace("[audit]\n", "[audit]\ncategories = ['read']\n")
    });
    trial.propose(&[("users = ['ann']", "users = ['eve']")]);
    for user in ["ann", "eve", "root"] {
        trial.by(user, "GET /rows?token=hush").send();
    }
    trial.after(3);
    trial.stop();
    let search = |flags| columns(&run(&trial.project, &format!("audit search {flags} --json")).json(), &["user/id"]);
    assert_eq!(search("--event candidate-differed").len(), 2);
    assert_eq!((search("--decision deny --api a"), search("--decision allow --api a").len()), (vec!["eve".into()], 2));
    let replayed = run(&trial.project, "replay --json").json();
    assert_eq!(columns(&json!([replayed]), &["judged", "different", "unjudged"]), ["3 | 0 | 0"]);
    let suggested = run(&trial.project, "suggest").ok();
    assert!(suggested.starts_with("# From 2 requests") && !suggested.contains("eve"), "{suggested}");
    assert!(!trial.project.read("audit.jsonl").contains("hush"));
}

#[test]
fn a_copy_of_the_config_differs_in_nothing_and_asks_the_upstream_nothing() {
    let mut trial = Trial::new();
    let traffic = || {
        for user in ["root", "ann", "bob", "cy"] {
            for line in ["GET /public", "GET /rows", "GET /jobs", "DELETE /rows/a", "DELETE /rows/b", "GET /none"] {
                trial.by(user, line).send();
            }
            for body in [json!({ "env": "a", "job": "one" }), json!({ "env": "b", "job": "two" }), json!([])] {
                trial.by(user, "POST /rows").json(&body).send();
                trial.by(user, "POST /run").json(&body).send();
            }
        }
        Vec::from_iter(trial.upstream.take().into_iter().map(|seen| (seen.line, seen.body)))
    };
    let without = traffic();
    trial.after(48);
    trial.propose(&[]);
    assert_eq!(traffic(), without);
    assert_eq!(trial.after(48)["same"], 48, "{}", trial.report());
    trial.stop();
    assert!(trial.records().iter().all(|record| record["event"] != "candidate-differed"));
    run(&trial.project, "candidate").ok();
}

#[test]
fn a_body_or_a_look_up_at_hand_is_used_and_no_other_is_fetched() {
    let trial = Trial::new();
    trial.propose(&[
        ("users = ['bob']", "users = ['bob', 'eve', 'ann']"),
        ("'env=a'", "'env=b'"),
        ("job:one", "job:two"),
    ]);
    let post = |user, line, body| trial.by(user, line).json(&body).status();
    assert_eq!([trial.by("bob", "DELETE /rows/a").status(), trial.by("bob", "DELETE /rows/b").status()], [200, 404]);
    assert_eq!(["one", "two"].map(|job| post("cy", "POST /run", json!({ "job": job }))), [200, 403]);
    assert_eq!([trial.by("eve", "DELETE /rows/b").status(), post("eve", "POST /rows", json!({}))], [403, 403]);
    assert_eq!(trial.by("cy", "GET /jobs").status(), 200);
    assert_eq!(trial.call("GET /rows").bearer("bad").status(), 401);

    let report = trial.after(8);
    assert_eq!(trial.upstream.lines(), ["GET /rows/a", "DELETE /rows/a", "GET /rows/b", "POST /run", "GET /jobs"]);
    assert_eq!(
        groups(&report),
        [
            "now-denied | bob | DELETE /rows/{id} | 1",
            "now-denied | cy | POST /run | 1",
            "now-allowed | bob | DELETE /rows/{id} | 1",
            "now-allowed | cy | POST /run | 1",
        ]
    );
    let starts = [
        "POST /rows | the candidate needs the body",
        "DELETE /rows/{id} | the candidate needs a look-up",
        "GET /jobs | the candidate would filter the reply",
        " | the request ended before policy",
    ];
    assert!(starts.iter().all(|start| unjudged(&report).iter().any(|row| row.starts_with(start))), "{report}");
}

#[test]
fn a_new_filter_is_a_loss_even_where_a_step_stays_open() {
    let trial = Trial::new();
    trial.propose(&[
        ("grant = '*'", "grant = '*', restrict = 'env=a'"),
        ("'env=a' }\nroles.runner", "'env=a|env=b' }\nroles.runner"),
    ]);
    assert_eq!([trial.by("root", "DELETE /rows/b").status(), trial.by("bob", "GET /rows").status()], [200, 200]);
    let report = trial.after(2);
    assert_eq!(groups(&report), ["fewer-objects | root | DELETE /rows/{id} | 1", "more-objects | bob | GET /rows | 1"]);
    assert!(report["groups"][0]["reason"].as_str().unwrap().ends_with("could still deny it"), "{report}");
    assert_eq!(trial.upstream.lines(), ["DELETE /rows/b", "GET /rows"]);
}

#[test]
fn other_tenants_and_hidden_fields_are_differences() {
    let api = format!("{ROUTES}tenant_header = 'X-Org'\nroles.r = {{ users = 'ann', grant = 'read', tenant = 'a' }}");
    let trial = Trial::with(&api, |config| config);
    trial.propose(&[("tenant = 'a'", "tenant = 'b'")]);
    trial.by("ann", "GET /rows").send();
    assert_eq!(trial.upstream.only().header("x-org"), "a");
    assert_eq!(groups(&trial.after(1)), ["other-objects | ann | GET /rows | 1"]);

    let trial = Trial::with("pack = 'icinga2'\nroles.r = { users = 'ann', parent = 'viewer' }", |config| config);
    trial.propose(&[("parent = 'viewer'", "parent = 'viewer', hide = 'host.vars.pw'")]);
    trial.by("ann", "GET /v1/objects/hosts").send();
    let report = trial.after(1);
    assert!(
        groups(&report).concat().starts_with("fewer-objects | ann")
            && report.to_string().contains("`host.vars.pw` hidden"),
        "{report}"
    );
}

#[test]
fn a_credential_that_would_be_checked_otherwise_is_not_judged_and_nothing_is_fetched_or_opened() {
    let (trial, issuer) = (Trial::new(), Mock::start());
    let key = trial.key("--user ann");
    trial.propose(&[
        ("public = true", "require = 'read'"),
        ("jwks_file = 'jwks.json'", &format!("jwks_url = '{}/keys'\nclaims.groups = 'teams'", issuer.url)),
        ("audit.jsonl", "other.jsonl"),
        (
            "[apis.a]\n",
            &format!("[cluster]\nredis = '{}'\n[apis.a]\naccept = 'idp'\n", issuer.url.replace("http", "redis")),
        ),
    ]);
    for call in [
        trial.by("ann", "GET /public"),
        trial.call("GET /public"),
        trial.by("ann", "GET /rows"),
        trial.call("GET /rows").bearer(&key),
    ] {
        assert_eq!(trial.verdict(call), 200);
    }
    let report = trial.after(4);
    assert_eq!(groups(&report), ["now-denied | - | GET /public | 1", "now-denied | ann | GET /rows | 1"]);
    assert_eq!(
        unjudged(&report),
        [
            "GET /public | the candidate needs a credential that the policy in force did not check",
            "GET /rows | the candidate would check the credential in another way",
        ]
    );
    assert!(issuer.connections() == 0 && !trial.project.path("other.jsonl").exists());
}

#[test]
fn a_public_route_that_closes_is_a_loss_whatever_the_credential() {
    let trial = Trial::new();
    trial.propose(&[("public = true", "closed = true")]);
    assert_eq!(trial.verdict(trial.by("ann", "GET /public")), 200);
    assert_eq!(groups(&trial.after(1)), ["now-denied | - | GET /public | 1"]);
}

#[test]
fn it_counts_no_rate_and_tells_what_the_end_of_shadow_mode_would_deny() {
    let trial = Trial::with(&format!("mode = 'shadow'\n{ROUTES}{ROLES}"), |config| config);
    let traffic = || ["GET /rows", "GET /rows", "GET /none"].map(|line| trial.verdict(trial.by("ann", line)));
    trial.propose(&[("users = ['ann']", "users = ['ann'], rate = '1/h'")]);
    assert_eq!((traffic(), &trial.after(3)["same"]), ([200; 3], &json!(3)));
    trial.propose(&[("mode = 'shadow'", "")]);
    assert_eq!((traffic(), groups(&trial.after(3))), ([200; 3], vec!["now-denied | ann | GET /none | 1".into()]));
}

#[test]
fn forward_auth_is_judged_as_forward_auth() {
    let door = "[forward_auth]\nlisten = '127.0.0.1:0'\ndialect = 'nginx'\n[audit]";
    let trial = Trial::with(&format!("{ROUTES}{ROLES}"), |config| config.replace("[audit]", door));
    trial.propose(&[("grant = 'read'", "grant = 'read', restrict = 'env=a'")]);
    for user in ["ann", "root"] {
        let check = Call::new(trial.ingress_port(), "GET /").bearer(&trial.signer.token(json!({ "sub": user })));
        assert_eq!(
            check.header("x-original-method", "GET").header("x-original-url", "https://a.example/rows").status(),
            200
        );
    }
    let report = trial.after(2);
    assert_eq!((groups(&report), &report["same"]), (vec!["now-denied | ann | GET /rows | 1".into()], &json!(1)));
    assert!(report.to_string().contains("needs proxy mode"), "{report}");
}

#[test]
fn a_broken_candidate_affects_nothing_and_is_reported_everywhere() {
    let mut trial = Trial::new();
    let policy = trial.manage("GET /api/v1/status")["policy"].clone();
    trial.project.assert_warning(&["scopegate.toml:13", "the candidate of `a` cannot be used", "next.toml"]);
    trial.propose(&[("users = ['ann']", "users = []")]);
    trial.by("ann", "GET /rows").send();
    assert_eq!(trial.after(1)["different"], 1);

    for (text, words) in
        [("[apis.a]\nrotues = []", "next.toml:2"), ("[apis.b]", "has no `[apis.a]`"), ("= =", "next.toml:1")]
    {
        assert!(trial.write(text)["error"].as_str().unwrap().contains(words), "{}", trial.report());
        trial.upstream.take();
        assert_eq!(["ann", "eve"].map(|user| trial.verdict(trial.by(user, "GET /rows"))), [200, 403]);
        assert_eq!(trial.after(2)["unjudged"], 2, "no earlier version stands in");
        let status = trial.manage("GET /api/v1/status");
        assert!(status["apis"][0]["candidate"]["error"].as_str().unwrap().contains(words), "{status}");
        assert_eq!((&status["policy"], &status["reloads"]["failed"]), (&policy, &json!(0)));
        assert_eq!(trial.admin("GET /readyz").send().body, "ok\n");
        trial.project.assert_warning(&["the candidate of `a` cannot be used", words]);
        eventually("the log tells", || trial.log().contains(words));
        let command = run(&trial.project, "candidate");
        assert!(command.code == 1 && command.out.contains(words), "{command:?}");
    }
    trial.edit("users = ['ann']", "users = ['eve']");
    assert_eq!(trial.verdict(trial.by("eve", "GET /rows")), 200);

    trial.after(3);
    assert_eq!(trial.propose(&[])["groups"], json!([]));
    trial.edit("candidate = 'next.toml'", "");
    assert_eq!(trial.report()["status"], 404);
    trial.stop();
    assert!(run(&trial.project, "candidate").err.contains("there is no candidate"));
}

#[test]
fn a_candidate_that_never_loads_holds_up_no_start_request_reload_or_stop() {
    let project = crate::support::Project::empty();
    assert!(std::process::Command::new("mkfifo").arg(project.path("pack.toml")).status().unwrap().success());
    project.write("next.toml", "[apis.a]\npack = './pack.toml'");
    let api = format!("candidate = {:?}\n{ROUTES}{ROLES}{ADMIN}", project.path("next.toml"));
    let mut trial = Trial(Lab::new(&api));
    assert_eq!(trial.verdict(trial.by("ann", "GET /rows")), 200);
    assert_eq!(trial.admin("GET /readyz").send().body, "ok\n");
    trial.edit("users = ['ann']", "users = []");
    assert_eq!(trial.verdict(trial.by("ann", "GET /rows")), 403);
    assert_eq!(columns(&json!([trial.after(2)]), &["version", "error", "unjudged"]), ["- | - | 2"]);
    trial.stop();
}

#[test]
fn a_flood_leaves_few_records_and_each_request_is_counted_under_its_version() {
    let mut trial = Trial::new();
    trial.propose(&[("users = ['root'], grant", "users = [], grant")]);
    trial.by("root", "GET /rows").send();
    trial.after(1);
    trial.propose(&[("users = ['ann']", "users = []")]);
    (0..200).for_each(|_| assert_eq!(trial.by("ann", "GET /rows").status(), 200));
    assert_eq!(groups(&trial.after(200)), ["now-denied | ann | GET /rows | 200"]);
    trial.stop();
    let is_single = |record: &&Value| record["event"] == "candidate-differed" && record["user"]["id"] == "ann";
    assert_eq!(trial.records().iter().filter(is_single).count(), 10);
    assert_eq!(groups(&run(&trial.project, "candidate --json").json()[0]), ["now-denied | ann | GET /rows | 200"]);
}
