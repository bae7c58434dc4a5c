//! The engine on embedded RocksDB.

mod changes;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, DBRecoveryMode, ErrorKind,
    LogLevel, MergeOperands, Options,
};

use self::changes::{Changes, Operation};
use super::engine::{Copier, Cursor, Durability, Engine, Entry, Snapshot, Transaction};
use super::{Damage, StoreError, record};

const MEMTABLE_BYTES: usize = 32 << 20;
/// How long a reader waits for the database to be opened again.
const REOPEN_WAIT: Duration = Duration::from_secs(10);
/// Every table spans all keys, so merging the newest into the rest rewrites a whole level. Doing it
/// half as often as RocksDB would halves that cost, and a read looks at a few more tables.
const TABLES_PER_COMPACTION: i32 = 8;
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
}

impl Rocks {
    /// Opens or creates the database in `path`. Damage that keeps it from opening is reported and set aside.
    pub fn open(path: &Path, cache_bytes: usize, damage: Arc<Damage>) -> Result<Self, StoreError> {
        finish_swap(path)?;
        let mut options = options(cache_bytes, damage.clone());
        // Creating would delete the tables of a database that has only lost its `CURRENT` file.
        let is_table = |file: fs::DirEntry| {
            file.path().extension().is_some_and(|extension| extension == "sst")
        };
        options
            .create_if_missing(!fs::read_dir(path).into_iter().flatten().flatten().any(is_table));

        let db = DB::open(&options, path).or_else(|error| {
            let error = if is_damage(&error) { error } else { return Err(error) };
            damage.report(format_args!("{error}"));
            options.set_wal_recovery_mode(DBRecoveryMode::SkipAnyCorruptedRecord);
            DB::open(&options, path).or_else(|_| {
                log::warn!(
                    "repairing the store: unreadable files are moved to {}",
                    path.join("lost").display()
                );
                DB::repair(&options, path)?;
                DB::open(&options, path)
            })
        })?;
        Ok(Self::new(db, options, path))
    }

    /// Opens the database in `path` as it stands now.
    pub fn open_read_only(path: &Path, damage: Arc<Damage>) -> Result<Self, StoreError> {
        let mut options = options(BLOCK_BYTES << 10, damage);
        // Open files stay readable when a running server compacts them away.
        options.set_max_open_files(-1);
        let db = DB::open_for_read_only(&options, path, false)?;
        Ok(Self::new(db, options, path))
    }

    fn new(db: DB, options: Options, path: &Path) -> Self {
        Self {
            db: RwLock::new(Some(db)),
            failure: Mutex::new(None),
            options,
            path: path.to_owned(),
        }
    }

    /// Closes the database, runs `between`, and opens it again. Readers wait meanwhile.
    fn reopen(&self, between: impl FnOnce() -> Result<(), StoreError>) -> Result<(), StoreError> {
        let mut db = self.db.write();
        *db = None;
        between()?;
        *db = Some(DB::open(&self.options, &self.path)?);
        *self.failure.lock() = None;
        Ok(())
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

fn is_damage(error: &rocksdb::Error) -> bool {
    let is_missing =
        ["No such file", "does not exist"].iter().any(|words| error.as_ref().contains(words));
    error.kind() == ErrorKind::Corruption || is_missing
}

/// Completes or undoes the swap at the end of a rebuild, wherever a crash left it.
fn finish_swap(path: &Path) -> Result<(), StoreError> {
    let [new, old] = ["new", "old"].map(|extension| path.with_extension(extension));
    if !path.exists() && new.exists() {
        fs::rename(&new, path).map_err(|error| StoreError::directory(path, error))?;
    }
    for leftover in [new, old].iter().filter(|leftover| leftover.exists()) {
        fs::remove_dir_all(leftover).map_err(|error| StoreError::directory(leftover, error))?;
    }
    Ok(())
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
        Box::new(RocksTransaction { rocks: self, changes: Changes::default() })
    }

    fn snapshot(&self) -> Result<Box<dyn Snapshot + '_>, StoreError> {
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

    fn rebuild(&self, copy: &Copier<'_>) -> Result<(), StoreError> {
        finish_swap(&self.path)?;
        let (mut options, path) = (self.options.clone(), self.path.with_extension("new"));
        options.create_if_missing(true);
        let new = Self::new(DB::open(&options, &path)?, options, &path);
        copy(&*self.snapshot()?, &new)?;
        drop(new);

        self.reopen(|| {
            fs::rename(&self.path, self.path.with_extension("old"))
                .map_err(|error| StoreError::directory(&self.path, error))?;
            finish_swap(&self.path)
        })
    }

    fn recover(&self) -> Result<(), StoreError> {
        let Some(failure) = self.failure.lock().clone() else {
            return Ok(());
        };
        // Opening writes the log out as a table. Without room for that, staying open at least serves reads.
        let free_bytes = rustix::fs::statvfs(&self.path)
            .map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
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

impl Snapshot for RocksSnapshot<'_> {
    fn cursor(&self) -> Box<dyn Cursor + '_> {
        Box::new(self.borrow_dependent().raw_iterator())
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
