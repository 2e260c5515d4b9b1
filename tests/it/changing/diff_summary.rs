//! The summary with which `diff` and `role set` lead.

use super::{columns, run};
use crate::support::Project;

/// Thirteen routes that can all keep to a filter, and then these roles.
fn config(roles: &str) -> String {
    let route = |at| format!("{{ match = 'GET /r{at}', require = 'read', restriction.reply.rows = 'rows' }}");
    format!("[apis.a]\nroutes = [{}]\n{roles}\n", Vec::from_iter((1..=13).map(route)).join(", "))
}

fn between(old: &str, new: &str) -> Project {
    let project = Project::new(&config(old));
    project.write("next.toml", config(new));
    project
}

fn team(limit: &str) -> String {
    format!("roles.team = {{ users = ['ann', 'bob'], groups = 'ops', grant = 'read', {limit} }}")
}

#[test]
fn one_changed_filter_is_one_line_that_names_its_holders() {
    const WHAT: &str = "where env=a|env=b -> where env=a, for GET /r1, GET /r2 and 11 more";
    let project = between(&team("restrict = 'env=a|env=b'"), &team("restrict = 'env=a'"));
    let summary = run(&project, "diff scopegate.toml next.toml --summary").out;
    let ["Losses", line] = Vec::from_iter(summary.lines())[..] else { panic!("{summary}") };
    assert!(["user ann", "user bob", "group ops", WHAT].iter().all(|part| line.contains(part)), "{line}");

    let whole = run(&project, "diff scopegate.toml next.toml").out;
    assert!(whole.starts_with(&summary) && whole.matches("GET /r13 ").count() == 1, "{whole}");
    assert!(run(&project, "role set team --restrict env=a --dry-run").out.starts_with(&whole));

    let markdown = run(&project, "diff scopegate.toml next.toml --markdown").out;
    let (lead, rest) = markdown.split_once("<details>").unwrap();
    assert!(lead.starts_with("### Losses (1)") && lead.contains("user ann, user bob"), "{lead}");
    assert_eq!(rest.matches("| `user bob` |").count(), 13);

    let rows = run(&project, "diff scopegate.toml next.toml --json").json();
    assert!(columns(&rows, &["summary"]).iter().all(|summary| summary == line.trim()), "{rows}");
    assert_eq!(columns(&rows, &["who"]).iter().filter(|who| *who == "bob").count(), 13);
    let lines = run(&project, "diff scopegate.toml next.toml --json --summary").json();
    assert_eq!(columns(&lines, &["change", "after", "subjects/12"]), ["loss | where env=a | GET /r13"]);
    assert_eq!(run(&project, "role set team --restrict env=a --dry-run --json").json()["summary"], lines);
}

#[test]
fn a_new_confine_and_a_filter_with_the_holders_name_are_one_line_too() {
    let named =
        |column| format!("roles.own = {{ users = ['ann', 'bob'], grant = 'read', restrict = '{column}=$user.name$' }}");
    let [old, new] = ["owner", "author"].map(|column| format!("{}\n[keys]\nfile = 'keys.toml'", named(column)));
    let project = between(&old, &new);
    run(&project, "key create --user bob").ok();
    let summary = run(&project, "diff scopegate.toml next.toml --summary").out;
    let line = summary.lines().find(|line| line.contains("where owner=<own name> -> where author=<own name>"));
    assert!(
        line.is_some_and(|line| ["user ann", "user bob", " of bob"].iter().all(|who| line.contains(who))),
        "{summary}"
    );

    let project = between(&team("description = ''"), &team("confine = 'env=a'"));
    let summary = run(&project, "diff scopegate.toml next.toml --summary").out;
    assert_eq!(summary.matches("user ann").count(), 1, "{summary}");
}

#[test]
fn losses_lead_and_many_of_them_hide_no_gain() {
    let roles = |value: &str, extra: &str| {
        let role = |at| format!("roles.r{at} = {{ users = 'u{at}', grant = 'read', restrict = 'env=e{at}{value}' }}\n");
        format!("{}roles.new = {{ users = [{extra}], grant = 'read' }}", String::from_iter((0..15).map(role)))
    };
    let report = run(&between(&roles("|env=x", ""), &roles("", "'eve'")), "diff scopegate.toml next.toml").out;
    let summary = report.split("\n\n").next().unwrap();
    assert!(summary.starts_with("Losses\n") && summary.contains("\n  and 5 more\nGains\n  a: user eve:"), "{summary}");
    assert!(report.contains("user u14"), "{report}");
}

#[test]
fn callers_who_lose_other_routes_do_not_share_a_line() {
    let routes = "[apis.a]\nroutes = [{ match = 'GET /a', require = 'a' }, { match = 'GET /b', require = 'b' }]\n";
    let project = Project::new(&format!(
        "{routes}roles.a = {{ users = 'ann', grant = 'a' }}\nroles.b = {{ users = 'bob', grant = 'b' }}"
    ));
    project.write("next.toml", format!("{routes}candidate = 'other.toml'\nroles.a.grant = 'a'\nroles.b.grant = 'b'"));
    assert_eq!(
        run(&project, "diff scopegate.toml next.toml").out,
        "Losses\n  a: user ann: allowed -> denied, for GET /a\n  a: user bob: allowed -> denied, for GET /b\n"
    );
}
