//! Answers for a synthetic caller, who stands for real ones with any name, groups and claims.

use indexmap::IndexSet;
use serde_json::Value;

use super::probes::is_placeholder;
use super::{Answer, Question, tenants};
use crate::config::Api;
use crate::engine::caller::Caller;
use crate::engine::route::decode_parameters;

/// So many of a question's values are tried in every mix over the placeholders. Each of the rest is tried for all at once.
const MAX_VALUES: usize = 5;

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
pub(super) fn answer_in_any_tenant(api: &Api, question: &Question, caller: Option<&Caller>) -> Result<Answer, String> {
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
