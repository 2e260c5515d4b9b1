//! `key`: makes, lists, revokes and imports the gateway's API keys.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::output::{self, count, warn};
use super::{Failure, Global, Outcome};
use crate::config::Config;
use crate::filter::Filter;
use crate::manage::{self, Author};
use crate::products;
use crate::review::pick_api;
use crate::source::{Files, Report, Source, trimmed};
use crate::store::{KeyHash, KeyRecord, Revocation, Revoked};

/// An imported key is stored under a fast hash too, so it must be too long to guess.
const MIN_KEY_LENGTH: usize = 16;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Key {
    /// Make a key and print it. It is shown only this once
    Create {
        #[command(flatten)]
        rights: Rights,
    },
    /// List the keys
    List {
        /// Include revoked keys
        #[arg(long)]
        all: bool,
    },
    /// Revoke a key. A running gateway refuses it within two seconds
    Revoke {
        /// The id that `key list` shows, or the key itself
        id: String,
    },
    /// Take over keys that exist: a product's export or, with `--user`, one key by itself
    Import {
        /// The file to read [default: standard input]
        file: Option<PathBuf>,
        /// The product whose export this is [default: alerta]
        #[arg(long, conflicts_with = "user")]
        format: Option<String>,
        #[command(flatten)]
        rights: Rights,
    },
}

#[derive(Debug, Default, clap::Args)]
pub(super) struct Rights {
    /// Whose key it is. Policy and audit records use this name
    #[arg(long)]
    user: Option<String>,
    /// A group of the key's user (repeatable)
    #[arg(long = "group", value_name = "GROUP", requires = "user")]
    groups: Vec<String>,
    /// A role that the key holds (repeatable)
    #[arg(long = "role", value_name = "ROLE", requires = "user")]
    roles: Vec<String>,
    /// A permission that the key has (repeatable). With scopes alone, the key can do nothing else
    #[arg(long = "scope", value_name = "SCOPE", requires = "user")]
    scopes: Vec<String>,
    /// The only API that takes the key
    #[arg(long)]
    api: Option<String>,
    /// A filter that limits the objects, such as `customer=Tenant A`; `*` is all
    #[arg(long, value_name = "FILTER", requires = "user")]
    confine: Option<Filter>,
    /// When the key ends: a time from now (`90d`), a date or a timestamp [default: never]
    #[arg(long, value_name = "WHEN", requires = "user")]
    expires: Option<String>,
    /// What the key is for
    #[arg(long, requires = "user")]
    note: Option<String>,
}

impl Key {
    pub(super) fn run(self, global: &Global) -> Outcome {
        match self {
            Self::Create { rights } => {
                let config = global.review()?;
                let (key, record) = create(&config, rights.into())?;
                note_if_unrecorded(&config);
                eprintln!("made the key {} for {}; it is not shown again", record.id, output::plain(&record.user));
                if global.json {
                    output::json(
                        &json!({ "key": key, "id": record.id, "user": record.user, "expires": record.expires }),
                    )?
                } else {
                    writeln!(io::stdout(), "{key}")?
                }
            }
            Self::List { all } => list(&global.even_if_broken()?, all, global.json)?,
            Self::Revoke { id } => revoke(&global.even_if_broken()?, &id, global.json)?,
            Self::Import { file, format, rights } => import(&global.review()?, file, format, rights, global.json)?,
        }
        Ok(true)
    }
}

pub(super) fn create(config: &Config, rights: manage::Rights) -> Result<(String, KeyRecord), Failure> {
    let (key, record, doubts) = manage::create_key(config, rights, Author::Operator)?;
    warn(&doubts);
    if manage::ledger(config).is_ok_and(|ledger| ledger.against_user(&record.user).next().is_some()) {
        warn(&["this key will never work, since its user is revoked; make one after `scopegate revoke lift`".into()]);
    }
    Ok((key, record))
}

pub(super) fn find(config: &Config, id: &str) -> Result<KeyRecord, Failure> {
    let id = trimmed(id);
    let is_it = |key: &KeyRecord| key.id == id || key.hash == KeyHash::of(id);
    // A key of the file can be revoked while the shared store is away.
    let in_file = || manage::file_ledger(config).ok()?.keys.into_iter().find(is_it);
    match manage::ledger(config) {
        Ok(all) => all.keys.into_iter().find(is_it).ok_or_else(no_such_key),
        Err(error) => in_file().ok_or(error.into()),
    }
}

