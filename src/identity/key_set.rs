//! The keys with which an issuer's tokens are checked.

use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header};
use serde_json::{Value, json};
use x509_parser::oid_registry::OID_SIG_ED25519;
use x509_parser::public_key::PublicKey;

const MAX_KEYS: usize = 256;
/// The moduli that aws-lc checks a signature with: 2048 to 8192 bits.
const RSA_BYTES: RangeInclusive<usize> = 256..=1024;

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

/// Why a listed key is not used.
#[derive(Debug, thiserror::Error)]
enum Skip {
    /// It is not a key, so it says nothing of what the issuer signs with.
    #[error("{0}")]
    Malformed(&'static str),
    /// It is a well-formed key that cannot be used here.
    #[error("{0}")]
    Unusable(&'static str),
}

impl KeySet {
    pub(crate) fn from_secret(secret: &str) -> Result<Arc<Self>, String> {
        let key = DecodingKey::from_secret(secret.as_bytes()).map_err(|_| "the secret is empty")?;
        Ok(Arc::new(Self { keys: vec![SigningKey::new(None, AlgorithmFamily::Hmac.algorithms(), key, secret)] }))
    }

    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }

    /// Reads a JSON Web Key Set or one PEM public key. `skipped` is called for each key that cannot be used.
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

    /// HMAC keys count only if `is_private`, since anyone who can download one can sign with it.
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
        let (mut keys, mut has_unusable) = (Vec::new(), false);
        for (at, jwk) in listed.iter().enumerate() {
            match SigningKey::from_jwk(jwk, is_private) {
                Ok(key) => keys.push(key),
                Err(cause) => {
                    let name = jwk.get("kid").map_or_else(|| format!("number {}", at + 1), Value::to_string);
                    skipped(format!("the key {name:.200} is skipped: {cause}"));
                    has_unusable |= matches!(cause, Skip::Unusable(_));
                }
            }
        }
        // An empty list, or one of only unusable keys, withdraws the old keys. A list of malformed ones is an error.
        let withdraws_all = listed.is_empty() || (has_unusable && !is_private);
        if keys.is_empty() && !withdraws_all {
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

impl Hash for KeySet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.keys.iter().for_each(|key| key.fingerprint.hash(state));
    }
}

impl SigningKey {
    fn new(id: Option<&str>, algorithms: &[Algorithm], key: DecodingKey, published: &str) -> Self {
        let fingerprint = digest(&SHA256, published.as_bytes()).as_ref().try_into().unwrap_or_default();
        Self { id: id.map(String::from), algorithms: algorithms.to_vec(), key, fingerprint }
    }

