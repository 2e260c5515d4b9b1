//! Every cause for which the gateway refuses a request. Its status and its audit event are given here, and its
//! texts too, except those of a [`Denial`] and an [`InspectError`], which it wraps.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use http::StatusCode;

use super::InspectError;
use crate::engine::caller::Caller;
use crate::engine::gate::Denial;
use crate::engine::policy::Rate;
use crate::engine::route::PathError;
use crate::identity::AuthError;
use crate::upstream::{NoRoom, UpstreamError, method_parameter};

#[derive(Debug)]
pub(crate) enum Refusal<'a> {
    BadHead(BadHead),
    NoApi,
    Credential(AuthError),
    Denied(Denial<'a>),
    /// Denied, and the caller has no credential, so one might help.
    Unauthenticated(Denial<'a>),
    /// With the time to wait.
    TooMany(Duration, Rate),
    TooManyFailures(Duration, AuthError),
    /// The caller has this many requests open already.
    TooManyInFlight(u32),
    /// Only the proxy could enforce the caller's filter, and the request goes past it.
    FilterNeedsProxy,
    /// Only the proxy could read or change the route's requests and replies.
    RouteNeedsProxy,
    /// An open stream would now be filtered or rewritten otherwise than when it was opened.
    AccessChanged,
    CannotAudit,
    /// Inspection refused the request or its reply, or the upstream failed.
    Inspection(InspectError),
}

/// A request that is refused whoever sends it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BadHead {
    #[error(transparent)]
    Path(#[from] PathError),
    #[error("the URL is longer than 32 KiB")]
    UrlTooLong,
    #[error("the head of the request is longer than 64 KiB")]
    TooLong,
    #[error("the method is not in upper case")]
    LowerCaseMethod,
    #[error("the header that names the method is malformed, or given twice")]
    MethodOverride,
    #[error("the host is malformed, or given twice")]
    Host,
    #[error("the only transfer coding is `chunked`")]
    TransferCoding,
    #[error("a cookie or certificate alone allows no change that comes from another site")]
    CrossSite,
    /// The rest arise where something else forwards the request as it came.
    #[error("the path is not in its canonical spelling, and would be forwarded as it is")]
    NotCanonical,
    #[error("the path has a final slash, which would be forwarded")]
    FinalSlash,
    #[error(
        "the ingress would forward the credential in the query; send it in a header, unless the API has \
         `forward_credential = true`"
    )]
    CredentialInQuery,
    #[error("the header `{0:.100}` could mislead the upstream, and the ingress would forward it")]
    MisleadingHeader(String),
    #[error("{0}")]
    UnreadableCheck(&'static str),
}

/// A request whose parameters or body cannot be checked.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("the body did not arrive whole")]
    IncompleteBody,
    #[error("the body cannot be checked: {0}")]
    Json(String),
    #[error("the form is not UTF-8")]
    FormEncoding,
    #[error("the body does not have the shape that this route checks")]
    Shape,
    #[error("the body must be a JSON object")]
    NotAnObject,
    #[error("each label must be a string")]
    Label,
    #[error("the body spells `{0}` in another case")]
    FieldCase(String),
    #[error("the body has a key that starts with `{0}.`; write it as nested objects")]
    DottedField(String),
    #[error("the request lacks the field `{0}`")]
    MissingField(String),
    #[error("the field `{0}` is not a name")]
    NotAName(String),
    #[error("`{0}` must be one value, and not a list")]
    UnexpectedList(String),
    #[error("`{0}` belongs in the body, and not in the query")]
    FieldInQuery(String),
    #[error("the request lacks the parameter `{0}`")]
    MissingParameter(String),
    #[error("the parameter `{0}` is given twice")]
    RepeatedParameter(String),
    #[error("the parameter `{0}` is also given in another spelling or place")]
    ParameterSpelling(String),
    #[error("{}", method_parameter::REFUSAL)]
    MethodParameter,
    #[error("the name of the object is empty or malformed")]
    ObjectName,
    #[error("the request must name exactly one object")]
    NotOneObject,
    #[error("the request names too many objects, or one ambiguously")]
    AmbiguousObjects,
    #[error("{0}")]
    Other(String),
}

/// A request that goes beyond the caller's access in a way that only inspection finds.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Violation {
    #[error("access ended while the body was arriving")]
    AccessEnded,
    #[error("the request is about an object outside your access{0}")]
    OutsideFilter(FailedColumns),
    #[error("the body's `{0}` leads to no object within your access")]
    Link(String),
    #[error("your access is limited to some objects, so `{0}` cannot be used here")]
    Parameter(String),
    /// The route names product code that does not fit it.
    #[error("this route cannot be served")]
    UnfitRoute,
    #[error("{0}")]
    Other(String),
}

/// The columns by which a filter does not admit an object, and never their values. It prints as the end of a sentence.
#[derive(Debug)]
pub(crate) struct FailedColumns(pub(super) BTreeSet<String>);

