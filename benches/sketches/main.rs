//! Every stored kind for speed, size and accuracy, beside the same algorithm from other crates.
//!
//! `cargo bench --bench sketches [-- PART…]`. Input is a million timings with three decimals.

#[allow(dead_code, reason = "shared with the kll benchmark, which uses the rest")]
#[path = "../kll/race.rs"]
mod race;
mod rivals;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../src/sketch/properties/samples.rs"]
mod samples;

use std::hint::black_box;

use race::{Job, MILLION, WINDOW, job, percent, race, row};
use rivals::{Ours, Rival};
use samples::{Shape, Truth, median};
use sketchd::internals::sketch::quantile_exceeds;

const RUNS: u64 = 21;
const TAILS: [f64; 3] = [0.99, 0.999, 0.9999];

/// What is timed, with the number of operations in one run of it.
const TASKS: [(&str, usize); 6] = [
    ("insert, ns", MILLION),
    ("merge a window of 1,000, ns", MILLION / WINDOW),
    ("merge a window of 20,000, ns", 50),
    ("query, ns", 50),
    ("encode, ns", 50),
    ("decode, ns", 50),
];

fn main() {
    race::run(&[
        ("kll", || compare(&[ours("kll"), ours("kll(tail=0)"), ("datasketches", &rivals::kll())])),
        ("req", || compare(&[ours("req"), ("datasketches", &rivals::req())])),
        ("ddsketch", || {
            let apache = datasketches::ddsketch::DdSketch::<u64>::new(0.01).unwrap();
            let other = sketches_ddsketch::DDSketch::new(sketches_ddsketch::Config::defaults());
            compare(&[ours("ddsketch"), ("datasketches", &apache), ("sketches-ddsketch", &other)]);
        }),
        // With these settings, each ends with 250 to 300 centroids.
        ("tdigest", || {
            let apache = datasketches::tdigest::TDigestMut::new(200).unwrap();
            let other = tdigest::TDigest::new_with_size(250);
            compare(&[
                ours("tdigest"),
                ours("tdigest(compression=36)"),
                ("datasketches", &apache),
                ("tdigest", &other),
            ]);
        }),
        ("others", || compare(&[ours("moments"), ours("iq")])),
        ("cascade", cascade),
    ]);
}

type Entry<'a> = (&'a str, &'a dyn Entrant);

fn ours(spec: &'static str) -> Entry<'static> {
    (spec, Box::leak(Box::new(Ours::new(spec))))
}

/// An empty sketch, from which all that is measured is built.
trait Entrant {
    /// One job for each of `TASKS`.
    fn jobs<'a>(&'a self, values: &'a [f64]) -> [Job<'a>; 6];
    /// The bytes of one window and of all windows merged.
    fn sizes(&self, values: &[f64]) -> [usize; 2];
    /// Over merged windows: the worst rank error, then the value error at each of `TAILS`.
    fn errors(&self, values: &[f64], truth: &Truth, seed: u64) -> [f64; 4];
}

fn filled<R: Rival>(empty: &R, values: &[f64], seed: u64) -> R {
    let mut sketch = empty.clone();
    sketch.reseed(seed);
    values.iter().for_each(|&value| sketch.insert(value));
    sketch
}

fn stored<R: Rival>(mut sketch: R) -> R {
    let bytes = sketch.encode();
    sketch.decode(&bytes)
}

fn windows<R: Rival>(empty: &R, values: &[f64], window: usize, seed: u64) -> Vec<R> {
    (seed << 32..)
        .zip(values.chunks(window))
        .map(|(seed, values)| stored(filled(empty, values, seed)))
        .collect()
}

