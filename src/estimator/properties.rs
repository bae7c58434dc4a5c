//! What each algorithm promises behind the estimator that the command line uses, which covers
//! those that follow a single stream.

use super::algorithm::Guarantee;
use super::{Algorithm, Estimator};
use crate::sketch::properties::samples::{Shape, Truth};

const TARGETS: [f64; 7] = [0.01, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999];

fn fed(algorithm: Algorithm, values: &[f64], seed: u64) -> Estimator {
    let mut estimator = algorithm.build(&TARGETS, seed);
    estimator.extend(values);
    estimator
}

/// Checks what must always hold, and counts the answers that break a merely likely promise.
fn misses(algorithm: Algorithm, mut estimator: Estimator, truth: &Truth, case: &str) -> usize {
    assert_eq!(estimator.weight(), truth.0.len() as f64, "{case}");
    let estimates = estimator.quantiles(&TARGETS).unwrap();
    let values = || estimates.iter().map(|estimate| estimate.value);
    let range = truth.quantile(0.0)..=truth.quantile(1.0);
    assert!(values().all(|value| range.contains(&value)), "{case}: {estimates:?}");
    assert!(algorithm.may_cross() || values().is_sorted(), "{case}: {estimates:?}");
    let guarantee = algorithm.guarantee();
    let answers = TARGETS.iter().zip(&estimates);
    let misses = answers.filter(|&(&q, &estimate)| !guarantee.holds(&truth.0, q, estimate)).count();
    assert!(misses == 0 || !matches!(guarantee, Guarantee::CertainRank(_)), "{case}");
    misses
}

#[test]
fn every_algorithm_keeps_its_guarantee_whole_and_merged() {
    for algorithm in Algorithm::all() {
        let (mut asked, mut missed) = (0, 0);
        for (seed, shape) in (0..).zip(Shape::ALL) {
            for len in [1, 2, 5, 60, 8000] {
                let values = shape.sample(len, seed);
                let (truth, case) = (Truth::new(&values), format!("{algorithm} {shape:?} {len}"));
                missed += misses(algorithm, fed(algorithm, &values, seed), &truth, &case);
                asked += TARGETS.len();

                let (first, second) = values.split_at(len / 3);
                let mut joined = fed(algorithm, first, seed);
                let outcome = joined.merge(&fed(algorithm, second, seed + 100));
                assert_eq!(outcome.is_ok(), algorithm.merges(), "{case}");
                if algorithm.merges() {
                    missed += misses(algorithm, joined, &truth, &case);
                }
            }
        }
        // One in a hundred of the questions about the longest inputs, rounded up.
        assert!(missed <= (asked / 5).div_ceil(100), "{algorithm}: {missed} of {asked}");
    }
}

#[test]
fn every_algorithm_finds_the_median_of_a_steady_stream() {
    for shape in [Shape::Uniform, Shape::LogNormal, Shape::Normal] {
        let values = shape.sample(10_000, 1);
        let truth = Truth::new(&values);
        for algorithm in Algorithm::all() {
            let median = fed(algorithm, &values, 1).quantiles(&[0.5]).unwrap()[0].value;
            assert!(truth.rank_error(0.5, median) < 0.05, "{algorithm} {shape:?}: {median}");
        }
    }
}
