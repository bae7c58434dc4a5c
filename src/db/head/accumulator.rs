//! What one series has received in one window. Adding to it is the hot path.

use std::borrow::Cow;

use crate::base::prefetch;
use crate::db::signals::Watch;
use crate::model::{Aggregate, Counter, Gauge, Set, Timer};
use crate::sketch::SketchSpec;

/// Raw values wait until there are this many: a sketch takes them far more cheaply in bulk.
const FOLD_AT: usize = 1024;
/// How many values a timer keeps in its accumulator, which is one cache line.
const INLINE: usize = 6;

/// Full-size buffers from a sealed memtable. Fresh memory costs a page fault, which is dearer than filling it.
pub type SpareBuffers = Vec<Vec<f64>>;

/// The state of one series.
#[derive(Clone, Debug, Default)]
pub enum Accumulator {
    #[default]
    Empty,
    Timer(TimerAccumulator),
    Counter(Counter),
    Gauge(Box<Gauge>),
    Set(Box<SetAccumulator>),
    /// A signal sees each value before the inner accumulator does.
    Watched(Watch, Box<Accumulator>),
}

const _: () = assert!(size_of::<Accumulator>() == 64);

impl Accumulator {
    /// The aggregate so far, unless there were no values. The same values give the same aggregate.
    pub fn aggregate(&self, seed: u64) -> Option<Aggregate> {
        match self {
            Self::Empty => None,
            Self::Timer(accumulator) => accumulator.timer(seed).map(Aggregate::Timer),
            Self::Counter(counter) => Some(Aggregate::Counter(*counter)),
            Self::Gauge(gauge) => Some(Aggregate::Gauge(**gauge)),
            Self::Set(accumulator) => {
                let mut set = accumulator.folded.clone();
                set.extend(&accumulator.hashes);
                Some(Aggregate::Set(set))
            }
            Self::Watched(_, inner) => inner.aggregate(seed),
        }
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Watched(_, inner) => inner.is_empty(),
            _ => false,
        }
    }

    /// Adds timings or increments of one weight. It must be a timer's or a counter's.
    pub fn extend(&mut self, values: &[f64], weight: f64, seed: u64, spare: &mut SpareBuffers) {
        match self {
            Self::Timer(timer) => timer.extend(values, weight, seed, spare),
            Self::Counter(counter) => values.iter().for_each(|&value| counter.add(value, weight)),
            _ => {}
        }
    }

    /// Starts to fetch the accumulator at step 0, its overflow at step 1, and the end of its buffer at step 2.
    #[inline]
    pub fn look_ahead(&self, step: usize) {
        match (step, self) {
            (0, _) => prefetch(self),
            (1, Self::Timer(timer)) => timer.prefetch_overflow(),
            (_, Self::Timer(timer)) => timer.prefetch_free_space(),
            _ => {}
        }
    }

    /// A timer's buffer of values, emptied for reuse, if it is of full size.
    pub fn into_spare_buffer(self) -> Option<Vec<f64>> {
        let Self::Timer(TimerAccumulator { overflow: Some(overflow), .. }) = self else {
            return None;
        };
        let mut buffer = overflow.values;
        buffer.clear();
        (buffer.capacity() >= FOLD_AT + INLINE).then_some(buffer)
    }

    /// A timer's latest values, in order of arrival.
    pub fn latest_values(&self) -> Cow<'_, [f64]> {
        match self {
            Self::Timer(accumulator) => accumulator.raw_values(),
            Self::Watched(_, inner) => inner.latest_values(),
            _ => Cow::default(),
        }
    }

    /// The memory that it holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Empty | Self::Counter(_) => 0,
            Self::Timer(accumulator) => accumulator.overflow.as_ref().map_or(0, |overflow| {
                let folded = overflow
                    .folded
                    .as_ref()
                    .map_or(0, |timer| size_of::<Timer>() + timer.sketch.heap_bytes());
                size_of::<Overflow>() + overflow.values.capacity() * size_of::<f64>() + folded
            }),
            Self::Gauge(_) => size_of::<Gauge>(),
            Self::Set(accumulator) => {
                size_of::<SetAccumulator>()
                    + accumulator.hashes.capacity() * size_of::<u64>()
                    + accumulator.folded.heap_bytes()
            }
            Self::Watched(_, inner) => size_of::<Self>() + inner.heap_bytes(),
        }
    }
}

