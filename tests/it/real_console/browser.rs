//! Headless Chromium, driven through WebDriver.

use serde_json::{Value, json};

use crate::support::real::{Server, free_port, program, tools};
use crate::support::{Call, Project, eventually};

pub const TAB: char = '\u{e004}';
pub const ENTER: char = '\u{e007}';

pub struct Browser {
    port: u16,
    session: String,
    _driver: Server,
}

impl Browser {
    pub fn start() -> Self {
        let (port, folder, mut command) = (free_port(), Project::empty(), program("chromium", "chromedriver"));
        command.arg(format!("--port={port}")).env("HOME", folder.path("")).env("TMPDIR", folder.path(""));
        let driver = Server::start(command, folder, port);
        // No name resolves but that of a provider, so nothing but loopback is reached.
        let mut args = vec![
            "--headless=new",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            // Back then fetches a page anew, as it does once the browser has dropped it from memory.
            "--disable-back-forward-cache",
            "--host-resolver-rules=MAP idp.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // Chromium's sandbox does not run as root.
        args.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({
            "goog:chromeOptions": { "binary": tools().join("chromium/bin/chromium"), "args": args },
            "goog:loggingPrefs": { "browser": "WARNING" },
        });
        let reply = Call::new(port, "POST /session").json(&json!({ "capabilities": { "alwaysMatch": wanted } })).send();
        let session = reply.json()["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{reply:?}")).into();
        Self { port, session, _driver: driver }
    }

    pub fn open(&self, url: &str) {
        self.command("url", json!({ "url": url })).unwrap();
    }

    /// The value of a JavaScript expression, or `null` while a page is being replaced.
    pub fn value(&self, expression: &str) -> Value {
        self.command("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
            .unwrap_or_default()
    }

    /// Waits until a whole page shows these words.
    #[track_caller]
    pub fn sees(&self, words: &str) {
        let mut last = Value::Null;
        eventually(&format!("the page shows `{words}`"), || {
            let text = self.value("document.readyState == 'complete' && document.body.innerText");
            if text != last {
                println!("{text}");
            }
            last = text;
            last.as_str().is_some_and(|text| text.contains(words))
        });
    }

    pub fn press(&self, keys: impl ToString) {
        let strokes = |key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let actions: Vec<_> = keys.to_string().chars().flat_map(strokes).collect();
        self.command("actions", json!({ "actions": [{ "type": "key", "id": "keys", "actions": actions }] })).unwrap();
    }

    /// Presses Tab until an element that matches the selector has the focus.
    #[track_caller]
    pub fn tab_to(&self, selector: &str) {
        for _ in 0..60 {
            if self.value(&format!("document.activeElement.matches({})", json!(selector))) == true {
                return;
            }
            self.press(TAB);
        }
        panic!("the keyboard does not reach {selector}");
    }

    #[track_caller]
    pub fn activate(&self, selector: &str) {
        self.tab_to(selector);
        self.press(ENTER);
    }

    pub fn emulate(&self, width: u32, scheme: &str) {
        let screen = json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        for (name, params) in [("Emulation.setDeviceMetricsOverride", screen), ("Emulation.setEmulatedMedia", media)] {
            self.command("goog/cdp/execute", json!({ "cmd": name, "params": params })).unwrap();
        }
    }

    /// The `Cookie` header that the page's host would get.
    pub fn cookies(&self) -> String {
        let found = self.command("goog/cdp/execute", json!({ "cmd": "Network.getCookies", "params": {} })).unwrap();
        let pair = |one: &Value| format!("{}={}", one["name"].as_str().unwrap(), one["value"].as_str().unwrap());
        Vec::from_iter(found["cookies"].as_array().unwrap().iter().map(pair)).join("; ")
    }

    /// Takes the warnings and errors so far, among them whatever a content security policy has blocked.
    pub fn complaints(&self) -> Value {
        self.command("se/log", json!({ "type": "browser" })).unwrap()
    }

    fn command(&self, path: &str, body: Value) -> Result<Value, String> {
        let reply = Call::new(self.port, &format!("POST /session/{}/{path}", self.session)).json(&body).send();
        if reply.status == 200 { Ok(reply.json()["value"].take()) } else { Err(reply.body) }
    }
}

/// Only this ends the browser, which would outlive its driver.
impl Drop for Browser {
    fn drop(&mut self) {
        Call::new(self.port, &format!("DELETE /session/{}", self.session)).send();
    }
}
