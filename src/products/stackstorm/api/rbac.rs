//! `/v1/rbac`, answered from the policy that the gateway enforces, in StackStorm's shapes.

use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use http::StatusCode;
use indexmap::{IndexMap, IndexSet};
use serde_json::{Map, Value, json};

use super::super::catalogue::{KINDS, Kind};
use super::inspection::{Inspection, Query, own_name, subject};
use crate::enforce::{InspectError, PostDecision, ResponsePlan, Result, UpstreamRequest};
use crate::engine::filter::Text;
use crate::engine::gate::Permit;
use crate::engine::policy::{Assignment, Role, Subject};
use crate::source::hex;

pub(super) async fn permission_types(PostDecision { permit, .. }: PostDecision<'_>) -> Result<ResponsePlan> {
    let known = &permit.principal().policy().definition().permissions;
    let types = |kind: Kind| -> Map<_, _> {
        let names = kind.grantable().filter(|name| known.iter().any(|known| known == name));
        names.map(|name| (name.into(), describe(name).into())).collect()
    };
    let answer = match subject(permit.request()) {
        Some(name) => types(Kind::named(name).ok_or(InspectError::Missing)?),
        None => KINDS.iter().map(|kind| (kind.name.into(), types(*kind).into())).collect(),
    };
    Ok(ResponsePlan::answer_json(StatusCode::OK, &answer.into()))
}

pub(super) async fn roles(PostDecision { permit, outgoing, .. }: PostDecision<'_>) -> Result<ResponsePlan> {
    let mut roles: Vec<_> = permit.principal().policy().definition().roles.iter().collect();
    roles.sort_by_key(|role| role.name.as_str());
    answer(permit, outgoing, roles.into_iter().map(role), &["id", "name"], ("system", "system"))
}

/// Users may read their own assignments.
pub(super) async fn find_assignments(inspection: &mut Inspection<'_>) -> Result<()> {
    let all = &inspection.principal.policy().definition().assignments;
    let user = match subject(inspection.request) {
        Some(id) => all.iter().find(|assignment| assignment_id(assignment) == id).and_then(user_of),
        None => inspection.query.get("user"),
    };
    if user.is_none() || user != own_name(inspection.principal) {
        inspection.require_admin();
    }
    Ok(())
}

pub(super) async fn assignments(PostDecision { permit, outgoing, .. }: PostDecision<'_>) -> Result<ResponsePlan> {
    let (all, now) = (&permit.principal().policy().definition().assignments, permit.principal().time());
    let rows = all.iter().filter(|one| !one.has_ended(now)).map(assignment);
    answer(permit, outgoing, rows, &["id", "user", "role", "source"], ("remote", "is_remote"))
}

/// The row that the path names, or those that the query asks for by these texts and by this flag.
fn answer(
    permit: &Permit,
    outgoing: &UpstreamRequest,
    mut rows: impl Iterator<Item = Value>,
    texts: &[&str],
    (parameter, field): (&str, &str),
) -> Result<ResponsePlan> {
    let (query, has) = (Query::of(outgoing), |row: &Value, field: &str, value: Value| row.get(field) == Some(&value));
    let body = match subject(permit.request()) {
        Some(name) => rows
            .find(|row| has(row, "id", name.into()) || has(row, "name", name.into()))
            .ok_or(InspectError::Missing)?,
        None => {
            let is_asked = |row: &Value| {
                texts.iter().all(|name| query.get(name).is_none_or(|text| has(row, name, text.into())))
                    && query.flag(parameter).is_none_or(|flag| has(row, field, flag.into()))
            };
            query.page(rows.filter(is_asked).collect())?.into()
        }
    };
    Ok(ResponsePlan::answer_json(StatusCode::OK, &body))
}

/// StackStorm has no word for a grant on every resource, an exception, a parent or a refusal. They are `*` and
/// further fields, so that no role looks other than it is.
fn role(role: &Role) -> Value {
    let spell = |text: &Text| text.as_literal().map_or_else(|| text.to_string(), String::from);
    let mut by_uid = IndexMap::<(Option<String>, Vec<String>), IndexSet<&str>>::new();
    for grant in &role.grants {
        let (uids, except): (Vec<_>, Vec<_>) = match grant.within.as_deref() {
            None => (vec![Some("*".into())], Vec::new()),
            Some(within) => (
                within.on.iter().map(spell).map(Some).chain(within.global.then_some(None)).collect(),
                within.except.iter().map(spell).collect(),
            ),
        };
        for uid in uids {
            by_uid.entry((uid, except.clone())).or_default().insert(grant.permission.as_str());
        }
    }
    let grant = |((uid, except), types): (&(Option<String>, Vec<String>), &IndexSet<&str>)| {
        json!({
            "id": id(&json!([role.name.value, uid, except])),
            "resource_uid": uid,
            "resource_type": uid.as_deref().and_then(|uid| Some(uid.split_once(':')?.0)),
            "permission_types": types,
            "except": except,
        })
    };
    let grants: Vec<_> = by_uid.iter().map(grant).collect();
    let ids: Vec<_> = grants.iter().filter_map(|grant| grant.get("id")).collect();
    json!({
        "id": id(&json!([role.name.value])),
        "name": role.name.value,
        "description": role.description.as_deref().unwrap_or_default(),
        "system": role.protected,
        "permission_grants": ids,
        "permission_grant_ids": ids,
        "permission_grant_objects": grants,
        "parent": role.parent.as_deref(),
        "refuse": role.refusals.iter().map(|name| name.as_str()).collect::<Vec<_>>(),
    })
}

/// The gateway keeps no list of a group's members, so what is not given to a user by name is one remote row.
fn assignment(assignment: &Assignment) -> Value {
    let file = Path::new(assignment.place.file()).file_name().unwrap_or_default();
    json!({
        "id": assignment_id(assignment),
        "user": user_of(assignment),
        "role": assignment.role,
        "description": assignment.whom(),
        "is_remote": user_of(assignment).is_none(),
        "source": file.to_string_lossy(),
    })
}

fn user_of(assignment: &Assignment) -> Option<&str> {
    match (&assignment.subject, &assignment.from) {
        (Subject::User(name), None) => Some(name),
        _ => None,
    }
}

fn assignment_id(assignment: &Assignment) -> String {
    id(&json!([assignment.role, assignment.subject.to_string(), assignment.from]))
}

/// Looks like one of StackStorm's, and outlasts a reload.
fn id(parts: &Value) -> String {
    hex(digest(&SHA256, parts.to_string().as_bytes()).as_ref().get(..12).unwrap_or_default())
}

fn describe(permission: &str) -> String {
    let Some((kind, operation)) = Kind::of(permission) else { return String::new() };
    let kind = kind.name.replace('_', " ");
    match operation {
        "all" => format!("Allows every operation on a resource of the type `{kind}`."),
        _ => format!("Allows `{operation}` for the type `{kind}`."),
    }
}