/// A timer's latest few values. A quiet series with the default sketch needs nothing more.
#[derive(Clone, Debug, Default)]
#[repr(align(64))]
pub struct TimerAccumulator {
    latest: [f64; INLINE],
    length: u8,
    /// Whether the raw values weigh other than 1, which is then in the overflow.
    is_weighted: bool,
    overflow: Option<Box<Overflow>>,
}

/// Earlier raw values of the same weight, and a sketch of those before them.
#[derive(Clone, Debug)]
struct Overflow {
    values: Vec<f64>,
    weight: f64,
    folded: Option<Box<Timer>>,
}

impl Overflow {
    fn new(folded: Option<Box<Timer>>) -> Box<Self> {
        Box::new(Self { values: Vec::new(), weight: 1.0, folded })
    }

    fn fold(&mut self, seed: u64) {
        let timer =
            self.folded.get_or_insert_with(|| Box::new(Timer::new(SketchSpec::default(), seed)));
        timer.extend(&self.values, self.weight);
        self.values.clear();
    }

    /// Makes room for some of `wanted` more values, and for at least [`INLINE`].
    fn make_room(&mut self, wanted: usize, seed: u64, spare: &mut SpareBuffers) {
        let length = self.values.len();
        if length >= FOLD_AT {
            self.fold(seed);
        } else if length + wanted <= FOLD_AT / 8 {
            self.values.reserve_exact((length * 3).min(FOLD_AT / 8 - length).max(wanted + INLINE));
        } else {
            // Buffers end at different sizes, so that equally busy series do not all fold at once.
            let mut largest = spare
                .pop()
                .unwrap_or_else(|| Vec::with_capacity(FOLD_AT + INLINE + (seed % 32) as usize * 8));
            largest.append(&mut self.values);
            self.values = largest;
        }
    }
}

impl TimerAccumulator {
    pub fn new(spec: SketchSpec, seed: u64) -> Self {
        let overflow = (spec != SketchSpec::default())
            .then(|| Overflow::new(Some(Box::new(Timer::new(spec, seed)))));
        Self { overflow, ..Self::default() }
    }

    /// Adds a value if the accumulator itself has room for it.
    #[inline(always)]
    pub fn try_push(&mut self, value: f64, weight: f64) -> bool {
        let fits = weight == self.weight() && !self.is_full();
        if fits {
            self.latest[usize::from(self.length)] = value;
            self.length += 1;
        }
        fits
    }

