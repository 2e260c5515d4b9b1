//! Writes a caller's query afresh, with a restriction's matchers in every selector.
//!
//! Only the structure is read: which words are selectors, and which call is around them. Types, precedence and the
//! meaning of literals are left to the server. A word is sent only as a selector with the matchers, as the name of a
//! call, in a list of labels, or as a keyword where no selector can start. Anything else is refused.

mod functions;
mod lexer;
mod parser;
mod selector;

use super::labels::{Alternative, Matcher};
use parser::Parser;

pub(super) const MAX_BYTES: usize = 64 << 10;
pub(super) const MAX_DEPTH: usize = 64;
/// For all that the gateway makes of one request's queries.
pub(super) const MAX_PRINTED_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("it is too long once your limits are added")]
    TooLong,
    #[error(
        "your limits do not fit one selector, so a range must be inside a function, or its matchers must pick one of them"
    )]
    BareRange,
    #[error("under your limits, a selector cannot have the label {0:.100}")]
    Label(String),
}

/// A query that gives what this one would if the server held only the series of these alternatives.
pub(crate) fn confine(query: &str, alternatives: &[Alternative]) -> Result<String, Error> {
    Parser::new(query, alternatives)?.query()
}

/// The same for a series selector, as selectors of which the server takes the union.
pub(crate) fn confine_selector<'a>(
    text: &'a str,
    alternatives: &'a [Alternative],
) -> Result<impl Iterator<Item = String>, Error> {
    let selector = Parser::new(text, alternatives)?.lone_selector()?;
    Ok(selector.cover(alternatives).into_iter().map(move |added| selector.print(added, Matcher::to_string)))
}

/// Stops as soon as the text is too long, since each level of a query can multiply it.
fn join(parts: impl IntoIterator<Item = String>, separator: &str) -> Result<String, Error> {
    parts.into_iter().enumerate().try_fold(String::new(), |mut all, (at, part)| {
        all.push_str(if at == 0 { "" } else { separator });
        append(&mut all, &part).map(|()| all)
    })
}

fn append(text: &mut String, part: &str) -> Result<(), Error> {
    text.push_str(part);
    if text.len() > MAX_PRINTED_BYTES { Err(Error::TooLong) } else { Ok(()) }
}

impl From<String> for Error {
    fn from(cause: String) -> Self {
        Self::Invalid(cause)
    }
}
