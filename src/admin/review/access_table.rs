//! All access as one table, for a periodic review: a row for each holder, API and role.

use std::collections::BTreeSet;
use std::io::{self, Write};

use foldhash::HashMap;
use indexmap::IndexSet;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use super::credentials::accepts_key;
use super::probes::{ANY_CREDENTIAL, Origin, key_name};
use super::{Credentials, Directory, Identity, csv_row};
use crate::admin::manage::ListedKey;
use crate::config::{Api, Config};
use crate::engine::caller::{CERTIFICATES, Caller, KEYS, ScopeUse};
use crate::engine::filter::Filter;
use crate::engine::policy::{Principal, Role, Subject, Via, format_duration};
use crate::engine::route::{Access, Route};
use crate::identity::store::{KeyStore, this_second};

const COLUMNS: [&str; 11] =
    ["who", "kind", "api", "role", "why", "until", "permissions", "limits", "state", "last_used", "user"];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum TableFormat {
    Csv,
    Json,
}

pub(crate) struct AccessTable<'a> {
    pub(crate) config: &'a Config,
    /// `None` is every API, the console among them.
    pub(crate) api: Option<&'a Api>,
    pub(crate) directory: &'a Directory,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Row<'a> {
    who: &'a str,
    kind: &'a str,
    api: Option<&'a str>,
    role: Option<&'a str>,
    why: &'a str,
    until: Option<Timestamp>,
    permissions: &'a [String],
    limits: &'a [String],
    /// Of a person or a key.
    state: Option<&'a str>,
    /// The last use of a key, or the last sighting of a person.
    last_used: Option<Timestamp>,
    /// The person, or the user of the key.
    user: Option<&'a str>,
    key: Option<&'a str>,
}

/// What a role gives together with its ancestors.
struct Rights {
    permissions: Vec<String>,
    limits: Vec<String>,
}

/// The rows of one API.
struct Rows<'a> {
    api: &'a Api,
    directory: &'a Directory,
    revocations: &'a Credentials,
    rights: HashMap<&'a str, Rights>,
}

type Sink<'s> = &'s mut dyn FnMut(Row) -> io::Result<()>;

impl AccessTable<'_> {
    /// Of the record of an export.
    pub(crate) const EVENT: &'static str = "access-exported";

    /// What is left out, and why.
    pub(crate) fn omitted(&self) -> Vec<String> {
        self.directory.visible.omitted(self.apis())
    }

    fn apis(&self) -> impl Iterator<Item = &Api> {
        self.config.all_apis().filter(|api| self.api.is_none_or(|only| only.gate.name == api.gate.name))
    }

    /// Rows are written as they are made. What is left out is said before them, and JSON that is cut short does not parse.
    pub(crate) fn write(&self, format: TableFormat, out: &mut dyn Write) -> io::Result<()> {
        let omitted = &self.omitted();
        if format == TableFormat::Csv {
            write_csv(out, COLUMNS)?;
            for why in omitted {
                Row { who: "THIS LIST IS INCOMPLETE", kind: "omitted", why, ..Row::default() }.write_csv(out)?;
            }
            return self.each_row(&mut |row| row.write_csv(out));
        }
        let head = [
            ("time", json!(this_second())),
            ("policy", json!(self.config.version)),
            ("api", json!(self.api.map(|api| &api.gate.name))),
            ("complete", json!(omitted.is_empty())),
            ("omitted", json!(omitted)),
        ];
        write!(out, "{{{}\"rows\":[", String::from_iter(head.map(|(name, value)| format!("\"{name}\":{value},"))))?;
        let mut separator = "\n";
        self.each_row(&mut |row| {
            out.write_all(std::mem::replace(&mut separator, ",\n").as_bytes())?;
            Ok(serde_json::to_writer(&mut *out, &row)?)
        })?;
        out.write_all(b"\n]}\n")
    }

    fn each_row(&self, sink: Sink) -> io::Result<()> {
        let Self { directory, .. } = self;
        let revocations = directory.key_store.revocations.clone();
        let revocations = &Credentials::new(KeyStore { keys: Vec::new(), revocations });
        let keys = Vec::from_iter(ListedKey::all(directory.key_store.clone()));
        let mut has_row = vec![false; keys.len()];
        for api in self.apis() {
            let roles = api.gate.policy.definition().roles.iter();
            let rights = roles.map(|role| (role.name.as_str(), Rights::of(api, role))).collect();
            let rows = Rows { api, directory, revocations, rights };
            rows.of_anyone(sink)?;
            rows.of_people_and_groups(sink)?;
            rows.of_what_tokens_list(sink)?;
            for (key, has_row) in keys.iter().zip(&mut has_row).filter(|(key, _)| accepts_key(api, &key.record)) {
                *has_row |= rows.of_key(key, sink)?;
            }
        }
        // A key that holds nothing today gets whatever its user is given tomorrow, so it belongs in a review.
        let is_wanted = |key: &ListedKey| self.api.is_none_or(|api| accepts_key(api, &key.record));
        for (key, _) in keys.iter().zip(has_row).filter(|(key, has_row)| !has_row && is_wanted(key)) {
            let (who, api) = (key_name(&key.record), self.api.map(|api| api.gate.name.as_str()));
            let api = api.or(key.record.api.as_deref());
            sink(Row { api, why: "holds no role and no scope", ..Row::of_key(key, &who, directory) })?;
        }
        Ok(())
    }
}