impl fmt::Display for FailedColumns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut columns = self.0.iter().enumerate();
        columns.try_for_each(|(at, column)| write!(f, ", {}`{column}`", if at == 0 { "by " } else { "" }))
    }
}

impl Refusal<'_> {
    /// The permission that the caller lacks.
    pub(crate) fn lacking(&self) -> Option<&str> {
        if let Self::Denied(Denial::Lacks { needed, .. }) = self { Some(needed) } else { None }
    }

    /// Whose credential was refused, if that is proven.
    pub(crate) fn owner(&self) -> Option<&Caller> {
        match self {
            Self::Credential(AuthError::Genuine(.., owner))
            | Self::TooManyFailures(_, AuthError::Genuine(.., owner)) => Some(owner),
            _ => None,
        }
    }

    pub(crate) fn status(&self) -> StatusCode {
        match self {
            Self::BadHead(BadHead::UrlTooLong) => StatusCode::URI_TOO_LONG,
            Self::BadHead(BadHead::TooLong) => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::BadHead(BadHead::CrossSite | BadHead::MisleadingHeader(_)) => StatusCode::FORBIDDEN,
            Self::BadHead(_) => StatusCode::BAD_REQUEST,
            Self::NoApi | Self::Denied(_) | Self::AccessChanged | Self::FilterNeedsProxy | Self::RouteNeedsProxy => {
                StatusCode::FORBIDDEN
            }
            Self::TooMany(..) | Self::TooManyFailures(..) | Self::TooManyInFlight(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::Credential(AuthError::Invalid(_) | AuthError::Rejected(..) | AuthError::Genuine(..))
            | Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::Credential(AuthError::Unavailable(_))
            | Self::CannotAudit
            | Self::Inspection(InspectError::NoRoom(_)) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Inspection(InspectError::Forbidden(_) | InspectError::Needs(_)) => StatusCode::FORBIDDEN,
            Self::Inspection(InspectError::BadRequest(_) | InspectError::Upstream(UpstreamError::BadUpload)) => {
                StatusCode::BAD_REQUEST
            }
            Self::Inspection(InspectError::Upstream(UpstreamError::StalledUpload)) => StatusCode::REQUEST_TIMEOUT,
            Self::Inspection(
                InspectError::Hidden | InspectError::HiddenBy(_) | InspectError::BrokenLink(_) | InspectError::Missing,
            ) => StatusCode::NOT_FOUND,
            Self::Inspection(InspectError::TooLarge(_)) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Inspection(InspectError::Unsupported(_)) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::Inspection(InspectError::Upstream(UpstreamError::Timeout)) => StatusCode::GATEWAY_TIMEOUT,
            // The upstream's 401 is about the gateway's credential, and would log a web UI's user out.
            Self::Inspection(InspectError::Upstream(UpstreamError::Refused(status)))
                if *status != StatusCode::UNAUTHORIZED =>
            {
                *status
            }
            Self::Inspection(InspectError::Upstream(_)) => StatusCode::BAD_GATEWAY,
            Self::Inspection(InspectError::Relayed(status, _)) => *status,
        }
    }

    /// The `WWW-Authenticate` that goes with a 401.
    pub(crate) fn challenge(&self) -> &'static str {
        match self {
            Self::Credential(AuthError::Invalid(_) | AuthError::Rejected(..) | AuthError::Genuine(..)) => {
                r#"Bearer realm="scopegate", error="invalid_token""#
            }
            _ => r#"Bearer realm="scopegate""#,
        }
    }

    pub(crate) fn event(&self) -> &'static str {
        match self {
            Self::Credential(_) | Self::Unauthenticated(_) | Self::TooManyFailures(..) => "authentication-failed",
            Self::CannotAudit
            | Self::Inspection(
                InspectError::Upstream(_) | InspectError::Relayed(..) | InspectError::Missing | InspectError::NoRoom(_),
            ) => "request-failed",
            _ => "access-denied",
        }
    }

    /// What refused, where it was not the decision. `replay` leaves such records aside.
    pub(crate) fn stage(&self) -> Option<&'static str> {
        match self {
            Self::NoApi | Self::Denied(_) | Self::Unauthenticated(_) | Self::AccessChanged => None,
            Self::BadHead(_) => Some("request"),
            Self::Credential(_) | Self::TooManyFailures(..) => Some("credential"),
            Self::TooMany(..) | Self::TooManyInFlight(_) | Self::Inspection(InspectError::NoRoom(_)) => Some("rate"),
            Self::FilterNeedsProxy | Self::RouteNeedsProxy | Self::Inspection(_) | Self::CannotAudit => {
                Some("inspection")
            }
        }
    }

    /// Whether it is a matter of the caller's rights, which shadow mode does not enforce.
    pub(crate) fn is_about_rights(&self) -> bool {
        matches!(
            self,
            Self::Denied(_)
                | Self::FilterNeedsProxy
                | Self::RouteNeedsProxy
                | Self::Inspection(
                    InspectError::Forbidden(_)
                        | InspectError::Hidden
                        | InspectError::HiddenBy(_)
                        | InspectError::BrokenLink(_)
                )
        )
    }

    /// In whole seconds.
    pub(crate) fn retry_after(&self) -> Option<u64> {
        match self {
            Self::TooMany(wait, _) | Self::TooManyFailures(wait, _) => {
                Some(wait.as_millis().div_ceil(1000).max(1) as u64)
            }
            Self::TooManyInFlight(_) | Self::Inspection(InspectError::NoRoom(NoRoom::Now)) => Some(1),
            _ => None,
        }
    }

    /// What the caller is told, which is nothing about the policy or the network behind the gateway.
    pub(crate) fn for_caller(&self) -> String {
        match self {
            Self::NoApi => Denial::Unmapped.for_caller(),
            Self::Denied(denial) => denial.for_caller(),
            Self::Unauthenticated(_) => Denial::Anonymous.for_caller(),
            Self::Credential(AuthError::Rejected(why, _) | AuthError::Genuine(why, ..)) => (*why).into(),
            Self::Credential(AuthError::Unavailable(_)) => "the credential cannot be checked at present".into(),
            Self::Inspection(error) if error.is_not_found() => "not found".into(),
            Self::Inspection(InspectError::Upstream(UpstreamError::Timeout)) => {
                "the upstream did not answer in time".into()
            }
            Self::Inspection(InspectError::Upstream(UpstreamError::Refused(status))) => {
                format!("the upstream answered {status}")
            }
            Self::Inspection(InspectError::Upstream(UpstreamError::Unusable(_))) => {
                "the upstream's answer cannot be checked, so none of it is shown".into()
            }
            Self::Inspection(InspectError::Upstream(error)) if error.is_client_error() => error.to_string(),
            Self::Inspection(InspectError::Upstream(_)) => "the upstream gave no whole answer".into(),
            Self::Inspection(InspectError::Relayed(_, words)) => words.clone(),
            Self::Inspection(InspectError::NoRoom(NoRoom::Now)) => {
                "the gateway has no room to check this at present".into()
            }
            Self::Inspection(InspectError::NoRoom(NoRoom::Ever(_))) => {
                "this is too large for the gateway to check".into()
            }
            Self::Inspection(error) => error.to_string(),
            Self::TooManyInFlight(_) => "too many of your requests are open at once".into(),
            Self::TooMany(..) => "too many requests".into(),
            Self::TooManyFailures(..) => "too many failed attempts from this address".into(),
            Self::FilterNeedsProxy | Self::RouteNeedsProxy => "this request needs the gateway's proxy mode".into(),
            Self::BadHead(_) | Self::Credential(_) | Self::AccessChanged | Self::CannotAudit => self.to_string(),
        }
    }
}

