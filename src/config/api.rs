//! The `[apis.NAME]` tables.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};
use secrecy::{ExposeSecret, SecretString};

use super::pack::{Habits, Pack};
use super::sources::{Offered, Sources};
use super::{ErrorBody, Loader, Purpose, import, lint, policy, routes};
use crate::audit;
use crate::caller::UPSTREAM;
use crate::gate::Gate;
use crate::identity::{Accepted, Carriers, OwnCredentials};
use crate::policy::{Context, Policy};
use crate::products::{Imported, LoginSettings};
use crate::route::{CanonicalPath, Routes};
use crate::source::toml::Table;
use crate::source::{Located, Place, Report};
use crate::upstream::{Endpoint, Login, Trust, Upstream};

/// One protected API: its rules, and what it takes to serve it.
#[derive(Debug)]
pub(crate) struct Api {
    pub(crate) gate: Gate,
    pub(crate) place: Place,
    pub(crate) sources: Sources,
    pub(crate) accepted: Accepted,
    pub(crate) carriers: Carriers,
    pub(crate) upstream: Option<Arc<Upstream>>,
    pub(crate) method_header: Option<HeaderName>,
    pub(crate) route_parameter: Option<String>,
    pub(crate) splits_at_semicolons: bool,
    /// The most that is read of a request's body, on a route that inspects it.
    pub(crate) max_body: usize,
    pub(crate) error_body: ErrorBody,
    /// In lower case. The gateway answers these origins' preflights itself.
    pub(crate) cors_origins: Vec<String>,
    /// What the import brought besides policy, which `convert` must not lose.
    pub(crate) imports_secret: bool,
    pub(crate) imported_audience: Option<String>,
}

impl Api {
    pub(super) fn read(
        name: Located<String>,
        mut table: Table,
        offered: &Offered,
        audit: &mut audit::Settings,
        loader: &mut Loader,
    ) -> Self {
        let mut pack =
            table.string("pack", &mut loader.report).map(|name| Pack::load(&name, loader)).unwrap_or_default();
        if table.flag("pack_policy", &mut loader.report) == Some(false) {
            pack.policy = Default::default();
        }
        let imported = table.get("import").and_then(|item| import::read(item, &pack, loader));
        let replaceable: Vec<_> =
            pack.policy.roles.iter().filter(|_| imported.is_none()).map(|role| role.name.value.clone()).collect();
        let Pack { policy, mut routes, mut habits, .. } = pack;
        let mut imported = imported.unwrap_or_else(|| Imported { policy, ..Imported::default() });
        let mut definition = std::mem::take(&mut imported.policy);
        let product_files = definition.roles.iter().map(|role| role.name.place.file().to_owned()).collect();
        let (imports_secret, imported_audience) = (imported.secret.is_some(), imported.audience.clone());
        widen_audit(audit, &imported, &mut loader.report);

        habits.read(&mut table, &mut loader.report);
        policy::read(&mut table, &mut definition, &replaceable, &mut loader.report);
        routes::read(&mut table, &mut routes, &mut loader.report);
        let sources = Sources::read(&mut table, offered, loader);
        let (upstream, own_credentials) = read_upstream(&mut table, &habits, imported, &sources, loader).unzip();
        let hosts = table
            .strings("host", &mut loader.report)
            .iter()
            .filter_map(|host| loader.report.take(&host.place, host_name(host)))
            .collect();
        let prefix = table
            .get("prefix")
            .and_then(|item| item.parsed(&mut loader.report, prefix))
            .map(|prefix| prefix.value)
            .unwrap_or_default();
        let cors_origins = table
            .strings("cors_origins", &mut loader.report)
            .iter()
            .filter_map(|text| loader.report.take(&text.place, origin(text)))
            .collect();
        let max_body = loader.size(&mut table, "max_body").unwrap_or(1 << 20);
        table.get("mode").and_then(|item| item.choice(&[("enforce", ())], &mut loader.report));
        table.finish(&mut loader.report);

        let needed = routes
            .iter()
            .flat_map(|route| route.permissions().chain(route.further_permissions()))
            .map(|name| name.value.clone())
            .collect();
        // A review needs no secret, so it takes for granted that the credential can be made.
        let signs_in = loader.purpose != Purpose::Serve
            || upstream.as_ref().is_some_and(|upstream| matches!(upstream.login, Login::Product(_)));
        let gate = Gate {
            hosts,
            prefix,
            drops_final_slash: habits.drops_final_slash,
            routes: Routes::new(routes, &mut loader.report),
            policy: Policy::compile(
                definition,
                Context { own_sources: sources.own.clone(), needed },
                &mut loader.report,
            ),
            carried_column: habits.login.filter(|_| signs_in).and_then(|login| login.carried_column).map(String::from),
            name: name.value,
        };
        let accepted = sources.verifiers(&gate.name, offered, own_credentials.flatten());
        let api = Self {
            gate,
            place: name.place,
            sources,
            accepted,
            carriers: habits.carriers,
            upstream: upstream.map(Arc::new),
            method_header: habits.method_header,
            route_parameter: habits.route_parameter,
            splits_at_semicolons: habits.splits_at_semicolons,
            max_body,
            error_body: habits.error_body,
            cors_origins,
            imports_secret,
            imported_audience,
        };
        lint::check_sources(&api, &mut loader.report);
        lint::check_durations(&api, &mut loader.report);
        if loader.is_thorough() {
            lint::lint(&api, &product_files, &mut loader.report);
        }
        api
    }

