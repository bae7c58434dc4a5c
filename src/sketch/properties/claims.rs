//! What each stored kind promises, whole and merged, on every shape of input.

use super::samples::{Shape, Truth, percentiles};
use super::*;
use crate::sketch::spec::Kind;

fn probes() -> impl Iterator<Item = f64> {
    percentiles().step_by(7).chain([0.995, 0.999, 0.9999])
}

/// Whether an answer is as close as its kind promises. Kinds that promise nothing are held to what
/// the docs report of them.
fn keeps_its_claim(kind: Kind, shape: Shape, truth: &Truth, q: f64, value: f64) -> bool {
    let rank_error = truth.rank_error(q, value);
    let exact = truth.quantile(q);
    match kind {
        Kind::Exact { .. } => value == exact,
        Kind::DdSketch { alpha, .. } => (value - exact).abs() <= alpha * exact.abs(),
        Kind::Kll(_) => rank_error <= f64::min(0.015, 0.1 * (1.0 - q)),
        Kind::Req(_) => rank_error <= 0.05 * (1.0 - q),
        // Interpolation invents values between the few that there are.
        _ if shape == Shape::FewValued => true,
        Kind::TDigest { .. } => rank_error <= 0.02 * q * (1.0 - q) + 1e-4,
        Kind::Iq { .. } => rank_error <= 0.03,
        // A long tail without logarithms is the moments sketch's worst case.
        Kind::Moments { .. } => rank_error <= if shape == Shape::Negative { 0.1 } else { 0.01 },
    }
}

#[test]
fn every_kind_keeps_its_claim_whole_and_merged() {
    let mut failures = Vec::new();
    for shape in Shape::ALL {
        let values = shape.sample(20_000, 1);
        let truth = Truth::new(&values);
        for (spec, window) in
            SketchSpec::all().flat_map(|spec| [20_000, 1000, 7].map(|len| (spec, len)))
        {
            let sketch = stored(&merged(spec, &values, window, 2));
            assert_coherent(&sketch);
            assert_eq!(sketch.view().total_weight(), 20_000.0);
            assert_eq!(
                (sketch.min(), sketch.max()),
                (truth.0.first().copied(), truth.0.last().copied())
            );
            for q in probes() {
                let estimate = sketch.quantile(q).unwrap();
                assert_eq!(estimate.bounds.is_some(), spec.0.has_bounds());
                let is_bounded = !spec.0.has_bounds() || bounds_hold(&sketch, q, truth.quantile(q));
                if !is_bounded || !keeps_its_claim(spec.0, shape, &truth, q, estimate.value) {
                    let error = truth.rank_error(q, estimate.value);
                    failures.push(format!(
                        "{spec} {shape:?} by {window} at {q}: {estimate:?}, {error}"
                    ));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn every_kind_is_exact_on_tiny_inputs() {
    for (spec, shape) in SketchSpec::all().flat_map(|spec| Shape::ALL.map(|shape| (spec, shape))) {
        for len in [1, 2, 3, 9, 17, 41] {
            let values = shape.sample(len, 3);
            let (truth, sketch) = (Truth::new(&values), merged(spec, &values, 2, 4));
            assert_coherent(&sketch);
            assert!(sketch.view().is_exact());
            assert_eq!(sketch.exact_values(), Some((truth.0[..].into(), 1.0)));
            probes().for_each(|q| assert_eq!(value_at(&sketch, q), truth.quantile(q)));
        }
    }
}

#[test]
fn every_kind_ignores_what_is_not_a_number_or_has_no_weight() {
    for spec in SketchSpec::all() {
        let mut sketch = sketch_of(spec, &[f64::NAN, f64::INFINITY], 0);
        sketch.insert(f64::NEG_INFINITY);
        [0.0, -1.0, f64::NAN].into_iter().for_each(|weight| sketch.extend_weighted(&[1.0], weight));
        assert!(stored(&sketch).is_empty());
        assert_eq!((sketch.quantile(0.5), sketch.view().trimmed_mean(0.0, 1.0)), (None, None));
        sketch.extend(&[2.0, f64::NAN, -0.0]);
        assert_eq!(sketch.view().points().collect::<Vec<_>>(), [(0.0, 1.0), (2.0, 1.0)]);
        assert_eq!([-0.1, 1.1, f64::NAN].map(|q| sketch.quantile(q)), [None; 3]);
    }
}

#[test]
fn every_kind_counts_a_weight_as_that_many_values() {
    let (low, high) = (Shape::Uniform.sample(9000, 5), Shape::Uniform.sample(900, 6));
    let high: Vec<_> = high.iter().map(|value| value + 10_000.0).collect();
    for spec in SketchSpec::all() {
        for weight in [10.0, 1.0 / 0.3, 0.7] {
            let mut sketch = merged(spec, &low, 1000, 7);
            for (seed, values) in (0..).zip(high.chunks(300)) {
                let mut window = Sketch::new(spec, seed);
                window.extend_weighted(values, weight);
                sketch.merge(&stored(&window));
            }
            let (view, total) = (sketch.view(), 9000.0 + 900.0 * weight);
            assert!((view.total_weight() / total - 1.0).abs() < 0.005, "{spec} {weight}");
            assert!((view.rank(10_000.0) - 9000.0 / total).abs() < 0.03, "{spec} {weight}");
        }
    }
}

#[test]
fn every_kind_survives_extreme_values_and_weights() {
    let values: Vec<_> =
        (-300..300).map(|power| f64::from(power).signum() * 10f64.powi(power)).collect();
    for spec in SketchSpec::all().take(6).chain([spec("exact(limit=500)"), spec("kll(k=8,tail=0)")])
    {
        let mut sketch = sketch_of(spec, &[f64::MIN, f64::MAX, 5e-324], 8);
        for weight in [1e-9, 1e12, 0.3, f64::INFINITY, 1e-300] {
            sketch.extend_weighted(&values, weight);
            assert_coherent(&stored(&sketch));
        }
        for _ in 0..300 {
            sketch.merge(&stored(&sketch));
        }
        sketch.extend(&values);
        assert_coherent(&stored(&sketch));
    }
}

#[test]
fn a_quantile_is_not_thrown_by_float_noise() {
    let values: Vec<_> = (1..=100).map(f64::from).collect();
    for weight in [1.0, 0.1, 1.0 / 0.3] {
        let mut sketch = Sketch::new(SketchSpec::default(), 0);
        sketch.extend_weighted(&values, weight);
        assert!(percentiles().map(|q| value_at(&sketch, q)).eq(values[..99].iter().copied()));
        assert!((sketch.view().trimmed_mean(0.07, 0.2).unwrap() - 14.0).abs() < 1e-9);
    }
}
