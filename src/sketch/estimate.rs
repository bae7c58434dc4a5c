//! An estimated quantile with its bounds, and the rank at which a quantile lies.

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
    pub(super) fn unbounded(value: f64) -> Self {
        Self { value, bounds: None }
    }

    /// Allows for values that were each off by up to the fraction `error` before they were ranked.
    pub(super) fn widened(self, error: f64, (min, max): (f64, f64)) -> Self {
        let widen = |(lower, upper)| {
            (true_range(lower, error).0.max(min), true_range(upper, error).1.min(max))
        };
        Self { bounds: self.bounds.map(widen), ..self }
    }

    pub(crate) fn exact(value: f64) -> Self {
        Self { value, bounds: Some((value, value)) }
    }
}

/// The least and greatest that `value` can have been, if it is off by up to the fraction `error`.
pub fn true_range(value: f64, error: f64) -> (f64, f64) {
    let (near, far) = (value / (1.0 + error), value / (1.0 - error));
    (near.min(far), near.max(far))
}

/// The weight at or below the `q` quantile, lowered by more than the noise of floats: 0.07 of 100
/// values is the seventh, although the product is a little over 7.
pub fn weight_to_reach(q: f64, total: f64) -> f64 {
    q * total * (1.0 - 1e-13)
}
