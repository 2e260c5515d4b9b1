//! The `[audit]` table.

use http::{HeaderMap, HeaderName, HeaderValue};
use secrecy::ExposeSecret;

use super::loader::{Loader, on_disk};
use crate::audit::{Secrets, Settings};
use crate::engine::route::Category;
use crate::products::Imported;
use crate::source::Report;
use crate::source::toml::{Item, Table};
use crate::upstream::{Endpoint, Trust};

const MAX_RECORDED_BODY: usize = 1 << 20;
/// These count as no file. Otherwise a command would write its records into its own output.
const STANDARD_OUTPUT: [&str; 4] = ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"];
/// These describe the connection or the encoding of the body, which are the gateway's to choose.
const RESERVED_HEADERS: [&str; 10] = [
    "connection",
    "content-encoding",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(super) fn read(mut table: Table, loader: &mut Loader) -> Settings {
    let file = table.string("file", &mut loader.report);
    let file = file.filter(|file| !STANDARD_OUTPUT.contains(&file.value.as_str())).map(|file| loader.path(&file));
    let beside = file.as_deref().and_then(on_disk).map(|file| file.with_extension("history"));
    let has_file = beside.is_some();
    let history = loader.file(&mut table, "history").or(beside);
    let mut settings = Settings { file, history, ..Settings::default() };
    if let Some(item) = table.get("categories") {
        settings.categories =
            item.list().iter().filter_map(|item| item.choice(&Category::NAMES, &mut loader.report)).collect();
    }
    let trust = loader.trust(&mut table);
    let trust = loader.client_cert(&mut table, &trust).unwrap_or(trust);
    // Collectors put their token into the URL, so it may come from wherever a secret does.
    if let Some(url) = table.get("url").and_then(|item| loader.secret(item)) {
        settings.url = loader.report.take(&url.place, Endpoint::new(url.expose_secret(), &trust));
    }
    settings.headers = read_headers(&mut table, loader);
    settings.batch = loader.is_set(&mut table, "batch");
    // An import can name a collector too, but it must not choose who gets the credential.
    if let (None, Some(headers)) = (table.get("url"), table.get("headers")) {
        loader.report.error(&headers.place(), "`headers` are sent to the collector, so they need its `url`");
    }
    if let Some(item) = table.get("secret") {
        settings.secrets = read_secrets(item, loader);
    }
    settings.max_size = loader.size(&mut table, "max_size").map(|size| size as u64);
    settings.keep = loader.duration(&mut table, "keep");
    settings.bodies = loader.size(&mut table, "bodies");
    settings.sync = loader.is_set(&mut table, "sync");
    settings.fail_open = loader.is_set(&mut table, "fail_open");

    let fault = match &settings {
        Settings { max_size: Some(_), .. } if !has_file => Some("`max_size` needs a `file` on a disk"),
        Settings { sync: true, .. } if !has_file => Some("`sync` needs a `file` on a disk"),
        Settings { max_size: Some(0), .. } => Some("`max_size` cannot be zero; leave it out for no rotation"),
        Settings { max_size: None, keep: Some(_), .. } => Some("`keep` deletes rotated files, so it needs `max_size`"),
        Settings { keep: Some(time), .. } if time.is_zero() => Some("`keep` cannot be zero; leave it out to keep all"),
        Settings { bodies: Some(size), .. } if *size > MAX_RECORDED_BODY => Some("`bodies` is 1MiB at most"),
        _ => None,
    };
    fault.map(|fault| loader.report.error(table.place(), fault));
    table.finish(&mut loader.report);
    settings
}

/// Every value counts as a secret. No message repeats a malformed name, which may be a whole header.
pub(super) fn read_headers(table: &mut Table, loader: &mut Loader) -> HeaderMap {
    const EXAMPLE: &str = "write `headers = { Authorization = { env = \"NAME\" } }`";
    let mut headers = HeaderMap::new();
    for (key, item) in table.named("headers", &mut loader.report) {
        let name = HeaderName::try_from(&key.value).ok().filter(|name| !["env", "file"].contains(&name.as_str()));
        let Some(name) = name else {
            loader.report.error(&key.place, "this is not the name of a header").help(EXAMPLE);
            continue;
        };
        if RESERVED_HEADERS.contains(&name.as_str()) {
            loader.report.error(&key.place, format!("the header `{name}` is the gateway's own")).help("leave it out");
        }
        let Some(secret) = loader.secret(item) else { continue };
        let value = HeaderValue::try_from(secret.expose_secret())
            .map_err(|_| format!("the value of `{name}` has a line break or another control character"));
        let Some(mut value) = loader.report.take(&secret.place, value) else { continue };
        value.set_sensitive(true);
        if headers.insert(&name, value).is_some() {
            loader.report.error(&key.place, format!("the header `{name}` is given twice"));
        }
    }
    headers
}

/// `None` if the first secret, which signs new records, cannot be read here.
fn read_secrets(item: Item, loader: &mut Loader) -> Option<Secrets> {
    let place = item.place();
    // Those after the first only verify old records, so their length does not matter.
    let read = |(at, item)| if at == 0 { loader.long_secret(item) } else { loader.secret(item) };
    let secrets: Vec<_> = item.list().into_iter().enumerate().map(read).collect();
    if secrets.is_empty() {
        loader.report.error(&place, "`secret` names no secret; leave it out for an unkeyed chain");
    }
    secrets.first()?.as_ref()?;
    Some(Secrets::new(secrets.iter().flatten().map(|secret| secret.expose_secret())))
}

/// An import adds to what is audited, and never takes from it.
pub(super) fn widen(audit: &mut Settings, imported: &Imported, report: &mut Report) {
    for category in &imported.audit_categories {
        if !audit.categories.contains(category) {
            audit.categories.push(*category);
        }
    }
    if let (None, Some(url)) = (&audit.url, &imported.audit_url) {
        audit.url = report.take(&url.place, Endpoint::new(url, &Trust::default()));
    }
}
