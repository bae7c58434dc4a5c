//! Holds every algorithm, stored or not, to its guarantee, through [`Estimator`].

use super::{Algorithm, Estimator, exact_quantile, rank_error};
use crate::sketch::Estimate;
use crate::sketch::properties::samples::{Shape, Truth};

const TARGETS: [f64; 7] = [0.01, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999];

/// What an algorithm promises about an estimate of the `q` quantile.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Guarantee {
    None,
    /// The truth is within the estimate's own bounds, if it has any, 99% of the time.
    OwnBounds,
    /// The rank error is never more than this.
    CertainRank(f64),
    /// The rank error is at most this 99% of the time.
    LikelyRank(f64),
    /// The rank error is at most this fraction of `1 - q`, 99% of the time.
    LikelyTailRank(f64),
    /// The rank error is at most `rank` 99% of the time, once values are rounded towards zero by up to `rounding`.
    LikelyRoundedRank {
        /// A fraction of all values.
        rank: f64,
        /// A fraction of the value.
        rounding: f64,
    },
}

impl Guarantee {
    /// The papers prove the likely errors only up to large constants. These are measured, with room to spare.
    fn of(algorithm: Algorithm) -> Self {
        match (algorithm.name(), algorithm.arguments()) {
            (_, None) => Self::OwnBounds,
            ("gk" | "gk-kg", Some([epsilon, _])) => Self::CertainRank(epsilon),
            ("elastic", Some([k, _])) => Self::LikelyTailRank(1.5 / k),
            ("kll-gk", Some([k, _])) => Self::LikelyRank(2.5 / k),
            ("sampler", Some([k, _])) => Self::LikelyRank(3.5 / k),
            ("rss", Some([digits, subsets])) => {
                Self::LikelyRoundedRank { rank: 1.0 / subsets.sqrt(), rounding: (-digits).exp2() }
            }
            ("linear" | "p2" | "p2-extended" | "ewsa" | "monotone-sa", _) => Self::None,
            (name, _) => panic!("say here what {name} promises"),
        }
    }

    /// Whether an estimate of the `q` quantile of `sorted` is as good as promised.
    fn holds(self, sorted: &[f64], q: f64, estimate: Estimate) -> bool {
        let within = |allowed: f64| rank_error(sorted, q, estimate.value) <= allowed + 1e-12;
        match self {
            Self::None => true,
            Self::OwnBounds => estimate
                .bounds
                .is_none_or(|(lower, upper)| (lower..=upper).contains(&exact_quantile(sorted, q))),
            Self::CertainRank(epsilon) | Self::LikelyRank(epsilon) => within(epsilon),
            Self::LikelyTailRank(epsilon) => within(epsilon * (1.0 - q)),
            Self::LikelyRoundedRank { rank, rounding } => {
                let [low, high] = [q - rank, q + rank].map(|q| exact_quantile(sorted, q));
                let leeway = |value: f64| value.abs().max(f64::MIN_POSITIVE) * rounding;
                (low - leeway(low)..=high + leeway(high)).contains(&estimate.value)
            }
        }
    }
}

fn fed(algorithm: Algorithm, values: &[f64], seed: u64) -> Estimator {
    let mut estimator = Estimator::new(algorithm, &TARGETS, seed);
    estimator.extend(values);
    estimator
}

/// Checks what must always hold, and counts the answers that break a merely likely promise.
fn misses(algorithm: Algorithm, mut estimator: Estimator, truth: &Truth, case: &str) -> usize {
    assert_eq!(estimator.weight, truth.0.len() as f64, "{case}");
    let estimates = estimator.quantiles(&TARGETS).unwrap();
    let values = || estimates.iter().map(|estimate| estimate.value);
    let range = truth.quantile(0.0)..=truth.quantile(1.0);
    assert!(values().all(|value| range.contains(&value)), "{case}: {estimates:?}");
    let may_cross = matches!(algorithm.name(), "p2" | "ewsa");
    assert!(may_cross || values().is_sorted(), "{case}: {estimates:?}");
    let guarantee = Guarantee::of(algorithm);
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
