//! What every part of a load shares: the files, the report, and readers for the kinds of value that many tables have.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;
use secrecy::{ExposeSecret, SecretString};

use crate::source::toml::{Item, Table};
use crate::source::{Files, Located, Place, Report, trimmed};
use crate::upstream::{Endpoint, Trust, certificates, crypto};

/// Why a config is loaded, which decides how much of it must be there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    Serve,
    /// Like serving, but perhaps on a machine that has no secrets.
    Check,
    /// Only routes and policy are used.
    Review,
    /// A key must be revoked, so whatever can be read of a broken config will do.
    Salvage,
}

pub(super) struct Loader {
    pub(super) files: Files,
    pub(super) report: Report,
    pub(super) purpose: Purpose,
    pub(super) has_proxy: bool,
    pub(super) has_forward_auth: bool,
    /// The config's folder, from which relative paths start.
    pub(super) folder: PathBuf,
}

impl Loader {
    pub(super) fn new(config: &Path, purpose: Purpose, files: Files) -> Self {
        Self {
            files,
            report: Report::default(),
            purpose,
            has_proxy: false,
            has_forward_auth: false,
            folder: config.parent().unwrap_or(config).into(),
        }
    }

    /// Whether certificates are read and warnings looked for.
    pub(super) fn is_thorough(&self) -> bool {
        matches!(self.purpose, Purpose::Serve | Purpose::Check)
    }

    pub(super) fn path(&self, relative: &str) -> PathBuf {
        self.folder.join(relative)
    }

    pub(super) fn file(&mut self, table: &mut Table, key: &'static str) -> Option<PathBuf> {
        table.string(key, &mut self.report).map(|file| self.path(&file))
    }

    pub(super) fn required(&mut self, table: &mut Table, key: &'static str) -> Option<Located<String>> {
        table.require(key, &mut self.report)?.string(&mut self.report)
    }

    /// A flag that is off by default.
    pub(super) fn is_set(&mut self, table: &mut Table, key: &'static str) -> bool {
        table.flag(key, &mut self.report) == Some(true)
    }

    pub(super) fn parsed<T, E: Display>(
        &mut self,
        table: &mut Table,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<Located<T>> {
        table.get(key)?.parsed(&mut self.report, parse)
    }

    /// Reports that something which only `serve` needs is missing. Always returns `None`.
    pub(super) fn needed_to_serve<T>(&mut self, place: &Place, message: &str) -> Option<T> {
        match self.purpose {
            Purpose::Serve => _ = self.report.error(place, message),
            Purpose::Check => _ = self.report.warn(place, message).help("`serve` needs it"),
            Purpose::Review | Purpose::Salvage => {}
        }
        None
    }

    /// Reads and parses a file of keys or certificates.
    pub(super) fn key_material<T>(
        &mut self,
        item: Item,
        parse: impl FnOnce(&str, &mut Report) -> Result<T, String>,
    ) -> Option<T> {
        let name = item.string(&mut self.report).filter(|_| self.is_thorough())?;
        let text = self.report.take(&name.place, self.files.read_secret(&self.folder.join(&name.value)))?;
        let parsed = parse(&text, &mut self.report).map_err(|cause| format!("`{}`: {cause}", name.value));
        self.report.take(&name.place, parsed)
    }

    /// The table's `ca_file`, or else the system's authorities.
    pub(super) fn trust(&mut self, table: &mut Table) -> Trust {
        table.get("ca_file").and_then(|item| self.key_material(item, |pem, _| Trust::from_pem(pem))).unwrap_or_default()
    }

    /// A table of `cert` and `key`. It must have no other key that is unread.
    pub(super) fn certificate(&mut self, mut table: Table) -> Option<Arc<CertifiedKey>> {
        let private_key = |pem: &str| {
            PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| "the file holds no PEM private key".into())
        };
        let [chain, key] = ["cert", "key"].map(|key| table.require(key, &mut self.report));
        let chain = chain.and_then(|item| self.key_material(item, |pem, _| certificates(pem)));
        let key = key.and_then(|item| self.key_material(item, |pem, _| private_key(pem)));
        let place = table.place().clone();
        table.finish(&mut self.report);
        let pair = CertifiedKey::from_der(chain?, key?, &crypto()).map(Arc::new);
        self.report
            .take(&place, pair.map_err(|error| format!("the certificate and key cannot be used together: {error}")))
    }

    /// `trust` with the table's `client_cert`, if it has one.
    pub(super) fn client_cert(&mut self, table: &mut Table, trust: &Trust) -> Option<Trust> {
        let item = table.get("client_cert")?;
        if !item.is_table() {
            return self.report.take(&item.place(), Err("write `client_cert = { cert = \"FILE\", key = \"FILE\" }`"));
        }
        let pair = item.table(&mut self.report)?;
        self.certificate(pair).map(|own| trust.with_client_cert(own))
    }

    /// A string, `{ env = "NAME" }` or `{ file = "path" }`.
    pub(super) fn secret(&mut self, item: Item) -> Option<Located<SecretString>> {
        let place = item.place();
        let text = if item.is_table() { self.external_secret(item)? } else { item.string(&mut self.report)?.value };
        if is_unexpanded(&text) {
            let message = "this secret is the name of a variable, which anyone can guess: nothing expands it";
            let help = "write `{ env = \"NAME\" }`, and set the variable to the secret itself";
            self.report.unsafe_setting(&place, message).help(help);
        }
        if text.is_empty() {
            return self.report.take(&place, Err("the secret is empty"));
        }
        Some(place.holding(text.into()))
    }

