//! Tries the store as a replica would use it, and changes nothing there.

use super::ClusterSettings;
use super::connection::{Connection, Cursor};
use crate::identity::random_text;

/// Each command that a replica may send, with a name that it is sent for. See [`super::connection`].
const NEEDED: [(&str, &str); 12] = [
    ("RPUSH", "facts"),
    ("SET", "mark"),
    ("SET", "followed"),
    ("GET", "followed"),
    ("SET", "rate:any"),
    ("GET", "rate:any"),
    ("SET", "session:any"),
    ("GET", "session:any"),
    ("SET", "renewing:any"),
    ("SET", "activity"),
    ("GET", "activity"),
    ("TIME", ""),
];
/// Asks whether the login may run a command, without running it. Before Redis 7 there is no answer.
const MAY_RUN: &str = "if not redis.acl_check_cmd then return false end
return redis.acl_check_cmd(unpack(ARGV)) and 1 or 0";

/// What was found at a store that can be read.
pub(crate) struct StoreState {
    /// The commands that the login may not run. `None` if the store cannot tell.
    pub(crate) forbidden: Option<Vec<String>>,
    /// See [`Connection::is_marked`].
    pub(crate) is_marked: bool,
}

impl ClusterSettings {
    pub(crate) async fn probe(&self) -> Result<StoreState, String> {
        let connection = Connection::open(self).await?;
        connection.read(Cursor::default()).await?.unreadable.map_or(Ok(()), Err)?;
        let is_marked = connection.is_marked().await?;
        // With `XX` and a name that does not exist, nothing is set. A server that takes no writes refuses all the same.
        let mut set = connection.command("SET", &format!("renewing:{}", random_text()?));
        connection.query::<()>(set.arg(1).arg("XX")).await?;

        let mut forbidden = Some(Vec::new());
        for (verb, name) in NEEDED {
            let (mut ask, name) = (redis::cmd("EVAL"), (!name.is_empty()).then(|| format!("{}:{name}", self.prefix)));
            ask.arg(MAY_RUN).arg(0).arg(verb).arg(&name).arg(["RPUSH", "SET"].contains(&verb).then_some(1));
            match connection.query::<Option<bool>>(&ask).await? {
                Some(true) => {}
                Some(false) => {
                    let command = name.map_or(verb.into(), |name| format!("{verb} {}", name.replace(":any", ":…")));
                    forbidden.get_or_insert_default().push(command);
                }
                None => forbidden = None,
            }
        }
        Ok(StoreState { forbidden, is_marked })
    }
}
