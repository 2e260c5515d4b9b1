//! Client certificates, over real TLS.

use std::sync::Arc;

use bytes::Bytes;
use http::Request;
use http_body_util::Empty;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpStream;

use crate::support::{Gateway, ISSUER, Lab, Mock, Project, RUNTIME, Reply, Signer, eventually, now, self_signed};

const WEB: &str = "spiffe://example.org/web";

type Authority = CertifiedIssuer<'static, KeyPair>;

/// A gateway whose `reader` is `jdoe`, the group `noc` and [`WEB`].
struct Site {
    gateway: Gateway,
    upstream: Mock,
    authority: Authority,
}

/// A certificate and its key, in PEM.
struct Client(String, String);

struct Connection<'a>(&'a Site, SendRequest<Empty<Bytes>>);

fn authority() -> Authority {
    let mut params = named("Authority", &[]);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// Of the `alternatives`, those with a colon are URIs, and the others DNS names.
fn named(common: &str, alternatives: &[&str]) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.remove(DnType::CommonName);
    if !common.is_empty() {
        params.distinguished_name.push(DnType::CommonName, common);
    }
    let kind = |name: &str| if name.contains(':') { rcgen::SanType::URI } else { rcgen::SanType::DnsName };
    params.subject_alt_names = alternatives.iter().map(|name| kind(name)((*name).try_into().unwrap())).collect();
    params
}

fn issue(params: &CertificateParams, authority: &Authority) -> Client {
    let key = KeyPair::generate().unwrap();
    Client(params.signed_by(&key, authority).unwrap().pem(), key.serialize_pem())
}

impl Site {
    fn start() -> Self {
        let (upstream, authority, (certificate, key)) = (Mock::start(), authority(), self_signed("localhost"));
        let project = Project::new(&format!(
            "[server]\nlisten = '127.0.0.1:0'\ntls = {{ cert = 'tls.crt', key = 'tls.key', client_ca = 'clients.crt' }}
            [keys]\nfile = 'keys.toml'\n[audit]\nfile = 'audit.jsonl'
            [apis.a]\nupstream = '{}'\naccept = ['certificates', 'keys']\n{}{}\
            roles.reader.users = ['jdoe', 'web.example', '{WEB}']\nroles.reader.groups = 'noc'
            roles.reader.claims = {{ trust_domain = 'partner.example' }}",
            upstream.url,
            Lab::ROUTES,
            super::ROLES
        ));
        project.write("tls.crt", certificate).write("tls.key", key).write("clients.crt", authority.pem());
        Self { gateway: Gateway::start(project), upstream, authority }
    }

    fn issue(&self, params: &CertificateParams) -> Client {
        issue(params, &self.authority)
    }

    fn connect(&self, client: Option<&Client>) -> Connection<'_> {
        let der = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(der(&self.gateway.project.read("tls.crt"))).unwrap();
        let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match client {
            Some(Client(certificate, key)) => builder
                .with_client_auth_cert(vec![der(certificate)], PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap())
                .unwrap(),
            None => builder.with_no_client_auth(),
        };
        RUNTIME.block_on(async {
            let stream = TcpStream::connect(("127.0.0.1", self.gateway.port)).await.unwrap();
            let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
            let stream = connector.connect("localhost".try_into().unwrap(), stream).await.unwrap();
            let (sender, connection) = handshake(TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            Connection(self, sender)
        })
    }

    fn reads(&self, client: &Client) -> Option<u16> {
        self.connect(Some(client)).read()
    }
}

impl Connection<'_> {
    /// The status, or `None` if the connection was ended. Only an allowed request may reach the upstream.
    #[track_caller]
    fn send(&mut self, request: http::request::Builder) -> Option<u16> {
        let request = request.header("host", "localhost").body(Empty::new()).unwrap();
        let status = RUNTIME.block_on(async {
            self.1.ready().await.ok()?;
            Some(Reply::read(self.1.send_request(request).await.ok()?).await.status)
        });
        assert_eq!(self.0.upstream.take().len(), usize::from(status == Some(200)));
        status
    }

    #[track_caller]
    fn read(&mut self) -> Option<u16> {
        self.send(Request::get("/alerts"))
    }
}

#[test]
fn a_certificate_names_one_user_or_is_refused() {
    let site = Site::start();
    let cases: [(&str, &[&str], u16); 17] = [
        ("jdoe", &[], 200),
        ("other", &[], 403),
        ("", &["web.example"], 200),
        ("other", &["web.example"], 403),
        ("other", &[WEB, "a.example"], 200),
        ("jdoe", &["spiffe://example.org/other"], 403),
        ("jdoe", &["urn:example:device"], 200),
        ("", &["spiffe://partner.example/any"], 200),
        ("", &["web.example", "a.example"], 401),
        ("jdoe\n", &[], 401),
        (WEB, &[], 401),
        ("jdoe", &[WEB, "spiffe://example.org/other"], 401),
        ("jdoe", &[WEB, "https://example.org"], 401),
        ("jdoe", &["SPIFFE://example.org/web"], 401),
        ("jdoe", &["spiffe://partner.example"], 401),
        ("jdoe", &["spiffe://partner.example/a/../b"], 401),
        ("jdoe", &["spiffe://partner.example:1@other/a"], 401),
    ];
    for (common, alternatives, wanted) in cases {
        assert_eq!(site.reads(&site.issue(&named(common, alternatives))), Some(wanted), "{common} {alternatives:?}");
    }
    let mut member = named("other", &[]);
    member.distinguished_name.push(DnType::OrganizationName, "noc");
    assert_eq!(site.reads(&site.issue(&member)), Some(200));
}

