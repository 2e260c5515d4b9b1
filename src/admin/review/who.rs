//! Everyone whom a policy lets make a request, or use a permission.

use foldhash::HashMap;
use indexmap::IndexSet;
use jiff::Timestamp;
use serde::Serialize;

use super::combinations::MAX_TRIED;
use super::forms::{Forms, MAX_RESOURCES};
use super::probes::{ANY_CREDENTIAL, Origin, origins, placeholder_caller, probes};
use super::{Answer, Credentials, Question, tenants};
use crate::config::Api;
use crate::enforce::Refusal;
use crate::engine::caller::{Caller, KEYS};
use crate::engine::policy::{Subject, Via};
use crate::identity::store::KeyStore;
use crate::source::closest;

#[derive(Default, Serialize)]
pub(crate) struct Grantee {
    pub(crate) kind: &'static str,
    pub(crate) name: String,
    /// The person, or the user of the key, by their name at this API.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user: Option<String>,
    /// The id of a key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<String>,
    /// The name of a group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) group: Option<String>,
    /// The source whose names an assignment means, if it is not one of the API's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) source: Option<String>,
    /// The person may with the groups and claims that they had at this time, and may have lost those since.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_seen: Option<Timestamp>,
    /// The roles whose grants allow it.
    pub(crate) roles: Vec<String>,
    pub(crate) reason: String,
    pub(crate) restriction: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) tenants: Vec<String>,
    /// Only the identity provider knows who this is.
    pub(crate) members_unknown: bool,
    /// When it ends by itself, with a key or an assignment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) expires: Option<Timestamp>,
    /// Checks that need the real request, and could still refuse it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) open: Vec<String>,
}

/// `seen` are people as they were last seen, and `at` is the time for which keys and assignments are judged.
pub(crate) fn who(
    api: &Api,
    question: &Question,
    key_store: &KeyStore,
    seen: impl IntoIterator<Item = (Timestamp, Caller)>,
    at: Timestamp,
) -> Result<Vec<Grantee>, String> {
    let forms = Forms::new(api, question)?;
    let (question, policy) = (&forms.first, &api.gate.policy);
    // Keys are judged as of `at`, so only the revocations count here.
    let credentials = Credentials::new(KeyStore { keys: Vec::new(), revocations: key_store.revocations.clone() });
    let has_provider = api.sources.accepted.iter().any(|source| source.value != KEYS);
    let only_keys_have_scopes =
        api.sources.accepted.iter().all(|source| source.value == KEYS || !api.may_grant_by_scopes(source));
    let (mut rows, mut denied) = (Vec::<Grantee>::new(), Vec::new());
    if api.is_shadow() && (question.request.is_none() || is_shadowable(api, question, key_store, at)) {
        let limit = if api.gate.tenant_header.is_some() { ", to tenants in which the caller has a grant" } else { "" };
        let reason = format!("the API is in shadow mode, so what policy denies is forwarded too{limit}");
        let name = ANY_CREDENTIAL.1.into();
        rows.push(Grantee { kind: "shadow", name, reason, members_unknown: has_provider, ..Grantee::default() });
    }

    // What every caller may do is said once, in the row for all of them.
    let mut of_everyone = None;
    for ((kind, name), origin) in origins(api, &key_store.keys, at) {
        let (name, is_only_keys) = match origin {
            Origin::Scope(_) if !api.sources.accepted.iter().any(|source| api.may_grant_by_scopes(source)) => continue,
            Origin::Scope(scope) if has_provider && only_keys_have_scopes => (format!("any key with {scope}"), true),
            _ => (name, false),
        };
        let caller = origin.caller(api).map(|caller| Caller { as_of: Some(at), ..caller });
        if caller.as_ref().is_some_and(|caller| credentials.check_revocations(caller).is_err()) {
            continue;
        }
        let answer = forms.answer(api, caller.as_ref())?;
        if !answer.is_allowed() {
            denied.push((kind, name, caller));
            continue;
        }
        let is_everyone = answer.permissions.is_empty();
        let (key, assignment) = match origin {
            Origin::Key(key) => (Some(key), None),
            Origin::Assignment(assignment) => (None, Some(assignment)),
            _ => (None, None),
        };
        let named = caller.as_ref().filter(|_| ["user", "key"].contains(&kind));
        let row = Grantee {
            kind,
            user: named.and_then(|caller| policy.principal(Some(caller)).user().map(String::from)),
            key: key.map(|key| key.id.clone()),
            group: assignment.and_then(|assignment| match &assignment.subject {
                Subject::Group(group) => Some(group.clone()),
                _ => None,
            }),
            source: assignment.and_then(|assignment| assignment.from.clone()),
            members_unknown: has_provider && !is_only_keys && !["anonymous", "user", "key"].contains(&kind),
            name,
            ..Grantee::new(api, answer, caller.as_ref().filter(|_| kind != "key" && !is_everyone))
        };
        let row = row.with_ends(api, &forms, caller.as_ref())?;
        if of_everyone.and_then(|at| rows.get(at)).is_none_or(|all| !row.says_the_same_as(all)) {
            of_everyone = of_everyone.or(((row.kind, row.name.as_str()) == ANY_CREDENTIAL).then_some(rows.len()));
            rows.push(row);
        }
        if is_everyone {
            return Ok(rows);
        }
    }
    let seen = seen.into_iter().filter(|(_, caller)| credentials.check_revocations(caller).is_ok());
    add_seen(api, &forms, seen, of_everyone, &mut rows)?;

    let (kind, mut combinations) = ("combination", forms.combinations(api, &denied, false)?);
    // Each role would repeat the rows of the subjects that hold it.
    if combinations.allowed.is_empty() {
        combinations = forms.combinations(api, &denied, true)?;
    }
    for (name, caller, answer) in combinations.allowed {
        let row = Grantee { kind, name, members_unknown: has_provider, ..Grantee::new(api, answer, Some(&caller)) };
        rows.push(row.with_ends(api, &forms, Some(&caller))?);
    }
    if combinations.is_cut_short {
        let (name, reason) = (
            "perhaps further combinations".into(),
            format!("only {MAX_TRIED} were tried, on {MAX_RESOURCES} resources at most"),
        );
        rows.push(Grantee { kind, name, reason, ..Grantee::default() });
    }
    Ok(rows)
}

