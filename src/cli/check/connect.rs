//! `check --connect`: tries every server that a config names, at once, and changes nothing at any.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use indexmap::IndexMap;
use serde::Serialize;
use tokio::time::timeout;

use super::upstream;
use crate::cli::output::{count, plain};
use crate::config::{Config, Purpose};
use crate::identity::store::ClusterSettings;
use crate::identity::{KeySource, RemoteKeySets};
use crate::proxy::export_nothing;
use crate::upstream::{Client, Endpoint, speaks_tls};

/// For all requests to one server. Each has a shorter limit of its own.
const TIME_LIMIT: Duration = Duration::from_secs(18);

/// A part of an error's text, and the fix. The first that fits is given.
type Advice = &'static [(&'static str, &'static str)];

const FOR_ANY_SERVER: Advice = &[
    ("failed to lookup address", "the name is not found; check its spelling, and this machine's DNS"),
    ("Connection refused", "nothing listens there; check the port, and that the server runs"),
    ("cannot connect: No such file", "there is no such socket; check its path, and that the server runs"),
    ("cannot connect: Permission denied", "this user may not connect; check the socket's owner and mode"),
    ("timed out", "nothing answers; check the address, and the firewalls on the way"),
    ("deadline has elapsed", "nothing answers; check the address, and the firewalls on the way"),
    ("unreachable", "there is no route to it; check the address, and this machine's network"),
    ("no answer in time", "it is overloaded, cannot be reached, or speaks another protocol on this port"),
    ("not valid for name", "its certificate is for another name; use that name in the URL, or renew the certificate"),
    ("certificate expired", "its certificate has expired; renew it, or set this machine's clock"),
    ("not valid yet", "its certificate is not valid yet; set this machine's clock, or the server's"),
    ("invalid peer certificate", "its certificate is not trusted; put it, or its authority's, into a `ca_file`"),
    ("`client_cert` that it trusts", "set `client_cert` to a certificate from an authority that the server trusts"),
    ("corrupt message", "it does not speak TLS on this port; check the port, or take the `s` out of the URL's scheme"),
    ("handshake eof", "it hung up in the TLS handshake; check that it speaks TLS on this port"),
];
const FOR_ISSUER: Advice = &[
    ("names the issuer", "set `issuer` to exactly that text, which its tokens have too"),
    ("names another issuer", "set `issuer` to exactly that text, which its tokens have too"),
    ("answered 401", "it wants a credential for its keys; check `token_file`"),
    ("answered 403", "it wants a credential for its keys; check `token_file`"),
    ("", "check `issuer`, and any `discovery_url` or `jwks_url`"),
];
const WRONG_CLIENT: &str = "it refuses the gateway's login; check `client_id` and `client_secret`";
const FOR_SIGN_IN: Advice = &[
    ("names another issuer", "set `issuer` to exactly that text, which its tokens have too"),
    ("OpenID configuration", "check `issuer`, and any `discovery_url`"),
    ("unauthorized_client", "check `client_secret`, and that the client may use the authorization code flow"),
    ("invalid_client", WRONG_CLIENT),
    ("answered 401", WRONG_CLIENT),
];
const FOR_INTROSPECTION: Advice = &[
    ("answered 401", WRONG_CLIENT),
    ("answered 400", "check `client_id` and `client_secret`, and that `url` is the introspection endpoint"),
    ("answered 403", "check `client_secret`, and that this client may introspect tokens"),
    ("", "check that `url` is the provider's introspection endpoint"),
];
const FOR_TOKEN_REVIEW: Advice = &[
    ("answered 401", "it refuses the gateway's own token; check `token_file`"),
    ("answered 403", "the gateway's account may not review tokens; bind it to the role `system:auth-delegator`"),
    ("answered 404", "check that `url` is the Kubernetes API server's, with no path"),
];
const WRONG_PASSWORD: &str = "it refuses the gateway's login; check `password`, and the user in `redis`";
const LACKS_PERMISSION: &str =
    "on the names with the `prefix`, the user needs `+select +lrange +rpush +exists +set +get +eval +time`";
