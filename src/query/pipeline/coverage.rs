//! The seconds that a point stands for, which `rate` divides by.

use super::operator::{Merging, Operator};
use crate::base::{TimeRange, align_down, align_up};
use crate::model::Window;
use crate::query::QueryContext;

/// The time whose data an operator has read: inside its range, still kept, and not in the future.
#[derive(Clone, Copy, Debug)]
pub struct Coverage {
    /// The start of the first stored window in the range. `None` if the range has no start.
    from: Option<f64>,
    /// The end of the last stored window in the range, or the present if that is earlier.
    to: f64,
    /// The present, moved by the operator's shifts.
    now: f64,
    /// Whether the range has a start or an end.
    is_bounded: bool,
    extent: Extent,
}

/// The time that an operator's window stands for. Merged operators take the first variant that any has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Extent {
    /// A step, which may reach outside the range.
    Step,
    /// A stored window, which is read whole.
    Stored,
    /// The whole range, although its start and end are those of its data.
    Range,
}

impl Coverage {
    pub fn of(operator: &Operator, context: &QueryContext<'_>) -> Self {
        match operator {
            Operator::Stored { range, .. } => Self::of_range(*range, context),
            Operator::Shifted(seconds, input) => {
                let (input, seconds) = (Self::of(input, context), *seconds as f64);
                let from = input.from.map(|from| from + seconds);
                Self { from, to: input.to + seconds, now: input.now + seconds, ..input }
            }
            Operator::Merged(inputs, merging) => {
                let all = inputs.iter().map(|input| Self::of(input, context)).reduce(Self::union);
                let all = all.unwrap_or_else(|| Self::of_range(TimeRange::ALL, context));
                let extent = match merging {
                    Merging::All => Extent::Range,
                    Merging::Steps(_) if all.extent != Extent::Range => Extent::Step,
                    _ => all.extent,
                };
                Self { extent, ..all }
            }
        }
    }

    fn of_range(range: TimeRange, context: &QueryContext<'_>) -> Self {
        let finest_length_at = |time| context.snapshot.finest_length_at(time).unwrap_or(1);
        let from = range.from.max(context.snapshot.min_time());
        // Where the finest windows have expired, the one that `from` falls in is read too.
        let align = if finest_length_at(from) > finest_length_at(TimeRange::ALL.to) {
            align_down
        } else {
            align_up
        };
        let has_start = range.from > TimeRange::ALL.from;
        Self {
            from: has_start.then(|| align(from, finest_length_at(from)) as f64),
            to: context.exact_now.min(align_up(range.to, finest_length_at(range.to - 1)) as f64),
            now: context.exact_now,
            // A shift moves the end of an open range back a little, but never into the past.
            is_bounded: has_start || range.to <= context.now,
            extent: Extent::Stored,
        }
    }

    fn union(self, other: Self) -> Self {
        Self {
            from: self.from.zip(other.from).map(|(ours, theirs)| ours.min(theirs)),
            to: self.to.max(other.to),
            now: self.now.max(other.now),
            is_bounded: self.is_bounded && other.is_bounded,
            extent: self.extent.min(other.extent),
        }
    }

    /// The seconds that `window` covers: at least one, so that a window that has just opened makes no spike.
    pub fn seconds_of(&self, window: &Window) -> f64 {
        let (start, end) = (window.start as f64, window.end as f64);
        let from = self.from.unwrap_or(start);
        let seconds = match self.extent {
            Extent::Step => end.min(self.to) - start.max(from),
            Extent::Range if self.is_bounded => self.to - from,
            Extent::Range | Extent::Stored => end.min(self.now) - start,
        };
        // Values that were stamped ahead of the clock have no past seconds to be spread over.
        if seconds > 0.0 { seconds.max(1.0) } else { end - start }
    }
}
