//! The windows that are still being filled.

use std::collections::BTreeMap;

use super::accumulator::{Accumulator, FullTimers};
use super::name_cache::NameCache;
use crate::base::TimeRange;
use crate::model::{Batch, Event, Gauge, SeriesKey, SeriesTable, Window};

/// The values of one memtable of time, or of one HTTP write.
#[derive(Debug)]
pub struct Accumulators {
    /// The window of the values that carry no time of their own.
    pub window: TimeRange,
    /// Covers every window here.
    pub extent: TimeRange,
    pub series: SeriesTable,
    /// By index in `series`.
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

    /// Whether there is nothing to write.
    pub fn is_empty(&self) -> bool {
        self.accumulators.is_empty() && self.events.is_empty() && self.forgotten_gauges.is_empty()
    }

    /// The memory in use.
    pub fn heap_bytes(&self) -> usize {
        // A B-tree's nodes are about half full.
        let stamped = self.stamped.len() * 2 * size_of::<((u32, i64), Accumulator)>();
        self.series.heap_bytes()
            + size_of_val(&self.accumulators[..])
            + stamped
            + self.name_cache.heap_bytes()
            + self.content_bytes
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
        // Untouched room costs nothing, and growing would copy. Values take about a quarter once encoded.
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
