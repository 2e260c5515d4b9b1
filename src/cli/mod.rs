//! The command line. Exit status 0 is yes, 1 is no, and 2 is a wrong call.

mod access;
mod audit;
mod candidate;
mod check;
mod cluster;
mod convert;
mod demo;
mod diff;
mod explain;
mod init;
mod key;
mod log;
mod manual;
mod openapi;
mod output;
mod records;
mod replay;
mod revoke;
mod role;
mod role_edit;
mod test;
mod token;
mod user;
mod who;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tracing::Level;

use crate::admin::console::CONSOLE;
use crate::admin::manage;
use crate::admin::review::pick_api;
use crate::config::{Api, Config, Purpose};
use crate::proxy::{Gateway, StartError};
use crate::source::{Files, Report};
use log::{Log, LogFormat};

/// An authorization gateway for monitoring APIs
#[derive(Debug, Parser)]
#[command(
    name = "scopegate",
    version,
    after_help = "Exit status: 0 is yes, 1 is no (denied, invalid, failed, different), 2 is a wrong call."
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
    Serve {
        /// How the log on standard error is written
        #[arg(long, value_enum, default_value = "text", env = "SCOPEGATE_LOG_FORMAT")]
        log_format: LogFormat,
    },
    /// Validate the config and everything that it names
    Check(check::Check),
    /// Manage API keys
    #[command(subcommand)]
    Key(key::Key),
    /// Show what is known of a person
    #[command(subcommand)]
    User(user::User),
    /// Revoke a token or a whole user
    #[command(subcommand)]
    Revoke(revoke::Revoke),
    /// Set up the store that replicas share
    #[command(subcommand)]
    Cluster(cluster::Cluster),
    /// Say what the gateway would decide, and why
    Explain(explain::Explain),
    /// Run your own tests of the policy
    Test(test::Test),
    /// Say who gains and who loses what between two configs
    Diff(diff::Diff),
    /// Judge recorded requests by this config, and show those that it decides differently
    Replay(replay::Replay),
    /// Show the live requests that an API's `candidate` would have decided differently
    Candidate(candidate::Candidate),
    /// Print the smallest roles that cover recorded use, and the grants that nobody used
    Suggest(replay::Suggest),
    /// Search the audit trail, and check its hash chain
    #[command(subcommand)]
    Audit(audit::Audit),
    /// Review and change roles
    #[command(subcommand)]
    Role(role::RoleCommand),
    /// Say who may make a request, or could at some time, and through which role
    Who(who::Who),
    /// Export all access as a table, for a periodic review
    Access(access::Access),
    /// Print the config with imported policies written out as native TOML
    Convert(convert::Convert),
    #[command(flatten)]
    Manual(manual::Manual),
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
    let Cli { global, command } = Cli::try_parse().unwrap_or_else(|error| token::without_token(error).exit());
    let (level, log_format) = match command {
        Command::Serve { log_format } => (Level::INFO, log_format),
        _ => (Level::WARN, LogFormat::Text),
    };
    let _log = Log::start(level, log_format);
    crate::identity::keep_keys_parsed();
    let outcome = match command {
        Command::Demo(demo) => demo.run(),
        Command::Init(init) => init.run(&global),
        Command::Serve { .. } => serve(&global),
        Command::User(user) => user.run(&global),
        Command::Revoke(revoke) => revoke.run(&global),
        Command::Cluster(cluster) => cluster.run(&global),
        Command::Diff(diff) => diff.run(&global),
        Command::Replay(replay) => replay.run(&global),
        Command::Candidate(candidate) => candidate.run(&global),
        Command::Suggest(suggest) => suggest.run(&global),
        Command::Audit(audit) => audit.run(&global),
        Command::Manual(manual) => manual.run(),
        Command::Role(role) => role.run(&global),
        Command::Test(test) => test.run(&global),
        Command::Who(who) => who.run(&global),
        Command::Access(access) => access.run(&global),
        Command::Convert(convert) => convert.run(&global),
        Command::Check(check) => check.run(&global),
        Command::Key(key) => key.run(&global),
        Command::Explain(explain) => explain.run(&global),
    };
    if let Err(failure) = &outcome {
        failure.print(log_format);
    }
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Err(Failure::Usage(_)) => ExitCode::from(2),
        _ => ExitCode::FAILURE,
    }
}

fn serve(global: &Global) -> Outcome {
    Gateway::start(&global.config, CONSOLE)?.run()?;
    Ok(true)
}

/// The API that `--api` names, if the flag was given.
fn named_api<'a>(config: &'a Config, name: Option<&str>) -> Result<Option<&'a Api>, Failure> {
    name.map(|name| pick_api(config, Some(name))).transpose().map_err(Failure::Usage)
}

impl Global {
    /// The config's routes and policy, for a command that serves nothing.
    fn review(&self) -> Result<Config, Failure> {
        Ok(Config::review(&self.config, Files::default())?)
    }

    /// The readable parts of the config. An unrelated error must not block a revocation, or reading the audit trail.
    fn even_if_broken(&self) -> Result<Config, Failure> {
        let loaded = Config::load(&self.config, Purpose::Salvage, &Default::default());
        let is_usable =
            |config: &Config| config.keys_file.is_some() || config.cluster.is_some() || config.audit.file.is_some();
        let is_broken = loaded.report.has_errors();
        let config = loaded.draft.filter(|config| is_usable(config) || !is_broken).ok_or(loaded.report)?;
        // The mistake may be in the name of `[cluster]`, and a revocation then misses the other replicas.
        if is_broken {
            eprintln!("warning: the config has errors, so only its readable parts are used; see `scopegate check`");
        }
        Ok(config)
    }
}

impl Failure {
    /// With `--log-format json`, the error that ends the process is JSON too, so that a log collector can parse it.
    fn print(&self, format: LogFormat) {
        let say = |message: String| match format {
            LogFormat::Text => eprintln!("error: {message}"),
            LogFormat::Json => tracing::error!("{message}"),
        };
        match self {
            Self::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
            Self::Io(error) => say(error.to_string()),
            Self::Usage(message) | Self::Failed(message) => say(output::plain(message)),
            Self::Invalid(report) => match format {
                LogFormat::Text => drop(output::diagnostics(report, false, io::stderr())),
                LogFormat::Json => report.errors().for_each(|error| say(error.to_string())),
            },
        }
    }
}

impl From<manage::Error> for Failure {
    fn from(error: manage::Error) -> Self {
        match error {
            manage::Error::BadRequest(message) => Self::Usage(message),
            manage::Error::Invalid(report) => Self::Invalid(report),
            other => Self::Failed(other.to_string()),
        }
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
