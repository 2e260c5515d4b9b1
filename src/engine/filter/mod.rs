//! Filters on objects: the language of `restrict` and `confine`, and the one evaluator that defines it.
//!
//! A filter is parsed first and bound to a caller afterwards, so no character of a name or claim is ever syntax.

mod claim;
mod compare;
mod eval;
#[cfg(test)]
mod laws;
mod parse;
mod text;

use std::fmt;

pub(crate) use claim::{ClaimPath, Gap};
pub(crate) use eval::Columns;
pub(crate) use parse::Syntax;
pub(crate) use text::{GroupPattern, Part, Placeholder, Text, Values};

const QUOTES: [char; 8] = ['"', '\'', '`', '“', '”', '„', '‘', '’'];

/// A condition on an object. It is true, false or unknown, as in SQL, and only true admits the object.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Filter {
    /// With no terms, always true. It is written `*`.
    All(Vec<Filter>),
    /// With no terms, always false. It is written `!*`.
    Any(Vec<Filter>),
    Not(Box<Filter>),
    Test(Test),
    /// Replaces a comparison for which the caller has no value. Its negation admits nothing either. It is written
    /// `$missing$`.
    Unknown,
}

/// `column=(a|b)`, or with `negated`, `column!=(a|b)`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Test {
    /// Not empty, and with no space at either end.
    pub(crate) column: String,
    pub(crate) negated: bool,
    /// At least one.
    pub(crate) values: Vec<Text>,
}

/// The objects that a caller may touch. "No filter" and "a filter that matches nothing" are different values.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum RowFilter {
    Everything,
    Only(Filter),
}

impl Filter {
    pub(crate) const EVERYTHING: Self = Self::All(Vec::new());

    /// True where `column` equals one of `values`, in which no character is special.
    pub(crate) fn one_of<S: AsRef<str>>(column: &str, values: impl IntoIterator<Item = S>) -> Self {
        Self::matching(column, values.into_iter().map(|value| Text::literal(value.as_ref())).collect())
    }

    /// True where `column` matches one of `values`.
    pub(crate) fn matching(column: &str, values: Vec<Text>) -> Self {
        if values.is_empty() {
            Self::Any(Vec::new())
        } else {
            Self::Test(Test { column: column.into(), negated: false, values })
        }
    }

    /// Puts the caller's values in place of the placeholders.
    pub(crate) fn bind(&self, caller: Option<&dyn Values>) -> RowFilter {
        if *self == Self::EVERYTHING { RowFilter::Everything } else { RowFilter::Only(self.bound(caller, false)) }
    }

    fn bound(&self, caller: Option<&dyn Values>, is_negated: bool) -> Self {
        let each = |terms: &[Self]| terms.iter().map(|term| term.bound(caller, is_negated)).collect();
        match self {
            Self::All(terms) => Self::All(each(terms)),
            Self::Any(terms) => Self::Any(each(terms)),
            Self::Not(term) => Self::Not(Box::new(term.bound(caller, !is_negated))),
            Self::Unknown => Self::Unknown,
            Self::Test(test) => {
                let bind = if test.negated == is_negated { Text::bind } else { Text::bind_to_exclude };
                let choices: Vec<_> = test.values.iter().map(|value| bind(value, caller)).collect();
                let any_missing = choices.iter().any(Vec::is_empty);
                let values: Vec<_> = choices.into_iter().flatten().collect();
                if values.is_empty() {
                    return Self::Unknown;
                }
                let known = Self::Test(Test { column: test.column.clone(), negated: test.negated, values });
                match (any_missing, test.negated) {
                    (false, _) => known,
                    (true, false) => Self::Any(vec![known, Self::Unknown]),
                    (true, true) => Self::All(vec![known, Self::Unknown]),
                }
            }
        }
    }

    /// Every comparison in the filter.
    pub(crate) fn tests(&self) -> Vec<&Test> {
        self.tests_where(false, &|_| true)
    }

    /// `keep` is told whether a comparison excludes objects, by `!=` or under `!`.
    fn tests_where(&self, is_negated: bool, keep: &dyn Fn(bool) -> bool) -> Vec<&Test> {
        match self {
            Self::All(terms) | Self::Any(terms) => {
                terms.iter().flat_map(|term| term.tests_where(is_negated, keep)).collect()
            }
            Self::Not(term) => term.tests_where(!is_negated, keep),
            Self::Test(test) if keep(test.negated != is_negated) => vec![test],
            Self::Test(_) | Self::Unknown => Vec::new(),
        }
    }

    /// A warning about a value that parses, but reads like the syntax of some other language.
    pub(crate) fn warning(&self) -> Option<String> {
        Self::first_warning(self.tests())
    }

    /// The same, among the values that are meant to hide objects, as under `!=`. Such a value would hide nothing.
    pub(crate) fn exclusion_warning(&self) -> Option<String> {
        Self::first_warning(self.tests_where(false, &|excludes| excludes))
    }

