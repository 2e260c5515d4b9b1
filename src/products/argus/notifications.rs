//! A request names a notification by number, and only Argus knows whose it is.

use http::{Method, StatusCode};

use super::request::{Notifications, Request, permissions};
use super::sight::Sight;
use super::version::Version;
use super::{TOP, html};
use crate::gate::{Findings, Routed};
use crate::inspect::{Asker, Draft, Step, Stop, json};
use crate::policy::Standing;

/// The route's permissions, on the object of one notification.
pub(super) fn one<'a>(
    routed: &'a Routed,
    standing: &'a Standing,
    draft: &'a mut Draft,
    asker: &'a Asker,
) -> Step<'a, Findings> {
    Box::pin(async move {
        let request = Request::read(routed, draft).await?;
        let which = request.notifications()?;
        let number = match &which {
            Notifications::Numbered(numbers) if let [only] = numbers.as_slice() => *only,
            _ => return Err(Stop::BadRequest("the request must name exactly one notification".into())),
        };
        request.send_notifications(&which, draft)?;
        let sights: Vec<_> = permissions(routed).map(|permission| Sight::new(standing, permission)).collect();
        let mut findings = Findings::default();
        require(object_of(number, request.version, asker).await?, &sights, &mut findings);
        Ok(findings)
    })
}

/// 3.7 acknowledges several notifications in one request, or all of them.
pub(super) fn acknowledge<'a>(
    routed: &'a Routed,
    standing: &'a Standing,
    draft: &'a mut Draft,
    asker: &'a Asker,
) -> Step<'a, Findings> {
    Box::pin(async move {
        let request = Request::read(routed, draft).await?;
        let which = request.notifications()?;
        request.send_notifications(&which, draft)?;
        let mut findings = Findings::default();
        match which {
            Notifications::All => require(None, &[Sight::new(standing, "ntfyackall")], &mut findings),
            Notifications::Numbered(numbers) => {
                let sights = [Sight::new(standing, "ntfyack")];
                for number in numbers {
                    require(object_of(number, request.version, asker).await?, &sights, &mut findings);
                }
            }
        }
        Ok(findings)
    })
}

/// An object that is not known, or not within reach, takes the permissions on every object. So a notification that
/// is hidden and one that does not exist get the same answer.
fn require(object: Option<String>, sights: &[Sight], findings: &mut Findings) {
    let object = object.filter(|object| sights.iter().all(|sight| sight.has(object)));
    for sight in sights {
        match &object {
            Some(object) => sight.require(object, findings),
            None => sight.require_whole(TOP, findings),
        }
    }
    findings.resource.get_or_insert_with(|| object.unwrap_or_else(|| TOP.into()));
}

async fn object_of(number: u32, version: Version, asker: &Asker) -> Result<Option<String>, Stop> {
    let path = if version == Version::V3 { "/ntfydetail" } else { "/api/notify" };
    let target = format!("{path}?idno={number}");
    let mut answer = asker.call(Method::GET, &target, None).await?;
    // The login may have run out, and the second try then has a new one.
    if [StatusCode::FOUND, StatusCode::FORBIDDEN].contains(&answer.0) {
        answer = asker.call(Method::GET, &target, None).await?;
    }
    match (answer, version) {
        ((StatusCode::OK, page), Version::V3) => Ok(html::object_of_notification(&page)),
        ((StatusCode::OK, body), Version::V5) => {
            let detail = json::strict(&body).ok();
            let name = detail.as_ref().and_then(|detail| json::at(detail, ["N", "Unique"])?.as_str());
            name.map(|name| Some(name.into())).ok_or_else(|| Stop::unknown_shape("a notification names no object"))
        }
        ((StatusCode::NOT_FOUND, _), Version::V5) => Ok(None),
        ((status, _), _) => Err(Stop::failed_look_up(status)),
    }
}
