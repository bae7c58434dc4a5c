//! The windows that are still being filled.
//!
//! Updates enter a queue for their series' shard, in order of arrival. That is quick, and is all that receive
//! threads do in turn. Whichever thread finds a queue long enough applies it, under that shard's lock alone.
//!
//! Locks are taken in this order: a shard, the intake, the names of series.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use super::accumulator::{Accumulator, Inheritance};
use super::series_names::SeriesNames;
use super::shard::{Queue, SHARDS, Shard, shard_of};
use super::update::Update;
use crate::base::{Seconds, TimeRange};
use crate::db::SketchRule;
use crate::model::{
    Aggregate, Batch, Event, Gauge, Selector, SeriesKey, SeriesRef, Timer, Unit, Window,
};
use crate::sketch::SketchSpec;

/// A queue is applied once it is this long, so that a busy series' memory is fetched once for several values.
const APPLY_AT: usize = 2048;
/// A shorter queue is left for later while a query or another receiver has its shard.
const LONGEST_QUEUE: usize = 1 << 16;
/// How many series ahead of sealing their values are fetched.
const LOOK_AHEAD: u32 = 6;

thread_local! {
    /// The queue that this thread emptied last, which is still in its cache. It replaces the next one that is taken.
    static SPARE_QUEUE: Cell<Queue> = Cell::default();
}

/// What enters a memtable in order of arrival.
pub struct Intake {
    pub queues: [Queue; SHARDS],
    /// How many updates have entered, and how many of them have left the queues.
    pub entered: usize,
    left: usize,
    /// A range that covers every window here.
    pub extent: TimeRange,
    pub events: Vec<Event>,
    pub forgotten_gauges: Vec<SeriesKey>,
    /// As [`Batch::merged_gauges`], by the ids that the gauges give them.
    pub merged_gauges: HashMap<u64, (SeriesKey, Gauge)>,
    /// The memory of the events and merged gauges.
    pub other_bytes: usize,
}

impl Intake {
    pub fn is_empty(&self) -> bool {
        self.entered == 0 && self.events.is_empty() && self.forgotten_gauges.is_empty()
    }

    pub fn lengths(&self) -> [usize; SHARDS] {
        self.queues.each_ref().map(Queue::len)
    }

    fn heap_bytes(&self) -> usize {
        (self.entered - self.left) * size_of::<Update>() + self.other_bytes
    }
}

/// The content of a memtable before it is sealed: an accumulator for each series and window.
pub struct Accumulators {
    /// The window of the values that carry no time of their own.
    pub window: TimeRange,
    /// What the handles in updates are indexes of. Open memtables share it, and a write has its own.
    pub series: Arc<SeriesNames>,
    pub intake: Mutex<Intake>,
    shards: [RwLock<Shard>; SHARDS],
    shard_bytes: AtomicUsize,
    sketches: Vec<SketchRule>,
    /// Differs between memtables, so that their sketches flip different coins.
    seed: u64,
}

impl Accumulators {
    pub fn new(
        window: TimeRange,
        seed: u64,
        series: Arc<SeriesNames>,
        sketches: &[SketchRule],
        inheritance: &Inheritance,
    ) -> Arc<Self> {
        let (queues, events, forgotten_gauges, merged_gauges) = Default::default();
        let intake = Mutex::new(Intake {
            queues,
            entered: 0,
            left: 0,
            extent: window,
            events,
            forgotten_gauges,
            merged_gauges,
            other_bytes: 0,
        });
        let expected = series.read().len();
        let shards = std::array::from_fn(|_| RwLock::new(Shard::new(expected, inheritance)));
        let (shard_bytes, sketches) = (Default::default(), sketches.to_vec());
        Arc::new(Self { window, series, intake, shards, shard_bytes, sketches, seed })
    }

    /// The memory of the values and events. `intake` is its own, locked.
    pub fn content_bytes(&self, intake: &Intake) -> usize {
        self.shard_bytes.load(Ordering::Relaxed) + intake.heap_bytes()
    }

    /// The memory that sealing frees.
    pub fn heap_bytes(&self) -> usize {
        let series = self.series.read().len();
        self.content_bytes(&self.intake.lock()) + series * size_of::<Accumulator>()
    }

    /// Applies the queues that were long enough when they had these `lengths`.
    pub fn apply_long_queues(&self, lengths: [usize; SHARDS]) {
        for (index, length) in lengths.into_iter().enumerate() {
            let shard = match length {
                ..APPLY_AT => None,
                APPLY_AT..LONGEST_QUEUE => self.shards[index].try_write(),
                _ => Some(self.shards[index].write()),
            };
            if let Some(mut shard) = shard {
                self.apply(index, &mut shard);
            }
        }
    }

    /// Applies every update that has entered so far. The methods that read accumulators see only those.
    pub fn apply_all(&self) {
        for (index, shard) in self.shards.iter().enumerate() {
            // Whoever has emptied the queue holds the shard until its updates are applied.
            if self.intake.lock().queues[index].len() > 0 {
                self.apply(index, &mut shard.write());
            }
        }
    }

