//! The latest batch of each agent's stream. It is committed with the batch's data.

use super::kv::{KvSnapshot, Transaction};
use super::scan::Scan;
use super::{Damage, StoreError, keys};
use crate::base::codec::{Reader, put_varint};
use crate::model::BatchId;

/// Records `id`. The mark lasts until the floor passes `newest`, when a repeat would be too old to store.
pub fn write(id: BatchId, newest: i64, transaction: &mut dyn Transaction) {
    let mut value = Vec::new();
    put_varint(&mut value, id.number);
    put_varint(&mut value, newest as u64);
    transaction.put(&keys::mark_key(id.stream), &value);
}

/// A mark's number, and the time that it lasts until.
pub fn decode(value: &[u8]) -> Option<(u64, i64)> {
    let mut reader = Reader::new(value);
    Some((reader.varint().ok()?, reader.varint().ok()? as i64))
}

/// Whether the batch `id` has been written.
pub fn has(snapshot: &dyn KvSnapshot, damage: &Damage, id: BatchId) -> Result<bool, StoreError> {
    let value = match snapshot.get(&keys::mark_key(id.stream)) {
        // Failing would shut the agent out for good, which is worse than counting one batch twice.
        Err(StoreError::Damaged(cause)) => {
            damage.report(format_args!("{cause}"));
            None
        }
        value => value?,
    };
    Ok(value.and_then(|value| decode(&value)).is_some_and(|(number, _)| number >= id.number))
}

/// Whether any agent's batch has been written.
pub fn any(snapshot: &dyn KvSnapshot, damage: &Damage) -> Result<bool, StoreError> {
    let mut scan = Scan::new(snapshot, damage);
    scan.seek(&[keys::MARKS]);
    Ok(scan.entry()?.is_some_and(|(key, _)| key.first() == Some(&keys::MARKS)))
}

/// Deletes the marks whose data is all below `floor`.
pub fn expire(
    snapshot: &dyn KvSnapshot,
    damage: &Damage,
    floor: i64,
    transaction: &mut dyn Transaction,
) -> Result<(), StoreError> {
    Scan::new(snapshot, damage).for_each_in(keys::MARKS, |key, value| {
        if decode(value).is_none_or(|(_, newest)| newest < floor) {
            transaction.delete(key);
        }
    })
}
