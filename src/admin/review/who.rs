//! Everyone whom a policy lets make a request, or use a permission.

use foldhash::HashMap;
use indexmap::IndexSet;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use super::access::{Extent, Sample, UNNAMED, named_resources, samples_of_pattern};
use super::combinations::{Combinations, MAX_TRIED};
use super::probes::{ANY_CREDENTIAL, Origin, is_placeholder, origins, placeholder_caller, probes};
use super::{Answer, Credentials, Question, tenants};
use crate::config::Api;
use crate::enforce::Refusal;
use crate::engine::caller::{Caller, KEYS};
use crate::engine::policy::{Subject, Via};
use crate::engine::route::decode_parameters;
use crate::identity::store::KeyStore;
use crate::source::closest;

/// So many of a question's values are tried in every mix over the placeholders. Each of the rest is tried for all at once.
const MAX_VALUES: usize = 5;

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
        let row = forms.with_ends(api, caller.as_ref(), row)?;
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

    let (kind, mut combinations) = ("combination", Combinations::search(api, question, &denied, false)?);
    // Each role would repeat the rows of the subjects that hold it.
    if combinations.allowed.is_empty() {
        combinations = Combinations::search(api, question, &denied, true)?;
    }
    for (name, caller, answer) in combinations.allowed {
        let row = Grantee { kind, name, members_unknown: has_provider, ..Grantee::new(api, answer, Some(&caller)) };
        rows.push(forms.with_ends(api, Some(&caller), row)?);
    }
    if combinations.is_cut_short {
        let (name, reason) = ("perhaps further combinations".into(), format!("only {MAX_TRIED} were tried"));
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
        let mut row = forms.with_ends(api, Some(&caller), Grantee::new(api, answer, None))?;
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

/// The requests that a question stands for. One that is written as a route's pattern means each of its methods, on any
/// resource.
struct Forms {
    first: Question,
    of_route: Vec<(Sample, Question)>,
}

impl Forms {
    fn new(api: &Api, question: &Question) -> Result<Self, String> {
        let Some(line) = question.request_line()? else {
            return Ok(Self { first: question.clone(), of_route: Vec::new() });
        };
        let query = line.target.get(line.path().len()..).unwrap_or_default();
        let of_route = Vec::from_iter(samples_of_pattern(api, &line)?.into_iter().flatten().map(|sample| {
            let request = Some(format!("{} {}{}{query}", sample.method, api.gate.prefix, sample.path));
            (sample, Question { request, ..question.clone() })
        }));
        Ok(Self { first: of_route.first().map_or(question, |(_, first)| first).clone(), of_route })
    }

    fn answer(&self, api: &Api, caller: Option<&Caller>) -> Result<Answer, String> {
        if self.of_route.is_empty() {
            let answer = answer_for_probe(api, &self.first, caller)?;
            let is_open = answer.is_allowed() && self.first.permission.is_some() && self.first.resource.is_none();
            return Ok(if is_open { with_resources(api, &self.first, caller, answer) } else { answer });
        }
        let (principal, mut denial) = (api.gate.policy.principal(caller), None);
        let named = named_resources(&principal);
        for (at, (sample, question)) in self.of_route.iter().enumerate() {
            // No other method helps someone who lacks the permission.
            if at > 0 && sample.needs(api).all.iter().any(|name| principal.ask_anywhere(name).is_err()) {
                continue;
            }
            let touched = Vec::from_iter(named.iter().filter(|resource| sample.may_touch(api, resource)));
            for on in [None].into_iter().chain(touched.iter().copied().map(Some)) {
                let mut answer = answer_for_probe(api, &Question { on: on.cloned(), ..question.clone() }, caller)?;
                if !answer.is_allowed() {
                    denial.get_or_insert(answer);
                    continue;
                }
                if let Some(Extent::Part(part)) = (!touched.is_empty()).then(|| sample.extent(api, &principal)) {
                    answer.restriction = Some(part);
                }
                if at > 0 {
                    answer.reason =
                        format!("{}, though only some methods, such as {}, are allowed", answer.reason, sample.method);
                }
                return Ok(answer);
            }
        }
        Ok(denial.unwrap_or_default())
    }

    /// Adds to the row of a caller who is allowed when they no longer will be, and how their limits change before that.
    fn with_ends(&self, api: &Api, caller: Option<&Caller>, mut row: Grantee) -> Result<Grantee, String> {
        let Some(caller) = caller else { return Ok(row) };
        let now = caller.as_of.unwrap_or_else(Timestamp::now);
        let at = |time| self.answer(api, Some(&Caller { as_of: Some(time), ..caller.clone() }));
        let mut previous = now;
        row.expires = caller.expires;
        for end in api.gate.policy.ends_of(caller, now).take_while(|end| caller.expires.is_none_or(|last| *end < last))
        {
            let (before, after) = (at(previous)?, at(end)?);
            if !after.is_allowed() {
                row.expires = Some(end);
                break;
            }
            if (&before.restriction, &before.tenants) != (&after.restriction, &after.tenants) {
                let later = Grantee::new(api, after, None);
                let limit =
                    Some(later.only_where()).filter(|only| !only.is_empty()).map(|only| format!(", only where {only}"));
                row.reason += &format!("; from {end}, {}{}", later.reason, limit.unwrap_or_default());
            }
            previous = end;
        }
        Ok(row)
    }
}

/// For a permission that holds somewhere: asks about each resource that the caller's grants name, and about any other.
fn with_resources(api: &Api, question: &Question, caller: Option<&Caller>, answer: Answer) -> Answer {
    let on = |resource: Option<&str>| {
        let question = Question { resource: Some(resource.unwrap_or(UNNAMED).into()), ..question.clone() };
        answer_in_any_tenant(api, &question, caller).ok().filter(Answer::is_allowed)
    };
    let limit = |there: Answer| {
        let tenants = (there.tenants != answer.tenants).then(|| format!("in {}", there.tenants.join(", ")));
        Vec::from_iter(tenants.into_iter().chain(there.restriction.map(|only| format!("where {only}")))).join(" ")
    };
    let principal = api.gate.policy.principal(caller);
    if principal.grants().all(|(_, grant, _)| grant.within.is_none()) {
        return answer;
    }
    let restriction = match Extent::of(&principal, |_| true, |resource| on(resource).map(limit)) {
        Extent::All => None,
        Extent::Part(part)
            if part.strip_prefix("where ") == answer.restriction.as_deref() && answer.restriction.is_some() =>
        {
            answer.restriction
        }
        Extent::Part(part) => Some(part),
        Extent::Nothing => Some("on some resources".into()),
    };
    // The widest grant is the one to name.
    let (reason, rules) = on(None).map_or((answer.reason, answer.rules), |widest| (widest.reason, widest.rules));
    Answer { restriction, reason, rules, ..answer }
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

/// A placeholder such as `«user»` equals no value in a request, though a real caller's name may. So where a rule names
/// the caller, a probe that is denied is tried again with the question's own values.
pub(super) fn answer_for_probe(api: &Api, question: &Question, probe: Option<&Caller>) -> Result<Answer, String> {
    let answer = answer_in_any_tenant(api, question, probe)?;
    let Some(probe) = probe.filter(|probe| !answer.is_allowed() && probe.is_placeholder) else { return Ok(answer) };
    let policy = &api.gate.policy;
    let roles_of = |caller| Vec::from_iter(policy.principal(Some(caller)).roles().map(|(role, _)| role));
    let roles = roles_of(probe);
    let rules = roles.iter().flat_map(|role| {
        let tenants = role.tenant.iter().flat_map(|names| names.iter().map(ToString::to_string));
        let filters = role.filters().map(|filter| filter.value.to_string());
        filters.chain(role.grants.iter().map(ToString::to_string)).chain(tenants)
    });
    let rules = Vec::from_iter(rules.filter(|rule| rule.contains('$')));
    if rules.is_empty() {
        return Ok(answer);
    }

    let query = question.request.as_deref().and_then(|line| Some(line.split_once('?')?.1));
    let in_query = decode_parameters(query).map(|(_, _, value)| value.into_owned());
    let in_resource = answer.resource.iter().flat_map(|name| name.rsplit([':', '/'])).map(String::from);
    let mut values: IndexSet<_> = question.tenant.iter().cloned().chain(in_resource).chain(in_query).collect();
    let inner = rules.iter().flat_map(|rule| text_around_placeholders(rule)).flat_map(|(before, after)| {
        values.iter().filter_map(move |value| Some(value.strip_prefix(before)?.strip_suffix(after)?.to_owned()))
    });
    values.extend(Vec::from_iter(inner));
    // The last value is for an inspection that refuses the placeholder's characters.
    let mixed = Vec::from_iter(values.iter().take(MAX_VALUES).map(String::as_str).chain(["someone"]));
    let alone = values.iter().skip(MAX_VALUES).flat_map(|value| with_values(api, probe, &[value]));
    for caller in with_values(api, probe, &mixed).into_iter().chain(alone) {
        let other = answer_in_any_tenant(api, question, Some(&caller))?;
        // A value that brings a role is a subject, and has a row of its own.
        let has_same_roles = other.roles.iter().map(|role| &role.name).eq(roles.iter().map(|role| &role.name.value));
        if other.is_allowed() && has_same_roles {
            return Ok(Answer {
                restriction: Some("the caller's name, groups and claims fit the request".into()),
                ..other
            });
        }
    }
    Ok(answer)
}

/// If the question names no tenant, the answer has each in which the caller is allowed by naming it.
fn answer_in_any_tenant(api: &Api, question: &Question, caller: Option<&Caller>) -> Result<Answer, String> {
    let principal = api.gate.policy.principal(caller);
    let mut allowed = Vec::new();
    for tenant in tenants::to_try(&principal).into_iter().filter(|_| question.tenant.is_none()) {
        let answer = Question { tenant: Some(tenant), ..question.clone() }.answer_as(api, &principal)?;
        allowed.extend(Some(answer).filter(Answer::is_allowed));
    }
    let tenants = allowed.iter().flat_map(|answer| answer.tenants.clone()).collect();
    let restrictions: IndexSet<_> = allowed.iter().map(|answer| &answer.restriction).collect();
    let of_tenant = |answer: &Answer| {
        format!("{} in {}", answer.restriction.as_deref().unwrap_or("all objects"), answer.tenants.join(", "))
    };
    let each = (restrictions.len() > 1).then(|| Vec::from_iter(allowed.iter().map(of_tenant)).join("; "));
    match allowed.into_iter().next() {
        Some(first) => Ok(Answer { tenants, restriction: each.or(first.restriction), ..first }),
        None => question.answer_as(api, &principal),
    }
}

/// What stands on both sides of each placeholder within its segment or value, as `team-` does in `ca:team-$user.name$`.
fn text_around_placeholders(rule: &str) -> impl Iterator<Item = (&str, &str)> {
    let words = rule.split([':', '/', '=', ' ', ',', '&', '|', '(', ')', '`']);
    words.filter_map(|word| Some((word.split_once('$')?.0, word.rsplit_once('$')?.1)))
}

/// The probe with each choice of a user, a further group and a value for its claims.
fn with_values(api: &Api, probe: &Caller, values: &[&str]) -> Vec<Caller> {
    let mut all = Vec::new();
    let users = if is_placeholder(&probe.user) { values } else { &[probe.user.as_str()] };
    for user in users {
        for (group, claim) in values.iter().flat_map(|group| values.iter().map(move |claim| (group, claim))) {
            let mut caller = Caller { user: (*user).into(), ..probe.clone() };
            caller.groups.retain(|group| !is_placeholder(group));
            caller.groups.push((*group).into());
            for path in api.gate.policy.claims_read() {
                if path.find(&probe.claims).and_then(Value::as_str).is_some_and(is_placeholder) {
                    path.set(&mut caller.claims, (*claim).into());
                }
            }
            all.push(caller);
        }
    }
    all.dedup();
    all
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
