//! The number of the latest batch from each agent's spool. It is committed with the batch's data.

use super::kv::{KvSnapshot, Transaction};
use super::scan::Scan;
use super::{Damage, StoreError, keys};
use crate::base::Seconds;
use crate::base::codec::{Reader, put_varint};
use crate::model::BatchId;

/// Records `id`. The offset lasts until the minimum time passes `newest`, when a repeat would be too old to store.
pub fn write(id: BatchId, newest: Seconds, transaction: &mut dyn Transaction) {
    let mut value = Vec::new();
    put_varint(&mut value, id.number);
    put_varint(&mut value, newest as u64);
    transaction.put(&keys::delivery_offset_key(id.stream), &value);
}

/// An offset's batch number, and the time that it lasts until.
pub fn decode(value: &[u8]) -> Option<(u64, i64)> {
    let mut reader = Reader::new(value);
    Some((reader.varint().ok()?, reader.varint().ok()? as i64))
}

/// Whether the batch `id` has been written.
pub fn has(snapshot: &dyn KvSnapshot, damage: &Damage, id: BatchId) -> Result<bool, StoreError> {
    let value = match snapshot.get(&keys::delivery_offset_key(id.stream)) {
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
    scan.seek(&[keys::DELIVERY_OFFSETS]);
    Ok(scan.entry()?.is_some_and(|(key, _)| key.first() == Some(&keys::DELIVERY_OFFSETS)))
}

/// Deletes the offsets whose data is all below `min_time`.
pub fn expire(
    snapshot: &dyn KvSnapshot,
    damage: &Damage,
    min_time: Seconds,
    transaction: &mut dyn Transaction,
) -> Result<(), StoreError> {
    Scan::new(snapshot, damage).for_each_in(keys::DELIVERY_OFFSETS, |key, value| {
        if decode(value).is_none_or(|(_, newest)| newest < min_time) {
            transaction.delete(key);
        }
    })
}
