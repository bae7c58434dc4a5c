//! A block: the loose windows with one start of a few neighbouring series, in one record.
//!
//! A key costs far more than a small window does. A block is never merged or rewritten, so it takes only the first
//! write of a window. Later writes get records of their own, which readers merge in after it.

use std::ops::Range;

use foldhash::HashMap;

use super::key::{Address, Key};
use crate::base::Seconds;
use crate::base::codec::{DecodeError, Reader, ensure, put_varint};
use crate::store::keys::SeriesId;
use crate::store::kv::Transaction;
use crate::store::layout::{FORMAT_1_GENERATION, Generation, Place};
use crate::store::manifest::Tier;

/// Series are neighbours if their ids are equal when divided by this.
const NEIGHBOURS: SeriesId = if cfg!(test) { 4 } else { 32 };
/// Fewer windows than this get a record each, so that a reader has few blocks to look through.
const FEWEST_WINDOWS: usize = if cfg!(test) { 2 } else { 4 };
/// A larger window is worth its key, and would slow the reading of its neighbours.
const MOST_RECORD_BYTES: usize = 640;

/// The series that may share a block with `series`.
pub fn neighbours(series: SeriesId) -> Range<SeriesId> {
    let first = series - series % NEIGHBOURS;
    first..first + NEIGHBOURS
}

impl Place {
    /// The series whose windows are read along with those of `series`.
    pub(super) fn stored_with(self, series: SeriesId) -> Range<SeriesId> {
        if let Self::Blocks(_) = self { neighbours(series) } else { series..series + 1 }
    }
}

/// Visits the address and the record of each window in the block at `address`, up to any damage.
#[inline]
pub fn visit<'a>(
    address: Address,
    value: &'a [u8],
    mut visit: impl FnMut(Address, &'a [u8]),
) -> Result<(), DecodeError> {
    let (mut reader, mut next) = (Reader::new(value), address.series);
    let end = neighbours(next).end;
    while !reader.is_empty() {
        let series = next + SeriesId::from(reader.byte()?);
        ensure(series < end, "a block holds a series that is no neighbour")?;
        let length = reader.count(MOST_RECORD_BYTES)?;
        visit(Address { series, ..address }, reader.bytes(length)?);
        next = series + 1;
    }
    Ok(())
}

/// Writes windows to a tier's open generation, in blocks where they may go in one.
#[derive(Default)]
pub struct BlockWriter {
    /// The start of the windows that wait, and each one's series and record, which lies in `records`.
    start: Seconds,
    waiting: Vec<(SeriesId, Range<usize>)>,
    records: Vec<u8>,
    block: Vec<u8>,
}

impl BlockWriter {
    /// Writes the first record of a window. Those with one start must come in order of series.
    pub fn write_first(
        &mut self,
        tier: &Tier,
        (series, start): (SeriesId, Seconds),
        record: &[u8],
        transaction: &mut dyn Transaction,
    ) {
        if record.len() > MOST_RECORD_BYTES || tier.layout.open.id == FORMAT_1_GENERATION {
            return transaction.merge(&tier.open_key(series, start), record);
        }
        if self
            .waiting
            .first()
            .is_some_and(|(first, _)| start != self.start || !neighbours(*first).contains(&series))
        {
            self.finish(tier, transaction);
        }
        self.start = start;
        self.waiting.push((series, self.records.len()..self.records.len() + record.len()));
        self.records.extend_from_slice(record);
    }

    /// Writes a further record of a window, after its first, which may still be waiting.
    pub fn write_later(
        &mut self,
        tier: &Tier,
        (series, start): (SeriesId, Seconds),
        record: &[u8],
        transaction: &mut dyn Transaction,
    ) {
        if self.waiting.last().is_some_and(|(last, _)| *last == series) {
            self.finish(tier, transaction);
        }
        transaction.merge(&tier.open_key(series, start), record);
    }

    /// Writes the windows that wait.
    pub fn finish(&mut self, tier: &Tier, transaction: &mut dyn Transaction) {
        let Self { start, waiting, records, block } = self;
        if waiting.len() < FEWEST_WINDOWS {
            for (series, record) in waiting.drain(..) {
                transaction.merge(&tier.open_key(series, *start), &records[record]);
            }
        } else {
            let mut next = waiting[0].0;
            let key = Key::of_record(tier, Place::Blocks(tier.layout.open.id), next, *start);
            block.clear();
            for (series, record) in waiting.drain(..) {
                block.push((series - next) as u8);
                put_varint(block, record.len() as u64);
                block.extend_from_slice(&records[record]);
                next = series + 1;
            }
            transaction.put(&key, block);
        }
        records.clear();
    }
}

/// Knows which windows of an open generation have certainly not been written to.
#[derive(Default)]
pub struct FirstWrites {
    /// The tier and generation that it follows.
    following: Option<(u16, u32)>,
    /// Nothing is known of earlier windows, which were there before it began to follow.
    known_from: Seconds,
    /// By the first of some neighbours, the latest start written to, and a bit for each that has it.
    latest: HashMap<SeriesId, (Seconds, u32)>,
}

impl FirstWrites {
    /// Begins again if `tier` has another open generation than it had. To be called before any write to it.
    pub fn follow(&mut self, tier: &Tier) {
        let Generation { id, span } = tier.layout.open;
        if self.following.replace((tier.id, id)) != Some((tier.id, id)) {
            self.known_from = if span.is_empty() { Seconds::MIN } else { span.to };
            self.latest.clear();
        }
    }

    /// Notes a write, and says whether it is known to be the window's first.
    #[inline]
    pub fn note(&mut self, series: SeriesId, start: Seconds) -> bool {
        let (latest, written) = self.latest.entry(neighbours(series).start).or_insert((start, 0));
        if start > *latest {
            (*latest, *written) = (start, 0);
        }
        let bit = 1 << (series % NEIGHBOURS);
        let is_first = start == *latest && *written & bit == 0;
        if is_first {
            *written |= bit;
        }
        is_first && start >= self.known_from
    }
}
