//! Summaries by series and window start, with rollups and retention.
//!
//! One thread at a time writes, rolls up or expires. Readers work from snapshots and wait for none of them.

mod catalog;
mod directory;
mod engine;
mod error;
mod expiry;
mod keys;
mod manifest;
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
use std::time::{Duration, Instant};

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
pub use settings::{Location, Settings};
use space::{DiskUsage, Space};
pub use write::Refused;

/// Left alone, compaction may never reach the oldest files, which is where expired data lies.
const RECLAIM_EVERY: Duration = Duration::from_secs(3600);

/// An open store.
pub struct Store {
    engine: Box<dyn Engine>,
    settings: Settings,
    catalog: RwLock<Catalog>,
    writer: Mutex<WriterState>,
    space: Space,
    damage: Arc<Damage>,
    /// Last, so that the lock outlives the engine.
    _directory: Directory,
}

struct WriterState {
    manifest: Manifest,
    /// The catalog indexes whose records have changed since the last good commit.
    unsaved_series: Vec<u32>,
    /// The first key that the rollup under way has not read.
    rollup_resumes_at: Option<WindowKey>,
    clock_doubted_since: Option<Instant>,
    reclaimed_at: Instant,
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
        let directory = Directory::open(&settings.data_dir)?;
        let damage = Arc::<Damage>::default();
        let path = directory::engine_path(&settings.data_dir);
        let engine = rocks::Rocks::open(&path, settings.cache.0 as usize, damage.clone()).map_err(
            |error| StoreError::Directory {
                path: settings.data_dir.clone(),
                reason: error.to_string(),
            },
        )?;
        Self::on_engine(Box::new(engine), directory, damage, settings, now)
    }

    fn on_engine(
        engine: Box<dyn Engine>,
        directory: Directory,
        damage: Arc<Damage>,
        settings: &Settings,
        now: i64,
    ) -> Result<Self, StoreError> {
        let snapshot = engine.snapshot()?;
        let mut manifest = Manifest::read(&*snapshot)?;
        let catalog = Catalog::load(&*snapshot, &damage)?;
        drop(snapshot);
        manifest.adopt(&settings.retention, now)?;
        let mut transaction = engine.begin();
        manifest.write(&mut *transaction);
        transaction.commit(Durability::Synced)?;

        let space = Space::default();
        space.measure(settings);
        let writer = WriterState {
            manifest,
            unsaved_series: Vec::new(),
            rollup_resumes_at: None,
            clock_doubted_since: None,
            reclaimed_at: Instant::now(),
        };
        let (settings, catalog, writer) =
            (settings.clone(), RwLock::new(catalog), Mutex::new(writer));
        Ok(Self { engine, settings, catalog, writer, space, damage, _directory: directory })
    }

    /// A view of everything written so far.
    pub fn reader(&self) -> Result<StoreReader<'_>, StoreError> {
        StoreReader::new(self)
    }

    /// Does one short step of rolling up, expiring or making room. True if there may be more to do.
    pub fn maintain(&self, now: i64, instant: Instant) -> Result<bool, StoreError> {
        let state = &mut *self.writer.lock();
        if self.space.measure(&self.settings) && self.shed(state)? {
            self.space.measure(&self.settings);
            return Ok(true);
        }
        if !self.believe_clock(state, now, instant) {
            return Ok(false);
        }
        self.expire(state, now)?;
        if instant - state.reclaimed_at >= RECLAIM_EVERY {
            state.reclaimed_at = instant;
            self.reclaim(&state.manifest);
        }
        self.roll_up(state, now)
    }

    /// An error while a limit on disk space keeps it from writing.
    pub fn check_space(&self) -> Result<(), StoreError> {
        self.space.allow_writing()
    }

    /// Copies the store to `directory`, which can then be served as it is.
    pub fn back_up(&self, directory: &Path) -> Result<(), StoreError> {
        directory
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| std::fs::create_dir(directory))
            .map_err(|error| StoreError::Directory {
                path: directory.to_owned(),
                reason: error.to_string(),
            })?;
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
