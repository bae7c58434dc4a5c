//! The keys of loose windows, of blocks and of runs.

use std::ops::{Deref, Range};

use crate::base::{Seconds, align_down};
use crate::store::keys::{
    BLOCKS, FORMAT_1_WINDOWS, LOOSE_WINDOWS, MAX_SERIES_ID, RUNS, SeriesId, read_big_endian, wide,
};
use crate::store::layout::{FORMAT_1_GENERATION, Place};
use crate::store::manifest::Tier;

/// No series has this id. It marks the key that ends a part.
const END_OF_PART: SeriesId = MAX_SERIES_ID;

/// A key, or the start of one.
#[derive(Clone, Copy)]
pub struct Key {
    bytes: [u8; 21],
    length: usize,
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl Key {
    fn with(mut self, more: &[u8]) -> Self {
        self.bytes[self.length..][..more.len()].copy_from_slice(more);
        self.length += more.len();
        self
    }

    /// What all keys of one tier in `table` start with.
    fn of_tier(table: u8, tier: u16) -> Self {
        Self { bytes: [0; 21], length: 0 }.with(&[table]).with(&tier.to_be_bytes())
    }

    /// What all keys of a generation or part start with.
    pub fn of_place(tier: u16, place: Place) -> Self {
        match place {
            Place::Loose(FORMAT_1_GENERATION) => Self::of_tier(FORMAT_1_WINDOWS, tier),
            Place::Loose(id) => Self::of_tier(LOOSE_WINDOWS, tier).with(&id.to_be_bytes()),
            Place::Blocks(id) => Self::of_tier(BLOCKS, tier).with(&id.to_be_bytes()),
            Place::Packed(id) => Self::of_tier(RUNS, tier).with(&id.to_be_bytes()),
        }
    }

    /// What all keys start with in the partition that holds `time`.
    pub fn of_partition(tier: &Tier, place: Place, time: Seconds) -> Self {
        Self::of_place(tier.id, place).with(&time_bytes(tier.partition(time)))
    }

    /// The key of the record of `series` for `time`: its loose window, a block that begins with it, or the run
    /// that ends with that window.
    pub fn of_record(tier: &Tier, place: Place, series: SeriesId, time: Seconds) -> Self {
        match place {
            Place::Loose(_) | Place::Blocks(_) => (Self::of_partition(tier, place, time))
                .with(&wide(series))
                .with(&((time - tier.partition(time)) as u32).to_be_bytes()),
            Place::Packed(_) => {
                Self::of_place(tier.id, place).with(&wide(series)).with(&time_bytes(time))
            }
        }
    }

    /// The last key of a part, which describes it. It also keeps cursors from running on over deleted keys.
    pub fn end_of_part(tier: u16, id: u32) -> Self {
        Self::of_place(tier, Place::Packed(id)).with(&wide(END_OF_PART))
    }

    /// The keys after all generations of a tier, which keep cursors from running on over deleted keys.
    pub fn ends_of_generations(tier: u16) -> [Self; 2] {
        [Place::Blocks, Place::Loose].map(|place| Self::of_place(tier, place(u32::MAX)))
    }

    /// The keys from this one up to `end`.
    pub fn up_to(self, end: Self) -> Range<Vec<u8>> {
        self.to_vec()..end.to_vec()
    }
}

fn time_bytes(time: Seconds) -> [u8; 5] {
    wide(time.max(0) as u64)
}

/// All the keys of a tier in `table`.
pub fn whole_tier(table: u8, tier: u16) -> Range<Vec<u8>> {
    let start = Key::of_tier(table, tier);
    start.up_to(start.with(&[u8::MAX; 6]))
}

/// What the key of a loose window, a block or a run says.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub tier: u16,
    pub place: Place,
    /// 0 for a run.
    pub partition: Seconds,
    pub series: SeriesId,
    /// The start of the window, or of a run's last window.
    pub time: Seconds,
}

impl Address {
    /// `None` for any other key.
    #[inline]
    pub fn decode(key: &[u8]) -> Option<Self> {
        let number = |range: Range<usize>| read_big_endian(&key[range]);
        let (place, partition, series, offset) = match (*key.first()?, key.len()) {
            (FORMAT_1_WINDOWS, 17) => {
                (Place::Loose(FORMAT_1_GENERATION), number(3..8), number(8..13), number(13..17))
            }
            (table @ (BLOCKS | LOOSE_WINDOWS), 21) => {
                let place = if table == BLOCKS { Place::Blocks } else { Place::Loose };
                (place(number(3..7) as u32), number(7..12), number(12..17), number(17..21))
            }
            (RUNS, 17) => (Place::Packed(number(3..7) as u32), 0, number(7..12), number(12..17)),
            _ => return None,
        };
        let (tier, time) = (number(1..3) as u16, (partition + offset) as Seconds);
        (series != END_OF_PART).then_some(Self {
            tier,
            place,
            partition: partition as Seconds,
            series,
            time,
        })
    }
}

impl Tier {
    /// The start of the partition that holds `time`.
    pub(super) fn partition(&self, time: Seconds) -> Seconds {
        align_down(time, self.partition_length)
    }
}
