//! `revoke`: revokes a token, a client certificate or a whole user.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::key::print_revocation;
use super::{Failure, Global, Outcome, output};
use crate::admin::manage::people::{Impact, Offboarding, lift_user, revoke_user};
use crate::admin::manage::{self, Author, expiry};
use crate::admin::review::Visible;
use crate::config::Config;
use crate::identity::store::{Revocation, Revoked};
use crate::identity::{KEY_PREFIX, certificate_id};
use crate::source::{Files, trimmed};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Revoke {
    /// Refuse every credential in this name, from any source, until that is lifted
    User {
        /// The name that audit records show, in any case
        name: String,
        /// Leave the keys that the user made for others
        #[arg(long)]
        keep_made: bool,
        /// Only say what would end
        #[arg(long)]
        dry_run: bool,
    },
    /// Refuse one token or client certificate
    Token {
        /// A token's `jti`, or the `extra.caller.token_id` of an audit record
        #[arg(required_unless_present = "certificate")]
        id: Option<String>,
        /// The PEM file of a client certificate
        #[arg(long, value_name = "FILE", conflicts_with = "id")]
        certificate: Option<PathBuf>,
        /// When it expires anyway, so that the revocation can be forgotten: `12h`, a date or a timestamp
        #[arg(long, value_name = "WHEN", value_parser = expiry)]
        until: Option<Timestamp>,
        /// Leave the keys that were made with it
        #[arg(long)]
        keep_made: bool,
    },
    /// Let a user in again. Credentials that were issued until now stay refused, and so do those with no time of issue
    Lift {
        /// The name that `revoke list` shows
        name: String,
        /// Only say what would come back
        #[arg(long)]
        dry_run: bool,
    },
    /// List the users and tokens that are revoked
    List,
}

impl Revoke {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let config = global.even_if_broken()?;
        let asked = |name, keep_made, is_dry_run| Offboarding { name, keep_made, is_dry_run, is_confirmed: true };
        let (impact, mut outcome, lines) = match self {
            Self::User { ref name, keep_made, dry_run } => {
                let (impact, outcome) =
                    revoke_user(&config, asked(name, keep_made, dry_run), Visible::ALL, Author::Operator)?;
                let lines = what_ends(&impact);
                (impact, outcome, lines)
            }
            Self::Lift { ref name, dry_run } => {
                let (impact, outcome) =
                    lift_user(&config, asked(name, false, dry_run), Visible::ALL, Author::Operator)?;
                let lines = what_comes_back(&impact);
                (impact, outcome, lines)
            }
            Self::Token { id, certificate, until, keep_made } => {
                let id = match certificate {
                    Some(path) => id_of_certificate(&path).map_err(Failure::Failed)?,
                    None => checked_id(&config, trimmed(&id.unwrap_or_default()))?,
                };
                let revocation = Revocation { until, keep_made, ..Revocation::new(Revoked::Token, &id) };
                return revoke_token(&config, revocation, global.json).map(|()| true);
            }
            Self::List => return list(&config, global.json).map(|()| true),
        };
        output::warn(&[impact.lockouts.as_slice(), &impact.warnings].concat());
        let (headline, details) = lines.split_first().map_or(("", &[][..]), |(first, rest)| (first, rest));
        // The impact has the warnings, and the lines name each key that ends.
        outcome.warnings.clear();
        outcome.made.retain(|_| global.json);
        let json = global.json.then(|| serde_json::json!(impact));
        print_revocation(&config, &outcome, headline, json)?;
        for line in details.iter().filter(|_| !global.json) {
            writeln!(io::stdout(), "{}", output::plain(line))?;
        }
        Ok(true)
    }
}

fn revoke_token(config: &Config, revocation: Revocation, as_json: bool) -> Result<(), Failure> {
    if revocation.name.is_empty() {
        return Err(Failure::Usage("the name is empty".into()));
    }
    let outcome = manage::revoke(config, std::slice::from_ref(&revocation), None, Author::Operator)?;
    let text = format!("the token {} is revoked", revocation.name);
    print_revocation(config, &outcome, &text, as_json.then(|| serde_json::json!(revocation)))
}

