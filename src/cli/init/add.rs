//! `init --add`: appends an API to a config, if nothing changes for the callers of those that are there.

use std::fs;
use std::net::IpAddr;

use http::Method;
use serde_json::json;
use toml_edit::{Array, DocumentMut, value};

use super::{Init, first_key};
use crate::admin::manage::{self, ListedKey};
use crate::cli::{Failure, Global, Outcome, output};
use crate::config::{Api, Config, ListenerKind, Starter};
use crate::engine::caller::{Caller, KEYS, UPSTREAM};
use crate::engine::route::{Access, Methods, Pattern, Route};
use crate::identity::store::KeyRecord;
use crate::source::{Files, lock_beside, styled_like, why_read_only, write_atomically};

/// A message names this many keys.
const MAX_NAMED_KEYS: usize = 10;

impl Init {
    pub(super) fn add_api(&self, global: &Global, mut starter: Starter) -> Outcome {
        let (path, name, shown) = (global.config.as_path(), self.api_name(), global.config.display());
        if self.prefix.is_none() && self.host.is_empty() {
            let example = format!("`--prefix /{name}` or `--host {name}.example`");
            return Err(Failure::Usage(format!("another API needs an address of its own, such as {example}")));
        }
        let file = fs::canonicalize(path).map_err(|error| {
            Failure::Failed(format!("cannot read `{shown}`: {error}; without `--add`, a new config is written"))
        })?;
        why_read_only(path).map_or(Ok(()), |reason| Err(refusal(reason)))?;
        let _lock = lock_beside(&file)?;
        let (bytes, old) = (fs::read(&file)?, global.review()?);
        if old.api(name).is_some() {
            return Err(refusal(format!("`{shown}` has an API `{name}` already; give the new one a `--name`")));
        }
        if old.server.listener(ListenerKind::ForwardAuth).is_some() {
            let reason = "an ingress that asks the gateway would send the new API's callers to the old upstream; \
                          route the new host or prefix there first, and then add the API to the config by hand";
            return Err(refusal(reason.into()));
        }

        keep_apart(&mut starter, name, &old);
        let has_keys = old.keys_file.is_some() || old.cluster.is_some();
        let accept = [has_keys.then_some(KEYS), starter.has_own_credentials.then_some(UPSTREAM)];
        let (start, accept) = (with_accept(&old)?, Vec::from_iter(accept.into_iter().flatten()));
        let propose = |needs_secret| {
            let text = styled_like(&bytes, format!("{start}\n{}", self.table(&starter, needs_secret, Some(&accept))));
            let mut loaded = Config::check(path, Files::proposing(path, text.clone()));
            loaded.valid().map(|config| (text, config)).ok_or(loaded.report)
        };
        let has_imported_secret = |config: &Config| config.api(name).is_some_and(|api| api.imported_secret.is_some());
        let needs_secret = self.import.is_none() || !has_imported_secret(&propose(false)?.1);
        let (text, new) = propose(needs_secret)?;
        let added = new.api(name).ok_or_else(|| Failure::Usage("`--name` cannot name an API".into()))?;
        old.apis.iter().try_for_each(|api| check_address(api, added)).map_err(refusal)?;
        check_keys(&old, added, &ListedKey::live_records(manage::key_store(&old)?)).map_err(refusal)?;
        if old.audit.url.is_none() && new.audit.url.is_some() {
            return Err(refusal("the import names an audit collector, which would get every API's records".into()));
        }

        // The key comes first: until its API exists it opens nothing, and it is not shown unless that is written.
        let first = has_keys.then(|| first_key(&new, added, &starter)).transpose()?;
        // A text editor takes no lock.
        if fs::read(&file)? != bytes {
            return Err(Failure::Failed(format!("`{shown}` has just changed, and is left as it is; try again")));
        }
        write_atomically(&file, text.as_bytes())
            .map_err(|error| Failure::Failed(format!("cannot write `{shown}`: {error}")))?;

        eprintln!("added the API `{name}` to {shown}; commands that are about one API now need `--api`");
        match starter.secret_env.filter(|_| needs_secret) {
            Some(variable) => eprintln!(
                "the gateway now needs {variable}=… to start, and one that runs without it takes no change to the config"
            ),
            None => eprintln!("a running gateway follows within two seconds"),
        }
        let (key, id) = first.map(|(key, record)| (key, record.id)).unzip();
        match key {
            Some(_) => eprintln!("its first key, of the user `admin`, is shown only this once:"),
            None => eprintln!("no key was made, since the config has no `[keys]`; name an issuer in its `accept`"),
        }
        if global.json || key.is_some() {
            let result = json!({ "config": shown.to_string(), "api": name, "key": key, "id": id });
            output::result(global.json, &result, &key.unwrap_or_default())?;
        }
        Ok(true)
    }
}

fn refusal(reason: String) -> Failure {
    Failure::Failed(format!("nothing was changed: {reason}"))
}

/// Renames what two APIs from one template would share. With one secret, each upstream would be sent the other's, and
/// take its logins.
fn keep_apart(starter: &mut Starter, name: &str, old: &Config) {
    let word = name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    while let Some(variable) = starter.secret_env.as_mut().filter(|variable| old.source.text().contains(&**variable)) {
        *variable += &format!("_{word}");
    }
    let group = super::quoted(&format!("{name}-viewers"));
    starter.text = starter.text.replace("groups = [\"viewers\"]", &format!("groups = [{group}]"));
}

