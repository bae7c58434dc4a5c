//! The path of nearly every line: a timing or an increment whose fingerprint the open memtable has met.
//!
//! The fingerprint finds a cached series, and the value is appended to a buffer that 256 of those share.
//! A full buffer is sorted by series and handed to the accumulators in runs. So a line touches one
//! cache line at random, and the scattered memory of the accumulators is visited once for many values.

use serde::Serialize;

use super::accumulator::{Accumulator, SpareBuffers};
use super::accumulators::Accumulators;
use crate::base::{metrics, prefetch};
use crate::model::{Fingerprint, Sample};

/// Later fingerprints of a memtable take the slow path. The busiest ones are likely to come first.
const MAX_CACHED: usize = 1 << 16;
const SERIES_IN_BUFFER: usize = 1 << u8::BITS;
const BUFFER_LENGTH: usize = 64 * SERIES_IN_BUFFER;
/// The table has at least this many slots for each series, so that a probe rarely passes its first pair.
const SPARSENESS: usize = 3;
/// How many lines ahead a slot is fetched.
const LOOK_AHEAD: usize = 48;

/// Where the values of one fingerprint go.
#[derive(Clone, Copy)]
struct CachedSeries {
    /// The index of its series in the open memtable.
    index: u32,
    weight: f64,
}

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Slot {
    fingerprint: Fingerprint,
    /// The position of its cached series plus one, or 0 in a free slot.
    number: u32,
}

/// Values of neighbouring cached series, in order of arrival.
struct ValueBuffer {
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
#[repr(Rust, packed)]
struct Entry {
    /// Which of the buffer's series has the value.
    series: u8,
    value: f64,
}

/// The fast path's part of `/api/v1/status`. The totals are of lines from sockets.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct FastPathStatus {
    pub hits: u64,
    pub misses: u64,
}

metrics! { FastPathStatus:
    "fast_path_hits_total" = hits, "Lines from sockets that were known by their fingerprint.";
    "fast_path_misses_total" = misses, "Lines from sockets that had to be parsed.";
}

/// The cached series of the open memtable.
pub struct FastPath {
    pub status: FastPathStatus,
    /// Open addressing with linear probing.
    slots: Vec<Slot>,
    cached: Vec<CachedSeries>,
    buffers: Vec<ValueBuffer>,
    /// Room for a buffer's values in order of series.
    sorted: Vec<f64>,
    /// Room for the slot's number of each line that is being appended.
    found: Vec<u32>,
}

impl Default for FastPath {
    fn default() -> Self {
        let (status, cached, buffers, sorted, found) = Default::default();
        Self { status, slots: table_for(0), cached, buffers, sorted, found }
    }
}

/// Where a probe starts: the first of a pair of slots.
#[inline(always)]
fn home(slots: &[Slot], fingerprint: Fingerprint) -> usize {
    fingerprint.narrow as usize & (slots.len() - 2)
}

/// The slot that has `fingerprint`, or the free one where it belongs.
#[inline(always)]
fn find(slots: &[Slot], fingerprint: Fingerprint) -> usize {
    let mask = slots.len() - 1;
    let mut position = home(slots, fingerprint);
    while slots[position].fingerprint != fingerprint && slots[position].number != 0 {
        position = (position + 1) & mask;
    }
    position
}

fn table_for(series: usize) -> Vec<Slot> {
    vec![Slot::default(); (series * SPARSENESS).next_power_of_two().max(2)]
}

impl FastPath {
    /// Takes the values whose fingerprints are cached, and gives their number. Adds the others' positions to `missed`.
    pub fn append<Line: AsRef<Fingerprint>>(
        &mut self,
        lines: &[Line],
        values: &[f64],
        open: &mut Accumulators,
        spare: &mut SpareBuffers,
        missed: &mut Vec<usize>,
    ) -> u64 {
        debug_assert!(lines.len() == values.len() && missed.is_empty());
        let Self { status, slots, cached, buffers, sorted, found } = self;
        let slots = &slots[..];
        let fetch =
            |line: &Line| prefetch(slots.as_ptr().wrapping_add(home(slots, *line.as_ref())));
        lines.iter().take(LOOK_AHEAD).for_each(fetch);
        found.resize(lines.len(), 0);
        for (position, (line, number)) in lines.iter().zip(found.iter_mut()).enumerate() {
            if let Some(later) = lines.get(position + LOOK_AHEAD) {
                fetch(later);
            }
            // Which slot of a pair has the fingerprint cannot be predicted, so that is not a branch.
            let fingerprint = *line.as_ref();
            let pair = &slots[home(slots, fingerprint)..][..2];
            let slot = &pair[usize::from(pair[0].fingerprint.narrow != fingerprint.narrow)];
            *number = match slot.fingerprint == fingerprint {
                true => slot.number,
                false => slots[find(slots, fingerprint)].number,
            };
        }
        for (position, (&value, &number)) in values.iter().zip(&*found).enumerate() {
            let series = (number as usize).wrapping_sub(1);
            let Some(buffer) =
                buffers.get_mut(series / SERIES_IN_BUFFER).filter(|_| !value.is_nan())
            else {
                missed.push(position);
                continue;
            };
            let length = buffer.entries.len();
            buffer.entries.push(Entry { series: series as u8, value });
            prefetch(buffer.entries.as_ptr().wrapping_add(length + 16));
            if length + 1 == BUFFER_LENGTH {
                buffer.drain(&cached[series - series % SERIES_IN_BUFFER..], sorted, open, spare);
            }
        }
        let hits = (lines.len() - missed.len()) as u64;
        status.hits += hits;
        status.misses += missed.len() as u64;
        hits
    }

