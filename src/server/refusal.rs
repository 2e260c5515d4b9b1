//! Every way in which a request can end at the gateway, with its status and its two texts.

use std::fmt;

use http::StatusCode;

use crate::gate::Denial;
use crate::identity::AuthError;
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
    Upstream(UpstreamError),
}

impl Refusal<'_> {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Malformed(_) | Self::BadPath(_) => StatusCode::BAD_REQUEST,
            Self::UrlTooLong => StatusCode::URI_TOO_LONG,
            Self::NoApi | Self::Denied(_) => StatusCode::FORBIDDEN,
            Self::Credential(AuthError::Invalid(_)) | Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::Credential(AuthError::Unavailable(_)) | Self::CannotAudit => StatusCode::SERVICE_UNAVAILABLE,
            Self::Upstream(UpstreamError::Timeout) => StatusCode::GATEWAY_TIMEOUT,
            Self::Upstream(_) => StatusCode::BAD_GATEWAY,
        }
    }

    /// The `WWW-Authenticate` that goes with a 401.
    pub(super) fn challenge(&self) -> Option<&'static str> {
        match self {
            Self::Credential(AuthError::Invalid(_)) => Some(r#"Bearer realm="scopegate", error="invalid_token""#),
            Self::Unauthenticated(_) => Some(r#"Bearer realm="scopegate""#),
            _ => None,
        }
    }

    pub(super) fn event(&self) -> &'static str {
        match self {
            Self::Credential(_) | Self::Unauthenticated(_) => "authentication-failed",
            Self::CannotAudit | Self::Upstream(_) => "request-failed",
            Self::Malformed(_) | Self::BadPath(_) | Self::UrlTooLong | Self::NoApi | Self::Denied(_) => "access-denied",
        }
    }

    /// What the caller is told, which is nothing about the policy or the network behind the gateway.
    pub(super) fn for_caller(&self) -> String {
        match self {
            Self::NoApi => Denial::Unmapped.for_caller(),
            Self::Denied(denial) => denial.for_caller(),
            Self::Unauthenticated(_) => Denial::Anonymous.for_caller(),
            Self::Credential(AuthError::Unavailable(_)) => "the credential cannot be checked at present".into(),
            Self::Upstream(UpstreamError::Timeout) => "the upstream did not answer in time".into(),
            Self::Upstream(_) => "the upstream gave no answer".into(),
            Self::Malformed(_) | Self::BadPath(_) | Self::UrlTooLong | Self::Credential(_) | Self::CannotAudit => {
                self.to_string()
            }
        }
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
            Self::Upstream(error) => write!(f, "the upstream failed: {error}"),
        }
    }
}
