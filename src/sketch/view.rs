//! Questions to a sketch, and their answers.

use std::sync::OnceLock;

use super::mergeable::Sketch;

/// An estimated quantile.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The best estimate.
    pub value: f64,
    /// Holds the true quantile with at least 99% confidence. Both ends equal `value` when it is
    /// exact. `None` for a kind of sketch that guarantees nothing.
    pub bounds: Option<(f64, f64)>,
}

impl Estimate {
    pub(crate) fn unbounded(value: f64) -> Self {
        Self { value, bounds: None }
    }

    /// Allows for values that were each off by up to the share `error` before they were ranked.
    pub(crate) fn widened(self, error: f64, (min, max): (f64, f64)) -> Self {
        let ends = |value: f64| [value / (1.0 + error), value / (1.0 - error)];
        let widen = |(lower, upper): (f64, f64)| {
            (
                ends(lower).into_iter().fold(lower, f64::min).max(min),
                ends(upper).into_iter().fold(upper, f64::max).min(max),
            )
        };
        Self { bounds: self.bounds.map(widen), ..self }
    }

    pub(crate) fn exact(value: f64) -> Self {
        Self { value, bounds: Some((value, value)) }
    }
}

/// The weight at or below the `q` quantile, lowered by more than the noise of floats: 0.07 of 100
/// values is the seventh, although the product is a little over 7.
pub(crate) fn weight_to_reach(q: f64, total: f64) -> f64 {
    q * total * (1.0 - 1e-13)
}

/// A snapshot of a sketch, prepared for many questions.
#[derive(Debug, Clone)]
pub struct View {
    /// Settled, with its values sorted.
    pub(crate) sketch: Sketch,
    points: OnceLock<Vec<(f64, f64)>>,
}

impl View {
    pub(crate) fn new(sketch: Sketch) -> Self {
        Self { sketch, points: OnceLock::new() }
    }

    /// As [`Sketch::quantile`].
    pub fn quantile(&self, q: f64) -> Option<Estimate> {
        self.sketch.quantile(q)
    }

    /// The share of the weight at or below `value`; 0 if the sketch is empty.
    pub fn rank(&self, value: f64) -> f64 {
        self.rank_below(value.next_up())
    }

    /// The share of the weight strictly below `value`; 0 if the sketch is empty.
    pub fn rank_below(&self, value: f64) -> f64 {
        if let Some(summary) = &self.sketch.summary {
            return summary.share_below(value);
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
        let points = self.points.get_or_init(|| match &self.sketch.summary {
            Some(summary) => summary.points(),
            None => self.sketch.pending.points().collect(),
        });
        points.iter().copied()
    }

    /// The weight of all points. Where unequal weights were rounded, it is right only on average.
    pub fn total_weight(&self) -> f64 {
        match &self.sketch.summary {
            Some(summary) => summary.algorithm().total_weight(),
            None => self.sketch.pending.total_weight(),
        }
    }

    /// The mean of the weight between the shares `low` and `high`, counting a value at either edge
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
        let summary = self.sketch.summary.as_ref();
        summary.is_none_or(|summary| summary.algorithm().is_exact())
            && self.sketch.conversion.is_none_or(|value_error| value_error == 0.0)
    }
}
