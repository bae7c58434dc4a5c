//! Specs, and merges of unlike ones.

use super::samples::{Shape, Truth};
use super::*;

#[test]
fn any_two_kinds_merge_and_say_so() {
    for (shape, split) in
        [(Shape::LogNormal, 30), (Shape::LogNormal, 3000), (Shape::Constant, 3000)]
    {
        let values = shape.timings(6000, 1);
        let truth = Truth::new(&values);
        for (first, second) in
            SketchSpec::all().flat_map(|a| SketchSpec::all().map(move |b| (a, b)))
        {
            let mut sketch = stored(&sketch_of(first, &values[..split], 1));
            sketch.merge(&stored(&sketch_of(second, &values[split..], 2)));
            let sketch = stored(&sketch);
            assert_coherent(&sketch);
            assert_eq!(sketch.is_converted(), first != second);
            // Thirty values are still kept as they are, so their kind costs nothing.
            let has_bounds = second.0.has_bounds() && (split == 30 || first.0.has_bounds());
            for q in [0.1, 0.5, 0.99] {
                let estimate = sketch.quantile(q).unwrap();
                assert!(truth.rank_error(q, estimate.value) < 0.02, "{first} {second} {q}");
                assert_eq!(estimate.bounds.is_some(), has_bounds, "{first} {second}");
                assert!(
                    !has_bounds || bounds_hold(&sketch, q, truth.quantile(q)),
                    "{first} {second} {q}"
                );
            }
        }
    }
}

#[test]
fn unequal_parameters_give_the_coarser_of_each() {
    let values = Shape::LogNormal.timings(8000, 2);
    let truth = Truth::new(&values);
    let check = |first: &str, second: &str, expected: &str| {
        for (first, second) in [(first, second), (second, first)] {
            let mut sketch = sketch_of(spec(first), &values[..4000], 1);
            sketch.merge(&sketch_of(spec(second), &values[4000..], 2));
            let sketch = stored(&sketch);
            assert_eq!(sketch.kind, spec(expected).0);
            assert_eq!(sketch.is_converted(), expected == "kll");
            assert!(truth.rank_error(0.9, value_at(&sketch, 0.9)) < 0.02, "{first} {second}");
            assert!(!sketch.kind.has_bounds() || bounds_hold(&sketch, 0.9, truth.quantile(0.9)));
        }
    };
    check("kll(k=400,tail=0)", "kll(k=100)", "kll(k=100,tail=0)");
    check("req(k=50)", "req", "req");
    check("tdigest(compression=30)", "tdigest", "tdigest(compression=30)");
    check("moments(k=6)", "moments", "moments(k=6)");
    check("iq(levels=100)", "iq", "iq");
    check("ddsketch(bins=512)", "ddsketch", "ddsketch(bins=512)");
    check("ddsketch(alpha=0.02)", "ddsketch", "kll");
    check("exact(limit=5000)", "exact", "kll");
}

#[test]
fn an_empty_sketch_takes_on_what_is_merged_into_it() {
    for spec in SketchSpec::all() {
        let mut sketch = Sketch::new(SketchSpec::default(), 0);
        sketch.merge(&sketch_of(spec, &Shape::Uniform.sample(1000, 3), 0));
        sketch.merge(&Sketch::new(SketchSpec::default(), 0));
        assert_eq!((sketch.kind, sketch.is_converted()), (spec.0, false));
    }
}

#[test]
fn ddsketch_collapses_its_lowest_buckets_and_keeps_honest_bounds() {
    let mut values = Shape::LogNormal.sample(5000, 4);
    values.extend([1e100, -1e100, 1e-100]);
    let truth = Truth::new(&values);
    let roomy = merged(spec("ddsketch"), &values, 1000, 0);
    assert!(truth.value_error(0.01, value_at(&roomy, 0.01)) <= 0.01);
    let tight = stored(&merged(spec("ddsketch(bins=192)"), &values, 1000, 0));
    assert!(truth.value_error(0.01, value_at(&tight, 0.01)) > 1.0);
    assert!(truth.value_error(0.99, value_at(&tight, 0.99)) <= 0.01);
    assert!([0.01, 0.5, 0.99].into_iter().all(|q| bounds_hold(&tight, q, truth.quantile(q))));
}

#[test]
fn specs_read_back_from_their_text() {
    assert_eq!(spec("kll"), SketchSpec::default());
    assert_eq!(spec(" KLL ( Tail = 0 , k=400 ) ").to_string(), "kll(k=400,tail=0)");
    for known in SketchSpec::all().chain([spec("ddsketch(alpha=0.005)")]) {
        assert_eq!(spec(&known.to_string()), known);
    }
}

#[test]
fn a_bad_spec_is_refused_with_the_reason() {
    let check = |text: &str, reason: &str| {
        let error = text.parse::<SketchSpec>().unwrap_err();
        assert!(error.contains(reason), "{error}");
    };
    check("", "choose one of kll, ddsketch");
    check("gk(eps=0.01)", "gk cannot be stored");
    check("kll(k=400", "must end with `)`");
    check("kll(size=3)", "write it like kll(k=200,tail=64)");
    check("kll(k=200.5)", "whole number from 8 to 32768");
    check("kll(k=8,k=9)", "sets k twice");
    check("ddsketch(alpha=nan)", "a number from 0.0001 to 0.25");
}
