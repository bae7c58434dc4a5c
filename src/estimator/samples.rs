//! Seeded inputs and measures for the tests of this folder.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::ranks::rank_error;
use super::{Random, Streaming};
use crate::sketch::kernels::sort;

pub fn ascending(count: u32) -> Vec<f64> {
    (0..count).map(f64::from).collect()
}

pub fn shuffled(count: u32, seed: u64) -> Vec<f64> {
    let mut values = ascending(count);
    values.shuffle(&mut Random::seed_from_u64(seed));
    values
}

/// Standard normal values, by the method of Box and Muller.
pub fn normal(count: usize, seed: u64) -> Vec<f64> {
    let mut random = Random::seed_from_u64(seed);
    let draw = |_| {
        let (radius, turn): (f64, f64) = random.random();
        (-2.0 * (1.0 - radius).ln()).sqrt() * (turn * std::f64::consts::TAU).cos()
    };
    (0..count).map(draw).collect()
}

pub(super) fn fed<S: Streaming>(mut stream: S, values: &[f64]) -> S {
    values.iter().for_each(|&value| stream.insert(value));
    stream
}

/// The largest rank error over 499 evenly spaced quantiles.
pub(super) fn worst_rank_error(stream: &mut impl Streaming, values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sort(&mut sorted);
    let qs: Vec<f64> = (1..500).map(|i| f64::from(i) / 500.0).collect();
    qs.iter()
        .zip(stream.quantiles(&qs))
        .map(|(&q, answer)| rank_error(&sorted, q, answer))
        .fold(0.0, f64::max)
}