    fn apply(&self, index: usize, shard: &mut Shard) {
        let (mut intake, mut queue) = (self.intake.lock(), SPARE_QUEUE.take());
        std::mem::swap(&mut queue, &mut intake.queues[index]);
        intake.left += queue.len();
        drop(intake);
        let before = shard.heap_bytes();
        shard.apply(&mut queue, self.window.from, |series, start| self.new_timer(series, start));
        self.shard_bytes.fetch_add(shard.heap_bytes().wrapping_sub(before), Ordering::Relaxed);
        SPARE_QUEUE.set(queue);
    }

    fn new_timer(&self, series: u32, start: Seconds) -> Timer {
        let mut spec = SketchSpec::default();
        if !self.sketches.is_empty() {
            let table = self.series.read();
            let rule = self.sketches.iter().find(|rule| rule.series.matches(table.at(series)));
            spec = rule.map_or(spec, |rule| rule.spec);
        }
        Timer::new(spec, self.seed.wrapping_add(series.into()).wrapping_add((start as u64) << 32))
    }

    /// Visits the windows of `series` that start in `range`, each with a timer's latest values.
    #[inline]
    fn visit_in(
        &self,
        shard: &Shard,
        (series, range): (u32, TimeRange),
        latest: &mut Vec<f64>,
        mut visit: impl FnMut(Window, &[f64]),
    ) {
        for (start, accumulator) in shard.accumulators_of(series, self.window.from) {
            let new_timer = || self.new_timer(series, start);
            if range.contains(start)
                && let Some(aggregate) = shard.storage.aggregate(accumulator, latest, new_timer)
            {
                let end = start + (self.window.to - self.window.from);
                visit(Window { start, end, aggregate }, latest);
            }
        }
    }

    /// Appends the windows of `series` that start in `range`, in no order.
    pub fn collect_windows(&self, series: SeriesRef<'_>, range: TimeRange, out: &mut Vec<Window>) {
        let Some(series) = self.series.read().get(series) else { return };
        let shard = self.shards[shard_of(series)].read();
        self.visit_in(&shard, (series, range), &mut Vec::new(), |window, _| out.push(window));
    }

    /// The unit of `series`, if any of its windows starts in `range`.
    pub fn unit(&self, series: SeriesRef<'_>, range: TimeRange) -> Option<Unit> {
        let series = self.series.read().get(series)?;
        let shard = self.shards[shard_of(series)].read();
        let mut accumulators = shard.accumulators_of(series, self.window.from);
        accumulators.find(|(start, _)| range.contains(*start)).map(|(_, it)| it.unit())
    }

    /// Visits each selected series that has a window.
    pub fn find(&self, selector: &Selector, visit: impl FnMut(SeriesRef<'_>)) {
        let has_windows = |series| {
            let shard = self.shards[shard_of(series)].read();
            shard.accumulators_of(series, self.window.from).next().is_some()
        };
        self.series.find(selector, has_windows, visit);
    }

    /// Visits each series of the current window, with a timer's latest values in order of arrival.
    pub fn visit_current(&self, mut visit: impl FnMut(SeriesRef<'_>, Aggregate, &[f64])) {
        let (length, mut latest) = (self.series.read().len() as u32, Vec::new());
        for series in 0..length {
            let shard = self.shards[shard_of(series)].read();
            self.visit_in(&shard, (series, self.window), &mut latest, |window, latest| {
                visit(self.series.read().at(series), window.aggregate, latest);
            });
        }
    }

    /// Encodes every window of a memtable that takes no more, showing each to `inspect` with its series' index in the batch.
    pub fn encode(&self, mut inspect: impl FnMut(u32, &Window)) -> Batch {
        self.apply_all();
        let shards = self.shards.each_ref().map(RwLock::read);
        let length = self.series.read().len() as u32;
        let mut members = Vec::with_capacity(length as usize);
        for series in 0..length {
            let mut accumulators =
                shards[shard_of(series)].accumulators_of(series, self.window.from);
            members.extend(accumulators.next().map(|(_, first)| (series, first.unit())));
        }
        let (table, is_by_handle) = self.series.table_for(&members);

        // Room that is never touched takes no memory, whereas growing would copy. Values take about a quarter once encoded.
        let bytes = 24 * members.len() + self.content_bytes(&self.intake.lock()) / 4;
        let (mut batch, mut latest) = (Batch::with_capacity(members.len(), bytes), Vec::new());
        let always = TimeRange { from: i64::MIN, to: i64::MAX };
        for (place, &(series, _)) in (0..).zip(&members) {
            shards[shard_of(series + LOOK_AHEAD)].prefetch(series + LOOK_AHEAD);
            let index = if is_by_handle { series } else { place };
            self.visit_in(&shards[shard_of(series)], (series, always), &mut latest, |window, _| {
                inspect(index, &window);
                batch.push_indexed(index, &window);
            });
        }
        drop(shards);
        batch.set_series(table);
        let intake = self.intake.lock();
        batch.events.clone_from(&intake.events);
        batch.forgotten_gauges.clone_from(&intake.forgotten_gauges);
        batch.merged_gauges.extend(intake.merged_gauges.values().cloned());
        drop(intake);
        batch.finish();
        batch
    }
}
