//! One record: what happened, why it was decided so, and where to go from there.

use askama::Template;

use super::Row;
use super::matches::find;
use crate::admin::console::page::{Layout, show as render};
use crate::admin::console::{PageResult, Problem, access};
use crate::admin::review::{Answer, Credentials, Explained, Question, Search, question_of};
use crate::audit::Stored;
use crate::engine::route::{encode, encode_parameters};
use crate::proxy::ConsoleRequest;

/// Among this many roles, those are looked for that would allow a denied request.
const MAX_ROLES_TRIED: usize = 500;

#[derive(Template)]
#[template(path = "record.html")]
struct Detail {
    frame: Layout,
    row: Row,
    person_link: Option<String>,
    key: Option<String>,
    details: Vec<(&'static str, String)>,
    body: String,
    /// The label and the address of each further page.
    links: Vec<(&'static str, String)>,
    may_read_keys: bool,
    /// Under the current policy.
    answer: Option<Answer>,
    /// The roles that would allow the request, if given to its user.
    remedies: Vec<String>,
    /// The user's source, where its names are not the API's own.
    from: String,
    json: String,
}

/// The id may also be that of a request.
pub(in crate::admin::console) fn show(request: &ConsoleRequest) -> PageResult {
    let line = find(request, &Search::for_id(request.param(0)), |_| true)?;
    render(&detail(request, &Stored::parse(&line).ok_or_else(|| Problem::not_found("record"))?, &line))
}

pub(in crate::admin::console) fn explain(request: &ConsoleRequest, id: &str) -> Result<Explained, Problem> {
    let line = find(request, &Search::for_id(id), Explained::is_possible_for)?;
    let record = Stored::parse(&line).ok_or_else(|| Problem::not_found("record"))?;
    Explained::of(&record, &request.config, &access::credentials(request)).map_err(Problem::wrong)
}

fn detail(request: &ConsoleRequest, record: &Stored, line: &[u8]) -> Detail {
    let (extra, text) = (&record.extra, |text: &Option<String>| text.clone().unwrap_or_default());
    let details = [
        ("Reason", extra.reason.to_string()),
        ("Message", record.message.to_string()),
        ("Route", record.request.endpoint.to_string()),
        ("Permission", text(&extra.permission)),
        ("Resource", format!("{} {}", text(&record.resource.kind), text(&record.resource.id)).trim().into()),
        ("Objects", extra.ids.join(", ")),
        ("Tenants", extra.tenants.join(", ")),
        ("Restriction", text(&extra.restriction)),
        ("Address", record.request.ip_address.to_string()),
        ("Request id", extra.request_id.to_string()),
        ("Policy", extra.policy.to_string()),
    ];
    let may_read_policy = request.may("scopegate:policy:read", None);
    let may_read_keys = request.may("scopegate:keys:read", None);
    let question = question_of(record).filter(|_| may_read_policy);
    let credentials = access::credentials(request);
    let answer = question.as_ref().and_then(|question| question.answer(&request.config, &credentials).ok());
    let (user, key) = (record.verified_user(), record.key().or(record.changed_key().map(String::from)));
    let filtered = |name: &str, value: &str| format!("/audit?{name}={}", encode(value));
    let links = [
        ("Try this request", question.as_ref().filter(|_| answer.is_some()).map(|one| try_link(one, may_read_keys))),
        ("Records of this user", user.map(|user| filtered("user", &Search::exactly(user)))),
        ("Records of this key", key.as_ref().map(|key| filtered("key", key))),
        ("Records of this request", (!extra.request_id.is_empty()).then(|| filtered("id", &extra.request_id))),
    ];
    let denied = question.filter(|_| answer.as_ref().is_some_and(|answer| !answer.is_allowed()));
    let (remedies, from) = denied.and_then(|question| remedies(request, &question, &credentials)).unwrap_or_default();
    let row = Row::of(record);
    let json = serde_json::from_slice(line).and_then(|json: serde_json::Value| serde_json::to_string_pretty(&json));
    Detail {
        frame: Layout::new(request, "Audit", row.event.clone()),
        row,
        person_link: user.filter(|_| may_read_policy).map(|user| format!("/person?name={}", encode(user))),
        key,
        details: details.into_iter().filter(|(_, text)| !text.is_empty()).collect(),
        body: record.data(),
        links: links.into_iter().filter_map(|(label, link)| Some((label, link?))).collect(),
        may_read_keys,
        answer,
        remedies,
        from,
        json: json.unwrap_or_default(),
    }
}

/// Try, filled in with the request and its caller.
fn try_link(question: &Question, may_read_keys: bool) -> String {
    let text = |text: &Option<String>| text.clone().unwrap_or_default();
    let (method, path) = question.request.as_ref().and_then(|line| line.split_once(' ')).unwrap_or_default();
    let mut fields = vec![
        ("api", text(&question.api)),
        ("method", method.into()),
        ("path", path.into()),
        ("tenant", text(&question.tenant)),
    ];
    let lines = |names: Option<&Vec<String>>| {
        let mut field = crate::admin::console::Fields::default();
        field.set_names("", names.into_iter().flatten().map(String::as_str));
        field.get("").to_owned()
    };
    match &question.caller {
        Some(caller) if may_read_keys && caller.key.is_some() => fields.push(("key", text(&caller.key))),
        Some(caller) => fields.extend([
            ("source", text(&caller.source)),
            ("user", caller.user.clone()),
            ("email", text(&caller.email)),
            ("groups", lines(caller.groups.as_ref())),
            ("roles", lines(caller.roles.as_ref())),
            ("scopes", lines(Some(&caller.scopes))),
            ("claims", serde_json::to_string(&caller.claims).ok().filter(|json| json != "{}").unwrap_or_default()),
        ]),
        None => {}
    }
    format!("/try?{}", encode_parameters(fields.into_iter().filter(|(_, value)| !value.is_empty())))
}

/// The smallest roles come first.
fn remedies(request: &ConsoleRequest, question: &Question, credentials: &Credentials) -> Option<(Vec<String>, String)> {
    let api = question.api(&request.config).ok()??;
    let caller = credentials.authenticate(question.caller.clone()?, api).ok()?.ok()?;
    // The form would trim or split such a name, and so give the role to someone else.
    if caller.user.is_empty() || caller.user.trim() != caller.user || caller.user.contains(char::is_control) {
        return None;
    }
    let (policy, brief) = (&api.gate.policy, Question { is_brief: true, ..question.clone() });
    let roles = policy.definition().roles.iter().take(MAX_ROLES_TRIED);
    let helps = |role: &&crate::engine::policy::Role| {
        let principal = policy.principal(Some(&caller)).with(role);
        brief.answer_as(api, &principal).is_ok_and(|answer| answer.is_allowed())
    };
    let mut roles: Vec<_> = roles.filter(helps).collect();
    roles.sort_by_cached_key(|role| {
        let principal = policy.principal_of(role, None);
        policy.known().filter(|name| principal.ask_anywhere(name).is_ok()).count()
    });
    let from = if policy.owns(&caller.source) { String::new() } else { caller.source.clone() };
    let may_give = request.may("scopegate:roles:write", Some(&format!("api:{}", api.gate.name)));
    may_give.then(|| (roles.iter().take(20).map(|role| role.name.value.clone()).collect(), from))
}
