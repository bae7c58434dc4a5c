//! Random writes, late data, clock steps, rollups, expiry and restarts, against a plain list of values.

use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::{Resolution, Settings, Store};
use crate::base::{TimeRange, align_down};
use crate::model::BatchId;
use crate::model::{Aggregate, Batch, MetricType, SeriesKey, Timer, Window, merge_overlapping};
use crate::sketch::SketchSpec;

const START: i64 = 1_767_571_200;
/// All keep a day, so that none of them may lose anything younger.
const POLICIES: [&str; 5] = [
    "10s:10m,1m:1h,10m:6h,1h:1d",
    "10s:1h,1m:2h,10m:6h,1h:1d",
    "5s:20m,15m:1d",
    "30s:1d",
    "10s:1m,30s:1m,1h:1d",
];
const KEPT: i64 = 86_400;
const SERIES: usize = 5;

pub(super) struct World {
    random: SmallRng,
    settings: Settings,
    store: Option<Store>,
    /// Another node. While it is set, reads go through it.
    pub follower: Option<Store>,
    now: i64,
    /// The furthest that the clock has been.
    latest: i64,
    sequence: u64,
    /// Series, time and value.
    values: Vec<(usize, i64, f64)>,
    bounds_checked: u32,
    bounds_missed: u32,
}

fn key(series: usize) -> SeriesKey {
    SeriesKey::new(MetricType::Timer, &format!("s{series}"), [])
}

impl World {
    pub fn store(&self) -> &Store {
        self.store.as_ref().unwrap()
    }

    fn restart(&mut self, policy: &str) {
        self.store = None;
        self.settings.retention = policy.parse().unwrap();
        self.store = Some(Store::open(&self.settings, self.now).unwrap());
    }

    fn write(&mut self) {
        let length = self.settings.retention.finest_length();
        let mut batch = Batch::default();
        for _ in 0..self.random.random_range(1..12) {
            let age = [0, 0, 0, 70, 700, 7000, 70_000][self.random.random_range(0..7)];
            let time = (self.now - self.random.random_range(-5..=age)).max(self.latest - KEPT + 60);
            let (series, count) = (
                self.random.random_range(0..SERIES),
                [1, 3, 30, 400][self.random.random_range(0..4)],
            );
            let values: Vec<f64> =
                (0..count).map(|_| f64::from(self.random.random_range(0..100_000)) / 8.0).collect();
            let mut timer = Timer::new(SketchSpec::default(), self.random.random());
            timer.extend(&values, 1.0);
            let start = align_down(time, length);
            assert!(batch.push(
                key(series).as_ref(),
                &Window { start, end: start + length, aggregate: Aggregate::Timer(timer) }
            ));
            self.values.extend(values.iter().map(|&value| (series, start, value)));
        }
        self.sequence += 1;
        let id = BatchId { stream: self.random.random_range(0..3), number: self.sequence };
        batch.id = Some(id);
        assert!(!self.store().has_batch(id).unwrap());
        // A batch that is sent twice counts once.
        for _ in 0..self.random.random_range(1..=2) {
            assert_eq!(self.store().write(&[(self.sequence, &batch)]).unwrap()[0].too_old, 0);
        }
        assert!(self.store().has_batch(id).unwrap());
    }

    fn step(&mut self) {
        match self.random.random_range(0..100) {
            0..35 => self.write(),
            35..55 => self.now += self.random.random_range(0..90),
            55..60 => self.now += self.random.random_range(0..20_000),
            60..62 => self.now -= self.random.random_range(0..4000),
            // A few steps, so that writes, reads and restarts fall in the middle of rollups.
            62..85 => (0..self.random.random_range(1..4))
                .for_each(|_| _ = self.store().maintain(self.now, Instant::now()).unwrap()),
            85..94 => while self.store().maintain(self.now, Instant::now()).unwrap() {},
            94..98 => self.restart(&self.settings.retention.to_string()),
            _ => {
                let policy = POLICIES[self.random.random_range(0..POLICIES.len())];
                self.restart(policy);
            }
        }
        self.latest = self.latest.max(self.now);
    }

    fn read(&self, series: usize, range: TimeRange, resolution: Resolution) -> Vec<Window> {
        let reader = match &self.follower {
            Some(follower) => follower.peer_readers().unwrap().remove(0),
            None => self.store().reader().unwrap(),
        };
        merge_overlapping(reader.windows(key(series).as_ref(), range, resolution))
            .map(Result::unwrap)
            .collect()
    }

