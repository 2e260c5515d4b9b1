//! Two editors of one role, one of them in a real browser.

use super::browser::{Browser, ENTER};
use crate::support::Lab;

#[test]
#[ignore = "needs Chromium"]
fn the_browsers_back_keeps_the_typed_text_and_does_not_hide_another_editor() {
    let lab = Lab::new(&format!(
        "{}roles.all = {{ users = 'ops', grant = '*' }}
         roles.oncall = {{ users = 'ann', grant = ['read', 'write'] }}
         [admin]\nlisten = '127.0.0.1:0'\naccept = 'keys'\nroles.scopegate-admin.users = 'ops'",
        Lab::ROUTES
    ));
    let (browser, key) = (Browser::start(), lab.key("--user ops"));
    browser.open(&format!("http://127.0.0.1:{}/role?api=a&name=oncall", lab.admin_port()));
    browser.tab_to("input[name=key]");
    browser.press(format!("{key}{ENTER}"));
    browser.sees("Review the change");
    browser.tab_to("input[name=description]");
    browser.press(format!("Typed{ENTER}"));
    browser.sees("Nothing is saved yet");

    lab.edit("['read', 'write'] }", "['read'] }");
    browser.value("history.back()");
    browser.sees("Open the current version");
    browser.tab_to("input[name=description]");
    assert_eq!(browser.value("document.activeElement.value"), "Typed");
    browser.press(ENTER);
    browser.sees("someone else has changed this role");
}
