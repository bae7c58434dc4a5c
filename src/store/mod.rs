//! Aggregates by series and window start, with rollups and retention.
//!
//! One thread at a time writes, rolls up or expires. Readers work from snapshots and wait for none of them.

mod catalog;
mod catalog_log;
mod check;
mod delivery_offsets;
mod directory;
mod error;
mod expiry;
mod keys;
mod kv;
mod layout;
mod manifest;
#[cfg(test)]
mod model_test;
pub mod names;
#[cfg_attr(not(feature = "s3"), path = "peers/absent.rs")]
mod peers;
mod policy;
mod reader;
mod scan;
mod settings;
mod shedding;
mod space;
mod sweep;
mod windows;
mod write;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use serde::Serialize;

use crate::base::{Seconds, metrics};
use crate::model::{BatchId, Retention, SeriesRef};
use catalog::Catalog;
use catalog_log::CatalogLog;
pub use directory::{Directory, require_store};
use error::Damage;
pub use error::StoreError;
use kv::rocks::{InDoubt, Rocks};
use kv::{KvStore, Transaction};
use manifest::Manifest;
use peers::{Peers, PeersStatus};
pub use reader::StoreReader;
pub use settings::{Location, Settings};
use shedding::Shedding;
use space::{DiskUsage, Space};
use sweep::Sweeper;
#[cfg(any(test, fuzzing))]
pub use windows::fuzz as fuzz_run;
use windows::{FirstWrites, Packer, Packing, RollupPosition};
pub use windows::{Resolution, StoredWindows};
pub use write::Refused;

/// How long a clean stop may spend on packing.
const TIDYING_TIME: Duration = Duration::from_secs(5);
/// A clean stop compacts a store of up to this size, if a twentieth of it is deleted windows.
const MOST_TIDIED_BYTES: u64 = 512 << 20;

/// An open store.
pub struct Store {
    kv: Arc<dyn KvStore>,
    settings: Settings,
    catalog: RwLock<Catalog>,
    writer: Mutex<WriterState>,
    space: Space,
    damage: Arc<Damage>,
    /// For the status, which must not wait for the writer.
    periods_to_convert: AtomicU64,
    role: Role,
    /// Whether it has the mark of [`names`].
    has_names_as_sent: bool,
    /// The other nodes, if the store is in a bucket.
    peers: Option<Peers>,
    /// The lock on the data directory. It comes last, so that it is held until the key-value store has closed.
    lock: Option<Directory>,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Writer,
    /// It reads data that does not change.
    Reader,
    /// It reads what another node is writing.
    #[cfg_attr(not(feature = "s3"), allow(dead_code))]
    Follower,
}

struct WriterState {
    manifest: Manifest,
    /// Whether the latest write reported failure, and may have taken effect all the same.
    is_sequence_in_doubt: bool,
    /// The catalog indexes whose records have changed since the last good commit.
    unsaved_series: Vec<u32>,
    catalog_log: CatalogLog,
    rollup_resumes_at: Option<RollupPosition>,
    clock_doubted_since: Option<Instant>,
    /// The minimum time of each tier when the log last spoke of its expiry.
    logged_min_times: BTreeMap<u16, i64>,
    shedding: Shedding,
    first_writes: FirstWrites,
    packer: Packer,
    sweeper: Sweeper,
}

/// The store's part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct StoreStatus {
    retention: Retention,
    series: usize,
    #[serde(flatten)]
    usage: Option<DiskUsage>,
    damaged_reads: u64,
    periods_to_convert: u64,
    read_only: bool,
    shared: Option<PeersStatus>,
}

metrics! { StoreStatus:
    "stored_series" = series, "Series in the store.";
    "damaged_reads_total" = damaged_reads, "Times that a damaged record or file was passed over.";
    "store_periods_to_convert" = periods_to_convert, "Stretches of time whose windows are still in an earlier format.";
    ..usage;
    ..shared;
}