#[test]
fn a_certificate_gets_no_default_role_and_gives_way_to_another_credential() {
    let site = Site::start();
    let key = site.gateway.key("--user bot --scope write");
    let mut connection = site.connect(Some(&site.issue(&named("other", &[]))));
    assert_eq!(connection.send(Request::post("/alerts")), Some(403));
    assert_eq!(connection.send(Request::post("/alerts").header("x-api-key", &key)), Some(200));

    let mut connection = site.connect(Some(&site.issue(&named("jdoe", &[]))));
    assert_eq!(connection.send(Request::get("/alerts").header("x-api-key", "wrong")), Some(401));
    assert_eq!(site.connect(None).read(), Some(401));
    site.gateway.edit("['certificates', 'keys']", "['keys']");
    assert_eq!(connection.read(), Some(401));
}

#[test]
fn a_certificate_that_is_foreign_expired_or_for_servers_ends_the_handshake() {
    let site = Site::start();
    let (mut expired, mut for_servers) = (named("jdoe", &[]), named("jdoe", &[]));
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    for_servers.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    for client in [issue(&named("jdoe", &[]), &authority()), site.issue(&expired), site.issue(&for_servers)] {
        assert_eq!(site.reads(&client), None);
    }
}

#[test]
fn expiry_and_a_new_authority_reach_an_open_connection() {
    let site = Site::start();
    let mut lasting = site.connect(Some(&site.issue(&named("jdoe", &[]))));
    let (mut params, expiry) = (named("jdoe", &[]), now() + 5);
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + std::time::Duration::from_secs(expiry.unsigned_abs());
    let mut brief = site.connect(Some(&site.issue(&params)));
    assert_eq!(brief.read(), Some(200));
    eventually("the certificate has expired", || now() > expiry);
    assert_eq!([brief.read(), lasting.read()], [Some(401), Some(200)]);

    let next = authority();
    site.gateway.project.write("clients.crt", next.pem());
    eventually("the old authority's certificate is refused", || lasting.read() == Some(401));
    assert_eq!(site.reads(&issue(&named("jdoe", &[]), &next)), Some(200));
}

#[test]
fn a_revocation_holds_for_every_signature_on_the_same_certificate() {
    let site = Site::start();
    // ECDSA signs anew each time. A holder can make such a twin too, by negating one number of the signature.
    let (params, key) = (named("jdoe", &[]), KeyPair::generate().unwrap());
    let [client, twin] =
        [(); 2].map(|()| Client(params.signed_by(&key, &site.authority).unwrap().pem(), key.serialize_pem()));
    assert_ne!(client.0, twin.0);
    let mut open = site.connect(Some(&twin));
    assert_eq!(open.read(), Some(200));

    let project = &site.gateway.project;
    project.write("client.crt", format!("\u{feff}{}", client.0.replace('\n', "\r\n")));
    project.run(&["revoke", "token", "--certificate", "client.crt"]).ok();
    eventually("the twin is refused", || open.read() == Some(401));
    assert_eq!([site.reads(&client), site.reads(&site.issue(&params))], [Some(401), Some(200)]);

    for (file, cause) in [("clients.crt", "take it out of `client_ca`"), ("tls.key", "no PEM certificate")] {
        let run = project.run(&["revoke", "token", "--certificate", file]);
        assert!(run.code != 0 && run.err.contains(cause), "{run:?}");
    }
}

#[test]
fn the_manuals_config_is_valid() {
    let manual = include_str!("../../../docs/guides/workloads.md").split_once("## Client certificates").unwrap().1;
    let project = Project::new(manual.split("```").nth(1).unwrap().split_once('\n').unwrap().1);
    let (certificate, key) = self_signed("localhost");
    project.write("tls.crt", certificate).write("tls.key", key).write("clients.crt", authority().pem());
    project.run(&["check", "--strict"]).ok();

    project.write("clients.crt", authority().pem() + "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n");
    project.assert_error(&["`clients.crt`", "cannot serve as an authority"]);
}

#[test]
fn a_token_that_is_bound_to_a_certificate_works_only_with_it() {
    use base64::Engine;

    let (site, signer) = (Site::start(), Signer::new("k"));
    site.gateway.project.write("jwks.json", signer.jwks());
    site.gateway.edit(
        "[apis.a]",
        &format!("[jwt.idp]\nissuer = '{ISSUER}'\naudience = 'monitoring'\njwks_file = 'jwks.json'\n[apis.a]"),
    );
    site.gateway.edit("accept = [", "same_users = []\naccept = ['idp', ");
    let [own, other] = ["client", "other"].map(|name| site.issue(&named(name, &[])));
    let hash = aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        &CertificateDer::from_pem_slice(own.0.as_bytes()).unwrap(),
    );
    let token = signer.token(
        serde_json::json!({ "cnf": { "x5t#S256": base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(hash) } }),
    );
    let read =
        |client| site.connect(client).send(Request::get("/alerts").header("authorization", format!("Bearer {token}")));
    assert_eq!([Some(&own), Some(&other), None].map(read), [Some(200), Some(401), Some(401)]);
}
