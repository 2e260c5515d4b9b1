//! Subjects that are each denied alone and allowed together, as where a route needs two permissions and two groups
//! have one each.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::placeholders::answer_for_probe;
use super::probes::{Probe, is_placeholder};
use super::subtree::with_also_needed;
use super::{Answer, Question};
use crate::config::Api;
use crate::engine::caller::Caller;
use crate::engine::policy::{self, Principal};

pub(super) const MAX_TRIED: usize = 2000;

#[derive(Default)]
pub(super) struct Combinations {
    /// Each with its name, and a caller who is all of its subjects.
    pub(super) allowed: Vec<(String, Caller, Answer)>,
    pub(super) is_cut_short: bool,
}

struct Subject<'a> {
    label: String,
    caller: &'a Caller,
    principal: Principal<'a>,
}

/// The answers of [`helpful`], by the permissions held and lacking, the resource, and whether a filter is in the way. Many
/// subjects lack the same, and to search all for each would take time that grows with the square of their number.
type Helpful = HashMap<([Vec<String>; 2], Option<String>, bool), Vec<usize>>;

impl Combinations {
    /// Goes from small sets to large ones, and adds to a set only subjects that bring something which it lacks.
    pub(super) fn search(api: &Api, question: &Question, denied: &[Probe], with_roles: bool) -> Result<Self, String> {
        let (policy, mut found) = (&api.gate.policy, Self::default());
        let subjects: Vec<_> = denied
            .iter()
            .filter(|(kind, ..)| ["user", "group", "domain", "claim"].contains(kind) || (with_roles && *kind == "role"))
            .filter_map(|(kind, name, caller)| {
                Some((if *kind == "role" { name.clone() } else { format!("{kind} {name}") }, caller.as_ref()?))
            })
            .map(|(label, caller)| Subject { label, caller, principal: policy.principal(Some(caller)) })
            .collect();
        let mut queue = Vec::from_iter((0..subjects.len()).map(|at| BTreeSet::from([at])));
        let (mut tried, mut minimal) = (BTreeSet::new(), Vec::<BTreeSet<usize>>::new());
        let mut known = Helpful::default();
        while !queue.is_empty() {
            for set in std::mem::take(&mut queue) {
                let members = || set.iter().filter_map(|at| subjects.get(*at));
                let is_minimal = minimal.iter().all(|smaller| !smaller.is_subset(&set));
                let Some(caller) = merge(api, members().map(|one| one.caller)).filter(|_| is_minimal) else { continue };
                let answer = answer_for_probe(api, question, Some(&caller))?;
                if answer.is_allowed() {
                    let name = Vec::from_iter(members().map(|one| one.label.as_str())).join(" and ");
                    found.allowed.push((name, caller, answer));
                    minimal.push(set);
                    continue;
                }
                if found.is_cut_short {
                    continue;
                }
                for &at in helpful(&subjects, &policy.principal(Some(&caller)), &answer, set.len(), &mut known) {
                    let larger = &set | &BTreeSet::from([at]);
                    if larger == set || tried.contains(&larger) {
                        continue;
                    }
                    found.is_cut_short |= tried.len() == MAX_TRIED;
                    if !found.is_cut_short {
                        tried.insert(larger.clone());
                        queue.push(larger);
                    }
                }
            }
        }
        Ok(found)
    }
}

/// The positions of the subjects that have a permission which the principal lacks or, if it lacks none, that only
/// widen its confinement.
fn helpful<'k>(
    subjects: &[Subject],
    principal: &Principal,
    answer: &Answer,
    size: usize,
    known: &'k mut Helpful,
) -> &'k [usize] {
    let holds = |principal: &Principal, permission: &str| match answer.resource.as_deref() {
        None => principal.ask_anywhere(permission).is_ok(),
        resource => principal.ask_alone(policy::Question::new(permission, resource)).is_ok(),
    };
    let needed = Vec::from_iter(answer.permissions.iter().flat_map(|name| with_also_needed(principal.policy(), name)));
    let (held, lacking): (Vec<&str>, Vec<&str>) = needed.iter().partition(|name| holds(principal, name));
    if held.is_empty() || size > needed.len() {
        return &[];
    }
    let is_filtered = lacking.is_empty() && answer.restriction.is_some();
    let helps = |other: &Principal| {
        let widens = || other.roles().any(|(role, _)| role.confines() || role.unrestricted);
        lacking.iter().any(|name: &&str| holds(other, name))
            || (is_filtered && widens() && !held.iter().any(|name| holds(other, name)))
    };
    let names = [&held, &lacking].map(|names| Vec::from_iter(names.iter().map(ToString::to_string)));
    known.entry((names, answer.resource.clone(), is_filtered)).or_insert_with(|| {
        subjects.iter().enumerate().filter(|(_, subject)| helps(&subject.principal)).map(|(at, _)| at).collect()
    })
}

/// `None` if nobody can be all of them: they have different sources, user names or domains.
fn merge<'a>(api: &Api, mut callers: impl Iterator<Item = &'a Caller>) -> Option<Caller> {
    let mut all = callers.next()?.clone();
    for other in callers {
        let has_two_names = !is_placeholder(&all.user) && !is_placeholder(&other.user);
        // Subjects come before roles, which a credential of any source may list.
        let has_two_sources = all.source != other.source && other.roles.is_empty();
        if has_two_sources || has_two_names || (all.email.is_some() && other.email.is_some()) {
            return None;
        }
        if is_placeholder(&all.user) {
            all.user.clone_from(&other.user);
        }
        all.roles.extend_from_slice(&other.roles);
        all.email = all.email.or_else(|| other.email.clone());
        all.groups.extend(other.groups.iter().filter(|group| !is_placeholder(group)).cloned());
        for path in api.gate.policy.claims_read() {
            let given = path.find(&other.claims).filter(|value| !value.as_str().is_some_and(is_placeholder));
            given.into_iter().for_each(|value| path.set(&mut all.claims, value.clone()));
        }
    }
    Some(all)
}
