//! One suite that holds every algorithm to what it claims, against exact sorted values.

mod accuracy;
mod bounds;
mod bulk;
mod claims;
mod mixing;
mod papers;
pub mod samples;
mod storage;

use super::{Sketch, SketchSpec};
use crate::base::codec::Reader;

fn spec(text: &str) -> SketchSpec {
    text.parse().unwrap()
}

pub fn sketch_of(spec: SketchSpec, values: &[f64], seed: u64) -> Sketch {
    let mut sketch = Sketch::new(spec, seed);
    sketch.extend(values);
    sketch
}

fn encoded(sketch: &Sketch) -> Vec<u8> {
    let mut bytes = Vec::new();
    sketch.encode(&mut bytes);
    bytes
}

/// The sketch after a trip through its bytes.
fn stored(sketch: &Sketch) -> Sketch {
    let bytes = encoded(sketch);
    let mut reader = Reader::new(&bytes);
    let decoded = Sketch::decode(&mut reader).unwrap();
    assert!(reader.is_empty());
    decoded
}

/// Stores each `window` values on their own and merges them all, as a query does.
fn merged(spec: SketchSpec, values: &[f64], window: usize, seed: u64) -> Sketch {
    let mut all = Sketch::new(spec, seed);
    for (index, values) in (seed << 32..).zip(values.chunks(window)) {
        all.merge(&stored(&sketch_of(spec, values, index)));
    }
    all
}

fn value_at(sketch: &Sketch, q: f64) -> f64 {
    sketch.quantile(q).unwrap().value
}

fn bounds_hold(sketch: &Sketch, q: f64, truth: f64) -> bool {
    let (lower, upper) = sketch.quantile(q).unwrap().bounds.unwrap();
    (lower..=upper).contains(&truth)
}

/// What any sketch that holds a value must satisfy, however it came about.
fn assert_coherent(sketch: &Sketch) {
    let view = sketch.view();
    let (min, max) = (sketch.min().unwrap(), sketch.max().unwrap());
    let (mut previous, mut previous_rank) = (min, 0.0);
    for q in [0.0, 1e-9, 0.001, 0.1, 0.5, 0.9, 0.999, 1.0 - 1e-9, 1.0] {
        let estimate = view.quantile(q).unwrap();
        let (lower, upper) = estimate.bounds.unwrap_or((min, max));
        assert!([min, lower, estimate.value, upper, max].is_sorted(), "{q}: {estimate:?}");
        assert!(previous <= estimate.value, "{q}: {estimate:?} is below {previous}");
        let ranks = [0.0, view.rank_below(estimate.value), view.rank(estimate.value), 1.0];
        assert!(
            ranks.is_sorted_by(|a, b| *a <= b + 1e-9) && previous_rank <= ranks[2] + 1e-9,
            "{q}: {ranks:?}"
        );
        (previous, previous_rank) = (estimate.value, ranks[2]);
    }
    assert_eq!((view.rank_below(min), view.rank(max), previous), (0.0, 1.0, max));
    assert!(view.points().map(|point| point.0).is_sorted());
    let weight: f64 = view.points().map(|point| point.1).sum();
    assert!((weight / view.total_weight() - 1.0).abs() < 1e-9);
    assert!((min..=max).contains(&view.trimmed_mean(0.1, 0.9).unwrap()));
    assert!(sketch.quantile_exceeds(0.5, min.next_down()) && !sketch.quantile_exceeds(0.5, max));
}
