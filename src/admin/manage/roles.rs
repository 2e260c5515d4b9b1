//! Changes a role in the config file.

use std::cell::LazyCell;
use std::fs;
use std::path::Path;

use serde::Serialize;
use serde_json::json;

use super::document::{self, Fields};
use super::escalation::RoleChange;
use super::holders::Assignment;
use super::{Author, Error, Holders, did_you_mean, keys, lockout, typos};
use crate::admin::review::{ChangeKind, Difference, Summary, Visible, diff, pick_api};
use crate::config::{Api, Config, SUBJECT_KEYS, role_to_toml};
use crate::engine::policy::Role;
use crate::source::outline::Abridged;
use crate::source::{Files, Located, count, hex, lock_beside, styled_like, untidy, why_read_only, write_atomically};

/// A record lists this many of a change's effects.
const MAX_RECORDED: usize = 200;

pub(crate) enum Edit {
    /// Sets these keys of the role's table. `null` removes one.
    Set(Fields),
    /// The same, and removes all others.
    Replace(Fields),
    Remove,
    Assign(Holders),
    Unassign(Holders),
}

/// A role as an editor sees it.
#[derive(Serialize)]
pub(crate) struct RoleView {
    pub(crate) name: String,
    /// In the keys of the config. It has only those holders that the config itself names.
    pub(crate) role: Fields,
    /// In words, with those who hold it as the default or guest role.
    pub(crate) holders: Vec<String>,
    pub(crate) assignments: Vec<Assignment>,
    pub(crate) defined: String,
    /// Why its definition cannot be changed here.
    pub(crate) locked: Option<String>,
    /// Changes with `role`.
    pub(crate) version: String,
}

#[derive(Serialize)]
pub(crate) struct Edited {
    /// Whether the file differs, which it may without any effect.
    pub(crate) changed: bool,
    pub(crate) summary: Summary,
    pub(crate) differences: Vec<Difference>,
    /// Those of `check` that the edit brings, and what it does to the end of an assignment.
    pub(crate) warnings: Vec<String>,
    /// Set if the edit takes the administration of the console from its author, or from the last who had it.
    pub(crate) lockout: Option<String>,
    /// The role's version from now on.
    pub(crate) version: String,
}

impl RoleView {
    /// The version of a role that does not exist.
    pub(crate) const ABSENT: &str = "none";

    pub(crate) fn all(config: &Config, api: &Api) -> Vec<Self> {
        Self::some(config, api, config.source.text(), |_| true)
    }

    pub(crate) fn of(config: &Config, api: &Api, name: &str) -> Option<Self> {
        Self::some(config, api, &Abridged::new(config.source.text(), name).text, |role| role == name).pop()
    }

    /// `text` is the config's, with at least the roles that are wanted.
    fn some(config: &Config, api: &Api, text: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<Self> {
        let (document, lock) = (text.parse().unwrap_or_default(), why_read_only(&config.path));
        let mut holders = foldhash::HashMap::<_, Vec<_>>::default();
        let assignments = api.gate.policy.all_assignments().filter(|(role, ..)| is_wanted(role));
        assignments.for_each(|(role, subject, _)| holders.entry(role).or_default().push(subject));
        let (mut assignments, now) = (foldhash::HashMap::<_, Vec<_>>::default(), api.gate.policy.now());
        for one in api.gate.policy.definition().assignments.iter().filter(|one| is_wanted(&one.role)) {
            assignments.entry(one.role.as_str()).or_default().push(Assignment::new(one, now));
        }
        let view = |role: &Role| {
            let own = document::read(&document, &api.gate.name, &role.name).unwrap_or_default();
            let as_toml = || toml_edit::DocumentMut::from(role_to_toml(role)).to_string().parse::<toml::Table>().ok();
            let mut fields = Fields::new();
            if !is_defined_in(config, role) {
                fields = as_toml().and_then(|table| serde_json::from_value(json!(table)).ok()).unwrap_or_default();
            }
            fields.extend(own);
            let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, json!(fields).to_string().as_bytes());
            Self {
                name: role.name.value.clone(),
                role: fields,
                holders: holders.remove(role.name.as_str()).unwrap_or_default(),
                assignments: assignments.remove(role.name.as_str()).unwrap_or_default(),
                defined: role.name.place.to_string(),
                locked: role_lock(config, api, role).or_else(|| lock.clone()),
                version: hex(digest.as_ref().get(..8).unwrap_or_default()),
            }
        };
        api.gate.policy.definition().roles.iter().filter(|role| is_wanted(&role.name)).map(view).collect()
    }
}

