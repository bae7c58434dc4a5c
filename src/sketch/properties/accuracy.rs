//! The accuracy that the docs state for the default sketch, and how often bounds hold.

use super::samples::{Shape, Truth, median, percentiles};
use super::*;

const MILLION: usize = 1_000_000;

#[test]
fn rank_error_over_a_thousand_windows_is_at_most_one_and_a_half_percent() {
    for shape in [Shape::Sorted, Shape::Reversed, Shape::Uniform, Shape::FewValued] {
        let values = shape.timings(MILLION, 1);
        let sketch = merged(SketchSpec::default(), &values, 1000, 1);
        let error = Truth::new(&values).worst_rank_error(|q| value_at(&sketch, q));
        assert!(error <= 0.015, "{shape:?}: {error}");
    }
}

#[test]
fn p999_over_a_thousand_windows_is_close_in_value_and_tightly_bounded() {
    for (shape, limit) in [(Shape::LogNormal, 0.03), (Shape::Pareto, 0.08)] {
        let values = shape.timings(MILLION, 2);
        let truth = Truth::new(&values);
        let error = median((0..7).map(|seed| {
            let sketch = merged(SketchSpec::default(), &values, 1000, seed);
            let (lower, upper) = sketch.quantile(0.999).unwrap().bounds.unwrap();
            assert!(truth.quantile(0.9985) < lower && upper < truth.quantile(0.9995));
            assert_eq!(value_at(&sketch, 0.99995), truth.quantile(0.99995));
            truth.value_error(0.999, value_at(&sketch, 0.999))
        }));
        assert!(error <= limit, "{shape:?}: {error}");
    }
}

/// Windows whose sample rates take turns, with the same data spelled out as the truth.
pub fn at_mixed_rates(
    spec: SketchSpec,
    values: &[f64],
    window: usize,
    seed: u64,
) -> (Sketch, Truth) {
    let mut all = Sketch::new(spec, seed);
    let mut spelled_out = Vec::new();
    for (index, values) in (seed << 32..).zip(values.chunks(window)) {
        let copies = [3, 10, 1][index as usize % 3];
        let mut sketch = Sketch::new(spec, index);
        sketch.extend_weighted(values, copies as f64 / 0.3);
        all.merge(&stored(&sketch));
        spelled_out.extend(values.repeat(copies));
    }
    (all, Truth::new(&spelled_out))
}

#[test]
fn bounds_hold_the_truth_at_least_99_times_in_100() {
    let probes: Vec<_> = percentiles().step_by(7).chain([0.001, 0.995, 0.998, 0.999]).collect();
    for spec in ["kll", "kll(tail=0)", "kll(k=16,tail=4)", "req"].map(spec) {
        let (mut asked, mut missed) = ([0; 2], [0; 2]);
        for seed in 0..48 {
            let values = [Shape::LogNormal, Shape::Sorted][seed as usize % 2].sample(6000, seed);
            let window = [6000, 500, 20][seed as usize % 3];
            let plain = (merged(spec, &values, window, seed), Truth::new(&values));
            let mixed = at_mixed_rates(spec, &values, window.min(2000), seed);
            for (case, (sketch, truth)) in [plain, mixed].into_iter().enumerate() {
                let sketch = stored(&sketch);
                asked[case] += probes.len();
                missed[case] +=
                    probes.iter().filter(|&&q| !bounds_hold(&sketch, q, truth.quantile(q))).count();
            }
        }
        assert!(
            missed[0] * 100 <= asked[0] && missed[1] * 100 <= asked[1],
            "{spec}: {missed:?} of {asked:?}"
        );
    }
}

#[test]
fn k_values_stay_exact_whatever_their_weights() {
    let values = Shape::LogNormal.timings(200, 3);
    let (sketch, truth) = at_mixed_rates(spec("kll(tail=0)"), &values, 10, 3);
    for q in percentiles() {
        let exact = truth.quantile(q);
        assert_eq!(stored(&sketch).quantile(q).unwrap().bounds, Some((exact, exact)));
    }
    assert_eq!(sketch.exact_values(), None);
}

#[test]
fn fractional_weights_are_unbiased() {
    let (ones, twos) = (vec![1.0; 300], vec![2.0; 301]);
    let excess = (0..400).map(|seed| {
        let mut sketch = sketch_of(SketchSpec::default(), &ones, seed);
        sketch.extend_weighted(&twos, 1.0 / 0.3);
        sketch.view().total_weight() - (300.0 + 301.0 / 0.3)
    });
    let bias = excess.sum::<f64>() / 400.0;
    assert!(bias.abs() < 0.15, "{bias}");
}

#[test]
fn one_heavy_value_keeps_its_weight() {
    let mut sketch = sketch_of(SketchSpec::default(), &Shape::Uniform.sample(600, 4), 4);
    sketch.extend_weighted(&[-1.0], 750.0);
    assert!((stored(&sketch).view().rank(-1.0) - 750.0 / 1350.0).abs() < 0.01);
}

#[test]
fn windows_with_equal_values_flip_their_own_coins() {
    let window = Shape::Uniform.sample(1000, 5);
    let medians: Vec<_> = (0..20)
        .map(|seed| value_at(&sketch_of(SketchSpec::default(), &window, seed), 0.5))
        .collect();
    assert!(medians.iter().any(|&median| median != medians[0]));
    let values = window.repeat(100);
    let sketch = merged(SketchSpec::default(), &values, 1000, 5);
    assert!(Truth::new(&values).worst_rank_error(|q| value_at(&sketch, q)) < 0.015);
}
