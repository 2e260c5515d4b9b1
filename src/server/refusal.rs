//! Every way in which a request can end at the gateway, with its status and its two texts.

use std::fmt;

use http::StatusCode;

use crate::gate::Denial;
use crate::identity::AuthError;
use crate::inspect::Stop;
use crate::route::PathError;
use crate::upstream::UpstreamError;

#[derive(Debug)]
pub(super) enum Refusal<'a> {
    Malformed(&'static str),
    BadPath(PathError),
    UrlTooLong,
    NoApi,
    Credential(AuthError),
    Denied(Denial<'a>),
    /// Denied, and the caller has no credential, so one might help.
    Unauthenticated(Denial<'a>),
    CannotAudit,
    /// Inspection found the request or its reply wanting, or the upstream failed.
    Stopped(Stop),
}

impl Refusal<'_> {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Malformed(_) | Self::BadPath(_) => StatusCode::BAD_REQUEST,
            Self::UrlTooLong => StatusCode::URI_TOO_LONG,
            Self::NoApi | Self::Denied(_) => StatusCode::FORBIDDEN,
            Self::Credential(AuthError::Invalid(_) | AuthError::Rejected(..)) | Self::Unauthenticated(_) => {
                StatusCode::UNAUTHORIZED
            }
            Self::Credential(AuthError::Unavailable(_)) | Self::CannotAudit => StatusCode::SERVICE_UNAVAILABLE,
            Self::Stopped(Stop::Forbidden(_) | Stop::Offline) => StatusCode::FORBIDDEN,
            Self::Stopped(Stop::BadRequest(_)) => StatusCode::BAD_REQUEST,
            Self::Stopped(Stop::Hidden | Stop::Missing) => StatusCode::NOT_FOUND,
            Self::Stopped(Stop::TooLarge(_)) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Stopped(Stop::Unsupported(_)) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::Stopped(Stop::Upstream(UpstreamError::Timeout)) => StatusCode::GATEWAY_TIMEOUT,
            // The upstream's 401 is about the gateway's credential, and would log a web UI's user out.
            Self::Stopped(Stop::Upstream(UpstreamError::Refused(status))) if *status != StatusCode::UNAUTHORIZED => {
                *status
            }
            Self::Stopped(Stop::Upstream(_)) => StatusCode::BAD_GATEWAY,
        }
    }

    /// The `WWW-Authenticate` that goes with a 401.
    pub(super) fn challenge(&self) -> Option<&'static str> {
        match self {
            Self::Credential(AuthError::Invalid(_) | AuthError::Rejected(..)) => {
                Some(r#"Bearer realm="scopegate", error="invalid_token""#)
            }
            Self::Unauthenticated(_) => Some(r#"Bearer realm="scopegate""#),
            _ => None,
        }
    }

    pub(super) fn event(&self) -> &'static str {
        match self {
            Self::Credential(_) | Self::Unauthenticated(_) => "authentication-failed",
            Self::CannotAudit | Self::Stopped(Stop::Upstream(_) | Stop::Missing) => "request-failed",
            Self::Malformed(_)
            | Self::BadPath(_)
            | Self::UrlTooLong
            | Self::NoApi
            | Self::Denied(_)
            | Self::Stopped(_) => "access-denied",
        }
    }

    /// What the caller is told, which is nothing about the policy or the network behind the gateway.
    pub(super) fn for_caller(&self) -> String {
        match self {
            Self::NoApi => Denial::Unmapped.for_caller(),
            Self::Denied(denial) => denial.for_caller(),
            Self::Unauthenticated(_) => Denial::Anonymous.for_caller(),
            Self::Credential(AuthError::Rejected(why, _)) => (*why).into(),
            Self::Credential(AuthError::Unavailable(_)) => "the credential cannot be checked at present".into(),
            Self::Stopped(Stop::Hidden | Stop::Missing) => "not found".into(),
            Self::Stopped(Stop::Upstream(UpstreamError::Timeout)) => "the upstream did not answer in time".into(),
            Self::Stopped(Stop::Upstream(UpstreamError::Refused(status))) => format!("the upstream answered {status}"),
            Self::Stopped(Stop::Upstream(UpstreamError::Unusable(_))) => {
                "the upstream's answer cannot be checked, so none of it is shown".into()
            }
            Self::Stopped(Stop::Upstream(_)) => "the upstream gave no whole answer".into(),
            Self::Stopped(stop) => stop.to_string(),
            Self::Malformed(_) | Self::BadPath(_) | Self::UrlTooLong | Self::Credential(_) | Self::CannotAudit => {
                self.to_string()
            }
        }
    }
}

impl From<Stop> for Refusal<'_> {
    fn from(stop: Stop) -> Self {
        Self::Stopped(stop)
    }
}

/// The reason for the operator.
impl fmt::Display for Refusal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed(fault) => f.write_str(fault),
            Self::BadPath(error) => error.fmt(f),
            Self::UrlTooLong => f.write_str("the URL is longer than 32 KiB"),
            Self::NoApi => f.write_str("no API has this host and path"),
            Self::Credential(error) => error.fmt(f),
            Self::Denied(denial) | Self::Unauthenticated(denial) => denial.fmt(f),
            Self::CannotAudit => f.write_str("the request cannot be recorded at present"),
            Self::Stopped(Stop::Upstream(error)) => write!(f, "the upstream failed: {error}"),
            Self::Stopped(stop) => stop.fmt(f),
        }
    }
}
