//! The console's forms keep what was typed, do one thing when sent twice, and lead somewhere.

use serde_json::json;

use super::pages::{EDIT, field, role_page, signed_in};
use super::{Console, Cookies, expect, form};
use crate::support::Reply;

/// The hidden fields of the page's last form, as a browser would send them with this button.
fn resend(browser: &mut Cookies, console: &Console, page: &Reply, more: &[(&str, &str)]) -> Reply {
    let (_, last) = page.body.rsplit_once("<form ").unwrap();
    let attribute = |tag: &str, name: &str| {
        let text = tag.split_once(&format!("{name}=\"")).unwrap().1.split('"').next().unwrap();
        text.replace("&#34;", "\"").replace("&#39;", "'").replace("&#38;", "&")
    };
    let hidden =
        last.split("<input type=\"hidden\"").skip(1).map(|tag| (attribute(tag, "name"), attribute(tag, "value")));
    let hidden = Vec::from_iter(hidden);
    let fields =
        Vec::from_iter(hidden.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(more.iter().copied()));
    browser.submit(console.admin(&format!("POST {}", attribute(last, "action"))), &fields)
}

/// Opens a role, and gives what sends its form with some fields typed over.
fn open<'a>(console: &'a Console, browser: &Cookies, name: &'a str) -> impl FnMut(&[(&str, &str)]) -> Reply + use<'a> {
    let mut browser = browser.clone();
    let page = role_page(&mut browser, console, name);
    let (version, base) = (field(&page, "version"), field(&page, "base").replace("&#38;", "&"));
    move |typed| {
        let hidden = [("action", "set"), ("name", name), ("version", &version), ("base", &base)];
        browser.submit(console.admin(EDIT), &[typed, &hidden].concat())
    }
}

/// The label that holds a field, with its error.
#[track_caller]
fn label<'a>(page: &'a Reply, name: &str) -> &'a str {
    let (_, rest) = page.body.split_once(&format!(" name=\"{name}\"")).unwrap();
    rest.split("</label>").next().unwrap()
}

#[test]
fn a_page_of_an_outdated_version_says_so_and_leads_on() {
    let console = Console::new("roles.spare.grant = 'read'\n");
    let mut browser = signed_in(&console);
    let page = browser.open(console.admin("GET /role?name=spare&version=0"));
    expect(&page, 200, "href=\"/role?api=a&amp;name=spare\">Open the current version");
    let mut remove = |page: &Reply| {
        let [version, base] = ["version", "base"].map(|name| field(page, name).replace("&#38;", "&"));
        let fields = [("action", "remove"), ("name", "spare"), ("version", &version), ("base", &base)];
        browser.submit(console.admin(EDIT), &fields)
    };
    let refused = remove(&page);
    expect(&refused, 412, "Nothing is saved: someone else");
    expect(&remove(&refused), 200, "Nothing is saved yet");
}

#[test]
fn a_double_click_on_save_saves_once_and_says_so_twice() {
    let console = Console::new("");
    let mut browser = signed_in(&console);
    let review = open(&console, &browser, "reader")(&[("grant", "read\nwrite")]);
    let [first, second] = [(); 2].map(|()| resend(&mut browser, &console, &review, &[("save", "1")]));
    assert_eq!((first.status, first.header("location")), (303, "/role?api=a&name=reader&saved=1".into()));
    assert_eq!((second.status, second.header("location")), (303, first.header("location")));
    assert_eq!(console.project.read("audit.jsonl").matches("role-updated").count(), 1);

    // Someone else who has the same form gets no answer that was meant for its author.
    expect(&resend(&mut signed_in(&console), &console, &review, &[("save", "1")]), 412, "someone else");
}

#[test]
fn a_review_shows_the_values_and_leads_back_to_them() {
    let console = Console::new("");
    let mut browser = signed_in(&console);
    let review = open(&console, &browser, "reader")(&[("grant", "read\nwrite"), ("max_in_flight", "7")]);
    expect(&review, 200, "<pre>read\nwrite</pre>");
    let again = resend(&mut browser, &console, &review, &[("back", "1")]);
    expect(&again, 200, ">read\nwrite</textarea>");
    assert_eq!(field(&again, "max_in_flight"), "7");
    assert!(!console.config().contains("max_in_flight"));
    expect(&resend(&mut browser, &console, &review, &[("save", "1")]), 303, "");
    assert!(console.config().contains("max_in_flight = 7"));
}

#[test]
fn an_error_stands_beside_its_field_without_a_line_of_the_unsaved_file() {
    let console = Console::new("");
    let mut send = open(&console, &signed_in(&console), "reader");
    for (name, value) in
        [("parent", "typo"), ("rate", "often"), ("restrict", "a=(b"), ("max_in_flight", "few"), ("grant", "{ on")]
    {
        let page = send(&[(name, value), ("description", "kept")]);
        let label = label(&page, name);
        assert!(page.status >= 400 && label.contains(value) && label.contains("class=\"error\""), "{name}: {page:?}");
        assert!(!label.contains("scopegate.toml:") && field(&page, "description") == "kept", "{label}");
    }
    let page = send(&[("action", "assign"), ("to_users", "jdoe"), ("for", "a while")]);
    assert!(label(&page, "for").contains("class=\"error\"") && label(&page, "to_users").contains("jdoe"), "{page:?}");
}