    fn from_jwk(jwk: &Value, is_private: bool) -> Result<Self, Skip> {
        let has_only_certificate =
            jwk.get("x5c").is_some() && ["n", "x", "k"].iter().all(|part| jwk.get(part).is_none());
        let completed = has_only_certificate.then(|| with_key_of_certificate(jwk)).transpose()?;
        let jwk = completed.as_ref().unwrap_or(jwk);
        let field = |name| jwk.get(name).and_then(Value::as_str);
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        if field("use").is_some_and(|usage| usage != "sig")
            || operations.is_some_and(|all| !all.iter().any(|one| one == "verify"))
        {
            return Err(Skip::Unusable("it is not meant for signatures"));
        }
        let (key, algorithms) = match (field("kty"), field("crv")) {
            (Some("RSA"), _) => (rsa_key(jwk)?, AlgorithmFamily::Rsa.algorithms()),
            (Some("EC"), Some("P-256")) => (curve_point(jwk, 32)?, [Algorithm::ES256].as_slice()),
            (Some("EC"), Some("P-384")) => (curve_point(jwk, 48)?, [Algorithm::ES384].as_slice()),
            (Some("OKP"), Some("Ed25519")) => {
                let point = Some(bytes(jwk, "x")?).filter(|point| point.len() == 32).ok_or(MALFORMED)?;
                (DecodingKey::from_ed_der(&point), AlgorithmFamily::Ed.algorithms())
            }
            (Some("oct"), _) if is_private => {
                let secret = Some(bytes(jwk, "k")?).filter(|secret| secret.len() >= 32);
                let secret = secret.ok_or(Skip::Unusable("it is shorter than 32 bytes, so it may be guessed"))?;
                let key = DecodingKey::from_secret(&secret).map_err(|_| MALFORMED)?;
                (key, AlgorithmFamily::Hmac.algorithms())
            }
            (Some("EC" | "OKP"), Some(_)) => return Err(OTHER_CURVE),
            _ => return Err(Skip::Malformed("its type is not supported")),
        };
        let mut key = Self::new(field("kid"), algorithms, key, &jwk.to_string());
        if let Some(named) = field("alg") {
            key.algorithms.retain(|algorithm| named.parse::<Algorithm>().is_ok_and(|named| named == *algorithm));
        }
        if key.algorithms.is_empty() {
            return Err(Skip::Unusable("its `alg` is not a signature algorithm that fits it"));
        }
        Ok(key)
    }
}

const MALFORMED: Skip = Skip::Malformed("it is malformed");
const OTHER_CURVE: Skip =
    Skip::Unusable("its curve is not supported: P-256, P-384 and Ed25519 are, and P-521, for ES512, is not");

/// Fills in the key from the first certificate of `x5c`. The key set vouches for it, so neither its signer nor its
/// dates are checked.
fn with_key_of_certificate(jwk: &Value) -> Result<Value, Skip> {
    const UNREADABLE: Skip = Skip::Malformed("its `x5c` does not start with a certificate in Base64");
    let text = jwk.pointer("/x5c/0").and_then(Value::as_str).ok_or(UNREADABLE)?;
    let der = base64(&text.split_whitespace().collect::<String>()).map_err(|_| UNREADABLE)?;
    let (_, certificate) = x509_parser::parse_x509_certificate(&der).map_err(|_| UNREADABLE)?;
    let (info, encode) = (certificate.public_key(), |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes));
    let mut key = match info.parsed() {
        Ok(PublicKey::RSA(key)) => json!({ "kty": "RSA", "n": encode(key.modulus), "e": encode(key.exponent) }),
        Ok(PublicKey::EC(point)) => {
            let (curve, (x, y)) = match point.data() {
                [4, both @ ..] if both.len() == 64 => ("P-256", both.split_at(32)),
                [4, both @ ..] if both.len() == 96 => ("P-384", both.split_at(48)),
                _ => return Err(OTHER_CURVE),
            };
            json!({ "kty": "EC", "crv": curve, "x": encode(x), "y": encode(y) })
        }
        _ if info.algorithm.algorithm == OID_SIG_ED25519 => {
            json!({ "kty": "OKP", "crv": "Ed25519", "x": encode(&info.subject_public_key.data) })
        }
        _ => return Err(Skip::Unusable("the type of its certificate's key is not supported")),
    };
    key.as_object_mut().zip(jwk.as_object()).map(|(key, stated)| key.extend(stated.clone())).ok_or(MALFORMED)?;
    Ok(key)
}

fn rsa_key(jwk: &Value) -> Result<DecodingKey, Skip> {
    let (modulus, exponent) = (number(jwk, "n")?, number(jwk, "e")?);
    match modulus.len() {
        length if RSA_BYTES.contains(&length) => Ok(DecodingKey::from_rsa_raw_components(&modulus, &exponent)),
        ..64 => Err(MALFORMED),
        _ => Err(Skip::Unusable("an RSA key must have from 2048 to 8192 bits")),
    }
}

/// The uncompressed form, in which each coordinate has `width` bytes.
fn curve_point(jwk: &Value, width: usize) -> Result<DecodingKey, Skip> {
    let mut point = vec![4];
    for name in ["x", "y"] {
        let coordinate = number(jwk, name)?;
        point.extend(std::iter::repeat_n(0, width.checked_sub(coordinate.len()).ok_or(MALFORMED)?));
        point.extend(coordinate);
    }
    Ok(DecodingKey::from_ec_der(&point))
}

/// Without leading zeros. Issuers add one as a sign, or leave out those of a coordinate, and aws-lc takes neither.
fn number(jwk: &Value, name: &str) -> Result<Vec<u8>, Skip> {
    Ok(bytes(jwk, name)?.into_iter().skip_while(|byte| *byte == 0).collect())
}

fn bytes(jwk: &Value, name: &str) -> Result<Vec<u8>, Skip> {
    let text = jwk.get(name).and_then(Value::as_str).filter(|text| !text.is_empty());
    base64(text.ok_or(Skip::Malformed("a part of it is missing"))?)
}

/// Takes both alphabets, padded or not.
fn base64(text: &str) -> Result<Vec<u8>, Skip> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=').replace('+', "-").replace('/', "_")).map_err(|_| MALFORMED)
}

impl std::fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "key {:?}", self.id)
    }
}
