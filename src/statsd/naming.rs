//! From a name and tags as sent, in any dialect, to the one identity that they mean.

use super::number::is_javascript_space;
use super::{Dialect, Fault, Sample};
use crate::model::{SeriesBuilder, SeriesRef};

pub(super) const MAX_TAGS: usize = 128;
const MAX_SERIES_BYTES: usize = 8192;

/// Appends `text` as statsd's `keyNameSanitize` leaves it.
pub fn sanitize(text: &str, out: &mut String) {
    let mut in_space = false;
    for c in text.chars() {
        let is_space = is_javascript_space(c);
        match c {
            _ if is_space && !in_space => out.push('_'),
            '/' => out.push('-'),
            'a'..='z' | 'A'..='Z' | '0'..='9' | '_' | '-' | '.' | ';' | '=' => out.push(c),
            _ => {}
        }
        in_space = is_space;
    }
}

/// Works out series identities in buffers that it reuses.
#[derive(Debug, Default)]
pub struct Namer {
    builder: SeriesBuilder,
    name: String,
    key: String,
    value: String,
}

impl Namer {
    /// The series that `sample` belongs to.
    pub fn identify<'a>(
        &'a mut self,
        sample: &Sample<'a>,
        dialect: &Dialect,
    ) -> Result<SeriesRef<'a>, Fault> {
        let kind = sample.value.kind();
        if sample.name.len() + sample.tags.len() > MAX_SERIES_BYTES {
            return Err(Fault::NameTooLong);
        }
        if let Some(text) = plain_name(sample) {
            return Ok(SeriesRef { text, kind });
        }
        let sent = String::from_utf8_lossy(sample.name);
        if sent.contains("|#") {
            // The line's first colon was inside its tags.
            return Err(Fault::NoValue);
        }

        let (before, inner_tags, after) = cut_out_tags(&sent, dialect);
        self.name.clear();
        for part in [before, after] {
            push_text(part, dialect, &mut self.name);
        }
        let whole_name = std::mem::take(&mut self.name);
        let (name, graphite_tags) = (whole_name.split_once(';'))
            .filter(|(_, tags)| are_pairs(tags, ';'))
            .unwrap_or((&whole_name, ""));
        for tag in inner_tags.split(',').chain(graphite_tags.split(';')) {
            self.add_tag(tag.split_once('=').unwrap_or_default(), dialect);
        }
        for tag in String::from_utf8_lossy(sample.tags).split(',') {
            let tag = tag.trim_start_matches('#');
            self.add_tag(tag.split_once([':', '=']).unwrap_or((tag, "")), dialect);
        }
        let series = self.builder.finish(kind, name);
        self.name = whole_name;

        match series {
            _ if series.name().is_empty() => Err(Fault::EmptyName),
            _ if series.tags().count() > MAX_TAGS => Err(Fault::TooManyTags),
            _ => Ok(series),
        }
    }

    fn add_tag(&mut self, (key, value): (&str, &str), dialect: &Dialect) {
        for (text, out) in [(key, &mut self.key), (value, &mut self.value)] {
            out.clear();
            // A semicolon would start another tag on the way to Graphite.
            for (index, part) in text.split(';').enumerate() {
                out.extend((index > 0).then_some('_'));
                push_text(part, dialect, out);
            }
        }
        self.builder.tag(&self.key, &self.value);
    }
}

/// The name, if it has no tags and nothing that any dialect would change.
fn plain_name<'a>(sample: &Sample<'a>) -> Option<&'a str> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() | matches!(byte, b'.' | b'_' | b'-');
    // No early exit, so that the loop is vectorised.
    let all_plain = sample.name.iter().fold(true, |all, byte| all & is_plain(byte));
    let name = (all_plain && sample.tags.is_empty()).then_some(sample.name)?;
    str::from_utf8(name).ok().filter(|name| !name.is_empty())
}

fn push_text(text: &str, dialect: &Dialect, out: &mut String) {
    if dialect.sanitize_names { sanitize(text, out) } else { out.push_str(text) }
}

/// The name before its SignalFx, Librato or InfluxDB tags, those tags, and the name after them.
fn cut_out_tags<'a>(name: &'a str, dialect: &Dialect) -> (&'a str, &'a str, &'a str) {
    let bracketed = || {
        let (before, rest) = name.split_once('[').filter(|_| dialect.signalfx_tags)?;
        let (tags, after) = rest.split_once(']')?;
        are_pairs(tags, ',').then_some((before, tags, after))
    };
    let trailing = || {
        let opens = |c| (c == '#' && dialect.librato_tags) || (c == ',' && dialect.influxdb_tags);
        // The first mark that only pairs follow: `users#show,env=prod` is the name `users#show`.
        let splits = name.match_indices(opens).take(MAX_TAGS);
        let mut splits = splits.map(|(at, _)| (&name[..at], &name[at + 1..], ""));
        splits.find(|(_, tags, _)| are_pairs(tags, ','))
    };
    bracketed().or_else(trailing).unwrap_or((name, "", ""))
}

fn are_pairs(text: &str, separator: char) -> bool {
    let is_pair = |(key, value): (&str, &str)| !key.is_empty() && !value.is_empty();
    text.split(separator).all(|piece| piece.split_once('=').is_some_and(is_pair))
}
