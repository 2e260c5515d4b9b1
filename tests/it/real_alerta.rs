//! The real Alerta behind the gateway. Each test has a server and a database of its own.

mod client;
mod logins;
mod own_credentials;
mod queries;
mod teams;
mod tenants;

use serde_json::{Value, json};

use crate::support::real::{Stack, free_port, program};
use crate::support::{Call, Gateway, Lab, Project, Reply, Run, Signer, listing_roles};

struct Alerta {
    stack: Stack,
    port: u16,
}

impl Alerta {
    /// `settings` is an `alertad.conf`.
    fn start(settings: &str) -> Self {
        let (folder, port) = (Project::empty(), free_port());
        folder.write("alertad.conf", settings);
        let args = [port.to_string(), free_port().to_string(), "alertad.conf".into()];
        Self { stack: Stack::start("alerta", folder, &args), port }
    }

    fn url(&self) -> String {
        self.stack.value("URL")
    }

    /// A request of the admin that does not go through the gateway.
    fn direct(&self, line: &str) -> Call {
        Call::new(self.port, line).header("x-api-key", &self.stack.value("ADMIN_KEY"))
    }

    #[track_caller]
    fn create(&self, path: &str, object: Value) -> Value {
        answer(self.direct(&format!("POST {path}")).json(&object), 201)
    }

    /// Makes a key of Alerta's own.
    fn key(&self, user: &str, scopes: &[&str]) -> String {
        text(&self.create("/key", json!({ "user": user, "scopes": scopes }))["key"])
    }

    /// One field of everything that Alerta has of a kind, such as `alerts`.
    #[track_caller]
    fn stored(&self, kind: &str, field: &str) -> Vec<String> {
        listed(self.direct(&format!("GET /{kind}")), if kind == "perms" { "permissions" } else { kind }, field)
    }

    fn serve(&self, project: Project) -> Gateway {
        Gateway::start_with(project, &[("ALERTA_SECRET_KEY", &self.stack.value("SECRET_KEY"))])
    }

    /// A gateway with the config that the manual starts with. Only its two addresses are changed.
    fn behind_the_manuals_config(&self) -> Gateway {
        let manual = include_str!("../../docs/products/alerta.md");
        let config = manual.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0;
        assert!(config.lines().count() < 10 && config.contains(":8080") && config.contains("http://127.0.0.1:8081"));
        self.serve(Project::new(&config.replace(":8080", ":0").replace("http://127.0.0.1:8081", &self.url())))
    }

    /// A gateway that also has the issuer `idp`. `api` is the rest of the API's table.
    fn behind_an_issuer(&self, project: Project, api: &str) -> (Gateway, Signer) {
        let (signer, api) =
            (Signer::new("k1"), format!("pack = 'alerta'\naccept = ['idp', 'keys', 'upstream']\n{api}"));
        project
            .write("scopegate.toml", listing_roles(Lab::config(&self.url(), &api)))
            .write("jwks.json", signer.jwks());
        (self.serve(project), signer)
    }
}

/// Runs Alerta's own client against the gateway, with arguments that hold no spaces.
fn cli(gateway: &Gateway, key: &str, args: &str) -> Run {
    let mut command = program("alerta", "alerta");
    command.args(args.split(' ')).env("HOME", gateway.project.path("")).env("ALERTA_API_KEY", key);
    command.env("ALERTA_ENDPOINT", format!("http://127.0.0.1:{}", gateway.port));
    Run::of(command, "")
}

fn alert(resource: &str) -> Value {
    json!({ "resource": resource, "event": "Down", "environment": "Production", "service": ["Web"], "severity": "major" })
}

#[track_caller]
fn answer(call: Call, status: u16) -> Value {
    let reply = call.send();
    assert_eq!(reply.status, status, "{}", reply.body);
    reply.json()
}

/// One field of each object in a list that a request must get, sorted.
#[track_caller]
fn listed(call: Call, list: &str, field: &str) -> Vec<String> {
    let mut values: Vec<_> = answer(call, 200)[list].as_array().unwrap().iter().map(|row| text(&row[field])).collect();
    values.sort();
    values
}

/// Asserts that the refusal is the gateway's, and not Alerta's.
#[track_caller]
fn refused(gateway: &Gateway, call: Call, status: u16) -> Reply {
    let reply = call.send();
    assert_eq!(reply.status, status, "{}", reply.body);
    assert_eq!(gateway.record_of(&reply)["extra"]["decision"], "deny");
    reply
}

#[track_caller]
fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}")).into()
}
