//! Nobody hands out a tenant that they do not hold.

use serde_json::json;

use super::pages::{EDIT, field, signed_in};
use super::{Console, expect};

const ROLES: &str = "tenant_header = 'X-Scope-OrgID'
    roles.base = { grant = 'read' }
    roles.lead = { users = 'lead', grant = 'read', tenant = ['a', 'b'] }
    roles.a = { parent = 'base', tenant = 'a' }
    roles.c = { parent = 'base', tenant = 'c' }
    roles.any = { users = 'chief', grant = '*', tenant = '*' }";

#[test]
fn a_role_is_given_or_changed_only_within_the_editors_tenants() {
    let console = Console::new(ROLES);
    let (lead, before) = (console.editor("lead"), console.config());
    expect(&console.assign(&lead, "c", "jdoe"), 403, "only in part");
    for tenant in [json!("c"), json!(["a", "c"]), json!("*"), json!("$user.name$")] {
        expect(&console.patch(&lead, "a", json!({ "tenant": tenant })), 403, "only in part");
    }
    // Its grants are those of `c` too.
    expect(&console.patch(&lead, "base", json!({ "grant": ["read"], "description": "x" })), 403, "role `c`");
    assert_eq!(console.config(), before);

    expect(&console.assign(&lead, "a", "jdoe"), 200, "gain");
    expect(&console.patch(&lead, "a", json!({ "description": "edited" })), 200, "");
    assert_eq!(console.call("GET /alerts").bearer(&console.token("jdoe")).status(), 200);
    assert_eq!(console.upstream.only().header("x-scope-orgid"), "a");
    expect(&console.patch(&lead, "a", json!({ "tenant": "b" })), 200, "@tenant=b");
    expect(&console.assign(&console.editor("chief"), "c", "jdoe"), 200, "gain");
}

#[test]
fn a_key_gets_only_its_makers_tenants() {
    let console = Console::new(ROLES);
    let make = |role| console.make_key(&console.editor("lead"), json!({ "user": "lead", "api": "a", "roles": [role] }));
    expect(&make("c"), 403, "only in part");
    expect(&make("any"), 403, "you do not hold");
    expect(&make("a"), 201, "sgk_");
}

#[test]
fn a_key_with_a_scope_takes_the_default_tenant() {
    let console = Console::new(&format!("default_tenant = 'main'\n{ROLES}"));
    let make = |user| console.make_key(&console.editor(user), json!({ "user": user, "api": "a", "scopes": ["read"] }));
    expect(&make("lead"), 403, "only in part");
    expect(&make("chief"), 201, "sgk_");
}

#[test]
fn the_role_form_shows_and_keeps_the_tenants() {
    let console = Console::new(&ROLES.replace("chief", "root"));
    let mut browser = signed_in(&console);
    let page = super::pages::role_page(&mut browser, &console, "lead");
    let (_, rest) = page.body.split_once("<textarea name=\"tenant\"").unwrap();
    let (shown, version) = (rest.split(['>', '<']).nth(1).unwrap(), field(&page, "version"));
    assert_eq!(Vec::from_iter(shown.lines()), ["a", "b"]);

    let kept = [("name", "lead"), ("version", &version), ("grant", "read"), ("users", "lead"), ("tenant", shown)];
    let change = [&kept[..], &[("action", "set"), ("description", "edited")]].concat();
    let policy = field(&browser.submit(console.admin(EDIT), &change), "policy");
    let save = [&change[..], &[("save", "1"), ("policy", &policy)]].concat();
    expect(&browser.submit(console.admin(EDIT), &save), 303, "");
    assert!(console.config().contains("edited"));
    assert_eq!(console.call("GET /alerts").bearer(&console.token("lead")).status(), 200);
    assert_eq!(console.upstream.only().header("x-scope-orgid"), "a|b");
}
