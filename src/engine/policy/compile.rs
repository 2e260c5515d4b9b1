//! Checks a definition and builds the indexes that make a decision cheap.

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use smallvec::SmallVec;

use super::ending::Ends;
use super::subjects::{Entry, Subjects};
use super::tenant::TenantFilters;
use super::{Definition, Grant, Role, Subject, permission};
use crate::engine::caller::ScopeUse;
use crate::engine::filter::{ClaimPath, Part, Placeholder, Text};
use crate::source::{Located, Place, Report};

/// Suggestions compare a name with every role's, so only the first few errors get one.
const MAX_SUGGESTIONS: usize = 20;

/// A checked, indexed policy.
#[derive(Debug)]
pub(crate) struct Policy {
    definition: Definition,
    pub(super) indexes: Vec<RoleIndex>,
    pub(super) by_name: HashMap<String, usize>,
    pub(super) default_role: Option<usize>,
    pub(super) guest_role: Option<usize>,
    /// The roles that have some limit or refusal, of their own or inherited.
    pub(super) limiting_roles: Vec<usize>,
    sources: Sources,
    /// There is a pack, an import or a limiting role, which a granting scope could bypass.
    has_limits: bool,
    own_subjects: Subjects,
    other_subjects: HashMap<String, Subjects>,
    /// Assignments to everyone, whatever their source.
    any_subjects: Subjects,
    /// For each permission that the API has or needs, the names that satisfy it.
    satisfiers: HashMap<String, Vec<String>>,
    /// Every name that means something here as a scope.
    pub(super) known: HashSet<String>,
    claims_read: Vec<ClaimPath>,
    /// Present if the API has tenants.
    pub(super) tenant_filters: Option<TenantFilters>,
    /// Present if some assignment ends.
    pub(super) ends: Option<Ends>,
}

/// What the policy needs to know of the API around it.
#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) sources: Sources,
    /// The API has a pack or an import.
    pub(crate) is_of_product: bool,
    /// The permissions that routes need.
    pub(crate) needed: Vec<String>,
    /// Where the API's `tenant_header` is set, if it has one.
    pub(crate) tenant_header: Option<Place>,
    /// Tells the time. It is asked only if some assignment ends.
    pub(crate) clock: fn() -> Timestamp,
}

/// An API's sources of identities, by their names.
#[derive(Debug, Default)]
pub(crate) struct Sources {
    /// Those whose user and group names an assignment means, unless it has `from`.
    pub(crate) own: Vec<String>,
    pub(crate) others: Vec<String>,
    /// Issuers that give a token to anyone.
    pub(crate) public: Vec<String>,
    /// Issuers with `allow_any_user`.
    pub(crate) welcome: Vec<String>,
}

#[derive(Debug, Default)]
pub(super) struct RoleIndex {
    pub(super) parent: Option<usize>,
    /// The nearest role with a `restrict`: this one or an ancestor.
    pub(super) restricted_by: Option<usize>,
    /// The same for `tenant`.
    pub(super) tenant_by: Option<usize>,
    /// The nearest role whose `also_confine` binds the grants of its parents and children: this one or an ancestor.
    pub(super) bound_by: Option<usize>,
    /// This role or an ancestor has some limit or refusal.
    has_limits: bool,
    exact: HashMap<Box<str>, SmallVec<[usize; 2]>>,
    wildcards: Vec<usize>,
}

impl Policy {
    /// Errors go to `report`. If there is one, the result must not be used to serve.
    pub(crate) fn compile(definition: Definition, context: Context, report: &mut Report) -> Self {
        let mut by_name = HashMap::default();
        for (at, role) in definition.roles.iter().enumerate() {
            let first = *by_name.entry(role.name.value.clone()).or_insert(at);
            if let Some(earlier) = definition.roles.get(first).filter(|_| first != at) {
                let message = format!("the role `{}` is defined twice", role.name.value);
                report.error(&role.name.place, message).also(&earlier.name.place, "first defined here");
            }
            check_role(role, &definition, report);
        }

        let mut unknown = 0;
        let mut find = |name: &str, place: &Place, what: &str| {
            let found = by_name.get(name).copied();
            if found.is_none() {
                unknown += 1;
                let candidates = by_name.keys().map(String::as_str).filter(|_| unknown <= MAX_SUGGESTIONS);
                report.error(place, format!("unknown {what} `{name}`")).suggest(name, candidates);
            }
            found
        };
        let mut named =
            |name: &Option<Located<String>>, what| name.as_ref().and_then(|name| find(name, &name.place, what));
        let (default_role, guest_role) =
            (named(&definition.default_role, "role"), named(&definition.guest_role, "role"));
        let mut indexes: Vec<_> =
            definition.roles.iter().map(|role| RoleIndex::new(role, named(&role.parent, "parent"))).collect();

        let (mut own_subjects, mut any_subjects) = (Subjects::default(), Subjects::default());
        let mut other_subjects = HashMap::<String, Subjects>::default();
        for (at, assignment) in definition.assignments.iter().enumerate() {
            let Some(role) = find(&assignment.role, &assignment.place, "role") else { continue };
            let subjects = match (&assignment.from, &assignment.subject) {
                (Some(source), _) => other_subjects.entry(source.clone()).or_default(),
                (None, Subject::Everyone) => &mut any_subjects,
                (None, _) => &mut own_subjects,
            };
            subjects.insert(assignment, Entry { assignment: at, role }, &definition);
        }
        link_parents(&definition.roles, &mut indexes, report);

        let asked = definition.permissions.iter().chain(&context.needed);
        let satisfiers: HashMap<_, _> =
            asked.map(|name| (name.clone(), permission::satisfiers(&definition.implied_by, name))).collect();
        let known = satisfiers.values().flatten().cloned().collect();
        let (sources, claims_read) = (context.sources, claims_read(&definition));
        let has_limits =
            context.is_of_product || context.tenant_header.is_some() || definition.roles.iter().any(Role::limits);
        let limiting_roles =
            indexes.iter().enumerate().filter(|(_, index)| index.has_limits).map(|(at, _)| at).collect();
        let mut policy = Self {
            definition,
            limiting_roles,
            indexes,
            by_name,
            default_role,
            guest_role,
            sources,
            has_limits,
            own_subjects,
            other_subjects,
            any_subjects,
            satisfiers,
            known,
            claims_read,
            tenant_filters: None,
            ends: None,
        };
        policy.tenant_filters = context.tenant_header.map(|place| TenantFilters::new(&policy, &place));
        policy.ends = Ends::new(&policy, context.clock);
        policy
    }

