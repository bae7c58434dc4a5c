//! The moments sketch (Gan, Ding, Tai, Sharan and Bailis 2018): sums of the powers of the values
//! and of their logarithms. Merging adds them, and a query fits a distribution to them.

mod cascade;
mod matrix;
mod scaled;
mod solver;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use super::algorithm::{Algorithm, Range, sample_points};
use super::arithmetic::{read_weight, saturate};
use super::coins::Coins;
use super::estimate::Estimate;
use super::kernels;
use super::raw_values::RawValues;
use super::runs::Coding;
use crate::base::codec::{DecodeError, Reader, put_number};
use scaled::Scaled;
use solver::Fit;

#[derive(Debug, Clone)]
pub struct Moments {
    weight: f64,
    /// The weighted sums of x, x², …. One that overflowed is not used.
    powers: Vec<f64>,
    /// The same sums for ln x, which mean nothing once a value is not positive.
    log_powers: Vec<f64>,
    /// The fitted distribution. Solving takes about a millisecond, so it is cached.
    fit: OnceLock<Fit>,
}

impl Moments {
    pub fn new(k: u8) -> Self {
        let sums = vec![0.0; k.into()];
        Self { weight: 0.0, powers: sums.clone(), log_powers: sums, fit: OnceLock::new() }
    }

    /// Adds a sketch with at least as many moments.
    pub fn merge(&mut self, other: &Self) {
        self.weight = saturate(self.weight + other.weight);
        for (ours, theirs) in
            [(&mut self.powers, &other.powers), (&mut self.log_powers, &other.log_powers)]
        {
            ours.iter_mut().zip(theirs).for_each(|(ours, theirs)| *ours += theirs);
        }
        self.fit.take();
    }

    /// The moments of the values and, if all are positive, of their logarithms.
    fn scaled(&self, range: Range) -> Vec<Scaled> {
        let plain = Scaled::new(&self.powers, self.weight, range, false);
        let logged =
            (range.0 > 0.0).then(|| Scaled::new(&self.log_powers, self.weight, range, true));
        [plain].into_iter().chain(logged).collect()
    }

    fn fit(&self, range: Range) -> &Fit {
        self.fit.get_or_init(|| Fit::new(&self.scaled(range)))
    }

    pub fn decode(k: u8, reader: &mut Reader, (min, _): Range) -> Result<Self, DecodeError> {
        let mut moments = Self::new(k);
        moments.weight = read_weight(reader)?;
        let log_powers = moments.log_powers.iter_mut().filter(|_| min > 0.0);
        for sum in moments.powers.iter_mut().chain(log_powers) {
            *sum = reader.number()?;
        }
        Ok(moments)
    }
}

/// Adds the weighted sum of each power of `values` to `sums`.
fn add_powers(sums: &mut [f64], values: &[f64], weights: &[f64]) {
    let mut terms = weights.to_vec();
    for sum in sums {
        *sum += kernels::dot(&terms, values);
        terms.iter_mut().zip(values).for_each(|(term, value)| *term *= value);
    }
}

impl Algorithm for Moments {
    fn absorb(&mut self, raw: &mut RawValues, _: &mut Coins) {
        let weights: Vec<_> = raw.points().map(|point| point.1).collect();
        add_powers(&mut self.powers, raw.values(), &weights);
        if raw.values().iter().all(|&value| value > 0.0) {
            let logs: Vec<_> = raw.values().iter().map(|value| value.ln()).collect();
            add_powers(&mut self.log_powers, &logs, &weights);
        }
        self.weight = saturate(self.weight + raw.total_weight());
        self.fit.take();
    }

    fn total_weight(&self) -> f64 {
        self.weight
    }

    fn quantile(&self, q: f64, (min, max): Range) -> Estimate {
        Estimate::unbounded(if min == max {
            min
        } else {
            self.fit((min, max)).quantile(q).clamp(min, max)
        })
    }

    fn quantile_exceeds(&self, q: f64, threshold: f64, range: Range) -> bool {
        cascade::decide(&self.scaled(range), q, threshold)
            .unwrap_or_else(|| self.quantile(q, range).value > threshold)
    }

    fn fraction_below(&self, value: f64, range: Range) -> f64 {
        self.fit(range).fraction_below(value)
    }

    fn points(&self, range: Range) -> Vec<(f64, f64)> {
        sample_points(self, range)
    }

    fn heap_bytes(&self) -> usize {
        2 * size_of_val(&self.powers[..]) + self.fit.get().map_or(0, Fit::heap_bytes)
    }

    fn encode(&self, out: &mut Vec<u8>, (min, _): Range, _: Coding) {
        put_number(out, self.weight);
        let log_powers = self.log_powers.iter().filter(|_| min > 0.0);
        self.powers.iter().chain(log_powers).for_each(|&sum| put_number(out, sum));
    }
}