/// Adds each person who may as they were last seen, unless the row of their name, or that for everyone, says as much.
fn add_seen(
    api: &Api,
    forms: &Forms,
    seen: impl Iterator<Item = (Timestamp, Caller)>,
    of_everyone: Option<usize>,
    rows: &mut Vec<Grantee>,
) -> Result<(), String> {
    let people = rows.iter().enumerate().filter(|(_, row)| row.kind == "user");
    let by_name: HashMap<_, _> = people.filter_map(|(at, row)| Some((row.user.clone()?, at))).collect();
    let (place, mut added) = (by_name.values().max().map(|last| last + 1), Vec::new());
    for (time, caller) in seen {
        let (principal, answer) = (api.gate.policy.principal(Some(&caller)), forms.answer(api, Some(&caller))?);
        let user = principal.user().unwrap_or_default().into_owned();
        let own = by_name.get(&user).copied();
        if !answer.is_allowed() {
            let doubt = format!("their groups and claims: as last seen at {time:.0}, {}", answer.reason);
            own.and_then(|at| rows.get_mut(at)).into_iter().for_each(|row| row.open.push(doubt.clone()));
            continue;
        }
        let mut row = Grantee::new(api, answer, None).with_ends(api, forms, Some(&caller))?;
        if [own, of_everyone].iter().filter_map(|at| rows.get((*at)?)).any(|other| row.says_the_same_as(other)) {
            continue;
        }
        let leads_there = |name: &str| api.gate.policy.lineage(name).any(|role| row.roles.contains(&role.name.value));
        let through =
            principal.roles().filter(|(role, via)| !matches!(via, Via::ParentOf(_)) && leads_there(&role.name));
        let through = Vec::from_iter(through.map(|(role, via)| format!("; holds `{}` {via}", role.name.value)));
        row.reason.push_str(&through.concat());
        added.push(Grantee { kind: "user", name: user.clone(), user: Some(user), last_seen: Some(time), ..row });
    }
    added.sort_by(|one, other| one.name.cmp(&other.name));
    let place = place.or_else(|| rows.iter().position(|row| ["key", "role", "scope"].contains(&row.kind)));
    let place = place.unwrap_or(rows.len());
    rows.splice(place..place, added);
    Ok(())
}

/// What the question asks for, from the answer to a caller who holds nothing.
pub(crate) fn asked_of(api: &Api, question: &Question) -> Result<Answer, String> {
    Forms::new(api, question)?.first.answer_for(api, Some(&placeholder_caller(api, KEYS)))
}

