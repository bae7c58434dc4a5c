//! The default sketch on the daemon's own paths: speed, size, and the worth of its bounds.
//!
//! `cargo bench --bench kll` times it, and `-- size`, `bounds` or `variants` prints a report instead.
//! The `sketches` benchmark compares it with other crates.

mod common;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../src/sketch/properties/samples.rs"]
mod samples;
mod variants;

use std::hint::black_box;

use common::{MILLION, WINDOW, decoded, encoded, merged, percent, row, spec, windows};
use divan::Bencher;
use samples::{Shape, Truth, median, percentiles};
use sketchd::internals::sketch::encode;
use sketchd::{Sketch, SketchSpec};

fn main() {
    common::run(&[("size", size), ("bounds", bounds), ("variants", variants::compare)]);
}

/// A million timings, as encoded windows of `len` values.
fn stored(len: usize) -> Vec<Vec<u8>> {
    let values = Shape::LogNormal.timings(MILLION, 1);
    windows(SketchSpec::default(), &values, len, 1).iter().map(encoded).collect()
}

/// An item is a value.
#[divan::bench(args = [5, 100, WINDOW])]
fn build_and_encode(bencher: Bencher, len: usize) {
    let (values, mut bytes) = (Shape::LogNormal.timings(MILLION, 1), Vec::new());
    bencher.counter(MILLION).bench_local(|| {
        for values in values.chunks(len) {
            let mut sketch = Sketch::new(SketchSpec::default(), 1);
            sketch.extend(values);
            bytes.clear();
            encode(&sketch, black_box(&mut bytes));
        }
    });
}

/// An item is a window of 1,000 values.
#[divan::bench]
fn decode_and_bound_p99(bencher: Bencher) {
    let stored = stored(WINDOW);
    bencher.counter(stored.len()).bench_local(|| {
        stored.iter().map(|bytes| decoded(bytes).quantile(0.99).unwrap().value).sum::<f64>()
    });
}

/// An item is a window of `len` values. The longest are hours, merged from shorter windows.
#[divan::bench(args = [5, WINDOW, 360 * WINDOW])]
fn decode_and_merge(bencher: Bencher, len: usize) {
    const MERGES: usize = 5000;
    let mut stored = stored(len.min(WINDOW));
    if len > WINDOW {
        let short: Vec<_> = stored.iter().map(|bytes| decoded(bytes)).collect();
        stored =
            (0..100).map(|hour| encoded(&merged(&short[6 * hour..][..len / WINDOW]))).collect();
    }
    bencher.counter(MERGES).bench_local(|| {
        let mut all = Sketch::new(SketchSpec::default(), 1);
        stored.iter().cycle().take(MERGES).for_each(|bytes| all.merge(&decoded(bytes)));
        all
    });
}

fn size() {
    let lens = [1, 5, 100, 264, WINDOW, 60 * WINDOW, MILLION];
    row("bytes, by values in the sketch", lens);
    for shape in [Shape::LogNormal, Shape::Uniform] {
        for (name, values) in
            [("3 decimals", shape.timings(MILLION, 1)), ("full floats", shape.sample(MILLION, 1))]
        {
            let size = |len| {
                encoded(&merged(&windows(SketchSpec::default(), &values[..len], WINDOW, 1))).len()
            };
            row(&format!("{shape:?}, {name}"), lens.map(size));
        }
    }
}

/// How often bounds miss and how wide they are, over 1,000 merged windows and 200 seeds.
fn bounds() {
    let probes = [0.5, 0.99, 0.999, 0.9999];
    let values = Shape::LogNormal.timings(MILLION, 1);
    let truth = Truth::new(&values);
    row("log-normal", ["p1 to p99", "p50", "p99", "p99.9", "p99.99"]);
    for name in ["kll", "kll(tail=0)", "req"] {
        let sketches: Vec<_> =
            (0..200).map(|seed| merged(&windows(spec(name), &values, WINDOW, seed))).collect();
        let bounds =
            |q: f64| sketches.iter().map(move |sketch| sketch.quantile(q).unwrap().bounds.unwrap());
        let held = |q: f64| {
            let holding =
                bounds(q).filter(|&(lower, upper)| (lower..=upper).contains(&truth.quantile(q)));
            holding.count() as f64 / sketches.len() as f64
        };
        let overall = percentiles().map(held).sum::<f64>() / 99.0;
        row(&format!("{name}: held"), [overall].into_iter().chain(probes.map(held)).map(percent));
        let width =
            |q| median(bounds(q).map(|(lower, upper)| (upper - lower) / 2.0 / truth.quantile(q)));
        let overall = median(percentiles().map(width));
        row(
            &format!("{name}: half-width"),
            [overall].into_iter().chain(probes.map(width)).map(percent),
        );
    }
}
