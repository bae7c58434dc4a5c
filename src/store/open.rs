//! Opens a store: for writing, for reading or for repair.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, RwLock};

use super::catalog::Catalog;
use super::catalog_log::CatalogLog;
use super::error::Damage;
use super::kv::KvStore;
use super::kv::rocks::{InDoubt, Rocks};
use super::manifest::Manifest;
use super::shedding::Shedding;
use super::space::Space;
use super::sweep::Sweeper;
use super::windows::{FirstWrites, Packer};
use super::{
    Directory, Location, Role, Settings, Store, StoreError, WriterState, directory, names, peers,
    periods_to_convert,
};
use crate::base::Seconds;

/// The block cache of a check or an export, which reads each block about once.
const ONE_PASS_CACHE_BYTES: usize = 8 << 20;

impl Store {
    /// Opens or creates the store that `settings` describe, and adopts the retention policy.
    pub fn open(settings: &Settings, now: Seconds) -> Result<Self, StoreError> {
        if let Location::S3 { bucket, prefix } = &settings.location {
            let mut store = peers::open(bucket, prefix, settings)?;
            return store.adopt_retention(now).map(|()| store);
        }
        if settings.read_only {
            return Self::open_unchanged(&settings.data_dir, settings.cache.0 as usize);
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
        Self::open_unchanged(path, ONE_PASS_CACHE_BYTES)
    }

    fn open_unchanged(path: &Path, cache_bytes: usize) -> Result<Self, StoreError> {
        directory::require_store(path)?;
        let damage = Arc::<Damage>::default();
        let settings = Settings {
            data_dir: path.to_owned(),
            min_free: Some(bytesize::ByteSize(0)),
            ..Settings::default()
        };
        let kv = Rocks::open_read_only(&directory::kv_path(path), cache_bytes, damage.clone())?;
        let mut store = Self::load(Arc::new(kv), Role::Reader, damage, &settings)?;
        store.settings.retention = store.writer.get_mut().manifest.retention().unwrap_or_default();
        store.has_names_as_sent =
            names::is_marked(path).map_err(|error| StoreError::directory(path, error))?;
        Ok(store)
    }

    fn open_locked(settings: &Settings, in_doubt: InDoubt) -> Result<Self, StoreError> {
        let path = &settings.data_dir;
        let earlier = [&*path.join(directory::FORMAT_FILE), &directory::kv_path(path)];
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

    pub(super) fn load(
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
}
