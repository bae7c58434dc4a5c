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
    /// If that is all of them, no more will be written, and any two parts are worth merging.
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
            let fewest = match over_until {
                Seconds::MAX => 2,
                _ if end <= over_until => PARTS_WORTH_MERGING,
                _ => MOST_OPEN_PARTS,
            };
            (parts.len() >= fewest && parts.len() - first >= 2).then(|| parts.split_off(first))
        })
    }
}
