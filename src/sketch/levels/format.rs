//! The stored form of [`Levels`].

use super::{Level, Levels, MAX_LEVELS, MAX_UNIT, MIN_UNIT};
use crate::base::codec::{DecodeError, Reader, ensure, put_number, put_varint};
use crate::sketch::algorithm::Range;
use crate::sketch::runs::{Coding, put_run, read_run_within};

impl Levels {
    pub(super) fn encode(&self, out: &mut Vec<u8>, coding: Coding) {
        put_number(out, self.unit);
        put_varint(out, self.stack.len() as u64);
        for level in &self.stack {
            put_varint(out, level.schedule);
            put_varint(out, level.flips);
            put_varint(out, level.roundings);
            put_varint(out, level.items.len() as u64);
            put_run(out, &level.items, coding);
        }
    }

    /// Reads levels of at most `room` items, all within `range`.
    pub(super) fn decode(
        reader: &mut Reader,
        range: Range,
        mut room: usize,
    ) -> Result<Self, DecodeError> {
        let unit = reader.number_in(MIN_UNIT, MAX_UNIT)?;
        let height = reader.count(MAX_LEVELS)?;
        let mut levels = Vec::with_capacity(height);
        for _ in 0..height {
            let (schedule, flips, roundings) =
                (reader.varint()?, reader.varint()?, reader.varint()?);
            let len = reader.count(room)?;
            room -= len;
            let items = read_run_within(reader, len, range)?;
            levels.push(Level { items, flips, roundings, schedule, paired_coin: None });
        }
        let top_is_used = levels.last().is_some_and(|top| !top.items.is_empty());
        ensure(top_is_used, "a sketch's top level is empty")?;
        Ok(Self { unit, stack: levels })
    }
}