    fn exact(&self, series: usize, range: TimeRange) -> Vec<f64> {
        let in_range =
            self.values.iter().filter(|value| value.0 == series && range.contains(value.1));
        let mut values: Vec<_> = in_range.map(|value| value.2).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    /// Whole hours are exact on every plan. Any other range gives the same total on every plan.
    fn check(&mut self) {
        let series = self.random.random_range(0..SERIES);
        let from = self.latest - self.random.random_range(0..KEPT);
        let ragged = TimeRange { from, to: from + self.random.random_range(0..KEPT) };
        let hours = TimeRange {
            from: align_down(from, 3600) + 3600,
            to: align_down(ragged.to, 3600) + 3600,
        };
        let ragged_count = |world: &Self, resolution| {
            world.read(series, ragged, resolution).iter().map(|w| w.aggregate.count()).sum::<f64>()
        };
        let finest_count = ragged_count(self, Resolution::Finest);
        assert!(finest_count >= self.exact(series, ragged).len() as f64);

        for resolution in [
            Resolution::Finest,
            Resolution::Within(60),
            Resolution::Within(1800),
            Resolution::Coarsest,
        ] {
            assert_eq!(ragged_count(self, resolution), finest_count, "{resolution:?}");
            let windows = self.read(series, hours, resolution);
            for window in &windows {
                let span = TimeRange { from: window.start, to: window.end };
                assert_eq!(
                    window.aggregate.count(),
                    self.exact(series, span).len() as f64,
                    "{resolution:?} {span:?}"
                );
            }
            let merged = windows.into_iter().reduce(|mut merged, window| {
                merged.merge(&window);
                merged
            });
            self.compare(merged.map(|window| window.aggregate), &self.exact(series, hours));
        }
    }

    fn compare(&mut self, aggregate: Option<Aggregate>, exact: &[f64]) {
        let Some(Aggregate::Timer(timer)) = aggregate else {
            return assert_eq!(exact.len(), 0);
        };
        assert_eq!(
            (timer.weighted.count, timer.weighted.sum),
            (exact.len() as f64, exact.iter().sum())
        );
        for per_mille in [1, 500, 900, 990, 999, 1000] {
            let truth = exact[(per_mille * exact.len()).div_ceil(1000) - 1];
            let estimate = timer.sketch.quantile(per_mille as f64 / 1000.0).unwrap();
            let (lower, upper) = estimate.bounds.unwrap();
            self.bounds_checked += 1;
            self.bounds_missed += u32::from(!(lower..=upper).contains(&truth));
            let rank =
                exact.partition_point(|&value| value <= estimate.value) as f64 / exact.len() as f64;
            assert!(
                exact.len() < 200 || (rank - per_mille as f64 / 1000.0).abs() < 0.02,
                "{rank} for {per_mille}"
            );
        }
    }
}

/// Runs a world on a new store, and calls `also` at each check.
pub(super) fn simulate(seed: u64, settings: Settings, mut also: impl FnMut(&mut World)) -> World {
    let mut world = World {
        random: SmallRng::seed_from_u64(seed),
        settings,
        store: None,
        follower: None,
        now: START,
        latest: START,
        sequence: 0,
        values: Vec::new(),
        bounds_checked: 0,
        bounds_missed: 0,
    };
    world.restart(POLICIES[0]);
    for step in 0..500 {
        world.step();
        if step % 5 == 0 {
            also(&mut world);
            world.check();
        }
    }
    assert!(
        world.bounds_checked > 500 && world.bounds_missed * 100 <= world.bounds_checked,
        "seed {seed}"
    );

    // Once everything has expired, no series, no old policy and no trace of an agent is left.
    let (later, instant) = (world.latest + 3 * KEPT, Instant::now());
    for instant in [instant, instant + Duration::from_secs(86_400)] {
        while world.store().maintain(later, instant).unwrap() {}
    }
    let store = world.store();
    assert_eq!((store.catalog.read().len(), store.writer.lock().manifest.tier_sets.len()), (0, 1));
    assert!(!store.reader().unwrap().has_agents().unwrap());
    world
}

#[test]
fn every_value_counts_once_on_every_plan() {
    for seed in 0..8 {
        let directory = TempDir::new().unwrap();
        simulate(
            seed,
            Settings { data_dir: directory.path().into(), ..Settings::default() },
            |_| {},
        );
    }
}
