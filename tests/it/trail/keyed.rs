//! A chain that is keyed with a secret.

use super::*;

const NEW_SECRET: &str = "the second secret, of more than 32 bytes";

fn edit_config(project: &Project, from: &str, to: &str) {
    assert!(project.read("scopegate.toml").contains(from));
    project.write("scopegate.toml", project.read("scopegate.toml").replace(from, to));
}

#[test]
fn a_keyed_trail_that_was_rewritten_unkeyed_fails_in_whole_or_in_part() {
    let project = finish(keyed_lab(), 2);
    let original = lines(&project, FILE);
    let genuine_head = intact(&project, "")["chains"][0]["head"]["hash"].as_str().unwrap().to_owned();
    for from in [0, 2, 3] {
        let mut lines = original.clone();
        lines[3] = lines[3].replace("jdoe", "mole");
        relink(&mut lines, from);
        project.write(FILE, lines.concat());
        let expected = format!("unkeyed {0} audit.jsonl:{0}", from + 1);
        for flags in ["", FILE, "--collected", &format!("--unkeyed-until {genuine_head}")] {
            assert_eq!(fault(&project, flags), expected, "{flags}");
        }
    }
}

#[test]
fn a_slip_in_the_config_does_not_turn_the_secret_off() {
    let project = finish(keyed_lab(), 1);
    let (config, mut lines) = (project.read("scopegate.toml"), lines(&project, FILE));
    intact(project.write("scopegate.toml", config.replace("upstream =", "upstraem =")), "");
    relink(&mut lines, 0);
    project.write(FILE, lines.concat());
    let secret = format!("'{SECRET}'");
    for (from, to) in [
        ("secret =", "secert ="),
        ("secret =", "secret"),
        ("[audit]", "[audti]"),
        (&secret, "{ env = 'NOT_SET' }"),
        (&secret, "{ file = 'missing' }"),
        (&secret, "[]"),
        (&secret, "''"),
    ] {
        let refused = run(project.write("scopegate.toml", config.replace(from, to)), "audit verify audit.jsonl");
        assert!(refused.code == 1 && refused.out.is_empty(), "{to}: {refused:?}");
    }
    assert_eq!(run(&project, "audit verify audit.jsonl --config other.toml").code, 1);
}

#[test]
fn checking_takes_the_right_secret() {
    let project = finish(keyed_lab(), 1);
    assert_eq!(intact(&project, "")["chains"][0]["keyed"], true);
    edit_config(&project, SECRET, NEW_SECRET);
    assert_eq!(fault(&project, ""), "changed 1 audit.jsonl:1");
    fs::remove_file(project.path("scopegate.toml")).unwrap();
    assert_eq!(fault(&project, FILE), "unchecked 1 audit.jsonl:1");
}

#[test]
fn a_new_secret_takes_over_the_chain_while_the_old_one_is_listed() {
    let lab = keyed_lab();
    change(&lab, 1);
    lab.edit(&format!("'{SECRET}'"), &format!("['{NEW_SECRET}', '{SECRET}']"));
    let project = finish(lab, 1);
    assert_eq!(only_chain(&project), (1, 5));
    edit_config(&project, &format!("'{NEW_SECRET}', "), "");
    assert!(["changed 2 audit.jsonl:2", "changed 3 audit.jsonl:3"].contains(&fault(&project, "").as_str()));
}

#[test]
fn a_secret_that_comes_later_starts_a_chain_and_the_old_head_vouches_for_the_rest() {
    let mut lab = lab("");
    change(&lab, 1);
    stop(&mut lab);
    let head = intact(&lab.project, "")["chains"][0]["head"].clone();
    edit_config(&lab.project, "[audit]", &format!("[audit]\nsecret = '{SECRET}'"));
    let project = finish(start_again(lab), 1);
    assert_eq!(events(&records(&project))[2], "audit-chain-started");
    assert_eq!(fault(&project, ""), "unkeyed 1 audit.jsonl:1");

    let vouching = format!("--unkeyed-until {}", head["hash"].as_str().unwrap());
    assert_eq!(intact(&project, &vouching)["chains"][1]["after"], head);
    let mut lines = lines(&project, FILE);
    lines[0] = lines[0].replace("jdoe", "mole");
    relink(&mut lines[..2], 0);
    assert_eq!(fault(project.write(FILE, lines.concat()), &vouching), "changed 2 audit.jsonl:2");
}

#[test]
fn the_gateway_signs_nothing_onto_a_rewritten_trail() {
    let mut lab = keyed_lab();
    change(&lab, 2);
    stop(&mut lab);
    let mut lines = lines(&lab.project, FILE);
    relink(&mut lines, 0);
    lab.project.write(FILE, lines.concat());
    fs::remove_file(lab.project.path("audit.history/head.json")).unwrap();
    let project = finish(start_again(lab), 1);
    let notice = &records(&project)[4];
    assert_eq!((notice["event"].as_str(), number(notice)), (Some("audit-chain-started"), 1));
    assert_eq!(fault(&project, ""), "unkeyed 1 audit.jsonl:1");
}

#[test]
fn a_command_without_the_secret_changes_nothing() {
    let project = Project::new(&Lab::config("http://127.0.0.1:1", Lab::ROUTES));
    edit_config(&project, "[audit]", "[audit]\nsecret = { env = 'NOT_SET' }");
    let refused = run(&project, "key create --user u --scope read");
    assert!(refused.code == 1 && refused.err.contains("`secret` of `[audit]`"), "{refused:?}");
    assert_eq!(project.read("keys.toml") + &project.read(FILE), "");
}
