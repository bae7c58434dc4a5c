//! Compares two distributions by rank, so that it needs no model of them and no outlier sways it.
//!
//! Both are cut at quantiles of all their values together. A value's score in a part is the share of that part's
//! cuts that it lies above. The mean scores of the two sides differ only by chance if nothing has changed.

use std::ops::Range;

use crate::model::Timer;
use crate::sketch::View;

const QUANTILES: [f64; 9] = [0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.98, 0.99, 0.997];
/// The cuts of the body, the tail and the far tail.
pub const PARTS: [Range<usize>; 3] = [0..5, 4..7, 6..9];
/// The standard deviations between a sketch's two bounds.
const BOUNDS_WIDTH: f64 = 2.0 * 2.576;
/// The standard error that is assumed of the median's rank in a sketch that promises nothing.
const UNBOUNDED_ERROR: f64 = 0.01;

type PerCut = [f64; QUANTILES.len()];

/// How two distributions differ in each of [`PARTS`].
pub struct Shapes {
    cuts: PerCut,
    /// `None` where all values have the same score.
    pub shifts: [Option<Shift>; PARTS.len()],
}

/// How one part moved. The unit is about that of the logarithm of an odds ratio.
#[derive(Clone, Copy)]
pub struct Shift {
    pub size: f64,
    /// The variance of `size` that comes from sampling.
    pub variance: f64,
    /// The variance that comes from the sketches.
    pub error: f64,
    /// The third cumulant of `size`.
    pub skew: f64,
    baseline_score: f64,
    /// The standard deviation of the total of the baseline's scores.
    baseline_deviation: f64,
}

impl Shapes {
    /// `before` counts as a sample of `before_count` values. `None` if either side is empty.
    pub fn compare(before: &Timer, before_count: f64, after: &Timer) -> Option<Self> {
        let counts = [before_count, after.unweighted.count];
        let total = counts[0] + counts[1];
        if counts[0] <= 0.0 || counts[1] <= 0.0 || total <= 1.0 {
            return None;
        }
        let mut pooled = before.sketch.clone();
        pooled.merge(&after.sketch);
        let (pooled, mut cuts) = (pooled.view(), QUANTILES);
        for cut in &mut cuts {
            // Where most values are equal, this leaves a cut on either side of them.
            let value = pooled.quantile(*cut)?.value;
            *cut = if *cut < 0.5 { value.next_down() } else { value };
        }
        let views = [before, after].map(|timer| timer.sketch.view());
        let shares = views.each_ref().map(|view| shares_above(view, &cuts));
        let errors = views.each_ref().map(|view| cuts.map(|cut| rank_error(view, cut)));
        let pooled_shares: PerCut = std::array::from_fn(|cut| {
            (shares[0][cut] * counts[0] + shares[1][cut] * counts[1]) / total
        });

        let shifts = PARTS.map(|part| {
            let [spread, third_moment] = central_moments(&pooled_shares[part.clone()]);
            let [before, after] = shares.each_ref().map(|shares| mean(&shares[part.clone()]));
            let error: f64 = errors.iter().map(|errors| mean(&errors[part.clone()]).powi(2)).sum();
            (spread > 1e-12).then(|| Shift {
                size: (after - before) / spread,
                variance: (1.0 / counts[0] + 1.0 / counts[1]) / spread * total / (total - 1.0),
                error: error / spread.powi(2),
                skew: third_moment * (counts[1].powi(-2) - counts[0].powi(-2)) / spread.powi(3),
                baseline_score: before,
                baseline_deviation: (spread * counts[0]).sqrt(),
            })
        });
        Some(Self { cuts, shifts })
    }

    /// For each part, how far the scores in a slice of the baseline lie above the baseline's mean. If values are
    /// independent, the squares of a part's residuals add up to about 1 over all slices.
    pub fn residuals(&self, slice: &Timer) -> [f64; PARTS.len()] {
        let shares = shares_above(&slice.sketch.view(), &self.cuts);
        std::array::from_fn(|part| {
            self.shifts[part].map_or(0.0, |shift| {
                let excess = mean(&shares[PARTS[part].clone()]) - shift.baseline_score;
                excess * slice.unweighted.count / shift.baseline_deviation
            })
        })
    }
}

fn shares_above(view: &View, cuts: &PerCut) -> PerCut {
    cuts.map(|cut| 1.0 - view.rank(cut))
}

/// The standard error of a sketch's rank of `value`.
fn rank_error(view: &View, value: f64) -> f64 {
    if let Some((lower, upper)) = view.rank_bounds(value) {
        return (upper - lower) / BOUNDS_WIDTH;
    }
    let rank = view.rank(value).clamp(0.0, 1.0);
    2.0 * UNBOUNDED_ERROR * (rank * (1.0 - rank)).sqrt()
}

fn mean(numbers: &[f64]) -> f64 {
    numbers.iter().sum::<f64>() / numbers.len() as f64
}

/// The second and third central moments of a value's score, from the shares above each of a part's cuts.
fn central_moments(shares: &[f64]) -> [f64; 2] {
    let (centre, mut moments, mut reaching) = (mean(shares), [0.0; 2], 1.0);
    for (passed, &passing) in shares.iter().chain(&[0.0]).enumerate() {
        let distance = passed as f64 / shares.len() as f64 - centre;
        moments[0] += (reaching - passing) * distance.powi(2);
        moments[1] += (reaching - passing) * distance.powi(3);
        reaching = passing;
    }
    moments
}
