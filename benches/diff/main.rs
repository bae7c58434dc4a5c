//! How often `diff` finds a planted cause, how small a one it sees, and how long it takes.
//!
//! `cargo bench --bench diff -- [causes] [sizes] [speed]` runs some parts, or all. `SKETCHD_TRIALS` sets the number of
//! trials for each cause.

mod trials;

use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use sketchd::SketchSpec;
use sketchd::internals::db::{self, Db};
use sketchd::internals::model::{
    Aggregate, Batch, Clock, MetricType, SeriesKey, TimeRange, Timer, Window,
};
use sketchd::internals::query::{self, Engine, diff};
use sketchd::internals::store::{self, Store};
use trials::Cause::{self, Appeared, Median, Nothing, Rate, Tail, Vanished, Volume, WholeName};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let is_wanted =
        |part: &str| arguments.is_empty() || arguments.iter().any(|wanted| wanted == part);
    if is_wanted("causes") {
        print_trials(&[
            Nothing,
            Median(1.3),
            WholeName(1.3),
            Tail(0.1),
            Volume(2.0),
            Rate(2.0),
            Appeared,
            Vanished,
        ]);
    }
    if is_wanted("sizes") {
        let sizes = [
            [1.05, 1.1, 1.15].map(Median),
            [0.01, 0.02, 0.05].map(Tail),
            [1.15, 1.3, 1.5].map(Volume),
            [1.15, 1.3, 1.5].map(Rate),
        ];
        print_trials(sizes.as_flattened());
    }
    if is_wanted("speed") {
        speed();
    }
}

fn print_trials(causes: &[Cause]) {
    let trials: u64 = std::env::var("SKETCHD_TRIALS").map_or(200, |text| text.parse().unwrap());
    println!("\n| cause | right, of {trials} |\n|---|--:|");
    for (number, &cause) in (0..).zip(causes) {
        let seeds = (0..trials).map(|trial| number << 32 | trial);
        println!(
            "| {cause:?} | {} |",
            seeds.filter(|&seed| trials::is_answered_rightly(cause, seed)).count()
        );
    }
}

/// 10,000 timers that each send three values every ten seconds, of which one build's are slow in the last hour.
fn speed() {
    // 10:34:30, so that both ranges start and end in the middle of the coarser windows.
    const NOW: i64 = 1_767_609_270;
    let directory = tempfile::tempdir().unwrap();
    let settings =
        store::Settings { data_dir: directory.path().into(), ..store::Settings::default() };
    let store = Store::open(&settings, NOW - 7200).unwrap();
    let key = |index: usize| {
        let values = [index % 1000, index / 1000, index % 7].map(|value| value.to_string());
        let tags = ["host", "route", "build"].into_iter().zip(values.iter().map(String::as_str));
        SeriesKey::new(MetricType::Timer, "api.time", tags)
    };
    let (keys, mut random): (Vec<_>, _) =
        ((0..10_000).map(key).collect(), Xoshiro256PlusPlus::seed_from_u64(1));
    for (sequence, start) in (1..).zip((NOW - 7200..NOW).step_by(10)) {
        let mut batch = Batch::default();
        for (index, key) in keys.iter().enumerate() {
            let factor = if index % 7 == 3 && start >= NOW - 3600 { 1.3 } else { 1.0 };
            let mut timer = Timer::new(SketchSpec::default(), sequence);
            timer.extend(
                &[(); 3].map(|()| (factor * random.random_range(3.0..6.0_f64).exp()).round()),
                1.0,
            );
            assert!(batch.push(
                key.as_ref(),
                &Window { start, end: start + 10, aggregate: Aggregate::Timer(timer) }
            ));
        }
        batch.finish();
        store.write(&[(sequence, &batch)]).unwrap();
        while store.maintain(start + 10, Instant::now()).unwrap() {}
    }
    let db = Db::start(
        &db::Settings::default(),
        &settings.retention,
        store.into(),
        None,
        Clock::manual(NOW),
    );
    let engine = Engine::new(db.unwrap(), &query::Settings::default()).unwrap();
    let range = TimeRange { from: NOW - 3600, to: NOW };
    let request = diff::Request { selector: "**", range, baseline: None, limit: 20 };
    println!("\n| run | series | ms | first |\n|--:|--:|--:|---|");
    for run in 1..=5 {
        let started = Instant::now();
        let report = engine.run_here(|context| diff::compare(context, &request)).unwrap();
        let (first, ms) = (&report.changes[0], started.elapsed().as_millis());
        println!(
            "| {run} | {} | {ms} | {:?} |",
            report.series,
            first.tag.as_ref().zip(first.value.as_ref())
        );
    }
}
