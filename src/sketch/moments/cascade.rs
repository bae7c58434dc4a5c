//! Bounds on a rank that hold for any data with the given moments (Gan et al., section 5). They
//! settle most threshold questions in microseconds, without fitting a distribution.

use super::matrix::Cholesky;
use super::scaled::{Scaled, polynomials, shift};
use crate::sketch::kernels::dot;

/// Moments with more rounding error than this are left out of the bounds.
const MAX_ERROR: f64 = 1e-9;
/// A bound must clear the quantile by this much, which covers the rounding that remains.
const MARGIN: f64 = 1e-4;

/// Whether the `q` quantile is over a `threshold` within the data's range, if a bound can tell.
pub fn decide(moments: &[Scaled], q: f64, threshold: f64) -> Option<bool> {
    for stage in [markov, canonical] {
        for moments in moments {
            let (least, most) = stage(moments, moments.axis.position(threshold));
            if least >= q + MARGIN {
                return Some(false);
            }
            if most < q - MARGIN {
                return Some(true);
            }
        }
    }
    None
}

fn precise_orders(moments: &Scaled) -> usize {
    (1..moments.powers.len()).take_while(|&order| moments.error(order) < MAX_ERROR).count()
}

/// The least and most weight at or below `position`, by Markov's inequality on every power of the
/// distance from either end.
pub fn markov(moments: &Scaled, position: f64) -> (f64, f64) {
    let powers = &moments.powers[..=precise_orders(moments)];
    let most_beyond = |end: f64| {
        let distances = shift(powers, -end).into_iter().enumerate().skip(1);
        let bound = |(order, mean): (usize, f64)| {
            (mean.abs() + moments.error(order)) / (position - end).abs().powi(order as i32)
        };
        distances.map(bound).fold(1.0, f64::min)
    };
    (1.0 - most_beyond(-1.0), most_beyond(1.0))
}

/// The tightest bounds on the weight at or below `position` (Rácz, Tari and Telek 2006). One discrete distribution has the same
/// moments and as much weight at `position` as any can; no other has less weight on either side.
///
/// Its other points are the roots of the kernel polynomial at `position`. Missing one of them only
/// loosens the bounds, so a coarse scan will do.
pub fn canonical(moments: &Scaled, position: f64) -> (f64, f64) {
    const SCAN: usize = 48;
    let means = moments.chebyshev();
    let mut gram = Cholesky::default();
    for row in 0..=precise_orders(moments) / 2 {
        let entries = (0..=row).map(|column| (means[row + column] + means[row - column]) / 2.0);
        if !gram.push(entries.collect(), 1e5 * moments.error(2 * row)) {
            break;
        }
    }
    let basis = |at: f64| polynomials(at).take(gram.size()).collect::<Vec<_>>();
    let coefficients = gram.solve(basis(position));
    let is_positive =
        |at: f64| polynomials(at).zip(&coefficients).map(|(a, b)| a * b).sum::<f64>() > 0.0;
    let weight_towards = |end: f64| {
        let stop = |index: usize| position + (end - position) * index as f64 / SCAN as f64;
        let brackets = (0..SCAN).map(|index| (stop(index), stop(index + 1)));
        let roots = brackets.filter(|&(from, to)| is_positive(from) != is_positive(to));
        let roots = roots.map(|bracket| basis(bisect(bracket, is_positive)));
        roots.map(|root| 1.0 / dot(&root, &gram.solve(root.clone()))).sum::<f64>()
    };
    (weight_towards(-1.0), 1.0 - weight_towards(1.0))
}

fn bisect((mut from, mut to): (f64, f64), is_positive: impl Fn(f64) -> bool) -> f64 {
    let starts_positive = is_positive(from);
    for _ in 0..30 {
        let middle = (from + to) / 2.0;
        if is_positive(middle) == starts_positive { from = middle } else { to = middle }
    }
    from
}