    pub(crate) fn has_tenants(&self) -> bool {
        self.tenant_filters.is_some()
    }

    pub(crate) fn definition(&self) -> &Definition {
        &self.definition
    }

    pub(crate) fn role(&self, name: &str) -> Option<&Role> {
        self.definition.roles.get(*self.by_name.get(name)?)
    }

    /// Whether the roles' user and group names are those of this source of identities.
    pub(crate) fn owns(&self, source: &str) -> bool {
        self.sources.own.iter().any(|own| own == source)
    }

    /// What a credential's scopes do on this API.
    pub(crate) fn scope_use(&self, stated: ScopeUse) -> ScopeUse {
        if stated == ScopeUse::Auto && !self.has_limits { ScopeUse::Grant } else { stated }
    }

    /// Whether anyone can get a token of this source, and the operator has not set `allow_any_user` for it.
    pub(super) fn is_public_source(&self, source: &str, is_workload: bool) -> bool {
        let is_in = |names: &[String]| names.iter().any(|name| name == source);
        (is_workload || is_in(&self.sources.public)) && !is_in(&self.sources.welcome)
    }

    /// Whether a user name could be taken for that of another source's user.
    pub(super) fn looks_namespaced(&self, user: &str) -> bool {
        let Sources { own, others, .. } = &self.sources;
        let starts_it = |source: &String| user.strip_prefix(source).is_some_and(|rest| rest.starts_with('/'));
        !others.is_empty() && own.iter().chain(others).any(starts_it)
    }

    /// Every permission that the product has, a route needs, or an implication names, in no order.
    pub(crate) fn known(&self) -> impl Iterator<Item = &str> {
        self.known.iter().map(String::as_str)
    }

    /// Those of [`Self::known`] that can be asked for, and do not merely imply others.
    pub(crate) fn asked(&self) -> impl Iterator<Item = &str> {
        self.satisfiers.keys().map(String::as_str)
    }

    /// Whether a refusal of this name or pattern could ever apply.
    pub(crate) fn is_asked(&self, pattern: &str) -> bool {
        let applies = |asked: &str| permission::covers(pattern, self.current_name(asked));
        let beside = || self.definition.also_needs.values().flatten().any(|other| permission::covers(pattern, other));
        (self.satisfiers.contains_key(pattern) && applies(pattern)) || self.asked().any(applies) || beside()
    }

    /// The claims on which a verdict can depend.
    pub(crate) fn claims_read(&self) -> &[ClaimPath] {
        &self.claims_read
    }

    /// The name under which a permission is asked.
    pub(crate) fn current_name<'a>(&'a self, permission: &'a str) -> &'a str {
        self.definition.aliases.get(permission).map_or(permission, String::as_str)
    }

    /// The permission itself, then each that implies it.
    pub(crate) fn satisfiers(&self, asked: &str) -> Cow<'_, [String]> {
        let indexed = self.satisfiers.get(asked).map(Cow::from);
        indexed.unwrap_or_else(|| permission::satisfiers(&self.definition.implied_by, asked).into())
    }

    pub(super) fn subjects_of(&self, source: &str) -> impl Iterator<Item = &Subjects> {
        let own = self.owns(source).then_some(&self.own_subjects);
        [own, self.other_subjects.get(source), Some(&self.any_subjects)].into_iter().flatten()
    }

    /// The grants of one role that match any of `names`.
    pub(super) fn grants<'a>(&'a self, role: usize, names: &[String]) -> SmallVec<[&'a Grant; 4]> {
        let mut found = SmallVec::new();
        let (Some(role), Some(index)) = (self.definition.roles.get(role), self.indexes.get(role)) else { return found };
        for name in names {
            let answers = |grant: &&Grant| permission::answers(&grant.permission, name);
            if name.contains('*') {
                found.extend(role.grants.iter().filter(answers));
            } else {
                let candidates = index.exact.get(name.as_str()).into_iter().flatten().chain(&index.wildcards);
                found.extend(candidates.filter_map(|at| role.grants.get(*at)).filter(answers));
            }
        }
        found
    }
}

