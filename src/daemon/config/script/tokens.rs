//! Cuts JavaScript into tokens.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::Value;

use super::library::{from_number, number};

pub enum Token {
    /// A number or a string. A regular expression stands as its source.
    Literal(Value),
    /// A name or an operator.
    Word(String),
}

fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is valid")
}

static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"^(?x: (?<blank> \s+ | //.* | /\*(?s:.*?)\*/ )
        | (?<string> "(?:[^"\\\n]|\\.)*" | '(?:[^'\\\n]|\\.)*' | `[^`$\\]*` )
        | (?<number> 0[xX][0-9a-fA-F]+ | (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)? )
        | [\w$]+ | [=!]==? | \|\| | && | \?\? | [^"'`] )"#,
    )
});
static REGEX: LazyLock<Regex> = LazyLock::new(|| pattern(r"^/(?:[^/\\\n]|\\.)+/[a-z]*"));
static ESCAPE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"\\(?:u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|(.))"));

pub fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '$'
}

/// Each token with its line.
pub fn split(mut rest: &str) -> Result<Vec<(Token, usize)>, String> {
    let (mut tokens, mut line) = (Vec::new(), 1);
    while !rest.is_empty() {
        let found = TOKEN.captures(rest).ok_or_else(|| {
            format!("line {line}: a string is not closed, or is a template with substitutions")
        })?;
        let mut source = &rest[..found[0].len()];
        let wants_value =
            matches!(tokens.last(), Some((Token::Word(word), _)) if ":,([=".contains(&**word));
        let token = if found.name("blank").is_some() {
            None
        } else if found.name("string").is_some() {
            Some(Token::Literal(ESCAPE.replace_all(&source[1..source.len() - 1], unescape).into()))
        } else if found.name("number").is_some() {
            // JavaScript reads `0755` as octal.
            let octal = source.strip_prefix('0').and_then(|it| u32::from_str_radix(it, 8).ok());
            Some(Token::Literal(from_number(octal.map_or(number(&source.into()), f64::from))))
        } else if let Some(regex) = REGEX.find(rest).filter(|_| wants_value) {
            source = regex.as_str();
            Some(Token::Literal(source.into()))
        } else {
            Some(Token::Word(source.to_owned()))
        };
        tokens.extend(token.map(|token| (token, line)));
        line += source.matches('\n').count();
        rest = &rest[source.len()..];
    }
    Ok(tokens)
}

fn unescape(escape: &Captures<'_>) -> String {
    let code = escape.get(1).or(escape.get(2)).map(|it| u32::from_str_radix(it.as_str(), 16));
    match (code, &escape[0][1..]) {
        (Some(code), _) => code.ok().and_then(char::from_u32).unwrap_or('\u{fffd}').into(),
        (_, "n") => "\n".into(),
        (_, "r") => "\r".into(),
        (_, "t") => "\t".into(),
        (_, other) => other.into(),
    }
}
