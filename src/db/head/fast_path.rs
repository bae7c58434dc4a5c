//! The path of nearly every line: a timing or an increment, spelled as one that this slice has met.
//!
//! Such a spelling has a *lane*, which its fingerprint finds. The value is appended to a log that 256
//! lanes share. A full log is sorted by lane and handed to the cells in runs. So a line touches one
//! cache line at random, and the scattered memory of the cells is visited once for many values.

use crate::base::prefetch;
use crate::format::statsd::{Fingerprint, Outline, Outlines};

/// Later spellings of a slice take the slow path. The busiest ones are likely to come first.
const MAX_LANES: usize = 1 << 16;
const LANES_IN_LOG: usize = 1 << u8::BITS;
const LOG_LENGTH: usize = 64 * LANES_IN_LOG;
/// The table has at least this many slots for each lane, so that a probe rarely passes its first pair.
const SPARSENESS: usize = 3;
/// How many lines ahead a slot is fetched.
const LOOK_AHEAD: usize = 48;

/// Where a spelling's values go.
#[derive(Clone, Copy)]
pub struct Lane {
    /// The index of its series in the open slice.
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

struct Log {
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
#[repr(Rust, packed)]
struct Entry {
    /// The low byte of its index.
    lane: u8,
    value: f64,
}

/// Takes the values of lanes, each lane's in order of arrival.
pub trait Cells {
    /// Starts to fetch what a lane's values will be added to. Each step goes one pointer further.
    fn look_ahead(&self, lane: Lane, step: usize);

    fn extend(&mut self, lane: Lane, values: &[f64]);
}

/// The lanes of the open slice.
pub struct Express {
    /// Open addressing with linear probing.
    slots: Vec<Slot>,
    lanes: Vec<Lane>,
    logs: Vec<Log>,
    /// A log's values in order of lane.
    sorted: Vec<f64>,
    /// The slot's number for each line of a batch.
    found: Vec<u32>,
}

impl Default for Express {
    fn default() -> Self {
        Self {
            slots: table_for(0),
            lanes: Vec::new(),
            logs: Vec::new(),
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

impl Express {
    /// Takes the values that have a lane, and lists the positions of the other lines in `missed`.
    pub fn take(&mut self, outlines: &Outlines, cells: &mut impl Cells, missed: &mut Vec<usize>) {
        let Self { slots, lanes, logs, sorted, found } = self;
        let (slots, Outlines { lines, values }) = (&slots[..], outlines);
        let fetch =
            |line: &Outline| prefetch(slots.as_ptr().wrapping_add(home(slots, line.fingerprint)));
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
            let lane = (number as usize).wrapping_sub(1);
            let Some(log) = logs.get_mut(lane / LANES_IN_LOG).filter(|_| !value.is_nan()) else {
                missed.push(position);
                continue;
            };
            let length = log.entries.len();
            log.entries.push(Entry { lane: lane as u8, value });
            prefetch(log.entries.as_ptr().wrapping_add(length + 16));
            if length + 1 == LOG_LENGTH {
                log.empty(&lanes[lane - lane % LANES_IN_LOG..], sorted, cells);
            }
        }
    }

    /// Whether it can take another lane.
    pub fn has_room(&self) -> bool {
        self.lanes.len() < MAX_LANES
    }

    /// Gives a spelling a lane, unless it has one.
    pub fn add_lane(&mut self, fingerprint: Fingerprint, lane: Lane) {
        if self.slots.len() < (self.lanes.len() + 1) * SPARSENESS {
            let old = std::mem::replace(&mut self.slots, table_for(self.lanes.len() + 1));
            for slot in old.into_iter().filter(|slot| slot.number != 0) {
                let position = find(&self.slots, slot.fingerprint);
                self.slots[position] = slot;
            }
        }
        let position = find(&self.slots, fingerprint);
        if self.slots[position].number == 0 && self.has_room() {
            self.lanes.push(lane);
            self.slots[position] = Slot { fingerprint, number: self.lanes.len() as u32 };
            if self.logs.len() * LANES_IN_LOG < self.lanes.len() {
                self.logs.push(Log { entries: Vec::with_capacity(LOG_LENGTH) });
            }
        }
    }

    /// Hands over every value that is still in a log. Call it before the cells are read.
    pub fn settle(&mut self, cells: &mut impl Cells) {
        for (log, lanes) in self.logs.iter_mut().zip(self.lanes.chunks(LANES_IN_LOG)) {
            if !log.entries.is_empty() {
                log.empty(lanes, &mut self.sorted, cells);
            }
        }
    }

    /// Forgets the lanes of a settled slice, and keeps room for as many.
    pub fn reset(&mut self) {
        self.logs.truncate(self.lanes.len().div_ceil(LANES_IN_LOG));
        self.slots = table_for(self.lanes.len());
        self.lanes.clear();
    }
}

fn table_for(lanes: usize) -> Vec<Slot> {
    vec![Slot::default(); (lanes * SPARSENESS).next_power_of_two().max(2)]
}

impl Log {
    /// A counting sort. `lanes` starts with this log's first.
    #[inline(never)]
    fn empty(&mut self, lanes: &[Lane], sorted: &mut Vec<f64>, cells: &mut impl Cells) {
        let mut ends = [0_u32; LANES_IN_LOG];
        self.entries.iter().for_each(|entry| ends[usize::from(entry.lane)] += 1);
        let mut total = 0;
        ends.iter_mut().for_each(|end| total += std::mem::replace(end, total));
        sorted.resize(LOG_LENGTH, 0.0);
        let sorted = &mut sorted[..LOG_LENGTH];
        for Entry { lane, value } in self.entries.drain(..) {
            let end = &mut ends[usize::from(lane)];
            sorted[*end as usize % LOG_LENGTH] = value;
            *end += 1;
        }

        let (lanes, mut start) = (&lanes[..lanes.len().min(LANES_IN_LOG)], 0);
        for (position, (&lane, end)) in lanes.iter().zip(ends).enumerate() {
            for (step, distance) in [6, 4, 2].into_iter().enumerate() {
                lanes
                    .get(position + distance)
                    .into_iter()
                    .for_each(|&it| cells.look_ahead(it, step));
            }
            let values = &sorted[std::mem::replace(&mut start, end as usize)..end as usize];
            if !values.is_empty() {
                cells.extend(lane, values);
            }
        }
    }
}
