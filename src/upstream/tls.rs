//! Which servers' certificates are trusted, and which certificate they are shown.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

#[derive(Clone, Debug, Default)]
pub(crate) struct Trust {
    /// The certificates of one file. With none, the system's authorities are trusted.
    verifier: Option<Arc<Verifier>>,
    client_cert: Option<Arc<CertifiedKey>>,
}

#[derive(Debug)]
struct Verifier {
    /// A server that shows exactly one of these is trusted, whatever the certificate says.
    pinned: Vec<CertificateDer<'static>>,
    authorities: Option<Arc<WebPkiServerVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

pub(crate) fn crypto() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    Arc::clone(&PROVIDER)
}

pub(crate) fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err("the file holds no PEM certificate".into()),
        found => found.map_err(|error| format!("the file is not valid PEM: {error}")),
    }
}

/// The key of the config that would mend a failed handshake, to be appended to its error.
pub(super) fn tls_hint(error: &std::io::Error) -> &'static str {
    use rustls::AlertDescription::{BadCertificate, CertificateExpired, CertificateRequired, UnknownCA};
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) => "; name its authority in `ca_file`",
        Some(rustls::Error::AlertReceived(BadCertificate | CertificateExpired | CertificateRequired | UnknownCA)) => {
            "; it wants a `client_cert` that it trusts"
        }
        _ => "",
    }
}

/// Whether the server answers the start of a handshake in TLS, whatever comes of it.
pub(crate) async fn speaks_tls(host: &str, port: u16) -> bool {
    let handshake = async {
        let connector = TlsConnector::from(Trust::default().client_config(&[]).ok()?);
        let name = ServerName::try_from(host.to_owned()).ok()?;
        let Err(error) = connector.connect(name, TcpStream::connect((host, port)).await.ok()?).await else {
            return Some(true);
        };
        let cause = error.get_ref()?.downcast_ref()?;
        Some(matches!(cause, rustls::Error::InvalidCertificate(_) | rustls::Error::AlertReceived(_)))
    };
    timeout(Duration::from_secs(2), handshake).await == Ok(Some(true))
}

impl Trust {
    /// Trusts the authorities in the file, and a server whose own certificate is in it.
    pub(crate) fn from_pem(pem: &str) -> Result<Self, String> {
        let pinned = certificates(pem)?;
        Ok(Self { verifier: Some(Verifier::new(pinned.clone(), pinned)), client_cert: None })
    }

    pub(crate) fn with_client_cert(&self, client_cert: Arc<CertifiedKey>) -> Self {
        Self { client_cert: Some(client_cert), ..self.clone() }
    }

    pub(super) fn has_client_cert(&self) -> bool {
        self.client_cert.is_some()
    }

    /// Differs where the trust does, so that a connection is never reused under other trust or another certificate.
    pub(super) fn id(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.verifier.as_ref().map(|verifier| &verifier.pinned).hash(&mut hasher);
        self.client_cert.as_ref().map(|own| &own.cert).hash(&mut hasher);
        hasher.finish()
    }

    pub(crate) fn client_config(&self, protocols: &[&str]) -> Result<Arc<ClientConfig>, rustls::Error> {
        static SYSTEM: LazyLock<Arc<Verifier>> =
            LazyLock::new(|| Verifier::new(rustls_native_certs::load_native_certs().certs, Vec::new()));
        let verifier = Arc::clone(self.verifier.as_ref().unwrap_or_else(|| &SYSTEM));
        let builder = ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let mut config = match self.client_cert.clone() {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
        Ok(Arc::new(config))
    }
}

impl Verifier {
    fn new(authorities: Vec<CertificateDer<'static>>, pinned: Vec<CertificateDer<'static>>) -> Arc<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        let authorities = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), crypto()).build().ok();
        Arc::new(Self { pinned, authorities, algorithms: crypto().signature_verification_algorithms })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.pinned.iter().any(|pinned| pinned == own) {
            return Ok(ServerCertVerified::assertion());
        }
        self.authorities
            .as_ref()
            .ok_or(CertificateError::UnknownIssuer)?
            .verify_server_cert(own, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