    fn first_warning(tests: Vec<&Test>) -> Option<String> {
        let is_suspect = |text: &String| {
            let lower = text.to_ascii_lowercase();
            let is_quoted = text.len() > 1 && text.starts_with(QUOTES) && text.ends_with(QUOTES);
            let joins = [" and ", " or "].iter().any(|word| lower.contains(word) && text.contains('='));
            is_quoted
                || joins
                || text.starts_with([' ', '=', '~'])
                || text.contains("${")
                // A distinguished name and JSON have commas too.
                || text.split_once(',').is_some_and(|(first, _)| !first.contains(['=', '[', '{']))
        };
        let values = tests.into_iter().flat_map(|test| &test.values).map(|value| match value.parts() {
            [Part::Literal(text)] => text.clone(),
            _ => value.to_string(),
        });
        let value = values.into_iter().find(is_suspect)?;
        Some(format!(
            "the value `{value}` is compared as it stands, with its spaces, quotes and commas; a filter is written `a=b&c!=(d|e)`, and a placeholder `$user.name$`"
        ))
    }

    /// Splits a bound filter into the values to which it limits `column` outright, and whatever else it says.
    pub(crate) fn split_off(&self, column: &str) -> (Option<Vec<String>>, Option<Self>) {
        let mut terms = vec![self];
        let (mut limits, mut rest) = (Vec::new(), Vec::new());
        while let Some(term) = terms.pop() {
            match term {
                Self::All(inner) if !inner.is_empty() => terms.extend(inner.iter().rev()),
                _ if term.values_of(column).is_some() => limits.push(term.clone()),
                _ => rest.push(term.clone()),
            }
        }
        let rest = if rest.len() > 1 { Some(Self::All(rest)) } else { rest.pop() };
        (Self::All(limits).values_of(column), rest)
    }

    /// The values of `column` that a bound filter admits, if it says that and nothing else.
    pub(crate) fn values_of(&self, column: &str) -> Option<Vec<String>> {
        let mut values: Vec<String> = match self {
            Self::Test(test) if test.column == column && !test.negated => {
                test.values.iter().map(|value| value.as_literal().map(Into::into)).collect::<Option<_>>()?
            }
            Self::Any(terms) => terms.iter().map(|term| term.values_of(column)).collect::<Option<Vec<_>>>()?.concat(),
            Self::All(terms) => {
                let lists = terms.iter().map(|term| term.values_of(column)).collect::<Option<Vec<_>>>()?;
                lists
                    .into_iter()
                    .reduce(|kept, other| kept.into_iter().filter(|value| other.contains(value)).collect())?
            }
            Self::Unknown => Vec::new(),
            Self::Test(_) | Self::Not(_) => return None,
        };
        values.sort();
        values.dedup();
        Some(values)
    }
}

/// As it is written in a config.
impl serde::Serialize for Filter {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Filter {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl RowFilter {
    pub(crate) fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Everything, row_filter) | (row_filter, Self::Everything) => row_filter,
            (Self::Only(a), Self::Only(b)) if a == b => Self::Only(a),
            (Self::Only(a), Self::Only(b)) => Self::Only(Filter::All(vec![a, b])),
        }
    }

    /// The union of several filters. That of none matches nothing.
    pub(crate) fn any(row_filters: impl IntoIterator<Item = Self>) -> Self {
        let mut filters = Vec::new();
        for row_filter in row_filters {
            match row_filter {
                Self::Everything => return Self::Everything,
                Self::Only(filter) => filters.push(filter),
            }
        }
        Self::Only(match <[Filter; 1]>::try_from(filters) {
            Ok([only]) => only,
            Err(filters) => Filter::Any(filters),
        })
    }

    pub(crate) fn filter(&self) -> Option<&Filter> {
        match self {
            Self::Everything => None,
            Self::Only(filter) => Some(filter),
        }
    }
}

/// Text that parses to a filter of the same meaning. It adds no needless parentheses, so it nests no deeper than the
/// text that the filter was parsed from.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let term = |term: &Self| match term {
            Self::All(terms) | Self::Any(terms) if !terms.is_empty() => format!("({term})"),
            _ => term.to_string(),
        };
        match self {
            Self::All(terms) if terms.is_empty() => f.write_str("*"),
            Self::Any(terms) if terms.is_empty() => f.write_str("!*"),
            Self::All(terms) => f.write_str(&terms.iter().map(term).collect::<Vec<_>>().join("&")),
            Self::Any(terms) => f.write_str(&terms.iter().map(term).collect::<Vec<_>>().join("|")),
            Self::Not(inner) => match term(inner) {
                negation if negation.starts_with('!') => write!(f, "!({negation})"),
                term => write!(f, "!{term}"),
            },
            Self::Unknown => f.write_str(parse::UNKNOWN),
            Self::Test(Test { column, negated, values }) => {
                let values: Vec<_> = values.iter().map(Text::in_filter).collect();
                let column = percent_encoding::utf8_percent_encode(column, text::SYNTAX);
                write!(f, "{column}{}", if *negated { "!=" } else { "=" })?;
                match values.as_slice() {
                    [value] => f.write_str(value),
                    _ => write!(f, "({})", values.join("|")),
                }
            }
        }
    }
}
