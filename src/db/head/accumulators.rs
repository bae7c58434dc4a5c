//! The windows that are still being filled.

use std::collections::BTreeMap;

use super::accumulator::{Accumulator, FullTimers, SpareBuffers};
use super::name_cache::{NameCache, Target};
use crate::base::TimeRange;
use crate::db::Rejection;
use crate::db::signals::Watch;
use crate::model::{Batch, Event, Gauge, Sample, SeriesKey, SeriesRef, SeriesTable, Value, Window};

/// The content of a memtable before it is sealed: an accumulator for each series and window.
#[derive(Debug)]
pub struct Accumulators {
    /// The window of the values that carry no time of their own.
    pub window: TimeRange,
    /// A range that covers every window here.
    pub extent: TimeRange,
    pub series: SeriesTable,
    /// The current window's accumulators, by index in `series`.
    pub accumulators: Vec<Accumulator>,
    /// Values whose timestamps put them in other windows, by series index and window start.
    pub stamped: BTreeMap<(u32, i64), Accumulator>,
    pub full_timers: FullTimers,
    pub name_cache: NameCache,
    pub events: Vec<Event>,
    pub forgotten_gauges: Vec<SeriesKey>,
    /// As [`Batch::merged_gauges`].
    pub merged_gauges: BTreeMap<SeriesKey, Gauge>,
    /// A write's part of the memory for writes. The open memtable has `max_memory` to itself.
    pub allowance: Option<usize>,
    /// The memory of what the accumulators and events point to.
    pub content_bytes: usize,
    /// Differs between memtables, so that their sketches flip different coins.
    pub seed: u64,
}

impl Accumulators {
    /// Empty, with room for as many series as `previous` has.
    pub fn new(window: TimeRange, seed: u64, previous: &SeriesTable) -> Self {
        Self {
            window,
            extent: window,
            series: SeriesTable::sized_like(previous),
            accumulators: Vec::with_capacity(previous.len()),
            stamped: BTreeMap::new(),
            full_timers: FullTimers::default(),
            name_cache: NameCache::default(),
            events: Vec::new(),
            forgotten_gauges: Vec::new(),
            merged_gauges: BTreeMap::new(),
            allowance: None,
            content_bytes: 0,
            seed,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.accumulators.is_empty() && self.events.is_empty() && self.forgotten_gauges.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        // A B-tree's nodes are about half full.
        let stamped = self.stamped.len() * 2 * size_of::<((u32, i64), Accumulator)>();
        self.series.heap_bytes()
            + size_of_val(&self.accumulators[..])
            + stamped
            + self.name_cache.heap_bytes()
            + self.content_bytes
    }

    /// What the raw name of `sample`, which has this hash, is known to stand for.
    #[inline(always)]
    pub fn find(&self, hash: u64, sample: &Sample<'_>) -> Option<Target> {
        if sample.tags.is_empty()
            && let Some(index) = self.series.get_hashed(hash, sample.value.kind(), sample.name)
        {
            return Some(Target::Series(index));
        }
        self.name_cache.get(hash, sample)
    }

    /// Adds a series with an empty accumulator, and gives its index.
    pub fn push_series(
        &mut self,
        series: SeriesRef<'_>,
        watch: Option<Watch>,
    ) -> Result<u32, Rejection> {
        let index = self.series.push(series).ok_or(Rejection::OutOfMemory)?;
        self.accumulators.push(match watch {
            Some(watch) => Accumulator::Watched(watch, Box::default()),
            None => Accumulator::Empty,
        });
        Ok(index)
    }

    /// Adds a timing or an increment to an accumulator that has room for it. False if it needs more than that.
    #[inline(always)]
    pub fn try_add(&mut self, index: u32, sample: &Sample<'_>) -> bool {
        match (&mut self.accumulators[index as usize], sample.value, sample.time) {
            (Accumulator::Timer(timer), Value::Timer(value), None) => {
                let fits = timer.try_push(value, sample.weight);
                let is_full = timer.is_full();
                self.full_timers.note(index, is_full, &mut self.accumulators);
                fits
            }
            (Accumulator::Counter(counter), Value::Counter(value), None) => {
                counter.add(value, sample.weight);
                true
            }
            _ => false,
        }
    }

    /// Adds timings or increments of one weight to the current window of the series at `index`.
    #[inline]
    pub fn extend(&mut self, index: u32, values: &[f64], weight: f64, spare: &mut SpareBuffers) {
        let seed = self.seed_of(index, self.window.from);
        let accumulator = &mut self.accumulators[index as usize];
        let before = accumulator.heap_bytes();
        accumulator.extend(values, weight, seed, spare);
        self.content_bytes = (self.content_bytes + accumulator.heap_bytes()).saturating_sub(before);
    }

    /// Records the value that the backends are to report under statsd's name for some gauges.
    pub fn set_merged_gauge(&mut self, series: SeriesRef<'_>, gauge: Gauge) {
        if self.merged_gauges.insert(series.to_key(), gauge).is_none() {
            self.content_bytes += series.text.len() + 2 * size_of::<Gauge>();
        }
    }

    /// The seed of the sketch of a series and window.
    pub fn seed_of(&self, index: u32, start: i64) -> u64 {
        self.seed.wrapping_add(u64::from(index)).wrapping_add((start as u64) << 32)
    }

    /// The accumulators of the series at `index`, each with the start of its window, in no order.
    pub fn accumulators_of(&self, index: u32) -> impl Iterator<Item = (i64, &Accumulator)> {
        let stamped = self.stamped.range((index, i64::MIN)..=(index, i64::MAX));
        let stamped = stamped.map(|(key, accumulator)| (key.1, accumulator));
        stamped.chain([(self.window.from, &self.accumulators[index as usize])])
    }

    /// The windows of the series at `index`, in no order.
    pub fn windows_of(&self, index: u32) -> impl Iterator<Item = Window> {
        self.accumulators_of(index).filter_map(move |(start, accumulator)| {
            let end = start + (self.window.to - self.window.from);
            Some(Window {
                start,
                end,
                aggregate: accumulator.aggregate(self.seed_of(index, start))?,
            })
        })
    }

    /// Encodes every window, showing each to `inspect`. The batch still lacks the table of series.
    pub fn encode(&self, mut inspect: impl FnMut(u32, &Window)) -> Batch {
        // Capacity that is never touched takes no memory, whereas growing would copy. Values take about a quarter once encoded.
        let windows = self.accumulators.len() + self.stamped.len();
        let mut batch = Batch::with_capacity(windows, 24 * windows + self.content_bytes / 4);
        for index in 0..self.accumulators.len() as u32 {
            for window in self.windows_of(index) {
                inspect(index, &window);
                batch.push_indexed(index, &window);
            }
        }
        batch.events.clone_from(&self.events);
        batch.forgotten_gauges.clone_from(&self.forgotten_gauges);
        batch.merged_gauges.extend(self.merged_gauges.clone());
        batch.finish();
        batch
    }
}
