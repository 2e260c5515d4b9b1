//! The manual's examples are run, and its links are followed.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::{Project, data};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Page {
    path: PathBuf,
    /// Each fenced block's language and text.
    pub blocks: Vec<(String, String)>,
    /// All that is outside the blocks.
    prose: String,
}

#[test]
fn every_config_in_the_manual_is_valid() {
    let mut count = 0;
    for page in pages() {
        for (_, config) in page.blocks.iter().filter(|(language, _)| language == "toml") {
            assert_eq!(page.project(config).errors(), [""; 0], "{:?}:\n{config}", page.path);
            count += 1;
        }
    }
    assert!(count > 10);
}

#[test]
fn every_sample_is_valid() {
    for path in listing("config", "toml") {
        let project = Project::empty();
        // A sample with no API is a pack.
        if fs::read_to_string(&path).unwrap().contains("[apis.") {
            project.run(&["check", "--config", path.to_str().unwrap()]).ok();
        } else {
            project.write("scopegate.toml", format!("[apis.a]\npack = {path:?}")).run(&["check"]).ok();
        }
    }
}

#[test]
fn commands_print_what_the_manual_shows() {
    let mut count = 0;
    for page in pages() {
        let mut project = page.project("");
        for (language, text) in &page.blocks {
            if language == "toml" {
                project = page.project(text);
            } else if let Some(file) = language.strip_prefix("toml ") {
                project.write(file, text);
            }
            for (command, shown) in examples(text).filter(|_| language == "console") {
                let Some(args) = command.strip_prefix("scopegate ") else { continue };
                let run = project.run(&words(args));
                // An example that shows no output must succeed.
                let is_right = if shown.trim().is_empty() { run.code == 0 } else { fits(shown, &run.out) };
                assert!(is_right, "{:?}: `{command}` shows\n{shown}\nand prints\n{}{}", page.path, run.out, run.err);
                count += 1;
            }
        }
    }
    assert!(count > 2);
}

#[test]
fn the_sample_questions_are_answered() {
    let page = Page::read(Path::new(ROOT).join("docs/reference/commands.md"));
    let lines = page.blocks.iter().filter(|(language, _)| language == "json").flat_map(|(_, text)| text.lines());
    let questions: Vec<Value> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    let answers = Project::new(include_str!("../../config/alerta.toml")).ask(&questions);
    assert!(!answers.is_empty() && answers.iter().all(|answer| answer["decision"] == "allow"), "{answers:?}");
}

#[test]
fn links_lead_somewhere() {
    let (mut broken, mut count) = (Vec::new(), 0);
    for page in pages() {
        let outside_code: String = page.prose.split('`').step_by(2).collect();
        let links = outside_code.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            if !target.exists() || !(anchor.is_empty() || Page::read(target).anchors().any(|known| known == anchor)) {
                broken.push(format!("{}: {link}", page.path.display()));
            }
            count += 1;
        }
    }
    assert_eq!(broken, [""; 0]);
    assert!(count > 20);
}

#[test]
fn the_pages_include_subfolders_and_the_changelog() {
    let paths: Vec<_> = pages().map(|page| page.path).collect();
    for page in ["README.md", "CHANGELOG.md", "docs/concepts.md", "docs/reference/config.md"] {
        assert!(paths.contains(&Path::new(ROOT).join(page)), "{page}");
    }
}

#[test]
fn an_ellipsis_stands_for_anything_and_the_rest_must_be_there() {
    assert!(fits("a  b\n", "a b") && fits("a…c…", "abbc") && fits("…a", "aba"));
    assert!(!fits("a", "ab") && !fits("a…c", "abcd") && !fits("b…", "ab") && !fits("a…a", "a"));
}

impl Page {
    pub fn read(path: PathBuf) -> Self {
        let text = fs::read_to_string(&path).unwrap();
        let parts: Vec<_> = text.split("\n```").collect();
        let block = |part: &&str| part.split_once('\n').map(|(language, text)| (language.into(), text.into()));
        let blocks = parts.iter().skip(1).step_by(2).filter_map(block).collect();
        Self { path, blocks, prose: parts.into_iter().step_by(2).collect() }
    }

    /// A product's page, such as `alerta.md`, has that product's sample files beside its config.
    fn project(&self, config: &str) -> Project {
        let system = self.path.file_stem().unwrap().to_str().unwrap();
        let project = Project::new(config);
        if data(system).is_dir() { project.with_data(system) } else { project }
    }

    fn anchors(&self) -> impl Iterator<Item = String> {
        self.prose.lines().filter(|line| line.starts_with('#')).map(anchor)
    }
}

pub fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim().to_lowercase();
    title.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

/// The Markdown files at the top, and all below `docs/`.
pub fn pages() -> impl Iterator<Item = Page> {
    let (mut paths, mut folders) = (listing("", "md"), vec![Path::new(ROOT).join("docs")]);
    while let Some(folder) = folders.pop() {
        folders.extend(entries(&folder).filter(|path| path.is_dir()));
        paths.extend(entries(&folder).filter(|path| path.extension().is_some_and(|other| other == "md")));
    }
    paths.into_iter().map(Page::read)
}

fn listing(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = entries(&Path::new(ROOT).join(folder));
    let paths: Vec<_> = paths.filter(|path| path.extension().is_some_and(|other| other == extension)).collect();
    assert!(!paths.is_empty());
    paths
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// Each command after a `$ ` in a block, with the output that is shown for it.
pub fn examples(block: &str) -> impl Iterator<Item = (&str, &str)> {
    let all = block
        .split("\n$ ")
        .enumerate()
        .filter_map(|(at, text)| if at == 0 { text.strip_prefix("$ ") } else { Some(text) });
    all.map(|example| example.split_once('\n').unwrap_or((example, "")))
}

/// Splits at spaces, except between single quotes.
fn words(line: &str) -> Vec<&str> {
    let parts = line.split('\'').enumerate();
    parts.flat_map(|(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() }).collect()
}

pub fn fits(shown: &str, printed: &str) -> bool {
    fn from_here(shown: &str, printed: &str) -> bool {
        let Some((start, shown)) = shown.split_once('…') else { return shown == printed };
        let Some(rest) = printed.strip_prefix(start) else { return false };
        (0..=rest.len()).filter_map(|at| rest.get(at..)).any(|rest| from_here(shown, rest))
    }
    let fold = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    from_here(&fold(shown), &fold(printed))
}
