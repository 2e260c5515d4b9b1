//! The command line. Exit status 0 is yes, 1 is no, and 2 is a wrong call.

mod check;
mod explain;
mod key;
mod output;
mod question;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::config::{Config, Purpose};
use crate::source::Report;

/// An authorization gateway for monitoring APIs
#[derive(Debug, Parser)]
#[command(
    name = "scopegate",
    version,
    after_help = "Exit status: 0 is yes, 1 is no (denied, invalid, failed), 2 is a wrong call."
)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Args)]
struct Global {
    /// The config file
    #[arg(
        long,
        short,
        global = true,
        default_value = "scopegate.toml",
        env = "SCOPEGATE_CONFIG",
        value_name = "FILE",
        display_order = 900
    )]
    config: PathBuf,
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 901)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Validate the config and everything that it names
    Check(check::Check),
    /// Manage API keys
    #[command(subcommand)]
    Key(key::Key),
    /// Say what the gateway would decide, and why
    Explain(explain::Explain),
}

/// `Ok` carries the command's yes or no.
type Outcome = Result<bool, Failure>;

#[derive(Debug)]
enum Failure {
    Usage(String),
    Failed(String),
    Invalid(Report),
    Io(io::Error),
}

/// Runs the `scopegate` command with the arguments of this process.
pub fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let outcome = match command {
        Command::Check(check) => check.run(&global),
        Command::Key(key) => key.run(&global),
        Command::Explain(explain) => explain.run(&global),
    };
    match &outcome {
        Ok(_) => {}
        Err(Failure::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => {}
        Err(Failure::Io(error)) => eprintln!("error: {error}"),
        Err(Failure::Usage(message) | Failure::Failed(message)) => eprintln!("error: {}", output::plain(message)),
        Err(Failure::Invalid(report)) => drop(output::diagnostics(report, false, io::stderr())),
    }
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Err(Failure::Usage(_)) => ExitCode::from(2),
        _ => ExitCode::FAILURE,
    }
}

impl Global {
    /// The config's routes and policy, for a command that serves nothing.
    fn review(&self) -> Result<Config, Failure> {
        let mut loaded = Config::load(&self.config, Purpose::Review, &Default::default());
        loaded.valid().ok_or(loaded.report.into())
    }
}

impl From<Report> for Failure {
    fn from(report: Report) -> Self {
        Self::Invalid(report)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
