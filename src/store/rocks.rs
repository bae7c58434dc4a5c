//! The engine on embedded RocksDB.

use std::path::Path;
use std::sync::Arc;

use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, ErrorKind, LogLevel,
    MergeOperands, Options, WriteBatch, WriteOptions,
};

use super::engine::{Cursor, Durability, Engine, Entry, Snapshot, Transaction};
use super::{Damage, StoreError, record};

const MEMTABLE_BYTES: usize = 32 << 20;
const BLOCK_BYTES: usize = 8 << 10;
/// The newest table format that Debian 12's RocksDB can read.
const TABLE_FORMAT: i32 = 5;

/// A RocksDB database.
pub struct Rocks {
    db: DB,
}

impl Rocks {
    /// Opens or creates the database in `path`.
    pub fn open(path: &Path, cache_bytes: usize, damage: Arc<Damage>) -> Result<Self, StoreError> {
        Ok(Self { db: DB::open(&options(cache_bytes, damage), path)? })
    }
}

fn options(cache_bytes: usize, damage: Arc<Damage>) -> Options {
    let mut tables = BlockBasedOptions::default();
    tables.set_format_version(TABLE_FORMAT);
    tables.set_block_size(BLOCK_BYTES);
    tables.set_block_cache(&Cache::new_lru_cache(cache_bytes));

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&tables);
    options.set_write_buffer_size(MEMTABLE_BYTES);
    options.set_max_write_buffer_number(3);
    options.set_allow_concurrent_memtable_write(false);
    options.set_level_compaction_dynamic_level_bytes(true);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_max_open_files(512);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(3);
    options.set_max_log_file_size(1 << 20);
    options.set_stats_dump_period_sec(0);
    // Never `None`: that would turn the database read-only.
    let merge = move |_key: &[u8], base: Option<&[u8]>, operands: &MergeOperands| {
        Some(record::merge(base.into_iter().chain(operands), &damage))
    };
    options.set_merge_operator_associative("sketchd.summary", merge);
    options
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            ErrorKind::Corruption => Self::Damaged(error.into_string()),
            _ => Self::Engine(error.into_string()),
        }
    }
}

impl Engine for Rocks {
    fn begin(&self) -> Box<dyn Transaction + '_> {
        Box::new(RocksTransaction { db: &self.db, batch: WriteBatch::default() })
    }

    fn snapshot(&self) -> Result<Box<dyn Snapshot + '_>, StoreError> {
        Ok(Box::new(self.db.snapshot()))
    }

    fn reclaim(&self, from: &[u8], to: &[u8]) {
        self.db.compact_range(Some(from), Some(to));
    }

    fn back_up(&self, directory: &Path) -> Result<(), StoreError> {
        Ok(Checkpoint::new(&self.db)?.create_checkpoint(directory)?)
    }
}

struct RocksTransaction<'a> {
    db: &'a DB,
    batch: WriteBatch,
}

impl Transaction for RocksTransaction<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.batch.put(key, value);
    }

    fn merge(&mut self, key: &[u8], value: &[u8]) {
        self.batch.merge(key, value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.batch.delete(key);
    }

    fn delete_range(&mut self, from: &[u8], to: &[u8]) {
        self.batch.delete_range(from, to);
    }

    fn commit(self: Box<Self>, durability: Durability) -> Result<(), StoreError> {
        let mut options = WriteOptions::default();
        options.set_sync(durability == Durability::Synced);
        Ok(self.db.write_opt(self.batch, &options)?)
    }
}

impl Snapshot for rocksdb::Snapshot<'_> {
    fn cursor(&self) -> Box<dyn Cursor + '_> {
        Box::new(self.raw_iterator())
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(rocksdb::Snapshot::get(self, key)?)
    }
}

impl Cursor for DBRawIterator<'_> {
    fn seek(&mut self, key: &[u8]) {
        DBRawIterator::seek(self, key);
    }

    fn advance(&mut self) {
        self.next();
    }

    fn entry(&self) -> Result<Option<Entry<'_>>, StoreError> {
        match self.item() {
            Some(entry) => Ok(Some(entry)),
            None => Ok(self.status().map(|()| None)?),
        }
    }
}