impl Rows<'_> {
    /// What takes no role at all, and the roles that need no assignment.
    fn of_anyone(&self, sink: Sink) -> io::Result<()> {
        let (api, definition) = (Some(self.api.gate.name.as_str()), self.api.gate.policy.definition());
        let anonymous = Row { who: "no credential", kind: "anonymous", api, ..Row::default() };
        let everyone = Row { who: ANY_CREDENTIAL.1, kind: ANY_CREDENTIAL.0, ..anonymous };
        if self.api.is_shadow() {
            let why = "the API is in shadow mode, so what policy denies is forwarded too";
            sink(Row { kind: "shadow", why, ..everyone })?;
        }
        let is_public: fn(&Route) -> bool = |route| matches!(route.access, Access::Public);
        let needs_nothing: fn(&Route) -> bool =
            |route| matches!(route.access, Access::Guarded { .. }) && route.permissions().next().is_none();
        for (row, why, is_open) in
            [(anonymous, "public routes", is_public), (everyone, "routes that need no permission", needs_nothing)]
        {
            let routes = self.api.gate.routes.iter().filter(|route| is_open(route));
            let routes = Vec::from_iter(routes.map(|route| route.pattern.as_str().to_owned()));
            if !routes.is_empty() {
                sink(Row { why, permissions: &routes, ..row })?;
            }
        }
        if let Some(role) = &definition.guest_role {
            self.with_role(Row { why: "as the guest role", ..anonymous }, role, &[], sink)?;
        }
        let tokens = Row { who: "any token with no other role", kind: "tokens", ..anonymous };
        let Some(role) = &definition.default_role else { return Ok(()) };
        self.with_role(Row { why: "as the default role of tokens", ..tokens }, role, &[], sink)
    }

    /// Each assignment, and then what people held through their groups and claims when they were last seen.
    fn of_people_and_groups(&self, sink: Sink) -> io::Result<()> {
        let policy = &self.api.gate.policy;
        let (mut seen, now) = (Vec::new(), Timestamp::now());
        for (time, caller) in self.directory.seen_at(self.api) {
            let user = policy.principal(Some(&caller)).user().unwrap_or_default().into_owned();
            seen.push((user, time, caller));
        }
        seen.sort_by(|one, other| (&one.0, one.1).cmp(&(&other.0, other.1)));
        let mut last_seen: HashMap<_, _> = seen.iter().map(|(user, time, _)| (user.clone(), *time)).collect();
        // A key holds the roles of its user's name, unless it has scopes alone.
        for key in self.directory.key_store.keys.iter().filter(|key| accepts_key(self.api, key)) {
            let Some(time) = self.directory.last_used(&key.id) else { continue };
            let Some(caller) = Some(Caller::from(key.clone())).filter(|one| one.scope_use != ScopeUse::Exact) else {
                continue;
            };
            let user = policy.principal(Some(&caller)).user().unwrap_or_default().into_owned();
            last_seen.entry(user).and_modify(|known| *known = time.max(*known)).or_insert(time);
        }

        for assignment in policy.definition().assignments.iter().filter(|one| !one.has_ended(now)) {
            let why = format!("assigned ({})", assignment.place);
            let row = Row { why: &why, until: assignment.until, ..Row::default() };
            let whom = assignment.whom();
            let (kind, who) = match &assignment.subject {
                Subject::Everyone => (ANY_CREDENTIAL.0, whom.as_str()),
                _ => whom.split_once(' ').unwrap_or_default(),
            };
            let person = matches!(assignment.subject, Subject::User(_)).then(|| Origin::Assignment(assignment));
            let Some(caller) = person.and_then(|person| person.caller(self.api)) else {
                self.with_role(Row { who, kind, ..row }, &assignment.role, &[], sink)?;
                continue;
            };
            let user = policy.principal(Some(&caller)).user().unwrap_or_default();
            let row = Row { until: row.until, why: row.why, ..self.person(&user, &caller) };
            self.with_role(Row { last_used: last_seen.get(&*user).copied(), ..row }, &assignment.role, &[], sink)?;
        }

        let is_listed = |via: &Via| matches!(via, Via::Assignment(one) if matches!(one.subject, Subject::User(_)));
        for (user, time, caller) in &seen {
            let row = Row { last_used: Some(*time), ..self.person(user, caller) };
            self.of_caller(row, caller, "when last seen, ", |via| !is_listed(via), sink)?;
        }
        Ok(())
    }

    /// Where the identity provider hands out roles or scopes, only it knows to whom.
    fn of_what_tokens_list(&self, sink: Sink) -> io::Result<()> {
        let policy = &self.api.gate.policy;
        // Our keys are listed one by one, and a certificate has neither.
        for source in self.api.sources.accepted.iter().filter(|source| ![KEYS, CERTIFICATES].contains(&source.as_str()))
        {
            let token = |roles, scopes| {
                let (source, user, groups) = (Some(source.value.clone()), "«user»".into(), Some(Vec::new()));
                let identity = Identity { source, user, groups, roles: Some(roles), scopes, ..Identity::default() };
                identity.into_caller(self.api).ok().map(|caller| Caller { is_placeholder: true, ..caller })
            };
            let row = Row { api: Some(&self.api.gate.name), why: "listed in the credential", ..Row::default() };
            for role in &policy.definition().roles {
                let Some(caller) = token(vec![role.name.value.clone()], Vec::new()) else { continue };
                if policy.principal(Some(&caller)).held_roles().any(|(_, via)| matches!(via, Via::Credential)) {
                    let who = format!("any credential of {} that lists {}", source.value, role.name.value);
                    self.with_role(Row { who: &who, kind: "role", ..row }, &role.name, &[], sink)?;
                }
            }
            let mut known = Vec::from_iter(policy.known().map(String::from));
            known.sort_unstable();
            let Some(caller) = token(Vec::new(), known) else { continue };
            let scopes = granted_scopes(&policy.principal(Some(&caller)));
            if !scopes.is_empty() {
                let who = format!("any credential of {} with scopes", source.value);
                let limits = ["only those that it lists".to_owned()];
                sink(Row { who: &who, kind: "scope", permissions: &scopes, limits: &limits, ..row })?;
            }
        }
        Ok(())
    }

    /// A key that has ended shows what it would hold. Says whether there was a row.
    fn of_key(&self, key: &ListedKey, sink: Sink) -> io::Result<bool> {
        let who = key_name(&key.record);
        self.of_caller(Row::of_key(key, &who, self.directory), &key.record.clone().into(), "", |_| true, sink)
    }

    /// A row for each role that a credential holds in a way that `is_wanted`, and one for its scopes.
    fn of_caller(
        &self,
        row: Row,
        caller: &Caller,
        lead: &str,
        is_wanted: impl Fn(&Via) -> bool,
        sink: Sink,
    ) -> io::Result<bool> {
        let principal = self.api.gate.policy.principal(Some(caller));
        let mut limits = Vec::from_iter(caller.confine.iter().map(|filter| format!("confine {filter}")));
        let scopes = granted_scopes(&principal);
        if !scopes.is_empty() {
            let (api, why) = (Some(self.api.gate.name.as_str()), format!("{lead}as scopes of the credential"));
            let limits =
                Vec::from_iter(principal.refusals().map(|rule| format!("refuse {rule}")).chain(limits.clone()));
            sink(Row { api, why: &why, permissions: &scopes, limits: &limits, ..row })?;
        }
        if principal.is_narrowed_by_scopes() {
            limits.push(format!("only within the scopes {}", caller.scopes.join(" ")));
        }
        let roles = principal.held_roles().filter(|(_, via)| !matches!(via, Via::ParentOf(_)) && is_wanted(via));
        let mut has_row = !scopes.is_empty();
        for (role, via) in roles.filter(|_| caller.scope_use != ScopeUse::Exact) {
            let ends = if let Via::Assignment(assignment) = via { assignment.until } else { None };
            let (why, until) = (format!("{lead}{via}"), row.until.into_iter().chain(ends).min());
            self.with_role(Row { why: &why, until, ..row }, &role.name, &limits, sink)?;
            has_row = true;
        }
        Ok(has_row)
    }

    fn person<'r>(&self, user: &'r str, caller: &Caller) -> Row<'r> {
        let state = if self.revocations.check_revocations(caller).is_ok() { "live" } else { "revoked" };
        Row { who: user, kind: "user", user: Some(user), state: Some(state), ..Row::default() }
    }

    /// `own_limits` are those of the credential.
    fn with_role(&self, row: Row, role: &str, own_limits: &[String], sink: Sink) -> io::Result<()> {
        let Some(Rights { permissions, limits }) = self.rights.get(role) else { return Ok(()) };
        let joined = (!own_limits.is_empty()).then(|| [limits.as_slice(), own_limits].concat());
        let limits = joined.as_ref().unwrap_or(limits);
        sink(Row { api: Some(&self.api.gate.name), role: Some(role), permissions, limits, ..row })
    }
}

