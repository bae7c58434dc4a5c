//! Random writes, late data, clock steps, rollups, packing, expiry and restarts, against a plain list of values.
//!
//! A world with an odd seed begins as a store of format 1, and is converted on the way.

use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::kv::Durability;
use super::layout::Layout;
use super::windows::{Address, Packing};
use super::{Resolution, Settings, Store, StoreReader, keys};
use crate::base::{Micros, TimeRange, align_down};
use crate::model::{Aggregate, Batch, MetricType, SeriesKey, Timer, Window, merge_overlapping};
use crate::model::{BatchId, Counter, Gauge};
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
/// Each value is written to a series of each of these types.
const KINDS: [MetricType; 3] = [MetricType::Timer, MetricType::Counter, MetricType::Gauge];
const STEPS_IN_FORMAT_1: usize = 150;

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
    /// While this is set, nothing is packed.
    is_format_1: bool,
    /// Series, time and value, in the order that they were written.
    values: Vec<(usize, i64, f64)>,
    bounds_checked: u32,
    bounds_missed: u32,
}

fn key(kind: MetricType, series: usize) -> SeriesKey {
    SeriesKey::new(kind, &format!("s{series}"), [])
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
            let counter = Counter { count: values.len() as f64, sum: values.iter().sum() };
            let mut gauge = Gauge::new(values[0], Micros::from_seconds(start));
            values[1..].iter().for_each(|&it| gauge.merge(&Gauge::new(it, gauge.last_at)));
            for aggregate in
                [Aggregate::Timer(timer), Aggregate::Counter(counter), Aggregate::Gauge(gauge)]
            {
                let key = key(aggregate.kind(), series);
                assert!(
                    batch.push(key.as_ref(), &Window { start, end: start + length, aggregate })
                );
            }
            self.values.extend(values.iter().map(|&value| (series, start, value)));
        }
        self.sequence += 1;
        let id = BatchId { stream: self.random.random_range(0..3), number: self.sequence };
        batch.id = Some(id);
        assert!(!self.store().has_batch(id).unwrap());
        // A batch that is sent twice counts once.
        for attempt in 0..self.random.random_range(1..=2) {
            if attempt > 0 && !self.is_format_1 {
                // As if the first had reported failure, and maintenance had come before the second.
                let mut state = self.store().writer.lock();
                (state.manifest.sequence, state.is_sequence_in_doubt) = (self.sequence - 1, true);
                drop(state);
                self.maintain(Packing::Due);
            }
            assert_eq!(self.store().write(&[(self.sequence, &batch)]).unwrap()[0].too_old, 0);
        }
        assert!(self.store().has_batch(id).unwrap());
    }

    /// Does one step of maintenance, and says if there may be more.
    fn maintain(&self, packing: Packing) -> bool {
        let store = self.store();
        if self.is_format_1 {
            return store.roll_up(&mut store.writer.lock(), self.now).unwrap();
        }
        store.maintain(self.now, Instant::now()).unwrap()
            || store.pack(&mut store.writer.lock(), packing, Instant::now()).unwrap()
    }

    fn begin_in_format_1(&mut self) {
        self.is_format_1 = true;
        let store = self.store();
        let (manifest, mut transaction) = (&mut store.writer.lock().manifest, store.kv.begin());
        manifest.tier_sets[0].tiers.iter_mut().for_each(|it| it.layout = Layout::of_format_1());
        manifest.write(&mut *transaction);
        transaction.commit(Durability::Synced).unwrap();
    }

    fn step(&mut self) {
        let packing = if self.random.random_bool(0.2) { Packing::All } else { Packing::Due };
        match self.random.random_range(0..100) {
            0..35 => self.write(),
            35..55 => self.now += self.random.random_range(0..90),
            55..60 => self.now += self.random.random_range(0..20_000),
            60..62 => self.now -= self.random.random_range(0..4000),
            // A few steps, so that writes, reads and restarts fall in the middle of rollups and packing.
            62..85 => (0..self.random.random_range(1..8)).for_each(|_| _ = self.maintain(packing)),
            85..94 => while self.maintain(packing) {},
            94..98 => self.restart(&self.settings.retention.to_string()),
            _ => {
                let policy = POLICIES[self.random.random_range(0..POLICIES.len())];
                self.restart(policy);
            }
        }
        self.latest = self.latest.max(self.now);
    }

    fn reader(&self) -> StoreReader<'_> {
        match &self.follower {
            Some(follower) => follower.peer_readers().unwrap().remove(0),
            None => self.store().reader().unwrap(),
        }
    }

    fn read(&self, series: &SeriesKey, range: TimeRange, resolution: Resolution) -> Vec<Window> {
        merge_overlapping(self.reader().windows(series.as_ref(), range, resolution))
            .map(Result::unwrap)
            .collect()
    }

    /// Scanning several series at once gives what reading each of them does.
    fn check_combined(&mut self, kind: MetricType, range: TimeRange, resolution: Resolution) {
        let chosen = (0..SERIES).filter(|_| self.random.random_bool(0.7));
        let keys: Vec<_> = chosen.map(|series| key(kind, series)).collect();
        let (reader, series) = (self.reader(), Vec::from_iter(keys.iter().map(SeriesKey::as_ref)));
        let totals = |mut windows: Vec<Window>| {
            windows.sort_by_key(|window| window.start);
            let is_one = resolution == Resolution::Coarsest;
            let hours = windows.chunk_by(|a, b| is_one || a.start / 3600 == b.start / 3600);
            let hours = hours.filter_map(|hour| hour.iter().cloned().reduce(Window::merged));
            Vec::from_iter(hours.map(|Window { start, end, aggregate }| {
                let (sum, max) = match &aggregate {
                    Aggregate::Timer(timer) => (timer.weighted.sum, timer.sketch.max()),
                    Aggregate::Counter(counter) => (counter.sum, None),
                    Aggregate::Gauge(gauge) => (gauge.totals.sum, Some(gauge.max)),
                    Aggregate::Set(_) => unreachable!("no set is written"),
                };
                (start, end, aggregate.count(), sum, max)
            }))
        };
        let mut each = vec![Vec::new(); series.len()];
        for found in reader.windows_of_each(&series, range, resolution).flatten() {
            let (position, window) = found.unwrap();
            each[position].push(window);
        }
        for (&series, scanned) in series.iter().zip(&each) {
            let alone = reader.windows(series, range, resolution).into_iter().flatten();
            assert_eq!(totals(scanned.clone()), totals(alone.map(Result::unwrap).collect()));
        }
        let combined = reader.combined_windows(&series, range, resolution).flatten();
        assert_eq!(totals(combined.map(Result::unwrap).collect()), totals(each.concat()));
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
        let kind = KINDS[self.random.random_range(0..KINDS.len())];
        if kind != MetricType::Timer {
            let windows = self.read(&key(MetricType::Timer, series), hours, Resolution::Coarsest);
            let merged = windows.into_iter().reduce(Window::merged);
            self.compare(merged.map(|window| window.aggregate), &self.exact(series, hours));
        }
        let key = key(kind, series);
        let ragged_count = |world: &Self, resolution| {
            world.read(&key, ragged, resolution).iter().map(|w| w.aggregate.count()).sum::<f64>()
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
            self.check_combined(kind, ragged, resolution);
            let windows = self.read(&key, hours, resolution);
            for window in &windows {
                let span = window.span();
                assert_eq!(
                    window.aggregate.count(),
                    self.exact(series, span).len() as f64,
                    "{resolution:?} {span:?}"
                );
            }
            let merged = windows.into_iter().reduce(Window::merged);
            self.compare(merged.map(|window| window.aggregate), &self.exact(series, hours));
        }
    }

    fn compare(&mut self, aggregate: Option<Aggregate>, exact: &[f64]) {
        let sum: f64 = exact.iter().sum();
        let timer = match aggregate {
            Some(Aggregate::Timer(timer)) => timer,
            Some(Aggregate::Counter(counter)) => return assert_eq!(counter.sum, sum),
            Some(Aggregate::Gauge(Gauge { min, max, totals, .. })) => {
                return assert_eq!((min, max, totals.sum), (exact[0], exact[exact.len() - 1], sum));
            }
            _ => return assert_eq!(exact.len(), 0),
        };
        assert_eq!((timer.weighted.count, timer.weighted.sum), (exact.len() as f64, sum));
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
        is_format_1: false,
        values: Vec::new(),
        bounds_checked: 0,
        bounds_missed: 0,
    };
    world.restart(POLICIES[0]);
    if seed % 2 == 1 {
        world.begin_in_format_1();
    }
    for step in 0..500 {
        world.is_format_1 &= step < STEPS_IN_FORMAT_1;
        world.step();
        if step % 5 == 0 {
            also(&mut world);
            world.check();
        }
    }
    assert!(
        world.bounds_checked > 400 && world.bounds_missed * 100 <= world.bounds_checked,
        "seed {seed}"
    );

    let store = world.store();
    assert_eq!(store.check().unwrap().damaged, 0);
    assert!(store.writer.lock().manifest.tiers().any(|tier| tier.layout.next_part > 10));
    while world.maintain(Packing::Due) {}
    assert_eq!(super::periods_to_convert(&store.writer.lock().manifest), 0);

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
    let seeds = std::env::var("SKETCHD_TEST_WORLDS").map_or(8, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let directory = TempDir::new().unwrap();
        let settings = Settings { data_dir: directory.path().into(), ..Settings::default() };
        let world = simulate(seed, settings, |_| {});
        let (store, mut left) = (world.store(), Vec::new());
        let snapshot = store.kv.snapshot().unwrap();
        for table in [keys::RUNS, keys::BLOCKS, keys::LOOSE_WINDOWS, keys::FORMAT_1_WINDOWS] {
            let scan = super::scan::Scan::new(&*snapshot, &store.damage);
            scan.for_each_in(table, |key, _| left.extend(Address::decode(key))).unwrap();
        }
        // The coarsest tier's loose windows leave the disk a partition at a time.
        left.retain(|address| address.time + 64 * 3600 < world.latest + 2 * KEPT);
        assert!(left.is_empty(), "seed {seed}: {left:?}");
    }
}
