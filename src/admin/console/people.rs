//! The list of people, a page for each, and offboarding.

use askama::Template;
use http::StatusCode;
use jiff::Timestamp;

use super::page::{Layout, Prose, show};
use super::{Fields, PageResult, Problem, see_other, with_status};
use crate::admin::manage::people::{
    HeldRole, Impact, Offboarding, People, Person, State, Summary, lift_user, revoke_user,
};
use crate::admin::review::Visible;
use crate::config::ListenerKind;
use crate::engine::caller::KEYS;
use crate::engine::route::{encode, encode_parameters};
use crate::proxy::ConsoleRequest;
use crate::source::count;

const PAGE_ROWS: usize = 100;
/// Of any one list of keys.
const MAX_KEYS: usize = 50;

#[derive(Template)]
#[template(path = "people.html")]
struct ListPage {
    frame: Layout,
    query: Fields,
    rows: Vec<Summary>,
    /// The position of the first row, from 1, and how many there are on all pages.
    first: usize,
    total: usize,
    previous: Option<String>,
    next: Option<String>,
    visible: Visible,
}

#[derive(Template)]
#[template(path = "person.html")]
struct PersonPage<'a> {
    frame: Layout,
    person: Person<'a>,
    apis: Vec<ApiLinks<'a>>,
    may_offboard: bool,
    may_make_key: bool,
}

/// What can be done for a person at one API that accepts them.
struct ApiLinks<'a> {
    name: &'a str,
    access: String,
    trial: Option<String>,
    /// The roles to choose from, if the visitor may give any.
    givable: Vec<&'a str>,
    /// The person's source, if its names are not the API's own.
    from: String,
}

/// What a revocation will end or, once it is `done`, has ended.
#[derive(Template)]
#[template(path = "offboard.html")]
struct OffboardPage {
    frame: Layout,
    form: Fields,
    impact: Impact,
    has_replicas: bool,
    has_forward_auth: bool,
}

#[derive(Template)]
#[template(path = "lift.html")]
struct LiftPage {
    frame: Layout,
    impact: Impact,
}

pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    let mut all = load(request)?.list(query.get("q"));
    all.retain(|one| query.get("revoked") != "true" || one.state != State::Active);
    let (total, pages) = (all.len(), all.len().div_ceil(PAGE_ROWS).max(1));
    let page = query.get("page").parse().unwrap_or(1_usize).clamp(1, pages);
    let link = |page: usize| {
        let fields = [("q", query.get("q")), ("revoked", query.get("revoked")), ("page", &page.to_string())];
        format!("/people?{}", encode_parameters(fields.into_iter().filter(|(_, value)| !value.is_empty())))
    };
    let (previous, next) = ((page > 1).then(|| link(page - 1)), (page < pages).then(|| link(page + 1)));
    let skipped = (page - 1) * PAGE_ROWS;
    let rows = all.into_iter().skip(skipped).take(PAGE_ROWS).collect();
    let frame = Layout::new(request, "People", "People");
    show(&ListPage { frame, query, rows, first: skipped + 1, total, previous, next, visible: request.visible() })
}

pub(super) fn show_person(request: &ConsoleRequest) -> PageResult {
    let Some(name) = Fields::of_query(request).optional("name") else { return Ok(see_other("/people")) };
    let people = load(request)?;
    let person = person(request, &people, &name);
    let has_keys = request.config.keys_file.is_some() || request.config.cluster.is_some();
    show(&PersonPage {
        frame: Layout::new(request, "People", name),
        apis: api_links(request, &person),
        may_offboard: request.may("scopegate:users:write", None),
        may_make_key: has_keys
            && request.may("scopegate:keys:write", None)
            && person.state == State::Active
            && person.sources.iter().any(|source| source == KEYS),
        person,
    })
}

