//! The engine on embedded RocksDB.

mod changes;
mod files;
mod format;
mod log_file;
mod open;
mod order;
mod rebuild;
mod salvage;
mod survey;
mod table;
mod table_list;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::thread;
use std::time::Duration;

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, DBRecoveryMode, Env, ErrorKind,
    LogLevel, MergeOperands, Options, ReadOptions,
};

use super::{Cursor, Durability, Entry, KvSnapshot, KvStore, RecordTest, Transaction};
use crate::base::{Priority, lower_thread_priority};
use crate::store::windows::record;
use crate::store::{Damage, StoreError};
use changes::{Changes, Operation};
use files::Files;
use rebuild::Rebuild;
pub use salvage::InDoubt;
use survey::Survey;

const MEMTABLE_BYTES: usize = 16 << 20;
/// How long a reader waits for the database to be opened again.
const REOPEN_WAIT: Duration = Duration::from_secs(10);
/// Every table spans all keys, so merging the newest into the rest rewrites a whole level. Doing it a
/// third as often as RocksDB would saves two thirds of that, and a read looks at a few more tables.
const TABLES_PER_COMPACTION: i32 = 12;
const BLOCK_BYTES: usize = 8 << 10;
/// The newest table format that Debian 12's RocksDB can read.
const TABLE_FORMAT: i32 = 5;

/// A RocksDB database.
pub struct Rocks {
    /// Locked for writing only while it is reopened. `None` if it could not be opened again.
    db: RwLock<Option<DB>>,
    /// Why a commit failed. Until the database is opened again, no other is tried: RocksDB 7.8 resumes by
    /// itself, but may then append to the log that failed, and abort the process.
    failure: Mutex<Option<StoreError>>,
    options: Options,
    path: PathBuf,
    damage: Arc<Damage>,
}

impl Rocks {
    /// Opens or creates the database in `path`. Damage that keeps it from opening is reported and repaired.
    pub fn open(
        path: &Path,
        cache_bytes: usize,
        in_doubt: InDoubt,
        damage: Arc<Damage>,
    ) -> Result<Self, StoreError> {
        start_background_threads();
        let options = options(cache_bytes, damage.clone());
        let db = open::for_writing(path, &options, in_doubt, &damage)?;
        Ok(Self::new(db, options, path, damage))
    }

    /// Opens the database in `path` as it stands now.
    pub fn open_read_only(
        path: &Path,
        cache_bytes: usize,
        damage: Arc<Damage>,
    ) -> Result<Self, StoreError> {
        let mut options = options(cache_bytes, damage.clone());
        // Open files stay readable when a running server compacts them away.
        options.set_max_open_files(-1);
        let db = open::for_reading(path, &options, &damage)?;
        Ok(Self::new(db, options, path, damage))
    }

    fn new(db: DB, options: Options, path: &Path, damage: Arc<Damage>) -> Self {
        Self {
            db: RwLock::new(Some(db)),
            failure: Mutex::new(None),
            options,
            path: path.to_owned(),
            damage,
        }
    }

    /// Closes the database, runs `between`, and opens it again. Readers wait meanwhile.
    fn reopen(&self, between: impl FnOnce() -> Result<(), StoreError>) -> Result<(), StoreError> {
        let mut db = self.db.write();
        *db = None;
        let done = between();
        let opened = self.open_again();
        *self.failure.lock() = opened.as_ref().err().cloned();
        *db = Some(opened?);
        done
    }

    fn open_again(&self) -> Result<DB, StoreError> {
        Rebuild::of(&self.path).settle()?;
        if let Some(fault) = Survey::take(&self.path)?.faults.first() {
            return Err(StoreError::Damaged(fault.to_string()));
        }
        Ok(DB::open(&self.options, &self.path)?)
    }

    fn db(&self) -> Result<Held<'_>, StoreError> {
        let held = self
            .db
            .try_read_for(REOPEN_WAIT)
            .and_then(|db| RwLockReadGuard::try_map(db, Option::as_ref).ok());
        held.ok_or_else(|| StoreError::Engine("it is closed for recovery".to_owned()))
    }
}

impl Drop for Rocks {
    fn drop(&mut self) {
        // The log holds the same data, but tables open faster and contain damage better.
        if let (Some(db), None) = (self.db.get_mut(), self.failure.get_mut()) {
            let _ = db.flush();
        }
    }
}

type Held<'a> = MappedRwLockReadGuard<'a, DB>;

/// Starts the threads that write and compact tables for all databases. They inherit the priority of their starter.
fn start_background_threads() {
    let start = || {
        lower_thread_priority(Priority::Flush);
        if let Ok(mut shared) = Env::new() {
            shared.set_high_priority_background_threads(1);
            shared.set_low_priority_background_threads(1);
        }
    };
    static STARTED: Once = Once::new();
    // If this fails, RocksDB starts them itself.
    STARTED.call_once(|| drop(thread::Builder::new().spawn(start).map(thread::JoinHandle::join)));
}

