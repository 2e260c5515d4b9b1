//! A key's life in a real browser, by keyboard alone.

use serde_json::json;

use super::browser::{Browser, ENTER};
use super::check_looks;
use crate::support::Lab;

#[test]
#[ignore = "needs Chromium"]
fn a_key_is_made_once_rotated_and_revoked_and_its_long_note_keeps_the_layout() {
    let lab = Lab::new(&format!(
        "{}roles.all = {{ users = 'ops', grant = '*' }}
         [admin]\nlisten = '127.0.0.1:0'\naccept = 'keys'\nroles.scopegate-admin.users = 'ops'",
        Lab::ROUTES
    ));
    let (browser, console) = (Browser::start(), format!("http://127.0.0.1:{}", lab.admin_port()));
    let own = lab.key(&format!("--user ops --note {}", "long".repeat(200)));
    let reads = |key: &str| lab.verdict(lab.call("GET /alerts").bearer(key));
    let new_key = || {
        browser.sees("Copy the new key");
        browser.value("document.getElementById('new-key').textContent").as_str().unwrap().to_owned()
    };
    browser.open(&format!("{console}/keys?user=ops"));
    browser.tab_to("input[name=key]");
    browser.press(format!("{own}{ENTER}"));
    browser.sees("API keys");
    browser.emulate(1280, "light");
    assert_eq!(
        browser.value("document.querySelector('.scroll').scrollWidth - document.querySelector('.scroll').clientWidth"),
        0
    );

    browser.activate("form[action='/keys'] button:not(.quiet)");
    let first = new_key();
    browser.value("(document.body.innerText = '', location.reload())");
    assert_eq!(new_key(), first);
    assert_eq!(lab.project.run(&["key", "list", "--json"]).json().as_array().unwrap().len(), 2);

    browser.activate("a.button[href^='/key?']");
    browser.sees("Overlap");
    browser.activate("#rotate button");
    let second = new_key();
    assert_eq!([&first, &second].map(|key| reads(key)), [401, 200]);

    browser.activate("a.button[href^='/key?']");
    browser.sees("No other key of the gateway ends with it");
    browser.activate("#revoke button");
    browser.sees("Revoked");
    assert_eq!(reads(&second), 401);

    let id = lab.project.run(&["key", "list", "--json"]).json()[0]["id"].as_str().unwrap().to_owned();
    for page in ["/keys?user=ops".into(), format!("/key?id={id}")] {
        check_looks(&browser, &format!("{console}{page}"));
    }
    assert_eq!(browser.complaints(), json!([]));
}
