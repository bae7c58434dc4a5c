//! What one series has received in one window. Adding to it is the hot path.

use std::borrow::Cow;

use crate::base::prefetch;
use crate::db::signals::Watch;
use crate::model::{Counter, Gauge, Set, Summary, Timer};
use crate::sketch::SketchSpec;

/// Raw values wait until there are this many: a sketch takes them far more cheaply in bulk.
const FOLD_AT: usize = 1024;
/// As many as fit in the cell's one cache line.
const INLINE: usize = 6;

/// Full-size buffers from a sealed slice. Fresh memory costs a page fault, which is dearer than filling it.
pub type SpareBuffers = Vec<Vec<f64>>;

/// The state of one series.
#[derive(Debug, Default)]
pub enum Cell {
    /// It has had no value yet.
    #[default]
    Empty,
    Timer(TimerCell),
    Counter(Counter),
    Gauge(Box<Gauge>),
    Set(Box<SetCell>),
    /// A signal sees each value before the inner cell does.
    Watched(Watch, Box<Cell>),
}

const _: () = assert!(size_of::<Cell>() == 64);

impl Cell {
    /// The summary so far, unless there were no values. The same values give the same summary.
    pub fn summary(&self, seed: u64) -> Option<Summary> {
        match self {
            Self::Empty => None,
            Self::Timer(cell) => cell.timer(seed).map(Summary::Timer),
            Self::Counter(counter) => Some(Summary::Counter(*counter)),
            Self::Gauge(gauge) => Some(Summary::Gauge(**gauge)),
            Self::Set(cell) => {
                let mut set = cell.folded.clone();
                set.extend(&cell.hashes);
                Some(Summary::Set(set))
            }
            Self::Watched(_, inner) => inner.summary(seed),
        }
    }

    /// Whether it has had no value.
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Watched(_, inner) => inner.is_empty(),
            _ => false,
        }
    }

    /// Adds timings or increments of one weight. Other cells are given none this way.
    pub fn extend(&mut self, values: &[f64], weight: f64, seed: u64, spare: &mut SpareBuffers) {
        match self {
            Self::Timer(timer) => timer.extend(values, weight, seed, spare),
            Self::Counter(counter) => values.iter().for_each(|&value| counter.add(value, weight)),
            _ => {}
        }
    }

    /// Starts to fetch the cell at step 0, its spill at step 1, and the end of its buffer at step 2.
    #[inline]
    pub fn look_ahead(&self, step: usize) {
        match (step, self) {
            (0, _) => prefetch(self),
            (1, Self::Timer(timer)) => timer.prefetch_spill(),
            (_, Self::Timer(timer)) => timer.prefetch_free_space(),
            _ => {}
        }
    }

    /// Its buffer, emptied, if that is of full size.
    pub fn into_spare_buffer(self) -> Option<Vec<f64>> {
        let Self::Timer(TimerCell { spill: Some(spill), .. }) = self else {
            return None;
        };
        let mut buffer = spill.values;
        buffer.clear();
        (buffer.capacity() >= FOLD_AT + INLINE).then_some(buffer)
    }

    /// A timer's latest values, in order of arrival.
    pub fn latest_values(&self) -> Cow<'_, [f64]> {
        match self {
            Self::Timer(cell) => cell.raw_values(),
            Self::Watched(_, inner) => inner.latest_values(),
            _ => Cow::default(),
        }
    }

    /// The memory that it holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Empty | Self::Counter(_) => 0,
            Self::Timer(cell) => cell.spill.as_ref().map_or(0, |spill| {
                let folded = spill
                    .folded
                    .as_ref()
                    .map_or(0, |timer| size_of::<Timer>() + timer.sketch.heap_bytes());
                size_of::<Spill>() + spill.values.capacity() * size_of::<f64>() + folded
            }),
            Self::Gauge(_) => size_of::<Gauge>(),
            Self::Set(cell) => {
                size_of::<SetCell>()
                    + cell.hashes.capacity() * size_of::<u64>()
                    + cell.folded.heap_bytes()
            }
            Self::Watched(_, inner) => size_of::<Self>() + inner.heap_bytes(),
        }
    }
}

/// A timer's latest few values. A quiet series with the default sketch needs nothing more.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct TimerCell {
    latest: [f64; INLINE],
    length: u8,
    /// Whether the raw values weigh other than 1, which is then in the spill.
    is_weighted: bool,
    spill: Option<Box<Spill>>,
}

/// Earlier raw values of the same weight, and a sketch of those before them.
#[derive(Debug)]
struct Spill {
    values: Vec<f64>,
    weight: f64,
    folded: Option<Box<Timer>>,
}

impl Spill {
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

impl TimerCell {
    /// An empty cell.
    pub fn new(spec: SketchSpec, seed: u64) -> Self {
        let spill = (spec != SketchSpec::default())
            .then(|| Spill::new(Some(Box::new(Timer::new(spec, seed)))));
        Self { spill, ..Self::default() }
    }

    /// Adds a value if the cell itself has room for it.
    #[inline(always)]
    pub fn try_push(&mut self, value: f64, weight: f64) -> bool {
        let fits = weight == self.weight() && !self.is_full();
        if fits {
            self.latest[usize::from(self.length)] = value;
            self.length += 1;
        }
        fits
    }

