//! Seeded inputs and measures for the tests of this folder.

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::{Random, Streaming};
use crate::sketch::properties::samples::{Shape, Truth};

pub fn ascending(count: u32) -> Vec<f64> {
    (0..count).map(f64::from).collect()
}

pub fn shuffled(count: u32, seed: u64) -> Vec<f64> {
    let mut values = ascending(count);
    values.shuffle(&mut Random::seed_from_u64(seed));
    values
}

pub fn normal(count: usize, seed: u64) -> Vec<f64> {
    Shape::Normal.sample(count, seed)
}

pub(super) fn fed<S: Streaming>(mut stream: S, values: &[f64]) -> S {
    values.iter().for_each(|&value| stream.insert(value));
    stream
}

/// The largest rank error over 499 evenly spaced quantiles.
pub(super) fn worst_rank_error(stream: &mut impl Streaming, values: &[f64]) -> f64 {
    let truth = Truth::new(values);
    let qs: Vec<f64> = (1..500).map(|i| f64::from(i) / 500.0).collect();
    let answers = qs.iter().zip(stream.quantiles(&qs));
    answers.map(|(&q, answer)| truth.rank_error(q, answer)).fold(0.0, f64::max)
}
