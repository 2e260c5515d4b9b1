//! `role`: lists roles, and shows the effective permissions of a role or a caller.

use std::io::{self, Write};

use foldhash::HashMap;
use serde::Serialize;

use super::explain::CallerArgs;
use super::output::{self, plain};
use super::role_edit::RoleEdit;
use super::{Failure, Global, Outcome, named_api};
use crate::admin::review::{Identity, pick_api};
use crate::config::Api;
use crate::engine::caller::Caller;
use crate::engine::policy::{Policy, Principal, Question, Role, format_duration};
use crate::source::{Place, closest};

#[derive(Debug, clap::Subcommand)]
pub(super) enum RoleCommand {
    /// List the roles or, given a caller, those that the caller holds
    List {
        /// Only this API
        #[arg(long)]
        api: Option<String>,
        #[command(flatten)]
        caller: CallerArgs,
    },
    /// Show one role or, given a caller, the caller's effective permissions
    Show {
        /// The role's name
        #[arg(conflicts_with = "CallerArgs")]
        name: Option<String>,
        /// The API, where there are several
        #[arg(long)]
        api: Option<String>,
        #[command(flatten)]
        caller: CallerArgs,
    },
    #[command(flatten)]
    Edit(RoleEdit),
}

#[derive(Serialize)]
struct RoleRow<'a> {
    api: &'a str,
    name: &'a str,
    description: Option<&'a str>,
    parent: Option<&'a str>,
    protected: bool,
    holders: Vec<String>,
    grants: Vec<String>,
    refusals: Vec<&'a str>,
    defined: String,
}

/// The effective roles, rules and permissions of one role or caller.
#[derive(Serialize)]
struct Effective<'a> {
    api: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<&'a str>,
    holders: Vec<Line>,
    roles: Vec<Line>,
    /// The caller's assignments that have ended.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ended: Vec<Line>,
    grants: Vec<Line>,
    refusals: Vec<Line>,
    restrictions: Vec<Line>,
    /// The API's permissions that hold where no resource is asked, after implications and refusals.
    permissions: Vec<&'a str>,
    #[serde(skip)]
    has_grants_on_resources: bool,
}

#[derive(Serialize)]
struct Line {
    rule: String,
    from: String,
}

impl RoleCommand {
    pub(super) fn run(self, global: &Global) -> Outcome {
        match self {
            Self::Edit(edit) => edit.run(global)?,
            Self::List { api, caller } => list(global, api.as_deref(), caller)?,
            Self::Show { name, api, caller } => show(global, api.as_deref(), name.as_deref(), caller)?,
        }
        Ok(true)
    }
}

fn list(global: &Global, api: Option<&str>, caller: CallerArgs) -> Result<(), Failure> {
    let config = global.review()?;
    let apis = named_api(&config, api)?.map_or(config.apis.as_slice(), std::slice::from_ref);
    let (identity, mut rows) = (caller.identity(&config)?, Vec::new());
    for api in apis {
        let caller = caller_at(api, identity.clone())?;
        let principal = caller.as_ref().map(|caller| api.gate.policy.principal(Some(caller)));
        let holds = |principal: &Principal, name: &str| principal.roles().any(|(role, _)| role.name.value == name);
        rows.extend(
            roles_of(api).filter(|role| principal.as_ref().is_none_or(|principal| holds(principal, role.name))),
        );
    }
    if global.json || rows.is_empty() {
        return Ok(output::result(global.json, &rows, "no roles")?);
    }
    let last = if rows.iter().any(|role| role.description.is_some()) { "DESCRIPTION" } else { "" };
    let header = ["API", "ROLE", "PARENT", "HELD BY", "GRANTS", "DEFINED", last];
    Ok(output::table(header, rows.into_iter().map(RoleRow::row))?)
}