impl RoleIndex {
    fn new(role: &Role, parent: Option<usize>) -> Self {
        let mut index = Self { parent, ..Self::default() };
        for (at, grant) in role.grants.iter().enumerate() {
            match grant.permission.ends_with('*') {
                true => index.wildcards.push(at),
                false => index.exact.entry(grant.permission.as_str().into()).or_default().push(at),
            }
        }
        index
    }
}

fn claims_read(definition: &Definition) -> Vec<ClaimPath> {
    let mut paths = indexmap::IndexSet::new();
    for role in &definition.roles {
        let filters = role.filters().chain(role.restrictions.iter().map(|(_, filter)| filter));
        let values = filters.flat_map(|filter| filter.tests()).flat_map(|test| &test.values);
        let values = values.chain(role.tenant.iter().flat_map(|names| &names.value));
        let withins =
            role.grants.chunk_by(|a, b| a.within == b.within).filter_map(|same| same.first()?.within.as_ref());
        for part in
            values.chain(withins.flat_map(|within| within.on.iter().chain(&within.except))).flat_map(Text::parts)
        {
            if let Part::Caller(Placeholder::Claim(path)) = part {
                paths.insert(path);
            }
        }
    }
    for assignment in &definition.assignments {
        if let Subject::Claims(wanted) = &assignment.subject {
            paths.extend(wanted.iter().map(|(path, _)| path));
        }
    }
    paths.into_iter().cloned().collect()
}

fn check_role(role: &Role, definition: &Definition, report: &mut Report) {
    for name in role.grants.iter().map(|grant| &grant.permission).chain(&role.refusals) {
        if name.is_empty() || name.strip_suffix('*').unwrap_or(name).contains('*') {
            report
                .error(&name.place, format!("`{}` is not a permission", name.value))
                .help("write a name, or the start of one followed by `*`");
        }
    }
    let columns = &definition.columns;
    for filter in role.filters() {
        for test in filter.tests().into_iter().filter(|test| !columns.admits_name(&test.column)) {
            let known: Vec<_> =
                columns.known.iter().chain(&columns.lists).chain(&columns.variables).map(String::as_str).collect();
            report
                .error(&filter.place, format!("unknown column `{}` in the filter", test.column))
                .help(format!("the columns are {}", known.join(", ")))
                .suggest(&test.column, known);
        }
    }
}

/// Walks each chain of parents once: reports and cuts cycles, and passes limits from parent to child.
fn link_parents(roles: &[Role], indexes: &mut [RoleIndex], report: &mut Report) {
    let mut walked_from = vec![None; roles.len()];
    for start in 0..roles.len() {
        let (mut path, mut next) = (Vec::new(), Some(start));
        while let Some(at) = next
            && let Some(mark @ None) = walked_from.get_mut(at)
        {
            *mark = Some(start);
            path.push(at);
            next = indexes.get(at).and_then(|index| index.parent);
        }
        if let (Some(again), Some(&last)) = (next, path.last())
            && walked_from.get(again) == Some(&Some(start))
            && let (Some(role), Some(index)) = (roles.get(last), indexes.get_mut(last))
        {
            let cycle = path.iter().skip_while(|at| **at != again).chain([&again]).filter_map(|at| roles.get(*at));
            let names: Vec<_> = cycle.take(20).map(|role| role.name.as_str()).collect();
            let place = &role.parent.as_ref().unwrap_or(&role.name).place;
            report.error(place, format!("the parents form a cycle: {}", names.join(" -> ")));
            (index.parent, next) = (None, None);
        }
        let mut nearest = next.and_then(|at| indexes.get(at)?.restricted_by);
        let mut tenant_by = next.and_then(|at| indexes.get(at)?.tenant_by);
        let mut bound_by = next.and_then(|at| indexes.get(at)?.bound_by);
        let mut has_limits = next.and_then(|at| indexes.get(at)).is_some_and(|index| index.has_limits);
        for at in path.into_iter().rev() {
            has_limits |= !roles.get(at).is_some_and(Role::only_grants);
            nearest = roles.get(at).and_then(|role| role.restrict.as_ref()).map(|_| at).or(nearest);
            tenant_by = roles.get(at).and_then(|role| role.tenant.as_ref()).map(|_| at).or(tenant_by);
            let mut confines = roles.get(at).into_iter().flat_map(|role| &role.also_confine);
            bound_by = confines.any(|named| named.narrows() && !named.own_grants_only).then_some(at).or(bound_by);
            if let Some(index) = indexes.get_mut(at) {
                (index.restricted_by, index.tenant_by, index.bound_by, index.has_limits) =
                    (nearest, tenant_by, bound_by, has_limits);
            }
        }
    }
}
