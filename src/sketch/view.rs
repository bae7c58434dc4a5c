//! Ranks, trimmed means and repeated quantiles of one sketch.

use std::sync::OnceLock;

use super::estimate::Estimate;
use super::mergeable::Sketch;

/// A copy of a sketch, prepared for many questions.
#[derive(Debug, Clone)]
pub struct View {
    /// The sketch in its stored form, with any raw values sorted.
    pub(super) sketch: Sketch,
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
}
