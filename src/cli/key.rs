//! `key`: makes, lists, revokes and imports the gateway's API keys.

use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::json;

use super::output::{self, count};
use super::question::pick_api;
use super::{Failure, Global, Outcome};
use crate::audit::{Record, Resource, Trail, User};
use crate::caller::{Caller, KEYS};
use crate::config::{Config, Purpose, duration};
use crate::filter::Filter;
use crate::identity::new_key;
use crate::products;
use crate::source::{Files, Report, Source, closest};
use crate::store::{KeyEdit, KeyHash, KeyRecord, read_keys};
use crate::upstream::Client;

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
    pub(super) user: Option<String>,
    /// A group of the key's user (repeatable)
    #[arg(long = "group", value_name = "GROUP", requires = "user")]
    pub(super) groups: Vec<String>,
    /// A role that the key holds (repeatable)
    #[arg(long = "role", value_name = "ROLE", requires = "user")]
    pub(super) roles: Vec<String>,
    /// A permission that the key has (repeatable). With scopes alone, the key can do nothing else
    #[arg(long = "scope", value_name = "SCOPE", requires = "user")]
    pub(super) scopes: Vec<String>,
    /// The only API that takes the key
    #[arg(long)]
    pub(super) api: Option<String>,
    /// A filter that limits the objects, such as `customer=Tenant A`; `*` is all
    #[arg(long, value_name = "FILTER", requires = "user")]
    pub(super) confine: Option<Filter>,
    /// When the key ends: a time from now (`90d`), a date or a timestamp [default: never]
    #[arg(long, value_name = "WHEN", value_parser = expiry, requires = "user")]
    pub(super) expires: Option<Timestamp>,
    /// What the key is for
    #[arg(long, requires = "user")]
    pub(super) note: Option<String>,
}

impl Key {
    pub(super) fn run(self, global: &Global) -> Outcome {
        match self {
            Self::Create { rights } => {
                let config = global.review()?;
                let (key, record) = create(&config, rights)?;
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
            Self::List { all } => list(&even_if_broken(global)?, all, global.json)?,
            Self::Revoke { id } => revoke(&even_if_broken(global)?, &id, global.json)?,
            Self::Import { file, format, rights } => import(&global.review()?, file, format, rights, global.json)?,
        }
        Ok(true)
    }
}

pub(super) fn create(config: &Config, rights: Rights) -> Result<(String, KeyRecord), Failure> {
    let key = new_key().map_err(|cause| Failure::Failed(cause.into()))?;
    let record = rights.record(&key, config)?;
    add(config, vec![record.clone()])?;
    Ok((key, record))
}

pub(super) fn all(config: &Config) -> Result<Vec<KeyRecord>, Failure> {
    let mut report = Report::default();
    let keys =
        config.keys_file.as_ref().map(|path| read_keys(path, &mut Files::default(), &mut report)).unwrap_or_default();
    if report.has_errors() { Err(report.into()) } else { Ok(keys) }
}

pub(super) fn find(config: &Config, id: &str) -> Result<KeyRecord, Failure> {
    all(config)?.into_iter().find(|key| key.id == id).ok_or_else(no_such_key)
}

/// The id is not repeated, because people paste the key itself.
fn no_such_key() -> Failure {
    Failure::Failed("no key has this id; `scopegate key list` shows the ids".into())
}

/// A mistake elsewhere in the config must not stand in the way of revoking a key.
fn even_if_broken(global: &Global) -> Result<Config, Failure> {
    let loaded = Config::load(&global.config, Purpose::Salvage, &Default::default());
    loaded.draft.filter(|config| config.keys_file.is_some() || !loaded.report.has_errors()).ok_or(loaded.report.into())
}

fn list(config: &Config, with_revoked: bool, as_json: bool) -> Result<(), Failure> {
    keys_file(config)?;
    let keys: Vec<_> = all(config)?.into_iter().filter(|key| with_revoked || key.revoked.is_none()).collect();
    if as_json {
        return Ok(output::json(&keys)?);
    }
    let row = |key: KeyRecord| {
        let lists = [("group", &key.groups), ("role", &key.roles), ("scope", &key.scopes)];
        let rights = lists.iter().flat_map(|(kind, names)| names.iter().map(move |name| format!("{kind} {name}")));
        let rights: Vec<_> = rights.chain(key.confine.iter().map(|filter| format!("confine {filter}"))).collect();
        let state = match (key.revoked, key.expires) {
            (Some(revoked), _) => format!("revoked {revoked:.0}"),
            (None, Some(expires)) if expires <= Timestamp::now() => format!("expired {expires:.0}"),
            (None, expires) => expires.map_or("never".into(), |expires| format!("{expires:.0}")),
        };
        [
            key.id,
            key.user,
            key.api.unwrap_or_else(|| "any".into()),
            rights.join(", "),
            state,
            key.note.unwrap_or_default(),
        ]
    };
    Ok(output::table(["ID", "USER", "API", "RIGHTS", "EXPIRES", "NOTE"], keys.into_iter().map(row))?)
}

fn revoke(config: &Config, id: &str, as_json: bool) -> Result<(), Failure> {
    let mut edit = open(config)?;
    let key =
        edit.keys().iter().find(|key| key.id == id || key.hash == KeyHash::of(id)).cloned().ok_or_else(no_such_key)?;
    if key.revoked.is_none() {
        edit.revoke(&key.id);
        save(edit, config)?;
        // Unlike a new key, a revocation takes effect even if it cannot be recorded.
        audit(config, "apikey-deleted", std::slice::from_ref(&key))
            .map_err(|error| Failure::Failed(format!("the key is revoked, but that is not recorded: {error}")))?;
    }
    note_if_unrecorded(config);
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
        let key = source.text().trim();
        if key.len() < MIN_KEY_LENGTH || !key.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Failure::Failed(format!(
                "with `--user`, the input is one key: {MIN_KEY_LENGTH} or more ASCII characters with no space"
            )));
        }
        vec![rights.record(key, config)?]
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
    records = add(config, records)?;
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

