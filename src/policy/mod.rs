//! The one policy engine. Every system's role files compile into [`Definition`], and nothing here knows which it was.
//!
//! [`Policy::compile`] checks and indexes a definition. [`Policy::standing`] finds what a caller holds, and
//! [`Standing::ask`] answers one question.

mod compile;
mod holders;
mod model;
mod permission;
mod rate;
mod resource;
mod review;
mod standing;
mod verdict;

pub(crate) use compile::{Context, Policy};
pub(crate) use model::{Assignment, Definition, Grant, Holder, Role, Within, spell_duration};
pub(crate) use permission::covers;
pub(crate) use rate::Rate;
pub(crate) use resource::{ParentRule, Resources};
pub(crate) use standing::{Standing, Via};
pub(crate) use verdict::{Basis, Denied, Question};
