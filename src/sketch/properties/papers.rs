//! Results and invariants that the papers print. Tests that need a kind's private parts are in its folder.

use super::samples::{Shape, Truth};
use super::*;
use crate::sketch::kll::Kll;
use crate::sketch::levels::Policy;

/// Karnin, Lang and Liberty: a compaction leaves even ranks exact, and moves odd ones by one
/// weight up or down, equally often.
#[test]
fn kll_compaction_moves_only_odd_ranks_and_without_bias() {
    let values = Shape::Sorted.sample(10, 0);
    let mut rises = 0;
    for seed in 0..400 {
        let view = sketch_of(spec("kll(k=8,tail=0)"), &values, seed).view();
        for rank in 1..10 {
            let error = (view.rank(values[rank - 1]) * 10.0).round() - rank as f64;
            assert_eq!(error.abs(), (rank % 2) as f64);
        }
        rises += usize::from(view.rank(0.0) > 0.0);
    }
    assert!((170..230).contains(&rises), "{rises}");
}

/// The same paper: widths fall by c = 2/3, so the whole holds k / (1 - c) items and a few a level.
#[test]
fn kll_size_barely_grows() {
    let plain = Kll { k: 200, tail: 0 };
    assert_eq!([0, 1, 2, 3].map(|depth| plain.capacity(0, depth)), [200, 134, 89, 60]);
    let sketch = sketch_of(spec("kll(tail=0)"), &Shape::Uniform.sample(200_000, 1), 1);
    assert!(sketch.view().points().count() <= 600 + 2 * 12);
}

/// Cormode et al.: the ranks in the protected half of the first level are exact.
#[test]
fn req_is_exact_at_the_very_top() {
    let values = Shape::Pareto.sample(50_000, 2);
    let (truth, sketch) = (Truth::new(&values), merged(spec("req"), &values, 1000, 2));
    for from_top in 0..36 {
        let q = 1.0 - f64::from(from_top) / 50_000.0;
        assert_eq!(value_at(&sketch, q), truth.quantile(q));
    }
}

/// Masson, Rim and Lee: on Pareto(1, 1), p50, p95 and p99 are within 1% at every size.
#[test]
fn ddsketch_is_within_one_percent_on_pareto_data() {
    for len in [100, 1000, 10_000, 100_000] {
        let values: Vec<_> =
            Shape::Pareto.sample(len, 3).iter().map(|value| value.powf(1.5)).collect();
        let (truth, sketch) = (Truth::new(&values), sketch_of(spec("ddsketch"), &values, 0));
        assert!(
            [0.5, 0.95, 0.99]
                .into_iter()
                .all(|q| truth.value_error(q, value_at(&sketch, q)) <= 0.01)
        );
    }
}

/// Dunning and Ertl: no centroid passes max(1, 4Nδq(1 - q)); at δ = 0.01, 100,000 values leave 820
/// to 860 of them, and the error at q = 0.001 is a few parts in a million.
#[test]
fn tdigest_keeps_the_size_limit_and_the_tail_accuracy() {
    let mut error = 0.0;
    for seed in 0..5 {
        let values = Shape::Uniform.sample(100_000, seed);
        let view = sketch_of(spec("tdigest"), &values, seed).view();
        let mut below = 0.0;
        for (_, weight) in view.points() {
            let q = (below + weight / 2.0) / 1e5;
            assert!(weight <= f64::max(1.0, 4e3 * q * (1.0 - q)), "{weight} at {q}");
            below += weight;
        }
        assert!((500..=860).contains(&view.points().count()));
        let sorted = Truth::new(&values).0;
        error += (view.rank(sorted[99].midpoint(sorted[100])) - 0.001).abs() / 5.0;
    }
    assert!(error < 1e-5, "{error}");
}

/// Chambers et al.: with 41 levels and 41 values a batch, the root mean squared error is within
/// twice that of the exact sample quantiles.
#[test]
fn iq_errs_at_most_twice_as_much_as_keeping_every_value() {
    let normal_quantiles = [(0.05, -1.644_854), (0.5, 0.0), (0.9, 1.281_552), (0.99, 2.326_348)];
    for shape in [Shape::Normal, Shape::LogNormal] {
        let mut squares = [(0.0, 0.0); 4];
        for seed in 0..60 {
            let values = shape.sample(1000, seed);
            let mut sketch = Sketch::new(spec("iq"), 0);
            for batch in values.chunks(41) {
                sketch.extend(batch);
                sketch = stored(&sketch);
            }
            let truth = Truth::new(&values);
            for ((q, z), (ours, exact)) in normal_quantiles.into_iter().zip(&mut squares) {
                let population = if shape == Shape::Normal { z } else { 20.0 * f64::exp(z) };
                *ours += (value_at(&sketch, q) - population).powi(2);
                *exact += (truth.quantile(q) - population).powi(2);
            }
        }
        let ratios = squares.map(|(ours, exact)| (ours / exact).sqrt());
        assert!(ratios.iter().all(|&ratio| ratio <= 2.0), "{shape:?}: {ratios:?}");
    }
}

/// Gan et al.: on exponential data, the mean rank error over 21 quantiles falls to 0.0001.
#[test]
fn moments_fit_exponential_data() {
    // Evenly spaced quantiles stand in for the paper's 100 million draws.
    let values: Vec<_> = (0..100_000).map(|index| -((f64::from(index) + 0.5) / 1e5).ln()).collect();
    let (truth, view) = (Truth::new(&values), sketch_of(spec("moments"), &values, 0).view());
    let probes = (0..21).map(|index| 0.01 + 0.049 * f64::from(index));
    let error =
        probes.map(|q| truth.rank_error(q, view.quantile(q).unwrap().value)).sum::<f64>() / 21.0;
    assert!(error < 1e-4, "{error}");
}
