//! Try on a phone, and after the skip link.

use super::browser::Browser;
use crate::support::Lab;

const IS_IN_VIEW: &str = "(({ top, bottom }) => top >= 0 && bottom <= innerHeight)(
    document.querySelector('#verdict .notice').getBoundingClientRect())";

#[test]
#[ignore = "needs Chromium"]
fn the_verdict_is_fresh_and_in_view() {
    let lab = Lab::new(&format!(
        "{}roles.reader = {{ groups = 'staff', grant = 'read' }}
        [admin]\nlisten = '127.0.0.1:0'\naccept = 'keys'\nroles.scopegate-viewer.users = 'ops'",
        Lab::ROUTES
    ));
    let (key, browser) = (lab.key("--user ops"), Browser::start());
    browser.emulate(360, "light");
    browser.open(&format!("http://127.0.0.1:{}/try?path=/alerts&groups=sre", lab.admin_port()));
    browser.tab_to("input[name=key]");
    browser.press(format!("{key}{}", super::ENTER));
    browser.sees("Denied:");

    // The same question three times: each must reach the gateway, and none may keep the scroll position of the button.
    for (from, to, verdict) in [("", "", "Denied:"), ("'staff'", "'sre'", "Allowed:"), ("'sre'", "'staff'", "Denied:")]
    {
        if !from.is_empty() {
            lab.edit(from, to);
        }
        browser.activate("a.skip");
        browser.value("(document.body.dataset.old = 'yes')");
        browser.activate("main form button");
        crate::support::eventually("the page is new", || browser.value("document.body.dataset.old != 'yes'") == true);
        browser.sees(verdict);
        crate::support::eventually("the verdict is in view", || browser.value(IS_IN_VIEW) == true);
    }
}
