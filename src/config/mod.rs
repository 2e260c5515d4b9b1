//! From files to one immutable [`Config`]. Loading goes on after an error, so that one run reports them all.

mod api;
mod audit;
mod candidate;
mod changes;
mod cluster;
mod ending;
mod error_body;
mod export;
mod forward_auth_lint;
mod history;
mod import;
mod inspection;
mod introspectors;
mod jwt;
mod limits;
mod lint;
mod loader;
mod native;
mod pack;
mod policy;
mod route_objects;
mod routes;
mod server;
mod sign_in;
mod sources;
mod tenants;
mod traces;
mod typos;
mod upstream;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use api::{ADMIN_API, Api};
pub(crate) use changes::Changes;
pub(crate) use ending::parse_end;
pub(crate) use error_body::ErrorBody;
pub(crate) use export::{convert, holds_secret};
pub(crate) use history::{KeyPlace, PolicyHistory, periods};
pub(crate) use inspection::{asks_after, checks_otherwise, differ, has_other_rights, with_also_needed};
pub(crate) use loader::{Purpose, duration};
pub(crate) use native::{POLICY_KEYS, role_to_toml, rules_to_toml};
pub(crate) use pack::{Starter, starter};
pub(crate) use policy::SUBJECT_KEYS;
pub(crate) use server::{Dialect, ListenerKind, Server};
pub(crate) use sign_in::SignIn;
pub(crate) use traces::Tracing;
pub(crate) use typos::untidy_subject;

use crate::audit::{Redactor, Settings};
use crate::engine::caller::Caller;
use crate::engine::policy::Question;
use crate::identity::store::{ClusterSettings, Journal, LocalStore};
use crate::identity::{Issuer, RemoteKeySets};
use crate::source::toml::{Document, Table};
use crate::source::{Files, Place, Report, Source, release_memory};
use loader::{Loader, on_disk};
use sources::AvailableSources;

/// The version of the config and pack formats.
const VERSION: u64 = 1;