impl Store {
    /// Opens or creates the store that `settings` describe, and adopts the retention policy.
    pub fn open(settings: &Settings, now: Seconds) -> Result<Self, StoreError> {
        if let Location::S3 { bucket, prefix } = &settings.location {
            let mut store = peers::open(bucket, prefix, settings)?;
            return store.adopt_retention(now).map(|()| store);
        }
        if settings.read_only {
            return Self::open_read_only(&settings.data_dir);
        }
        let mut store = Self::open_locked(settings, InDoubt::Refuse)?;
        store
            .adopt_retention(now)
            .map_err(|error| StoreError::directory(&settings.data_dir, error))?;
        Ok(store)
    }

    /// Opens a store for [`Store::repair`], leaving its retention policy as it is.
    pub fn open_for_repair(path: &Path) -> Result<Self, StoreError> {
        directory::require_store(path)?;
        // Repairing a database that is not there would make an empty one.
        let db = directory::kv_path(path);
        std::fs::metadata(&db).map_err(|error| StoreError::directory(&db, error))?;
        let settings = Settings { data_dir: path.to_owned(), ..Settings::default() };
        Self::open_locked(&settings, InDoubt::KeepAll)
    }

    /// Opens a store as it stands, and changes nothing. A server may be using it.
    pub fn open_read_only(path: &Path) -> Result<Self, StoreError> {
        directory::require_store(path)?;
        let damage = Arc::<Damage>::default();
        let settings = Settings {
            data_dir: path.to_owned(),
            min_free: Some(bytesize::ByteSize(0)),
            ..Settings::default()
        };
        let kv = Rocks::open_read_only(&directory::kv_path(path), damage.clone())?;
        let mut store = Self::load(Arc::new(kv), Role::Reader, damage, &settings)?;
        store.settings.retention = store.writer.get_mut().manifest.retention().unwrap_or_default();
        store.has_names_as_sent =
            names::is_marked(path).map_err(|error| StoreError::directory(path, error))?;
        Ok(store)
    }

    fn open_locked(settings: &Settings, in_doubt: InDoubt) -> Result<Self, StoreError> {
        let path = &settings.data_dir;
        let earlier = [&*path.join("FORMAT"), &directory::kv_path(path)];
        let has_names_as_sent = names::mark_if_new(path, &earlier)
            .map_err(|error| StoreError::directory(path, error))?;
        let lock = Directory::open(path)?;
        let mut store = Self::open_local(settings, in_doubt)
            .map_err(|error| StoreError::directory(path, error))?;
        store.lock = Some(lock);
        store.has_names_as_sent = has_names_as_sent;
        Ok(store)
    }

    /// Damage among the names of series is repaired at once. A write would give a hidden name a second id.
    fn open_local(settings: &Settings, in_doubt: InDoubt) -> Result<Self, StoreError> {
        let (path, damage) = (directory::kv_path(&settings.data_dir), Arc::<Damage>::default());
        let kv = Rocks::open(&path, settings.cache.0 as usize, in_doubt, damage.clone())?;
        let kv: Arc<dyn KvStore> = Arc::new(kv);
        let load = || {
            let reported = damage.count();
            let store = Self::load(kv.clone(), Role::Writer, damage.clone(), settings)?;
            Ok((store, damage.count() == reported))
        };
        match load() {
            Ok((store, true)) => return Ok(store),
            Ok((_, false)) => {}
            Err(StoreError::Damaged(cause)) => damage.report(format_args!("{cause}")),
            Err(error) => return Err(error),
        }
        kv.rebuild(&|_, _| true)?;
        let (store, is_valid) = load()?;
        if !is_valid {
            store.repair()?;
        }
        Ok(store)
    }

