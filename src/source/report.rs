//! Errors and warnings, gathered so that one run shows them all.

use std::fmt;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use serde_json::{Value, json};

use super::{Place, redact};

/// Everything that loading had to say.
#[derive(Debug, Default)]
pub(crate) struct Report {
    diagnostics: Vec<Diagnostic>,
}

/// One error or warning: lower case, one line, input in backticks. Advice goes into [`Self::help`].
#[derive(Debug)]
pub(crate) struct Diagnostic {
    is_error: bool,
    /// See [`Report::unsafe_setting`].
    pub(crate) is_unsafe: bool,
    message: String,
    place: Place,
    others: Vec<(Place, String)>,
    help: Option<String>,
}

impl Report {
    pub(crate) fn error(&mut self, place: &Place, message: impl Into<String>) -> &mut Diagnostic {
        self.add(true, place, message.into())
    }

    /// An error in a setting whose meaning is clear, but which would allow more than it seems to.
    pub(crate) fn unsafe_setting(&mut self, place: &Place, message: impl Into<String>) -> &mut Diagnostic {
        let diagnostic = self.error(place, message);
        diagnostic.is_unsafe = true;
        diagnostic
    }

    /// An [`Self::unsafe_setting`] if `is_unsafe`, and otherwise a warning.
    pub(crate) fn unsafe_if(&mut self, is_unsafe: bool, place: &Place, message: impl Into<String>) -> &mut Diagnostic {
        if is_unsafe { self.unsafe_setting(place, message) } else { self.warn(place, message) }
    }

    pub(crate) fn warn(&mut self, place: &Place, message: impl Into<String>) -> &mut Diagnostic {
        self.add(false, place, message.into())
    }

    fn add(&mut self, is_error: bool, place: &Place, message: String) -> &mut Diagnostic {
        self.diagnostics.push_mut(Diagnostic {
            is_error,
            is_unsafe: false,
            message,
            place: place.clone(),
            others: Vec::new(),
            help: None,
        })
    }

    /// Takes the value, or reports its error at `place`.
    pub(crate) fn take<T>(&mut self, place: &Place, result: Result<T, impl fmt::Display>) -> Option<T> {
        result.map_err(|error| self.error(place, error.to_string())).ok()
    }

    pub(crate) fn errors(&self) -> impl Iterator<Item = &Diagnostic> {
        self.diagnostics.iter().filter(|diagnostic| diagnostic.is_error)
    }

    pub(crate) fn warnings(&self) -> impl Iterator<Item = &Diagnostic> {
        self.diagnostics.iter().filter(|diagnostic| !diagnostic.is_error)
    }

    pub(crate) fn has_errors(&self) -> bool {
        self.errors().next().is_some()
    }
}

impl Diagnostic {
    pub(crate) fn help(&mut self, help: impl Into<String>) -> &mut Self {
        self.help = Some(help.into());
        self
    }

    /// Offers the candidate that `word` was probably meant to be. Where none is near, any earlier help stays.
    pub(crate) fn suggest<'a>(&mut self, word: &str, candidates: impl IntoIterator<Item = &'a str>) -> &mut Self {
        match closest(word, candidates) {
            Some(meant) => self.help(format!("did you mean `{meant}`?")),
            None => self,
        }
    }

    /// Shows a second place, such as the first of two duplicates.
    pub(crate) fn also(&mut self, place: &Place, label: impl Into<String>) -> &mut Self {
        self.others.push((place.clone(), label.into()));
        self
    }

    /// The message with its lines quoted, for a terminal.
    pub(crate) fn render(&self) -> String {
        let level = if self.is_error { Level::ERROR } else { Level::WARNING };
        let title = match self.place.line() {
            Some(_) => self.message.clone(),
            None => format!("{}: {}", self.place, self.message),
        };
        let mut group = Group::with_title(level.primary_title(title));
        let others = self.others.iter().map(|(place, label)| (place, AnnotationKind::Context, Some(label.as_str())));
        for (place, kind, label) in std::iter::once((&self.place, AnnotationKind::Primary, None)).chain(others) {
            group = match (quote(place), label) {
                (Some((number, line, span)), _) => {
                    let snippet = Snippet::source(line).line_start(number).path(place.file());
                    group.element(snippet.annotation(kind.span(span).label(label)))
                }
                (None, Some(label)) => group.element(Level::NOTE.message(format!("{label}: {place}"))),
                (None, None) => group,
            };
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(help));
        }
        Renderer::plain().render(&[group])
    }

    /// The message without its place, which an edit may move.
    pub(crate) fn summary(&self) -> String {
        self.help.iter().fold(self.message.clone(), |message, help| format!("{message} ({help})"))
    }

    pub(crate) fn place(&self) -> &Place {
        &self.place
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({ "message": self.message, "file": self.place.file(), "line": self.place.line(), "help": self.help })
    }
}

/// The message on one line, for a log.
impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, self.message.replace(char::is_control, " "))?;
        for (place, label) in &self.others {
            write!(f, "; {label}: {place}")?;
        }
        self.help.iter().try_for_each(|help| write!(f, " ({help})"))
    }
}

/// The first line of a place, free of secrets: its number, its text and the range to underline.
fn quote(place: &Place) -> Option<(usize, String, std::ops::Range<usize>)> {
    let number = place.line()?;
    let (_, start) = place.source.line_at(place.span.start);
    let (earlier, rest) = place.source.text.split_at_checked(start)?;
    let line = redact::mask_line(earlier, rest.lines().next().unwrap_or_default());
    let clamp = |offset: usize| line.floor_char_boundary(offset.saturating_sub(start));
    let span = clamp(place.span.start)..clamp(place.span.end.max(place.span.start));
    Some((number, line, span))
}

/// The candidate nearest to `word`, if it is near enough to be a typo.
pub(crate) fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let limit = (word.chars().count() / 3).clamp(1, 4);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= limit)
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= limit)
        .min()
        .map(|(_, candidate)| candidate)
}
