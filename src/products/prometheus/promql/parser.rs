//! Reads the tokens of a query, and prints each part as soon as it is whole.
//!
//! ```text
//! expression = operand (operator modifiers operand)*
//! operand    = ("+" | "-")* (number | string | "(" expression ")" | call | selector) suffix*
//! call       = word [grouping] "(" [expression ("," expression)*] ")" [grouping]
//! suffix     = "[" duration [":" [duration]] "]" | "offset" duration | "@" time | "anchored" | "smoothed"
//! ```

use std::collections::VecDeque;

use super::functions::{self, SelectorUse};
use super::lexer::{Token, tokens};
use super::selector::{OwnMatcher, Selector, is_ordinary_label};
use super::{Error, MAX_BYTES, MAX_DEPTH, MAX_PRINTED_BYTES, append, join};
use crate::products::prometheus::labels::{Alternative, only_excludes, quote};

type Result<T> = std::result::Result<T, Error>;

const SIGNS: [&str; 2] = ["+", "-"];
const ARITHMETIC: [&str; 6] = ["+", "-", "*", "/", "%", "^"];
const OPERATORS: [&str; 18] =
    ["+", "-", "*", "/", "%", "^", "==", "!=", "<", "<=", ">", ">=", "</", ">/", "and", "or", "unless", "atan2"];

pub(super) struct Parser<'a> {
    tokens: VecDeque<Token<'a>>,
    alternatives: &'a [Alternative],
    depth: usize,
    /// The bytes of all selectors and their calls so far.
    printed: usize,
}

enum Operand<'a> {
    Printed(String),
    Subquery(String),
    /// How it is printed depends on what is around it.
    Selector(Selector<'a>),
}

impl<'a> Parser<'a> {
    pub(super) fn new(query: &'a str, alternatives: &'a [Alternative]) -> Result<Self> {
        if query.len() > MAX_BYTES {
            return Err(format!("it is longer than {MAX_BYTES} bytes").into());
        }
        Ok(Self { tokens: tokens(query)?.into(), alternatives, depth: 0, printed: 0 })
    }

    pub(super) fn query(mut self) -> Result<String> {
        let whole = self.expression()?;
        if self.tokens.is_empty() { self.print(whole) } else { Err(self.unexpected()) }
    }

