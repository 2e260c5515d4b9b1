//! Why a role is indeterminate: the credential does not show whether the caller holds it, or its assignment has
//! [ended](super::ending).

use std::fmt;

use jiff::Timestamp;

use crate::engine::caller::Gap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Uncertainty {
    Unknown(Attribute, Gap),
    UnverifiedEmail,
    /// The domain matches only if case, padding or a final dot is ignored.
    DomainSpelling,
    /// The role is the default or is for everyone, but the issuer gives such tokens to the public.
    PublicToken,
    /// The caller is not on a list of the API's `allowed`.
    NotAllowed,
    /// The role was assigned until then.
    Ended(Timestamp),
    /// The role is the default, and may give more than one that took its place until then.
    ReplacedUntil(Timestamp),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Attribute {
    Groups,
    Roles,
    Scopes,
    Email,
    /// A claim that is named in a role's `claims`.
    Claim,
}

impl Uncertainty {
    /// Whether it comes from the end of an assignment, and not from the credential.
    pub(super) fn is_after_end(self) -> bool {
        matches!(self, Self::Ended(_) | Self::ReplacedUntil(_))
    }

    /// The setting that would settle the matter.
    pub(super) fn remedy(self) -> Option<&'static str> {
        match self {
            Self::Unknown(_, Gap::Missing) => {
                Some("if the issuer leaves out a claim that would be empty, give it `absent_claims = \"empty\"`")
            }
            Self::UnverifiedEmail => {
                Some("if the issuer's users cannot choose their addresses, give it `trust_email = true`")
            }
            Self::PublicToken => Some("if all of them are welcome, give the issuer `allow_any_user = true`"),
            Self::NotAllowed => Some("see the API's `allowed`"),
            Self::ReplacedUntil(_) => {
                Some("the default role gives no more than the ended one did, until that is unassigned")
            }
            Self::Unknown(_, Gap::Unreadable) | Self::DomainSpelling | Self::Ended(_) => None,
        }
    }
}

/// Names no part of the policy, so it may be shown to the caller.
impl fmt::Display for Uncertainty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ended(end) | Self::ReplacedUntil(end) => {
                return write!(f, "an assignment of the caller ended at {end}");
            }
            Self::Unknown(Attribute::Groups, Gap::Missing) => "the token has no claim for its groups",
            Self::Unknown(Attribute::Groups, Gap::Unreadable) => {
                "the token does not list its groups (group overage, or an unreadable claim)"
            }
            Self::Unknown(Attribute::Roles, Gap::Missing) => "the token has no claim for its roles",
            Self::Unknown(Attribute::Roles, Gap::Unreadable) => "the token's roles are unreadable",
            Self::Unknown(Attribute::Scopes, _) => "the token's scopes are unreadable",
            Self::Unknown(Attribute::Email, Gap::Missing) => "the token has no mail address",
            Self::Unknown(Attribute::Email, Gap::Unreadable) => "the token's mail address is unreadable",
            Self::Unknown(Attribute::Claim, Gap::Missing) => "the token lacks a claim by which roles are held",
            Self::Unknown(Attribute::Claim, Gap::Unreadable) => "a claim by which roles are held is unreadable",
            Self::UnverifiedEmail => "the caller's mail address is not verified",
            Self::DomainSpelling => "the domain of the caller's mail address is spelled in another case",
            Self::NotAllowed => "the token is not of a domain, group or role that this API allows",
            Self::PublicToken => "any workload or account can get such a token",
        })
    }
}
