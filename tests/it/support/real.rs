//! Real products on loopback, which end with the test. `tests/real/install-NAME.sh` installs each.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Process, Project, Run, eventually};

/// A product that is one process in the foreground.
pub struct Server {
    _process: Process,
    _folder: Project,
}

/// A product of several processes, run by `tests/real/start-NAME.sh start DIR …` and `… stop DIR`.
pub struct Stack {
    script: PathBuf,
    pub folder: Project,
}

/// The folder into which the products are installed. `tests/real/common.sh` finds it in the same way.
pub fn tools() -> PathBuf {
    let set = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let cache = || set("XDG_CACHE_HOME").unwrap_or_else(|| set("HOME").unwrap().join(".cache"));
    set("SCOPEGATE_TOOLS").unwrap_or_else(|| cache().join("scopegate-tests"))
}

/// The installed program `PRODUCT/bin/NAME`, with no environment that could point it elsewhere.
#[track_caller]
pub fn program(product: &str, name: &str) -> Command {
    let path = tools().join(product).join("bin").join(name);
    assert!(path.exists(), "{} is missing: run tests/real/install-{product}.sh", path.display());
    let mut command = Command::new(path);
    command.env_clear().env("PATH", env::var_os("PATH").unwrap()).env("LANG", "C.UTF-8");
    command
}

/// A port for a product that cannot pick its own. It lies below those that the system hands out, so no connection
/// takes it while the product starts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || 20_000 + (std::process::id() * 100 + NEXT.fetch_add(1, Ordering::Relaxed)) % 12_000;
    let mut ports = (0..12_000).map(|_| u16::try_from(next()).unwrap());
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// Waits until a port takes connections. `check` runs before each try, and panics if waiting is of no use.
#[track_caller]
pub fn wait_for_port(port: u16, mut check: impl FnMut()) {
    eventually(&format!("port {port} answers"), || {
        check();
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
}

impl Server {
    /// Runs the command in `folder`, with its output in `server.log`, and returns once `port` answers.
    #[track_caller]
    pub fn start(mut command: Command, folder: Project, port: u16) -> Self {
        let log = File::create(folder.path("server.log")).unwrap();
        command.current_dir(folder.path("")).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut process = Process(command.spawn().unwrap());
        wait_for_port(port, || {
            assert!(process.0.try_wait().unwrap().is_none(), "the server ended: {}", folder.read("server.log"));
        });
        Self { _process: process, _folder: folder }
    }
}

impl Stack {
    /// The script runs in `folder`, and must return once the product answers.
    #[track_caller]
    pub fn start(product: &str, folder: Project, args: &[impl AsRef<OsStr>]) -> Self {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/real/start-{product}.sh"));
        let stack = Self { script, folder };
        let mut command = stack.command("start");
        command.args(args);
        Run::of(command, "").ok();
        stack
    }

    /// One of the shell assignments that the script leaves in `DIR/env`.
    #[track_caller]
    pub fn value(&self, name: &str) -> String {
        let text = self.folder.read("env");
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
        value.unwrap().trim_matches('\'').into()
    }

    fn command(&self, verb: &str) -> Command {
        let mut command = Command::new(&self.script);
        command.arg(verb).arg(self.folder.path("")).current_dir(self.folder.path(""));
        command.env("SCOPEGATE_TOOLS", std::path::absolute(tools()).unwrap());
        command
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        let _ = self.command("stop").status();
    }
}