    pub(super) fn lone_selector(mut self) -> Result<Selector<'a>> {
        match self.expression()? {
            Operand::Selector(selector) if selector.suffix.is_empty() && self.tokens.is_empty() => Ok(selector),
            _ => Err(Error::Invalid("it is not a series selector".into())),
        }
    }

    fn print(&mut self, operand: Operand) -> Result<String> {
        match operand {
            Operand::Printed(text) | Operand::Subquery(text) => Ok(text),
            Operand::Selector(range) if range.is_range && range.cover(self.alternatives).len() > 1 => {
                Err(Error::BareRange)
            }
            Operand::Selector(selector) => self.count(selector.union(self.alternatives, true, |selector| selector)?),
        }
    }

    /// Each level of a query may hold a long text while the next is read, so their sum is bounded too.
    fn count(&mut self, text: String) -> Result<String> {
        self.printed += text.len();
        if self.printed > 4 * MAX_PRINTED_BYTES { Err(Error::TooLong) } else { Ok(text) }
    }

    fn expression(&mut self) -> Result<Operand<'a>> {
        let first = self.operand()?;
        if !self.is_next(0, &OPERATORS) {
            return Ok(first);
        }
        let mut text = self.print(first)?;
        // MetricsQL joins strings with `+`, and so could spell what no check has seen.
        if text.trim_start_matches(['(', '+', '-']).starts_with('"') {
            return Err(Error::Invalid("a string cannot be an operand".into()));
        }
        while let Some(operator) = self.take(&OPERATORS) {
            let (modifiers, next) = (self.modifiers()?, self.operand()?);
            append(&mut text, &format!(" {operator} {modifiers}{}", self.print(next)?))?;
        }
        Ok(Operand::Printed(text))
    }

    fn modifiers(&mut self) -> Result<String> {
        let mut text = self.take(&["bool"]).map_or("", |_| "bool ").to_owned();
        if let Some(matching) = self.take(&["on", "ignoring"]) {
            text += &format!("{matching} {} ", self.labels()?);
            // The list is always printed, or an operand in parentheses would be taken for it.
            if let Some(side) = self.take(&["group_left", "group_right"]) {
                text += &format!("{side} {} ", if self.is_next(0, &["("]) { self.labels()? } else { "()".into() });
            }
        }
        while self.is_next(1, &["("])
            && let Some(fill) = self.take(&["fill", "fill_left", "fill_right"])
        {
            text += &format!("{fill} ({}) ", self.in_parentheses(Self::signed_number)?);
        }
        Ok(text)
    }

    fn operand(&mut self) -> Result<Operand<'a>> {
        let signs = self.signs();
        let mut operand = self.primary()?;
        while let Some(start) = self.take(&["[", "offset", "@", "anchored", "smoothed"]) {
            let suffix = self.suffix(start)?;
            operand = match operand {
                _ if start == "[" && suffix.contains(':') => Operand::Subquery(self.print(operand)? + &suffix),
                Operand::Selector(mut selector) => {
                    selector.is_range |= start == "[";
                    selector.suffix += &suffix;
                    Operand::Selector(selector)
                }
                Operand::Subquery(text) => Operand::Subquery(text + &suffix),
                Operand::Printed(text) => Operand::Printed(text + &suffix),
            };
        }
        Ok(if signs.is_empty() { operand } else { Operand::Printed(signs + &self.print(operand)?) })
    }

    fn primary(&mut self) -> Result<Operand<'a>> {
        let is_grouped = self.is_next(1, &["by", "without"]);
        match self.tokens.front().cloned() {
            Some(Token::Mark("(")) => Ok(match self.in_parentheses(Self::expression)? {
                Operand::Printed(text) => Operand::Printed(format!("({text})")),
                Operand::Subquery(text) => Operand::Subquery(format!("({text})")),
                Operand::Selector(inner) => {
                    Operand::Selector(Selector { opened: inner.opened + 1, suffix: inner.suffix + ")", ..inner })
                }
            }),
            Some(Token::Mark("{")) => self.selector(None),
            Some(Token::String(text)) => {
                self.tokens.pop_front();
                Ok(Operand::Printed(text))
            }
            Some(Token::Word(word)) if !self.is_next(0, &["inf", "nan"]) => {
                self.tokens.pop_front();
                match self.is_next(0, &["("]) || (is_grouped && functions::is_aggregation(word)) {
                    true => self.call(word).map(Operand::Printed),
                    false => self.selector(Some(word)),
                }
            }
            _ => self.number().map(Operand::Printed),
        }
    }

    fn selector(&mut self, name: Option<&'a str>) -> Result<Operand<'a>> {
        let matchers = if self.take(&["{"]).is_some() { self.list("}", Self::matcher)? } else { Vec::new() };
        Ok(Operand::Selector(Selector { name, matchers, ..Selector::default() }))
    }

    fn matcher(&mut self) -> Result<OwnMatcher> {
        let label = match self.tokens.front() {
            Some(Token::Word(word)) if !word.contains(':') => self.label().map(|word| quote(&word))?,
            _ if self.is_next(1, &[",", "}"]) => return self.string().map(OwnMatcher::on_name),
            _ => self.string()?,
        };
        if !is_ordinary_label(&label) && self.alternatives.iter().any(only_excludes) {
            return Err(Error::Label(label));
        }
        let operator = self.take(&["=", "!=", "=~", "!~"]).ok_or_else(|| self.unexpected())?;
        Ok(OwnMatcher { label, operator, value: self.string()? })
    }

    fn call(&mut self, name: &str) -> Result<String> {
        let before = self.grouping(name)?.map_or(String::new(), |grouping| grouping + " ");
        self.expect("(")?;
        let arguments = self.nested(|parser| parser.arguments(name))?;
        let after = self.grouping(name)?.unwrap_or_default();

        let Arguments { before: first, selector, after: last } = arguments;
        let around = |selector: String| format!("{name}{before}({first}{selector}{last}){after}");
        match selector {
            Some((selector, SelectorUse::Absence)) => self.count(selector.absence(self.alternatives, around)?),
            Some((selector, usage)) => self.count(selector.union(
                self.alternatives,
                usage == SelectorUse::Each { keeps_name: true },
                around,
            )?),
            None => Ok(around(String::new())),
        }
    }

    fn arguments(&mut self, name: &str) -> Result<Arguments<'a>> {
        let (mut all, mut takes_range, mut separator) = (Arguments::default(), false, "");
        self.list(")", |parser| {
            let argument = parser.expression()?;
            let text = if all.selector.is_none() { &mut all.before } else { &mut all.after };
            text.push_str(std::mem::replace(&mut separator, ", "));
            takes_range |=
                matches!(argument, Operand::Subquery(_) | Operand::Selector(Selector { is_range: true, .. }));
            match argument {
                Operand::Selector(selector)
                    if all.selector.is_none()
                        && let usage = functions::selector_use(name, selector.is_range)
                        && usage != SelectorUse::Series =>
                {
                    all.selector = Some((selector, usage));
                    Ok(())
                }
                other => append(text, &parser.print(other)?),
            }
        })?;
        match functions::is_allowed(name, takes_range) {
            true => Ok(all),
            false => Err(format!("the function `{name}` is unknown, or reads series that no selector names").into()),
        }
    }

    fn grouping(&mut self, name: &str) -> Result<Option<String>> {
        let word = functions::is_aggregation(name).then(|| self.take(&["by", "without"])).flatten();
        word.map(|word| Ok(format!(" {word} {}", self.labels()?))).transpose()
    }

    fn labels(&mut self) -> Result<String> {
        self.expect("(")?;
        Ok(format!("({})", self.list(")", Self::label)?.join(", ")))
    }

    fn label(&mut self) -> Result<String> {
        let Some(&Token::Word(word)) = self.tokens.front() else { return self.string() };
        self.tokens.pop_front();
        Ok(word.into())
    }

    fn suffix(&mut self, start: &str) -> Result<String> {
        Ok(match start {
            "[" => {
                let mut text = self.duration()?;
                if self.take(&[":"]).is_some() {
                    text += &format!(":{}", if self.is_next(0, &["]"]) { String::new() } else { self.duration()? });
                }
                self.expect("]")?;
                format!("[{text}]")
            }
            // In `offset 1m + 2` the sum is of the series, but after a parenthesis or two signs it is of the duration.
            "offset" if self.is_next(0, &["("]) || (self.is_next(0, &SIGNS) && self.is_next(1, &SIGNS)) => {
                format!(" offset {}", self.duration()?)
            }
            "offset" => format!(" offset {}", self.duration_term()?),
            "@" => match self.take(&["start", "end"]) {
                Some(time) => self.in_parentheses(|_| Ok(format!(" @ {time}()")))?,
                None => format!(" @ {}", self.signed_number()?),
            },
            word => format!(" {word}"),
        })
    }

    fn duration(&mut self) -> Result<String> {
        let mut text = self.duration_term()?;
        while let Some(operator) = self.take(&ARITHMETIC) {
            text += &format!(" {operator} {}", self.duration_term()?);
        }
        Ok(text)
    }

    fn duration_term(&mut self) -> Result<String> {
        let signs = self.signs();
        let name = self.take(&functions::OF_DURATIONS);
        if name.is_none() && !self.is_next(0, &["("]) {
            return Ok(signs + &self.number()?);
        }
        self.expect("(")?;
        let inner = self.nested(|parser| parser.list(")", Self::duration))?;
        Ok(format!("{signs}{}({})", name.unwrap_or_default(), join(inner, ", ")?))
    }

    fn signs(&mut self) -> String {
        std::iter::from_fn(|| self.take(&SIGNS)).collect()
    }

    fn signed_number(&mut self) -> Result<String> {
        Ok(self.signs() + &self.number()?)
    }

    fn number(&mut self) -> Result<String> {
        let Some(&Token::Number(number)) = self.tokens.front() else {
            return self.take(&["Inf", "NaN"]).map(String::from).ok_or_else(|| self.unexpected());
        };
        self.tokens.pop_front();
        Ok(number.into())
    }

    fn string(&mut self) -> Result<String> {
        match self.tokens.pop_front_if(|token| matches!(token, Token::String(_))) {
            Some(Token::String(text)) => Ok(text),
            _ => Err(self.unexpected()),
        }
    }

    /// Items with commas between them, up to and with `close`.
    fn list<T>(&mut self, close: &'static str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while self.take(&[close]).is_none() {
            items.push(item(self)?);
            if !self.is_next(0, &[close]) {
                self.expect(",")?;
            }
        }
        Ok(items)
    }

    fn in_parentheses<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let inner = self.nested(inner)?;
        self.expect(")").map(|()| inner)
    }

    fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return Err(format!("its parentheses nest more than {MAX_DEPTH} deep").into());
        }
        self.depth += 1;
        let inner = inner(self);
        self.depth -= 1;
        inner
    }

    /// Which of these marks or keywords the token so far ahead is. Keywords ignore case.
    fn find(&self, ahead: usize, choices: &[&'static str]) -> Option<&'static str> {
        let (Token::Word(text) | Token::Mark(text)) = self.tokens.get(ahead)? else { return None };
        choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(text))
    }

    fn is_next(&self, ahead: usize, choices: &[&'static str]) -> bool {
        self.find(ahead, choices).is_some()
    }

    fn take(&mut self, choices: &[&'static str]) -> Option<&'static str> {
        self.find(0, choices).inspect(|_| drop(self.tokens.pop_front()))
    }

    fn expect(&mut self, mark: &'static str) -> Result<()> {
        self.take(&[mark]).map(drop).ok_or_else(|| self.unexpected())
    }

    fn unexpected(&self) -> Error {
        Error::Invalid(match self.tokens.front() {
            Some(Token::Word(text) | Token::Number(text) | Token::Mark(text)) => format!("unexpected `{text}`"),
            Some(Token::String(_)) => "unexpected string".into(),
            None => "unexpected end".into(),
        })
    }
}

/// The arguments of a call, as the text around the one selector that the function needs as it is.
#[derive(Default)]
struct Arguments<'a> {
    before: String,
    selector: Option<(Selector<'a>, SelectorUse)>,
    after: String,
}