impl<R: Rival> Entrant for R {
    fn jobs<'a>(&'a self, values: &'a [f64]) -> [Job<'a>; 6] {
        let (small, large) =
            (windows(self, values, WINDOW, 1), windows(self, values, 20 * WINDOW, 1));
        let (to_merge, mut to_encode) = (large.clone(), large.clone());
        let bytes: Vec<_> = to_encode.iter_mut().map(R::encode).collect();
        // A fresh copy for each query, since some sketches remember the work of the last one.
        let query = move || large.iter().map(|sketch| sketch.clone().quantile(0.99)).sum::<f64>();
        [
            job(|| filled(self, values, 1)),
            job(move || R::merge_all(&small)),
            job(move || R::merge_all(&to_merge)),
            job(query),
            job(move || to_encode.iter_mut().for_each(|sketch| drop(black_box(sketch.encode())))),
            job(move || bytes.iter().for_each(|bytes| drop(black_box(self.decode(bytes))))),
        ]
    }

    fn sizes(&self, values: &[f64]) -> [usize; 2] {
        let mut windows = windows(self, values, WINDOW, 1);
        [windows[0].encode().len(), R::merge_all(&windows).encode().len()]
    }

    fn errors(&self, values: &[f64], truth: &Truth, seed: u64) -> [f64; 4] {
        let mut all = stored(R::merge_all(&windows(self, values, WINDOW, seed)));
        let [p99, p999, p9999] = TAILS.map(|q| truth.value_error(q, all.quantile(q)));
        [truth.worst_rank_error(|q| all.quantile(q)), p99, p999, p9999]
    }
}

fn compare(entries: &[Entry]) {
    let values = Shape::LogNormal.timings(MILLION, 1);
    row("", entries.iter().map(|entry| entry.0));
    let mut jobs: Vec<_> = entries.iter().map(|entry| entry.1.jobs(&values).into_iter()).collect();
    for (name, units) in TASKS {
        race(name, units, jobs.iter_mut().flat_map(Iterator::next).collect());
    }
    let sizes: Vec<_> = entries.iter().map(|entry| entry.1.sizes(&values)).collect();
    row("bytes, one window", sizes.iter().map(|sizes| sizes[0]));
    row("bytes, all merged", sizes.iter().map(|sizes| sizes[1]));
    if !std::env::args().any(|word| word == "--speed-only") {
        [Shape::LogNormal, Shape::Pareto].into_iter().for_each(|shape| accuracy(entries, shape));
    }
}

/// Prints the median errors of `RUNS` runs, each on fresh data.
fn accuracy(entries: &[Entry], shape: Shape) {
    let run = |seed| {
        let values = shape.timings(MILLION, seed);
        let truth = Truth::new(&values);
        entries.iter().map(|entry| entry.1.errors(&values, &truth, seed)).collect::<Vec<_>>()
    };
    let runs: Vec<_> = (0..RUNS).map(run).collect();
    for (measure, name) in
        ["worst rank", "p99 value", "p99.9 value", "p99.99 value"].iter().enumerate()
    {
        let error = |entry: usize| percent(median(runs.iter().map(|run| run[entry][measure])));
        row(&format!("{shape:?}: {name} error"), (0..entries.len()).map(error));
    }
}

/// "Whose p99 is over 500?", asked of 200 series whose medians run from 2 to 200.
fn cascade() {
    let series = |index: u32| {
        let scale = 10f64.powf(f64::from(index) / 100.0 - 1.0);
        let values: Vec<_> = Shape::LogNormal
            .sample(WINDOW, index.into())
            .iter()
            .map(|value| value * scale)
            .collect();
        race::encoded(&race::windows(race::spec("moments"), &values, WINDOW, 0)[0])
    };
    let stored: Vec<_> = (0..200).map(series).collect();
    let sketches = || stored.iter().map(|bytes| race::decoded(bytes));
    let cascade = || sketches().filter(|sketch| quantile_exceeds(sketch, 0.99, 500.0)).count();
    let solver =
        || sketches().filter(|sketch| sketch.quantile(0.99).unwrap().value > 500.0).count();
    row("moments", ["cascade", "solver"]);
    row("series found", [cascade(), solver()]);
    race("ns a series", stored.len(), vec![job(cascade), job(solver)]);
}