const FOR_STORE: Advice = &[
    ("authentication failed", WRONG_PASSWORD),
    ("WRONGPASS", WRONG_PASSWORD),
    ("NOAUTH", "it wants a password; set `password`, or for a Sentinel `sentinel_password`"),
    ("permissions to", LACKS_PERMISSION),
    ("may not run", LACKS_PERMISSION),
    ("read only replica", "this server is a replica; name the primary, or its `sentinels`"),
];
const FOR_TRACES: Advice = &[
    ("answered 401", "it refuses the gateway's credential; check `headers`"),
    ("answered 403", "it refuses the gateway's credential; check `headers`"),
    ("answered 404", "check the path of `url`, which is usually `/v1/traces`"),
    ("", "check that `url` is that of OTLP over HTTP, usually on port 4318, and not gRPC's on 4317"),
];

/// What came of trying one server.
#[derive(Serialize)]
pub(super) struct Finding {
    /// The table of the config that names the server.
    table: String,
    /// Without a path, which may hold a token.
    server: String,
    status: Status,
    message: String,
    help: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Status {
    Ok,
    Warning,
    Failed,
}

/// What was seen at a server that works at least in part, or else the error.
pub(super) type Tried = Result<(Status, String), String>;

struct Probe<'a> {
    table: String,
    server: String,
    /// The host and port, unless it is spoken to in TLS.
    plain_address: Option<(String, u16)>,
    advice: Advice,
    work: LocalBoxFuture<'a, Tried>,
}

pub(super) fn try_all(path: &Path) -> io::Result<Vec<Finding>> {
    let mut loaded = Config::load(path, Purpose::Serve, &RemoteKeySets::default());
    let Some(config) = loaded.valid() else {
        let finding = |cause| Finding {
            table: "config".into(),
            server: path.display().to_string(),
            status: Status::Failed,
            message: format!("no server was tried, since the gateway would not start here: {cause}"),
            help: Some("run this where the gateway runs, with its environment and files"),
        };
        return Ok(loaded.report.errors().map(finding).collect());
    };
    let (runtime, client) = (tokio::runtime::Builder::new_current_thread().enable_all().build()?, Client::default());
    let findings = runtime.block_on(join_all(probes(&config, &client).into_iter().map(Probe::run)));
    // The look-up of a name cannot be cancelled.
    runtime.shutdown_background();
    Ok(findings)
}

pub(super) fn print(findings: &[Finding], mut out: impl Write) -> io::Result<()> {
    writeln!(out, "{}", if findings.is_empty() { "it names no server to try" } else { "connections:" })?;
    for Finding { table, server, status, message, help } in findings {
        let status = match status {
            Status::Ok => "ok",
            Status::Warning => "warning",
            Status::Failed => "FAILED",
        };
        writeln!(out, "  {status:<8}{}", plain(&format!("{table} at {server}: {message}")))?;
        help.iter().try_for_each(|help| writeln!(out, "          help: {help}"))?;
    }
    Ok(())
}

fn probes<'a>(config: &'a Config, client: &'a Client) -> Vec<Probe<'a>> {
    let mut all = Vec::new();
    for (api, upstream) in config.apis.iter().filter_map(|api| Some((api, api.upstream.as_deref()?))) {
        for member in upstream.endpoint.members() {
            let work = upstream::try_server(api, upstream, member.alone(), client);
            all.push(Probe::new(format!("apis.{}", api.gate.name), member, upstream::ADVICE, work));
        }
    }
    for (name, issuer) in IndexMap::<_, _>::from_iter(config.issuers().map(|issuer| (&issuer.name, issuer))) {
        let KeySource::Remote(keys) = &issuer.keys else { continue };
        all.push(Probe::new(format!("jwt.{name}"), keys.endpoint(), FOR_ISSUER, async move {
            let (usable, skipped) = keys.probe(client).await?;
            let message = format!("fetched {}", count(usable, "signing key"));
            match (usable, skipped.join("; ")) {
                (0, causes) => Err(format!("it lists no key that can be used, so none of its tokens works; {causes}")),
                (_, causes) if causes.is_empty() => Ok((Status::Ok, message)),
                (_, causes) => Ok((Status::Warning, format!("{message}; {causes}"))),
            }
        }));
    }
    let introspectors = config.all_apis().flat_map(|api| &api.accepted.introspectors);
    for (name, server) in IndexMap::<_, _>::from_iter(introspectors.map(|server| (&server.name, server))) {
        let (table, advice) = match server.protocol.is_review() {
            true => ("token_review", FOR_TOKEN_REVIEW),
            false => ("introspection", FOR_INTROSPECTION),
        };
        all.push(Probe::new(format!("{table}.{name}"), &server.endpoint, advice, async move {
            server
                .probe(client)
                .await
                .map(|()| (Status::Ok, "it took the question, and rejected a made-up token".into()))
        }));
    }
    if let Some(provider) = &config.sign_in.provider {
        let endpoint = provider.discovery_endpoint().ok();
        let work = async move {
            let code = provider.probe(client).await?;
            Ok((
                Status::Ok,
                format!(
                    "read its configuration; it answered a made-up code with `{code}`, and did not refuse the client"
                ),
            ))
        };
        all.push(Probe {
            table: "sign_in".into(),
            server: endpoint.as_ref().map_or_else(|| provider.issuer.issuer.clone(), Endpoint::to_string),
            plain_address: endpoint.and_then(|endpoint| endpoint.plain_address()),
            advice: FOR_SIGN_IN,
            work: work.boxed_local(),
        });
    }
    all.extend(config.cluster.as_ref().map(|store| Probe {
        table: "cluster".into(),
        server: store.name(),
        plain_address: store.login.as_ref().ok().and_then(|login| login.plain_address()),
        advice: FOR_STORE,
        work: try_store(store).boxed_local(),
    }));
    all.extend(config.audit.url.as_ref().map(|url| Probe::new("audit".into(), url, &[], try_collector(url, client))));
    all.extend(config.tracing.as_ref().map(|tracing| {
        Probe::new("tracing".into(), &tracing.url, FOR_TRACES, async move {
            export_nothing(tracing, client).await.map(|()| (Status::Ok, "it took an export with no spans".into()))
        })
    }));
    all
}