    /// Whether the next value needs the spill.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        usize::from(self.length) >= INLINE
    }

    /// The first step of emptying a full cell.
    #[inline]
    fn prefetch_spill(&self) {
        self.spill.iter().for_each(|spill| prefetch(&raw const spill.values));
    }

    /// The second step.
    #[inline]
    fn prefetch_free_space(&self) {
        if let Some(spill) = &self.spill {
            let free = spill.values.as_ptr_range().end;
            prefetch(free);
            prefetch(free.wrapping_add(INLINE - 1));
        }
    }

    /// The last step: moves a full cell's values to the spill. False if that has no room.
    #[inline]
    fn try_spill(&mut self) -> bool {
        let is_full = self.is_full();
        match &mut self.spill {
            Some(spill) if is_full && spill.values.capacity() - spill.values.len() >= INLINE => {
                spill.values.extend_from_slice(&self.latest);
                self.length = 0;
                true
            }
            _ => false,
        }
    }

    /// Adds a value, growing the buffer or folding it into the sketch.
    pub fn push(&mut self, value: f64, weight: f64, seed: u64, spare: &mut SpareBuffers) {
        while !self.try_push(value, weight) {
            if self.try_spill() {
                continue;
            }
            let spill = self.spill.get_or_insert_with(|| Spill::new(None));
            if weight == spill.weight {
                spill.make_room(INLINE, seed, spare);
                continue;
            }
            spill.values.extend(&self.latest[..std::mem::take(&mut self.length).into()]);
            if !spill.values.is_empty() {
                spill.fold(seed);
            }
            (spill.weight, self.is_weighted) = (weight, weight != 1.0);
        }
    }

    /// Adds values as [`TimerCell::push`] would, copying in bulk.
    fn extend(&mut self, values: &[f64], weight: f64, seed: u64, spare: &mut SpareBuffers) {
        // Pushing the first settles the weight.
        let (first, rest) = values.split_at(if values.len() > INLINE { 1 } else { values.len() });
        first.iter().for_each(|&value| self.push(value, weight, seed, spare));
        if rest.is_empty() {
            return;
        }
        let spill = self.spill.get_or_insert_with(|| Spill::new(None));
        for mut run in [&self.latest[..std::mem::take(&mut self.length).into()], rest] {
            while !run.is_empty() {
                if spill.values.len() == spill.values.capacity() {
                    spill.make_room(run.len(), seed, spare);
                }
                let room = spill.values.capacity() - spill.values.len();
                let (now, later) = run.split_at(room.min(run.len()));
                spill.values.extend_from_slice(now);
                run = later;
            }
        }
    }

    #[inline]
    fn weight(&self) -> f64 {
        if self.is_weighted { self.spill.as_ref().map_or(1.0, |spill| spill.weight) } else { 1.0 }
    }

    fn raw_values(&self) -> Cow<'_, [f64]> {
        let latest = &self.latest[..self.length.into()];
        self.spill
            .as_ref()
            .map_or(Cow::Borrowed(latest), |spill| [&spill.values, latest].concat().into())
    }

    fn timer(&self, seed: u64) -> Option<Timer> {
        let values = self.raw_values();
        (!values.is_empty()).then(|| {
            let folded = self.spill.as_ref().and_then(|spill| spill.folded.as_deref().cloned());
            let mut timer = folded.unwrap_or_else(|| Timer::new(SketchSpec::default(), seed));
            timer.extend(&values, self.weight());
            timer
        })
    }
}

/// Timers that have filled up. They are emptied together, so that their cache misses overlap.
#[derive(Debug, Default)]
pub struct FullCells {
    indexes: [u32; 32],
    length: usize,
}

impl FullCells {
    /// Notes the timer at `index` if it is full. Which ones are is unpredictable, so this does not branch on it.
    #[inline(always)]
    pub fn note(&mut self, index: u32, is_full: bool, cells: &mut [Cell]) {
        self.indexes[self.length % self.indexes.len()] = index;
        self.length += usize::from(is_full);
        if self.length == self.indexes.len() {
            self.empty(cells);
        }
    }

    #[inline(never)]
    fn empty(&mut self, cells: &mut [Cell]) {
        self.length = 0;
        self.for_each(cells, |timer| timer.prefetch_spill());
        self.for_each(cells, |timer| timer.prefetch_free_space());
        self.for_each(cells, |timer| _ = timer.try_spill());
    }

    #[inline(always)]
    fn for_each(&self, cells: &mut [Cell], step: impl Fn(&mut TimerCell)) {
        for &index in &self.indexes {
            if let Cell::Timer(timer) = &mut cells[index as usize] {
                step(timer);
            }
        }
    }
}

/// Member hashes as they came, and the set of those that came before them.
#[derive(Debug, Default)]
pub struct SetCell {
    hashes: Vec<u64>,
    folded: Set,
}

impl SetCell {
    /// Adds a member.
    pub fn push(&mut self, hash: u64) {
        self.hashes.push(hash);
        if self.hashes.len() >= FOLD_AT {
            self.folded.extend(&self.hashes);
            self.hashes.clear();
        }
    }
}
