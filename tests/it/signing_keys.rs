//! Keys that are fetched from an issuer.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::{Lab, Mock, Signer, eventually, json_reply};

/// An issuer with discovery, whose key set a test can change. `null` makes it fail.
struct Provider {
    server: Mock,
    keys: Arc<Mutex<Value>>,
}

impl Provider {
    fn start(keys: Value) -> Self {
        let keys = Arc::new(Mutex::new(keys));
        let shared = Arc::clone(&keys);
        let server = Mock::answering(move |seen| {
            let root = format!("http://{}", seen.header("host"));
            match (seen.line.as_str(), &*shared.lock().unwrap()) {
                (_, Value::Null) => json_reply(500, &json!({})),
                ("GET /keys", keys) => json_reply(200, &json!({ "keys": keys })),
                _ => json_reply(200, &json!({ "issuer": root, "jwks_uri": format!("{root}/keys") })),
            }
        });
        Self { server, keys }
    }

    fn publish(&self, keys: Value) {
        *self.keys.lock().unwrap() = keys;
    }

    /// `settings` take the place of `jwks_file`.
    fn lab(&self, settings: &str) -> Lab {
        Lab::with(Mock::start(), Lab::ROUTES, |config| {
            config.replace("https://idp.example", &self.server.url).replace("jwks_file = 'jwks.json'", settings)
        })
    }

    fn token(&self, signer: &Signer) -> String {
        signer.token(json!({ "iss": self.server.url, "scope": "read" }))
    }

    fn fetches(&self) -> usize {
        self.server.lines().iter().filter(|line| *line == "GET /keys").count()
    }
}

fn reads(lab: &Lab, token: &str) -> u16 {
    lab.verdict(lab.call("GET /alerts").bearer(token))
}

#[test]
fn a_new_key_is_fetched_for_its_first_token_and_a_flood_fetches_no_more() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let provider = Provider::start(json!([old.jwk()]));
    let lab = provider.lab("");
    assert_eq!(reads(&lab, &provider.token(&old)), 200);
    lab.edit("[keys]", "# the keys outlive a reload\n[keys]");
    assert_eq!((reads(&lab, &provider.token(&old)), provider.fetches()), (200, 1));

    provider.publish(json!([old.jwk(), new.jwk()]));
    assert_eq!((reads(&lab, &provider.token(&new)), provider.fetches()), (200, 1));
    let start = std::time::Instant::now();
    for kid in 0..20 {
        assert_eq!(reads(&lab, &provider.token(&Signer::new(&kid.to_string()))), 401);
    }
    assert!(provider.fetches() as u64 <= (start.elapsed().as_secs() + 1) / 10);
}

#[test]
fn a_withdrawn_key_ends_its_cached_tokens() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let provider = Provider::start(json!([old.jwk()]));
    let lab = provider.lab(&format!("jwks_url = '{}/keys'\nrefresh = '1s'", provider.server.url));
    let token = provider.token(&old);
    assert_eq!(reads(&lab, &token), 200);
    provider.publish(json!([new.jwk()]));
    eventually("the token is refused", || reads(&lab, &token) == 401);
    assert_eq!(reads(&lab, &provider.token(&new)), 200);
}

#[test]
fn the_last_good_keys_serve_until_they_are_too_old() {
    let signer = Signer::new("k");
    let provider = Provider::start(json!([signer.jwk()]));
    let lab = provider.lab("refresh = '1s'\nmax_age = '6s'");
    assert_eq!(reads(&lab, &provider.token(&signer)), 200);
    provider.publish(json!(["junk"]));
    eventually("a fetch fails", || lab.log().contains("the last good ones stay"));
    assert_eq!(reads(&lab, &provider.token(&signer)), 200);
    eventually("the keys are too old", || reads(&lab, &provider.token(&signer)) == 503);
}

#[test]
fn an_issuer_that_is_down_at_the_start_takes_no_other_credential_with_it() {
    let (signer, provider) = (Signer::new("k"), Provider::start(Value::Null));
    let lab = provider.lab("");
    assert_eq!([reads(&lab, &provider.token(&signer)), reads(&lab, &lab.key("--user u --scope read"))], [503, 200]);
    provider.publish(json!([signer.jwk()]));
    eventually("the issuer is back", || reads(&lab, &provider.token(&signer)) == 200);
}

#[test]
fn a_published_secret_and_a_wrong_issuer_give_no_keys() {
    let provider = Provider::start(json!([{ "kty": "oct", "k": "c2VjcmV0" }]));
    let lab = provider.lab("");
    assert_eq!(reads(&lab, &provider.token(&Signer::with_secret("secret", jsonwebtoken::Algorithm::HS256))), 503);

    let signer = Signer::new("k");
    provider.publish(json!([signer.jwk()]));
    let other = format!("{}/tenant", provider.server.url);
    lab.edit(&format!("issuer = '{}", provider.server.url), &format!("issuer = '{other}"));
    assert_eq!(reads(&lab, &signer.token(json!({ "iss": other, "scope": "read" }))), 503);
    assert!(lab.log().contains("must match exactly"));
}

#[test]
fn the_fetch_can_carry_a_token() {
    let signer = Signer::new("k");
    let provider = Provider::start(json!([signer.jwk()]));
    let lab = Lab::new(Lab::ROUTES);
    lab.project.write("sa-token", "t0ken\n");
    lab.edit("jwks_file = 'jwks.json'", &format!("jwks_url = '{}/keys'\ntoken_file = 'sa-token'", provider.server.url));
    assert_eq!(reads(&lab, &signer.scoped("read")), 200);
    assert_eq!(provider.server.only().header("authorization"), "Bearer t0ken");
}
