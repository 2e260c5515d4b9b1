//! The list of the gateway's API keys, and making one.

use askama::Template;
use http::StatusCode;
use jiff::Timestamp;

use super::page::{Layout, Prose, api_names, show};
use super::{Fields, PageResult, Problem, with_status};
use crate::admin::manage::{self, KeySearch, ListedKey, RevocationOutcome, Rights};
use crate::engine::route::encode;
use crate::identity::store::{KeyRecord, Replaced};
use crate::proxy::ConsoleRequest;
use crate::source::{count, untidy};

const PAGE_ROWS: usize = 500;
const MAX_PAGES: usize = 1_000_000;
/// The field of each flag that an error may name.
const FLAGS: [(&str, &str); 5] = [
    ("`user`", "user"),
    ("`api`", "api"),
    ("`confine`", "confine"),
    ("`expires`", "expires"),
    ("`overlap`", "overlap"),
];

#[derive(Default, Template)]
#[template(path = "keys.html")]
struct KeysPage<'a> {
    frame: Layout,
    search: Fields,
    /// For a new key.
    form: Fields,
    apis: Vec<&'a str>,
    keys: Vec<ListedKey>,
    /// How many match, and how many of those are on earlier pages.
    total: usize,
    skipped: usize,
    /// Links to the pages around this one.
    previous: Option<String>,
    next: Option<String>,
    may_write: bool,
    may_see_people: bool,
    /// The keys that a revocation has just taken with it.
    also_revoked: Vec<KeyRecord>,
    warnings: Vec<String>,
}

/// It needs nothing from the store, so no failure comes between making a key and showing it.
#[derive(Template)]
#[template(path = "new_key.html")]
pub(super) struct NewKeyPage {
    pub(super) frame: Layout,
    pub(super) key: String,
    pub(super) record: KeyRecord,
    pub(super) passed: Vec<KeyRecord>,
    pub(super) warnings: Vec<String>,
}

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let search = Fields::of_query(request);
    let form = Fields::from_iter([("user", search.get("user")), ("expires", "90d")]);
    let page = KeysPage::new(request, search, form)?;
    Ok(with_status(if page.search.is_valid() { StatusCode::OK } else { StatusCode::BAD_REQUEST }, show(&page)?))
}

pub(super) fn create(request: &ConsoleRequest) -> PageResult {
    let mut form = Fields::of_form(request);
    let (rights, key) = (rights_in(&mut form), key_for_form(request)?);
    let status = match form.is_valid().then(|| make(request, &key, rights)) {
        Some(Ok((record, warnings))) => {
            let frame = Layout::new(request, "Keys", "New key");
            return show(&NewKeyPage { frame, key, record, passed: Vec::new(), warnings });
        }
        Some(Err(problem)) => reject(&mut form, problem),
        None => StatusCode::BAD_REQUEST,
    };
    // What was typed is kept even if the list cannot be read, which may be why this failed.
    let page = KeysPage::new(request, Fields::default(), form.clone()).unwrap_or_else(|Problem(_, cause)| KeysPage {
        warnings: vec![cause],
        ..KeysPage::without_keys(request, Fields::default(), form)
    });
    Ok(with_status(status, show(&page)?))
}

/// The list, with what a revocation has just done.
pub(super) fn after_revocation(request: &ConsoleRequest, done: RevocationOutcome) -> PageResult {
    let page = KeysPage::new(request, Fields::default(), Fields::from_iter([("expires", "90d")]))?;
    show(&KeysPage { also_revoked: done.made, warnings: done.warnings, ..page })
}

fn rights_in(form: &mut Fields) -> Rights {
    let confine = form.parse("confine", str::parse);
    let [groups, roles, scopes] = [("groups", "group"), ("roles", "role"), ("scopes", "scope")].map(|(field, kind)| {
        let names = form.names(field);
        // A lone comma must not turn a key with a few scopes into one with all of its user's roles.
        let is_blank =
            names.iter().any(|name| name.trim().is_empty()) || names.is_empty() != form.get(field).is_empty();
        let complaint = is_blank.then(|| format!("a {kind} needs a name"));
        if let Some(complaint) = complaint.or_else(|| names.iter().find_map(|name| untidy(kind, name))) {
            form.reject(field, complaint);
        }
        names
    });
    if let Some(complaint) = untidy("user", form.get("user")) {
        form.reject("user", complaint);
    }
    let [api, expires, note] = ["api", "expires", "note"].map(|name| form.optional(name));
    Rights { user: form.get("user").into(), groups, roles, scopes, api, confine, expires, note }
}