    fn load(
        kv: Arc<dyn KvStore>,
        role: Role,
        damage: Arc<Damage>,
        settings: &Settings,
    ) -> Result<Self, StoreError> {
        let snapshot = kv.snapshot()?;
        let mut manifest = Manifest::read(&*snapshot)?;
        let catalog = match role {
            Role::Follower => Catalog::default(),
            Role::Writer | Role::Reader => Catalog::load(&*snapshot, &damage)?,
        };
        let catalog_log = match (role, &settings.location) {
            (Role::Writer, Location::S3 { .. }) => CatalogLog::resume(&*snapshot)?,
            _ => CatalogLog::default(),
        };
        drop(snapshot);
        // The newest manifest may have been in a file that was lost.
        manifest.last_series =
            catalog.iter().map(|(_, listing)| listing.id).fold(manifest.last_series, u64::max);

        let space = Space::default();
        space.measure(settings);
        let periods_to_convert = AtomicU64::new(periods_to_convert(&manifest));
        let writer = WriterState {
            manifest,
            is_sequence_in_doubt: false,
            unsaved_series: Vec::new(),
            catalog_log,
            rollup_resumes_at: None,
            clock_doubted_since: None,
            logged_min_times: BTreeMap::new(),
            shedding: Shedding::default(),
            first_writes: FirstWrites::default(),
            packer: Packer::default(),
            sweeper: Sweeper::new(),
        };
        let (settings, catalog, writer) =
            (settings.clone(), RwLock::new(catalog), Mutex::new(writer));
        Ok(Self {
            kv,
            settings,
            catalog,
            writer,
            space,
            damage,
            periods_to_convert,
            role,
            has_names_as_sent: false,
            peers: None,
            lock: None,
        })
    }

    /// The policy in force.
    pub fn retention(&self) -> &Retention {
        &self.settings.retention
    }

    /// Whether it was begun with names as they were sent, and not sanitised.
    pub fn has_names_as_sent(&self) -> bool {
        self.has_names_as_sent
    }

    /// Whether this node has stored `series`.
    pub fn has_series(&self, series: SeriesRef<'_>) -> bool {
        self.catalog.read().get(series).is_some()
    }

    /// Whether it takes no writes.
    pub fn is_read_only(&self) -> bool {
        self.role != Role::Writer
    }

    /// Whether other nodes may hold part of the data.
    pub fn is_shared(&self) -> bool {
        self.peers.is_some()
    }

    /// Whether an agent's batch has been written here.
    pub fn has_batch(&self, id: BatchId) -> Result<bool, StoreError> {
        delivery_offsets::has(&*self.kv.snapshot()?, &self.damage, id)
    }

