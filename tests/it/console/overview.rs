//! The figures of the first page.

use super::investigating::{deny, get, link};
use super::*;
use crate::support::eventually;

#[test]
fn the_figures_agree_and_each_link_leads_to_its_requests() {
    let console = Console::new("");
    let token = console.token("noisy");
    let request = |is_last: bool| {
        format!("GET /alerts/1 HTTP/1.{}\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n", u8::from(!is_last))
    };
    for _ in 0..40 {
        assert_eq!(console.raw(&String::from_iter((0..50).map(|at| request(at == 49)))).matches(" 403 ").count(), 50);
    }
    deny(&console, "noi*", 2);
    // "noisy:x", which is only a name that was tried.
    for call in [console.call("GET /alerts/1").header("authorization", "Basic bm9pc3k6eA==")]
        .into_iter()
        .chain([(); 2].map(|()| console.call("GET /alerts/1")))
    {
        assert_eq!(call.status(), 401);
    }
    assert_eq!([console.admin("GET /").status(), console.admin("GET /audit").status()], [401; 2]);

    let page = get(&console, "/");
    expect(&page, 200, "<b>2005</b> denied");
    assert!(!page.body.contains("All others"));
    for (caller, count) in [("noisy", 2000), ("(unknown)", 3), ("noi*", 2)] {
        let row = page.body.split_once(&format!(">{caller}</a>")).unwrap().1.split("</tr>").next().unwrap();
        assert!(row.contains(&format!(">{count}<")) && row.contains("GET /alerts/"), "{row}");
        let records = || get(&console, &link(&page, &format!(">{caller}"))).body;
        eventually(caller, || records().contains(&format!("<b id=\"requests\">{count}<")));
    }

    (0..10).for_each(|user| _ = deny(&console, &format!("u{user}"), 1));
    let page = get(&console, "/");
    expect(&page, 200, "<b>2015</b> denied");
    expect(&page, 200, "All others</th><td class=\"minor\"></td><td class=\"number\">3<");
    let for_viewer = console.admin("GET /").bearer(&console.token("viewer")).send().body;
    assert!(for_viewer.contains("<b>2015</b> denied") && !for_viewer.contains("noisy"));
}

#[test]
fn a_change_that_is_denied_in_shadow_mode_counts_once() {
    let console = Console::new("mode = 'shadow'");
    console.record_of(&console.call("DELETE /alerts/1").bearer(&console.token("jdoe")).send());
    let page = get(&console, "/");
    expect(&page, 200, "<b>1</b> denied in shadow");
    let records = get(&console, &link(&page, ">jdoe"));
    expect(&records, 200, "<b id=\"records\">2<");
    expect(&records, 200, "<b id=\"requests\">1<");
}
