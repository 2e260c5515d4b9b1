//! Takes the comment and the outer white space off a line, and resolves its escapes.

use super::version::is_space;

/// Version 3.7 replaces one kind of escape after another, so a backslash never protects a backslash.
pub(super) fn clean_v3(line: &str) -> String {
    let comment = line.match_indices('#').map(|(at, _)| line.split_at(at).0).find(|before| !before.ends_with('\\'));
    let text = comment.unwrap_or(line).trim_matches(is_space);
    if !text.contains('\\') {
        return text.into();
    }
    let text = text.replace("\\&", "").replace("\\n", "\n").replace("\\r", "\r");
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, after) = match rest {
            [b'\\', b'x', high, low, after @ ..] if let Some(byte) = hex(*high, *low) => (byte, after),
            [byte, after @ ..] => (*byte, after),
            [] => return String::from_utf8_lossy(&bytes).replace("\\#", "#"),
        };
        bytes.push(byte);
        rest = after;
    }
}

/// Version 5 reads from left to right. Also says whether the line has a comment.
pub(super) fn clean_v5(line: &str) -> (String, bool) {
    let (mut bytes, mut rest) = (Vec::new(), line.as_bytes());
    loop {
        rest = match rest {
            [] | [b'#', ..] => break,
            // The digits count only if something follows them.
            [b'\\', b'x', high, low, after @ ..] if !after.is_empty() => {
                bytes.push(hex(*high, *low).unwrap_or(0));
                after
            }
            [b'\\', letter, after @ ..] => {
                match letter {
                    b'n' => bytes.push(b'\n'),
                    b'r' => bytes.push(b'\r'),
                    b't' => bytes.push(b'\t'),
                    b'#' => bytes.push(b'#'),
                    b'x' => bytes.push(0),
                    b'&' => {}
                    other => bytes.extend([b'\\', *other]),
                }
                after
            }
            [byte, after @ ..] => {
                bytes.push(*byte);
                after
            }
        };
    }
    let text = String::from_utf8_lossy(&bytes);
    (text.trim_start_matches([' ', '\t']).trim_end_matches([' ', '\t', '\n', '\r']).into(), !rest.is_empty())
}

fn hex(high: u8, low: u8) -> Option<u8> {
    let digit = |byte| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? * 16 + digit(low)?).ok()
}
