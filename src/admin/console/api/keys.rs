//! API keys in the management API.

use http::header::LINK;
use http::{HeaderValue, StatusCode};
use serde_json::json;

use super::{MAX_PAGE, answer, body, only_flag, page_size};
use crate::admin::console::{Fields, PageResult, Problem, key, keys, with_status};
use crate::admin::manage::{self, KeySearch, ListedKey, Rotation};
use crate::engine::route::encode;
use crate::identity::store::KeyRecord;
use crate::proxy::ConsoleRequest;

const PARAMETERS: [&str; 5] = ["user", "unused", "q", "limit", "after"];

/// Keys are only ever added at the end, so a page can start after the last key of the one before.
pub(super) fn list(request: &ConsoleRequest) -> PageResult {
    let query = Fields::of_query(request);
    let limit = page_size(&query, &PARAMETERS, MAX_PAGE)?;
    // A script whose variable is unset must not be told that every key is unused, or is the leaver's.
    if let Some(name) = ["user", "unused"].into_iter().find(|name| query.has(name) && query.get(name).is_empty()) {
        return Err(Problem::wrong(format!("`{name}` cannot be empty")));
    }
    let [user, unused, text, _, after] = PARAMETERS.map(|name| query.optional(name));
    let period = unused.as_deref().map(crate::config::duration).transpose();
    let period = period.map_err(|cause| Problem::wrong(format!("`unused`: {cause}")))?;
    let search = KeySearch::new(user.as_deref(), text.as_deref(), period);
    let (mut keys, warnings) = search.run(&request.config, after.as_deref())?;

    let page = Vec::from_iter(keys.by_ref().take(limit));
    let mut response = answer(&Vec::from_iter(page.iter().map(ListedKey::to_json)))?;
    let filters = PARAMETERS.iter().zip([user, unused, text]);
    let filters = String::from_iter(filters.filter_map(|(name, value)| Some(format!("{name}={}&", encode(&value?)))));
    let next = page.last().filter(|_| keys.next().is_some()).map(|last| encode(&last.record.id));
    let link = next.map(|id| format!("</api/v1/keys?{filters}limit={limit}&after={id}>; rel=\"next\""));
    response.headers_mut().extend(link.and_then(|link| Some((LINK, link.try_into().ok()?))));
    for warning in warnings.into_iter().filter_map(|warning| HeaderValue::try_from(warning).ok()) {
        response.headers_mut().append("scopegate-warning", warning);
    }
    Ok(response)
}

pub(super) fn create(request: &ConsoleRequest) -> PageResult {
    let key = manage::random_key()?;
    let (KeyRecord { id, user, expires, .. }, warnings) = keys::make(request, &key, body(request)?)?;
    let made = json!({ "key": key, "id": id, "user": user, "expires": expires, "warnings": warnings });
    answer(&made).map(|response| with_status(StatusCode::CREATED, response))
}

pub(super) fn rotate(request: &ConsoleRequest) -> PageResult {
    // An overlap in the query would be passed over, and the old key would end at once.
    if !Fields::of_query(request).values.is_empty() {
        return Err(Problem::wrong("`overlap` and `expires` go into the body, and there is no parameter"));
    }
    let rotation = if request.body.is_empty() { Rotation::default() } else { body(request)? };
    let key = manage::random_key()?;
    let rotated = key::rotate_key(request, &key, &rotation)?;
    answer(&rotated.to_json(&key)).map(|response| with_status(StatusCode::CREATED, response))
}

pub(super) fn revoke(request: &ConsoleRequest) -> PageResult {
    let (key, withdrawal) = key::revoke_key(request, only_flag(request, "keep_made")?)?;
    let (made, warnings) = (withdrawal.made_as_json(), withdrawal.warnings);
    answer(&json!({ "id": key.id, "user": key.user, "revoked": true, "also_revoked": made, "warnings": warnings }))
}
