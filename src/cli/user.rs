//! `user`: what is known of each person.

use std::io::{self, Write};

use jiff::Timestamp;

use super::{Failure, Global, Outcome, output};
use crate::admin::manage::ListedKey;
use crate::admin::manage::people::{HeldRole, People, Person, Summary};
use crate::admin::review::Visible;
use crate::source::trimmed;

#[derive(Debug, clap::Subcommand)]
pub(super) enum User {
    /// List everyone whom a role, a key, a sighting or a revocation names
    List {
        /// Only those with this in their name, or in that of a role that names them
        text: Option<String>,
    },
    /// Show a person's roles and why they hold them, their keys, last sighting and recent requests
    Show {
        /// The name that audit records show
        name: String,
    },
}

impl User {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let config = global.review()?;
        let people = People::load(&config, Visible::ALL)?;
        match self {
            Self::List { text } => list(people.list(trimmed(&text.unwrap_or_default())), global.json)?,
            Self::Show { name } => {
                let mut person = people.person(trimmed(&name));
                person.recent = people.recent_requests(&person.name, None);
                output::warn(person.recent.as_ref().map_or(&[], |recent| recent.error.as_slice()));
                if person.is_unknown() {
                    return Err(Failure::Failed(person.not_found()));
                }
                if global.json { output::json(&person)? } else { show(&person)? }
            }
        }
        Ok(true)
    }
}

fn list(all: Vec<Summary>, as_json: bool) -> io::Result<()> {
    if as_json {
        return output::json_list(all.into_iter());
    }
    let row = |one: Summary| {
        let (roles, keys) = (one.roles_as_text(), one.live_keys.unwrap_or(0).to_string());
        [one.name, one.state.as_str().into(), keys, time(one.last_seen), roles]
    };
    output::table(["NAME", "STATE", "LIVE KEYS", "LAST SEEN", "ROLES BY NAME"], all.into_iter().map(row))
}

fn show(person: &Person) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "{}: {}", output::plain(&person.name), person.state.as_str())?;
    let mut line = |label: &str, text: String| writeln!(out, "  {label:<8} {}", output::plain(&text));
    person.revocations.iter().try_for_each(|one| line("revoked", format!("as {} since {:.0}", one.name, one.at)))?;
    person.lifted.iter().try_for_each(|at| line("lifted", format!("{at:.0}; older credentials stay refused")))?;
    person.namesakes.iter().try_for_each(|name| line("not", format!("{name}, who is someone else")))?;
    person.roles.iter().try_for_each(|role| line("role", describe_role(role)))?;
    person.ended_roles.iter().try_for_each(|role| line("ended", describe_role(role)))?;
    person.keys.iter().flatten().try_for_each(|key| line("key", describe_key(key)))?;
    person.keys_made.iter().flatten().try_for_each(|key| line("made", describe_key(key)))?;
    for seen in person.sightings.iter().flatten() {
        line("seen", format!("{:.0} from {}", seen.at, seen.source))?;
        seen.attributes()
            .into_iter()
            .try_for_each(|(name, values)| line("", format!("{name}: {}", values.join(", "))))?;
    }
    let Some(recent) = &person.recent else { return line("requests", "not known: there is no audit file".into()) };
    for (label, rows) in [("refused", &recent.refused), ("allowed", &recent.allowed)] {
        for row in rows {
            let reason = if label == "refused" { format!(": {}", row.reason) } else { String::new() };
            line(label, format!("{:.0} {} {}{reason}", row.time, row.api, row.request))?;
        }
    }
    if recent.is_cut {
        line("", "older requests are left out; `scopegate audit search` has all".into())
    } else {
        Ok(())
    }
}

fn describe_role(role: &HeldRole) -> String {
    let until = role.until.map(|end| format!(", until {end:.0}")).unwrap_or_default();
    let seen = role.seen_from.iter().map(|source| format!("as last seen from {source}"));
    let through = Vec::from_iter(seen.chain(role.keys.iter().map(|id| format!("key {id}"))));
    let through = if through.is_empty() { String::new() } else { format!(" ({})", through.join(", ")) };
    format!("{} at {}: {}{until}{through}", role.role, role.api, role.reason)
}

fn describe_key(key: &ListedKey) -> String {
    let rights = Some(key.record.rights()).filter(|rights| !rights.is_empty());
    let end = key.record.expires.filter(|_| key.is_live()).map(|end| format!("expires {end:.0}"));
    let used = key.last_used.map(|at| format!("last used {at:.0}"));
    let facts = [Some(key.state().into()), rights, end, used].into_iter().flatten();
    format!("{} of {}: {}", key.record.id, key.record.user, Vec::from_iter(facts).join("; "))
}

fn time(time: Option<Timestamp>) -> String {
    time.map(|time| format!("{time:.0}")).unwrap_or_default()
}
