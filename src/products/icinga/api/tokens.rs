//! Cuts a caller's filter into words, values and operators.

use serde_json::{Number, Value};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    Value(Value),
    Symbol(&'static str),
}

/// Each stands before those that it starts with.
const SYMBOLS: [&str; 15] = ["||", "&&", "==", "!=", "<=", ">=", "<", ">", "!", "(", ")", "[", "]", ",", "."];

pub(super) fn read(text: &str) -> Result<Vec<Token<'_>>, String> {
    let (mut tokens, mut rest) = (Vec::new(), text.trim_ascii());
    while let Some(first) = rest.chars().next() {
        let (token, after) = match first {
            '"' => string(rest)?,
            '-' | '0'..='9' => number(rest)?,
            'a'..='z' | 'A'..='Z' | '_' => match split_while(rest, is_in_word) {
                ("in", after) => (Token::Symbol("in"), after),
                (word, after) => (Token::Word(word), after),
            },
            _ if let Some(after) = rest.strip_prefix("!in").filter(|after| !after.starts_with(is_in_word)) => {
                (Token::Symbol("!in"), after)
            }
            _ => SYMBOLS
                .iter()
                .find_map(|symbol| Some((Token::Symbol(symbol), rest.strip_prefix(symbol)?)))
                .ok_or_else(|| format!("`{}` is not allowed here", first.escape_debug()))?,
        };
        tokens.push(token);
        rest = after.trim_ascii_start();
    }
    Ok(tokens)
}

fn string(text: &str) -> Result<(Token<'_>, &str), String> {
    let (mut value, mut chars) = (String::new(), text.chars());
    chars.next();
    loop {
        value.push(match chars.next() {
            None | Some('\n') => return Err("a string is not closed".into()),
            Some('"') => return Ok((Token::Value(value.into()), chars.as_str())),
            Some('\\') => match chars.next() {
                Some(same @ ('"' | '\\')) => same,
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                _ => return Err("a string has an unknown escape".into()),
            },
            Some(other) => other,
        });
    }
}

fn number(text: &str) -> Result<(Token<'_>, &str), String> {
    let (spelled, after) = split_while(text, |c| is_in_word(c) || c == '.' || c == '-');
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_decimal = spelled.strip_prefix('-').unwrap_or(spelled).splitn(2, '.').all(is_digits);
    let number = spelled.parse().ok().filter(|_| is_decimal).and_then(Number::from_f64);
    Ok((Token::Value(number.ok_or("a number must be decimal, and have no unit")?.into()), after))
}

fn is_in_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn split_while(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}
