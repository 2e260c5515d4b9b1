//! A selector. It can only be printed with the matchers of a restriction, once for each alternative.

use super::{Error, join};
use crate::products::prometheus::labels::{Alternative, Matcher, quote, spell_name};

const NAME: &str = "\"__name__\"";
/// Those of Prometheus, of Mimir's tenant federation and replicas, and of Grafana's Metrics Drilldown.
const RESERVED_LABELS: [&str; 6] =
    ["__name__", "__type__", "__unit__", "__tenant_id__", "__replica__", "__ignore_usage__"];

#[derive(Debug, Default)]
pub(super) struct Selector<'a> {
    /// The name before the braces.
    pub(super) name: Option<&'a str>,
    pub(super) matchers: Vec<OwnMatcher>,
    /// Parentheses that open before it.
    pub(super) opened: usize,
    /// What belongs to it after the braces: a range, an offset and the like, and closing parentheses.
    pub(super) suffix: String,
    pub(super) is_range: bool,
}

/// One that the caller wrote.
#[derive(Debug)]
pub(super) struct OwnMatcher {
    /// Both in double quotes.
    pub(super) label: String,
    pub(super) value: String,
    pub(super) operator: &'static str,
}

impl OwnMatcher {
    pub(super) fn on_name(value: String) -> Self {
        Self { label: NAME.into(), value, operator: "=" }
    }
}

impl Selector<'_> {
    /// The alternatives that it takes to cover this selector. There is at least one.
    pub(super) fn cover<'m>(&self, alternatives: &'m [Alternative]) -> Vec<&'m Alternative> {
        let verdict = |matcher: &Matcher| self.fixed_value(&matcher.label).map(|value| matcher.admits(value));
        let is_implied = |all: &&Alternative| all.iter().all(|matcher| verdict(matcher) == Some(true));
        let is_possible = |all: &&Alternative| all.iter().all(|matcher| verdict(matcher) != Some(false));
        match (alternatives.iter().find(is_implied), Vec::from_iter(alternatives.iter().filter(is_possible))) {
            (Some(implied), _) => vec![implied],
            (None, possible) if possible.is_empty() => alternatives.iter().take(1).collect(),
            (None, possible) => possible,
        }
    }

    /// Matchers on one label are ANDed, so the restriction's are added and replace none of the caller's.
    pub(super) fn print(&self, added: &Alternative, spell: fn(&Matcher) -> String) -> String {
        // A name before the braces cannot stand beside a matcher on the name.
        let (outer, inner) = match self.name {
            Some(name) if limits_name(added) => ("", Some(OwnMatcher::on_name(quote(name)))),
            name => (name.unwrap_or_default(), None),
        };
        let own = inner.iter().chain(&self.matchers);
        let own = own.map(|OwnMatcher { label, operator, value }| [spell_name(label), operator, value].concat());
        let all: indexmap::IndexSet<_> = own.chain(added.iter().map(spell)).collect();
        format!("{}{outer}{{{}}}{}", "(".repeat(self.opened), Vec::from_iter(all).join(","), self.suffix)
    }

    /// The union of what `around` makes of the selector under each alternative. A series in several comes once.
    pub(super) fn union(
        &self,
        alternatives: &[Alternative],
        keeps_name: bool,
        around: impl Fn(String) -> String,
    ) -> Result<String, Error> {
        let cover = self.cover(alternatives);
        // `or` ignores the name. Where that may be all in which a visible series differs from another, it must count.
        let is_by_name = keeps_name && self.fixed_value("__name__").is_none() && cover.iter().copied().any(limits_name);
        let labels: indexmap::IndexSet<_> =
            cover.iter().copied().flatten().map(|matcher| quote(&matcher.label)).collect();
        let operator = match is_by_name {
            true => format!(" or on ({}) ", Vec::from_iter(labels.iter().map(|label| spell_name(label))).join(", ")),
            false => " or ".into(),
        };
        group(cover.into_iter().map(|added| around(self.print(added, Matcher::to_string))), &operator)
    }

    /// The same for `absent`, which copies each equality matcher into its result. The restriction's are spelled as
    /// regular expressions to stay out of it. That also drops the caller's own on the same label, which is put back.
    pub(super) fn absence(
        &self,
        alternatives: &[Alternative],
        around: impl Fn(String) -> String,
    ) -> Result<String, Error> {
        let one = |added: &Alternative| {
            let labels: indexmap::IndexSet<_> = added.iter().map(|matcher| quote(&matcher.label)).collect();
            let lost = labels.iter().filter(|label| *label != NAME).filter_map(|label| self.only_equality(label));
            lost.fold(around(self.print(added, Matcher::as_regex)), |call, OwnMatcher { label, value, .. }| {
                format!(r#"label_replace({call}, {label}, {}, "", "")"#, value.replace('$', "$$"))
            })
        };
        group(self.cover(alternatives).into_iter().map(one), " and ")
    }

    fn only_equality(&self, label: &str) -> Option<&OwnMatcher> {
        let mut on_label = self.matchers.iter().filter(|own| own.label == label);
        on_label.next().filter(|own| own.operator == "=" && on_label.next().is_none())
    }

    /// The value that the caller asks of a label, if it is written without escapes.
    fn fixed_value(&self, label: &str) -> Option<&str> {
        let label = quote(label);
        let equal =
            self.matchers.iter().find(|own| own.label == label && own.operator == "=" && !own.value.contains('\\'));
        self.name.filter(|_| label == NAME).or(equal.map(|own| own.value.trim_matches('"')))
    }
}

/// Whether every server takes this quoted name for a plain label. A server may give any other reserved name a meaning
/// of its own, as VictoriaMetrics does to `__graphite__`, which is safe only beside a matcher that needs its label.
pub(super) fn is_ordinary_label(quoted: &str) -> bool {
    let name = quoted.strip_prefix('"').and_then(|name| name.strip_suffix('"')).unwrap_or_default();
    let is_plain = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_.-/: ".contains(c));
    is_plain && (!name.starts_with("__") || RESERVED_LABELS.contains(&name))
}

fn limits_name(added: &Alternative) -> bool {
    added.iter().any(|matcher| matcher.label == "__name__")
}

fn group(parts: impl ExactSizeIterator<Item = String>, operator: &str) -> Result<String, Error> {
    let is_single = parts.len() == 1;
    join(parts, operator).map(|all| if is_single { all } else { format!("({all})") })
}