/// The scopes of a credential, if they grant at the API.
fn granted_scopes(principal: &Principal) -> Vec<String> {
    let policy = principal.policy();
    let is_known = |scope: &&String| policy.known().any(|name| name == *scope);
    // A token also has scopes for other services.
    let is_key = principal.caller().is_some_and(|caller| !caller.is_token());
    principal.granting_scopes().iter().filter(|scope| is_key || is_known(scope)).cloned().collect()
}

impl Rights {
    fn of(api: &Api, role: &Role) -> Self {
        let policy = &api.gate.policy;
        let principal = policy.principal_of(role, None);
        let grants = Vec::from_iter(principal.grants().map(|(_, grant, filter)| {
            (grant, filter.map(|filter| &filter.value).filter(|filter| **filter != Filter::EVERYTHING))
        }));
        // A filter that all grants share is said once.
        let shared = grants.first().and_then(|(_, first)| first.filter(|_| grants.iter().all(|(_, it)| it == first)));
        let permissions = BTreeSet::from_iter(grants.iter().map(|(grant, filter)| match filter {
            Some(filter) if shared.is_none() => format!("{grant} where {filter}"),
            _ => grant.to_string(),
        }));
        let mut limits = IndexSet::<_>::from_iter(shared.map(|filter| format!("restrict {filter}")));
        if shared.is_none() && grants.iter().any(|(_, filter)| filter.is_some()) {
            limits.insert("restrict, as each permission says".into());
        }
        for role in policy.lineage(&role.name) {
            limits.extend(role.refusals.iter().map(|rule| format!("refuse {}", rule.value)));
            limits.extend(role.confine.iter().map(|filter| format!("confine {}", filter.value)));
            limits
                .extend(role.also_confine.iter().map(|one| format!("also_confine {} {}", one.name, one.filter.value)));
            limits.extend(role.restrictions.iter().map(|(name, filter)| format!("{name} {}", filter.value)));
            limits.extend(role.hidden.iter().map(|field| format!("{} {}", field.key(), field.path.value)));
            limits.extend(role.max_duration.iter().map(|most| format!("max_duration {}", format_duration(most.value))));
            limits.extend(role.rate.map(|rate| format!("rate {rate}")));
            limits.extend(role.max_in_flight.iter().map(|most| format!("max_in_flight {}", most.value)));
            limits.extend(role.unrestricted.then(|| "unrestricted".to_owned()));
        }
        Self { permissions: permissions.into_iter().collect(), limits: limits.into_iter().collect() }
    }
}

impl<'a> Row<'a> {
    fn of_key(key: &'a ListedKey, who: &'a str, directory: &Directory) -> Self {
        let record = &key.record;
        Self {
            who,
            kind: "key",
            until: record.expires.into_iter().chain(record.revoked).min(),
            state: Some(key.state()),
            last_used: directory.last_used(&record.id),
            user: Some(&record.user),
            key: Some(&record.id),
            ..Self::default()
        }
    }

    fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        let [until, last_used] =
            [self.until, self.last_used].map(|time| time.map(|time| format!("{time:.0}")).unwrap_or_default());
        let [permissions, limits] = [self.permissions, self.limits].map(|list| list.join("; "));
        let [api, role, state, user] = [self.api, self.role, self.state, self.user].map(Option::unwrap_or_default);
        write_csv(
            out,
            [self.who, self.kind, api, role, self.why, &until, &permissions, &limits, state, &last_used, user],
        )
    }
}

fn write_csv(out: &mut dyn Write, cells: [&str; COLUMNS.len()]) -> io::Result<()> {
    out.write_all(csv_row(cells).as_bytes())
}
