//! What identifies a series: its type, name and sorted tags.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::sanitize::{either_spelling, sanitize_tag};
use crate::base::{split_at_each, split_once_at};

/// Precedes each tag in a series' text. Names and tags hold no control characters, so it needs no escape.
pub const TAG_MARK: char = '\0';

/// The four statsd types. The discriminants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MetricType {
    /// Sent as `ms`, `h` or `d`.
    Timer = 0,
    /// Sent as `c`.
    Counter = 1,
    /// Sent as `g`.
    Gauge = 2,
    /// Sent as `s`.
    Set = 3,
}

impl MetricType {
    /// Every type, in order of discriminant.
    pub const ALL: [Self; 4] = [Self::Timer, Self::Counter, Self::Gauge, Self::Set];

    /// The type stored as `byte`.
    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.get(usize::from(byte)).copied()
    }

    /// The name that queries and answers use.
    pub fn name(self) -> &'static str {
        ["timer", "counter", "gauge", "set"][self as usize]
    }
}

impl fmt::Display for MetricType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for MetricType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(text))
            .ok_or_else(|| format!("unknown type {text:?}: use timer, counter, gauge or set"))
    }
}

/// A borrowed series identity. Orders by name, then tags, then type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SeriesRef<'a> {
    /// The name, then [`TAG_MARK`] and `key=value` (or a bare `key`) for each tag, sorted.
    pub text: &'a str,
    /// The type. Series of different types never merge.
    pub kind: MetricType,
}

impl<'a> SeriesRef<'a> {
    /// The name without tags.
    pub fn name(self) -> &'a str {
        split_once_at(self.text, TAG_MARK as u8).map_or(self.text, |(name, _)| name)
    }

    /// Sorted keys and values. A bare tag has an empty value, and a key may repeat.
    pub fn tags(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.tag_texts().map(|tag| split_once_at(tag, b'=').unwrap_or((tag, "")))
    }

    /// Each tag as `key=value` or a bare `key`.
    pub fn tag_texts(self) -> impl Iterator<Item = &'a str> {
        split_at_each(self.text, TAG_MARK as u8).skip(1)
    }

    /// The values of the tag `key`, which may be spelled as it was sent or as statsd would.
    pub fn values_of(self, key: &str) -> impl Iterator<Item = &'a str> {
        // Sanitising never lengthens a key.
        let is_it = move |own: &str| {
            own.len() >= key.len() && either_spelling(own, sanitize_tag, |own| own == key)
        };
        self.tags().filter(move |tag| is_it(tag.0)).map(|tag| tag.1)
    }

    /// The first value of the tag `key`.
    pub fn tag(self, key: &str) -> Option<&'a str> {
        self.values_of(key).next()
    }

    pub fn to_key(self) -> SeriesKey {
        SeriesKey { text: self.text.into(), kind: self.kind }
    }

    /// Appends the stored form: the type byte, then the text.
    pub fn encode(self, out: &mut Vec<u8>) {
        out.push(self.kind as u8);
        out.extend_from_slice(self.text.as_bytes());
    }

    /// Reads what [`SeriesRef::encode`] wrote.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&kind, text) = bytes.split_first()?;
        let text = str::from_utf8(text).ok()?;
        let clean = text.chars().all(|c| c == TAG_MARK || !c.is_control());
        let series = Self { text, kind: MetricType::from_byte(kind)? };
        (clean && !series.name().is_empty()).then_some(series)
    }
}

/// Writes `name;key=value;bare`, as Graphite and statsd do.
impl fmt::Display for SeriesRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        self.tag_texts().try_for_each(|tag| write!(f, ";{tag}"))
    }
}

/// An owned series identity.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SeriesKey {
    text: Box<str>,
    kind: MetricType,
}

impl SeriesKey {
    /// The identity that `SeriesBuilder` gives these parts.
    pub fn new<'a>(
        kind: MetricType,
        name: &str,
        tags: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Self {
        let mut builder = SeriesBuilder::default();
        for (key, value) in tags {
            builder.tag(key, value);
        }
        builder.finish(kind, name).to_key()
    }

    /// The borrowed form, which has the accessors.
    pub fn as_ref(&self) -> SeriesRef<'_> {
        SeriesRef { text: &self.text, kind: self.kind }
    }
}

impl fmt::Display for SeriesKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_ref().fmt(f)
    }
}

