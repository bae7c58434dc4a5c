//! The accumulators of some of a memtable's series, which one thread fills at a time.

use foldhash::HashMap;

use super::accumulator::{Accumulator, Inheritance, Storage};
use super::update::Update;
use crate::base::{Seconds, nth_group, prefetch};
use crate::model::Timer;

pub const SHARDS: usize = 32;
/// Series go to the shards in blocks of this many neighbours. Sealing takes them in order, and so stays in one shard's memory.
const BLOCK: usize = 256;
/// Updates are fetched for in groups of this many, since a prefetch that misses the TLB overlaps only with its neighbours.
const GROUP: usize = 16;

/// The shard that holds a series.
#[inline(always)]
pub fn shard_of(series: u32) -> usize {
    series as usize / BLOCK % SHARDS
}

#[inline(always)]
fn place_of(series: u32) -> usize {
    series as usize / BLOCK / SHARDS * BLOCK + series as usize % BLOCK
}

/// The updates that wait for a shard. Those of one series are in order of arrival.
#[derive(Default)]
pub struct Queue {
    /// By type, so that the branches of applying them can be predicted.
    pub current: [Vec<Update>; 4],
    /// Those whose timestamps put them in other windows, each with its window's start.
    pub stamped: Vec<(Update, Seconds)>,
}

/// Adds `update` to a queue whose end has left the cache since the last one.
#[inline(always)]
pub fn enqueue(queue: &mut Vec<Update>, update: Update) {
    prefetch(queue.as_ptr().wrapping_add(queue.len() + 8));
    queue.push(update);
}

impl Queue {
    pub fn len(&self) -> usize {
        self.current.iter().map(Vec::len).sum::<usize>() + self.stamped.len()
    }
}

/// The accumulator of a window other than the current one.
struct Stamped {
    start: Seconds,
    accumulator: Accumulator,
    /// The one of the same series that was made before it.
    previous: Option<u32>,
}

pub struct Shard {
    pub storage: Storage,
    /// The current window's accumulators, by `place_of`.
    current: Vec<Accumulator>,
    stamped: Vec<Stamped>,
    /// Indexes of `stamped`: by series and start, and the newest of each series.
    stamped_at: HashMap<(u32, Seconds), u32>,
    newest_stamped: HashMap<u32, u32>,
}

impl Shard {
    /// Empty, for a memtable that expects this many series in all.
    pub fn new(series: usize, inheritance: &Inheritance) -> Self {
        let (stamped, stamped_at, newest_stamped) = Default::default();
        // Room that is never touched takes no memory, whereas growing would copy.
        let current = Vec::with_capacity((series + series / 8) / SHARDS);
        Self { storage: Storage::new(inheritance), current, stamped, stamped_at, newest_stamped }
    }

    /// Empties `queue` into the accumulators. `new_timer` gives the empty sketch of a series and a window's start.
    pub fn apply(
        &mut self,
        queue: &mut Queue,
        start: Seconds,
        new_timer: impl Fn(u32, Seconds) -> Timer,
    ) {
        let Self { storage, current, .. } = self;
        for updates in &mut queue.current {
            let group = |number: usize| nth_group(updates, GROUP, number);
            for number in 0..updates.len().div_ceil(GROUP) {
                for update in group(number + 2) {
                    let accumulator = current.as_ptr().wrapping_add(place_of(update.series));
                    prefetch(accumulator);
                    prefetch(accumulator.wrapping_add(1).wrapping_byte_sub(1));
                }
                for update in group(number + 1) {
                    if let Some(accumulator) = current.get(place_of(update.series)) {
                        storage.prefetch(accumulator);
                    }
                }
                for update in group(number) {
                    let place = place_of(update.series);
                    if place >= current.len() {
                        current.resize(place + 1, Accumulator::Empty);
                    }
                    storage.add(&mut current[place], update, || new_timer(update.series, start));
                }
            }
            updates.clear();
        }

        for (update, start) in queue.stamped.drain(..) {
            let index = *self.stamped_at.entry((update.series, start)).or_insert_with(|| {
                let index = self.stamped.len() as u32;
                let previous = self.newest_stamped.insert(update.series, index);
                self.stamped.push(Stamped { start, accumulator: Accumulator::Empty, previous });
                index
            });
            let accumulator = &mut self.stamped[index as usize].accumulator;
            self.storage.add(accumulator, &update, || new_timer(update.series, start));
        }
    }

    /// The accumulators of `series` that have values, each with its window's start. The current one, at `start`, is first.
    #[inline]
    pub fn accumulators_of(
        &self,
        series: u32,
        start: Seconds,
    ) -> impl Iterator<Item = (Seconds, &Accumulator)> {
        let at = |index: u32| &self.stamped[index as usize];
        let newest = self.newest_stamped.get(&series).copied().map(at);
        let stamped = std::iter::successors(newest, move |stamped| stamped.previous.map(at));
        let current = self.current.get(place_of(series)).filter(|it| !it.is_empty());
        let current = current.map(|accumulator| (start, accumulator));
        current.into_iter().chain(stamped.map(|stamped| (stamped.start, &stamped.accumulator)))
    }

    /// Starts to fetch the latest values of `series`.
    #[inline]
    pub fn prefetch(&self, series: u32) {
        if let Some(accumulator) = self.current.get(place_of(series)) {
            self.storage.prefetch(accumulator);
        }
    }

    /// The memory that it holds, but for one accumulator of each series.
    pub fn heap_bytes(&self) -> usize {
        // An entry in each of the two maps, which are about half full, takes as much again.
        self.storage.heap_bytes() + 3 * size_of_val(&self.stamped[..])
    }
}
