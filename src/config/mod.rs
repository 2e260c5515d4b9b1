//! From files to one immutable [`Config`]. Loading goes on after an error, so that one run reports them all.

mod api;
mod changes;
mod error_body;
mod import;
mod jwt;
mod lint;
mod loader;
mod native;
mod pack;
mod policy;
mod route_objects;
mod routes;
mod server;
mod sources;

use std::path::{Path, PathBuf};

pub(crate) use api::Api;
pub(crate) use changes::Changes;
pub(crate) use error_body::ErrorBody;
pub(crate) use lint::lint_keys;
pub(crate) use loader::{Purpose, duration};
pub(crate) use native::{POLICY_KEYS, spell};
pub(crate) use pack::{Starter, starter};
pub(crate) use server::Server;

use crate::audit::{self, Redactor};
use crate::identity::RemoteKeySets;
use crate::route::Category;
use crate::source::toml::{Document, Table};
use crate::source::{Files, Place, Report};
use crate::upstream::Endpoint;
use loader::Loader;

/// The version of the config and pack formats.
const VERSION: u64 = 1;

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) server: Option<Server>,
    pub(crate) audit: audit::Settings,
    pub(crate) keys_file: Option<PathBuf>,
    pub(crate) apis: Vec<Api>,
    pub(crate) redactor: Redactor,
    /// Names the content of the config and of every policy file that it reads.
    pub(crate) version: String,
}

/// The outcome of a load.
pub(crate) struct Loaded {
    /// It may be incomplete if `report` has errors; see [`Self::valid`].
    pub(crate) draft: Option<Config>,
    pub(crate) report: Report,
    pub(crate) files: Files,
}

impl Loaded {
    /// The config, unless anything was wrong with it.
    pub(crate) fn valid(&mut self) -> Option<Config> {
        self.draft.take().filter(|_| !self.report.has_errors())
    }
}

impl Config {
    /// `key_sets` lets fetched signing keys outlive a reload.
    pub(crate) fn load(path: &Path, purpose: Purpose, key_sets: &RemoteKeySets) -> Loaded {
        let mut loader = Loader::new(path, purpose);
        let source = loader.files.read(path).map_err(|error| {
            let diagnostic = loader.report.error(&Place::built_in("the config"), error.to_string());
            if error.is_not_found() {
                diagnostic.help("name it with `--config`, or write one with `scopegate init`");
            }
        });
        let document = source.as_ref().ok().and_then(|source| {
            Document::parse(source, &mut loader.report)
                .or_else(|| (purpose == Purpose::Salvage).then(|| Document::salvage(source)))
        });
        let draft = document.map(|document| Self::read(document.root(), &mut loader, key_sets));
        Loaded { draft, report: loader.report, files: loader.files }
    }

    pub(crate) fn api(&self, name: &str) -> Option<&Api> {
        self.apis.iter().find(|api| api.gate.name == name)
    }

    fn read(mut root: Table, loader: &mut Loader, key_sets: &RemoteKeySets) -> Self {
        let whole = Place::built_in(root.place().file());
        check_version(&mut root, &mut loader.report);
        let server = root.table("server", &mut loader.report);
        loader.has_server = server.is_some();
        let server = server.and_then(|table| Server::read(table, loader));
        let mut audit =
            root.table("audit", &mut loader.report).map(|table| read_audit(table, loader)).unwrap_or_default();
        let keys_file = root.table("keys", &mut loader.report).and_then(|mut table| {
            let file = table.require("file", &mut loader.report).and_then(|item| item.string(&mut loader.report));
            table.finish(&mut loader.report);
            file.map(|file| loader.path(&file))
        });
        let issuers = root.named("jwt", &mut loader.report);
        let issuer_places: Vec<_> = issuers.iter().map(|(name, _)| (name.value.clone(), name.place.clone())).collect();
        let issuers: Vec<_> = issuers
            .into_iter()
            .map(|(name, item)| (name.value.clone(), jwt::read(name, item, loader, key_sets)))
            .collect();

        let tables = root.named("apis", &mut loader.report);
        if tables.is_empty() {
            loader.report.error(&whole, "there is no `[apis.NAME]`").help("a config protects at least one API");
        }
        let offered = sources::Offered { issuers, has_keys: keys_file.is_some(), is_only_api: tables.len() == 1 };
        let mut apis = Vec::<Api>::new();
        let mut redactor = Redactor::default();
        for (name, item) in tables {
            let Some(table) = item.table(&mut loader.report) else { continue };
            let api = Api::read(name, table, &offered, &mut audit, loader);
            if let Some(rival) = apis.iter().find(|other| other.shares_address_with(&api)) {
                loader
                    .report
                    .error(
                        &api.place,
                        format!("the APIs `{}` and `{}` have the same host and prefix", api.gate.name, rival.gate.name),
                    )
                    .also(&rival.place, "the other API")
                    .help("give one a `host` or a `prefix`");
            }
            redactor.learn(api.gate.routes.iter(), &api.carriers.parameters);
            apis.push(api);
        }
        // A config with neither `[server]` nor an upstream is only there to be asked about.
        if !loader.has_server && (loader.purpose == Purpose::Serve || apis.iter().any(|api| api.upstream.is_some())) {
            loader.needed_to_serve::<()>(&whole, "`[server]` with `listen` is missing");
        }
        for (name, place) in
            issuer_places.iter().filter(|(name, _)| apis.iter().all(|api| api.sources.find(name).is_none()))
        {
            loader
                .report
                .warn(place, format!("no API accepts the issuer `{name}`"))
                .help("add its name to an API's `accept`");
        }
        root.finish(&mut loader.report);
        Self { server, audit, keys_file, apis, redactor, version: loader.files.version() }
    }
}

fn read_audit(mut table: Table, loader: &mut Loader) -> audit::Settings {
    let file = table.string("file", &mut loader.report).filter(|file| file.value != "-").map(|file| loader.path(&file));
    let mut settings = audit::Settings { file, ..Default::default() };
    if let Some(item) = table.get("categories") {
        settings.categories =
            item.list().iter().filter_map(|item| item.choice(&Category::NAMES, &mut loader.report)).collect();
    }
    let trust = loader.trust(&mut table);
    // Collectors put their token into the URL, so it may come from wherever a secret does.
    if let Some(url) = table.get("url").and_then(|item| loader.secret(item)) {
        settings.url =
            loader.report.take(&url.place, Endpoint::new(secrecy::ExposeSecret::expose_secret(&url.value), &trust));
    }
    table.finish(&mut loader.report);
    settings
}

fn check_version(table: &mut Table, report: &mut Report) {
    if let Some(item) = table.get("version")
        && item.number(report).is_some_and(|version| version != VERSION)
    {
        report.error(&item.place(), format!("this release reads version {VERSION} of the format"));
    }
}
