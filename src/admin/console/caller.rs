//! The caller whom Access and Try ask about: a real key, a person's last sighting, or names and claims that are typed in.

use indexmap::IndexSet;
use jiff::Timestamp;
use serde_json::{Map, Value};

use super::Fields;
use crate::admin::review::{Credentials, Identity, pick_api, typed_list};
use crate::config::Api;
use crate::engine::caller::Caller;
use crate::engine::route::encode_parameters;
use crate::proxy::ConsoleRequest;
use crate::source::closest;

const MAX_KEYS: usize = 20;

const DESCRIPTION: [&str; 7] = ["user", "groups", "email", "roles", "scopes", "claims", "source"];
/// Those that are folded away while they are empty.
const FURTHER: [&str; 5] = ["email", "roles", "scopes", "claims", "source"];

/// What `caller_fields.html` and `caller_notes.html` show besides the form.
#[derive(Default)]
pub(super) struct AskedCaller<'a> {
    /// `None` is a caller with no credential, or a form with an error.
    pub(super) identity: Option<Identity>,
    /// The caller, unless they get 401.
    pub(super) found: Option<Caller>,
    /// Why they do.
    pub(super) rejection: Option<String>,
    /// Their name at the API.
    pub(super) user: Option<String>,
    pub(super) last_seen: Option<Timestamp>,
    /// A link to the same question about a sighting's values, typed in so that they can be changed.
    pub(super) copy: Option<String>,
    /// Of a user who was typed in: the link and time of their last sighting.
    pub(super) sighting: Option<(String, Timestamp)>,
    /// The link, id and rights of some of their keys, and the number of all.
    pub(super) keys: Vec<(String, String, String)>,
    pub(super) key_count: usize,
    pub(super) warnings: Vec<String>,
    pub(super) sources: Vec<&'a str>,
    pub(super) may_read_keys: bool,
    pub(super) may_read_sightings: bool,
    pub(super) has_further: bool,
}

impl<'a> AskedCaller<'a> {
    /// What is wrong goes into the form, beside its field.
    pub(super) fn read(request: &'a ConsoleRequest, form: &mut Fields, api: &Api, credentials: &Credentials) -> Self {
        let sources = request.config.all_apis().flat_map(|api| &api.sources.accepted).map(|name| name.as_str());
        let visible = request.visible();
        let mut asked = Self {
            sources: IndexSet::<_>::from_iter(sources).into_iter().collect(),
            may_read_keys: visible.keys,
            may_read_sightings: visible.audit,
            has_further: FURTHER.iter().any(|name| form.optional(name).is_some()),
            ..Self::default()
        };
        let unreadable = credentials.unreadable.iter();
        asked.warnings.extend(unreadable.map(|cause| format!("Keys and revocations could not be read: {cause}")));
        let Some(identity) = identity(form) else { return asked };
        if let Err(cause) = asked.authenticate(request, identity, api, credentials) {
            let at_fault = match form.optional("source").filter(|source| api.sources.find(source).is_none()) {
                Some(_) => Some("source"),
                None => ["key", "seen", "claims"].into_iter().find(|name| form.optional(name).is_some()),
            };
            form.reject(at_fault.unwrap_or("user"), cause);
            return asked;
        }
        asked.add_links(request, form, api, credentials);
        let roles = || api.gate.policy.definition().roles.iter().map(|role| role.name.as_str());
        for name in form.names("roles").iter().filter(|name| api.gate.policy.role(name).is_none()) {
            let hint = closest(name, roles()).map_or(".".into(), |meant| format!("; did you mean `{meant}`?"));
            asked.warnings.push(format!("This API has no role `{name}`{hint}"));
        }
        asked
    }

    fn authenticate(
        &mut self,
        request: &ConsoleRequest,
        identity: Identity,
        api: &Api,
        credentials: &Credentials,
    ) -> Result<(), String> {
        let identity = credentials.with_sightings(identity, &request.config)?;
        let named = identity.key.as_ref().and_then(|id| credentials.key(id)).map(|key| key.user.clone());
        let named = named.or_else(|| identity.seen.clone()).unwrap_or_else(|| identity.user.clone());
        match credentials.authenticate(identity.clone(), api)? {
            Ok(caller) => self.found = Some(caller),
            Err(error) => self.rejection = Some(error.to_string()),
        }
        let principal = api.gate.policy.principal(self.found.as_ref());
        self.user = Some(principal.user().map_or(named, String::from)).filter(|user| !user.is_empty());
        self.last_seen = identity.last_seen(api);
        self.identity = Some(identity);
        Ok(())
    }

