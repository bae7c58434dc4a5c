//! Adding runs of any weight to [`Levels`].
//!
//! A run whose weight is that of a level joins it as it is. Any other run is resampled at even
//! steps of weight from a random offset, which moves each rank by less than one step and by zero
//! on average. Unlike binary splitting, this serves fractions and at most doubles the run.

use super::{Level, Levels, MAX_LEVELS, MAX_UNIT, MIN_UNIT};
use crate::sketch::coins::Coins;
use crate::sketch::kernels;
use crate::sketch::raw_values::RawValues;

/// The largest power of two, as its exponent, that is at most the positive, normal `ratio`.
fn floor_log2(ratio: f64) -> i32 {
    (ratio.to_bits() >> 52) as i32 - 1023
}

impl Levels {
    /// Adds sorted values. A value heavier than one part in `resolution` of the total weight is
    /// split into lighter copies, so that rounding it costs no more than a compaction does.
    pub(super) fn absorb(&mut self, raw: &RawValues, resolution: usize, coins: &mut Coins) {
        debug_assert!(raw.values().is_sorted());
        let common = raw.common_weight();
        if self.stack.is_empty() {
            let lightest = || raw.points().map(|point| point.1).fold(MAX_UNIT, f64::min);
            self.unit = common.unwrap_or_else(lightest).clamp(MIN_UNIT, MAX_UNIT);
            self.stack.push(Level::default());
        }
        if common == Some(self.unit) {
            return kernels::merge_into(&mut self.stack[0].items, raw.values());
        }
        let heaviest = (self.total_weight() + raw.total_weight()) / resolution as f64;
        let unit = self.unit;
        let class = |point: &(f64, f64)| floor_log2(point.1.min(heaviest) / unit);
        let mut points: Vec<_> = raw.points().collect();
        points.sort_by_key(|point| -class(point));
        for run in points.chunk_by(|a, b| class(a) == class(b)) {
            let height = self.make_level_for(run[0].1.min(heaviest), coins);
            self.resample(height, run.iter().copied(), coins);
        }
        // A few heavy values in a new sketch all go below its first level, which leaves the top empty.
        while self.stack.pop_if(|top| top.items.is_empty()).is_some() {}
    }

    /// Adds the items of `other`, and its record of the errors in them.
    pub(super) fn merge(&mut self, other: &Self, coins: &mut Coins) {
        if self.stack.is_empty() {
            return self.clone_from(other);
        }
        for (theirs, weight) in other.weighted_levels().rev() {
            let height = self.make_level_for(weight, coins);
            let ratio = weight / self.weight(height);
            if ratio == 1.0 {
                kernels::merge_into(&mut self.stack[height].items, &theirs.items);
            } else {
                self.resample(height, theirs.items.iter().map(|&item| (item, weight)), coins);
            }
            self.stack[height].inherit_errors(theirs, ratio);
        }
    }

    /// The height of the heaviest level that weighs at most `weight`, which is added if need be.
    /// A weight too small to matter gets the lowest level that there is room for.
    fn make_level_for(&mut self, weight: f64, coins: &mut Coins) -> usize {
        while weight < self.unit && self.stack.len() < MAX_LEVELS && self.unit >= 2.0 * MIN_UNIT {
            self.stack.insert(0, Level::default());
            self.unit /= 2.0;
        }
        loop {
            let height = floor_log2(weight / self.unit).max(0) as usize;
            if height < self.stack.len() {
                return height;
            }
            self.stack.push(Level::default());
            self.limit_height(coins);
            if self.unit == MAX_UNIT && self.stack.len() == MAX_LEVELS {
                return height.min(MAX_LEVELS - 1);
            }
        }
    }

    pub(super) fn limit_height(&mut self, coins: &mut Coins) {
        if self.stack.len() > MAX_LEVELS {
            let lowest = self.stack.remove(0);
            self.unit = (2.0 * self.unit).min(MAX_UNIT);
            let weight = self.unit / 2.0;
            self.resample(0, lowest.items.iter().map(|&item| (item, weight)), coins);
            self.stack[0].inherit_errors(&lowest, 0.5);
        }
    }

    /// Adds ascending `points` to a level, each as often as its weight spans a step of that level.
    fn resample(
        &mut self,
        height: usize,
        points: impl Iterator<Item = (f64, f64)>,
        coins: &mut Coins,
    ) {
        let step = self.weight(height);
        let mut carried = coins.fraction();
        let mut rounded = false;
        let mut run = Vec::new();
        for (value, weight) in points {
            let steps = weight / step;
            rounded |= steps != (steps as usize) as f64;
            carried += steps;
            let copies = carried as usize;
            carried -= copies as f64;
            run.extend(std::iter::repeat_n(value, copies));
        }
        let level = &mut self.stack[height];
        level.roundings = level.roundings.saturating_add(rounded.into());
        kernels::merge_into(&mut level.items, &run);
    }
}

impl Level {
    /// Takes on the errors of a level whose items weighed `ratio` times as much.
    fn inherit_errors(&mut self, source: &Self, ratio: f64) {
        let rescale = |count: u64| match ratio {
            1.0 => count,
            _ => (count as f64 * ratio * ratio).ceil() as u64,
        };
        self.schedule |= source.schedule;
        self.flips = self.flips.saturating_add(rescale(source.flips));
        self.roundings = self.roundings.saturating_add(rescale(source.roundings));
    }
}