fn show(global: &Global, api: Option<&str>, name: Option<&str>, caller: CallerArgs) -> Result<(), Failure> {
    let config = global.review()?;
    let api = pick_api(&config, api).map_err(Failure::Usage)?;
    let policy = &api.gate.policy;
    let role = name.map(|name| find(policy, name)).transpose()?;
    let caller = caller_at(api, caller.identity(&config)?)?;
    let principal = match (role, &caller) {
        (Some(role), _) => policy.principal_of(role, None),
        (None, Some(caller)) => policy.principal(Some(caller)),
        (None, None) => return Err(Failure::Usage("give a role's name, or a caller such as `--user NAME`".into())),
    };
    let effective = Effective::new(api, role, &principal);
    Ok(if global.json { output::json(&effective) } else { effective.print() }?)
}

fn caller_at(api: &Api, identity: Option<Identity>) -> Result<Option<Caller>, Failure> {
    identity.map(|identity| identity.into_caller(api)).transpose().map_err(Failure::Usage)
}

fn find<'a>(policy: &'a Policy, name: &str) -> Result<&'a Role, Failure> {
    policy.role(name).ok_or_else(|| {
        let meant = closest(name, policy.definition().roles.iter().map(|role| role.name.as_str()));
        let hint = meant.map_or_else(
            || format!("for a user's permissions, write `--user {name}`"),
            |meant| format!("did you mean `{meant}`?"),
        );
        Failure::Failed(format!("unknown role `{name}`; {hint}"))
    })
}

fn roles_of(api: &Api) -> impl Iterator<Item = RoleRow<'_>> {
    let definition = api.gate.policy.definition();
    let mut holders = HashMap::<&str, Vec<String>>::default();
    for (role, subject, _) in api.gate.policy.all_assignments() {
        holders.entry(role).or_default().push(subject);
    }
    definition.roles.iter().map(move |role| RoleRow {
        api: &api.gate.name,
        name: &role.name,
        description: role.description.as_deref(),
        parent: role.parent.as_ref().map(|name| name.as_str()),
        protected: role.protected,
        holders: holders.remove(role.name.as_str()).unwrap_or_default(),
        grants: role.grants.iter().map(ToString::to_string).collect(),
        refusals: role.refusals.iter().map(|rule| rule.as_str()).collect(),
        defined: role.name.place.to_string(),
    })
}

impl RoleRow<'_> {
    fn row(self) -> [String; 7] {
        let rules: Vec<_> = self.refusals.iter().map(|rule| format!("not {rule}")).chain(self.grants).collect();
        let name = format!("{}{}", self.name, if self.protected { " (protected)" } else { "" });
        let [parent, description] = [self.parent, self.description].map(|text| text.unwrap_or_default().to_owned());
        [self.api.into(), name, parent, abbreviate(&self.holders), abbreviate(&rules), self.defined, description]
    }
}

/// A rule, with the role that has it and the place where it is written.
fn line(rule: String, role: &Role, place: &Place) -> Line {
    Line { rule, from: format!("role {} ({place})", role.name.value) }
}

/// As many items as fit a column, and the number of the others.
fn abbreviate(items: &[String]) -> String {
    const WIDTH: usize = 44;
    let Some((first, mut rest)) = items.split_first() else { return String::new() };
    let mut text: String = first.chars().take(WIDTH).collect();
    if text.len() < first.len() {
        text.push('…');
    }
    while let Some((next, others)) = rest.split_first()
        && text.chars().count() + 2 + next.chars().count() <= WIDTH
    {
        (text, rest) = (format!("{text}, {next}"), others);
    }
    if rest.is_empty() { text } else { format!("{text} and {} more", rest.len()) }
}

