//! A scratch folder with a config, in which the binary is run.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub struct Project(TempDir);

/// A finished command.
#[derive(Debug)]
pub struct Run {
    pub code: i32,
    pub out: String,
    pub err: String,
}

/// A file or folder under `tests/data`.
pub fn data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

impl Project {
    pub fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn new(config: &str) -> Self {
        let project = Self::empty();
        project.write("scopegate.toml", config);
        project
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes by renaming, as a careful editor does.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(".new"), content).unwrap();
        fs::rename(self.path(".new"), self.path(name)).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Copies everything in a folder of `tests/data` into the project.
    pub fn with_data(self, folder: &str) -> Self {
        fn copy(from: &Path, to: &Path) {
            fs::create_dir_all(to).unwrap();
            for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
                match entry.path().is_dir() {
                    true => copy(&entry.path(), &to.join(entry.file_name())),
                    false => drop(fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
                }
            }
        }
        copy(&data(folder), self.0.path());
        self
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_scopegate"));
        command.args(args).current_dir(self.0.path()).env_remove("SCOPEGATE_CONFIG");
        command
    }

    pub fn run(&self, args: &[&str]) -> Run {
        self.run_with_input(args, "")
    }

    pub fn run_with_input(&self, args: &[&str], input: &str) -> Run {
        Run::of(self.command(args), input)
    }

    /// The answers of `explain --batch`.
    pub fn ask(&self, questions: &[Value]) -> Vec<Value> {
        let input: String = questions.iter().map(|question| format!("{question}\n")).collect();
        let run = self.run_with_input(&["explain", "--batch"], &input);
        let answers: Vec<Value> = run.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!(run.code, 0, "{} {:?}", run.err, answers.iter().find(|answer| answer["error"] == true));
        assert_eq!(answers.len(), questions.len());
        answers
    }

    pub fn allows(&self, question: Value) -> bool {
        self.ask(&[question])[0]["decision"] == "allow"
    }

    /// The errors of `check`, each as `file:line: message (help)`.
    pub fn errors(&self) -> Vec<String> {
        self.diagnostics("errors")
    }

    /// The warnings of `check`, in the same form.
    pub fn warnings(&self) -> Vec<String> {
        self.diagnostics("warnings")
    }

    /// Asserts that `check` fails with an error that holds every one of `parts`.
    #[track_caller]
    pub fn assert_error(&self, parts: &[&str]) {
        let errors = self.errors();
        assert!(
            errors.iter().any(|error| parts.iter().all(|part| error.contains(part))),
            "no error has {parts:?}: {errors:#?}"
        );
    }

    /// Asserts that the config loads, with a warning that holds every one of `parts`.
    #[track_caller]
    pub fn assert_warning(&self, parts: &[&str]) {
        assert_eq!(self.errors(), [""; 0]);
        let warnings = self.warnings();
        assert!(
            warnings.iter().any(|warning| parts.iter().all(|part| warning.contains(part))),
            "no warning has {parts:?}: {warnings:#?}"
        );
    }

    fn diagnostics(&self, kind: &str) -> Vec<String> {
        let report = self.run(&["check", "--json"]).json();
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let line =
            |d: &Value| format!("{}:{}: {} ({})", text(&d["file"]), d["line"], text(&d["message"]), text(&d["help"]));
        report[kind].as_array().unwrap().iter().map(line).collect()
    }
}

impl Run {
    pub fn of(mut command: Command, input: &str) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_owned());
        std::thread::spawn(move || stdin.write_all(input.as_bytes()));
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code().expect("ended by a signal"),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    /// Standard output, trimmed, of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self.out.trim().to_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}
