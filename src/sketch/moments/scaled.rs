//! Moments of the data after it is mapped onto [-1, 1], where they are well conditioned.

use crate::sketch::algorithm::Range;
use crate::sketch::arithmetic::{between, fraction_between, half_gap};

/// The map from values, or from their logarithms, onto [-1, 1].
#[derive(Debug, Clone, Copy)]
pub struct Axis {
    logged: bool,
    low: f64,
    high: f64,
}

impl Axis {
    pub fn position(self, value: f64) -> f64 {
        2.0 * fraction_between(self.low, self.high, if self.logged { value.ln() } else { value })
            - 1.0
    }

    pub fn value(self, position: f64) -> f64 {
        let value = between(self.low, self.high, (position + 1.0) / 2.0);
        if self.logged { value.exp() } else { value }
    }
}

#[derive(Debug)]
pub struct Scaled {
    pub axis: Axis,
    /// The mean of each power of the position, from the 0th, as far as rounding leaves them usable.
    pub powers: Vec<f64>,
    /// Each power multiplies the rounding error by up to this much.
    amplification: f64,
}

impl Scaled {
    pub fn new(sums: &[f64], weight: f64, (min, max): Range, logged: bool) -> Self {
        let (low, high) = if logged { (min.ln(), max.ln()) } else { (min, max) };
        let radius = half_gap(low, high);
        let centre = (low / 2.0 + high / 2.0) / radius;
        let unshifted = (1..).zip(sums).map(|(order, sum)| sum / weight / radius.powi(order));
        let unshifted: Vec<_> = [1.0].into_iter().chain(unshifted).collect();
        let mut scaled = Self {
            axis: Axis { logged, low, high },
            powers: shift(&unshifted, -centre),
            amplification: 2.0 * (centre.abs() + 1.0),
        };
        // Powers that overflow or underflow say nothing, and neither do impossible means.
        let is_usable = |order: usize| {
            let is_in_range = (1e-280..1e280).contains(&radius.powi(order as i32));
            is_in_range && scaled.powers[order].abs() <= 1.0 + 1e-6 && scaled.error(order) < 1e-4
        };
        let usable = (1..=sums.len()).take_while(|&order| is_usable(order)).count();
        scaled.powers.truncate(usable + 1);
        scaled
    }

    /// A bound on the rounding error in a moment (Gan et al., section 4.3.2).
    pub fn error(&self, order: usize) -> f64 {
        1e-15 * self.amplification.powi(order as i32)
    }

    /// The mean of each Chebyshev polynomial of the position, from the 0th.
    pub fn chebyshev(&self) -> Vec<f64> {
        // `current[i]` is the mean of the current polynomial times the i-th power.
        let mut current = self.powers.clone();
        let mut previous = self.powers[1..].to_vec();
        let mut means = Vec::new();
        while let Some(&mean) = current.first() {
            means.push(mean);
            let next =
                current[1..].iter().zip(&previous).map(|(raised, before)| 2.0 * raised - before);
            let next = next.collect();
            previous = std::mem::replace(&mut current, next);
        }
        means
    }
}

/// Turns the means of the powers of x into those of x + `offset`.
pub fn shift(powers: &[f64], offset: f64) -> Vec<f64> {
    let mut shifted = powers.to_vec();
    for done in 1..shifted.len() {
        for order in (done..shifted.len()).rev() {
            shifted[order] += offset * shifted[order - 1];
        }
    }
    shifted
}

/// The Chebyshev polynomials at `position`, from the 0th.
pub fn polynomials(position: f64) -> impl Iterator<Item = f64> {
    let step =
        move |&(current, before): &(f64, f64)| Some((2.0 * position * current - before, current));
    std::iter::successors(Some((1.0, position)), step).map(|pair| pair.0)
}
