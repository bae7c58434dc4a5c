//! Seeded inputs and their exact answers, shared by the tests and the benchmarks.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shape {
    Sorted,
    Reversed,
    /// From 1 to 10,000.
    Uniform,
    /// Median 20, σ = 1.
    LogNormal,
    /// From 1, with shape 1.5.
    Pareto,
    /// Mean 1.
    Exponential,
    /// Standard, so half of it is negative.
    Normal,
    Constant,
    /// Five values, zero among them.
    FewValued,
    /// Every value is negative, and the tail is long.
    Negative,
}

impl Shape {
    pub const ALL: [Self; 10] = [
        Self::Sorted,
        Self::Reversed,
        Self::Uniform,
        Self::LogNormal,
        Self::Pareto,
        Self::Exponential,
        Self::Normal,
        Self::Constant,
        Self::FewValued,
        Self::Negative,
    ];

    pub fn sample(self, len: usize, seed: u64) -> Vec<f64> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut uniform = move || 1.0 - rng.random::<f64>();
        let normal = |a: f64, b: f64| (-2.0 * a.ln()).sqrt() * (std::f64::consts::TAU * b).cos();
        let draw = |index: usize| match self {
            Self::Sorted => index as f64,
            Self::Reversed => (len - index) as f64,
            Self::Uniform => 1.0 + 9_999.0 * uniform(),
            Self::LogNormal => 20.0 * normal(uniform(), uniform()).exp(),
            Self::Pareto => uniform().powf(-1.0 / 1.5),
            Self::Exponential => -uniform().ln(),
            Self::Normal => normal(uniform(), uniform()),
            Self::Constant => 12.3,
            Self::FewValued => [0.0, 1.0, 2.5, 40.0, 1000.0][(uniform().powi(2) * 4.999) as usize],
            Self::Negative => -normal(uniform(), uniform()).exp(),
        };
        (0..len).map(draw).collect()
    }

    /// As clients send timings: with three decimals.
    pub fn timings(self, len: usize, seed: u64) -> Vec<f64> {
        self.sample(len, seed).iter().map(|value| (value * 1e3).round() / 1e3).collect()
    }
}

/// All the values, sorted.
pub struct Truth(pub Vec<f64>);

impl Truth {
    pub fn new(values: &[f64]) -> Self {
        let mut sorted = values.to_vec();
        sorted.sort_unstable_by(f64::total_cmp);
        Self(sorted)
    }

    pub fn quantile(&self, q: f64) -> f64 {
        self.0[((q * self.0.len() as f64 - 1e-6).ceil() as usize).max(1) - 1]
    }

    /// How far `q` is from the ranks that `value` spans.
    pub fn rank_error(&self, q: f64, value: f64) -> f64 {
        let below = |limit: f64| {
            self.0.partition_point(|&other| other < limit) as f64 / self.0.len() as f64
        };
        (below(value) - q).max(q - below(value.next_up())).max(0.0)
    }

    /// The largest rank error of `quantile` over the percentiles from 1 to 99.
    pub fn worst_rank_error(&self, mut quantile: impl FnMut(f64) -> f64) -> f64 {
        percentiles().map(|q| self.rank_error(q, quantile(q))).fold(0.0, f64::max)
    }

    pub fn value_error(&self, q: f64, value: f64) -> f64 {
        (value / self.quantile(q) - 1.0).abs()
    }
}

pub fn percentiles() -> impl Iterator<Item = f64> {
    (1..100).map(|percent| f64::from(percent) / 100.0)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    Truth::new(&values.into_iter().collect::<Vec<_>>()).quantile(0.5)
}
