//! `demo`: a gateway and a sample monitoring API in one process.

mod sample_api;
mod tour;
mod traffic;

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;

use super::{Global, Outcome};
use crate::admin::console::CONSOLE;
use crate::admin::manage::{Author, Rights, create_key};
use crate::config::ListenerKind;
use crate::identity::random_text;
use crate::proxy::Gateway;

const CONFIG: &str = include_str!("scopegate.toml");

/// The running demo: its addresses, and the keys of three users.
struct Running {
    gateway: String,
    console: String,
    config: PathBuf,
    /// What its tokens are signed with.
    secret: String,
    viewer: String,
    oncall: String,
    admin: String,
}

#[derive(Debug, clap::Args)]
pub(super) struct Demo {
    /// The gateway's address [default: 127.0.0.1:8080, or a free port]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
}

impl Demo {
    pub(super) fn run(self) -> Outcome {
        let api = TcpListener::bind("127.0.0.1:0")?;
        let or_any = |usual: &'static str| if TcpListener::bind(usual).is_ok() { usual } else { "127.0.0.1:0" };
        let listen = self.listen.map_or_else(|| or_any("127.0.0.1:8080").into(), |address| address.to_string());
        let admin = if self.listen.is_some() { "127.0.0.1:0" } else { or_any("127.0.0.1:9090") };
        let folder = tempfile::Builder::new().prefix("scopegate-demo-").tempdir()?;
        // So that the console cites `scopegate.toml:12`, without the folder.
        std::env::set_current_dir(folder.path())?;
        let global = Global { config: "scopegate.toml".into(), json: false };
        let text = CONFIG
            .replace("127.0.0.1:9090", admin)
            .replace("\"127.0.0.1:8080\"", &format!("\"{listen}\""))
            .replace("//127.0.0.1:8081", &format!("//{}", api.local_addr()?));
        let secret = random_text().map_err(std::io::Error::other)?;
        fs::write("sso.secret", &secret)?;
        // The candidate takes a permission from the teams, and gives managers the alerts.
        let next = text.replace(r#"["read:alerts", "ack:alerts"]"#, r#"["read:alerts"]"#);
        fs::write("next.toml", next.replace(r#"["support"]"#, r#"["support", "managers"]"#))?;
        fs::write(&global.config, text)?;

        let config = global.review()?;
        let key_of = |user: &str| {
            create_key(&config, Rights { user: user.into(), ..Rights::default() }, Author::Operator)
                .map(|(key, ..)| key)
        };
        let (viewer, oncall, admin) = (key_of("viewer")?, key_of("oncall")?, key_of("admin")?);
        let gateway = Gateway::start(&global.config, CONSOLE)?;
        let running = Running {
            gateway: format!("http://{}", gateway.address(ListenerKind::Proxy)?),
            console: format!("http://{}", gateway.address(ListenerKind::Admin)?),
            config: folder.path().join(global.config),
            secret,
            viewer,
            oncall,
            admin,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::spawn(move || {
            let show = async {
                traffic::make(&running).await?;
                tour::give(&running).await
            };
            if let Err(error) = runtime.block_on(async { tokio::try_join!(sample_api::serve(api), show) }) {
                eprintln!("error: {error}");
            }
        });
        gateway.run()?;
        Ok(true)
    }
}
