//! The request of a question as a person writes it: a method, and a path or a full URL.

use std::borrow::Cow;

use crate::config::{ADMIN_API, Api, Config};
use crate::engine::gate;
use crate::engine::route::CanonicalPath;

pub(crate) struct RequestLine<'a> {
    /// A route's pattern may have several, or `*`.
    pub(crate) method: &'a str,
    /// Only a full URL has one.
    pub(crate) host: Option<&'a str>,
    /// The path and the query.
    pub(crate) target: Cow<'a, str>,
}

impl<'a> RequestLine<'a> {
    /// A path or a URL alone is a `GET`.
    pub(crate) fn parse(line: &'a str) -> Result<Self, String> {
        let line = line.trim();
        let (method, target) = match line.split_once(' ') {
            _ if is_target(line) => ("GET", line),
            Some((method, target)) => (method, target.trim()),
            None => return Err(not_a_request(line)),
        };
        let Some(rest) = after_scheme(target) else { return Ok(Self { method, host: None, target: target.into() }) };
        // A client never sends the fragment.
        let rest = rest.split('#').next().unwrap_or_default();
        let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if host.contains('@') {
            return Err("the URL has a user or a password; leave that out, and name the caller instead".into());
        }
        if gate::host_name(host).is_none_or(str::is_empty) {
            return Err("the URL has no valid host".into());
        }
        let target = if target.starts_with('/') { target.into() } else { format!("/{target}").into() };
        Ok(Self { method, host: Some(host), target })
    }

    /// The same for what someone has typed, where a target that no client could send is a slip, and not a request to deny.
    pub(crate) fn typed(line: &'a str) -> Result<Self, String> {
        let parsed = Self::parse(line)?;
        if !parsed.target.starts_with('/') {
            return Err("a path starts with `/`, as in `GET /alerts`, and a URL with `http://` or `https://`".into());
        }
        if parsed.path().contains(char::is_whitespace) {
            return Err("a path has no space; write `%20` for one".into());
        }
        Ok(parsed)
    }

    pub(crate) fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// The APIs that the proxy could give this request to. Where none is served, several may share an address.
    pub(crate) fn apis<'c>(&self, config: &'c Config, host: &str) -> Vec<&'c Api> {
        // A path that the proxy refuses still belongs to the API of its sound start, which then says why.
        let path = self.path();
        let starts = path.rmatch_indices('/').filter_map(|(at, _)| path.get(..=at));
        let path = [path].into_iter().chain(starts).find_map(|path| CanonicalPath::parse(path).ok());
        let Some((Api { gate: chosen, .. }, _)) = path.and_then(|path| gate::choose(&config.apis, host, &path)) else {
            return Vec::new();
        };
        config
            .apis
            .iter()
            .filter(|api| (&api.gate.hosts, &api.gate.prefix) == (&chosen.hosts, &chosen.prefix))
            .collect()
    }

    /// Of a full URL, the APIs that it leads to, unless `named` is among them. The console has a listener of its own.
    pub(crate) fn leads_elsewhere<'c>(&self, config: &'c Config, named: &str) -> Option<Vec<&'c Api>> {
        let apis = self.apis(config, self.host.filter(|_| named != ADMIN_API)?);
        apis.iter().all(|api| api.gate.name != named).then_some(apis)
    }
}

/// Whether the text starts as a path or a URL does.
pub(crate) fn is_target(text: &str) -> bool {
    text.starts_with('/') || after_scheme(text).is_some()
}

pub(super) fn not_a_request(line: &str) -> String {
    format!("`{line}` is not a method and a path, such as `GET /alerts`")
}

fn after_scheme(text: &str) -> Option<&str> {
    let (scheme, rest) = text.split_once("://")?;
    ["http", "https", "ws", "wss"].iter().any(|known| scheme.eq_ignore_ascii_case(known)).then_some(rest)
}
