//! Shuts out a key, a token or a user whose credential is otherwise good.

use foldhash::HashMap;
use jiff::Timestamp;

use super::AuthError;
use crate::caller::Caller;
use crate::store::{Ledger, Revoked};

/// By the names as [`Revoked::fold`] spells them.
#[derive(Debug, Default)]
pub(super) struct Revocations {
    keys: HashMap<String, Bar>,
    tokens: HashMap<String, Bar>,
    users: HashMap<String, Bar>,
}

/// What is refused under one name.
#[derive(Debug, PartialEq)]
enum Bar {
    Everything,
    /// Every revocation is lifted, and this is the time of the latest lift. Whoever stole a login may have gone on
    /// getting tokens until then.
    IssuedUpTo(Timestamp),
}

impl Revocations {
    pub(super) fn new(ledger: &Ledger) -> Self {
        let mut all = Self::default();
        let lifts = ledger.revocations.iter().filter(|revocation| revocation.is_lift());
        let mut lifts: Vec<_> = lifts.filter_map(|lift| Some((lift, lift.lifted?.max(lift.at)))).collect();
        lifts.sort_by_key(|(_, time)| *time);
        // Of several for one name, the last counts.
        let lifts = lifts.into_iter().map(|(lift, time)| (lift, Bar::IssuedUpTo(time)));
        for (revocation, bar) in lifts.chain(ledger.in_force().map(|revocation| (revocation, Bar::Everything))) {
            let names = match revocation.kind {
                Revoked::Key => &mut all.keys,
                Revoked::Token => &mut all.tokens,
                Revoked::User => &mut all.users,
            };
            names.insert(revocation.kind.fold(&revocation.name).into(), bar);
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
        let why = if find(&self.keys, Revoked::Key, caller.credential_id.as_deref()).is_some() {
            "the key is revoked"
        } else if find(&self.tokens, Revoked::Token, caller.token_id.as_deref()).is_some() {
            "the credential is revoked"
        } else {
            match (find(&self.users, Revoked::User, Some(&caller.user)), caller.issued) {
                (None, _) => return Ok(()),
                (Some(Bar::Everything), _) => "the user's credentials are revoked",
                (Some(Bar::IssuedUpTo(at)), Some(issued)) if issued > at.as_second() => return Ok(()),
                (Some(Bar::IssuedUpTo(_)), Some(_)) => "the credential is from before its user's revocation was lifted",
                (Some(Bar::IssuedUpTo(_)), None) => {
                    "the credential does not say when it was issued, and its user was once revoked"
                }
            }
        };
        Err(AuthError::Rejected(why, format!("it is a credential of `{}`", caller.user)))
    }
}

fn find<'a>(names: &'a HashMap<String, Bar>, kind: Revoked, name: Option<&str>) -> Option<&'a Bar> {
    name.filter(|_| !names.is_empty()).and_then(|name| names.get(&*kind.fold(name)))
}
