//! The pass before the parser. It bounds a query, and lifts its strings out.
//!
//! The parser recurses once for each level of the tree, compiles every regular expression by Rust's rules where Go's
//! count, and cannot take every number as a duration. So it gets a skeleton: no comments, `"0"`, `"1"` and so on for
//! the strings, and `=` for every label operator.

use promql_parser::util::unquote_string;

pub(super) const MAX_BYTES: usize = 64 << 10;
/// With [`MAX_DEPTH`], this bounds the height of the tree.
pub(super) const MAX_OPERATORS: usize = 256;
pub(super) const MAX_DEPTH: usize = 64;
/// The parser drops a part of a duration that does not fit 32 bits.
const MAX_DURATION_DIGITS: usize = 9;
const UNITS: [char; 6] = ['s', 'm', 'h', 'd', 'w', 'y'];

#[derive(Debug, Default)]
pub(super) struct Skeleton {
    pub(super) text: String,
    pub(super) strings: Vec<Lifted>,
}

#[derive(Debug)]
pub(super) struct Lifted {
    /// The label operator that stood before it, or `=`.
    pub(super) operator: &'static str,
    pub(super) value: String,
}

pub(super) fn scan(query: &str) -> Result<Skeleton, String> {
    if query.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes"));
    }
    let (mut skeleton, mut rest) = (Skeleton::default(), query);
    let (mut operators, mut depth, mut operator) = (0, 0_usize, "=");
    let (mut in_braces, mut in_brackets, mut after_offset) = (false, false, false);
    while let Some(first) = rest.chars().next() {
        let token;
        (token, rest) = rest.split_at_checked(token_length(rest, first, in_brackets)).ok_or("a string has no end")?;
        let is_word = |words: &[&str]| words.iter().any(|word| token.eq_ignore_ascii_case(word));
        let mut spelled = token;
        match first {
            '#' => spelled = " ",
            '"' | '\'' | '`' => {
                let value = unquote_string(token).map_err(|_| "a string is malformed")?;
                skeleton.text.push_str(&format!("\"{}\"", skeleton.strings.len()));
                skeleton.strings.push(Lifted { operator: std::mem::replace(&mut operator, "="), value });
                spelled = "";
            }
            '{' | '}' => in_braces = first == '{',
            _ if in_braces => {
                if let Some(known) = ["!=", "=~", "!~"].into_iter().find(|known| *known == token) {
                    (operator, spelled) = (known, "=");
                }
            }
            '(' => depth += 1,
            ')' => depth = depth.saturating_sub(1),
            '[' | ']' => in_brackets = first == '[',
            '+' | '-' | '*' | '/' | '%' | '^' | '<' | '>' | '=' | '!' => operators += 1,
            _ if is_word(&["and", "or", "unless", "atan2"]) => operators += 1,
            _ if first.is_ascii_digit() || first == '.' || is_word(&["inf", "nan"]) => {
                let has_unit = token.ends_with(UNITS) && !token.contains(['x', 'X']);
                if (in_brackets || after_offset || has_unit) && !is_plain_duration(token) {
                    return Err("a duration is malformed, or too large".into());
                }
            }
            _ => {}
        }
        if !(first.is_ascii_whitespace() || matches!(first, '#' | '+' | '-')) {
            after_offset = is_word(&["offset"]);
        }
        skeleton.text.push_str(spelled);
        if operators > MAX_OPERATORS {
            return Err(format!("it has more than {MAX_OPERATORS} operators"));
        }
        if depth > MAX_DEPTH {
            return Err(format!("its parentheses nest more than {MAX_DEPTH} deep"));
        }
    }
    Ok(skeleton)
}

/// In bytes. For a string with no end it is more than there are.
fn token_length(text: &str, first: char, in_brackets: bool) -> usize {
    let run = |fits: &dyn Fn(char) -> bool| text.find(|c| !fits(c)).unwrap_or(text.len());
    match first {
        '#' => run(&|c| c != '\n' && c != '\r'),
        '"' | '\'' | '`' => {
            let mut is_escaped = false;
            let end = text.char_indices().skip(1).find(|(_, c)| {
                let ends = *c == first && !is_escaped;
                is_escaped = *c == '\\' && !is_escaped && first != '`';
                ends
            });
            end.map_or(usize::MAX, |(at, _)| at + 1)
        }
        '0'..='9' | '.' => run(&|c| c.is_ascii_alphanumeric() || c == '.'),
        ':' if in_brackets => 1,
        'a'..='z' | 'A'..='Z' | '_' | ':' => run(&|c| c.is_ascii_alphanumeric() || c == '_' || c == ':'),
        _ if ["==", "!=", "<=", ">=", "=~", "!~"].iter().any(|pair| text.starts_with(pair)) => 2,
        _ => first.len_utf8(),
    }
}

fn is_plain_duration(token: &str) -> bool {
    let mut numbers = token.split(|c| c == '.' || UNITS.contains(&c));
    numbers.all(|digits| digits.len() <= MAX_DURATION_DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit()))
}