impl<'a> Effective<'a> {
    fn new(api: &'a Api, shown: Option<&'a Role>, principal: &Principal<'a>) -> Self {
        let policy = &api.gate.policy;
        let inherits = |name: &str| {
            policy.lineage(name).any(|role| shown.is_some_and(|shown| shown.name.value == role.name.value))
        };
        let holders = policy.all_assignments().filter(|(role, ..)| shown.is_some() && inherits(role));

        let grants = principal.grants().map(|(role, grant, restrict)| {
            let limit = restrict.map(|filter| format!(" where {}", filter.value)).unwrap_or_default();
            line(format!("{grant}{limit}"), role, &grant.permission.place)
        });
        let scopes = principal
            .caller()
            .into_iter()
            .flat_map(|caller| &caller.scopes)
            .map(|scope| Line { rule: scope.clone(), from: "a scope".into() });
        let mut restrictions = Vec::new();
        for (role, _) in principal.roles() {
            let named = role.restrictions.iter().map(|(name, filter)| (name.as_str(), filter));
            let filters = role.confine.iter().map(|filter| ("confine", filter)).chain(named);
            restrictions
                .extend(filters.map(|(name, filter)| line(format!("{name} {}", filter.value), role, &filter.place)));
            for named in &role.also_confine {
                let binds =
                    if named.binds.is_empty() { "".into() } else { format!(", binding {}", named.binds.join(", ")) };
                let rule = format!("also_confine {} {}{binds}", named.name, named.filter.value);
                restrictions.push(line(rule, role, &named.filter.place));
            }
            for field in &role.hidden {
                restrictions.push(line(format!("{} {}", field.key(), field.path.value), role, &field.path.place));
            }
            if let Some(limit) = &role.max_duration {
                restrictions.push(line(format!("max_duration {}", format_duration(limit.value)), role, &limit.place));
            }
            restrictions.extend(role.rate.map(|rate| line(format!("rate {rate}"), role, &role.name.place)));
            if let Some(limit) = &role.max_in_flight {
                restrictions.push(line(format!("max_in_flight {}", limit.value), role, &limit.place));
            }
            restrictions.extend(role.unrestricted.then(|| line("unrestricted".into(), role, &role.name.place)));
        }
        let denial = principal.confinement().err().filter(|_| shown.is_none());
        let mut permissions: Vec<_> = policy
            .known()
            .filter(|name| denial.is_none() && principal.ask(Question::new(name, None)).is_ok())
            .collect();
        permissions.sort_unstable();
        restrictions.extend(denial.map(|denied| Line { rule: "denied everything".into(), from: denied.to_string() }));
        Self {
            api: &api.gate.name,
            name: shown.map(|role| role.name.as_str()),
            holders: holders
                .map(|(role, subject, place)| Line { rule: subject, from: format!("role {role} ({place})") })
                .collect(),
            roles: principal
                .roles()
                .map(|(role, via)| Line { rule: role.name.value.clone(), from: via.to_string() })
                .collect(),
            ended: principal
                .ended_assignments()
                .map(|one| {
                    let limits = if policy.limits_after_end(&one.role) {
                        "; its limits hold until it is unassigned"
                    } else {
                        ""
                    };
                    Line {
                        rule: one.role.clone(),
                        from: format!("as {} until {} ({}){limits}", one.subject, one.end(), one.place),
                    }
                })
                .collect(),
            grants: grants.chain(scopes).collect(),
            refusals: principal
                .roles()
                .flat_map(|(role, _)| role.refusals.iter().map(move |rule| line(rule.value.clone(), role, &rule.place)))
                .collect(),
            restrictions,
            permissions,
            has_grants_on_resources: principal.grants().any(|(_, grant, _)| grant.within.is_some()),
        }
    }

    fn print(&self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        let sections = [
            ("Roles", &self.roles),
            ("Ended", &self.ended),
            ("Held by", &self.holders),
            ("Grants", &self.grants),
            ("Refusals", &self.refusals),
            ("Restrictions", &self.restrictions),
        ];
        for (title, lines) in sections.into_iter().filter(|(_, lines)| !lines.is_empty()) {
            writeln!(out, "{title}")?;
            let width = lines.iter().map(|line| line.rule.chars().count()).max().unwrap_or_default().min(50);
            lines.iter().try_for_each(|line| writeln!(out, "  {:width$}  {}", plain(&line.rule), plain(&line.from)))?;
        }
        let scope = if self.has_grants_on_resources { ", where no resource is asked" } else { "" };
        writeln!(out, "Effective permissions{scope}{}", if self.permissions.is_empty() { ": none" } else { "" })?;
        self.permissions.iter().try_for_each(|name| writeln!(out, "  {}", plain(name)))
    }
}
