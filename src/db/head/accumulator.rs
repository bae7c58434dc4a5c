//! What one series has received in one window. Adding to it is the hot path.

use super::chunks::{Chain, Chunks, SparePages};
use super::update::Update;
use crate::base::prefetch;
use crate::model::{Aggregate, Counter, Gauge, MetricType, Set, Timer, Unit};

/// Raw values wait until there are about this many: a sketch takes them far more cheaply in bulk.
const FOLD_AT: u16 = 1024;
/// After a memtable of this many values, the next folds at half that. It costs time, and halves the memory.
const MANY_VALUES: usize = 20_000_000;
/// A sketch up to this size is copied after a fold, which frees the room that the fold needed.
const TRIMMED_BYTES: usize = 64 << 10;

/// The state of one series. What does not fit here is in a [`Storage`].
#[derive(Clone, Copy, Debug, Default)]
pub enum Accumulator {
    #[default]
    Empty,
    Counter(Counter),
    /// An index of `Storage::gauges`.
    Gauge(u32),
    /// A timer or a set.
    Values(Values),
}

const _: () = assert!(size_of::<Accumulator>() == 24);

/// The latest values, which have one weight, and the aggregate of those before them.
#[derive(Clone, Copy, Debug)]
pub struct Values {
    weight: f64,
    latest: Chain,
    /// The length at which they are folded.
    limit: u16,
    /// An index of `Storage::folded`, or one past any.
    folded: u32,
    kind: MetricType,
    unit: Unit,
}

impl Accumulator {
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Empty)
    }

    /// The unit of a timer's latest value.
    pub fn unit(&self) -> Unit {
        if let Self::Values(values) = self { values.unit } else { Unit::default() }
    }
}

/// What a memtable takes over from those before it.
#[derive(Default)]
pub struct Inheritance {
    pub spare_pages: SparePages,
    /// How many values the last one had.
    pub values: usize,
}

/// What the accumulators of one shard point to.
pub struct Storage {
    fold_at: u16,
    chunks: Chunks,
    gauges: Vec<Gauge>,
    folded: Vec<Aggregate>,
    folded_bytes: usize,
    /// Room for the values that are being folded.
    scratch: Vec<f64>,
}

impl Storage {
    pub fn new(Inheritance { spare_pages, values }: &Inheritance) -> Self {
        let (chunks, (gauges, folded, scratch)) =
            (Chunks::new(spare_pages.clone()), Default::default());
        let fold_at = if *values < MANY_VALUES { FOLD_AT } else { FOLD_AT / 2 };
        Self { fold_at, chunks, gauges, folded, folded_bytes: 0, scratch }
    }

    /// Starts to fetch what adding to `accumulator` will touch.
    #[inline(always)]
    pub fn prefetch(&self, accumulator: &Accumulator) {
        if let Accumulator::Values(values) = accumulator {
            self.chunks.prefetch(values.latest);
        } else if let Accumulator::Gauge(index) = accumulator {
            let gauge = self.gauges.as_ptr().wrapping_add(*index as usize);
            prefetch(gauge);
            prefetch(gauge.wrapping_add(1).wrapping_byte_sub(1));
        }
    }

    /// Adds a value of the accumulator's type. `new_timer` gives its series' empty sketch.
    #[inline(always)]
    pub fn add(
        &mut self,
        accumulator: &mut Accumulator,
        update: &Update,
        new_timer: impl FnOnce() -> Timer,
    ) {
        if let Accumulator::Values(values) = accumulator {
            if values.latest.length == values.limit
                || values.weight.to_bits() != update.weight.to_bits()
            {
                self.fold(values, update.weight, new_timer);
            }
            values.unit = update.unit;
            return self.chunks.push(&mut values.latest, update.number);
        }
        match accumulator {
            Accumulator::Counter(counter) => counter.add(update.number, update.weight),
            Accumulator::Gauge(index) => {
                self.gauges[*index as usize].merge(&Gauge::new(update.number, update.gauge_time()))
            }
            _ => *accumulator = self.start(update),
        }
    }

    #[inline]
    fn start(&mut self, update: &Update) -> Accumulator {
        let &Update { series, kind, unit, number, weight, .. } = update;
        match kind {
            MetricType::Counter => {
                let mut counter = Counter::default();
                counter.add(number, weight);
                Accumulator::Counter(counter)
            }
            MetricType::Gauge => {
                self.gauges.push(Gauge::new(number, update.gauge_time()));
                Accumulator::Gauge(self.gauges.len() as u32 - 1)
            }
            MetricType::Timer | MetricType::Set => {
                // Limits differ, so that equally busy series do not all fold at once.
                let (mut latest, limit) =
                    (Chain::default(), self.fold_at + (series % 31) as u16 * 8);
                self.chunks.push(&mut latest, number);
                Accumulator::Values(Values { weight, latest, limit, folded: u32::MAX, kind, unit })
            }
        }
    }

    /// Moves the latest values into the aggregate, before one of `next_weight` comes.
    #[cold]
    #[inline(never)]
    fn fold(&mut self, values: &mut Values, next_weight: f64, new_timer: impl FnOnce() -> Timer) {
        if values.folded as usize >= self.folded.len() {
            values.folded = self.folded.len() as u32;
            self.folded.push(values.empty_aggregate(new_timer));
        }
        let aggregate = &mut self.folded[values.folded as usize];
        self.folded_bytes = self.folded_bytes.saturating_sub(aggregate.heap_bytes());
        self.chunks.read(values.latest, &mut self.scratch);
        extend(aggregate, &self.scratch, values.weight);
        if values.latest.length == values.limit && aggregate.heap_bytes() <= TRIMMED_BYTES {
            *aggregate = aggregate.clone();
        }
        self.folded_bytes += aggregate.heap_bytes();
        self.chunks.release(&mut values.latest);
        values.weight = next_weight;
    }

    /// The aggregate so far, unless there were no values. A timer's latest values are left in `latest`.
    #[inline]
    pub fn aggregate(
        &self,
        accumulator: &Accumulator,
        latest: &mut Vec<f64>,
        new_timer: impl FnOnce() -> Timer,
    ) -> Option<Aggregate> {
        latest.clear();
        match accumulator {
            Accumulator::Empty => None,
            Accumulator::Counter(counter) => Some(Aggregate::Counter(*counter)),
            Accumulator::Gauge(index) => Some(Aggregate::Gauge(self.gauges[*index as usize])),
            Accumulator::Values(values) => {
                let folded = self.folded.get(values.folded as usize).cloned();
                let mut aggregate = folded.unwrap_or_else(|| values.empty_aggregate(new_timer));
                self.chunks.read(values.latest, latest);
                extend(&mut aggregate, latest, values.weight);
                if values.kind == MetricType::Set {
                    latest.clear();
                }
                Some(aggregate)
            }
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.chunks.heap_bytes()
            + size_of_val(&self.gauges[..])
            + size_of_val(&self.folded[..])
            + self.folded_bytes
    }
}

impl Values {
    fn empty_aggregate(&self, new_timer: impl FnOnce() -> Timer) -> Aggregate {
        match self.kind {
            MetricType::Set => Aggregate::Set(Set::default()),
            _ => Aggregate::Timer(new_timer()),
        }
    }
}

fn extend(aggregate: &mut Aggregate, numbers: &[f64], weight: f64) {
    match aggregate {
        Aggregate::Timer(timer) => timer.extend(numbers, weight),
        Aggregate::Set(set) => set.extend(&Vec::from_iter(numbers.iter().map(|it| it.to_bits()))),
        Aggregate::Counter(_) | Aggregate::Gauge(_) => {}
    }
}
