//! `key`: makes, lists, rotates, revokes and imports the gateway's API keys.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use super::output::{self, count, warn};
use super::{Failure, Global, Outcome};
use crate::admin::manage::{self, Author, KeySearch, ListedKey, MIN_KEY_LENGTH, RevocationOutcome, Rotation};
use crate::admin::review::pick_api;
use crate::config::Config;
use crate::engine::filter::Filter;
use crate::identity::store::{KeyRecord, KeyStore};
use crate::products;
use crate::source::{Files, Report, Source, trimmed};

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
        /// Only the keys of this user, in any case
        #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
        user: Option<String>,
        /// Only the keys that are older than this, such as `90d`, and were not used in that time
        #[arg(long, value_name = "TIME", value_parser = crate::config::duration)]
        unused: Option<Duration>,
    },
    /// Replace a key, and print the new one. It has the same rights, and takes over the keys that the old one made
    Rotate {
        /// The id that `key list` shows, or the key itself
        #[arg(allow_hyphen_values = true)]
        id: String,
        /// How long the old key goes on working, such as `1d` [default: none]
        #[arg(long, value_name = "TIME")]
        overlap: Option<String>,
        /// When the new key ends: a time from now, a date, a timestamp or `never` [default: after the old key's lifetime]
        #[arg(long, value_name = "WHEN")]
        expires: Option<String>,
    },
    /// Revoke a key, and the keys that were made with it. A running gateway refuses it within two seconds
    Revoke {
        /// The id that `key list` shows, or the key itself
        #[arg(allow_hyphen_values = true)]
        id: String,
        /// Leave the keys that were made with it
        #[arg(long)]
        keep_made: bool,
        /// The key is one of the upstream's own, and is given by its value
        #[arg(long)]
        upstream: bool,
    },
    /// Start afresh from a key file that is gone or cut off. Its lost keys stay lost, and every revocation is kept
    Reset,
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
    /// When the key ends: a time from now (`90d`), a date, a timestamp or `never` [default: never]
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
                eprintln!("made the key {} for {}; it is not shown again", record.id, output::plain(&record.user));
                let json = json!({ "key": key, "id": record.id, "user": record.user, "expires": record.expires });
                output::result(global.json, &json, &key)?
            }
            Self::List { all, user, unused } => {
                list(&global.even_if_broken()?, KeySearch::new(user.as_deref(), None, unused), all, global.json)?
            }
            Self::Rotate { id, overlap, expires } => {
                rotate(&global.review()?, &id, &Rotation { overlap, expires }, global.json)?
            }
            Self::Revoke { id, keep_made, upstream } => {
                revoke(&global.even_if_broken()?, &id, keep_made, upstream, global.json)?
            }
            Self::Reset => {
                print_store_summary("the key file", &manage::reset_key_file(&global.even_if_broken()?)?, global.json)?
            }
            Self::Import { file, format, rights } => {
                let (config, source) = (global.review()?, read_input(file)?);
                let records = match rights.user {
                    Some(_) => vec![parse_one_key(&config, trimmed(source.text()), rights)?],
                    None => parse_export(&config, &source, format.as_deref(), rights.api.as_deref())?,
                };
                import(&config, records, global.json)?
            }
        }
        Ok(true)
    }
}

pub(super) fn create(config: &Config, rights: manage::Rights) -> Result<(String, KeyRecord), Failure> {
    let (key, record, warnings) = manage::create_key(config, rights, Author::Operator)?;
    warn(&warnings);
    Ok((key, record))
}

/// The error leaves the id out, because people paste the secret key in its place.
pub(super) fn find(config: &Config, id: &str) -> Result<KeyRecord, Failure> {
    manage::find_key(config, trimmed(id)).ok_or_else(|| match manage::key_store(config) {
        Ok(_) => Failure::Failed("no key has this id; `scopegate key list` shows the ids".into()),
        Err(error) => error.into(),
    })
}

fn list(config: &Config, search: KeySearch, with_revoked: bool, as_json: bool) -> Result<(), Failure> {
    if config.keys_file.is_none() && config.cluster.is_none() {
        return Err(Failure::Failed("the config has no key file; add `[keys]` with `file = \"keys.toml\"`".into()));
    }
    let (keys, warnings) = search.run(config, None)?;
    let keys = keys.filter(|key| with_revoked || key.record.revoked.is_none());
    let row = |listed: ListedKey| {
        let (state, end, used, key) = (listed.state().into(), listed.end(), listed.last_use(), listed.record);
        let (rights, maker) = (key.rights(), key.maker());
        let api = key.api.unwrap_or_else(|| "any".into());
        [key.id, key.user, api, rights, state, end, used, maker, key.note.unwrap_or_default()]
    };
    if as_json {
        output::json_list(keys.map(|key| key.to_json()))?;
    } else {
        let header = ["ID", "USER", "API", "RIGHTS", "STATE", "EXPIRES", "LAST USED", "MADE BY", "NOTE"];
        output::table(header, keys.map(row))?;
    }
    warn(&warnings);
    Ok(())
}

