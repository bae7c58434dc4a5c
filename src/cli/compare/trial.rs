//! Measures one algorithm against the exact answers.

use std::time::Instant;

use anyhow::{Context, Result};

use crate::estimator::{Algorithm, Estimator, exact_quantile, rank_error};

/// How one algorithm did. Errors are fractions, and the worst of all runs.
#[derive(Clone, Debug)]
pub struct Score {
    pub algorithm: Algorithm,
    pub rank_error: f64,
    pub value_errors: Vec<f64>,
    pub has_bounds: bool,
    pub memory_bytes: usize,
    /// The mean size of one window, if the algorithm is a stored kind.
    pub stored_bytes: Option<usize>,
    /// The time for each value in the fastest run: inserting, merging and one query.
    pub nanoseconds: f64,
}

impl Score {
    pub fn value_error(&self) -> f64 {
        self.value_errors.iter().copied().fold(0.0, f64::max)
    }

    /// Whether this is `exact` in name only, having had more values than it keeps.
    pub fn is_over_limit(&self) -> bool {
        self.algorithm.name() == "exact" && self.value_error() > 0.0
    }
}

pub struct Trial<'a> {
    values: &'a [f64],
    sorted: Vec<f64>,
    qs: Vec<f64>,
    windows: usize,
    runs: u64,
    /// The smallest magnitude above zero. Where the true value is zero, an error is a fraction of this.
    least_size: f64,
}

impl<'a> Trial<'a> {
    /// There must be at least as many values as windows.
    pub fn new(values: &'a [f64], qs: Vec<f64>, windows: usize, runs: u64) -> Self {
        let mut sorted = values.to_vec();
        sorted.sort_unstable_by(f64::total_cmp);
        let least_size = values
            .iter()
            .map(|value| value.abs())
            .filter(|&size| size > 0.0)
            .reduce(f64::min)
            .unwrap_or(1.0);
        Self { values, sorted, qs, windows, runs, least_size }
    }

    pub fn score(&self, algorithm: Algorithm) -> Result<Score> {
        let mut score = Score {
            algorithm,
            rank_error: 0.0,
            value_errors: vec![0.0; self.qs.len()],
            has_bounds: true,
            memory_bytes: 0,
            stored_bytes: algorithm.stored().map(|_| self.stored_bytes(algorithm)),
            nanoseconds: f64::INFINITY,
        };
        for run in 0..self.runs {
            let started = Instant::now();
            let mut windows = self.sketch_windows(algorithm, run);
            let mut merged = windows.next().context("there are no values")?;
            windows.try_for_each(|window| merged.merge(&window))?;
            let estimates = merged.quantiles(&self.qs).context("there are no values")?;
            let nanoseconds = started.elapsed().as_secs_f64() * 1e9 / self.values.len() as f64;

            score.nanoseconds = score.nanoseconds.min(nanoseconds);
            score.memory_bytes = score.memory_bytes.max(merged.bytes());
            for ((&q, estimate), worst) in
                self.qs.iter().zip(estimates).zip(&mut score.value_errors)
            {
                let truth = exact_quantile(&self.sorted, q);
                let error = (estimate.value - truth).abs() / truth.abs().max(self.least_size);
                *worst = worst.max(error.min(f64::MAX));
                score.rank_error =
                    score.rank_error.max(rank_error(&self.sorted, q, estimate.value));
                score.has_bounds &= estimate.bounds.is_some();
            }
        }
        Ok(score)
    }

    /// An estimator for each window, or one for all values if the algorithm cannot merge.
    fn sketch_windows(&self, algorithm: Algorithm, run: u64) -> impl Iterator<Item = Estimator> {
        let windows = if algorithm.merges() { self.windows } else { 1 };
        let edge = move |window: usize| {
            (self.values.len() as u64 * window as u64 / windows as u64) as usize
        };
        (0..windows).map(move |window| {
            let mut estimator = Estimator::new(algorithm, &self.qs, run << 32 | window as u64);
            estimator.extend(&self.values[edge(window)..edge(window + 1)]);
            estimator
        })
    }

    fn stored_bytes(&self, algorithm: Algorithm) -> usize {
        let encoded = |window: Estimator| {
            let mut bytes = Vec::new();
            if let Some(sketch) = window.sketch() {
                sketch.encode(&mut bytes);
            }
            bytes.len()
        };
        self.sketch_windows(algorithm, 0).map(encoded).sum::<usize>().div_ceil(self.windows)
    }
}
