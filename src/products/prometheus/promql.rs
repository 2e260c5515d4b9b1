//! A caller's query, parsed so that it can be sent on with matchers in every selector.

use std::sync::LazyLock;

use promql_parser::parser::value::ValueType;
use promql_parser::parser::{self, Expr, Function, VectorSelector};

use super::labels::Matcher;
use super::print::Printer;
use super::scan::{Lifted, Skeleton, scan};

/// Teaches the parser the function that Prometheus 3 has renamed.
static OLDER_FUNCTIONS: LazyLock<Result<(), String>> = LazyLock::new(|| {
    let arguments = vec![ValueType::Matrix, ValueType::Scalar, ValueType::Scalar];
    parser::register_extra_functions(vec![Function::new("holt_winters", arguments, 0, ValueType::Vector, false)])
});

#[derive(Debug)]
pub(super) struct Query {
    tree: Expr,
    strings: Vec<Lifted>,
}

impl Query {
    /// Refuses a query unless its printed form parses to the same tree. The error is for the caller.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        OLDER_FUNCTIONS.clone()?;
        let Skeleton { text, strings } = scan(text)?;
        let tree = parser::parse(&text)?;
        if !parser::parse(&Printer::new(None, &[]).print(&tree)?).is_ok_and(|again| again == tree) {
            return Err("it cannot be passed on with the same meaning".into());
        }
        Ok(Self { tree, strings })
    }

    /// Whether it is one selector and nothing more.
    pub(super) fn is_selector(&self) -> bool {
        matches!(self.tree, Expr::VectorSelector(VectorSelector { at: None, offset: None, .. }))
    }

    pub(super) fn with(&self, matchers: &[Matcher]) -> Result<String, String> {
        Printer::new(Some(&self.strings), matchers).print(&self.tree)
    }
}
