//! `who`: everyone whom the policy lets make a request, or use a permission.

use std::io::{self, Write};

use indexmap::IndexMap;
use serde::Serialize;

use super::answer::Decision;
use super::explain::SubjectArgs;
use super::question::Question;
use super::{Failure, Global, Outcome, key, output};
use crate::caller::{Caller, KEYS};
use crate::config::Api;
use crate::filter::Filter;
use crate::policy::{Assignment, Holder};
use crate::source::closest;
use crate::store::KeyRecord;

#[derive(Debug, clap::Args)]
pub(super) struct Who {
    #[command(flatten)]
    subject: SubjectArgs,
}

#[derive(Serialize)]
struct Row {
    kind: &'static str,
    name: String,
    /// The roles whose grants allow it.
    roles: Vec<String>,
    reason: String,
    restriction: Option<String>,
}

/// A kind of caller, and one who stands for it.
type Probe = (&'static str, String, Option<Caller>);

impl Who {
    pub(super) fn run(self, global: &Global) -> Outcome {
        let config = global.review()?;
        let question = Question { is_brief: true, ..self.subject.into_question() };
        if question.request.is_none() && question.permission.is_none() {
            return Err(Failure::Usage("give a METHOD and a PATH, or `--permission`".into()));
        }
        let mut rows = Vec::new();
        let api = question.api(&config).map_err(Failure::Usage)?;
        if let Some(api) = api {
            for (kind, name, caller) in probes(api, key::all(&config)?) {
                let answer = question.answer_for(api, caller.as_ref()).map_err(Failure::Usage)?;
                if answer.decision == Decision::Deny {
                    continue;
                }
                let is_everyone = answer.permissions.is_empty();
                let only_on =
                    answer.rules.iter().filter(|_| question.permission.is_some() && question.resource.is_none());
                let only_on = only_on
                    .filter_map(|rule| rule.rule.split_once(" on "))
                    .map(|(_, resources)| format!("on {resources}"))
                    .next();
                let own_objects = (api.gate.policy.definition().require_confine
                    && kind != "key"
                    && answer.restriction.is_none()
                    && !is_everyone
                    && !is_unrestricted(api, caller.as_ref()))
                .then(|| "the caller's own confinement".into());
                let roles: indexmap::IndexSet<_> = answer.rules.into_iter().filter_map(|rule| rule.role).collect();
                let row = Row {
                    kind,
                    name,
                    roles: roles.into_iter().collect(),
                    reason: answer.reason,
                    restriction: answer.restriction.or(only_on).or(own_objects),
                };
                // What every caller may do is said once, in the row for all of them.
                let repeats = |all: &Row| {
                    all.kind == "everyone" && (&all.reason, &all.restriction) == (&row.reason, &row.restriction)
                };
                if !rows.iter().take(3).any(repeats) {
                    rows.push(row);
                }
                if is_everyone {
                    break;
                }
            }
        }
        let found_any = !rows.is_empty();
        if global.json {
            output::json(&rows)?;
        } else if found_any {
            let row = |row: Row| [row.kind.into(), row.name, row.reason, row.restriction.unwrap_or_default()];
            output::table(["KIND", "WHO", "BECAUSE", "ONLY WHERE"], rows.into_iter().map(row))?;
        } else {
            writeln!(io::stdout(), "nobody: {}", output::plain(&why_nobody(&question, api)?))?;
        }
        Ok(found_any)
    }
}

fn why_nobody(question: &Question, api: Option<&Api>) -> Result<String, Failure> {
    let Some(api) = api else { return Ok("no API has this host and path".into()) };
    let policy = &api.gate.policy;
    if let Some(name) = question.permission.as_deref().filter(|name| policy.known().all(|known| known != *name)) {
        let hint = closest(name, policy.known()).map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
        return Ok(format!("no role grants `{name}`, and the API does not list it{hint}"));
    }
    Ok(question.answer_for(api, Some(&someone(api, KEYS))).map_err(Failure::Usage)?.reason)
}

fn is_unrestricted(api: &Api, caller: Option<&Caller>) -> bool {
    api.gate.policy.standing(caller).roles().any(|(role, _)| role.unrestricted)
}

/// Which objects a member may see is often another role's business, so it must not hide the holders of this one. And
/// a filter that names the caller is shown with a stand-in for each value.
fn someone(api: &Api, source: &str) -> Caller {
    let claims = api.gate.policy.claims_read().iter().map(|name| (name.clone(), format!("«{name}»").into())).collect();
    let (user, groups) = ("«user»".into(), vec!["«groups»".into()]);
    Caller { source: source.into(), user, groups, claims, confine: Some(Filter::EVERYTHING), ..Caller::default() }
}

/// Each is judged with every role that its name brings, so a refusal counts. What its groups add, only they show.
fn probes(api: &Api, keys: Vec<KeyRecord>) -> Vec<Probe> {
    let policy = &api.gate.policy;
    let definition = policy.definition();
    let own = api.sources.own.first().cloned().unwrap_or_default();
    let mut probes: Vec<Probe> = vec![
        ("anonymous", "no credential".into(), None),
        ("everyone", "any credential".into(), Some(someone(api, KEYS))),
    ];
    if definition.default_role.is_some() && someone(api, &own).is_token() {
        probes.push(("tokens", "any token with no other role".into(), Some(someone(api, &own))));
    }

    let holders: IndexMap<String, &Assignment> =
        definition.assignments.iter().map(|assignment| (assignment.whom(), assignment)).collect();
    for (whom, assignment) in holders {
        let mut caller = someone(api, assignment.from.as_ref().unwrap_or(&own));
        let kind = match &assignment.holder {
            Holder::User(name) => {
                caller.user = name.clone();
                "user"
            }
            Holder::Group(name) => {
                caller.groups = vec![name.clone()];
                "group"
            }
            Holder::Domain(name) => {
                caller.email = Some(format!("@{name}"));
                "domain"
            }
            Holder::Claims(wanted) => {
                wanted.iter().for_each(|(path, _)| _ = caller.claims.remove(path.outermost()));
                wanted.iter().for_each(|(path, values)| path.set(&mut caller.claims, values.clone().into()));
                "claim"
            }
            Holder::Everyone if assignment.from.is_some() => "everyone",
            Holder::Everyone => continue,
        };
        probes.push((kind, whom.strip_prefix(kind).unwrap_or(&whom).trim().into(), Some(caller)));
    }

    let is_live =
        |key: &KeyRecord| key.revoked.is_none() && key.expires.is_none_or(|expires| expires > jiff::Timestamp::now());
    let keys = keys.into_iter().filter(|key| {
        api.sources.find(KEYS).is_some() && is_live(key) && key.api.as_ref().is_none_or(|name| *name == api.gate.name)
    });
    probes.extend(keys.map(|key| ("key", format!("{} of {}", key.id, key.user), Some(key.into()))));
    for role in &definition.roles {
        probes.push((
            "role",
            format!("any credential that lists {}", role.name.value),
            Some(Caller { roles: vec![role.name.value.clone()], ..someone(api, KEYS) }),
        ));
    }
    let mut scopes: Vec<_> = policy.known().collect();
    scopes.sort_unstable();
    probes.extend(scopes.into_iter().map(|scope| {
        (
            "scope",
            format!("any credential with {scope}"),
            Some(Caller { scopes: vec![scope.into()], ..someone(api, KEYS) }),
        )
    }));
    probes
}
