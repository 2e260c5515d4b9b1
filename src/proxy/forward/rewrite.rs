//! Reads a reply whole and rewrites it. A long one would hold up every other request of its worker, so it gets a thread.

use bytes::Bytes;
use http::Response;

use crate::enforce::{self, InspectError, Result, Rewrite};
use crate::proxy::audited::Audited;
use crate::proxy::routing::route;
use crate::upstream::{Reply, Upstream};

/// It takes about a millisecond.
const SHORT_REPLY_BYTES: usize = 256 << 10;

pub(super) async fn read_and_rewrite(
    audited: &Audited<'_>,
    upstream: &Upstream,
    response: Response<Reply>,
    rewrites: Vec<Rewrite>,
) -> Result<Response<Bytes>> {
    let copies = if rewrites.iter().all(|rewrite| rewrite.is_in_place) { 1 } else { 2 };
    let quota = audited.enforced().outgoing().quota;
    let (head, body) = enforce::read_whole(response, upstream, quota, copies).await?.into_parts();
    let (body, reservation) = body.into_parts();
    let (is_short, response) = (body.len() <= SHORT_REPLY_BYTES, Response::from_parts(head, body));
    let count = |response: Response<Bytes>| response.map(|body| reservation.until_dropped(body));
    if is_short {
        return enforce::rewrite(response, rewrites, audited.permit()).map(count);
    }

    let (context, detached) = (audited.context(), audited.enforced().detach());
    let (snapshot, info, caller) = (context.snapshot.clone(), context.info.clone(), context.caller().cloned());
    let time = audited.permit().principal().time();
    let lost = || InspectError::unknown_shape("filtering it has failed");
    let work = move || {
        let (api, request) = route(&snapshot, &info).map_err(|_| lost())?;
        let principal = api.gate.policy.principal_at(caller.as_ref(), time);
        let permit = detached.permit(&request, &principal).ok_or_else(lost)?;
        enforce::rewrite(response, rewrites, &permit).map(count)
    };
    tokio::task::spawn_blocking(work).await.map_err(|_| lost())?
}
