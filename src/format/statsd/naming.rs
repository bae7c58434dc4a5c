//! From a name and tags as sent, in any dialect, to the one identity that they mean.

use std::borrow::Cow;

use super::Fault;
use crate::base::{split_at_each, split_once_at};
use crate::model::{
    Dialect, Sample, SeriesBuilder, SeriesRef, Spelling, TAG_MARK, decode_name, is_sanitized_tag,
    sanitize_name, sanitize_tag,
};

pub(super) const MAX_TAGS: usize = 128;
pub(super) const MAX_SERIES_BYTES: usize = 8192;

/// The series that `sample` belongs to.
pub fn identify<'a>(
    sample: &Sample<'a>,
    dialect: &Dialect,
    spelling: Spelling,
    builder: &'a mut SeriesBuilder,
) -> Result<SeriesRef<'a>, Fault> {
    let (kind, sanitizes) = (sample.value.kind(), spelling == Spelling::Sanitized);
    if sample.name.len() + sample.tags.len() + sample.container.len() > MAX_SERIES_BYTES {
        return Err(Fault::NameTooLong);
    }
    if let Some(text) = plain_name(sample) {
        return Ok(SeriesRef { text, kind });
    }
    let sent = decode_name(sample.name);
    // Most names hold no tags, and nothing that sanitising would change.
    let is_plain = is_sanitized_tag(&sent) && !sent.contains(TAG_MARK);
    if !is_plain && sent.contains("|#") {
        // The line's first colon was inside its tags.
        return Err(Fault::NoValue);
    }

    let (before, inner_tags, after) =
        if is_plain { (&*sent, "", "") } else { cut_out_tags(&sent, dialect) };
    let whole_name = match sanitizes {
        _ if is_plain => Cow::Borrowed(before),
        true => [sanitize_name(before), sanitize_name(after)].concat().into(),
        false => [before, after].concat().into(),
    };
    // statsd passes `a;k=` on to Graphite as it is, so a sanitised name keeps that too.
    let are_graphite_tags =
        |tags: &str| are_pairs(tags, ';') && !(sanitizes && tags.split(';').any(lacks_value));
    let (name, graphite_tags) = (split_once_at(&whole_name, b';'))
        .filter(|(_, tags)| are_graphite_tags(tags))
        .unwrap_or((&whole_name, ""));
    let mut add_tag = |(key, value): (&str, &str)| match sanitizes {
        true => builder.tag(&sanitize_tag(key), &sanitize_tag(value)),
        false => builder.tag(key, value),
    };
    for tag in split_at_each(inner_tags, b',').chain(split_at_each(graphite_tags, b';')) {
        add_tag(split_once_at(tag, b'=').unwrap_or_default());
    }
    for tag in split_at_each(&decode_name(sample.tags), b',') {
        let tag = tag.trim_start_matches('#');
        let mark = tag.bytes().position(|byte| matches!(byte, b':' | b'='));
        add_tag(mark.map_or((tag, ""), |at| (&tag[..at], &tag[at + 1..])));
    }

    if !sample.container.is_empty() {
        add_tag(("container_id", &decode_name(sample.container)));
    }

    match builder.finish(kind, name) {
        series if series.name().is_empty() => Err(Fault::EmptyName),
        // A tag takes two bytes or more, so a short text need not be counted.
        series if series.text.len() > 2 * MAX_TAGS && series.tags().count() > MAX_TAGS => {
            Err(Fault::TooManyTags)
        }
        series => Ok(series),
    }
}

/// The name, if it has no tags and nothing that any dialect would change.
fn plain_name<'a>(sample: &Sample<'a>) -> Option<&'a str> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() | matches!(byte, b'.' | b'_' | b'-');
    // No early exit, so that the loop is vectorised.
    let all_plain = sample.name.iter().fold(true, |all, byte| all & is_plain(byte));
    let name = (all_plain && sample.tags.is_empty() && sample.container.is_empty())
        .then_some(sample.name)?;
    str::from_utf8(name).ok().filter(|name| !name.is_empty())
}

/// The name before its SignalFx, Librato or InfluxDB tags, those tags, and the name after them.
fn cut_out_tags<'a>(name: &'a str, dialect: &Dialect) -> (&'a str, &'a str, &'a str) {
    let bracketed = || {
        let (before, rest) = name.split_once('[').filter(|_| dialect.signalfx_tags)?;
        let (tags, after) = rest.split_once(']')?;
        are_pairs(tags, ',').then_some((before, tags, after))
    };
    // The first mark that only pairs follow: `users#show,env=prod` is the name `users#show`.
    let trailing = || {
        let pairs = name.rsplit(',').take_while(|piece| piece.is_empty() || is_pair(piece));
        let earliest = name.len().saturating_sub(pairs.map(|piece| piece.len() + 1).sum());
        let opens = |c| (c == '#' && dialect.librato_tags) || (c == ',' && dialect.influxdb_tags);
        let delimiter = earliest + name[earliest..].find(opens)?;
        let tags = &name[delimiter + 1..];
        match are_pairs(tags, ',') {
            true => Some((&name[..delimiter], tags, "")),
            // The mark followed the `=` of its piece, as in `a=b#c,k=v`, so the next comma is the one.
            false => (tags.split_once(',').filter(|_| dialect.influxdb_tags))
                .filter(|(_, tags)| are_pairs(tags, ','))
                .map(|(_, tags)| (&name[..name.len() - tags.len() - 1], tags, "")),
        }
    };
    bracketed().or_else(trailing).unwrap_or((name, "", ""))
}

/// Whether `text` is a list of `key=value`. As in DogStatsD's tags, a value or a whole entry may be empty.
fn are_pairs(text: &str, separator: char) -> bool {
    text.contains('=') && text.split(separator).all(|piece| piece.is_empty() || is_pair(piece))
}

fn is_pair(piece: &str) -> bool {
    piece.split_once('=').is_some_and(|(key, _)| !key.is_empty())
}

fn lacks_value(piece: &str) -> bool {
    piece.split_once('=').is_none_or(|(_, value)| value.is_empty())
}
