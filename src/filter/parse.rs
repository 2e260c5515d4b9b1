//! The filter grammar.
//!
//! ```text
//! chain = term ("&" term)* | term ("|" term)*
//! term  = ["!"] ("*" | "(" chain ")" | column ("=" | "!=") (value | "(" value ("|" value)* ")"))
//! ```

use std::borrow::Cow;
use std::str::FromStr;

use super::text::{self, Part, Text};
use super::{Filter, Test};

const MAX_DEPTH: usize = 64;

impl FromStr for Filter {
    type Err = String;

    fn from_str(source: &str) -> Result<Self, String> {
        let mut parser = Parser { rest: source };
        let filter = parser.chain(0).and_then(|filter| match parser.rest {
            "" => Ok(filter),
            rest => Err(format!("unexpected `{}`", rest.chars().take(30).collect::<String>())),
        });
        filter.map_err(|cause| format!("malformed filter: {cause}"))
    }
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn chain(&mut self, depth: usize) -> Result<Filter, String> {
        if depth > MAX_DEPTH {
            return Err(format!("it nests deeper than {MAX_DEPTH} levels"));
        }
        let first = self.term(depth)?;
        let (joiner, other) = match self.rest.chars().next() {
            Some('&') => ("&", '|'),
            Some('|') => ("|", '&'),
            _ => return Ok(first),
        };
        let mut terms = vec![first];
        while self.eat(joiner) {
            terms.push(self.term(depth)?);
        }
        if self.rest.starts_with(other) {
            return Err("`&` and `|` are mixed without parentheses".into());
        }
        Ok(if joiner == "&" { Filter::All(terms) } else { Filter::Any(terms) })
    }

    fn term(&mut self, depth: usize) -> Result<Filter, String> {
        self.skip_spaces();
        let negated = self.eat("!");
        self.skip_spaces();
        let term = if self.eat("*") {
            Filter::EVERYTHING
        } else if self.eat("(") {
            let inner = self.chain(depth + 1)?;
            self.close()?;
            inner
        } else {
            Filter::Test(self.test()?)
        };
        Ok(match term {
            Filter::All(terms) if negated && terms.is_empty() => Filter::Any(terms),
            term if negated => Filter::Not(Box::new(term)),
            term => term,
        })
    }

    fn test(&mut self) -> Result<Test, String> {
        let column = text::decode(self.until(&['=', '!', '(', ')', '&', '|', '<', '>', '~']))?.trim().to_owned();
        if column.is_empty() {
            return Err("a condition such as `column=value` is missing".into());
        }
        let negated = self.eat("!=");
        if !negated && !self.eat("=") {
            return Err(format!("`{column}` must be followed by `=` or `!=`"));
        }
        const ENDS: [char; 5] = [')', '&', '|', '<', '>'];
        let mut values = Vec::new();
        if self.eat("(") {
            values.push(value(self.until(&ENDS), false)?);
            while self.eat("|") {
                values.push(value(self.until(&ENDS), false)?);
            }
            if self.rest.starts_with('&') {
                return Err("a list holds alternatives only, so `&` cannot stand in it".into());
            }
            self.close()?;
        } else {
            values.push(value(self.until(&ENDS), true)?);
        }
        Ok(Test { column, negated, values })
    }

    fn close(&mut self) -> Result<(), String> {
        if !self.eat(")") {
            return Err("a `)` is missing".into());
        }
        self.skip_spaces();
        Ok(())
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, ends: &[char]) -> &'a str {
        let (taken, rest) = self.rest.split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn skip_spaces(&mut self) {
        self.rest = self.rest.trim_start();
    }
}

/// A lone value is percent-decoded, and one in a list is not.
fn value(raw: &str, is_encoded: bool) -> Result<Text, String> {
    let decode = |plain: &str| if is_encoded { text::decode(plain).map(Cow::into_owned) } else { Ok(plain.to_owned()) };
    if decode(raw)?.ends_with(char::is_whitespace) {
        return Err(format!("the value `{raw}` ends in a space; write `&` and `|` without spaces around them"));
    }
    let stars =
        text::split(raw, |plain| Ok(decode(plain)?.contains('*').then_some(Part::AnyRun).into_iter().collect()))?;
    let has_star = stars.contains(&Part::AnyRun);
    let parts = text::split(raw, |plain| {
        let plain = decode(plain)?;
        if !has_star {
            return Ok(vec![Part::Literal(plain)]);
        }
        if plain.contains(['%', '\\']) {
            return Err(format!("the value `{raw}` has `%` or `\\` beside a `*`"));
        }
        let part = |c| match c {
            '*' => Part::AnyRun,
            '_' => Part::AnyOne,
            c => Part::Literal(c.into()),
        };
        Ok(plain.chars().map(part).collect())
    })?;
    Ok(parts.into_iter().collect())
}
