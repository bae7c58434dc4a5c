//! Walks keys, stepping over the parts of a file that cannot be read.

use super::engine::{Cursor, Snapshot};
use super::keys::{self, SeriesId};
use super::{Damage, StoreError};

/// A scan that still fails after this many ever longer jumps gives up.
const MAX_JUMPS: u32 = 40;

/// Visits each record of a table that is keyed by series id.
pub fn scan_table(
    snapshot: &dyn Snapshot,
    table: u8,
    damage: &Damage,
    mut visit: impl FnMut(SeriesId, &[u8]),
) -> Result<(), StoreError> {
    let mut cursor = snapshot.cursor();
    let mut next_id = 0;
    cursor.seek(&[table]);
    loop {
        match cursor.entry() {
            Ok(Some((key, value))) if key.first() == Some(&table) => {
                next_id = keys::series_id(key).saturating_add(1);
                visit(keys::series_id(key), value);
                cursor.advance();
            }
            Ok(_) => return Ok(()),
            Err(error) => {
                let key_at = |jump| keys::series_key(table, next_id.saturating_add(jump)).to_vec();
                if !jump_over(&mut *cursor, error, damage, key_at)? {
                    return Ok(());
                }
            }
        }
    }
}

/// After `error`, seeks to `key_at(1)`, `key_at(2)`, `key_at(4)` and so on until the cursor can be read.
///
/// False if it never can. An error that is not damage is passed on.
pub fn jump_over(
    cursor: &mut dyn Cursor,
    error: StoreError,
    damage: &Damage,
    key_at: impl Fn(u64) -> Vec<u8>,
) -> Result<bool, StoreError> {
    let StoreError::Damaged(cause) = error else {
        return Err(error);
    };
    damage.report(format_args!("{cause}"));
    Ok((0..MAX_JUMPS).any(|power| {
        cursor.seek(&key_at(1 << power));
        cursor.entry().is_ok()
    }))
}
