//! The command line. Exit status 0 is yes, 1 is no, and 2 is a wrong call.

mod answer;
mod check;
mod convert;
mod demo;
mod explain;
mod identity;
mod init;
mod key;
mod openapi;
mod output;
mod question;
mod role;
mod test;
mod who;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{Config, Purpose};
use crate::server::{Gateway, StartError};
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
    /// Run a gateway and a sample monitoring API, with requests to try
    Demo(demo::Demo),
    /// Write a commented config and make a first key
    Init(init::Init),
    /// Run the gateway
    Serve,
    /// Validate the config and everything that it names
    Check(check::Check),
    /// Manage API keys
    #[command(subcommand)]
    Key(key::Key),
    /// Say what the gateway would decide, and why
    Explain(explain::Explain),
    /// Run your own tests of the policy
    Test(test::Test),
    /// Review roles, and what a user may do
    #[command(subcommand)]
    Role(role::RoleCommand),
    /// Say who may make a request, and through which role
    Who(who::Who),
    /// Print the config with imported policies written out as native TOML
    Convert(convert::Convert),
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
    start_log(if matches!(command, Command::Demo(_)) { Level::WARN } else { Level::INFO });
    let outcome = match command {
        Command::Demo(demo) => demo.run(),
        Command::Init(init) => init.run(&global),
        Command::Serve => serve(&global),
        Command::Role(role) => role.run(&global),
        Command::Test(test) => test.run(&global),
        Command::Who(who) => who.run(&global),
        Command::Convert(convert) => convert.run(&global),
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

fn serve(global: &Global) -> Outcome {
    Gateway::start(&global.config)?.run()?;
    Ok(true)
}

/// Only this crate logs, whatever the level, so no library can print a header.
fn start_log(usual: Level) {
    let level = std::env::var("SCOPEGATE_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(usual);
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let _ = tracing_subscriber::registry().with(lines).with(Targets::new().with_target("scopegate", level)).try_init();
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

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Invalid(report) => Self::Invalid(report),
            StartError::Io(error) => Self::Io(error),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}
