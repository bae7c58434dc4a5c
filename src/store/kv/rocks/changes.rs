//! A RocksDB transaction. A large one is written as a table file, past the log and the memtable.

use std::path::Path;

use rocksdb::{DB, IngestExternalFileOptions, Options, SstFileWriter, WriteBatch, WriteOptions};

use crate::store::kv::Durability;

/// From this many changes, inserting each into the memtable costs more than the extra file does.
const TABLE_FROM: usize = if cfg!(test) { 12 } else { 50_000 };
/// From this many bytes, a table also spares a flush the copies that the log and the memtable need.
const TABLE_FROM_BYTES: usize = 6 << 20;
/// The name of a table until it is ingested.
pub const TABLE_DRAFT: &str = "incoming.tmp";

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Put,
    Merge,
    Delete,
    /// The value is the end of the range.
    DeleteRange,
}

struct Change {
    offset: usize,
    key_length: u32,
    value_length: u32,
    operation: Operation,
}

/// Changes in the order that they were made.
#[derive(Default)]
pub struct Changes {
    changes: Vec<Change>,
    /// Each change's key and then its value.
    bytes: Vec<u8>,
}

impl Change {
    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.offset..][..self.key_length as usize]
    }

    fn value<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.offset + self.key_length as usize..][..self.value_length as usize]
    }
}

impl Changes {
    /// Makes room for so many more, with so many bytes of keys and values.
    pub fn reserve(&mut self, changes: usize, bytes: usize) {
        self.changes.reserve_exact(changes);
        self.bytes.reserve_exact(bytes);
    }

    /// Adds one.
    pub fn push(&mut self, operation: Operation, key: &[u8], value: &[u8]) {
        let (offset, key_length, value_length) =
            (self.bytes.len(), key.len() as u32, value.len() as u32);
        self.changes.push(Change { offset, key_length, value_length, operation });
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    /// Applies them all, or none.
    pub fn commit(
        mut self,
        db: &DB,
        options: &Options,
        durability: Durability,
    ) -> Result<(), rocksdb::Error> {
        // The steps of packing come in quick succession, and a table for each would hasten compaction.
        let is_large = self.changes.len() >= TABLE_FROM
            || self.bytes.len() >= TABLE_FROM_BYTES && durability == Durability::Synced;
        if is_large && self.sort_for_table() {
            let draft = db.path().join(TABLE_DRAFT);
            // A draft left by a crash may be a second name of a live table, so it is never overwritten.
            let _ = std::fs::remove_file(&draft);
            let result = self.ingest_as_table(db, options, &draft);
            let _ = std::fs::remove_file(&draft);
            return result;
        }
        let mut batch = WriteBatch::default();
        for change in &self.changes {
            let (key, value) = (change.key(&self.bytes), change.value(&self.bytes));
            match change.operation {
                Operation::Put => batch.put(key, value),
                Operation::Merge => batch.merge(key, value),
                Operation::Delete => batch.delete(key),
                Operation::DeleteRange => batch.delete_range(key, value),
            }
        }
        drop(self);
        let mut write = WriteOptions::default();
        write.set_sync(durability == Durability::Synced);
        db.write_opt(batch, &write)
    }

    /// Whether a table can hold them: it has each key once, in order. Changes to one key stay in order.
    fn sort_for_table(&mut self) -> bool {
        if self.changes.iter().any(|change| change.operation == Operation::DeleteRange) {
            return false;
        }
        self.changes.sort_by_key(|change| change.key(&self.bytes));
        self.changes.is_sorted_by(|a, b| a.key(&self.bytes) < b.key(&self.bytes))
    }

    /// Ingestion syncs the file, and first flushes the earlier writes that it overlaps.
    fn ingest_as_table(
        self,
        db: &DB,
        options: &Options,
        draft: &Path,
    ) -> Result<(), rocksdb::Error> {
        let mut table = SstFileWriter::create(options);
        table.open(draft)?;
        for change in &self.changes {
            let (key, value) = (change.key(&self.bytes), change.value(&self.bytes));
            match change.operation {
                Operation::Put => table.put(key, value)?,
                Operation::Merge => table.merge(key, value)?,
                Operation::Delete | Operation::DeleteRange => table.delete(key)?,
            }
        }
        table.finish()?;
        drop(self);
        let mut ingestion = IngestExternalFileOptions::default();
        ingestion.set_move_files(true);
        db.ingest_external_file_opts(&ingestion, vec![draft])
    }
}