/// With `expected`, the role must still have that version. Without `saves`, it is a dry run.
pub(crate) fn edit_role(
    path: &Path,
    (api, name): (Option<&str>, &str),
    edit: &Edit,
    expected: Option<&str>,
    saves: bool,
    author: Author,
) -> Result<Edited, Error> {
    if let Some(reason) = why_read_only(path).filter(|_| saves) {
        return Err(Error::Locked(reason));
    }
    let file = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let _lock = saves.then(|| lock_beside(&file)).transpose()?;
    let (bytes, old) = (fs::read(&file).unwrap_or_default(), Config::review_past(path)?);
    let api = pick_api(&old, api).map_err(Error::BadRequest)?;
    let view = RoleView::of(&old, api, name);
    if expected.is_some_and(|expected| expected != view.as_ref().map_or(RoleView::ABSENT, |view| &view.version)) {
        return Err(Error::Outdated);
    }
    let fields = edit.apply(&old, api, name, view.as_ref())?;
    let text = document::write(old.source.text(), &api.gate.name, name, fields.as_ref()).map_err(Error::BadRequest)?;
    let text = styled_like(&bytes, text);
    // First, so that its loads are not in memory beside the next.
    let mut warnings = typos::new_warnings(path, &text);
    let (new, report) = Config::review_draft(path, Files::proposing(path, text.clone())).map_err(|report| {
        why_needed(api, name).filter(|_| matches!(edit, Edit::Remove)).map_or_else(|| report.into(), Error::Locked)
    })?;
    let new_api = pick_api(&new, Some(&api.gate.name)).map_err(Error::BadRequest)?;
    typos::check_new_names(api, new_api, name)?;
    if let Edit::Assign(holders) = edit {
        holders.check_ends(new_api, name)?;
        warnings.extend(holders.warnings(api, new_api, name));
    }
    if report.has_errors() {
        return Err(report.into());
    }
    if let Edit::Unassign(holders) = edit {
        holders.check_held(api, name)?;
        holders.check_gone(new_api, name)?;
    }
    let key_store = keys::key_store(&old).or_else(|error| {
        warnings.push(format!("the effect on the keys of the shared store is left out: {error}"));
        keys::file_key_store(&old)
    })?;
    let differences = LazyCell::new(|| diff((&old, &key_store), (&new, &key_store)));
    if let Author::Console { caller, .. } = author {
        let change = RoleChange { old: api, new: new_api, name, only_assigns: matches!(edit, Edit::Assign(_)) };
        let widens = || differences.iter().any(|difference| difference.change != ChangeKind::Loss);
        change.check(&old, caller, widens).map_err(Error::Escalation)?;
    }

    let after = RoleView::of(&new, new_api, name);
    let [before, now] = [&view, &after].map(|view| view.as_ref().map(|view| &view.role));
    let mut shown = differences.clone();
    if !author.may_read_keys(&old) {
        let keys = foldhash::HashSet::from_iter(shown.extract_if(.., |one| one.kind == "key").map(|one| one.who));
        let hidden =
            format!("this also affects {}, which it takes `{}` to see", count(keys.len(), "key"), Visible::KEYS);
        warnings.extend((!keys.is_empty()).then_some(hidden));
    }
    let edited = Edited {
        changed: before != now,
        warnings,
        lockout: lockout::warning([api, new_api], &key_store, author),
        summary: Summary::of(&shown),
        differences: shown,
        version: after.as_ref().map_or(RoleView::ABSENT, |view| &view.version).into(),
    };
    if !saves || !edited.changed {
        return Ok(edited);
    }
    // A text editor takes no lock.
    let is_unchanged = || fs::read(&file).is_ok_and(|now| now == bytes);
    if !is_unchanged() {
        return Err(Error::Outdated);
    }
    let gains = differences.iter().filter(|difference| difference.change != ChangeKind::Loss).count();
    let extra = json!({
        "api": api.gate.name, "before": before, "after": now, "next_policy": new.version,
        "file": file.to_string_lossy(),
        "gains": gains, "losses": differences.len() - gains,
        "differences": Vec::from_iter(differences.iter().take(MAX_RECORDED)),
    });
    author
        .record(&old, [(edit.event(view.is_some()), "role", name, extra)])
        .map_err(|error| Error::Failed(format!("nothing was changed, because it cannot be recorded: {error}")))?;
    let written = match is_unchanged() {
        true => write_atomically(&file, text.as_bytes()),
        false => Err(std::io::Error::other("it has just changed")),
    };
    written.map(|()| edited).map_err(|error| {
        let _ = author.record(&old, [("role-change-failed", "role", name, json!({ "api": api.gate.name }))]);
        Error::Failed(format!("cannot write `{}`: {error}", path.display()))
    })
}

