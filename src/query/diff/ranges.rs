//! The two ranges of a comparison, and the slices of time in which they are read.

use crate::base::{Seconds, TimeRange, align_down, align_up, short_duration};
use crate::query::{QueryContext, QueryError, Result, step_for};

/// The positions of the baseline and of the range itself, in every pair.
pub const BEFORE: usize = 0;
pub const AFTER: usize = 1;

/// More slices show better how much a series varies, and fewer let the store read coarser windows.
const FINE_SLICES: usize = 64;
const COARSE_SLICES: usize = 8;
const MOST_SERIES_SLICED_FINELY: usize = 500;

/// A bit for each slice of a range.
pub type SliceSet = u128;

/// The slices in a set, in order.
pub fn positions(set: SliceSet) -> Vec<usize> {
    (0..SliceSet::BITS as usize).filter(|position| set >> position & 1 == 1).collect()
}

pub struct Ranges {
    /// Each starts and ends where a stored window does. The baseline is empty if none of it is kept.
    pub sides: [TimeRange; 2],
    /// The length of each, without the future.
    pub seconds: [f64; 2],
    /// The length of the finest windows that are kept for both.
    finest: Seconds,
}

impl Ranges {
    pub fn new(
        context: &QueryContext<'_>,
        asked: TimeRange,
        baseline: Option<Seconds>,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let asked = TimeRange { to: asked.to.min(context.now), ..asked };
        if asked.is_empty() {
            return Err(QueryError::invalid("the range is empty, or lies in the future"));
        }
        let length = asked.to - asked.from;
        let offset = baseline.unwrap_or(length);
        if offset < length {
            let (offset, length) = (short_duration(offset), short_duration(length));
            warnings.push(format!(
                "a baseline {offset} earlier overlaps a range of {length}, which hides changes"
            ));
        }
        let floor = context.snapshot.min_time().max(0);
        let earlier =
            TimeRange { from: floor.max(asked.from - offset), to: floor.max(asked.to - offset) };
        if earlier.is_empty() {
            warnings.push("the baseline is older than any data that is kept".to_owned());
        } else if asked.from - offset < floor {
            warnings.push("only the end of the baseline is still kept".to_owned());
        }

        let finest_at = |time| context.snapshot.finest_length_at(time).unwrap_or(1);
        let whole_windows = |range: TimeRange| {
            let [from, to] = [range.from, range.to].map(|time| align_up(time, finest_at(time)));
            let lies_within_a_window = from >= to && !range.is_empty();
            let from = if lies_within_a_window {
                align_down(range.from, finest_at(range.from))
            } else {
                from
            };
            TimeRange { from, to }
        };
        let sides = [earlier, asked].map(whole_windows);
        let seconds =
            sides.map(|side| (context.exact_now.min(side.to as f64) - side.from as f64).max(1.0));
        Ok(Self { sides, seconds, finest: finest_at(sides[BEFORE].from) })
    }

    /// The slices in which to read this many series.
    pub fn slices(&self, series: usize) -> Slices {
        let most = if series <= MOST_SERIES_SLICED_FINELY { FINE_SLICES } else { COARSE_SLICES };
        let step = step_for(self.sides[BEFORE], most).max(step_for(self.sides[AFTER], most));
        Slices { sides: self.sides, step: align_up(step, self.finest) }
    }
}

/// Both ranges, cut at each multiple of `step`.
#[derive(Clone, Copy)]
pub struct Slices {
    sides: [TimeRange; 2],
    pub step: Seconds,
}

impl Slices {
    /// How many a side has.
    pub fn count(&self, side: usize) -> usize {
        let TimeRange { from, to } = self.sides[side];
        ((align_up(to, self.step) - align_down(from, self.step)) / self.step).max(1) as usize
    }

    /// The slice of a side that holds `time`, or the nearest.
    pub fn index(&self, side: usize, time: Seconds) -> usize {
        let index = (time - align_down(self.sides[side].from, self.step)) / self.step;
        (index.max(0) as usize).min(self.count(side) - 1)
    }

    /// The slices of the baseline that its ends do not cut short.
    pub fn whole(&self) -> SliceSet {
        let TimeRange { from, to } = self.sides[BEFORE];
        let starts = (align_up(from, self.step)..=to - self.step).step_by(self.step as usize);
        starts.fold(0, |set, start| set | 1 << self.index(BEFORE, start))
    }
}
