//! The address and credentials of the shared store, and of its Sentinels.

use redis::{ConnectionAddr, ConnectionInfo, RedisConnectionInfo};

use super::link::{Endpoint, Link, unusable};
use super::sentinel::{Majority, Sentinels};
use super::{KeyHash, SentinelSettings};
use crate::upstream::Trust;

#[derive(Clone)]
pub(crate) struct Login {
    store: Endpoint,
    /// With these, the host of `store` is only the name under which they monitor it.
    sentinels: Option<Sentinels>,
    /// Differs where the URL, the password, the authorities or the Sentinels do.
    pub(super) digest: KeyHash,
}

impl Login {
    /// The error never holds the URL.
    pub(crate) fn new(
        url: &str,
        password: Option<&str>,
        authorities: Option<&str>,
        sentinels: Option<SentinelSettings>,
    ) -> Result<Self, String> {
        const FORM: &str = "this is not a URL such as `redis://127.0.0.1:6379` or `rediss://host:6380/0`";
        // Other clients read `#insecure` as "trust any certificate". It is rejected, so that nobody relies on that.
        let info: ConnectionInfo = url.trim().parse().ok().filter(|_| !url.contains('#')).ok_or(FORM)?;
        if authorities.is_some() && !matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
            return Err("`ca_file` needs a `rediss://` URL".into());
        }
        let settings = with_password(info.redis_settings().clone(), password);
        let trust = authorities.map(Trust::from_pem).transpose()?.unwrap_or_default();
        let store = Endpoint { info: info.set_redis_settings(settings), trust };
        let watchers = sentinels.as_ref().map(|all| (&all.addresses, &all.user, all.password));
        let digest = KeyHash::of(&format!("{:?}", (url, password, authorities, watchers)));
        Ok(Self { sentinels: sentinels.map(|settings| sentinels_of(&store, settings)).transpose()?, store, digest })
    }

    /// The address and the database. A failover does not change it.
    pub(super) fn name(&self) -> String {
        format!("{}/{}", self.store.address(), self.store.info.redis_settings().db())
    }

    /// The store's host and port, if the URL names them and has no TLS.
    pub(crate) fn plain_address(&self) -> Option<(String, u16)> {
        let ConnectionAddr::Tcp(host, port) = self.store.info.addr() else { return None };
        self.sentinels.is_none().then(|| (host.clone(), *port))
    }

    /// Also returns the Sentinels that named the server.
    pub(super) async fn connect(&self) -> Result<(Link, Option<Majority>), String> {
        let Some(sentinels) = &self.sentinels else { return Ok((self.store.open().await.map_err(unusable)?, None)) };
        let majority = sentinels.find_primary().await?;
        let primary = &majority.primary;
        let link = self.store.at(primary.host.clone(), primary.port).open().await;
        Ok((link.map_err(|cause| unusable(format!("its primary {primary}: {cause}")))?, Some(majority)))
    }
}

/// They share the store's TLS, since they decide where its password is sent. They are not shown that password.
fn sentinels_of(store: &Endpoint, settings: SentinelSettings) -> Result<Sentinels, String> {
    let (ConnectionAddr::Tcp(name, _) | ConnectionAddr::TcpTls { host: name, .. }) = store.info.addr() else {
        return Err("with `sentinels`, the host in this URL is the name that they monitor: `redis://mymaster`".into());
    };
    let mut login = with_password(RedisConnectionInfo::default(), settings.password);
    if let Some(user) = settings.user {
        login = login.set_username(user);
    }
    let model = Endpoint { info: store.info.clone().set_redis_settings(login), trust: store.trust.clone() };
    let endpoints = settings.addresses.into_iter().map(|(host, port)| model.at(host, port)).collect();
    Ok(Sentinels { name: name.clone(), endpoints })
}

fn with_password(settings: RedisConnectionInfo, password: Option<&str>) -> RedisConnectionInfo {
    password.into_iter().fold(settings.set_skip_set_lib_name(), RedisConnectionInfo::set_password)
}
