//! The one policy engine. Every system's role files compile into [`Definition`], and nothing here knows which it was.
//!
//! [`Policy::compile`] checks and indexes a definition. [`Policy::principal`] finds the roles of a caller, and
//! [`Principal::ask`] says whether they have one permission on one resource.

mod compile;
mod effective_roles;
mod ending;
mod implication;
mod model;
mod permission;
mod principal;
mod rate;
mod resolved_caller;
mod resource;
mod review;
mod subjects;
mod tenant;
mod uncertainty;
mod verdict;

pub(crate) use compile::{Context, Policy, Sources};
pub(crate) use effective_roles::Via;
pub(crate) use model::{
    AllowLists, Assignment, Definition, Grant, HiddenField, NamedConfine, Role, Subject, Within, format_duration,
};
pub(crate) use permission::covers;
pub(crate) use principal::Principal;
pub(crate) use rate::Rate;
pub(crate) use resource::{ParentRule, Resources};
pub(crate) use tenant::{TENANT, TENANT_SYNTAX, is_tenant, parse_tenant};
pub(crate) use verdict::{Basis, Denied, Question};