fn what_ends(impact: &Impact) -> Vec<String> {
    let state = match (impact.done, impact.was_revoked) {
        (true, _) => "is revoked",
        (false, true) => "is revoked already",
        (false, false) => "would be revoked",
    };
    let mut lines = vec![format!("the user {} {state}", impact.revocation.name)];
    lines.extend(impact.unknown_name().map(|text| format!("but {text}")));
    let mut add = |label: &str, text: String| lines.push(format!("  {label:<8} {text}"));
    others(impact, &mut add);
    impact.keys.iter().flatten().for_each(|key| add("key", format!("{} ends", key.id)));
    for key in impact.keys_made.iter().flatten() {
        add("key", format!("{} of {} ends with its maker", key.id, key.user));
    }
    for seen in impact.sightings.iter().flatten() {
        add("tokens", format!("of {} end, with their sessions and streams; last seen {:.0}", seen.source, seen.at));
    }
    for role in impact.roles_by_name() {
        add("role", format!("{} at {} stays assigned, with no effect until a lift", role.role, role.api));
    }
    lines
}

fn what_comes_back(impact: &Impact) -> Vec<String> {
    let state = if impact.done { "may use new credentials again" } else { "would be let in with new credentials" };
    let mut lines = vec![format!("the user {} {state}", impact.revocation.name)];
    let mut add = |label: &str, text: String| lines.push(format!("  {label:<8} {text}"));
    others(impact, &mut add);
    impact.still_revoked.iter().for_each(|name| add("revoked", format!("{name} stays revoked")));
    for role in impact.roles.iter().flatten() {
        let reason = if role.by_name { "by name".into() } else { format!("as last seen: {}", role.reason) };
        add("role", format!("{} at {} comes back, {reason}", role.role, role.api));
    }
    for key in impact.keys.iter().chain(&impact.keys_made).flatten() {
        add("key", format!("{} of {} stays revoked", key.id, key.user));
    }
    lines
}

/// The people whom the name covers besides the one that it spells, and those of that name whom it does not.
fn others(impact: &Impact, add: &mut impl FnMut(&str, String)) {
    let covered = impact.people.iter().filter(|name| **name != impact.revocation.name);
    covered.for_each(|name| add("covers", name.clone()));
    impact.namesakes.iter().for_each(|name| add("not", format!("{name}, who is someone else")));
}

/// Rejects a token, key or certificate in place of an id. It would revoke nothing, and put a secret in the audit trail.
fn checked_id(config: &Config, id: &str) -> Result<String, Failure> {
    let is_fingerprint = id.split(':').filter(|part| part.len() == 2).count() >= 15;
    let is_file = Path::new(id).is_file() || [".pem", ".crt", ".cer"].iter().any(|ending| id.ends_with(ending));
    let mistake = if id.contains("eyJ") && id.contains('.') {
        "this is a token; give its `jti`, or revoke its user if it has none"
    } else if id.starts_with(KEY_PREFIX) || manage::find_key(config, id).is_some() {
        "this is an API key; use `scopegate key revoke`"
    } else if is_fingerprint || is_file || id.starts_with("-----BEGIN") {
        "this is not a token's id; a certificate is revoked with `--certificate FILE`"
    } else {
        return Ok(id.into());
    };
    Err(Failure::Usage(mistake.into()))
}

fn id_of_certificate(path: &Path) -> Result<String, String> {
    let pem = Files::default().read_secret(path).map_err(|error| error.to_string())?;
    certificate_id(&pem).map_err(|cause| format!("`{}`: {cause}", path.display()))
}

fn list(config: &Config, as_json: bool) -> Result<(), Failure> {
    let key_store = manage::key_store(config)?;
    let all: Vec<_> = key_store.active_revocations().filter(|one| one.kind != Revoked::Key).collect();
    if as_json {
        return Ok(output::json(&all)?);
    }
    let time = |time: Option<Timestamp>| time.map(|time| format!("{time:.0}")).unwrap_or_default();
    let row = |one: &Revocation| [one.kind.as_str().into(), one.name.clone(), time(Some(one.at)), time(one.until)];
    Ok(output::table(["KIND", "NAME", "SINCE", "UNTIL"], all.into_iter().map(row))?)
}
