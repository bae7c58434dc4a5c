//! What one series has received in one window. Adding to it is the hot path.

use super::signals::Watch;
use crate::model::{Counter, Gauge, Set, Summary, Timer};
use crate::sketch::SketchSpec;

/// Raw values wait until there are this many: a sketch takes them far more cheaply in bulk.
const FOLD_AT: usize = 1024;
const FIRST_CAPACITY: usize = 8;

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

    /// A timer's latest values, in order of arrival.
    pub fn latest_values(&self) -> &[f64] {
        match self {
            Self::Timer(cell) => &cell.values,
            Self::Watched(_, inner) => inner.latest_values(),
            _ => &[],
        }
    }

    /// The memory that it holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Empty | Self::Counter(_) => 0,
            Self::Timer(cell) => {
                let folded = cell
                    .folded
                    .as_ref()
                    .map_or(0, |timer| size_of::<Timer>() + timer.sketch.heap_bytes());
                cell.values.capacity() * size_of::<f64>() + folded
            }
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

/// Raw values of one weight, and a sketch of those that came before them.
#[derive(Debug)]
pub struct TimerCell {
    values: Vec<f64>,
    weight: f64,
    folded: Option<Box<Timer>>,
}

impl TimerCell {
    /// An empty cell. With the default sketch, a quiet series never has a sketch in memory.
    pub fn new(spec: SketchSpec, seed: u64) -> Self {
        let folded = (spec != SketchSpec::default()).then(|| Box::new(Timer::new(spec, seed)));
        Self { values: Vec::new(), weight: 1.0, folded }
    }

    /// Adds a value if that takes nothing but a store.
    #[inline]
    pub fn try_push(&mut self, value: f64, weight: f64) -> bool {
        let fits = weight == self.weight && self.values.len() < self.values.capacity();
        if fits {
            self.values.push(value);
        }
        fits
    }

    /// Adds a value, growing the buffer or folding it into the sketch.
    pub fn push(&mut self, value: f64, weight: f64, seed: u64) {
        let is_full = self.values.len() == self.values.capacity();
        if !self.values.is_empty() && (weight != self.weight || self.values.len() >= FOLD_AT) {
            let timer = self
                .folded
                .get_or_insert_with(|| Box::new(Timer::new(SketchSpec::default(), seed)));
            timer.extend(&self.values, self.weight);
            self.values.clear();
        } else if is_full {
            // Buffers end at different sizes, so that equally busy series do not all fold at once.
            let largest = FOLD_AT + (seed % 32) as usize * 8;
            let capacity = (self.values.len() * 4).max(FIRST_CAPACITY);
            let capacity = if capacity >= FOLD_AT / 2 { largest } else { capacity };
            self.values.reserve_exact(capacity - self.values.len());
        }
        self.weight = weight;
        self.values.push(value);
    }

    fn timer(&self, seed: u64) -> Option<Timer> {
        if self.values.is_empty() {
            return None;
        }
        let mut timer = self
            .folded
            .as_deref()
            .cloned()
            .unwrap_or_else(|| Timer::new(SketchSpec::default(), seed));
        timer.extend(&self.values, self.weight);
        Some(timer)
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
