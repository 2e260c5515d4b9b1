//! Reaching, counting and exporting every record, and asking about one.

use std::fs;
use std::io::Write;

use http_body_util::BodyExt;

use super::*;
use crate::support::{Mock, RUNTIME, eventually};

fn with_audit(audit: &str) -> Console {
    let api = format!("{}{CONFIG}", Lab::ROUTES);
    Console(Lab::with(Mock::start(), &api, |config| config.replace("file = 'audit.jsonl'", audit)))
}

pub(super) fn get(console: &Console, target: &str) -> Reply {
    console.admin(&format!("GET {target}")).bearer(&console.token("auditor")).send()
}

/// Returns the id of the last request, once it is on record.
pub(super) fn deny(console: &Console, user: &str, times: usize) -> String {
    let token = console.token(user);
    let ids = (0..times).map(|_| console.call("GET /alerts/1").bearer(&token).send().header("x-request-id"));
    let ids = Vec::from_iter(ids);
    let count = || get(console, &format!("/api/v1/audit?count=true&user={}", encode(&json!(user).to_string())));
    eventually("all are recorded", || count().header("x-total-count").parse::<usize>().unwrap() >= times);
    ids[times - 1].clone()
}

/// The address of the link that ends in `label`.
#[track_caller]
pub(super) fn link(page: &Reply, label: &str) -> String {
    let (before, _) = page.body.split_once(&format!("{label}</a>")).unwrap_or_else(|| panic!("no {label}: {page:?}"));
    before.rsplit_once("href=\"").unwrap().1.split('"').next().unwrap().replace("&#38;", "&").replace("&amp;", "&")
}

fn next(reply: &Reply) -> Option<String> {
    reply.header("link").strip_suffix(">; rel=\"next\"").map(|link| link[1..].into())
}

fn users(records: &Value) -> Vec<String> {
    records.as_array().unwrap().iter().map(|record| record["user"]["id"].as_str().unwrap_or("-").into()).collect()
}

fn packed(text: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(text).unwrap();
    packed.finish().unwrap()
}

