//! One API key: what it is, and rotating or revoking it.

use askama::Template;
use foldhash::HashSet;
use http::StatusCode;

use super::keys::{NewKeyPage, after_revocation, day, key_for_form, minute, reject, time_of_day, without_dashes};
use super::page::{self, Layout};
use super::{Fields, PageResult, Problem, see_other, with_status};
use crate::admin::manage::{self, ListedKey, RevocationOutcome, Rotated, Rotation};
use crate::engine::route::encode;
use crate::identity::store::{KeyRecord, Revocation, Revoked};
use crate::proxy::ConsoleRequest;
use crate::source::count;

const MAX_ROWS: usize = 100;

#[derive(Template)]
#[template(path = "key.html")]
struct KeyPage {
    frame: Layout,
    subject: ListedKey,
    /// For a rotation.
    form: Fields,
    /// The first of the keys that it made, directly or not. Those that work come first.
    keys: Vec<ListedKey>,
    made: usize,
    /// How many of those would end with it.
    working: usize,
    /// The visitor has signed in with this key, or with one that it made.
    is_own: bool,
    is_own_maker: bool,
    may_write: bool,
    may_see_people: bool,
    may_audit: bool,
}

pub(super) fn show(request: &ConsoleRequest) -> PageResult {
    page::show(&KeyPage::new(request, Fields::of_query(request).get("id"), Fields::default())?)
}

pub(super) fn rotate(request: &ConsoleRequest) -> PageResult {
    let (mut form, key) = (Fields::of_form(request), key_for_form(request)?);
    let [overlap, expires] = ["overlap", "expires"].map(|name| form.optional(name));
    match rotate_key(request, &key, &Rotation { overlap, expires }) {
        Ok(Rotated { record, passed, warnings, .. }) => {
            page::show(&NewKeyPage { frame: Layout::new(request, "Keys", "New key"), key, record, passed, warnings })
        }
        Err(problem) if !request.may("scopegate:keys:read", None) => Err(problem),
        Err(problem) => {
            let status = reject(&mut form, problem);
            Ok(with_status(status, page::show(&KeyPage::new(request, request.param(0), form)?)?))
        }
    }
}

pub(super) fn revoke(request: &ConsoleRequest) -> PageResult {
    let (key, done) = revoke_key(request, Fields::of_form(request).get("keep_made") == "true")?;
    if done.made.is_empty() && done.warnings.is_empty() {
        return Ok(see_other(&format!("/key?id={}", encode(&key.id))));
    }
    after_revocation(request, done)
}

/// `key` is the value of the new key.
pub(super) fn rotate_key(request: &ConsoleRequest, key: &str, rotation: &Rotation) -> Result<Rotated, Problem> {
    let old = named_key(request)?;
    let rotated = request.as_author(|author| manage::rotate_key(&request.config, &old.id, key, rotation, author));
    request.state.reload_keys_now();
    let mut rotated = rotated.map_err(|Problem(status, text)| Problem(status, without_dashes(text)))?;
    rotated.warnings = rotated.warnings.into_iter().map(without_dashes).collect();
    Ok(rotated)
}

pub(super) fn revoke_key(request: &ConsoleRequest, keep_made: bool) -> Result<(KeyRecord, RevocationOutcome), Problem> {
    let key = named_key(request)?;
    let revoked = request.as_author(|author| manage::revoke_key(&request.config, &key.id, keep_made, author));
    request.state.reload_keys_now();
    let (.., mut done) = revoked?;
    done.warnings.extend(manage::left_by_rotations(&request.config, &key.id));
    Ok((key, done))
}

/// The key whose id is in the path. Its value will not do, since paths are recorded.
fn named_key(request: &ConsoleRequest) -> Result<KeyRecord, Problem> {
    if let Some(key) = manage::find_key(&request.config, request.param(0)).filter(|key| key.id == request.param(0)) {
        return Ok(key);
    }
    // An unreadable store is the better explanation, if there is one.
    manage::key_store(&request.config)?;
    Err(Problem::not_found("key"))
}

impl KeyPage {
    fn new(request: &ConsoleRequest, id: &str, form: Fields) -> Result<Self, Problem> {
        let (key_store, activity) = (manage::key_store(&request.config)?, manage::activity(&request.config)?);
        let made = key_store.made_by(&Revocation::new(Revoked::Key, id)).into_iter();
        let made = HashSet::from_iter(made.map(|key| key.id.clone()).filter(|other| other != id));
        let related = ListedKey::all(key_store).filter(|key| key.record.id == id || made.contains(&key.record.id));
        let (mut subject, mut keys): (Vec<_>, Vec<_>) =
            related.map(|key| key.with_use(&activity)).rev().partition(|key| key.record.id == id);
        let subject = subject.pop().ok_or_else(|| Problem(StatusCode::NOT_FOUND, "no key has this id".into()))?;
        let working = keys.iter().filter(|key| key.is_live()).count();
        keys.sort_by_key(|key| !key.is_live());
        keys.truncate(MAX_ROWS);
        let own = request.caller.as_ref().and_then(|caller| caller.credential_id.as_deref());
        let [may_write, may_see_people, may_audit] = ["keys:write", "policy:read", "audit:read"]
            .map(|permission| request.may(&format!("scopegate:{permission}"), None));
        Ok(Self {
            frame: Layout::new(request, "Keys", format!("Key {id}")),
            subject,
            form,
            keys,
            made: made.len(),
            working,
            is_own: own == Some(id),
            is_own_maker: own.is_some_and(|own| made.contains(own)),
            may_write,
            may_see_people,
            may_audit,
        })
    }

    fn may_rotate(&self) -> bool {
        self.may_write && !self.subject.is_revoked() && self.subject.replaced_by.is_none()
    }

    /// A key that has ended may have left keys that work.
    fn may_revoke(&self) -> bool {
        self.may_write && (self.subject.record.revoked.is_none() || self.working > 0)
    }

    fn working_keys(&self) -> String {
        count(self.working, "working key")
    }
}
