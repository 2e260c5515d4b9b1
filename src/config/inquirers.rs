//! The `[token_review.NAME]` and `[introspection.NAME]` tables.

use std::sync::Arc;
use std::time::Duration;

use secrecy::ExposeSecret;

use super::Loader;
use super::jwt::{read_audiences, read_claims};
use crate::filter::ClaimPath;
use crate::identity::{ClaimMap, Inquirer, Protocol, client_login};
use crate::source::Located;
use crate::source::toml::{Item, Table};
use crate::upstream::{Endpoint, Trust};

const IN_CLUSTER_URL: &str = "https://kubernetes.default.svc";
const IN_CLUSTER_FILES: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const REVIEWS: &str = "/apis/authentication.k8s.io/v1/tokenreviews";
const LONGEST_CACHE: Duration = Duration::from_secs(300);

/// With no `url`, it asks the cluster that the gateway runs in, as the pod's service account.
pub(super) fn read_review(name: Located<String>, item: Item, loader: &mut Loader) -> Option<Arc<Inquirer>> {
    let mut table = item.table(&mut loader.report)?;
    let url = table.string("url", &mut loader.report);
    let trust = match url.is_none() && table.get("ca_file").is_none() && loader.is_thorough() {
        true => {
            let pem = loader.files.read_secret(format!("{IN_CLUSTER_FILES}/ca.crt").as_ref());
            let trust =
                pem.map_err(|error| format!("{error}; outside a pod, set `url`")).and_then(|pem| Trust::from_pem(&pem));
            trust.map_or_else(|cause| loader.needed_to_serve(table.place(), &cause), Some).unwrap_or_default()
        }
        false => loader.trust(&mut table),
    };
    let token_file = table.string("token_file", &mut loader.report);
    if url.is_some() && token_file.is_none() {
        loader.report.error(table.place(), "with a `url`, `token_file` must say which token is sent there");
    }
    let token_file = token_file.map_or_else(|| format!("{IN_CLUSTER_FILES}/token").into(), |file| loader.path(&file));
    let url = url.unwrap_or_else(|| table.place().holding(IN_CLUSTER_URL.into()));
    let url = url.map(|url| format!("{}{REVIEWS}", url.trim().trim_end_matches('/')));
    let claims = ClaimMap { roles: Vec::new(), scopes: Vec::new(), ..ClaimMap::default() };
    finish(name, table, (Some(url), trust), Protocol::TokenReview { token_file }, claims, loader)
}

pub(super) fn read_introspection(name: Located<String>, item: Item, loader: &mut Loader) -> Option<Arc<Inquirer>> {
    let mut table = item.table(&mut loader.report)?;
    let url = table.require("url", &mut loader.report).and_then(|item| item.string(&mut loader.report));
    let trust = loader.trust(&mut table);
    let (id, secret) = (table.string("client_id", &mut loader.report), table.get("client_secret"));
    if id.is_some() != secret.is_some() {
        loader.report.error(table.place(), "`client_id` and `client_secret` go together");
    }
    let secret = secret.and_then(|item| loader.secret(item));
    let login = id.zip(secret).map(|(id, secret)| client_login(&id, secret.expose_secret()));
    let user = ["sub", "username", "client_id"].map(ClaimPath::top).into();
    let claims = read_claims(&mut table, ClaimMap { user, ..ClaimMap::default() }, &mut loader.report);
    finish(name, table, (url, trust), Protocol::Introspection { login }, claims, loader)
}

fn finish(
    name: Located<String>,
    mut table: Table,
    (url, trust): (Option<Located<String>>, Trust),
    protocol: Protocol,
    claims: ClaimMap,
    loader: &mut Loader,
) -> Option<Arc<Inquirer>> {
    let audiences = read_audiences(&mut table, &mut loader.report);
    let [issuer, prefix] = ["issuer", "prefix"].map(|key| table.string(key, &mut loader.report).map(|text| text.value));
    let cache_time = loader.duration(&mut table, "cache").unwrap_or(Duration::from_secs(10));
    if cache_time > LONGEST_CACHE {
        loader.report.error(table.place(), "`cache` is 5m at most, since a withdrawn token works for that long");
    }
    table.finish(&mut loader.report);
    let url = url?;
    let endpoint = loader.report.take(&url.place, Endpoint::new(&url, &trust))?;
    if !endpoint.is_private() {
        loader.report.warn(&url.place, "tokens are sent without TLS, so whoever is on the way can read and forge them");
    }
    let (name, audiences, prefix, memory) = (name.value, audiences?, prefix.unwrap_or_default(), Default::default());
    Some(Arc::new(Inquirer { name, protocol, endpoint, audiences, issuer, prefix, claims, cache_time, memory }))
}
