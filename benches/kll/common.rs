//! What both sketch benchmarks use: the entry point, printed tables, and stored sketches.

use std::time::Duration;

use sketchd::internals::sketch::{decode, encode};
use sketchd::{Sketch, SketchSpec};

/// The daemon's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub const MILLION: usize = 1_000_000;
pub const WINDOW: usize = 1000;

pub fn row(name: &str, cells: impl IntoIterator<Item = impl std::fmt::Display>) {
    let cells: String = cells.into_iter().map(|cell| format!(" {cell:>18}")).collect();
    println!("{name:<40}{cells}");
}

pub fn percent(fraction: f64) -> String {
    format!("{:.3}%", 100.0 * fraction)
}

/// Prints the `reports` that the command line names. If it names none, divan runs the timings.
pub fn run(reports: &[(&str, fn())]) {
    let is_named = |name: &str| std::env::args().any(|word| word == name);
    let named: Vec<_> = reports.iter().filter(|report| is_named(report.0)).collect();
    if named.is_empty() {
        divan::Divan::default().max_time(Duration::from_secs(1)).config_with_args().main();
    }
    for (name, report) in named {
        println!("\n== {name}");
        report();
    }
}

pub fn spec(text: &str) -> SketchSpec {
    text.parse().unwrap()
}

pub fn encoded(sketch: &Sketch) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(4096);
    encode(sketch, &mut bytes);
    bytes
}

pub fn decoded(bytes: &[u8]) -> Sketch {
    decode(bytes).unwrap()
}

/// A stored sketch of each `window` values.
pub fn windows(spec: SketchSpec, values: &[f64], window: usize, seed: u64) -> Vec<Sketch> {
    let store = |(seed, values)| {
        let mut sketch = Sketch::new(spec, seed);
        sketch.extend(values);
        decoded(&encoded(&sketch))
    };
    (seed << 32..).zip(values.chunks(window)).map(store).collect()
}

pub fn merged(windows: &[Sketch]) -> Sketch {
    let mut all = windows[0].clone();
    windows[1..].iter().for_each(|window| all.merge(window));
    all
}
