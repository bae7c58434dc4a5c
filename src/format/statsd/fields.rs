//! Where the fields of a metric or an event end.

use memchr::{memchr, memchr_iter};

/// How much of the text after a `#` is tags. A bar belongs to them unless a field follows it.
pub fn tags_length(text: &[u8]) -> usize {
    memchr_iter(b'|', text).find(|&bar| starts_with_field(&text[bar + 1..])).unwrap_or(text.len())
}

fn starts_with_field(text: &[u8]) -> bool {
    match split_at_byte(text, b'|').0 {
        [b'@' | b'#', ..] => true,
        [b'T', seconds @ ..] => {
            !seconds.is_empty() && seconds.iter().all(|byte| b"0123456789+-.eE".contains(byte))
        }
        field @ [b'a'..=b'z', ..] => {
            let is_in_key = |byte: &&u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
            field.iter().find(|byte| !is_in_key(byte)) == Some(&b':')
        }
        _ => false,
    }
}

/// One bar after tags that have no other is an empty field. Envoy's `inbound|80||` keeps all of its own.
pub(super) fn without_trailing_bar(tags: &[u8]) -> &[u8] {
    tags.strip_suffix(b"|").filter(|rest| !rest.contains(&b'|')).unwrap_or(tags)
}

/// What precedes the first `separator`, and what follows it if there is one.
pub(super) fn split_at_byte(bytes: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match memchr(separator, bytes) {
        Some(position) => (&bytes[..position], Some(&bytes[position + 1..])),
        None => (bytes, None),
    }
}
