//! The `[server]` table.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use super::Loader;
use crate::source::toml::Table;
use crate::upstream::{certificates, crypto};

#[derive(Debug)]
pub(crate) struct Server {
    pub(crate) listen: SocketAddr,
    pub(crate) tls: Option<Arc<ServerConfig>>,
    pub(crate) trusted_proxies: Vec<IpNet>,
    /// With none, one for each processor.
    pub(crate) workers: Option<usize>,
    /// How long new connections are still taken after the signal to stop.
    pub(crate) shutdown_delay: Duration,
    /// How long open requests then have to finish.
    pub(crate) shutdown_timeout: Duration,
}

impl Server {
    pub(super) fn read(mut table: Table, loader: &mut Loader) -> Option<Self> {
        let listen =
            table.require("listen", &mut loader.report).and_then(|item| item.parsed(&mut loader.report, address));
        let tls = table.table("tls", &mut loader.report).and_then(|tls| read_tls(tls, loader));
        let proxies = table.get("trusted_proxies").map(|item| item.list()).unwrap_or_default();
        let trusted_proxies =
            proxies.iter().filter_map(|item| Some(item.parsed(&mut loader.report, network)?.value)).collect();
        let workers = table.get("workers").and_then(|item| {
            let count =
                usize::try_from(item.number(&mut loader.report)?).ok().filter(|count| (1..=1024).contains(count));
            loader.report.take(&item.place(), count.ok_or("`workers` is from 1 to 1024"))
        });
        let shutdown_delay = loader.duration(&mut table, "shutdown_delay").unwrap_or_default();
        let shutdown_timeout = loader.duration(&mut table, "shutdown_timeout").unwrap_or(Duration::from_secs(20));
        table.finish(&mut loader.report);
        Some(Self { listen: listen?.value, tls, trusted_proxies, workers, shutdown_delay, shutdown_timeout })
    }
}

fn read_tls(mut table: Table, loader: &mut Loader) -> Option<Arc<ServerConfig>> {
    let private_key = |pem: &str| {
        PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| "the file holds no PEM private key".into())
    };
    let chain = table
        .require("cert", &mut loader.report)
        .and_then(|item| loader.key_material(item, |pem, _| certificates(pem)));
    let key =
        table.require("key", &mut loader.report).and_then(|item| loader.key_material(item, |pem, _| private_key(pem)));
    let place = table.place().clone();
    table.finish(&mut loader.report);

    let (chain, key) = (chain?, key?);
    let builder = ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mut config = loader
        .report
        .take(&place, config.map_err(|error| format!("the certificate and key cannot be used together: {error}")))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Some(Arc::new(config))
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.trim().to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| format!("`{text}` is not an address and port, such as `127.0.0.1:8080` or `[::]:8080`"))
}

fn network(text: &str) -> Result<IpNet, String> {
    let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| format!("`{text}` is not an address or a network, such as `10.0.0.0/8`"))
}