    /// Whether the next value needs the overflow.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        usize::from(self.length) >= INLINE
    }

    /// Prefetches the overflow, before a full accumulator is emptied into it.
    #[inline]
    fn prefetch_overflow(&self) {
        self.overflow.iter().for_each(|overflow| prefetch(&raw const overflow.values));
    }

    /// Prefetches the end of the overflow's buffer. Call it after `prefetch_overflow`.
    #[inline]
    fn prefetch_free_space(&self) {
        if let Some(overflow) = &self.overflow {
            let free = overflow.values.as_ptr_range().end;
            prefetch(free);
            prefetch(free.wrapping_add(INLINE - 1));
        }
    }

    /// Moves a full accumulator's values to the overflow. False if that has no room.
    #[inline]
    fn try_overflow(&mut self) -> bool {
        let is_full = self.is_full();
        match &mut self.overflow {
            Some(overflow)
                if is_full && overflow.values.capacity() - overflow.values.len() >= INLINE =>
            {
                overflow.values.extend_from_slice(&self.latest);
                self.length = 0;
                true
            }
            _ => false,
        }
    }

    /// Adds a value, growing the buffer or folding it into the sketch.
    pub fn push(&mut self, value: f64, weight: f64, seed: u64, spare: &mut SpareBuffers) {
        while !self.try_push(value, weight) {
            if self.try_overflow() {
                continue;
            }
            let overflow = self.overflow.get_or_insert_with(|| Overflow::new(None));
            if weight == overflow.weight {
                overflow.make_room(INLINE, seed, spare);
                continue;
            }
            overflow.values.extend(&self.latest[..std::mem::take(&mut self.length).into()]);
            if !overflow.values.is_empty() {
                overflow.fold(seed);
            }
            (overflow.weight, self.is_weighted) = (weight, weight != 1.0);
        }
    }

    /// Adds values as [`TimerAccumulator::push`] would, copying in bulk.
    fn extend(&mut self, values: &[f64], weight: f64, seed: u64, spare: &mut SpareBuffers) {
        // Pushing the first value makes its weight the current one.
        let (first, rest) = values.split_at(if values.len() > INLINE { 1 } else { values.len() });
        first.iter().for_each(|&value| self.push(value, weight, seed, spare));
        if rest.is_empty() {
            return;
        }
        let overflow = self.overflow.get_or_insert_with(|| Overflow::new(None));
        for mut run in [&self.latest[..std::mem::take(&mut self.length).into()], rest] {
            while !run.is_empty() {
                if overflow.values.len() == overflow.values.capacity() {
                    overflow.make_room(run.len(), seed, spare);
                }
                let room = overflow.values.capacity() - overflow.values.len();
                let (now, later) = run.split_at(room.min(run.len()));
                overflow.values.extend_from_slice(now);
                run = later;
            }
        }
    }

    #[inline]
    fn weight(&self) -> f64 {
        if self.is_weighted {
            self.overflow.as_ref().map_or(1.0, |overflow| overflow.weight)
        } else {
            1.0
        }
    }

    fn raw_values(&self) -> Cow<'_, [f64]> {
        let latest = &self.latest[..self.length.into()];
        self.overflow
            .as_ref()
            .map_or(Cow::Borrowed(latest), |overflow| [&overflow.values, latest].concat().into())
    }

    fn timer(&self, seed: u64) -> Option<Timer> {
        let values = self.raw_values();
        (!values.is_empty()).then(|| {
            let folded =
                self.overflow.as_ref().and_then(|overflow| overflow.folded.as_deref().cloned());
            let mut timer = folded.unwrap_or_else(|| Timer::new(SketchSpec::default(), seed));
            timer.extend(&values, self.weight());
            timer
        })
    }
}

/// Timers that have filled up. They are emptied together, so that their cache misses overlap.
#[derive(Debug, Default)]
pub struct FullTimers {
    indexes: [u32; 32],
    length: usize,
}

impl FullTimers {
    /// Notes the timer at `index` if it is full. Which ones are is unpredictable, so this does not branch on it.
    #[inline(always)]
    pub fn note(&mut self, index: u32, is_full: bool, accumulators: &mut [Accumulator]) {
        self.indexes[self.length % self.indexes.len()] = index;
        self.length += usize::from(is_full);
        if self.length == self.indexes.len() {
            self.empty(accumulators);
        }
    }

    #[inline(never)]
    fn empty(&mut self, accumulators: &mut [Accumulator]) {
        self.length = 0;
        self.for_each(accumulators, |timer| timer.prefetch_overflow());
        self.for_each(accumulators, |timer| timer.prefetch_free_space());
        self.for_each(accumulators, |timer| _ = timer.try_overflow());
    }

    #[inline(always)]
    fn for_each(&self, accumulators: &mut [Accumulator], step: impl Fn(&mut TimerAccumulator)) {
        for &index in &self.indexes {
            if let Accumulator::Timer(timer) = &mut accumulators[index as usize] {
                step(timer);
            }
        }
    }
}

/// Member hashes as they came, and the set of those that came before them.
#[derive(Clone, Debug, Default)]
pub struct SetAccumulator {
    hashes: Vec<u64>,
    folded: Set,
}

impl SetAccumulator {
    pub fn push(&mut self, hash: u64) {
        self.hashes.push(hash);
        if self.hashes.len() >= FOLD_AT {
            self.folded.extend(&self.hashes);
            self.hashes.clear();
        }
    }
}
