//! The stored form of a ladder.

use super::{Ladder, Level, MAX_LEVELS, MAX_UNIT, MIN_UNIT};
use crate::sketch::codec::{DecodeError, Reader, ensure, put_number, put_varint};
use crate::sketch::runs::{put_run, read_run};

impl Ladder {
    pub fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.unit);
        put_varint(out, self.levels.len() as u64);
        for level in &self.levels {
            put_varint(out, level.flips);
            put_varint(out, level.roundings);
            put_varint(out, level.items.len() as u64);
            put_run(out, &level.items);
        }
    }

    /// Reads a ladder whose items lie from `min` to `max`.
    pub fn decode(reader: &mut Reader, (min, max): (f64, f64)) -> Result<Self, DecodeError> {
        /// More than any level holds at the largest parameters.
        const MAX_ITEMS: usize = 1 << 23;
        let unit = reader.number_in(MIN_UNIT, MAX_UNIT)?;
        let height = reader.count(MAX_LEVELS)?;
        let mut levels = Vec::with_capacity(height);
        for _ in 0..height {
            let (flips, roundings) = (reader.varint()?, reader.varint()?);
            let len = reader.count(MAX_ITEMS)?;
            let items = read_run(reader, len)?;
            let inside = items
                .first()
                .is_none_or(|&first| min <= first && items[len - 1] <= max);
            ensure(inside, "an item lies outside the sketch's range")?;
            levels.push(Level {
                items,
                flips,
                roundings,
                paired_coin: None,
            });
        }
        let top_is_used = levels.last().is_some_and(|top| !top.items.is_empty());
        ensure(top_is_used, "a sketch's top level is empty")?;
        Ok(Self { unit, levels })
    }
}
