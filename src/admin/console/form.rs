//! What was typed into a form, and what is wrong with it. The macros of `pages/fields.html` show both.

use std::fmt::Display;

use crate::engine::route::decode_parameters;
use crate::proxy::ConsoleRequest;

/// The parameters of a query or a form.
#[derive(Clone, Default)]
pub(super) struct Fields {
    pub(super) values: Vec<(String, String)>,
    /// By the name of the field.
    errors: Vec<(String, String)>,
}

impl Fields {
    pub(super) fn of_query(request: &ConsoleRequest) -> Self {
        Self::read(request.query.as_deref())
    }

    pub(super) fn of_form(request: &ConsoleRequest) -> Self {
        Self::read(str::from_utf8(&request.body).ok())
    }

    pub(super) fn read(text: Option<&str>) -> Self {
        decode_parameters(text).map(|(_, name, value)| (name, value.replace("\r\n", "\n"))).collect()
    }

    pub(super) fn get(&self, name: &str) -> &str {
        self.values.iter().find(|(other, _)| other == name).map_or("", |(_, value)| value.trim())
    }

    pub(super) fn is(&self, name: &str, value: impl AsRef<str>) -> bool {
        self.get(name) == value.as_ref()
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.values.iter().any(|(other, _)| other == name)
    }

    pub(super) fn optional(&self, name: &str) -> Option<String> {
        Some(self.get(name).to_owned()).filter(|value| !value.is_empty())
    }

    /// Each line of each parameter with this name.
    pub(super) fn lines(&self, name: &str) -> Vec<String> {
        let lines = self.values.iter().filter(|(other, _)| other == name).flat_map(|(_, value)| value.lines());
        lines.map(str::trim).filter(|line| !line.is_empty()).map(String::from).collect()
    }

    /// Names on lines of their own, or between commas. A line in double quotes is one name, and so is one with `=`, such as
    /// `cn=ops,dc=example`.
    pub(super) fn names(&self, name: &str) -> Vec<String> {
        let of_line = |line: String| match line.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(quoted) => vec![quoted.to_owned()],
            None if line.contains('=') => vec![line],
            None => line.split(',').map(str::trim).filter(|name| !name.is_empty()).map(String::from).collect(),
        };
        self.lines(name).into_iter().flat_map(of_line).collect()
    }

    /// Writes names so that [`Self::names`] reads them back.
    pub(super) fn set_names<'a>(&mut self, field: &str, names: impl IntoIterator<Item = &'a str>) {
        let is_plain = |name: &str| !name.contains([',', '"']) && name.trim() == name;
        let lines = names.into_iter().map(|name| if is_plain(name) { name.into() } else { format!("\"{name}\"") });
        self.set(field, Vec::from_iter(lines).join("\n"));
    }

    pub(super) fn set(&mut self, name: &str, value: impl Into<String>) {
        self.remove(name);
        self.values.push((name.into(), value.into()));
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.values.retain(|(other, _)| other != name);
    }

    /// `None` if the field is empty or wrong. Ask [`Self::is_valid`] before acting on the form.
    pub(super) fn parse<T, E: Display>(&mut self, name: &str, parse: impl FnOnce(&str) -> Result<T, E>) -> Option<T> {
        parse(&self.optional(name)?).map_err(|error| self.reject(name, error)).ok()
    }

    /// Puts an error beside a field or, if the name is empty, above the form.
    pub(super) fn reject(&mut self, name: &str, error: impl Display) {
        self.errors.push((name.into(), error.to_string()));
    }

    pub(super) fn error(&self, name: &str) -> Option<&str> {
        self.errors.iter().find(|(other, _)| other == name).map(|(_, error)| error.as_str())
    }

    pub(super) fn is_valid(&self) -> bool {
        self.errors.is_empty()
    }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Fields {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(values: I) -> Self {
        let values = values.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        Self { values, errors: Vec::new() }
    }
}
