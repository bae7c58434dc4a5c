//! Timing for the sketch benchmarks. Rivals take turns, so that a noisy moment hits them alike.

use std::hint::black_box;
use std::time::{Duration, Instant};

use sketchd::internals::sketch::{decode, encode};
use sketchd::{Sketch, SketchSpec};

/// The daemon's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub const MILLION: usize = 1_000_000;
pub const WINDOW: usize = 1000;

pub type Job<'a> = Box<dyn FnMut() + 'a>;

/// Work whose result the compiler may not discard.
pub fn job<'a, T>(mut work: impl FnMut() -> T + 'a) -> Job<'a> {
    Box::new(move || drop(black_box(work())))
}

/// Prints a row of each job's best time, in nanoseconds for each of its `units`.
pub fn race(name: &str, units: usize, mut jobs: Vec<Job>) {
    let mut best = vec![Duration::MAX; jobs.len()];
    let started = Instant::now();
    for round in 0.. {
        if round >= 5 && started.elapsed() > Duration::from_millis(200) {
            break;
        }
        for (job, best) in jobs.iter_mut().zip(&mut best) {
            let start = Instant::now();
            job();
            *best = start.elapsed().min(*best);
        }
    }
    row(name, best.iter().map(|time| format!("{:.1}", time.as_nanos() as f64 / units as f64)));
}

pub fn row(name: &str, cells: impl IntoIterator<Item = impl std::fmt::Display>) {
    let cells: String = cells.into_iter().map(|cell| format!(" {cell:>18}")).collect();
    println!("{name:<40}{cells}");
}

pub fn percent(share: f64) -> String {
    format!("{:.3}%", 100.0 * share)
}

/// Runs the parts named on the command line, or all of them.
pub fn run(parts: &[(&str, fn())]) {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, part) in parts {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            println!("\n== {name}");
            part();
        }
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
