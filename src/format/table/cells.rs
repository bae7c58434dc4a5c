//! Splits a line into cells, as spreadsheets, shells and logs write them.
//!
//! The `csv` crate will not do here: it misnumbers lines after a blank line or a CRLF, lets an open
//! quote swallow any amount of memory, and keeps the quotes of a cell that follows a space.

use std::borrow::Cow;

/// Spaces, the invisible characters that pasting and joining files leave, and DOS's end of file.
fn is_padding(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_padding)
}

/// Sets the cell at `index`, which is at most one past the last, and reuses its memory.
fn put(cells: &mut Vec<String>, index: usize, cell: &str) {
    match cells.get_mut(index) {
        Some(slot) => trim(cell).clone_into(slot),
        None => cells.push(trim(cell).to_owned()),
    }
}

/// Fills `cells`. Returns false if a quoted cell goes on in the next line.
pub fn split_at_mark(text: &str, mark: char, cells: &mut Vec<String>) -> bool {
    let (mut rest, mut count) = (Some(text), 0);
    while let Some(text) = rest {
        let Some((cell, after)) = first_cell(text, mark) else { return false };
        put(cells, count, &cell);
        (rest, count) = (after, count + 1);
    }
    cells.truncate(count);
    true
}

/// The first cell without its quotes, and any text after its mark. `None` if a quote stays open.
fn first_cell(text: &str, mark: char) -> Option<(Cow<'_, str>, Option<&str>)> {
    fn cut(text: &str, mark: char) -> (&str, Option<&str>) {
        text.split_once(mark).map_or((text, None), |(cell, after)| (cell, Some(after)))
    }
    let text = text.trim_start_matches(|c| is_padding(c) && c != mark);
    let Some(inside) = text.strip_prefix('"') else {
        // A quote inside a bare cell, such as 12" pipe, is only a character.
        let (cell, after) = cut(text, mark);
        return Some((cell.into(), after));
    };
    let (quoted, mut rest) = inside.split_once('"')?;
    let mut cell = Cow::Borrowed(quoted);
    loop {
        let (bare, after) = cut(rest, mark);
        // Some programs do not double the quotes inside a cell: "a "b" c, d".
        let is_reopened = bare.matches('"').count() % 2 == 1
            && (after.and_then(|after| after.split_once('"')))
                .is_some_and(|(before, _)| before.ends_with(|c| c != mark && !is_padding(c)));
        if !rest.starts_with('"') && !is_reopened {
            cell += bare;
            return Some((cell, after));
        }
        let (before, inside) = rest.split_once('"')?;
        let (quoted, after) = inside.split_once('"')?;
        cell.to_mut().extend([before, "\"", quoted]);
        rest = after;
    }
}

/// Fills `cells` with the words of a line. Quotes hold spaces, as in `"GET /"` and `path="/a b"`.
pub fn split_at_spaces(text: &str, cells: &mut Vec<String>) {
    let (mut rest, mut count, mut may_close) = (trim(text), 0, true);
    while !rest.is_empty() {
        let mut end = rest.find([' ', '\t']).unwrap_or(rest.len());
        let mut cell = Cow::Borrowed(&rest[..end]);
        let opening = cell.find('"').filter(|&at| at == 0 || cell[..at].ends_with('='));
        if let Some(opening) = opening.filter(|_| may_close) {
            let inside = &rest[opening + 1..];
            let closing = closing_quote(inside);
            may_close = closing.is_some();
            if let Some(length) = closing {
                let unescaped = inside[..length].replace("\\\"", "\"").replace("\"\"", "\"");
                cell = [&rest[..opening], &unescaped].concat().into();
                end = opening + length + 2;
            }
        }
        put(cells, count, &cell);
        (rest, count) = (rest[end..].trim_start_matches(is_padding), count + 1);
    }
    cells.truncate(count);
}

/// The first quote that ends a word, and is neither doubled nor after a backslash.
fn closing_quote(text: &str) -> Option<usize> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    loop {
        match bytes.get(at..)? {
            [b'"'] | [b'"', b' ' | b'\t', ..] => return Some(at),
            [b'"', b'"', ..] | [b'\\', b'"' | b'\\', ..] => at += 2,
            _ => at += 1,
        }
    }
}

/// The key and the value of a cell such as `rt=0.012`.
pub fn key_and_value(cell: &str) -> Option<(&str, &str)> {
    let is_in_key = |c: char| c.is_alphanumeric() || "_-.@".contains(c);
    cell.split_once('=').filter(|(key, _)| !key.is_empty() && key.chars().all(is_in_key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_read_however_they_were_escaped() {
        for (text, first) in [
            (r#""a ""b"", c",1"#, r#"a "b", c"#),
            (r#""a "b" c, d",1"#, r#"a b" c, d"#),
            (r#""12" pipe","1""#, r#"12 pipe""#),
            (r#"12" pipe,1"#, r#"12" pipe"#),
            ("\t\u{a0}\"a,\n\"\"\nb\" ,1", "a,\n\"\nb"),
        ] {
            let mut cells = vec!["stale".to_owned(); 3];
            assert!(split_at_mark(text, ',', &mut cells));
            assert_eq!(cells, [first, "1"], "{text}");
        }
    }

    #[test]
    fn a_logs_quotes_hold_spaces() {
        let mut cells = Vec::new();
        split_at_spaces(r#" "a \"b\" c"  k="d ""e"" f" "" 12" "open 5"#, &mut cells);
        assert_eq!(cells, [r#"a "b" c"#, r#"k=d "e" f"#, "", "12\"", "\"open", "5"]);
    }
}