fn options(cache_bytes: usize, damage: Arc<Damage>) -> Options {
    let mut tables = BlockBasedOptions::default();
    tables.set_format_version(TABLE_FORMAT);
    tables.set_block_size(BLOCK_BYTES);
    tables.set_block_cache(&Cache::new_lru_cache(cache_bytes));

    let mut options = Options::default();
    // The default would drop, without a word, every write after a damaged one.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_block_based_table_factory(&tables);
    options.set_write_buffer_size(MEMTABLE_BYTES);
    options.set_max_write_buffer_number(3);
    options.set_allow_concurrent_memtable_write(false);
    options.set_level_zero_file_num_compaction_trigger(TABLES_PER_COMPACTION);
    options.set_level_zero_slowdown_writes_trigger(3 * TABLES_PER_COMPACTION);
    options.set_level_zero_stop_writes_trigger(4 * TABLES_PER_COMPACTION);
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
        let is_missing = error.as_ref().contains("No such file") && error.as_ref().contains(".sst");
        if error.kind() == ErrorKind::Corruption || is_missing {
            Self::Damaged(error.into_string())
        } else {
            Self::Engine(error.into_string())
        }
    }
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> Self {
        Self::Engine(error.to_string())
    }
}

impl KvStore for Rocks {
    fn begin(&self) -> Box<dyn Transaction + '_> {
        Box::new(RocksTransaction { rocks: self, changes: Changes::default() })
    }

    fn snapshot(&self) -> Result<Box<dyn KvSnapshot + '_>, StoreError> {
        Ok(Box::new(RocksSnapshot::new(self.db()?, |db| db.snapshot())))
    }

    fn reclaim(&self, from: &[u8], to: &[u8]) {
        if let Ok(db) = self.db() {
            db.compact_range(Some(from), Some(to));
        }
    }

    fn back_up(&self, directory: &Path) -> Result<(), StoreError> {
        Ok(Checkpoint::new(&*self.db()?)?.create_checkpoint(directory)?)
    }

    fn flush(&self) {
        let logged: u64 = Files::read(&self.path).map_or(0, |files| files.logs.values().sum());
        // A flush that runs out of room would stop all writes.
        if files::free_bytes(&self.path) > 2 * logged
            && self.failure.lock().is_none()
            && let Ok(db) = self.db()
        {
            let _ = db.flush();
        }
    }

    fn stored_bytes(&self, from: &[u8], to: &[u8]) -> u64 {
        let range = [rocksdb::Range::new(from, to)];
        self.db().map_or(0, |db| db.get_approximate_sizes(&range).iter().sum())
    }

    fn check_rebuild(&self) -> Result<(), StoreError> {
        Rebuild::of(&self.path).check_room()
    }

    fn rebuild(&self, is_valid: &RecordTest<'_>) -> Result<(), StoreError> {
        let rebuild = Rebuild::of(&self.path);
        let copy = |survey: &Survey| {
            rebuild.copy(survey, &self.options, InDoubt::Refuse, is_valid, &self.damage)
        };
        self.flush();
        // Queries go on during this copy, but so may a compaction, and then it is made again.
        let copied = Survey::take(&self.path).map_err(Into::into).and_then(|survey| {
            if survey.faults.is_empty() { copy(&survey).map(|()| survey.list) } else { Ok(None) }
        });
        let copied_list = match copied {
            Err(refusal @ StoreError::Damaged(_)) => return Err(refusal),
            copied => copied.ok().flatten(),
        };
        self.reopen(|| {
            let survey = Survey::take(&self.path)?;
            open::report(&survey, &self.damage);
            if copied_list.is_none() || copied_list != survey.list {
                copy(&survey)?;
            }
            rebuild.swap()
        })
    }

    fn recover(&self) -> Result<(), StoreError> {
        let Some(failure) = self.failure.lock().clone() else {
            return Ok(());
        };
        // Opening writes the log out as a table. Without room for that, staying open at least serves reads.
        let free_bytes = files::free_bytes(&self.path);
        if matches!(failure, StoreError::Damaged(_)) || free_bytes < 2 * MEMTABLE_BYTES as u64 {
            return Err(failure);
        }
        self.reopen(|| Ok(()))
    }
}

struct RocksTransaction<'a> {
    rocks: &'a Rocks,
    changes: Changes,
}

impl Transaction for RocksTransaction<'_> {
    fn reserve(&mut self, changes: usize, bytes: usize) {
        self.changes.reserve(changes, bytes);
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.changes.push(Operation::Put, key, value);
    }

    fn merge(&mut self, key: &[u8], value: &[u8]) {
        self.changes.push(Operation::Merge, key, value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.changes.push(Operation::Delete, key, &[]);
    }

    fn delete_range(&mut self, from: &[u8], to: &[u8]) {
        self.changes.push(Operation::DeleteRange, from, to);
    }

    fn commit(self: Box<Self>, durability: Durability) -> Result<(), StoreError> {
        let mut failure = self.rocks.failure.lock();
        if failure.is_none() {
            *failure = self
                .changes
                .commit(&*self.rocks.db()?, &self.rocks.options, durability)
                .err()
                .map(Into::into);
        }
        failure.clone().map_or(Ok(()), Err)
    }
}

type RawSnapshot<'a> = rocksdb::Snapshot<'a>;

self_cell::self_cell!(
    /// A snapshot that keeps its database from being swapped.
    struct RocksSnapshot<'a> {
        owner: Held<'a>,
        #[covariant]
        dependent: RawSnapshot,
    }
);

impl KvSnapshot for RocksSnapshot<'_> {
    fn cursor(&self) -> Box<dyn Cursor + '_> {
        Box::new(self.borrow_dependent().raw_iterator())
    }

    fn bulk_cursor(&self, end: &[u8]) -> Box<dyn Cursor + '_> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_upper_bound(end);
        Box::new(self.borrow_dependent().raw_iterator_opt(options))
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.borrow_dependent().get(key)?)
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
