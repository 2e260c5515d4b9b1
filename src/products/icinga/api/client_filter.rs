//! Parses a caller's own filter and writes a new one of the same meaning.
//!
//! At the server a filter is code, which can read globals and every object. So none of the caller's text is sent,
//! apart from the names of attributes that are on a list. The grammar:
//!
//! ```text
//! expr    = and ("||" and)*
//! and     = test ("&&" test)*
//! test    = "!" unit | unit [("==" | "!=" | "<" | "<=" | ">" | ">=" | "in" | "!in") unit]
//! unit    = "(" expr ")" | "match(" value "," operand ["," ("MatchAny" | "MatchAll")] ")" | operand
//! operand = root ("." name | "[" value "]")+ | value
//! value   = scalar | "[" scalar, … "]"
//! ```

use std::iter::Peekable;

use serde_json::Value;

use super::hidden::{Hidden, MASK, Readable};
use super::kind::Kind;
use super::parameters::Parameters;
use super::script::{self, Script};
use super::tokens::{self, Token};
use crate::enforce::{InspectError, Result};

const MAX_BYTES: usize = 64 << 10;
const MAX_DEPTH: usize = 16;
const MAX_STEPS: usize = 8;
/// Each use of a variable is a copy, so a short filter could otherwise make a huge request.
const MAX_VARIABLE_BYTES: usize = 1 << 20;

const COMPARISONS: [&str; 8] = ["==", "!=", "<", "<=", ">", ">=", "in", "!in"];

/// Matches the JSON of a list of scalars.
const FLAT_LIST: &str = r#"(?s)\A\[(?:[^"\[{]++|"(?:[^"\\]++|\\.)*+")*+\z"#;

/// What a filter is about.
#[derive(Clone, Copy)]
pub(super) enum Subject {
    Object(Kind),
    Event,
}

struct Parser<'a> {
    tokens: Peekable<std::vec::IntoIter<Token<'a>>>,
    subject: Subject,
    hidden: &'a Hidden,
    /// The first thing that the filter reads and the caller may not.
    forbidden: Option<String>,
    variables: Option<&'a Value>,
    variable_bytes: usize,
    script: &'a mut Script,
}

type Parsed<T = String> = Result<T, String>;

/// The request's `filter`, if it has one, with its values in `script`.
pub(super) fn rewrite(
    parameters: &Parameters,
    subject: Subject,
    hidden: &Hidden,
    script: &mut Script,
) -> Result<Option<String>> {
    let Some(text) = parameters.text("filter")? else { return Ok(None) };
    let refuse = |why| InspectError::bad_request(format!("the filter cannot be checked: {why}"));
    if text.len() > MAX_BYTES {
        return Err(refuse(format!("it is longer than {MAX_BYTES} bytes")));
    }
    let tokens = tokens::read(text).map_err(refuse)?.into_iter().peekable();
    let mut parser = Parser {
        tokens,
        subject,
        hidden,
        forbidden: None,
        variables: parameters.get("filter_vars"),
        variable_bytes: 0,
        script,
    };
    let filter = parser.expression(0).map_err(refuse)?;
    if let Some(path) = parser.forbidden {
        return Err(InspectError::forbidden(format!("`{path}` is hidden from you, so a filter cannot read it")));
    }
    match parser.tokens.next() {
        None => Ok(Some(filter)),
        token => Err(refuse(unexpected(token))),
    }
}