pub(crate) struct Config {
    pub(crate) server: Server,
    pub(crate) audit: Settings,
    pub(crate) tracing: Option<Tracing>,
    pub(crate) keys_file: Option<PathBuf>,
    pub(crate) cluster: Option<ClusterSettings>,
    pub(crate) sign_in: SignIn,
    pub(crate) apis: Vec<Api>,
    /// The console and the management API.
    pub(crate) admin: Option<Api>,
    pub(crate) redactor: Redactor,
    /// A digest of the config and of every policy file that it reads.
    pub(crate) version: String,
    pub(crate) path: PathBuf,
    pub(crate) source: Arc<Source>,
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
        Self::load_from(Files::default(), path, purpose, key_sets)
    }

    /// The routes and policy, for work that serves nothing.
    pub(crate) fn review(path: &Path, files: Files) -> Result<Self, Report> {
        let mut loaded = Self::load_from(files, path, Purpose::Review, &RemoteKeySets::default());
        loaded.valid().ok_or(loaded.report)
    }

    /// Like [`Self::review`] for a past config, or one that is being replaced. Its unsafe settings are tolerated.
    pub(crate) fn review_past(path: &Path) -> Result<Self, Report> {
        Self::review_draft(path, Files::default()).map(|(config, _)| config)
    }

    /// Like [`Self::review_past`], and also returns the report of the unsafe settings.
    pub(crate) fn review_draft(path: &Path, files: Files) -> Result<(Self, Report), Report> {
        let Loaded { draft, report, .. } = Self::load_from(files, path, Purpose::Review, &RemoteKeySets::default());
        match draft.filter(|_| report.errors().all(|error| error.is_unsafe)) {
            Some(config) => Ok((config, report)),
            None => Err(report),
        }
    }

    /// Every error and warning of the config and the key file.
    pub(crate) fn check(path: &Path, files: Files) -> Loaded {
        Self::check_for(Purpose::Check, path, files)
    }

    pub(crate) fn check_for(purpose: Purpose, path: &Path, files: Files) -> Loaded {
        let mut loaded = Self::load_from(files, path, purpose, &RemoteKeySets::default());
        if let Some(config) = &loaded.draft {
            let contents = config.local_store().read(&Journal::default(), &mut loaded.files, &mut loaded.report);
            lint::lint_keys(config, &contents.key_store.keys, &mut loaded.report);
        }
        loaded
    }

    /// Whether the caller holds a permission of `[admin]`, with no filter on it.
    pub(crate) fn allows_in_console(&self, caller: Option<&Caller>, permission: &str, resource: Option<&str>) -> bool {
        self.admin.as_ref().is_some_and(|api| {
            let principal = api.gate.policy.principal(caller);
            principal
                .ask(Question::new(permission, resource))
                .is_ok_and(|allowed| allowed.row_filter.filter().is_none())
        })
    }

    pub(crate) fn local_store(&self) -> LocalStore {
        let audit = self.audit.file.as_deref().and_then(on_disk);
        LocalStore::new(self.keys_file.as_deref(), on_disk(&self.path), audit)
    }

    /// Where a `[cluster]` that names no `copy` may have left one.
    pub(crate) fn default_copies(&self) -> impl Iterator<Item = PathBuf> {
        cluster::default_copies(&self.path, self.audit.file.as_deref())
    }

    pub(crate) fn api(&self, name: &str) -> Option<&Api> {
        self.all_apis().find(|api| api.gate.name == name)
    }

    /// The admin API comes last.
    pub(crate) fn all_apis(&self) -> impl Iterator<Item = &Api> {
        self.apis.iter().chain(&self.admin)
    }

    /// The issuers of every API and of browser sign-in. One may come more than once.
    pub(crate) fn issuers(&self) -> impl Iterator<Item = &Issuer> {
        let of_apis = self.all_apis().flat_map(|api| api.accepted.issuers());
        of_apis.chain(self.sign_in.provider.as_ref().map(|provider| &provider.issuer))
    }

    pub(crate) fn apis_behind(&self, kind: ListenerKind) -> &[Api] {
        if kind == ListenerKind::Admin { self.admin.as_slice() } else { &self.apis }
    }

    fn load_from(files: Files, path: &Path, purpose: Purpose, key_sets: &RemoteKeySets) -> Loaded {
        let mut loader = Loader::new(path, purpose, files);
        let source = loader.files.read(path).map_err(|error| {
            let diagnostic = loader.report.error(&Place::built_in("the config"), error.to_string());
            if error.is_not_found() {
                diagnostic.help("name it with `--config`, or write one with `scopegate init`");
            }
        });
        let draft = source.ok().and_then(|source| {
            let document = Document::parse(&source, &mut loader.report)
                .or_else(|| (purpose == Purpose::Salvage).then(|| Document::salvage(&source)))?;
            Some(Self::read(document.root(), path, &source, &mut loader, key_sets))
        });
        release_memory();
        Loaded { draft, report: loader.report, files: loader.files }
    }

    fn read(mut root: Table, path: &Path, source: &Arc<Source>, loader: &mut Loader, key_sets: &RemoteKeySets) -> Self {
        let whole = Place::built_in(root.place().file());
        check_version(&mut root, &mut loader.report);
        let mut admin = root.table("admin", &mut loader.report);
        let mut server = Server::read(&mut root, admin.as_mut(), loader);
        let mut audit =
            root.table("audit", &mut loader.report).map(|table| audit::read(table, loader)).unwrap_or_default();
        audit.keeps_recent = admin.is_some();
        let tracing = root.table("tracing", &mut loader.report).and_then(|table| Tracing::read(table, loader));
        let keys_file = root.table("keys", &mut loader.report).and_then(|mut table| {
            let file = loader.required(&mut table, "file");
            table.finish(&mut loader.report);
            file.map(|file| loader.path(&file))
        });
        let cluster = root
            .table("cluster", &mut loader.report)
            .map(|table| cluster::read(table, path, audit.file.as_deref(), loader));
        let mut available =
            AvailableSources::read(&mut root, keys_file.is_some() || cluster.is_some(), &server, loader, key_sets);
        let sign_in = root.table("sign_in", &mut loader.report);
        let sign_in = sign_in.map(|table| SignIn::read(table, &mut available, loader)).unwrap_or_default();

        let apis = read_apis(&mut root, &mut available, &mut audit, loader);
        apis.iter().for_each(|api| server.make_room_for(api));
        let admin = admin.map(|table| Api::read_admin(table, &available, loader));
        if let Some(api) = apis.iter().find(|api| api.gate.name == ADMIN_API && admin.is_some()) {
            loader.report.error(&api.place, format!("`{ADMIN_API}` is the name of the API behind `[admin]`"));
        }
        // A config with no listener and no upstream is only there to be asked about.
        let is_meant_to_serve = loader.purpose == Purpose::Serve || apis.iter().any(|api| api.upstream.is_some());
        if is_meant_to_serve && !loader.has_proxy && !loader.has_forward_auth {
            loader.needed_to_serve::<()>(&whole, "`[server]` with `listen` is missing");
        }
        let is_accepted = |name: &str| apis.iter().chain(&admin).any(|api| api.sources.find(name).is_some());
        available.warn_of_unused(is_accepted, &mut loader.report);
        root.finish(&mut loader.report);

        let mut redactor = Redactor::default();
        apis.iter().for_each(|api| redactor.learn(api.gate.routes.iter(), &api.extractor.parameters));
        let (version, path, source) = (loader.files.version(), path.into(), Arc::clone(source));
        Self { server, audit, tracing, keys_file, cluster, sign_in, apis, admin, redactor, version, path, source }
    }
}

/// It holds secrets, so it shows only which it is.
impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Config").field("path", &self.path).field("version", &self.version).finish_non_exhaustive()
    }
}

fn read_apis(
    root: &mut Table,
    available: &mut AvailableSources,
    audit: &mut Settings,
    loader: &mut Loader,
) -> Vec<Api> {
    let (tables, mut apis) = (root.named("apis", &mut loader.report), Vec::<Api>::new());
    if tables.is_empty() {
        let whole = Place::built_in(root.place().file());
        loader.report.error(&whole, "there is no `[apis.NAME]`").help("a config protects at least one API");
    }
    available.is_only_api = tables.len() == 1;
    for (name, item) in tables {
        let Some(table) = item.table(&mut loader.report) else { continue };
        let api = Api::read(name, table, available, audit, loader);
        // An API that is not served has no address.
        let is_served = |api: &Api| api.upstream.is_some() || loader.has_forward_auth;
        let collides = |other: &&Api| is_served(other) && is_served(&api) && other.shares_address_with(&api);
        if let Some(other) = apis.iter().find(collides) {
            let message =
                format!("the APIs `{}` and `{}` have the same host and prefix", api.gate.name, other.gate.name);
            let error = loader.report.error(&api.place, message);
            error.also(&other.place, "the other API").help("give one a `host` or a `prefix`");
        }
        apis.push(api);
    }
    apis
}

fn check_version(table: &mut Table, report: &mut Report) {
    if let Some(item) = table.get("version")
        && item.number(report).is_some_and(|version| version != VERSION)
    {
        report.error(&item.place(), format!("this release reads version {VERSION} of the format"));
    }
}
