//! `init`: writes a commented config that works, and makes a first key.

mod add;

use std::fs::{self, File};
use std::io::{self, Write};

use serde_json::json;
use toml_edit::{Array, Key, Value};

use super::{Failure, Global, Outcome, key, output};
use crate::admin::manage::{self, Rights};
use crate::config::{Api, Config, Starter, starter};
use crate::engine::caller::{KEYS, UPSTREAM};
use crate::engine::filter::Filter;
use crate::identity::store::KeyRecord;
use crate::source::Place;

/// For an API that has no pack.
const GENERIC: &str = r#"# A WebSocket is opened by a GET, and can carry changes or a shell.
websocket_permission = "write"

# A request that matches no route is denied. The most specific route wins, whatever the order.
[[apis.{api}.routes]]
match = "GET /{*path}"
require = "read"

[[apis.{api}.routes]]
match = "* /{*path}"
require = "write"

[apis.{api}.roles.viewer]
grant = ["read"]
groups = ["viewers"]

[apis.{api}.roles.admin]
grant = ["*"]
"#;

#[derive(Debug, clap::Args)]
pub(super) struct Init {
    /// Add an API to a config that exists, at a `--prefix` or `--host` of its own
    ///
    /// The APIs that are there keep their paths and their callers. The new one takes none of their keys or tokens,
    /// and gets a first key of its own. If that cannot be done, or the result fails `check`, nothing is written.
    #[arg(long, conflicts_with = "listen")]
    add: bool,
    /// The path below which the gateway serves the API, such as /loki. The upstream does not see it
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// A host name at which the gateway serves the API. May be repeated [default: any]
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// The product behind the gateway, or the path of a pack [default: none, and two routes to edit]
    #[arg(long)]
    pack: Option<String>,
    /// The product's own URL
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8081")]
    upstream: String,
    /// The address on which the gateway listens
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    listen: String,
    /// The API's name in the config [default: the pack's]
    #[arg(long)]
    name: Option<String>,
    /// The product's own settings or role file, to take roles from
    #[arg(long, value_name = "PATH", requires = "pack")]
    import: Option<String>,
    /// The version of the product by whose rules that file is read [default: the one that the pack covers]
    #[arg(long, value_name = "VERSION", requires = "import")]
    import_version: Option<String>,
    /// An OpenAPI 3 or Swagger 2 document, in JSON or YAML, to write routes and permissions from
    #[arg(long, value_name = "FILE", conflicts_with = "pack")]
    openapi: Option<std::path::PathBuf>,
}

