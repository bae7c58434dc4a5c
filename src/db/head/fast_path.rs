//! The path of nearly every line: a timing or an increment, spelled as one that this memtable has met.
//!
//! Such a spelling has a *lane*, which its fingerprint finds. The value is appended to a buffer that 256
//! lanes share. A full buffer is sorted by lane and handed to the accumulators in runs. So a line touches one
//! cache line at random, and the scattered memory of the accumulators is visited once for many values.

use crate::base::prefetch;
use crate::format::statsd::{Fingerprint, ScannedLine, ScannedLines};

/// Later spellings of a memtable take the slow path. The busiest ones are likely to come first.
const MAX_CACHED: usize = 1 << 16;
const SERIES_IN_BUFFER: usize = 1 << u8::BITS;
const BUFFER_LENGTH: usize = 64 * SERIES_IN_BUFFER;
/// The table has at least this many slots for each lane, so that a probe rarely passes its first pair.
const SPARSENESS: usize = 3;
/// How many lines ahead a slot is fetched.
const LOOK_AHEAD: usize = 48;

/// Where a spelling's values go.
#[derive(Clone, Copy)]
pub struct CachedSeries {
    /// The index of its series in the open memtable.
    pub index: u32,
    pub weight: f64,
}

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Slot {
    fingerprint: Fingerprint,
    /// The lane's index plus one, or 0 in a free slot.
    number: u32,
}

struct ValueBuffer {
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
#[repr(Rust, packed)]
struct Entry {
    /// The low byte of its index.
    cached: u8,
    value: f64,
}

/// Takes the values of lanes, each lane's in order of arrival.
pub trait Destination {
    /// Starts to fetch what a lane's values will be added to. Each step goes one pointer further.
    fn look_ahead(&self, cached: CachedSeries, step: usize);

