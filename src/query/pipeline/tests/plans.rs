//! Whatever tiers and threads a plan uses, the answer is the same.

use std::collections::BTreeMap;

use jiff::Timestamp;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::base::TimeRange;
use crate::db;
use crate::model::Retention;

const SPAN: i64 = 3 * 86_400;
const TIERED: &str = "10s:30d,1m:30d,10m:30d,1h:30d";

/// The times and values of twenty timers, in bursts.
fn samples(random: &mut Xoshiro256PlusPlus) -> Vec<(i64, u32)> {
    let bursts: Vec<i64> = (0..30).map(|_| random.random_range(0..SPAN - 4000)).collect();
    let sample = |_| {
        let time = bursts.choose(random).unwrap() + random.random_range(0..4000);
        (time, random.random_range(1..10_000))
    };
    (0..3000).map(sample).collect()
}

fn loaded(retention: &str, samples: &[(i64, u32)]) -> Bench {
    let fixture = Fixture::with(&db::Settings::default(), retention);
    let bench = Bench::on(fixture, &Settings::default());
    (1..=SPAN / 21_600).for_each(|step| bench.fixture.advance_to(START + step * 21_600));
    let line = |(time, value): &(i64, u32)| format!("t{}:{value}|ms@T{time} ", value % 20);
    bench.write(&samples.iter().map(line).collect::<String>());
    bench
}

fn random_source(random: &mut Xoshiro256PlusPlus, depth: u32) -> String {
    let length = *["30s", "7m", "10m", "1h", "90m", "1d"].choose(random).unwrap();
    let zone = *["UTC", "Asia/Kolkata", "Asia/Kathmandu", "Europe/Paris"].choose(random).unwrap();
    let pattern = *["t1", "t2", "t{3,4}", "t*"].choose(random).unwrap();
    let choice = if depth == 0 { 0 } else { random.random_range(0..8) };
    let mut inner = || random_source(random, depth - 1);
    match choice {
        0 => format!("fetch('{pattern}')"),
        1 => format!("coalesce({})", inner()),
        2 => format!("shift({length}, {})", inner()),
        3..6 => format!("combine({}, {})", inner(), inner()),
        _ => format!("group({length}, {}, tz='{zone}')", inner()),
    }
}

#[test]
fn random_pipelines_give_the_same_sums_with_and_without_rollups() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let samples = samples(random);
    let (tiered, finest) = (loaded(TIERED, &samples), loaded("10s:30d", &samples));
    let mut coarse_plans = 0;
    for _ in 0..250 {
        let query = format!("sum({})", random_source(random, 3));
        let from = START + random.random_range(-SPAN / 2..SPAN / 2);
        let range = TimeRange { from, to: from + SPAN };
        let step = *[None, Some(60), Some(900), Some(7200)].choose(random).unwrap();
        let options = Options { range, step: step.map(Length::Seconds), ..Options::default() };
        let answer = tiered.try_with(&query, &options).unwrap();
        let expected = finest.try_with(&query, &options).unwrap().output;
        assert!(answer.output == expected, "{query} {options:?}");
        coarse_plans +=
            usize::from(answer.explanation.unwrap().reads.stored.keys().any(|&l| l > 10));
    }
    assert!(coarse_plans > 100, "{coarse_plans}");
}

#[test]
fn local_days_match_the_sorted_values_and_repeat_exactly() {
    let samples = samples(&mut Xoshiro256PlusPlus::seed_from_u64(2));
    let bench = loaded(TIERED, &samples);
    let mut days = BTreeMap::<i64, Vec<u32>>::new();
    for &(time, value) in &samples {
        let time = Timestamp::from_second(START + time).unwrap().in_tz("Asia/Kolkata").unwrap();
        days.entry(time.start_of_day().unwrap().timestamp().as_second()).or_default().push(value);
    }
    let query = "quantile(group('days', combine('t*'), tz='Asia/Kolkata'), 0.5)";
    let series = bench.series(query);
    assert_eq!(series[0].points.len(), days.len());
    for (point, (start, mut values)) in series[0].points.iter().zip(days) {
        values.sort_unstable();
        let (median, (lower, upper)) = (values[(values.len() - 1) / 2], point.bounds.unwrap());
        assert_eq!((point.start, point.count), (start, values.len() as f64));
        assert!((lower..=upper).contains(&median.into()), "{point:?} {median}");
    }
    (0..5).for_each(|_| assert_eq!(bench.series(query), series));
    let alone = bench.engine.run_here(|context| {
        let _all_cores =
            context.spare_cores.try_acquire_many(context.spare_cores.available_permits() as u32);
        pipeline::evaluate(context, query, &Options::default())
    });
    assert_eq!(alone.unwrap().output, Output::Series(series));
}

