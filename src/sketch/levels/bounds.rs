//! Quantiles and ranks of [`Levels`], and how far from the truth they may be.

use super::{Levels, MAX_LEVELS, Policy};
use crate::sketch::algorithm::{Envelope, Range};
use crate::sketch::estimate::{Estimate, weight_to_reach};

/// Standard deviations either side that hold 99% of a normal error.
const DEVIATIONS: f64 = 2.576;

impl Levels {
    pub(super) fn quantile(&self, q: f64, policy: impl Policy, (min, max): Range) -> Estimate {
        let target = weight_to_reach(q, self.total_weight());
        let value_at = |weight: f64| match weight {
            ..=0.0 => min,
            _ => self.select(weight).unwrap_or(max),
        };
        let value = value_at(target);
        let error = self.rank_error(value, q, policy);
        if error == 0.0 {
            return Estimate::exact(value);
        }
        // The error grows away from the top, so the lower bound uses the error found down there.
        let mut lower = value_at(target - error);
        let lower_error = self.rank_error(lower, q, policy);
        if lower_error > error {
            lower = value_at(target - lower_error);
        }
        Estimate { value, bounds: Some((lower, value_at(target + error))) }
    }

    /// Bounds on the true fraction of the weight strictly below `value`.
    pub(super) fn fraction_bounds(&self, value: f64, policy: impl Policy) -> (f64, f64) {
        let total = self.total_weight();
        let fraction = self.weight_below(value) / total;
        let error = self.rank_error(value, fraction, policy) / total;
        (fraction - error, fraction + error)
    }

    /// A fraction and its error change only at an item, so the items give the whole envelope.
    pub(super) fn envelope(&self, policy: impl Policy, (min, max): Range) -> Envelope {
        let mut values = vec![min];
        values.extend(self.points().into_iter().map(|(item, _)| item).filter(|&item| item < max));
        values.dedup();
        let (mut low, mut high) = (Vec::new(), Vec::new());
        for value in values {
            let (least, most) = self.fraction_bounds(value.next_up(), policy);
            low.push((value, most));
            high.push((value, least));
        }
        low.push((max, 1.0));
        high.push((max, 1.0));
        Envelope { low, high }
    }

    /// The smallest item with at least `target` weight at or below it. Bisects all levels at once.
    pub(super) fn select(&self, target: f64) -> Option<f64> {
        let mut open: [&[f64]; MAX_LEVELS] = [&[]; MAX_LEVELS];
        let open = &mut open[..self.stack.len()];
        open.iter_mut().zip(&self.stack).for_each(|(open, level)| *open = &level.items);
        let mut cuts = [0; MAX_LEVELS];
        let mut below = 0.0;
        let mut found = None;
        loop {
            let widest = open.iter().max_by_key(|items| items.len())?;
            let Some(&pivot) = widest.get(widest.len() / 2) else {
                return found;
            };
            let mut reached = below;
            for (height, (items, cut)) in open.iter().zip(&mut cuts).enumerate() {
                *cut = items.partition_point(|&item| item <= pivot);
                reached += *cut as f64 * self.weight(height);
            }
            if reached < target {
                below = reached;
                open.iter_mut().zip(&cuts).for_each(|(items, &cut)| *items = &items[cut..]);
                continue;
            }
            found = Some(pivot);
            for (items, &cut) in open.iter_mut().zip(&cuts) {
                *items = &items[..cut];
                if items.last() == Some(&pivot) {
                    *items = &items[..items.partition_point(|&item| item < pivot)];
                }
            }
        }
    }

    /// The weight by which the rank of `value`, near the `q` quantile, may be off.
    ///
    /// A flip moves that rank only if its compaction held an item at or above `value`. So a level
    /// counts for nothing while such items fit in its protected part, and otherwise for no more
    /// flips than it has passed such items upwards, or has taken in strides of them.
    fn rank_error(&self, value: f64, q: f64, policy: impl Policy) -> f64 {
        /// Allows for items that were passed upwards and then dropped.
        const UNSEEN: f64 = 2.0;
        let (mut variance, mut worst, mut above) = (0.0, 0.0, 0.0);
        for (level, weight) in self.weighted_levels().rev() {
            let high = level.items.len() - level.items.partition_point(|&item| item < value);
            // Resampled items stand for originals of up to twice this weight.
            let heavier = if level.roundings > 0 { 2.0 } else { 1.0 };
            let passed = above / weight;
            let reached = passed.min((passed + high as f64) / policy.stride(level.schedule) as f64);
            let reached =
                if high < policy.protected() { 0.0 } else { heavier * (reached + UNSEEN) };
            let flips = reached.min(level.flips as f64);
            above += high as f64 * weight;
            let all_roundings = level.roundings as f64;
            let roundings = all_roundings.min(above / weight);
            // Rounding also moves the total weight, and with it the target.
            let drift = all_roundings * (1.0 - q);
            variance += (flips + (roundings + drift * (1.0 - q)) / 2.0) * weight * weight;
            worst += (flips + roundings + drift) * weight;
        }
        f64::min(DEVIATIONS * variance.sqrt(), worst)
    }
}