/// `GET` only shows what would end.
pub(super) fn offboard(request: &ConsoleRequest) -> PageResult {
    let is_dry_run = request.method.is_safe();
    let mut form = if is_dry_run { Fields::of_query(request) } else { Fields::of_form(request) };
    let [keep_made, is_confirmed] = ["keep_made", "confirm"].map(|name| !is_dry_run && form.get(name) == "true");
    let name = form.get("name").to_owned();
    let asked = Offboarding { name: &name, keep_made, is_dry_run, is_confirmed };
    let (mut impact, mut status) = (revoke(request, asked), StatusCode::OK);
    match &impact {
        // A link must not tick a box.
        _ if is_dry_run => form = Fields::default(),
        Ok(impact) if impact.done => {}
        Ok(_) => {
            form.reject("confirm", "nothing was revoked; tick this first");
            status = StatusCode::CONFLICT;
        }
        Err(Problem(failed, error)) => {
            form.reject("", error);
            status = *failed;
        }
    }
    // The form comes back whole, with the keys that it could keep.
    if status != StatusCode::OK {
        impact = revoke(request, Offboarding { is_dry_run: true, keep_made: false, ..asked });
    }
    let page = OffboardPage {
        frame: Layout::new(request, "People", format!("Offboard {name}")),
        form,
        impact: impact?,
        has_replicas: request.config.cluster.is_some(),
        has_forward_auth: request.config.server.listener(ListenerKind::ForwardAuth).is_some(),
    };
    Ok(with_status(status, show(&page)?))
}

/// `GET` only shows what would come back.
pub(super) fn lift_page(request: &ConsoleRequest) -> PageResult {
    let is_dry_run = request.method.is_safe();
    let form = if is_dry_run { Fields::of_query(request) } else { Fields::of_form(request) };
    let impact = lift(request, form.get("name"), is_dry_run)?;
    show(&LiftPage { frame: Layout::new(request, "People", format!("Let {} in again", form.get("name"))), impact })
}

pub(super) fn load(request: &ConsoleRequest) -> Result<People<'_>, Problem> {
    Ok(People::load(&request.config, request.visible())?)
}

pub(super) fn person<'a>(request: &ConsoleRequest, people: &'a People, name: &str) -> Person<'a> {
    Person { recent: people.recent_requests(name, Some(&request.state.trail)), ..people.person(name) }
}

pub(super) fn revoke(request: &ConsoleRequest, asked: Offboarding) -> Result<Impact, Problem> {
    let visible = request.visible();
    let open_streams = visible.audit.then(|| request.state.open_streams(asked.name));
    let revoked = request.as_author(|author| revoke_user(&request.config, asked, visible, author));
    if !asked.is_dry_run {
        request.state.reload_keys_now();
    }
    Ok(Impact { open_streams, ..revoked?.0 })
}

pub(super) fn lift(request: &ConsoleRequest, name: &str, is_dry_run: bool) -> Result<Impact, Problem> {
    let asked = Offboarding { name, keep_made: false, is_dry_run, is_confirmed: true };
    let lifted = request.as_author(|author| lift_user(&request.config, asked, request.visible(), author));
    if !is_dry_run {
        request.state.reload_keys_now();
    }
    Ok(lifted?.0)
}

fn api_links<'a>(request: &'a ConsoleRequest, person: &Person) -> Vec<ApiLinks<'a>> {
    let links = request.config.all_apis().filter_map(|api| {
        let (name, user) = (api.gate.name.as_str(), person.user.as_str());
        let source = person.sources.iter().find(|source| api.sources.find(source).is_some());
        let source = source.or(person.sources.first().filter(|_| api.sources.accepted.is_empty()))?;
        let from = if api.gate.policy.owns(source) { "" } else { source };
        let seen = person.sightings.iter().flatten().find(|seen| api.sources.find(&seen.source).is_some());
        let link = |path: &str, fields: [(&str, &str); 2]| {
            let fields = [("api", name)].into_iter().chain(fields).filter(|(_, value)| !value.is_empty());
            format!("{path}?{}", encode_parameters(fields))
        };
        let as_seen = |path| seen.map(|seen| link(path, [("seen", user), ("source", &seen.source)]));
        let may_give = request.may("scopegate:roles:write", Some(&format!("api:{name}")));
        let may_give = may_give && person.state == State::Active;
        Some(ApiLinks {
            name,
            access: as_seen("/access").unwrap_or_else(|| link("/access", [("user", user), ("source", from)])),
            trial: as_seen("/try"),
            givable: api
                .gate
                .policy
                .definition()
                .roles
                .iter()
                .filter(|_| may_give)
                .map(|role| role.name.as_str())
                .collect(),
            from: from.into(),
        })
    });
    links.collect()
}

impl PersonPage<'_> {
    fn roles_at(&self, api: &str) -> Vec<&HeldRole> {
        self.person.roles.iter().filter(|role| role.api == api).collect()
    }
}

fn time(time: &Timestamp) -> String {
    time.strftime("%F %R UTC").to_string()
}

fn badge(state: &State) -> &'static str {
    match state {
        State::Active => "allow",
        State::PartlyRevoked => "shadow",
        State::Revoked => "deny",
    }
}