    /// Whether some request could be meant for either. An API that is not served has no address.
    pub(super) fn shares_address_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.gate, &other.gate);
        let share_host = (ours.hosts.is_empty() && theirs.hosts.is_empty())
            || ours.hosts.iter().any(|host| theirs.hosts.contains(host));
        self.upstream.is_some() && other.upstream.is_some() && share_host && ours.prefix == theirs.prefix
    }
}

impl AsRef<Gate> for Api {
    fn as_ref(&self) -> &Gate {
        &self.gate
    }
}

/// An import adds to what is audited, and never takes from it.
fn widen_audit(audit: &mut audit::Settings, imported: &Imported, report: &mut Report) {
    for category in &imported.audit_categories {
        if !audit.categories.contains(category) {
            audit.categories.push(*category);
        }
    }
    if let (None, Some(url)) = (&audit.url, &imported.audit_url) {
        audit.url = report.take(&url.place, Endpoint::new(url, &Trust::default()));
    }
}

type Own = Option<Arc<dyn OwnCredentials>>;

fn read_upstream(
    table: &mut Table,
    habits: &Habits,
    imported: Imported,
    sources: &Sources,
    loader: &mut Loader,
) -> Option<(Upstream, Own)> {
    let trust = loader.trust(table);
    let url = table.get("upstream").map(|item| match item.list().as_slice() {
        [only] => only.string(&mut loader.report),
        _ => loader.report.take(&item.place(), Err("`upstream` is one URL")),
    });
    let states_secret = table.get("secret");
    let secret = states_secret.map_or(imported.secret, |item| loader.secret(item).map(|secret| secret.value));
    let username = table.string("username", &mut loader.report).map(|name| name.value);
    let audience = table.string("audience", &mut loader.report).map(|audience| audience.value).or(imported.audience);
    let [forward_credential, forward_groups, h2c] =
        ["forward_credential", "forward_groups", "h2c"].map(|key| table.flag(key, &mut loader.report));
    let timeout = loader.duration(table, "timeout").unwrap_or(Duration::from_secs(60));
    let max_reply = loader.size(table, "max_reply").unwrap_or(128 << 20);
    let idle_timeout = loader.duration(table, "idle_timeout").unwrap_or(Duration::from_secs(300));

    let accepts_own = sources.find(UPSTREAM);
    if let Some(accept) = accepts_own.filter(|_| !habits.login.is_some_and(|login| login.has_own_credentials)) {
        loader
            .report
            .error(&accept.place, "the gateway cannot check this API's own credentials")
            .help("that takes a pack that knows them");
    }
    let is_served = loader.has_server || loader.purpose == Purpose::Serve;
    let url = url.or_else(|| is_served.then(|| loader.needed_to_serve(table.place(), "`upstream` is missing")))??;
    let mut endpoint = loader.report.take(&url.place, Endpoint::new(&url, &trust))?;
    if endpoint.path_and_query().contains('?') {
        loader.report.error(&url.place, "an upstream's URL cannot have a query");
    }
    if h2c == Some(true) {
        endpoint = endpoint.with_h2c();
    }

    let (login, own) = match (secret, habits.login) {
        _ if forward_credential == Some(true) => {
            if states_secret.is_some() || accepts_own.is_some() {
                loader.report.error(
                    table.place(),
                    "`forward_credential` cannot stand beside `secret` or `accept = \"upstream\"`",
                );
            }
            (Login::Callers, None)
        }
        (Some(secret), Some(product)) => {
            let accepted = sources.accepted.iter().map(|name| name.value.clone()).collect();
            let settings = LoginSettings {
                secret,
                username,
                audience,
                url: url.trim().into(),
                endpoint: endpoint.clone(),
                accepted,
            };
            let (sign_in, own) = loader.report.take(table.place(), (product.connect)(settings))?;
            (Login::Product(sign_in), own)
        }
        (Some(secret), None) => (loader.report.take(table.place(), fixed_login(&secret, username, habits))?, None),
        (None, product) => {
            if let Some(accept) = accepts_own.filter(|_| states_secret.is_none()) {
                loader.needed_to_serve::<()>(
                    &accept.place,
                    "the upstream's own credentials cannot be checked without `secret`",
                );
            } else if product.is_some() && states_secret.is_none() {
                loader
                    .report
                    .warn(table.place(), "`secret` is missing, so requests reach the upstream with no credential");
            }
            (Login::None, None)
        }
    };
    // A client's header in another spelling must not stand in for a credential either.
    let carriers = habits
        .carriers
        .headers
        .iter()
        .chain(&habits.secret_header)
        .chain(&habits.method_header)
        .map(ToString::to_string);
    let strip_headers = habits.strip_headers.iter().cloned().chain(carriers).collect();
    Some((
        Upstream {
            endpoint,
            login,
            strip_headers,
            strip_cookies: habits.strip_cookies.clone(),
            max_reply,
            forward_groups: forward_groups.unwrap_or(true),
            timeout,
            idle_timeout,
        },
        own,
    ))
}