impl<T: Into<BadHead>> From<T> for Refusal<'_> {
    fn from(fault: T) -> Self {
        Self::BadHead(fault.into())
    }
}

impl From<AuthError> for Refusal<'_> {
    fn from(error: AuthError) -> Self {
        Self::Credential(error)
    }
}

impl From<InspectError> for Refusal<'_> {
    fn from(error: InspectError) -> Self {
        Self::Inspection(error)
    }
}

/// The reason for the operator.
impl fmt::Display for Refusal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadHead(fault) => fault.fmt(f),
            Self::NoApi => f.write_str("no API has this host and path"),
            Self::Credential(error) => error.fmt(f),
            Self::Denied(denial) | Self::Unauthenticated(denial) => denial.fmt(f),
            Self::TooMany(_, rate) => write!(f, "the caller is past the rate of {rate}"),
            Self::TooManyInFlight(limit) => {
                write!(f, "the caller has {limit} requests open; `max_in_flight` of a role or of the API raises that")
            }
            Self::TooManyFailures(_, error) => {
                write!(f, "{error}; the address is past `failed_auth_rate` of `[server]`")
            }
            Self::FilterNeedsProxy => {
                f.write_str("the route needs proxy mode: the caller is restricted to some objects")
            }
            Self::RouteNeedsProxy => {
                f.write_str("the route needs proxy mode: its requests or replies must be read or changed")
            }
            Self::AccessChanged => f.write_str("the caller's access has changed since the stream was opened"),
            Self::CannotAudit => f.write_str("the request cannot be recorded at present"),
            Self::Inspection(InspectError::Upstream(error)) if error.is_client_error() => error.fmt(f),
            Self::Inspection(InspectError::Upstream(error)) => write!(f, "the upstream failed: {error}"),
            Self::Inspection(error) => error.fmt(f),
        }
    }
}
