//! Remembers verified tokens, since a signature costs more than all the rest of a request.

use std::sync::Arc;

use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};

use super::jwt::Verified;
use super::{Issuer, now};
use crate::caller::Caller;

const CAPACITY_BYTES: u64 = 32 << 20;

/// Bounded in memory. An entry is checked against the clock and the issuer's present keys each time it is used.
pub(crate) struct TokenCache(Cache<Key, (usize, Verified), Footprint>);

/// A list of issuers, and a token.
#[derive(Hash, PartialEq, Eq)]
struct Key(u64, Box<str>);

#[derive(Hash)]
struct KeyRef<'a>(u64, &'a str);

#[derive(Clone)]
struct Footprint;

impl Default for TokenCache {
    fn default() -> Self {
        Self(Cache::with_weighter(10_000, CAPACITY_BYTES, Footprint))
    }
}

impl TokenCache {
    pub(super) fn get(&self, issuers_id: u64, token: &str, issuers: &[Arc<Issuer>]) -> Option<Arc<Caller>> {
        let (at, verified) = self.0.get(&KeyRef(issuers_id, token))?;
        (now() < verified.good_until && issuers.get(at)?.has_key(&verified.key)).then_some(verified.caller)
    }

    /// `at` is the position of the token's issuer in the list.
    pub(super) fn insert(&self, issuers_id: u64, token: &str, at: usize, verified: Verified) -> Arc<Caller> {
        let caller = Arc::clone(&verified.caller);
        self.0.insert(Key(issuers_id, token.into()), (at, verified));
        caller
    }
}

impl Equivalent<Key> for KeyRef<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.0 == key.0 && self.1 == &*key.1
    }
}

impl Weighter<Key, (usize, Verified)> for Footprint {
    /// The token, its parsed claims, and the names copied out of them, each with its allocation's overhead.
    fn weight(&self, key: &Key, (_, verified): &(usize, Verified)) -> u64 {
        let caller = &verified.caller;
        let pieces = caller.claims.len() + caller.groups.len() + caller.roles.len() + caller.scopes.len();
        (1024 + 3 * key.1.len() + 128 * pieces) as u64
    }
}