/// The same form gives the same key on every replica, so sending it twice makes one. Replicas that share no
/// `cookie_secret` share no session either.
pub(super) fn key_for_form(request: &ConsoleRequest) -> Result<String, Problem> {
    let seal = request.config.sign_in.seal.as_ref();
    let Some(seal) = seal.filter(|_| Fields::of_form(request).optional("form_id").is_some()) else {
        return Ok(manage::random_key()?);
    };
    let who = request.caller.as_ref().map(|caller| (&caller.source, &caller.user, &caller.credential_id));
    let target = serde_json::to_vec(&(who, &request.route, &request.params)).map_err(std::io::Error::from)?;
    Ok(seal.derive_key(&[&target[..], &request.body[..]].concat()))
}

pub(super) fn make(request: &ConsoleRequest, key: &str, rights: Rights) -> Result<(KeyRecord, Vec<String>), Problem> {
    let made = request.as_author(|author| manage::create_key_as(&request.config, key, rights, author));
    let (record, warnings) = made.map_err(|Problem(status, text)| Problem(status, without_dashes(text)))?;
    request.state.reload_keys_now();
    Ok((record, warnings.into_iter().map(without_dashes).collect()))
}

/// Messages name the command's flags, which are fields here.
pub(super) fn without_dashes(text: String) -> String {
    text.replace("`--", "`")
}

/// Puts an error beside the field that it names, or else above the form.
pub(super) fn reject(form: &mut Fields, Problem(status, text): Problem) -> StatusCode {
    let named = FLAGS.iter().filter_map(|flag| Some((text.find(flag.0)?, flag))).min();
    match named.filter(|_| status == StatusCode::BAD_REQUEST) {
        Some((_, (flag, field))) => form.reject(field, text.strip_prefix(&format!("{flag}: ")).unwrap_or(&text)),
        None => form.reject("", text),
    }
    status
}

pub(super) fn minute(time: &Timestamp) -> String {
    format!("{} {}", day(time), time_of_day(time))
}

pub(super) fn day(time: &Timestamp) -> String {
    time.to_string().get(..10).unwrap_or_default().into()
}

pub(super) fn time_of_day(time: &Timestamp) -> String {
    time.to_string().get(11..16).unwrap_or_default().into()
}

impl ListedKey {
    /// The class of the badge with its state.
    pub(super) fn tone(&self) -> &'static str {
        match (self.is_live(), &self.replaced_by) {
            (true, None) => "allow",
            (true, Some(_)) => "shadow",
            (false, _) if self.is_revoked() => "deny",
            (false, _) => "",
        }
    }
}

impl NewKeyPage {
    /// The key that the new one replaces, and whether that still works.
    fn replaced(&self) -> Option<(&Replaced, bool)> {
        self.record.replaces.as_deref().map(|old| (old, old.ends > Timestamp::now()))
    }
}

impl<'a> KeysPage<'a> {
    fn without_keys(request: &'a ConsoleRequest, search: Fields, form: Fields) -> Self {
        let (frame, apis) = (Layout::new(request, "Keys", "API keys"), api_names(request));
        let [may_write, may_see_people] =
            ["scopegate:keys:write", "scopegate:policy:read"].map(|permission| request.may(permission, None));
        Self { frame, search, form, apis, may_write, may_see_people, ..Self::default() }
    }

    fn new(request: &'a ConsoleRequest, mut search: Fields, form: Fields) -> Result<Self, Problem> {
        let unused = search.parse("unused", crate::config::duration);
        if !search.is_valid() || !request.may("scopegate:keys:read", None) {
            return Ok(Self::without_keys(request, search, form));
        }
        let (found, warnings) =
            KeySearch::new(None, search.optional("q").as_deref(), unused).run(&request.config, None)?;
        let page = search.get("page").parse().unwrap_or(1_usize).clamp(1, MAX_PAGES);
        // Newest first, and the revoked ones last. Of each kind, no more are kept than can be on this page or before it.
        let (mut keys, mut revoked, mut total) = (Vec::new(), Vec::new(), 0);
        for key in found.rev() {
            let kind = if key.is_revoked() { &mut revoked } else { &mut keys };
            kind.extend((kind.len() < page * PAGE_ROWS).then_some(key));
            total += 1;
        }
        let skipped = (page - 1) * PAGE_ROWS;
        let keys = keys.into_iter().chain(revoked).skip(skipped).take(PAGE_ROWS).collect();
        let [text, unused] = ["q", "unused"].map(|name| encode(search.get(name)));
        let link = |page| format!("/keys?q={text}&unused={unused}&page={page}");
        let (previous, next) = ((page > 1).then(|| link(page - 1)), (total > page * PAGE_ROWS).then(|| link(page + 1)));
        Ok(Self { keys, total, skipped, previous, next, warnings, ..Self::without_keys(request, search, form) })
    }

    fn is_searching(&self) -> bool {
        ["q", "unused"].iter().any(|name| !self.search.get(name).is_empty())
    }

    fn extent(&self) -> String {
        let all = count(self.total, "key");
        match self.keys.len() {
            shown if shown == self.total || shown == 0 => all,
            shown => format!("{} to {} of {all}", self.skipped + 1, self.skipped + shown),
        }
    }
}
