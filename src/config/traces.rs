//! The `[tracing]` table.

use http::HeaderMap;
use secrecy::ExposeSecret;

use super::{Loader, audit};
use crate::source::toml::{Item, Table};
use crate::upstream::Endpoint;

/// Where spans go, and how many requests get one.
#[derive(Debug)]
pub(crate) struct Tracing {
    pub(crate) url: Endpoint,
    pub(crate) headers: HeaderMap,
    /// From 0 to 1.
    pub(crate) sample: f64,
    pub(crate) service_name: String,
}

impl Tracing {
    pub(super) fn read(mut table: Table, loader: &mut Loader) -> Option<Self> {
        let trust = loader.trust(&mut table);
        let trust = loader.client_cert(&mut table, &trust).unwrap_or(trust);
        let url = table.require("url", &mut loader.report).and_then(|item| loader.secret(item));
        let url = url.and_then(|url| loader.report.take(&url.place, Endpoint::new(url.expose_secret(), &trust)));
        let headers = audit::read_headers(&mut table, loader);
        let sample = table.get("sample").and_then(|item| loader.report.take(&item.place(), share(item)));
        let service_name =
            table.string("service_name", &mut loader.report).map_or("scopegate".into(), |name| name.value);
        table.finish(&mut loader.report);
        Some(Self { url: url?, headers, sample: sample.unwrap_or(1.0), service_name })
    }

    /// A URL that has no path gets OTLP's own.
    pub(crate) fn target(&self) -> String {
        match self.url.base_path() {
            "" => format!("/v1/traces{}", self.url.path_and_query().trim_start_matches('/')),
            _ => self.url.path_and_query().into(),
        }
    }
}

fn share(item: Item) -> Result<f64, &'static str> {
    let number = item.place().text().replace('_', "").parse().ok();
    number
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("`sample` is a number from 0 to 1, such as 0.1, without quotes")
}
