//! Past a limit, open series go on and new ones are refused. This finds where those come from.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::Serialize;

use crate::model::{SeriesKey, SeriesRef};

/// How many refused series are kept, to find the prefixes that they share.
const KEPT_REFUSALS: usize = 128;
/// Once that many are kept, one refusal in this many replaces the oldest.
const KEEP_EVERY: u64 = 16;

/// A sample of the series that were refused lately.
#[derive(Default)]
pub struct Refusals {
    count: u64,
    recent: VecDeque<SeriesKey>,
}

/// Where refused series come from.
#[derive(Debug, PartialEq, Serialize)]
pub struct RefusedPrefix {
    /// The longest start that their names share.
    pub prefix: String,
    /// The tag with the most different values among them.
    pub tag: Option<String>,
    /// Their fraction of the latest refusals.
    pub share: f64,
    /// One of the refused series.
    pub example: String,
}

impl Refusals {
    pub fn note(&mut self, series: SeriesRef<'_>) {
        self.count += 1;
        if self.recent.len() < KEPT_REFUSALS || self.count.is_multiple_of(KEEP_EVERY) {
            self.recent.truncate(KEPT_REFUSALS - 1);
            self.recent.push_front(series.to_key());
        }
    }

    pub fn recent(&self) -> Vec<SeriesKey> {
        self.recent.iter().cloned().collect()
    }
}

/// Groups refused series by the longest prefix that most of a group shares. The largest groups come first.
pub fn refused_prefixes(recent_refusals: &[SeriesKey]) -> Vec<RefusedPrefix> {
    let mut rest: Vec<_> = recent_refusals.iter().map(SeriesKey::as_ref).collect();
    let mut refused_prefixes = Vec::new();
    while refused_prefixes.len() < 3 && !rest.is_empty() {
        let (mut prefix, mut group) = commonest_prefix(&rest, 1);
        for segments in 2..=16 {
            let (longer, subgroup) = commonest_prefix(&group, segments);
            if subgroup.len() * 2 <= group.len() {
                break;
            }
            (prefix, group) = (longer, subgroup);
        }
        rest.retain(|series| !group.contains(series));
        refused_prefixes.push(RefusedPrefix {
            prefix: prefix.to_owned(),
            tag: most_varied_tag(&group),
            share: group.len() as f64 / recent_refusals.len() as f64,
            example: group[0].to_string(),
        });
    }
    refused_prefixes
}

fn commonest_prefix<'a>(all: &[SeriesRef<'a>], segments: usize) -> (&'a str, Vec<SeriesRef<'a>>) {
    let mut groups: BTreeMap<&str, Vec<_>> = BTreeMap::new();
    for &series in all {
        let name = series.name();
        let end = name.match_indices('.').nth(segments - 1).map_or(name.len(), |(at, _)| at);
        // `job17` and `job18` have the prefix `job`, when nothing else tells them from the rest.
        let stem = name[..end].trim_end_matches(|c: char| c.is_ascii_digit());
        let is_numbered = segments == 1 && !stem.is_empty();
        groups.entry(if is_numbered { stem } else { &name[..end] }).or_default().push(series);
    }
    groups.into_iter().max_by_key(|(_, group)| group.len()).unwrap_or_default()
}

fn most_varied_tag(group: &[SeriesRef<'_>]) -> Option<String> {
    let mut values: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (key, value) in group.iter().flat_map(|series| series.tags()) {
        values.entry(key).or_default().insert(value);
    }
    let varied = values.into_iter().filter(|(_, values)| values.len() > 1);
    varied.max_by_key(|(_, values)| values.len()).map(|(key, _)| key.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::MetricType;

    #[test]
    fn the_guilty_prefix_and_tag_are_named() {
        let series = |n: u32| match n % 10 {
            0..6 => SeriesKey::new(MetricType::Timer, &format!("app.users.u{n}.time"), []),
            6..9 => SeriesKey::new(
                MetricType::Timer,
                "db.query",
                [("env", "prod"), ("id", &*n.to_string())],
            ),
            _ => SeriesKey::new(MetricType::Timer, &format!("job{n}"), []),
        };
        let found = refused_prefixes(&(0..100).map(series).collect::<Vec<_>>());
        let found: Vec<_> = found.iter().map(|c| (&*c.prefix, c.tag.as_deref(), c.share)).collect();
        assert_eq!(
            found,
            [("app.users", None, 0.6), ("db.query", Some("id"), 0.3), ("job", None, 0.1)]
        );
    }
}
