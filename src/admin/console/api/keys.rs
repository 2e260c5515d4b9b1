//! API keys in the management API.

use http::StatusCode;
use http::header::LINK;
use serde_json::json;

use super::{MAX_PAGE, answer, body, only_flag, page_size};
use crate::admin::console::{Fields, PageResult, Problem, keys, with_status};
use crate::admin::manage::{self, ListedKey};
use crate::engine::route::encode;
use crate::identity::store::KeyRecord;
use crate::proxy::ConsoleRequest;

/// Keys are only ever added at the end, so a page can start after the last key of the one before.
pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let (query, mut keys) = (Fields::of_query(request), ListedKey::all(manage::key_store(&request.config)?));
    let limit = page_size(&query, &["limit", "after"], MAX_PAGE)?;
    if let Some(id) = query.optional("after") {
        keys.find(|key| key.record.id == id).ok_or_else(|| Problem::wrong("`after` is the id of no key"))?;
    }
    let page = Vec::from_iter(keys.by_ref().take(limit));
    let mut response = answer(&Vec::from_iter(page.iter().map(ListedKey::to_json)))?;
    let next = page.last().filter(|_| keys.len() > 0).map(|last| encode(&last.record.id));
    let link = next.map(|id| format!("</api/v1/keys?limit={limit}&after={id}>; rel=\"next\""));
    response.headers_mut().extend(link.and_then(|link| Some((LINK, link.try_into().ok()?))));
    Ok(response)
}

pub(super) fn create(request: &ConsoleRequest) -> PageResult {
    let (key, record, warnings) = keys::make(request, body(request)?)?;
    let KeyRecord { id, user, expires, .. } = record;
    let made = json!({ "key": key, "id": id, "user": user, "expires": expires, "warnings": warnings });
    answer(&made).map(|response| with_status(StatusCode::CREATED, response))
}

pub(super) fn revoke(request: &ConsoleRequest) -> PageResult {
    let (key, withdrawal) = keys::revoke_key(request, only_flag(request, "keep_made")?)?;
    let (made, warnings) = (withdrawal.made_as_json(), withdrawal.warnings);
    answer(&json!({ "id": key.id, "user": key.user, "revoked": true, "also_revoked": made, "warnings": warnings }))
}
