//! The reference evaluator: whether a filter admits an object.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::{Filter, Part, Reach, Test};

/// What an API's objects look like to a filter. In each list, a name that ends in `*` stands for a family.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Columns {
    /// The columns that a filter may name. With none, it may name any.
    pub(crate) known: Vec<String>,
    /// Columns that hold a list, so that an absent one is an empty list.
    pub(crate) lists: Vec<String>,
    /// Free-form variables. Their names ignore case, and a list in one is compared whole, as JSON.
    pub(crate) variables: Vec<String>,
}

impl Columns {
    pub(crate) fn admits_name(&self, column: &str) -> bool {
        self.known.is_empty() || self.is_variable(column) || names(&self.known, column) || names(&self.lists, column)
    }

    fn is_variable(&self, column: &str) -> bool {
        !self.variables.is_empty() && names(&self.variables, &column.to_lowercase())
    }

    /// A column is a key of the object or, failing that, a dotted path into it.
    fn find<'a>(&self, object: &'a Map<String, Value>, column: &str) -> Option<&'a Value> {
        let found = object.get(column).or_else(|| {
            if self.is_variable(column) {
                return object
                    .iter()
                    .find(|(key, _)| key.to_lowercase() == column.to_lowercase())
                    .map(|(_, value)| value);
            }
            let (first, rest) = column.split_once('.')?;
            rest.split('.').try_fold(object.get(first)?, |value, step| value.get(step))
        });
        found.filter(|value| !value.is_null())
    }
}

fn names(list: &[String], column: &str) -> bool {
    list.iter().any(|name| match name.strip_suffix('*') {
        Some(prefix) => column.len() > prefix.len() && column.starts_with(prefix),
        None => name == column,
    })
}

impl Reach {
    pub(crate) fn admits(&self, object: &Map<String, Value>, columns: &Columns) -> bool {
        self.filter().is_none_or(|filter| filter.truth(object, columns) == Some(true))
    }
}

impl Filter {
    /// `None` is "unknown".
    fn truth(&self, object: &Map<String, Value>, columns: &Columns) -> Option<bool> {
        let (terms, decisive) = match self {
            Self::All(terms) => (terms, false),
            Self::Any(terms) => (terms, true),
            Self::Not(term) => return term.truth(object, columns).map(|truth| !truth),
            Self::Test(test) => return test.truth(object, columns),
            Self::Unknown => return None,
        };
        let mut result = Some(!decisive);
        for term in terms {
            match term.truth(object, columns) {
                Some(truth) if truth == decisive => return Some(decisive),
                Some(_) => {}
                None => result = None,
            }
        }
        result
    }
}

impl Test {
    fn truth(&self, object: &Map<String, Value>, columns: &Columns) -> Option<bool> {
        let matches = |value: &Value| {
            let text = value.as_str().map_or_else(|| Cow::Owned(value.to_string()), Cow::Borrowed);
            self.values.iter().any(|pattern| pattern.matches(&text))
        };
        let found = match columns.find(object, &self.column) {
            Some(Value::Array(values)) if !columns.is_variable(&self.column) => values.iter().any(matches),
            Some(value) => matches(value),
            None if self.negated || names(&columns.lists, &self.column) => false,
            None if self.values.iter().all(|value| value.parts() == [Part::AnyRun]) => false,
            None => return None,
        };
        Some(found != self.negated)
    }
}