/// Whether shadow mode forwards the request for some caller. Where there are tenants, that takes a caller who has one.
fn is_shadowable(api: &Api, question: &Question, key_store: &KeyStore, at: Timestamp) -> bool {
    let with_tenants = api.gate.tenant_header.iter().flat_map(|_| probes(api, &key_store.keys, at));
    let mut callers = [placeholder_caller(api, KEYS)].into_iter().chain(with_tenants.filter_map(|(.., caller)| caller));
    callers.any(|caller| {
        let principal = api.gate.policy.principal(Some(&caller));
        let own = tenants::to_try(&principal).into_iter().filter(|_| question.tenant.is_none()).map(Some);
        own.chain([question.tenant.clone()]).any(|tenant| {
            Question { tenant, ..question.clone() }.answer_as(api, &principal).is_ok_and(|answer| answer.is_shadowable)
        })
    })
}

pub(crate) fn why_nobody(question: &Question, api: Option<&Api>) -> Result<String, String> {
    let Some(api) = api else { return Ok(Refusal::NoApi.to_string()) };
    let policy = &api.gate.policy;
    if let Some(name) = question.permission.as_deref().filter(|name| policy.known().all(|known| known != *name)) {
        let hint = closest(name, policy.known()).map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
        return Ok(format!("no role grants `{name}`, and the API does not list it{hint}"));
    }
    Ok(asked_of(api, question)?.reason)
}

impl Grantee {
    /// The tenants and objects to which it is limited, or nothing.
    pub(crate) fn only_where(&self) -> String {
        let tenants = (!self.tenants.is_empty()).then(|| format!("tenant {}", self.tenants.join(", ")));
        Vec::from_iter(tenants.into_iter().chain(self.restriction.clone())).join(": ")
    }

    /// A filter on objects is an open step too, and [`Self::only_where`] has it.
    pub(crate) fn other_open_steps(&self) -> impl Iterator<Item = &String> {
        self.open.iter().filter(|step| self.restriction.as_ref().is_none_or(|only| !step.contains(only)))
    }

    /// Adds to the row of a caller who is allowed when they no longer will be, and how their limits change before that.
    fn with_ends(mut self, api: &Api, forms: &Forms, caller: Option<&Caller>) -> Result<Self, String> {
        let Some(caller) = caller else { return Ok(self) };
        let now = caller.as_of.unwrap_or_else(Timestamp::now);
        let at = |time| forms.answer(api, Some(&Caller { as_of: Some(time), ..caller.clone() }));
        let mut previous = now;
        self.expires = caller.expires;
        for end in api.gate.policy.ends_of(caller, now).take_while(|end| caller.expires.is_none_or(|last| *end < last))
        {
            let (before, after) = (at(previous)?, at(end)?);
            if !after.is_allowed() {
                self.expires = Some(end);
                break;
            }
            if (&before.restriction, &before.tenants) != (&after.restriction, &after.tenants) {
                let later = Self::new(api, after, None);
                let limit =
                    Some(later.only_where()).filter(|only| !only.is_empty()).map(|only| format!(", only where {only}"));
                self.reason += &format!("; from {end}, {}{}", later.reason, limit.unwrap_or_default());
            }
            previous = end;
        }
        Ok(self)
    }

    fn says_the_same_as(&self, other: &Self) -> bool {
        (&self.reason, &self.restriction, &self.tenants) == (&other.reason, &other.restriction, &other.tenants)
            && other.expires.is_none_or(|end| self.expires.is_some_and(|own| own <= end))
    }

    /// `probe` is the caller, where its own confinement is not known.
    fn new(api: &Api, answer: Answer, probe: Option<&Caller>) -> Self {
        let policy = &api.gate.policy;
        let is_confined = |caller| !policy.principal(Some(caller)).roles().any(|(role, _)| role.unrestricted);
        let own_objects = policy.definition().require_confine && probe.is_some_and(is_confined);
        let roles: IndexSet<_> = answer.rules.into_iter().filter_map(|rule| rule.role).collect();
        Self {
            roles: roles.into_iter().collect(),
            reason: answer.reason,
            restriction: answer.restriction.or(own_objects.then(|| "the caller's own confinement".into())),
            tenants: answer.tenants,
            open: answer.open,
            ..Self::default()
        }
    }
}
