//! The roles that no file defines.

use std::sync::Arc;

use super::catalogue;
use super::rules::{Rules, USER_KEYS};
use crate::filter::{Part, Placeholder, Text};
use crate::policy::{Assignment, Definition, Grant, Holder, ParentRule, Role, Within};
use crate::source::Place;

pub(super) const OBSERVER: &str = "observer";
pub(super) const SYSTEM_ROLES: [&str; 3] = ["system_admin", "admin", OBSERVER];

/// Holds what StackStorm lets every user do. A file that defines a role of this name is refused as a duplicate.
const EVERY_USER: &str = "(every user)";

/// The start of the resource in which one user's keys lie. No uid in a file can start like this.
const KEY_OWNER: &str = "key_owner:";

/// `users` are the names in all assignment files, disabled or not.
pub(super) fn add<'a>(definition: &mut Definition, rules: Rules, users: impl Iterator<Item = &'a str>) {
    let place = Place::built_in("built into StackStorm");
    let role = |name: &str, description: &str, grants| Role {
        description: Some(description.into()),
        grants,
        protected: true,
        ..Role::new(place.holding(name.into()))
    };
    let everywhere = |name: &str| Grant::everywhere(place.holding(name.into()));
    let observes = |name: &&str| {
        name.ends_with("_view") || name.ends_with("_list") || (name.ends_with("_search") && rules == Rules::Code)
    };
    let [system_admin, admin, observer] = SYSTEM_ROLES;
    definition.roles.extend([
        role(system_admin, "Does everything.", vec![everywhere("*")]),
        role(admin, "Does everything.", vec![everywhere("*")]),
        role(observer, "Views and lists everything.", catalogue::types().filter(observes).map(everywhere).collect()),
    ]);

    let listing = Arc::new(Within { global: true, ..Within::default() });
    let own_keys = Arc::new(own_keys(users));
    let grants =
        [("list", &listing), ("view", &own_keys), ("set", &own_keys), ("delete", &own_keys), ("all", &own_keys)].map(
            |(operation, within)| Grant {
                permission: place.holding(format!("key_value_pair_{operation}")),
                within: Some(Arc::clone(within)),
            },
        );
    let every_user = role(EVERY_USER, "Lists datastore keys, and keeps keys of its own.", grants.into());
    definition.roles.push(Role { keeps_default: true, ..every_user });
    definition.assignments.push(Assignment::new(EVERY_USER, Holder::Everyone, &place));
    definition
        .resources
        .rules
        .extend(ParentRule::new(&format!("{USER_KEYS}{{user}}:*"), &format!("{KEY_OWNER}{{user}}")));
}

/// A user key's uid ends in `USER:NAME`, and both may hold colons: `a:b:c` could belong to `a` or to `a:b`.
///
/// The owner is taken to end at the first colon, so `a:b` reaches no key at all. Where a file shows that there is a
/// user `a:b`, the keys that could be theirs are closed to `a` as well.
fn own_keys<'a>(users: impl Iterator<Item = &'a str>) -> Within {
    let keys_of = |user| Text::from_iter([Part::Literal(format!("{USER_KEYS}{user}:")), Part::AnyRun]);
    Within {
        on: vec![Text::from_iter([Part::Literal(KEY_OWNER.into()), Part::Caller(Placeholder::Name)])],
        except: users.filter(|user| user.contains(':')).map(keys_of).collect(),
        global: false,
    }
}
