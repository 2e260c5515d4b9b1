//! The page of the candidates.

use serde_json::json;

use super::{Console, expect};
use crate::support::eventually;

#[test]
fn the_page_says_how_to_start_what_is_wrong_and_who_would_lose() {
    let console = Console::new("roles.staff = { groups = 'staff', grant = 'read' }");
    let page = |user| console.admin("GET /candidate").bearer(&console.token(user)).send();
    let shows = |words: &str| eventually(words, || page("auditor").body.contains(words));
    expect(&page("auditor"), 200, "[apis.a]");
    expect(&console.api(&console.token("auditor"), "GET /apis/a/candidate").send(), 404, "has no `candidate`");

    console.edit("[apis.a]\n", "[apis.a]\ncandidate = 'next.toml'\n");
    shows("This candidate cannot be used");
    console.project.write("next.toml", console.config().replace("groups = 'staff'", "groups = 'others'"));
    shows("No request has been judged yet");
    assert_eq!(console.verdict_for("GET /alerts", json!({ "sub": "<b>ann", "groups": ["staff"] })), 200);
    shows("Would be denied");

    let body = page("auditor").body;
    assert!(body.contains("href=\"/person?name=%3Cb%3Eann\"") && !body.contains("<b>ann"), "{body}");
    let link = body.split("href=\"/audit?").nth(1).unwrap().split('"').next().unwrap().replace("&#38;", "&");
    let records = || console.api(&console.token("auditor"), &format!("GET /audit?{link}")).send();
    eventually("the link leads to the record", || records().body.contains("would be denied: GET /alerts"));

    assert_eq!(page("viewer").status, 403);
    assert_eq!(console.api(&console.token("viewer"), "GET /apis/a/candidate").status(), 403);
    let status = console.api(&console.token("viewer"), "GET /status").send();
    assert!(status.json()["apis"][0]["candidate"]["version"].is_string() && !status.body.contains("ann"), "{status:?}");
}