    /// A view of each other node. An error if any cannot be read, since answers would be short.
    pub fn peer_readers(&self) -> Result<Vec<StoreReader<'_>>, StoreError> {
        self.peers.as_ref().map_or(Ok(Vec::new()), Peers::readers)
    }

    /// Why the other nodes cannot be read, if they are being followed and cannot.
    pub fn peer_problem(&self) -> Option<String> {
        self.peers.as_ref().and_then(Peers::problem)
    }

    /// A view of everything that this node has written so far.
    pub fn reader(&self) -> Result<StoreReader<'_>, StoreError> {
        StoreReader::new(self)
    }

    /// Does one short step of rolling up, packing, expiring or making room. True if there may be more to do.
    pub fn maintain(&self, now: Seconds, instant: Instant) -> Result<bool, StoreError> {
        if self.is_read_only() {
            return Ok(false);
        }
        let state = &mut *self.writer.lock();
        match self.maintenance_step(state, now, instant) {
            Err(error) => self.repair_if_damaged(state, Err(error)).map(|()| true),
            stepped => stepped,
        }
    }

    fn maintenance_step(
        &self,
        state: &mut WriterState,
        now: Seconds,
        instant: Instant,
    ) -> Result<bool, StoreError> {
        self.kv.recover()?;
        self.settle_sequence(state)?;
        let is_clock_believed = self.believe_clock(state, now, instant);
        // Expiry comes before shedding, which it may make needless. If it fails, the disk is still measured.
        let expired = if is_clock_believed { self.expire(state, now) } else { Ok(()) };
        let swept = self.sweep(state);
        let has_made_room = self.make_room(state, instant)?;
        expired.and(swept)?;
        if has_made_room || !is_clock_believed {
            return Ok(has_made_room);
        }
        self.reclaim_if_due(state, instant);
        let has_worked = self.roll_up(state, now)? || self.pack(state, Packing::Due, instant)?;
        self.periods_to_convert.store(periods_to_convert(&state.manifest), Ordering::Relaxed);
        Ok(has_worked)
    }

    /// Packs the newest windows of a local store, for a few seconds at most. For a clean stop, after the last write.
    ///
    /// The store is then small to copy, and quick to query after the next start.
    pub fn tidy(&self) -> Result<(), StoreError> {
        let (state, began) = (&mut *self.writer.lock(), Instant::now());
        if self.is_shared()
            || self.check_writable().is_err()
            || periods_to_convert(&state.manifest) > 0
        {
            return Ok(());
        }
        self.settle_sequence(state)?;
        while began.elapsed() < TIDYING_TIME && self.pack(state, Packing::All, began)? {}
        state.packer.abandon_job();
        self.sweep(state)?;
        state.sweeper.join();
        self.kv.flush();
        let usage = self.space.measure(&self.settings).unwrap_or_default();
        let has_room = usage.disk_bytes <= MOST_TIDIED_BYTES.min(usage.free_bytes / 2);
        if has_room && self.dead_bytes(state) > usage.disk_bytes / 20 {
            self.reclaim(state);
        }
        Ok(())
    }

    /// An error while it is known that a write would fail.
    pub fn check_health(&self) -> Result<(), StoreError> {
        self.space.allow_writing().and_then(|()| self.kv.check_open())
    }

    fn check_writable(&self) -> Result<(), StoreError> {
        if self.is_read_only() { Err(StoreError::ReadOnly) } else { self.check_health() }
    }

    /// Copies the store to `directory`, which can then be served as it is.
    pub fn back_up(&self, directory: &Path) -> Result<(), StoreError> {
        let parent = directory.parent().map_or(Ok(()), std::fs::create_dir_all);
        parent
            .and_then(|()| std::fs::create_dir(directory))
            .map_err(|error| StoreError::directory(directory, error))?;
        if let Err(error) = self.kv.back_up(&directory::kv_path(directory)) {
            // An empty folder would look like a backup. This leaves one that holds anything.
            let _ = std::fs::remove_dir(directory);
            return Err(error);
        }
        if self.has_names_as_sent {
            names::mark(directory).map_err(|error| StoreError::directory(directory, error))?;
        }
        directory::write_version(directory)
    }

    /// The present statistics.
    pub fn status(&self) -> StoreStatus {
        StoreStatus {
            retention: self.settings.retention.clone(),
            series: self.catalog.read().len(),
            usage: self.space.usage(),
            damaged_reads: self.damage.count(),
            periods_to_convert: self.periods_to_convert.load(Ordering::Relaxed),
            read_only: self.is_read_only(),
            shared: self.peers.as_ref().map(Peers::status),
        }
    }

    /// Adds the catalog records that have changed to `transaction`.
    fn save_series(&self, state: &mut WriterState, transaction: &mut dyn Transaction) {
        self.save_some_series(state, usize::MAX, transaction);
    }

    /// Adds the first of them in order of id, up to `most`, and gives how many.
    fn save_some_series(
        &self,
        state: &mut WriterState,
        most: usize,
        transaction: &mut dyn Transaction,
    ) -> usize {
        state.unsaved_series.sort_unstable();
        state.unsaved_series.dedup();
        let (catalog, mut record) = (self.catalog.read(), Vec::new());
        for &index in state.unsaved_series.iter().take(most) {
            let id = catalog.write(index, &mut record, transaction);
            state.catalog_log.note(id, &record);
        }
        state.catalog_log.write(transaction);
        most.min(state.unsaved_series.len())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.writer.get_mut().sweeper.join();
    }
}

fn periods_to_convert(manifest: &Manifest) -> u64 {
    let tiers =
        manifest.tier_sets.iter().flat_map(|set| set.tiers.iter().map(|it| (it, set.newest)));
    tiers.map(|(tier, newest)| windows::extent::periods_to_convert(tier, newest)).sum()
}