impl Init {
    pub(super) fn run(mut self, global: &Global) -> Outcome {
        let starter = match &self.pack {
            Some(pack) => starter(&global.config, &Place::built_in("--pack").holding(pack.clone()))?,
            None if let Some(document) = &self.openapi => super::openapi::starter(document, &mut self.upstream)?,
            None => Starter { first_role: Some("admin".into()), text: GENERIC.into(), ..Starter::default() },
        };
        if self.import.is_some() && starter.format.is_none() {
            return Err(Failure::Usage("the pack names no format for `--import`; add `format` to its `[init]`".into()));
        }
        if self.add {
            return self.add_api(global, starter);
        }
        let path = global.config.display();
        let mut file = File::create_new(&global.config).map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => {
                Failure::Failed(format!("`{path}` exists, and is left as it is; name another file with `--config`, or add an API to it with `--add`"))
            }
            _ => Failure::Failed(format!("cannot write `{path}`: {error}")),
        })?;
        let written = file.write_all(self.config(&starter, self.import.is_none()).as_bytes());
        let finished = written.map_err(Failure::from).and_then(|()| self.finish(global, &starter));
        let (key, record, needs_secret) = finished.inspect_err(|_| drop(fs::remove_file(&global.config)))?;

        let setting = starter.secret_env.filter(|_| needs_secret).map(|name| format!("{name}=… ")).unwrap_or_default();
        let flag = if path.to_string() == "scopegate.toml" { String::new() } else { format!(" --config {path}") };
        eprintln!("wrote {path}; start the gateway with: {setting}scopegate serve{flag}");
        eprintln!("the first key, of the user `admin`, is shown only this once:");
        output::result(global.json, &json!({ "config": path.to_string(), "key": key, "id": record.id }), &key)?;
        Ok(true)
    }

    /// Loads the new config and makes the first key. Also returns whether the operator must supply the upstream's secret.
    fn finish(&self, global: &Global, starter: &Starter) -> Result<(String, KeyRecord, bool), Failure> {
        let config = global.review()?;
        let needs_secret = self.import.is_none() || config.apis.iter().all(|api| api.imported_secret.is_none());
        if needs_secret && self.import.is_some() {
            fs::write(&global.config, self.config(starter, needs_secret))?;
        }
        // Whoever has deleted the config and the key file starts over. Revocations are kept.
        if config.keys_file.as_ref().is_some_and(|file| !file.exists()) && manage::file_key_store(&config).is_err() {
            manage::reset_key_file(&config)?;
        }
        let api = config.api(self.api_name()).ok_or_else(|| Failure::Usage("`--name` cannot name an API".into()))?;
        let (key, record) = first_key(&config, api, starter)?;
        Ok((key, record, needs_secret))
    }

    fn api_name(&self) -> &str {
        let is_name = |pack: &&String| !pack.contains(['/', '.', '\\']);
        self.name.as_ref().or(self.pack.as_ref().filter(is_name)).map_or("api", String::as_str)
    }

    fn config(&self, starter: &Starter, needs_secret: bool) -> String {
        let frame = include_str!("init.toml").replace("\"{listen}\"", &quoted(&self.listen));
        format!(
            "{frame}\n{}",
            self.table(starter, needs_secret, starter.has_own_credentials.then_some(&[KEYS, UPSTREAM]))
        )
    }

    /// The API's own part of the config.
    fn table(&self, starter: &Starter, needs_secret: bool, accept: Option<&[&str]>) -> String {
        let api = Key::new(self.api_name()).to_string();
        let mut lines = vec![format!("[apis.{api}]"), format!("upstream = {}", quoted(&self.upstream))];
        lines.extend((!self.host.is_empty()).then(|| format!("host = {}", Array::from_iter(&self.host))));
        lines.extend(self.prefix.as_deref().map(|prefix| format!("prefix = {}", quoted(prefix))));
        lines.extend(self.pack.as_deref().map(|pack| format!("pack = {}", quoted(pack))));
        if let Some((path, format)) = self.import.as_deref().zip(starter.format.as_deref()) {
            let path = std::path::absolute(path).map_or_else(|_| path.into(), |path| path.display().to_string());
            lines.push("# The product's own file is read as it is, and followed when it changes.".into());
            let version = self.import_version.as_ref().or(starter.import_version.as_ref());
            let version = version.map(|version| format!(", version = {}", quoted(version))).unwrap_or_default();
            lines.push(format!("import = {{ format = {}, path = {}{version} }}", quoted(format), quoted(&path)));
        }
        lines.push("# The upstream's own credential. Callers never see it, and the upstream should be reachable only from here.".into());
        lines.push(match (&starter.secret_env, needs_secret) {
            (Some(name), true) => format!("secret = {{ env = {} }}", quoted(name)),
            (name, _) => format!("# secret = {{ env = {} }}", quoted(name.as_deref().unwrap_or("UPSTREAM_TOKEN"))),
        });
        if let Some(accept) = accept {
            lines.push(String::from(match starter.has_own_credentials {
                true => "# \"upstream\" keeps the product's own keys and logins working. Add the name of each [jwt] entry too.",
                false => "# Whose credentials count here. To take an issuer's tokens, add the name of its [jwt] entry.",
            }));
            lines.push(format!("accept = {}", Array::from_iter(accept.iter().copied())));
        }
        format!("{}\n\n{}", lines.join("\n"), starter.text.replace("{api}", &api))
    }
}

fn first_key(config: &Config, api: &Api, starter: &Starter) -> Result<(String, KeyRecord), Failure> {
    let rights = Rights {
        user: "admin".into(),
        roles: starter.first_role.clone().into_iter().collect(),
        api: Some(api.gate.name.clone()),
        confine: api.gate.policy.definition().require_confine.then_some(Filter::EVERYTHING),
        note: Some("the first key".into()),
        ..Rights::default()
    };
    key::create(config, rights)
}

fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}