/// Why the config would not load without this role.
fn why_needed(api: &Api, name: &str) -> Option<String> {
    let definition = api.gate.policy.definition();
    let is_it = |role: &Option<Located<String>>| role.as_ref().is_some_and(|role| role.value == name);
    let children = definition.roles.iter().filter(|role| is_it(&role.parent));
    let children = Vec::from_iter(children.map(|role| format!("`{}`", role.name.value)));
    let cause = match children.as_slice() {
        [] if is_it(&definition.default_role) => "it is the API's `default_role`; change that in the file first".into(),
        [] if is_it(&definition.guest_role) => "it is the API's `guest_role`; change that in the file first".into(),
        [] => return None,
        [child] => format!("{child} inherits from it; give that role another parent first"),
        _ => format!("{} inherit from it; give those roles another parent first", children.join(", ")),
    };
    Some(format!("the role `{name}` cannot be removed, since {cause}"))
}

/// A pack's role that is not protected gives way to one of the same name in the config. An imported one does not.
fn role_lock(config: &Config, api: &Api, role: &Role) -> Option<String> {
    if role.protected {
        Some(format!("the role `{}` is protected, so it cannot be changed or removed", role.name.value))
    } else if is_defined_in(config, role) || !api.has_import {
        None
    } else {
        Some(format!("the role `{}` is imported from {}; change it there", role.name.value, role.name.place))
    }
}

fn is_defined_in(config: &Config, role: &Role) -> bool {
    role.name.place.file() == config.source.name()
}

impl Edit {
    fn event(&self, exists: bool) -> &'static str {
        match self {
            Self::Set(_) | Self::Replace(_) if exists => "role-updated",
            Self::Set(_) | Self::Replace(_) => "role-created",
            Self::Remove => "role-deleted",
            Self::Assign(_) => "role-assigned",
            Self::Unassign(_) => "role-unassigned",
        }
    }

    /// What the role's table in the config is to hold.
    fn apply(&self, config: &Config, api: &Api, name: &str, view: Option<&RoleView>) -> Result<Option<Fields>, Error> {
        let role = api.gate.policy.role(name);
        if role.is_none() && !matches!(self, Self::Set(_) | Self::Replace(_)) {
            let hint = did_you_mean(name, api.gate.policy.definition().roles.iter().map(|role| role.name.as_str()));
            return Err(Error::Missing(format!("unknown role `{name}`{hint}")));
        }
        let is_own = role.is_none_or(|role| is_defined_in(config, role));
        let before = view.map(|view| view.role.clone()).unwrap_or_default();
        let lock = role.and_then(|role| role_lock(config, api, role));
        let mut fields = before.clone();
        match self {
            Self::Remove => {
                let elsewhere = role.filter(|_| !is_own).map(|role| {
                    format!("the role `{name}` is defined in {}, so it cannot be removed here", role.name.place)
                });
                return lock.or(elsewhere).map_or(Ok(None), |reason| Err(Error::Locked(reason)));
            }
            Self::Set(changes) => fields.extend(changes.clone()),
            Self::Replace(all) => fields.clone_from(all),
            Self::Assign(holders) => holders.apply(&mut fields, true)?,
            Self::Unassign(holders) => holders.apply(&mut fields, false)?,
        }
        // The loader never sees a key that is taken out, so a mistyped one is caught here.
        let mut unset = fields.iter().filter(|(_, value)| value.is_null());
        unset.try_for_each(|(key, _)| document::check_key(key)).map_err(Error::BadRequest)?;
        fields.retain(|_, value| !value.is_null());
        let defining = |fields: &Fields| {
            Fields::from_iter(fields.clone().into_iter().filter(|(key, _)| !SUBJECT_KEYS.contains(&key.as_str())))
        };
        if defining(&fields) == defining(&before) && role.is_some() {
            fields.retain(|key, _| is_own || SUBJECT_KEYS.contains(&key.as_str()));
            return Ok(Some(fields).filter(|fields| is_own || !fields.is_empty()));
        }
        if let Some(reason) = lock {
            return Err(Error::Locked(reason));
        }
        if name.is_empty() || untidy("role", name).is_some() {
            return Err(Error::BadRequest(
                "a role's name is not empty, and has no control character or space at its ends".into(),
            ));
        }
        if fields.contains_key("protected") {
            return Err(Error::BadRequest("a role can be protected only in the file itself".into()));
        }
        // With holders alone, the table would assign a pack's role of the same name.
        if defining(&fields).is_empty() {
            fields.insert("grant".into(), json!([]));
        }
        Ok(Some(fields))
    }
}
