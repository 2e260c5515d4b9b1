//! How long a change to a role gives something. The grantor must hold it for all of that time.

use foldhash::HashMap;
use jiff::Timestamp;

use super::Grantor;
use super::role::check_role;
use crate::config::{Api, Config, role_to_toml};
use crate::engine::policy::{Grant, Question, Role};

#[derive(Clone, Copy)]
pub(crate) struct RoleChange<'a> {
    /// The role's API before the change, and after it.
    pub(crate) old: &'a Api,
    pub(crate) new: &'a Api,
    pub(crate) name: &'a str,
    pub(crate) only_assigns: bool,
}

impl RoleChange<'_> {
    /// `config` is the old one. `widens` tells whether anyone may gain by the change, at any time.
    pub(crate) fn check(
        &self,
        config: &Config,
        grantor: &Grantor,
        widens: impl FnOnce() -> bool,
    ) -> Result<(), String> {
        let Self { old, new, name, .. } = *self;
        let [before, after] = [old, new].map(|api| self.ends(api));
        let outlasts = |ours: &HashMap<String, Timestamp>, theirs: &HashMap<String, Timestamp>| {
            let longer = ours.iter().filter(|(whom, end)| theirs.get(*whom).is_none_or(|other| other < end));
            longer.map(|(_, end)| *end).max()
        };
        let (given_until, shortens) = (outlasts(&after, &before), outlasts(&before, &after).is_some());
        let [was, is] = [old, new].map(|api| api.gate.policy.role(name));
        let takes_away = was.is_some() && (!self.only_assigns || shortens);
        let resource = format!("api:{}", old.gate.name);
        let action = Question::new("scopegate:roles:write", Some(&resource));
        let check = |time| check_role(old, new, name, takes_away, grantor, time);
        let Some((end, cause)) = grantor.holds_until(config, action, None, check)? else {
            return Ok(());
        };
        let is_redefined =
            was.map(|role| role_to_toml(role).to_string()) != is.map(|role| role_to_toml(role).to_string());
        let remedy = if grants_more(was, is) {
            "a role's definition has no end, so"
        } else if given_until.is_some_and(|given| given > end) {
            "give the role until then at the latest, or else"
        } else if (is_redefined || shortens) && widens() {
            "this change would widen access with no end, so"
        } else {
            return Ok(());
        };
        let ways_out = grantor.ways_out(end);
        Err(format!("you cannot give what outlasts your own access: from {end}, {cause}; {remedy} {ways_out}"))
    }

    /// Until when each holder has the role.
    fn ends(&self, api: &Api) -> HashMap<String, Timestamp> {
        let mut ends = HashMap::default();
        for one in api.gate.policy.definition().assignments.iter().filter(|one| one.role == self.name) {
            let end = ends.entry(format!("{:?}", (&one.subject, &one.from))).or_insert(one.end());
            *end = one.end().max(*end);
        }
        ends
    }
}

/// A new grant counts even if nobody gains by it today, as where the role has no holder yet.
fn grants_more(was: Option<&Role>, is: Option<&Role>) -> bool {
    let Some(is) = is else { return false };
    let is_old = |new: &Grant| {
        let mut old = was.into_iter().flat_map(|role| &role.grants);
        old.any(|old| old.permission.value == new.permission.value && old.within == new.within)
    };
    let is_old_parent = |parent: &String| was.and_then(|role| role.parent.as_deref()) == Some(parent);
    !(is.grants.iter().all(is_old) && is.parent.as_deref().is_none_or(is_old_parent))
}
