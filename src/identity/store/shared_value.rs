//! One value in the shared store that any replica may replace, provided that it has read the last version.
//!
//! It has a connection of its own, so that neither its size nor its failures reach revocations and rates. Each call
//! blocks.

use tokio::runtime::{Builder, Runtime};

use super::ClusterSettings;
use super::connection::Connection;

/// With an expiry, a store that is short of memory may evict the value. The replicas then put it back.
const KEPT_FOR_SECONDS: u64 = 400 * 24 * 3600;

/// Whether the value exists is part of its version, so that one which was evicted by itself is missed.
const VERSION: &str = "local version = (redis.call('GET', KEYS[2]) or '') .. '/' .. redis.call('EXISTS', KEYS[1])\n";
const SET: &str = "if version ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[3], 'EX', ARGV[4])
redis.call('SET', KEYS[2], ARGV[2], 'EX', ARGV[4])
return 1";

pub(crate) struct SharedValue {
    pub(crate) settings: ClusterSettings,
    name: &'static str,
    open: Option<(Connection, Runtime)>,
    /// The one that was last read or written.
    version: Option<Vec<u8>>,
}

impl SharedValue {
    pub(crate) fn new(settings: &ClusterSettings, name: &'static str) -> Self {
        Self { settings: settings.clone(), name, open: None, version: None }
    }

    pub(crate) fn connect(&mut self) -> Result<(), String> {
        self.block_on(async |_| Ok(()))
    }

    /// `None` if it is as it was last read or written. A value that is not there is empty.
    pub(crate) fn get_if_changed(&mut self) -> Result<Option<Vec<u8>>, String> {
        let (name, known, ask) = (self.name, self.version.clone(), self.script("return version"));
        // The version comes first. If the value is newer than that, it is only read once more.
        let (version, value) = self.block_on(async |connection| {
            connection.confirm_primary().await?;
            let version = Some(connection.query::<Vec<u8>>(&ask).await?);
            if version == known {
                return Ok((version, None));
            }
            let value: Option<Vec<u8>> = connection.query(&connection.command("GET", name)).await?;
            Ok((version, Some(value.unwrap_or_default())))
        })?;
        self.version = version;
        Ok(value)
    }

    /// `false` if another replica has changed it since it was last read or written.
    pub(crate) fn set_if_unchanged(&mut self, value: &[u8]) -> Result<bool, String> {
        let Some(known) = &self.version else { return Ok(false) };
        let (new, mut set) = (uuid::Uuid::now_v7().to_string(), self.script(SET));
        set.arg(known).arg(&new).arg(value).arg(KEPT_FOR_SECONDS);
        let is_set = self.block_on(async |connection| connection.query(&set).await)?;
        if is_set {
            self.version = Some(format!("{new}/1").into_bytes());
        }
        Ok(is_set)
    }

    /// Has the value read again.
    pub(crate) fn forget_version(&mut self) {
        self.version = None;
    }

    fn script(&self, rest: &str) -> redis::Cmd {
        let (name, mut command) = (format!("{}:{}", self.settings.prefix, self.name), redis::cmd("EVAL"));
        command.arg([VERSION, rest].concat()).arg(2).arg(&name).arg(format!("{name}:version"));
        command
    }

    /// After a failure a new connection is opened, which looks for the primary again.
    fn block_on<T>(&mut self, work: impl AsyncFnOnce(&Connection) -> Result<T, String>) -> Result<T, String> {
        let (connection, runtime) = match self.open.take().filter(|(open, _)| open.is_for(&self.settings)) {
            Some(open) => open,
            None => {
                let runtime = Builder::new_current_thread().enable_all().build().map_err(|error| error.to_string())?;
                (runtime.block_on(Connection::open(&self.settings))?, runtime)
            }
        };
        let outcome = runtime.block_on(work(&connection))?;
        self.open = Some((connection, runtime));
        Ok(outcome)
    }
}