/// Puts a name and tags into canonical form, in buffers that are reused.
///
/// Tags are sorted and deduplicated, and those with no key are dropped. A control character becomes
/// a [visible](stand_in) one of its own, and `=` in a key becomes `_`.
#[derive(Debug, Default)]
pub struct SeriesBuilder {
    pieces: String,
    /// Each tag's key and value in `pieces`.
    tags: Vec<[Range<usize>; 2]>,
    text: String,
}

impl SeriesBuilder {
    /// Adds a tag to the next series.
    pub fn tag(&mut self, key: &str, value: &str) {
        let mut piece = |text: &str| {
            let start = self.pieces.len();
            push_visible(&mut self.pieces, text);
            start..self.pieces.len()
        };
        if !key.is_empty() {
            let key =
                if key.bytes().any(|byte| byte == b'=') { &key.replace('=', "_") } else { key };
            let tag = [piece(key), piece(value)];
            self.tags.push(tag);
        }
    }

    /// The series with `name` and the tags added since the last call.
    pub fn finish(&mut self, kind: MetricType, name: &str) -> SeriesRef<'_> {
        let texts = |[key, value]: &[Range<usize>; 2]| {
            [&self.pieces[key.clone()], &self.pieces[value.clone()]]
        };
        // Most keys differ in their first byte, and comparing that needs no call.
        let initial = |tag: &[Range<usize>; 2]| self.pieces.as_bytes()[tag[0].start];
        let order = |a: &[Range<usize>; 2], b: &[Range<usize>; 2]| {
            initial(a).cmp(&initial(b)).then_with(|| texts(a).cmp(&texts(b)))
        };
        self.tags.sort_unstable_by(order);
        self.tags.dedup_by(|a, b| order(a, b).is_eq());
        self.text.clear();
        push_visible(&mut self.text, name);
        for [key, value] in self.tags.iter().map(texts) {
            self.text.push(TAG_MARK);
            self.text.push_str(key);
            if !value.is_empty() {
                self.text.push('=');
                self.text.push_str(value);
            }
        }
        self.tags.clear();
        self.pieces.clear();
        SeriesRef { text: &self.text, kind }
    }
}

fn push_visible(out: &mut String, text: &str) {
    // No early exit, so that the loop is vectorised.
    if text.bytes().fold(true, |all, byte| all & (b' '..=b'~').contains(&byte)) {
        out.push_str(text);
    } else {
        out.extend(text.chars().map(|c| if c.is_control() { stand_in(c as u8) } else { c }));
    }
}

/// A visible character for a control code or a stray byte. Each gets its own, so that no series merge.
fn stand_in(code: u8) -> char {
    let visible = match code {
        // Unicode's pictures of controls, such as ␉ for a tab.
        ..0x20 => 0x2400 + u32::from(code),
        0x7f => 0x2421,
        // Latin-1 has only controls and a space here, so these take letters from the next block.
        0x80..=0xa0 => 0x100 + u32::from(code),
        _ => u32::from(code),
    };
    char::from_u32(visible).unwrap_or(char::REPLACEMENT_CHARACTER)
}

/// Reads a name or tags as UTF-8. A byte that is not part of a character is read as Latin-1.
pub fn decode_name(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::with_capacity(2 * bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(stand_in));
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_are_sorted_and_deduplicated() {
        let tags = [("z", "1"), ("a", ""), ("z", "1"), ("", "x"), ("a.b", "c=d"), ("z", "0")];
        let key = SeriesKey::new(MetricType::Timer, "n\n", tags);
        assert_eq!(key.to_string(), "n␊;a;a.b=c=d;z=0;z=1");
        assert_eq!(key.as_ref().tag("a.b"), Some("c=d"));
        assert_eq!(key.as_ref().tag("a"), Some(""));
        assert_eq!(key.as_ref().tag("b"), None);
    }

    #[test]
    fn stored_form_round_trips_and_refuses_garbage() {
        let key = SeriesKey::new(MetricType::Set, "é", [("k", "v")]);
        let mut bytes = Vec::new();
        key.as_ref().encode(&mut bytes);
        assert_eq!(SeriesRef::decode(&bytes), Some(key.as_ref()));
        for bad in [&b""[..], b"\x09a", b"\x00", b"\x00a\nb", b"\x00\xff", b"\x00\x00k=v"] {
            assert_eq!(SeriesRef::decode(bad), None, "{bad:?}");
        }
    }
}
