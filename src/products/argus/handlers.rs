//! What each kind of route asks, and on which objects.
//!
//! Argus sees one shared account, so whatever a reply may show must be within the caller's reach, or be taken out.

use http::StatusCode;

use super::request::{Request, is_view, permissions, version_of};
use super::sight::Sight;
use super::version::Version;
use super::{PAGE, TOP, html, notifications, replies};
use crate::gate::{Findings, Permit, Routed};
use crate::inspect::{Asker, Draft, Handler, Plan, Step, Stop};
use crate::policy::Standing;
use crate::route::Finds;
use crate::upstream::UpstreamError;

type Find = for<'a> fn(&'a Routed<'a>, &'a Standing<'a>, &'a mut Draft, &'a Asker) -> Step<'a, Findings>;

pub(super) const ALL: &[Handler] = &[
    handler("argus-object", object),
    handler("argus-subtree", subtree),
    Handler { prepare: filter_html, ..handler("argus-page", subtree) },
    handler("argus-everything", everything),
    handler("argus-top", top),
    handler("argus-notification", notifications::one),
    handler("argus-acknowledge", notifications::acknowledge),
];

const fn handler(name: &'static str, find: Find) -> Handler {
    Handler { find, prepare: filter_json, ..Handler::finding(name, Finds::Resource) }
}

/// The route's permissions, on the object that the request names.
fn object<'a>(routed: &'a Routed, standing: &'a Standing, draft: &'a mut Draft, _: &'a Asker) -> Step<'a, Findings> {
    Box::pin(named(routed, standing, draft, false))
}

/// The same, and on everything below it.
fn subtree<'a>(routed: &'a Routed, standing: &'a Standing, draft: &'a mut Draft, _: &'a Asker) -> Step<'a, Findings> {
    Box::pin(named(routed, standing, draft, true))
}

async fn named(routed: &Routed<'_>, standing: &Standing<'_>, draft: &mut Draft, below: bool) -> Result<Findings, Stop> {
    let request = Request::read(routed, draft).await?;
    let name = request.object()?;
    request.send_object(&name, draft)?;
    let object = if is_view(&name) { TOP } else { &name };
    let mut findings = Findings::on(object);
    for permission in permissions(routed).filter(|_| below || is_view(&name)) {
        Sight::new(standing, permission).require_whole(object, &mut findings);
    }
    Ok(findings)
}

/// The route's permissions, on Top.
fn top<'a>(routed: &'a Routed, _: &'a Standing, draft: &'a mut Draft, _: &'a Asker) -> Step<'a, Findings> {
    Box::pin(async move {
        Request::read(routed, draft).await?.send(Vec::new(), draft)?;
        Ok(Findings::on(TOP))
    })
}

/// The same, for a reply that speaks of any object and cannot be filtered.
fn everything<'a>(
    routed: &'a Routed,
    standing: &'a Standing,
    draft: &'a mut Draft,
    asker: &'a Asker,
) -> Step<'a, Findings> {
    Box::pin(async move {
        let mut findings = top(routed, standing, draft, asker).await?;
        Sight::new(standing, PAGE).require_whole(TOP, &mut findings);
        Ok(findings)
    })
}

fn filter_json<'a>(permit: &'a Permit, _: &'a mut Draft, _: &'a Asker) -> Step<'a, Plan> {
    let is_json = version_of(permit.request()) == Version::V5;
    Box::pin(async move { Ok(if is_json { filtering(permit, replies::filter) } else { Plan::default() }) })
}

fn filter_html<'a>(permit: &'a Permit, _: &'a mut Draft, _: &'a Asker) -> Step<'a, Plan> {
    Box::pin(async move { Ok(filtering(permit, html::filter)) })
}

/// A caller who may see every object gets the reply as it is.
fn filtering(permit: &Permit, filter: fn(&Sight, &[u8]) -> Result<Vec<u8>, Stop>) -> Plan {
    if Sight::new(permit.standing(), PAGE).has_everything() {
        return Plan::default();
    }
    Plan::rewrite(move |permit, status, body| match status {
        StatusCode::OK => Ok((status, filter(&Sight::new(permit.standing(), PAGE), &body)?.into())),
        _ if status.is_client_error() || status.is_server_error() => Err(UpstreamError::Refused(status).into()),
        _ => Err(Stop::unknown_shape(format_args!("its status is {status}"))),
    })
}
