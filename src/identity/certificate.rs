//! Client certificates as identities.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use aws_lc_rs::digest::{SHA256, digest};
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use serde_json::json;
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, GeneralName, X509Certificate};

use super::{AuthError, now};
use crate::caller::{CERTIFICATES, Caller};
use crate::source::hex;
use crate::upstream::{certificates, crypto};

/// The authorities whose certificates name a caller.
#[derive(Debug)]
pub(crate) struct Authorities {
    pub(crate) verifier: Arc<dyn ClientCertVerifier>,
    id: u64,
}

/// The chain that a client has shown on a connection, and proved to hold the key of.
pub(crate) struct Certificate {
    chain: Vec<CertificateDer<'static>>,
    caller: Result<Arc<Caller>, AuthError>,
    /// The earliest expiry in the chain.
    expires: i64,
    /// The authorities against which it was last found good. A reload may replace them under an open connection.
    checked_against: AtomicU64,
}

impl Authorities {
    /// A client may also show no certificate, and bring a token or a key.
    pub(crate) fn from_pem(pem: &str) -> Result<Self, String> {
        let (mut roots, mut hasher) = (RootCertStore::empty(), DefaultHasher::new());
        roots.add_parsable_certificates(certificates(pem)?);
        let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), crypto()).allow_unauthenticated();
        pem.hash(&mut hasher);
        Ok(Self { verifier: builder.build().map_err(|error| error.to_string())?, id: hasher.finish() | 1 })
    }

    pub(super) fn identify(&self, certificate: &Certificate) -> Result<Arc<Caller>, AuthError> {
        if now() > certificate.expires {
            return Err(AuthError::Invalid("the certificate has expired"));
        }
        if certificate.checked_against.load(Ordering::Relaxed) != self.id {
            let (own, rest) =
                certificate.chain.split_first().ok_or(AuthError::Invalid("the certificate is missing"))?;
            self.verifier
                .verify_client_cert(own, rest, UnixTime::now())
                .map_err(|error| AuthError::Rejected("the certificate is not accepted", error.to_string()))?;
            certificate.checked_against.store(self.id, Ordering::Relaxed);
        }
        certificate.caller.clone()
    }
}

impl Certificate {
    pub(crate) fn new(chain: &[CertificateDer<'static>]) -> Option<Self> {
        let (caller, expires) = (caller(chain.first()?).map(Arc::new), expiry(chain)?);
        Some(Self { chain: chain.into(), caller, expires, checked_against: 0.into() })
    }
}

/// When the first of these certificates expires, in seconds since 1970.
pub(crate) fn expiry(chain: &[CertificateDer]) -> Option<i64> {
    chain.iter().filter_map(|der| Some(X509Certificate::from_der(der).ok()?.1.validity().not_after.timestamp())).min()
}

/// The user is the SPIFFE id, or else the common name, or else the DNS name. Organizations are groups.
fn caller(der: &CertificateDer) -> Result<Caller, AuthError> {
    const UNCLEAR: AuthError = AuthError::Invalid("the certificate does not name exactly one user");
    fn texts<'a>(values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> Option<Vec<&'a str>> {
        values.map(|value| value.as_str().ok()).collect()
    }
    let (_, certificate) = X509Certificate::from_der(der).map_err(|_| UNCLEAR)?;
    let (subject, mut spiffe, mut dns) = (certificate.subject(), Vec::new(), Vec::new());
    for name in
        certificate.subject_alternative_name().map_err(|_| UNCLEAR)?.iter().flat_map(|names| &names.value.general_names)
    {
        match name {
            GeneralName::URI(uri) if uri.starts_with("spiffe://") => spiffe.push(*uri),
            GeneralName::DNSName(name) => dns.push(*name),
            _ => {}
        }
    }
    let common = texts(subject.iter_common_name()).ok_or(UNCLEAR)?;
    let user = match (spiffe.as_slice(), common.as_slice(), dns.as_slice()) {
        ([id], ..) => *id,
        ([], [name], _) | ([], [], [name]) if !name.is_empty() && !name.starts_with("spiffe:") => *name,
        _ => return Err(UNCLEAR),
    };
    let (groups, units) = (texts(subject.iter_organization()), texts(subject.iter_organizational_unit()));
    let domain = user.strip_prefix("spiffe://").and_then(|rest| rest.split('/').next());
    let claims = [("cn", json!(common)), ("ou", json!(units)), ("dns", json!(dns)), ("trust_domain", json!(domain))];
    Ok(Caller {
        source: CERTIFICATES.into(),
        user: user.into(),
        groups_unknown: groups.is_none(),
        groups: groups.into_iter().flatten().map(String::from).collect(),
        claims: claims
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name.into(), value))
            .collect(),
        token_id: Some(hex(digest(&SHA256, der).as_ref())),
        issued: Some(certificate.validity().not_before.timestamp()),
        ..Caller::default()
    })
}
