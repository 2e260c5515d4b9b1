//! What a browser holds once it has signed in: a cookie that only the gateway's replicas can read or make.

use std::io::{Read, Write};

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{KEY_PREFIX, Renewal};
use crate::source::hex;

/// Starts a sealed text, and names its format.
const FORMAT: &str = "1.";

#[derive(Debug)]
pub(crate) struct CookieCipher(RandomizedNonceKey, hmac::Key);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) id: String,
    /// Both in seconds since 1970.
    pub(crate) began: i64,
    pub(crate) ends: i64,
    /// Set if sign-outs are not stored. A process that started after this time could have missed one.
    pub(crate) unstored_since: Option<Timestamp>,
    pub(crate) proof: Proof,
    #[serde(default)]
    pub(crate) renewal: Renewal,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Proof {
    /// One of the gateway's keys, which is checked at each request.
    Key(String),
    /// The claims of an ID token of the `[jwt]` entry with this name.
    Claims(String, Map<String, Value>),
}

impl CookieCipher {
    pub(crate) fn new(secret: &str) -> Option<Self> {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        let [cookies, keys] = [&b"scopegate cookie"[..], b"scopegate key"].map(|purpose| hmac::sign(&secret, purpose));
        let cookies = RandomizedNonceKey::new(&AES_256_GCM, cookies.as_ref()).ok()?;
        Some(Self(cookies, hmac::Key::new(hmac::HMAC_SHA256, keys.as_ref())))
    }

    /// An API key that each replica derives alike from the same `seed`, which must be random. Neither the seed nor the
    /// secret alone gives it away.
    pub(crate) fn derive_key(&self, seed: &[u8]) -> String {
        format!("{KEY_PREFIX}{}", hex(hmac::sign(&self.1, seed).as_ref().get(..24).unwrap_or_default()))
    }

    /// The text opens only for the same `purpose`.
    pub(crate) fn close(&self, purpose: &str, value: &impl Serialize) -> Option<String> {
        let mut packer = DeflateEncoder::new(Vec::new(), Compression::best());
        packer.write_all(&serde_json::to_vec(value).ok()?).ok()?;
        let mut bytes = packer.finish().ok()?;
        let nonce = self.0.seal_in_place_append_tag(Aad::from(purpose), &mut bytes).ok()?;
        Some(format!("{FORMAT}{}", URL_SAFE_NO_PAD.encode([nonce.as_ref().as_slice(), &bytes].concat())))
    }

    pub(crate) fn open<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        let mut bytes = URL_SAFE_NO_PAD.decode(text.strip_prefix(FORMAT)?).ok()?;
        let (nonce, sealed) = bytes.split_at_mut_checked(NONCE_LEN)?;
        let packed = self.0.open_in_place(Nonce::try_assume_unique_for_key(nonce).ok()?, Aad::from(purpose), sealed);
        let mut json = Vec::new();
        DeflateDecoder::new(&*packed.ok()?).read_to_end(&mut json).ok()?;
        serde_json::from_slice(&json).ok()
    }
}
