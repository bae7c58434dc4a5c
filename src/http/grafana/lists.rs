//! Reads the lists that a dashboard's multi-value variables become.

use percent_encoding::percent_decode_str;

use crate::model::unescaped_mark;

/// More than any field or call takes, so a list that is cut here is still refused.
pub const MAX_ITEMS: usize = 2000;
/// What may stand around a list or one of its items.
const WRAPPERS: [char; 9] = ['{', '}', '(', ')', '[', ']', '"', '\'', ' '];

/// The items of a list in any of Grafana's formats, such as `{a,b}`, `(a|b)`, `["a","b"]` or `a + b`.
///
/// Items are numbers, tag keys or a form's choices, so none holds `=`.
pub fn items(text: &str) -> Vec<String> {
    let is_from_url = text.contains("%7B") || text.contains('=');
    let text = if is_from_url { percent_decode_str(text).decode_utf8_lossy() } else { text.into() };
    let mut text = text.replace('\\', "");
    for separator in ["|", " + ", " OR ", "&var-"] {
        text = text.replace(separator, ",");
    }
    let item = |piece: &str| {
        let value = piece.rsplit_once('=').map_or(piece, |(_, value)| value);
        value.trim_matches(WRAPPERS).to_owned()
    };
    text.split(',').map(item).filter(|item| !item.is_empty()).take(MAX_ITEMS).collect()
}

/// `pipeline` with plain numbers and lists where variables gave `0\.5`, `(0\.5|0\.9)` or `by="{a,b}"`.
///
/// Patterns read Grafana's formats themselves, so the other strings stay as they are.
pub fn with_plain_lists(pipeline: &str) -> String {
    let (mut out, mut rest) = (String::with_capacity(pipeline.len()), pipeline);
    while let Some(next) = rest.chars().next() {
        let length = length_of_string(rest).or_else(|| length_of_list(rest));
        let piece;
        (piece, rest) = rest.split_at(length.unwrap_or(next.len_utf8()));
        let follows_by = ["by=", "by= ", "by =", "by = "].iter().any(|by| out.ends_with(by));
        match (length, next) {
            (Some(_), _) if follows_by => out += &format!("\"{}\"", items(piece).join(",")),
            (Some(_), '(' | '{' | '[') => out += &items(piece).join(","),
            (None, '\\') if rest.starts_with(['.', '+', '/']) => {}
            _ => out += piece,
        }
    }
    out
}

/// The bytes of the string that starts `text`. One that is not closed has them all.
fn length_of_string(text: &str) -> Option<usize> {
    let quote = ["\"", "'"].into_iter().find(|quote| text.starts_with(quote))?;
    let end = text[1..].find(unescaped_mark(quote));
    Some(end.map_or(text.len(), |end| end + 2))
}

/// The bytes of the list of bare words that starts `text`. Parentheses make one only around alternatives.
fn length_of_list(text: &str) -> Option<usize> {
    let (close, inside) = match text.split_at_checked(1)? {
        ("(", inside) => (')', inside),
        ("{", inside) => ('}', inside),
        ("[", inside) => (']', inside),
        _ => return None,
    };
    let end = inside.find(['(', ')', '{', '}', '[', ']'])?;
    let words = &inside[..end];
    let is_list = close != ')' || words.contains('|') && !words.contains(['"', '\'']);
    (is_list && inside[end..].starts_with(close)).then_some(end + 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_of_a_list() {
        for text in [
            "50,99.9",
            "50, 99.9",
            "{50,99.9}",
            r"(50|99\.9)",
            "50|99.9",
            r#"["50","99.9"]"#,
            "[50,99.9]",
            "'50','99.9'",
            r#""50","99.9""#,
            r#"("50" OR "99.9")"#,
            "50 + 99.9",
            "50,p=99.9",
            "var-p=50&var-p=99.9",
            "%7B50%2C99.9%7D",
            "%7B50,99.9%7D",
        ] {
            assert_eq!(items(text), ["50", "99.9"], "{text}");
        }
    }

    #[test]
    fn only_numbers_and_keys_are_rewritten_in_a_pipeline() {
        for (sent, expected) in [
            (r#"quantile("(a\.b|c)", (0\.5|0\.9))"#, r#"quantile("(a\.b|c)", 0.5,0.9)"#),
            (r#"quantile('{a,\'}', {0.5,0.9})"#, r#"quantile('{a,\'}', 0.5,0.9)"#),
            (r#"sum("a|b") / (1 - 0\.99)"#, r#"sum("a|b") / (1 - 0.99)"#),
            (r#"combine("é", by = "(a\.b|c)")"#, r#"combine("é", by = "a.b,c")"#),
            (r#"combine("a", by={a,b})"#, r#"combine("a", by="a,b")"#),
            (r#"count("a\"#, r#"count("a\"#),
        ] {
            assert_eq!(with_plain_lists(sent), expected);
        }
    }
}
