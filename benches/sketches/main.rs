//! Every stored kind for speed, size and accuracy, beside the same algorithm from other crates.
//!
//! `cargo bench --bench sketches [-- FILTER]` times them, and `-- size` or `accuracy` prints a report
//! instead. Input is a million timings with three decimals.

#[allow(dead_code, reason = "shared with the kll benchmark, which uses the rest")]
#[path = "../kll/common.rs"]
mod common;
mod rivals;
#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../../src/sketch/properties/samples.rs"]
mod samples;

use common::{MILLION, WINDOW, percent, row};
use divan::{Bencher, black_box_drop};
use rivals::{Ours, Rival};
use samples::{Shape, Truth, median};
use sketchd::internals::sketch::quantile_exceeds;

const RUNS: u64 = 21;
const TAILS: [f64; 3] = [0.99, 0.999, 0.9999];

/// Each of our kinds, then its rivals, which are named `KIND/CRATE`.
const ENTRANTS: [&str; 14] = [
    "kll",
    "kll(tail=0)",
    "kll/datasketches",
    "req",
    "req/datasketches",
    "ddsketch",
    "ddsketch/datasketches",
    "ddsketch/sketches-ddsketch",
    "tdigest",
    "tdigest(compression=36)",
    "tdigest/datasketches",
    "tdigest/tdigest",
    "moments",
    "iq",
];

fn main() {
    common::run(&[("size", size), ("accuracy", accuracy)]);
}

fn entrant(name: &'static str) -> Box<dyn Entrant> {
    match name {
        "kll/datasketches" => Box::new(rivals::kll()),
        "req/datasketches" => Box::new(rivals::req()),
        "ddsketch/datasketches" => {
            Box::new(datasketches::ddsketch::DdSketch::<u64>::new(0.01).unwrap())
        }
        "ddsketch/sketches-ddsketch" => {
            Box::new(sketches_ddsketch::DDSketch::new(sketches_ddsketch::Config::defaults()))
        }
        // With these settings and with our compression of 36, each ends with 250 to 300 centroids.
        "tdigest/datasketches" => Box::new(datasketches::tdigest::TDigestMut::new(200).unwrap()),
        "tdigest/tdigest" => Box::new(tdigest::TDigest::new_with_size(250)),
        spec => Box::new(Ours::new(spec)),
    }
}

/// What is timed. An item is a value for `Insert`, and otherwise a window.
enum Task {
    Insert,
    Merge { window: usize },
    Query,
    Encode,
    Decode,
}

/// Declares a benchmark of every entrant for each task.
macro_rules! benchmarks {
    ($($name:ident: $task:expr;)*) => {$(
        #[divan::bench(args = ENTRANTS)]
        fn $name(bencher: Bencher, name: &'static str) {
            entrant(name).time($task, &Shape::LogNormal.timings(MILLION, 1), bencher);
        }
    )*};
}

benchmarks! {
    insert: Task::Insert;
    merge_1000: Task::Merge { window: WINDOW };
    merge_20000: Task::Merge { window: 20 * WINDOW };
    query: Task::Query;
    encode: Task::Encode;
    decode: Task::Decode;
}

/// An empty sketch, from which all that is measured is built.
trait Entrant {
    fn time(&self, task: Task, values: &[f64], bencher: Bencher);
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
    fn time(&self, task: Task, values: &[f64], bencher: Bencher) {
        let window = if let Task::Merge { window } = task { window } else { 20 * WINDOW };
        let mut windows = windows(self, values, window, 1);
        let bencher = bencher.counter(windows.len());
        match task {
            Task::Insert => bencher.counter(values.len()).bench_local(|| filled(self, values, 1)),
            Task::Merge { .. } => bencher.bench_local(|| R::merge_all(&windows)),
            // A fresh copy for each query, since some sketches remember the work of the last one.
            Task::Query => bencher.bench_local(|| {
                windows.iter().map(|sketch| sketch.clone().quantile(0.99)).sum::<f64>()
            }),
            Task::Encode => bencher.bench_local(|| {
                windows.iter_mut().for_each(|sketch| black_box_drop(sketch.encode()))
            }),
            Task::Decode => {
                let stored: Vec<_> = windows.iter_mut().map(R::encode).collect();
                bencher.bench_local(|| {
                    stored.iter().for_each(|bytes| black_box_drop(self.decode(bytes)))
                });
            }
        }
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

fn size() {
    let values = Shape::LogNormal.timings(MILLION, 1);
    row("bytes", ["one window", "all merged"]);
    for name in ENTRANTS {
        row(name, entrant(name).sizes(&values));
    }
}

/// Prints the median errors of `RUNS` runs, each on fresh data.
fn accuracy() {
    for method in ["cascade", "solver"] {
        row(
            &format!("moments: series found by the {method}"),
            [count_over(&moments_series(), method)],
        );
    }
    for shape in [Shape::LogNormal, Shape::Pareto] {
        let run = |seed| {
            let values = shape.timings(MILLION, seed);
            let truth = Truth::new(&values);
            ENTRANTS.map(|name| entrant(name).errors(&values, &truth, seed))
        };
        let runs: Vec<_> = (0..RUNS).map(run).collect();
        row(
            &format!("{shape:?}: error"),
            ["worst rank", "p99 value", "p99.9 value", "p99.99 value"],
        );
        for (index, name) in ENTRANTS.iter().enumerate() {
            let error =
                |measure: usize| percent(median(runs.iter().map(|run| run[index][measure])));
            row(name, (0..4).map(error));
        }
    }
}

/// 200 stored moments sketches, whose medians run from 2 to 200.
fn moments_series() -> Vec<Vec<u8>> {
    let series = |index: u32| {
        let scale = 10f64.powf(f64::from(index) / 100.0 - 1.0);
        let values: Vec<_> = Shape::LogNormal
            .sample(WINDOW, index.into())
            .iter()
            .map(|value| value * scale)
            .collect();
        common::encoded(&common::windows(common::spec("moments"), &values, WINDOW, 0)[0])
    };
    (0..200).map(series).collect()
}

/// How many of the sketches have a p99 over 500.
fn count_over(stored: &[Vec<u8>], method: &str) -> usize {
    let sketches = stored.iter().map(|bytes| common::decoded(bytes));
    match method {
        "cascade" => sketches.filter(|sketch| quantile_exceeds(sketch, 0.99, 500.0)).count(),
        _ => sketches.filter(|sketch| sketch.quantile(0.99).unwrap().value > 500.0).count(),
    }
}

#[divan::bench(args = ["cascade", "solver"])]
fn threshold(bencher: Bencher, method: &str) {
    let stored = moments_series();
    bencher.counter(stored.len()).bench_local(|| count_over(&stored, method));
}