async fn try_store(store: &ClusterSettings) -> Tried {
    let state = store.probe().await?;
    let (status, message) = match state.forbidden {
        Some(commands) if !commands.is_empty() => return Err(format!("the login may not run {}", commands.join(", "))),
        _ if !state.is_marked => (
            Status::Warning,
            "it is new or has lost its revocations, so a replica with no `copy` answers 503; restore it, or accept it \
             as it is with `scopegate cluster init`",
        ),
        Some(_) => (Status::Ok, "read the keys and revocations; it takes writes, and the login may make them"),
        None => (
            Status::Ok,
            "read the keys and revocations; it takes writes, but is too old to say if the login may make all",
        ),
    };
    Ok((status, message.into()))
}

/// Some collectors make an event of any request, so none is sent.
async fn try_collector(url: &Endpoint, client: &Client) -> Tried {
    client.reach(url).await.map_err(|error| error.to_string())?;
    if expects_tls(url.plain_address()).await {
        return Err("it answers in TLS".into());
    }
    Ok((Status::Ok, "connected; no record was sent, so the path, `headers` and `client_cert` were not tried".into()))
}

async fn expects_tls(plain_address: Option<(String, u16)>) -> bool {
    let Some((host, port)) = plain_address else { return false };
    speaks_tls(&host, port).await
}

impl<'a> Probe<'a> {
    fn new(table: String, endpoint: &Endpoint, advice: Advice, work: impl Future<Output = Tried> + 'a) -> Self {
        let (server, plain_address) = (endpoint.to_string(), endpoint.plain_address());
        Self { table, server, plain_address, advice, work: work.boxed_local() }
    }

    async fn run(self) -> Finding {
        let Self { table, server, plain_address, advice, work } = self;
        let (status, message) = match timeout(TIME_LIMIT, work).await {
            Ok(tried) => tried.unwrap_or_else(|error| (Status::Failed, error)),
            Err(_) => (Status::Failed, "no answer in time".into()),
        };
        let help = match status {
            Status::Failed if expects_tls(plain_address).await => {
                Some("it speaks TLS on this port, and the URL does not; write `https://`, or for the store `rediss://`")
            }
            Status::Failed => {
                FOR_ANY_SERVER.iter().chain(advice).find(|(part, _)| message.contains(part)).map(|found| found.1)
            }
            Status::Ok | Status::Warning => None,
        };
        let message = message.replace(&format!("{server}: "), "").replace(&format!("{server} answered"), "it answered");
        Finding { table, server, status, message, help }
    }
}

impl Finding {
    pub(super) fn passes(&self, is_strict: bool) -> bool {
        self.status == Status::Ok || (self.status == Status::Warning && !is_strict)
    }
}
