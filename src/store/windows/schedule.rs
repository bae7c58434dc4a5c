//! Decides what to pack next. It does no I/O.
//!
//! A generation is packed once it has a few dozen windows for a series, so that little of any range is loose.
//! That leaves several parts in each *period*, which are merged when the period is over.

use std::collections::BTreeMap;
use std::time::Duration;

use super::run::MAX_WINDOWS;
use crate::base::{Seconds, TimeRange, align_down};
use crate::store::layout::Part;
use crate::store::manifest::Tier;

/// A generation is frozen once it has windows with this many starts.
pub const STARTS_PER_GENERATION: usize = 30;
/// It is also frozen once it has this many late windows for each series, and none has come for a moment.
/// Until then every read merges them again, and a coarse tier takes hours to gather its starts.
pub const LATE_PER_SERIES: u64 = 4;
pub const LULL_IN_LATE_WINDOWS: Duration = Duration::from_millis(900);
/// The parts of a period are merged once there are this many, when it is over and while it is not.
const PARTS_WORTH_MERGING: usize = 3;
const MOST_OPEN_PARTS: usize = 14;
/// A part is rewritten only along with newer ones that hold a quarter as much, so a trickle of late data is cheap.
const MOST_GROWTH: u64 = 4;

impl Tier {
    /// The seconds that one part may cover: a slice, unless the tier is kept for very few or very many of those.
    ///
    /// Only whole parts leave the disk, so there are at least eight. The manifest lists each, so there are not too many.
    pub(super) fn period_length(&self) -> Seconds {
        let (kept, slice) = (self.shortest_keep / self.length, MAX_WINDOWS as i64);
        let windows = match kept / slice {
            ..8 => (kept / 8).max(STARTS_PER_GENERATION as i64),
            slices => slice * (slices as u64 / 128).next_power_of_two().min(16) as i64,
        };
        windows * self.length
    }

    /// The period that holds `time`.
    pub(super) fn period(&self, time: Seconds) -> TimeRange {
        let from = align_down(time, self.period_length());
        TimeRange { from, to: from + self.period_length() }
    }

    /// Parts that should become one, earlier writes first. Periods that end by `over_until` are over.
    pub(super) fn parts_to_merge(&self, over_until: Seconds) -> Option<Vec<Part>> {
        let mut periods = BTreeMap::<Seconds, Vec<Part>>::new();
        for part in &self.layout.parts {
            periods.entry(self.period(part.span.from).to).or_default().push(*part);
        }
        periods.into_iter().rev().find_map(|(end, mut parts)| {
            let mut newer = parts.iter().fold(0, |sum, part| part.windows.saturating_add(sum));
            let first = parts.iter().position(|part| {
                newer = newer.saturating_sub(part.windows);
                part.windows / MOST_GROWTH <= newer
            })?;
            let fewest = if end <= over_until { PARTS_WORTH_MERGING } else { MOST_OPEN_PARTS };
            (parts.len() >= fewest && parts.len() - first >= 2).then(|| parts.split_off(first))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::model::{Aggregate, Batch, Counter, MetricType, SeriesKey, Window};
    use crate::store::{Settings, Store};
    use crate::testing::START;

    #[test]
    fn many_late_windows_are_packed_once_they_pause() {
        let directory = tempfile::tempdir().unwrap();
        let settings = Settings { data_dir: directory.path().into(), ..Settings::default() };
        let (store, mut instant) = (Store::open(&settings, START).unwrap(), Instant::now());
        let mut coarsest_parts_after = |pause: Duration| {
            instant += pause;
            while store.maintain(START, instant).unwrap() {}
            store.reader().unwrap().manifest.tiers().last().unwrap().layout.parts.len()
        };
        assert_eq!(coarsest_parts_after(Duration::ZERO), 0);
        for number in 1..=LATE_PER_SERIES {
            let (series, mut batch) =
                (SeriesKey::new(MetricType::Counter, "c", []), Batch::default());
            let aggregate = Aggregate::Counter(Counter { count: 1.0, sum: 1.0 });
            let window = Window { start: START - 7200, end: START - 7190, aggregate };
            assert!(batch.push(series.as_ref(), &window));
            store.write(&[(number, &batch)]).unwrap();
            assert_eq!(coarsest_parts_after(LULL_IN_LATE_WINDOWS), 0);
            let is_due = number == LATE_PER_SERIES;
            assert_eq!(coarsest_parts_after(LULL_IN_LATE_WINDOWS), usize::from(is_due));
        }
    }
}
