//! The console, the management API and signing in, as a client meets them.

mod access_export;
mod activity;
mod api;
mod candidate;
mod ending;
mod forms;
mod holding;
mod investigating;
mod keys;
mod long_files;
mod overview;
mod pages;
mod people;
mod provider;
mod renewal;
mod sign_in;
mod tenants;
mod trying;
mod who;

use std::collections::BTreeMap;
use std::ops::Deref;

use serde_json::{Value, json};

use crate::support::{Call, Lab, Reply};

/// `root` holds everything at both APIs. Any other user of the group `editors` may edit, and holds nothing yet.
const CONFIG: &str = "
[apis.a.roles.all]
users = ['root']
grant = ['*']

# Reads, and no more.
[apis.a.roles.reader]
grant = ['read']  # not write

[admin]
listen = '127.0.0.1:0'
accept = ['idp', 'keys']
roles.scopegate-admin = { users = ['root'], groups = ['editors'] }
roles.scopegate-auditor.users = ['auditor']
roles.scopegate-viewer.users = ['viewer']
";

struct Console(Lab);

/// The cookies of one browser.
#[derive(Clone, Default)]
struct Cookies(BTreeMap<String, String>);

impl Console {
    /// `more` is further keys of `[apis.a]`, and tables after them.
    fn new(more: &str) -> Self {
        Self(Lab::new(&format!("{}{more}\n{CONFIG}", Lab::ROUTES)))
    }

    fn token(&self, user: &str) -> String {
        self.signer.token(json!({ "sub": user }))
    }

    fn editor(&self, user: &str) -> String {
        self.signer.token(json!({ "sub": user, "groups": ["editors"] }))
    }

    /// `line` is a method and a path below `/api/v1`.
    fn api(&self, credential: &str, line: &str) -> Call {
        self.admin(&line.replacen(' ', " /api/v1", 1)).bearer(credential)
    }

    fn make_key(&self, credential: &str, rights: Value) -> Reply {
        self.api(credential, "POST /keys").json(&rights).send()
    }

    fn assign(&self, credential: &str, role: &str, user: &str) -> Reply {
        self.api(credential, &format!("POST /apis/a/roles/{role}/assign")).json(&json!({ "users": [user] })).send()
    }

    fn version(&self, role: &str) -> String {
        self.api(&self.token("root"), &format!("GET /apis/a/roles/{role}")).send().header("etag")
    }

    fn patch(&self, credential: &str, role: &str, changes: Value) -> Reply {
        let call = self.api(credential, &format!("PATCH /apis/a/roles/{role}"));
        call.header("if-match", &self.version(role)).json(&changes).send()
    }

    fn config(&self) -> String {
        self.project.read("scopegate.toml")
    }
}

impl Deref for Console {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl Cookies {
    fn send(&mut self, call: Call) -> Reply {
        let line: Vec<_> = self.0.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let reply = if line.is_empty() { call } else { call.header("cookie", &line.join("; ")) }.send();
        for set in reply.headers.get_all("set-cookie") {
            let (name, value) = set.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.0.insert(name.into(), value.into());
        }
        self.0.retain(|_, value| !value.is_empty());
        reply
    }

    /// As when an address is opened.
    fn open(&mut self, call: Call) -> Reply {
        self.send(call.header("sec-fetch-mode", "navigate"))
    }

    /// As a form of the same site is sent.
    fn submit(&mut self, call: Call, fields: &[(&str, &str)]) -> Reply {
        self.open(form(call, fields).header("sec-fetch-site", "same-origin"))
    }
}

fn form(call: Call, fields: &[(&str, &str)]) -> Call {
    let pairs: Vec<_> = fields.iter().map(|(name, value)| format!("{name}={}", encode(value))).collect();
    call.header("content-type", "application/x-www-form-urlencoded").body(pairs.join("&"))
}

fn encode(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

#[track_caller]
fn expect(reply: &Reply, status: u16, words: &str) {
    assert!(reply.status == status && reply.body.contains(words), "not {status} with `{words}`: {reply:?}");
}

#[track_caller]
fn key_in(reply: Reply) -> String {
    expect(&reply, 201, "sgk_");
    reply.json()["key"].as_str().unwrap().into()
}
