//! The spelling that statsd gives a name or a tag: its `keyNameSanitize`.

use std::borrow::Cow;

/// Whether JavaScript's `\s` matches `c`. Unlike Rust's, it has the byte-order mark and lacks U+0085.
pub fn is_javascript_space(c: char) -> bool {
    (c.is_whitespace() && c != '\u{85}') || c == '\u{feff}'
}

/// Whether statsd keeps this byte in a tag. In a name it also keeps `;`.
fn is_kept(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() | matches!(byte, b'_' | b'-' | b'.' | b'=')
}

/// Whether each byte is kept or is `also`. It has no early exit, so that the loop is vectorised.
fn all_kept(text: &str, also: u8) -> bool {
    text.bytes().fold(true, |all, byte| all & (is_kept(byte) | (byte == also)))
}

/// Whether statsd would leave a name as it is.
pub fn is_sanitized_name(name: &str) -> bool {
    all_kept(name, b';')
}

/// Whether statsd would leave a tag's key or value as it is, or all the tags of a series' text,
/// in which a zero byte precedes each.
pub fn is_sanitized_tag(text: &str) -> bool {
    all_kept(text, 0)
}

/// A name as statsd spells it.
pub fn sanitize_name(name: &str) -> Cow<'_, str> {
    if is_sanitized_name(name) { name.into() } else { rewrite(name, ';').into() }
}

/// A tag's key or value as statsd spells it. A semicolon would start another tag, and becomes `_`.
pub fn sanitize_tag(text: &str) -> Cow<'_, str> {
    if is_sanitized_tag(text) { text.into() } else { rewrite(text, '_').into() }
}

fn rewrite(text: &str, semicolon: char) -> String {
    let (mut out, mut in_space) = (String::with_capacity(text.len()), false);
    for c in text.chars() {
        // A series' text holds a tab or a line ending as its picture.
        let is_space = is_javascript_space(c) || ('␉'..='␍').contains(&c);
        match c {
            _ if is_space && !in_space => out.push('_'),
            '/' => out.push('-'),
            ';' => out.push(semicolon),
            _ if c.is_ascii() && is_kept(c as u8) => out.push(c),
            _ => {}
        }
        in_space = is_space;
    }
    out
}

/// Whether `test` passes `text` as it is, or as `sanitize` spells it.
///
/// Text of which statsd keeps nothing has no second spelling: `city=東京` is not a missing city.
pub(super) fn either_spelling(
    text: &str,
    sanitize: fn(&str) -> Cow<'_, str>,
    test: impl Fn(&str) -> bool,
) -> bool {
    test(text) || matches!(sanitize(text), Cow::Owned(other) if !other.is_empty() && test(&other))
}
