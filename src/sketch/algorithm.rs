//! The interface of every stored kind.

use super::coins::Coins;
use super::estimate::Estimate;
use super::raw_values::RawValues;
use super::runs::Coding;

/// The exact minimum and maximum.
pub type Range = (f64, f64);

/// Two cumulative distributions between which the true one lies.
///
/// Each is a list of ascending values, with the fraction of the weight at or below each. It ends at 1.
pub struct Envelope {
    /// The values as low as they may be.
    pub low: Vec<(f64, f64)>,
    /// The values as high as they may be.
    pub high: Vec<(f64, f64)>,
}

/// What every stored kind does. No question is asked of one before it has absorbed a value.
pub trait Algorithm {
    /// Adds at least one value, and may reorder `raw`.
    fn absorb(&mut self, raw: &mut RawValues, coins: &mut Coins);

    fn total_weight(&self) -> f64;

    /// The quantile for a `q` between 0 and 1.
    fn quantile(&self, q: f64, range: Range) -> Estimate;

    /// As [`Self::quantile`], without the work of finding bounds.
    fn quantile_value(&self, q: f64, range: Range) -> f64 {
        self.quantile(q, range).value
    }

    /// Whether the `q` quantile is over a `threshold` within the range.
    fn quantile_exceeds(&self, q: f64, threshold: f64, range: Range) -> bool {
        self.quantile(q, range).value > threshold
    }

    /// The fraction of the weight strictly below a `value` within the range.
    fn fraction_below(&self, value: f64, range: Range) -> f64;

    /// Bounds on the true fraction strictly below `value`, if the kind promises any.
    fn fraction_bounds(&self, _value: f64, _range: Range) -> Option<(f64, f64)> {
        None
    }

    /// [`Self::fraction_bounds`] for all values at once.
    fn envelope(&self, _range: Range) -> Option<Envelope> {
        None
    }

    /// Ascending values with the positive weights that they stand for.
    fn points(&self, range: Range) -> Vec<(f64, f64)>;

    fn is_exact(&self) -> bool {
        false
    }

    fn heap_bytes(&self) -> usize;

    fn encode(&self, out: &mut Vec<u8>, range: Range, coding: Coding);
}

/// [`Algorithm::points`] for a kind that is a continuous distribution, closer together in the tails.
pub fn sample_points(algorithm: &impl Algorithm, range: Range) -> Vec<(f64, f64)> {
    const POINTS: usize = 512;
    let edge =
        |index: usize| (1.0 - (std::f64::consts::PI * index as f64 / POINTS as f64).cos()) / 2.0;
    let mut value = range.0;
    let point = |index: usize| {
        let (from, to) = (edge(index), edge(index + 1));
        value = algorithm.quantile((from + to) / 2.0, range).value.max(value);
        (value, (to - from) * algorithm.total_weight())
    };
    (0..POINTS).map(point).collect()
}
