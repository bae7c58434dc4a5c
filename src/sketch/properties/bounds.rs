//! How often the bounds of ranks, bins and trimmed means hold, and how wide they are.

use super::accuracy::at_mixed_rates;
use super::samples::{Shape, Truth};
use super::*;

const SHARES: [f64; 9] = [0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999];
const TRIMS: [(f64, f64); 6] =
    [(0.0, 1.0), (0.05, 0.95), (0.0, 0.5), (0.49, 0.51), (0.9, 1.0), (0.99, 0.999)];

fn true_rank(truth: &Truth, value: f64) -> f64 {
    truth.0.partition_point(|&other| other <= value) as f64 / truth.0.len() as f64
}

fn true_trimmed_mean(truth: &Truth, (low, high): (f64, f64)) -> f64 {
    let (from, to) = (low * truth.0.len() as f64, high * truth.0.len() as f64);
    let part = |index: usize| (to.min(index as f64 + 1.0) - from.max(index as f64)).max(0.0);
    truth.0.iter().enumerate().map(|(index, value)| value * part(index)).sum::<f64>() / (to - from)
}

/// The questions asked and missed, for ranks, bins and trimmed means.
#[derive(Debug, Default)]
struct Score([(usize, usize); 3]);

impl Score {
    fn count(&mut self, statistic: usize, (lower, upper): (f64, f64), truth: f64) {
        let noise = 1e-9 * truth.abs().max(1.0);
        self.0[statistic].0 += 1;
        self.0[statistic].1 += usize::from(truth < lower - noise || upper + noise < truth);
    }

    fn ask(&mut self, sketch: &Sketch, truth: &Truth) {
        let view = stored(sketch).view();
        let (mut previous, mut previous_rank) = ((0.0, 0.0), 0.0);
        for value in SHARES.map(|q| truth.quantile(q)) {
            let (bounds, rank) = (view.rank_bounds(value).unwrap(), true_rank(truth, value));
            self.count(0, bounds, rank);
            self.count(1, (bounds.0 - previous.1, bounds.1 - previous.0), rank - previous_rank);
            (previous, previous_rank) = (bounds, rank);
        }
        for trim in TRIMS {
            let bounds = view.trimmed_mean_bounds(trim.0, trim.1).unwrap();
            self.count(2, bounds, true_trimmed_mean(truth, trim));
        }
    }

    fn misses_at_most(&self, percent: usize) -> bool {
        self.0.iter().all(|&(asked, missed)| missed * 100 <= asked * percent)
    }
}

#[test]
fn they_hold_as_often_as_those_of_quantiles() {
    let kinds = [
        ("kll", 1),
        ("kll(tail=0)", 1),
        ("kll(k=16,tail=4)", 1),
        ("req", 1),
        ("exact(limit=1000)", 1),
        ("ddsketch", 0),
        ("ddsketch(bins=64)", 0),
    ];
    for (kind, percent) in kinds {
        let (mut plain, mut weighted) = (Score::default(), Score::default());
        for seed in 0..30 {
            let values = Shape::ALL[seed as usize % 10].sample(6000, seed);
            let window = [6000, 500, 20][seed as usize % 3];
            plain.ask(&merged(spec(kind), &values, window, seed), &Truth::new(&values));
            let (sketch, truth) = at_mixed_rates(spec(kind), &values, window.min(2000), seed);
            weighted.ask(&sketch, &truth);
        }
        assert!(
            plain.misses_at_most(percent) && weighted.misses_at_most(percent),
            "{kind}: {plain:?} {weighted:?}"
        );
    }
}

#[test]
fn they_allow_for_buckets_that_were_converted() {
    let mut score = Score::default();
    for seed in 0..30 {
        let values = Shape::ALL[seed as usize % 10].sample(6000, seed);
        let mut sketch = sketch_of(spec("kll"), &values[..500], seed);
        sketch.merge(&sketch_of(spec("ddsketch(alpha=0.1)"), &values[500..], seed));
        score.ask(&sketch, &Truth::new(&values));
    }
    assert!(score.misses_at_most(1), "{score:?}");
}

#[test]
fn they_are_narrow_and_absent_where_nothing_is_promised() {
    let values = Shape::LogNormal.timings(100_000, 1);
    for kind in ["kll", "req", "ddsketch"] {
        let view = merged(spec(kind), &values, 1000, 1).view();
        let (lower, upper) = view.rank_bounds(20.0).unwrap();
        assert!(lower < upper && upper - lower < 0.04, "{kind}: {lower} {upper}");
        let (lower, upper) = view.trimmed_mean_bounds(0.05, 0.95).unwrap();
        assert!(lower < upper && upper < 1.1 * lower, "{kind}: {lower} {upper}");
        assert_eq!([-1.0, 1e9].map(|at| view.rank_bounds(at)), [(0.0, 0.0), (1.0, 1.0)].map(Some));
    }
    for kind in ["tdigest", "moments", "iq"] {
        let mut sketch = sketch_of(spec(kind), &values[..5000], 1);
        for _alone_and_converted in 0..2 {
            let view = sketch.view();
            assert_eq!((view.rank_bounds(20.0), view.trimmed_mean_bounds(0.1, 0.9)), (None, None));
            sketch.merge(&sketch_of(spec("kll"), &values[..5000], 2));
        }
    }
}