    fn extend(&mut self, cached: CachedSeries, values: &[f64]);
}

/// The lanes of the open memtable.
pub struct FastPath {
    /// Open addressing with linear probing.
    slots: Vec<Slot>,
    cached_series: Vec<CachedSeries>,
    buffers: Vec<ValueBuffer>,
    /// A buffer's values in order of lane.
    sorted: Vec<f64>,
    /// The slot's number for each line of a batch.
    found: Vec<u32>,
}

impl Default for FastPath {
    fn default() -> Self {
        Self {
            slots: table_for(0),
            cached_series: Vec::new(),
            buffers: Vec::new(),
            sorted: Vec::new(),
            found: Vec::new(),
        }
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

impl FastPath {
    /// Takes the values that have a lane, and lists the positions of the other lines in `missed`.
    pub fn take(
        &mut self,
        scanned: &ScannedLines,
        accumulators: &mut impl Destination,
        missed: &mut Vec<usize>,
    ) {
        let Self { slots, cached_series, buffers, sorted, found } = self;
        let (slots, ScannedLines { lines, values }) = (&slots[..], scanned);
        let fetch = |line: &ScannedLine| {
            prefetch(slots.as_ptr().wrapping_add(home(slots, line.fingerprint)))
        };
        lines.iter().take(LOOK_AHEAD).for_each(fetch);
        found.resize(lines.len(), 0);
        for (position, (line, number)) in lines.iter().zip(found.iter_mut()).enumerate() {
            lines.get(position + LOOK_AHEAD).into_iter().for_each(fetch);
            // Which of a pair has it cannot be predicted, so that is not a branch.
            let pair = &slots[home(slots, line.fingerprint)..][..2];
            let slot = &pair[usize::from(pair[0].fingerprint.narrow != line.fingerprint.narrow)];
            *number = match slot.fingerprint == line.fingerprint {
                true => slot.number,
                false => slots[find(slots, line.fingerprint)].number,
            };
        }
        for (position, (&value, &number)) in values.iter().zip(&*found).enumerate() {
            let cached = (number as usize).wrapping_sub(1);
            let Some(buffer) =
                buffers.get_mut(cached / SERIES_IN_BUFFER).filter(|_| !value.is_nan())
            else {
                missed.push(position);
                continue;
            };
            let length = buffer.entries.len();
            buffer.entries.push(Entry { cached: cached as u8, value });
            prefetch(buffer.entries.as_ptr().wrapping_add(length + 16));
            if length + 1 == BUFFER_LENGTH {
                buffer.empty(
                    &cached_series[cached - cached % SERIES_IN_BUFFER..],
                    sorted,
                    accumulators,
                );
            }
        }
    }

    /// Whether it can take another lane.
    pub fn has_room(&self) -> bool {
        self.cached_series.len() < MAX_CACHED
    }

    /// Gives a spelling a lane, unless it has one.
    pub fn insert(&mut self, fingerprint: Fingerprint, cached: CachedSeries) {
        if self.slots.len() < (self.cached_series.len() + 1) * SPARSENESS {
            let old = std::mem::replace(&mut self.slots, table_for(self.cached_series.len() + 1));
            for slot in old.into_iter().filter(|slot| slot.number != 0) {
                let position = find(&self.slots, slot.fingerprint);
                self.slots[position] = slot;
            }
        }
        let position = find(&self.slots, fingerprint);
        if self.slots[position].number == 0 && self.has_room() {
            self.cached_series.push(cached);
            self.slots[position] = Slot { fingerprint, number: self.cached_series.len() as u32 };
            if self.buffers.len() * SERIES_IN_BUFFER < self.cached_series.len() {
                self.buffers.push(ValueBuffer { entries: Vec::with_capacity(BUFFER_LENGTH) });
            }
        }
    }

    /// Hands over every value that is still in a buffer. Call it before the accumulators are read.
    pub fn drain(&mut self, accumulators: &mut impl Destination) {
        for (buffer, cached_series) in
            self.buffers.iter_mut().zip(self.cached_series.chunks(SERIES_IN_BUFFER))
        {
            if !buffer.entries.is_empty() {
                buffer.empty(cached_series, &mut self.sorted, accumulators);
            }
        }
    }

    /// Forgets the lanes of a settled memtable, and keeps room for as many.
    pub fn reset(&mut self) {
        self.buffers.truncate(self.cached_series.len().div_ceil(SERIES_IN_BUFFER));
        self.slots = table_for(self.cached_series.len());
        self.cached_series.clear();
    }
}

fn table_for(cached_series: usize) -> Vec<Slot> {
    vec![Slot::default(); (cached_series * SPARSENESS).next_power_of_two().max(2)]
}

impl ValueBuffer {
    /// A counting sort. `cached_series` starts with this buffer's first.
    #[inline(never)]
    fn empty(
        &mut self,
        cached_series: &[CachedSeries],
        sorted: &mut Vec<f64>,
        accumulators: &mut impl Destination,
    ) {
        let mut ends = [0_u32; SERIES_IN_BUFFER];
        self.entries.iter().for_each(|entry| ends[usize::from(entry.cached)] += 1);
        let mut total = 0;
        ends.iter_mut().for_each(|end| total += std::mem::replace(end, total));
        sorted.resize(BUFFER_LENGTH, 0.0);
        let sorted = &mut sorted[..BUFFER_LENGTH];
        for Entry { cached, value } in self.entries.drain(..) {
            let end = &mut ends[usize::from(cached)];
            sorted[*end as usize % BUFFER_LENGTH] = value;
            *end += 1;
        }

        let (cached_series, mut start) =
            (&cached_series[..cached_series.len().min(SERIES_IN_BUFFER)], 0);
        for (position, (&cached, end)) in cached_series.iter().zip(ends).enumerate() {
            for (step, distance) in [6, 4, 2].into_iter().enumerate() {
                cached_series
                    .get(position + distance)
                    .into_iter()
                    .for_each(|&it| accumulators.look_ahead(it, step));
            }
            let values = &sorted[std::mem::replace(&mut start, end as usize)..end as usize];
            if !values.is_empty() {
                accumulators.extend(cached, values);
            }
        }
    }
}
