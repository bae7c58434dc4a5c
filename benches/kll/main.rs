//! The default sketch on the daemon's own paths: speed, size, and the worth of its bounds.
//!
//! `cargo bench --bench kll [-- PART…]`. The `sketches` benchmark races it against other crates.

mod race;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../src/sketch/properties/samples.rs"]
mod samples;
mod variants;

use std::hint::black_box;

use race::{MILLION, WINDOW, decoded, encoded, job, merged, percent, race, row, spec, windows};
use samples::{Shape, Truth, median, percentiles};
use sketchd::internals::sketch::encode;
use sketchd::{Sketch, SketchSpec};

fn main() {
    race::run(&[
        ("speed", speed),
        ("size", size),
        ("bounds", bounds),
        ("variants", variants::compare),
    ]);
}

fn speed() {
    let values = Shape::LogNormal.timings(MILLION, 1);
    let default = SketchSpec::default();
    let flush = |window: usize| {
        let (mut bytes, values) = (Vec::new(), &values);
        vec![job(move || {
            for values in values.chunks(window) {
                let mut sketch = Sketch::new(default, 1);
                sketch.extend(values);
                bytes.clear();
                encode(&sketch, black_box(&mut bytes));
            }
        })]
    };
    race("build and encode 5 values, ns", MILLION / 5, flush(5));
    race("build and encode 100 values, ns a value", MILLION, flush(100));
    race("build and encode 1,000, ns a value", MILLION, flush(WINDOW));

    let store =
        |window| windows(default, &values, window, 1).iter().map(encoded).collect::<Vec<_>>();
    let stored = store(WINDOW);
    let p99 =
        || stored.iter().map(|bytes| decoded(bytes).quantile(0.99).unwrap().value).sum::<f64>();
    race("decode 1,000 and bound its p99, ns", stored.len(), vec![job(p99)]);

    let small = windows(default, &values, WINDOW, 1);
    let hours = (0..100).map(|hour| encoded(&merged(&small[6 * hour..][..360]))).collect();
    for (name, stored) in [("5", store(5)), ("1,000", stored), ("360,000", hours)] {
        let merge = || {
            let mut all = Sketch::new(default, 1);
            stored.iter().cycle().take(5000).for_each(|bytes| all.merge(&decoded(bytes)));
            all
        };
        race(&format!("decode and merge {name} values, ns"), 5000, vec![job(merge)]);
    }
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
