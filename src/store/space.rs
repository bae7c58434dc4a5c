//! Measures the store against its limits on disk space.

use std::fs;
use std::os::unix::fs::MetadataExt;

use bytesize::ByteSize;
use parking_lot::Mutex;
use serde::Serialize;

use super::{Location, Settings, StoreError, directory};
use crate::base::metrics;

/// Unless `store.min_free` is set, this much is left free, or a twentieth of a smaller disk.
const DEFAULT_FREE_BYTES: u64 = 1 << 30;

/// The latest look at the disk.
#[derive(Clone, Debug, Default, Serialize)]
pub struct DiskUsage {
    /// The size of the database's files. Nothing else in the data directory counts.
    pub disk_bytes: u64,
    /// The space left on their file system.
    pub free_bytes: u64,
    /// The part of `disk_bytes` that has a second name, as in a backup. Deleting it frees nothing.
    #[serde(skip)]
    shared_bytes: u64,
    #[serde(skip)]
    min_free: u64,
    #[serde(skip)]
    max_size: Option<u64>,
}

metrics! { DiskUsage:
    "store_bytes" = disk_bytes, "Size of the store's files.";
    "disk_free_bytes" = free_bytes, "Space left on the store's file system.";
}

impl DiskUsage {
    /// Whether a limit is broken.
    pub fn is_short(&self) -> bool {
        !self.can_be_met_by(0)
    }

    /// Whether both limits would hold if the database were smaller by `bytes`.
    pub fn can_be_met_by(&self, bytes: u64) -> bool {
        let freed = bytes.saturating_sub(self.shared_bytes);
        self.free_bytes.saturating_add(freed) >= self.min_free
            && self.max_size.is_none_or(|limit| self.disk_bytes.saturating_sub(bytes) <= limit)
    }

    /// The size of the files that only the database has.
    pub fn unshared_bytes(&self) -> u64 {
        self.disk_bytes - self.shared_bytes
    }

    /// The name of the setting that is broken, given that one is.
    pub fn broken_limit(&self) -> &'static str {
        if self.free_bytes < self.min_free { "store.min_free" } else { "store.max_size" }
    }

    fn describe_shortage(&self) -> String {
        match self.max_size {
            Some(limit) if self.free_bytes >= self.min_free => format!(
                "the store is full: it takes {}, and store.max_size is {}",
                ByteSize(self.disk_bytes),
                ByteSize(limit)
            ),
            _ => format!(
                "the disk is nearly full: {} is free, and store.min_free is {}",
                ByteSize(self.free_bytes),
                ByteSize(self.min_free)
            ),
        }
    }
}

/// Watches the data directory.
#[derive(Default)]
pub struct Space {
    /// `None` for a store in a bucket.
    usage: Mutex<Option<DiskUsage>>,
}

impl Space {
    /// Looks at the disk. `None` for a store in a bucket, or if the files cannot be listed just now.
    pub fn measure(&self, settings: &Settings) -> Option<DiskUsage> {
        if matches!(settings.location, Location::S3 { .. }) {
            return None;
        }
        let db = directory::kv_path(&settings.data_dir);
        let (free_bytes, total_bytes) = rustix::fs::statvfs(&db).map_or((u64::MAX, 0), |disk| {
            (
                disk.f_bavail.saturating_mul(disk.f_frsize),
                disk.f_blocks.saturating_mul(disk.f_frsize),
            )
        });
        let default_free = DEFAULT_FREE_BYTES.min(total_bytes / 20);
        let mut usage = DiskUsage {
            free_bytes,
            min_free: settings.min_free.map_or(default_free, |size| size.0),
            max_size: settings.max_size.map(|size| size.0),
            ..DiskUsage::default()
        };
        let entries = fs::read_dir(&db).ok()?.flatten();
        for file in entries.flat_map(|entry| entry.metadata()).filter(fs::Metadata::is_file) {
            usage.disk_bytes += file.len();
            usage.shared_bytes += if file.nlink() > 1 { file.len() } else { 0 };
        }
        *self.usage.lock() = Some(usage.clone());
        Some(usage)
    }

    /// The latest statistics.
    pub fn usage(&self) -> Option<DiskUsage> {
        self.usage.lock().clone()
    }

    /// An error while a limit is broken.
    pub fn allow_writing(&self) -> Result<(), StoreError> {
        match self.usage() {
            Some(usage) if usage.is_short() => Err(StoreError::NoSpace(usage.describe_shortage())),
            _ => Ok(()),
        }
    }
}