#[test]
fn the_second_of_two_editors_sees_both_versions_and_applies_only_their_own_change() {
    let console = Console::new("");
    let mut browser = signed_in(&console);
    let mut send = open(&console, &browser, "reader");
    expect(&console.patch(&console.token("root"), "reader", json!({ "grant": ["write"] })), 200, "");
    let late = send(&[("grant", "read"), ("description", "mine")]);
    expect(&late, 412, "<pre>write</pre></td><td data-label=\"You sent\"><pre>read</pre>");
    assert!(label(&late, "grant").contains(">write<") && field(&late, "description") == "mine", "{late:?}");

    let version = field(&late, "version");
    let merged =
        [("action", "set"), ("name", "reader"), ("version", &version), ("grant", "write"), ("description", "mine")];
    let review = browser.submit(console.admin(EDIT), &merged);
    expect(&resend(&mut browser, &console, &review, &[("save", "1")]), 303, "");
    let role = console.api(&console.token("root"), "GET /apis/a/roles/reader").send().json();
    assert_eq!(role["role"], json!({ "description": "mine", "grant": ["write"] }));
}

#[test]
fn a_role_is_given_for_a_while_to_names_as_people_type_them_and_taken_away_again() {
    let console = Console::new("");
    let mut browser = signed_in(&console);
    let groups = "staff, sre\ncn=a,ou=b\n\"Sales, EMEA\"";
    let typed = [("action", "assign"), ("name", "reader"), ("to_users", "jdoe"), ("to_groups", groups), ("for", "4H")];
    let review = browser.submit(console.admin(EDIT), &typed);
    expect(&resend(&mut browser, &console, &review, &[("save", "1")]), 303, "");
    let verdict = |group: &str| console.verdict_for("GET /alerts", json!({ "sub": "other", "groups": [group] }));
    assert_eq!(
        ["staff", "sre", "cn=a,ou=b", "Sales, EMEA", "Sales", "cn=a"].map(verdict),
        [200, 200, 200, 200, 403, 403]
    );
    expect(&role_page(&mut browser, &console, "reader"), 200, ">until 20");

    let review =
        browser.submit(console.admin(EDIT), &[("action", "unassign"), ("name", "reader"), ("group", "Sales, EMEA")]);
    expect(&resend(&mut browser, &console, &review, &[("save", "1")]), 303, "");
    assert_eq!(["staff", "Sales, EMEA"].map(verdict), [200, 403]);
}

#[test]
fn an_admin_who_removes_themselves_must_confirm_it() {
    let console = Console::new("");
    let mut browser = signed_in(&console);
    let typed = [("action", "unassign"), ("name", "scopegate-admin"), ("user", "root")];
    let review = browser.submit(console.admin("POST /apis/scopegate/role"), &typed);
    expect(&review, 200, "I understand");
    expect(&resend(&mut browser, &console, &review, &[("save", "1")]), 200, "tick this first");
    assert_eq!(browser.open(console.admin("GET /roles")).status, 200);
    expect(&resend(&mut browser, &console, &review, &[("save", "1"), ("confirm", "on")]), 303, "");
    let refused = browser.open(console.admin("GET /roles"));
    expect(&refused, 403, "hold no role that opens a page");
    expect(&refused, 403, "Sign out");
}

#[test]
fn a_form_outlasts_its_session_unless_another_site_sent_it() {
    let console = Console::new("");
    let typed = [("action", "assign"), ("name", "reader"), ("to_users", "\"<b>typed")];
    let sent = Cookies::default().submit(console.admin(EDIT), &typed);
    assert_eq!(sent.status, 307);
    let onward = || console.admin(&format!("POST {}", sent.header("location")));
    let kept = Cookies::default().submit(onward(), &[typed[0], typed[1], ("to_users", "typed-name")]);
    expect(&kept, 401, "Your session has ended");
    expect(&resend(&mut signed_in(&console), &console, &kept, &[]), 200, "<b>typed-name</b>");
    assert!(!Cookies::default().submit(onward(), &typed).body.contains("<b>typed"));

    for site in
        [("sec-fetch-site", "cross-site"), ("sec-fetch-site", "same-site"), ("origin", "null"), ("x-nothing", "")]
    {
        let foreign = Cookies::default().open(form(onward(), &typed).header(site.0, site.1));
        assert!(foreign.status == 403 && !foreign.body.contains("typed"), "{foreign:?}");
    }
}

#[test]
fn a_sign_in_shows_the_form_again_or_the_first_page_that_one_may_open() {
    let console = Console::new("[admin.roles.keeper]\nusers = 'keeper'\ngrant = 'scopegate:keys:read'");
    let (mut browser, sign_in) =
        (Cookies::default(), || console.admin("POST /_scopegate/sign-in?next=%2Fkeys%3Fq%3Da"));
    expect(
        &browser.submit(sign_in(), &[("key", "sgk_wrong")]),
        401,
        "action=\"/_scopegate/sign-in?next=%2Fkeys%3Fq%3Da\"",
    );
    assert_eq!(browser.submit(sign_in(), &[("key", &console.key("--user keeper"))]).header("location"), "/keys?q=a");
    assert_eq!(browser.open(console.admin("GET /")).header("location"), "/keys");
    expect(&browser.open(console.admin("GET /roles")), 403, "Go to Keys");
}
