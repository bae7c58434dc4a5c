//! Finds the values and the timestamp of a line, and a fingerprint of the rest that ignores the order of its tags.

use memchr::{memchr, memchr_iter};

use super::event::is_event;
use super::fields::{split_at_byte, tags_length};
use super::fingerprint::{KEYS, MAX_BYTES};
use super::line::{MAX_LINE_BYTES, split_name, split_values};
use super::number::parse_timestamp;
use crate::base::Seconds;
use crate::model::{Dialect, Fingerprint, MetricType};

/// A line that looks like `NAME:VALUES|FIELDS`.
#[derive(Clone, Copy)]
pub struct Outline<'a> {
    name: &'a [u8],
    values: &'a [u8],
    fields: &'a [u8],
}

impl<'a> Outline<'a> {
    /// The outline of a line that [`lines`](super::lines) gave.
    #[inline]
    pub fn of(line: &'a [u8], dialect: &Dialect) -> Option<Self> {
        if line.len() > MAX_LINE_BYTES || is_event(line) {
            return None;
        }
        let (name, rest) = split_name(line, dialect);
        let (values, fields) = split_at_byte(rest?, b'|');
        Some(Self { name, values, fields: fields? })
    }

    /// Whether the name ends at the line's first colon, as the scan takes it to.
    #[inline]
    pub fn is_as_scanned(&self, dialect: &Dialect) -> bool {
        dialect.packed_values || memchr(b':', self.name).is_none()
    }

    /// The text of each value.
    #[inline]
    pub fn values(&self, kind: MetricType) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        split_values(self.values, kind)
    }

    /// The fingerprint of all but the values, the timestamp's digits and the order of the tags, and that timestamp.
    ///
    /// `None` if the line is too long, or its time is in doubt.
    pub fn loose_fingerprint(&self) -> Option<(Fingerprint, Option<Seconds>)> {
        if self.name.len().max(self.fields.len()) > MAX_BYTES {
            return None;
        }
        let (keys, mut sum) = (&*KEYS, Fingerprint::default());
        let (wire_type, mut rest) = split_at_byte(self.fields, b'|');
        keys.add_piece(&mut sum, 1, self.name);
        keys.add_piece(&mut sum, 2, wire_type);
        let (mut place, mut time, mut has_tags) = (3, None, false);
        while let Some(text) = rest {
            let bar = memchr(b'|', text).unwrap_or(text.len());
            let has_more_tags = bar < text.len() && text[0] == b'#';
            let end = if has_more_tags { bar + tags_length(&text[bar..]) } else { bar };
            let piece = match &text[..end] {
                // A bar among the tags could start a field if they were in another order.
                [b'#', tags @ ..] if !std::mem::replace(&mut has_tags, true) && end == bar => {
                    let mut start = 0;
                    for comma in memchr_iter(b',', tags).chain([tags.len()]) {
                        keys.add_piece(&mut sum, 0, &tags[start..comma]);
                        start = comma + 1;
                    }
                    b"#"
                }
                [b'T', digits @ ..] => {
                    if time.is_some() || !digits.iter().all(u8::is_ascii_digit) {
                        return None;
                    }
                    time = Some(parse_timestamp(digits).ok()?);
                    b"T"
                }
                field => field,
            };
            keys.add_piece(&mut sum, place, piece);
            (place, rest) = (place + 1, text.get(end + 1..));
        }
        Some((sum, time))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn loose(line: &str) -> Option<(Fingerprint, Option<Seconds>)> {
        Outline::of(line.as_bytes(), &Dialect::default())?.loose_fingerprint()
    }

    #[test]
    fn only_values_times_and_the_order_of_tags_do_not_count() {
        let (first, time) = loose("a:1|ms|@0.5|#k:v,l:w,m|T17|c:x").unwrap();
        assert_eq!(time, Some(17));
        assert_eq!(loose("a:2:3|ms|@0.5|#m,k:v,l:w|T1234|c:x"), Some((first, Some(1234))));

        let (x, y) = ("x".repeat(16), "y".repeat(16));
        let exchanged = [format!("a:1|c|#{x}{x},{y}{y}"), format!("a:1|c|#{x}{y},{y}{x}")];
        let distinct = [
            "a:1|c",
            "c:1|a",
            "a:1|c|#",
            "a:1|c|#a",
            "a:1|c|#a,a",
            "a:1|c|#a,b",
            "a:1|c|#ab",
            "a:1|c|#a,b|x",
            "a:1|c|#b,a|x",
            "a:1|c|#a|#b",
            "a:1|c|#b|#a",
            "a:1|c|T5",
            "a:1|c|",
            "a:1|c|@1|@2",
            "a:1|c|@2|@1",
            &exchanged[0],
            &exchanged[1],
        ];
        let seen: HashSet<_> = distinct.iter().map(|line| loose(line).unwrap().0.wide).collect();
        assert_eq!(seen.len(), distinct.len());
        for doubtful in ["a:1|c|T5|T5", "a:1|c|T+5", "a:1|c|T0", "a:1|c|T", "_e{1,1}:a|b"] {
            assert_eq!(loose(doubtful), None, "{doubtful}");
        }
    }
}