/// The id is not repeated, because people paste the key itself.
fn no_such_key() -> Failure {
    Failure::Failed("no key has this id; `scopegate key list` shows the ids".into())
}

fn list(config: &Config, with_revoked: bool, as_json: bool) -> Result<(), Failure> {
    if config.keys_file.is_none() && config.cluster.is_none() {
        return Err(Failure::Failed("the config has no key file; add `[keys]` with `file = \"keys.toml\"`".into()));
    }
    let mut keys = manage::ledger(config)?.keys;
    keys.retain(|key| with_revoked || key.revoked.is_none());
    if as_json {
        return Ok(output::json(&keys)?);
    }
    let row = |key: KeyRecord| {
        let (rights, end) = (key.rights(), key.end());
        [key.id, key.user, key.api.unwrap_or_else(|| "any".into()), rights, end, key.note.unwrap_or_default()]
    };
    Ok(output::table(["ID", "USER", "API", "RIGHTS", "EXPIRES", "NOTE"], keys.into_iter().map(row))?)
}

fn revoke(config: &Config, id: &str, as_json: bool) -> Result<(), Failure> {
    let key = find(config, id)?;
    if key.revoked.is_none() || config.cluster.is_some() {
        manage::revoke(config, &[Revocation::new(Revoked::Key, &key.id)], Some(&key), Author::Operator)?;
    }
    note_if_unrecorded(config);
    note_if_unfollowed(config);
    match as_json {
        true => output::json(&json!({ "id": key.id, "user": key.user, "revoked": true }))?,
        false => writeln!(
            io::stdout(),
            "the key {} of {} is revoked; a running gateway refuses it within two seconds",
            key.id,
            output::plain(&key.user)
        )?,
    }
    Ok(())
}

fn import(
    config: &Config,
    file: Option<PathBuf>,
    format: Option<String>,
    rights: Rights,
    as_json: bool,
) -> Result<(), Failure> {
    let source = match file.filter(|file| file != Path::new("-")) {
        Some(file) => Files::default().read(&file).map_err(|error| Failure::Failed(error.to_string()))?,
        None => Source::new(
            "standard input",
            io::read_to_string(io::stdin().take(64 << 20))?.trim_start_matches('\u{feff}'),
        ),
    };
    let mut records = if rights.user.is_some() {
        let key = trimmed(source.text());
        if key.len() < MIN_KEY_LENGTH || !key.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Failure::Failed(format!(
                "with `--user`, the input is one key: {MIN_KEY_LENGTH} or more ASCII characters with no space"
            )));
        }
        let (record, doubts) = manage::Rights::from(rights).record(key, config)?;
        warn(&doubts);
        vec![record]
    } else {
        let reader = products::key_readers().find(|(name, _)| format.as_deref().is_none_or(|format| format == *name));
        let known = || products::key_readers().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
        let (_, read) = reader.ok_or_else(|| Failure::Usage(format!("`--format` is one of {}", known())))?;
        let api = pick_api(config, rights.api.as_deref()).map_err(Failure::Usage)?;
        let mut report = Report::default();
        let records = read(&source, &mut report);
        if report.has_errors() {
            return Err(report.into());
        }
        output::diagnostics(&report, true, io::stderr())?;
        records.into_iter().map(|record| KeyRecord { api: Some(api.gate.name.clone()), ..record }).collect()
    };
    let offered = records.len();
    records = manage::add_keys(config, records, Author::Operator)?;
    note_if_unrecorded(config);
    match as_json {
        true => output::json(&records)?,
        false => writeln!(
            io::stdout(),
            "imported {}; {} already known",
            count(records.len(), "key"),
            offered - records.len()
        )?,
    }
    Ok(())
}

pub(super) fn note_if_unrecorded(config: &Config) {
    if config.audit.file.is_none() {
        eprintln!("note: with no `[audit] file`, only a gateway that is running now records this, and not who did it");
    }
}

/// A revocation in the wrong store, as under a mistyped `prefix`, would otherwise look like any other.
pub(super) fn note_if_unfollowed(config: &Config) {
    if let Some(store) = config.cluster.as_ref().filter(|store| store.is_followed() == Ok(false)) {
        eprintln!("warning: no running gateway follows the store `{}`; check `[cluster]` if one should", store.name());
    }
}

impl From<Rights> for manage::Rights {
    fn from(Rights { user, groups, roles, scopes, api, confine, expires, note }: Rights) -> Self {
        Self { user: user.unwrap_or_default(), groups, roles, scopes, api, confine, expires, note }
    }
}
