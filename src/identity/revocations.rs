//! Shuts out a key, a token or a user whose credential is otherwise good.

use foldhash::HashMap;
use jiff::Timestamp;

use super::AuthError;
use crate::caller::Caller;
use crate::store::{Revocation, Revoked};

#[derive(Debug, Default)]
pub(super) struct Revocations {
    keys: HashMap<String, Bar>,
    tokens: HashMap<String, Bar>,
    /// In lower case, since some policies take names in any case.
    users: HashMap<String, Bar>,
}

/// The latest revocation of a name, and the latest that was lifted.
#[derive(Debug, Default, PartialEq)]
struct Bar {
    at: Option<Timestamp>,
    lifted: Option<Timestamp>,
}

impl Revocations {
    pub(super) fn new(list: &[Revocation]) -> Self {
        let mut all = Self::default();
        for revocation in list.iter().filter(|revocation| revocation.until.is_none_or(|until| until > Timestamp::now()))
        {
            let bar = match revocation.kind {
                Revoked::Key => all.keys.entry(revocation.name.clone()),
                Revoked::Token => all.tokens.entry(revocation.name.clone()),
                Revoked::User => all.users.entry(revocation.name.to_lowercase()),
            };
            let bar = bar.or_default();
            bar.at = bar.at.max(Some(revocation.at));
            bar.lifted = bar.lifted.max(revocation.lifted.and(Some(revocation.at)));
        }
        all
    }

    pub(super) fn not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a str> {
        let pairs = [(&self.users, &other.users), (&self.tokens, &other.tokens)].into_iter();
        pairs
            .flat_map(|(ours, theirs)| ours.iter().filter(|(name, bar)| theirs.get(*name) != Some(bar)))
            .map(|(name, _)| name.as_str())
    }

    pub(super) fn check(&self, caller: &Caller) -> Result<(), AuthError> {
        let lists = |list: &HashMap<String, Bar>, name: Option<&str>| name.is_some_and(|name| list.contains_key(name));
        let bars_user = |bar: &Bar| {
            bar.lifted < bar.at || caller.issued.zip(bar.at).is_some_and(|(issued, at)| issued <= at.as_second())
        };
        let why = if !self.keys.is_empty() && lists(&self.keys, caller.credential_id.as_deref()) {
            "the key is revoked"
        } else if !self.tokens.is_empty() && lists(&self.tokens, caller.token_id.as_deref()) {
            "the credential is revoked"
        } else if !self.users.is_empty() && self.users.get(&caller.user.to_lowercase()).is_some_and(bars_user) {
            "the user's credentials are revoked"
        } else {
            return Ok(());
        };
        Err(AuthError::Rejected(why, format!("it is a credential of `{}`", caller.user)))
    }
}
