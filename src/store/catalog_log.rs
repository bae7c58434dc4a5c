//! The latest changes to the catalog, so that other nodes can follow it without reading all of it.
//!
//! Each change raises a revision, and usually leaves its records in a ring of keys. A follower that
//! misses the entry of a revision reads the whole catalog again.

use parking_lot::RwLock;

use super::catalog::Catalog;
use super::keys::{CATALOG_LOG, SeriesId};
use super::kv::{KvSnapshot, Transaction};
use super::{Damage, StoreError};
use crate::base::codec::{Reader, put_varint};

/// An entry's key ends with the low byte of its revision.
const RING: u64 = 1 << u8::BITS;
/// A larger change leaves no entry.
const MAX_ENTRY_BYTES: usize = 1 << 20;

/// The revision that a store has written or followed to.
#[derive(Default)]
pub struct CatalogLog {
    /// `None` where nobody follows, or nothing has been followed yet.
    revision: Option<u64>,
    /// The records of the change in progress.
    records: Vec<u8>,
}

fn stored_revision(snapshot: &dyn KvSnapshot) -> Result<u64, StoreError> {
    let value = snapshot.get(&[CATALOG_LOG])?.unwrap_or_default();
    Ok(Reader::new(&value).varint().unwrap_or(0))
}

impl CatalogLog {
    /// Goes on with the log in `snapshot`.
    pub fn resume(snapshot: &dyn KvSnapshot) -> Result<Self, StoreError> {
        Ok(Self { revision: Some(stored_revision(snapshot)?), records: Vec::new() })
    }

    /// Adds a record to the change in progress.
    pub fn note(&mut self, id: SeriesId, record: &[u8]) {
        if self.revision.is_some() && self.records.len() <= MAX_ENTRY_BYTES {
            put_varint(&mut self.records, id);
            put_varint(&mut self.records, record.len() as u64);
            self.records.extend_from_slice(record);
        }
    }

    /// Ends the change in progress, if there is one.
    pub fn write(&mut self, transaction: &mut dyn Transaction) {
        let records = std::mem::take(&mut self.records);
        if !records.is_empty()
            && let Some((revision, mut entry)) = self.advance(transaction)
            && records.len() <= MAX_ENTRY_BYTES
        {
            entry.extend(records);
            transaction.put(&[CATALOG_LOG, revision as u8], &entry);
        }
    }

    /// Makes followers read the whole catalog again.
    pub fn skip(&mut self, transaction: &mut dyn Transaction) {
        self.advance(transaction);
    }

    fn advance(&mut self, transaction: &mut dyn Transaction) -> Option<(u64, Vec<u8>)> {
        let (revision, mut encoded) = (self.revision.as_mut()?, Vec::new());
        *revision += 1;
        put_varint(&mut encoded, *revision);
        transaction.put(&[CATALOG_LOG], &encoded);
        Some((*revision, encoded))
    }

    /// Brings `catalog` up to what another node has written.
    pub fn follow(
        &mut self,
        snapshot: &dyn KvSnapshot,
        catalog: &RwLock<Catalog>,
        damage: &Damage,
    ) -> Result<(), StoreError> {
        let latest = stored_revision(snapshot)?;
        while self.revision != Some(latest) {
            let next = self.revision.filter(|&known| known < latest && latest - known < RING);
            self.revision = match next.map(|known| known + 1) {
                Some(next) if apply(snapshot, next, catalog)? => Some(next),
                _ => {
                    let whole = Catalog::load(snapshot, damage)?;
                    let old = std::mem::replace(&mut *catalog.write(), whole);
                    drop(old);
                    Some(latest)
                }
            };
        }
        Ok(())
    }
}

/// False if the entry of `revision` is missing or does not fit.
fn apply(
    snapshot: &dyn KvSnapshot,
    revision: u64,
    catalog: &RwLock<Catalog>,
) -> Result<bool, StoreError> {
    let entry = snapshot.get(&[CATALOG_LOG, revision as u8])?.unwrap_or_default();
    let (mut reader, mut catalog) = (Reader::new(&entry), catalog.write());
    let mut fits = reader.varint().is_ok_and(|found| found == revision);
    while fits && !reader.is_empty() {
        let mut record = || Some((reader.varint().ok()?, reader.prefixed().ok()?));
        fits = record().is_some_and(|(id, record)| catalog.take_record(id, record));
    }
    Ok(fits)
}
