//! The keys with which an issuer's tokens are checked.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header};
use serde_json::Value;

const MAX_KEYS: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct KeySet {
    keys: Vec<SigningKey>,
}

pub(super) struct SigningKey {
    id: Option<String>,
    /// The algorithms that fit the key. A token never chooses outside them, so a public key is never an HMAC secret.
    algorithms: Vec<Algorithm>,
    pub(super) key: DecodingKey,
    pub(super) fingerprint: Fingerprint,
}

/// Stays the same for as long as the issuer publishes the key unchanged.
pub(super) type Fingerprint = [u8; 32];

impl KeySet {
    pub(crate) fn from_secret(secret: &str) -> Result<Arc<Self>, String> {
        let key = DecodingKey::from_secret(secret.as_bytes()).map_err(|_| "the secret is empty")?;
        Ok(Arc::new(Self { keys: vec![SigningKey::new(None, AlgorithmFamily::Hmac.algorithms(), key, secret)] }))
    }

    /// Reads a JSON Web Key Set or one PEM public key. `skipped` hears of each key that cannot be used.
    pub(crate) fn from_file(text: &str, skipped: impl FnMut(String)) -> Result<Arc<Self>, String> {
        if !text.trim_start().starts_with("-----") {
            return Self::from_json(text.as_bytes(), true, skipped);
        }
        if text.contains("PRIVATE KEY") || text.matches("-----BEGIN").count() > 1 {
            return Err("a PEM file must hold one public key and nothing else".into());
        }
        let pem = text.as_bytes();
        let key = DecodingKey::from_rsa_pem(pem)
            .or_else(|_| DecodingKey::from_ec_pem(pem))
            .or_else(|_| DecodingKey::from_ed_pem(pem));
        let key = key.map_err(|_| "the file is not an RSA, ECDSA or Ed25519 public key")?;
        Ok(Arc::new(Self { keys: vec![SigningKey::new(None, key.family().algorithms(), key, text)] }))
    }

    /// A secret that anyone can download is none, so `is_private` must be true for HMAC keys to count.
    pub(super) fn from_json(
        json: &[u8],
        is_private: bool,
        mut skipped: impl FnMut(String),
    ) -> Result<Arc<Self>, String> {
        let document: Value =
            serde_json::from_slice(json).map_err(|error| format!("the key set is not JSON: {error}"))?;
        let listed = document.get("keys").and_then(Value::as_array).ok_or("the key set has no list `keys`")?;
        if listed.len() > MAX_KEYS {
            return Err(format!("the key set has more than {MAX_KEYS} keys"));
        }
        let read = |(at, jwk): (usize, &Value)| {
            let name = jwk.get("kid").map_or_else(|| format!("number {}", at + 1), Value::to_string);
            SigningKey::from_jwk(jwk, is_private)
                .map_err(|cause| skipped(format!("the key {name} is skipped: {cause}")))
                .ok()
        };
        let keys: Vec<_> = listed.iter().enumerate().filter_map(read).collect();
        // An empty list is an issuer's way to withdraw every key; a list of junk is a fault.
        if keys.is_empty() && !listed.is_empty() {
            return Err("the key set has no key that can check a signature".into());
        }
        Ok(Arc::new(Self { keys }))
    }

    pub(super) fn candidates<'a>(&'a self, header: &'a Header) -> impl Iterator<Item = &'a SigningKey> {
        let named = |key: &SigningKey| key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        self.keys.iter().filter(move |key| named(key) && key.algorithms.contains(&header.alg))
    }

    pub(super) fn contains(&self, fingerprint: &Fingerprint) -> bool {
        self.keys.iter().any(|key| key.fingerprint == *fingerprint)
    }
}

impl SigningKey {
    fn new(id: Option<&str>, algorithms: &[Algorithm], key: DecodingKey, spelling: &str) -> Self {
        let fingerprint = digest(&SHA256, spelling.as_bytes()).as_ref().try_into().unwrap_or_default();
        Self { id: id.map(String::from), algorithms: algorithms.to_vec(), key, fingerprint }
    }

    fn from_jwk(jwk: &Value, is_private: bool) -> Result<Self, &'static str> {
        let field = |name| jwk.get(name).and_then(Value::as_str);
        let number = |name| {
            field(name)
                .filter(|text| !text.is_empty())
                .map(|text| text.trim_end_matches('='))
                .ok_or("a part of it is missing")
        };
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        if field("use").is_some_and(|usage| usage != "sig")
            || operations.is_some_and(|all| !all.iter().any(|one| one == "verify"))
        {
            return Err("it is not meant for signatures");
        }
        let (key, algorithms) = match (field("kty"), field("crv")) {
            (Some("RSA"), _) => {
                (DecodingKey::from_rsa_components(number("n")?, number("e")?), AlgorithmFamily::Rsa.algorithms())
            }
            (Some("EC"), Some("P-256")) => {
                (DecodingKey::from_ec_components(number("x")?, number("y")?), [Algorithm::ES256].as_slice())
            }
            (Some("EC"), Some("P-384")) => {
                (DecodingKey::from_ec_components(number("x")?, number("y")?), [Algorithm::ES384].as_slice())
            }
            (Some("OKP"), Some("Ed25519")) => {
                (DecodingKey::from_ed_components(number("x")?), AlgorithmFamily::Ed.algorithms())
            }
            (Some("oct"), _) if is_private => {
                let parsed = serde_json::from_value(jwk.clone()).map_err(|_| "it is malformed")?;
                (DecodingKey::from_jwk(&parsed), AlgorithmFamily::Hmac.algorithms())
            }
            _ => return Err("its type is not supported"),
        };
        let mut key = Self::new(field("kid"), algorithms, key.map_err(|_| "it is malformed")?, &jwk.to_string());
        if let Some(named) = field("alg") {
            key.algorithms.retain(|algorithm| named.parse::<Algorithm>().is_ok_and(|named| named == *algorithm));
        }
        if key.algorithms.is_empty() { Err("its `alg` is not a signature algorithm that fits it") } else { Ok(key) }
    }
}

impl std::fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "key {:?}", self.id)
    }
}