fn fixed_login(secret: &SecretString, username: Option<String>, habits: &Habits) -> Result<Login, &'static str> {
    let secret = secret.expose_secret();
    let (name, value) = match (&habits.secret_header, username) {
        (_, Some(user)) => (AUTHORIZATION, format!("Basic {}", STANDARD.encode(format!("{user}:{secret}")))),
        (Some(name), None) => (name.clone(), secret.to_owned()),
        (None, None) => (AUTHORIZATION, format!("Bearer {secret}")),
    };
    let mut value =
        HeaderValue::try_from(value).map_err(|_| "the secret has a character that cannot stand in a header")?;
    value.set_sensitive(true);
    Ok(Login::Fixed(name, value))
}

fn host_name(text: &str) -> Result<String, String> {
    let authority = text
        .trim()
        .parse::<http::uri::Authority>()
        .ok()
        .filter(|authority| authority.host() == authority.as_str() && !text.contains('*'));
    let name =
        authority.ok_or_else(|| format!("`{text}` is not a host name; write it with no scheme, port or wildcard"))?;
    Ok(name.host().trim_end_matches('.').to_ascii_lowercase())
}

fn prefix(text: &str) -> Result<String, String> {
    let path = CanonicalPath::parse(text.trim()).map_err(|error| error.to_string())?;
    if path.as_str().contains(['%', '{', '*']) {
        return Err("a prefix is a plain path, such as `/api`".into());
    }
    Ok(path.as_str().trim_end_matches('/').into())
}

fn origin(text: &str) -> Result<String, String> {
    let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let is_origin = origin.split_once("://").is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '*']));
    (is_origin || origin == "*")
        .then_some(origin)
        .ok_or_else(|| format!("`{text}` is not an origin, such as `https://ui.example`, or `*`"))
}