/// Returns the keys that were new. One that is known stays as it is, so a revoked key never comes back.
fn add(config: &Config, mut records: Vec<KeyRecord>) -> Result<Vec<KeyRecord>, Failure> {
    let mut edit = open(config)?;
    let mut known: foldhash::HashSet<_> = edit.keys().iter().map(|key| key.hash).collect();
    records.retain(|record| known.insert(record.hash));
    records.iter().for_each(|record| edit.add(record));
    audit(config, "apikey-created", &records)
        .map_err(|error| Failure::Failed(format!("no key was made, because it cannot be recorded: {error}")))?;
    save(edit, config)?;
    Ok(records)
}

fn keys_file(config: &Config) -> Result<&Path, Failure> {
    config
        .keys_file
        .as_deref()
        .ok_or_else(|| Failure::Failed("the config has no key file; add `[keys]` with `file = \"keys.toml\"`".into()))
}

fn open(config: &Config) -> Result<KeyEdit, Failure> {
    let mut report = Report::default();
    KeyEdit::open(keys_file(config)?, &mut report).ok_or(report.into())
}

fn save(edit: KeyEdit, config: &Config) -> Result<(), Failure> {
    let path = keys_file(config)?.display();
    edit.save().map_err(|error| Failure::Failed(format!("cannot write `{path}`: {error}")))
}

fn note_if_unrecorded(config: &Config) {
    if config.audit.file.is_none() {
        eprintln!("note: with no `[audit] file`, only a gateway that is running now records this");
    }
}

