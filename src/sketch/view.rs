//! Ranks, trimmed means and repeated quantiles of one sketch, with their bounds.

use std::sync::OnceLock;

use super::algorithm::Range;
use super::estimate::{Estimate, true_range};
use super::mergeable::Sketch;

/// A copy of a sketch, prepared for many questions.
#[derive(Debug, Clone)]
pub struct View {
    /// The sketch in its stored form, with any raw values sorted.
    sketch: Sketch,
    points: OnceLock<Vec<(f64, f64)>>,
}

impl Sketch {
    /// A copy that is compressed and sorted once, so that each of many questions is cheap.
    pub(crate) fn view(&self) -> View {
        let mut sketch = self.stored_form().into_owned();
        sketch.pending.sort();
        View { sketch, points: OnceLock::new() }
    }
}

impl View {
    /// As [`Sketch::quantile`].
    pub fn quantile(&self, q: f64) -> Option<Estimate> {
        self.sketch.quantile(q)
    }

    /// The fraction of the weight at or below `value`; 0 if the sketch is empty.
    pub fn rank(&self, value: f64) -> f64 {
        self.rank_below(value.next_up())
    }

    /// The fraction of the weight strictly below `value`; 0 if the sketch is empty.
    pub fn rank_below(&self, value: f64) -> f64 {
        if let Some(compressed) = &self.sketch.compressed {
            return compressed.fraction_below(value);
        }
        let values = &self.sketch.pending;
        match (values.values().partition_point(|&item| item < value), values.common_weight()) {
            (0, _) => 0.0,
            (low, Some(_)) => low as f64 / values.len() as f64,
            (low, None) => {
                values.points().take(low).map(|point| point.1).sum::<f64>() / values.total_weight()
            }
        }
    }

    /// Ascending values with the weights that they stand for. A value may repeat.
    pub fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        let points = self.points.get_or_init(|| match &self.sketch.compressed {
            Some(compressed) => compressed.points(),
            None => self.sketch.pending.points().collect(),
        });
        points.iter().copied()
    }

    /// The weight of all points. Where unequal weights were rounded, it is right only on average.
    pub fn total_weight(&self) -> f64 {
        match &self.sketch.compressed {
            Some(compressed) => compressed.algorithm().total_weight(),
            None => self.sketch.pending.total_weight(),
        }
    }

    /// The mean of the weight between the fractions `low` and `high`, counting a value at either edge
    /// in part. `None` if there is no weight between them.
    pub fn trimmed_mean(&self, low: f64, high: f64) -> Option<f64> {
        let total = self.total_weight();
        let (from, to) = (low * total, high * total);
        let (mut below, mut kept, mut sum) = (0.0, 0.0, 0.0);
        let (mut least, mut most) = (f64::INFINITY, f64::NEG_INFINITY);
        for (value, weight) in self.points() {
            let inside = to.min(below + weight) - from.max(below);
            below += weight;
            // Noise at an edge must not let in a sliver of an outlier.
            if inside > (to - from) * 1e-13 && from < to {
                kept += inside;
                sum += value * inside;
                (least, most) = (least.min(value), value);
            }
        }
        (kept > 0.0).then(|| (sum / kept).max(least).min(most))
    }

    /// Whether every answer is exact.
    pub fn is_exact(&self) -> bool {
        let compressed = self.sketch.compressed.as_ref();
        compressed.is_none_or(|compressed| compressed.algorithm().is_exact())
            && self.sketch.conversion.is_none_or(|value_error| value_error == 0.0)
    }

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
