//! Remembers verified tokens, since a signature costs more than all the rest of a request.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use foldhash::quality::RandomState;
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};

use super::jwt::Verified;
use super::{AuthError, Issuer, now};
use crate::caller::Caller;

const CAPACITY_BYTES: u64 = 32 << 20;
const MAX_REFUSED: usize = 4096;
/// So many bytes at a token's end are of its signature, and tell it from others.
const HASHED_BYTES: usize = 32;

/// Bounded in memory. An entry is checked against the clock and the issuer's present keys each time it is used.
pub(crate) struct TokenCache {
    good: Cache<Key, (usize, Verified), Footprint>,
    /// A client that retries a bad token in a loop costs one check a second. No entry here can cause an allow.
    refused: Cache<u64, AuthError>,
    hasher: RandomState,
}

/// A list of issuers, and a token.
#[derive(PartialEq, Eq)]
struct Key(u64, Box<[u8]>);

struct KeyRef<'a>(u64, &'a [u8]);

#[derive(Clone)]
struct Footprint;

impl Default for TokenCache {
    fn default() -> Self {
        let good = Cache::with_weighter(10_000, CAPACITY_BYTES, Footprint);
        Self { good, refused: Cache::new(MAX_REFUSED), hasher: RandomState::default() }
    }
}

impl TokenCache {
    pub(super) fn get(&self, issuers_id: u64, token: &[u8], issuers: &[Arc<Issuer>]) -> Option<Arc<Caller>> {
        let (at, verified) = self.good.get(&KeyRef(issuers_id, token))?;
        (now() < verified.good_until && issuers.get(at)?.has_key(&verified.key)).then_some(verified.caller)
    }

    /// `at` is the position of the token's issuer in the list.
    pub(super) fn insert(&self, issuers_id: u64, token: &str, at: usize, verified: Verified) -> Arc<Caller> {
        let caller = Arc::clone(&verified.caller);
        self.good.insert(Key(issuers_id, token.as_bytes().into()), (at, verified));
        caller
    }

    /// Names a check of this token, in this second, against these issuers and the keys that they have now.
    pub(super) fn attempt(&self, issuers_id: u64, token: &str, issuers: &[Arc<Issuer>]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        (now(), issuers_id, token).hash(&mut hasher);
        issuers.iter().for_each(|issuer| issuer.current_keys().hash(&mut hasher));
        hasher.finish()
    }

    pub(super) fn refusal(&self, attempt: u64) -> Option<AuthError> {
        self.refused.get(&attempt)
    }

    pub(super) fn note_refusal(&self, attempt: u64, error: &AuthError) {
        if !matches!(error, AuthError::Unavailable(_)) {
            self.refused.insert(attempt, error.clone());
        }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        KeyRef(self.0, &self.1).hash(state);
    }
}

impl Hash for KeyRef<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0, self.1.last_chunk::<HASHED_BYTES>()).hash(state);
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
