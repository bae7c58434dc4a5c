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
mod open;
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
pub use directory::{Directory, LOCK_FILE, require_store};
use error::Damage;
pub use error::StoreError;
use kv::KvStore;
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
