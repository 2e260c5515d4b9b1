//! The requests that a question of `who` stands for. A permission means any resource, and a route's pattern also each of
//! its methods.

use indexmap::IndexSet;

use super::access::{Extent, Sample, UNNAMED, children_of_wildcards, named_resources, samples_of_pattern};
use super::combinations::Combinations;
use super::placeholders::{answer_for_probe, answer_in_any_tenant};
use super::probes::Probe;
use super::subtree::with_also_needed;
use super::{Answer, Question};
use crate::config::Api;
use crate::engine::caller::Caller;
use crate::engine::policy::Principal;

/// Combinations of subjects are looked for on so many named resources.
pub(super) const MAX_RESOURCES: usize = 50;

pub(super) struct Forms {
    pub(super) first: Question,
    of_route: Vec<(Sample, Question)>,
}

impl Forms {
    pub(super) fn new(api: &Api, question: &Question) -> Result<Self, String> {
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

    pub(super) fn answer(&self, api: &Api, caller: Option<&Caller>) -> Result<Answer, String> {
        let principal = api.gate.policy.principal(caller);
        if self.of_route.is_empty() {
            let answer = answer_for_probe(api, &self.first, caller)?;
            return Ok(match (&self.first.permission, &self.first.resource) {
                (Some(name), None) if answer.is_allowed() => with_resources(api, &self.first, name, &principal, answer),
                _ => answer,
            });
        }
        let mut denial = None;
        for (at, (sample, question)) in self.of_route.iter().enumerate() {
            // No other method helps someone who lacks the permission.
            if at > 0 && sample.needs(api).all.iter().any(|name| principal.ask_anywhere(name).is_err()) {
                continue;
            }
            let mut answer = on_any_resource(api, sample, question, &principal)?;
            if !answer.is_allowed() {
                denial.get_or_insert(answer);
                continue;
            }
            if at > 0 {
                answer.reason =
                    format!("{}, though only some methods, such as {}, are allowed", answer.reason, sample.method);
            }
            return Ok(answer);
        }
        Ok(denial.unwrap_or_default())
    }

    /// For a pattern that needs several permissions, also those that hold only on a resource which a subject names.
    pub(super) fn combinations(&self, api: &Api, denied: &[Probe], with_roles: bool) -> Result<Combinations, String> {
        let mut found = Combinations::search(api, &self.first, denied, with_roles)?;
        let Some((sample, _)) = self.of_route.first() else { return Ok(found) };
        let (needed, policy) = (sample.needed(api), &api.gate.policy);
        let holds = |(.., caller): &Probe, name: &str| policy.principal(caller.as_ref()).ask_anywhere(name).is_ok();
        let has_part = |probe: &&Probe| needed.len() > 1 && needed.iter().any(|name| holds(probe, name));
        let subjects = Vec::from_iter(denied.iter().filter(has_part).cloned());
        if !sample
            .needs(api)
            .all
            .iter()
            .all(|name| subjects.iter().any(|probe| probe.0 != "scope" && holds(probe, name)))
        {
            return Ok(found);
        }
        let named = subjects.iter().flat_map(|(.., caller)| named_resources(&policy.principal(caller.as_ref())));
        let named = candidates(api, sample, &named.collect());
        found.is_cut_short |= named.len() > MAX_RESOURCES;
        for on in named.into_iter().take(MAX_RESOURCES) {
            let more =
                Combinations::search(api, &Question { on: Some(on), ..self.first.clone() }, &subjects, with_roles)?;
            found.is_cut_short |= more.is_cut_short;
            for (name, caller, _) in more.allowed {
                if found.allowed.iter().all(|(known, ..)| *known != name) {
                    let answer = self.answer(api, Some(&caller))?;
                    found.allowed.push((name, caller, answer));
                }
            }
        }
        Ok(found)
    }
}

/// The resources on which the route may answer otherwise than on an unnamed one.
fn candidates(api: &Api, sample: &Sample, named: &IndexSet<String>) -> Vec<String> {
    let needed = sample.needed(api);
    let all = named.iter().chain(children_of_wildcards(&api.gate.policy, named, &needed));
    all.filter(|resource| sample.may_touch(api, resource)).cloned().collect()
}

/// The first answer that allows, with the tenants of all that do. Otherwise the denial on an unnamed resource.
fn on_any_resource(api: &Api, sample: &Sample, question: &Question, principal: &Principal) -> Result<Answer, String> {
    let (policy, touched) = (&api.gate.policy, candidates(api, sample, &named_resources(principal)));
    let ask = |on: Option<&String>| {
        answer_for_probe(api, &Question { on: on.cloned(), ..question.clone() }, principal.caller())
    };
    let mut answer = ask(None)?;
    for resource in &touched {
        if answer.is_allowed() && !policy.has_tenants() {
            break;
        }
        match ask(Some(resource))? {
            other if !other.is_allowed() => {}
            other if !answer.is_allowed() => answer = other,
            other => {
                answer.tenants =
                    Vec::from_iter(IndexSet::<_>::from_iter(answer.tenants.into_iter().chain(other.tenants)))
            }
        }
    }
    if let Some(Extent::Part(part)) =
        (answer.is_allowed() && !touched.is_empty()).then(|| sample.extent(api, principal))
    {
        answer.restriction = Some(part);
    }
    Ok(answer)
}

/// For a permission that holds somewhere: asks about each resource that the caller's grants name, and about any other.
fn with_resources(api: &Api, question: &Question, permission: &str, principal: &Principal, answer: Answer) -> Answer {
    let needed: IndexSet<_> = with_also_needed(&api.gate.policy, permission).map(String::from).collect();
    if needed.len() == 1 && principal.grants().all(|(_, grant, _)| grant.within.is_none()) {
        return answer;
    }
    let on = |resource: Option<&str>| {
        let question = Question { resource: Some(resource.unwrap_or(UNNAMED).into()), ..question.clone() };
        // One that is named after the caller would no longer be, if other names were tried.
        let ask =
            if resource.is_some_and(|name| name.contains('«')) { answer_in_any_tenant } else { answer_for_probe };
        ask(api, &question, principal.caller()).ok().filter(Answer::is_allowed)
    };
    let limit = |there: Answer| {
        let tenants = (there.tenants != answer.tenants).then(|| format!("in {}", there.tenants.join(", ")));
        Vec::from_iter(tenants.into_iter().chain(there.restriction.map(|only| format!("where {only}")))).join(" ")
    };
    let (widest, exact) = (on(None), Question { is_brief: false, ..question.clone() });
    let is_global =
        widest.is_none() && answer_for_probe(api, &exact, principal.caller()).is_ok_and(|answer| answer.is_allowed());
    let lacking = needed.iter().find(|name| principal.ask_anywhere(name).is_err());
    let restriction = match (Extent::of(principal, &needed, |resource| on(resource).map(limit)), lacking) {
        (Extent::All, _) => None,
        (Extent::Part(part), _) if is_global => Some(format!("{part}, and where no resource is named")),
        (Extent::Part(part), _) => match widest.as_ref().and_then(|widest| widest.restriction.as_ref()) {
            Some(only) if part == format!("where {only}") => Some(only.clone()),
            _ => Some(part),
        },
        (Extent::Nothing, Some(name)) => Some(format!("they also get `{name}`")),
        (Extent::Nothing, None) if is_global => Some("no resource is named".into()),
        (Extent::Nothing, None) if needed.len() > 1 => {
            Some("the other permissions that it needs hold on the same resource".into())
        }
        (Extent::Nothing, None) => Some("on some resources".into()),
    };
    // The widest grant is the one to name.
    let (reason, rules) = widest.map_or((answer.reason, answer.rules), |widest| (widest.reason, widest.rules));
    Answer { restriction, reason, rules, ..answer }
}