impl Parser<'_> {
    fn expression(&mut self, depth: usize) -> Parsed {
        if depth > MAX_DEPTH {
            return Err(format!("it nests more than {MAX_DEPTH} deep"));
        }
        let conjunction = |parser: &mut Self| Ok(script::all(&parser.several("&&", |parser| parser.test(depth))?));
        Ok(script::any(&self.several("||", conjunction)?))
    }

    fn test(&mut self, depth: usize) -> Parsed {
        if self.takes("!") {
            return Ok(format!("(!{})", self.unit(depth)?));
        }
        let left = self.unit(depth)?;
        match COMPARISONS.into_iter().find(|operator| self.takes(operator)) {
            Some(operator) => Ok(format!("({left} {operator} {})", self.unit(depth)?)),
            None => Ok(left),
        }
    }

    fn unit(&mut self, depth: usize) -> Parsed {
        let unit = if self.takes("(") {
            self.expression(depth + 1)?
        } else if self.tokens.next_if_eq(&Token::Word("match")).is_some() {
            self.expect("(")?;
            let pattern = self.string()?;
            self.expect(",")?;
            let mut arguments = vec![self.script.value(pattern), self.operand()?];
            if self.takes(",") {
                let token = self.tokens.next();
                let mode = ["MatchAny", "MatchAll"].into_iter().find(|mode| token == Some(Token::Word(mode)));
                arguments.push(mode.ok_or_else(|| unexpected(token))?.into());
            }
            format!("match({})", arguments.join(", "))
        } else {
            return self.operand();
        };
        self.expect(")").map(|()| unit)
    }

    fn operand(&mut self) -> Parsed {
        let word = match self.tokens.peek() {
            Some(Token::Word(word)) => *word,
            _ => "",
        };
        let subject = self.subject;
        match subject {
            Subject::Event if word == "event" => {
                self.tokens.next();
                let steps = self.steps()?;
                if !self.hidden.is_readable_in_event(&steps) {
                    self.forbid("event", &steps);
                }
                self.below("event", &steps)
            }
            Subject::Object(kind) if word == "obj" => self.attribute(kind, kind),
            Subject::Object(kind)
                if let Some(root) = kind.owners().iter().chain([&kind]).find(|root| root.singular() == word) =>
            {
                self.attribute(*root, kind)
            }
            _ => self.value().map(|value| self.script.value(value)),
        }
    }

    fn attribute(&mut self, root: Kind, queried: Kind) -> Parsed {
        self.tokens.next();
        let (name, steps) = (root.singular(), self.steps()?);
        let readable = self.hidden.readable(root, &steps);
        if matches!(readable, Readable::No) {
            self.forbid(&name, &steps);
        }
        match steps.as_slice() {
            [] if root == Kind::Service && queried != root => Ok("(service != null)".into()),
            [first, rest @ ..] if first == "vars" && root.shows(first) => {
                let variable = self.below(&format!("{name}.vars"), rest)?;
                Ok(self.guarded(variable, readable))
            }
            [only] if root.shows(only) => Ok(format!("{name}.{only}")),
            _ => {
                Err(format!("`{}` is not an attribute that a filter may read", [vec![name], steps].concat().join(".")))
            }
        }
    }

    fn forbid(&mut self, root: &str, steps: &[String]) {
        self.forbidden.get_or_insert_with(|| format!("{root}.{}", steps.join(".")));
    }

    /// The server turns a dictionary or a list into text to match it, so one that may hold something hidden is masked.
    fn guarded(&mut self, variable: String, readable: Readable) -> String {
        let is_scalar = format!("(typeof({variable}) != Dictionary && typeof({variable}) != Array)");
        let is_shown = match readable {
            Readable::Whole => return variable,
            Readable::Scalar | Readable::No => is_scalar,
            Readable::FlatList => {
                format!("({is_scalar} || regex({}, Json.encode({variable})))", self.script.value(FLAT_LIST))
            }
        };
        format!("({is_shown} ? {variable} : {})", self.script.value(MASK))
    }

    /// A part of a dictionary of plain data.
    fn below(&mut self, dictionary: &str, steps: &[String]) -> Parsed {
        if !(1..=MAX_STEPS).contains(&steps.len()) {
            return Err(format!("`{dictionary}` takes from 1 to {MAX_STEPS} keys"));
        }
        Ok(steps.iter().fold(dictionary.into(), |path, step| format!("{path}[{}]", self.script.value(step.as_str()))))
    }

    fn steps(&mut self) -> Parsed<Vec<String>> {
        let mut steps = Vec::new();
        loop {
            if self.takes(".") {
                match self.tokens.next() {
                    Some(Token::Word(word)) => steps.push(word.into()),
                    token => return Err(unexpected(token)),
                }
            } else if self.takes("[") {
                steps.push(self.string()?);
                self.expect("]")?;
            } else {
                return Ok(steps);
            }
        }
    }

    fn string(&mut self) -> Parsed {
        self.value()?.as_str().map(String::from).ok_or_else(|| "a pattern or an index must be a string".into())
    }

    fn value(&mut self) -> Parsed<Value> {
        let value = match self.takes("[") {
            false => self.single()?,
            true if self.takes("]") => Value::Array(Vec::new()),
            true => {
                let list = self.several(",", Self::single)?;
                self.expect("]").map(|()| list.into())?
            }
        };
        let is_scalar = |value: &Value| !value.is_array() && !value.is_object();
        let is_flat = value.as_array().map_or(is_scalar(&value), |list| list.iter().all(is_scalar));
        is_flat.then_some(value).ok_or_else(|| "a value must be a scalar, or a flat list of them".into())
    }

    fn single(&mut self) -> Parsed<Value> {
        Ok(match self.tokens.next() {
            Some(Token::Value(value)) => value,
            Some(Token::Word("true")) => true.into(),
            Some(Token::Word("false")) => false.into(),
            Some(Token::Word("null")) => Value::Null,
            Some(Token::Word("HostUp" | "ServiceOK")) => 0.into(),
            Some(Token::Word("HostDown" | "ServiceWarning")) => 1.into(),
            Some(Token::Word("ServiceCritical")) => 2.into(),
            Some(Token::Word("ServiceUnknown")) => 3.into(),
            Some(Token::Word(name)) => {
                let value = self.variables.and_then(|variables| variables.get(name));
                let value = value.ok_or_else(|| format!("`{name}` is not known here, and not in `filter_vars`"))?;
                self.variable_bytes += value.to_string().len();
                if self.variable_bytes > MAX_VARIABLE_BYTES {
                    return Err(format!("its variables come to more than {MAX_VARIABLE_BYTES} bytes"));
                }
                value.clone()
            }
            token => return Err(unexpected(token)),
        })
    }

    fn several<T>(&mut self, separator: &'static str, mut one: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut all = vec![one(self)?];
        while self.takes(separator) {
            all.push(one(self)?);
        }
        Ok(all)
    }

    fn takes(&mut self, symbol: &'static str) -> bool {
        self.tokens.next_if_eq(&Token::Symbol(symbol)).is_some()
    }

    fn expect(&mut self, symbol: &'static str) -> Parsed<()> {
        if self.takes(symbol) { Ok(()) } else { Err(unexpected(self.tokens.next())) }
    }
}

fn unexpected(token: Option<Token>) -> String {
    match token {
        None => "it ends too soon".into(),
        Some(Token::Word(text) | Token::Symbol(text)) => format!("`{text}` is not allowed here"),
        Some(Token::Value(_)) => "a value is out of place".into(),
    }
}
