//! The limit on open series: past it, known series go on and new ones are refused.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::HashMap;
use serde::Serialize;

use crate::model::{SeriesKey, SeriesRef};

const RECORDED_AT_ONCE: usize = 64;
/// How many refused series are kept, to find the prefixes that they share.
const KEPT_REFUSALS: usize = 128;
/// Once that many are kept, one refusal in this many replaces the oldest.
const KEEP_EVERY: u64 = 16;

/// The series that have been heard from lately.
#[derive(Default)]
pub struct SeriesLimiter {
    /// From a series' hash to when it was last admitted, in epoch seconds.
    last_seen: HashMap<u64, i64>,
    /// The series that were admitted and are not in `last_seen` yet, since that is updated in groups.
    unrecorded: Vec<(u64, i64)>,
    swept_at: i64,
    refusals: u64,
    recent_refusals: VecDeque<SeriesKey>,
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

impl SeriesLimiter {
    /// Whether `series` may have a window. One that is not known needs fewer than `limit` to be open.
    pub fn admit(&mut self, series: SeriesRef<'_>, hash: u64, now: i64, limit: usize) -> bool {
        let has_room = |limiter: &Self| limiter.last_seen.len() + limiter.unrecorded.len() < limit;
        if self.unrecorded.len() == RECORDED_AT_ONCE || !has_room(self) {
            self.record();
        }
        if has_room(self) || self.knows(hash) {
            self.unrecorded.push((hash, now));
            return true;
        }
        self.refusals += 1;
        if self.recent_refusals.len() < KEPT_REFUSALS || self.refusals.is_multiple_of(KEEP_EVERY) {
            self.recent_refusals.truncate(KEPT_REFUSALS - 1);
            self.recent_refusals.push_front(series.to_key());
        }
        false
    }

    fn record(&mut self) {
        // Looking first lets the cache misses overlap, which inserting does not.
        std::hint::black_box(
            self.unrecorded.iter().filter_map(|(hash, _)| self.last_seen.get(hash)).max(),
        );
        self.last_seen.extend(self.unrecorded.drain(..));
    }

    /// Whether the series with this hash was open at the last sweep or count.
    pub fn knows(&self, hash: u64) -> bool {
        self.last_seen.contains_key(&hash)
    }

    /// Whether the series with this hash is open now.
    pub fn is_open(&self, hash: u64) -> bool {
        self.knows(hash) || self.unrecorded.iter().any(|&(admitted, _)| admitted == hash)
    }

    pub fn count(&mut self) -> usize {
        self.record();
        self.last_seen.len()
    }

    /// Now and then, forgets the series that have been silent for `silence` seconds. True if it looked.
    pub fn sweep(&mut self, now: i64, silence: i64) -> bool {
        // After a leap of the clock, nobody has really been silent.
        let has_leapt = !(0..=2 * silence).contains(&(now - self.swept_at));
        if !has_leapt && now - self.swept_at < silence / 4 {
            return false;
        }
        self.swept_at = now;
        self.record();
        self.last_seen.retain(|_, seen| {
            *seen = if has_leapt { now } else { *seen };
            now - *seen <= silence
        });
        self.last_seen.shrink_to(2 * self.last_seen.len());
        true
    }

    pub fn recent_refusals(&self) -> Vec<SeriesKey> {
        self.recent_refusals.iter().cloned().collect()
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
