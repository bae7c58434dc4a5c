//! Bounds on ranks and trimmed means, at the confidence of those on quantiles.

use super::algorithm::Range;
use super::estimate::true_range;
use super::view::View;

impl View {
    /// Bounds on the true fraction at or below `value`. `None` if the sketch promises nothing.
    pub fn rank_bounds(&self, value: f64) -> Option<(f64, f64)> {
        let Some(compressed) = self.sketch.compressed.as_ref().filter(|_| !self.is_exact()) else {
            let rank = self.rank(value);
            return Some((rank, rank));
        };
        let margin = self.sketch.value_error()? * value.abs();
        let (min, max) = compressed.range;
        if value < min {
            return Some((0.0, 0.0));
        }
        if value >= max {
            return Some((1.0, 1.0));
        }
        let at =
            |value: f64| compressed.algorithm().fraction_bounds(value.next_up(), compressed.range);
        let (lower, mut upper) = at(value - margin)?;
        if margin > 0.0 {
            upper = at(value + margin)?.1;
        }
        let rank = self.rank(value);
        Some((lower.clamp(0.0, 1.0).min(rank), upper.clamp(0.0, 1.0).max(rank)))
    }

    /// Bounds on the true [`Self::trimmed_mean`]. `None` if the sketch promises nothing.
    pub fn trimmed_mean_bounds(&self, low: f64, high: f64) -> Option<(f64, f64)> {
        let mean = self.trimmed_mean(low, high)?;
        let Some(compressed) = self.sketch.compressed.as_ref().filter(|_| !self.is_exact()) else {
            return Some((mean, mean));
        };
        let error = self.sketch.value_error()?;
        let envelope = compressed.algorithm().envelope(compressed.range)?;
        let (min, max) = compressed.range;
        let lowered = |(value, fraction)| (true_range(value, error).0.max(min), fraction);
        let raised = |(value, fraction)| (true_range(value, error).1.min(max), fraction);
        let lower = mean_between(envelope.low.into_iter().map(lowered), (low, high));
        let upper = mean_between(envelope.high.into_iter().map(raised), (low, high));
        if lower == upper {
            return Some((mean, mean));
        }
        Some((lower.max(min).min(mean), upper.min(max).max(mean)))
    }
}

/// The mean of the part of a cumulative distribution that lies between two fractions.
fn mean_between(steps: impl Iterator<Item = (f64, f64)>, (low, high): Range) -> f64 {
    let (mut mean, mut counted) = (0.0, 0.0);
    for (value, fraction) in steps {
        let reached = ((fraction - low) / (high - low)).clamp(0.0, 1.0);
        mean += value * (reached - counted);
        counted = reached;
    }
    mean
}