    fn external_secret(&mut self, item: Item) -> Option<String> {
        let mut table = item.table(&mut self.report)?;
        let (env, file) = (table.string("env", &mut self.report), self.file(&mut table, "file"));
        table.finish(&mut self.report);
        let found = match (env, file) {
            // The text is not repeated, since it is likely the secret itself.
            (Some(name), None) if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte)) => {
                Err("`env` takes the name of an environment variable, without `$`".into())
            }
            (Some(Located { value: name, .. }), None) => {
                std::env::var(&name).map_err(|_| format!("the environment variable `{name}` is not set"))
            }
            (None, Some(file)) => self.files.read_secret(&file).map_err(|error| error.to_string()),
            _ => {
                self.report.error(&item.place(), "a secret is a string, `{ env = \"NAME\" }` or `{ file = \"path\" }`");
                return None;
            }
        };
        found.map_or_else(|cause| self.needed_to_serve(&item.place(), &cause), |text| Some(trimmed(&text).to_owned()))
    }

    /// A secret that signs or encrypts, which can be guessed offline if it is short.
    pub(super) fn long_secret(&mut self, item: Item) -> Option<Located<SecretString>> {
        let secret = self.secret(item)?;
        if secret.expose_secret().len() < 32 {
            self.report
                .unsafe_setting(&secret.place, "the secret is shorter than 32 bytes, so it may be guessed")
                .help("make one with `openssl rand -hex 32`; in `[audit]`, list the old one after it");
        }
        Some(secret)
    }

    /// The URL of a server that is trusted for signing keys or token verdicts. `allows_http` is its `allow_http`.
    pub(super) fn check_private(&mut self, endpoint: &Endpoint, place: &Place, allows_http: bool) {
        if !endpoint.is_private() && !allows_http {
            let message = "this is on another machine and has no TLS, so anyone in between can forge tokens";
            let help = "use `https`; on a network that you trust, write `allow_http = true`";
            self.report.unsafe_setting(place, message).help(help);
        }
    }

    /// A whole number within `range`.
    pub(super) fn count(
        &mut self,
        table: &mut Table,
        key: &'static str,
        range: RangeInclusive<usize>,
    ) -> Option<usize> {
        let item = table.get(key)?;
        let count = usize::try_from(item.number(&mut self.report)?).ok().filter(|count| range.contains(count));
        self.report
            .take(&item.place(), count.ok_or_else(|| format!("`{key}` is from {} to {}", range.start(), range.end())))
    }

    /// `512KiB`, `8MiB` or `1GiB`, in bytes.
    pub(super) fn size(&mut self, table: &mut Table, key: &'static str) -> Option<usize> {
        let parse = |text: &str| {
            let mut units = [("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30)].into_iter();
            let bytes = units.find_map(|(unit, bytes)| {
                text.trim().strip_suffix(unit)?.trim().parse::<usize>().ok()?.checked_mul(bytes)
            });
            bytes.ok_or_else(|| format!("`{text}` is not a size, such as `512KiB` or `8MiB`"))
        };
        self.parsed(table, key, parse).map(|size| size.value)
    }

    pub(super) fn duration(&mut self, table: &mut Table, key: &'static str) -> Option<Duration> {
        let item = table.get(key)?;
        if !item.is_string() {
            self.report.error(&item.place(), format!("`{key}` is a length of time in quotes, such as \"30s\""));
            return None;
        }
        item.parsed(&mut self.report, duration).map(|duration| duration.value)
    }
}

/// Parses each string of a list, and leaves out those with an error.
pub(super) fn parse_each<T, E: Display>(
    list: Option<Item>,
    report: &mut Report,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Vec<T> {
    list.iter().flat_map(Item::list).filter_map(|item| Some(item.parsed(report, &parse)?.value)).collect()
}

/// The path, unless it is a device or a pipe, beside which no file can be kept.
pub(super) fn on_disk(path: &Path) -> Option<&Path> {
    let is_device = (path.starts_with("/dev") && !path.starts_with("/dev/shm")) || path.starts_with("/proc");
    (!is_device).then_some(path)
}

/// `$NAME`, `${name}`, `${NAME:-default}`, `$(NAME)` or `{{ name }}`, as a shell or a template leaves them.
fn is_unexpanded(text: &str) -> bool {
    let is_variable = |name: &str| {
        name.starts_with(|first: char| first.is_ascii_uppercase())
            && name.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_')
    };
    let is_enclosed = |(open, close): &(&str, &str)| text.starts_with(open) && text.ends_with(close);
    text.strip_prefix('$').is_some_and(is_variable) || [("${", "}"), ("$(", ")"), ("{{", "}}")].iter().any(is_enclosed)
}

/// `500ms`, `30s`, `1h 30m`, `90d`. A day is 24 hours.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let start = jiff::Timestamp::now().to_zoned_datetime(jiff::tz::TimeZone::UTC);
    // `1H` is an hour, but `1M` may be a minute or a month.
    let parsed = |text: &str| text.trim().parse::<jiff::Span>();
    let span = if text.contains('M') { parsed(text) } else { parsed(&text.to_lowercase()) };
    let span = span.and_then(|span| span.to_duration(&start)).ok();
    span.and_then(|span| Duration::try_from(span).ok())
        .ok_or_else(|| format!("`{text}` is not a length of time, such as `30s`, `5m` or `90d`"))
}
