//! Rejects a credential that is valid, but whose key, token or user is revoked.

use std::borrow::Cow;

use foldhash::HashMap;
use jiff::Timestamp;

use super::AuthError;
use crate::engine::caller::{Caller, Maker};
use crate::identity::store::{KeyStore, Revoked, revocable_names};

#[derive(Debug, Default)]
pub(super) struct Revocations {
    /// By kind, and then by the name as [`Revoked::fold`] normalizes it.
    names: HashMap<Revoked, HashMap<String, Extent>>,
    overlap_ends: HashMap<String, Timestamp>,
}

/// Which credentials of one name are rejected.
#[derive(Debug, PartialEq)]
enum Extent {
    All,
    /// Every revocation is lifted, and this is the time of the latest lift. Whoever stole a login may have gone on
    /// getting tokens until then.
    IssuedUpTo(Timestamp),
}

impl Revocations {
    pub(super) fn new(key_store: &KeyStore) -> Self {
        let lifts = key_store.revocations.iter().filter(|revocation| revocation.is_lift());
        let mut lifts: Vec<_> = lifts.filter_map(|lift| Some((lift, lift.lifted?.max(lift.at)))).collect();
        lifts.sort_by_key(|(_, time)| *time);
        // Of several for one name, the last counts.
        let lifts = lifts.into_iter().map(|(lift, time)| (lift, Extent::IssuedUpTo(time)));
        let mut all = Self { overlap_ends: key_store.overlap_ends(), ..Self::default() };
        let immediate = key_store.active_revocations().filter(|one| one.overlap_ends().is_none());
        for (one, extent) in lifts.chain(immediate.map(|one| (one, Extent::All))) {
            all.names.entry(one.kind).or_default().insert(one.kind.fold(&one.name).into(), extent);
        }
        all
    }

    /// The users and tokens that `other` does not revoke in the same way.
    pub(super) fn not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a str> {
        [Revoked::User, Revoked::Token].into_iter().flat_map(move |kind| {
            let (ours, theirs) = (self.names.get(&kind).into_iter().flatten(), other.names.get(&kind));
            let changed = ours.filter(move |(name, extent)| theirs.and_then(|all| all.get(*name)) != Some(extent));
            changed.map(|(name, _)| name.as_str())
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub(super) fn check(&self, caller: &Caller) -> Result<(), AuthError> {
        let (key, token) = (caller.credential_id.as_deref(), caller.token_id.as_deref());
        let why = self.reason(|kind| revocable_names(kind, key, token, &caller.user, &caller.source), caller.issued);
        // A key's record has its end as an expiry. This is for one that is known only elsewhere, as to the upstream.
        let end =
            key.and_then(|id| self.overlap_ends.get(id)).filter(|end| caller.expires.is_none_or(|own| own > **end));
        let why = why.or_else(|| end.filter(|end| **end <= Timestamp::now()).map(|_| "the key has been replaced"));
        why.map_or(Ok(()), |why| Err(AuthError::Rejected(why, format!("it is a credential of `{}`", caller.user))))
    }

    /// `key` is a caller whose key `maker` made.
    pub(super) fn check_maker(&self, maker: &Maker, key: &Caller) -> Result<(), AuthError> {
        match self.reason(|kind| maker.revocable_names(kind), key.issued) {
            None => Ok(()),
            Some(_) => Err(AuthError::Rejected("the key is revoked", format!("it ended with its maker, {maker}"))),
        }
    }

    /// Asks for `names` only of the kinds that have a revocation, since some names must be allocated.
    fn reason<'a, I>(&self, names: impl Fn(Revoked) -> I, issued: Option<i64>) -> Option<&'static str>
    where
        I: Iterator<Item = Cow<'a, str>>,
    {
        [Revoked::Key, Revoked::Token, Revoked::User].into_iter().find_map(|kind| {
            let revoked = self.names.get(&kind)?;
            names(kind).find_map(|name| match (kind, revoked.get(&*kind.fold(&name))?, issued) {
                (Revoked::Key, ..) => Some("the key is revoked"),
                (Revoked::Token, ..) => Some("the credential is revoked"),
                (_, Extent::All, _) => Some("the user's credentials are revoked"),
                (_, Extent::IssuedUpTo(at), Some(issued)) if issued > at.as_second() => None,
                (.., Some(_)) => Some("the credential is from before its user's revocation was lifted"),
                (.., None) => Some("the credential does not say when it was issued, and its user was once revoked"),
            })
        })
    }
}
