//! Changes to roles and keys, for the commands and the console alike. Each is checked, then recorded with its author,
//! then written.

mod access_export;
mod activity;
mod document;
mod escalation;
mod holders;
mod keys;
mod listed_key;
mod lockout;
pub(crate) mod people;
mod revocations;
mod roles;
mod rotation;
mod typos;

use std::io;

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

pub(crate) use access_export::record_access_export;
pub(crate) use activity::{Activity, Sighting, activity};
pub(crate) use escalation::Grantor;
pub(crate) use holders::Holders;
pub(crate) use keys::{
    Rights, create_key, create_key_as, expiry, file_key_store, import_keys, key_store, random_key, reset_key_file,
};
pub(crate) use listed_key::{KeySearch, ListedKey};
pub(crate) use revocations::{
    MIN_KEY_LENGTH, RevocationOutcome, find_key, init_cluster, revoke, revoke_key, revoke_upstream_key,
};
pub(crate) use roles::{Edit, Edited, RoleView, edit_role};
pub(crate) use rotation::{Rotated, Rotation, left_by_rotations, rotate_key};

use crate::admin::review::Visible;
use crate::audit::{Record, Request, Resource, Trail, User};
use crate::config::Config;
use crate::source::{Report, closest};

/// Who makes a change.
#[derive(Clone, Copy)]
pub(crate) enum Author<'a> {
    /// Whoever can write the files holds everything already.
    Operator,
    /// A caller of the console, who can hand out no more than they hold.
    Console { caller: &'a Grantor, trail: &'a Trail, request_id: &'a str, address: &'a str },
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The request is invalid.
    #[error("{0}")]
    BadRequest(String),
    #[error("{0}")]
    Missing(String),
    /// The change would give more than its author has.
    #[error("{0}")]
    Escalation(String),
    /// The role or the file cannot be changed from here.
    #[error("{0}")]
    Locked(String),
    #[error("someone else has changed the role since you read it; read it again")]
    Outdated,
    /// The config or the key file is, or would be, invalid.
    #[error("{}", .0.errors().map(ToString::to_string).collect::<Vec<_>>().join("\n"))]
    Invalid(Report),
    #[error("{0}")]
    Failed(String),
}

/// One record of a change: its event, the type and id of what is changed, and more for `extra`.
type Change<'a> = (&'a str, &'a str, &'a str, Value);

const REVOCATIONS: [&str; 4] = ["apikey-deleted", "token-revoked", "user-revoked", "user-restored"];

impl Author<'_> {
    fn may_read_keys(&self, config: &Config) -> bool {
        match self {
            Self::Console { caller, .. } => config.allows_in_console(Some(&caller.caller), Visible::KEYS, None),
            Self::Operator => true,
        }
    }

    /// Writes an audit record for each change. A command prints the record instead if the gateway logs to standard
    /// output, which it cannot reach, or if the trail cannot be written.
    fn record<'c>(&self, config: &Config, changes: impl IntoIterator<Item = Change<'c>>) -> io::Result<()> {
        let (own, name);
        let (trail, message, request_id, address, source) = match *self {
            Self::Console { caller: Grantor { caller, .. }, trail, request_id, address } => {
                let user = config.admin.as_ref().and_then(|api| api.gate.policy.principal(Some(caller)).user());
                name = user.map(String::from);
                (Ok(Some(trail)), "through the admin listener", Some(request_id), address, Some(&caller.source))
            }
            Self::Operator => {
                own = config.audit.file.as_ref().map(|_| Trail::open(&config.audit, false)).transpose();
                name = operator();
                (own.as_ref().map(Option::as_ref), "from the command line", None, "", None)
            }
        };
        let mut failure = trail.err().map(|error| io::Error::new(error.kind(), error.to_string()));
        let common = [("policy", json!(config.version)), ("request_id", json!(request_id)), ("source", json!(source))];
        let common = common.iter().filter(|(_, value)| !value.is_null());
        let mut changes = changes.into_iter().peekable();
        while let Some((event, kind, id, mut extra)) = changes.next() {
            if let Some(extra) = extra.as_object_mut() {
                extra.extend(common.clone().map(|(name, value)| (name.to_string(), value.clone())));
            }
            // A command may have edited a copy of the config, such as a candidate.
            let file = extra.get("file").and_then(Value::as_str).filter(|_| matches!(self, Self::Operator));
            let message = file.map_or(message.into(), |file| format!("{message}, in {file}"));
            let record = Record {
                user: User { id: name.as_deref(), ..User::default() },
                resource: Resource { id: Some(id), kind: Some(kind) },
                request: Request { ip_address: address, ..Request::default() },
                ..Record::administrative(event, &message, extra)
            };
            let is_recorded = trail.ok().flatten().filter(|_| failure.is_none()).is_some_and(|trail| {
                // Waiting now and then keeps a large import from overflowing the trail's queue.
                match changes.peek().is_none() || trail.backlog_and_losses().0 > 1 << 20 {
                    true => failure = trail.record_now(&record).err(),
                    false => trail.record_soon(&record),
                }
                failure.is_none()
            });
            // Without a record, only a revocation is made.
            let is_made = failure.is_none() || config.audit.fail_open || REVOCATIONS.contains(&event);
            if !is_recorded && is_made && matches!(self, Self::Operator) {
                // Nobody may be reading, and the change must not fail for that.
                let _ = record.print();
            }
        }
        failure.filter(|_| !config.audit.fail_open).map_or(Ok(()), Err)
    }
}

/// As in the config, one value will do where a list is expected.
fn one_or_many<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    match Value::deserialize(input)? {
        Value::String(one) => Ok(vec![one]),
        many => serde_json::from_value(many).map_err(serde::de::Error::custom),
    }
}

/// The end of a message about an unknown name, or nothing if no candidate is near.
fn did_you_mean<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    closest(name, candidates).map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default()
}

/// The login of whoever runs the command, as far as the environment tells.
fn operator() -> Option<String> {
    let named = ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    named.or_else(|| Some(format!("uid {}", rustix::process::getuid().as_raw())))
}

impl From<Report> for Error {
    fn from(report: Report) -> Self {
        Self::Invalid(report)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
