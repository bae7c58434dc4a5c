//! Which series `by` keeps apart, and what a result of several series is called.

use super::tree::{GroupingKey, Source};
use crate::model::{SeriesKey, SeriesRef};
use crate::query::spelling::{Nearest, shown};
use crate::query::warnings::SERIES_SEARCHED;

/// A name is cut, since every group gets a copy and a dashboard's variable can expand to pages.
const LONGEST_NAME: usize = 256;

/// A warning if there are series, and none has the tag or segment `key`.
pub fn absent_grouping_key<'s>(
    key: GroupingKey<'_>,
    mut all: impl Iterator<Item = SeriesRef<'s>> + Clone,
) -> Option<String> {
    all.clone().next()?;
    match key {
        GroupingKey::Tag(key) => {
            if all.clone().any(|series| series.tag(key).is_some()) {
                return None;
            }
            let mut nearest = Nearest::to(key);
            for (spelling, _) in all.take(SERIES_SEARCHED).flat_map(SeriesRef::tags) {
                nearest.offer(spelling);
            }
            Some(format!("no series has the tag {}{}", shown(key), nearest.advice()))
        }
        GroupingKey::Segment(index) => {
            let is_absent = all.all(|series| segment(series, index).is_none());
            is_absent.then(|| format!("no name has a segment {index}: the first is 0"))
        }
    }
}

/// The segments and tags of `series` that `keys` pick. Without segments the name is empty.
pub fn group_of(series: SeriesRef<'_>, keys: &[GroupingKey<'_>]) -> SeriesKey {
    let (mut segments, mut tags) = (Vec::new(), Vec::new());
    for &key in keys {
        match key {
            GroupingKey::Tag(key) => tags.extend(series.values_of(key).map(|value| (key, value))),
            GroupingKey::Segment(index) => segments.extend(segment(series, index)),
        }
    }
    SeriesKey::new(series.kind, &segments.join("."), tags)
}

/// A segment of the name. A negative `index` counts from the end.
pub fn segment(series: SeriesRef<'_>, index: isize) -> Option<&str> {
    match usize::try_from(index) {
        Ok(index) => series.name().split('.').nth(index),
        Err(_) => series.name().rsplit('.').nth(index.unsigned_abs() - 1),
    }
}

/// The name patterns as they were written, which stay the same when series come and go.
pub fn written_name(source: &Source<'_>) -> String {
    let mut names: Vec<_> = (source.fetches())
        .filter_map(|(fetch, _)| fetch.selector.trim_start_matches('=').split(';').next())
        .collect();
    names.dedup();
    match names[..] {
        [name] => shortened(name.to_owned()),
        _ => shortened(format!("{{{}}}", names.join(","))),
    }
}

pub fn shortened(mut name: String) -> String {
    if name.len() > LONGEST_NAME {
        name.truncate(name.floor_char_boundary(LONGEST_NAME));
        name.push('…');
    }
    name
}
