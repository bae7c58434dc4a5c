//! Walks keys, stepping over the parts of a file that cannot be read.

use super::kv::{Cursor, Entry, KvSnapshot};
use super::{Damage, StoreError};

/// A cursor that reports damage and goes on from the first readable key after it.
pub struct Scan<'a> {
    snapshot: &'a dyn KvSnapshot,
    cursor: Box<dyn Cursor + 'a>,
    /// The start of the last key that it was on or sought, as a number.
    position: u128,
    /// Whether damage reaches to the end of the keys.
    is_exhausted: bool,
    damage: &'a Damage,
}

fn as_number(key: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    let length = key.len().min(bytes.len());
    bytes[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(bytes)
}

impl<'a> Scan<'a> {
    /// A scan that is not yet on any key.
    pub fn new(snapshot: &'a dyn KvSnapshot, damage: &'a Damage) -> Self {
        Self { snapshot, cursor: snapshot.cursor(), position: 0, is_exhausted: false, damage }
    }

    /// As [`Scan::new`], for reading most of the keys before `end` once. It may or may not go past that.
    pub fn in_bulk(snapshot: &'a dyn KvSnapshot, damage: &'a Damage, end: &[u8]) -> Self {
        Self {
            snapshot,
            cursor: snapshot.bulk_cursor(end),
            position: 0,
            is_exhausted: false,
            damage,
        }
    }

    /// Moves to the first readable key at or after `key`.
    pub fn seek(&mut self, key: &[u8]) {
        if std::mem::take(&mut self.is_exhausted) {
            self.cursor = self.snapshot.cursor();
        }
        self.position = as_number(key);
        self.cursor.seek(key);
    }

    /// Moves to the next readable key. The scan must be on one.
    pub fn advance(&mut self) {
        self.cursor.advance();
    }

    /// The current key and value, or `None` past the last. An error is never about damage.
    pub fn entry(&mut self) -> Result<Option<Entry<'_>>, StoreError> {
        if !self.is_exhausted
            && let Err(StoreError::Damaged(cause)) = self.cursor.entry()
        {
            self.damage.report(format_args!("{cause}"));
            self.is_exhausted = self.pass_damage().is_none();
        }
        let entry = if self.is_exhausted { None } else { self.cursor.entry()? };
        self.position = entry.map_or(self.position, |(key, _)| as_number(key));
        Ok(entry)
    }

    /// Gallops past the keys that cannot be sought, then bisects back to the first that can.
    fn pass_damage(&mut self) -> Option<()> {
        let mut bad = self.position;
        let mut can_seek = |number: u128| {
            self.cursor = self.snapshot.cursor();
            self.cursor.seek(&number.to_be_bytes());
            self.cursor.entry().is_ok()
        };
        let mut good = (0..u128::BITS)
            .filter_map(|power| bad.checked_add(1 << power))
            .find(|&far| can_seek(far))?;
        while good - bad > 1 {
            let middle = bad.midpoint(good);
            *(if can_seek(middle) { &mut good } else { &mut bad }) = middle;
        }
        self.position = good;
        can_seek(good).then_some(())
    }

    /// Visits each key that starts with `table`, and its value.
    pub fn for_each_in(
        mut self,
        table: u8,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<(), StoreError> {
        self.seek(&[table]);
        while let Some((key, value)) = self.entry()?.filter(|(key, _)| key.first() == Some(&table))
        {
            visit(key, value);
            self.advance();
        }
        Ok(())
    }
}