    /// Caches the series at `index` for later samples like this one, if adding to its accumulator is all that they need.
    pub fn insert(
        &mut self,
        fingerprint: Fingerprint,
        open: &Accumulators,
        index: u32,
        sample: &Sample<'_>,
    ) {
        let is_plain = matches!(
            open.accumulators[index as usize],
            Accumulator::Timer(_) | Accumulator::Counter(_)
        );
        if self.cached.len() == MAX_CACHED || !is_plain || sample.time.is_some() {
            return;
        }
        if self.slots.len() < (self.cached.len() + 1) * SPARSENESS {
            let old = std::mem::replace(&mut self.slots, table_for(self.cached.len() + 1));
            for slot in old.into_iter().filter(|slot| slot.number != 0) {
                let position = find(&self.slots, slot.fingerprint);
                self.slots[position] = slot;
            }
        }
        let position = find(&self.slots, fingerprint);
        if self.slots[position].number == 0 {
            self.cached.push(CachedSeries { index, weight: sample.weight });
            self.slots[position] = Slot { fingerprint, number: self.cached.len() as u32 };
            if self.buffers.len() * SERIES_IN_BUFFER < self.cached.len() {
                self.buffers.push(ValueBuffer { entries: Vec::with_capacity(BUFFER_LENGTH) });
            }
        }
    }

    /// Moves the values of the buffer at `position` into `open`. False if no such buffer is in use.
    pub fn drain(
        &mut self,
        position: usize,
        open: &mut Accumulators,
        spare: &mut SpareBuffers,
    ) -> bool {
        let Some(cached) = self.cached.chunks(SERIES_IN_BUFFER).nth(position) else {
            return false;
        };
        if !self.buffers[position].entries.is_empty() {
            self.buffers[position].drain(cached, &mut self.sorted, open, spare);
        }
        true
    }

    /// Drains every buffer into a memtable that takes no more, forgets its series, and keeps room for as many.
    pub fn finish(&mut self, open: &mut Accumulators, spare: &mut SpareBuffers) {
        let mut in_use = 0;
        while self.drain(in_use, open, spare) {
            in_use += 1;
        }
        self.buffers.truncate(in_use);
        self.slots = table_for(self.cached.len());
        self.cached.clear();
    }
}

impl ValueBuffer {
    /// Sorts the values by series, with a counting sort, and adds each run. `cached` starts with this buffer's first series.
    #[inline(never)]
    fn drain(
        &mut self,
        cached: &[CachedSeries],
        sorted: &mut Vec<f64>,
        open: &mut Accumulators,
        spare: &mut SpareBuffers,
    ) {
        let mut ends = [0_u32; SERIES_IN_BUFFER];
        for entry in &self.entries {
            ends[usize::from(entry.series)] += 1;
        }
        let mut total = 0;
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        sorted.resize(BUFFER_LENGTH, 0.0);
        let sorted = &mut sorted[..BUFFER_LENGTH];
        for Entry { series, value } in self.entries.drain(..) {
            let end = &mut ends[usize::from(series)];
            sorted[*end as usize % BUFFER_LENGTH] = value;
            *end += 1;
        }

        let (cached, mut start) = (&cached[..cached.len().min(SERIES_IN_BUFFER)], 0);
        for (position, (series, end)) in cached.iter().zip(ends).enumerate() {
            for (step, distance) in [6, 4, 2].into_iter().enumerate() {
                if let Some(later) = cached.get(position + distance) {
                    open.accumulators[later.index as usize].look_ahead(step);
                }
            }
            if start < end as usize {
                open.extend(series.index, &sorted[start..end as usize], series.weight, spare);
            }
            start = end as usize;
        }
    }
}
