//! Which TOML key a place belongs to, for showing an error beside a form's field.

use toml::de::{DeTable, DeValue};

use super::Place;

impl Place {
    /// The keys that lead to this place, innermost first. Empty if the file is not TOML.
    pub(crate) fn keys(&self) -> Vec<String> {
        in_table(DeTable::parse_recoverable(self.source.text()).0.get_ref(), self.offset()).unwrap_or_default()
    }
}

fn in_table(table: &DeTable, offset: usize) -> Option<Vec<String>> {
    table.iter().find_map(|(key, value)| {
        let is_here = key.span().contains(&offset) || value.span().contains(&offset);
        let mut keys = in_value(value.get_ref(), offset).or_else(|| is_here.then(Vec::new))?;
        keys.push(key.get_ref().to_string());
        Some(keys)
    })
}

fn in_value(value: &DeValue, offset: usize) -> Option<Vec<String>> {
    match value {
        DeValue::Table(table) => in_table(table, offset),
        DeValue::Array(elements) => elements.iter().find_map(|element| in_value(element.get_ref(), offset)),
        _ => None,
    }
}