    fn add_links(&mut self, request: &ConsoleRequest, form: &Fields, api: &Api, credentials: &Credentials) {
        let mut bare = form.clone();
        DESCRIPTION.iter().chain(&["key", "seen"]).for_each(|name| bare.remove(name));
        let with = |name: &str, value: &str| {
            let mut other = bare.clone();
            other.set(name, value);
            other
        };
        let link = |form: &Fields| {
            let filled = form.values.iter().filter(|(_, value)| !value.is_empty()).cloned();
            format!("{}?{}", request.route, encode_parameters(filled))
        };
        if let Some(caller) = self.found.as_ref().filter(|_| self.last_seen.is_some()) {
            let mut copy = with("user", &caller.user);
            for (name, names) in [("groups", &caller.groups), ("roles", &caller.roles), ("scopes", &caller.scopes)] {
                copy.set_names(name, names.iter().map(String::as_str));
            }
            copy.set("source", &caller.source);
            copy.set("email", caller.email.clone().filter(|_| !caller.email_unverified).unwrap_or_default());
            copy.set("claims", self.claims().unwrap_or_default());
            self.copy = Some(link(&copy));
        }
        let Some(user) = self.user.as_ref().filter(|_| form.optional("key").is_none()) else { return };
        if self.last_seen.is_none() {
            let seen = Identity { seen: Some(user.clone()), ..Identity::default() };
            let time = credentials.with_sightings(seen, &request.config).ok().and_then(|seen| seen.last_seen(api));
            self.sighting = time.map(|time| (link(&with("seen", user)), time));
        }
        self.key_count = credentials.keys_of(user, api).count();
        let keys = credentials.keys_of(user, api).take(MAX_KEYS);
        self.keys = keys.map(|key| (link(&with("key", &key.id)), key.id.clone(), key.rights())).collect();
    }

    pub(super) fn key(&self) -> Option<&String> {
        self.identity.as_ref()?.key.as_ref()
    }

    /// Each with its title, unless it is empty.
    pub(super) fn lists(&self) -> impl Iterator<Item = (&'static str, &Vec<String>)> {
        let lists = self.found.iter().flat_map(|caller| {
            [("Groups", &caller.groups), ("Listed roles", &caller.roles), ("Scopes", &caller.scopes)]
        });
        lists.filter(|(_, names)| !names.is_empty())
    }

    pub(super) fn claims(&self) -> Option<String> {
        let claims = &self.found.as_ref()?.claims;
        (!claims.is_empty()).then(|| Value::Object(claims.clone()).to_string())
    }
}

/// The API that the form names, which it then shows. Without one it is that of the form's key, or else the first.
pub(super) fn chosen_api<'a>(request: &'a ConsoleRequest, form: &mut Fields, of_key: Option<&str>) -> Option<&'a Api> {
    let config = &request.config;
    let named = form.parse("api", |name| pick_api(config, Some(name)));
    let api = named.or_else(|| config.api(of_key?)).or_else(|| config.all_apis().next())?;
    form.set("api", &api.gate.name);
    Some(api)
}

/// `None` with no field filled in, or with a wrong one.
fn identity(form: &mut Fields) -> Option<Identity> {
    let is_described = DESCRIPTION.iter().any(|name| *name != "source" && form.optional(name).is_some());
    let (key, seen) = (form.optional("key"), form.optional("seen"));
    if key.is_some() {
        if is_described || seen.is_some() {
            form.reject("key", "a key has its own user and rights, so clear either this or the other caller fields");
            return None;
        }
        return Some(Identity { key, ..Identity::default() });
    }
    let claims = form.parse("claims", |json| {
        serde_json::from_str::<Map<_, _>>(json).map_err(|error| format!("the claims are not a JSON object: {error}"))
    });
    let scopes = form.names("scopes");
    ((is_described || seen.is_some()) && form.error("claims").is_none()).then(|| Identity {
        seen,
        source: form.optional("source"),
        user: form.get("user").into(),
        email: form.optional("email"),
        groups: typed_list(form.names("groups")),
        roles: typed_list(form.names("roles")),
        // A token has them with spaces between, and none holds a space.
        scopes: scopes.iter().flat_map(|line| line.split_whitespace()).map(String::from).collect(),
        claims: claims.unwrap_or_default(),
        ..Identity::default()
    })
}