fn rotate(config: &Config, id: &str, rotation: &Rotation, as_json: bool) -> Result<(), Failure> {
    let key = manage::random_key()?;
    let rotated = manage::rotate_key(config, trimmed(id), &key, rotation, Author::Operator)?;
    warn(&rotated.warnings);
    let (new, old) = (&rotated.record, &rotated.old);
    let expires = new.expires.map_or("never expires".into(), |expires| format!("expires at {expires:.0}"));
    let ends = if old.ends > Timestamp::now() { format!("ends at {:.0}", old.ends) } else { "has ended".into() };
    let passed = rotated.passed.iter().map(|key| format!("the key {} of {} passes to the new one", key.id, key.user));
    let made = format!("made the key {} for {}, which {expires}; it is not shown again", new.id, new.user);
    for line in [made, format!("the key {} {ends}", old.key)].into_iter().chain(passed) {
        eprintln!("{}", output::plain(&line));
    }
    Ok(output::result(as_json, &rotated.to_json(&key), &key)?)
}

fn revoke(config: &Config, id: &str, keep_made: bool, is_upstream_key: bool, as_json: bool) -> Result<(), Failure> {
    let revoke = if is_upstream_key { manage::revoke_upstream_key } else { manage::revoke_key };
    let (id, key, mut withdrawal) = revoke(config, trimmed(id), keep_made, Author::Operator)?;
    withdrawal.warnings.extend(manage::left_by_rotations(config, &id));
    let user = key.map(|key| key.user);
    let of = user.as_ref().map(|user| format!(" of {user}")).unwrap_or_default();
    let text = format!("the key {id}{of} is revoked; a running gateway refuses it within two seconds");
    let json = as_json.then(|| json!({ "id": id, "user": user, "revoked": true }));
    print_revocation(config, &withdrawal, &text, json)
}

/// Prints `json` if there is any and else `text`, each with the dependent keys that were revoked too.
pub(super) fn print_revocation(
    config: &Config,
    withdrawal: &RevocationOutcome,
    text: &str,
    json: Option<serde_json::Value>,
) -> Result<(), Failure> {
    warn(&withdrawal.warnings);
    // A revocation in the wrong store, as under a mistyped `prefix`, would otherwise look like any other.
    if let Some(store) = config.cluster.as_ref().filter(|store| store.is_followed() == Ok(false)) {
        warn(&[format!("no running gateway follows the store `{}`; check `[cluster]` if one should", store.name())]);
    }
    if let Some(mut json) = json {
        json.as_object_mut().map(|fields| fields.insert("also_revoked".into(), withdrawal.made_as_json()));
        return Ok(output::json(&json)?);
    }
    let made = withdrawal.made.iter();
    let made =
        made.map(|key| format!("the key {} of {} is revoked too: it was made by {}", key.id, key.user, key.maker()));
    Ok([text.into()].into_iter().chain(made).try_for_each(|line| writeln!(io::stdout(), "{}", output::plain(&line)))?)
}

pub(super) fn print_store_summary(place: &str, key_store: &KeyStore, as_json: bool) -> Result<(), Failure> {
    let (keys, revocations) = (key_store.keys.len(), key_store.active_revocations().count());
    let text = format!("{place} is ready, with {} and {}", count(keys, "key"), count(revocations, "revocation"));
    Ok(output::result(as_json, &json!({ "keys": keys, "revocations": revocations }), &text)?)
}

fn import(config: &Config, records: Vec<KeyRecord>, as_json: bool) -> Result<(), Failure> {
    let offered = records.len();
    let (records, refused) = manage::import_keys(config, records)?;
    let skipped = |key: &KeyRecord| {
        format!("the key {} of {} is skipped, because it, its user or its maker is or was revoked", key.id, key.user)
    };
    warn(&Vec::from_iter(refused.iter().map(skipped)));
    let known = offered - records.len() - refused.len();
    let text = format!("imported {}; {known} already known", count(records.len(), "key"));
    Ok(output::result(as_json, &records, &text)?)
}

fn read_input(file: Option<PathBuf>) -> Result<Arc<Source>, Failure> {
    if let Some(file) = file.filter(|file| file != Path::new("-")) {
        return Files::default().read(&file).map_err(|error| Failure::Failed(error.to_string()));
    }
    let mut bytes = Vec::new();
    io::stdin().take(64 << 20).read_to_end(&mut bytes)?;
    Ok(Source::new("standard input", crate::source::decode(&bytes)?))
}

fn parse_one_key(config: &Config, key: &str, rights: Rights) -> Result<KeyRecord, Failure> {
    if key.len() < MIN_KEY_LENGTH || !key.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Failure::Failed(format!(
            "with `--user`, the input is one key: {MIN_KEY_LENGTH} or more ASCII characters with no space"
        )));
    }
    let (record, warnings) = manage::Rights::from(rights).record(key, config)?;
    warn(&warnings);
    Ok(KeyRecord { created: None, ..record })
}

fn parse_export(
    config: &Config,
    source: &Arc<Source>,
    format: Option<&str>,
    api: Option<&str>,
) -> Result<Vec<KeyRecord>, Failure> {
    let reader = products::key_readers().find(|(name, _)| format.is_none_or(|format| format == *name));
    let known = || products::key_readers().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
    let (_, read) = reader.ok_or_else(|| Failure::Usage(format!("`--format` is one of {}", known())))?;
    let api = pick_api(config, api).map_err(Failure::Usage)?;
    let mut report = Report::default();
    let records = read(source, &mut report);
    if report.has_errors() {
        return Err(report.into());
    }
    output::diagnostics(&report, true, io::stderr())?;
    Ok(records.into_iter().map(|record| KeyRecord { api: Some(api.gate.name.clone()), ..record }).collect())
}

impl From<Rights> for manage::Rights {
    fn from(Rights { user, groups, roles, scopes, api, confine, expires, note }: Rights) -> Self {
        Self { user: user.unwrap_or_default(), groups, roles, scopes, api, confine, expires, note }
    }
}
