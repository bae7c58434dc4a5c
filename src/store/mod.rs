//! Summaries by series and window start, with rollups and retention.
//!
//! One thread at a time writes, rolls up or expires. Readers work from snapshots and wait for none of them.

mod catalog;
mod check;
mod directory;
mod engine;
mod error;
mod expiry;
mod keys;
mod manifest;
#[cfg(test)]
mod model_test;
mod plan;
mod reader;
mod record;
mod retention;
mod rocks;
mod rollup;
mod scan;
mod settings;
mod space;
mod write;

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use serde::Serialize;

use catalog::Catalog;
use directory::Directory;
use engine::{Durability, Engine, Transaction};
use error::Damage;
pub use error::StoreError;
use keys::WindowKey;
use manifest::Manifest;
pub use plan::Resolution;
pub use reader::{StoreReader, StoredWindows};
pub use retention::{Retention, short_duration};
use rocks::Rocks;
pub use settings::{Location, Settings};
use space::{DiskUsage, Space};
pub use write::Refused;

/// An open store.
pub struct Store {
    engine: Arc<dyn Engine>,
    settings: Settings,
    catalog: RwLock<Catalog>,
    writer: Mutex<WriterState>,
    space: Space,
    damage: Arc<Damage>,
    /// `None` if the store is read-only. Last, so that the lock outlives the engine.
    lock: Option<Directory>,
}

struct WriterState {
    manifest: Manifest,
    /// The catalog indexes whose records have changed since the last good commit.
    unsaved_series: Vec<u32>,
    /// The first key that the rollup under way has not read.
    rollup_resumes_at: Option<WindowKey>,
    clock_doubted_since: Option<Instant>,
    reclaimed_at: Instant,
    reclaimer: Option<JoinHandle<()>>,
}

/// The store's part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct StoreStatus {
    retention: Retention,
    series: usize,
    #[serde(flatten)]
    usage: DiskUsage,
    damaged_reads: u64,
}

impl Store {
    /// Opens or creates the store in the data directory, and adopts the retention policy.
    pub fn open(settings: &Settings, now: i64) -> Result<Self, StoreError> {
        let store = Self::open_locked(settings)?;
        store
            .adopt_retention(now)
            .map_err(|error| StoreError::directory(&settings.data_dir, error))?;
        Ok(store)
    }

    /// Opens a store for [`Store::repair`], leaving its retention policy as it is.
    pub fn open_for_repair(path: &Path) -> Result<Self, StoreError> {
        directory::require_store(path)?;
        Self::open_locked(&Settings { data_dir: path.to_owned(), ..Settings::default() })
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
        let engine = Rocks::open_read_only(&directory::engine_path(path), damage.clone())?;
        let mut store = Self::load(Arc::new(engine), None, damage, &settings)?;
        store.settings.retention = store.writer.get_mut().manifest.retention().unwrap_or_default();
        Ok(store)
    }

    fn open_locked(settings: &Settings) -> Result<Self, StoreError> {
        let path = &settings.data_dir;
        let lock = Directory::open(path)?;
        let damage = Arc::<Damage>::default();
        Rocks::open(&directory::engine_path(path), settings.cache.0 as usize, damage.clone())
            .and_then(|engine| Self::load(Arc::new(engine), Some(lock), damage, settings))
            .map_err(|error| StoreError::directory(path, error))
    }

    fn load(
        engine: Arc<dyn Engine>,
        lock: Option<Directory>,
        damage: Arc<Damage>,
        settings: &Settings,
    ) -> Result<Self, StoreError> {
        let snapshot = engine.snapshot()?;
        let mut manifest = Manifest::read(&*snapshot)?;
        let catalog = Catalog::load(&*snapshot, &damage)?;
        drop(snapshot);
        // The newest manifest may have been in a file that was lost.
        manifest.last_series =
            catalog.iter().map(|(_, listing)| listing.id).fold(manifest.last_series, u64::max);

        let space = Space::default();
        space.measure(settings);
        let writer = WriterState {
            manifest,
            unsaved_series: Vec::new(),
            rollup_resumes_at: None,
            clock_doubted_since: None,
            reclaimed_at: Instant::now(),
            reclaimer: None,
        };
        let (settings, catalog, writer) =
            (settings.clone(), RwLock::new(catalog), Mutex::new(writer));
        Ok(Self { engine, settings, catalog, writer, space, damage, lock })
    }

    fn adopt_retention(&self, now: i64) -> Result<(), StoreError> {
        let state = &mut *self.writer.lock();
        state.manifest.adopt(&self.settings.retention, now)?;
        let mut transaction = self.engine.begin();
        state.manifest.write(&mut *transaction);
        self.repair_if_damaged(state, transaction.commit(Durability::Synced))
    }

    /// The policy in force.
    pub fn retention(&self) -> &Retention {
        &self.settings.retention
    }

    /// A view of everything written so far.
    pub fn reader(&self) -> Result<StoreReader<'_>, StoreError> {
        StoreReader::new(self)
    }

    /// Does one short step of rolling up, expiring or making room. True if there may be more to do.
    pub fn maintain(&self, now: i64, instant: Instant) -> Result<bool, StoreError> {
        if self.lock.is_none() {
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
        now: i64,
        instant: Instant,
    ) -> Result<bool, StoreError> {
        self.engine.recover()?;
        if self.space.measure(&self.settings) && self.shed(state)? {
            self.space.measure(&self.settings);
            return Ok(true);
        }
        if !self.believe_clock(state, now, instant) {
            return Ok(false);
        }
        self.expire(state, now)?;
        self.reclaim_if_due(state, instant);
        self.roll_up(state, now)
    }

    /// An error while a limit on disk space keeps it from writing.
    pub fn check_space(&self) -> Result<(), StoreError> {
        self.space.allow_writing()
    }

    /// Copies the store to `directory`, which can then be served as it is.
    pub fn back_up(&self, directory: &Path) -> Result<(), StoreError> {
        let parent = directory.parent().map_or(Ok(()), std::fs::create_dir_all);
        parent
            .and_then(|()| std::fs::create_dir(directory))
            .map_err(|error| StoreError::directory(directory, error))?;
        self.engine.back_up(&directory::engine_path(directory))?;
        directory::write_version(directory)
    }

    /// The present figures.
    pub fn status(&self) -> StoreStatus {
        StoreStatus {
            retention: self.settings.retention.clone(),
            series: self.catalog.read().len(),
            usage: self.space.usage(),
            damaged_reads: self.damage.count(),
        }
    }

    /// Adds the catalog records that have changed to `transaction`.
    fn save_series(&self, state: &mut WriterState, transaction: &mut dyn Transaction) {
        state.unsaved_series.sort_unstable();
        state.unsaved_series.dedup();
        let (catalog, mut scratch) = (self.catalog.read(), Vec::new());
        for &index in &state.unsaved_series {
            catalog.write(index, &mut scratch, transaction);
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Some(reclaimer) = self.writer.get_mut().reclaimer.take() {
            let _ = reclaimer.join();
        }
    }
}
