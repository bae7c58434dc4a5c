//! The memtable that records are being added to: the open one, or a write's own.

use foldhash::HashMap;
use parking_lot::MutexGuard;

use super::accumulator::Accumulator;
use super::accumulators::{Accumulators, Intake};
use super::series_names::SeriesNames;
use super::shard::{enqueue, shard_of};
use super::update::Update;
use crate::base::{Seconds, TimeRange};
use crate::db::Rejection;
use crate::model::{Gauge, SeriesRef};

/// What a write keeps besides its accumulators. Those number only its own series, so that a small write is cheap.
#[derive(Default)]
pub struct Write {
    /// Its part of the memory for writes.
    pub allowance: usize,
    /// The memory of its series.
    pub series_bytes: usize,
    /// Its own indexes, by the handles of one generation of the fast path.
    indexes: HashMap<u32, u32>,
    generation: u64,
}

impl Write {
    /// The index among its `own` series of the one that has `handle` among `all`.
    fn index_of(
        &mut self,
        handle: u32,
        all: &SeriesNames,
        own: &SeriesNames,
    ) -> Result<u32, Rejection> {
        if let Some(&index) = self.indexes.get(&handle) {
            return Ok(index);
        }
        let (all, mut own) = (all.read(), own.write());
        let series = all.at(handle);
        let index = own.get(series).or_else(|| own.push(series)).ok_or(Rejection::OutOfMemory)?;
        self.series_bytes = own.heap_bytes() + own.len() * 2 * size_of::<Accumulator>();
        self.indexes.insert(handle, index);
        Ok(index)
    }
}

pub struct Destination<'a> {
    pub accumulators: &'a Accumulators,
    pub intake: MutexGuard<'a, Intake>,
    pub write: Option<&'a mut Write>,
    /// How much memory the values and events may take.
    limit: usize,
}

impl<'a> Destination<'a> {
    pub fn open(accumulators: &'a Accumulators, limit: usize) -> Self {
        Self { accumulators, intake: accumulators.intake.lock(), write: None, limit }
    }

    pub fn write(accumulators: &'a Accumulators, write: &'a mut Write, generation: u64) -> Self {
        if std::mem::replace(&mut write.generation, generation) != generation {
            write.indexes.clear();
        }
        let limit = write.allowance;
        Self { write: Some(write), ..Self::open(accumulators, limit) }
    }

    pub fn is_over_memory(&self) -> bool {
        let series = self.write.as_ref().map_or(0, |write| write.series_bytes);
        self.accumulators.content_bytes(&self.intake) + series > self.limit
    }

    /// Queues an update for the window at `start`. Its handle is an index of `series`.
    #[inline(always)]
    pub fn push(
        &mut self,
        mut update: Update,
        start: Seconds,
        series: &SeriesNames,
    ) -> Result<(), Rejection> {
        if let Some(write) = &mut self.write {
            update.series = write.index_of(update.series, series, &self.accumulators.series)?;
        }
        let (window, intake) = (self.accumulators.window, &mut *self.intake);
        let queue = &mut intake.queues[shard_of(update.series)];
        if start == window.from {
            enqueue(&mut queue.current[update.kind as usize], update);
        } else {
            queue.stamped.push((update, start));
            let to = start + (window.to - window.from);
            intake.extent = intake.extent.union(TimeRange { from: start, to });
        }
        intake.entered += 1;
        Ok(())
    }

    /// Records the value that the backends are to report under statsd's name for some gauges.
    pub fn set_merged_gauge(&mut self, id: u64, series: SeriesRef<'_>, gauge: Gauge) {
        let Intake { merged_gauges, other_bytes, .. } = &mut *self.intake;
        let entry = merged_gauges.entry(id).or_insert_with(|| {
            *other_bytes += series.text.len() + 2 * size_of::<Gauge>();
            (series.to_key(), gauge)
        });
        entry.1 = gauge;
    }
}
