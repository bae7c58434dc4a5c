//! Merges the windows of many timers into one.

use super::{Aggregate, Timer, Totals};
use crate::base::codec::Reader;
use crate::sketch::{BulkMerge, kernels};

/// The values of small windows are sorted this many at a time.
const RUN: usize = 256;

/// Timers on their way to being one. The values of a small stored window never become a sketch of their own.
pub struct TimerMerge {
    sketch: BulkMerge,
    weighted: Totals,
    unweighted: Totals,
    /// Values that are in none of those yet, and the weight of each.
    values: Vec<f64>,
    weight: f64,
}

impl TimerMerge {
    /// The same seed and the same calls always give the same timer.
    pub fn new(seed: u64) -> Self {
        let (weighted, unweighted, values) = Default::default();
        Self { sketch: BulkMerge::new(seed), weighted, unweighted, values, weight: 1.0 }
    }

    /// Adds a timer.
    pub fn add(&mut self, timer: &Timer) {
        self.sketch.add(&timer.sketch);
        self.weighted.merge(&timer.weighted);
        self.unweighted.merge(&timer.unweighted);
    }

    /// Adds the stored aggregate that `reader` is on, if it is a timer that consists of values of one weight and
    /// `finish` accepts what follows it. Otherwise nothing changes.
    #[inline]
    pub fn add_plain<T>(
        &mut self,
        reader: &mut Reader<'_>,
        finish: impl FnOnce(&mut Reader<'_>) -> Option<T>,
    ) -> Option<T> {
        let before = self.values.len();
        let weight = Aggregate::read_plain_timer(reader, &mut self.values).ok().flatten();
        let Some((weight, finished)) = weight.and_then(|weight| Some((weight, finish(reader)?)))
        else {
            self.values.truncate(before);
            return None;
        };
        if weight != self.weight {
            self.sketch_values(before);
            self.weight = weight;
        }
        // A long window is a sorted run already.
        if self.values.len() >= before + RUN / 4 {
            self.sketch_values(self.values.len());
        } else if self.values.len() >= RUN {
            self.sketch_values(RUN);
        }
        Some(finished)
    }

    /// Moves the first `count` values into the sketch and the totals.
    fn sketch_values(&mut self, count: usize) {
        let values = &mut self.values[..count];
        if !values.is_sorted() {
            kernels::sort(values);
        }
        let totals = Totals::of(values);
        self.unweighted.merge(&totals);
        self.weighted.merge(&totals.scaled(self.weight));
        self.sketch.add_sorted(values, self.weight);
        self.values.drain(..count);
    }

    /// The timer of all that was added.
    pub fn finish(mut self) -> Timer {
        self.sketch_values(self.values.len());
        let Self { sketch, weighted, unweighted, .. } = self;
        Timer { sketch: Box::new(sketch.finish()), weighted, unweighted }
    }
}
