//! What an hour of flushes costs the store, with its rollups, packing and compactions. The clock is simulated.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use sketchd::SketchSpec;
use sketchd::internals::model::{
    Aggregate, Batch, Counter, Gauge, MetricType, Micros, SeriesKey, Timer, Window,
};
use sketchd::internals::store::{Refused, Settings, Store};

use crate::data::{self, NOW, WINDOW};
use crate::peak::own_figure;

const SERIES: usize = 200_000;
const FLUSHES: i64 = 360;
/// So many different timers take turns that compression never meets one twice.
const TIMERS: usize = 10_007;

/// Two fifths of the series are timers with twenty values in a window, two fifths counters, and the rest gauges.
pub fn hour() {
    let (directory, mut random) = (tempfile::tempdir().unwrap(), data::random(1));
    let settings = Settings { data_dir: directory.path().into(), ..Settings::default() };
    let kinds = [MetricType::Timer, MetricType::Counter, MetricType::Gauge];
    let keys = Vec::from_iter((0..SERIES).map(|it| {
        let (pod, route) = (format!("pod-{}", it / 500), format!("/api/{}", it / 5 % 100));
        SeriesKey::new(
            kinds[it % 5 / 2],
            &format!("m{}", it % 5),
            [("pod", &*pod), ("route", &*route)],
        )
    }));
    let timers = Vec::from_iter((0..TIMERS).map(|seed| {
        let mut timer = Timer::new(SketchSpec::default(), seed as u64);
        timer.extend(&data::timings(&mut random), 1.0);
        Aggregate::Timer(timer)
    }));
    let mut named = Batch::default();
    keys.iter().for_each(|key| assert!(named.index_of(key.as_ref()).is_some()));
    let names = Arc::new(named.series().clone());
    let (store, began) = (Store::open(&settings, NOW).unwrap(), Instant::now());
    let (written_before, mut busy) = (own_figure("io", "wchar:"), Duration::ZERO);
    for flush in 0..FLUSHES {
        let (start, mut batch) = (NOW + flush * WINDOW, Batch::default());
        let end = start + WINDOW;
        batch.set_series(names.clone());
        for (index, key) in (0..).zip(&keys) {
            let number = f64::from(random.random_range(10..30));
            let aggregate = match key.as_ref().kind {
                MetricType::Timer => timers[random.random_range(0..TIMERS)].clone(),
                MetricType::Counter => Aggregate::Counter(Counter { count: number, sum: number }),
                _ => Aggregate::Gauge(Gauge::new(number, Micros::from_seconds(start))),
            };
            batch.push_indexed(index, &Window { start, end, aggregate });
        }
        let (started, instant) = (Instant::now(), began + Duration::from_secs((end - NOW) as u64));
        assert_eq!(store.write(&[(flush as u64 + 1, &batch)]).unwrap(), [Refused::default()]);
        while store.maintain(end, instant).unwrap() {}
        busy += started.elapsed();
    }
    drop(store);
    let written = (own_figure("io", "wchar:") - written_before) as f64;
    let report = Store::open_read_only(directory.path()).unwrap().check().unwrap();
    let kept = report.windows.values().map(|(_, bytes)| *bytes).sum::<u64>() as f64;
    let files = std::fs::read_dir(directory.path().join("db")).unwrap();
    let on_disk = files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>() as f64;
    println!(
        "| MB written | MB of windows kept | written ÷ kept | MB on disk | the writer's ns for a window |"
    );
    println!("|--:|--:|--:|--:|--:|");
    println!(
        "| {:.0} | {:.0} | {:.1} | {:.0} | {:.0} |",
        written / 1e6,
        kept / 1e6,
        written / kept,
        on_disk / 1e6,
        busy.as_nanos() as f64 / (SERIES as f64 * FLUSHES as f64),
    );
}
