//! `revoke`: shuts out a token or a whole user.

use std::io::{self, Write};

use jiff::Timestamp;

use super::key::note_if_unrecorded;
use super::{Failure, Global, Outcome, output};
use crate::manage::{self, Author, expiry};
use crate::store::{Revocation, Revoked};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Revoke {
    /// Refuse every credential in this name, from any source, until that is lifted
    User { name: String },
    /// Refuse one token or client certificate
    Token {
        /// Its `jti` or SHA-256 fingerprint, as `extra.caller.token_id` of an audit record has it
        id: String,
        /// When it expires anyway, so that the revocation can be forgotten: `12h`, a date or a timestamp
        #[arg(long, value_name = "WHEN", value_parser = expiry)]
        until: Option<Timestamp>,
    },
    /// Let a user in again. Credentials from before the revocation stay refused
    Lift { name: String },
    /// List the users and tokens that are revoked
    List,
}

impl Revoke {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let config = global.even_if_broken()?;
        let in_force = || {
            let mut all = manage::ledger(&config)?.revocations;
            let lifted: Vec<_> =
                all.iter().filter(|one| one.lifted.is_some()).map(|one| (one.name.to_lowercase(), one.at)).collect();
            all.retain(|one| match one.kind {
                Revoked::Key => false,
                Revoked::Token => one.until.is_none_or(|until| until > Timestamp::now()),
                Revoked::User => !lifted.iter().any(|(name, at)| *name == one.name.to_lowercase() && *at >= one.at),
            });
            Ok::<_, Failure>(all)
        };
        let revocation = match self {
            Self::User { name } => Revocation::new(Revoked::User, &name),
            Self::Token { id, .. } if id.starts_with("eyJ") && id.contains('.') => {
                return Err(Failure::Usage(
                    "this is a token; give its `jti`, or revoke its user if it has none".into(),
                ));
            }
            Self::Token { id, until } => Revocation { until, ..Revocation::new(Revoked::Token, &id) },
            Self::Lift { name } => {
                let of_user =
                    |one: &Revocation| one.kind == Revoked::User && one.name.to_lowercase() == name.to_lowercase();
                let last = in_force()?.into_iter().filter(of_user).max_by_key(|one| one.at);
                let last = last.ok_or_else(|| Failure::Failed(format!("the user `{name}` is not revoked")))?;
                Revocation { lifted: Some(Timestamp::now()), ..last }
            }
            Self::List if global.json => return Ok(output::json(&in_force()?).map(|()| true)?),
            Self::List => {
                let time = |time: Option<Timestamp>| time.map(|time| format!("{time:.0}")).unwrap_or_default();
                let row = |one: Revocation| [one.kind.as_str().into(), one.name, time(Some(one.at)), time(one.until)];
                return Ok(output::table(["KIND", "NAME", "SINCE", "UNTIL"], in_force()?.into_iter().map(row))
                    .map(|()| true)?);
            }
        };
        if revocation.name.trim().is_empty() {
            return Err(Failure::Usage("the name is empty".into()));
        }
        manage::revoke(&config, &revocation, None, Author::Operator)?;
        note_if_unrecorded(&config);
        let state = if revocation.lifted.is_some() { "may use new credentials again" } else { "is revoked" };
        match global.json {
            true => output::json(&revocation)?,
            false => {
                writeln!(io::stdout(), "the {} {} {state}", revocation.kind.as_str(), output::plain(&revocation.name))?
            }
        }
        Ok(true)
    }
}
