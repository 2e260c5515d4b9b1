//! The smallest roles that cover recorded use, and the grants that it did not need.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;
use serde::Serialize;
use toml_edit::{Array, InlineTable, Key, Value};

use super::recorded::{RecordReader, request_line, was_public};
use super::subtree::with_also_needed;
use super::visible_rows::VisibleRows;
use crate::audit::Stored;
use crate::config::{ADMIN_API, Api, Config};
use crate::engine::caller::{Caller, ScopeUse};
use crate::engine::filter::Text;
use crate::engine::gate::{ResolvedAttributes, Routed};
use crate::engine::policy::{Grant, Principal, Question};
use crate::engine::route::{Access, Category, Resolves};
use crate::source::plain;

/// A permission that was used on more resources is granted on all.
const MAX_RESOURCES: usize = 20;
const MAX_GAPS: usize = 200;

/// Each permission, with the resources on which it was used. `None` is everywhere.
type Needs = BTreeMap<String, Option<BTreeSet<String>>>;

pub(crate) struct Usage<'c> {
    config: &'c Config,
    reader: RecordReader<'c>,
    pub(crate) requests: u64,
    needs: BTreeMap<User, Needs>,
    /// The addresses of the grants that some request relied on.
    used: HashSet<usize>,
    /// Use that no role can cover, by its cause, with the number of requests.
    gaps: BTreeMap<String, u64>,
    has_reads: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct User {
    api: String,
    /// The source, where its names are not the API's own.
    from: Option<String>,
    /// The use was under this filter, so it shows no need for more.
    restrict: Option<String>,
    /// `None` for guests.
    name: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Suggestion {
    pub(crate) roles: Vec<Role>,
    pub(crate) unused: Vec<Unused>,
    pub(crate) notes: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct Role {
    api: String,
    name: String,
    /// With none, it is for guests.
    users: Vec<String>,
    from: Option<String>,
    grant: Needs,
    restrict: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Unused {
    api: String,
    role: String,
    grant: String,
    place: String,
}

impl<'c> Usage<'c> {
    pub(crate) fn new(config: &'c Config) -> Self {
        let (needs, used, gaps) = Default::default();
        Self { config, reader: RecordReader::new(config), requests: 0, needs, used, gaps, has_reads: false }
    }

    /// A request counts if it was forwarded, and the upstream did not itself answer 401 or 403.
    pub(crate) fn take(&mut self, record: Option<Stored>) {
        let Some(record) = record else { return self.note_gap("the record was cut off, or cannot be read".into()) };
        let is_last = record.event != "request-allowed" || record.extra.forward_auth;
        let is_use = ["allow", "shadow"].contains(&record.verdict()) && record.extra.stage != "credential";
        let is_console = self.config.admin.is_some() && record.extra.api.as_deref() == Some(ADMIN_API);
        // A user's summary of samples follows a whole record of the same use.
        let is_repeat = record.extra.summary && record.user.id.is_some();
        if !is_last || !is_use || is_console || is_repeat {
            return;
        }
        self.requests += 1;
        if matches!(record.extra.status, Some(401 | 403)) {
            self.note_gap("the upstream itself refused".into());
        } else if let Err(gap) = self.note(&record) {
            self.note_gap(gap);
        }
    }

    pub(crate) fn suggest(mut self) -> Suggestion {
        let mut shared = BTreeMap::<_, Vec<String>>::new();
        for (User { api, from, restrict, name }, mut needs) in std::mem::take(&mut self.needs) {
            self.config.api(&api).into_iter().for_each(|api| drop_implied(&mut needs, api));
            shared.entry((api, name.is_none(), from, restrict, needs)).or_default().extend(name);
        }
        let (mut roles, mut names) = (Vec::new(), (1_u64..).map(|number| format!("suggested-{number}")));
        for ((api, _, from, restrict, grant), users) in shared {
            let is_free = |name: &String| self.config.api(&api).is_none_or(|api| api.gate.policy.role(name).is_none());
            let name = names.find(is_free).unwrap_or_default();
            roles.push(Role { api, name, users, from, grant, restrict });
        }
        let mut notes: Vec<_> = self.gaps.iter().map(|(gap, count)| format!("not covered ({count}): {gap}")).collect();
        if !self.has_reads {
            notes.push(
                "the records hold no read, so reads are neither covered nor seen as use; see `categories`".into(),
            );
        }
        Suggestion { roles, unused: self.config.apis.iter().flat_map(|api| self.unused(api)).collect(), notes }
    }

    fn note(&mut self, record: &Stored) -> Result<(), String> {
        let asked = self.reader.ask(record)?;
        let (api, request) = (asked.api.ok_or("no API of this config takes them")?, asked.routed());
        let no_route = || format!("no route matches {}", request_line(record));
        let (request, route) =
            request.as_ref().and_then(|request| Some((request, request.route()?))).ok_or_else(no_route)?;
        self.has_reads |= route.category(request.method()) == Category::Read;
        if request.is_public() || was_public(record) {
            return Ok(());
        }
        let pattern = &route.pattern.value;
        let caller = asked.caller.as_ref().as_ref()?.as_ref();
        let principal = api.gate.policy.principal_at(caller, record.time);
        let mut needed =
            needed(request, asked.findings(request), &principal).ok_or_else(|| format!("`{pattern}` is closed"))?;
        for (permission, resource, parent) in &needed {
            let question = Question { permission, resource: resource.as_deref(), parent: *parent };
            self.used.extend(principal.grants_for(question).into_iter().map(address));
        }
        let visible_rows = VisibleRows::on(route, record, &principal);
        self.used.extend(visible_rows.grants.into_iter().map(address));
        needed.extend(visible_rows.needs.into_iter().map(|(permission, resource)| (permission, resource, None)));
        if let Some(gap) = caller.and_then(|caller| why_no_role_helps(caller, &principal, &needed)) {
            return Err(gap);
        }
        let user = User {
            api: api.gate.name.clone(),
            from: caller.map(|caller| caller.source.clone()).filter(|source| !api.gate.policy.owns(source)),
            restrict: record.extra.restriction.clone(),
            name: caller.map(|caller| caller.user.clone()),
        };
        if !needed.is_empty() {
            let needs = self.needs.entry(user).or_default();
            for (permission, resource, _) in needed {
                add_need(needs, permission, resource);
            }
        }
        if let Some(permission) = visible_rows.uncovered {
            return Err(format!(
                "`{pattern}` shows rows by `{permission}`, and which were not recorded; keep its grants"
            ));
        }
        // The request was denied before its body or look-up was read, so the further permissions are unknown.
        if route.options.resolves() != Resolves::Nothing && asked.findings(request).is_none() {
            return Err(format!(
                "`{pattern}` may need more, which its body or a look-up names; record it again with these roles"
            ));
        }
        Ok(())
    }

    fn note_gap(&mut self, gap: String) {
        let is_full = self.gaps.len() >= MAX_GAPS && !self.gaps.contains_key(&gap);
        *self.gaps.entry(if is_full { "for further causes".into() } else { gap }).or_default() += 1;
    }

    /// A built-in role that nobody is given is nothing to clean up.
    fn unused(&self, api: &Api) -> Vec<Unused> {
        let definition = api.gate.policy.definition();
        let given: HashSet<_> = definition.assignments.iter().map(|assignment| &assignment.role).collect();
        let is_own = |place: &crate::source::Place| place.line().is_some() && !place.file().starts_with("pack ");
        let roles = definition.roles.iter().filter(|role| is_own(&role.name.place) || given.contains(&role.name.value));
        let grants = roles.flat_map(|role| role.grants.iter().map(move |grant| (role, grant)));
        let unused = grants.filter(|(_, grant)| !self.used.contains(&address(grant))).map(|(role, grant)| Unused {
            api: api.gate.name.clone(),
            role: role.name.value.clone(),
            grant: grant.to_string(),
            place: grant.permission.place.to_string(),
        });
        unused.collect()
    }
}

fn add_need(needs: &mut Needs, permission: &str, resource: Option<String>) {
    let on = needs.entry(permission.into()).or_insert(Some(BTreeSet::new()));
    match (on.as_mut(), resource) {
        (Some(known), Some(resource)) if known.len() < MAX_RESOURCES || known.contains(&resource) => {
            known.insert(resource);
        }
        _ => *on = None,
    }
}

type Needed<'a> = Vec<(&'a str, Option<String>, Option<&'a str>)>;

/// Each permission with its resource and that one's parent. `None` for a closed route.
fn needed<'a>(
    request: &Routed<'a>,
    resolved: Option<&'a ResolvedAttributes>,
    principal: &Principal<'a>,
) -> Option<Needed<'a>> {
    let Access::Guarded { all, any } = &request.route()?.access else { return None };
    let resource = resolved.and_then(|found| found.resource.clone()).or_else(|| request.resource().map(String::from));
    let parent = resolved.and_then(|found| found.parent.as_deref());
    let one = any
        .iter()
        .find(|name| principal.ask(Question { permission: name, resource: resource.as_deref(), parent }).is_ok());
    let own = all.iter().chain(one.or(any.first())).map(|name| (name.as_str(), resource.clone(), parent));
    let checks = resolved.into_iter().flat_map(|found| &found.checks);
    let checks = checks.map(|check| (check.permission.as_str(), check.resource.clone(), check.parent.as_deref()));
    let with_others = own.chain(checks).flat_map(|(name, resource, parent)| {
        with_also_needed(principal.policy(), name).map(move |name| (name, resource.clone(), parent))
    });
    Some(with_others.collect())
}

/// Why a new role would not allow this caller's request, if it would not.
fn why_no_role_helps(caller: &Caller, principal: &Principal, needed: &Needed) -> Option<String> {
    use crate::engine::policy::Denied::{OutsideScopes, Refused};
    let blocks = |(name, ..): &(&str, _, _)| {
        principal.ask_anywhere(name).err().filter(|cause| matches!(cause, Refused { .. } | OutsideScopes { .. }))
    };
    let cause = needed.iter().find_map(blocks).or(principal.confinement().err()).map(|cause| cause.to_string());
    let has_own_rights = caller.scope_use == ScopeUse::Exact && !needed.is_empty();
    let cause = cause.or(has_own_rights.then(|| "the key has scopes of its own, and needs no role".into()));
    let cause =
        cause.or(principal.policy().has_tenants().then(|| "a role needs a `tenant`, which you must choose".into()));
    let cause = cause.or((caller.user == "*").then(|| "in a role, this name would mean everyone".into()));
    cause.map(|cause| format!("`{}`: {cause}", caller.user))
}

/// Leaves out a permission that another in the list brings with it.
fn drop_implied(needs: &mut Needs, api: &Api) {
    for name in Vec::from_iter(needs.keys().cloned()) {
        let includes = |other: &String| match (needs.get(other), needs.get(&name)) {
            (Some(None), _) => true,
            (Some(Some(theirs)), Some(Some(ours))) => ours.is_subset(theirs),
            _ => false,
        };
        // A permission that is dropped no longer brings what only it implied.
        let is_relied_on = api.gate.policy.asked().any(|other| {
            let by = api.gate.policy.satisfiers(other);
            other != name && by.contains(&name) && !by.iter().any(|one| *one != name && includes(one))
        });
        if !is_relied_on && api.gate.policy.satisfiers(&name).iter().any(|other| *other != name && includes(other)) {
            needs.remove(&name);
        }
    }
}

fn address(grant: &Grant) -> usize {
    std::ptr::from_ref(grant).addr()
}

/// TOML, ready to paste, with all else in comments.
impl std::fmt::Display for Suggestion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for role in &self.roles {
            if role.users.is_empty() {
                writeln!(f, "# For callers with no credential: name it as the API's `guest_role`.")?;
            }
            writeln!(f, "[apis.{}.roles.{}]", Key::new(&role.api), role.name)?;
            let grants = role.grant.iter().map(|(permission, on)| match on {
                None => Value::from(permission),
                Some(on) => {
                    let on = Array::from_iter(on.iter().map(|resource| Text::literal(resource).to_string()));
                    InlineTable::from_iter([("permissions", Array::from_iter([permission])), ("on", on)]).into()
                }
            });
            let users = (!role.users.is_empty()).then(|| Array::from_iter(&role.users).into());
            let (from, restrict) = (role.from.as_ref().map(Value::from), role.restrict.as_ref().map(Value::from));
            let grant = Some(Array::from_iter(grants).into());
            for (key, value) in [("from", from), ("users", users), ("grant", grant), ("restrict", restrict)] {
                value.into_iter().try_for_each(|value: Value| writeln!(f, "{key} = {value}"))?;
            }
            writeln!(f)?;
        }
        if !self.unused.is_empty() {
            writeln!(f, "# Grants that nobody used:")?;
        }
        for Unused { api, role, grant, place } in &self.unused {
            writeln!(f, "#   {}", plain(&format!("{api}: role {role}: {grant} ({place})")))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "# Note: {}", plain(note)))
    }
}