#[test]
fn explain_shows_the_coarsest_cover() {
    let every_window: Vec<_> = (0..3 * 360).map(|window| (window * 10, 1)).collect();
    let bench = loaded(TIERED, &every_window);
    let read = |query: &str| {
        let query = query.replace('X', &format!("fetch('t1', {})", START + 2330));
        bench.json(&query)["explain"]["windows_read"].to_string()
    };
    assert_eq!(read("count(coalesce(X))"), r#"{"10s":1,"1m":1,"10m":2,"1h":2}"#);
    assert_eq!(read("count(group('days', X, tz='Asia/Kolkata'))"), r#"{"10s":1,"1m":1,"10m":14}"#);
    assert_eq!(read("count(X)"), r#"{"10s":847}"#);
}

#[test]
fn more_series_than_can_be_open_at_once_combine_window_by_window() {
    let lines = (0..3000).map(|index| format!("c{index}:1|c@T{} ", index % 3 * 10));
    let bench = Bench::with(&lines.collect::<String>());
    assert_eq!(bench.show("sum(combine('*'))"), ["* sum: 0..10=1000 10..20=1000 20..30=1000"]);
}

/// An inner `group` makes the engine read each series by itself.
#[test]
fn one_scan_of_many_series_answers_as_reading_each_does() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(3);
    let mut lines = |count| -> String {
        let line = |_| {
            let (name, kind) = *[("c", "c"), ("g", "g"), ("t", "ms"), ("t", "ms|@0.5"), ("s", "s")]
                .choose(random)
                .unwrap();
            let [value, host, time] = [99, 40, 9000].map(|end| random.random_range(1..end));
            format!("{name}:{value}|{kind}|#host:{host},zone:{}@T{time} ", host % 2)
        };
        (0..count).map(line).collect()
    };
    let loose = Bench::with(&lines(6000));
    let everything = "sum(group(1h, combine('c')))";
    let before = loose.series(everything);
    drop(loose.engine);
    // A stop packs the windows, and the late ones are loose again.
    let bench = Bench::on(
        loose.fixture.restart(&db::Settings::default(), &Retention::default().to_string()),
        &Settings::default(),
    );
    assert_eq!(bench.series(everything), before);
    bench.write(&lines(500));
    bench.fixture.receive("c:1|c|#host:1,zone:1\ng:1|g|#host:1,zone:1\nt:1|ms|#host:1,zone:1");

    let range = TimeRange { from: START + 1234, to: START + 20_000 };
    let options = Options { range, ..Options::default() };
    let statistics =
        ["sum(X)|c", "count(X)|c", "last(X)|g", "max(X)|g", "unique(X)|s", "sum(X)|t", "min(X)|t"];
    for (statistic, name) in statistics.map(|it| it.split_once('|').unwrap()) {
        for step in ["10s", "70s", "10m", "1h"] {
            let answer = |input: String| {
                let source = format!("group({step}, combine({input}, by='zone'))");
                bench.show_with(&statistic.replace('X', &source), &options)
            };
            let scanned = answer(format!("'{name}'"));
            assert_eq!(scanned.len(), 2);
            assert_eq!(scanned, answer(format!("group({step}, '{name}')")), "{statistic} {step}");
        }
    }
    let twice = bench.series("sum(group(1h, combine('c', 'c')))")[0].points[0].value;
    assert_eq!(twice, 2.0 * bench.series(everything)[0].points[0].value);
}
