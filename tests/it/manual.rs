//! Shell completions and manual pages.

use std::process::Command;

use crate::support::{Project, Run};

/// The commands that `--help` lists.
fn commands(project: &Project) -> Vec<String> {
    let help = project.run(&["--help"]).ok();
    let lines = help.split_once("Commands:\n").unwrap().1.split_once("\n\n").unwrap().0.lines();
    let names: Vec<_> = lines.map(|line| line.split_whitespace().next().unwrap().to_owned()).collect();
    assert!(names.len() > 10);
    names.into_iter().filter(|name| name != "help").collect()
}

#[test]
fn bash_completes_commands_and_flags() {
    let project = Project::empty();
    project.write("completions", project.run(&["completions", "bash"]).ok());
    let complete = |words: &[&str]| {
        let script = r#". ./completions; COMP_WORDS=(scopegate "$@"); COMP_CWORD=$#
            _scopegate scopegate "${COMP_WORDS[$#]}" "${COMP_WORDS[$# - 1]}"; echo "${COMPREPLY[*]}""#;
        let mut bash = Command::new("bash");
        bash.args(["-c", script, "bash"]).args(words).current_dir(project.path(""));
        Run::of(bash, "").ok()
    };
    assert_eq!(complete(&["expl"]), "explain");
    assert_eq!(complete(&["key", "create", "--exp"]), "--expires");
    assert_eq!(complete(&["serve", "--log-format", ""]), "text json");
}

#[test]
fn every_shell_is_told_of_every_command() {
    let project = Project::empty();
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = project.run(&["completions", shell]).ok();
        assert!(commands(&project).iter().all(|name| script.contains(name)), "{shell}");
    }
    assert_eq!(project.run(&["completions", "csh"]).code, 2);
}

#[test]
fn every_command_has_a_manual_page() {
    let project = Project::empty();
    project.run(&["man", "--out", "man/man1"]).ok();
    let first = project.run(&["man"]).ok();
    assert!(first.contains(".TH scopegate 1") && first.contains("Exit status"));
    for name in commands(&project) {
        assert!(first.contains(&format!("scopegate\\-{name}(1)")), "{name}");
        assert!(project.read(&format!("man/man1/scopegate-{name}.1")).contains(".SH SYNOPSIS"), "{name}");
    }
    assert!(project.read("man/man1/scopegate-key-create.1").contains("expires"));

    let run = project.write("file", "").run(&["man", "--out", "file/below"]);
    assert!(run.code == 1 && run.err.contains("cannot write into `file/below`"), "{run:?}");
}