/// Where the trail is a gateway's standard output, that gateway writes these records when it sees the change.
fn audit(config: &Config, event: &str, keys: &[KeyRecord]) -> io::Result<()> {
    if config.audit.file.is_none() {
        return Ok(());
    }
    let trail = Trail::open(&config.audit)?;
    let operator = ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    let operator = operator.or_else(|| Some(format!("uid {}", std::fs::metadata("/proc/self").ok()?.uid())));
    for key in keys {
        trail.record(&Record {
            user: User { id: operator.as_deref(), ..User::default() },
            resource: Resource { id: Some(&key.id), kind: Some("apikey") },
            ..Record::administrative(event, "from the command line", json!({ "key": key, "policy": config.version }))
        })?;
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    if let Err(cause) = runtime.block_on(trail.collector().deliver(&Client::default())) {
        eprintln!("warning: the audit record is in the file, but was not POSTed: {cause}");
    }
    Ok(())
}

impl Rights {
    fn record(self, key: &str, config: &Config) -> Result<KeyRecord, Failure> {
        let user = self
            .user
            .filter(|user| !user.trim().is_empty())
            .ok_or_else(|| Failure::Usage("a key needs `--user`".into()))?;
        // An unset shell variable must not turn a key with one scope into one with all of its user's roles.
        if self.scopes.iter().chain(&self.roles).chain(&self.groups).any(|name| name.trim().is_empty()) {
            return Err(Failure::Usage("`--scope`, `--role` and `--group` cannot be empty".into()));
        }
        // A key with rights always names its API, so that it gains nothing when the config grows another.
        let names_api = self.api.is_some() || self.roles.len() + self.scopes.len() > 0;
        let api = names_api
            .then(|| pick_api(config, self.api.as_deref()))
            .transpose()
            .map_err(|cause| Failure::Usage(format!("`--api`: {cause}")))?;
        let scopes = self.scopes.iter().flat_map(|scopes| scopes.split_whitespace()).map(String::from).collect();
        let Self { groups, roles, confine, note, expires, .. } = self;
        let record = KeyRecord {
            groups,
            roles,
            scopes,
            api: api.map(|api| api.gate.name.clone()),
            confine,
            note,
            expires,
            ..KeyRecord::new(key, user)
        };

        let caller = Caller::from(record.clone());
        record
            .confine
            .iter()
            .filter_map(Filter::doubt)
            .for_each(|doubt| eprintln!("warning: {}", output::plain(&doubt)));
        if api.is_none()
            && config.apis.iter().all(|api| api.gate.policy.standing(Some(&caller)).roles().next().is_none())
        {
            eprintln!(
                "warning: no role names this key's user or groups, so it can do nothing yet; see `--role` and `--scope`"
            );
        }
        for api in config.apis.iter().filter(|other| api.is_none_or(|api| api.gate.name == other.gate.name)) {
            let (policy, name) = (&api.gate.policy, &api.gate.name);
            let warn = |what: &str, wrong: &str, meant: Option<&str>| {
                let hint = meant.map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
                eprintln!(
                    "warning: the API `{name}` has no {what} `{}`, so it gives nothing{hint}",
                    output::plain(wrong)
                );
            };
            for role in record.roles.iter().filter(|role| policy.role(role).is_none_or(|role| role.assigned_only)) {
                let listable = policy.definition().roles.iter().filter(|role| !role.assigned_only);
                warn("role for keys named", role, closest(role, listable.map(|role| role.name.as_str())));
            }
            for scope in record.scopes.iter().filter(|scope| policy.known().all(|known| known != *scope)) {
                warn("permission", scope, closest(scope, policy.known()));
            }
            if api.sources.find(KEYS).is_none() {
                if record.api.is_some() {
                    eprintln!("warning: the API `{name}` does not accept `keys`");
                }
            } else if policy.standing(Some(&caller)).confinement().is_err() {
                eprintln!(
                    "warning: the API `{name}` denies callers who are not confined; give the key `--confine FILTER`, or `--confine '*'` for all"
                );
            }
        }
        Ok(record)
    }
}

fn expiry(text: &str) -> Result<Timestamp, String> {
    let at_midnight = || format!("{text}T00:00:00Z").parse().ok();
    let from_now = || Timestamp::now().checked_add(duration(text).ok()?).ok()?.round(jiff::Unit::Millisecond).ok();
    let when = text.parse().ok().or_else(at_midnight).or_else(from_now);
    when.filter(|when| *when > Timestamp::now())
        .ok_or_else(|| "write a time in the future, such as `90d`, `12h` or `2030-01-31`".into())
}