/// An old file of the trail, with records of 64 KiB.
fn old_records(count: usize) -> String {
    let (time, message) = ("2020-01-01T00:00:00.000Z", "x".repeat(64 << 10));
    let record = |id| format!(r#"{{"id":"{id}","@timestamp":"{time}","event":"old","message":"{message}"}}"#) + "\n";
    (0..count).map(record).collect()
}

#[test]
fn every_match_is_reached_in_rotated_and_compressed_files_while_the_trail_grows() {
    let console = with_audit("file = 'audit.jsonl'\nmax_size = '16KiB'");
    let first = deny(&console, "u1", 1);
    ["u2", "u3", "u4", "u5"].iter().for_each(|user| _ = deny(&console, user, 1));
    deny(&console, "noisy", 130);
    let expected = [vec!["noisy"; 130], vec!["u5", "u4", "u3", "u2", "u1"]].concat();

    let page = get(&console, "/audit?decision=deny");
    expect(&page, 200, "Records: <b id=\"records\">135<");
    assert_eq!((page.body.matches("<td>noisy<").count(), page.body.contains("<td>u5<")), (100, false));
    let older = get(&console, &link(&page, "Older"));
    assert_eq!((older.body.matches("<td>noisy<").count(), older.body.matches("<td>u").count()), (30, 5));
    assert!(!older.body.contains("rel=\"next\"") && link(&older, "Newest") == "/audit?decision=deny");

    let mut reply = get(&console, "/api/v1/audit?decision=deny&limit=40&count=true&since=1H");
    assert_eq!(reply.header("x-total-count"), "135");
    let mut found = users(&reply.json());
    while let Some(target) = next(&reply) {
        deny(&console, &format!("late{}", found.len()), 20);
        let files = fs::read_dir(console.project.path("")).unwrap().map(|entry| entry.unwrap().path());
        for file in Vec::from_iter(files.filter(|file| file.to_str().unwrap().ends_with('Z'))) {
            fs::write(file.with_added_extension("gz"), packed(&fs::read(&file).unwrap())).unwrap();
            fs::remove_file(file).unwrap();
        }
        reply = get(&console, &target);
        found.extend(users(&reply.json()));
    }
    assert_eq!(found, expected);
    expect(&get(&console, &format!("/audit/{first}")), 200, "<b>u1</b>");
    assert_eq!(get(&console, "/api/v1/audit?user=u*&until=yesterday").json(), json!([]));
    assert_eq!(get(&console, "/api/v1/audit?user=u*&since=Yesterday").header("x-total-count"), "5");
}

#[test]
fn a_wrong_time_or_cursor_is_explained_and_the_form_is_kept() {
    let console = Console::new("");
    let page = get(&console, "/audit?user=jdoe&since=lately");
    expect(&page, 400, "name=\"since\" value=\"lately\"");
    assert!(page.body.contains("value=\"jdoe\"") && page.body.contains("aria-invalid"), "{page:?}");
    for (query, status, words) in [
        ("since=3M", 400, "minutes or months"),
        ("since=now&until=2+hours+ago", 400, "is before"),
        ("decision=denied", 400, "`deny`"),
        ("before=../keys.toml", 400, "no place in the trail"),
        ("before=1-1", 410, "another replica"),
        ("format=xml", 400, "`csv` or `jsonl`"),
        ("format=csv&limit=5", 400, "every match"),
        ("since=2026-03-14+09:30&until=today", 200, "["),
    ] {
        expect(&get(&console, &format!("/api/v1/audit?{query}")), status, words);
    }
    assert_eq!(link(&get(&console, "/audit?user=jdoe&before=1-1"), "Go to the newest"), "/audit?user=jdoe");
}

#[test]
fn a_refresh_gives_only_what_is_new() {
    let console = Console::new("");
    deny(&console, "early", 1);
    let page = get(&console, "/audit?decision=deny").body;
    let newest = page.split_once("data-newest=\"").unwrap().1.split('"').next().unwrap();
    // The scan must end before it comes to this.
    console.project.write("audit.jsonl.1", b"\xff\xfe{\0");
    deny_without_waiting(&console, "late");
    let rows = get(&console, &format!("/audit/rows?decision=deny&after={newest}"));
    assert!(rows.body.contains("<td>late<") && !rows.body.contains("early"), "{rows:?}");
    assert_eq!([rows.header("x-counted"), rows.header("x-records")], ["new", "1"]);
    let again = get(&console, &format!("/audit/rows?decision=deny&after={}", rows.header("x-newest")));
    assert_eq!([again.header("x-counted"), again.header("x-records")], ["new", "0"]);

    let page = get(&console, "/audit?decision=deny");
    expect(&page, 200, "This list is incomplete");
    assert!(page.body.contains("<td>early<") && get(&console, "/api/v1/audit").status == 503);
}

fn deny_without_waiting(console: &Console, user: &str) -> Reply {
    let reply = console.call("GET /alerts/1").bearer(&console.token(user)).send();
    console.record_of(&reply);
    reply
}

#[test]
fn an_export_has_every_match_as_text_and_is_recorded() {
    let console = Console::new("");
    deny(&console, "=1+1", 1);
    deny(&console, "noisy", 130);
    let csv = get(&console, &link(&get(&console, "/audit?decision=deny"), "Download CSV"));
    assert_eq!(csv.header("content-disposition"), "attachment; filename=\"audit.csv\"");
    let (mut rows, printed) = (Vec::from_iter(csv.body.lines()), ["audit", "search", "--decision=deny", "--csv"]);
    rows[1..].reverse();
    assert_eq!(rows, Vec::from_iter(console.project.run(&printed).out.lines()));
    assert!(rows.len() == 132 && rows[1].contains(",'=1+1,"), "{rows:?}");

    let lines = get(&console, "/api/v1/audit?user=noisy&format=jsonl").body;
    let stored = console.project.read("audit.jsonl");
    assert!(lines.lines().count() == 130 && lines.lines().all(|line| stored.contains(line)));
    let exports = get(&console, "/api/v1/audit?event=audit-exported").json();
    assert_eq!(users(&exports), ["auditor"; 2]);
    assert_eq!(exports[0]["request"]["args"], json!({ "user": "noisy", "format": "jsonl" }));
    assert_eq!(console.api(&console.token("viewer"), "GET /audit?format=csv").status(), 403);
}

fn is_whole(response: http::Response<hyper::body::Incoming>) -> bool {
    assert_eq!(response.status(), 200);
    RUNTIME.block_on(response.into_body().collect()).is_ok()
}

#[test]
fn an_export_that_fails_does_not_look_complete() {
    let (console, whole) = (Console::new(""), packed(old_records(40).as_bytes()));
    console.project.write("audit.jsonl.2", old_records(400));
    for (file, is_good) in [(&whole[..], true), (&whole[..whole.len() - 20], false)] {
        console.project.write("audit.jsonl.1.gz", file);
        let old = fs::File::options().write(true).open(console.project.path("audit.jsonl.1.gz")).unwrap();
        old.set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_eq!(is_whole(console.api(&console.token("root"), "GET /audit?format=jsonl").open()), is_good);
    }
}

#[test]
fn exports_that_nobody_reads_hold_up_no_page_and_end_with_their_access() {
    let console = Console::new("");
    console.project.write("audit.jsonl.1", old_records(1200));
    let export = || console.api(&console.token("auditor"), "GET /audit?format=jsonl");
    let [first, second, third, fourth] = [(); 4].map(|()| export().open());
    expect(&export().send(), 503, "4 downloads are running");

    let page = get(&console, "/audit?event=old");
    expect(&page, 200, "at least <b");
    expect(&get(&console, &link(&page, "Count all")), 200, "Records: <b id=\"records\">1200<");
    assert_eq!(get(&console, "/api/v1/audit?event=old&limit=1000").json().as_array().unwrap().len(), 128);
    assert!(is_whole(first));
    drop((second, third));

    console.edit("users = ['auditor']", "users = []");
    // Access is checked again two seconds after the start, as soon as the client reads on.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    assert!(!is_whole(fourth));
}

#[test]
fn more_long_searches_than_a_worker_has_threads_all_get_an_answer() {
    let api = format!("{}{CONFIG}", Lab::ROUTES);
    let console =
        Console(Lab::with(Mock::start(), &api, |config| config.replace("[server]\n", "[server]\nworkers = 1\n")));
    console.project.write("audit.jsonl.1", old_records(200));
    let calls = [(); 40].map(|()| console.api(&console.token("auditor"), "GET /audit?resource=none"));
    let replies =
        std::thread::scope(|scope| calls.map(|call| scope.spawn(|| call.send())).map(|sent| sent.join().unwrap()));
    let is_answered =
        |reply: &Reply| reply.status == 200 || (reply.status == 503 && reply.body.contains("too many searches"));
    assert!(replies.iter().all(is_answered) && replies.iter().any(|reply| reply.status == 200), "{replies:?}");
    assert_eq!(get(&console, "/roles").status, 200);
}

#[test]
fn an_export_that_meets_a_shutdown_does_not_look_complete() {
    let console = Console::new("");
    console.project.write("audit.jsonl.1", old_records(1200));
    let export = console.api(&console.token("auditor"), "GET /audit?format=jsonl").open();
    console.process.signal("TERM");
    eventually("it stops", || console.log().contains("stopping"));
    let mut body = export.into_body();
    let mut lines = 0;
    let is_broken_off = RUNTIME.block_on(async {
        while let Some(frame) = body.frame().await {
            let Ok(frame) = frame else { return true };
            lines += frame.into_data().unwrap().iter().filter(|byte| **byte == b'\n').count();
        }
        false
    });
    assert!(is_broken_off || lines > 1200, "it ends in good order after {lines} lines");
}

#[test]
fn a_trail_on_standard_output_says_that_only_recent_records_are_known() {
    let console = with_audit("");
    ["ann", "bob", "cy"].iter().for_each(|user| _ = deny(&console, user, 1));
    expect(&get(&console, "/audit"), 200, "Only recent records are known");
    let first = get(&console, "/api/v1/audit?decision=deny&limit=2");
    let second = get(&console, &next(&first).unwrap());
    assert_eq!([users(&first.json()), users(&second.json())].concat(), ["cy", "bob", "ann"]);
    let export = get(&console, "/api/v1/audit?decision=deny&format=jsonl");
    assert_eq!([first, second].map(|reply| reply.header("x-recent-only")), ["true"; 2]);
    assert!(export.header("content-disposition").contains("recent-only") && export.body.lines().count() == 3);
    assert!(!get(&Console::new(""), "/audit").body.contains("Only recent"));
}

#[test]
fn a_refused_credential_is_found_by_its_owner_and_its_key_but_only_if_it_is_genuine() {
    let console = Console::new("");
    let (key, token) = (console.key("--user ci --role reader"), console.token("gone"));
    let id = console.project.run(&["key", "list", "--json"]).json()[0]["id"].as_str().unwrap().to_owned();
    console.record_of(&console.call("DELETE /alerts/1").bearer(&key).send());
    let file = console.project.read("keys.toml");
    let lasting = String::from_iter(file.split_inclusive('\n').filter(|line| !line.starts_with("expires")));
    let expired = format!("{lasting}expires = '2020-01-01T00:00:00Z'\n");
    console.until("keys-reloaded", || _ = console.project.write("keys.toml", expired));
    console.until("keys-reloaded", || _ = console.project.run(&["revoke", "user", "gone"]).ok());
    let forged = crate::support::Signer::new("k1").token(json!({ "sub": "gone" }));
    for credential in [&key, &token, &forged] {
        let reply = console.call("GET /alerts/1").bearer(credential).send();
        assert!(reply.status == 401 && console.record_of(&reply)["extra"]["caller"].is_null());
        assert!(!reply.body.contains("gone") && !reply.body.contains(&id), "{reply:?}");
    }
    assert_eq!(console.upstream.lines(), [""; 0]);

    let found = |query: &str| get(&console, &format!("/api/v1/audit?{query}")).json();
    assert_eq!(users(&found("event=authentication-failed")), ["-", "gone", "ci"]);
    assert!(found("user=gone&decision=deny")[0]["extra"]["reason"].as_str().unwrap().contains("revoked"));
    assert_eq!(users(&found(&format!("key={id}&decision=deny"))), ["ci"; 2]);
    assert_eq!(users(&found("user=%22%22&decision=deny")), ["-"]);
    let table = console.project.run(&["audit", "search", "--key", &id]).ok();
    for words in ["REASON", "apikey-created", "access-denied", "the key has expired"] {
        assert!(table.contains(words) && !table.contains("gone"), "{table}");
    }
}

#[test]
fn a_request_is_explained_by_its_id() {
    let console = Console::new("");
    let denied = deny(&console, "jdoe", 1);
    let explain = |args: &[&str]| console.project.run(&[&["explain"], args].concat());
    let ask = |user: &str, question: Value| console.api(&console.token(user), "POST /explain").json(&question).send();
    let printed = explain(&[&denied]);
    assert!(printed.code == 1 && printed.out.contains("jdoe sent GET /alerts/1"), "{printed:?}");

    assert_eq!(console.assign(&console.token("root"), "reader", "jdoe").status, 200);
    let answer = ask("auditor", json!({ "record": denied })).json();
    assert_eq!([&answer["recorded"]["decision"], &answer["decision"]], ["deny", "allow"]);
    assert_eq!(explain(&["--record", &denied, "--json"]).json()["recorded"], answer["recorded"]);
    assert_eq!(explain(&[&denied]).code, 0);

    // A bad credential is not a guest, whatever a guest may do.
    console.edit("[apis.a]\n", "[apis.a]\nguest_role = 'reader'\n");
    let refused = console.call("GET /alerts/1").bearer("wrong").send();
    console.record_of(&refused);
    let answer = ask("auditor", json!({ "record": refused.header("x-request-id") })).json();
    assert!(answer["decision"] == "deny" && answer["recorded"]["judged_again"] == false, "{answer}");

    expect(&ask("viewer", json!({ "record": denied })), 403, "scopegate:audit:read");
    expect(&ask("auditor", json!({ "record": denied, "api": "a" })), 400, "nothing else");
    expect(&ask("auditor", json!({ "record": "*" })), 404, "no such record");
    assert_eq!([explain(&["--record", "*"]).code, explain(&[&denied, "--user", "root"]).code], [2, 2]);
}

#[test]
fn a_record_leads_to_its_person_its_key_and_the_same_question() {
    let console = Console::new("");
    let record = |credential: &str| {
        let record = console.record_of(&console.call("DELETE /alerts/1?a=b").bearer(credential).send());
        (get(&console, &format!("/audit/{}", record["id"].as_str().unwrap())), record)
    };
    let (page, stored) = record(&console.key("--user ci --role reader"));
    let id = stored["extra"]["caller"]["key"].as_str().unwrap();
    assert_eq!(link(&page, "<b>ci</b>"), "/person?name=ci");
    assert_eq!(link(&page, &format!("<code>{id}</code>")), format!("/key?id={id}"));
    expect(&get(&console, &link(&page, "Records of this key")), 200, "access-denied");
    expect(&get(&console, &link(&page, "Try this request")), 200, ">reader</");

    console.edit("grant = ['read']", "groups = ['staff']\ngrant = ['read']");
    let (page, _) = record(&console.signer.token(json!({ "groups": ["other", "staff"] })));
    let tried = get(&console, &link(&page, "Try this request"));
    expect(&tried, 200, "Denied:");
    expect(&tried, 200, ">reader</");
}

#[test]
fn a_user_is_found_in_any_letter_case_unless_the_name_is_in_quotes() {
    let console = with_audit("file = 'audit.jsonl'");
    deny(&console, "JDoe", 2);
    let count =
        |user: &str| get(&console, &format!("/api/v1/audit?user={}", encode(user))).json().as_array().unwrap().len();
    assert_eq!(["jdoe", "JD*", r#""JDoe""#, r#""jdoe""#].map(count), [2, 2, 2, 0]);
}
