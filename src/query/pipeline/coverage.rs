//! The seconds that a point stands for, which `rate` divides by.

use super::operator::{Merging, Stream};
use crate::base::{TimeRange, align_down, align_up};
use crate::model::Window;
use crate::query::QueryContext;

/// The time whose data a stream has read: inside its range, still kept, and not in the future.
#[derive(Clone, Copy, Debug)]
pub struct Coverage {
    /// Of whole stored windows. `None` if the range has no start.
    from: Option<f64>,
    /// Of whole stored windows, or the present if that is earlier.
    to: f64,
    /// The present, on the stream's axis.
    now: f64,
    /// Whether the range has a start or an end.
    is_bounded: bool,
    reach: WalkScope,
}

/// What a window of a stream stands for. A mix of streams takes the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum WalkScope {
    /// A bucket, which may reach outside the range.
    Bucket,
    /// A stored window, which is read whole.
    Stored,
    /// The whole range, although its start and end are those of its data.
    Range,
}

impl Coverage {
    pub fn of(stream: &Stream, context: &QueryContext<'_>) -> Self {
        match stream {
            Stream::Stored { range, .. } => Self::of_range(*range, context),
            Stream::Shifted(seconds, input) => {
                let (input, seconds) = (Self::of(input, context), *seconds as f64);
                let from = input.from.map(|from| from + seconds);
                Self { from, to: input.to + seconds, now: input.now + seconds, ..input }
            }
            Stream::Merged(inputs, merging) => {
                let all = inputs.iter().map(|input| Self::of(input, context)).reduce(Self::union);
                let all = all.unwrap_or_else(|| Self::of_range(TimeRange::ALL, context));
                let reach = match merging {
                    Merging::All => WalkScope::Range,
                    Merging::Buckets(_) if all.reach != WalkScope::Range => WalkScope::Bucket,
                    _ => all.reach,
                };
                Self { reach, ..all }
            }
        }
    }

    fn of_range(range: TimeRange, context: &QueryContext<'_>) -> Self {
        let finest_length_at = |time| context.snapshot.finest_length_at(time).unwrap_or(1);
        let from = range.from.max(context.snapshot.floor());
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
            reach: WalkScope::Stored,
        }
    }

    fn union(self, other: Self) -> Self {
        Self {
            from: self.from.zip(other.from).map(|(ours, theirs)| ours.min(theirs)),
            to: self.to.max(other.to),
            now: self.now.max(other.now),
            is_bounded: self.is_bounded && other.is_bounded,
            reach: self.reach.min(other.reach),
        }
    }

    /// At least one, so that the first value of a window that has just opened makes no spike.
    pub fn seconds_of(&self, window: &Window) -> f64 {
        let (start, end) = (window.start as f64, window.end as f64);
        let from = self.from.unwrap_or(start);
        let seconds = match self.reach {
            WalkScope::Bucket => end.min(self.to) - start.max(from),
            WalkScope::Range if self.is_bounded => self.to - from,
            WalkScope::Range | WalkScope::Stored => end.min(self.now) - start,
        };
        // Values that were stamped ahead of the clock have no past seconds to be spread over.
        if seconds > 0.0 { seconds.max(1.0) } else { end - start }
    }
}
