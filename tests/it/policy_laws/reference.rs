//! `docs/guides/roles.md` as a program, with no index and no short cut. It shares no code with the engine.

use super::model::{Caller, Grant, Name, PERMISSIONS, Policy, Question, Role};

pub fn allows(policy: &Policy, question: &Question) -> bool {
    let case = Case { policy, question };
    let others = policy.also_needs.iter().filter(|(asked, _)| *asked == question.permission);
    case.has(question.permission)
        && others.flat_map(|(_, others)| *others).all(|other| case.has(other))
        && case.is_within_confines()
}

struct Case<'a> {
    policy: &'a Policy,
    question: &'a Question,
}

impl Case<'_> {
    fn has(&self, permission: &str) -> bool {
        if self.held(true).iter().flat_map(|(role, _)| &role.refuse).any(|rule| matches(rule, permission)) {
            return false;
        }
        let will_do = self.will_do(permission);
        let has_scope = self.scopes().iter().any(|scope| will_do.iter().any(|name| name == scope));
        // Scopes that do not grant still keep the default role within them.
        let held = self.held(has_scope || self.scope_use() != "unset" || !self.has_known_scope());
        let grants: Vec<_> = held
            .iter()
            .flat_map(|(role, restrict)| role.grants.iter().map(move |grant| (grant, restrict)))
            .filter(|(grant, _)| will_do.iter().any(|name| matches(grant.permission, name)))
            .collect();
        let by_role =
            grants.iter().any(|(grant, restrict)| self.reaches(grant) && restrict.is_none_or(|it| self.admits(it)));
        // Where roles give the permission at all, they say how far it goes.
        let by_scope = has_scope && grants.is_empty();
        match self.caller() {
            Some(key) if key.is_key && !key.scopes.is_empty() && key.roles.is_empty() && key.groups.is_empty() => {
                has_scope && (by_role || by_scope)
            }
            Some(token) if !token.is_key && self.scope_use() == "limit" => has_scope && by_role,
            Some(token) if !token.is_key && self.scope_use() == "unset" => by_role,
            _ => by_role || by_scope,
        }
    }

    fn is_within_confines(&self) -> bool {
        let held = self.held(true);
        let filters: Vec<_> = held.iter().filter_map(|(role, _)| role.confine).collect();
        let own = self.caller().and_then(|caller| caller.confine);
        let by_roles = if held.iter().any(|(role, _)| role.unrestricted) {
            true
        } else if filters.is_empty() {
            own.is_some() || !self.policy.require_confine
        } else {
            filters.iter().any(|filter| self.admits(filter))
        };
        by_roles && own.is_none_or(|filter| self.admits(filter))
    }

    /// Each role held, with the `restrict` that binds it, once for each chain of parents that it is in.
    fn held(&self, with_default: bool) -> Vec<(&Role, Option<Name>)> {
        let mut held = Vec::new();
        for chain in self.first_roles(with_default).into_iter().map(|role| self.chain(role)) {
            for (at, role) in chain.iter().enumerate() {
                let of_child = chain[..at].iter().rev().find_map(|child| child.restrict);
                let of_parent = chain[at..].iter().find_map(|parent| parent.restrict);
                held.push((*role, role.restrict.or(of_child).or(of_parent)));
            }
        }
        held
    }

    /// The roles held other than as a parent.
    fn first_roles(&self, with_default: bool) -> Vec<usize> {
        let Some(caller) = self.caller() else { return self.policy.guest_role.into_iter().collect() };
        let holds = |at: &usize| {
            let role = &self.policy.roles[*at];
            role.everyone
                || role.users.contains(&caller.user)
                || role.groups.iter().any(|group| caller.groups.contains(group))
                || (!caller.is_key && role.domain == Some(caller.domain))
                || (role.department.is_some() && role.department == caller.department)
                || (caller.roles.contains(at) && !role.assigned_only)
        };
        let mut roles: Vec<_> = (0..self.policy.roles.len()).filter(holds).collect();
        let has_other_role = roles.iter().flat_map(|role| self.chain(*role)).any(|role| !role.keeps_default);
        // Scopes that only narrow give nothing, so they do not stand in for a role.
        let has_scope = self.scope_use() == "grant" && self.has_known_scope();
        if with_default && !caller.is_key && !has_other_role && !has_scope {
            roles.extend(self.policy.default_role);
        }
        roles
    }

    fn chain(&self, role: usize) -> Vec<&Role> {
        let roles = &self.policy.roles;
        std::iter::successors(Some(&roles[role]), |role| role.parent.map(|parent| &roles[parent])).collect()
    }

    /// What a token's scopes do.
    fn scope_use(&self) -> Name {
        let limits = |role: &Role| {
            !role.refuse.is_empty() || [role.restrict, role.confine].iter().flatten().any(|it| *it != "*")
        };
        self.policy.scopes.unwrap_or(if self.policy.roles.iter().any(limits) { "unset" } else { "grant" })
    }

    fn has_known_scope(&self) -> bool {
        self.scopes().iter().any(|scope| PERMISSIONS.contains(scope))
    }

    fn scopes(&self) -> Vec<Name> {
        let caller = self.caller().filter(|caller| caller.is_key || self.scope_use() != "ignore");
        caller.iter().flat_map(|caller| caller.scopes.clone()).filter(|scope| !scope.contains('*')).collect()
    }

    /// The permission, and those that imply it in one step.
    fn will_do(&self, permission: &str) -> Vec<String> {
        let keys = self.policy.implied_by.iter().filter(|(key, _)| matches(key, permission));
        let mut names = vec![permission.to_owned()];
        if let Some((key, others)) = keys.max_by_key(|(key, _)| (*key == permission, key.len())) {
            let ending = &permission[key.trim_end_matches('*').len()..];
            names.extend(others.iter().map(|other| other.replace('*', ending)));
        }
        names
    }

    /// An exception holds in its whole subtree, unless `on` names a node below it with no wildcard or placeholder.
    fn reaches(&self, grant: &Grant) -> bool {
        let Some((on, except, global)) = &grant.within else { return true };
        let Some(resource) = self.question.resource else { return *global };
        let names = |list: &[Name], node: &str| list.iter().filter_map(|it| self.bind(it)).any(|it| matches(&it, node));
        let parent = |node: &String| match node.split(':').collect::<Vec<_>>()[..] {
            ["job", pack, _] => Some(format!("pack:{pack}")),
            ["pack", "a" | "b"] => Some("org".into()),
            _ => None,
        };
        let upwards: Vec<_> = std::iter::successors(Some(resource.to_owned()), parent).collect();
        let is_lifted = |at: usize| upwards[..at].iter().any(|node| on.contains(&node.as_str()));
        upwards.iter().any(|node| names(on, node))
            && upwards.iter().enumerate().all(|(at, node)| !names(except, node) || is_lifted(at))
    }

    fn admits(&self, filter: &str) -> bool {
        let holds = |term: &str| match term.split_once('=') {
            Some(("team", team)) => self.question.team == team,
            Some(("team!", team)) => self.question.team != team,
            Some(("env", env)) => self.question.env == env,
            Some(("unit" | "unit!", _)) => {
                self.is_among(self.question.unit, term, |caller| Vec::from_iter(caller.department))
            }
            Some(("owner" | "owner!", _)) => self.is_among(self.question.owner, term, |caller| caller.groups.clone()),
            _ => term == "*",
        };
        self.bind(filter).is_some_and(|filter| filter.split('&').all(holds))
    }

    /// A placeholder with no value admits nothing, negated or not.
    fn is_among(&self, value: Name, term: &str, values: fn(&Caller) -> Vec<Name>) -> bool {
        let values = self.caller().map(values).unwrap_or_default();
        !values.is_empty() && values.contains(&value) != term.contains("!=")
    }

    /// `None` if the text names a user and there is none.
    fn bind(&self, text: &str) -> Option<String> {
        match self.caller() {
            Some(caller) => Some(text.replace("$user.name$", caller.user)),
            None => (!text.contains('$')).then(|| text.into()),
        }
    }

    fn caller(&self) -> Option<&Caller> {
        self.question.caller.as_ref()
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
}