/// The config's text. Only a sole API may leave out `accept`, so what that has meant is written out.
fn with_accept(old: &Config) -> Result<String, Failure> {
    let mut text = old.source.text().to_owned();
    if let [only] = old.apis.as_slice() {
        let mut document: DocumentMut = text.parse().map_err(|_| refusal("the config cannot be edited".into()))?;
        let table = document.get_mut("apis").and_then(|apis| apis.get_mut(&only.gate.name)?.as_table_like_mut());
        if let Some(table) = table.filter(|table| !table.contains_key("accept")) {
            table.insert("accept", value(Array::from_iter(only.sources.accepted.iter().map(|name| name.as_str()))));
            text = document.to_string();
        }
    }
    if !text.ends_with('\n') {
        text.push('\n');
    }
    Ok(text)
}

/// Fails if a request that `old` serves would go to `added`. A new host name is meant to, and has no clients yet.
fn check_address(old: &Api, added: &Api) -> Result<(), String> {
    let (theirs, ours, name) = (&old.gate, &added.gate, &old.gate.name);
    let is_address = |host: &&String| *host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    if let Some(host) = ours.hosts.iter().find(is_address).filter(|_| theirs.hosts.is_empty()) {
        return Err(format!("clients may reach `{name}` at {host}; give `--host` a name that only the new API has"));
    }
    let share_host =
        (ours.hosts.is_empty() && theirs.hosts.is_empty()) || ours.hosts.iter().any(|host| theirs.hosts.contains(host));
    // A path that differs from a prefix only in case goes to no API at all.
    let (prefix, their_prefix) = (ours.prefix.to_lowercase(), theirs.prefix.to_lowercase());
    let Some(rest) = prefix.strip_prefix(&their_prefix).filter(|rest| rest.is_empty() || rest.starts_with('/')) else {
        return Ok(());
    };
    let pattern = |path: &str| format!("* {}", path.to_lowercase()).parse::<Pattern>().ok();
    let taken = pattern(&format!("{rest}/{{*rest}}"));
    let overlaps = |route: &&Route| match (&taken, pattern(route.pattern.path())) {
        (Some(taken), Some(own)) => taken.sample_with(&own).is_some(),
        _ => true,
    };
    // A preflight for every path is there for the sake of the other routes.
    let serves = |route: &&Route| {
        !matches!(route.access, Access::Closed) && route.pattern.methods != Methods::Listed(vec![Method::OPTIONS])
    };
    let cause = match theirs.routes.iter().filter(serves).find(overlaps) {
        _ if !share_host => return Ok(()),
        Some(route) => format!("has the route `{}`", route.pattern.as_str()),
        None if old.is_shadow() => "forwards every path, in shadow mode".into(),
        None => return Ok(()),
    };
    Err(format!(
        "`{}` would take paths from `{name}`, which {cause}; choose another `--prefix`, or a `--host`",
        ours.prefix
    ))
}

/// A key that names no API is tried at each. With roles or scopes, it works only while there is one.
fn check_keys(old: &Config, added: &Api, keys: &[KeyRecord]) -> Result<(), String> {
    let (policy, name) = (&added.gate.policy, &added.gate.name);
    let left_over = Vec::from_iter(keys.iter().filter(|key| key.api.as_ref() == Some(name)));
    if !left_over.is_empty() {
        return Err(format!(
            "these keys are for an earlier API named `{name}`, and would open this one: {}; revoke them, or choose another `--name`",
            list(&left_over)
        ));
    }
    let unbound = keys.iter().filter(|key| key.api.is_none());
    let (with_rights, plain): (Vec<_>, Vec<_>) = unbound.partition(|key| key.roles.len() + key.scopes.len() > 0);
    if let [only] = old.apis.as_slice()
        && only.accepted.keys.is_some()
        && !with_rights.is_empty()
    {
        return Err(unbound_keys(&with_rights, &format!("would stop working at `{}`", only.gate.name)));
    }
    let roles = |caller| Vec::from_iter(policy.principal(caller).roles().map(|(role, _)| role.name.value.clone()));
    let takes_anyone = added.gate.routes.iter().any(|route| {
        let asks_nothing = route.permissions().chain(route.further_permissions()).next().is_none();
        matches!(route.access, Access::Guarded { .. }) && asks_nothing
    });
    let (of_guests, callers) = (roles(None), Vec::from_iter(plain.iter().map(|key| Caller::from((*key).clone()))));
    let gains = |caller| takes_anyone || roles(Some(caller)).iter().any(|role| !of_guests.contains(role));
    let gaining = Vec::from_iter(plain.iter().zip(&callers).filter(|(_, caller)| gains(*caller)).map(|(key, _)| *key));
    match gaining.is_empty() {
        true => Ok(()),
        false => Err(unbound_keys(&gaining, &format!("would gain access to `{}`", added.gate.name))),
    }
}

fn list(keys: &[&KeyRecord]) -> String {
    let mut named = Vec::from_iter(keys.iter().take(MAX_NAMED_KEYS).map(|key| format!("{} of `{}`", key.id, key.user)));
    named.extend((keys.len() > MAX_NAMED_KEYS).then(|| format!("and {} more", keys.len() - MAX_NAMED_KEYS)));
    named.join(", ")
}

fn unbound_keys(keys: &[&KeyRecord], consequence: &str) -> String {
    format!(
        "these keys name no API, and {consequence}: {}; give each an `api` in the key file, or replace it with one \
         from `scopegate key create --api NAME`; such a key cannot open the console, so revoke an administrator's \
         instead, with `--keep-made` to spare the keys that it made, and make it again afterwards",
        list(keys)
    )
}
